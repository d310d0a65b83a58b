"""Fitting the gallery's models to an image. The numbers here were set by hand, on half of the benchmarks' scenes."""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronprec.damping.noise import temperature
from kronprec.estimation.whittle import Whittle
from kronprec.gallery.psfs import PSFS

#: Those with no nulls, and all of them.
SMOOTH = ("gaussian", "moffat")
MODELS = ("defocus", "motion", *SMOOTH)
#: Each model's first parameter, and the least that an image can show.
WIDTHS = {"defocus": ("radius", 1.2), "motion": ("length", 2.5), "gaussian": ("sigma", 0.5), "moffat": ("fwhm", 1.2)}
#: A scan steps by this factor, up to this share of the image's side or so many pixels.
_STEP, _WIDEST, _MOST_PIXELS = 1.07, 1 / 3, 160
#: One fit is far better than another if it is better by so many temperatures.
FAR_BETTER = 4.0
#: A width is in doubt if one that differs by this factor fits within so many temperatures.
DOUBTFUL, _ALIKE = 1.25, 1.0
#: A smooth PSF is narrowed by this factor. A scene has a little blur of its own, and too wide costs far more.
_LEAN = 0.92
#: The range of factors on a given PSF that is searched. One within the third of 1 does too little harm to be named.
_SCALES, _HARMLESS = (0.16, 1.45), 1.1
#: A fit needs an image of at least this side.
LEAST_SIDE = 32

Parameters = dict[str, float]


class Fit(NamedTuple):
    parameters: Parameters
    #: Its cost for a scene that may bend, and by how many temperatures it beats no blur at all.
    cost: float
    gain: float
    #: The widest that fits about as well, over its own width.
    doubt: float = 1.0


def fit_model(data: Whittle, model: str, side: int) -> Fit:
    """Return the best of a model for an image whose shorter `side` is this."""
    widest = min(_WIDEST * side, _MOST_PIXELS)
    if model in SMOOTH:
        return _smooth(data, model, widest)
    if model == "defocus":
        starts = [{"radius": radius} for radius in _ladder(WIDTHS[model][1], widest / 2)]
    else:
        # In heavy noise only the low frequencies hold an echo, which is then wider.
        echoes = [(WIDTHS[model][1], 0.0), *data.echoes(0.7, widest), *data.echoes(2.5, widest)]
        starts = [{"length": length, "angle": angle} for length, angle in echoes]
    costs, name = _costs(data, model, starts), WIDTHS[model][0]
    moves = _round if model == "defocus" else _straight
    best, cost = _polished(data, model, starts[int(np.argmin(costs))], moves)
    # Where the nulls hardly show, a much narrower one may fit about as well, and does less harm.
    near = [each for each, own in zip(starts, costs, strict=True) if own < cost + _ALIKE * temperature(cost)]
    narrowest = min(near, key=lambda each: each[name], default=best)
    doubt = best[name] / narrowest[name]
    return Fit(narrowest if doubt > DOUBTFUL else best, cost, _gain(data, cost, False), doubt)


def _smooth(data: Whittle, model: str, widest: float) -> Fit:
    (name, least), others = WIDTHS[model], [{"beta": beta} for beta in (2.5, 1.6, 4.5)] if model == "moffat" else [{}]
    widths = _ladder(least, widest / 8 * (1 if model == "gaussian" else 2))
    costs = np.array([_costs(data, model, [{name: width, **each} for width in widths]) for each in others])
    unit = temperature(costs.min())
    costs[1:] += unit  # The usual wings stand unless the data speaks against them.
    row, column = np.unravel_index(np.argmin(costs), costs.shape)
    best, cost = {name: widths[column], **others[row]}, float(costs.min())
    near = [width for width, each in zip(widths, costs[row], strict=True) if each <= cost + unit / 2]
    oval, lower = _polished(data, model, best | {"aspect": 1.0, "angle": 0.0}, _oval)
    if lower < cost - FAR_BETTER * unit:
        best, cost, near = oval, lower, [oval[name]]
    bent = float(data.costs(data.powers(PSFS[model](**best)))[0])
    narrow = _LEAN * math.sqrt(near[0] * best[name])
    return Fit(best | {name: narrow}, bent, _gain(data, cost, True), near[-1] / narrow)


def best_scale(data: Whittle, psf: NDArray) -> float | None:
    """Return the factor on this PSF's width that fits far better than it does, if there is one."""
    scales = np.array([1.0, *_ladder(*_SCALES)])
    costs = data.costs(data.powers(psf, scales))
    given, unit = costs[0], temperature(costs.min())
    finer = scales[np.argmin(costs)] * _STEP ** np.linspace(-0.75, 0.75, 7)
    scales, costs = np.append(scales, finer), np.append(costs, data.costs(data.powers(psf, finer)))
    near = scales[costs <= costs.min() + unit / 2]
    scale = float(near[np.argmin(np.abs(np.log(near)))])
    return scale if given - costs.min() > FAR_BETTER * unit and not 1 / _HARMLESS < scale < _HARMLESS else None


def _ladder(least: float, most: float) -> list[float]:
    return (least * _STEP ** np.arange(max(math.log(most / least, _STEP), 1))).tolist()


def _costs(data: Whittle, model: str, candidates: Sequence[Parameters]) -> NDArray:
    powers = np.vstack([data.powers(PSFS[model](**each)) for each in candidates])
    return data.costs(powers, smooth=model in SMOOTH)


def _gain(data: Whittle, cost: float, smooth: bool) -> float:
    return float(data.costs(np.ones((1, len(data.counts))), smooth)[0] - cost) / temperature(cost)


def _polished(
    data: Whittle, model: str, best: Parameters, moves: Callable[[Parameters, float], list[Parameters]]
) -> tuple[Parameters, float]:
    """Search round some parameters, in steps that halve."""
    for step in 1, 1, 0.5, 0.25, 0.125:
        candidates = [best, *moves(best, step), *moves(best, -step)]
        costs = _costs(data, model, candidates)
        best = candidates[int(np.argmin(costs))]
    return best, float(costs.min())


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
    shear, size = cmath.rect(-math.log(now["aspect"]), math.radians(2 * now["angle"])), now[name] * now["aspect"] ** 0.5
    found = []
    for each, width in (shear + 0.3 * step, size), (shear + 0.3j * step, size), (shear, size * _STEP**step):
        aspect, angle = math.exp(-abs(each)), math.degrees(cmath.phase(each)) / 2 % 180
        found.append(now | {name: width / aspect**0.5, "aspect": aspect, "angle": angle})
    return found
