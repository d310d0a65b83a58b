"""The quadratic solves of the last test within bounds, each on the free variables of one face."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kronprec.inversion.plan import METHODS, set_up
from kronprec.inversion.restarts import run_pcgls
from kronprec.operators.base import Operator
from kronprec.preconditioners.base import Preconditioner, Traits, is_identity, no_preconditioner, reciprocal
from kronprec.preconditioners.face import FaceBands
from kronprec.preconditioners.spectral import diagonal_preconditioner
from kronprec.solvers.interior_point import Barrier, Compressed, FaceInverse
from kronprec.solvers.problem import Bounds, Controls, InverseProblem
from kronprec.solvers.result import Plan, Result, as_planned, restarted
from kronprec.structure.sizes import column_norms, penalty_diagonal

#: With no floor, a solve ends in a search for the least eigenvalue, which takes at least about so many plain steps.
_LEAST_SEARCH = 100
#: A factor is built once the steps have cost this share of it. The search and the later faces are still to come.
_PATIENCE = 0.5


@dataclass(eq=False)
class FaceSolver:
    """Quadratic solves on the faces of one problem's bounds, with the active variables fixed. They share one set-up."""

    bounded: InverseProblem
    controls: Controls
    #: The cost of the last factor that a slow solve has needed. Faces are alike, so one as cheap is built at once.
    _paid: float = 0.0

    def solve(self, problem: InverseProblem, controls: Controls) -> Result:
        """Solve on the problem's face, from the start in the controls. A slow solve goes on with the face's factor."""
        assert problem.face
        assert controls.maxiter is not None
        cost = self._bands.cost(problem.face.free) if self._bands else math.inf
        patience = _PATIENCE * (cost if problem.face.floor else cost - _LEAST_SEARCH)
        if patience <= 0 or _PATIENCE * cost <= self._paid:
            return self._by_factor(problem, controls)
        if patience >= controls.maxiter:
            return self._without_factor(problem, controls)
        first = self._without_factor(problem, replace(controls, maxiter=math.ceil(patience)))
        if first.reason != "maxiter":
            return first
        self._paid = cost
        return restarted(first, self._by_factor(problem, controls.after(first.x, first.iterations)))

    def _by_factor(self, problem: InverseProblem, controls: Controls) -> Result:
        assert self._bands
        assert problem.face
        P = self._bands.factored(problem.face.free)
        return self._without_factor(problem, controls) if P is None else _run(replace(problem, P=P), controls)

    def _without_factor(self, problem: InverseProblem, controls: Controls) -> Result:
        assert problem.face
        if isinstance(self.bounded.P, Compressed):
            P: Operator = FaceInverse(problem.N, self._barrier, problem.face.free)
        elif problem.face.floor and problem.N.blurs and problem.N.data.convolves:
            P = self._identity
        elif self._jacobi is not None:
            P = self._jacobi
        else:
            P = self._unbounded_preconditioner
            if problem.is_damped and not is_identity(P):
                problem = replace(problem, face=replace(problem.face, searched_whole=True))
                controls = replace(controls, searches=self.controls.searches)
        return _run(replace(problem, P=P), controls)

    @cached_property
    def _bands(self) -> FaceBands | None:
        """The interior-point method has a factor of its own."""
        if isinstance(self.bounded.P, Compressed):
            return None
        return FaceBands.of(self.bounded.N, self.bounded.weights)

    @cached_property
    def _barrier(self) -> Barrier:
        assert isinstance(self.bounded.P, Compressed)
        return Barrier(self.bounded, self.bounded.P)

    @cached_property
    def _unbounded_preconditioner(self) -> Preconditioner:
        """That of the problem without bounds. The solve for the warm start may have built it already."""
        P = set_up("pcgls", replace(self.bounded, bounds=Bounds(), P=None), self.controls, 1)
        assert isinstance(P, Preconditioner)
        return P

    @cached_property
    def _jacobi(self) -> Preconditioner | None:
        """The inverse of N's diagonal, for a blur under an irregular penalty that outweighs the data somewhere.

        Let the penalty's diagonal run from p to q. Unless it varies by rows and columns, the blur's own preconditioner
        takes it as uniform, and leaves a condition number of about q / p. Jacobi's leaves ‖K‖² / p.
        """
        N = self.bounded.N
        weights = self.bounded.weights
        is_irregular = N.penalty.invariant and not N.penalty.uniform
        if not (N.blurs and N.data.convolves and is_irregular):
            return None
        data_curvature = N.norm**2 * (1.0 if weights is None else weights.max())
        if N.damp**2 * np.max(penalty_diagonal(N.penalty)) <= data_curvature:
            return None
        traits = Traits("Jacobi", "the diagonal of N")
        return diagonal_preconditioner(N, traits, reciprocal(column_norms(N, weights) ** 2))

    @cached_property
    def _identity(self) -> Preconditioner:
        """No preconditioner. A blur's own is poor on a face, where the active variables remove its weak directions."""
        return no_preconditioner(self.bounded.N, mixed_precision=True)


def _run(problem: InverseProblem, controls: Controls) -> Result:
    plan = Plan("pcgls", "", int(METHODS["pcgls"].memory(replace(problem, P=None), controls)))
    return as_planned(run_pcgls(problem, controls), plan)
