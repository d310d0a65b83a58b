"""Minimising an objective: by PCGLS if it is quadratic, and otherwise by splitting."""

from dataclasses import replace

from numpy.typing import NDArray

from kronprec.priors.admm import admm
from kronprec.priors.quadratic import least_squares
from kronprec.priors.task import Controls, Task
from kronprec.priors.weight import Strength
from kronprec.solvers.pcgls import Result


def minimize(task: Task, strength: Strength | float, controls: Controls) -> tuple[Result, float]:
    """Return the result, with x as an image, and the damp. `strength` is the damp, or what the data says of it."""
    objective = task.objective
    if objective.quadratic:
        damp = strength.quadratic if isinstance(strength, Strength) else strength
        return least_squares(task, damp, controls), damp
    if not isinstance(strength, Strength):
        return admm(task, strength, controls), strength

    def unbounded() -> NDArray:
        weights = task.weights if task.weights is None else 1.0 * (task.weights > 0)
        x = least_squares(replace(task, weights=weights), strength.damp, Controls(rtol=1e-3, maxiter=30)).x
        return x.reshape(task.read.dims) if task.read else x

    damp = strength.weight(objective, unbounded)
    return admm(task, damp, controls), damp
