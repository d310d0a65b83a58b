"""A prior covariance C, as the change of variables ``x = R z`` with ``C = R Rᴴ``.

The penalty ``xᴴC⁻¹x`` is then ``‖z‖²``. So C is never inverted, and may be singular.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.memory import check_block
from kronprec._util.random import generator
from kronprec._util.scaling import is_balanced, reciprocal_scales, scaled
from kronprec._util.storage import Stored
from kronprec.operators.base import (
    OPERATORS,
    ROUNDINGS,
    Operator,
    OperatorLike,
    agree,
    as_matrix,
    as_operator,
    describe,
    reshaped,
)
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Matrix, dense, is_diagonal, outer
from kronprec.structure.decompose import decompose, with_positive_traces
from kronprec.structure.detector import Dims
from kronprec.structure.expression import input_dims
from kronprec.structure.penalty import known_dims

#: `eigh` holds the matrix, its eigenvectors and two blocks of workspace, and the root is one more.
_EIGH_COPIES = 5
#: An eigenvalue below this multiple of epsilon, relative to the greatest, is taken for zero. A larger multiple would
#: drop directions that the prior allows, and a smaller one would keep rounding error.
_NULL_ROUNDINGS = 4


@dataclass(frozen=True, eq=False)
class Covariance(Stored, kind="covariance"):
    """``C = ⊗ D Q Λ Qᴴ D``, over the axes of an image or for all of it at once, with no eigenvalue that is zero.

    The diagonal D equilibrates a factor whose variances differ widely, so that small ones are not taken for rounding.
    """

    dims: Shape
    vectors: tuple[Matrix, ...]
    values: tuple[NDArray, ...]
    #: Each factor's D, or None for the identity.
    scales: tuple[NDArray | None, ...]

    def factors(self, power: float) -> list[Matrix]:
        """Return each ``(D²)^power Q Λ^power``. That of −½ is the adjoint of a left inverse to that of ½."""
        factors = []
        for Q, values, D in zip(self.vectors, self.values, self.scales, strict=True):
            factor = scaled(Q, None if D is None else D ** (2 * power), values**power)
            factors.append(sp.csr_array(factor) if sp.issparse(factor) else factor)
        return factors

    def operator(self, power: float) -> Operator:
        """Return their Kronecker product."""
        K = _kronecker_product(self.factors(power))
        return reshaped(K, K.dims, self.dims)

    @cached_property
    def root(self) -> Operator:
        """R."""
        return self.operator(0.5)

    @property
    def norm(self) -> float:
        """A bound on that of R."""
        stretch = math.prod(D.max() for D in self.scales if D is not None)
        return stretch * math.sqrt(math.prod(values.max() for values in self.values))

    @property
    def nbytes(self) -> int:
        """The memory of the eigenvectors."""
        return sum(8 * Q.size for Q in self.vectors)

    def log_det(self) -> float:
        """Return ``log det C``."""
        self._check_definite("log det N is infinite. log_evidence does not need it")
        logs = [
            np.log(values if D is None else values * D**2) for values, D in zip(self.values, self.scales, strict=True)
        ]
        return float(outer(logs, np.add).sum())

    def regularizer(self) -> Operator:
        """Return the L with ``LᴴL = C⁻¹``."""
        self._check_definite("bounds and Poisson noise cannot be met. Add a little to each factor's diagonal")
        return _kronecker_product([F.conj().T for F in self.factors(-0.5)])

    def _check_definite(self, consequence: str) -> None:
        if any(Q.shape[0] > Q.shape[1] for Q in self.vectors):
            raise ValueError(f"covariance is singular, at least to rounding, so {consequence}.")


def _kronecker_product(factors: list[Matrix]) -> Operator:
    return KroneckerSum.adopt([tuple(factors)]) if len(factors) > 1 else as_operator(factors[0])


def shape_for(A: OperatorLike, dims: Dims, C: object) -> Dims:
    """Return `dims`. If it is not given and A does not know the image's shape, the covariance may."""
    if dims is not None or C is None:
        return dims
    K = as_operator(A, "A")
    own = input_dims(K)
    if len(own) > 1:
        return None
    shape = tuple(np.shape(F)[0] for F in C) if _is_listed(C) else known_dims(C, K.shape[1])
    return shape if math.prod(shape) == K.shape[1] and shape != own else None


def check_alone(C: object, regularizer: object) -> None:
    """Refuse a covariance that comes with a regulariser."""
    if C is not None and not (isinstance(regularizer, str) and regularizer == "identity"):
        raise ValueError("covariance takes the place of a regularizer; give one or the other.")


def read_covariance(C: Any, dims: Shape) -> Covariance | None:
    """Check the argument: a Kronecker product, its factors in a list, or any matrix or operator."""
    if C is None:
        return None
    if _is_listed(C):
        C = KroneckerSum.adopt([tuple(as_matrix("covariance", F, real=True) for F in C)])
    if not isinstance(C, OPERATORS):
        C = as_matrix("covariance", C)
    size = math.prod(dims)
    if C.shape != (size, size):
        raise ValueError(f"covariance must be square, {size}×{size} for x of shape {dims}, not {describe(C.shape)}.")
    eps = float(np.finfo(as_operator(C).dtype).eps)
    factors = _kronecker_factors(C, dims) or [_matrix(C)]
    vectors, values, scales = zip(*(_eigenpairs(F, eps) for F in factors), strict=True)
    return Covariance(dims, vectors, values, scales)


def _is_listed(C: object) -> TypeGuard[Sequence[Matrix]]:
    """Tell whether C is given as the list of its Kronecker factors."""
    return isinstance(C, list | tuple) and bool(C) and all(sp.issparse(F) or np.ndim(F) == 2 for F in C)


def _kronecker_factors(C: OperatorLike, dims: Shape) -> list[Matrix]:
    """Return a matrix for each axis if C is their product, with signs that leave all but the first a positive trace."""
    if isinstance(C, KroneckerSum) and len(C.factors) == 1:
        S = C
    elif len(dims) == 1 or as_operator(C).dtype.kind == "c":
        return []
    else:
        # A sparse matrix's rearrangement has only two sides, so a volume's is probed.
        S = decompose(as_operator(C) if sp.issparse(C) and len(dims) > 2 else C, 1, dims=dims)
        if not _has_correlations_of(as_operator(C), S):
            return []
    if S.dims != S.dimsd:
        raise ValueError(f"covariance must have square factors, not those of {S!r}.")
    _check_axes(S.dims, dims)
    return list(with_positive_traces(S.factors[0]))


def _has_correlations_of(C: Operator, S: KroneckerSum) -> bool:
    """Tell whether C equals a Kronecker product, on the scale of each unknown's own deviation."""
    variances = np.abs(outer([F.diagonal() for F in S.factors[0]])).ravel()
    inverse = as_operator(sp.diags_array(reciprocal_scales(np.sqrt(variances)).astype(C.dtype)))
    return agree(inverse @ C @ inverse, inverse @ S @ inverse)


def _check_axes(sizes: Shape, dims: Shape) -> None:
    """Refuse factors that do not follow the axes. One may span neighbouring axes, and several may share an axis."""
    ends = set(np.cumprod(sizes)) | {1}
    axis_ends = set(np.cumprod(dims)) | {1}
    if not (ends <= axis_ends or axis_ends <= ends):
        raise ValueError(
            f"covariance has factors of orders {sizes}, but x has the shape {dims}; give one factor for each axis, in "
            "the order of the axes."
        )


def _matrix(C: OperatorLike) -> Matrix:
    """Return C as one matrix, which is sparse if it is diagonal."""
    K = as_operator(C)
    x = generator().standard_normal((1, K.shape[1]))
    diagonal = K.apply_flat(np.ones_like(x))[0]
    if np.allclose(K.apply_flat(x), diagonal * x, rtol=ROUNDINGS * np.finfo(K.dtype).eps, atol=0):
        return sp.diags_array(diagonal, format="csr")
    _check_size(K.shape[0])
    return K.apply_flat(np.eye(K.shape[0])).T if isinstance(C, OPERATORS) else C


def _check_size(order: int) -> None:
    what = f"The eigenvectors of a covariance of order {order}"
    check_block(what, order**2, "make it a Kronecker product of smaller factors", _EIGH_COPIES)


def _eigenpairs(F: Matrix, eps: float) -> tuple[Matrix, NDArray, NDArray | None]:
    """Return the eigenvectors and the eigenvalues that are not lost in rounding, and the D that F was divided by."""
    diagonal = is_diagonal(F)
    if not diagonal:
        _check_size(F.shape[0])
    F = F.astype(np.result_type(F.dtype, np.float64))
    skew = abs(F - F.conj().T).max()
    if skew > ROUNDINGS * eps * abs(F).max():
        raise ValueError(f"covariance must be symmetric, but differs from its transpose by up to {skew:.3g}.")
    if diagonal:
        identity = sp.eye_array(F.shape[0], format="csc")
        Q, values = _positive_pairs(F.diagonal().real, identity, eps, cutoff=0.0)
        return Q, values, None
    deviations = np.sqrt(F.diagonal().real.clip(0))
    if not is_balanced(deviations):
        inverse = reciprocal_scales(deviations)
        values, Q = np.linalg.eigh(scaled(dense(F), inverse, inverse))
        # If that is indefinite, the small variances are what rounding left of zeros, as in a conditional covariance.
        if values.min() >= -ROUNDINGS * eps * values.max():
            Q, values = _positive_pairs(values, Q, eps, cutoff=_NULL_ROUNDINGS * eps)
            return Q, values, 1 / inverse
    values, Q = np.linalg.eigh(dense(F))
    Q, values = _positive_pairs(values, Q, eps, cutoff=_NULL_ROUNDINGS * eps)
    return Q, values, None


def _positive_pairs(values: NDArray, Q: Matrix, eps: float, cutoff: float) -> tuple[Matrix, NDArray]:
    """Drop the eigenvalues below the share `cutoff` of the greatest, and refuse one that is plainly negative."""
    if values.min() < -ROUNDINGS * eps * values.max():
        raise ValueError(f"covariance must be positive semidefinite, but has the eigenvalue {values.min():.3g}.")
    kept = np.flatnonzero(values > cutoff * values.max())
    if not len(kept):
        raise ValueError("covariance is zero, which leaves nothing to solve for.")
    return Q[:, kept], values[kept]
