"""The acceptance test, which x must pass before any method may report convergence.

Newton's step ``N⁻¹s``, for the normal residual s on the user's own operator, must be short compared with the norm of x
about its mean. A method for quadratic problems has s at hand, and bounds or estimates that step as it iterates. Within
bounds the step is solved for here, on the free variables. It can be measured only where N is not singular to rounding.
A direction that weak is taken for a null space, unless badly scaled rows or columns could have made it weak.

Under a prior the test is on the objective instead: no change of a single unknown may lower it by more than `rtol`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec._util.scaling import is_balanced
from kronprec.inversion.faces import FaceSolver
from kronprec.solvers.admm import DEFAULT_RTOL as ADMM_RTOL
from kronprec.solvers.admm import EXACT_FIT
from kronprec.solvers.extrapolation import BOUNDED_XTOL, curvatures, floored_variation
from kronprec.solvers.interior_point import Compressed
from kronprec.solvers.lbfgs import run_lbfgs
from kronprec.solvers.local_floor import local_floor
from kronprec.solvers.newton import Point, run_newton
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result, as_planned, continued
from kronprec.solvers.stopping import variation
from kronprec.structure.differences import gradient
from kronprec.structure.sizes import BADLY_SCALED, column_norms, row_norms

_FAILED = "x failed the acceptance test"


@dataclass(frozen=True, eq=False)
class AcceptanceTest:
    """The acceptance test of one problem, in the variables that it was solved in."""

    problem: InverseProblem
    controls: Controls

    def judge(self, result: Result) -> Result:
        """Return a method's result after the test. Under the user's own `rtol`, the error of x is not tested."""
        if result.converged and self.problem.prior and self._coordinate_step_descends(result.x[0]):
            return replace(result, converged=False, reason="breakdown")
        if result.reason in ("maxiter", "noise_norm", "callback") or self.controls.xtol is None:
            return result
        if self.problem.bounded:
            result = self._refined_by_lbfgs(result)
            return result if result.reason == "callback" else self._within_bounds(result)
        if not (self.problem.quadratic and result.converged):
            return result
        is_accurate = result.error is not None and result.error <= self.controls.xtol
        if is_accurate and (result.reason != "singular" or self._is_well_scaled):
            return result
        return replace(result, converged=False, reason="breakdown", error=None if is_accurate else result.error)

    @cached_property
    def _is_well_scaled(self) -> bool:
        """Whether the columns have similar norms, and so have the rows."""
        N = self.problem.N
        weights = self.problem.weights
        return is_balanced(column_norms(N, weights), BADLY_SCALED) and is_balanced(row_norms(N, weights), BADLY_SCALED)

    def _coordinate_step_descends(self, x: NDArray) -> bool:
        """Tell whether moving one unknown lowers the objective by more than `rtol`, even at the prior's steepest slope.

        ADMM's residuals are relative to the largest column, so they miss an error along one that is far smaller.
        """
        problem = self.problem
        prior = self.problem.prior
        assert prior
        if problem.poisson or problem.dtype.kind == "c" or problem.N.blurs:
            return False
        prior_value = prior.value(gradient(x) if prior.on_differences else x)
        data = problem.at(0.0)
        norms = column_norms(data.N, data.weights)
        if prior_value is None or is_balanced(norms, BADLY_SCALED):
            return False
        point = Point(data, x.astype(np.float64))
        prior_slope = problem.N.damp * (2 * x.ndim if prior.on_differences else 1)
        slopes = np.sign(point.gradient) * np.maximum(np.abs(point.gradient) - prior_slope, 0)
        diagonal = np.where(norms > 0, norms, np.inf) ** 2
        moves = problem.bounds.confine(point.x - slopes / diagonal) - point.x
        objective = point.misfit**2 / 2 + problem.N.damp * prior_value
        negligible = EXACT_FIT * Point(data, np.zeros(x.shape)).misfit ** 2
        rtol = ADMM_RTOL if self.controls.rtol is None else self.controls.rtol
        return bool(np.max(-slopes * moves) / 2 > rtol * (objective + negligible))

    def _refined_by_lbfgs(self, proposed: Result) -> Result:
        """Let L-BFGS go on from ADMM's x for a blur, if its gradient is too large.

        It releases variables from their bounds far sooner than Newton's method does.
        """
        assert proposed.plan
        N = self.problem.N
        if proposed.plan.method != "admm" or not (N.floor and N.blurs and N.data.convolves):
            return proposed
        if Point(self.problem, proposed.x[0].astype(np.float64)).bound(N.floor) <= BOUNDED_XTOL:
            return proposed
        controls = self.controls.after(proposed.x, proposed.iterations)
        refined = as_planned(run_lbfgs(self.problem, controls), proposed.plan)
        return continued(proposed, refined, _FAILED, by="L-BFGS")

    def _within_bounds(self, proposed: Result) -> Result:
        """Apply the test to a bounded problem. Newton's method goes on from an x that fails it."""
        assert proposed.plan
        snapped = proposed.plan.method == "interior"
        floor = self._least_eigenvalue(proposed)
        tested = run_newton(self.problem, self.controls, proposed, floor, self._solve_on_face, snapped)
        assert tested.plan
        plan = replace(proposed.plan, memory=max(proposed.plan.memory, tested.plan.memory))
        if tested.iterations:
            return continued(proposed, replace(tested, plan=plan), _FAILED, by="Newton's method")
        error = tested.error
        if proposed.converged and error is not None:
            error = max(error, proposed.error or 0.0)
        return replace(proposed, converged=tested.converged, reason=tested.reason, error=error, plan=plan)

    def _least_eigenvalue(self, proposed: Result) -> float:
        """Return a lower bound on N's least eigenvalue, or a substitute for one; or 0 if it must be searched for.

        A blur with a penalty on differences has no such bound. But L-BFGS has resolved the smooth Fourier modes,
        on which the penalty is weak, so only the rougher ones are left to test. That does not hold if the mean of x is
        large compared with its variation.
        """
        N = self.problem.N
        assert proposed.plan
        smooth_modes_resolved = proposed.plan.method == "lbfgs" and floored_variation(proposed.x) <= variation(
            proposed.x
        )
        if smooth_modes_resolved and N.blurs and local_floor(N):
            return curvatures(self.problem, 0.0)[1]
        return N.floor + (self.problem.P.floor if isinstance(self.problem.P, Compressed) else 0.0)

    def _solve_on_face(self, problem: InverseProblem, controls: Controls) -> Result:
        result = self._face_solver.solve(problem, controls)
        if result.reason == "singular" and not self._is_well_scaled:
            return replace(result, converged=False, reason="breakdown", error=None)
        return result

    @cached_property
    def _face_solver(self) -> FaceSolver:
        return FaceSolver(self.problem, self.controls)
