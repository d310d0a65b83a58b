"""The periodogram of the data, and the transfer function of the blur."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.signal.windows import tukey

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec.operators.blur import BlurOperator, profiles
from kronprec.operators.products import outer

#: The share of each axis over which the Tukey window falls to zero. More leaks less, and wastes more of the data.
_TAPER = 0.5
#: About this many frequencies are sampled, however large the image. That fixes the noise level to 1%; more cost time.
_SAMPLED = 42_000
#: A cut axis gets this share of its allowance, which leaves room to round it up to a fast length.
_FAST_LENGTH_ROOM = 0.95
#: Fewer samples than this are too few to estimate the noise from: in all, and along each side of an image's sky.
FEWEST = 32
#: This share of a transform's peak is its rounding.
ROUNDING = 1e-13
#: A PSF's bright part is where its profile exceeds this share of the peak. Fainter wings do not make a stack thin.
_BRIGHT = 0.02
#: A window's autocorrelation is computed from at most this many samples. It is smooth, and the cost is quadratic.
_WINDOW_SAMPLES = 2048


@dataclass(frozen=True)
class Periodogram:
    """The data's power and the blur's transfer function, on the half spectrum of `grid`."""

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
    #: False if the blur is periodic and all frequencies were kept, so that no window was needed.
    tapered: bool

    @classmethod
    def of(cls, K: BlurOperator, B: NDArray, scale: float = 1.0, most: int = _SAMPLED) -> "Periodogram":
        """Transform the stack ``B / scale``, at about the `most` frequencies.

        Unless the blur is periodic the data is tapered, so that its edges do not pass for detail.
        """
        grid = _sampled_grid(K.dimsd, most)
        tapered = K.boundary != "periodic" or grid != K.dimsd
        tapers = [tukey(size + 2, _TAPER if tapered else 0.0)[1:-1] for size in K.dimsd]
        tapers = [taper / np.sqrt(np.mean(taper**2)) for taper in tapers]
        for axis, (taper, length) in enumerate(zip(tapers, grid, strict=True), start=1):
            B = _fold(B, taper / scale if axis == 1 else taper, axis, length)
        window = outer([_fold(np.ones(len(taper)), taper, 0, n) for taper, n in zip(tapers, grid, strict=True)])
        # The mean is kept apart, as the window would leak it into the low frequencies.
        means = B.sum(axis=tuple(range(1, B.ndim)), keepdims=True) / window.sum()
        B -= means * window
        Z = fourier.spectrum(np.concatenate([B.real, B.imag]) if np.iscomplexobj(B) else B, grid)
        counts = fourier.multiplicities(grid[-1])
        pixels = math.prod(K.dimsd)
        energies = counts / pixels * np.sum(Z.real**2 + Z.imag**2, axis=0)
        energies.flat[0] = pixels * np.sum(np.abs(means) ** 2)
        centroid = [round(line @ np.arange(len(line)) / line.sum()) for line in profiles(np.abs(K.kernel))]
        H = fourier.transfer_function(K.kernel, grid, centroid)
        return cls(grid, H, H.real**2 + H.imag**2, energies, counts, K.kernel, tapers, tapered)

    @property
    def thin(self) -> bool:
        """Whether the image is shorter along some axis than the PSF's bright part."""
        widths = (np.count_nonzero(line > _BRIGHT * line.max()) for line in profiles(np.abs(self.kernel)))
        return any(len(taper) < width for taper, width in zip(self.tapers, widths, strict=True))

    @cached_property
    def windowed_power(self) -> NDArray:
        """|H|² convolved with the window's own spectrum, which is what a white scene's periodogram would show."""
        if not self.tapered:
            return self.power
        grid = fourier.fast_shape([2 * taps - 1 for taps in self.kernel.shape])
        lags = fourier.signal(np.abs(fourier.spectrum(self.kernel, grid)) ** 2 + 0j, grid, grid)
        reaches = [min(taps, len(taper)) - 1 for taps, taper in zip(self.kernel.shape, self.tapers, strict=True)]
        lags = lags[np.ix_(*(np.arange(-reach, reach + 1) for reach in reaches))]
        lags *= outer([_autocorrelation(taper, reach) for taper, reach in zip(self.tapers, reaches, strict=True)])
        return np.maximum(fourier.transfer_function(lags, self.grid, reaches).real, 0)


def _autocorrelation(taper: NDArray, reach: int) -> NDArray:
    """Return the window's autocorrelation at the lags up to `reach`. A long one is sampled."""
    step = 1 + len(taper) // _WINDOW_SAMPLES
    samples = taper[::step]
    correlation = np.correlate(samples, samples, "full")[len(samples) - 1 :]
    lags = np.abs(np.arange(-reach, reach + 1))
    return np.interp(lags / step, range(len(correlation)), correlation / correlation[0])


def _sampled_grid(shape: Shape, most: int) -> Shape:
    """Return the image's own shape, or for a large one a fast shape with the longest axes cut to one length."""
    if math.prod(shape) <= most:
        return shape
    sizes = sorted(shape)
    longest = max((most / math.prod(sizes[:short])) ** (1 / (len(sizes) - short)) for short in range(len(sizes)))
    cut = fourier.fast_length(int(_FAST_LENGTH_ROOM * longest), last=True)
    return tuple(size if size <= longest else min(size, cut) for size in shape)


def _fold(X: NDArray, taper: NDArray, axis: int, length: int) -> NDArray:
    """Taper an axis and wrap it round `length` pixels, whose transform then samples that of the whole."""
    lines = np.moveaxis(X, axis, 0)
    folded = np.zeros((length, *lines.shape[1:]), np.result_type(X.dtype, np.float64))
    for start in range(0, len(lines), length):
        block = lines[start : start + length]
        folded[: len(block)] += block * taper[start : start + length].reshape(-1, *[1] * (X.ndim - 1))
    return np.moveaxis(folded, 0, axis)


# A periodogram pooled into cells of similar frequencies, so that many models of it are cheap to fit.

#: A cell's width in `frequency_scale`, and in log |H|². Narrower cells follow the spectrum better, and slow the fits.
_RING_WIDTH = 0.15
_LOG_POWER_WIDTH = 0.6
#: The scene's power is measured in this many directions. More resolve stripes better, from fewer samples each.
_SECTORS = 16
#: It is measured only where the blur passes this share of the power. Elsewhere the noise would bias it.
_PASSBAND = 0.1
#: A blur is sharp if it passes this share of the power beyond this frequency. Stars may then outweigh the noise there.
_SHARP_POWER = 2e-4
_HIGH_FREQUENCY = 2.4


def frequency_scale(radius: NDArray) -> NDArray:
    """Return a scale of frequency that is logarithmic at first, and linear near the highest."""
    return np.log(radius) + radius / 2


@dataclass(frozen=True)
class Cells:
    """Frequencies pooled by their radius and by |H|², with each cell's means. |H| is scaled to a peak of 1."""

    counts: NDArray
    energy: NDArray
    radius: NDArray
    #: ‖Lv‖², for the Fourier modes v.
    penalty: NDArray
    #: The scene's power in these directions, relative to its average over all.
    anisotropy: NDArray
    # The rest have a row for each assumed width of the true PSF, whose transform is T. The first row is for H itself.
    #: |T|²
    power: NDArray
    #: |T|², convolved with the spectrum of the periodogram's window.
    windowed_power: NDArray
    #: Re(T H̄)
    cross_power: NDArray
    #: Re T
    transfer: NDArray

    @property
    def sharp(self) -> bool:
        """Whether the blur lets some of the scene through at the highest frequencies."""
        high = self.radius > _HIGH_FREQUENCY
        counts = self.counts[high]
        return bool(np.vecdot(self.windowed_power[0, high], counts) > _SHARP_POWER * counts.sum())

    @classmethod
    def pool(cls, data: Periodogram, penalty: NDArray | float, widths: tuple[float, ...]) -> "Cells":
        """Pool all frequencies but 0. `widths` are those of the true PSF, relative to the given one."""
        angles = fourier.frequencies(data.grid)
        top = data.power.max()

        def without_mean(values: NDArray | float) -> NDArray:
            return np.broadcast_to(values, data.power.shape).ravel()[1:]

        radius = without_mean(np.sqrt(outer([f**2 for f in angles], np.add)))
        counts = without_mean(data.counts)
        power = np.maximum(without_mean(data.power) / top, ROUNDING)
        windowed = np.maximum(without_mean(data.windowed_power) / top, ROUNDING)
        rings = ((frequency_scale(radius) - frequency_scale(radius.min())) / _RING_WIDTH).astype(np.intp)
        power_bins = (np.log(power) / -_LOG_POWER_WIDTH).astype(np.intp)
        cells = rings * (power_bins.max() + 1) + power_bins
        totals = np.bincount(cells, counts)
        used = totals > 0

        def mean(values: NDArray) -> NDArray:
            """Average over each cell. The values may still include the frequency 0."""
            return np.bincount(cells, counts * values.ravel()[-len(cells) :])[used] / totals[used]

        powers = [mean(power)]
        windowed_powers = [mean(windowed)]
        cross_powers = [powers[0]]
        transfers = [mean(data.H.real) / top**0.5]
        for width in widths:  # A narrower PSF has a stretched transform.
            places = (f * width * n / (2 * np.pi) for f, n in zip(angles, data.grid, strict=True))
            stretched = np.ix_(*(np.rint(line).astype(np.intp) for line in places))
            T = data.H[stretched]
            powers.append(mean(data.power[stretched]) / top)
            windowed_powers.append(mean(data.windowed_power[stretched]) / top + ROUNDING)
            cross_powers.append(mean((T * data.H.conj()).real) / top)
            transfers.append(mean(T.real) / top**0.5)

        energy = without_mean(data.energies) / counts
        by_direction = _directional_power(angles, rings, energy / windowed, windowed > _PASSBAND)
        return cls(
            counts=totals[used],
            energy=mean(energy),
            radius=mean(radius),
            penalty=mean(without_mean(penalty)),
            anisotropy=mean(windowed * by_direction) / windowed_powers[0],
            power=np.array(powers),
            windowed_power=np.array(windowed_powers),
            cross_power=np.array(cross_powers),
            transfer=np.array(transfers),
        )


def _directional_power(angles: list[NDArray], rings: NDArray, scene: NDArray, passband: NDArray) -> NDArray:
    """Return the scene's relative power in each frequency's direction. Stripes, text and thick slices favour some."""
    steps = round(_SECTORS ** (1 / max(len(angles) - 1, 1)))
    sectors = np.zeros([len(f) for f in angles], np.intp)
    for f in np.ix_(*angles)[:-1]:
        step = np.rint(np.arctan2(f, angles[-1]) * (steps / np.pi)).astype(np.intp) % steps
        sectors = sectors * steps + step
    sectors = sectors.ravel()[1:]
    rings = rings[passband]
    scene = scene[passband] + np.finfo(np.float64).tiny
    scene *= np.bincount(rings)[rings] / np.bincount(rings, scene)[rings]  # Relative to the mean of its ring.
    # Each sector starts with a few samples of the value 1, which shrinks an estimate from few samples towards 1.
    sums = np.bincount(sectors[passband], scene, sectors.max() + 1) + steps
    counts = np.bincount(sectors[passband], minlength=sectors.max() + 1) + steps
    return (sums / counts)[sectors]
