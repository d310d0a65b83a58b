"""Hot pixels, dead pixels and cosmic rays: what is sharper than the PSF allows.

A strict test tells whether the sensor has any. If it has, a lenient one finds the rest: a good pixel that is left out
costs next to nothing, and a bad one that is left in rings across the image.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, signal

from kronprec._util.inpainting import filled
from kronprec.imaging.psf.photons import Photons
from kronprec.imaging.repairs.neighbours import MAD_TO_DEVIATION, SAMPLE, around, local_roughness, outliers, rings
from kronprec.operators.blur import find_center, trim

#: Each round takes the pixels that stand out most, which exposes the rest of their track. More is slower.
_ROUNDS = 4
#: No usable sensor has a larger share of bad pixels. More are the work of a wrong PSF.
_MOST_BAD = 0.02
#: Whether the sensor has defects is decided from at most this many pixels. Each costs a dense solve.
_MOST_TESTED = 12
#: The step between grey levels is the least of this many neighbouring ones, as a sample skips some.
_LEVELS = 9
#: Half of a star's neighbours reach this share of its height, and fewer of a defect's do.
_STARLIKE = 0.16
#: A defect exceeds this many times the scale of the noise. A photomultiplier's pulses, whose tail is exponential, do so
#: about once in 10⁷ photons. More would keep faint defects.
_TAIL = 8.0
#: A candidate exceeds its neighbours' mean by this many times the noise, as Gaussian noise does once in 10⁹ pixels.
_STRICT_DEVIATIONS = 6
#: The same for the lenient test. Less finds fainter defects, and leaves out more good pixels.
_LENIENT_DEVIATIONS = 4.5
#: A defect also exceeds this many times the local noise, which is larger on a bright source.
_LOCAL_DEVIATIONS = 5
#: If more than this share of the pixels are candidates, they are texture or photons.
_MOST_CANDIDATES = 0.05
#: A pixel is part of a star if a fitted point source explains this share of it, in the strict and the lenient test.
_STRICT_STAR_SHARE = 0.9
_LENIENT_STAR_SHARE = 0.5
#: A defect's leave-one-out residual is over this share of its height. It is all of a hot pixel's, and over half at the
#: end of a cosmic ray's track.
_LEAST_RESIDUAL = 0.55
#: Patches are examined about this many pixels at a time. More takes more memory.
_BATCH = 10**6
#: A pixel is predicted from those within this reach, by the number of axes: at most a few hundred.
_REACH = {1: 40, 2: 7, 3: 2}
#: The prediction allows for noise, and a PSF that is not exact, with this share of the blurred scene's variance.
_NUGGET = 0.01


def hot_pixels(
    frame: NDArray, psf: NDArray, noise: float, expected: bool = False, photons: Photons | None = None
) -> NDArray | None:
    """Return the mask of the bad pixels, or None.

    Bad pixels are `expected` if other tiles had some, and the `photons` may have been measured there too.
    """
    if min(frame.shape) < 3:
        return None
    index, noise = _candidates(frame, noise)
    index = _strict_test(frame, index, psf, noise)
    if not len(index) and not expected:
        return None
    photons = photons or Photons.of(frame, noise)
    index = _beyond_photons(frame, index, photons)
    star = star_detail(psf)
    if not expected and not _any_defect(frame, index, psf, star):
        return None
    hot = np.zeros(frame.shape, bool)
    missing = np.isnan(frame)
    resolution = float(_resolution(frame, noise))
    hot.flat[index] = True
    for _ in range(_ROUNDS):
        inpainted = filled(frame, hot | missing)
        index = _beyond_photons(inpainted, _lenient_test(inpainted, hot | missing, star, resolution), photons)
        if not 0 < len(index) <= _MOST_BAD * frame.size / _ROUNDS:
            break
        hot.flat[index] = True
    return hot if hot.any() else None


def _resolution(frame: NDArray, noise: float, near: NDArray | None = None) -> NDArray | float:
    """Return the largest of the noise, the step between grey levels or photons, and the rounding of an FFT.

    In linear light the steps grow with the level, so they are taken `near` some levels if those are given.
    """
    sample = frame.ravel()[:: 1 + frame.size // SAMPLE]
    levels = np.unique(sample[np.isfinite(sample)])
    if len(levels) < 3:
        return noise
    steps = ndimage.minimum_filter1d(np.diff(levels), _LEVELS)
    step = steps.min() if near is None else steps[np.searchsorted(levels[1:-1], near)]
    return np.maximum(step, max(noise, 1e-7 * np.quantile(np.abs(levels), 0.998, method="lower")))


def _candidates(frame: NDArray, noise: float) -> tuple[NDArray, float]:
    """Return the pixels that stand out, and the noise, which is raised for as long as too many do."""
    for _ in range(4):
        index = outliers(frame, _STRICT_DEVIATIONS * noise)
        if len(index) <= _MOST_CANDIDATES * frame.size:
            return index, noise
        noise *= _STRICT_DEVIATIONS
    return index[:0], noise


def _strict_test(frame: NDArray, index: NDArray, psf: NDArray, noise: float) -> NDArray:
    """Return those of the pixels, high or low, whose neighbours follow them far less than the PSF's do."""
    if not len(index):
        return index
    limits = _least_shares(psf)
    if not limits.any():
        return index[:0]
    pixels = np.array(np.unravel_index(index, frame.shape))
    found, height = _too_sharp(frame, pixels, limits, noise)
    if not 0 < len(found) <= _MOST_BAD * frame.size:
        return index[:0]
    tall = np.abs(height[found]) > _LOCAL_DEVIATIONS * local_roughness(frame, pixels[:, found])
    return index[found[tall]]


def _too_sharp(frame: NDArray, pixels: NDArray, limits: NDArray, noise: float) -> tuple[NDArray, NDArray]:
    """Return the pixels whose neighbours reach less of their height than `limits` allow, and the heights of all."""
    height, shares, scatter = _sharpness(frame, pixels)
    size = np.abs(height).astype(np.float64) + 1e-30 * noise + 1e-300
    # All but two of a defect's eight neighbours lie far below it. Those of a pixel on an edge or a corner do not.
    drops = (frame[tuple(pixels)] - around(frame, pixels, rings(frame.ndim, 1)[0])) * np.sign(height)
    alone, apart = np.quantile(drops, [0, 2 / 7], axis=0) > 0.6 * size
    # The mirror at the border makes a peak of any slope, and a PSF that ends abruptly can reach in with one pixel.
    depth = np.minimum(pixels.T, np.subtract(frame.shape, 1) - pixels.T).min(axis=1)
    apart = np.where(depth > 0, apart, alone & (limits[0] >= 0.5))
    # One photon or one grey level is no defect, nor is photon noise, which scatters a bright source's surroundings.
    least = _TAIL * _resolution(frame, noise, frame[tuple(pixels)] - height)
    # Near the border, and for a ridge, the evidence must be twice as strong.
    tall = size > np.maximum(least * np.where(alone & (depth > 1), 1, 2), 5 * scatter)
    # Half the share that the PSF itself has leaves room for a PSF that is not exact.
    shares = (1 + (depth < 2)) * shares + noise / size
    sharp = np.any((shares < 0.5 * limits[:, None]) & (limits[:, None] > 0), axis=0)
    return np.flatnonzero(apart & tall & sharp), height


def _sharpness(image: NDArray, pixels: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each pixel's height above a ring round it, the share of it that its neighbours reach, and their scatter.

    The share is taken of their mean, which tells a single pixel from a thin streak of shake, and of their median, which
    tells a cosmic ray's track from a round source.
    """
    near, ring = (around(image, pixels, steps) for steps in rings(image.ndim, 3 if image.ndim == 1 else 2))
    level = np.median(ring, axis=0)
    height = image[tuple(pixels)] - level
    middle = np.median(near, axis=0)
    shares = (np.array([near.mean(axis=0), middle]) - level) / np.where(height == 0, np.inf, height)
    return height, shares, MAD_TO_DEVIATION * np.median(np.abs(near - middle), axis=0)


def _least_shares(psf: NDArray) -> NDArray:
    """Return the least of each share over the PSF's sharp, bright pixels; 0 where that is too little to tell by."""
    padded = np.pad(psf, 3)
    bright = np.flatnonzero(padded > 0.5 * psf.max())
    bright = bright[np.argsort(-padded.ravel()[bright])[:2000]]
    height, shares, _ = _sharpness(padded, np.array(np.unravel_index(bright, padded.shape)))
    # A smooth PSF has no sharp pixel, and its neighbours then reach at least as far as a paraboloid's.
    least = shares[:, height > 0.3 * psf.max()].min(axis=1, initial=0.6)
    return np.where(least > _STARLIKE, least, 0)


def _beyond_photons(frame: NDArray, index: NDArray, photons: Photons) -> NDArray:
    """Return those of the pixels that the photon noise at their level, with its tail, cannot explain."""
    pixels = np.array(np.unravel_index(index, frame.shape))
    level = np.median(around(frame, pixels, rings(frame.ndim, 1)[0]), axis=0)
    return index[np.abs(frame.flat[index] - level) > _TAIL * photons.scale(level)]


def _any_defect(frame: NDArray, index: NDArray, psf: NDArray, star: NDArray) -> bool:
    """Tell whether any of these sharp pixels is a defect, and not a sharp feature of one or several stars."""
    pixels = np.array(np.unravel_index(index, frame.shape))
    # A fitted star explains all of its own sharp features, up to the noise.
    pixels = pixels[:, unexplained(frame, pixels, star, _STRICT_STAR_SHARE)]
    if not pixels.size:
        return False
    heights = _sharpness(frame, pixels)[0]
    correlation = autocorrelation(psf)
    tallest = np.argsort(-np.abs(heights))[:_MOST_TESTED]
    residuals = (leave_one_out_residual(frame, pixels[:, i], correlation) / heights[i] for i in tallest)
    return any(residual > _LEAST_RESIDUAL for residual in residuals)


def _lenient_test(frame: NDArray, guessed: NDArray, star: NDArray, noise: float) -> NDArray:
    """Return the flat indices of measured pixels that stand out by over twice what any point source accounts for."""
    index = outliers(frame, _LENIENT_DEVIATIONS * noise)
    index = index[~guessed.flat[index]]
    pixels = np.array(np.unravel_index(index, frame.shape))
    near = around(frame, pixels, np.vstack(rings(frame.ndim, 2)))
    level = np.median(near, axis=0)
    # On a slope or an edge the neighbours spread as far as the pixel lies from their median.
    height = np.abs(frame.flat[index] - level)
    spread = MAD_TO_DEVIATION * np.median(np.abs(near - level), axis=0)
    tall = np.flatnonzero(height > np.maximum(_STRICT_DEVIATIONS * noise, 2 * spread))
    tall = tall[height[tall] > _LOCAL_DEVIATIONS * local_roughness(frame, pixels[:, tall])]
    return index[tall[unexplained(frame, pixels[:, tall], star, _LENIENT_STAR_SHARE)]]


def autocorrelation(psf: NDArray) -> NDArray:
    """Return the PSF's autocorrelation, 1 in the middle, padded to hold every lag of a prediction."""
    core = trim(psf, find_center(psf, "peak"), 1e-3)[0]
    return np.pad(signal.correlate(core, core) / np.sum(core**2), 2 * _REACH[psf.ndim])


def leave_one_out_residual(frame: NDArray, pixel: NDArray, correlation: NDArray) -> float:
    """Return by how much a pixel exceeds its best linear prediction from those round it, for any scene under the PSF.

    That is kriging, with the PSF's `autocorrelation` as the covariance. Unlike one fitted star, it allows for a crowd.
    """
    reach = _REACH[frame.ndim]
    corner = np.maximum(pixel - reach, 0)
    patch = frame[*map(slice, corner, pixel + reach + 1)]
    places = np.argwhere(np.isfinite(patch))
    lags = places[:, None] - places + np.array(correlation.shape) // 2
    # The constant stands for a sky of unknown level.
    covariance = correlation[*np.moveaxis(lags, -1, 0)] + _NUGGET * np.eye(len(places)) + 10
    own = np.all(places == pixel - corner, axis=1)
    weights = linalg.solve(covariance, own.astype(np.float64), assume_a="pos")
    values = patch[*places.T]
    return float(weights @ (values - np.median(values)) / weights[own][0])


def unexplained(frame: NDArray, pixels: NDArray, star: NDArray, share: float) -> NDArray:
    """Tell for each pixel whether a point source accounts for less than this share of it."""
    batches = np.array_split(pixels, 1 + pixels.shape[1] * 2**frame.ndim * star.size // _BATCH, axis=1)
    return np.concatenate([_point_source_share(frame, some, star) < share for some in batches])


def _point_source_share(frame: NDArray, pixels: NDArray, star: NDArray) -> NDArray:
    """Return the largest share of each pixel's detail that a point source, fitted to the detail round it, explains."""
    count = pixels.shape[1]
    if not count:
        return np.empty(0)
    steps = np.indices(2 * np.array(star.shape) + 1) - np.reshape(star.shape, (-1, *[1] * frame.ndim))
    shape = (count, *steps.shape[1:])
    steps = steps.reshape(frame.ndim, -1).T
    axes = tuple(range(1, frame.ndim + 1))
    places = steps + pixels.T[:, None]
    seen = np.all((places >= 0) & (places < frame.shape), axis=-1).reshape(shape).astype(np.float64)
    detail = seen * _detail(around(frame, pixels, steps).T.reshape(shape), axes)
    # The source may lie anywhere that lights the pixel, and partly out of view.
    inner = (slice(None), *[slice(1, -1)] * len(axes))

    def correlated(patches: NDArray, kernel: NDArray) -> NDArray:
        return np.flip(signal.fftconvolve(patches, np.flip(kernel)[None], "valid", axes), axes)[inner]

    matches = correlated(detail, star)
    energies = correlated(seen, star**2)
    own = detail[:, *star.shape]
    explained = matches / np.maximum(energies, 0.1 * np.sum(star**2)) * star
    return np.max(explained.reshape(count, -1) / np.where(own == 0, np.inf, own)[:, None], axis=1)


def star_detail(psf: NDArray) -> NDArray:
    """Return the detail of a point source's image, cut to where it matters."""
    detail = _detail(np.pad(psf / psf.max(), 2), range(psf.ndim))
    return trim(detail, find_center(detail, "peak"), 0.01)[0]


def _detail(image: NDArray, axes: Sequence[int]) -> NDArray:
    """Return each pixel's excess over the mean round it."""
    return image - ndimage.uniform_filter(image, 3, np.float64, axes=axes)
