"""Craig's method: CG on the measurements' equations ``(K C Kᴴ + damp²) y = b``, with ``x = C Kᴴ y``.

That x minimises ``‖Kx − b‖² + damp² xᴴC⁻¹x``, for a prior covariance C which is only ever multiplied by. With the
identity as C, it is PCGLS for a wide K.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kronprec._util.threads import norm
from kronprec.operators.base import flatten
from kronprec.preconditioners.combinators import DualPreconditioner
from kronprec.solvers.error_estimate import NULL_ROUNDING
from kronprec.solvers.iteration import KnownError, peaks
from kronprec.solvers.pcgls import dot
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.stopping import ritz_value
from kronprec.structure.covariance_operator import CovarianceOperator
from kronprec.structure.definiteness import INDEFINITE

#: A negative curvature is more than rounding from this share of ``‖C‖·‖Kᴴd‖²`` on, in units of C's precision.
_NEGATIVE = 1e4
#: CG's residual grows by at most the root of the condition number. Past this the equations contradict each other.
_MOST_GROWTH = 1e8


def craig(problem: InverseProblem) -> "Craig | None":
    """Return the state, if the preconditioner is for the dual of a problem like this."""
    N = problem.N
    P = problem.P
    if not isinstance(P, DualPreconditioner) or P.operator.shape != N.K.shape:
        return None
    is_ridge = N.damp > 0 and N.simplified().penalty.name == "identity"
    if not is_ridge or problem.normal_rhs is not None or problem.face is not None:
        return None
    return Craig(problem, P.precondition_data)


class Craig:
    """A `State`, with a row for each right-hand side, of which the `active` ones move.

    If r is the residual of the measurements' equations, then ``b − Kx = r + damp²y``, and the normal residual is Kᴴr.
    """

    def __init__(
        self, problem: InverseProblem, M: Callable[[NDArray], NDArray], covariance: CovarianceOperator | None = None
    ) -> None:
        """M is close to the inverse of ``K C Kᴴ + damp²``, and returns new rows."""
        self.problem = problem
        self.K = problem.N.K
        self.damp = problem.N.simplified().damp
        self.covariance = covariance
        count = len(problem.B)
        self.scale = peaks(problem)
        self.B = np.divide(flatten(problem.B), self.scale[:, None], dtype=np.result_type(problem.dtype, np.float64))
        self.R = self.B.copy()
        self.Y = np.zeros_like(self.R)
        self.X = np.zeros((count, self.K.shape[1]), self.R.dtype)
        self.s_norm = self._normal_residuals(self.R)
        self.rhs_norm = np.where(self.s_norm > 0, self.s_norm, 1.0)
        self.restart(M)

    def restart(self, M: Callable[[NDArray], NDArray]) -> None:
        """Let every member go on from its present y, with this preconditioner."""
        self._M = M
        self.active = np.arange(len(self.R))
        self.stalled = np.zeros(len(self.R), bool)
        self._D = np.zeros_like(self.R)
        #: Each step's α and γ, for all the members.
        self._alphas: list[NDArray] = []
        self._gammas: list[NDArray] = []

    def start_from(self, X: NDArray) -> None:
        """Move towards the y that gives these x if they are the solution. A rough x would give a far worse y."""
        self._move((self.B - self.K.apply_flat(flatten(X) / self.scale[:, None]))[self.active])

    @property
    def _rows(self) -> NDArray | slice:
        """The active rows. A slice spares the copies that indices make."""
        return slice(None) if len(self.active) == len(self.R) else self.active

    def step(self) -> None:
        rows = self._rows
        R = self.R[rows]
        # γ = rᴴMr, d = Mr + (γ / γ_old) d
        Z = self._M(R)
        gamma = np.ones(len(self.R))
        gamma[rows] = dot(R, Z)
        if self._gammas:
            Z += (gamma / np.where(self._gammas[-1] > 0, self._gammas[-1], np.inf))[rows, None] * self._D[rows]
        self._D[rows] = Z
        alpha = np.zeros(len(self.R))
        alpha[rows] = self._move(Z)
        self.stalled[rows] = (alpha[rows] == 0) | (self.s_norm[rows] > _MOST_GROWTH * self.rhs_norm[rows])
        self._alphas.append(alpha)
        self._gammas.append(gamma)

    def _move(self, D: NDArray) -> NDArray:
        """Take the best step along each active member's direction d, and return its length."""
        rows = self._rows
        # q = (K C Kᴴ + damp²) d
        back = self.K.apply_flat(D, adjoint=True)
        spread = self.covariance.C.apply_flat(back) if self.covariance else back
        Q = self.K.apply_flat(spread) + self.damp**2 * D
        # α = dᴴr / dᴴq
        curvature = dot(D, Q)
        if np.any(curvature < 0):
            self._check_definite(dot(back, spread) + self.damp**2 * dot(D, D), back)
        alpha = dot(D, self.R[rows]) / np.where(curvature > 0, curvature, np.inf)
        self.Y[rows] += alpha[:, None] * D
        self.X[rows] += alpha[:, None] * spread
        self.R[rows] -= alpha[:, None] * Q
        self.s_norm[rows] = self._normal_residuals(self.R[rows])
        return alpha

    def _check_definite(self, curvature: NDArray, back: NDArray) -> None:
        """The curvature is summed over the pixels, where its rounding vanishes with Kᴴd."""
        C = self.covariance
        if C and np.any(curvature < -_NEGATIVE * C.eps * C.norm * dot(back, back)):
            raise ValueError(INDEFINITE)

    def _normal_residuals(self, R: NDArray) -> NDArray:
        S = self.K.apply_flat(R, adjoint=True)
        return np.sqrt(dot(S, S))

    def norms(self) -> NDArray:
        misfits = self.R + self.damp**2 * self.Y
        residuals = np.sqrt(dot(misfits, misfits)) * self.scale
        return np.array([residuals, self.s_norm / self.rhs_norm, np.zeros_like(self.s_norm)])

    def errors(self, members: NDArray) -> list[KnownError]:
        return [KnownError(self._error(member) / self.problem.error_scale(self.X[member])) for member in members]

    def _error(self, member: int) -> float:
        """Bound the norm of ``C Kᴴ G⁻¹ r``, where G is the measurements' matrix.

        With ``C = R Rᴴ``, the norm of ``Rᴴ Kᴴ G⁻¹ r`` is at most ``‖r‖ / 2damp``, and at most ``‖R‖·‖Kᴴr‖ / damp²``.
        With too little damp for those, it is still at most the root of ``rᴴG⁻¹r``, which MG's Ritz values estimate.
        """
        C = self.covariance
        stretch = math.sqrt(C.norm) if C else 1.0
        y = self.Y[member, None]
        r = self.R[member, None]
        s_norm = self.s_norm[member]
        cancelled = 0.0
        if C:  # A large y leaves its rounding in the recurrence for r, and in x.
            r = self.B[member] - self.K.apply_flat(self.X[member, None]) - self.damp**2 * y
            s_norm = self._normal_residuals(r)[0]
            cancelled = np.finfo(np.float64).eps * C.norm * norm(self.K.apply_flat(y, adjoint=True))
        if not s_norm:
            return cancelled
        error = min(norm(r) / 2, stretch * s_norm / self.damp) / self.damp if self.damp else math.inf
        if self._alphas and self.s_norm[member] < NULL_ROUNDING * self.rhs_norm[member]:
            least = ritz_value(np.array(self._alphas)[:, member], np.array(self._gammas)[:, member], 0)
            error = min(error, math.sqrt(abs(dot(r, self._M(r))[0]) / least))
        return stretch * error + cancelled

    def retire(self, finished: NDArray) -> None:
        self.active = self.active[~finished[self.active]]

    def solution(self) -> NDArray:
        return (self.X * self.scale[:, None]).astype(self.problem.dtype, copy=False).reshape(-1, *self.problem.N.dims)
