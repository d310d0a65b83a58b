"""Running PCGLS: with the constant deflated, in groups that fit the cache, and with adaptive preconditioning."""

import math
from dataclasses import replace

from kronprec._util.threads import THREADED_SIZE, each, workers
from kronprec.inversion.level import ConstantLevel
from kronprec.preconditioners.adaptive import Review, latest
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.craig import craig
from kronprec.solvers.division import division
from kronprec.solvers.error_estimate import StoppingCriterion
from kronprec.solvers.iteration import State, iterate
from kronprec.solvers.pcgls import Pcgls
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result, joined, restarted, usage
from kronprec.solvers.start import start_pcgls
from kronprec.solvers.stopping import DEFAULT_MAXITER

#: The pixels in a group of right-hand sides. Smaller groups fit the cache, and larger ones make fewer calls.
_GROUP_PIXELS = 70_000
#: Threads take larger groups, so that they seldom wait for the interpreter's lock.
_THREADED_GROUP_PIXELS = 310_000
#: Above this tolerance a periodic blur is solved by one division in Fourier space. Below it, that division's rounding
#: would matter, so it is iterated on.
_DIVISION_RTOL = 1e-12


def run_pcgls(problem: InverseProblem, controls: Controls) -> Result:
    """Solve a quadratic problem with its preconditioner or with none."""
    if problem.ignores_level and (controls.xtol or controls.image_tolerance):
        return ConstantLevel.fit(problem).solve(_in_groups, controls)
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
    """Iterate with the problem's preconditioner. Return the result, and the next preconditioner if it is to restart."""
    P = problem.P if isinstance(problem.P, Preconditioner) else None
    criterion = StoppingCriterion(problem, controls, 0.0 if P is None else P.traits.least)
    # These are one method in exact arithmetic. Take the cheapest form that the preconditioner allows.
    state: State | None = None
    if problem.place:
        problem.place.iterated = True
    elif controls.x0 is None and criterion.rtol.min() > _DIVISION_RTOL:
        state = division(problem)
    if state is None and not problem.place:
        state = craig(problem)
    if state is None and controls.noise_norm is not None and P is not None and P.traits.form is not None:
        state = Pcgls(problem, controls.x0)  # The Toeplitz form gives ‖b − Kx‖ only roughly.
    if state is None:
        state = start_pcgls(problem, controls.x0, criterion.rtol)
    if P is None:
        return iterate(state, criterion, controls), None
    review = Review(P)
    extremes = state.extremes if isinstance(state, Pcgls) else None
    result = iterate(state, criterion, controls, lambda now: review.asks_restart(now, criterion.rtol.min(), extremes))
    return result, review.replacement


def _in_groups(problem: InverseProblem, controls: Controls) -> Result:
    """Solve a large batch in groups, in parallel, unless a callback or a report needs the batch as a whole.

    Only a blur's batch is split, as another operator may not be thread-safe.
    """
    N = problem.N
    count = len(problem.B)
    pixels = N.K.shape[1]
    threads = workers(count * pixels) if pixels < THREADED_SIZE else 1  # A large image's FFTs take all cores already.
    if threads == 1:
        size = max(_GROUP_PIXELS // pixels, 1)
    else:
        size = max(min(_THREADED_GROUP_PIXELS // pixels, math.ceil(count / threads)), 1)
    is_thread_safe = N.K.mixed_precision and N.penalty.name != "custom" and isinstance(problem.P, Preconditioner | None)
    if count <= size or not is_thread_safe or controls.callback or controls.monitor or problem.place:
        return _with_restarts(problem, controls)
    whitened = problem.whitened()

    def solve(rows: slice) -> Result:
        x0 = controls.x0 if controls.x0 is None or len(controls.x0) == 1 else controls.x0[rows]
        noise_norm = None if controls.noise_norm is None else controls.noise_norm[rows]
        return _with_restarts(whitened.part(rows), replace(controls, x0=x0, noise_norm=noise_norm))

    groups = [slice(first, first + size) for first in range(0, count, size)]
    return joined(each(solve, groups, count * pixels if threads > 1 else 0))
