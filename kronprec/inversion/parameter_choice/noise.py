"""The damp for noise that is not white, and for a PSF that is not exact.

Demosaicing, denoising, compression and resampling remove noise from the highest frequencies, and a PSF that is too wide
predicts no signal there. A rule that assumes white noise then sees almost none. So the periodogram is fitted under
several hypotheses, and the damp is chosen by Bayesian model averaging: it minimises the expected error, relative to
that of the input, averaged over the hypotheses by their probability. Too little damp costs far more than too much, so
the less the data can rule out, the more damp is used.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from kronprec.inversion.parameter_choice.periodogram import FEWEST, ROUNDING, Cells, Periodogram, frequency_scale
from kronprec.inversion.parameter_choice.sky import Sky, geometric_blend
from kronprec.inversion.parameter_choice.spectrum import SCAN_POINTS, USUAL_MOST

# Fitting the periodogram by ``|T|²·S + n``, under each of several hypotheses at once.
#
# S is the scene's power spectrum, n the noise's, and T the transform of the true PSF. The logarithms of S and n are
# linear splines in that of the frequency, with penalties on their slopes and bends. No spectrum should rise, and a
# scene's may steepen, but flattens only if it is grainy.

#: The true PSF may be narrower than the given one by these factors. More of them cost a fit each.
_WIDTH_STEPS = 4
_WIDTHS = tuple(2 ** (-step / _WIDTH_STEPS) for step in range(1, _WIDTH_STEPS + 1))
#: The noise may fall beyond one of these frequencies, which are half an octave apart. Lower ones would take the scene
#: for noise.
_HALF_OCTAVES = 6
_CUTOFFS = tuple(math.pi / math.sqrt(2**step) for step in range(_HALF_OCTAVES, 0, -1))
#: The hypotheses, in order. In the first two nothing is wrong, and the scene is ordinary or grainy.
_NOMINAL = slice(0, 2)
_NARROWER = slice(2, 2 + len(_WIDTHS))
_COLOURED = slice(2 + len(_WIDTHS), None)

#: The weights of the penalties on a spline's squared slopes and bends. A larger weight trusts the assumed shape more,
#: and the data less. This one is for a slope or a bend that is all but ruled out.
STRONG_PENALTY = 50.0
#: For a bend in the scene's spectrum that is allowed.
WEAK_PENALTY = 0.6
#: For a bend in the noise's spectrum, and for its fall beyond the cutoff.
_NOISE_BEND = 0.1
_NOISE_FALL = 0.02
#: The variance of a cell's logarithm is this over its number of frequencies,
_SAMPLING_VARIANCE = 4.0
#: plus this, which no smooth model of a scene can follow. It keeps the large cells from deciding the fit alone.
_MODEL_VARIANCE = 0.2
#: The loss is pseudo-Huber: past this squared deviation it grows only linearly. Below the fit the threshold is the
#: reciprocal, as a scene's spectrum has deep nulls.
_HUBER_THRESHOLD = 4.0
#: The knots of a spline. More follow a spectrum better, and tell the hypotheses apart less well.
_KNOTS = 11
#: The Gauss–Newton steps. A fixed number lets all hypotheses be fitted as one batch; more would take longer.
_STEPS = 10
#: The most that one step moves a logarithm. Longer steps converge sooner, or overshoot.
_LONGEST_STEP = 2
#: A bend or a weight that only breaks a tie.
_SLIGHT = 1e-3
#: Logarithms are kept within this, which single precision can exponentiate.
_LOG_RANGE = -math.log(np.finfo(np.float32).tiny / np.finfo(np.float32).eps)


class Pooled(Protocol):
    """Cells of frequencies: how many each holds, their mean energy, and their distance from the origin."""

    @property
    def counts(self) -> NDArray: ...
    @property
    def energy(self) -> NDArray: ...
    @property
    def radius(self) -> NDArray: ...


class Hypotheses(NamedTuple):
    """The models to be fitted. Each array has a row for each."""

    #: ``|T|²`` on the cells, times whatever is known of S.
    known: NDArray
    #: The frequency beyond which the noise may fall.
    cutoffs: NDArray
    #: The weights of the penalties on the scene's spectrum bending up, and bending down.
    flattening: NDArray
    steepening: float = WEAK_PENALTY


@dataclass(frozen=True)
class Fits:
    """The fitted models. Each array has a row for each hypothesis."""

    #: Twice the negative logarithm of the posterior, as if the cells were independent.
    costs: NDArray
    #: The index of its PSF's width, among the rows of `Cells`.
    widths: NDArray
    #: S, n, and ``|T|²·S + n``, on the cells.
    scene: NDArray
    noise: NDArray
    model: NDArray

    @classmethod
    def of(cls, cells: Cells, variance: float) -> "Fits":
        """Fit this module's hypotheses. `variance` is a guess at that of white noise."""
        widths = np.concatenate([[0, 0], 1 + np.arange(len(_WIDTHS)), np.zeros(len(_CUTOFFS), int)])
        cutoffs = np.full(len(widths), np.inf)
        cutoffs[_COLOURED] = _CUTOFFS
        flattening = np.full(len(widths), STRONG_PENALTY)
        flattening[1] = WEAK_PENALTY  # The grainy scene.
        known = (cells.windowed_power * cells.anisotropy)[widths]
        hypotheses = Hypotheses(known, cutoffs, flattening)
        costs, signal, noise = fit(cells, hypotheses, cells.windowed_power[0], variance)
        return cls(costs, widths, signal / cells.windowed_power[widths], noise, signal + noise)


def fit(
    cells: Pooled, hypotheses: Hypotheses, blur_power: NDArray, variance: float, angles: NDArray | None = None
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each hypothesis's cost, and its ``|T|²·S`` and n on the cells, by reweighted Gauss–Newton steps.

    `blur_power` is roughly ``|T|²``, for the initial guess. Given the cells' `angles`, S and n may vary with direction.
    """
    known = np.log(hypotheses.known)
    cutoffs = np.log(hypotheses.cutoffs)[:, None]
    knots, hats = _hat_functions(cells.radius)
    slopes = np.diff(np.eye(_KNOTS), axis=0) / np.diff(knots)[:, None]
    differences = np.vstack([slopes, np.diff(slopes, axis=0)])  # They give a spline's slopes, and then its bends.
    weights = 1 / (_SAMPLING_VARIANCE / cells.counts + _MODEL_VARIANCE)
    log_bias = 1 / np.maximum(cells.counts, 2)
    y = np.log(cells.energy + np.finfo(np.float64).tiny) + log_bias
    level = y.max()
    # The axes of theta are the hypothesis, the choice of log S or log n, and the spline's coefficient.
    theta = _initial_guess(np.log(cells.radius), y, known, weights, blur_power, knots, hats, cutoffs, variance) - level
    if angles is not None:
        harmonics = np.exp(1j * np.outer(angles, [2, 4])).view(np.float64)
        hats = np.hstack([hats, harmonics])
        padding = (0, harmonics.shape[1])
        differences = np.pad(differences, [(0, 0), padding])
        theta = np.pad(theta, [(0, 0), (0, 0), padding])

    # The cells' arrays take single precision, which halves the time. Taking out the level keeps them in its range.
    y = np.maximum(y - level, -_LOG_RANGE).astype(np.float32)
    known = known.astype(np.float32)
    weights = weights.astype(np.float32)
    hats = hats.astype(np.float32)
    hat_products = _outer_products(hats)
    difference_products = _outer_products(differences)
    count = len(theta)
    size = theta.shape[-1]
    ridge = _NOISE_BEND / 2 * np.eye(size).ravel()  # As in the Levenberg–Marquardt method.
    for step in range(_STEPS + 1):
        log_scene, log_noise = np.moveaxis(_product(theta.astype(np.float32), hats.T), 1, 0)
        parts = np.exp(np.stack([known + log_scene, log_noise], axis=1).clip(-_LOG_RANGE, _LOG_RANGE))
        total = parts.sum(axis=1)
        residuals = y - np.log(total)
        thresholds = np.where(residuals > 0, np.float32(_HUBER_THRESHOLD), np.float32(1 / _HUBER_THRESHOLD))
        huber_roots = np.sqrt(1 + weights * residuals**2 / thresholds)
        shape = _product(theta, differences.T)
        stiffness = _stiffness(shape, hypotheses, knots[1:] > cutoffs)
        if step == _STEPS:
            break

        shares = parts / total[:, None]  # The derivatives of the model's logarithm by log S and by log n.
        weighted = (weights / huber_roots)[:, None] * shares
        blocks = _product(weighted[:, :, None] * shares[:, None], hat_products)
        blocks[:, [0, 1], [0, 1]] += _product(stiffness, difference_products) + ridge
        hessian = blocks.reshape(count, 2, 2, size, size).swapaxes(2, 3).reshape(count, 2 * size, -1)
        descent = _product(weighted * residuals[:, None], hats) - _product(stiffness * shape, differences)
        move = np.linalg.solve(hessian.astype(np.float64), descent.reshape(count, -1, 1))
        # Long steps are shortened, and the later ones halved, as the one-sided penalties could make them cycle.
        shortening = np.maximum(np.abs(move).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        move /= shortening * (2 if step > _STEPS / 2 else 1)
        theta += move.reshape(theta.shape)

    costs = 2 * np.sum(thresholds * (huber_roots - 1), axis=1) + np.sum(stiffness * shape**2, axis=(1, 2))
    signal, noise = np.exp(level) * np.moveaxis(parts, 1, 0).astype(np.float64)
    return costs, signal, noise


def _stiffness(shape: NDArray, hypotheses: Hypotheses, may_fall: NDArray) -> NDArray:
    """Return the weight of the penalty on each slope and each bend of log S and log n, given their present values."""
    slopes = np.s_[: _KNOTS - 1]
    bends = np.s_[_KNOTS - 1 :]
    stiffness = np.empty(shape.shape)
    stiffness[:, 0, slopes] = STRONG_PENALTY * (shape[:, 0, slopes] >= 0)
    flattens = shape[:, 0, bends] > -_SLIGHT
    stiffness[:, 0, bends] = np.where(flattens, hypotheses.flattening[:, None], hypotheses.steepening)
    stiffness[:, 1, slopes] = np.where(may_fall & (shape[:, 1, slopes] <= 0), _NOISE_FALL, STRONG_PENALTY)
    stiffness[:, 1, bends] = _NOISE_BEND
    return stiffness


def _outer_products(A: NDArray) -> NDArray:
    """Return the outer product of each row with itself, flattened."""
    return np.einsum("ci,cj->cij", A, A).reshape(len(A), -1)


def _product(X: NDArray, A: NDArray) -> NDArray:
    """Return ``X @ A`` by one call for each hypothesis, each too small for BLAS to start its threads."""
    return (X.reshape(len(X), -1, len(A)) @ A).reshape(*X.shape[:-1], -1)


def _hat_functions(radius: NDArray) -> tuple[NDArray, NDArray]:
    """Return the logarithms of the knots, and each one's hat function on the cells."""
    ordered = np.sort(radius)
    x = np.log(radius)
    places = frequency_scale(ordered)
    knots = np.interp(np.linspace(places[0], places[-1], _KNOTS), places, np.log(ordered))
    left = np.clip(np.searchsorted(knots, x) - 1, 0, _KNOTS - 2)
    share = (x - knots[left]) / np.diff(knots)[left]
    hats = np.zeros((len(x), _KNOTS))
    hats[range(len(x)), left] = 1 - share
    hats[range(len(x)), left + 1] = share
    return knots, hats


def _initial_guess(
    x: NDArray,
    y: NDArray,
    known: NDArray,
    weights: NDArray,
    blur_power: NDArray,
    knots: NDArray,
    hats: NDArray,
    cutoffs: NDArray,
    variance: float,
) -> NDArray:
    """Start S from a power law fitted in the blur's passband, and n from the data in its stopband.

    x and y are the logarithms of the cells' frequencies and energies.
    """
    tiny = 1e-9
    line = np.column_stack([np.ones_like(x), x])
    passband = line.T * (weights * blur_power * ((x < cutoffs) + _SLIGHT))[:, None]
    system = passband @ line + np.diag([tiny, _SLIGHT])
    level, slope = np.linalg.solve(system, passband @ (y - known)[..., None])[..., 0].T

    stopband = np.abs(hats.T) * (weights * (1 - blur_power / blur_power.max()) ** 4 + tiny) + tiny**2
    envelope = stopband @ y / stopband.sum(axis=1)
    noise = np.maximum(np.minimum(envelope, np.interp(cutoffs, knots, envelope)), y.min())
    noise[np.isinf(cutoffs[:, 0])] = math.log(variance)

    # A smooth scene falls further below that law than all the steps could move it. So it starts near the data.
    near = np.abs(hats.T) * weights + tiny**2
    most = (y - known) @ near.T / near.sum(axis=1) + _LONGEST_STEP
    scene = np.minimum(level[:, None] + np.minimum(slope, 0)[:, None] * knots, most)
    return np.stack([np.minimum.accumulate(scene, axis=1), noise], axis=1)


# Choosing the damp from the fits.

#: The diagnosis. It is empty if nothing is in doubt, and otherwise:
#:
#: - "psf": the PSF is probably too wide;
#: - "detail": what was fitted as correlated noise may be the scene;
#: - "noise": the result may be worse than the input;
#: - "width": another width of the PSF fits somewhat better.
Doubt = Literal["", "psf", "detail", "noise", "width"]


class Odds(NamedTuple):
    """The prior log odds of the hypotheses, and the temperature of their likelihood.

    Higher odds against a fault keep more fine detail, such as print, and amplify more noise where the fault is real.
    """

    #: Against a PSF that is too wide.
    narrower: float
    #: Against the lowest cutoff of the noise, and the change from each cutoff to the next.
    coloured: float
    cutoff_step: float
    #: The cells are not independent, so the costs are divided by a `temperature`. These are the logarithms of its
    #: constant part, and of its share of the least cost.
    log_temperature: float
    log_temperature_slope: float


ODDS = Odds(narrower=2.5, coloured=4.6, cutoff_step=-1.0, log_temperature=1.8, log_temperature_slope=-4.0)
#: In a stack that is thinner than its PSF, the window's leakage mimics each fault. That adds these log odds against it.
_THIN_ODDS = 5
#: This share of the energy that a fit leaves unexplained is counted as noise. More is safer, and smoother.
_UNEXPLAINED_SHARE = 0.04
#: A cell that exceeds its fit by this factor holds a spectral line, as of a grating. Chance and leakage stay below it.
_LINE_RATIO = 10.0
#: A line is the scene's where the blur passes this share of the power. Below it, a line is more likely the sensor's.
_LINE_PASSBAND = 1e-4
#: Correlated noise that holds this share of the image's variance may be the scene, under a PSF that is far wrong.
#: Demosaicing, denoising and compression seldom leave as much.
_MOST_COLOURED = 0.015
#: A fault is reported from this probability on. A lower one misses fewer faults, and gives more false alarms.
_REPORTED_PROBABILITY = 0.15
#: The PSF's width is searched for if a narrower one cuts the cost to this share. A higher share costs more searches.
_WIDTH_COST_SHARE = 0.9
#: On a resampled sky the bright sources would ask for almost no damp, and the faint ones would be lost in the noise. So
#: white noise may grow at most this much there, divided by the confidence in such a sky.
_SKY_GROWTH = 2.0


@dataclass(frozen=True)
class Risks:
    """Each hypothesis's cost, and its expected squared error at each damp, relative to that of the input."""

    damps: NDArray
    costs: NDArray
    errors: NDArray
    #: For each hypothesis, the share of the image's variance that it takes for correlated noise.
    coloured: NDArray
    #: The share of that variance which lies in spectral lines, if nothing is wrong.
    periodic: float

    @classmethod
    def of(cls, cells: Cells, least: float, variance: float) -> "Risks":
        """Fit the hypotheses, and predict their errors at the damps from the `least` upwards."""
        damps = np.geomspace(least, max(USUAL_MOST, least), SCAN_POINTS)
        fits = Fits.of(cells, variance)
        widths = fits.widths
        # No smooth spectrum follows a line, so the fits leave it out.
        lines = np.maximum(cells.energy - _LINE_RATIO * fits.model, 0) * (cells.power[0] > _LINE_PASSBAND)
        unexplained = np.maximum(cells.energy - lines - fits.model, 0)
        scene = cells.counts * (fits.scene + lines / cells.windowed_power[widths])
        noise = cells.counts * (fits.noise + _UNEXPLAINED_SHARE * unexplained)

        # With the filter F = H̄ / (|H|² + damp²|L|²), the error is |FT − 1|²·S + |F|²·n. For the input, F is 1.
        inverse = 1 / (cells.power[0] + damps[:, None] ** 2 * cells.penalty)
        data = scene * cells.power[widths] + noise
        total = scene.sum(axis=1, keepdims=True)
        restored_energy = data @ (cells.power[0] * inverse**2).T
        restored_error = restored_energy - 2 * (scene * cells.cross_power[widths]) @ inverse.T + total
        input_error = np.sum(data - 2 * scene * cells.transfer[widths], axis=1, keepdims=True) + total
        errors = restored_error / np.maximum(input_error, ROUNDING * total)

        shares = cells.counts / (cells.energy @ cells.counts)
        coloured = (fits.noise - fits.noise.min(axis=1, keepdims=True)) @ shares
        return cls(damps, fits.costs, errors, coloured, lines[0] @ shares)

    def decide(self, odds: Sequence[float] = ODDS, expects_colour: bool = False) -> tuple[int, Doubt]:
        """Return the index of the best damp, and the diagnosis. With `expects_colour`, correlated noise is no fault."""
        probabilities = _probabilities(self.costs, Odds(*odds), self.periodic)
        best = int(np.argmin(probabilities @ self.errors))
        if self.periodic > 0.5:  # A few lines cannot show the shape of the PSF's transform.
            return best, ""
        if probabilities[_NARROWER].sum() > _REPORTED_PROBABILITY:
            return best, "psf"
        # Like a narrower PSF, correlated noise counts only by as much as it fits better.
        if not expects_colour and probabilities @ (_improvements(self.costs) * self.coloured) > _MOST_COLOURED:
            return best, "detail"
        is_worse_than_input = self.errors[:, best] > 1
        if best > 0 and probabilities @ is_worse_than_input > _REPORTED_PROBABILITY:
            return best, "noise"
        if self.costs[_NARROWER].min() < _WIDTH_COST_SHARE * self.costs[_NOMINAL].min():
            return best, "width"
        return best, ""


def temperature(least: float, odds: Odds = ODDS) -> float:
    """Return the difference in cost that makes one fit e times as probable as another, given the least cost."""
    return math.exp(odds.log_temperature) + math.exp(odds.log_temperature_slope) * least


def _improvements(costs: NDArray) -> NDArray:
    """Return the share by which each hypothesis lowers the cost of those in which nothing is wrong, or 0."""
    return np.maximum(1 - costs / costs[_NOMINAL].min(), 0)


def _probabilities(costs: NDArray, odds: Odds, periodic: float = 0.0) -> NDArray:
    """Return each hypothesis's posterior probability."""
    against = np.zeros(len(costs))
    against[_NARROWER] = odds.narrower
    against[_COLOURED] = odds.coloured + odds.cutoff_step * np.arange(len(_CUTOFFS))
    probabilities = special.softmax(-against - costs / temperature(costs.min(), odds))
    # The user gave the PSF, so it is doubted only by as much as another fits better.
    probabilities[_NARROWER] *= _improvements(costs)[_NARROWER]
    # A line near a null fits any narrower PSF better, so a periodic image says nothing of the width.
    probabilities[_NARROWER] *= 1 - periodic
    return probabilities / probabilities.sum()


def spectrum(data: Periodogram, variance: float) -> tuple[NDArray, NDArray]:
    """Return rising frequencies, and the noise's variance at each. `variance` is what it would be if it were white."""
    if math.prod(data.grid) < FEWEST or not variance > ROUNDING**2:
        return np.zeros(1), np.array([variance])
    cells = Cells.pool(data, 1.0, _WIDTHS)
    fits = Fits.of(cells, variance)
    variances = _probabilities(fits.costs, ODDS) @ fits.noise
    order = np.argsort(cells.radius)
    return cells.radius[order], variances[order]


def safeguarded_damp(
    data: Periodogram, penalty: NDArray | float, damp: float, variance: float, sky: Sky
) -> tuple[float, Doubt]:
    """Return `damp`, which suits white noise of this `variance`, raised as far as the data asks; and the diagnosis."""
    energies = data.energies.ravel()
    is_constant = energies[1:].sum() <= ROUNDING**2 * energies[0]
    if is_constant or math.prod(data.grid) < FEWEST or not variance > 0:
        return damp, ""
    cells = Cells.pool(data, penalty, _WIDTHS)
    norm = math.sqrt(data.power.max())
    risks = Risks.of(cells, damp / norm, variance)
    odds = ODDS
    if data.thin:
        odds = odds._replace(narrower=odds.narrower + _THIN_ODDS, coloured=odds.coloured + _THIN_ODDS)
    # A blank sky can confirm that the noise is correlated. In a volume, the window's leakage passes for such noise.
    expects_colour = sky.correlated > 0.5 or len(data.grid) > 2
    best, doubt = risks.decide(odds, expects_colour)
    raised = norm * float(risks.damps[best])

    if cells.sharp:  # A fit would take the stars' light at the highest frequencies for noise.
        if sky.starry >= 0.5:
            doubt = ""
        return geometric_blend(raised, damp, sky.starry), doubt
    squared_gains = cells.power[0] / (cells.power[0] + risks.damps[:, None] ** 2 * cells.penalty) ** 2
    growth = squared_gains @ cells.counts
    allowed = _SKY_GROWTH**2 * cells.counts.sum() / max(sky.correlated, ROUNDING) ** 2
    least_for_sky = norm * float(np.interp(-allowed, -growth, risks.damps))
    return max(raised, least_for_sky), doubt
