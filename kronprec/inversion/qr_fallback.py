"""The QR factorisation as a fallback where N is singular to rounding: when it is worth its cost, and how it is used."""

import math
from dataclasses import replace

from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.qr import orthogonal_cost, run_orthogonal
from kronprec.solvers.result import Reason, Result, continued
from kronprec.solvers.stopping import DEFAULT_MAXITER

#: PCGLS gives way to the factorisation once it has cost this many times as much. A solve that would have converged just
#: then takes a tenth longer. A lower ratio wastes less on solves that never converge, and more on those that would.
_COST_RATIO = 10
#: This many iterations take too little time to be worth saving.
FEW_STEPS = 200
#: In exact arithmetic CG takes at most one step for each unknown. After this many, it is taken to have failed.
_STEPS_PER_UNKNOWN = 100
#: A solve that has found a null space has searched for about this many steps, beside the iterations that it reports.
_NULL_SEARCH_STEPS = 20


def may_change_method(problem: InverseProblem, controls: Controls) -> bool:
    """Tell whether the user has asked neither for PCGLS nor for a preconditioner, so that another method may finish."""
    return problem.P is None and controls.method != "pcgls"


def most_iterations(problem: InverseProblem, controls: Controls) -> int | None:
    """Return the user's `maxiter`, or for a quadratic problem with a negligible damp, where PCGLS gives way sooner."""
    if not problem.quadratic or controls.xtol is None or problem.is_damped:
        return controls.maxiter
    may_change = may_change_method(problem, controls)
    steps = _COST_RATIO * orthogonal_cost(problem) if may_change else _STEPS_PER_UNKNOWN * problem.N.K.shape[1]
    qr_follows = may_change and steps < math.inf
    limit = int(min(max(steps, FEW_STEPS), DEFAULT_MAXITER - qr_follows))  # QR counts as one more iteration.
    if controls.maxiter is None:
        return limit
    return min(limit, controls.maxiter) if qr_follows else controls.maxiter


def with_qr(result: Result, problem: InverseProblem, controls: Controls, needed: bool) -> Result:
    """Return the result after a QR factorisation, if that fits in memory and is either `needed` or cheap.

    A weak direction that was taken for a null space nearly always is one, so a mere check must not cost more than the
    solve did. If the user chose the method, its x stays, and only the report of convergence can change.
    """
    cost = orthogonal_cost(problem)
    if cost == math.inf or (not needed and cost > max(result.iterations, _NULL_SEARCH_STEPS)):
        return result
    if not may_change_method(problem, controls):
        return _checked_by_qr(result, problem, controls)
    solved = run_orthogonal(problem, controls)
    if not solved.converged:
        return replace(result, converged=False, reason="breakdown", error=None)
    solved = replace(solved, x=solved.x.astype(problem.dtype))
    if controls.stops_at(solved.x.copy):
        solved = replace(solved, converged=False, reason="callback")
    return continued(result, solved, "N is singular to rounding, so a QR factorisation took its place")


def _checked_by_qr(result: Result, problem: InverseProblem, controls: Controls) -> Result:
    """Return the result with its convergence and its error measured against the solution by QR."""
    check = run_orthogonal(problem, controls, near=result.x)
    if check.converged:
        reason: Reason = "singular" if result.reason == "singular" else "rtol"
    else:
        reason = "maxiter" if result.reason == "maxiter" else "breakdown"
    return replace(result, converged=check.converged, reason=reason, error=check.error)
