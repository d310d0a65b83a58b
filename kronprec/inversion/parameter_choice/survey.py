"""A survey of the data under a rule: its spectrum, and the damp that this asks for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from kronprec.inversion.parameter_choice.bases import Basis, diagonalize, in_blocks, untapered
from kronprec.inversion.parameter_choice.noise import Doubt
from kronprec.inversion.parameter_choice.projection import SMALL_IF_DENSE, Projection
from kronprec.inversion.parameter_choice.rules import (
    Rule,
    damp_by_rule,
    is_overdetermined,
    least_risk,
    needed_range,
    noise_variance,
    picard,
    robust_gcv,
)
from kronprec.inversion.parameter_choice.spectrum import Spectrum
from kronprec.solvers.problem import InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences

SurveyRule = Rule | Literal["risk"]
#: A damp within this factor of where the solves stopped may be an optimum only of what was solved.
_CLEAR = 1.1
#: A component below the first share of ‖K‖ may hold only what an inexact basis leaks, and below the second, rounding.
_LEAKED, _ROUNDING = 1e-4, 1e-13


@dataclass(frozen=True)
class Survey:
    """What some frames say of their noise. The curves are those of `count` frames over their magnitude, `peak`."""

    peak: float
    count: int
    #: Under the regulariser, and for the predictive risk also under the identity.
    own: Spectrum
    plain: Spectrum
    #: The damp if the noise is white, and the damp to use.
    white: float
    damp: float
    doubt: Doubt = ""
    #: The bytes that its solves needed, if it took any.
    memory: float = 0.0
    rule: SurveyRule = "risk"
    #: Whether the solves converged round the damp.
    converged: bool = True

    @classmethod
    def of(
        cls,
        problem: InverseProblem,
        rule: SurveyRule,
        peak: float,
        noise: float = 0.0,
        span: tuple[float, float] | None = None,
    ) -> "Survey":
        """The risk needs an invariant blur with no weights, and the discrepancy principle the `noise`'s norm.

        The spectrum holds round the damp, or else over a `span` that is given.
        """
        N = problem.N
        peak = peak or 1.0
        noise = noise / peak
        basis = diagonalize(N, problem.B, peak) if problem.weights is None else None
        memory = 0.0
        converged = True
        if basis:
            own = basis.spectrum(N.penalty)
        else:
            projection = Projection(replace(problem, B=problem.B / np.float64(peak)), kept=1)
            own, converged = _true_spectrum(projection, N, rule, noise, span)
            memory = projection.memory
        plain = own
        if rule == "risk" and basis and N.penalty.name != "identity":
            plain = basis.spectrum(Differences(N.dims, 0), level=False)
        white, variance = _white_damp(own, plain, rule, noise)
        finer = _finer_spectrum(problem, basis, peak, own, white, rule, noise) if basis and rule != "risk" else None
        if finer:
            own = plain = finer
            white, variance = _white_damp(own, plain, rule, noise)
        damp, doubt = basis.guard(N.penalty, white, variance) if basis and variance is not None else (white, "")
        if rule == "robust-gcv":
            damp = max(damp, _by_picard(N, own, white))
        return cls(peak, len(problem.B), own, plain, white, damp, doubt, memory, rule, converged)

    def weighted(self, factor: float) -> "Survey":
        """Return that of the same frames, with their weights times `factor`."""
        root = math.sqrt(factor)
        own = self.own.scaled(root)
        plain = own if self.plain is self.own else self.plain.scaled(root)
        return replace(
            self, peak=root * self.peak, own=own, plain=plain, white=root * self.white, damp=root * self.damp
        )

    @property
    def explained(self) -> float:
        """The share of the data's energy that the solution accounts for."""
        total = float(self.own.energies.sum())
        return 1 - float(self.own.filters(np.array([self.damp])).residuals[0]) / total if total else 1.0


def needs_picard(N: Normal, spectrum: Spectrum) -> bool:
    """Tell whether a solution that breaks Picard's condition is a sign of an error in K."""
    return N.simplified().penalty.name == "identity" and not is_overdetermined(spectrum, N.K.shape[1])


def _by_picard(N: Normal, spectrum: Spectrum, damp: float) -> float:
    raised = picard(spectrum, damp)
    return raised if raised > damp and needs_picard(N, spectrum) else damp


def _white_damp(own: Spectrum, plain: Spectrum, rule: SurveyRule, noise: float) -> tuple[float, float | None]:
    """Return the rule's damp for white noise; and that noise's variance, if the rule is one that is guarded."""
    if rule == "risk":
        return least_risk(own, plain)
    if rule == "robust-gcv":
        return robust_gcv(own)
    damp = damp_by_rule(own, rule, noise)
    return max(damp, own.resolution) if rule == "gcv" else damp, None


def _finer_spectrum(
    problem: InverseProblem, basis: Basis, peak: float, rough: Spectrum, damp: float, rule: SurveyRule, noise: float
) -> Spectrum | None:
    """Return a better spectrum than an inexact basis's, if the rule's `damp` lies at an end of what that can show."""
    blocks = in_blocks(problem.N, basis) if rule == "gcv" and damp < rough.weakest else None
    if blocks:
        return blocks
    if not rough.least or max(damp, rough.weakest) > _LEAKED * rough.norm:
        return untapered(problem.N, problem.B, peak, rough, damp)
    if max(problem.N.K.shape) > SMALL_IF_DENSE:
        return None
    projection = Projection(replace(problem, B=problem.B / np.float64(peak)), kept=1)
    exact = projection.whole() if projection.small else None
    # Data that is exact to rounding has no optimum, and less damp would only slow its solve.
    return exact if exact and damp_by_rule(exact, rule, noise) > _ROUNDING * exact.norm else None


def _true_spectrum(
    projection: Projection, N: Normal, rule: SurveyRule, noise: float, span: tuple[float, float] | None
) -> tuple[Spectrum, bool]:
    """Return the spectrum of the problem itself, and whether it holds round the rule's damp."""
    spectrum = projection.cover(*span) if span else projection.search(partial(needed_range, rule=rule, noise=noise))
    if not projection.failed:
        return spectrum, True
    damp = _white_damp(spectrum, spectrum, rule, noise)[0]
    if not projection.holds(damp / _CLEAR, damp * _CLEAR) and projection.decomposable:
        return projection.whole(), True
    damp = _by_picard(N, spectrum, damp) if rule == "robust-gcv" else damp
    return spectrum, projection.holds(damp / _CLEAR, damp * _CLEAR)


def shared_damp(surveys: Sequence[Survey], noise: float = 0.0) -> float:
    """Return one damp for all: their rule's for them together, raised as much as the typical one was."""
    if len(surveys) == 1:
        return surveys[0].damp
    raised = [survey.damp for survey in surveys if survey.damp > survey.white]
    peak = max(survey.peak for survey in surveys)
    white = _white_damp(joined(surveys, "own"), joined(surveys, "plain"), surveys[0].rule, noise / peak)[0]
    return max(white, float(np.median(raised)) if 2 * len(raised) >= len(surveys) else 0)


def noise_deviation(surveys: Sequence[Survey], damp: float) -> float:
    """Return the deviation of whatever the solution at `damp` leaves unexplained, in the data's units."""
    variance = noise_variance(joined(surveys, "own"), damp) / surveys[0].count
    return max(survey.peak for survey in surveys) * math.sqrt(variance)


def joined(surveys: Sequence[Survey], which: Literal["own", "plain"]) -> Spectrum:
    """Return their spectra as one, for the data over the greatest of their peaks."""
    top = max(survey.peak for survey in surveys)
    parts: list[Any] = [(survey.peak / top, getattr(survey, which)) for survey in surveys]
    return Spectrum.joined(parts) if len(parts) > 1 else parts[0][1]
