"""The one place that picks a solver."""

import math
from dataclasses import replace

import numpy as np

from kronprec.preconditioners.choice.rules import choose_preconditioner
from kronprec.preconditioners.masked import with_mask
from kronprec.solvers.admm.solver import run_admm
from kronprec.solvers.edges.solver import run_edges, suits_edges
from kronprec.solvers.pcgls.solver import run_pcgls
from kronprec.solvers.problem import Controls, InverseProblem, Setups
from kronprec.solvers.result import Result, continued, derived, joined


def minimize(problem: InverseProblem, controls: Controls) -> Result:
    """Solve by ADMM if the problem is not quadratic, on the edges where that applies, and otherwise by PCGLS."""
    count, x0 = len(problem.B), controls.x0
    # The solve on the edges takes no first guess and no preconditioner, and cannot show a batch in step.
    free = x0 is None and problem.P is None and controls.maxiter != 0
    watched = count > 1 and bool(controls.callback or controls.monitor)
    if problem.quadratic and not (free and not watched and suits_edges(problem)):
        stock = free and not problem.N.native and problem.weights is None and problem.N.exact_blur is not None
        return (_by_own_blur if stock else _by_pcgls)(problem, controls)
    if count > 1:
        controls = replace(controls, setups=controls.setups or Setups())
        starts = [None] * count if x0 is None else np.broadcast_to(x0, (count, *x0.shape[1:]))[:, None]
        members = zip(problem.B, starts, strict=True)
        return joined([minimize(replace(problem, B=b[None]), replace(controls, x0=start)) for b, start in members])
    if not problem.quadratic:
        return run_admm(problem, controls)
    first = run_edges(problem, controls)
    return _finished(first, problem, controls) if first.reason == "breakdown" else first


def solver_name(problem: InverseProblem) -> str:
    """Say what `minimize` would pick."""
    if not problem.quadratic:
        return "ADMM"
    return "the solve on the edges, with no preconditioner of this kind" if suits_edges(problem) else "PCGLS"


def _by_own_blur(problem: InverseProblem, controls: Controls) -> Result:
    """Iterate with our own blur, whose products are faster, and check x with the operator that was read as it."""
    first = _by_pcgls(replace(problem, N=problem.N.as_blur()), controls)
    first = derived([first], first.x.astype(problem.dtype, copy=False))
    if not first.converged or run_pcgls(problem, Controls(first.x, controls.rtol, maxiter=0)).converged:
        return first
    return _finished(first, problem, controls)


def _finished(first: Result, problem: InverseProblem, controls: Controls) -> Result:
    """Go on from a result that fell short."""
    left = controls.maxiter and controls.maxiter - first.iterations
    return continued(first, _by_pcgls(problem, replace(controls, x0=first.x, maxiter=left)))


def _by_pcgls(problem: InverseProblem, controls: Controls) -> Result:
    """Take the data's level out where x has only to settle, put the weights into K, and choose the preconditioner."""
    N, B, weights, P, level = problem.N.weighted(problem.weights), problem.B, problem.weights, problem.P, 0.0
    if controls.settled and problem.ignores_level and N.blurs:
        B, level = B - np.float64(mean := controls.settled.contrast.mean), mean / problem.N.blurs[0].kernel.sum()
        controls = replace(controls, x0=None if controls.x0 is None else controls.x0 - level)
    if P is None and weights is None:
        P = controls.set_up((N.K, N.damp), lambda: choose_preconditioner(N, len(B)))
    elif P is None and weights is not None:
        P = with_mask(plain := choose_preconditioner(N), N, weights > 0)
        if (
            P is not plain and controls.x0 is None
        ):  # Holes converge slowly, so start from the solution with them filled.
            whole = InverseProblem(problem.N, B, P=plain).at(N.damp / math.sqrt(weights.mean()))
            controls = replace(controls, x0=run_pcgls(whole, Controls(rtol=1e-3, maxiter=100)).x)
    B = B if weights is None else (np.sqrt(weights, dtype=np.float64) * B).astype(problem.dtype)
    result = run_pcgls(InverseProblem(N, B, P=P), controls)
    return derived([result], result.x + level) if level else result
