"""A quadratic problem under a prior covariance, solved on the side of its measurements where that is the better one.

The other side is the covariance's eigenvectors. They must be found first, but then `preconditioners.weighted` serves.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec._util.memory import check_room
from kronprec.operators.base import describe
from kronprec.operators.products import dense, is_diagonal, outer
from kronprec.preconditioners.adaptive import is_worth
from kronprec.preconditioners.measurements import Measurements
from kronprec.solvers.craig import Craig
from kronprec.solvers.error_estimate import StoppingCriterion
from kronprec.solvers.iteration import iterate
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import SETUP, Plan, Result, restarted
from kronprec.solvers.stopping import DEFAULT_MAXITER
from kronprec.structure.description import Description
from kronprec.structure.detector import StructureDetector

#: The name that asks for this method.
KRIGING = "kriging"
#: The eigenvectors of a matrix take so many dense operations for each of its order cubed.
_EIGH_FLOPS = 10
#: A solve on their side takes at least as long as so many iterations on the measurements'. It takes so many more for
#: each unit of the root of the data's ratio to the prior, beyond a corner of this rank, if nearly all is missing.
_LEAST_ITERATIONS = 50
_ITERATIONS_PER_ROOT = 7
_CORNER = 1024
#: A solve holds so many vectors as long as x, and as long as the measurements, for each right-hand side.
_LIKE_X = 16
_LIKE_B = 12


def prefers_measurements(measurements: Measurements, n_rhs: int = 1) -> bool:
    """Tell whether their side is the better one. It is the only one for a covariance that is too large to form."""
    factors = measurements.covariance.product
    if factors is None:
        expected = min(each.setup + n_rhs * each.solve for each in measurements.options)
        return expected < _formed_cost(measurements) + n_rhs * _LEAST_ITERATIONS or not measurements.covariance.has_root
    missing = 1 - len(measurements.rows) / measurements.N.K.shape[1]
    if all(map(is_diagonal, factors)) or (len(factors) > 1 and missing <= 0):
        return False
    own = min((each.setup + n_rhs * each.solve for each in measurements.options[1:]), default=math.inf)
    eigenvectors = sum(_EIGH_FLOPS * F.shape[0] ** 3 for F in factors if not is_diagonal(F))
    at_best = eigenvectors / measurements.iteration_flops + n_rhs * _LEAST_ITERATIONS
    if own < at_best or own == math.inf:
        return own < at_best
    # The gaps couple the eigenvectors beyond the corner, as far as the data outweighs the prior on them.
    values = outer([F.diagonal().real if is_diagonal(F) else np.linalg.eigvalsh(dense(F)) for F in factors]).ravel()
    beyond = np.partition(values, -_CORNER)[-_CORNER] if len(values) > _CORNER else 0.0
    root = measurements.K.norm * math.sqrt(abs(beyond))
    return measurements.N.damp * (own - at_best) < n_rhs * _ITERATIONS_PER_ROOT * missing * root


def _formed_cost(measurements: Measurements) -> float:
    """Return the iterations that a formed covariance's eigenvectors take, if they are fewer than the measurements."""
    size = measurements.N.K.shape[1]
    if measurements.covariance.product or not measurements.covariance.is_cheap_to_factor:
        return math.inf
    return _EIGH_FLOPS * size**3 / measurements.iteration_flops if size < len(measurements.rows) else math.inf


def kriging_plan(measurements: Measurements, n_rhs: int, extra: float = 0.0) -> Plan:
    """Return the plan but for its preconditioner. Refuse it if it does not fit, with the caller's `extra` bytes."""
    N = measurements.N
    entries = _LIKE_X * N.K.shape[1] + _LIKE_B * N.K.shape[0]
    memory = n_rhs * measurements.dtype.itemsize * entries + extra
    check_room(
        f"Solving for {describe(N.dims)} unknowns by kriging", memory, "solve fewer images at once, or smaller ones"
    )
    return Plan(KRIGING, "under this covariance, the measurements' equations are the cheaper ones", int(memory))


def kriged(problem: InverseProblem, controls: Controls) -> Result:
    """Solve a problem that has its `measurements`."""
    measurements = problem.measurements
    result, _ = Kriging(measurements, len(problem.B)).solve(measurements.weighted(problem.B), controls)
    return result


class Kriging:
    """The solves for one set of measurements. They share a preconditioner, which gives way to a better one if slow."""

    def __init__(self, measurements: Measurements, n_rhs: int, may_give_up: bool = False) -> None:
        """If it `may_give_up`, a solve ends in a "restart" once the eigenvectors' side is the better next step."""
        self.measurements = measurements
        self._other_side = _formed_cost(measurements) if may_give_up else math.inf
        self._n_rhs = n_rhs
        kriging_plan(measurements, 1)
        options = measurements.options
        first = min(options, key=lambda each: each.setup + n_rhs * each.solve)
        #: The one in use, and those that may follow it.
        later = options[options.index(first) + 1 :]
        self._options = [first, *(each for each in later if each.setup < self._other_side)]
        self.inverse = first.build()

    def solve(self, rows: NDArray, controls: Controls) -> tuple[Result, NDArray]:
        """Return the result for some rows of weighted measurements, with x as a stack; and G⁻¹ times them."""
        plan = kriging_plan(self.measurements, len(rows))
        problem = self._problem(rows)
        controls = replace(controls, maxiter=DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter)
        state = Craig(problem, self.inverse.precondition, self.measurements.covariance)
        if controls.x0 is not None:
            state.start_from(controls.x0)
        result = self._run(problem, state, controls)
        while result.reason in ("restart", "breakdown") and len(self._options) > 1:
            self._options = self._options[1:]
            self.inverse = self._options[0].build()
            state.restart(self.inverse.precondition)
            result = restarted(result, self._run(problem, state, controls.after(result.x, result.iterations)))
        plan = replace(
            plan, memory=int(plan.memory + SETUP * self.inverse.nbytes), preconditioner=self._options[0].name
        )
        return replace(result, plan=plan), state.Y * state.scale[:, None]

    def _run(self, problem: InverseProblem, state: Craig, controls: Controls) -> Result:
        criterion = StoppingCriterion(problem, controls)
        residuals: list[float] = []

        def is_slow(residual: float) -> bool:
            residuals.append(residual)
            if len(self._options) == 1:
                cost = self._other_side / self._n_rhs + _LEAST_ITERATIONS
                return is_worth(cost, residuals, criterion.rtol.min()) and self.measurements.covariance.has_root
            following = self._options[1]
            cost = following.setup / self._n_rhs + following.solve
            return is_worth(cost, residuals, criterion.rtol.min())

        return iterate(state, criterion, controls, is_slow)

    def _problem(self, rows: NDArray) -> InverseProblem:
        N = self.measurements.N
        K = self.measurements.K
        data = Description(StructureDetector(K), N.dims, K.dimsd)
        dtype = np.result_type(rows.dtype, self.measurements.dtype)
        return InverseProblem(replace(N, data=data), rows.astype(dtype, copy=False))
