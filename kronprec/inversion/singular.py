"""When a QR factorisation is worth its cost, where N is singular to rounding, and what becomes of its verdict."""

import math
from dataclasses import replace

from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.qr import orthogonal_cost, run_orthogonal
from kronprec.solvers.result import Reason, Result, continued
from kronprec.solvers.stopping import DEFAULT_MAXITER

#: PCGLS gives way to the factorisation once it has cost this many times as much. A solve that would have ended just
#: then loses a tenth.
_PATIENCE = 10
#: So many iterations take too little time to be worth saving.
FEW_STEPS = 200
#: CG would end in one step for each unknown but for rounding. After this many times as long, it will not.
_SWEEPS = 100
#: A solve that has found a null space has searched for about this many steps, beside those that it counts.
_SEARCH = 20


def is_open(problem: InverseProblem, controls: Controls) -> bool:
    """Tell whether the user has left it open how x is found."""
    return problem.P is None and controls.method != "pcgls"


def most_iterations(problem: InverseProblem, controls: Controls) -> int | None:
    """Return the user's `maxiter`; or for a quadratic problem with next to no damp, as many as are worth a wait."""
    if controls.maxiter is not None or not problem.quadratic or controls.xtol is None or problem.is_damped:
        return controls.maxiter
    steps = _PATIENCE * orthogonal_cost(problem) if is_open(problem, controls) else _SWEEPS * problem.N.K.shape[1]
    return int(min(max(steps, FEW_STEPS), DEFAULT_MAXITER))


def factored(result: Result, problem: InverseProblem, controls: Controls, needed: bool) -> Result:
    """Return the result as it stands after the factorisation, if that fits and is `needed` or cheap.

    A null space that has been assumed nearly always is one, so a mere check must not cost more than the solve did.
    Where the user has chosen the method, its x stays, and only the verdict on it can change.
    """
    cost = orthogonal_cost(problem)
    if cost == math.inf or (not needed and cost > max(result.iterations, _SEARCH)):
        return result
    if not is_open(problem, controls):
        return _checked(result, problem, controls)
    solved = run_orthogonal(problem, controls)
    if not solved.converged:
        return replace(result, converged=False, reason="breakdown", error=None)
    solved = replace(solved, x=solved.x.astype(problem.dtype))
    if controls.callback:
        controls.callback(solved.x.copy())
    return continued(result, solved, "N is singular to rounding, so a QR factorisation took its place")


def _checked(result: Result, problem: InverseProblem, controls: Controls) -> Result:
    check = run_orthogonal(problem, controls, near=result.x)
    if check.converged:
        reason: Reason = "singular" if result.reason == "singular" else "rtol"
    else:
        reason = "maxiter" if result.reason == "maxiter" else "breakdown"
    return replace(result, converged=check.converged, reason=reason, error=check.error)
