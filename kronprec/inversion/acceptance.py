"""The last test, which x must pass before any method may call it converged.

It is one test: Newton's step ``N⁻¹s``, for the normal residual s on the user's own operator, must be short beside x's
variation. A quadratic method holds s, and bounds or estimates that step as it goes. Within bounds the step is solved
for here, on the free variables. Either way it can be measured only where N is not singular to rounding. A direction
that is so weak is taken for a null space, but never where the units of the rows or the columns could have made it weak.

Under a prior it is the objective that is to be close to its least, which no single unknown may then disprove.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec._util.scaling import is_even
from kronprec.inversion.plan import METHODS, set_up
from kronprec.inversion.restarts import run_pcgls
from kronprec.operators.base import Operator
from kronprec.preconditioners.base import Preconditioner, is_idle, no_preconditioner
from kronprec.solvers.admm import DEFAULT_RTOL as ADMM_RTOL
from kronprec.solvers.admm import EXACT_FIT
from kronprec.solvers.error_estimate import local_floor
from kronprec.solvers.extrapolation import BOUNDED_XTOL, curvatures, spread
from kronprec.solvers.interior_point import Barrier, Compressed, FaceInverse
from kronprec.solvers.lbfgs import run_lbfgs
from kronprec.solvers.newton import Point, run_newton
from kronprec.solvers.problem import Bounds, Controls, InverseProblem
from kronprec.solvers.result import Plan, Result, as_planned, continued
from kronprec.solvers.stopping import variation
from kronprec.structure.differences import gradient
from kronprec.structure.sizes import UNEVEN, column_norms, row_norms

# The quadratic solves on the faces of the bounds' box, and which preconditioner they take.


@dataclass(frozen=True, eq=False)
class Faces:
    """Those of one bounded problem. They share their set-up."""

    bounded: InverseProblem
    controls: Controls

    def solve(self, problem: InverseProblem, controls: Controls) -> Result:
        """Solve on the problem's face, from the start in the controls."""
        assert problem.face
        plan = Plan("pcgls", "", int(METHODS["pcgls"].memory(problem, controls)))
        if isinstance(self.bounded.P, Compressed):
            P: Operator = FaceInverse(problem.N, self._barrier, problem.face.free)
        elif problem.face.floor and problem.N.blurs and problem.N.data.convolves:
            P = self._identity
        else:
            P = self._unbounded_preconditioner
            if problem.is_damped and not is_idle(P):
                problem = replace(problem, face=replace(problem.face, searched_whole=True))
                controls = replace(controls, searches=self.controls.searches)
        return as_planned(run_pcgls(replace(problem, P=P), controls), plan)

    @cached_property
    def _barrier(self) -> Barrier:
        assert isinstance(self.bounded.P, Compressed)
        return Barrier(self.bounded, self.bounded.P)

    @cached_property
    def _unbounded_preconditioner(self) -> Preconditioner:
        """The solve that gave the first guess may have built it already."""
        P = set_up("pcgls", replace(self.bounded, bounds=Bounds(), P=None), self.controls, 1)
        assert isinstance(P, Preconditioner)
        return P

    @cached_property
    def _identity(self) -> Preconditioner:
        """The bounds cut a blur's weak directions off sharply, which makes its own preconditioner a poor one there."""
        return no_preconditioner(self.bounded.N, single=True)


@dataclass(frozen=True, eq=False)
class LastTest:
    """That of one problem, in the variables that it was solved in."""

    problem: InverseProblem
    controls: Controls

    def judge(self, result: Result) -> Result:
        """Return a method's result as it stands after the test. With an `rtol` of the user's, x is not judged."""
        if result.converged and self.problem.prior and self._one_unknown_gains(result.x[0]):
            return replace(result, converged=False, reason="breakdown")
        if result.reason in ("maxiter", "noise_norm") or self.controls.xtol is None:
            return result
        if self.problem.bounded:
            return self._within_bounds(self._polished(result))
        if not (self.problem.quadratic and result.converged):
            return result
        short = result.error is not None and result.error <= self.controls.xtol
        if short and (result.reason != "singular" or self._has_even_units):
            return result
        return replace(result, converged=False, reason="breakdown", error=None if short else result.error)

    @cached_property
    def _has_even_units(self) -> bool:
        N = self.problem.N
        weights = self.problem.weights
        return is_even(column_norms(N, weights), UNEVEN) and is_even(row_norms(N, weights), UNEVEN)

    def _one_unknown_gains(self, x: NDArray) -> bool:
        """Tell whether moving one unknown lowers the objective by more than `rtol`, whatever a built-in prior does.

        ADMM's residuals are judged against the largest column, and cannot see one that is far smaller.
        """
        problem = self.problem
        prior = self.problem.prior
        assert prior
        if problem.poisson or problem.dtype.kind == "c" or problem.N.blurs:
            return False
        roughness = prior.value(gradient(x) if prior.on_differences else x)
        data = problem.at(0.0)
        sizes = column_norms(data.N, data.weights)
        if roughness is None or is_even(sizes, UNEVEN):
            return False
        point = Point(data, x.astype(np.float64))
        resistance = problem.N.damp * (2 * x.ndim if prior.on_differences else 1)
        slopes = np.sign(point.gradient) * np.maximum(np.abs(point.gradient) - resistance, 0)
        diagonal = np.where(sizes > 0, sizes, np.inf) ** 2
        moves = problem.bounds.confine(point.x - slopes / diagonal) - point.x
        objective = point.misfit**2 / 2 + problem.N.damp * roughness
        negligible = EXACT_FIT * Point(data, np.zeros(x.shape)).misfit ** 2
        rtol = ADMM_RTOL if self.controls.rtol is None else self.controls.rtol
        return bool(np.max(-slopes * moves) / 2 > rtol * (objective + negligible))

    def _polished(self, proposed: Result) -> Result:
        """Let L-BFGS go on from a blur's x whose gradient is too large. It frees pixels far sooner than Newton does."""
        assert proposed.plan
        N = self.problem.N
        if proposed.plan.method != "admm" or not (N.floor and N.blurs and N.data.convolves):
            return proposed
        if Point(self.problem, proposed.x[0].astype(np.float64)).bound(N.floor) <= BOUNDED_XTOL:
            return proposed
        controls = self.controls.after(proposed.x, proposed.iterations)
        polished = as_planned(run_lbfgs(self.problem, controls), proposed.plan)
        return continued(proposed, polished, "x failed the last test", by="L-BFGS")

    def _within_bounds(self, proposed: Result) -> Result:
        assert proposed.plan
        snapped = proposed.plan.method == "interior"
        floor = self._floor(proposed)
        tested = run_newton(self.problem, self.controls, proposed, floor, self._solve_on_face, snapped)
        assert tested.plan
        plan = replace(proposed.plan, memory=max(proposed.plan.memory, tested.plan.memory))
        if tested.iterations:
            return continued(proposed, replace(tested, plan=plan), "x failed the last test", by="Newton's method")
        error = tested.error
        if proposed.converged and error is not None:
            error = max(error, proposed.error or 0.0)
        return replace(proposed, converged=tested.converged, reason=tested.reason, error=error, plan=plan)

    def _floor(self, proposed: Result) -> float:
        """Return N's least eigenvalue, or what stands for it; or 0 if it must be searched for.

        A blur under uniform differences has no bound. But L-BFGS has followed the smooth waves that the penalty hardly
        holds, so only the rougher directions are left to the test. On a high pedestal it has not followed them as far.
        """
        N = self.problem.N
        assert proposed.plan
        followed = proposed.plan.method == "lbfgs" and spread(proposed.x) <= variation(proposed.x)
        if followed and local_floor(N):
            return curvatures(self.problem, 0.0)[1]
        return N.floor + (self.problem.P.floor if isinstance(self.problem.P, Compressed) else 0.0)

    def _solve_on_face(self, problem: InverseProblem, controls: Controls) -> Result:
        result = self._faces.solve(problem, controls)
        if result.reason == "singular" and not self._has_even_units:
            return replace(result, converged=False, reason="breakdown", error=None)
        return result

    @cached_property
    def _faces(self) -> Faces:
        return Faces(self.problem, self.controls)
