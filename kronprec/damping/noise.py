"""The damp for noise that is not white, and for a PSF that is not exact.

Demosaicing, denoising, compression and resampling leave the highest frequencies quiet, and so does a PSF that is too
wide. A rule that assumes white noise then sees almost none. So the periodogram is fitted by

    |H|^(2 − 2δ) · S(k) + n(k),

where the scene's spectrum S is a power law that may steepen but not flatten. In one fit the noise n may fall with the
frequency and δ is 0. In another the noise is white, and δ > 0 says that the PSF is too wide. The damp is raised to that
of the least expected error under the better fit. A third, in which only S may flatten, tells if nothing is wrong.

The constants were fitted on captures made by ``benchmarks/faults.py``. ``benchmarks/captures.py`` tries them on others.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _fourier as fourier
from kronprec.damping.periodogram import Periodogram
from kronprec.damping.sky import Sky
from kronprec.kronecker.products import outer

#: log S and log n are linear in log k between these frequencies, in radians a pixel.
_KNOTS = np.log([0.03, 0.07, 0.13, 0.22, 0.33, 0.47, 0.65, 0.87, 1.15, 1.5, 1.9, 2.4, 3.1, 4.5])
_SLOPES = np.diff(np.eye(len(_KNOTS)), axis=0) / np.diff(_KNOTS)[:, None]
_BENDS = np.diff(_SLOPES, axis=0)
#: Fewer frequencies than this cannot tell a spectrum's shape.
_LEAST = 1500
#: An image that varies by less than this share of its mean is flat, and its spectrum is the transform's rounding.
_ROUNDING = 1e-13
#: A fit that costs more than this explains nothing, however it compares with another.
_POOR_FIT = 600
#: Noise's colour alone seldom needs more damp. A fit that asks for it has taken fine detail for noise.
_MOST_FOR_COLOUR = 0.5
#: On a resampled sky the bright sources would ask for almost no damp, and the faint ones would drown. So white noise
#: may grow at most this much there. Correlated noise grows by a third more.
_SKY_GROWTH = 2.3


@dataclass(frozen=True)
class Cells:
    """Frequencies pooled by their radius and by |H|², with each cell's means."""

    counts: NDArray
    energy: NDArray
    log_radius: NDArray
    power: NDArray
    #: |H|² as the periodogram's window smears it, which fills its zeros.
    smeared: NDArray
    penalty: NDArray
    #: How much stronger the scene is in these directions than on average.
    direction: NDArray

    @classmethod
    def pool(cls, data: Periodogram, penalty: NDArray | float) -> "Cells":
        angles, top = fourier.frequencies(data.grid), data.power.max()
        radius = np.sqrt(outer([f**2 for f in angles], np.add)).ravel()[1:]
        counts, penalty = (np.broadcast_to(array, data.power.shape).ravel()[1:] for array in (data.counts, penalty))
        power, smeared = data.power.ravel()[1:] / top, np.maximum(data.smeared.ravel()[1:] / top, 1e-14)
        energies, log_radius = data.energies.ravel()[1:], np.log(radius)
        rings = ((log_radius - log_radius.min() + radius / 2) / 0.15).astype(np.intp)

        # Stripes, text and thick slices are stronger in some directions. Measure that where the blur hides nothing.
        steps, sectors = 16 if len(angles) == 2 else 5, np.zeros(data.power.shape, np.intp)
        for f in np.ix_(*angles)[:-1]:
            sectors = sectors * steps + np.rint(np.arctan2(f, angles[-1]) * (steps / np.pi)).astype(np.intp) % steps
        sectors, clear = sectors.ravel()[1:], np.flatnonzero((smeared > 0.1) & (radius > 0.15))
        scene, size = energies[clear] / counts[clear] / smeared[clear] + 1e-300, sectors.max() + 1
        scene *= np.bincount(rings[clear])[rings[clear]] / np.bincount(rings[clear], scene)[rings[clear]]
        direction = (np.bincount(sectors[clear], scene, size) + 5) / (np.bincount(sectors[clear], minlength=size) + 5)

        cells = 48 * rings + (np.log(power.clip(1e-12)) / -0.6).astype(np.intp)
        totals = np.bincount(cells, counts)
        columns = (energies / counts, log_radius, power, smeared, penalty, smeared * direction[sectors])
        means = [np.bincount(cells, counts * column)[totals > 0] / totals[totals > 0] for column in columns]
        means[-1] /= means[3]
        return cls(totals[totals > 0], *means)

    def amplification(self, damp: NDArray | float) -> NDArray:
        """Return the factor by which a solve multiplies each cell's energy."""
        return self.power / (self.power + damp**2 * self.penalty) ** 2


@dataclass(frozen=True)
class Fit:
    """S and n on the cells, δ, the fit's cost, and log n at the knots."""

    scene: NDArray
    noise: NDArray
    widening: float
    cost: float
    levels: NDArray

    def level(self, radius: float) -> float:
        return float(np.interp(math.log(radius), _KNOTS, self.levels))

    def fall(self, low: float, high: float) -> float:
        """Return by how much log n falls between two frequencies."""
        return self.level(low) - self.level(high)

    def best(self, cells: Cells, damps: NDArray) -> float:
        """Return the damp of the least expected error, or the first if that is within 2% of it."""
        G = cells.power + damps[:, None] ** 2 * cells.penalty
        bias = cells.power ** (1 - self.widening / 2) / G - 1
        risk = np.sum((bias**2 * self.scene + cells.power * self.noise / G**2) * cells.counts, axis=1)
        return float(damps[risk.argmin() if risk[0] > 1.02 * risk.min() else 0])


def guard(data: Periodogram, penalty: Any, damp: float, variance: float, sky: Sky | None) -> tuple[float, bool]:
    """Return `damp`, raised if the noise is not white with this `variance`, and whether the PSF does not fit."""
    energies = data.energies.ravel()
    flat = energies[1:].sum() <= _ROUNDING**2 * energies[0]
    if flat or math.prod(data.grid) < _LEAST or not variance > 0:
        return damp, False
    cells, norm = Cells.pool(data, penalty), math.sqrt(data.power.max())
    damps = np.geomspace(damp / norm, max(3, damp / norm), 40)
    finest = cells.log_radius > math.log(2.4)
    sharp = np.sum((cells.smeared * cells.counts)[finest]) > 2e-4 * np.sum(cells.counts[finest])
    if sky and sky.starry and sharp:
        return damp, False
    raised, misfit = _by_fit(cells, damps, variance, volume=len(data.grid) > 2)
    raised = _before_revival(cells, raised)
    return norm * max(raised, _quiet(cells, damps) if sky and sky.correlated and not sharp else 0), misfit


def _restored_rings(cells: Cells, damp: float) -> tuple[NDArray, NDArray, NDArray]:
    """Return each cell's ring, 0.4 radians wide, and the first eight rings' frequencies and restored energy."""
    rings = (np.exp(cells.log_radius) / 0.4).astype(np.intp)
    restored = cells.energy * cells.amplification(damp)
    counts, energy = (np.bincount(rings, cells.counts * values)[:8] for values in (1, restored))
    return rings, counts, energy


def _before_revival(cells: Cells, damp: float) -> float:
    """Return a damp that cuts the restored spectrum where it has died away, if it then comes back with much energy.

    No scene does that. Noise that was smoothed as much as the blur smooths does, and every fit takes it for the scene.
    """
    if np.any((cells.smeared > 1e-4) & (cells.power < 0.05 * cells.smeared)):
        return damp  # |H| has zeros, and what the window leaks into them would pass for a revival.
    rings, counts, energy = _restored_rings(cells, damp)
    density = energy / np.maximum(counts, 1)
    for ring in range(2, len(density) - 1):
        dead = 0 < density[ring] < density[0] / 30 and density[ring] < density[ring + 1 :].max() / 1.5
        if dead and density[ring] < density[ring + 1] and energy[ring + 1 :].sum() > 0.05 * energy.sum():
            here = rings == ring
            return max(damp, math.sqrt(np.average((cells.power / cells.penalty)[here], weights=cells.counts[here])))
    return damp


def _quiet(cells: Cells, damps: NDArray) -> float:
    """Return the least damp at which noise grows by at most `_SKY_GROWTH`."""
    amplification = cells.amplification(damps[:, None])
    return float(damps[np.argmax(np.vecdot(amplification, cells.counts) <= _SKY_GROWTH**2 * cells.counts.sum())])


def _by_fit(cells: Cells, damps: NDArray, variance: float, volume: bool) -> tuple[float, bool]:
    coloured = _fit(cells, None)
    white = coloured.level(0.47) < math.log(1.6 * variance)
    raised = damps[0] if white else coloured.best(cells, damps)
    # A wrong PSF leaves the sensor's white noise in plain view. Processing takes it from the highest frequencies.
    share = variance / np.average(cells.energy, weights=cells.counts)
    noisy, steady = share > 1e-6, _quasi_optimal(cells, damps)
    misfit = False
    if raised > damps[0] or _level(cells, raised) or not (white or coloured.fall(0.47, 3.1) < 1.5):
        grainy = _fit(cells, variance, grainy=True)
        widened = _fit(cells, variance) if noisy else grainy
        least = widened.best(cells, damps)
        if _too_wide(widened, coloured, grainy, volume) and least > 6 * damps[0]:
            raised, misfit = float(np.clip(raised, least, 3 * least)), True
        elif grainy.cost < min(coloured.cost, _POOR_FIT):  # What passed for noise is more likely the scene's own grain.
            raised = min(raised, max(1.4 * damps[0], 0.2 * share**0.2))
        elif noisy and coloured.fall(0.33, 1.9) > 4.2 and raised > max(3 * damps[0], 0.03):
            misfit = True  # A wrong PSF also adds to the low frequencies, as the scene does.
        elif noisy and coloured.fall(0.33, 1.9) > 3 and widened.widening > 0.25 and steady > 0.7:
            return 0.8 * steady, True
    if misfit:  # Neither model is then to be trusted alone, so lean towards a rule that needs none.
        return raised**0.3 * float(np.clip(steady, raised / 2, 10 * raised)) ** 0.7, True
    raised = min(raised, max(2 * damps[0], _MOST_FOR_COLOUR))
    # A thin stack is rightly restored to much more than its data.
    if noisy and not volume and steady > max(8 * raised, 0.6) and _overshoots(cells, coloured, raised):
        return 0.8 * steady, True
    return raised, False


def _level(cells: Cells, damp: float) -> bool:
    """Whether the restored spectrum is level. A scene's falls, unless it is stars; too wide a PSF levels it."""
    _, counts, energy = _restored_rings(cells, damp)
    return bool(energy[1] * counts[0] > 0.5 * energy[0] * counts[1])


def _too_wide(widened: Fit, coloured: Fit, grainy: Fit, volume: bool) -> bool:
    """Whether too wide a PSF explains the data best."""
    # A slight widening is easily mimicked, and must fit clearly better. One near 1 does away with the blur.
    bar = 1.05 * coloured.cost if widened.widening > 0.3 else 0.9 * coloured.cost - 4
    bar = min(bar, 0.7 * coloured.cost) if volume else bar  # The window's leakage along a short axis mimics it too.
    # A tie with the fit in which nothing is wrong is no evidence. A wider margin than this misses many wrong PSFs.
    return 0.15 < widened.widening < 0.9 and widened.cost < min(bar, grainy.cost - 0.5, _POOR_FIT / 2)


def _overshoots(cells: Cells, fit: Fit, damp: float) -> bool:
    """Whether the restored image would hold far more energy than both the data and the fitted scene.

    Light at frequencies where the PSF passes none does that. It lies in few cells, which a robust fit passes over.
    """
    restored = np.vecdot(cells.counts, cells.energy * cells.amplification(damp))
    return bool(restored > max(3 * np.vecdot(cells.counts, cells.energy), 1.6 * np.vecdot(cells.counts, fit.scene)))


def _quasi_optimal(cells: Cells, damps: NDArray) -> float:
    """Return the least damp at which the image moves with damp almost as little as it ever does."""
    damps = damps[damps <= max(1.5, damps[0])]
    penalty = damps[:, None] ** 2 * cells.penalty
    movement = np.sum(cells.power * penalty**2 / (cells.power + penalty) ** 4 * cells.counts * cells.energy, axis=1)
    return float(damps[np.argmax(movement <= 1.25 * movement.min())])


def _fit(cells: Cells, white: float | None, grainy: bool = False) -> Fit:
    """Fit the logarithms by robust Gauss–Newton steps, with coloured noise or with `white` noise of this variance.

    Under white noise δ is free, unless the scene is `grainy`.
    """
    count, x = len(_KNOTS), cells.log_radius
    # Hat functions, of which the first two go on linearly below the first knot.
    left = np.clip(np.searchsorted(_KNOTS, x) - 1, 0, count - 2)
    share = np.minimum((x - _KNOTS[left]) / np.diff(_KNOTS)[left], 1)
    hats = np.zeros((len(x), count))
    hats[range(len(x)), left], hats[range(len(x)), left + 1] = 1 - share, share
    # A cell's mean is off by its sampling error, and by the 45% that no smooth model of a scene can follow.
    weights, blur = 1 / (4 / cells.counts + 0.2), np.log(cells.smeared)
    y = np.log(cells.energy + 1e-300) + 1 / np.maximum(cells.counts, 2)
    known = blur + np.log(cells.direction)

    # Start from the power law of the frequencies that the blur passes, and from the noise of those that it stops.
    widening = 0.0 if white is None or grainy else 0.4
    line, trust = np.column_stack([np.ones_like(x), x]), weights * cells.smeared * (x < math.log(0.6))
    level, slope = np.linalg.solve(
        line.T * trust @ line + 1e-6 * np.eye(2), line.T * trust @ (y - known + widening * blur)
    )
    trust = np.abs(hats.T) * (weights * (1 - cells.smeared / cells.smeared.max()) ** 4 + 1e-9)
    t = np.where(trust.any(axis=1), trust @ y / (trust.sum(axis=1) + 1e-300), y.min())
    t = np.minimum(t, np.interp(math.log(1.5), _KNOTS, t)) + 0.2 if white is None else np.full(count, math.log(white))
    theta = np.concatenate([level + min(slope, 0) * _KNOTS, t, [widening]])

    J, ridge = np.zeros((len(x), len(theta))), 0.05 * np.eye(len(theta))
    for damping in (*[1.0] * 6, *[0.5] * 6, 0.0):
        signal, noise = known - theta[-1] * blur + hats @ theta[:count], hats @ theta[count:-1]
        model = np.logaddexp(signal, noise)
        part, misses = np.exp(signal - model)[:, None], y - model
        softened, prior = np.sqrt(1 + weights * misses**2 / 4), _prior(theta, white is not None, grainy)
        J[:, :count], J[:, count:-1] = hats * part, hats * (1 - part)
        J[:, -1] = 0 if white is None or grainy else -part[:, 0] * blur
        pull = J.T * (weights / softened)
        # In two halves, so that BLAS does not wake its threads for so little.
        curvature = np.vstack([pull[:count] @ J, pull[count:] @ J])
        step = np.linalg.solve(curvature + prior + ridge, np.vecdot(pull, misses) - prior @ theta)
        if np.abs(J @ step).max() < 0.02:
            break
        theta += damping * step / max(1, np.abs(step).max() / 2)
        theta[-1] = min(max(theta[-1], 0), 0.95)
    cost = 8 * np.sum(softened - 1) + theta @ prior @ theta
    return Fit(np.exp(hats @ theta[:count]) * cells.direction, np.exp(noise), theta[-1], cost, theta[count:-1])


def _prior(theta: NDArray, white: bool, grainy: bool) -> NDArray:
    """Return the penalty on the parameters, whose weights depend on which way each slope and bend goes."""
    count = len(_KNOTS)
    scene, noise, prior = theta[:count], theta[count:-1], np.zeros((len(theta), len(theta)))
    # The scene's spectrum does not rise, and flattens only if it is grainy, but may steepen.
    prior[:count, :count] = _SLOPES.T * (50 * (_SLOPES @ scene > 0)) @ _SLOPES
    prior[:count, :count] += _BENDS.T * np.where(_BENDS @ scene > -1e-3, 0.2 if grainy else 400, 0.2) @ _BENDS
    # Coloured noise does not rise, and falls more readily at high frequencies.
    stiffness = 30 if white else np.where(_SLOPES @ noise > 0, 10, 0.05 * np.exp(-1.2 * _KNOTS[1:]))
    prior[count:-1, count:-1] = _SLOPES.T * stiffness @ _SLOPES + 0.075 * _BENDS.T @ _BENDS
    prior[-1, -1] = 4
    return prior
