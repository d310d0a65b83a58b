"""The loop of PCGLS."""

import itertools

import numpy as np

from kronprec._threads import norm
from kronprec.solvers.pcgls.division import division
from kronprec.solvers.pcgls.groups import recurrences
from kronprec.solvers.pcgls.state import State
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result
from kronprec.solvers.stopping import Settling

DEFAULT_RTOL, DEFAULT_MAXITER = 1e-6, 10_000
#: A solve that waits for the image to settle also stops at this residual, which is close to rounding.
_SETTLED_RTOL = 1e-11


def run_pcgls(problem: InverseProblem, controls: Controls) -> Result:
    """Solve a quadratic problem whose weights are part of K, with its preconditioner or with none."""
    rtol = _SETTLED_RTOL if controls.settled else DEFAULT_RTOL if controls.rtol is None else controls.rtol
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    direct = division(problem) if controls.x0 is None and rtol > 1e-12 else None
    state: State = direct or recurrences(problem, controls.x0, rtol)
    history, settling, image = [], Settling(1.0), np.zeros(())
    for iteration in itertools.count():
        residual, normal, doubt = state.norms()
        history.append((residual, normal))
        if controls.monitor:
            controls.monitor(iteration, residual.max(), normal.max())
        accurate = normal + doubt <= rtol
        if controls.settled and iteration:
            image, last = state.solution()[0][controls.settled.view] / controls.settled.distance, image
            accurate |= settling.after(norm(image - last))
            if controls.progress:
                controls.progress(settling.progress)
        met = accurate if controls.noise_norm is None else accurate | (residual <= controls.noise_norm)
        state.retire(met | state.stalled)
        if not len(state.active) or iteration == maxiter:
            break
        state.step()
        if controls.callback:
            controls.callback(state.solution())

    reason: Reason = "breakdown" if state.stalled.any() else "maxiter"
    if met.all():
        reason = "rtol" if accurate.all() else "noise_norm"
    return Result(state.solution(), iteration, bool(met.all()), reason, *np.stack(history, axis=1))
