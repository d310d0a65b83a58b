"""Fitting the gallery's parametric PSFs to an image's periodogram, by Whittle's likelihood.

A cost is twice the negative log likelihood. Costs are compared in units of `temperature`: the difference that makes one
fit e times as probable as another.
"""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, ndimage

from kronprec._util import fourier
from kronprec._util.random import generator
from kronprec.gallery.psfs import PSFS
from kronprec.inversion.parameter_choice.noise import STRONG_PENALTY, WEAK_PENALTY, Hypotheses, fit, temperature
from kronprec.inversion.parameter_choice.periodogram import Periodogram
from kronprec.operators.blur import BlurOperator

#: The periodogram is binned into this many cells across each octave. More resolves closer zeros, and is slower.
_CELLS_PER_OCTAVE = 16
#: The mean of |H|² over a cell is estimated from this many frequencies. More is smoother, and slower.
_SAMPLES_PER_CELL = 4
#: H is tabulated on a grid this many times the PSF's size, or of about `_MOST_SAMPLES` a side if that is fewer. More
#: interpolates better, and is slower.
_OVERSAMPLING = 5
_MOST_SAMPLES = 600
#: The number of the cepstrum's dips that are tried as a motion. Each costs one fit.
_CEPSTRAL_DIPS = 10
#: The angular frequency above which the noise's spectrum may fall, as a camera's does.
_NOISE_CUTOFF = 0.4
#: The same where only the slope shows the blur. It is higher, since falling noise could then absorb the blur.
_LATE_NOISE_CUTOFF = 1.1

#: The models whose transfer function has no zeros, and all models.
SMOOTH = ("gaussian", "moffat")
MODELS = ("defocus", "motion", *SMOOTH)
#: Each model's width parameter, and its least value that an image can show.
WIDTH_PARAMETERS = {
    "defocus": ("radius", 1.2),
    "motion": ("length", 2.5),
    "gaussian": ("sigma", 0.5),
    "moffat": ("fwhm", 1.2),
}
#: A scan over widths steps by this factor. A larger one is faster, but may step over a narrow minimum.
_STEP = 1.07
#: The scan ends at this share of the image's side, or at this many pixels. A wider PSF shows in too few frequencies.
_WIDEST_SHARE = 1 / 3
_WIDEST_PIXELS = 160
#: One fit is far better than another if its cost is lower by this many units. Less gives more false notes.
FAR_BETTER = 4.0
#: A width is uncertain if one that differs by this factor fits about as well.
UNCERTAIN_RATIO = 1.25
#: A PSF that is e times as wide as another must fit better by this many units, since too wide does the more harm.
_WIDTH_PENALTY = 2.0
#: A smooth PSF's cost is smooth in its width, so only one step in this many is computed, and the rest interpolated.
_STRIDE = 3
#: Other scenes and wings are tried only this many steps beyond the best width. More is slower.
_BEYOND = 9
#: A smooth PSF is narrowed by this factor. A scene has a little blur of its own, and too wide does the more harm.
_NARROWING = {"gaussian": 0.92, "moffat": 0.84}
#: A photograph's power spectrum falls at least as this power of the frequency.
_NATURAL_EXPONENT = 2.0
#: The values of Moffat's β that are tried, the usual one first.
_BETAS = (2.5, 1.6, 4.5)
#: The range of factors on a given PSF's width that is searched.
_LEAST_SCALE = 0.16
_MOST_SCALE = 1.45
#: A width that is wrong by less than this factor does too little harm to be reported.
_HARMLESS = 1.1
#: A smaller image has too few frequencies for a fit.
LEAST_SIDE = 32

Parameters = dict[str, float]
#: Returns the neighbours of some parameters, at a signed step length.
Moves = Callable[[Parameters, float], list[Parameters]]


class WhittleLikelihood:
    """The likelihood of a PSF, given the periodogram of a stack of frames.

    The periodogram is binned into square cells that double in size with each octave: a wide PSF has its zeros close
    together, but shows only those at low frequencies.
    """

    def __init__(self, frames: NDArray, most: int = 2**20) -> None:
        data = Periodogram.of(BlurOperator([[1.0]], frames.shape[1:]), frames, float(np.ptp(frames)) or 1.0, most)
        frequencies = np.reshape(np.meshgrid(*fourier.frequencies(data.grid), indexing="ij"), (2, -1))[:, 1:]
        counts = np.broadcast_to(data.counts, data.energies.shape).ravel()[1:]
        octaves = np.log2(np.pi / np.abs(frequencies).max(axis=0) + 1e-9).astype(int)
        across = _CELLS_PER_OCTAVE
        rows, columns = np.floor(frequencies * 2.0**octaves * (across / np.pi)).astype(int) + across
        cells = np.unique((octaves * 3 * across + rows) * 3 * across + columns, return_inverse=True)[1]
        self.counts = np.bincount(cells, counts)
        self.energy = np.bincount(cells, data.energies.ravel()[1:]) / self.counts
        middles = [np.bincount(cells, counts * line) / self.counts for line in frequencies]
        self.radius = np.hypot(*middles)
        self._angles = np.arctan2(*middles)
        sizes = np.bincount(cells)
        jitter = generator().random((len(sizes), _SAMPLES_PER_CELL))
        offsets = (np.arange(_SAMPLES_PER_CELL) + jitter) / _SAMPLES_PER_CELL * sizes[:, None]
        members = np.argsort(cells, kind="stable")[(np.cumsum(sizes) - sizes)[:, None] + offsets.astype(int)]
        self._frequencies = frequencies[:, members]
        self._data = data

    def powers(self, psf: NDArray, scales: Sequence[float] | NDArray = (1.0,)) -> NDArray:
        """Return the mean |H|² in each cell, for the PSF at each of these multiples of its width."""
        sides = [min(_OVERSAMPLING * max(taps, 8), max(_MOST_SAMPLES, 2 * taps)) for taps in psf.shape]
        grid = fourier.fast_shape(sides)
        power = np.abs(fourier.spectrum(psf / psf.sum(), grid)) ** 2
        power = np.roll(power, grid[0] // 2, 0)
        rows, columns = self._frequencies * np.reshape(grid, (2, 1, 1)) / (2 * np.pi)
        places = ([scale * rows + grid[0] // 2, scale * columns] for scale in scales)
        return np.array([ndimage.map_coordinates(power, at, order=1, mode="nearest").mean(axis=1) for at in places])

    def costs(self, powers: NDArray, exponent: float | None = None) -> NDArray:
        """Return twice the negative log likelihood of each row of `powers`, at the best scene and noise.

        A smooth PSF cannot be told from a bend in the scene's spectrum. With an `exponent`, that spectrum is held to a
        power law that falls at least so steeply.
        """
        ones = np.ones(len(powers))
        variance = float(np.median(self.energy[self.radius > 2])) or 1e-30
        powers = powers + 1e-10
        if exponent is None:
            hypotheses = Hypotheses(powers, _NOISE_CUTOFF * ones, STRONG_PENALTY * ones, WEAK_PENALTY)
        else:
            hypotheses = Hypotheses(
                powers * self.radius**-exponent, _LATE_NOISE_CUTOFF * ones, STRONG_PENALTY * ones, STRONG_PENALTY
            )
        return fit(self, hypotheses, powers.mean(axis=0), variance, self._angles)[0]

    def cepstral_dips(self, width: float, farthest: float) -> list[tuple[float, float]]:
        """Return the length and the angle of the deepest dips in the cepstrum, which a straight motion leaves."""
        logs = np.log(self._data.energies / self._data.counts + 1e-6 * self.energy.min() + 1e-300)
        cepstrum = fourier.signal(logs + 0j, self._data.grid, self._data.grid)
        # The scene's own slope makes a peak round the origin, which the Laplacian removes.
        dips = ndimage.gaussian_laplace(cepstrum, width, mode="wrap")
        rows, columns = np.nonzero(dips == ndimage.maximum_filter(dips, 3, mode="wrap"))
        ups, rights = (
            (index + size // 2) % size - size // 2 for index, size in zip((-rows, columns), dips.shape, strict=True)
        )
        lengths = np.hypot(ups, rights)
        usable = np.flatnonzero((lengths > 2) & (lengths <= farthest) & (ups >= 0))
        best = usable[np.argsort(-(dips[rows, columns] * np.sqrt(lengths))[usable])[:_CEPSTRAL_DIPS]]
        return [(float(lengths[at]), math.degrees(math.atan2(ups[at], rights[at]))) for at in best]


class Fit(NamedTuple):
    """The best fit of one model."""

    parameters: Parameters
    #: Its cost, when the scene's spectrum may be any smooth curve.
    cost: float
    #: By how many units its cost is below that of no blur at all.
    gain: float
    #: The greatest width that fits about as well, over its own.
    width_ratio: float = 1.0


def fit_model(data: WhittleLikelihood, model: str, side: int) -> Fit:
    """Return the best fit of a model to an image whose shorter side is `side`."""
    widest = min(_WIDEST_SHARE * side, _WIDEST_PIXELS)
    if model in SMOOTH:
        return _fit_by_slope(data, model, widest)
    return _fit_by_zeros(data, model, widest)


def _fit_by_zeros(data: WhittleLikelihood, model: str, widest: float) -> Fit:
    name, least = WIDTH_PARAMETERS[model]
    if model == "defocus":
        starts = [{name: radius} for radius in _geometric_grid(least, widest / 2)]
        moves = _radius_moves
    else:
        # In heavy noise only the low frequencies show the motion, and its dip is then wider.
        dips = [(least, 0.0), *data.cepstral_dips(0.7, widest), *data.cepstral_dips(2.5, widest)]
        starts = [{name: length, "angle": angle} for length, angle in dips]
        moves = _streak_moves
    costs = _costs(data, model, starts)
    best, cost = _pattern_search(data, model, starts[int(np.argmin(costs))], moves)
    gain = _gain(data, cost)
    unit = temperature(cost)
    if model == "motion" and gain > 0:  # The scene's own lines can hide the dip of a motion along them.
        starts = [best | {name: length} for length in _geometric_grid(least, best[name])]
        costs = _costs(data, model, starts)

    # A much narrower one that fits about as well does less harm, so long as it too beats no blur at all.
    factors = np.array([best[name] / each[name] for each in starts])
    allowed = cost + unit * np.minimum(_WIDTH_PENALTY * np.log(factors), gain - 1)
    margins = np.where(factors > UNCERTAIN_RATIO, allowed - costs, -np.inf)
    at = int(np.argmax(margins))
    if margins[at] > -unit:
        narrow, narrow_cost = _pattern_search(data, model, starts[at], moves)
        width_ratio = best[name] / narrow[name]
        if narrow_cost < allowed[at] and width_ratio > UNCERTAIN_RATIO:
            return Fit(narrow, min(cost, narrow_cost), gain, width_ratio)
    return Fit(best, cost, gain)


def _fit_by_slope(data: WhittleLikelihood, model: str, widest: float) -> Fit:
    name, least = WIDTH_PARAMETERS[model]
    usual = {"beta": _BETAS[0]} if model == "moffat" else {}
    widths = _geometric_grid(least, widest / 8 * (1 if model == "gaussian" else 2))

    def scan(others: Parameters, exponent: float) -> NDArray:
        knots = np.unique([*widths[::_STRIDE], widths[-1]])
        costs = _costs(data, model, [{name: width, **others} for width in knots], exponent)
        return interpolate.Akima1DInterpolator(np.log(knots), costs, extrapolate=True)(np.log(widths))

    # A wide PSF on a rough scene looks like a narrow one on a photograph, so the rough scene must fit far better.
    natural = scan(usual, _NATURAL_EXPONENT)
    count = int(np.argmin(natural)) + _BEYOND
    widths = widths[:count]
    natural = natural[:count]
    rough = scan(usual, 0.0)
    unit = temperature(natural.min())
    is_rough = rough.min() < natural.min() - FAR_BETTER * unit
    exponent = 0.0 if is_rough else _NATURAL_EXPONENT
    # Likewise, any β but the usual one must fit better by a unit.
    wings = [(usual, rough if is_rough else natural)]
    if model == "moffat":
        wings += [({"beta": beta}, scan({"beta": beta}, exponent) + unit) for beta in _BETAS[1:]]
    others, costs = min(wings, key=lambda each: each[1].min())
    best = {name: widths[int(np.argmin(costs))], **others}
    cost = float(costs.min())
    near = [width for width, each in zip(widths, costs, strict=True) if each <= cost + unit / 2]
    circle = best | {"aspect": 1.0, "angle": 0.0}
    neighbours = [*_ellipse_moves(circle, 1), *_ellipse_moves(circle, -1)]
    if _costs(data, model, neighbours, exponent).min() < cost - unit:
        ellipse, lower = _pattern_search(data, model, circle, _ellipse_moves, exponent)
        if lower < cost - FAR_BETTER * unit:
            best = ellipse
            cost = lower
            near = [ellipse[name]]
    narrow = _NARROWING[model] * math.sqrt(near[0] * best[name])
    free_cost = float(_costs(data, model, [best])[0])
    return Fit(best | {name: narrow}, free_cost, _gain(data, cost, exponent), near[-1] / narrow)


def best_scale(data: WhittleLikelihood, psf: NDArray) -> float | None:
    """Return the factor on this PSF's width that fits far better than it does, if there is one."""
    scales = np.array([1.0, *_geometric_grid(_LEAST_SCALE, _MOST_SCALE)])
    costs = data.costs(data.powers(psf, scales))
    given = costs[0]
    unit = temperature(costs.min())
    finer = scales[np.argmin(costs)] * _STEP ** np.linspace(-0.75, 0.75, 7)
    scales = np.append(scales, finer)
    costs = np.append(costs, data.costs(data.powers(psf, finer)))
    near = scales[costs <= costs.min() + unit / 2]
    scale = float(near[np.argmin(np.abs(np.log(near)))])
    far_better = given - costs.min() > FAR_BETTER * unit
    harmless = 1 / _HARMLESS < scale < _HARMLESS
    return scale if far_better and not harmless else None


def _geometric_grid(least: float, most: float) -> list[float]:
    return (least * _STEP ** np.arange(max(math.log(most / least, _STEP), 1))).tolist()


def _costs(
    data: WhittleLikelihood, model: str, candidates: Sequence[Parameters], exponent: float | None = None
) -> NDArray:
    return data.costs(np.vstack([data.powers(PSFS[model](**each)) for each in candidates]), exponent)


def _gain(data: WhittleLikelihood, cost: float, exponent: float | None = None) -> float:
    return float(data.costs(np.ones((1, len(data.counts))), exponent)[0] - cost) / temperature(cost)


def _pattern_search(
    data: WhittleLikelihood, model: str, best: Parameters, moves: Moves, exponent: float | None = None
) -> tuple[Parameters, float]:
    """Minimise the cost from the parameters `best`, by steps that halve. Return the minimiser and its cost."""
    cost = float(_costs(data, model, [best], exponent)[0])
    for step in 1, 1, 0.5, 0.25, 0.125:
        candidates = [*moves(best, step), *moves(best, -step)]
        costs = _costs(data, model, candidates, exponent)
        if costs.min() < cost:
            best = candidates[int(np.argmin(costs))]
            cost = float(costs.min())
    return best, cost


def _radius_moves(now: Parameters, step: float) -> list[Parameters]:
    return [{"radius": now["radius"] * _STEP ** (step / 2)}]


def _streak_moves(now: Parameters, step: float) -> list[Parameters]:
    """Move the streak's end by up to half a pixel."""
    end = cmath.rect(now["length"], math.radians(now["angle"]))
    ends = [end * (1 + step / 2 * turn / abs(end)) for turn in (1, 1j)]
    return [{"length": abs(each), "angle": math.degrees(cmath.phase(each)) % 180} for each in ends]


def _ellipse_moves(now: Parameters, step: float) -> list[Parameters]:
    """Shear the ellipse, or resize it. The shear's phase is twice the angle, and its size the aspect's logarithm."""
    name = next(iter(now))
    shear = cmath.rect(-math.log(now["aspect"]), math.radians(2 * now["angle"]))
    size = now[name] * now["aspect"] ** 0.5
    found = []
    for each, width in (shear + 0.3 * step, size), (shear + 0.3j * step, size), (shear, size * _STEP**step):
        aspect = math.exp(-abs(each))
        angle = math.degrees(cmath.phase(each)) / 2 % 180
        found.append(now | {name: width / aspect**0.5, "aspect": aspect, "angle": angle})
    return found
