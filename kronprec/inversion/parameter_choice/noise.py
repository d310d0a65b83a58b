"""The damp for noise that is not white, and for a PSF that is not exact.

Demosaicing, denoising, compression and resampling leave the highest frequencies quiet, and so does a PSF that is too
wide. A rule that assumes white noise then sees almost none. So the periodogram is fitted under several hypotheses, and
one criterion decides: **the least expected error, as a share of the input's, averaged over the hypotheses in proportion
to their probability.** Too little damp costs far more than too much, so the less that the data can rule out, the more
damp is used.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kronprec.inversion.parameter_choice.periodogram import FEWEST, ROUNDING, Cells, Periodogram, position
from kronprec.inversion.parameter_choice.sky import Sky, towards
from kronprec.inversion.parameter_choice.spectrum import MOST, SCANNED

# Fitting the periodogram by ``|T|²·S + n``, under each of several hypotheses at once.
#
# S is the scene's spectrum, n the noise's, and T the transform of the true PSF. The logarithms of S and n are piecewise
# linear in that of the frequency. The numbers here were picked by hand from a few values each, on the fitting captures
# of the benchmark ``damps``.

#: The hypotheses. In the first two nothing is wrong, and the scene is ordinary or grainy. In the next, the true PSF is
#: narrower, by even steps down to a half. In the rest, the noise may fall beyond one of the last half octaves.
_NARROWINGS, _HALF_OCTAVES = 4, 6
WIDTHS = tuple(2 ** (-step / _NARROWINGS) for step in range(1, _NARROWINGS + 1))
BREAKS = tuple(math.pi / math.sqrt(2**step) for step in range(_HALF_OCTAVES, 0, -1))
NARROWER, COLOURED = slice(2, 2 + len(WIDTHS)), slice(2 + len(WIDTHS), None)
#: The cost of a slope or a bend that is all but ruled out, of a scene's bend that is allowed, of a bend in the noise,
#: and of its fall. No spectrum rises, and a scene's steepens but does not flatten unless it is grainy.
STIFF, SUPPLE, _NOISE_BEND, _NOISE_FALL = 50.0, 0.6, 0.1, 0.02
#: The variance of a cell's logarithm: for one frequency, and that part which no smooth model of a scene can follow.
_SAMPLING, _MISFIT = 4.0, 0.2
#: Past this squared deviation a cell's cost grows only linearly. For a dip it is the reciprocal: a scene has nulls.
_EXCESS = 4.0
#: The knots of a spectrum, the steps of its fit, and the most that one of them moves a logarithm. Set by hand.
_KNOTS, _STEPS, _LONGEST = 11, 10, 2
#: A bend or a weight that only breaks a tie.
_SLIGHT = 1e-3
#: Logarithms are held within this, which single precision can exponentiate.
_RANGE = -math.log(np.finfo(np.float32).tiny / np.finfo(np.float32).eps)


class Pooled(Protocol):
    """Cells of frequencies: how many each holds, their mean energy, and their distance from the origin."""

    @property
    def counts(self) -> NDArray: ...
    @property
    def energy(self) -> NDArray: ...
    @property
    def radius(self) -> NDArray: ...


class Hypotheses(NamedTuple):
    """A row for each."""

    #: ``|T|²`` on the cells, times whatever else is known of S.
    known: NDArray
    #: The frequency beyond which the noise may fall, and the costs of the scene's bending up and down.
    breaks: NDArray
    flattening: NDArray
    steepening: float = SUPPLE


@dataclass(frozen=True)
class Fits:
    """A row for each hypothesis."""

    #: Twice the negative logarithm of the posterior, as if the cells were independent.
    costs: NDArray
    #: Its row of the cells' transforms.
    rows: NDArray
    #: S, n, and the whole model, on the cells.
    scene: NDArray
    noise: NDArray
    model: NDArray

    @classmethod
    def of(cls, cells: Cells, variance: float) -> "Fits":
        """Fit the guard's hypotheses. `variance` is a guess at that of white noise."""
        rows = np.concatenate([[0, 0], 1 + np.arange(len(WIDTHS)), np.zeros(len(BREAKS), int)])
        breaks = np.array([np.inf] * COLOURED.start + list(BREAKS))
        flattening = np.where(np.arange(len(rows)) == 1, SUPPLE, STIFF)
        known = (cells.smeared * cells.direction)[rows]
        costs, signal, noise = fit(cells, Hypotheses(known, breaks, flattening), cells.smeared[0], variance)
        return cls(costs, rows, signal / cells.smeared[rows], noise, signal + noise)


def fit(
    cells: Pooled, hypotheses: Hypotheses, passed: NDArray, variance: float, angles: NDArray | None = None
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each hypothesis's cost, and its ``|T|²·S`` and n on the cells, by reweighted Gauss–Newton steps.

    `passed` is about what the blur lets through. Given the cells' `angles`, S and n may vary with the direction.
    """
    known = np.log(hypotheses.known)
    breaks = np.log(hypotheses.breaks)[:, None]
    knots, hats = _hats(cells.radius)
    slopes = np.diff(np.eye(_KNOTS), axis=0) / np.diff(knots)[:, None]
    shapes = np.vstack([slopes, np.diff(slopes, axis=0)])
    weights = 1 / (_SAMPLING / cells.counts + _MISFIT)
    y = np.log(cells.energy + np.finfo(np.float64).tiny) + 1 / np.maximum(cells.counts, 2)  # less the log's bias
    level = y.max()
    theta = _start(np.log(cells.radius), y, known, weights, passed, knots, hats, breaks, variance) - level
    if angles is not None:
        harmonics = np.exp(1j * np.outer(angles, [2, 4])).view(np.float64)
        hats = np.hstack([hats, harmonics])
        more = (0, harmonics.shape[1])
        shapes = np.pad(shapes, [(0, 0), more])
        theta = np.pad(theta, [(0, 0), (0, 0), more])

    # The cells' arrays take single precision, which halves the time, about a level that keeps them in its range.
    y, known, weights, hats = (a.astype(np.float32) for a in (np.maximum(y - level, -_RANGE), known, weights, hats))
    squares, pairs = (np.einsum("ci,cj->cij", A, A).reshape(len(A), -1) for A in (hats, shapes))
    count = len(theta)
    size = theta.shape[-1]
    ridge = _NOISE_BEND / 2 * np.eye(size).ravel()  # Marquardt's.
    for step in range(_STEPS + 1):
        scene, noise = np.moveaxis(_product(theta.astype(np.float32), hats.T), 1, 0)
        parts = np.exp(np.stack([known + scene, noise], axis=1).clip(-_RANGE, _RANGE))
        total = parts.sum(axis=1)
        model = np.log(total)
        outlier = np.where(y > model, np.float32(_EXCESS), np.float32(1 / _EXCESS))
        softened = np.sqrt(1 + weights * (y - model) ** 2 / outlier)
        turns = _product(theta, shapes.T)
        stiffness = _stiffness(turns, hypotheses, knots[1:] > breaks)
        if step == _STEPS:
            break
        parts /= total[:, None]
        trusted = (weights / softened)[:, None] * parts
        blocks = _product(trusted[:, :, None] * parts[:, None], squares)
        blocks[:, [0, 1], [0, 1]] += _product(stiffness, pairs) + ridge
        system = blocks.reshape(count, 2, 2, size, size).swapaxes(2, 3).reshape(count, 2 * size, -1)
        descent = _product(trusted * (y - model)[:, None], hats) - _product(stiffness * turns, shapes)
        move = np.linalg.solve(system.astype(np.float64), descent.reshape(count, -1, 1))
        # Long steps are cut short, and the later ones halved, lest the one-sided costs make them cycle.
        move /= np.maximum(np.abs(move).max(axis=1, keepdims=True) / _LONGEST, 1) * (1 + (2 * step > _STEPS))
        theta += move.reshape(theta.shape)
    costs = 2 * np.sum(outlier * (softened - 1), axis=1) + np.sum(stiffness * turns**2, axis=(1, 2))
    signal, noise = np.exp(level) * np.moveaxis(parts, 1, 0).astype(np.float64)
    return costs, signal, noise


def _stiffness(turns: NDArray, hypotheses: Hypotheses, free: NDArray) -> NDArray:
    """Return the cost of each slope and each bend, of S and of n. The noise may fall where it is `free`."""
    slopes = np.s_[: _KNOTS - 1]
    bends = np.s_[_KNOTS - 1 :]
    stiffness = np.empty(turns.shape)
    stiffness[:, 0, slopes] = STIFF * (turns[:, 0, slopes] >= 0)
    flattens = turns[:, 0, bends] > -_SLIGHT
    stiffness[:, 0, bends] = np.where(flattens, hypotheses.flattening[:, None], hypotheses.steepening)
    stiffness[:, 1, slopes] = np.where(free & (turns[:, 1, slopes] <= 0), _NOISE_FALL, STIFF)
    stiffness[:, 1, bends] = _NOISE_BEND
    return stiffness


def _product(X: NDArray, A: NDArray) -> NDArray:
    """Return ``X @ A`` by one call for each hypothesis, each too small to wake BLAS's threads."""
    return (X.reshape(len(X), -1, len(A)) @ A).reshape(*X.shape[:-1], -1)


def _hats(radius: NDArray) -> tuple[NDArray, NDArray]:
    """Return the logarithms of the knots, and each one's hat function on the cells."""
    ordered = np.sort(radius)
    x = np.log(radius)
    places = position(ordered)
    knots = np.interp(np.linspace(places[0], places[-1], _KNOTS), places, np.log(ordered))
    left = np.clip(np.searchsorted(knots, x) - 1, 0, _KNOTS - 2)
    share = (x - knots[left]) / np.diff(knots)[left]
    hats = np.zeros((len(x), _KNOTS))
    hats[range(len(x)), left] = 1 - share
    hats[range(len(x)), left + 1] = share
    return knots, hats


def _start(
    x: NDArray,
    y: NDArray,
    known: NDArray,
    weights: NDArray,
    passed: NDArray,
    knots: NDArray,
    hats: NDArray,
    breaks: NDArray,
    variance: float,
) -> NDArray:
    """Start S from the power law of the frequencies that the blur passes, and n from those that it stops."""
    tiny = 1e-9
    line = np.column_stack([np.ones_like(x), x])
    trusted = line.T * (weights * passed * ((x < breaks) + _SLIGHT))[:, None]
    system = trusted @ line + np.diag([tiny, _SLIGHT])
    level, slope = np.linalg.solve(system, trusted @ (y - known)[..., None])[..., 0].T
    trusted = np.abs(hats.T) * (weights * (1 - passed / passed.max()) ** 4 + tiny) + tiny**2
    envelope = trusted @ y / trusted.sum(axis=1)
    noise = np.maximum(np.minimum(envelope, np.interp(breaks, knots, envelope)), y.min())
    noise[np.isinf(breaks[:, 0])] = math.log(variance)
    # A smooth scene falls below that law by more than all the steps could mend, so it starts within a step of the data.
    near = np.abs(hats.T) * weights + tiny**2
    most = (y - known) @ near.T / near.sum(axis=1) + _LONGEST
    scene = np.minimum(level[:, None] + np.minimum(slope, 0)[:, None] * knots, most)
    return np.stack([np.minimum.accumulate(scene, axis=1), noise], axis=1)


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
        damps = np.geomspace(least, max(MOST, least), SCANNED)
        fits = Fits.of(cells, variance)
        inverse = 1 / (cells.power[0] + damps[:, None] ** 2 * cells.penalty)
        rows = fits.rows
        # No smooth spectrum follows a line, so the fits leave it out.
        lines = np.maximum(cells.energy - _LINE * fits.model, 0) * (cells.power[0] > _PASSED)
        scene = cells.counts * (fits.scene + lines / cells.smeared[rows])
        noise = cells.counts * (fits.noise + _UNEXPLAINED * np.maximum(cells.energy - lines - fits.model, 0))
        # With the filter F = H̄/G, the error is |FT − 1|²·S + |F|²·n; for the input F is 1.
        data = scene * cells.power[rows] + noise
        total = scene.sum(axis=1, keepdims=True)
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
        wrong_psf = chances[NARROWER].sum()
        worse = chances @ (self.errors[:, best] > 1)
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
    fits = Fits.of(cells, variance)
    order = np.argsort(cells.radius)
    return cells.radius[order], (_chances(fits.costs, ODDS) @ fits.noise)[order]


def guard(data: Periodogram, penalty: Any, damp: float, variance: float, sky: Sky) -> tuple[float, Doubt]:
    """Return `damp`, which suits white noise of this `variance`, raised as far as the data asks; and any doubt."""
    energies = data.energies.ravel()
    flat = energies[1:].sum() <= ROUNDING**2 * energies[0]
    if flat or math.prod(data.grid) < FEWEST or not variance > 0:
        return damp, ""
    cells = Cells.pool(data, penalty, WIDTHS)
    norm = math.sqrt(data.power.max())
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
