"""The terms of a Kronecker sum: reading them, and their algebra. A factor is a matrix, or a large operator."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.memory import check_block
from kronprec.operators.base import OPERATORS, Operator, as_matrix, as_operator, describe, reshaped
from kronprec.operators.products import Matrix, Term, outer, total

#: An operator of up to this many entries is formed. A larger one's own products may well be faster than its matrix's.
_FORMED_ENTRIES = 2**22
#: A formed operator is kept sparse if at most this share of its entries is not zero.
_SPARSE_SHARE = 0.1
#: A product of two sums is multiplied out up to this many terms. Each costs as much to apply as one of theirs.
_MOST_TERMS = 32
#: And up to this many entries in its factors, or as many as its operands hold. Tall times wide has far more.
_MOST_ENTRIES = 2**25


def read_terms(factors: Any) -> list[Term]:
    """Check the user's terms, and return copies of them."""
    terms = [_read_term(index, term) for index, term in enumerate(factors)]
    if not terms or not terms[0]:
        raise ValueError("factors is empty; give at least one term, such as [(A, B)].")
    shapes = [[A.shape for A in term] for term in terms]
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(f"factors[{index}] has shapes {shape}, which do not match {shapes[0]} of factors[0].")
    return terms


def _read_term(index: int, term: Any) -> Term:
    if sp.issparse(term) or not np.iterable(term) or getattr(term, "ndim", 3) != 3:
        raise TypeError(f"factors[{index}] must be a tuple of matrices, one for each axis: write [(A, B)].")
    return tuple(_read_factor(f"factors[{index}][{axis}]", A) for axis, A in enumerate(term))


def _read_factor(name: str, A: Any) -> Matrix:
    if not isinstance(A, OPERATORS):
        return as_matrix(name, A).copy()
    K = as_operator(A)
    if not K.clinear:
        raise TypeError(f"{name} is linear over the reals only, so it has no Kronecker product.")
    K = reshaped(K, K.shape[1:], K.shape[:1])
    return as_matrix(name, formed(K)) if math.prod(K.shape) <= _FORMED_ENTRIES else K


def formed(A: Matrix) -> Matrix:
    """Return a factor as a matrix, which is sparse if it is mostly zeros."""
    if not isinstance(A, Operator):
        return A
    check_block(f"A factor of {describe(A.shape)} entries", math.prod(A.shape), "give it as a sparse matrix")
    if A.shape[0] < A.shape[1]:
        matrix = A.apply_flat(np.eye(A.shape[0], dtype=A.dtype), adjoint=True).conj()
    else:
        matrix = A.apply_flat(np.eye(A.shape[1], dtype=A.dtype)).T
    is_sparse = np.count_nonzero(matrix) <= _SPARSE_SHARE * matrix.size
    return sp.csr_array(matrix) if is_sparse else np.ascontiguousarray(matrix)


def multiplied(scale: complex, terms: Sequence[Term]) -> list[Term]:
    """Return the terms of a multiple."""
    return [(A * scale, *rest) for A, *rest in terms]


def transposed(terms: Sequence[Term], conjugate: bool) -> list[Term]:
    """Return the terms of the transpose, or of the adjoint."""

    def transpose(A: Matrix) -> Matrix:
        if isinstance(A, Operator):
            return A.H if conjugate else A.T
        A = A.conj() if conjugate and A.dtype.kind == "c" else A
        return A.T.tocsr() if sp.issparse(A) else A.T

    return [tuple(map(transpose, term)) for term in terms]


def multiplied_out(left: Sequence[Term], right: Sequence[Term]) -> list[Term] | None:
    """Return the terms of a product, by ``(A ⊗ B)(C ⊗ D) = AC ⊗ BD``; or None if they are too many or too large."""
    if len(left) * len(right) > max(_MOST_TERMS, len(left), len(right)):
        return None
    pairs = [list(zip(*pair, strict=True)) for pair in itertools.product(left, right)]
    held = sum(A.size for term in (*left, *right) for A in term if not isinstance(A, Operator))
    if sum(_product_entries(A, B) for pair in pairs for A, B in pair) > max(_MOST_ENTRIES, held):
        return None
    return [tuple(itertools.starmap(_product, pair)) for pair in pairs]


def _product(A: Matrix, B: Matrix) -> Matrix:
    if isinstance(A, Operator) or isinstance(B, Operator):
        return as_operator(A).dot(as_operator(B))
    return as_matrix("The product of two factors", A @ B)


def _product_entries(A: Matrix, B: Matrix) -> int:
    """Return at most how many entries `_product` holds."""
    if isinstance(A, Operator) or isinstance(B, Operator):
        return 0
    entries = A.shape[0] * B.shape[1]
    if sp.issparse(A) and sp.issparse(B):
        return min(entries, A.nnz * int(np.diff(B.tocsr().indptr).max()))
    return entries


def diagonal_of(terms: Sequence[Term]) -> NDArray:
    """Return the main diagonal of the sum's matrix."""
    matrices = [tuple(map(formed, term)) for term in terms]
    dimsd, dims = zip(*(A.shape for A in terms[0]), strict=True)
    if dimsd == dims:
        return total(outer([A.diagonal() for A in term]) for term in matrices).flatten()
    # The diagonal then crosses those of the factors, so each entry is looked up.
    positions = np.arange(min(math.prod(dimsd), math.prod(dims)))
    indices = list(zip(np.unravel_index(positions, dimsd), np.unravel_index(positions, dims), strict=True))
    return total(math.prod(A[at] for A, at in zip(term, indices, strict=True)) for term in matrices)
