"""The last test within bounds: solve on the free variables, and check the signs of the bounds' multipliers.

Steps that have become small prove nothing, as a direction of small curvature may not have begun to move. Newton's step
does, and it is a quadratic solve, with that solve's own test of its error. Where the step is long, it is taken, and the
test becomes the projected Newton method of Bertsekas (1982).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import inner, norm
from kronprec.operators.base import product
from kronprec.solvers.extrapolation import BOUNDED_XTOL
from kronprec.solvers.problem import Bounds, Controls, Face, InverseProblem
from kronprec.solvers.result import Reason, Result, ended, usage
from kronprec.solvers.stopping import DEFAULT_MAXITER

#: The fraction of the tolerance that is left to the error of Newton's step. The rest is for the step itself. A larger
#: one makes each solve cheaper, and the test harder to pass.
_SOLVE_SHARE = 0.6
#: The test gives up after this many of Newton's steps, and a line search after this many halvings.
_MOST_STEPS = 100
_HALVINGS = 30
#: A step to a bound is this much longer, so that rounding cannot leave it short.
_PAST_ROUNDING = 1 + 1e-9
#: A target is good enough if at most this fraction of the step lies outside the bounds. Less takes more solves a step.
_OUTSIDE = 0.1
#: A variable that is pressed towards a bound counts as on it, if it is within this fraction of the tolerance.
#: A larger one finds the active set sooner, and uses up more of the tolerance.
_NEAR = 0.05
#: A multiplier has no sign if it is within this factor of what one rounding of the data does to it.
_ROUNDINGS = 10

#: Solves the quadratic problem on a face, from the start in the controls.
FaceSolver = Callable[[InverseProblem, Controls], Result]


def run_newton(
    problem: InverseProblem, controls: Controls, proposed: Result, floor: float, solve: FaceSolver, snapped: bool
) -> Result:
    """Go on from a proposed x until Newton's step is short. `floor` stands for N's least eigenvalue, or is 0.

    If variables were `snapped` onto their bounds, the multipliers are spoilt until after a solve.
    """
    most = _MOST_STEPS if controls.maxiter is None else controls.maxiter - proposed.iterations
    point = Point(problem, proposed.x[0].astype(np.float64))
    history: list[tuple[float, float]] = []
    memory = 0
    budget = DEFAULT_MAXITER
    # The variables that were free in the latest run of short steps. Their release is known to change little.
    cleared = np.zeros(point.x.shape, bool)
    releases = not snapped
    reason: Reason | None = None
    monitor = controls.after(proposed.x, proposed.iterations).monitor

    def record(error: float) -> None:
        if monitor:
            monitor(len(history), point.misfit, error)
        history.append((point.misfit, error))

    while reason is None:
        error = point.bound(floor)
        if error <= BOUNDED_XTOL:
            record(error)
            reason = "rtol"
            break
        free = point.free(floor) if releases else point.off_bounds()
        step = _newton_step(point, free, floor, solve, budget)
        budget -= step.iterations
        error = step.length + step.error
        record(error)
        memory = max(memory, step.memory)
        is_close = error <= BOUNDED_XTOL
        is_whole = step.target is step.downhill  # Otherwise it may be short only because variables were held.
        cleared = step.free | (cleared & is_whole)
        # A multiplier that has the wrong sign at the target frees a variable. The next step shows what comes of that.
        if is_close and error + Point(problem, step.target).bound(floor, ~cleared) <= BOUNDED_XTOL:
            reason = "rtol"
        elif len(history) > most or not budget:
            reason = "maxiter" if budget and controls.maxiter is not None else "breakdown"
        elif not releases:
            releases = True
            point = point.lower_at(step.target) or point
        elif math.isinf(error):
            reason = "breakdown"
        else:
            lower = point.lower_at(step.target) or point.lower_towards(step.downhill)
            if lower is None:
                reason = "rtol" if is_close and is_whole else "breakdown"
            else:
                point = lower
                cleared &= is_close and is_whole
        if reason is None and controls.callback and controls.callback(point.x[None].astype(problem.dtype)):
            error = point.bound(floor)
            record(error)
            reason = "callback"
    return ended(point.x[None], history, reason, error, usage(memory=memory))


class Step(NamedTuple):
    """Newton's step on a face. Its length and its own error are relative to x's variation."""

    free: NDArray
    target: NDArray
    length: float
    error: float
    #: The target on all of x's free variables. It may lie far outside the bounds, but the way to it leads downhill.
    downhill: NDArray
    iterations: int
    memory: int


def _newton_step(point: "Point", free: NDArray, floor: float, solve: FaceSolver, most: int) -> Step:
    """Solve on the free variables. While that leads far outside the bounds, hold those that cross them, and repeat."""
    problem = point.problem
    x = point.x
    unbounded = replace(problem, bounds=Bounds(), B=problem.B.astype(np.float64, copy=False))
    start = point.snapped()
    free = free & (start == x)
    downhill = None
    iterations = 0
    while True:
        controls = Controls(start[None], rtol=1.0, xtol=_SOLVE_SHARE * BOUNDED_XTOL, maxiter=most - iterations)
        solved = solve(replace(unbounded, face=Face(free.ravel(), floor, point.error_scale)), controls)
        assert solved.plan
        iterations += solved.iterations
        target = np.where(free, solved.x[0], start)
        if downhill is None:
            downhill = target
        error = solved.error if solved.converged and solved.error is not None else math.inf
        length = point.relative(target - x)
        inside = problem.bounds.confine(target.copy())
        crossed = inside != target
        is_final = length + error <= BOUNDED_XTOL or not crossed.any() or iterations >= most
        if is_final or (point.relative(target - inside) <= _OUTSIDE * length and point.is_lowered_by(inside)):
            return Step(free, target, length, error, downhill, iterations, solved.plan.memory)
        free = free & ~crossed
        start = np.where(crossed, inside, start)


class Point:
    """An x, with the objective's gradient there, on the user's own operator and in double precision."""

    def __init__(self, problem: InverseProblem, x: NDArray) -> None:
        self.problem = problem
        self.x = x
        N = problem.N
        residual = product(N.K, x) - problem.B.reshape(N.K.dimsd)
        self.misfit = math.sqrt(inner(residual, self._weighted(residual)))
        self.gradient = self._weighted_adjoint(residual) + N.damp**2 * N.penalty.gram(x[None])[0]

    def _weighted(self, data: NDArray) -> NDArray:
        weights = self.problem.weights
        return data if weights is None else weights.reshape(data.shape) * data

    def _weighted_adjoint(self, data: NDArray) -> NDArray:
        return product(self.problem.N.K, self._weighted(data), adjoint=True).reshape(self.x.shape)

    def relative(self, step: NDArray) -> float:
        """Return a step's length over x's variation: the greater, if the columns are equilibrated, in the two units."""
        scales = self.problem.column_scales
        variation = self.problem.variation
        length = norm(step) / variation(self.x)
        return length if scales is None else max(length, norm(scales * step) / variation(scales * self.x))

    @cached_property
    def error_scale(self) -> float:
        """What a step of unknown direction is measured against."""
        scales = self.problem.column_scales
        variation = self.problem.variation
        if scales is None:
            return variation(self.x)
        return min(variation(self.x), variation(scales * self.x) / scales.max())

    def snapped(self) -> NDArray:
        """Return x with the variables on their bounds that are pressed towards them and nearly there, if that gains."""
        reach = _NEAR * BOUNDED_XTOL * self.error_scale / math.sqrt(self.x.size)
        moved = self.x - reach * np.sign(self.gradient)
        inside = self.problem.bounds.confine(moved.copy())
        snapped = np.where(inside != moved, inside, self.x)
        return snapped if np.any(snapped != self.x) and self.is_lowered_by(snapped) else self.x

    def off_bounds(self) -> NDArray:
        """Return the variables that do not lie on a bound."""
        return self.problem.bounds.free(self.x, np.zeros(self.x.shape))

    def free(self, floor: float) -> NDArray:
        """Return the variables that no bound holds. If `floor` is 0, a multiplier at rounding holds nothing."""
        unsigned = np.abs(self.gradient) <= (0.0 if floor else self._rounding)
        return self.problem.bounds.free(self.x, self.gradient) | unsigned

    @cached_property
    def _rounding(self) -> NDArray:
        b = self.problem.B.reshape(self.problem.N.K.dimsd)
        noise = np.finfo(np.float64).eps * generator().standard_normal(b.shape) * b
        return _ROUNDINGS * np.abs(self._weighted_adjoint(noise))

    def bound(self, floor: float, among: NDArray | bool = True) -> float:
        """Return how far the gradient on some variables can carry x, over its variation, if N is at least `floor`."""
        free = among & self.free(floor)
        if not floor:
            return math.inf if free.any() else 0.0
        return norm(self.gradient * free) / floor / self.error_scale

    def is_lowered_by(self, x: NDArray) -> bool:
        """Tell whether the objective is lower at x. The change is computed itself, so that it does not cancel."""
        N = self.problem.N
        step = x - self.x
        image = product(N.K, step)
        curvature = inner(image, self._weighted(image)) + N.damp**2 * inner(step, N.penalty.gram(step[None])[0])
        return inner(step, self.gradient) + curvature / 2 < 0

    def lower_at(self, target: NDArray) -> "Point | None":
        """Return the target's projection on the bounds, if that lowers the objective."""
        x = self.problem.bounds.confine(target.copy())
        return Point(self.problem, x) if self.is_lowered_by(x) else None

    def lower_towards(self, target: NDArray) -> "Point | None":
        """Return the first point that lowers the objective, on the projection of ever shorter steps to the target.

        One of them ends on the first bound in the way. Halving alone would only ever creep up to it.
        """
        step = target - self.x
        room = self.problem.bounds.confine(target.copy()) - self.x
        is_blocked = (room != step) & (room != 0)
        first_bound = np.min(room[is_blocked] / step[is_blocked] * _PAST_ROUNDING, initial=1.0)
        lengths = np.union1d(0.5 ** np.arange(_HALVINGS), first_bound)[::-1]
        return next(filter(None, (self.lower_at(self.x + length * step) for length in lengths)), None)
