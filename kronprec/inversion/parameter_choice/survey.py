"""The spectrum of some data, and the damp that a rule picks from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from kronprec.inversion.level import high_level
from kronprec.inversion.parameter_choice.bases import (
    Basis,
    InCosineBasis,
    InFourierBasis,
    block_spectrum,
    cosine_spectrum,
    diagonalize,
)
from kronprec.inversion.parameter_choice.measured import measured_spectrum
from kronprec.inversion.parameter_choice.noise import Doubt
from kronprec.inversion.parameter_choice.projection import SMALL_IF_DENSE, Projection
from kronprec.inversion.parameter_choice.rules import (
    Rule,
    damp_by_rule,
    is_overdetermined,
    least_risk,
    meet_picard_condition,
    needed_range,
    noise_variance,
    robust_gcv,
)
from kronprec.inversion.parameter_choice.spectrum import Spectrum
from kronprec.operators.base import flatten
from kronprec.solvers.problem import InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences

#: One of the public rules, or the least predictive risk.
SurveyRule = Rule | Literal["risk"]
#: A damp within this factor of a failed solve is not trusted: it may be the optimum only of the range that was solved.
_MARGIN = 1.1
#: A component below this share of ‖K‖ may hold nothing but the leakage of an inexact basis.
_LEAKAGE = 1e-4
#: A damp below this share of ‖K‖ means that the data is exact to rounding.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Survey:
    """The spectrum of a stack of frames, and the damp that a rule picks from it."""

    #: The frames were divided by this magnitude.
    peak: float
    #: Their number.
    count: int
    #: Under the regulariser.
    spectrum: Spectrum
    #: Under the identity, for the predictive risk. For any other rule it is `spectrum`.
    identity_spectrum: Spectrum
    #: The damp if the noise is white and the PSF exact.
    white: float
    #: The damp to use.
    damp: float
    doubt: Doubt = ""
    #: The bytes that its solves needed, if it took any.
    memory: float = 0.0
    rule: SurveyRule = "risk"
    #: Whether the solves converged round the damp.
    converged: bool = True
    #: Whether a high level was taken out of the data.
    is_deflated: bool = False

    @classmethod
    def of(
        cls,
        problem: InverseProblem,
        rule: SurveyRule,
        peak: float,
        noise: float = 0.0,
        span: tuple[float, float] | None = None,
    ) -> "Survey":
        """Apply a rule. The risk needs an invariant blur with no weights; the discrepancy principle, the `noise` norm.

        The spectrum is valid round the damp, or else over the `span` of damps that is given.
        """
        N = problem.N
        peak = peak or 1.0
        noise = noise / peak
        basis = diagonalize(N, problem.B, peak) if problem.weights is None and not problem.covariance else None
        deflated = _without_level(problem, basis, peak) if basis else None
        if deflated:
            problem = deflated
            basis = diagonalize(N, problem.B, peak)
        memory = 0.0
        converged = True
        if basis:
            spectrum = basis.spectrum(N.penalty)
        elif problem.covariance:
            needed = (lambda _: span) if span else partial(needed_range, rule=rule, noise=noise)
            spectrum, converged = measured_spectrum(problem.measurements, problem.B / np.float64(peak), needed)
        else:
            projection = _projection(problem, peak)
            spectrum, converged = _true_spectrum(projection, N, rule, noise, span)
            memory = projection.memory
        identity_spectrum = spectrum
        if rule == "risk" and basis and N.penalty.name != "identity":
            identity_spectrum = basis.spectrum(Differences(N.dims, 0), with_mean=False)
        white, variance = _white_damp(spectrum, identity_spectrum, rule, noise)

        if basis and rule != "risk":
            finer = _finer_spectrum(problem, basis, peak, spectrum, white, rule, noise)
            if finer:
                spectrum = finer
                identity_spectrum = finer
                white, variance = _white_damp(finer, finer, rule, noise)

        damp = white
        doubt: Doubt = ""
        if basis and variance is not None:
            damp, doubt = basis.safeguarded(N.penalty, white, variance)
        if rule == "robust-gcv":
            damp = max(damp, _by_picard(N, spectrum, white))
        found = cls(peak, len(problem.B), spectrum, identity_spectrum, white, damp, doubt, memory, rule, converged)
        return replace(found, is_deflated=deflated is not None)

    def weighted(self, factor: float) -> "Survey":
        """Return that of the same frames, with their weights times `factor`."""
        root = math.sqrt(factor)
        spectrum = self.spectrum.scaled(root)
        is_shared = self.identity_spectrum is self.spectrum
        return replace(
            self,
            peak=root * self.peak,
            spectrum=spectrum,
            identity_spectrum=spectrum if is_shared else self.identity_spectrum.scaled(root),
            white=root * self.white,
            damp=root * self.damp,
        )

    @property
    def explained(self) -> float:
        """The share of the data's energy that the solution accounts for."""
        total = float(self.spectrum.energies.sum())
        if not total or self.is_deflated:
            return 1.0
        return 1 - float(self.spectrum.curves(np.array([self.damp])).squared_residuals[0]) / total


def _without_level(problem: InverseProblem, basis: Basis, peak: float) -> InverseProblem | None:
    """Return the problem less a high level that the basis would leak. In exact arithmetic that changes no rule's damp.

    Data with no dark rim, although the boundary is zero, would gain a bright one. It is left as it is.
    """
    keeps_it_apart = isinstance(basis, InCosineBasis) or (isinstance(basis, InFourierBasis) and problem.gain)
    level = None if keeps_it_apart else high_level(problem)
    if level is None:
        return None
    given, left = (np.std(flatten(B) / np.float64(peak), axis=1).sum() for B in (problem.B, level.rest))
    return replace(problem, B=level.rest) if left <= 2 * given else None


def _projection(problem: InverseProblem, peak: float) -> Projection:
    return Projection(replace(problem, B=problem.B / np.float64(peak)), kept=1)


def needs_picard(N: Normal, spectrum: Spectrum) -> bool:
    """Tell whether a solution that breaks Picard's condition is a sign of an error in K."""
    return N.simplified().penalty.name == "identity" and not is_overdetermined(spectrum, N.K.shape[1])


def _by_picard(N: Normal, spectrum: Spectrum, damp: float) -> float:
    raised = meet_picard_condition(spectrum, damp)
    return raised if raised > damp and needs_picard(N, spectrum) else damp


def _white_damp(
    spectrum: Spectrum, identity_spectrum: Spectrum, rule: SurveyRule, noise: float
) -> tuple[float, float | None]:
    """Return the rule's damp for white noise. An automatic rule, whose damp is then safeguarded, adds the variance."""
    if rule == "risk":
        return least_risk(spectrum, identity_spectrum)
    if rule == "robust-gcv":
        return robust_gcv(spectrum)
    damp = damp_by_rule(spectrum, rule, noise)
    if rule == "gcv":
        damp = max(damp, spectrum.resolution)
    return damp, None


def _finer_spectrum(
    problem: InverseProblem, basis: Basis, peak: float, rough: Spectrum, damp: float, rule: SurveyRule, noise: float
) -> Spectrum | None:
    """Return a better spectrum than an inexact basis's, if the rule's `damp` lies at an end of what that can show."""
    blocks = block_spectrum(problem.N, basis) if rule == "gcv" and damp < rough.weakest else None
    if blocks:
        return blocks
    if not rough.least or max(damp, rough.weakest) > _LEAKAGE * rough.norm:
        return cosine_spectrum(problem.N, problem.B, peak, rough, damp)
    if max(problem.N.K.shape) > SMALL_IF_DENSE:
        return None
    projection = _projection(problem, peak)
    if not projection.small:
        return None
    exact = projection.exact_spectrum()
    # Data that is exact to rounding has no optimum, and less damp would only slow its solve.
    return exact if damp_by_rule(exact, rule, noise) > _ROUNDING * exact.norm else None


def _true_spectrum(
    projection: Projection, N: Normal, rule: SurveyRule, noise: float, span: tuple[float, float] | None
) -> tuple[Spectrum, bool]:
    """Return the spectrum of the problem itself, and whether it is valid round the rule's damp."""
    spectrum = projection.cover(*span) if span else projection.search(partial(needed_range, rule=rule, noise=noise))
    if not projection.failed:
        return spectrum, True
    damp = _white_damp(spectrum, spectrum, rule, noise)[0]
    if not projection.is_valid(damp / _MARGIN, damp * _MARGIN) and projection.decomposable:
        return projection.exact_spectrum(), True
    damp = _by_picard(N, spectrum, damp) if rule == "robust-gcv" else damp
    return spectrum, projection.is_valid(damp / _MARGIN, damp * _MARGIN)


def shared_damp(surveys: Sequence[Survey], noise: float = 0.0) -> float:
    """Return one damp for all: their rule's choice for them together.

    If at least half of them raised their own damp above that for white noise, it is at least the median of those.
    """
    if len(surveys) == 1:
        return surveys[0].damp
    peak = max(survey.peak for survey in surveys)
    spectrum = joint_spectrum(surveys)
    identity_spectrum = joint_spectrum(surveys, under_identity=True)
    damp, _ = _white_damp(spectrum, identity_spectrum, surveys[0].rule, noise / peak)
    raised = [survey.damp for survey in surveys if survey.damp > survey.white]
    if 2 * len(raised) >= len(surveys):
        damp = max(damp, float(np.median(raised)))
    return damp


def noise_deviation(surveys: Sequence[Survey], damp: float) -> float:
    """Return the standard deviation of what the solution at `damp` leaves unexplained, in the data's units.

    It is at least their rounding, so that a prior's damp is never 0.
    """
    variance = noise_variance(joint_spectrum(surveys), damp) / surveys[0].count
    return max(survey.peak for survey in surveys) * max(math.sqrt(variance), math.ulp(1))


def joint_spectrum(surveys: Sequence[Survey], under_identity: bool = False) -> Spectrum:
    """Return their spectra as one, for the data divided by the greatest of their peaks."""
    spectra = [survey.identity_spectrum if under_identity else survey.spectrum for survey in surveys]
    if len(spectra) == 1:
        return spectra[0]
    top = max(survey.peak for survey in surveys)
    return Spectrum.joined([(survey.peak / top, each) for survey, each in zip(surveys, spectra, strict=True)])
