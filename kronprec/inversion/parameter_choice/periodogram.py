"""The data and the blur in Fourier's basis."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal.windows import tukey

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec.operators.blur import BlurOperator, profiles
from kronprec.operators.products import outer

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
        counts = fourier.multiplicities(grid[-1])
        pixels = math.prod(K.dimsd)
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


# A periodogram pooled into cells of like frequencies, so that many models of it cost little to fit.

#: A cell's width in `position`, and in log |H|².
_RING, _SHELL = 0.15, 0.6
#: The scene's strength is measured in this many directions of an image, where the blur passes this share.
_SECTORS, _CLEAR = 16, 0.1
#: A blur is sharp if it passes this share of the power beyond this frequency.
_SHARP, _FINEST = 2e-4, 2.4


def position(radius: NDArray) -> NDArray:
    """Return a scale of frequency that is logarithmic at first, and linear near the highest."""
    return np.log(radius) + radius / 2


@dataclass(frozen=True)
class Cells:
    """Frequencies pooled by their radius and by |H|², with each cell's means. |H| peaks at 1."""

    counts: NDArray
    energy: NDArray
    radius: NDArray
    penalty: NDArray
    #: How much stronger the scene is in these directions than on average.
    direction: NDArray
    #: The rest have a row for each of some widths of the true PSF, whose transform is T; the first is H itself.
    #: They are |T|², the same as the periodogram's window smears it, Re(T H̄) and Re T.
    power: NDArray
    smeared: NDArray
    overlap: NDArray
    passed: NDArray

    @property
    def sharp(self) -> bool:
        """Whether the blur lets some of the scene through at the highest frequencies."""
        finest = self.radius > _FINEST
        return bool(np.vecdot(self.smeared[0, finest], self.counts[finest]) > _SHARP * self.counts[finest].sum())

    @classmethod
    def pool(cls, data: Periodogram, penalty: Any, widths: tuple[float, ...]) -> "Cells":
        angles = fourier.frequencies(data.grid)
        top = data.power.max()
        radius = np.sqrt(outer([f**2 for f in angles], np.add)).ravel()[1:]
        counts, penalty = (np.broadcast_to(array, data.power.shape).ravel()[1:] for array in (data.counts, penalty))
        power, smeared = (np.maximum(array.ravel()[1:] / top, ROUNDING) for array in (data.power, data.smeared))
        rings = ((position(radius) - position(radius.min())) / _RING).astype(np.intp)
        shells = (np.log(power) / -_SHELL).astype(np.intp)
        cells = rings * (shells.max() + 1) + shells
        totals = np.bincount(cells, counts)

        def mean(values: NDArray) -> NDArray:
            return np.bincount(cells, counts * values.ravel()[-len(cells) :])[totals > 0] / totals[totals > 0]

        rows = [(mean(power), mean(smeared), mean(power), mean(data.H.real) / top**0.5)]
        for width in widths:  # A narrower PSF has a stretched transform.
            places = (f * width * n / (2 * np.pi) for f, n in zip(angles, data.grid, strict=True))
            stretched = np.ix_(*(np.rint(line).astype(np.intp) for line in places))
            T = data.H[stretched]
            own = mean(data.power[stretched]) / top
            smear = mean(data.smeared[stretched]) / top + ROUNDING
            rows.append((own, smear, mean((T * data.H.conj()).real) / top, mean(T.real) / top**0.5))
        energy = data.energies.ravel()[1:] / counts
        direction = mean(smeared * _directions(angles, rings, energy / smeared, smeared > _CLEAR)) / rows[0][1]
        return cls(totals[totals > 0], mean(energy), mean(radius), mean(penalty), direction, *np.swapaxes(rows, 0, 1))


def _directions(angles: list[NDArray], rings: NDArray, scene: NDArray, clear: NDArray) -> NDArray:
    """Return the scene's strength in each frequency's direction. Stripes, text and thick slices favour some."""
    steps = round(_SECTORS ** (1 / max(len(angles) - 1, 1)))
    sectors = np.zeros([len(f) for f in angles], np.intp)
    for f in np.ix_(*angles)[:-1]:
        sectors = sectors * steps + np.rint(np.arctan2(f, angles[-1]) * (steps / np.pi)).astype(np.intp) % steps
    sectors = sectors.ravel()[1:]
    rings = rings[clear]
    scene = scene[clear] + np.finfo(np.float64).tiny
    scene *= np.bincount(rings)[rings] / np.bincount(rings, scene)[rings]
    # Each sector starts with as many average samples as there are sectors, so that few samples say little.
    sums, counts = (np.bincount(sectors[clear], weights, sectors.max() + 1) + steps for weights in (scene, None))
    return (sums / counts)[sectors]
