"""How the noise of a capture carries into its restoration."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _fourier as fourier
from kronprec._storage import Stored
from kronprec.inversion.posterior import Posterior, check_quadratic
from kronprec.kronecker.products import outer
from kronprec.restore import damps
from kronprec.restore.model import Model
from kronprec.restore.point_sources import source_variance
from kronprec.restore.repairs.frame import Frame
from kronprec.solvers.problem import Progress
from kronprec.structure.normal import Normal


@dataclass(frozen=True, eq=False)
class ChannelNoise(Stored):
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
class Scatter(Stored):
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
            N, weights = model.normal(frame.optics, frame.pixels.shape), frame.fitted
            if unit:
                radii, levels = np.zeros(1), np.array([unit**-0.5])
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
