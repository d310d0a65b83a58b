"""Which rule gives a problem its damp, when none is given."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._inpainting import filled
from kronprec.damping.strength import Strength
from kronprec.damping.survey import Survey, noise_deviation, shared_damp
from kronprec.inversion.minimize import minimize
from kronprec.solvers.admm.bounds import Bounds
from kronprec.solvers.problem import Controls, InverseProblem

#: Light is diffuse if its median is this share of the background and of the 95th percentile. Sources glare if they are
#: this many times that percentile, and cover at most this share of the image. Set by hand, to leave star fields alone.
_DIFFUSE, _GLARE, _FEW = 0.1, 2.0, 0.025


def default_damp(problems: list[InverseProblem]) -> float:
    """Return one damp for problems that share an operator.

    It is robust GCV's, as in `choose_damp`. But the priors' weights are stated against the predictive risk, so that
    is used for them where it can be: on an invariant blur.
    """
    problems = [_without_glare(problem) for problem in problems]
    first = problems[0]
    N, weights = first.N, first.weights
    B = np.concatenate([problem.B - problem.background for problem in problems])
    peak = float(np.abs(B).max())
    if weights is not None and not (N.blurs and np.mean(weights > 0) > 0.8):
        # Filled-in entries are then no guide, so the rule is run on the weighted operator itself.
        weights = weights * np.mean(1 / weights[weights > 0])
        surveys = [Survey.of(N.weighted(weights), B[:1] * np.sqrt(weights), "robust-gcv", peak)]
    elif not first.quadratic and N.exact_blur is not None and B.dtype.kind == "f":
        surveys = [Survey.of(N, frame[None], "risk", peak) for frame in B]
    else:
        surveys = [Survey.of(N, B, "robust-gcv", peak)]
    damp, variance = shared_damp(surveys), float(np.mean([assumed_variance(problem) for problem in problems]))
    return Strength(damp, noise_deviation(surveys, damp), variance, held_share(first.at(damp))).weight(first.prior)


def _without_glare(problem: InverseProblem) -> InverseProblem:
    bright = glare(problem.B[0], problem.background) if problem.poisson and problem.N.blurs else None
    return problem if bright is None else replace(problem, B=filled(problem.B[0], bright)[None])


def glare(counts: NDArray, background: Any) -> NDArray | None:
    """Return the pixels of a few sources that far outshine the diffuse light, if most of the image has such light.

    They would decide the damp, and under Poisson noise the diffuse light would then be all speckle.
    """
    smooth = ndimage.uniform_filter(counts - background, 5, np.float64)
    middle, bright = np.quantile(smooth, [0.5, 0.95])
    lit = middle > _DIFFUSE * max(bright, float(np.mean(background)))
    sources = smooth > _GLARE * bright
    return sources if lit and 0 < sources.mean() < _FEW else None


def assumed_variance(problem: InverseProblem) -> float:
    """Return the mean variance that the data term assumes of the measured values."""
    B, weights = problem.B, problem.weights
    if not problem.poisson and (weights is None or weights.dtype == bool):
        return 1.0
    if weights is not None:
        B, weights = B[:, weights > 0] if problem.poisson else B, weights[weights > 0]
    return float(np.mean((B if problem.poisson else 1.0) / (1.0 if weights is None else weights))) or 1.0


def held_share(problem: InverseProblem) -> float:
    """Return the share of the pixels round the quadratic solution's sources that lie beyond the bounds.

    It is about a half for stars, which ring against a dark sky, and nearly 0 for extended objects.
    """
    if not problem.bounds or problem.prior:
        return 0.0
    seen = None if problem.weights is None else problem.weights > 0
    quadratic = replace(problem, B=problem.B[:1] - problem.background, weights=seen, bounds=Bounds(), poisson=False)
    x = minimize(quadratic, Controls(rtol=1e-3, maxiter=30)).x[0].real
    inside = problem.bounds.confine(x.copy())
    energy = np.square(inside - np.median(inside), dtype=np.float64)
    return float(np.sum(ndimage.uniform_filter(1.0 * (inside != x), 7) * energy) / (energy.sum() or 1.0))
