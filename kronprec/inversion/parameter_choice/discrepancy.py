"""Meeting the discrepancy principle on a small problem by true solves.

The search for a damp models a blur's residual by Fourier modes, which is rough where the edges are much of the image.
"""

import math
from collections.abc import Sequence
from functools import cache

from scipy import optimize

from kronprec._util.precision import LARGE
from kronprec._util.threads import norm
from kronprec.inversion.engine import minimize
from kronprec.operators.base import flatten
from kronprec.solvers.problem import Controls, InverseProblem

#: Beyond this many unknowns the model is within a few percent, and each further solve would cost more.
_MOST_UNKNOWNS = 2 * LARGE
#: A residual within this share of the noise's norm is accepted, and so is a damp within it of the root.
_CLOSE = 0.02
#: The root is looked for in so many steps, each of which changes the damp by this factor.
_STEPS = 6
_FACTOR = 2.0


def corrected_damp(problems: Sequence[InverseProblem], damp: float, noise_norm: float) -> float:
    """Return the damp near this one at which the quadratic problems' joint residual has this norm, if there is one."""
    if not problems[0].quadratic or problems[0].N.K.shape[1] > _MOST_UNKNOWNS or not (damp and noise_norm):
        return damp

    @cache
    def excess(log_damp: float) -> float:
        misfit = math.hypot(*(_misfit(problem.at(math.exp(log_damp))) for problem in problems))
        return misfit / noise_norm - 1

    here = math.log(damp)
    for _ in range(_STEPS):
        if abs(excess(here)) <= _CLOSE:
            return math.exp(here)
        there = here - math.copysign(math.log(_FACTOR), excess(here))
        if excess(here) * excess(there) < 0:
            return math.exp(optimize.brentq(excess, here, there, xtol=_CLOSE))
        here = there
    return damp


def _misfit(problem: InverseProblem) -> float:
    x = minimize(problem, Controls()).x
    whitened = problem.whitened()
    return norm(whitened.N.K.apply_flat(x) - flatten(whitened.B))
