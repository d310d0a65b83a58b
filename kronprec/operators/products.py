"""Products along the axes of an array, which is how a Kronecker product is applied without being formed."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from kronprec._util.checks import Shape
from kronprec._util.device_array import on_device, resident
from kronprec._util.libraries import derived
from kronprec._util.scaling import squared

#: A dense array or a SciPy sparse array. A user's Kronecker sum may also have an operator as a factor.
Matrix = Any
#: A Kronecker product, as its matrix for each axis.
Term = tuple[Matrix, ...]

#: A triangle is inverted whole if its halves are smaller than this: the calls would cost more than they save.
_SMALLEST_HALF = 24
#: An axis's singular vectors are cheap up to this length, or up to this multiple of the number of lines along it.
_SHORT_AXIS = 512
_MOST_ASPECT = 4
#: On a device, a sparse matrix takes one pass over the image for each entry of its longest row. Past this many, a dense
#: product is faster, if the dense matrix has no more than this many entries.
_MOST_GATHERS = 8
_MOST_DENSE_ENTRIES = 2**25


def dense(A: Matrix) -> NDArray:
    """Return `A` as a dense array."""
    return A.toarray() if sp.issparse(A) else A


def total(parts: Iterable[Matrix]) -> Matrix:
    """Return the sum of some arrays, or the only one itself."""
    return reduce(operator.add, parts)


def sparse_kron(term: Term) -> sp.csr_array:
    """Return a Kronecker product as one sparse matrix."""
    return reduce(lambda A, B: sp.kron(A, B, "csr"), map(sp.csr_array, term))


def is_diagonal(A: Matrix) -> bool:
    """Tell whether `A` is square, and exactly diagonal."""
    entries = A.count_nonzero() if sp.issparse(A) else np.count_nonzero(A)
    return A.shape[0] == A.shape[1] and entries == np.count_nonzero(A.diagonal())


def along(A: Matrix, X: NDArray, axis: int) -> NDArray:
    """Multiply by `A` every vector of `X` that runs along `axis`. A vector stands for a diagonal matrix.

    If `X` is on a device, `A` is kept there, and so must never change.
    """
    axis %= X.ndim
    if on_device(X):
        if sp.issparse(A):
            return _sparse_along(A, X, axis)
        A = resident(A, X) if isinstance(A, np.ndarray) else A
    if A.ndim == 1:
        return X * A.reshape(-1, *[1] * (X.ndim - 1 - axis))
    before = X.shape[:axis]
    size = X.shape[axis]
    after = X.shape[axis + 1 :]
    if not (isinstance(A, np.ndarray) or on_device(A)):
        product = A @ np.moveaxis(X, axis, 0).reshape(size, -1)
        return np.moveaxis(product.reshape(A.shape[0], *before, *after), 0, axis)
    product = A @ X.reshape(math.prod(before), size, math.prod(after)) if after else X.reshape(-1, size) @ A.T
    return product.reshape(*before, A.shape[0], *after)


def _sparse_along(A: sp.sparray, X: NDArray, axis: int) -> NDArray:
    """Do that on a device. The standard has no sparse matrices, so A is made dense or taken as a sum of gathers."""
    columns, entries = derived(A, "rows", lambda: _padded_rows(A))
    if len(columns) > _MOST_GATHERS and math.prod(A.shape) <= _MOST_DENSE_ENTRIES:
        return along(derived(A, "dense", A.toarray), X, axis)
    gathers = (np.take(X, resident(each, X), axis) for each in columns)
    return total(along(weights, gathered, axis) for weights, gathered in zip(entries, gathers, strict=True))


def _padded_rows(A: sp.sparray) -> tuple[NDArray, NDArray]:
    """Return the column and the value of each row's first entry, of its second, and so on (the ELLPACK format)."""
    rows = sp.csr_array(A)
    counts = np.diff(rows.indptr)
    is_entry = np.arange(max(counts.max(), 1)) < counts[:, None]
    columns = np.zeros(is_entry.shape, np.int64)
    entries = np.zeros(is_entry.shape, A.dtype)
    columns[is_entry] = rows.indices
    entries[is_entry] = rows.data
    return columns.T, entries.T


def kron_apply(factors: Sequence[Matrix], X: NDArray) -> NDArray:
    """Apply A ⊗ B ⊗ … to the trailing axes of `X`; for two factors that is ``A @ X @ B.T``. None is an identity."""
    for axis, A in enumerate(factors, start=-len(factors)):
        if A is not None:
            X = along(A, X, axis)
    return X


def outer(vectors: Sequence[NDArray], operation: np.ufunc = np.multiply) -> NDArray:
    """Return the array ``a[i] · b[j] · …``, or the same with another operation."""
    return reduce(operation.outer, vectors)


def unraveled(indices: NDArray, shape: Sequence[int]) -> list[NDArray]:
    """Return each flat index's place along each axis. NumPy 2.4's own function errs on a long column of indices."""
    return [each.reshape(indices.shape) for each in np.unravel_index(indices.ravel(), shape)]


def sum_of_outers(vectors: Sequence[NDArray]) -> NDArray:
    """Return ``Σ_t a[..., t, i] · b[..., t, j] · …`` by one matrix product."""
    first, *others = vectors
    rest = others[0] if others else np.ones_like(first[..., :1])
    for vector in others[1:]:
        rest = (rest[..., :, None] * vector[..., None, :]).reshape(*rest.shape[:-1], -1)
    return (first.mT @ rest).reshape(*first.shape[:-2], *(vector.shape[-1] for vector in vectors))


def by_axis(terms: Sequence[Term]) -> list[tuple[Matrix, ...]]:
    """Return the factors grouped by axis instead of by term."""
    return list(zip(*terms, strict=True))


def axis_squares(terms: Sequence[Term]) -> list[Matrix]:
    """Return, for each axis, the sum's squared entries added over the other axes, as if its terms were orthogonal."""
    squares = [tuple(map(squared, term)) for term in terms]
    sizes = np.array([[A.sum() for A in term] for term in squares])
    found = []
    for axis, factors in enumerate(by_axis(squares)):
        shares = np.delete(sizes, axis, axis=1).prod(axis=1)
        found.append(total(share * A for share, A in zip(shares, factors, strict=True)))
    return found


def in_basis(terms: Sequence[Term], bases: Sequence[NDArray]) -> list[Term]:
    """Return each term times a Kronecker product of bases."""
    return [tuple(A @ V for A, V in zip(term, bases, strict=True)) for term in terms]


def column_grams(matrices: Sequence[Matrix], V: NDArray, dtype: DTypeLike = np.float64) -> NDArray:
    """Return ``A_a v · A_b v``, with a row for each pair of matrices and a column for each v.

    The large products are taken in `dtype`.
    """
    if len(matrices) == 1 and sp.issparse(matrices[0]):
        image = matrices[0] @ V.astype(np.result_type(V.dtype, np.float64), copy=False)
        return np.einsum("ij,ij->j", image, image.conj())[None]
    scale = float(abs(matrices[0]).max()) or 1.0
    rows = V.T.astype(dtype)
    images = np.stack([rows @ (A / scale).astype(dtype, copy=False).T for A in matrices], axis=1)
    return np.float64(scale) ** 2 * (images @ images.conj().mT).reshape(len(images), -1).T


def squared_norms(terms: Sequence[Term], bases: Sequence[NDArray], dtype: DTypeLike = np.float64) -> NDArray:
    """Return ``‖K(v_i ⊗ w_j)‖² = Σ_ab (A_a v_i · A_b v_i)(B_a w_j · B_b w_j)``, given each axis's basis."""
    grams = [column_grams(matrices, V, dtype) for matrices, V in zip(by_axis(terms), bases, strict=True)]
    return np.maximum(sum_of_outers(grams).real, 0)


def triangular_inverse(L: NDArray) -> NDArray:
    """Invert a lower triangle by halves. SciPy's LAPACK would wake a second pool of threads beside NumPy's."""
    half = len(L) // 2
    if half < _SMALLEST_HALF:
        return np.linalg.inv(L)
    inverse = np.zeros_like(L)
    inverse[:half, :half] = triangular_inverse(L[:half, :half])
    inverse[half:, half:] = triangular_inverse(L[half:, half:])
    inverse[half:, :half] = -inverse[half:, half:] @ L[half:, :half] @ inverse[:half, :half]
    return inverse


def long_axis(shape: Shape) -> int | None:
    """Return the axis whose singular vectors would cost far more than any work on the whole image, if there is one."""
    length = max(shape)
    lines = math.prod(shape) // length
    return shape.index(length) if length > max(_SHORT_AXIS, _MOST_ASPECT * lines) else None
