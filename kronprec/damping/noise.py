"""The damp for noise that is not white, and for a PSF that is not exact.

Demosaicing, denoising, compression and resampling leave the highest frequencies quiet, and so does a PSF that is too
wide. A rule that assumes white noise then sees almost none. So the periodogram is fitted under several hypotheses, and
one criterion decides: **the least expected error, as a share of the input's, averaged over the hypotheses in proportion
to their probability.** Too little damp costs far more than too much, so the less that the data can rule out, the more
damp is used.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kronprec.damping.cells import Cells
from kronprec.damping.periodogram import FEWEST, ROUNDING, Periodogram
from kronprec.damping.sky import Sky, towards
from kronprec.damping.spectral_fits import BREAKS, NARROWER, WIDTHS, Fits
from kronprec.damping.spectrum import MOST, SCANNED

#: What is in doubt: nothing; that the PSF fits; that what was taken for noise is not the picture; that the result
#: beats the input; or only that its width is not amiss.
Doubt = Literal["", "psf", "detail", "noise", "amiss"]

#: The log odds against a PSF that is too wide, and against the first colour of noise; the step from one colour to the
#: next; and the temperature that makes up for cells that are not independent, as the logarithms of its constant part
#: and of its share of the least cost. They come from the fit of the benchmark ``damps``, and were then moved by hand:
#: the fit alone takes fine print for noise.
ODDS = (2.5, 4.6, -1.0, 1.8, -4.0)
#: In a stack that is thinner than its PSF, the window's leakage mimics each fault, which adds these odds against it.
_THIN = 5
#: This share of the energy that a fit leaves unexplained is counted as noise. Set by hand.
_UNEXPLAINED = 0.04
#: A cell that exceeds its fit by this factor holds a spectral line, as of a grating. Chance and leakage stay below it.
_LINE = 10.0
#: A line is the scene's where the blur passes this share of the power. Below it, a line is more likely the sensor's.
_PASSED = 1e-4
#: Smooth noise that holds this share of the image's variance may be the picture, under a PSF that is far wrong.
#: Demosaicing, denoising and compression seldom leave as much.
_PICTURE = 0.015
#: Something is said if it is this probable that the PSF is too wide, or that the result is worse than the input.
_WORRYING = 0.15
#: The PSF's width may be amiss, either way, if a narrower one cuts the cost to this share. On seven captures, a wrong
#: width gave at most 0.82, and the right one at least 0.89.
_AMISS = 0.9
#: On a resampled sky the bright sources would ask for almost no damp, and the faint ones would drown. So white noise
#: may grow at most this much there, over the weight of that finding. Correlated noise grows by a third more.
_SKY_GROWTH = 2.0


@dataclass(frozen=True)
class Risks:
    """Each hypothesis's cost, and its expected squared error at each damp over that of the input."""

    damps: NDArray
    costs: NDArray
    errors: NDArray
    #: The share of the image's variance that it takes for noise which is not white.
    coloured: NDArray
    #: The share of that variance which lies in spectral lines, if nothing is wrong.
    periodic: float

    @classmethod
    def of(cls, cells: Cells, least: float, variance: float) -> "Risks":
        damps, fits = np.geomspace(least, max(MOST, least), SCANNED), Fits.of(cells, variance)
        inverse = 1 / (cells.power[0] + damps[:, None] ** 2 * cells.penalty)
        rows = fits.rows
        # No smooth spectrum follows a line, so the fits leave it out.
        lines = np.maximum(cells.energy - _LINE * fits.model, 0) * (cells.power[0] > _PASSED)
        scene = cells.counts * (fits.scene + lines / cells.smeared[rows])
        noise = cells.counts * (fits.noise + _UNEXPLAINED * np.maximum(cells.energy - lines - fits.model, 0))
        # With the filter F = H̄/G, the error is |FT − 1|²·S + |F|²·n; for the input F is 1.
        data, total = scene * cells.power[rows] + noise, scene.sum(axis=1, keepdims=True)
        restored = data @ (cells.power[0] * inverse**2).T - 2 * (scene * cells.overlap[rows]) @ inverse.T + total
        given = np.sum(data - 2 * scene * cells.passed[rows], axis=1, keepdims=True) + total
        shares = cells.counts / (cells.energy @ cells.counts)
        coloured = (fits.noise - fits.noise.min(axis=1, keepdims=True)) @ shares
        return cls(damps, fits.costs, restored / np.maximum(given, ROUNDING * total), coloured, lines[0] @ shares)

    def decide(self, odds: Any = ODDS, excused: bool = False) -> tuple[int, Doubt]:
        """Return the index of the best damp, and what is to be said of it. Strong, smooth noise may be `excused`."""
        chances = _chances(self.costs, odds, self.periodic)
        best = int(np.argmin(chances @ self.errors))
        if self.periodic > 0.5:  # A few lines cannot show the shape of the PSF's transform.
            return best, ""
        wrong_psf, worse = chances[NARROWER].sum(), chances @ (self.errors[:, best] > 1)
        if wrong_psf > _WORRYING:
            return best, "psf"
        # Like a narrower PSF, smooth noise counts only by as much as it fits better.
        better = np.maximum(1 - self.costs / self.costs[: NARROWER.start].min(), 0)
        if not excused and chances @ (better * self.coloured) > _PICTURE:
            return best, "detail"
        if best and worse > _WORRYING:
            return best, "noise"
        return best, "amiss" if self.costs[NARROWER].min() < _AMISS * self.costs[: NARROWER.start].min() else ""


def temperature(least: float, odds: Any = ODDS) -> float:
    """Return the difference in cost that makes one fit e times as probable as another, given the least cost."""
    return math.exp(odds[-2]) + math.exp(odds[-1]) * least


def _chances(costs: NDArray, odds: Any, periodic: float = 0.0) -> NDArray:
    """Return each hypothesis's probability."""
    narrower, coloured, step, *_ = odds
    against = np.concatenate([[0, 0], [narrower] * len(WIDTHS), coloured + step * np.arange(len(BREAKS))])
    chances = special.softmax(-against - costs / temperature(costs.min(), odds))
    # The PSF is the user's word, so it is doubted only by as much as another fits better.
    chances[NARROWER] *= np.maximum(1 - costs[NARROWER] / costs[: NARROWER.start].min(), 0)
    # A line near a null fits any narrower PSF better, so a periodic image is no evidence.
    chances[NARROWER] *= 1 - periodic
    return chances / chances.sum()


def spectrum(data: Periodogram, variance: float) -> tuple[NDArray, NDArray]:
    """Return rising frequencies, and the noise's variance at each. `variance` is what it would be if it were white."""
    if math.prod(data.grid) < FEWEST or not variance > ROUNDING**2:
        return np.zeros(1), np.array([variance])
    cells = Cells.pool(data, 1.0, WIDTHS)
    fits, order = Fits.of(cells, variance), np.argsort(cells.radius)
    return cells.radius[order], (_chances(fits.costs, ODDS) @ fits.noise)[order]


def guard(data: Periodogram, penalty: Any, damp: float, variance: float, sky: Sky) -> tuple[float, Doubt]:
    """Return `damp`, which suits white noise of this `variance`, raised as far as the data asks; and any doubt."""
    energies = data.energies.ravel()
    flat = energies[1:].sum() <= ROUNDING**2 * energies[0]
    if flat or math.prod(data.grid) < FEWEST or not variance > 0:
        return damp, ""
    cells, norm = Cells.pool(data, penalty, WIDTHS), math.sqrt(data.power.max())
    risks = Risks.of(cells, damp / norm, variance)
    narrower, coloured, *rest = ODDS
    # A blank sky can show that the noise is smooth indeed. In a volume, the window's leakage passes for such noise.
    excused = sky.correlated > 0.5 or len(data.grid) > 2
    best, doubt = risks.decide((narrower + _THIN, coloured + _THIN, *rest) if data.thin else ODDS, excused)
    raised = norm * float(risks.damps[best])
    if cells.sharp:  # A fit would take the stars' light at the highest frequencies for noise.
        return towards(raised, damp, sky.starry), doubt if sky.starry < 0.5 else ""
    growth = cells.power[0] / (cells.power[0] + risks.damps[:, None] ** 2 * cells.penalty) ** 2 @ cells.counts
    allowed = _SKY_GROWTH**2 * cells.counts.sum() / max(sky.correlated, ROUNDING) ** 2
    return max(raised, norm * float(np.interp(-allowed, -growth, risks.damps))), doubt
