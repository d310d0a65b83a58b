"""The quadratic solves on the faces of the bounds' box, and which preconditioner they take."""

from dataclasses import dataclass, replace
from functools import cached_property

from kronprec._operator import Operator
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner
from kronprec.preconditioners.deferred import is_idle
from kronprec.solvers.bounded.compression import Compressed
from kronprec.solvers.bounded.interior import Barrier, FaceInverse
from kronprec.solvers.bounds import Bounds
from kronprec.solvers.methods import METHODS
from kronprec.solvers.pcgls.solver import run_pcgls
from kronprec.solvers.plan import Plan
from kronprec.solvers.planning import set_up
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result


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
            P: Operator = FaceInverse.of(problem.N, self._barrier, problem.face.free)
        elif problem.face.floor and problem.N.blurs and problem.N.data.convolves:
            P = self._identity
        else:
            P = self._unbounded_preconditioner
            if problem.is_damped and not is_idle(P):
                problem = replace(problem, face=replace(problem.face, searched_whole=True))
                controls = replace(controls, searches=self.controls.searches)
        return run_pcgls(replace(problem, P=P), controls, plan)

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
        P = IdentityPreconditioner.of(self.bounded.N)
        P.single = True
        return P
