"""What the data says of the regularisation, for any operator."""

import math
from dataclasses import replace

import numpy as np

from kronprec.priors.quadratic import held_share
from kronprec.priors.task import Task
from kronprec.priors.weight import Strength
from kronprec.solvers.parameters import default_damp, noise_variance, normalized
from kronprec.solvers.survey import Survey, noise_deviation, shared_damp
from kronprec.structure.normal import Normal


def choose_strength(N: Normal, tasks: list[Task]) -> Strength:
    """Return one strength for tasks that share the operator that N describes."""
    strength = _from_noise(N, tasks)
    return replace(strength, held=held_share(tasks[0], strength.damp))


def _from_noise(N: Normal, tasks: list[Task]) -> Strength:
    objective = tasks[0].objective
    B = np.array([task.b - task.objective.background for task in tasks]).reshape(-1, *N.dimsd)
    variances = [
        objective.variances(task.b, None)
        if task.weights is None
        else objective.variances(task.b[task.weights > 0], task.weights[task.weights > 0])
        for task in tasks
    ]
    variance, peak = float(np.mean(variances)), float(np.abs(B).max()) or 1.0
    weights = tasks[0].weights
    if weights is not None and not (N.blurs and np.mean(weights > 0) > 0.8):
        # Filled-in entries are then no guide, so the rule is run on the weighted operator itself.
        scaled = replace(tasks[0], weights=weights * np.mean(1 / weights[weights > 0]))
        N, B = scaled.normal(0.0), B[:1] * np.sqrt(scaled.weights).reshape(N.dimsd)  # type: ignore[arg-type]
    elif not objective.quadratic and N.exact_blur is not None and B.dtype.kind == "f":
        surveys = [Survey.of(N, frame, peak) for frame in B]
        damp = shared_damp(surveys)
        return Strength(damp, noise_deviation(surveys, damp), variance)
    damp, curves = default_damp(N, normalized(B))
    # The curves sum over the batch.
    return Strength(damp, peak * math.sqrt(noise_variance(curves, damp) / len(B)), variance)
