"""The choice of damp for `choose_damp`, `solve` and `deblur`: estimate it for each frame, then combine those."""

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
from kronprec.inversion.parameter_choice.projection import DAMP_RATIO
from kronprec.inversion.parameter_choice.rules import Rule, check_reached
from kronprec.inversion.parameter_choice.sky import find_bright_sources, geometric_blend
from kronprec.inversion.parameter_choice.survey import Survey, SurveyRule, joint_spectrum, noise_deviation, shared_damp
from kronprec.solvers.problem import Bounds, Controls, InverseProblem
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.normal import Normal
from kronprec.structure.priors import Prior

#: Active bounds lower the damp by at most this factor. A lower one sharpens stars, and leaves more noise elsewhere.
_BOUNDED_FACTOR = 0.08
#: That factor is reached where this share of the pixels round the sources is at a bound, as in a star field.
_FULLY_ACTIVE = 0.45
#: A blur's gaps are filled in, which avoids all solves, if more than this share of its pixels was measured. With fewer,
#: the filling would bias the damp.
_LEAST_MEASURED = 0.8
#: Likewise the mean variance stands for non-uniform weights, if it is at most this many times the median variance.
_MOST_VARIANCE_RATIO = 25
#: A damp whose solution explains less than this share of the data's energy gets a warning.
_LEAST_EXPLAINED = 0.05
#: The side of the neighbourhood of a source, in pixels. It should hold the first ring round a star, and little else.
_NEIGHBOURHOOD = 7
#: The tolerance and the iteration limit of the solve that finds the active bounds. Only the signs of x need be right.
_ROUGH_RTOL = 1e-3
_ROUGH_MAXITER = 30
UNEXPLAINED = (
    "The damp that was chosen takes all of the data for noise, so the result is close to zero. If there is a signal, "
    "check the model, or pass damp; for exact data and a square system, pass 0."
)


@dataclass(frozen=True)
class Strength:
    """The strength of regularisation that the data asks for, with all its pixels weighted alike."""

    #: The damp for the nearest quadratic regulariser.
    damp: float
    #: The standard deviation of the noise.
    noise: float
    #: The mean variance that the data term assumes, by which it is in effect divided.
    variance: float = 1.0
    #: The share of the pixels round the sources at which a bound is active.
    active_share: float = 0.0

    def weight(self, prior: Prior | None) -> float:
        """Return the damp for this prior, or for the quadratic penalty.

        The quadratic damp d is the noise σ over the typical size s of what is penalised. A Laplace density of the same
        size has the weight ``σ²/s = σ·d``, up to a factor that each prior states.
        """
        if prior:
            return prior.weight * self.noise * self.damp / self.variance
        # Pixels at a bound carry no noise. Where they surround the sources, much less damp is needed.
        reduction = _BOUNDED_FACTOR ** min(self.active_share / _FULLY_ACTIVE, 1)
        return self.damp / math.sqrt(self.variance) * reduction


@dataclass(frozen=True)
class Sample:
    """The estimate from one frame, tile or batch."""

    survey: Survey
    #: As in `Strength`.
    variance: float
    active_share: float

    @classmethod
    def of(
        cls,
        problem: InverseProblem,
        rule: SurveyRule | None,
        noise: float = 0.0,
        span: tuple[float, float] | None = None,
    ) -> "Sample":
        """Apply a rule, by default robust GCV.

        For a blur with bounds, a prior or Poisson noise the default is the risk, to which the priors' weights refer.

        `noise` is the norm of the weighted noise, and `span` is as for a `Survey`, in the problem's own units.
        """
        N = problem.N
        weights = problem.weights
        variance = _assumed_variance(problem)
        B = problem.B - problem.background if np.any(problem.background) else problem.B
        peaks = [_peak(frame) for frame in B]
        data = InverseProblem(N, B, covariance=problem.covariance)
        peak = max(peaks)
        automatic = rule in (None, "risk", "robust-gcv")
        if weights is not None and rule != "risk" and not (automatic and _may_ignore_weights(N, weights)):
            # Filled-in entries are then no guide, so the rule is run on the weighted problem itself.
            data = replace(data, weights=variance * weights)
        elif rule is None and not problem.quadratic and N.exact_blur is not None and B.dtype.kind == "f":
            rule = "risk"
        deviation = math.sqrt(variance)
        if span is not None:
            span = (deviation * span[0], deviation * span[1])
        survey = Survey.of(data, rule or "robust-gcv", peak, deviation * noise, span)

        # A few bright sources would set the damp for the whole frame. So it is also estimated with them filled in.
        sources, confidence = _bright_sources(problem, B, int(np.argmax(peaks))) if automatic else ([], 0.0)
        if confidence:
            without_sources = replace(problem, B=_filled_in(problem.B, sources))
            rest = Survey.of(replace(data, B=_filled_in(B, sources)), rule or "robust-gcv", peak, span=span)
            damp = geometric_blend(survey.damp, max(rest.damp, survey.damp), confidence)
            doubt = survey.doubt
            if confidence > 0.5 and rest.damp > survey.damp:
                survey = rest
                problem = without_sources
            survey = replace(survey, damp=damp, doubt=doubt)
            variance = geometric_blend(variance, _assumed_variance(without_sources), confidence)
        return cls(survey, variance, _active_share(problem.at(survey.damp)))

    def at_variance(self, variance: float) -> "Sample":
        """Return it in the units of a sample that assumes this variance."""
        return replace(self, survey=self.survey.weighted(variance / self.variance), variance=variance)

    @property
    def explains_nothing(self) -> bool:
        """Whether its damp explains next to nothing of the data."""
        return self.survey.explained < _LEAST_EXPLAINED


def strength(samples: Sequence[Sample], damp: float | None = None) -> Strength:
    """Return the strength for some samples together, or that at a `damp` which they are to share with others."""
    surveys = [each.survey for each in samples]
    damp = shared_damp(surveys) if damp is None else damp
    variance = float(np.mean([each.variance for each in samples]))
    active_share = float(np.mean([each.active_share for each in samples]))
    return Strength(damp, noise_deviation(surveys, damp), variance, active_share)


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
        check_reached(joint_spectrum(surveys), damp, rule, noise / max(survey.peak for survey in surveys))
    if all(each.explains_nothing for each in samples):
        warnings.warn(UNEXPLAINED, RuntimeWarning, stacklevel=3)
    if not any(survey.converged for survey in surveys):
        message = (
            f"The search for damp ended at {weight:.3g}, as the solves beyond it did not converge. "
            "To use another value, pass damp."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return weight, max(survey.memory for survey in surveys)


def _sampled_together(problems: Sequence[InverseProblem], rule: Rule | None, noises: Sequence[float]) -> list[Sample]:
    """Return their samples in common units. Each spectrum is valid between their damps, where the shared one lies."""
    samples = [Sample.of(problem, rule, noise) for problem, noise in zip(problems, noises, strict=True)]
    if len(samples) == 1:
        return samples
    damps = [each.survey.white / math.sqrt(each.variance) for each in samples]
    span = (min(damps) / DAMP_RATIO, max(damps))
    for index, each in enumerate(samples):
        spectrum = each.survey.spectrum.scaled(each.variance**-0.5)
        is_from_solves = spectrum.most < math.inf
        if is_from_solves and (spectrum.least > min(damps) or spectrum.most * DAMP_RATIO < max(damps)):
            samples[index] = Sample.of(problems[index], rule, noises[index], span)
    variance = float(np.mean([each.variance for each in samples]))
    return [each.at_variance(variance) for each in samples]


def _may_ignore_weights(N: Normal, weights: NDArray) -> bool:
    """Tell whether the data, with its gaps filled in, gives the same damp as the weighted problem would.

    A blur hides how the gaps were filled. With no blur, the filling would pass for signal.
    """
    if all(blur.kernel.size == 1 for blur in N.blurs) or np.mean(weights > 0) <= _LEAST_MEASURED:
        return False
    variances = 1 / weights[weights > 0]
    mean = variances.mean()
    if mean <= _MOST_VARIANCE_RATIO * variances.min():  # This saves the cost of the median.
        return True
    return bool(mean <= _MOST_VARIANCE_RATIO * np.median(variances))


def _bright_sources(problem: InverseProblem, B: NDArray, brightest: int) -> tuple[list[NDArray], float]:
    """Return the pixels of each frame's bright point sources, and the mean confidence in them.

    The other frames are searched only if the `brightest` has some.
    """
    if len(problem.N.blurs) != 1:
        return [], 0.0
    kernel = problem.N.blurs[0].kernel
    sky = float(np.mean(problem.background)) if problem.poisson else None
    first = find_bright_sources(B[brightest], kernel, sky)
    if not first:
        return [], 0.0
    found = [first if index == brightest else find_bright_sources(frame, kernel, sky) for index, frame in enumerate(B)]
    sources = [each.mask if each else np.zeros(B.shape[1:], bool) for each in found]
    return sources, sum(each.confidence for each in found if each) / len(found)


def _filled_in(B: NDArray, masks: list[NDArray]) -> NDArray:
    return np.array([filled(frame, mask) for frame, mask in zip(B, masks, strict=True)])


def _peak(frame: NDArray) -> float:
    return float(max(by_rows(lambda block: np.abs(block).max(), frame)))


def _assumed_variance(problem: InverseProblem) -> float:
    """Return the mean variance that the data term assumes of the measured values."""
    weights = problem.weights
    if not problem.poisson and (weights is None or weights.dtype == bool):
        return 1.0
    if weights is None:
        variances = problem.B  # Those of Poisson noise are the counts.
    elif problem.poisson:
        variances = problem.B[:, weights > 0] / weights[weights > 0]
    else:
        variances = 1.0 / weights[weights > 0]
    return float(np.mean(variances)) or 1.0


def _active_share(problem: InverseProblem) -> float:
    """Return the share of the pixels round the quadratic solution's sources that lie beyond the bounds.

    It is about a half for stars, which ring against a dark sky, and nearly 0 for extended objects.
    """
    if not problem.bounds or problem.prior:
        return 0.0
    seen = None if problem.weights is None else problem.weights > 0
    quadratic = replace(problem, B=problem.B[:1] - problem.background, weights=seen, bounds=Bounds(), poisson=False)
    x = minimize(quadratic, Controls(rtol=_ROUGH_RTOL, maxiter=_ROUGH_MAXITER)).x[0].real
    clipped = problem.bounds.confine(x.copy())
    energy = np.square(clipped - np.median(clipped), dtype=np.float64)
    active_nearby = ndimage.uniform_filter(1.0 * (clipped != x), _NEIGHBOURHOOD)
    return float(np.sum(active_nearby * energy) / (energy.sum() or 1.0))
