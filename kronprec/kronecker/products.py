"""Products along the axes of an array, which is how a Kronecker product is applied without being formed."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

#: A dense array or a SciPy sparse array.
Matrix = Any


def dense(A: Matrix) -> NDArray:
    """Return `A` as a dense array."""
    return A.toarray() if sp.issparse(A) else A


def along(A: Matrix, X: NDArray, axis: int) -> NDArray:
    """Multiply by `A` every vector of `X` that runs along `axis`."""
    axis %= X.ndim
    before, size, after = X.shape[:axis], X.shape[axis], X.shape[axis + 1 :]
    if sp.issparse(A):
        product = A @ np.moveaxis(X, axis, 0).reshape(size, -1)
        return np.moveaxis(product.reshape(A.shape[0], *before, *after), 0, axis)
    product = A @ X.reshape(math.prod(before), size, math.prod(after)) if after else X.reshape(-1, size) @ A.T
    return product.reshape(*before, A.shape[0], *after)


def kron_apply(factors: Sequence[Matrix], X: NDArray) -> NDArray:
    """Apply A ⊗ B ⊗ … to the trailing axes of `X`; for two factors that is ``A @ X @ B.T``."""
    for axis, A in enumerate(factors, start=-len(factors)):
        X = along(A, X, axis)
    return X


def outer(vectors: Sequence[NDArray], operation: np.ufunc = np.multiply) -> NDArray:
    """Return the array ``a[i] · b[j] · …``, or the same with another operation."""
    return reduce(operation.outer, vectors)


def sum_of_outers(vectors: Sequence[NDArray]) -> NDArray:
    """Return ``Σ_t a[..., t, i] · b[..., t, j] · …`` by one matrix product."""
    first, *others = vectors
    rest = others[0] if others else np.ones_like(first[..., :1])
    for vector in others[1:]:
        rest = (rest[..., :, None] * vector[..., None, :]).reshape(*rest.shape[:-1], -1)
    return (first.mT @ rest).reshape(*first.shape[:-2], *(vector.shape[-1] for vector in vectors))
