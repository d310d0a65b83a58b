"""The rules that pick a damp from the curves.

Their sources are Golub, Heath and Wahba (1979) for GCV, Lukas (2006) for its robust form, Morozov (1966) for the
discrepancy principle, Hansen (1992) for the L-curve, and Mallows (1973) for the predictive risk.
"""

import math
import warnings
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from kronprec.inversion.parameter_choice.spectrum import LEAST, MOST, SCANNED, Filtered, Spectrum

Rule = Literal["robust-gcv", "gcv", "discrepancy", "l-curve"]
RULES: tuple[Rule, ...] = get_args(Rule)
#: Below this share of ‖K‖, a damp takes the data for exact.
LEAST_DAMP = 1e-4
#: Where noise shows in the data, robust GCV chooses less than this multiple of the plain rule's damp.
_ROBUST_REACH = 3.0
#: The relative error to expect of a measured PSF.
_MODEL_ERROR = 0.015
#: A solution has blown up if its components' mean energy has grown by the first factor, and is sound while by less
#: than the second. They were set by hand, on a map of relaxation times and eight seismograms.
_BLOWN_UP, _SOUND = 10.0, 1.15
#: The residual is a fair sample of the noise if it has this share of the degrees of freedom. With fewer, GCV has false
#: minima.
FAIR_SHARE = 0.1
#: What passed for noise was signal, if less damp leaves only this share of the variance.
_SIGNAL = 0.5
#: Beyond the usual range, the damps that are tried are this far apart; as they are within it.
_SCAN_STEP = (MOST / LEAST) ** (1 / (SCANNED - 1))


def noise_variance(curves: Spectrum, damp: float | None = None) -> float:
    """Return ``‖r‖² / Σ(1 − φ)`` at `damp`, by default that of plain GCV."""
    filtered = curves.filters(np.array([damp_by_rule(curves, "gcv") if damp is None else damp]))
    return float(filtered.residuals[0] / max(filtered.freedom[0], 1e-300))


def _safe_floor(spectrum: Spectrum, robust: float) -> float:
    """Return the least damp to accept from a rule that assumes white noise, given the choice of robust GCV.

    An error in the PSF, or noise that was smoothed with the image, looks like signal to such a rule.
    """
    return min(robust / _ROBUST_REACH, _MODEL_ERROR * spectrum.norm)


def robust_gcv(curves: Spectrum) -> tuple[float, float]:
    """Return the choice of robust GCV, held near that of the plain rule, and the noise's variance."""
    damp = damp_by_rule(curves, "robust-gcv")
    plain = damp_by_rule(curves, "gcv")
    if damp > _ROBUST_REACH * plain:
        damp = max(plain, _safe_floor(curves, damp))
    return damp, noise_variance(curves, plain)


def is_overdetermined(spectrum: Spectrum, unknowns: int) -> bool:
    """Tell whether at GCV's damp the data fix nearly every unknown, and leave a fair sample of the noise besides.

    An error in K then shows in the residual, so a solution that is large in its weak components is so by its units.
    """
    trace = spectrum.traces(np.array([damp_by_rule(spectrum, "gcv")]))[0]
    return bool(0.75 * unknowns < trace < (1 - FAIR_SHARE) * spectrum.counts.sum())


def picard(plain: Spectrum, damp: float) -> float:
    """Return `damp`, raised if it takes the data for exact and the solution under the identity then blows up.

    An error in K or a stray artefact looks like signal to GCV. But it breaks Picard's condition: the solution's weak
    components do not grow. The data cannot tell how large that error is, so it is taken to be a few times the usual.
    """
    if damp >= LEAST_DAMP * plain.norm:
        return damp
    damps = _log_spaced(_ROBUST_REACH * _MODEL_ERROR * plain.norm, damp, SCANNED)
    filtered = plain.filters(damps)
    means = filtered.norms / np.maximum(filtered.influence, 1e-300)
    return float(damps[means <= _SOUND * means.min()][-1]) if means[-1] > _BLOWN_UP * means.min() else damp


def least_risk(own: Spectrum, plain: Spectrum) -> tuple[float, float]:
    """Return the damp of the least predictive risk, ``‖r‖² − 2η² Σ(1 − φ)``, and the noise's variance η²."""
    variance = noise_variance(own.no_lower())
    if (
        plain is not own
    ):  # Stars pass for noise under the gradient. The identity is not fooled, but reads low on photos.
        variance = min(variance, 2.5 * noise_variance(plain.no_lower()))

    def least(filtered: Filtered) -> int:
        return int(np.argmin(filtered.residuals - 2 * variance * filtered.freedom))

    best = _scan(own.no_lower(LEAST_DAMP), least)
    return max(best, _safe_floor(own, damp_by_rule(own.no_lower(), "robust-gcv"))), variance


def damp_by_rule(spectrum: Spectrum, rule: str, noise: float = 0.0) -> float:
    """Return the damp that a rule picks from the spectrum's whole span."""
    noise = _seen(spectrum, noise)
    return _scan(spectrum, lambda filtered: pick(filtered, rule, noise), local=rule == "l-curve")


def check_reached(spectrum: Spectrum, damp: float, rule: str, noise: float) -> None:
    """Warn if the discrepancy principle has not met the noise at its `damp`."""
    residual = spectrum.filters(np.array([damp])).residuals[0]
    warn_if_unreached(residual, rule, _seen(spectrum, noise), "the smallest damp", stacklevel=5)


def _seen(spectrum: Spectrum, noise: float) -> float:
    """Return the norm of the noise in the rows that measure something. If the others hold more, that is no noise."""
    return math.sqrt(noise**2 - spectrum.unseen) if 0 < spectrum.unseen < noise**2 else noise


def _scan(spectrum: Spectrum, choose: Callable[[Filtered], int], local: bool = False) -> float:
    """Scan damp coarsely, widen the range until the best is inside it, and then scan finely round that.

    GCV has false minima among the weakest components, so the range is widened downwards only on evidence. A `local`
    criterion such as curvature has false optima among the strongest too, and needs neighbours on both sides.
    """
    least, most = spectrum.span
    top = max(MOST * spectrum.norm, least)
    bottom = max(LEAST * spectrum.norm, least)
    above = _steps(top, most)[::-1]
    below = _steps(bottom, least)
    reach = 2 if local else 1
    damps = _log_spaced(top, bottom, SCANNED)
    if len(above) and not (local and reach <= choose(spectrum.filters(damps)) < SCANNED - reach):
        damps = np.append(above, damps)
    best = choose(spectrum.filters(damps))
    if len(below) and (best >= len(damps) - reach or _shows_signal_below(spectrum, damps[best])):
        damps = np.append(damps, below)
        best = choose(spectrum.filters(damps))
    damps = _log_spaced(damps[max(best - reach, 0)], damps[min(best + reach, len(damps) - 1)], SCANNED)
    return float(damps[choose(spectrum.filters(damps))])


def _log_spaced(start: float, stop: float, count: int) -> NDArray:
    """Return NumPy's `geomspace`, whose own checks take longer than a scan does."""
    return start * (stop / start) ** (np.arange(count) / max(count - 1, 1))


def _steps(start: float, stop: float) -> NDArray:
    """Return the damps of a coarse scan that come after `start`."""
    if start == stop:
        return np.empty(0)
    return _log_spaced(start, stop, 1 + math.ceil(abs(math.log(stop / start, _SCAN_STEP))))[1:]


def _shows_signal_below(spectrum: Spectrum, damp: float) -> bool:
    """Tell whether much of the residual at `damp` is signal, in components far weaker than that."""
    filtered = spectrum.filters(np.append(damp, _steps(damp, min(spectrum.span[0], damp))))
    scores = _gcv(filtered)
    fair = filtered.freedom > FAIR_SHARE * spectrum.counts.sum()
    return bool(np.any(scores[fair] < _SIGNAL * scores[0]))


def needed_range(spectrum: Spectrum, rule: str, noise: float = 0.0) -> tuple[float, float]:
    """Return the damps between which a spectrum must hold: well below GCV's choice, and round the rule's own."""
    plain = damp_by_rule(spectrum, "gcv")
    own = plain if rule == "gcv" else damp_by_rule(spectrum, "robust-gcv" if rule == "risk" else rule, noise)
    least = min(plain, spectrum.norm) / _ROBUST_REACH**2
    most = max(plain, own) * _SCAN_STEP
    if most > spectrum.norm:  # Few components are left there, and each makes a local minimum.
        higher = np.append(most, _steps(most, max(spectrum.extent[1], most)))
        traces = spectrum.traces(higher)
        most = float(higher[traces >= traces[0] / _ROBUST_REACH][-1])
    return min(least, own / _SCAN_STEP), most


def _gcv(filtered: Filtered) -> NDArray:
    void = np.full(len(filtered.freedom), np.inf)
    return np.divide(filtered.residuals, filtered.freedom**2, out=void, where=filtered.freedom**2 > 0)


def pick(filtered: Filtered, rule: str, noise: float) -> int:
    if rule == "discrepancy":
        return min(int(np.sum(filtered.residuals > noise**2)), len(filtered.residuals) - 1)
    if rule == "l-curve":
        return _sharpest_corner(filtered.residuals, filtered.norms)
    score = _gcv(filtered)
    return int(np.argmin(score * (0.1 + 0.9 * filtered.influence) if rule == "robust-gcv" else score))


def _log_curve(residuals: NDArray, norms: NDArray) -> NDArray:
    """Return the L-curve as points of the complex plane."""
    return np.log(np.maximum(residuals, 1e-300)) + 1j * np.log(np.maximum(norms, 1e-300))


def _sharpest_corner(residuals: NDArray, norms: NDArray) -> int:
    """Return the point of greatest curvature; the curve runs leftwards, then turns up."""
    velocity = np.gradient(_log_curve(residuals, norms))
    speed = np.abs(velocity)
    # Where the curve all but stands still, as it does once nothing more is filtered, any turn is too small to count.
    return int(np.argmax(-(velocity.conj() * np.gradient(velocity)).imag / (speed + 1e-2 * speed.max() + 1e-30) ** 3))


def warn_if_unreached(residual: float, rule: str, noise: float, limit: str, stacklevel: int) -> None:
    if rule == "discrepancy" and residual > noise**2:
        message = f"The residual stays above noise_norm even at {limit}, which is returned. Is noise_norm too small?"
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)


def discrete_corner(residuals: NDArray, norms: NDArray) -> int:
    """Return the corner of a curve too ragged to differentiate: where ‖r‖·‖x‖ stops falling (Regińska's rule)."""
    curve = _log_curve(residuals, norms)
    product = curve.real + curve.imag
    if len(product) < 3:
        return len(product) - 1
    # The product can be low at either end, where x or r vanishes. The corner is the deepest valley between.
    rim = np.minimum(np.maximum.accumulate(product), np.maximum.accumulate(product[::-1])[::-1])
    depth = rim - product
    return int(np.argmax(depth)) if depth.max() > 0.05 else len(product) - 1
