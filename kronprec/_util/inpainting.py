"""A first guess at missing pixels."""

import numpy as np
from numpy.typing import NDArray

#: If more than this share of the missing pixels have no known neighbour, the holes are filled from a half-size copy.
#: Otherwise they are filled layer by layer from their rims, which is cheap only for narrow holes.
_WIDE_HOLES = 0.05
#: The Jacobi sweeps that smooth the inside of a hole. More would be smoother, and cost a pass over the holes each.
_SWEEPS = 4


def filled(frame: NDArray, missing: NDArray | None = None) -> NDArray:
    """Return a copy of `frame` in which the `missing` pixels, by default its NaNs, follow smoothly from the others."""
    missing = np.isnan(frame) if missing is None else missing
    index = np.flatnonzero(missing)
    if not len(index):
        return frame
    guess = np.array(frame, order="C")
    flat = guess.ravel()
    neighbours = _neighbours(index, frame.shape)
    flat[index] = 0
    known = np.count_nonzero(~missing.ravel()[neighbours], axis=0)
    flat[index] = flat[neighbours].sum(axis=0) / np.maximum(known, 1)
    interior = index[known == 0]
    if len(interior) / len(index) > _WIDE_HOLES:
        sums = _halved(np.where(missing, 0, guess))
        counts = _halved((~missing).astype(frame.dtype))
        coarse = filled(sums / np.maximum(counts, 1), counts == 0)
        flat[interior] = coarse[tuple(at // 2 for at in np.unravel_index(interior, frame.shape))]
    elif len(interior):
        unknown = np.zeros(frame.shape, bool)
        unknown.ravel()[interior] = True
        flat[interior] = filled(guess, unknown).ravel()[interior]
    for _ in range(_SWEEPS if len(interior) else 1):  # Relax towards Laplace's equation.
        flat[index] = (flat[index] + flat[neighbours].sum(axis=0)) / (1 + len(neighbours))
    return guess


def _neighbours(index: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return the flat index of each pixel's neighbours along the axes, or its own at an edge."""
    rows = []
    stride = 1
    for size in reversed(shape):
        position = index // stride % size
        rows += [index - stride * (position > 0), index + stride * (position < size - 1)]
        stride *= size
    return np.array(rows)


def _halved(array: NDArray) -> NDArray:
    for axis in range(array.ndim):
        lines = np.moveaxis(array, axis, 0)
        sums = lines[::2].copy()
        sums[: len(lines) // 2] += lines[1::2]
        array = np.moveaxis(sums, 0, axis)
    return array
