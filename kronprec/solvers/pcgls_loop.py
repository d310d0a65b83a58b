"""The loop of PCGLS."""

import itertools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec._util.lazy import later
from kronprec._util.threads import THREADED_SIZE, each, inners, norm, workers
from kronprec.operators.base import flatten
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.bet import Bet
from kronprec.solvers.craig import dual
from kronprec.solvers.division import division
from kronprec.solvers.error_estimate import Goals, quiet_residual
from kronprec.solvers.pcgls import Distance, Recurrence, State
from kronprec.solvers.plan import Plan, using
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result, ended
from kronprec.solvers.stopping import DEFAULT_MAXITER, DEFAULT_RTOL, Settling

#: A solve that waits for the image to settle also stops at this residual, which is close to rounding.
_SETTLED_RTOL = 1e-11


def run_pcgls(problem: InverseProblem, controls: Controls, plan: Plan) -> Result:
    """Solve a quadratic problem with its preconditioner or with none. Where x is judged, its level is taken out."""
    if not (problem.ignores_level and (controls.xtol or controls.settled)):
        return _iterate(problem, controls, plan)
    flat, levels = _levels(problem)
    rest = replace(problem, B=problem.B - levels.reshape(-1, *[1] * len(problem.N.dimsd)) * flat)
    levels, start, watch = levels.reshape(-1, *[1] * len(problem.N.dims)), controls.x0, controls.callback

    def restored(X: NDArray) -> NDArray:
        return np.add(X, levels, out=X).astype(problem.dtype, copy=False)

    controls = replace(controls, x0=None if start is None else start - levels)
    result = _iterate(rest, replace(controls, callback=watch and (lambda X: watch(restored(X)))), plan)
    histories = result.residual_norms, result.normal_residuals

    def history(index: int) -> NDArray:
        """Return one as it would be with the level left in."""
        whole, part = _sizes(problem, index), _sizes(rest, index)
        rows = histories[index] * (part / np.where(whole > 0, whole, 1) if index else 1)
        return np.vstack([whole > 0 if index else whole, rows[1:]]) if start is None else rows

    norms, normals = later(lambda: history(0)), later(lambda: history(1))
    return replace(result, x=restored(result.x), residual_norms=norms, normal_residuals=normals)


def _levels(problem: InverseProblem) -> tuple[NDArray | float, NDArray]:
    """Return K times a constant 1, and the constant x that fits each b best."""
    N, B = problem.N, flatten(problem.B)
    if problem.gain:
        return problem.gain, B.mean(axis=1, dtype=np.result_type(B.dtype, np.float64)) / problem.gain
    flat = N.K.apply_flat(np.ones((1, *N.dims)))[0]
    weighted = flat if problem.weights is None else flat * problem.weights.ravel()
    seen = norm(flat) > 1e-3 * N.norm * math.sqrt(N.K.shape[1]) and weighted.any()
    return flat.reshape(N.dimsd), np.vecdot(weighted, B) / np.vecdot(weighted, flat) if seen else np.zeros(len(B))


def _sizes(problem: InverseProblem, adjoint: int) -> NDArray:
    """Return each ``‖b‖`` or each ``‖Kᴴb‖``."""
    problem = problem.whitened()
    rows = flatten(problem.B).astype(np.result_type(problem.dtype, np.float64))
    rows = problem.N.K.apply_flat(rows, adjoint=True) if adjoint else rows
    return np.sqrt(inners(rows, rows))


def _iterate(problem: InverseProblem, controls: Controls, plan: Plan) -> Result:
    rtol = _SETTLED_RTOL if controls.settled else DEFAULT_RTOL if controls.rtol is None else controls.rtol
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    goals, start, bet = Goals(problem, rtol, controls), controls.x0, Bet(problem.P)
    problem = replace(problem.whitened(), P=bet.used)
    # One method, in whichever arithmetic its preconditioner allows.
    exact = division(problem) if start is None and rtol > 1e-12 else None
    state: State = exact or dual(problem) or recurrences(problem, start, goals.rtol)
    history, settling, image = [], Settling(1.0), np.zeros(())
    quiet = quiet_residual(problem, controls.settled.distance) if controls.settled else 0.0
    for iteration in itertools.count():
        residual, normal, doubt = state.norms()
        history.append((residual, normal))
        if controls.monitor:
            controls.monitor(iteration, residual.max(), normal.max())
        accurate = goals.met(problem, state, normal + doubt, iteration)
        if controls.settled and iteration:
            image, last = state.solution()[0][controls.settled.view] / controls.settled.distance, image
            accurate |= settling.after(norm(image - last)) & (normal <= quiet)
            if controls.progress:
                controls.progress(settling.progress)
        met = accurate if controls.noise_norm is None else accurate | (residual <= controls.noise_norm)
        if (stopping := met | state.stalled | goals.lost | (iteration == maxiter)).any():
            goals.record(problem, state, stopping, accurate)
            state.retire(stopping)
        if not len(state.active):
            break
        if bet.changed(normal.max(), goals.rtol.min(), state.extremes if isinstance(state, Recurrence) else None):
            problem = replace(problem, P=bet.used)
            state = recurrences(problem, state.solution(), goals.rtol)
            state.retire(stopping)
        state.step()
        if controls.callback:
            controls.callback(state.solution())

    reason: Reason = "breakdown" if np.any((state.stalled | goals.lost) & ~met) else "maxiter"
    if met.all():
        reason = "noise_norm" if not accurate.all() else "singular" if goals.singular else "rtol"
    return ended(state.solution(), history, reason, float(goals.errors.max()), using(plan, bet.held))


# A large batch of right-hand sides, in groups that fit the cache and step side by side on the cores.

#: The pixels in a group. Threads take larger ones, so that they seldom wait for the interpreter.
_ALONE, _THREADED = 70_000, 310_000


def recurrences(problem: InverseProblem, start: NDArray | None, rtol: NDArray) -> State:
    """Return the state of PCGLS. Only a blur's batch is split, as another operator may not be thread-safe."""
    count, pixels = len(problem.B), problem.N.K.shape[1]
    threads = workers(count * pixels) if pixels < THREADED_SIZE else 1  # A large image's FFTs take all cores already.
    size = max(1, _ALONE // pixels if threads == 1 else min(_THREADED // pixels, math.ceil(count / threads)))
    N, P = problem.N, problem.P
    ours = N.K.single and N.penalty.name != "custom" and (P is None or isinstance(P, Preconditioner))
    return Groups(problem, start, rtol, size, threads) if ours and count > size else Recurrence(problem, start, rtol)


class Groups:
    """A `State` made of one `Recurrence` for every `size` right-hand sides."""

    def __init__(self, problem: InverseProblem, start: NDArray | None, rtol: NDArray, size: int, threads: int) -> None:
        def begin(rows: slice) -> Recurrence:
            guess = start if start is None or len(start) == 1 else start[rows]
            return Recurrence(problem.part(rows), guess, rtol[rows])

        self._rows = [slice(first, first + size) for first in range(0, len(problem.B), size)]
        self._shared = len(problem.B) * problem.N.K.shape[1] if threads > 1 else 0
        self._groups = each(begin, self._rows, self._shared)

    @property
    def active(self) -> NDArray:
        return np.concatenate([rows.start + group.active for rows, group in zip(self._rows, self._groups, strict=True)])

    @property
    def stalled(self) -> NDArray:
        return np.concatenate([group.stalled for group in self._groups])

    def step(self) -> None:
        each(Recurrence.step, [group for group in self._groups if len(group.active)], self._shared)

    def norms(self) -> NDArray:
        return np.hstack([group.norms() for group in self._groups])

    def distances(self, members: NDArray) -> list[Distance]:
        own = (members[(members >= rows.start) & (members < rows.stop)] - rows.start for rows in self._rows)
        return [found for group, some in zip(self._groups, own, strict=True) for found in group.distances(some)]

    def retire(self, finished: NDArray) -> None:
        for rows, group in zip(self._rows, self._groups, strict=True):
            group.retire(finished[rows])

    def solution(self) -> NDArray:
        return np.concatenate([group.solution() for group in self._groups])
