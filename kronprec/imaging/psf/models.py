"""Fitting the gallery's models to an image.

The numbers here were set by hand, on half of the benchmarks' scenes. `_WIDTH_PRICE` was set on three of the others.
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
from kronprec.inversion.parameter_choice.noise import STIFF, SUPPLE, Hypotheses, fit, temperature
from kronprec.inversion.parameter_choice.periodogram import Periodogram
from kronprec.operators.blur import BlurOperator

# How well each of many PSFs explains an image's periodogram, whatever the scene and the colour of the noise.

#: Each octave of frequency is so many cells across, and so many frequencies stand for a cell in a PSF's transform.
_ACROSS, _MEMBERS = 16, 4
#: That transform is sampled this many times finer than the PSF is wide, or at about so many points if fewer.
_FINER, _FINEST = 5, 600
#: So many of the cepstrum's dips are tried.
_ECHOES = 10
#: The frequencies beyond which a camera's noise may fall: where the nulls show the blur, and where only its slope does.
_FALL, _LATE_FALL = 0.4, 1.1


class Whittle:
    """The periodogram of a stack of frames, in square cells that double in size with each octave.

    A wide PSF has its nulls close together, but shows only those at low frequencies.
    """

    def __init__(self, frames: NDArray, most: int = 2**20) -> None:
        data = Periodogram.of(BlurOperator([[1.0]], frames.shape[1:]), frames, float(np.ptp(frames)) or 1.0, most)
        waves = np.reshape(np.meshgrid(*fourier.frequencies(data.grid), indexing="ij"), (2, -1))[:, 1:]
        counts = np.broadcast_to(data.counts, data.energies.shape).ravel()[1:]
        octaves = np.log2(np.pi / np.abs(waves).max(axis=0) + 1e-9).astype(int)
        rows, columns = np.floor(waves * 2.0**octaves * (_ACROSS / np.pi)).astype(int) + _ACROSS
        cells = np.unique((octaves * 3 * _ACROSS + rows) * 3 * _ACROSS + columns, return_inverse=True)[1]
        self.counts = np.bincount(cells, counts)
        self.energy = np.bincount(cells, data.energies.ravel()[1:]) / self.counts
        middles = [np.bincount(cells, counts * line) / self.counts for line in waves]
        self.radius = np.hypot(*middles)
        self._angles = np.arctan2(*middles)
        sizes = np.bincount(cells)
        offsets = (np.arange(_MEMBERS) + generator().random((len(sizes), _MEMBERS))) / _MEMBERS * sizes[:, None]
        members = np.argsort(cells, kind="stable")[(np.cumsum(sizes) - sizes)[:, None] + offsets.astype(int)]
        self._waves = waves[:, members]
        self._data = data

    def powers(self, psf: NDArray, scales: Sequence[float] | NDArray = (1.0,)) -> NDArray:
        """Return the mean |H|² in each cell, for the PSF at each of these multiples of its width."""
        grid = fourier.fast_shape([min(_FINER * max(taps, 8), max(_FINEST, 2 * taps)) for taps in psf.shape])
        power = np.abs(fourier.spectrum(psf / psf.sum(), grid)) ** 2
        power = np.roll(power, grid[0] // 2, 0)
        rows, columns = self._waves * np.reshape(grid, (2, 1, 1)) / (2 * np.pi)
        places = ([scale * rows + grid[0] // 2, scale * columns] for scale in scales)
        return np.array([ndimage.map_coordinates(power, at, order=1, mode="nearest").mean(axis=1) for at in places])

    def costs(self, powers: NDArray, law: float | None = None) -> NDArray:
        """Return twice the negative log likelihood of each row of `powers`, at the best scene and noise.

        A smooth PSF could hide in a scene that bends. So the scene may be held to a power law, at least as steep as
        the frequency to the power ``−law``.
        """
        ones = np.ones(len(powers))
        variance = float(np.median(self.energy[self.radius > 2])) or 1e-30
        powers = powers + 1e-10
        if law is None:
            hypotheses = Hypotheses(powers, _FALL * ones, STIFF * ones, SUPPLE)
        else:
            hypotheses = Hypotheses(powers * self.radius**-law, _LATE_FALL * ones, STIFF * ones, STIFF)
        return fit(self, hypotheses, powers.mean(axis=0), variance, self._angles)[0]

    def echoes(self, width: float, farthest: float) -> list[tuple[float, float]]:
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
        best = usable[np.argsort(-(dips[rows, columns] * np.sqrt(lengths))[usable])[:_ECHOES]]
        return [(float(lengths[at]), math.degrees(math.atan2(ups[at], rights[at]))) for at in best]


#: Those with no nulls, and all of them.
SMOOTH = ("gaussian", "moffat")
MODELS = ("defocus", "motion", *SMOOTH)
#: Each model's first parameter, and the least that an image can show.
WIDTHS = {"defocus": ("radius", 1.2), "motion": ("length", 2.5), "gaussian": ("sigma", 0.5), "moffat": ("fwhm", 1.2)}
#: A scan steps by this factor, up to this share of the image's side or so many pixels.
_STEP, _WIDEST, _MOST_PIXELS = 1.07, 1 / 3, 160
#: One fit is far better than another if it is better by so many temperatures.
FAR_BETTER = 4.0
#: A width is in doubt if one that differs by this factor fits about as well.
DOUBTFUL = 1.25
#: A PSF that is e times as wide as another must fit better by so many temperatures.
_WIDTH_PRICE = 2.0
#: A smooth PSF's cost is smooth in its width, so it is found at every so many steps. Other scenes and wings are tried
#: only so many steps beyond the best width.
_STRIDE, _BEYOND = 3, 9
#: A smooth PSF is narrowed by this factor. A scene has a little blur of its own, and too wide costs far more.
_LEAN = {"gaussian": 0.92, "moffat": 0.84}
#: A photograph's spectrum falls at least as this power of the frequency.
_NATURAL = 2.0
#: The wings of a Moffat that are tried, the usual first.
_BETAS = (2.5, 1.6, 4.5)
#: The range of factors on a given PSF that is searched. One within the third of 1 does too little harm to be named.
_SCALES, _HARMLESS = (0.16, 1.45), 1.1
#: A fit needs an image of at least this side.
LEAST_SIDE = 32

Parameters = dict[str, float]
Moves = Callable[[Parameters, float], list[Parameters]]


class Fit(NamedTuple):
    parameters: Parameters
    #: Its cost for a scene that may bend, and by how many temperatures it beats no blur at all.
    cost: float
    gain: float
    #: The widest that fits about as well, over its own width.
    doubt: float = 1.0


def fit_model(data: Whittle, model: str, side: int) -> Fit:
    """Return the best of a model for an image whose shorter `side` is this."""
    return (_by_slope if model in SMOOTH else _by_nulls)(data, model, min(_WIDEST * side, _MOST_PIXELS))


def _by_nulls(data: Whittle, model: str, widest: float) -> Fit:
    name, least = WIDTHS[model]
    if model == "defocus":
        starts = [{name: radius} for radius in _ladder(least, widest / 2)]
        moves = _round
    else:
        # In heavy noise only the low frequencies hold an echo, which is then wider.
        echoes = [(least, 0.0), *data.echoes(0.7, widest), *data.echoes(2.5, widest)]
        starts = [{name: length, "angle": angle} for length, angle in echoes]
        moves = _straight
    costs = _costs(data, model, starts)
    best, cost = _polished(data, model, starts[int(np.argmin(costs))], moves)
    gain = _gain(data, cost)
    unit = temperature(cost)
    if model == "motion" and gain > 0:  # The scene's own lines can hide the echo of a motion along them.
        starts = [best | {name: length} for length in _ladder(least, best[name])]
        costs = _costs(data, model, starts)

    # A much narrower one that fits about as well does less harm, so long as it too beats no blur at all.
    factors = np.array([best[name] / each[name] for each in starts])
    allowed = cost + unit * np.minimum(_WIDTH_PRICE * np.log(factors), gain - 1)
    margins = np.where(factors > DOUBTFUL, allowed - costs, -np.inf)
    if margins[at := int(np.argmax(margins))] > -unit:
        narrow, own = _polished(data, model, starts[at], moves)
        if own < allowed[at] and (doubt := best[name] / narrow[name]) > DOUBTFUL:
            return Fit(narrow, min(cost, own), gain, doubt)
    return Fit(best, cost, gain)


def _by_slope(data: Whittle, model: str, widest: float) -> Fit:
    (name, least) = WIDTHS[model]
    usual = {"beta": _BETAS[0]} if model == "moffat" else {}
    widths = _ladder(least, widest / 8 * (1 if model == "gaussian" else 2))

    def scan(others: Parameters, law: float) -> NDArray:
        knots = np.unique([*widths[::_STRIDE], widths[-1]])
        costs = _costs(data, model, [{name: width, **others} for width in knots], law)
        return interpolate.Akima1DInterpolator(np.log(knots), costs, extrapolate=True)(np.log(widths))

    # A wide PSF on a grainy scene looks like a narrow one on a photograph, so the grain must prove itself.
    natural = scan(usual, _NATURAL)
    count = int(np.argmin(natural)) + _BEYOND
    widths = widths[:count]
    natural = natural[:count]
    grainy = scan(usual, 0.0)
    unit = temperature(natural.min())
    law, costs = (0.0, grainy) if grainy.min() < natural.min() - FAR_BETTER * unit else (_NATURAL, natural)
    # Likewise, the usual wings stand unless the data speaks against them.
    wings = [(usual, costs), *(({"beta": beta}, scan({"beta": beta}, law) + unit) for beta in _BETAS[1:] if usual)]
    others, costs = min(wings, key=lambda each: each[1].min())
    best = {name: widths[int(np.argmin(costs))], **others}
    cost = float(costs.min())
    near = [width for width, each in zip(widths, costs, strict=True) if each <= cost + unit / 2]
    circle = best | {"aspect": 1.0, "angle": 0.0}
    if _costs(data, model, [*_oval(circle, 1), *_oval(circle, -1)], law).min() < cost - unit:
        oval, lower = _polished(data, model, circle, _oval, law)
        if lower < cost - FAR_BETTER * unit:
            best = oval
            cost = lower
            near = [oval[name]]
    narrow = _LEAN[model] * math.sqrt(near[0] * best[name])
    return Fit(best | {name: narrow}, float(_costs(data, model, [best])[0]), _gain(data, cost, law), near[-1] / narrow)


def best_scale(data: Whittle, psf: NDArray) -> float | None:
    """Return the factor on this PSF's width that fits far better than it does, if there is one."""
    scales = np.array([1.0, *_ladder(*_SCALES)])
    costs = data.costs(data.powers(psf, scales))
    given = costs[0]
    unit = temperature(costs.min())
    finer = scales[np.argmin(costs)] * _STEP ** np.linspace(-0.75, 0.75, 7)
    scales = np.append(scales, finer)
    costs = np.append(costs, data.costs(data.powers(psf, finer)))
    near = scales[costs <= costs.min() + unit / 2]
    scale = float(near[np.argmin(np.abs(np.log(near)))])
    return scale if given - costs.min() > FAR_BETTER * unit and not 1 / _HARMLESS < scale < _HARMLESS else None


def _ladder(least: float, most: float) -> list[float]:
    return (least * _STEP ** np.arange(max(math.log(most / least, _STEP), 1))).tolist()


def _costs(data: Whittle, model: str, candidates: Sequence[Parameters], law: float | None = None) -> NDArray:
    return data.costs(np.vstack([data.powers(PSFS[model](**each)) for each in candidates]), law)


def _gain(data: Whittle, cost: float, law: float | None = None) -> float:
    return float(data.costs(np.ones((1, len(data.counts))), law)[0] - cost) / temperature(cost)


def _polished(
    data: Whittle, model: str, best: Parameters, moves: Moves, law: float | None = None
) -> tuple[Parameters, float]:
    """Search round some parameters, in steps that halve."""
    cost = float(_costs(data, model, [best], law)[0])
    for step in 1, 1, 0.5, 0.25, 0.125:
        candidates = [*moves(best, step), *moves(best, -step)]
        costs = _costs(data, model, candidates, law)
        if costs.min() < cost:
            best = candidates[int(np.argmin(costs))]
            cost = float(costs.min())
    return best, cost


def _round(now: Parameters, step: float) -> list[Parameters]:
    return [{"radius": now["radius"] * _STEP ** (step / 2)}]


def _straight(now: Parameters, step: float) -> list[Parameters]:
    """Move the streak's end by up to half a pixel."""
    end = cmath.rect(now["length"], math.radians(now["angle"]))
    ends = [end * (1 + step / 2 * turn / abs(end)) for turn in (1, 1j)]
    return [{"length": abs(each), "angle": math.degrees(cmath.phase(each)) % 180} for each in ends]


def _oval(now: Parameters, step: float) -> list[Parameters]:
    """Shear it, or change its size. The shear's phase is twice the angle, and its size the aspect's logarithm."""
    name = next(iter(now))
    shear = cmath.rect(-math.log(now["aspect"]), math.radians(2 * now["angle"]))
    size = now[name] * now["aspect"] ** 0.5
    found = []
    for each, width in (shear + 0.3 * step, size), (shear + 0.3j * step, size), (shear, size * _STEP**step):
        aspect = math.exp(-abs(each))
        angle = math.degrees(cmath.phase(each)) / 2 % 180
        found.append(now | {name: width / aspect**0.5, "aspect": aspect, "angle": angle})
    return found
