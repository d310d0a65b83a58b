"""A prior covariance C, as the change of variables ``x = R z`` with ``C = R Rᴴ``.

The penalty ``xᴴC⁻¹x`` is then ``‖z‖²``. So C is never inverted, and may be singular.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.memory import check_block
from kronprec._util.random import generator
from kronprec._util.scaling import is_balanced, reciprocal_scales, scaled
from kronprec._util.storage import Stored
from kronprec.operators.base import (
    ROUNDINGS,
    Operator,
    as_operator,
    reshaped,
)
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Matrix, Term, dense, is_diagonal, outer
from kronprec.structure.decompose import with_positive_traces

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

    @classmethod
    def of(cls, factors: Term, dims: Shape, eps: float) -> "Covariance":
        """Decompose the factors of a Kronecker product, which were given in this precision."""
        vectors, values, scales = zip(*(_eigenpairs(F, eps) for F in with_positive_traces(factors)), strict=True)
        return cls(dims, vectors, values, scales)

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


def formed_covariance(K: Operator) -> Matrix:
    """Return it as one matrix, which is sparse if it is diagonal."""
    x = generator().standard_normal((1, K.shape[1]))
    diagonal = K.apply_flat(np.ones_like(x))[0]
    if np.allclose(K.apply_flat(x), diagonal * x, rtol=ROUNDINGS * np.finfo(K.dtype).eps, atol=0):
        return sp.diags_array(diagonal, format="csr")
    _check_size(K.shape[0])
    return K.apply_flat(np.eye(K.shape[0])).T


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
