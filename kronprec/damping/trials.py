"""The curves of a problem that no basis diagonalises, from a few preconditioned solves.

With the influence matrix ``F = K N⁻¹ Kᴴ``, whose eigenvalues are the filter factors, a random z gives ``Σφ ≈ zᵀFz`` and
``Σφ² ≈ ‖Fz‖²`` (Girard's and Hutchinson's estimate). So z is solved for beside the data.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from kronprec._operator import flatten
from kronprec._random import generator
from kronprec.damping.filter_factors import Filtered
from kronprec.solvers.pcgls.solver import run_pcgls
from kronprec.solvers.planning import make_plan
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.structure.normal import Normal

#: The ratio of one trial's damp to the next. The curves are sums of filter factors, which take a decade to turn over.
_STEP = 3.0
#: The random vectors have at least this many entries in all, which holds the traces to about 2%.
_PROBED = 20_000
_MOST_ITERATIONS = 1000


class Trials:
    """`Curves` through solves at falling damps, until the rules have nothing more to gain or a solve gets too slow."""

    def __init__(self, N: Normal, B: NDArray, noise: float) -> None:
        K, rng = N.K, generator()
        # A row of zeros, such as a masked pixel's, is no measurement.
        live = flatten(K.apply(rng.standard_normal((1, *K.dims)))) != 0
        count = int(np.count_nonzero(live)) or 1
        Z = live * rng.choice([-1.0, 1.0], (min(math.ceil(_PROBED / count), 32), live.size))
        data = np.vstack([live * flatten(B), Z])
        self.norm_squared = (N.norm / N.penalty.scale) ** 2

        damps, rows, start = list[float](), list[list[float]](), None
        for damp in math.sqrt(self.norm_squared) * _STEP ** -np.arange(-2.0, 12):
            problem = InverseProblem(N, data.reshape(-1, *N.dimsd)).at(damp)
            controls = Controls(start, rtol=1e-5, maxiter=_MOST_ITERATIONS, method="pcgls")
            plan, P = make_plan(problem, controls, len(data))
            result = run_pcgls(replace(problem, P=P), controls, plan)
            if not result.converged and len(damps) > 3:
                break
            start = result.x
            fitted = flatten(K.apply(start.reshape(-1, *K.dims)))
            residuals = data - fitted
            damps.append(damp)
            rows.append(
                [
                    _energy(residuals[: len(B)]),
                    _energy(N.penalty.forward(start[: len(B)])),
                    np.sum(Z * residuals[len(B) :]).real / len(Z),
                    _energy(fitted[len(B) :]) / len(Z) / count,
                ]
            )
            scores = [residual / max(freedom, 1e-300) ** 2 for residual, _, freedom, _ in rows]
            passed = len(scores) > 3 and min(scores[-2:]) > 0.995 * min(scores[:-2]) < 0.5 * scores[0]
            if passed and (not noise or rows[-1][0] < noise**2):
                break
        self.span = damps[0], damps[-1]
        self._spline = CubicSpline(-np.log(damps), np.log(np.maximum(rows, 1e-300)))

    def filters(self, damps: NDArray) -> Filtered:
        return Filtered(*np.exp(self._spline(-np.log(damps))).T)


def _energy(X: NDArray) -> float:
    return float(np.sum(np.abs(X) ** 2))
