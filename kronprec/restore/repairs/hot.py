"""Hot pixels, dead pixels and cosmic rays: what is sharper than the PSF allows.

A strict test tells whether the sensor has any. If it has, a keener one finds the rest: a good pixel that is left out
costs next to nothing, and a bad one that is left in echoes across the image.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._inpainting import filled
from kronprec.estimation.photons import Photons
from kronprec.restore.repairs.neighbours import SAMPLE, around, local_roughness, outliers, rings
from kronprec.restore.repairs.starlight import autocorrelation, star_detail, surprise, unexplained

#: Each round takes the pixels that stand out most, which lays bare the rest of their track.
_ROUNDS = 4
#: No usable sensor has a larger share of bad pixels. More are the work of a wrong PSF.
_MOST = 0.02
#: The verdict on the sensor rests on at most this many pixels.
_WITNESSES = 12
#: The step between grey levels is the least of so many neighbouring ones, as a sample skips some.
_LEVELS = 9
#: Half of a star's neighbours reach this share of its height, and fewer of a defect's do. Set by hand.
_STARLIKE = 0.16
#: A defect exceeds so many times the scale of the noise. A multiplier's pulses, whose tail is exponential, do so about
#: once in 10⁷ photons. More would keep faint defects.
_TAIL = 8.0


def hot_pixels(
    frame: NDArray, psf: NDArray, noise: float, expected: bool = False, photons: Photons | None = None
) -> NDArray | None:
    """Return the mask of the bad pixels. Other tiles may have had some, as `expected`, and have shown the `photons`."""
    if min(frame.shape) < 3:
        return None
    index, noise = _candidates(frame, noise)
    index = _certain(frame, index, psf, noise)
    if not len(index) and not expected:
        return None
    photons = photons or Photons.of(frame, noise)
    index = _beyond_photons(frame, index, photons)
    star = star_detail(psf)
    if not expected and not _any_defect(frame, index, psf, star):
        return None
    hot, missing, unit = np.zeros(frame.shape, bool), np.isnan(frame), _unit(frame, noise)
    hot.flat[index] = True
    for _ in range(_ROUNDS):
        mended = filled(frame, hot | missing)
        index = _beyond_photons(mended, _likely(mended, hot | missing, star, unit), photons)
        if not 0 < len(index) <= _MOST * frame.size / _ROUNDS:
            break
        hot.flat[index] = True
    return hot if hot.any() else None


def _unit(frame: NDArray, noise: float, near: Any = None) -> Any:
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
    """Return the pixels that stand out, and the noise. If over 5% do, they are texture or photons, and raise it."""
    for _ in range(4):
        # Gaussian noise passes six deviations once in 10⁹ pixels. Of a track, half the height shows in this excess.
        if len(index := outliers(frame, 6 * noise)) <= 0.05 * frame.size:
            return index, noise
        noise *= 6
    return index[:0], noise


def _certain(frame: NDArray, index: NDArray, psf: NDArray, noise: float) -> NDArray:
    """Return those of the pixels, high or low, whose neighbours follow them far less than the PSF's do."""
    if not len(index) or not (limits := _least_support(psf)).any():
        return index[:0]
    pixels = np.array(np.unravel_index(index, frame.shape))
    found, height = _too_sharp(frame, pixels, limits, noise)
    if not 0 < len(found) <= _MOST * frame.size:
        return index[:0]
    return index[found[np.abs(height[found]) > 5 * local_roughness(frame, pixels[:, found])]]


def _too_sharp(frame: NDArray, pixels: NDArray, limits: NDArray, noise: float) -> tuple[NDArray, NDArray]:
    """Return which of the pixels have less support than `limits` allow, and the heights of all."""
    height, supports, scatter = _sharpness(frame, pixels)
    size = np.abs(height).astype(np.float64) + 1e-30 * noise + 1e-300
    # All but two of a defect's eight neighbours lie far below it. Those of a pixel on an edge or a corner do not.
    drops = (frame[tuple(pixels)] - around(frame, pixels, rings(frame.ndim, 1)[0])) * np.sign(height)
    alone, apart = np.quantile(drops, [0, 2 / 7], axis=0) > 0.6 * size
    # The mirror at the border makes a peak of any slope, and a PSF that ends abruptly can reach in with one pixel.
    depth = np.minimum(pixels.T, np.subtract(frame.shape, 1) - pixels.T).min(axis=1)
    apart = np.where(depth > 0, apart, alone & (limits[0] >= 0.5))
    # One photon or one grey level is no defect, nor is photon noise, which scatters a bright source's surroundings.
    least = _TAIL * _unit(frame, noise, frame[tuple(pixels)] - height)
    # Near the border, and for a ridge, the evidence must be twice as strong.
    tall = size > np.maximum(least * np.where(alone & (depth > 1), 1, 2), 5 * scatter)
    # Half the support that the PSF itself has leaves room for a PSF that is not exact.
    supports = (1 + (depth < 2)) * supports + noise / size
    sharp = np.any((supports < 0.5 * limits[:, None]) & (limits[:, None] > 0), axis=0)
    return np.flatnonzero(apart & tall & sharp), height


def _sharpness(image: NDArray, pixels: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each pixel's height above a ring round it, the share of it that its neighbours reach, and their scatter.

    The share is taken of their mean, which tells a single pixel from a thin streak of shake, and of their median, which
    tells a cosmic ray's track from a round source.
    """
    near, ring = (around(image, pixels, steps) for steps in rings(image.ndim, 3 if image.ndim == 1 else 2))
    level = np.median(ring, axis=0)
    height, middle = image[tuple(pixels)] - level, np.median(near, axis=0)
    shares = (np.array([near.mean(axis=0), middle]) - level) / np.where(height == 0, np.inf, height)
    return height, shares, 1.48 * np.median(np.abs(near - middle), axis=0)


def _least_support(psf: NDArray) -> NDArray:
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
    """Tell whether any of these sharp pixels is more than the knot or the tip of a star, or of several that overlap."""
    pixels = np.array(np.unravel_index(index, frame.shape))
    # A fitted star explains all of its own knots, give or take the noise.
    pixels = pixels[:, unexplained(frame, pixels, star, 0.9)]
    if not pixels.size:
        return False
    heights, correlation = _sharpness(frame, pixels)[0], autocorrelation(psf)
    tallest = np.argsort(-np.abs(heights))[:_WITNESSES]
    # All of a hot pixel comes as a surprise, and over half of the end of a cosmic ray's track.
    return any(surprise(frame, pixels[:, i], correlation) / heights[i] > 0.55 for i in tallest)


def _likely(frame: NDArray, guessed: NDArray, star: NDArray, noise: float) -> NDArray:
    """Return the flat indices of measured pixels that stand out by over twice what any point source accounts for."""
    index = outliers(frame, 4.5 * noise)
    index = index[~guessed.flat[index]]
    pixels = np.array(np.unravel_index(index, frame.shape))
    near = around(frame, pixels, np.vstack(rings(frame.ndim, 2)))
    level = np.median(near, axis=0)
    # On a slope or an edge the neighbours spread as far as the pixel lies from their median.
    height, spread = np.abs(frame.flat[index] - level), 1.48 * np.median(np.abs(near - level), axis=0)
    tall = np.flatnonzero(height > np.maximum(6 * noise, 2 * spread))
    tall = tall[height[tall] > 5 * local_roughness(frame, pixels[:, tall])]
    return index[tall[unexplained(frame, pixels[:, tall], star, 0.5)]]
