"""Running PCGLS: without the data's level, in groups that fit the cache, and restarted with a better preconditioner."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from kronprec._util.threads import THREADED_SIZE, each, inners, norm, workers
from kronprec.operators.base import flatten
from kronprec.preconditioners.adaptive import Review, latest
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.craig import craig
from kronprec.solvers.division import division
from kronprec.solvers.error_estimate import StoppingCriterion
from kronprec.solvers.iteration import State, iterate
from kronprec.solvers.pcgls import Pcgls, start_pcgls
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result, joined, restarted, usage
from kronprec.solvers.stopping import DEFAULT_MAXITER

#: The pixels in a group of right-hand sides. Threads take larger ones, so that they seldom wait for the interpreter.
_GROUP = 70_000
_THREADED_GROUP = 310_000
#: Below this tolerance a periodic blur is iterated on, so that its residual is the true one.
_DIVISION_RTOL = 1e-12


def run_pcgls(problem: InverseProblem, controls: Controls) -> Result:
    """Solve a quadratic problem with its preconditioner or with none."""
    if problem.ignores_level and (controls.xtol or controls.settled):
        return _without_level(problem, controls)
    return _in_groups(problem, controls)


def _with_restarts(problem: InverseProblem, controls: Controls) -> Result:
    """Iterate, and go on from x whenever the review asks for another preconditioner."""
    problem = problem.whitened()
    controls = replace(controls, maxiter=DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter)
    P = latest(problem.P) if isinstance(problem.P, Preconditioner) else problem.P
    result, replacement = _one_run(replace(problem, P=P), controls)
    while replacement is not None:
        P = replacement
        more, replacement = _one_run(replace(problem, P=P), controls.after(result.x, result.iterations))
        result = restarted(result, more)
    return replace(result, plan=usage(latest(P) if isinstance(P, Preconditioner) else P))


def _one_run(problem: InverseProblem, controls: Controls) -> tuple[Result, Preconditioner | None]:
    """Return the result with the problem's preconditioner, and the next one if that was interrupted."""
    P = problem.P if isinstance(problem.P, Preconditioner) else None
    criterion = StoppingCriterion(problem, controls, 0.0 if P is None else P.traits.least)
    # One method, in whichever arithmetic its preconditioner allows.
    exact = division(problem) if controls.x0 is None and criterion.rtol.min() > _DIVISION_RTOL else None
    state: State = exact or craig(problem) or start_pcgls(problem, controls.x0, criterion.rtol)
    if P is None:
        return iterate(state, criterion, controls), None
    review = Review(P)
    extremes = state.extremes if isinstance(state, Pcgls) else None
    result = iterate(state, criterion, controls, lambda now: review.asks_restart(now, criterion.rtol.min(), extremes))
    return result, review.replacement


def _in_groups(problem: InverseProblem, controls: Controls) -> Result:
    """Solve a large batch in groups, side by side on the cores, unless the user watches it as a whole.

    Only a blur's is split, as another operator may not be thread-safe.
    """
    N = problem.N
    count = len(problem.B)
    pixels = N.K.shape[1]
    threads = workers(count * pixels) if pixels < THREADED_SIZE else 1  # A large image's FFTs take all cores already.
    size = max(1, _GROUP // pixels if threads == 1 else min(_THREADED_GROUP // pixels, math.ceil(count / threads)))
    ours = N.K.single and N.penalty.name != "custom" and isinstance(problem.P, Preconditioner | None)
    if count <= size or not ours or controls.callback or controls.monitor:
        return _with_restarts(problem, controls)
    whitened = problem.whitened()

    def solve(rows: slice) -> Result:
        x0 = controls.x0 if controls.x0 is None or len(controls.x0) == 1 else controls.x0[rows]
        noise_norm = None if controls.noise_norm is None else controls.noise_norm[rows]
        return _with_restarts(whitened.part(rows), replace(controls, x0=x0, noise_norm=noise_norm))

    groups = [slice(first, first + size) for first in range(0, count, size)]
    return joined(each(solve, groups, count * pixels if threads > 1 else 0))


def _without_level(problem: InverseProblem, controls: Controls) -> Result:
    """Solve for x less the constant that fits best, which costs no penalty and would hide x's error."""
    flat, levels = _levels(problem)
    rest = replace(problem, B=problem.B - levels.reshape(-1, *[1] * len(problem.N.dimsd)) * flat)
    levels = levels.reshape(-1, *[1] * len(problem.N.dims))
    watch = controls.callback

    def restored(X: NDArray) -> NDArray:
        return np.add(X, levels, out=X).astype(problem.dtype, copy=False)

    x0 = None if controls.x0 is None else controls.x0 - levels
    result = _in_groups(rest, replace(controls, x0=x0, callback=watch and (lambda X: watch(restored(X)))))
    norms = result.residual_norms
    normals = result.normal_residuals
    from_zero = x0 is None

    @cache
    def history() -> tuple[NDArray, NDArray]:
        """Return them as they would be with the level left in."""
        whole = _sizes(problem, adjoint=True)
        scaled = normals * _sizes(rest, adjoint=True) / np.where(whole > 0, whole, 1)
        if from_zero:
            return np.vstack([_sizes(problem, adjoint=False), norms[1:]]), np.vstack([whole > 0, scaled[1:]])
        return norms, scaled

    return replace(result, x=restored(result.x), _history=history)


def _levels(problem: InverseProblem) -> tuple[NDArray | float, NDArray]:
    """Return K times a constant 1, and the constant x that fits each b best."""
    N = problem.N
    B = flatten(problem.B)
    if problem.gain:
        return problem.gain, B.mean(axis=1, dtype=np.result_type(B.dtype, np.float64)) / problem.gain
    flat = N.K.apply_flat(np.ones((1, *N.dims)))[0]
    weighted = flat if problem.weights is None else flat * problem.weights.ravel()
    seen = norm(flat) > 1e-3 * N.norm * math.sqrt(N.K.shape[1]) and weighted.any()
    return flat.reshape(N.dimsd), np.vecdot(weighted, B) / np.vecdot(weighted, flat) if seen else np.zeros(len(B))


def _sizes(problem: InverseProblem, adjoint: bool) -> NDArray:
    """Return each ``‖b‖`` or each ``‖Kᴴb‖``."""
    problem = problem.whitened()
    rows = flatten(problem.B).astype(np.result_type(problem.dtype, np.float64))
    rows = problem.N.K.apply_flat(rows, adjoint=True) if adjoint else rows
    return np.sqrt(inners(rows, rows))
