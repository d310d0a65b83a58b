"""A sum of Kronecker products as an operator."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial, reduce
from typing import Any, TypeGuard

import numpy as np
import pylops
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from kronprec._util.checks import Shape
from kronprec._util.device_array import on_device
from kronprec._util.memory import check_block, check_room
from kronprec._util.text import printable
from kronprec.operators.base import Operator, OperatorLike, Wrapped, as_operator, describe, power_norm
from kronprec.operators.expansion import Expansion, Structured, Synthesis, Terms, all_terms, sketched_terms
from kronprec.operators.products import Matrix, Term, along, dense, is_diagonal, kron_apply, sum_of_outers, total
from kronprec.operators.terms import diagonal_of, formed, multiplied, multiplied_out, read_terms, transposed
from kronprec.operators.traced import Traceable

#: Up to this side a dense factor is faster than a tridiagonal sparse one, which needs the image transposed.
_DENSE_SIDE = 100


class KroneckerSum(Structured, Traceable, kind="KroneckerSum"):
    r"""A sum of Kronecker products, as a linear operator that is never formed.

    .. math:: K = \sum_{i=1}^r A_i \otimes B_i, \qquad K X = \sum_{i=1}^r A_i X B_i^T

    Images are flattened in C order, so a term equals ``numpy.kron(A, B)``: A acts down the columns of the image X, and
    B along its rows. A volume has three factors in each term. The sum may stand wherever a blur does, except that
    `EdgePreconditioner` needs one that was decomposed from a blur.

    ``S + T``, ``S - T``, ``2 * S``, ``S @ T``, ``S.H`` and ``S.T`` are Kronecker sums too, if the factors' sizes
    match. A product that would have more than 32 terms, or far larger factors, stays a composed operator.

    Parameters
    ----------
    factors : sequence of tuples of matrices
        One tuple for each term, such as ``[(A1, B1), (A2, B2)]``. A tuple holds one factor for each axis of the
        image: a dense or sparse matrix, or an operator, real or complex. The matrices are copied. An operator of up to
        2048 × 2048 entries is turned into its matrix, and a larger one is kept by reference. If a factor requires a
        gradient in PyTorch, or JAX traces it, the result is an operator for products and for `solve` only.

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
        If a term is not a tuple of matrices or operators.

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
    >>> S = KroneckerSum([(A, B), (A.T, np.eye(3))])
    >>> len((S.H @ S).factors), S.diagonal()
    (4, array([1., 1., 1., 4., 4., 4.]))
    """

    _traceable = ("factors", 2)
    factors: list[Term]
    error: float
    # The operator that this sum was decomposed from.
    source: Operator | None
    # Whether its terms are orthogonal, with the largest first.
    orthogonal: bool
    complex_valued: bool

    def __init__(self, factors: Iterable[Sequence[OperatorLike]]) -> None:
        self._set_terms(read_terms(factors))

    def _set_terms(self, terms: list[Term]) -> None:
        dimsd, dims = zip(*(A.shape for A in terms[0]), strict=True)
        super().__init__(dims, dimsd, np.result_type(*{A.dtype for term in terms for A in term}))
        self.complex_valued = self.dtype.kind == "c"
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
    def norm(self) -> float:
        """A rough estimate of the 2-norm, which is never zero. A single term's is the product of its factors'."""
        if len(self.factors) > 1 or not _is_sum(self):
            return super().norm
        (term,), (adjoints,) = self._fast_terms
        return math.prod(map(_factor_norm, term, adjoints, self.dims))

    def diagonal(self) -> NDArray:
        """Return the main diagonal of the matrix, without forming it.

        Returns
        -------
        ndarray
            A flat vector, as ``numpy.diag`` gives it.
        """
        return diagonal_of(self.factors)

    def dot(self, x: Any) -> Any:
        if _is_sum(self) and np.isscalar(x) and np.isfinite(x):
            scale = np.asarray(x).item()
            return self._like(multiplied(scale, self.factors), abs(scale), lambda K: K.dot(scale))
        if _is_sum(self) and _is_sum(x):
            _check_sizes("multiplied", self, x, self.shape[1] == x.shape[0])
            terms = multiplied_out(self.factors, x.factors) if self.dims == x.dimsd else None
            if terms:
                return _combined(terms, operator.matmul, self, x)
        return super().dot(x)

    def __add__(self, x: object) -> Operator:
        if _is_sum(self) and _is_sum(x):
            _check_sizes("added", self, x, self.shape == x.shape)
            if (self.dims, self.dimsd) == (x.dims, x.dimsd):
                return _combined(self.factors + x.factors, operator.add, self, x)
        return super().__add__(x)

    def _adjoint(self) -> Operator:
        if not _is_sum(self):
            return super()._adjoint()
        return self._like(transposed(self.factors, conjugate=True), 1.0, lambda K: K.H)

    def _transpose(self) -> Operator:
        if not _is_sum(self):
            return super()._transpose()
        return self._like(transposed(self.factors, conjugate=False), 1.0, lambda K: K.T)

    def _like(self, terms: list[Term], scale: float, change: Callable[[Operator], Operator]) -> "KroneckerSum":
        """Return a multiple or a transpose. It is as near to that `change` of the source as this sum is to its own."""
        S = _combined(terms, change, self)
        S.error = self.error
        if self.orthogonal:
            S.orthogonal = True
            S.weights = scale * self.weights
        return S

    def for_solvers(self) -> Operator:
        """Return it as an expression if a factor is an operator, so that its structure is detected as any other's.

        :meta private:
        """
        if not any(isinstance(A, Operator) for term in self.factors for A in term):
            return super().for_solvers()
        kronecker = partial(pylops.Kronecker, dtype=self.dtype)
        products = (reduce(kronecker, map(as_operator, term)) for term in self.factors)
        return Wrapped(total(products), self.dims, self.dimsd)

    @cached_property
    def _fast_terms(self) -> tuple[list[Term], list[Term]]:
        """The terms and their adjoints, each factor in the form that multiplies fastest."""
        terms = [tuple(map(_fastest, term)) for term in self.factors]
        return terms, [tuple(map(_adjoint_of, term)) for term in terms]

    def _sum(self, terms: Iterable[Sequence[Matrix]], X: NDArray) -> NDArray:
        products = (kron_apply(term, X) for term in terms)
        result = next(products)
        if result is X:  # The first term is the identity.
            result = X.copy()
        for product in products:
            result += product
        return result

    def _forward(self, X: NDArray) -> NDArray:
        return self._sum(self._fast_terms[0], X)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._sum(self._fast_terms[1], Y)

    def product_with(self, factors: Sequence[Sequence[Any]], stack: NDArray, adjoint: bool) -> NDArray:
        terms = []
        for given, own in zip(factors, self.factors, strict=True):
            terms.append(tuple(A if on_device(A) else constant for A, constant in zip(given, own, strict=True)))
        return self._sum(transposed(terms, conjugate=True) if adjoint else terms, stack)

    def expansion(self) -> Expansion:
        coordinates = []
        syntheses = []
        for matrices in zip(*self.factors, strict=True):
            columns, positions = _vectorize(list(map(formed, matrices)))
            Q, R = np.linalg.qr(columns)
            coordinates.append(R.T)
            syntheses.append(partial(_combine, Q, positions, matrices[0].shape))
        check_block(
            f"Recompressing {len(self.factors)} terms", len(self.factors) ** len(self.dims), "give fewer factors"
        )
        return Expansion(sum_of_outers(coordinates), syntheses)

    def __repr__(self) -> str:
        count = len(self.factors)
        noun = "terms" if count > 1 else "term"
        return f"<KroneckerSum of {count} {noun}, {_sizes(self)}, error {self.error:.2g}, {self.dtype}>"


def _is_sum(K: object) -> TypeGuard[KroneckerSum]:
    """Tell whether K is just what its factors say. A user's subclass need not be."""
    return type(K) is KroneckerSum


def _check_sizes(done: str, S: KroneckerSum, T: KroneckerSum, fit: bool) -> None:
    if not fit:
        raise ValueError(f"Kronecker sums with factors of the sizes {_sizes(S)} and {_sizes(T)} cannot be {done}.")


def _sizes(S: KroneckerSum) -> str:
    return printable(" ⊗ ").join(describe(A.shape) for A in S.factors[0])


def _combined(terms: list[Term], combine: Callable[..., Operator], *operands: KroneckerSum) -> KroneckerSum:
    """Return the sum of these terms. If the operands come from blurs, it comes from the same combination of those."""
    S = KroneckerSum.adopt(terms)
    S.forceflat = next((each.forceflat for each in operands if each.forceflat is not None), None)
    sources = list(map(origin, operands))
    if all(source is not None for source in sources):
        S.source = combine(*sources)
    return S


def origin(K: Operator | None) -> Operator | None:
    """Return the operator that a sum was first decomposed from, and any other operator as it is."""
    return origin(K.source) if isinstance(K, KroneckerSum) else K


def _adjoint_of(A: Matrix | None) -> Matrix | None:
    if A is None:
        return None
    return A.T.conj() if A.dtype.kind == "c" else A.T


def _factor_norm(A: Matrix | None, AH: Matrix | None, size: int) -> float:
    return 1.0 if A is None else power_norm(lambda x, adjoint: along(AH if adjoint else A, x, 0), (size,))


def _fastest(A: Matrix) -> Matrix | None:
    """Return None for the identity, and a vector for a diagonal."""
    if isinstance(A, Operator):
        return A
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
    dtype = np.result_type(np.float64, *{A.dtype for A in matrices})
    if not any(sp.issparse(A) for A in matrices):
        return np.stack([A.ravel() for A in matrices], dtype=dtype).T, None
    entries = [sp.coo_array(A) for A in matrices]
    flat = [A.row.astype(np.int64) * A.shape[1] + A.col for A in entries]
    positions = np.unique(np.concatenate([[0], *flat]))
    columns = np.zeros((len(matrices), len(positions)), dtype)
    for column, A, index in zip(columns, entries, flat, strict=True):
        np.add.at(column, np.searchsorted(positions, index), A.data.astype(dtype, copy=False))
    return columns.T, positions


def _combine(Q: NDArray, positions: NDArray | None, shape: Shape, coordinates: NDArray) -> list[Matrix]:
    return unvectorize(coordinates @ Q.T, positions, shape)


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
