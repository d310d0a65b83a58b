"""An approximate inverse of a square K itself. The normal equations would square its condition number."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Protocol, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from kronprec._util.checks import Shape
from kronprec._util.factors import DenseLU, SparseLU
from kronprec._util.memory import check_room, fits
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import Operator, OperatorLike, agree, as_operator, by_parts, describe, in_precision, owned
from kronprec.operators.kronecker_sum import KroneckerSum, leading_terms
from kronprec.operators.products import Matrix, Term, dense, sparse_kron, total
from kronprec.preconditioners.banded import is_planar, narrowest
from kronprec.preconditioners.base import Preconditioner, Target, Traits, held, no_preconditioner
from kronprec.preconditioners.combinators import ProductPreconditioner
from kronprec.preconditioners.square.equations import Triangular, exact_inverse, is_symmetric
from kronprec.preconditioners.square.equilibration import Equilibrated
from kronprec.preconditioners.square.many_terms import many_term_inverse
from kronprec.preconditioners.square.shifted import ShiftedSolves
from kronprec.preconditioners.square.trial import is_worth_its_cost
from kronprec.structure.decompose import decompose
from kronprec.structure.matrix import by_columns, explicit, probed_matrix, reach
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS

#: Past this condition number, once it is equilibrated, K is singular to rounding.
SINGULAR = 1e14
#: The most Kronecker terms that are detected. The search stops sooner if they reach this relative error.
_MOST_TERMS = 32
_TERMS_RTOL = 1e-13
#: The terms are used only if they leave out less than this share of K. Past it, their inverse saves few iterations.
_MOST_ERROR = 0.1
#: Any sparse matrix of this order is factored, and a dense one of twice that, in about a second.
_SMALL = 4096
#: Kronecker terms are assembled into a sparse matrix if its rows then hold at most so many entries on average.
_SPARSE_ROW = 64
#: The factors of a plane's sparse matrix take about so many bytes for each of its entries, and a dense one's so many.
_SPARSE_BYTES = 400
_DENSE_BYTES = 32
#: The set-up and a product hold about so many images at once, and so many dense matrices for each axis.
_IMAGES = 7
_MATRICES = 9
#: The edition of the set-up's rules. A pickle is built again by its own, so that it gives the same products.
_EDITION = 2
_EXACT = Triangular | ShiftedSolves | SparseLU | DenseLU


def approximate_inverse(K: OperatorLike, *, dims: Sequence[int] | None = None) -> "ApproximateInverse":
    r"""Return an operator M close to the inverse of a square K, to precondition ``K x = b`` itself.

    .. math::

        M \approx K^{-1}

    It is the ``M`` of SciPy's ``cg``, ``minres``, ``gmres`` and ``bicgstab``. It is exact for two Kronecker terms, for
    a sum with one term along each axis, for a small matrix or operator, and for a sparse one on a plane. It is
    symmetric positive definite where K is. If a large K shows no structure, it is the identity. So it is if the inverse
    is not exact, and a few steps with it and without it show that it would not be worth its cost.

    Parameters
    ----------
    K : KroneckerSum, matrix or LinearOperator
        A square operator, whose rows and columns may be in any units. A bare matrix is copied.
    dims : tuple of int, optional
        The shape of the image, where `K` does not know it.

    Returns
    -------
    ApproximateInverse
        Its ``repr`` says how it was built.

    Raises
    ------
    ValueError
        If K is not square, or is found to be singular to rounding, or the set-up would not fit in memory.

    See Also
    --------
    preconditioner : For a least-squares problem, with a K of any shape.

    References
    ----------
    P. Concus and G. H. Golub, Use of fast direct methods for the efficient numerical solution of nonseparable elliptic
    equations, SIAM Journal on Numerical Analysis 10, 1973.

    Examples
    --------
    >>> import numpy as np
    >>> import kronprec as kp
    >>> A = np.array([[2.0, 1.0], [0.0, 3.0]])
    >>> B = np.diag([1.0, 2.0, 4.0])
    >>> K = kp.KroneckerSum([(A, np.eye(3)), (np.eye(2), B)])
    >>> np.allclose(kp.approximate_inverse(K) @ K.todense(), np.eye(6))
    True
    """
    N = Normal.read(K, 0.0, "identity", dims)
    if N.K.shape[0] != N.K.shape[1]:
        raise ValueError(f"K is {describe(N.K.shape)}, which is not square. Use solve(K, b, damp) for least squares.")
    M = ApproximateInverse.of(N, may_form=True)
    if M.shows_singular(N.K):
        raise ValueError("K is singular, at least to rounding, and has no inverse. Use solve(K, b, damp), with a damp.")
    if M.exact or not M.acts or is_worth_its_cost(N.K, M, M.row_scales):
        return M
    return ApproximateInverse(N.dims, N.K.dtype, [], None, f"a trial showed too little gain from {M.how}")


def looks_invertible(N: Normal) -> bool:
    """Tell whether K is square, and shows its structure without probing."""
    if not _may_be_invertible(N):
        return False
    if explicit(N.K) is not None or isinstance(N.K, KroneckerSum):
        return True
    return bool(N.data.parts) and not N.data.detector.recoveries


def _may_be_invertible(N: Normal) -> bool:
    """Tell whether K is square. A blur must be no more than a stencil."""
    stencil_taps = 4 * len(N.dims) + 5  # A plane's biharmonic stencil has 13. A wider blur is ill-posed.
    return N.K.shape[0] == N.K.shape[1] and all(np.count_nonzero(blur.kernel) <= stencil_taps for blur in N.blurs)


def can_be_formed(N: Normal) -> bool:
    """Tell whether K is square and so small that its matrix may be taken column by column, and factored."""
    size = N.K.shape[1]
    return _may_be_invertible(N) and N.K.clinear and size <= _SMALL and fits(2 * _DENSE_BYTES * size**2)


class Core(Protocol):
    """What divides a stack by the equilibrated K, or nearly. It takes a complex one whole only if K is complex."""

    how: str

    def solve(self, X: NDArray, adjoint: bool) -> NDArray: ...


class ApproximateInverse(Operator, kind="ApproximateInverse"):
    """An operator close to the inverse of a square K, as `approximate_inverse` returns it.

    It is both a PyLops and a SciPy ``LinearOperator``: apply it with ``@``, or pass it as the ``M`` of SciPy's solvers.
    Its ``repr`` says how it was built. Its constructor is not public.

    Examples
    --------
    >>> import numpy as np
    >>> import kronprec as kp
    >>> M = kp.approximate_inverse(np.array([[2.0, 1.0], [0.0, 4.0]]))
    >>> M @ np.array([3.0, 4.0])
    array([1., 1.])
    >>> M.exact
    True
    """

    # What it was built from, which a pickle holds in place of the factors.
    recipe: tuple[list[Term], Matrix | None, str]
    # The scales that equilibrate K, and a bound on its 1-norm under them.
    row_scales: NDArray | None
    column_scales: NDArray | None
    scaled_norm: float
    _edition: int
    # The part of those scales that the core was built without.
    _pixel_scales: tuple[NDArray, NDArray] | None
    _singular: bool
    _core: Core | None

    def __init__(
        self, dims: Shape, dtype: DTypeLike, terms: list[Term], matrix: Matrix | None, why_not: str, edition: int = 1
    ) -> None:
        # It inverts the terms or the matrix, whichever serves better. If neither does, `why_not` is the reason.
        super().__init__(dims, dims, dtype)
        self.recipe = (terms, matrix, why_not)
        self._edition = edition
        self._singular = False
        self._core = None
        system = self._system(terms, matrix)
        try:
            self._core = _core(system, edition)
        except np.linalg.LinAlgError:
            self._singular = True
        self._pixel_scales = system.scale_pixels() if self.acts else None
        self.row_scales = system.row_scales
        self.column_scales = system.column_scales
        self.scaled_norm = system.norm(self._pixel_scales)

    def _system(self, terms: list[Term], matrix: Matrix | None) -> Equilibrated:
        return Equilibrated(self.dims, terms, matrix)

    @classmethod
    def of(cls, N: Normal, may_form: bool = False) -> Self:
        """Build it for the K of a normal operator. With `may_form`, a small K that shows no structure is formed.

        :meta private:
        """
        entries = _IMAGES * N.K.shape[1]
        if len(N.dims) > 1 and max(N.dims) <= LONGEST_AXIS:
            entries += _MATRICES * sum(side**2 for side in N.dims)
        itemsize = np.result_type(N.K.dtype, np.float64).itemsize
        check_room(f"An inverse on {describe(N.dims)} unknowns", itemsize * entries, "take a coarser grid")

        matrix = explicit(N.K)
        terms = _terms(N, matrix)
        if matrix is None and not terms and N.K.clinear:
            matrix = _probed_matrix(N)
        if matrix is None:
            why_not = "K is no short Kronecker sum, and probing found no sparse stencil"
        else:
            why_not = "K is too large to factor"
        if len(N.dims) == 1:
            why_not += "; for an image, pass dims"

        inverse = cls(N.dims, N.K.dtype, terms, matrix, why_not, _EDITION)
        if may_form and not inverse.acts and inverse.condition < SINGULAR and can_be_formed(N):
            return cls.formed(N)
        # A pickle builds it again from the recipe, so that must not change with the user's matrix.
        inverse.recipe = (terms, owned(matrix), why_not) if inverse.acts else ([], None, why_not)
        return inverse

    @classmethod
    def formed(cls, N: Normal) -> Self:
        """Build it from K's product with every unit vector.

        :meta private:
        """
        return cls(N.dims, N.K.dtype, [], by_columns(N.K.apply_flat, N.dims, N.K.shape[0]), "", _EDITION)

    @property
    def acts(self) -> bool:
        """Whether it is more than the identity.

        :meta private:
        """
        return self._core is not None

    @property
    def exact(self) -> bool:
        """Whether it is the inverse of K, but for rounding."""
        return isinstance(self._core, _EXACT)

    @cached_property
    def condition(self) -> float:
        """A rough estimate of K's condition number, once its rows and columns are equilibrated; 1 for the identity."""
        if not self.acts:
            return math.inf if self._singular else 1.0
        size = norm(self._magnified())
        return size * self.scaled_norm if 0 < size < math.inf else math.inf  # After an overflow it is 0 or NaN.

    def _magnified(self) -> NDArray:
        """Return its product with a unit vector on which it is about largest, by a step of the power method."""
        with np.errstate(all="ignore"):
            y = self.solve_scaled(generator().standard_normal((1, *self.dims)), adjoint=True)
            return self.solve_scaled(y / norm(y))

    def shows_singular(self, K: Operator) -> bool:
        """Tell whether K is singular to rounding. An inexact inverse may be huge where K⁻¹ is not, so K must agree.

        :meta private:
        """
        if self.condition < SINGULAR:
            return False
        if self.exact or self.condition == math.inf:
            return True
        z = self._magnified()
        rows = 1.0 if self.row_scales is None else self.row_scales
        columns = 1.0 if self.column_scales is None else self.column_scales
        image = rows * K.apply_flat(columns * z).reshape(z.shape)
        return SINGULAR * norm(image) <= self.scaled_norm * norm(z)

    @property
    def nbytes(self) -> int:
        """The bytes in the factors that it holds."""
        if self._core is None:
            return 0
        return getattr(self._core, "nbytes", 0) or held(vars(self._core))

    def solve_scaled(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        """Apply the inverse of the equilibrated K, in double precision.

        :meta private:
        """
        assert self._core is not None
        stack = np.asarray(stack, np.result_type(self.dtype, stack.dtype, np.float64))  # Its factors are the host's.
        solve = partial(self._core.solve, adjoint=adjoint)
        is_complex = isinstance(self._core, _EXACT) and self._core.dtype.kind == "c"
        if not is_complex:
            solve = partial(by_parts, solve)
        if self._pixel_scales is None:
            return solve(stack)
        first, last = self._pixel_scales[::-1] if adjoint else self._pixel_scales
        return solve(stack / first) / last

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        dtype = np.result_type(self.dtype, stack.dtype)
        if not self.acts:
            return stack.astype(dtype)
        if self.row_scales is None or self.column_scales is None:
            return in_precision(self.solve_scaled(stack, adjoint), dtype)
        first = self.column_scales if adjoint else self.row_scales
        last = self.row_scales if adjoint else self.column_scales
        return in_precision(last * self.solve_scaled(first * stack, adjoint), dtype)

    def stored(self) -> tuple[object, ...]:
        return self.dims, self.dtype, *self.recipe, self._edition

    @property
    def how(self) -> str:
        """How it was built, in the words of its ``repr``."""
        return self._core.how if self._core else f"the identity, as {self.recipe[2]}"

    def __repr__(self) -> str:
        return f"<ApproximateInverse on {describe(self.dims)}: {self.how}>"


def _probed_matrix(N: Normal) -> Matrix | None:
    """Return K's sparse matrix, found by probing, if K couples only nearby pixels."""

    def product(X: NDArray) -> NDArray:
        return N.K.apply_flat(X).reshape(X.shape)

    radii = reach(product, N.dims)
    return probed_matrix(product, N.dims, radii) if radii else None


def _terms(N: Normal, A: Matrix | None) -> list[Term]:
    """Return K's Kronecker terms, or none. `A` is its matrix, if it has one."""
    if sp.issparse(A) and len(N.dims) > 2:  # Its rearrangement has only two sides, so its products are probed.
        A = None
    plain = N.data.plain if A is None else None
    if isinstance(N.K, KroneckerSum):
        S = N.K
    elif A is not None and A.dtype.kind != "c" and len(N.dims) > 1:
        S = decompose(A, _MOST_TERMS, rtol=_TERMS_RTOL, dims=N.dims)
    elif plain and plain.form.terms and N.K.dtype.kind != "c" and N.dims == N.dimsd:
        S = leading_terms(N.kronecker, _MOST_TERMS, _TERMS_RTOL, dtype=np.float64)
    else:
        return []
    is_accurate = S is N.K or S.error < _MOST_ERROR
    if S.dims != S.dimsd or not is_accurate:
        return []
    return [tuple(factor.astype(np.result_type(factor.dtype, np.float64)) for factor in term) for term in S.factors]


def _core(system: Equilibrated, edition: int) -> Core | None:
    """Return the first method that applies: exact from the terms, an LU factorisation, or approximate."""
    terms = system.terms
    matrix = system.matrix
    sides = [A.shape[0] for A in terms[0]] if terms else []
    allows_bases = len(sides) > 1 and max(sides) <= LONGEST_AXIS
    sparse = len(sides) in (1, 2) and _row_length(terms) <= min(_SPARSE_ROW, min(sides) / 2)
    terms_are_exact = matrix is None or (bool(terms) and agree(as_operator(matrix), KroneckerSum.adopt(terms)))
    allows_exact = allows_bases and terms_are_exact

    # The Schur forms that unsymmetric factors need cost more than the sparse factors of a plane do.
    prefers_lu = sparse and not all(is_symmetric(A) for term in terms for A in term)
    if allows_exact and not prefers_lu:
        inverse = exact_inverse(terms)
        if inverse:
            return inverse

    if matrix is None and (sparse or len(sides) == 1):
        matrix = total(sparse_kron(term) if sparse else dense(term[0]) for term in terms)
    can_factor = matrix is not None and _can_factor(matrix, is_volume=edition > 1 and len(system.dims) > 2)
    if edition > 1 and terms_are_exact and not can_factor:
        inverse = exact_inverse(terms) if allows_exact and prefers_lu else None
        core = inverse or (None if allows_bases else ShiftedSolves.of(terms))
        if core:
            return core
    if matrix is not system.matrix:
        system.adopt(matrix)
    if can_factor and system.matrix is not None:
        return SparseLU(system.matrix) if sp.issparse(system.matrix) else DenseLU(system.matrix)

    if allows_bases and system.terms and all(A.dtype.kind != "c" for term in terms for A in term):
        column_scales = 1.0 if system.column_scales is None else system.column_scales
        return many_term_inverse(terms, column_scales)
    return None if system.row_scales is None else ScalingAlone()


class ScalingAlone:
    """For a K that shows no structure, but whose rows and columns differ in size."""

    how = "the scaling of K's rows and columns"

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        return X.copy()


def _row_length(terms: list[Term]) -> float:
    """Return at most how many entries K has in a mean row."""
    lengths = [[(A.nnz if sp.issparse(A) else np.count_nonzero(A)) / A.shape[0] for A in term] for term in terms]
    return float(np.prod(lengths, axis=1).sum())


def _can_factor(matrix: Matrix, is_volume: bool) -> bool:
    size = matrix.shape[0]
    if not sp.issparse(matrix) or size <= _SMALL:
        return size <= 2 * _SMALL and fits(_DENSE_BYTES * size**2)
    width, _ = narrowest(matrix, (size,))
    # A volume's factor fills far more than that of a plane with a wide stencil, so it must be thinner.
    return is_planar(2 * width if is_volume else width, size) and fits(_SPARSE_BYTES * matrix.nnz)


def inverse_preconditioner(N: Normal, inverse: ApproximateInverse) -> Preconditioner:
    """Return ``P ≈ K⁻¹``, for a square K and no damp."""
    traits = Traits("InversePreconditioner", inverse.how)
    return ProductPreconditioner(Target.of(N), traits, 1.0, inverse, no_preconditioner(N))
