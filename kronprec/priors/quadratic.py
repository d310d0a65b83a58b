"""The quadratic objective, with weights and holes, by PCGLS."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._operator import Layout
from kronprec.preconditioners.choice import preconditioner
from kronprec.preconditioners.holes import with_holes
from kronprec.priors.task import Controls, Task
from kronprec.solvers.pcgls import DEFAULT_MAXITER, Result, iterate
from kronprec.solvers.problem import Problem
from kronprec.solvers.settling import Settling


def least_squares(task: Task, damp: float, controls: Controls) -> Result:
    """Solve the weighted problem with the nearest quadratic regulariser."""
    K, weights, P = task.K, task.weights, task.P
    b = (task.b - task.objective.background).astype(task.b.dtype, copy=False)
    layout = Layout(flat=False, batch=False)
    start = None if controls.x0 is None else controls.x0.reshape(1, -1)
    if P is None:
        N = task.normal(damp)
        P = preconditioner(N, damp)
    if weights is not None:
        P, plain = with_holes(P, N, weights > 0), P
        if P is not plain and start is None:  # Holes converge slowly, so start from the solution with them filled.
            problem = Problem(K, b[None], layout, plain, damp / math.sqrt(weights.mean()), P.penalty)
            start = iterate(problem, None, rtol=1e-3, maxiter=100).x.reshape(1, -1)
        K, b = N.K, (np.sqrt(weights) * b).astype(b.dtype)

    rtol, until = 1e-6 if controls.rtol is None else controls.rtol, None
    if controls.settled:
        rtol, until = 1e-11, _until_settled(*controls.settled, controls.progress)
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    problem = Problem(K, b[None], layout, P, damp, P.penalty)
    return iterate(
        problem, start, rtol=rtol, maxiter=maxiter, callback=controls.callback, monitor=controls.monitor, until=until
    )


def held_share(task: Task, damp: float) -> float:
    """Return the share of the pixels round the quadratic solution's sources that lie beyond the bounds.

    It is about a half for stars, which ring against a dark sky, and nearly 0 for extended objects.
    """
    objective = task.objective
    if not objective.bounded or objective.prior:
        return 0.0
    weights = task.weights if task.weights is None else 1.0 * (task.weights > 0)
    x = least_squares(replace(task, weights=weights), damp, Controls(rtol=1e-3, maxiter=30)).x
    x = x.reshape(task.read.dims) if task.read else x
    inside = objective.confine(x.copy())
    energy = np.square(inside - np.median(inside), dtype=np.float64)
    return float(np.sum(ndimage.uniform_filter(1.0 * (inside != x), 7) * energy) / (energy.sum() or 1.0))


def _until_settled(
    allowed: float, view: tuple[slice, ...], progress: Callable[[float], None] | None
) -> Callable[[NDArray], bool]:
    settling, last = Settling(1.0), [0.0]

    def until(x: NDArray) -> bool:
        image = x[view] / allowed
        done, last[0] = settling.after(math.sqrt(np.sum((image - last[0]) ** 2))), image
        if progress:
            progress(settling.progress)
        return done

    return until
