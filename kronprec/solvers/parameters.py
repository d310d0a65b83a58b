"""Choosing how much to regularise, from the data."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._operator import Layout, flatten
from kronprec.solvers.filters import Curves, Filtered
from kronprec.solvers.problem import read_noise_norm
from kronprec.solvers.spectra import diagonalize
from kronprec.solvers.trials import Trials
from kronprec.structure.normal import Normal
from kronprec.svd.bounds import check_svd
from kronprec.svd.operators import ApproximateSVD

RULES = ("robust-gcv", "gcv", "discrepancy", "l-curve")
#: Where noise shows in the data, robust GCV chooses less than this multiple of the plain rule's damp.
_ROBUST_REACH = 3.0
#: The relative error to expect of a measured PSF.
_MODEL_ERROR = 0.015


def choose_damp(
    K: Any,
    b: ArrayLike,
    *,
    rule: str = "robust-gcv",
    regularizer: Any = "identity",
    noise_norm: ArrayLike | None = None,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> float:
    """Choose `damp` for ``min ‖Kx − b‖² + damp²‖Lx‖²``.

    The rule is evaluated in a basis that nearly diagonalises `K`, for damp from 1e-6 to 100 times ‖K‖. For a
    composition that has no such basis it takes about ten preconditioned solves. A batch gets one damp.

    Parameters
    ----------
    K : matrix or LinearOperator
    b : array_like
    rule : {"robust-gcv", "gcv", "discrepancy", "l-curve"}
        Generalised cross-validation minimises ``‖r‖² / (Σ(1 − φ))²`` over the filter factors φ. Its robust form
        multiplies that by ``0.1 + 0.9·mean(φ²)``, which guards against too little damping. The discrepancy principle
        makes ‖r‖ equal `noise_norm`. The L-curve takes the sharpest corner of log ‖Lx‖ against log ‖r‖.

        The robust factor rewards smoothing even where the data shows no noise, as in a mildly blurred star field. So
        where it more than triples the plain choice, it may raise that only as far as 1.5% of ‖K‖.
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those
    noise_norm : float or array_like, optional
        The norm of the noise in each right-hand side, for the discrepancy principle.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("gaussian", (96, 128))
    >>> 0.01 < choose_damp(problem.K, problem.b) < 0.1
    True
    """
    N = Normal.read(K, 0.0, regularizer, dims, dimsd)
    B, noise = _read_data(b, N.dimsd, rule, noise_norm)
    if rule == "robust-gcv":
        return default_damp(N, B)[0]
    basis = diagonalize(N, B)
    return damp_by_rule(Trials(N, B, noise) if basis is None else basis.spectrum(N.penalty), rule, noise)


def default_damp(N: Normal, B: NDArray) -> tuple[float, Curves]:
    """Return the choice of robust GCV, with its guards, and the curves that it was read from."""
    basis = diagonalize(N, B)
    curves = Trials(N, B, 0.0) if basis is None else basis.spectrum(N.penalty)
    damp, plain = damp_by_rule(curves, "robust-gcv"), damp_by_rule(curves, "gcv")
    if damp > _ROBUST_REACH * plain:
        damp = max(plain, safe_floor(curves, damp))
    return (damp if basis is None else basis.guard(N.penalty, damp, noise_variance(curves, plain))[0]), curves


def noise_variance(curves: Curves, damp: float | None = None) -> float:
    """Return ``‖r‖² / Σ(1 − φ)`` at `damp`, by default that of plain GCV."""
    filtered = curves.filters(np.array([damp_by_rule(curves, "gcv") if damp is None else damp]))
    return float(filtered.residuals[0] / max(filtered.freedom[0], 1e-300))


def safe_floor(spectrum: Curves, robust: float) -> float:
    """Return the least damp to accept from a rule that assumes white noise, given the choice of robust GCV.

    An error in the PSF, or noise that was smoothed with the image, looks like signal to such a rule.
    """
    return min(robust / _ROBUST_REACH, _MODEL_ERROR * math.sqrt(spectrum.gain))


def damp_by_rule(spectrum: Curves, rule: str, noise: float = 0.0) -> float:
    """Scan damp coarsely over its whole span, then finely round the best."""
    damps = np.geomspace(*spectrum.span, 65)
    best = _pick(spectrum.filters(damps), rule, noise)
    if rule == "l-curve":  # Curvature needs neighbours on both sides.
        damps = np.geomspace(damps[max(best - 2, 0)], damps[min(best + 2, len(damps) - 1)], 41)
    else:
        damps = np.geomspace(damps[max(best - 1, 0)], damps[min(best + 1, len(damps) - 1)], 41)
    filtered = spectrum.filters(damps)
    best = _pick(filtered, rule, noise)
    _warn_if_unreached(filtered.residuals[best], rule, noise, "the smallest damp")
    return float(damps[best])


def choose_rank(svd: ApproximateSVD, b: ArrayLike, *, rule: str = "gcv", noise_norm: ArrayLike | None = None) -> int:
    """Choose the rank k at which to restore `b` by ``svd.truncate(k).solve(b)``.

    The rules are those of `choose_damp`. A result close to the rank of `svd` means that a larger one may do better.

    Examples
    --------
    >>> from kronprec import approximate_svd, gallery
    >>> problem = gallery.problem("gaussian", (32, 40))
    >>> 100 < choose_rank(approximate_svd(problem.K, 800), problem.b) < 400
    True
    """
    check_svd(svd)
    B, noise = _read_data(b, svd.dimsd, rule, noise_norm)
    coefficients = svd.U.apply(B, adjoint=True)
    outside = np.sum(np.abs(B - svd.U.apply(coefficients)) ** 2)
    energies, s = np.sum(np.abs(coefficients) ** 2, axis=0), svd.s.astype(np.float64)
    ranks = np.arange(1, 1 + max(1, int(np.sum(s > 16 * np.finfo(svd.dtype).eps * s[0]))))
    residuals = outside + np.append(np.cumsum(energies[::-1])[::-1], 0)[ranks]
    norms = np.cumsum(energies[ranks - 1] / (s[ranks - 1] / s[0] if s[0] else 1.0) ** 2)
    if rule == "l-curve":
        return int(ranks[_discrete_corner(residuals, norms)])
    size = svd.shape[0]
    # With few components left over, their mean square is a poor estimate of the noise, and GCV has false minima there.
    freedom = np.where(ranks <= max(0.9 * size, 1), size - ranks, 0)
    best = _pick(Filtered(residuals, norms, freedom, ranks / size), rule, noise)
    _warn_if_unreached(residuals[best], rule, noise, "the full rank of svd")
    return int(ranks[best])


def _pick(filtered: Filtered, rule: str, noise: float) -> int:
    if rule == "discrepancy":
        return min(int(np.sum(filtered.residuals > noise**2)), len(filtered.residuals) - 1)
    if rule == "l-curve":
        return _sharpest_corner(filtered.residuals, filtered.norms)
    score = np.divide(
        filtered.residuals, filtered.freedom**2, out=np.full(len(filtered.freedom), np.inf), where=filtered.freedom > 0
    )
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


def _discrete_corner(residuals: NDArray, norms: NDArray) -> int:
    """Return the corner of a curve too ragged to differentiate: where ‖r‖·‖x‖ stops falling (Regińska's rule)."""
    curve = _log_curve(residuals, norms)
    product = curve.real + curve.imag
    if len(product) < 3:
        return len(product) - 1
    # The product can be low at either end, where x or r vanishes. The corner is the deepest valley between.
    rim = np.minimum(np.maximum.accumulate(product), np.maximum.accumulate(product[::-1])[::-1])
    depth = rim - product
    return int(np.argmax(depth)) if depth.max() > 0.05 else len(product) - 1


def _read_data(b: ArrayLike, dims: tuple[int, ...], rule: str, noise_norm: Any) -> tuple[NDArray, float]:
    """Return b as a stack that peaks at 1, and the norm of all its noise on that scale."""
    check.one_of("rule", rule, RULES)
    B = Layout.read("b", check.finite("b", b), dims)[0]
    if rule == "discrepancy" and noise_norm is None:
        raise ValueError('noise_norm is needed for rule="discrepancy": the norm of the noise in b.')
    peak = float(np.abs(flatten(B)).max()) or 1.0
    noise = 0.0 if noise_norm is None else float(np.linalg.norm(read_noise_norm(noise_norm, len(B)) / peak))
    return normalized(B), noise


def normalized(B: NDArray) -> NDArray:
    """Return the data in double precision, scaled to peak at 1."""
    return B.astype(np.result_type(B.dtype, np.float64)) / (float(np.abs(B).max()) or 1.0)


def _warn_if_unreached(residual: float, rule: str, noise: float, limit: str) -> None:
    if rule == "discrepancy" and residual > noise**2:
        message = f"The residual stays above noise_norm even at {limit}, which is returned. Is noise_norm too small?"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
