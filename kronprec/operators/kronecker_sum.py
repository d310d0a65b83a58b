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
    r"""A sum of Kronecker products, as a linear operator that is never formed.

    .. math:: K = \sum_{i=1}^r A_i \otimes B_i, \qquad K X = \sum_{i=1}^r A_i X B_i^T

    Images are flattened in C order, so a term equals ``numpy.kron(A, B)``: A acts down the columns of the image X, and
    B along its rows. A volume has three factors in each term. The sum may stand wherever a blur does, except that
    `EdgePreconditioner` needs one that was decomposed from a blur.

    Parameters
    ----------
    factors : sequence of tuples of matrices
        One tuple for each term, such as ``[(A1, B1), (A2, B2)]``. A tuple holds one real matrix, dense or sparse, for
        each axis of the image. The matrices are copied.

    Attributes
    ----------
    factors : list of tuples of matrices
        The matrices of each term.
    error : float
        The relative Frobenius distance from the operator that was decomposed; 0 for a sum given by its factors.
    dims : tuple of int
        The shape of the input: the factors' numbers of columns.
    dimsd : tuple of int
        The shape of the output: the factors' numbers of rows.

    Raises
    ------
    ValueError
        If there is no term, if a factor is not finite, or if the terms differ in shape.
    TypeError
        If a term is not a tuple of real matrices.

    See Also
    --------
    decompose : The best short sum for any operator or matrix.

    Examples
    --------
    >>> A = np.array([[1.0, 2.0], [3.0, 4.0]])
    >>> B = np.eye(3, k=1)
    >>> X = np.arange(6.0).reshape(2, 3)
    >>> np.allclose(KroneckerSum([(A, B)]) @ X, A @ X @ B.T)
    True
    """

    factors: list[Term]
    error: float
    # The operator that this sum was decomposed from.
    source: Operator | None
    # Whether its terms are orthogonal, with the largest first.
    orthogonal: bool

    def __init__(self, factors: Iterable[Sequence[ArrayLike | sp.sparray | sp.spmatrix]]) -> None:
        terms = [_read_term(index, term) for index, term in enumerate(factors)]
        if not terms or not terms[0]:
            raise ValueError("factors is empty; give at least one term, such as [(A, B)].")
        shapes = [[A.shape for A in term] for term in terms]
        for index, shape in enumerate(shapes):
            if shape != shapes[0]:
                raise ValueError(f"factors[{index}] has shapes {shape}, which do not match {shapes[0]} of factors[0].")
        self._set_terms(terms)

    def _set_terms(self, terms: list[Term]) -> None:
        dimsd, dims = zip(*(A.shape for A in terms[0]), strict=True)
        super().__init__(dims, dimsd, np.result_type(*{A.dtype for term in terms for A in term}))
        self.factors = terms
        self.error = 0.0
        self.source = None
        self.orthogonal = False

    def stored(self) -> tuple[object, ...]:
        return self.factors, vars(self).get("weights"), self.error, self.source, self.orthogonal

    def restore(self, *data: Any) -> None:
        terms, weights, error, source, orthogonal = data
        self._set_terms(terms)
        self.error = error
        self.source = source
        self.orthogonal = orthogonal
        if weights is not None:
            self.weights = weights

    @classmethod
    def adopt(cls, terms: list[Term]) -> "KroneckerSum":
        """Return the sum of terms of our own making, without checking or copying them."""
        self = cls.__new__(cls)
        self._set_terms(terms)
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
        """The singular values of the rearranged matrix, in decreasing order.

        After `decompose` they are those of the original operator, as far as they were computed, and so include the
        terms that were dropped.
        """
        return all_terms(self.expansion().core).weights

    @cached_property
    def _fast_terms(self) -> tuple[list[Term], list[Term]]:
        """The terms and their transposes, each factor in the form that multiplies fastest."""
        terms = [tuple(map(_fastest, term)) for term in self.factors]
        return terms, [tuple(A if A is None else A.T for A in term) for term in terms]

    def _sum(self, terms: Iterable[Sequence[Matrix]], X: NDArray) -> NDArray:
        products = (kron_apply(term, X) for term in terms)
        total = next(products)
        if total is X:  # The first term is the identity.
            total = X.copy()
        for product in products:
            total += product
        return total

    def _forward(self, X: NDArray) -> NDArray:
        return self._sum(self._fast_terms[0], X)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._sum(self._fast_terms[1], Y)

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
        noun = "terms" if count > 1 else "term"
        return f"<KroneckerSum of {count} {noun}, {shapes}, error {self.error:.2g}, {self.dtype}>"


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


def _read_term(index: int, term: Sequence[ArrayLike | sp.sparray | sp.spmatrix]) -> Term:
    if sp.issparse(term) or not np.iterable(term) or getattr(term, "ndim", 3) != 3:
        raise TypeError(f"factors[{index}] must be a tuple of matrices, one for each axis: write [(A, B)].")
    return tuple(as_matrix(f"factors[{index}][{axis}]", A, real=True).copy() for axis, A in enumerate(term))


# The best short Kronecker sum for an operator whose expansion is known.

#: The factors of a sum are held this many more times while they are orthogonalised.
_RECOMPRESSION_COPIES = 3
#: The terms from which the row and column norms of an image's operator, and of a volume's, are estimated. More would
#: cost time and hardly change them.
_ROUGH_IMAGE_TERMS = 8
_ROUGH_VOLUME_TERMS = 32
#: A randomized SVD of the core takes this many extra vectors, which buy accuracy with time.
OVERSAMPLING = 4
#: It is faster than the full SVD if the core's shorter side is this many times its number of vectors.
_SKETCH_ADVANTAGE = 3


def rough_terms(K: Structured) -> int:
    """Return the number of terms past which row and column norms hardly improve."""
    return _ROUGH_IMAGE_TERMS if len(K.dims) <= 2 else _ROUGH_VOLUME_TERMS


def leading_terms(
    K: Structured, terms: int | None, rtol: float, *, rough: bool = False, dtype: DTypeLike | None = None
) -> KroneckerSum:
    """Decompose a blur or a Kronecker sum, by the four steps in `structure.decompose`.

    `rough` allows a randomized SVD of a large core, which is accurate enough for a preconditioner.
    """
    if isinstance(K, KroneckerSum):
        if K.orthogonal:
            return _truncated(K, terms, rtol)
        size = _RECOMPRESSION_COPIES * 8 * sum(A.size for term in K.factors for A in term)
        check_room(f"Recompressing {len(K.factors)} terms", size, "give fewer terms")

    # Step 1: the rearrangement, in orthonormal bases that make it small.
    expansion = K.expansion()
    core = expansion.core
    # Step 2: its SVD.
    if rough and terms and core.ndim == 2 and _SKETCH_ADVANTAGE * (terms + OVERSAMPLING) < min(core.shape):
        svd = sketched_terms(core, terms + OVERSAMPLING, passes=1)
    else:
        svd = all_terms(core)
    # Step 3: the number of terms.
    r = svd.count(terms, rtol)
    # Step 4: the factors.
    return assemble(svd, expansion.syntheses, r, K.dtype if dtype is None else dtype, source=K)


def _truncated(K: KroneckerSum, terms: int | None, rtol: float) -> KroneckerSum:
    """Return the first terms of a sum that is already decomposed. The dropped ones are orthogonal to its own error."""
    svd = Terms(K.weights[: len(K.factors)], [np.empty((0, 1))])
    r = svd.count(terms, rtol)
    relative_norm = math.sqrt(max(1 - K.error**2, 0))  # That of K, beside the operator that it came from.
    error = math.hypot(K.error, svd.errors[r - 1] * relative_norm)
    return KroneckerSum.decomposed(K.factors[:r], K.weights, error, K.source)


def assemble(
    svd: Terms, syntheses: Sequence[Synthesis], r: int, dtype: DTypeLike, source: Operator | None
) -> KroneckerSum:
    """Build the first `r` terms: ``vec(A_i) = √σ_i u_i`` and ``vec(B_i) = √σ_i v_i``, or d-th roots for d axes."""
    roots = svd.weights[:r, None] ** (1 / len(syntheses))
    factors_by_axis = []
    for to_matrices, singular_vectors in zip(syntheses, svd.vectors, strict=True):
        factors_by_axis.append([A.astype(dtype, copy=False) for A in to_matrices(roots * singular_vectors[:r])])
    terms = list(zip(*factors_by_axis, strict=True))
    return KroneckerSum.decomposed(terms, svd.weights, float(svd.errors[r - 1]), source)
