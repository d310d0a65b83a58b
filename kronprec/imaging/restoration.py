"""The full result of `deblur`, and the propagation of the image's noise into its error bars."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.storage import Stored
from kronprec.imaging import damps
from kronprec.imaging.model import Model
from kronprec.imaging.point_sources import source_variance
from kronprec.imaging.repairs.frame import Frame
from kronprec.inversion.objective import AnyRegularizer
from kronprec.inversion.posterior import Posterior, check_quadratic
from kronprec.operators.base import Operator
from kronprec.operators.products import outer
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.problem import Progress
from kronprec.solvers.result import Result
from kronprec.structure.normal import Normal
from kronprec.svd.accuracy import AccuracyWarning

Seed = int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class ChannelNoise(Stored, kind="noise of a channel"):
    """One channel's problem, and its noise."""

    K: Operator
    damp: float
    regularizer: AnyRegularizer
    weights: NDArray | None
    #: The pixels that are set to zero.
    margin: NDArray | None
    #: Radial frequencies, and the standard deviation of the weighted noise at each.
    radii: NDArray
    levels: NDArray
    #: The variance of the point sources that were fitted separately.
    sources: NDArray | None = None

    def deviation(self, rtol: float, seed: Seed, progress: Progress) -> NDArray:
        """Return the standard deviation of each restored pixel."""
        K = self.K
        radius = np.sqrt(outer([angles**2 for angles in fourier.frequencies(K.dimsd)], np.add))
        top = self.levels.max() or 1.0
        gains = np.interp(radius, self.radii, self.levels / top)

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
    #: Whether the noise was measured from the image, and not given with it.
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
            else:  # What is measured is the mean variance of the pixels whose weight is not negligible.
                radii, levels = damps.noise_spectrum(model, frame)
                if weights is not None:
                    levels = levels / np.sqrt(np.mean(1 / weights[~damps.negligible_weights(weights)]))
            sources = source_variance(model, frame, float(levels[0]))
            return ChannelNoise(N.K, damp, N.regularizer, weights, frame.margin, radii, levels, sources)

        channels = list(map(channel, frames, chosen)) if model.objective.quadratic else []
        return cls(channels, model.channel_axis, frames[0].pixels.dtype, not unit)

    def deviation(self, rtol: float, seed: Seed, progress: Progress | None) -> NDArray:
        """Return the standard deviation of each restored pixel, in all channels."""
        check_quadratic(bool(self.channels))
        found: list[NDArray] = []

        def report(share: float) -> None:
            if progress:
                progress((len(found) + share) / len(self.channels))

        for channel in self.channels:
            found.append(channel.deviation(rtol, seed, report).astype(self.dtype))
        return found[0] if self.channel_axis is None else np.stack(found, self.channel_axis)


@dataclass(frozen=True, eq=False)
class Restoration(Stored, kind="Restoration"):
    """The result of ``deblur(..., full_output=True)``.

    Attributes
    ----------
    image : ndarray
        The restored image; with ``subok=True``, in the input's own type.
    damp : float
        The regularisation parameter. Where the channels' damps differ, it is their median.
    result : Result
        The solver's result. Its ``x`` includes the unknown margin beyond the field of view, and has any channels on its
        last axis. After a solve by the capacitance matrix method, the first reading of a history repeats that solve.
    damps : tuple of float
        The damp of each channel.
    notes : tuple of str
        What was found in the data and the PSF, and what was done about it. Each note is also a warning.

    Examples
    --------
    >>> import kronprec as kp
    >>> problem = kp.gallery.problem("defocus", (48, 60), scene="landscape")
    >>> restoration = kp.deblur(problem.b, problem.psf, damp=0.05, full_output=True)
    >>> restoration.image.shape, restoration.damps, restoration.result.converged
    ((48, 60), (0.05,), True)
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
        """A preconditioner for the quadratic problem at `damp`, for your own solves. It is built when first read."""
        return self._preconditioner()

    def stored(self) -> tuple[object, ...]:
        """Return the data to pickle.

        :meta private:
        """
        return self.image, self.damp, self.result, self.damps, self.notes, self._preconditioner(), self._scatter()

    def restore(self, *data: Any) -> None:
        """Rebuild the object from the data of `stored`.

        :meta private:
        """
        *plain, preconditioner, scatter = data
        super().restore(*plain, lambda: preconditioner, lambda: scatter)

    def uncertainty(self, *, rtol: float = 0.05, seed: Seed = 0, progress: Progress | None = None) -> NDArray:
        r"""Return the standard deviation of each pixel of `image` over repeated captures of the scene.

        It is the square root of the diagonal of

        .. math:: N^{-1} K^T W C W K N^{-1}, \qquad N = K^T W K + \mathrm{damp}^2 L^T L,

        and takes a few solves. The noise covariance C comes from the image's own uncertainty. Without one, it is
        measured from the image, with its spatial correlation. The result does not cover the blur that regularisation
        leaves or an error in the PSF, and the errors of neighbouring pixels are correlated.

        Parameters
        ----------
        rtol : float, optional
            The relative accuracy of the estimate, as for `posterior`.
        seed : int or numpy.random.Generator, optional
            The seed of the random probing vectors.
        progress : callable, optional
            Called with the fraction of the work that is done.

        Returns
        -------
        ndarray
            The standard deviations, in the shape and the units of `image`.

        Raises
        ------
        ValueError
            If the problem was not quadratic: it had bounds, a prior or Poisson noise.

        Warns
        -----
        AccuracyWarning
            If the noise could not be told from the scene, so that the result may be far too small.

        Examples
        --------
        >>> import kronprec as kp
        >>> problem = kp.gallery.problem(kp.gallery.defocus(2.0), (40, 48), scene="landscape")
        >>> kp.deblur(problem.b, problem.psf, full_output=True).uncertainty(rtol=0.3).shape
        (40, 48)
        """
        scatter = self._scatter()
        if scatter is None:
            raise ValueError("This result holds no model of its noise, as in pickles of formats 1 and 2; deblur again.")
        if scatter.measured and any(map(damps.means_noise_is_uncertain, self.notes)):
            message = "The noise could not be told from the scene, so these error bars may be far too small."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return scatter.deviation(rtol, seed, progress)
