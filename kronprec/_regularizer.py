"""The regulariser L of ``min ‖Kx − b‖² + damp²‖Lx‖²``, in each form that a solver or preconditioner needs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._operator import flatten
from kronprec.kronecker.products import outer


class Identity:
    """L = I. All methods take and return stacks, with the batch on the leading axis."""

    def rows(self, dims: Shape) -> int:
        """Return the number of rows of L."""
        return math.prod(dims)

    def forward(self, X: NDArray) -> NDArray:
        """Return L x, flat."""
        return flatten(X)

    def backward(self, Y: NDArray, dims: Shape) -> NDArray:
        """Return Lᵀ y."""
        return Y.reshape(len(Y), *dims)

    def gram(self, X: NDArray) -> NDArray:
        """Return LᵀL x, which may be `X` itself."""
        return X

    def symbol(self, frequencies: Sequence[NDArray]) -> Any:
        """Return ‖L v‖² for the wave v of each combination of angular frequencies."""
        return 1.0

    def diagonal(self, bases: Sequence[NDArray]) -> Any:
        """Return ‖L v‖² for each column v of a Kronecker product of orthonormal bases."""
        return 1.0

    def corner(self, bases: Sequence[NDArray], indices: Sequence[NDArray]) -> NDArray:
        """Return (L V)ᵀ L V for the columns V of that product that `indices` name."""
        return np.eye(len(indices[0]))


class Gradient(Identity):
    """L = forward differences along each axis, none across the image's edge."""

    def rows(self, dims: Shape) -> int:
        return sum(math.prod(dims) // size * (size - 1) for size in dims)

    def forward(self, X: NDArray) -> NDArray:
        return np.hstack([flatten(np.diff(X, axis=axis)) for axis in range(1, X.ndim)])

    def backward(self, Y: NDArray, dims: Shape) -> NDArray:
        X, start = np.zeros((len(Y), *dims), Y.dtype), 0
        for axis in range(1, X.ndim):
            shape = X[_ahead(axis)].shape
            _add_divergence(X, Y[:, start : start + math.prod(shape[1:])].reshape(shape), axis)
            start += math.prod(shape[1:])
        return X

    def gram(self, X: NDArray) -> NDArray:
        result = np.zeros(X.shape, X.dtype)
        for axis in range(1, X.ndim):
            _add_divergence(result, np.diff(X, axis=axis), axis)
        return result

    def symbol(self, frequencies: Sequence[NDArray]) -> Any:
        return outer([4 * np.sin(frequency / 2) ** 2 for frequency in frequencies], np.add)

    def diagonal(self, bases: Sequence[NDArray]) -> Any:
        return outer([np.sum(np.abs(np.diff(V, axis=0)) ** 2, axis=0) for V in bases], np.add)

    def corner(self, bases: Sequence[NDArray], indices: Sequence[NDArray]) -> NDArray:
        # The term of one axis couples only columns that agree along all the others.
        same = [index[:, None] == index for index in indices]
        total = np.zeros(same[0].shape)
        for axis, (V, index) in enumerate(zip(bases, indices, strict=True)):
            D = np.diff(V[:, : index.max() + 1], axis=0)
            total += (D.T @ D)[np.ix_(index, index)] * np.all(same[:axis] + same[axis + 1 :], axis=0)
        return total


REGULARIZERS = {"identity": Identity(), "gradient": Gradient()}


def check_regularizer(regularizer: Any) -> str:
    """Return `regularizer` if it names one."""
    return check.one_of("regularizer", regularizer, REGULARIZERS)


def _ahead(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(1, None))


def _add_divergence(X: NDArray, differences: NDArray, axis: int) -> None:
    X[_ahead(axis)] += differences
    X[(*[slice(None)] * axis, slice(-1))] -= differences
