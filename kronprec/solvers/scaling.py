"""Solving for the z of ``x = scales · z``, where the columns of a problem are in very different units."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import reshaped
from kronprec.solvers.bounds import Bounds
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.sizes import diagonal_operator, equilibrated


def may_scale(problem: InverseProblem, controls: Controls, square_too: bool) -> bool:
    """Tell whether to look at the sizes of the columns.

    A damp that shows in N evens them out enough. An `rtol` of the user's is on the residual as it stands. And a K that
    is not tall is first solved as it is: a square one equilibrates itself, and a wide one is to give the x of least
    norm in the user's units.
    """
    rows, columns = problem.N.K.shape
    if controls.settled or problem.prior:
        return False
    if problem.quadratic:
        judges_x = controls.xtol is not None or problem.force is not None
        determined = rows > columns or problem.force is not None or (square_too and rows == columns)
        if not (judges_x and determined):
            return False
    return not problem.is_damped


@dataclass(frozen=True, eq=False)
class ColumnScaling:
    """The way to z and back. The scales are powers of two, so neither way rounds, and bounds hold exactly."""

    #: That of z.
    N: Normal
    scales: NDArray

    @classmethod
    def find(cls, problem: InverseProblem) -> "ColumnScaling | None":
        """Return it if the columns are uneven. Those of one blur differ by its edges, and not by their units."""
        found = None if problem.N.exact_blur else equilibrated(problem.N, problem.weights)
        return None if found is None else cls(*found)

    def problem(self, given: InverseProblem) -> InverseProblem:
        sides = (None if side is None else side / self.scales for side in (given.bounds.lower, given.bounds.upper))
        force = None if given.force is None else given.force * self.scales
        P = given.P
        if P is not None:
            P = diagonal_operator(1 / self.scales).dot(reshaped(P, P.dims, self.scales.shape))
        B = given.B.astype(np.result_type(given.dtype, np.float64), copy=False)
        return replace(given, N=self.N, B=B, P=P, bounds=Bounds(*sides), force=force, column_scales=self.scales)

    def controls(self, given: Controls) -> Controls:
        watch = given.callback
        start = None if given.x0 is None else given.x0 / self.scales
        return replace(given, x0=start, callback=watch and (lambda Z: watch(self.solution(Z))))

    def solution(self, Z: NDArray) -> NDArray:
        return Z * self.scales
