"""The PSF as a robust mean of the stars or beads in an image."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from kronprec._util.checks import Shape
from kronprec.imaging.psf.photons import Photons
from kronprec.operators.products import along

#: A peak must be this many times the noise. Fainter ones add more noise than light.
_SIGNIFICANT = 12.0
#: The number of the brightest peaks that are examined, and the number that are averaged. More is slower.
_MOST_EXAMINED = 1000
_MOST_USED = 100
#: A source is left out if its width differs from the usual one by this factor. More admits blends and small galaxies.
_WIDTH_RATIO = 1.25
#: A source that is narrower than this many pixels on every axis is a hot pixel.
_HOT_WIDTH = 1.15
#: A source is crowded if another, at least this share as bright, lies within `_NEIGHBOUR_DISTANCE` widths.
_NEIGHBOUR_SHARE = 0.1
_NEIGHBOUR_DISTANCE = 3.0
#: A source is left out if it correlates less than this with the median of them all.
_LEAST_CORRELATION = 0.9
#: A saturated source is at least this share as high as the highest, which leaves room for a flat field.
_SATURATED_HEIGHT = 0.7
#: A source is flat-topped if its width at `_TOP_LEVEL` of its height is over `_FLAT_RATIO` of its full width at half
#: maximum. For a Gaussian that ratio is 0.57.
_TOP_LEVEL = 0.8
_FLAT_RATIO = 0.63
#: A source is widened if it is wider, by this share, than the `_NARROW_QUANTILE` of the sources' widths.
_WIDENING = 0.03
_NARROW_QUANTILE = 0.1
#: Sources under this share of the highest are too noisy to count in that quantile.
_RELIABLE_HEIGHT = 0.25
#: Heights above this share of the highest are taken for equal.
_EQUAL_HEIGHT = 0.98
#: Blends are seldom so large a share of the highest sources.
_MOST_BLENDS = 0.3
#: Peaks are found and measured under a Gaussian of this deviation. More would lower the noise, but merge neighbours.
_SMOOTHING = 0.8
#: A noisy PSF's width is read under a smoothing of this many times its error. More would bias one that is no Gaussian.
_SMOOTHING_PER_ERROR = 3.0
#: By default the PSF reaches this many widths from its middle. More keeps more of its wings, and more noise.
_REACH = 4.0
#: The background is smooth over this many pixels. Fewer would take the sources' wings for background.
_BLOCK = 64
#: A quantile of the sky is read from about this many pixels. More is slower.
_SKY_SAMPLE = 50_000
_NO_POINTS = (
    "The image shows no isolated, unsaturated point source that stands well above its noise. Image some stars or "
    'beads, or fit a model such as "gaussian".'
)


def from_points(image: NDArray, missing: NDArray, shape: Shape | None) -> tuple[NDArray, NDArray, int, list[str]]:
    """Return the PSF, its full widths, the number of sources in it, and the kinds that were left out."""
    light = image - _background(image)
    photon = _photon_size(image)
    smooth = ndimage.gaussian_filter(light, _SMOOTHING)
    peaks, heights = _peaks(smooth, photon)
    hot = _widths(light, peaks).max(axis=1) < _HOT_WIDTH
    # Photon noise makes a peak seem narrow, so the widths are those of the smoothed image, less the smoothing's.
    widths = _unsmoothed(_widths(smooth, peaks), _SMOOTHING**2)
    at_maximum = image == image.max()
    clipped = np.zeros(len(peaks), bool)
    if missing.any() or np.count_nonzero(at_maximum) > 2:  # Some pixel must be the highest, clipped or not.
        clipped = ndimage.maximum_filter(at_maximum | missing, 3)[*peaks.T]
    usable = ~clipped & ~hot & np.isfinite(widths).all(axis=1)
    clipped[usable] = _saturated(light, peaks[usable], widths[usable])
    usable &= ~clipped
    if not usable.any():
        raise ValueError(_NO_POINTS)
    usual = _usual_widths(widths[usable])
    odd = np.abs(np.log(widths / usual)).max(axis=1) > np.log(_WIDTH_RATIO)
    crowded = _crowded(peaks / usual, np.where(hot, 0, heights))
    if shape is None:
        largest = np.subtract(image.shape, 1) | 1
        shape = tuple(np.minimum(2 * np.ceil(_REACH * usual) + 1, largest).astype(int).tolist())
    kinds = {
        "saturated or masked": clipped,
        "hot": hot,
        "extended or odd": usable & odd,
        "crowded": usable & ~odd & crowded,
    }
    chosen = peaks[usable & ~odd & ~crowded][:_MOST_USED]
    cuts = np.array([_centred_cutout(light, peak, shape, usual) for peak in chosen]).reshape(-1, *shape)
    if not len(cuts):
        raise ValueError(_NO_POINTS)
    psf, count = _robust_mean(cuts, usual, photon)
    total_height = light[*chosen.T].clip(photon).sum()
    found = _denoised_widths(psf, usual * np.sqrt(photon / total_height))
    if not np.isfinite(found).all():
        raise ValueError(_NO_POINTS)
    return psf, found, count, [f"{np.count_nonzero(mask)} {kind}" for kind, mask in kinds.items() if mask.any()]


def point_widths(image: NDArray, least: float, fewest: int) -> NDArray | None:
    """Return the usual widths of the sources that are wider than `least` on every axis, if `fewest` share them."""
    light = image - _background(image)
    smooth = ndimage.gaussian_filter(light.astype(np.float32), _SMOOTHING)
    peaks = _peaks(smooth)[0]
    widths = _widths(light, peaks[:_MOST_USED])
    widths = widths[widths.min(axis=1) > least]
    if len(widths) < fewest:
        return None
    usual = _usual_widths(widths)
    alike = np.abs(np.log(widths / usual)).max(axis=1) < np.log(_WIDTH_RATIO)
    return usual if np.count_nonzero(alike) >= fewest else None


def full_widths(light: NDArray, peak: NDArray, share: float = 0.5) -> list[float]:
    """Return the full width along each axis through a peak, at a `share` of it; NaN if it does not fall so far."""
    widths = []
    for axis in range(light.ndim):
        line = light[*peak[:axis], :, *peak[axis + 1 :]]
        reaches = []
        for side in line[peak[axis] :], line[peak[axis] :: -1]:
            at = int(np.argmax(side < share * side[0]))
            reaches.append(at - (share * side[0] - side[at]) / (side[at - 1] - side[at]) if at else np.nan)
        widths.append(float(sum(reaches)))
    return widths


def _widths(light: NDArray, peaks: NDArray, share: float = 0.5) -> NDArray:
    return np.array([full_widths(light, peak, share) for peak in peaks]).reshape(-1, light.ndim)


def _denoised_widths(psf: NDArray, errors: NDArray) -> NDArray:
    """Return the PSF's full widths. They are read after a smoothing that grows with their `errors`, and corrected."""
    variances = np.minimum((_SMOOTHING_PER_ERROR * errors) ** 2, 0.5)
    for axis, variance in enumerate(variances):
        psf = ndimage.convolve1d(psf, [variance / 2, 1 - variance, variance / 2], axis)
    peak = np.array(np.unravel_index(np.argmax(psf), psf.shape))
    return _unsmoothed(np.array(full_widths(psf, peak)), variances)


def _unsmoothed(widths: NDArray, variance: NDArray | float) -> NDArray:
    """Return the full widths that a Gaussian had before it was smoothed with this variance; at least a pixel."""
    return np.sqrt(np.maximum(widths**2 - 8 * np.log(2) * variance, 1))


def _photon_size(image: NDArray) -> float:
    """Return the size of one photon. On a black sky, where most pixels are equal, it is at least one grey level."""
    noise = _sky_noise(image)
    step = 0.0 if noise else float(np.diff(np.unique(image)).min(initial=np.ptp(image)))
    return max(Photons.of(image, noise).gain, step)


def _saturated(light: NDArray, peaks: NDArray, widths: NDArray) -> NDArray:
    """Tell which sources were clipped before a dark frame or a flat field made their tops unequal.

    A PSF is the same at any brightness, but clipping widens the highest sources, each by as much as it was too bright.
    """
    if not len(peaks):
        return np.zeros(0, bool)
    heights = light[*peaks.T]
    highest = heights > _SATURATED_HEIGHT * heights.max()
    sizes = np.log(widths).mean(axis=1)
    wide = sizes > np.quantile(sizes[heights > _RELIABLE_HEIGHT * heights.max()], _NARROW_QUANTILE) + _WIDENING
    flat = np.mean(_widths(light, peaks, _TOP_LEVEL) / _widths(light, peaks), axis=1) > _FLAT_RATIO
    level = heights > _EQUAL_HEIGHT * heights.max()
    flat |= level & (np.count_nonzero(level) > 2)  # A narrow source shows no plateau, but its height is the others'.
    # A blend is wide and a defocus is flat. Only where many are both is either sign enough.
    clipping = np.mean((wide & flat)[highest]) > _MOST_BLENDS
    return highest & (wide | flat if clipping else wide & flat)


def _sky_noise(image: NDArray) -> float:
    """Return the deviation of the sky's noise, from the side on which there are no sources."""
    low, middle = np.quantile(image.ravel()[:: 1 + image.size // _SKY_SAMPLE], [0.16, 0.5])
    return float(middle - low)


def _background(image: NDArray) -> NDArray:
    """Return a smooth surface through the medians of blocks."""
    counts = [max(size // _BLOCK, 1) for size in image.shape]
    sides = [size // count for size, count in zip(image.shape, counts, strict=True)]
    blocks = image[*map(slice, np.multiply(counts, sides))].reshape(np.ravel([counts, sides], "F"))
    levels = np.median(blocks, axis=tuple(range(1, blocks.ndim, 2)))
    for axis, size in enumerate(image.shape):
        places = (np.arange(size) + 0.5) / sides[axis] - 0.5
        hats = np.array([np.interp(places, range(counts[axis]), unit) for unit in np.eye(counts[axis])])
        levels = along(hats.T, levels, axis)
    return levels


def _peaks(smooth: NDArray, photon: float = 0.0) -> tuple[NDArray, NDArray]:
    """Return the places of the significant peaks and their heights, the highest first."""
    middle = np.median(smooth.ravel()[:: 1 + smooth.size // _SKY_SAMPLE])
    # One smoothed photon is this high. On a dark sky it is the scale of the noise's tail.
    stray = photon / (math.sqrt(2 * np.pi) * _SMOOTHING) ** smooth.ndim
    noise = max(_sky_noise(smooth), stray, 1e-6 * smooth.max())
    peaks = np.argwhere((smooth > middle + _SIGNIFICANT * noise) & (smooth == ndimage.maximum_filter(smooth, 3)))
    peaks = peaks[np.argsort(-smooth[*peaks.T])[:_MOST_EXAMINED]]
    return peaks, smooth[*peaks.T]


def _usual_widths(widths: NDArray) -> NDArray:
    """Return the widths round which most of the bright sources gather. Of equal groups the narrowest are the points."""
    logs = np.log(widths[:_MOST_USED])
    votes = np.sum(np.abs(logs[:, None] - logs).max(axis=2) < np.log(_WIDTH_RATIO) / 2, axis=1)
    likely = logs[votes >= votes.max() / 2]
    group = np.abs(logs - likely[np.argmin(likely.sum(axis=1))]).max(axis=1) < np.log(_WIDTH_RATIO)
    return np.exp(np.median(logs[group], axis=0))


def _crowded(places: NDArray, heights: NDArray) -> NDArray:
    crowded = np.zeros(len(places), bool)
    for one, other in spatial.KDTree(places).query_pairs(_NEIGHBOUR_DISTANCE):
        crowded[one] |= heights[other] > _NEIGHBOUR_SHARE * heights[one]
        crowded[other] |= heights[one] > _NEIGHBOUR_SHARE * heights[other]
    return crowded


def _offsets(shape: Shape) -> list[NDArray]:
    return list(np.ix_(*(np.arange(size) - size // 2 for size in shape)))


def _window(shape: Shape, widths: NDArray, middle: NDArray) -> NDArray:
    """Return a Gaussian about as wide as a source."""
    squares = (((line - at) / width) ** 2 for line, at, width in zip(_offsets(shape), middle, widths, strict=True))
    return np.exp(-2 * sum(squares))


def _centred_cutout(light: NDArray, peak: NDArray, shape: Shape, widths: NDArray) -> NDArray:
    """Return one source with its middle on the middle pixel, and NaN where it is beyond the image."""
    padded = tuple(size + 4 for size in shape)
    index = [at + line for at, line in zip(peak, _offsets(padded), strict=True)]
    inside = [line.clip(0, size - 1) for line, size in zip(index, light.shape, strict=True)]
    cut = light[*inside]
    middle = np.zeros(light.ndim)
    beyond = sum(line != kept for line, kept in zip(index, inside, strict=True)) > 0
    for _ in range(12):  # The centroid under a window that follows it is hardly moved by noise or neighbours.
        mass = cut * _window(padded, widths, middle)
        middle = np.clip([np.sum(mass * line) / mass.sum() for line in _offsets(padded)], -1.5, 1.5)
    moved = ndimage.shift(cut, -middle, order=3, mode="nearest")
    return np.where(beyond, np.nan, moved)[(slice(2, -2),) * light.ndim]


def _robust_mean(cuts: NDArray, widths: NDArray, photon: float) -> tuple[NDArray, int]:
    """Return the mean of the cut-outs that agree, without the pixels that do not; and their number."""
    axes = tuple(range(1, cuts.ndim))
    window = _window(cuts.shape[1:], 1.5 * widths, np.zeros(len(widths)))
    fluxes = np.nansum(cuts * window, axis=axes, keepdims=True)
    cuts = cuts / fluxes
    middle = _median(cuts)
    cores = np.nan_to_num(cuts) * np.sqrt(window)
    template = middle * np.sqrt(window)
    norms = np.sqrt(np.sum(cores**2, axis=axes) * np.sum(template**2))
    alike = np.sum(cores * template, axis=axes) / norms > _LEAST_CORRELATION
    if not alike.any():
        raise ValueError(_NO_POINTS)
    cuts = cuts[alike]
    photons = photon / fluxes[alike]
    middle = _median(cuts)
    residuals = np.abs(cuts - middle)
    # A source's noise is its median residual. A neighbour's light lies far beyond that plus a fifth of the PSF.
    noises = np.nanmedian(residuals, axis=axes, keepdims=True) + 1e-4 * middle.max()
    shot = np.sqrt(photons * (np.abs(middle) + photons))
    weights = (residuals <= 5 * (noises + shot) + 0.2 * np.abs(middle)) / (noises**2 + shot**2)
    total = weights.sum(axis=0)
    psf = np.where(total > 0, np.nansum(weights * cuts, axis=0) / np.where(total > 0, total, 1), middle)
    return psf.clip(0) / psf.clip(0).sum(), len(cuts)


def _median(cuts: NDArray) -> NDArray:
    return np.ma.median(np.ma.masked_invalid(cuts), axis=0).filled(0)
