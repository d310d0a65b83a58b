"""The noise of a blank sky between a few sources, and the detection of bright point sources.

The sources' light hides the sky's noise in the periodogram, so it is measured on the pixels here. Each finding is a
confidence from 0 to 1, which varies smoothly with the data, so that the damp does too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal, special

from kronprec._util.threads import by_rows, inner
from kronprec.inversion.parameter_choice.periodogram import FEWEST

#: Only the middle of an image is examined, this many pixels a side. More would fix the noise better, and take longer.
_SIDE = 192
#: The blank part is the darkest share of the image. A larger share gives more samples, and lets in faint sources.
_BLANK_SHARE = 0.35
#: Its darkness is the mean over this many pixels a side. Fewer would select the noise's own dips.
_BLANK_WINDOW = 11
#: The values of a sky spread by less than this many times its noise. A higher limit would accept smooth scenes.
_SKY_SPREAD = 2.2
#: The rms of noise exceeds its robust standard deviation by less than this share. A higher limit accepts faint stars.
_TAIL_EXCESS = 0.17
#: Noise is surely correlated if it is stronger by this share at half the highest frequency than at the highest.
_CORRELATED_EXCESS = 0.2
#: Stars dominate the highest frequencies if the whole image is this many times as rough as its blank part.
_STAR_ROUGHNESS = 3.0
#: The spectral lines of a grating lie within this share of the frequencies. More would hold much of a smooth noise.
_LINE_SHARE = 0.01
#: But within at least this many, as the window spreads a line over nine. More would hold much of a small image's noise.
_LEAST_LINE_BINS = 24
#: Detail is clipped at this many times its rms in the blank part. More lets stars hide a grating; less adds harmonics.
_DETAIL_CLIP = 3.0
#: The median magnitude of a standard normal variable.
_MEDIAN_MAGNITUDE = float(special.ndtri(3 / 4))
#: The pixels at which all the differences are defined.
_INSIDE = np.s_[3:-2, 3:-2]
#: A confidence below this changes the damp too little to be worth the work.
_NEGLIGIBLE = 0.02


def _softly_below(value: float, limit: float) -> float:
    """Return a smooth ``value < limit``: 0.94 at half the limit, and 0.06 at twice it."""
    if not limit > 0:
        return 0.0
    ratio = min(max(value, 0) / limit, 1e9)
    return 1 / (1 + ratio**4)


def geometric_blend(first: float, second: float, weight: float) -> float:
    """Return the weighted geometric mean, with this weight on the second."""
    return first * (second / first) ** weight


@dataclass(frozen=True)
class Sky:
    """The confidence, from 0 to 1, that much of an image is a constant plus noise, and of what kind."""

    #: That there is such a blank sky.
    blank: float = 0.0
    #: That there is, and its noise is correlated, as after resampling.
    correlated: float = 0.0
    #: That there is, its noise is white, and the light of stars dominates the highest frequencies.
    starry: float = 0.0

    @classmethod
    def of(cls, frame: NDArray) -> "Sky":
        """Examine a frame. Only a real image with two axes can have a sky."""
        if frame.ndim != 2 or min(frame.shape) < FEWEST or frame.dtype.kind == "c":
            return cls()
        image = frame[middle_of(frame)].astype(np.float64)
        # Scale it by its standard deviation below the median, which the sources do not affect.
        low = _quantile(image[::3, ::3], special.ndtr(-1))
        median = _quantile(image[::3, ::3])
        if not low < median:
            return cls()
        image = (image - median) / (median - low)
        binned = image[1:, 1:] + image[1:, :-1] + image[:-1, 1:] + image[:-1, :-1]
        coarse = _mixed_difference(binned, 2) / 2
        coarse_noise = _quantile(np.abs(coarse[::3])) / _MEDIAN_MAGNITUDE
        blank = _softly_below(1, _SKY_SPREAD * coarse_noise)
        if blank < _NEGLIGIBLE:
            return cls()

        dark = _darkest(image)[_INSIDE]
        # Noise has no long tail, and faint stars do.
        tail_excess = _rms(coarse[dark]) * _MEDIAN_MAGNITUDE / (_quantile(np.abs(coarse[dark])) or 1e-300) - 1
        blank *= _softly_below(tail_excess, _TAIL_EXCESS)
        # Nor does it repeat itself, as a fine grating does. The power discounts the share that any noise has.
        blank *= 1 - _periodicity(image, dark) ** 4

        # A few pixels cannot rule out a little correlation, so two standard errors are added.
        excess = _roughness(image, 2, dark) / (_roughness(image, 1, dark) or 1.0) - 1 + 2 / np.sqrt(dark.sum())
        correlated = float(np.clip(excess / _CORRELATED_EXCESS, 0, 1))

        fine = _mixed_difference(image, 1)[2:-1, 2:-1]
        fine_noise = _rms(fine[dark]) or 1.0
        white = _softly_below(correlated, 0.5)
        stars_dominate = _softly_below(_STAR_ROUGHNESS * fine_noise, _rms(fine))
        return cls(blank, blank * correlated, blank * white * stars_dominate)


def noise_growth(frame: NDArray, restored: NDArray) -> float:
    """Return the factor by which the noise in an image's blank part has grown."""
    before = frame.astype(np.float64)
    after = restored.astype(np.float64)
    blank = _darkest(before)
    spreads = [_quantile(np.abs(image[blank] - _quantile(image[blank]))) for image in (before, after)]
    return spreads[1] / spreads[0] if spreads[0] else 1.0


def middle_of(frame: NDArray) -> tuple[slice, ...]:
    """Return the part of an image that is examined."""
    return tuple(slice(max(size - _SIDE, 0) // 2, (size + _SIDE) // 2) for size in frame.shape)


def _darkest(image: NDArray) -> NDArray:
    light = ndimage.uniform_filter(image, _BLANK_WINDOW)
    return light <= _quantile(light, _BLANK_SHARE)


def _quantile(values: NDArray, share: float = 0.5) -> float:
    """Return the value just below a quantile. NumPy's own selects several, which takes five times as long."""
    rank = int(share * (values.size - 1))
    return float(np.partition(values, rank, axis=None)[rank])


def _rms(values: NDArray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _roughness(image: NDArray, step: int, blank: NDArray) -> float:
    """Return the rms second difference along either axis. That spans a wider band than `_mixed_difference` does."""
    at = np.arange(image.size).reshape(image.shape)[_INSIDE][blank]
    strides = step * np.array([[image.shape[1]], [1]])
    return _rms(image.take(at - strides) - 2 * image.take(at) + image.take(at + strides))


def _periodicity(image: NDArray, blank: NDArray) -> float:
    """Return the share of the Laplacian's energy that lies in its strongest few frequencies.

    That is near 1 for a grating of any period and angle, and small for noise and for stars.
    """
    neighbours = image[2:-3, 3:-2] + image[4:-1, 3:-2] + image[3:-2, 2:-3] + image[3:-2, 4:-1]
    detail = neighbours - 4 * image[_INSIDE]
    limit = _DETAIL_CLIP * _rms(detail[blank])
    if not limit > 0:
        return 0.0
    window = np.outer(*map(np.hanning, detail.shape))
    tapered = (window * np.clip(detail / limit, -1, 1)).astype(np.float32)
    padded_shape = [fft.next_fast_len(size, real=True) for size in tapered.shape]
    energies = np.abs(fft.rfft2(tapered, padded_shape)) ** 2
    count = max(int(_LINE_SHARE * energies.size), _LEAST_LINE_BINS)
    lines = np.partition(energies, -count, axis=None)[-count:]
    return float(lines.sum() / (energies.sum() or 1.0))


def _mixed_difference(image: NDArray, step: int) -> NDArray:
    """Return the second difference along both axes, scaled to keep the variance of white noise."""
    for _ in range(2):
        image = (image[2 * step :] - 2 * image[step:-step] + image[: -2 * step]).T / 6**0.5
    return image


# Bright point sources: a few that far outshine the rest. They would set the damp, and leave the rest too noisy.

#: Sources are found in the mean over this many pixels a side. Fewer would find noise, and more would miss sharp stars.
_SOURCE_WINDOW = 5
#: A source is bright if that mean is twice this quantile of the image. A lower quantile would take in extended objects.
_BRIGHT_QUANTILE = 0.95
#: The sources are few if this share of the pixels holds the frame's variance. More would include crowded fields.
_FEW = 0.002
#: The frame is cut into this many blocks a side. More see finer structure, and are more often filled by one star.
_BLOCKS = 8
#: Structure fills the frame if its blocks differ by this share of the spread within one. Less would accept noise.
_STRUCTURE = 0.35
#: That structure is only the sources' own halos, if their blurred light makes up this share of it.
_HALO_SHARE = 0.1
#: Photon counts show diffuse light if their median is this share of the sky's level and of the bright parts.
_DIFFUSE = 0.1


class BrightSources(NamedTuple):
    """The bright point sources of one frame."""

    #: Their pixels.
    mask: NDArray
    #: From 0 to 1: that they are few, and that the frame holds something else to restore.
    confidence: float


def find_bright_sources(image: NDArray, psf: NDArray, sky: float | None = None) -> BrightSources | None:
    """Return an image's bright point sources, unless the confidence in them is too small to matter.

    For photon counts above a `sky`, zero is true darkness. Any diffuse light is then worth restoring, even if flat.
    """
    if image.dtype.kind == "c" or image.ndim != psf.ndim or min(image.shape) < 2 * _BLOCKS:
        return None
    median = np.median(_subsampled(image))
    few = _softly_below(_participation(image, median), _FEW)
    if few < _NEGLIGIBLE:
        return None
    smooth = ndimage.uniform_filter(image - median, _SOURCE_WINDOW, np.float64)
    usual, bright = np.quantile(smooth, [0.5, _BRIGHT_QUANTILE])
    mask = ndimage.maximum_filter(smooth > 2 * bright, _SOURCE_WINDOW)

    between, within = _block_spreads(image)
    between = max(between - _grey_step(image) / 2, 0.0)
    halos, _ = _block_spreads(signal.fftconvolve(mask * smooth, psf, "same"))
    structure = _softly_below(_STRUCTURE * within, between)
    structure *= _softly_below(halos, _HALO_SHARE * between * abs(psf.sum()))
    diffuse = 0.0 if sky is None else _softly_below(_DIFFUSE * max(median + bright, sky), median + usual)

    confidence = few * max(structure, diffuse)
    if confidence > _NEGLIGIBLE and 0 < mask.mean() < 0.5:
        return BrightSources(mask, confidence)
    return None


def _subsampled(image: NDArray) -> NDArray:
    return image[(slice(None, None, _SOURCE_WINDOW),) * image.ndim]


def _participation(image: NDArray, middle: float) -> float:
    """Return the participation ratio, one over the kurtosis: the share of the pixels that holds the energy."""
    height = max(image.max() - middle, 0) or abs(middle) or 1.0

    def moments(block: NDArray) -> tuple[float, float]:
        squares = np.square((block - middle) / height, dtype=np.float32)
        return float(squares.sum()), inner(squares, squares)

    second, fourth = np.sum(by_rows(moments, image), axis=0) / image.size
    return float(second**2 / (fourth or 1.0))


def _block_spreads(image: NDArray) -> tuple[float, float]:
    """Return the spread between the blocks, and the usual one within a block.

    The first is that of their lower quartiles, which stars do not affect. A sloping sky does not count.
    """
    low, high = np.quantile(_in_blocks(image, [_BLOCKS] * image.ndim), [0.25, 0.75], axis=-1)
    return float(_without_plane(low).std()), float(np.median(high - low))


def _in_blocks(image: NDArray, counts: Sequence[int]) -> NDArray:
    """Return so many equal blocks along each axis, with each one's pixels on a last axis."""
    sides = [size // count for size, count in zip(image.shape, counts, strict=True)]
    blocks = image[*map(slice, np.multiply(counts, sides))].reshape(np.ravel([counts, sides], "F"))
    return np.moveaxis(blocks, range(0, blocks.ndim, 2), range(image.ndim)).reshape(*counts, -1)


def _without_plane(levels: NDArray) -> NDArray:
    """Return the levels less the plane that fits them best."""
    plane = np.column_stack([np.ones(levels.size), *np.indices(levels.shape).reshape(levels.ndim, -1)])
    return levels - (plane @ np.linalg.lstsq(plane, levels.ravel())[0]).reshape(levels.shape)


def _grey_step(image: NDArray) -> float:
    """Return the least difference between two values. Blocks that differ by no more show no structure."""
    steps = np.diff(np.unique(_subsampled(image)))
    return float(steps.min()) if len(steps) else 0.0
