"""The one way in for choosing damp: a survey of the data under a rule."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from kronprec.damping.bases import diagonalize
from kronprec.damping.filter_factors import Curves, Spectrum
from kronprec.damping.noise import Doubt
from kronprec.damping.rules import Rule, damp_by_rule, least_risk, noise_variance, robust_gcv
from kronprec.damping.trials import Trials
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences


@dataclass(frozen=True)
class Survey:
    """What some frames say of their noise. The curves are those of `count` frames over their magnitude, `peak`."""

    peak: float
    count: int
    #: Under the regulariser, and for the predictive risk also under the identity.
    own: Curves
    plain: Curves
    #: The damp if the noise is white, and the damp to use.
    white: float
    damp: float
    doubt: Doubt = ""

    @classmethod
    def of(cls, N: Normal, B: NDArray, rule: Rule | Literal["risk"], peak: float = 1.0, noise: float = 0.0) -> "Survey":
        """Survey a stack. The risk needs an invariant blur, and the discrepancy principle the `noise` over `peak`."""
        peak = peak or 1.0
        basis = diagonalize(N, B, peak)
        own = plain = Trials(N, B / np.float64(peak), noise) if basis is None else basis.spectrum(N.penalty)
        if rule not in ("risk", "robust-gcv"):
            damp = damp_by_rule(own, rule, noise)
            return cls(peak, len(B), own, plain, damp, damp)
        if rule == "risk" and basis and N.penalty.name != "identity":
            plain = basis.spectrum(Differences(N.dims, 0), level=False)
        white, variance = least_risk(own, plain) if rule == "risk" else robust_gcv(own)
        return cls(peak, len(B), own, plain, white, *(basis.guard(N.penalty, white, variance) if basis else (white,)))


def shared_damp(surveys: Sequence[Survey]) -> float:
    """Return one damp for all: that of the least risk for them together, raised as much as the typical one was."""
    if len(surveys) == 1:
        return surveys[0].damp
    raised = [survey.damp for survey in surveys if survey.damp > survey.white]
    white = least_risk(_joined(surveys, "own"), _joined(surveys, "plain"))[0]
    return max(white, float(np.median(raised)) if 2 * len(raised) >= len(surveys) else 0)


def noise_deviation(surveys: Sequence[Survey], damp: float) -> float:
    """Return the deviation of whatever the solution at `damp` leaves unexplained, in the data's units."""
    variance = noise_variance(_joined(surveys, "own"), damp) / surveys[0].count
    return max(survey.peak for survey in surveys) * math.sqrt(variance)


def _joined(surveys: Sequence[Survey], which: str) -> Curves:
    top = max(survey.peak for survey in surveys)
    parts: list[Any] = [(survey.peak / top, getattr(survey, which)) for survey in surveys]
    return Spectrum.joined(parts) if len(parts) > 1 else parts[0][1]
