"""The parameter choice rules, which pick a damp or a rank from the curves.

Their sources are Golub, Heath and Wahba (1979) for GCV, Lukas (2006) for its robust form, Morozov (1966) for the
discrepancy principle, Hansen (1992) for the L-curve, and Mallows (1973) for the predictive risk.
"""

import math
import warnings
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from kronprec.inversion.parameter_choice.spectrum import SCAN_POINTS, USUAL_LEAST, USUAL_MOST, Curves, Spectrum

Rule = Literal["robust-gcv", "gcv", "discrepancy", "l-curve"]
RULES: tuple[Rule, ...] = get_args(Rule)
#: A damp below this share of ‖K‖ treats the data as exact.
LEAST_DAMP = 1e-4
#: Lukas's γ: robust GCV multiplies the score by ``γ + (1 − γ)·mean(φ²)``. With 1 it is plain GCV; less damps more.
_ROBUSTNESS = 0.1
#: Where the data shows noise, robust GCV chooses less than this multiple of plain GCV's damp. Beyond it, the robust
#: factor is only rewarding smoothness.
_ROBUST_RATIO = 3.0
#: The relative error to expect of a measured PSF. More guards against a worse model, and blurs a good one's result.
_MODEL_ERROR = 0.015
#: Picard's condition is broken if the mean energy of the solution's components has grown by this factor. A lower one
#: would also reject true solutions that are large in their weak components.
_PICARD_BROKEN = 10.0
#: The damp is then raised until that growth is below this factor. Nearer to 1 is safer, and smoother.
_PICARD_MET = 1.15
#: The residual is a fair sample of the noise if it has this share of the degrees of freedom. With fewer, GCV has false
#: minima; asking for more would rule out true ones.
LEAST_DOF_SHARE = 0.1
#: A fit is overdetermined if the data fix this share of the unknowns. It is then exempt from Picard's test.
_DETERMINED_SHARE = 0.75
#: What passed for noise was signal, if less damp lowers GCV's score to this share. Chance alone seldom does.
_SIGNAL_SCORE = 0.5
#: The noise's variance is at most this multiple of its estimate under the identity, which is too low on photographs.
_IDENTITY_ALLOWANCE = 2.5
#: The L-curve's curvature is softened where its speed is below this share of the greatest, as a turn there is tiny.
_LEAST_SPEED = 1e-2
#: A valley of log(‖r‖²‖x‖²) must be this deep to count as a corner. Shallower ones come from the noise.
_LEAST_DEPTH = 0.05
#: The ratio of neighbouring damps in a coarse scan.
_SCAN_STEP = (USUAL_MOST / USUAL_LEAST) ** (1 / (SCAN_POINTS - 1))
_TINY = 1e-300


def noise_variance(spectrum: Spectrum, damp: float | None = None) -> float:
    """Return the estimate ``‖r‖² / Σ(1 − φ)`` at `damp`, by default that of plain GCV."""
    if damp is None:
        damp = damp_by_rule(spectrum, "gcv")
    curves = spectrum.curves(np.array([damp]))
    return float(curves.squared_residuals[0] / max(curves.residual_dof[0], _TINY))


def _safe_floor(spectrum: Spectrum, robust: float) -> float:
    """Return the least damp to accept from a rule that assumes white noise, given the choice of robust GCV.

    An error in the PSF, or noise that was smoothed with the image, looks like signal to such a rule.
    """
    return min(robust / _ROBUST_RATIO, _MODEL_ERROR * spectrum.norm)


def robust_gcv(spectrum: Spectrum) -> tuple[float, float]:
    """Return the choice of robust GCV, kept near that of plain GCV, and the noise's variance."""
    damp = damp_by_rule(spectrum, "robust-gcv")
    plain = damp_by_rule(spectrum, "gcv")
    if damp > _ROBUST_RATIO * plain:
        damp = max(plain, _safe_floor(spectrum, damp))
    return damp, noise_variance(spectrum, plain)


def is_overdetermined(spectrum: Spectrum, unknowns: int) -> bool:
    """Tell whether at GCV's damp the data fix nearly every unknown, and leave a fair sample of the noise besides.

    An error in K then shows in the residual. So if the solution is large in its weak components, its units are why.
    """
    trace = spectrum.traces(np.array([damp_by_rule(spectrum, "gcv")]))[0]
    is_determined = trace > _DETERMINED_SHARE * unknowns
    shows_noise = trace < (1 - LEAST_DOF_SHARE) * spectrum.counts.sum()
    return bool(is_determined and shows_noise)


def meet_picard_condition(spectrum: Spectrum, damp: float) -> float:
    """Return `damp`, raised if it treats the data as exact and the solution then blows up. L must be the identity.

    An error in K or a stray artefact looks like signal to GCV. But it breaks the discrete Picard condition, that the
    solution's weak components do not grow. The data cannot tell how large that error is, so it is taken to be at most a
    few times the usual.
    """
    if damp >= LEAST_DAMP * spectrum.norm:
        return damp
    damps = _log_spaced(_ROBUST_RATIO * _MODEL_ERROR * spectrum.norm, damp, SCAN_POINTS)
    curves = spectrum.curves(damps)
    mean_energies = curves.squared_penalties / np.maximum(curves.mean_squared_filter, _TINY)
    if mean_energies[-1] > _PICARD_BROKEN * mean_energies.min():
        return float(damps[mean_energies <= _PICARD_MET * mean_energies.min()][-1])
    return damp


def least_risk(spectrum: Spectrum, identity_spectrum: Spectrum) -> tuple[float, float]:
    """Return the damp of the least predictive risk, ``‖r‖² − 2η² Σ(1 − φ)``, and the noise's variance η².

    The spectra are those under the regulariser and under the identity.
    """
    variance = noise_variance(spectrum.limited_below())
    if identity_spectrum is not spectrum:
        # Stars pass for noise under the gradient, but not under the identity.
        variance = min(variance, _IDENTITY_ALLOWANCE * noise_variance(identity_spectrum.limited_below()))

    def least(curves: Curves) -> int:
        return int(np.argmin(curves.squared_residuals - 2 * variance * curves.residual_dof))

    best = _scan(spectrum.limited_below(LEAST_DAMP), least)
    robust = damp_by_rule(spectrum.limited_below(), "robust-gcv")
    return max(best, _safe_floor(spectrum, robust)), variance


def damp_by_rule(spectrum: Spectrum, rule: str, noise: float = 0.0) -> float:
    """Return the damp that a rule picks from the spectrum's valid range. `noise` is the norm of the noise."""
    noise = _measured_noise(spectrum, noise)
    return _scan(spectrum, lambda curves: best_index(curves, rule, noise), local=rule == "l-curve")


def check_reached(spectrum: Spectrum, damp: float, rule: str, noise: float) -> None:
    """Warn if the discrepancy principle has not brought the residual down to the noise at its `damp`."""
    squared_residual = spectrum.curves(np.array([damp])).squared_residuals[0]
    warn_if_unreached(squared_residual, rule, _measured_noise(spectrum, noise), "the smallest damp", stacklevel=5)


def warn_if_unreached(squared_residual: float, rule: str, noise: float, limit: str, stacklevel: int) -> None:
    """Warn if the discrepancy principle has run into this `limit` of its search."""
    if rule == "discrepancy" and squared_residual > noise**2:
        message = f"The residual stays above noise_norm even at {limit}, which is returned. Is noise_norm too small?"
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)


def _measured_noise(spectrum: Spectrum, noise: float) -> float:
    """Return the norm of the noise in the nonzero rows of K. If the zero rows hold more than all of it, ignore them."""
    return math.sqrt(noise**2 - spectrum.unseen) if 0 < spectrum.unseen < noise**2 else noise


def _scan(spectrum: Spectrum, choose: Callable[[Curves], int], local: bool = False) -> float:
    """Scan the damps coarsely, widen the range until the best is inside it, and then scan finely round that.

    GCV has false minima among the weakest components, so the range is widened downwards only if they show signal. A
    `local` criterion, such as curvature, has false optima among the strongest too, and needs neighbours on both sides.
    """
    least, most = spectrum.valid_range
    top = max(USUAL_MOST * spectrum.norm, least)
    bottom = max(USUAL_LEAST * spectrum.norm, least)
    above = _coarse_steps(top, most)[::-1]
    below = _coarse_steps(bottom, least)
    margin = 2 if local else 1
    damps = _log_spaced(top, bottom, SCAN_POINTS)
    if len(above):
        found_inside = local and margin <= choose(spectrum.curves(damps)) < SCAN_POINTS - margin
        if not found_inside:
            damps = np.append(above, damps)
    best = choose(spectrum.curves(damps))
    if len(below) and (best >= len(damps) - margin or _shows_signal_below(spectrum, damps[best])):
        damps = np.append(damps, below)
        best = choose(spectrum.curves(damps))
    higher = damps[max(best - margin, 0)]
    lower = damps[min(best + margin, len(damps) - 1)]
    fine = _log_spaced(higher, lower, SCAN_POINTS)
    return float(fine[choose(spectrum.curves(fine))])


def _log_spaced(start: float, stop: float, count: int) -> NDArray:
    """Return NumPy's `geomspace`, whose own checks take longer than a scan does."""
    return start * (stop / start) ** (np.arange(count) / max(count - 1, 1))


def _coarse_steps(start: float, stop: float) -> NDArray:
    """Return the damps of a coarse scan that come after `start`."""
    if start == stop:
        return np.empty(0)
    steps = math.ceil(abs(math.log(stop / start, _SCAN_STEP)))
    return _log_spaced(start, stop, 1 + steps)[1:]


def _shows_signal_below(spectrum: Spectrum, damp: float) -> bool:
    """Tell whether much of the residual at `damp` is signal, in components far weaker than that."""
    least, _ = spectrum.valid_range
    curves = spectrum.curves(np.append(damp, _coarse_steps(damp, min(least, damp))))
    scores = _gcv(curves)
    reliable = curves.residual_dof > LEAST_DOF_SHARE * spectrum.counts.sum()
    return bool(np.any(scores[reliable] < _SIGNAL_SCORE * scores[0]))


def needed_range(spectrum: Spectrum, rule: str, noise: float = 0.0) -> tuple[float, float]:
    """Return the damps between which a spectrum must be valid: well below GCV's choice, and round the rule's own."""
    plain = damp_by_rule(spectrum, "gcv")
    chosen = plain
    if rule != "gcv":
        chosen = damp_by_rule(spectrum, "robust-gcv" if rule == "risk" else rule, noise)
    least = min(plain, spectrum.norm) / _ROBUST_RATIO**2
    most = max(plain, chosen) * _SCAN_STEP
    if most > spectrum.norm:  # Few components are left there, and each makes a local minimum.
        higher = np.append(most, _coarse_steps(most, max(spectrum.full_range[1], most)))
        traces = spectrum.traces(higher)
        most = float(higher[traces >= traces[0] / _ROBUST_RATIO][-1])
    return min(least, chosen / _SCAN_STEP), most


def _gcv(curves: Curves) -> NDArray:
    """Return ``‖r‖² / (Σ(1 − φ))²``, which is infinite where the residual has no degree of freedom."""
    denominators = curves.residual_dof**2
    infinite = np.full(len(denominators), np.inf)
    return np.divide(curves.squared_residuals, denominators, out=infinite, where=denominators > 0)


def best_index(curves: Curves, rule: str, noise: float) -> int:
    """Return the index of the candidate that a rule picks."""
    if rule == "discrepancy":
        above_noise = int(np.sum(curves.squared_residuals > noise**2))
        return min(above_noise, len(curves.squared_residuals) - 1)
    if rule == "l-curve":
        return _sharpest_corner(curves.squared_residuals, curves.squared_penalties)
    scores = _gcv(curves)
    if rule == "robust-gcv":
        scores = scores * (_ROBUSTNESS + (1 - _ROBUSTNESS) * curves.mean_squared_filter)
    return int(np.argmin(scores))


def _log_curve(residuals: NDArray, penalties: NDArray) -> NDArray:
    """Return the L-curve as points of the complex plane."""
    return np.log(np.maximum(residuals, _TINY)) + 1j * np.log(np.maximum(penalties, _TINY))


def _sharpest_corner(residuals: NDArray, penalties: NDArray) -> int:
    """Return the L-curve's point of greatest curvature. The curve runs leftwards, and then turns up."""
    velocity = np.gradient(_log_curve(residuals, penalties))
    turning = -(velocity.conj() * np.gradient(velocity)).imag
    speed = np.abs(velocity)
    curvature = turning / (speed + _LEAST_SPEED * speed.max() + 1e-30) ** 3
    return int(np.argmax(curvature))


def discrete_corner(residuals: NDArray, penalties: NDArray) -> int:
    """Return the corner of an L-curve too ragged to differentiate: where ‖r‖·‖x‖ stops falling (Regińska's rule)."""
    curve = _log_curve(residuals, penalties)
    log_product = curve.real + curve.imag
    last = len(log_product) - 1
    if last < 2:
        return last
    # The product can be low at either end, where x or r vanishes. The corner is the deepest valley between.
    highest_before = np.maximum.accumulate(log_product)
    highest_after = np.maximum.accumulate(log_product[::-1])[::-1]
    depth = np.minimum(highest_before, highest_after) - log_product
    return int(np.argmax(depth)) if depth.max() > _LEAST_DEPTH else last
