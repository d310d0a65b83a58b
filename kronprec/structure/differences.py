"""Forward differences D along the axes of a stack of images, with none across the edge."""

import math

import numpy as np
from numpy.typing import NDArray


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
    # On the flat array every pass is one long loop, also along a short last axis.
    flat, result, steps = X.ravel(), np.zeros(X.size, X.dtype), np.empty(X.size, X.dtype)
    for axis in range(1, X.ndim):
        stride = math.prod(X.shape[axis + 1 :])
        np.subtract(flat[stride:], flat[:-stride], out=steps[:-stride])
        steps.reshape(-1, X.shape[axis], stride)[:, -1] = 0
        result -= steps
        result[stride:] += steps[:-stride]
    return result.reshape(X.shape)


def behind(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(-1))


def _ahead(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(1, None))
