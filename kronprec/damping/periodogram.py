"""The data and the blur in Fourier's basis."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.signal.windows import tukey

from kronprec import _fourier as fourier
from kronprec._checks import Shape
from kronprec.blur.operator import BlurOperator
from kronprec.blur.psf import profiles
from kronprec.kronecker.products import outer

#: The share of each axis over which the window falls to zero.
_TAPER = 0.5
#: About this many frequencies are sampled, however large the image. That fixes the noise level to 1%.
_SAMPLED = 42_000
#: Fewer samples than this show nothing of the noise: in all, and along each side of an image's sky.
FEWEST = 32
#: This share of a transform's peak is its rounding.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Periodogram:
    """Values on the half spectrum of `grid`."""

    grid: Shape
    #: The transform of the PSF about its centroid, and |H|².
    H: NDArray
    power: NDArray
    #: The data's squared coefficients, summed over the batch and over the frequencies that each entry stands for.
    energies: NDArray
    counts: NDArray
    #: The PSF, and the window along each axis.
    kernel: NDArray
    tapers: list[NDArray]
    #: Whether it needed none.
    plain: bool

    @classmethod
    def of(cls, K: BlurOperator, B: NDArray, scale: float = 1.0, most: int = _SAMPLED) -> "Periodogram":
        """Transform the stack ``B / scale``. Unless the blur is periodic it is tapered, lest edges pass for detail."""
        grid = _sampled_grid(K.dimsd, most)
        plain = K.boundary == "periodic" and grid == K.dimsd
        tapers = [tukey(size + 2, 0.0 if plain else _TAPER)[1:-1] for size in K.dimsd]
        tapers = [taper / np.sqrt(np.mean(taper**2)) for taper in tapers]
        for axis, (taper, length) in enumerate(zip(tapers, grid, strict=True), start=1):
            B = _fold(B, taper / scale if axis == 1 else taper, axis, length)
        window = outer([_fold(np.ones(len(taper)), taper, 0, n) for taper, n in zip(tapers, grid, strict=True)])
        means = B.sum(axis=tuple(range(1, B.ndim)), keepdims=True) / window.sum()
        B -= means * window
        Z = fourier.spectrum(np.concatenate([B.real, B.imag]) if np.iscomplexobj(B) else B, grid)
        counts, pixels = fourier.multiplicities(grid[-1]), math.prod(K.dimsd)
        energies = counts / pixels * np.sum(Z.real**2 + Z.imag**2, axis=0)
        energies.flat[0] = pixels * np.sum(np.abs(means) ** 2)
        centroid = [round(line @ np.arange(len(line)) / line.sum()) for line in profiles(np.abs(K.kernel))]
        H = fourier.transfer_function(K.kernel, grid, centroid)
        return cls(grid, H, H.real**2 + H.imag**2, energies, counts, K.kernel, tapers, plain)

    @property
    def thin(self) -> bool:
        """Whether the image is shorter along some axis than the PSF's bright part."""
        widths = (np.count_nonzero(line > 0.02 * line.max()) for line in profiles(np.abs(self.kernel)))
        return any(len(taper) < width for taper, width in zip(self.tapers, widths, strict=True))

    @cached_property
    def smeared(self) -> NDArray:
        """|H|² convolved with the window's own spectrum, which is what a white scene's periodogram would show."""
        if self.plain:
            return self.power
        grid = fourier.fast_shape([2 * taps - 1 for taps in self.kernel.shape])
        lags = fourier.signal(np.abs(fourier.spectrum(self.kernel, grid)) ** 2 + 0j, grid, grid)
        reaches = [min(taps, len(taper)) - 1 for taps, taper in zip(self.kernel.shape, self.tapers, strict=True)]
        lags = lags[np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches))]
        lags *= outer([_overlaps(taper, reach) for taper, reach in zip(self.tapers, reaches, strict=True)])
        return np.maximum(fourier.transfer_function(lags, self.grid, reaches).real, 0)


def _overlaps(taper: NDArray, reach: int) -> NDArray:
    """Return the window's autocorrelation at the lags up to `reach`. A long one is sampled."""
    step = 1 + len(taper) // 2048
    full = np.correlate(taper[::step], taper[::step], "full")[len(taper[::step]) - 1 :]
    return np.interp(np.abs(np.arange(-reach, reach + 1)) / step, range(len(full)), full / full[0])


def _sampled_grid(shape: Shape, most: int) -> Shape:
    """Return the image's own shape, or for a large one a fast shape with the longest axes cut to one length."""
    if math.prod(shape) <= most:
        return shape
    sizes = sorted(shape)
    longest = max((most / math.prod(sizes[:short])) ** (1 / (len(sizes) - short)) for short in range(len(sizes)))
    return tuple(
        size if size <= longest else min(size, fourier.fast_length(int(0.95 * longest), last=True)) for size in shape
    )


def _fold(X: NDArray, taper: NDArray, axis: int, length: int) -> NDArray:
    """Taper an axis and wrap it round `length` pixels, whose transform then samples that of the whole."""
    lines = np.moveaxis(X, axis, 0)
    folded = np.zeros((length, *lines.shape[1:]), np.result_type(X.dtype, np.float64))
    for start in range(0, len(lines), length):
        block = lines[start : start + length]
        folded[: len(block)] += block * taper[start : start + length].reshape(-1, *[1] * (X.ndim - 1))
    return np.moveaxis(folded, 0, axis)
