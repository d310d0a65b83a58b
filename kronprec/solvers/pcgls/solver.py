"""The loop of PCGLS."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec._threads import norm
from kronprec.solvers.pcgls.division import division
from kronprec.solvers.pcgls.dual import dual
from kronprec.solvers.pcgls.groups import recurrences
from kronprec.solvers.pcgls.review import first_preconditioner, review
from kronprec.solvers.pcgls.state import State
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result
from kronprec.solvers.stopping import Settling

DEFAULT_RTOL, DEFAULT_MAXITER = 1e-6, 10_000
#: A solve that waits for the image to settle also stops at this residual, which is close to rounding.
_SETTLED_RTOL = 1e-11
#: A relative normal residual below this is rounding, and further steps learn nothing.
_ROUNDING = 1e-14


def run_pcgls(problem: InverseProblem, controls: Controls) -> Result:
    """Solve a quadratic problem whose weights are part of K, with its preconditioner or with none."""
    rtol = _SETTLED_RTOL if controls.settled else DEFAULT_RTOL if controls.rtol is None else controls.rtol
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    P, problem = problem.P, replace(problem, P=first_preconditioner(problem.P))
    direct = division(problem) if controls.x0 is None and rtol > 1e-12 else None
    goals = Goals(np.full(len(problem.B), rtol), controls.xtol)
    state: State = direct or dual(problem) or recurrences(problem, controls.x0, goals.rtol)
    history, normals, settling, image = [], [], Settling(1.0), np.zeros(())
    for iteration in itertools.count():
        residual, normal, doubt = state.norms()
        history.append((residual, normal))
        normals.append(normal)
        if controls.monitor:
            controls.monitor(iteration, residual.max(), normal.max())
        accurate = goals.met(state, normal + doubt, iteration)
        if controls.settled and iteration:
            image, last = state.solution()[0][controls.settled.view] / controls.settled.distance, image
            accurate |= settling.after(norm(image - last))
            if controls.progress:
                controls.progress(settling.progress)
        met = accurate if controls.noise_norm is None else accurate | (residual <= controls.noise_norm)
        state.retire(met | state.stalled | goals.lost)
        if not len(state.active) or iteration == maxiter:
            break
        if (better := review(P, problem.P, state, normals, rtol)) is not problem.P:
            problem, normals = replace(problem, P=better), []
            state = recurrences(problem, state.solution(), goals.rtol)
            state.retire(met)
        state.step()
        if controls.callback:
            controls.callback(state.solution())

    reason: Reason = "breakdown" if np.any((state.stalled | goals.lost) & ~met) else "maxiter"
    if met.all():
        reason = "rtol" if accurate.all() else "noise_norm"
    return Result(state.solution(), iteration, bool(met.all()), reason, *np.stack(history, axis=1))


class Goals:
    """Each member's test. Where x is not yet within `xtol`, its `rtol` is lowered to where it should be."""

    def __init__(self, rtol: NDArray, xtol: float | None) -> None:
        self.rtol, self.xtol, self._first = rtol, xtol, rtol.copy()
        #: Those that have passed, and those that never can.
        self.passed, self.lost = np.zeros((2, len(rtol)), bool)
        #: The iteration at which to look again in any case.
        self._due = np.full(len(rtol), np.inf)

    def met(self, state: State, normal: NDArray, iteration: int) -> NDArray:
        """Tell which members are accurate, given their normal residuals."""
        if not self.xtol:
            return normal <= self.rtol
        ready = (normal <= self.rtol) | ((normal <= self._first) & ((iteration >= self._due) | state.stalled))
        if len(members := np.flatnonzero(ready & ~self.passed & ~self.lost)):
            errors = state.errors(members, self.xtol)
            self.passed[members] = errors <= self.xtol
            self.lost[members] = (errors > self.xtol) & (normal[members] < _ROUNDING) & (iteration > 0)
            self.rtol[members] = normal[members] * np.clip(self.xtol / (errors + self.xtol / 2), 0.01, 0.7)
            self._due[members] = 1.5 * iteration + 1
        return self.passed.copy()
