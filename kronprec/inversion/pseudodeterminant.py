"""The rank of a penalty's ``LᴴL``, and the product of its eigenvalues that are not zero.

The rank is judged on rows of equal norm. So a weak part of the penalty is never taken for a null space of a strong one.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import linalg, special

from kronprec._util.bands import banded_qr, extents
from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec._util.random import generator
from kronprec._util.scaling import scaled
from kronprec.inversion.factored_form import MOST_DENSE, MOST_WORK, Gram
from kronprec.operators.products import along, outer
from kronprec.preconditioners.cholesky import divide
from kronprec.structure.entries import is_sparse, penalty_matrix
from kronprec.structure.penalty import Differences, Penalty

#: With rows of equal norm, a singular value below the first is a rounded zero, and one above the second is not. Between
#: the two, the rank is in doubt.
_ZERO = 1e-13
_NONZERO = 1e-11
#: Two matrices are the same if they agree to this share, which is a few roundings.
_SAME = 1e-14
#: The longest axis whose singular values are computed, which takes a second or two.
_LONGEST_AXIS = 2000
#: The search for a null space starts with this many vectors, which covers second differences along three axes.
_FIRST_VECTORS = 12

_IN_DOUBT = (
    "The regularizer's null space cannot be told from its least singular values in double precision, so the restricted "
    "likelihood is not defined. Use differences of a lower order, fewer unknowns, or weights that differ less."
)


class Pseudodeterminant(NamedTuple):
    rank: int
    log: float


def pseudodeterminant(penalty: Penalty) -> Pseudodeterminant:
    """Return that of ``LᴴL``, by the first method that applies."""
    size = math.prod(penalty.dims)
    if isinstance(penalty, Differences):
        if penalty.order == 0:
            return Pseudodeterminant(size, 0.0)
        return _of_values(np.asarray(penalty.symbol([np.pi * np.arange(side) / side for side in penalty.dims])))
    L = penalty_matrix(penalty, MOST_DENSE)
    if L is None:
        raise ValueError(
            f"log_evidence needs the regularizer's entries, and this operator on {size} unknowns does not show them. "
            "Give it as a sparse matrix or a KroneckerSum."
        )
    L.eliminate_zeros()
    L.sort_indices()
    L = L[np.flatnonzero(np.diff(L.indptr))]
    if not L.shape[0]:
        return Pseudodeterminant(0, 0.0)
    return _of_differences(L) or _by_axes(L, penalty.dims) or _of_independent_rows(L) or _by_null_space(L, penalty.dims)


def _of_values(values: NDArray) -> Pseudodeterminant:
    positive = values[values > 0]
    return Pseudodeterminant(positive.size, float(np.log(positive).sum()))


def _row_sizes(L: sp.csr_array) -> NDArray:
    return np.maximum.reduceat(np.abs(L.data), L.indptr[:-1])


def _of_differences(L: sp.csr_array) -> Pseudodeterminant | None:
    """Return it if L is the differences of one order d on a line of n points, with any weight on each.

    Without weights it is ``Π C(n + j, 2j + 1) / C(2j, j)`` over j < d. On a long line no factorisation would find that,
    as the least singular value falls as ``n⁻ᵈ``.
    """
    count, size = L.shape
    order = size - count
    if order < 0 or L.nnz != count * (order + 1) or np.any(np.diff(L.indptr) != order + 1):
        return None
    taps = np.arange(order + 1)
    rows = L.data.reshape(count, -1)
    stencil = (-1) ** taps * special.binom(order, taps)
    is_banded = np.array_equal(L.indices.reshape(count, -1), np.arange(count)[:, None] + taps)
    if not (is_banded and np.allclose(rows, rows[:, :1] * stencil, rtol=_SAME, atol=0)):
        return None
    unweighted = sum(math.log(math.comb(size + j, 2 * j + 1)) - math.log(math.comb(2 * j, j)) for j in range(order))
    return Pseudodeterminant(count, unweighted + 2 * float(np.log(np.abs(rows[:, 0])).sum()))


def _by_axes(L: sp.csr_array, dims: Shape) -> Pseudodeterminant | None:
    """Return it if each row lies along one axis, and all lines along an axis have the same rows.

    The eigenvalues are then the sums of one from each axis.
    """
    if len(dims) == 1 or max(dims) > _LONGEST_AXIS:
        return None
    first, last = extents(L)
    strides = [math.prod(dims[axis + 1 :]) for axis in range(len(dims))]
    # A row is taken to lie along the first axis whose stride it spans. One of a single entry goes with the last axis.
    axes = np.sum(np.maximum(last - first, 1)[:, None] < np.array(strides), axis=1)
    x = generator().standard_normal(dims)
    spectra = []
    for axis, (side, stride) in enumerate(zip(dims, strides, strict=True)):
        rows = L[np.flatnonzero(axes == axis)]
        line = rows[:, stride * np.arange(side)]
        line = line[np.flatnonzero(np.diff(line.indptr))]
        expected = along(line.conj().T @ line, x, axis).ravel()
        if np.abs(rows.conj().T @ (rows @ x.ravel()) - expected).max() > _SAME * np.abs(expected).max():
            return None
        values = _singular_values(line)
        if values is None:
            return None
        spectra.append(values**2)
    return _of_values(outer(spectra, np.add))


def _singular_values(L: sp.csr_array) -> NDArray | None:
    """Return one for each column, with exact zeros for the null space; or None if rounding hides some."""
    found = np.zeros(L.shape[1])
    if not L.shape[0]:
        return found
    sizes = _row_sizes(L)
    values = linalg.svdvals(L.toarray())
    balanced = linalg.svdvals(L.toarray() / sizes[:, None]) if np.ptp(sizes) else values / sizes[0]
    rank = np.count_nonzero(balanced > _ZERO)
    found[:rank] = values[:rank]
    return found if values[rank - 1] > _NONZERO * sizes.max() else None


def _of_independent_rows(L: sp.csr_array) -> Pseudodeterminant | None:
    """Return ``det L Lᴴ``, if the rows are independent because each starts in another column, and if they are short."""
    first, last = extents(L)
    if len(np.unique(first)) < len(first) or len(first) * float((last - first).max()) ** 2 > MOST_WORK:
        return None
    sizes = _row_sizes(L)
    balanced = scaled(L, 1 / sizes, None)[np.argsort(first)]
    pivots = banded_qr(sp.csr_array(balanced.conj().T))[0].real
    if pivots.min() < _NONZERO:
        return None
    return Pseudodeterminant(len(sizes), 2 * float(np.log(pivots).sum() + np.log(sizes).sum()))


def _by_null_space(L: sp.csr_array, dims: Shape) -> Pseudodeterminant:
    """Return it for any L, by fixing as many unknowns as the null space has dimensions.

    If Q is an orthonormal basis of that space and E picks those unknowns, ``det(LᴴL + EᴴE) = pdet(LᴴL) |det EQ|²``.
    """
    size = L.shape[1]
    Q = _null_space(L, dims)
    nullity = Q.shape[1]
    log_minor = 0.0
    if nullity:
        R, pivots = linalg.qr(Q.conj().T, mode="r", pivoting=True)
        scale = np.abs(L.data).max()
        L = sp.vstack([L, scale * sp.eye_array(size, format="csr")[pivots[:nullity]]], "csr")
        log_minor = float(np.log(scale * np.abs(R.diagonal())).sum())
    C = _gram(L, dims).factor()
    if C is None:
        raise ValueError(_IN_DOUBT)
    return Pseudodeterminant(size - nullity, 2 * (C.log_det - log_minor))


def _null_space(L: sp.csr_array, dims: Shape) -> NDArray:
    """Return an orthonormal basis, by inverse iteration on more and more vectors until one of them is not in it."""
    size = L.shape[1]
    balanced = scaled(L, 1 / _row_sizes(L), None)
    C = _gram(sp.vstack([balanced, _ZERO * sp.eye_array(size)], "csr"), dims).orthogonal_factor()
    count = min(_FIRST_VECTORS, size)
    while True:
        check_room(f"A null space of up to {count} dimensions", 48 * count * sum(L.shape), "penalise more of x")
        Q = generator().standard_normal((size, count))
        for _ in range(2):
            Q = np.linalg.qr(divide(C, Q.T).T).Q
        image = np.vstack([balanced @ Q, np.zeros((count, count))])  # With fewer rows, the SVD would omit zeros.
        _, values, Vh = np.linalg.svd(image, full_matrices=False)
        if np.any((values > _ZERO) & (values < _NONZERO)):
            raise ValueError(_IN_DOUBT)
        if values[0] > _ZERO or count == size:
            return Q @ Vh[values <= _ZERO].conj().T
        count = min(4 * count, size)


def _gram(L: sp.csr_array, dims: Shape) -> Gram:
    root = L if L.shape[1] > MOST_DENSE or is_sparse([(L,)]) else L.toarray()
    matrix = root.conj().T @ root
    gram = Gram(sp.csr_array(matrix) if sp.issparse(matrix) else matrix, lambda: L, dims)
    remedy = "give the regularizer as differences along each axis, with the image's dims"
    if gram.work > MOST_WORK:
        raise ValueError(f"The regularizer's determinant would take {gram.work:.1e} operations on its band; {remedy}.")
    check_room("The regularizer's determinant", gram.nbytes, remedy)
    return gram
