"""PCGLS for a wide K, as CG on ``(KKᴴ + damp²) y = b`` with ``x = Kᴴy`` (Craig's method)."""

import numpy as np
from numpy.typing import NDArray

from kronprec._util.threads import norm
from kronprec.operators.base import flatten
from kronprec.preconditioners.combinators import DualPreconditioner
from kronprec.solvers.cg import conjugate_gradients
from kronprec.solvers.iteration import KnownError, peaks
from kronprec.solvers.problem import InverseProblem


def craig(problem: InverseProblem) -> "Craig | None":
    """Return the state, if the preconditioner is for the dual of a problem like this."""
    N = problem.N
    P = problem.P
    if not isinstance(P, DualPreconditioner) or P.operator.shape != N.K.shape:
        return None
    is_ridge = N.damp > 0 and N.simplified().penalty.name == "identity"
    if not is_ridge or problem.normal_rhs is not None or problem.face is not None:
        return None
    return Craig(problem, P)


class Craig:
    """A `State`. If r is the dual residual, then ``b − Kx = r + damp²y``, and the normal residual is Kᴴr."""

    def __init__(self, problem: InverseProblem, P: DualPreconditioner) -> None:
        self.problem = problem
        self.K = problem.N.K
        self.damp = problem.N.simplified().damp
        count = len(problem.B)
        self.active = np.arange(count)
        self.stalled = np.zeros(count, bool)
        self.scale = peaks(problem)
        self.R = flatten(problem.B).astype(np.result_type(problem.dtype, np.float64), order="C") / self.scale[:, None]
        self.X = np.zeros((count, self.K.shape[1]), self.R.dtype)
        self.Y = np.zeros_like(self.R)
        self.s_norm = np.array([norm(row) for row in self.K.apply_flat(self.R, adjoint=True)])
        self.rhs_norm = np.where(self.s_norm > 0, self.s_norm, 1.0)
        self._steps = [conjugate_gradients(self._multiply, P.precondition_data, row[None], 0.0) for row in self.R]

    def _multiply(self, y: NDArray) -> tuple[NDArray, tuple[NDArray, NDArray]]:
        x = self.K.apply_flat(y, adjoint=True)
        return self.K.apply_flat(x) + self.damp**2 * y, (x[0], y[0])

    def step(self) -> None:
        for member in self.active:
            step = next(self._steps[member], None)
            if step is None:
                self.stalled[member] = True
                continue
            alpha, (x_direction, y_direction) = step
            self.X[member] += alpha * x_direction
            self.Y[member] += alpha * y_direction
            self.s_norm[member] = norm(self.K.apply_flat(self.R[member, None], adjoint=True))

    def norms(self) -> NDArray:
        residuals = [norm(row) for row in self.R + self.damp**2 * self.Y] * self.scale
        return np.array([residuals, self.s_norm / self.rhs_norm, np.zeros_like(self.s_norm)])

    def errors(self, members: NDArray) -> list[KnownError]:
        """The error is ``Kᴴ(KKᴴ + damp²)⁻¹r``, which is at most ``‖r‖ / 2damp`` and ``‖Kᴴr‖ / damp²``."""
        bounds = [min(norm(self.R[member]) / 2, self.s_norm[member] / self.damp) / self.damp for member in members]
        return [
            KnownError(bound / self.problem.error_scale(x)) for bound, x in zip(bounds, self.X[members], strict=True)
        ]

    def retire(self, finished: NDArray) -> None:
        self.active = self.active[~finished[self.active]]

    def solution(self) -> NDArray:
        return (self.X * self.scale[:, None]).astype(self.problem.dtype).reshape(-1, *self.problem.N.dims)
