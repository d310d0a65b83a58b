"""A sum of Kronecker products as an operator."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike, NDArray

from kronprec._util.checks import Shape
from kronprec._util.memory import check_block, check_room
from kronprec._util.text import printable
from kronprec.operators.base import Operator, as_matrix, describe
from kronprec.operators.expansion import Expansion, Structured, Synthesis, Terms, all_terms, sketched_terms
from kronprec.operators.products import Matrix, Term, dense, is_diagonal, kron_apply, sum_of_outers

#: Up to this side a dense factor is faster than a tridiagonal sparse one, which needs the image transposed.
_DENSE_SIDE = 100


class KroneckerSum(Structured, kind="KroneckerSum"):
    """The operator ``Σ_t A_t ⊗ B_t``, applied to an image as ``Σ_t A_t @ X @ B_t.T``.

    Parameters
    ----------
    factors : sequence of tuples of matrices
        One tuple a term, with one real matrix, dense or sparse, for each axis of the image.

    Attributes
    ----------
    factors : list of tuples of matrices
    weights : ndarray
        The singular values of the rearranged matrix. After `decompose` they are those of the original matrix, as far
        as they were computed, and so include the terms that were dropped.
    error : float
        The relative Frobenius distance from the matrix that was decomposed; 0 for a sum given by its factors.

    Examples
    --------
    >>> A, B = np.array([[1.0, 2.0], [3.0, 4.0]]), np.eye(3)
    >>> np.allclose(KroneckerSum([(A, B)]) @ np.arange(6), np.kron(A, B) @ np.arange(6))
    True
    """

    factors: list[Term]
    error: float
    #: The operator that this sum was decomposed from, and whether its terms are orthogonal with the largest first.
    source: Operator | None
    orthogonal: bool

    def __init__(self, factors: Iterable[Sequence[ArrayLike | sp.sparray | sp.spmatrix]]) -> None:
        terms = [_read_term(index, term) for index, term in enumerate(factors)]
        if not terms or not terms[0]:
            raise ValueError("factors is empty; give at least one term, such as [(A, B)].")
        shapes = [[A.shape for A in term] for term in terms]
        for index, shape in enumerate(shapes):
            if shape != shapes[0]:
                raise ValueError(f"factors[{index}] has shapes {shape}, which do not match {shapes[0]} of factors[0].")
        self._hold(terms)

    def _hold(self, terms: list[Term]) -> None:
        dimsd, dims = zip(*(A.shape for A in terms[0]), strict=True)
        super().__init__(dims, dimsd, np.result_type(*{A.dtype for term in terms for A in term}))
        self.factors = terms
        self.error = 0.0
        self.source = None
        self.orthogonal = False

    def stored(self) -> tuple[Any, ...]:
        return self.factors, vars(self).get("weights"), self.error, self.source, self.orthogonal

    def restore(self, *data: Any) -> None:
        terms, weights, *origin = data
        self._hold(terms)
        self.error, self.source, self.orthogonal = origin
        if weights is not None:
            self.weights = weights

    @classmethod
    def adopt(cls, terms: list[Term]) -> "KroneckerSum":
        """Return the sum of terms of our own making, without checking or copying them."""
        self = cls.__new__(cls)
        self._hold(terms)
        return self

    @classmethod
    def decomposed(cls, terms: list[Term], weights: NDArray, error: float, source: Operator | None) -> "KroneckerSum":
        """Adopt orthogonal terms, the largest first."""
        self = cls.adopt(terms)
        self.weights = weights
        self.error = error
        self.source = source
        self.orthogonal = True
        return self

    @cached_property
    def weights(self) -> NDArray:
        return all_terms(self.expansion().core).weights

    @cached_property
    def _acting(self) -> tuple[list[Term], list[Term]]:
        """The terms and their transposes, each factor in the form that multiplies fastest."""
        terms = [tuple(map(_fastest, term)) for term in self.factors]
        return terms, [tuple(A if A is None else A.T for A in term) for term in terms]

    def _sum(self, terms: Iterable[Sequence[Matrix]], X: NDArray) -> NDArray:
        products = (kron_apply(term, X) for term in terms)
        total = next(products)
        total = X.copy() if total is X else total
        for product in products:
            total += product
        return total

    def _forward(self, X: NDArray) -> NDArray:
        return self._sum(self._acting[0], X)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._sum(self._acting[1], Y)

    def expansion(self) -> Expansion:
        coordinates = []
        syntheses = []
        for matrices in zip(*self.factors, strict=True):
            columns, positions = _vectorize(matrices)
            Q, R = np.linalg.qr(columns)
            coordinates.append(R.T)
            syntheses.append(partial(_combine, Q, positions, matrices[0].shape))
        check_block(
            f"Recompressing {len(self.factors)} terms", len(self.factors) ** len(self.dims), "give fewer factors"
        )
        return Expansion(sum_of_outers(coordinates), syntheses)

    def __repr__(self) -> str:
        shapes = printable(" ⊗ ").join(describe(A.shape) for A in self.factors[0])
        count = len(self.factors)
        return f"<KroneckerSum of {count} term{'s' * (count > 1)}, {shapes}, error {self.error:.2g}, {self.dtype}>"


def _fastest(A: Matrix) -> Matrix | None:
    """Return None for the identity, and a vector for a diagonal."""
    if is_diagonal(A):
        return None if np.all(A.diagonal() == 1) else A.diagonal()
    return dense(A) if max(A.shape) <= _DENSE_SIDE else A


def unvectorize(rows: NDArray, positions: NDArray | None, shape: Shape) -> list[Matrix]:
    """Make a matrix of each row: a sparse one with its entries at the flat `positions`, or else a dense one."""
    if positions is None:
        return list(rows.reshape(len(rows), *shape))
    indices = np.divmod(positions, shape[1])
    return [sp.csr_array((row, indices), shape=shape) for row in rows]


def _vectorize(matrices: Sequence[Matrix]) -> tuple[NDArray, NDArray | None]:
    """Return the matrices as columns; if any is sparse, only the positions that one of them uses."""
    if not any(sp.issparse(A) for A in matrices):
        return np.stack([A.ravel() for A in matrices], dtype=np.float64).T, None
    entries = [sp.coo_array(A) for A in matrices]
    flat = [A.row.astype(np.int64) * A.shape[1] + A.col for A in entries]
    positions = np.unique(np.concatenate([[0], *flat]))
    columns = [
        np.bincount(np.searchsorted(positions, index), A.data, len(positions))
        for A, index in zip(entries, flat, strict=True)
    ]
    return np.stack(columns, dtype=np.float64).T, positions


def _combine(Q: NDArray, positions: NDArray | None, shape: Shape, coordinates: NDArray) -> list[Matrix]:
    return unvectorize(coordinates @ Q.T, positions, shape)


def _read_term(index: int, term: Sequence[Any]) -> tuple[Matrix, ...]:
    if sp.issparse(term) or not np.iterable(term) or getattr(term, "ndim", 3) != 3:
        raise TypeError(f"factors[{index}] must be a tuple of matrices, one for each axis: write [(A, B)].")
    return tuple(as_matrix(f"factors[{index}][{axis}]", A, real=True).copy() for axis, A in enumerate(term))


# The best short Kronecker sum for an operator whose expansion is known.

#: The factors of a sum are held this many more times while they are orthogonalised.
_RECOMPRESSION_COPIES = 3


def rough_terms(K: Structured) -> int:
    """Return the number of terms past which row and column norms hardly improve."""
    return 8 if len(K.dims) <= 2 else 32


def leading_terms(
    K: Structured, terms: int | None, rtol: float, *, rough: bool = False, dtype: DTypeLike | None = None
) -> KroneckerSum:
    """Decompose a structured operator; `rough` allows a quick sketch of a large core, as a preconditioner can."""
    if isinstance(K, KroneckerSum) and K.orthogonal:
        kept = Terms(K.weights[: len(K.factors)], [np.empty((0, 1))])
        count = kept.count(terms, rtol)
        error = math.hypot(K.error, kept.errors[count - 1] * math.sqrt(max(1 - K.error**2, 0)))
        return KroneckerSum.decomposed(K.factors[:count], K.weights, error, K.source)
    if isinstance(K, KroneckerSum):
        size = _RECOMPRESSION_COPIES * 8 * sum(A.size for term in K.factors for A in term)
        check_room(f"Recompressing {len(K.factors)} terms", size, "give fewer terms")
    expansion = K.expansion()
    core = expansion.core
    if rough and terms and core.ndim == 2 and 3 * (terms + 4) < min(core.shape):
        found = sketched_terms(core, terms + 4, passes=1)
    else:
        found = all_terms(core)
    return assemble(found, expansion.syntheses, found.count(terms, rtol), K.dtype if dtype is None else dtype, K)


def assemble(
    found: Terms, syntheses: Sequence[Synthesis], count: int, dtype: DTypeLike, source: Operator | None
) -> KroneckerSum:
    """Build the first `count` terms, each with its weight shared equally among its factors."""
    share = found.weights[:count, None] ** (1 / len(syntheses))
    axes = [
        [A.astype(dtype, copy=False) for A in synthesize(share * vectors[:count])]
        for synthesize, vectors in zip(syntheses, found.vectors, strict=True)
    ]
    return KroneckerSum.decomposed(list(zip(*axes, strict=True)), found.weights, float(found.errors[count - 1]), source)
