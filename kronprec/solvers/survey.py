"""The damp that restores an image best, from the spectra of its frames or of a few of its tiles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec.solvers.parameters import damp_by_rule, noise_variance, safe_floor
from kronprec.solvers.spectra import diagonalize
from kronprec.solvers.spectrum import Spectrum
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences

LEAST_DAMP = 1e-4


@dataclass(frozen=True)
class Survey:
    """What one frame says of its noise. The spectra are those of the frame over its largest magnitude, `peak`."""

    peak: float
    #: Under the regulariser, and under the identity.
    own: Spectrum
    plain: Spectrum
    #: The damp if the noise is white, and the damp to use.
    white: float
    damp: float
    #: Whether the PSF does not fit the data.
    misfit: bool

    @classmethod
    def of(cls, N: Normal, frame: NDArray, peak: float) -> "Survey":
        """Survey a frame of the invariant blur that N describes."""
        basis = diagonalize(N, frame[None], peak or 1.0)
        assert basis is not None
        own = basis.spectrum(N.penalty)
        plain = own if N.penalty.name == "identity" else basis.spectrum(Differences(N.dims, 0), level=False)
        white, variance = _least_risk(own, plain)
        damp, misfit = basis.guard(N.penalty, white, variance)
        return cls(peak, own, plain, white, damp, misfit)


def shared_damp(surveys: Sequence[Survey]) -> float:
    """Return one damp for all: that of their joined spectra, raised by as much as the typical one was."""
    if len(surveys) == 1:
        return surveys[0].damp
    top = max(survey.peak for survey in surveys) or 1.0
    own = Spectrum.joined([(survey.peak / top, survey.own) for survey in surveys])
    plain = Spectrum.joined([(survey.peak / top, survey.plain) for survey in surveys])
    raised = [survey.damp for survey in surveys if survey.damp > survey.white]
    return max(_least_risk(own, plain)[0], float(np.median(raised)) if 2 * len(raised) >= len(surveys) else 0)


def noise_deviation(surveys: Sequence[Survey], damp: float) -> float:
    """Return the deviation of whatever the solution at `damp` leaves unexplained, in the data's units."""
    top = max(survey.peak for survey in surveys) or 1.0
    return top * math.sqrt(noise_variance(Spectrum.joined([(s.peak / top, s.own) for s in surveys]), damp))


def _least_risk(own: Spectrum, plain: Spectrum) -> tuple[float, float]:
    """Return the damp of the least predictive risk, ``‖r‖² − 2η² Σ(1 − φ)``, and the noise's variance η²."""
    # Stars pass for noise under the gradient. The identity is not fooled, but it reads low on photographs.
    variance = noise_variance(own) if plain is own else min(noise_variance(own), 2.5 * noise_variance(plain))
    damps = math.sqrt(own.gain) * np.geomspace(100, LEAST_DAMP, 181)
    filtered = own.filters(damps)
    best = float(damps[np.argmin(filtered.residuals - 2 * variance * filtered.freedom)])
    return max(best, safe_floor(own, damp_by_rule(own, "robust-gcv"))), variance
