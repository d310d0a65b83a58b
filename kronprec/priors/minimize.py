"""Minimising an objective: by PCGLS if it is quadratic, and otherwise by splitting."""

from kronprec.priors.admm import admm
from kronprec.priors.quadratic import least_squares
from kronprec.priors.task import Controls, Task
from kronprec.priors.weight import Strength
from kronprec.solvers.pcgls import Result


def minimize(task: Task, strength: Strength | float, controls: Controls) -> tuple[Result, float]:
    """Return the result, with x as an image, and the damp. `strength` is the damp, or what the data says of it."""
    damp = strength.weight(task.objective) if isinstance(strength, Strength) else strength
    return (least_squares if task.objective.quadratic else admm)(task, damp, controls), damp
