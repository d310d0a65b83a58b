"""The engine: it plans a solve, runs it, puts x to the last test, and goes on where that falls short."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kronprec._util.threads import norm
from kronprec.inversion import singular
from kronprec.inversion.acceptance import LastTest
from kronprec.inversion.plan import METHODS, make_plan, reading_memory
from kronprec.operators.base import Operator, by_parts, reshaped
from kronprec.operators.blur import BlurOperator
from kronprec.solvers.error_estimate import NULL_ROUNDING
from kronprec.solvers.problem import Bounds, Controls, InverseProblem, Setups
from kronprec.solvers.qr import orthogonal_cost
from kronprec.solvers.result import ConvergenceWarning, Result, as_planned, continued, joined, usage
from kronprec.solvers.stopping import DEFAULT_MAXITER, DEFAULT_XTOL
from kronprec.structure.normal import Normal
from kronprec.structure.sizes import diagonal_operator, equilibrated

#: Two products of one operator differ by at most this many roundings.
_ROUNDINGS = 32
#: A first guess is solved for to this tolerance, in at most so many iterations.
_WARM_RTOL, _WARM_STEPS = 1e-5, 20


def minimize(problem: InverseProblem, controls: Controls) -> Result:
    """Solve one problem."""
    return Engine(problem, controls, len(problem.B)).solve(problem, controls)


class Engine:
    """One plan and one set-up, for `n_rhs` solves that differ from this problem only in their data.

    Where the user's operator was read as a blur, it iterates on our own, whose products are faster. Where its columns
    are in very different units, it iterates on the equilibrated problem. One that is a `reserve` for another engine
    takes the operator as it is, and equilibrates whatever its shape.
    """

    def __init__(self, problem: InverseProblem, controls: Controls, n_rhs: int, reserve: bool = False) -> None:
        N = problem.N
        self._problem = problem
        self._n_rhs = n_rhs
        self._setups = controls.setups or Setups()
        self._searches: dict[Operator | None, list[float]] = {}
        linear = problem.quadratic or problem.bounded
        foreign = linear and problem.P is None and not (reserve or N.native or isinstance(N.K, BlurOperator))
        stock = N.exact_blur or N.data.complex_blur if foreign else None
        self._blur = N.as_blur(stock) if stock else None
        self._scaling = ColumnScaling.find(problem) if not stock and may_scale(problem, controls, reserve) else None
        controls = replace(controls, setups=self._setups)
        self.plan, self._P = make_plan(self._own(problem), controls, n_rhs, reading_memory(problem) if stock else 0)
        self._is_reserve = reserve
        #: What finishes a solve that fell short.
        self._reserve: Engine | None = None

    def solve(self, problem: InverseProblem, controls: Controls) -> Result:
        """Return the result, with x as a stack."""
        count = len(problem.B)
        method = METHODS[self.plan.method]
        x0 = controls.x0
        if problem.quadratic and x0 is not None and not x0.any():  # It says nothing, and would only cost products.
            return self.solve(problem, replace(controls, x0=None))
        if count > 1 and not method.batched:
            starts = [None] * count if x0 is None else np.broadcast_to(x0, (count, *x0.shape[1:]))[:, None]
            parts = (problem.part(slice(at, at + 1)) for at in range(count))
            return joined([self.solve(part, replace(controls, x0=x)) for part, x in zip(parts, starts, strict=True)])
        if x0 is None and method.warm(problem) and controls.maxiter != 0:
            rough = Controls(rtol=_WARM_RTOL, maxiter=_WARM_STEPS, setups=self._setups)
            controls = replace(controls, x0=minimize(replace(problem, bounds=Bounds()), rough).x)
        result = self._run(problem, controls)
        if result.converged and self._blur and not self._agrees(problem, result.x):
            return self._finished(result, problem, controls, "the operator is not quite the blur that it was read as")
        if result.reason == "breakdown" and problem.quadratic and not method.batched:
            return self._finished(result, problem, controls, "rounding or a limit stopped it short")
        if not problem.quadratic or controls.xtol is None or result.reason == "noise_norm":
            return result
        if result.reason == "rtol":
            # The user's preconditioner, or none, may leave MN too ill-conditioned for its Ritz values to be trusted.
            doubted = self._scaling is not None and problem.P is not None
            return singular.factored(result, problem, controls, needed=False) if doubted else result
        return self._resolved(result, problem, controls)

    def _run(self, problem: InverseProblem, controls: Controls) -> Result:
        """Run the plan's method and the last test, in the variables that they work in."""
        own = replace(self._own(problem), P=self._P)
        controls = replace(controls, setups=self._setups, searches=self._searches)
        controls = replace(controls, maxiter=singular.most_iterations(problem, controls))
        if self._scaling:
            controls = self._scaling.controls(controls)
        result = as_planned(METHODS[self.plan.method].run(own, controls), self.plan)
        result = LastTest(own, controls).judge(result)
        X = self._scaling.solution(result.x) if self._scaling else result.x
        if self._scaling and problem.P is not None:  # The plan is to name the user's, and not its product with scales.
            result = as_planned(replace(result, plan=usage(problem.P)), self.plan)
        return replace(result, x=problem.bounds.confine(X.astype(problem.dtype, copy=False)))

    def _resolved(self, result: Result, problem: InverseProblem, controls: Controls) -> Result:
        """Go on from a quadratic solve that failed the last test, or passed only by assuming a null space."""
        if result.iterations == controls.maxiter and not result.converged:
            return result
        if self._scaling and result.converged and singular.is_open(problem, controls):
            shortest = self._of_least_norm(problem, controls)
            if shortest:
                return replace(result, x=shortest.x, error=shortest.error)
        # x does not have the least norm if a singular N has been factored, or its columns scaled.
        any_minimizer = self._scaling is not None or (self.plan.method == "direct" and not problem.is_damped)
        result = singular.factored(result, problem, controls, needed=any_minimizer or not result.converged)
        if result.converged or self._scaling or self._is_reserve or not singular.is_open(problem, controls):
            return result
        if may_scale(problem, controls, square_too=True) and ColumnScaling.find(problem):
            return self._finished(result, problem, controls, "the columns differ in size")
        return result

    def _of_least_norm(self, problem: InverseProblem, controls: Controls) -> Result | None:
        """Solve in the user's units, where the iterates have no part in the null space. Return x if it is right.

        That is given as long as a QR factorisation would take, and is not tried where one is cheap.
        """
        maxiter = int(min(orthogonal_cost(problem), DEFAULT_MAXITER))
        if maxiter <= singular.FEW_STEPS:
            return None
        quiet = replace(controls, callback=None, monitor=None, progress=None)
        plain = minimize(problem, replace(quiet, rtol=NULL_ROUNDING, xtol=None, maxiter=maxiter))
        tested = self._run(problem, replace(quiet, x0=plain.x))
        moves = (norm(after - before) / problem.spread(after) for before, after in zip(plain.x, tested.x, strict=True))
        return tested if tested.converged and max(moves) <= DEFAULT_XTOL else None

    def divide(self, Z: NDArray, rtol: float, xtol: float | None, remedy: str) -> NDArray:
        """Return N⁻¹ times a stack. Where only rounding keeps it from `xtol`, the default one will do."""
        if Z.dtype.kind == "c" and self._problem.dtype.kind != "c":
            return by_parts(lambda part: self.divide(part, rtol, xtol, remedy), Z)
        force = Z.astype(np.result_type(self._problem.dtype, np.float64), copy=False)
        result = self.solve(self._problem.forced(force), Controls(rtol=rtol, xtol=xtol))
        is_close = result.reason == "breakdown" and result.error is not None and result.error <= DEFAULT_XTOL
        if not (result.converged or is_close):
            message = f"A solve with AᴴWA + damp²LᴴL did not converge in {result.iterations} iterations; {remedy}."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result.x

    def _own(self, problem: InverseProblem) -> InverseProblem:
        if self._scaling:
            return self._scaling.problem(problem)
        if self._blur is None:
            return problem
        shape = self._blur.dimsd
        weights = problem.weights
        B = problem.B.reshape(-1, *shape).astype(problem.dtype, copy=False)
        return replace(problem, N=self._blur, B=B, weights=None if weights is None else weights.reshape(shape))

    def _agrees(self, problem: InverseProblem, X: NDArray) -> bool:
        """Tell whether the user's operator takes x where our blur does, but for its own rounding.

        A small residual would not do, as N⁻¹ magnifies whatever they differ by.
        """
        assert self._blur
        K = problem.N.K
        X = X / (np.abs(X).max() or np.float64(1))
        X = X.astype(np.result_type(X.dtype, np.float64), copy=False)
        theirs = K.apply_flat(X)
        rounding = _ROUNDINGS * max(np.finfo(K.dtype).eps, np.finfo(theirs.dtype).eps) * self._blur.norm * norm(X)
        return norm(theirs - self._blur.K.apply_flat(X)) <= rounding

    def _finished(self, first: Result, problem: InverseProblem, controls: Controls, why: str) -> Result:
        """Go on with the user's own operator, and by PCGLS if the problem is quadratic."""
        controls = controls.after(first.x, first.iterations)
        planned = replace(controls, method="pcgls") if problem.quadratic else controls
        self._reserve = self._reserve or Engine(problem, planned, self._n_rhs, reserve=True)
        return continued(first, self._reserve.solve(problem, controls), why)


# Solving for the z of ``x = scales · z``, where the columns of a problem are in very different units.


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
