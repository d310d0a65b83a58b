"""Statistics of a pixel's neighbourhood."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import by_rows

#: Noise is measured on about this many pixels. More is steadier, and slower.
SAMPLE = 6000
#: The median and the ninth decile of a standard normal variable's magnitude.
_NORMAL_MEDIAN = 0.6745
_NORMAL_DECILE = 1.645
#: The standard deviation of a normal variable over its median absolute deviation.
MAD_TO_DEVIATION = 1.48


def sampled(image: NDArray) -> NDArray:
    """Return up to `SAMPLE` evenly spread pixels, from the same places in every image of this shape."""
    return image.flat[np.linspace(0, image.size - 1, min(image.size, SAMPLE)).astype(np.intp)]


def axial(axes: int) -> NDArray:
    """Return the steps to a pixel's neighbours along the axes."""
    return np.vstack([np.eye(axes, dtype=int), -np.eye(axes, dtype=int)])


def rings(axes: int, reach: int) -> tuple[NDArray, NDArray]:
    """Return the steps to a pixel's neighbours, and to the ring beyond them."""
    steps = np.array(list(np.ndindex(*[2 * reach + 1] * axes))) - reach
    distances = np.abs(steps).max(axis=1)
    return steps[distances == 1], steps[distances > 1]


def around(image: NDArray, pixels: NDArray, steps: NDArray) -> NDArray:
    """Return the image at each step from each pixel, mirrored at the edges."""
    index = np.zeros((len(steps), pixels.shape[1]), np.intp)
    for line, step, size in zip(pixels, steps.T, image.shape, strict=True):
        index = index * size + (size - 1 - np.abs(size - 1 - np.abs(line + step[:, None]))).clip(0)
    return image.take(index) if image.flags.c_contiguous else image[np.unravel_index(index, image.shape)]


def roughness(frame: NDArray) -> float:
    """Return the typical excess of a pixel over its neighbours' mean, scaled to be the deviation of white noise.

    It is read from the ninth decile, so that it does not vanish where most of an image is flat.
    """
    starts = generator().integers(frame.size, size=min(frame.size, SAMPLE))
    pixels = np.array(np.unravel_index(starts, frame.shape))
    steps = axial(frame.ndim)
    excess = np.abs(frame[tuple(pixels)] - around(frame, pixels, steps).mean(axis=0))
    excess = excess[np.isfinite(excess)]
    if not len(excess):
        return 0.0
    return float(np.quantile(excess, 0.9)) / _NORMAL_DECILE / math.sqrt(1 + 1 / len(steps))


def local_roughness(frame: NDArray, pixels: NDArray) -> NDArray:
    """Return `roughness` round each pixel, where the photon noise of a bright source shows."""
    ring = rings(frame.ndim, {1: 12, 2: 4}.get(frame.ndim, 2))[1]
    axes = axial(frame.ndim)
    excess = around(frame, pixels, ring) - sum(around(frame, pixels, ring + step) for step in axes) / len(axes)
    return np.median(np.nan_to_num(np.abs(excess)), axis=0) / _NORMAL_MEDIAN


def outliers(frame: NDArray, limit: float) -> NDArray:
    """Return the flat indices of pixels that differ from their neighbours' mean by more than `limit`."""

    def search(block: NDArray, rows: NDArray) -> NDArray:
        first = int(rows[0])
        stop = int(rows[-1]) + 1
        total = frame[np.abs(np.arange(first - 1, stop - 1))] if first == 0 else frame[first - 1 : stop - 1].copy()
        below = frame[first + 1 : stop + 1]
        total[: len(below)] += below
        total[len(below) :] += frame[-2]
        for axis in range(1, frame.ndim):
            lines = np.moveaxis(block, axis, 0)
            sums = np.moveaxis(total, axis, 0)
            sums[1:] += lines[:-1]
            sums[:-1] += lines[1:]
            sums[0] += lines[1]
            sums[-1] += lines[-2]
        total -= 2 * frame.ndim * block
        return first * frame[0].size + np.flatnonzero(np.abs(total, out=total) > 2 * frame.ndim * limit)

    return np.concatenate(by_rows(search, frame, np.arange(len(frame))))
