"""Areas that hold no measurements: clipped pixels, and a margin of zeros."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec.imaging.repairs.neighbours import SAMPLE, around, axial
from kronprec.operators.blur import profiles

#: Fewer pixels than this may share the maximum by chance.
_FEWEST_CLIPPED = 6
#: A plateau on more than this share of the image is paper or sky.
_MOST_CLIPPED = 0.2
#: An image is noiseless if its noise is below this share of its range.
_NOISELESS = 1e-5
#: A margin covers at least this share of some face of the image.
_LEAST_MARGIN = 0.1
#: A registered frame keeps at least this share of its pixels, and at most `_MOST_ZEROS` of those are zero. A black sky
#: keeps fewer, or has zeros between its sources.
_LEAST_INSIDE = 0.3
_MOST_ZEROS = 0.02
#: The PSF's bright part is where its profile exceeds this share of its peak. Less leaves out more pixels.
_BRIGHT_PART = 0.02


def clip_level(frame: NDArray, psf: NDArray, low: float, top: float, noise: float) -> float | None:
    """Return the frame's largest value, `top`, if the sensor saturated there."""
    # Without noise, the flat top of a defocused star is as level as a clipped one.
    if not noise > _NOISELESS * (top - low):
        return None
    at_top = np.flatnonzero(frame == top)
    if not _FEWEST_CLIPPED <= len(at_top) <= _MOST_CLIPPED * frame.size:
        return None
    # The same holds on an exactly black sky, unless `top` is an integer and the plateau is wider than the PSF's own.
    flat = np.count_nonzero(psf > 0.99 * psf.max())
    if flat > 1 and (top % 1 or len(at_top) <= flat) and np.mean(frame == low) > 0.2:
        return None
    # Clipping piles pixels up at one value, far more than lie just below it.
    if np.count_nonzero(frame > top - noise) > 1.5 * len(at_top):
        return None
    # Where the grey levels are further apart than the noise, it is the next level that lies just below.
    if np.count_nonzero(frame == np.max(frame, where=frame < top, initial=low)) > len(at_top):
        return None
    pixels = np.array(np.unravel_index(at_top[:: 1 + len(at_top) // SAMPLE], frame.shape))
    steps = axial(frame.ndim)
    drops = top - around(frame, pixels, steps)
    # A plateau of the scene falls away by the PSF's outermost light, or by the noise. A clipped one falls faster.
    gentle = min(max(_ramp(profile)[0] for profile in (line, line[::-1])) for line in profiles(psf))
    steep = max(2 * noise, 0.5 * gentle * (top - low))
    return top if np.any(drops > 0) and np.median(drops[drops > 0]) > steep else None


def zero_runs(frame: NDArray) -> NDArray | None:
    """Return the zeros that run in from the border along some axis, if there are enough to be a margin."""
    faces = [frame.take(end, axis) for axis in range(frame.ndim) for end in (0, -1)]
    if max(np.mean(face == 0) for face in faces) < _LEAST_MARGIN:
        return None
    zeros = frame == 0
    runs = np.zeros(frame.shape, bool)
    for axis in range(frame.ndim):
        runs |= np.logical_and.accumulate(zeros, axis)
        runs |= np.flip(np.logical_and.accumulate(np.flip(zeros, axis), axis), axis)
    return runs


def is_margin(frame: NDArray, runs: NDArray, psf: NDArray, noise: float) -> bool:
    """Tell whether those zeros were filled in by registration, and are not a black sky."""
    inside = ~runs
    if np.mean(inside) < _LEAST_INSIDE or np.mean(frame[inside] == 0) > _MOST_ZEROS:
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
            ramp = _ramp(line[::flip])
            full = np.median(within)
            steps_at_rim = np.median(rim) > (ramp[0] + 0.45) * full
            steps_at_second = np.median(second) > (ramp[1] + 0.5) * full
            if full > 3 * noise and (steps_at_rim or steps_at_second):
                return True
    return False


def _ramp(profile: NDArray) -> NDArray:
    """Return how far a blurred edge has risen at its first two pixels."""
    return np.cumsum(np.append(profile[np.argmax(profile > 1e-3 * profile.max()) :], 0))[:2] / profile.sum()


def surroundings(mask: NDArray, psf: NDArray) -> NDArray:
    """Return the pixels that a source under `mask` may light: those within the PSF's bright part of it."""
    widths = [np.count_nonzero(line > _BRIGHT_PART * line.max()) | 1 for line in profiles(psf)]
    return ndimage.maximum_filter(mask, widths)
