"""The L-curve and the GCV curve of the true problem."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.memory import check_room
from kronprec._util.storage import Stored
from kronprec.inversion.parameter_choice.choose import read_noise, read_problem
from kronprec.inversion.parameter_choice.projection import AIM, Projection
from kronprec.inversion.parameter_choice.rules import Rule, check_reached, damp_by_rule, picard, robust_gcv
from kronprec.inversion.parameter_choice.spectrum import Spectrum
from kronprec.inversion.parameter_choice.survey import needs_picard
from kronprec.operators.base import OperatorLike
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.penalty import Regularizer
from kronprec.svd.accuracy import AccuracyWarning

#: By default there are so many damps, from the first factor below GCV's choice to the second above it.
_DAMPS, _BELOW, _ABOVE = 30, 20, 4
#: Each damp takes about so many bytes, for the filter factors of a few hundred components.
_DAMP_BYTES = 2**13


@dataclass(frozen=True, eq=False, repr=False)
class DampCurve(Stored, kind="DampCurve"):
    """What `damp_curve` returns.

    Attributes
    ----------
    damps : ndarray
    residual_norms, penalty_norms : ndarray
        ``‖W^½(Ax − b)‖`` and ``‖Lx‖`` at each damp, over the whole of a batch.
    freedom : ndarray
        The trace of the influence matrix, which is the sum of the filter factors.
    gcv : ndarray
        ``‖W^½(Ax − b)‖² / (m − freedom)²``, for m measured entries.
    """

    damps: NDArray
    residual_norms: NDArray
    penalty_norms: NDArray
    freedom: NDArray
    gcv: NDArray
    #: It is for b over its `_peak`, and a batch of `_count`; and `_plain` if Picard's condition is to be tested.
    _spectrum: Spectrum = field(repr=False)
    _peak: float
    _count: int
    _plain: bool

    def choose(self, rule: Rule = "robust-gcv", noise_norm: ArrayLike | None = None) -> float:
        """Return the damp that one of `choose_damp`'s rules takes, within the range of `damps`."""
        noise = read_noise(rule, noise_norm, self._count) / self._peak
        spectrum = replace(self._spectrum, least=float(self.damps.min()))
        damp = robust_gcv(spectrum)[0] if rule == "robust-gcv" else damp_by_rule(spectrum, rule, noise)
        check_reached(spectrum, damp, rule, noise)
        damp = picard(spectrum, damp) if rule == "robust-gcv" and self._plain else damp
        return float(np.clip(damp, self.damps.min(), self.damps.max()))

    def __repr__(self) -> str:
        span = f"from {self.damps.min():.3g} to {self.damps.max():.3g}"
        return f"<DampCurve of {len(self.damps)} damps {span}; robust GCV takes {self.choose():.3g}>"


def damp_curve(
    A: OperatorLike,
    b: ArrayLike,
    damps: ArrayLike | None = None,
    *,
    regularizer: Regularizer = "identity",
    weights: ArrayLike | None = None,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> DampCurve:
    """Return the norms of the solution's residual and penalty, and its degrees of freedom, at many damps.

    They are those of `A` itself, with the norms within 2% and the trace within 5%. A few loose solves serve all the
    damps. `plots.damp_curve` draws the result.

    Parameters
    ----------
    A, b, regularizer, weights, dims, dimsd
        As for `solve`, with a quadratic regulariser.
    damps : array_like, optional
        Positive and finite. By default thirty, from well below GCV's choice up to ‖A‖, or past that choice if it is
        higher.

    Returns
    -------
    DampCurve

    References
    ----------
    P. C. Hansen, Analysis of discrete ill-posed problems by means of the L-curve, SIAM Review 34, 1992.

    Examples
    --------
    >>> curve = damp_curve(np.diag([1.0, 3.0]), [1.0, 3.0], [1.0])
    >>> curve.freedom.round(6), curve.penalty_norms.round(3)
    (array([1.4]), array([1.03]))
    """
    given = None if damps is None else _read_damps(damps)
    problem = read_problem(A, b, regularizer, weights, dims, dimsd)
    peak = float(np.abs(problem.B).max()) or 1.0
    projection = Projection(replace(problem, B=problem.B / peak), kept=_DAMPS)
    spectrum, chosen, freedom = _curve(projection, given)
    found = spectrum.filters(chosen)
    residuals = peak * np.sqrt(found.residuals + spectrum.unseen)
    penalties = peak * np.sqrt(found.norms)
    # Where the trace is exact, so is its complement, which a difference would lose as the trace nears m.
    remaining = found.freedom + (spectrum.traces(chosen) - freedom)
    gcv = (peak * np.sqrt(found.residuals) / np.maximum(remaining, 1e-100)) ** 2
    plain = needs_picard(problem.N, spectrum)
    return DampCurve(chosen, residuals, penalties, freedom, gcv, spectrum, peak, len(problem.B), plain)


def _exact(spectrum: Spectrum, given: NDArray | None) -> tuple[Spectrum, NDArray, NDArray]:
    damps = _default_damps(spectrum) if given is None else given
    return spectrum, damps, spectrum.traces(damps)


def _curve(projection: Projection, given: NDArray | None) -> tuple[Spectrum, NDArray, NDArray]:
    """Return the spectrum, the damps and the traces there. Where the solves fall short, decompose densely, or warn."""
    if given is None:
        spectrum = projection.search(_default_range)
    else:
        spectrum = projection.cover(float(given.min()), float(given.max()))
    if projection.exact:
        return _exact(spectrum, given)
    damps = _default_damps(spectrum) if given is None else given
    # The default damps end where the solves did, which is no loss if GCV's choice is well inside them.
    best = damp_by_rule(spectrum, "gcv")
    needed = damps if given is not None else np.append(damps, [best / _ABOVE, best])
    holds = projection.holds(float(needed.min()), float(needed.max()))
    if not holds and projection.decomposable:
        return _exact(projection.whole(), given)
    traces, error = projection.traces(damps)
    if error > 2 * AIM and projection.decomposable:
        return _exact(projection.whole(), given)
    if not holds:
        failed = ", ".join(f"{damp:.3g}" for damp in projection.failed)
        message = f"The solves did not converge at damp={failed}, so the curve does not hold there or beyond."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif error > 2 * AIM:
        warnings.warn(f"freedom has a standard error of up to {error:.0%}.", AccuracyWarning, stacklevel=3)
    return spectrum, damps, traces


def _default_range(spectrum: Spectrum) -> tuple[float, float]:
    plain = damp_by_rule(spectrum, "gcv")
    robust = damp_by_rule(spectrum, "robust-gcv")
    return min(plain, spectrum.norm) / _BELOW, max(_ABOVE * plain, robust)


def _default_damps(spectrum: Spectrum) -> NDArray:
    least, most = _default_range(spectrum)
    most = min(max(most, spectrum.norm), spectrum.most)
    return np.geomspace(min(max(least, spectrum.span[0]), most / _ABOVE), most, _DAMPS)


def _read_damps(damps: ArrayLike) -> NDArray:
    damps = np.atleast_1d(check.numeric("damps", damps, real=True)).astype(np.float64)
    if damps.ndim != 1 or not damps.size or not np.all((damps > 0) & (damps < np.inf)):
        raise ValueError(f"damps must be a list of positive, finite numbers, not {damps}.")
    check_room(f"A curve of {damps.size} damps", _DAMP_BYTES * damps.size, "pass fewer damps")
    return damps
