"""Pixels that are no measurements: clipped ones, hot ones, and a margin of zeros."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._threads import by_rows
from kronprec.blur.psf import profiles

#: Noise is measured on about this many pixels.
_SAMPLE = 6000
#: A cosmic ray is followed this many pixels from where it was found.
_LONGEST_TRACK = 8


def roughness(frame: NDArray) -> float:
    """Return the typical excess of a pixel over its neighbours' mean, scaled to be the deviation of white noise.

    It is read from the ninth decile, so that it does not vanish where most of an image is flat.
    """
    starts = np.random.default_rng(0).integers(frame.size, size=min(frame.size, _SAMPLE))
    pixels = np.array(np.unravel_index(starts, frame.shape))
    steps = np.vstack([np.eye(frame.ndim, dtype=int), -np.eye(frame.ndim, dtype=int)])
    excess = np.abs(frame[tuple(pixels)] - _around(frame, pixels, steps).mean(axis=0))
    excess = excess[np.isfinite(excess)]
    return float(np.quantile(excess, 0.9)) / 1.645 / math.sqrt(1 + 1 / len(steps)) if len(excess) else 0.0


def clip_level(frame: NDArray, psf: NDArray, low: float, top: float, noise: float) -> float | None:
    """Return the frame's largest value, `top`, if the sensor saturated there."""
    # Without noise, the flat top of a defocused star is as level as a clipped one.
    at_top = np.flatnonzero(frame == top) if noise > 1e-5 * (top - low) else np.empty(0, np.intp)
    # A few pixels may share the maximum by chance, and a plateau that fills the view is paper or sky.
    if not 6 <= len(at_top) <= 0.2 * frame.size:
        return None
    # So it is on exact black, unless the limit is round and the plateau wider than the PSF's own.
    flat = np.count_nonzero(psf > 0.99 * psf.max())
    if flat > 1 and (top % 1 or len(at_top) <= flat) and np.mean(frame == low) > 0.2:
        return None
    # Clipping piles pixels up at one value, far more than lie just below it.
    if np.count_nonzero(frame > top - noise) > 1.5 * len(at_top):
        return None
    pixels = np.array(np.unravel_index(at_top[:: 1 + len(at_top) // _SAMPLE], frame.shape))
    steps = np.vstack([np.eye(frame.ndim, dtype=int), -np.eye(frame.ndim, dtype=int)])
    drops = top - _around(frame, pixels, steps)
    # A plateau of the scene falls away by the PSF's outermost light, or by the noise. A clipped one falls faster.
    gentle = min(max(_ramp(profile)[0] for profile in (line, line[::-1])) for line in profiles(psf))
    return (
        top if np.any(drops > 0) and np.median(drops[drops > 0]) > max(2 * noise, 0.5 * gentle * (top - low)) else None
    )


def zero_runs(frame: NDArray) -> NDArray | None:
    """Return the zeros that run in from the border along some axis, if there are enough to be a margin."""
    faces = [frame.take(end, axis) for axis in range(frame.ndim) for end in (0, -1)]
    if max(np.mean(face == 0) for face in faces) < 0.1:
        return None
    zeros, runs = frame == 0, np.zeros(frame.shape, bool)
    for axis in range(frame.ndim):
        runs |= np.logical_and.accumulate(zeros, axis)
        runs |= np.flip(np.logical_and.accumulate(np.flip(zeros, axis), axis), axis)
    return runs


def is_margin(frame: NDArray, runs: NDArray, psf: NDArray, noise: float) -> bool:
    """Tell whether those zeros were filled in by registration, as against being a black sky."""
    inside = ~runs
    # A registered frame keeps most of its pixels, in one piece with hardly a zero in it.
    if np.mean(inside) < 0.3 or np.mean(frame[inside] == 0) > 0.02:
        return False
    for axis, line in enumerate(profiles(psf)):
        depth = max(3, len(line) // 2)
        for flip in 1, -1:
            values, seen = (
                np.moveaxis(array, axis, -1).reshape(-1, frame.shape[axis])[:, ::flip] for array in (frame, inside)
            )
            first = seen.argmax(axis=1)
            lines = np.flatnonzero((first > 0) & (first + depth < seen.shape[1]))
            if len(lines) < (8 if frame.ndim > 1 else 1):
                continue
            rim, second, within = (np.abs(values[lines, first[lines] + step]) for step in (0, 1, depth))
            # A blurred object rises out of the black as its PSF does. A margin ends in a step, which interpolation
            # may have spread over one pixel.
            ramp, full = _ramp(line[::flip]), np.median(within)
            if full > 3 * noise and (
                np.median(rim) > (ramp[0] + 0.45) * full or np.median(second) > (ramp[1] + 0.5) * full
            ):
                return True
    return False


def hot_pixels(frame: NDArray, psf: NDArray, noise: float) -> NDArray | None:
    """Return the flat indices of pixels that stand out, up or down, more sharply than the PSF allows."""
    if min(frame.shape) < 3:
        return None
    # Gaussian noise passes six deviations once in 10⁹ pixels. Of a track, only half the height shows in this excess.
    index = _outliers(frame, 6 * noise)
    # Where this many stand out, they are the texture or the photons of the image.
    if not 0 < len(index) <= 0.05 * frame.size or not (limits := _least_support(psf)).any():
        return None
    pixels = np.array(np.unravel_index(index, frame.shape))
    found, height = _too_sharp(frame, pixels, limits, noise)
    if not 0 < len(found) <= 0.02 * frame.size:
        return None
    hot = index[found[np.abs(height[found]) > 5 * _local_roughness(frame, pixels[:, found])]]
    return _with_tracks(frame, hot, noise) if len(hot) else None


def _too_sharp(frame: NDArray, pixels: NDArray, limits: NDArray, noise: float) -> tuple[NDArray, NDArray]:
    """Return which of the pixels have less support than `limits` allow, and the heights of all."""
    height, supports, scatter = _sharpness(frame, pixels)
    size = np.abs(height) + 1e-300
    # All but two of a defect's eight neighbours lie far below it. Those of a pixel on an edge or a corner do not.
    drops = (frame[tuple(pixels)] - _around(frame, pixels, _steps(frame.ndim, 1)[0])) * np.sign(height)
    alone, apart = np.quantile(drops, [0, 2 / 7], axis=0) > 0.6 * size
    # The mirror at the border makes a peak of any slope, and a PSF that ends abruptly can reach in with one pixel.
    depth = np.minimum(pixels.T, np.subtract(frame.shape, 1) - pixels.T).min(axis=1)
    apart = np.where(depth > 0, apart, alone & (limits[0] >= 0.5))
    # One photon or one grey level is no defect, nor is photon noise, which scatters a bright source's surroundings.
    sample = frame.ravel()[:: 1 + frame.size // _SAMPLE]
    steps = np.diff(np.unique(sample[np.isfinite(sample)]))
    least = 8 * max(noise, steps.min() if len(steps) > 1 else 0)
    # Near the border, and for a ridge, the evidence must be twice as strong.
    tall = size > np.maximum(least * np.where(alone & (depth > 1), 1, 2), 5 * scatter)
    # Half the support that the PSF itself has leaves room for a PSF that is not exact.
    supports = (1 + (depth < 2)) * supports + noise / size
    sharp = np.any((supports < 0.5 * limits[:, None]) & (limits[:, None] > 0), axis=0)
    return np.flatnonzero(apart & tall & sharp), height


def _local_roughness(frame: NDArray, pixels: NDArray) -> NDArray:
    """Return `roughness` round each pixel, where the photon noise of a bright source shows."""
    ring = _steps(frame.ndim, {1: 12, 2: 4}.get(frame.ndim, 2))[1]
    axes = np.vstack([np.eye(frame.ndim, dtype=int), -np.eye(frame.ndim, dtype=int)])
    excess = _around(frame, pixels, ring) - sum(_around(frame, pixels, ring + step) for step in axes) / len(axes)
    return np.median(np.nan_to_num(np.abs(excess)), axis=0) / 0.6745


def _with_tracks(frame: NDArray, hot: NDArray, noise: float) -> NDArray:
    """Add the neighbours that stand out too once their surroundings are known, as the rest of a cosmic ray does."""
    near, ring = _steps(frame.ndim, 2)
    fresh = hot
    for _ in range(_LONGEST_TRACK):
        places = np.array(np.unravel_index(fresh, frame.shape))[:, None] + near.T[..., None]
        index = np.setdiff1d(np.ravel_multi_index(tuple(places), frame.shape, "clip"), hot)
        pixels = np.array(np.unravel_index(index, frame.shape))
        around = _around(frame, pixels, np.vstack([near, ring]))
        level = np.median(around, axis=0)
        spread = np.maximum(1.48 * np.median(np.abs(around - level), axis=0), noise)
        if not len(fresh := index[frame[tuple(pixels)] - level > 5 * spread]):
            break
        hot = np.union1d(hot, fresh)
    return hot


def _steps(axes: int, reach: int) -> tuple[NDArray, NDArray]:
    """Return the steps to a pixel's neighbours, and to the ring beyond them."""
    steps = np.array(list(np.ndindex(*[2 * reach + 1] * axes))) - reach
    distances = np.abs(steps).max(axis=1)
    return steps[distances == 1], steps[distances > 1]


def _outliers(frame: NDArray, limit: float) -> NDArray:
    """Return the flat indices of pixels that differ from their neighbours' mean by more than `limit`."""

    def search(block: NDArray, rows: NDArray) -> NDArray:
        first, stop = int(rows[0]), int(rows[-1]) + 1
        total = frame[np.abs(np.arange(first - 1, stop - 1))] if first == 0 else frame[first - 1 : stop - 1].copy()
        below = frame[first + 1 : stop + 1]
        total[: len(below)] += below
        total[len(below) :] += frame[-2]
        for axis in range(1, frame.ndim):
            lines, sums = np.moveaxis(block, axis, 0), np.moveaxis(total, axis, 0)
            sums[1:] += lines[:-1]
            sums[:-1] += lines[1:]
            sums[0] += lines[1]
            sums[-1] += lines[-2]
        total -= 2 * frame.ndim * block
        return first * frame[0].size + np.flatnonzero(np.abs(total, out=total) > 2 * frame.ndim * limit)

    return np.concatenate(by_rows(search, frame, np.arange(len(frame))))


def _sharpness(image: NDArray, pixels: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each pixel's height above a ring round it, the share of it that its neighbours reach, and their scatter.

    The share is taken of their mean, which tells a single pixel from a thin streak of shake, and of their median, which
    tells a cosmic ray's track from a round source.
    """
    near, ring = (_around(image, pixels, steps) for steps in _steps(image.ndim, 3 if image.ndim == 1 else 2))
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
    return np.where(least > 0.16, least, 0)


def _around(image: NDArray, pixels: NDArray, steps: NDArray) -> NDArray:
    """Return the image at each step from each pixel, mirrored at the edges."""
    index = np.zeros((len(steps), pixels.shape[1]), np.intp)
    for line, step, size in zip(pixels, steps.T, image.shape, strict=True):
        index = index * size + (size - 1 - np.abs(size - 1 - np.abs(line + step[:, None]))).clip(0)
    return image.take(index) if image.flags.c_contiguous else image[np.unravel_index(index, image.shape)]


def _ramp(profile: NDArray) -> NDArray:
    """Return how far a blurred edge has risen at its first two pixels."""
    return np.cumsum(np.append(profile[np.argmax(profile > 1e-3 * profile.max()) :], 0))[:2] / profile.sum()


def surroundings(mask: NDArray, psf: NDArray) -> NDArray:
    """Return the pixels that a source under `mask` may light: those within the PSF's bright part of it."""
    widths = [np.count_nonzero(line > 0.02 * line.max()) | 1 for line in profiles(psf)]
    return ndimage.maximum_filter(mask, widths)
