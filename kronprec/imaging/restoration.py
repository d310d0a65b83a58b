"""What `deblur` gives with ``full_output=True``."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.storage import Stored
from kronprec.imaging import damps
from kronprec.imaging.damps import doubts_the_noise
from kronprec.imaging.model import Model
from kronprec.imaging.point_sources import source_variance
from kronprec.imaging.repairs.frame import Frame
from kronprec.inversion.posterior import Posterior, check_quadratic
from kronprec.operators.products import outer
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.problem import Progress
from kronprec.solvers.result import Result
from kronprec.structure.normal import Normal
from kronprec.svd.accuracy import AccuracyWarning

# How the noise of a capture carries into its restoration.


@dataclass(frozen=True, eq=False)
class ChannelNoise(Stored, kind="noise of a channel"):
    """One channel's problem, and its noise."""

    K: Any
    damp: float
    regularizer: Any
    weights: NDArray | None
    #: The pixels that are set to zero.
    margin: NDArray | None
    #: The deviation of the weighted noise at these frequencies.
    radii: NDArray
    levels: NDArray
    #: The variance of the point sources that were fitted apart.
    sources: NDArray | None = None

    def deviation(self, rtol: float, seed: Any, progress: Progress) -> NDArray:
        K = self.K
        radius = np.sqrt(outer([angles**2 for angles in fourier.frequencies(K.dimsd)], np.add))
        gains = np.interp(radius, self.radii, self.levels / (top := self.levels.max() or 1.0))

        def colour(E: NDArray) -> NDArray:
            return fourier.signal(fourier.spectrum(E, K.dimsd) * gains, K.dimsd, K.dimsd)

        posterior = Posterior(Normal.read(K, self.damp, self.regularizer), self.weights)
        deviation = top * np.sqrt(posterior.scatter(colour, rtol, seed, progress)[K.view])
        if self.sources is not None:
            deviation = np.hypot(deviation, np.sqrt(self.sources))
        return deviation if self.margin is None else deviation * ~self.margin


@dataclass(frozen=True, eq=False)
class Scatter(Stored, kind="noise of a capture"):
    """All that `Restoration.uncertainty` needs."""

    #: Empty if the problem is not quadratic.
    channels: list[ChannelNoise]
    channel_axis: int | None
    dtype: np.dtype
    #: Whether the noise was measured, as against stated.
    measured: bool

    @classmethod
    def of(cls, model: Model, frames: Sequence[Frame], chosen: Sequence[float], unit: float | None) -> "Scatter":
        """`unit` is the inverse variance that a weight of 1 stands for, if the image stated it."""

        def channel(frame: Frame, damp: float) -> ChannelNoise:
            N = model.normal(frame.optics, frame.pixels.shape)
            weights = frame.fitted
            if unit:
                radii = np.zeros(1)
                levels = np.array([unit**-0.5])
            else:  # What is measured is the mean variance of the pixels that are not faint.
                radii, levels = damps.noise_spectrum(model, frame)
                if weights is not None:
                    levels = levels / np.sqrt(np.mean(1 / weights[~damps.faint(weights)]))
            sources = source_variance(model, frame, float(levels[0]))
            return ChannelNoise(N.K, damp, N.regularizer, weights, frame.margin, radii, levels, sources)

        channels = list(map(channel, frames, chosen)) if model.objective.quadratic else []
        return cls(channels, model.channel_axis, frames[0].pixels.dtype, not unit)

    def deviation(self, rtol: float, seed: Any, progress: Progress | None) -> NDArray:
        check_quadratic(bool(self.channels))
        found: list[NDArray] = []

        def report(share: float) -> None:
            if progress:
                progress((len(found) + share) / len(self.channels))

        for channel in self.channels:
            found += [channel.deviation(rtol, seed, report).astype(self.dtype)]
        return found[0] if self.channel_axis is None else np.stack(found, self.channel_axis)


@dataclass(frozen=True, eq=False)
class Restoration(Stored, kind="Restoration"):
    """What ``deblur(..., full_output=True)`` returns.

    Attributes
    ----------
    image : ndarray
    damp : float
        The channels' damp, or the middle one where they differ.
    preconditioner : LinearOperator
        One for the quadratic problem at `damp`, for your own solves. It is built when it is read.
    result : Result
        The solver's. Its `x` includes the margin that was solved for, and has any channels on its last axis. After
        a solve on the edges, reading a history solves again.
    damps : tuple of float
        One for each channel.
    notes : tuple of str
        What was found in the data and the PSF, and what was done about it. Each is also a warning.
    """

    image: Any = field(repr=False)
    damp: float
    result: Result
    damps: tuple[float, ...]
    notes: tuple[str, ...]
    #: Each computes its value when it is first called.
    _preconditioner: Callable[[], Preconditioner] = field(repr=False)
    _scatter: Callable[[], Scatter | None] = field(repr=False)

    @property
    def preconditioner(self) -> Preconditioner:
        return self._preconditioner()

    def stored(self) -> tuple[Any, ...]:
        return self.image, self.damp, self.result, self.damps, self.notes, self._preconditioner(), self._scatter()

    def restore(self, *data: Any) -> None:
        *plain, preconditioner, scatter = data
        super().restore(*plain, lambda: preconditioner, lambda: scatter)

    def uncertainty(self, *, rtol: float = 0.05, seed: Any = 0, progress: Progress | None = None) -> NDArray:
        """Return the standard deviation of `image` between captures, in its shape and units. It takes a few solves.

        The noise is that of the image's own uncertainty, or else as measured, with its colour. This does not cover the
        blur that damping leaves or an error in the PSF, and neighbouring pixels are correlated. `rtol` and `seed` are
        as for `posterior`, and `progress` is told the share of the work that is done.
        """
        scatter = self._scatter()
        if scatter is None:
            raise ValueError("This result holds no model of its noise, as in pickles of formats 1 and 2; deblur again.")
        if scatter.measured and any(map(doubts_the_noise, self.notes)):
            message = "The noise could not be told from the scene, so these error bars may be far too small."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return scatter.deviation(rtol, seed, progress)
