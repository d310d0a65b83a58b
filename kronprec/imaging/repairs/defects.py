"""Areas that hold no measurements: clipped pixels, and a margin of zeros."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec.imaging.repairs.neighbours import SAMPLE, around, axial
from kronprec.operators.blur import profiles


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
    if max(np.mean(face == 0) for face in faces) < 0.1:
        return None
    zeros = frame == 0
    runs = np.zeros(frame.shape, bool)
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
            ramp = _ramp(line[::flip])
            full = np.median(within)
            if full > 3 * noise and (
                np.median(rim) > (ramp[0] + 0.45) * full or np.median(second) > (ramp[1] + 0.5) * full
            ):
                return True
    return False


def _ramp(profile: NDArray) -> NDArray:
    """Return how far a blurred edge has risen at its first two pixels."""
    return np.cumsum(np.append(profile[np.argmax(profile > 1e-3 * profile.max()) :], 0))[:2] / profile.sum()


def surroundings(mask: NDArray, psf: NDArray) -> NDArray:
    """Return the pixels that a source under `mask` may light: those within the PSF's bright part of it."""
    widths = [np.count_nonzero(line > 0.02 * line.max()) | 1 for line in profiles(psf)]
    return ndimage.maximum_filter(mask, widths)
