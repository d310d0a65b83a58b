"""Forward differences D along the axes of a stack of images, with none across the edge."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._util.device_array import on_device
from kronprec._util.threads import each, row_blocks


def difference(X: NDArray, axis: int, out: NDArray | None = None) -> NDArray:
    """Return D x along one axis, which is one shorter there."""
    return np.subtract(X[_ahead(axis)], X[behind(axis)], out=out)


def add_divergence(X: NDArray, differences: NDArray, axis: int) -> None:
    """Add to `X` the transpose of `difference`, applied to `differences`."""
    X[_ahead(axis)] += differences
    X[behind(axis)] -= differences


def gradient(x: NDArray) -> NDArray:
    """Return one image's differences along each axis, each filled up to its shape with zeros."""
    D = np.empty((x.ndim, *x.shape), x.dtype)
    for axis, out in enumerate(D):
        difference(x, axis, out[behind(axis)])
        out.swapaxes(0, axis)[-1] = 0
    return D


def laplacian(X: NDArray) -> NDArray:
    """Return ``DᵀD x``, which is minus the Laplacian with a mirror at each edge."""
    if on_device(X):
        result = np.zeros_like(X)
        for axis in range(1, X.ndim):
            add_divergence(result, difference(X, axis), axis)
        return result
    planes = X.reshape(-1, *X.shape[2:])  # Those of all the images, across their first axis.
    result = np.zeros(planes.shape, X.dtype)

    def fill(rows: slice) -> None:
        out = result[rows]
        first = max(rows.start - 1, 0)
        steps = difference(planes[first : rows.stop + 1], 0)
        steps[(-1 - first) % X.shape[1] :: X.shape[1]] = 0
        ahead = steps[rows.start - first :]
        out[: len(ahead)] -= ahead
        out[first + 1 - rows.start :] += steps[: len(out) + rows.start - first - 1]
        _add_within(planes[rows], out)

    each(fill, row_blocks(planes), X.size)
    return result.reshape(X.shape)


def axis_laplacian(X: NDArray, axis: int) -> NDArray:
    """Return ``DᵀD x`` for the differences along one axis of a stack."""
    result = np.zeros_like(X)
    add_divergence(result, difference(X, axis), axis)
    return result


def _add_within(X: NDArray, out: NDArray) -> None:
    """Add ``DᵀD x`` along all axes but the first. On the flat array every pass is one long loop."""
    flat = X.ravel()
    result = out.ravel()
    steps = np.empty(X.size, X.dtype)
    for axis in range(1, X.ndim):
        stride = math.prod(X.shape[axis + 1 :])
        np.subtract(flat[stride:], flat[:-stride], out=steps[:-stride])
        steps.reshape(-1, X.shape[axis], stride)[:, -1] = 0
        result -= steps
        result[stride:] += steps[:-stride]


def behind(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(-1))


def _ahead(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(1, None))
