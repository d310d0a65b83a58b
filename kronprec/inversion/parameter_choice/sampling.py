"""The one way to choose a damp, for `choose_damp`, `solve` and `deblur`: sample each frame, then weigh the samples."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.inpainting import filled
from kronprec._util.threads import by_rows
from kronprec.inversion.engine import minimize
from kronprec.inversion.parameter_choice.projection import STEP
from kronprec.inversion.parameter_choice.rules import Rule, check_reached
from kronprec.inversion.parameter_choice.sky import glare, towards
from kronprec.inversion.parameter_choice.survey import Survey, SurveyRule, joined, noise_deviation, shared_damp
from kronprec.solvers.problem import Bounds, Controls, InverseProblem
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.normal import Normal
from kronprec.structure.priors import Prior

# The weight of each prior, from the damp that the nearest quadratic regulariser would get.
#
# That damp d is the noise σ over the typical size s of what is penalised. A Laplace density of the same size gives the
# weight ``σ²/s = σ·d``, up to a factor that each prior states.

#: How far bounds may lower the damp. Set by hand, on the star fields of the benchmark ``priors``.
_BOUNDED = 0.08


@dataclass(frozen=True)
class Strength:
    """What the data says of the regularisation, with all its pixels weighted alike."""

    damp: float
    #: The deviation of the noise.
    noise: float
    #: The mean variance that the data term assumes, by which it is in effect divided.
    variance: float = 1.0
    #: The share of the pixels round the sources that the bounds would have to move.
    held: float = 0.0

    def weight(self, prior: Prior | None) -> float:
        """Return the damp for this prior, or for the quadratic penalty."""
        if prior:
            return prior.weight * self.noise * self.damp / self.variance
        # Pixels at a bound cannot carry noise. Where they hem the sources in, much less damp is needed.
        return self.damp / math.sqrt(self.variance) * _BOUNDED ** min(self.held / 0.45, 1)


#: A blur's gaps may be filled in for the survey, if at least this share of its pixels was measured.
_MEASURED = 0.8
#: Its mean variance may stand for its weights, if that is at most this many times the median one.
_UNEVEN = 25
#: A damp explains nothing if it leaves all but this share of the data's energy.
_NOTHING = 0.05
#: The pixels round a source are so many a side.
_ROUND = 7
UNEXPLAINED = (
    "The damp that was chosen takes all of the data for noise, so the result is close to zero. If there is a signal, "
    "check the model, or pass damp; for exact data and a square system, pass 0."
)


@dataclass(frozen=True)
class Sample:
    """What a frame, a tile or a batch says."""

    survey: Survey
    #: See `Strength`.
    variance: float
    held: float

    @classmethod
    def of(
        cls,
        problem: InverseProblem,
        rule: SurveyRule | None,
        noise: float = 0.0,
        span: tuple[float, float] | None = None,
    ) -> "Sample":
        """With no rule, take robust GCV; or for a prior the risk, against which its weight is stated.

        `noise` is the norm of the weighted noise, and `span` as for a `Survey`, in the problem's own units.
        """
        N = problem.N
        weights = problem.weights
        variance = _assumed_variance(problem)
        B = problem.B - problem.background if np.any(problem.background) else problem.B
        peaks = [_peak(frame) for frame in B]
        data = InverseProblem(N, B)
        peak = max(peaks)
        automatic = rule in (None, "risk", "robust-gcv")
        if weights is not None and rule != "risk" and not (automatic and _passes_for_unweighted(N, weights)):
            # Filled-in entries are then no guide, so the rule is run on the weighted problem itself.
            data = replace(data, weights=variance * weights)
        elif rule is None and not problem.quadratic and N.exact_blur is not None and B.dtype.kind == "f":
            rule = "risk"
        deviation = math.sqrt(variance)
        span = span and (deviation * span[0], deviation * span[1])
        survey = Survey.of(data, rule or "robust-gcv", peak, deviation * noise, span)
        sources, weight = _bright_sources(problem, B, int(np.argmax(peaks))) if automatic else ([], 0.0)
        if weight:
            calm = replace(problem, B=np.array(list(map(filled, problem.B, sources))))
            without = replace(data, B=np.array(list(map(filled, B, sources))))
            rest = Survey.of(without, rule or "robust-gcv", peak, span=span)
            damp = towards(survey.damp, max(rest.damp, survey.damp), weight)
            doubt = survey.doubt
            if weight > 0.5 and rest.damp > survey.damp:
                survey = rest
                problem = calm
            survey = replace(survey, damp=damp, doubt=doubt)
            variance = towards(variance, _assumed_variance(calm), weight)
        return cls(survey, variance, _held_share(problem.at(survey.damp)))

    def at_variance(self, variance: float) -> "Sample":
        """Return it in the units of a sample that assumes this variance."""
        return replace(self, survey=self.survey.weighted(variance / self.variance), variance=variance)

    @property
    def idle(self) -> bool:
        """Whether its damp explains next to nothing of the data."""
        return self.survey.explained < _NOTHING


def strength(samples: Sequence[Sample], damp: float | None = None) -> Strength:
    """Return what some samples ask for together, or at a `damp` that they are to share with others."""
    surveys = [each.survey for each in samples]
    damp = shared_damp(surveys) if damp is None else damp
    variance, held = np.mean([(each.variance, each.held) for each in samples], axis=0).tolist()
    return Strength(damp, noise_deviation(surveys, damp), variance, held)


def chosen_damp(
    problems: Sequence[InverseProblem], rule: Rule | None, noises: Sequence[float] | None = None
) -> tuple[float, float]:
    """Return one damp for problems that share an operator, and the bytes that took.

    The discrepancy principle needs `noises`: the norm of each one's weighted noise.
    """
    noises = noises or [0.0] * len(problems)
    samples = _sampled_together(problems, rule, noises)
    surveys = [each.survey for each in samples]
    noise = math.hypot(*noises) * math.sqrt(samples[0].variance)
    damps = [survey.damp for survey in surveys]
    damp = min(max(shared_damp(surveys, noise), min(damps)), max(damps))
    weight = strength(samples, damp).weight(problems[0].prior)
    if rule == "discrepancy":
        check_reached(joined(surveys, "own"), damp, rule, noise / max(survey.peak for survey in surveys))
    if all(each.idle for each in samples):
        warnings.warn(UNEXPLAINED, RuntimeWarning, stacklevel=3)
    if not any(survey.converged for survey in surveys):
        message = f"The search for damp ended at {weight:.3g}, as the solves beyond it did not converge; or pass damp."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return weight, max(survey.memory for survey in surveys)


def _sampled_together(problems: Sequence[InverseProblem], rule: Rule | None, noises: Sequence[float]) -> list[Sample]:
    """Return their samples in common units. Each spectrum holds between their own damps, where the shared one lies."""
    samples = [Sample.of(problem, rule, noise) for problem, noise in zip(problems, noises, strict=True)]
    if len(samples) == 1:
        return samples
    damps = [each.survey.white / math.sqrt(each.variance) for each in samples]
    span = min(damps) / STEP, max(damps)
    for index, each in enumerate(samples):
        own = each.survey.own.scaled(each.variance**-0.5)
        if own.most < math.inf and (own.least > min(damps) or own.most * STEP < max(damps)):
            samples[index] = Sample.of(problems[index], rule, noises[index], span)
    variance = float(np.mean([each.variance for each in samples]))
    return [each.at_variance(variance) for each in samples]


def _passes_for_unweighted(N: Normal, weights: NDArray) -> bool:
    """Tell whether the data, with its gaps filled in, says as much of the damp as the weighted problem does.

    A blur hides how the gaps were filled. A smoother would take that for signal.
    """
    if all(blur.kernel.size == 1 for blur in N.blurs) or np.mean(weights > 0) <= _MEASURED:
        return False
    variances = 1 / weights[weights > 0]
    return bool(variances.mean() <= _UNEVEN * variances.min() or variances.mean() <= _UNEVEN * np.median(variances))


def _bright_sources(problem: InverseProblem, B: NDArray, brightest: int) -> tuple[list[NDArray], float]:
    """Return the pixels of each frame's bright point sources, and the mean evidence for them.

    The other frames are searched only if the `brightest` has some.
    """
    if len(problem.N.blurs) != 1:
        return [], 0.0
    kernel = problem.N.blurs[0].kernel
    sky = float(np.mean(problem.background)) if problem.poisson else None
    first = glare(B[brightest], kernel, sky)
    if not first:
        return [], 0.0
    found = [first if index == brightest else glare(frame, kernel, sky) for index, frame in enumerate(B)]
    sources = [each.sources if each else np.zeros(B.shape[1:], bool) for each in found]
    return sources, sum(each.weight for each in found if each) / len(found)


def _peak(frame: NDArray) -> float:
    return float(max(by_rows(lambda block: np.abs(block).max(), frame)))


def _assumed_variance(problem: InverseProblem) -> float:
    """Return the mean variance that the data term assumes of the measured values."""
    B = problem.B
    weights = problem.weights
    if not problem.poisson and (weights is None or weights.dtype == bool):
        return 1.0
    if weights is not None:
        B = B[:, weights > 0] if problem.poisson else B
        weights = weights[weights > 0]
    return float(np.mean((B if problem.poisson else 1.0) / (1.0 if weights is None else weights))) or 1.0


def _held_share(problem: InverseProblem) -> float:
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
    return float(np.sum(ndimage.uniform_filter(1.0 * (inside != x), _ROUND) * energy) / (energy.sum() or 1.0))
