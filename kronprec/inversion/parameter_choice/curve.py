"""`damp_curve`: the L-curve and the GCV curve of the problem itself, with no approximate basis."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.memory import check_room
from kronprec._util.storage import Stored
from kronprec.inversion.parameter_choice.choose import read_noise, read_problem
from kronprec.inversion.parameter_choice.projection import TRACE_RTOL, Projection
from kronprec.inversion.parameter_choice.rules import (
    Rule,
    check_reached,
    damp_by_rule,
    meet_picard_condition,
    robust_gcv,
)
from kronprec.inversion.parameter_choice.spectrum import Spectrum
from kronprec.inversion.parameter_choice.survey import needs_picard
from kronprec.operators.base import OperatorLike
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.penalty import Regularizer
from kronprec.svd.accuracy import AccuracyWarning

#: The default number of damps. More make a smoother plot, and keep more set-ups.
_DEFAULT_COUNT = 30
#: They reach at least this factor below GCV's choice. Lower damps show more of the curve, but their solves are slow.
_BELOW_GCV = 20
#: And at least this factor above it.
_ABOVE_GCV = 4
#: Each damp takes about so many bytes, for the filter factors of a few hundred components.
_DAMP_BYTES = 2**13


@dataclass(frozen=True, eq=False, repr=False)
class DampCurve(Stored, kind="DampCurve"):
    """The L-curve and the GCV curve of a problem. Call `damp_curve` to make one.

    Each attribute has one value for each damp. For a batch, the norms are taken over all its members.

    Attributes
    ----------
    damps : ndarray
        The regularisation parameters.
    residual_norms : ndarray
        ``‖W^½(Ax − b)‖``, for the solution x at each damp.
    penalty_norms : ndarray
        ``‖Lx‖``. The L-curve is this against `residual_norms`, on logarithmic axes.
    freedom : ndarray
        The solution's effective degrees of freedom: the trace of the influence matrix, which is the sum of the filter
        factors.
    gcv : ndarray
        The generalised cross-validation score ``‖W^½(Ax − b)‖² / (m − freedom)²``, for m measured entries.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("moffat", (16, 20))
    >>> curve = damp_curve(problem.K, problem.b)
    >>> len(curve.damps), bool(curve.damps[0] < curve.choose("gcv") < curve.damps[-1])
    (30, True)
    """

    damps: NDArray
    residual_norms: NDArray
    penalty_norms: NDArray
    freedom: NDArray
    gcv: NDArray
    #: The spectrum of ``b / _peak``.
    _spectrum: Spectrum = field(repr=False)
    _peak: float
    #: The members of the batch.
    _count: int
    #: Whether robust GCV's choice is to be tested against Picard's condition.
    _tests_picard: bool

    def choose(self, rule: Rule = "robust-gcv", noise_norm: ArrayLike | None = None) -> float:
        """Return the damp that a rule picks from these curves, with no further solve.

        Parameters
        ----------
        rule : {"robust-gcv", "gcv", "discrepancy", "l-curve"}
            As for `choose_damp`.
        noise_norm : float or array_like, optional
            The norm of the weighted noise, which the discrepancy principle needs: one number, or one for each member of
            a batch.

        Returns
        -------
        float
            It lies within the range of `damps`, but need not be one of them.

        Warns
        -----
        RuntimeWarning
            If the residual stays above `noise_norm` even at the smallest damp.
        """
        noise = read_noise(rule, noise_norm, self._count) / self._peak
        spectrum = replace(self._spectrum, least=float(self.damps.min()))
        if rule == "robust-gcv":
            damp, _ = robust_gcv(spectrum)
            if self._tests_picard:
                damp = meet_picard_condition(spectrum, damp)
        else:
            damp = damp_by_rule(spectrum, rule, noise)
            check_reached(spectrum, damp, rule, noise)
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
    r"""Compute the L-curve and the GCV curve of a Tikhonov problem, at many damps.

    .. math:: x(\mathrm{damp}) = \arg\min_x \; \|W^{1/2} (Ax - b)\|^2 + \mathrm{damp}^2 \, \|Lx\|^2

    The curves are those of `A` itself, with the norms within 2% and the degrees of freedom within 5%. A few loose
    solves serve all the damps: their solutions span a rational Krylov space, on which the problem is projected.
    ``kronprec.plots.damp_curve`` draws the result.

    Parameters
    ----------
    A : matrix or LinearOperator
        The forward operator.
    b : array_like
        The data: a flat vector, an image, or a batch of either on a trailing axis. NaN means not measured.
    damps : array_like, optional
        Positive, finite numbers. By default there are thirty, from well below GCV's choice up to ``‖A‖``, or past that
        choice if it is higher.
    regularizer : {"identity", "gradient", "laplacian"}, matrix, LinearOperator, or a list of those
        The operator L. A list is stacked.
    weights : array_like, optional
        The inverse variance of each entry of b, which make up the diagonal matrix W. 0 means not measured.
    dims, dimsd : tuple of int, optional
        The shapes of x and of b as images, if `A` does not have them.

    Returns
    -------
    DampCurve
        With the curves, and a method ``choose`` that applies any rule to them.

    Warns
    -----
    ConvergenceWarning
        If the solves did not converge at some damps, so that the curves are not valid there.
    AccuracyWarning
        If the degrees of freedom could not be estimated as closely as stated.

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
    projection = Projection(replace(problem, B=problem.B / peak), kept=_DEFAULT_COUNT)
    spectrum, damps, traces = _curve(projection, given)
    curves = spectrum.curves(damps)
    residual_norms = peak * np.sqrt(curves.squared_residuals + spectrum.unseen)
    penalty_norms = peak * np.sqrt(curves.squared_penalties)
    # This is m − trace, as a correction to the spectrum's own value. The difference would cancel as the trace nears m.
    residual_dof = curves.residual_dof + (spectrum.traces(damps) - traces)
    gcv = (peak * np.sqrt(curves.squared_residuals) / np.maximum(residual_dof, 1e-100)) ** 2
    tests_picard = needs_picard(problem.N, spectrum)
    return DampCurve(damps, residual_norms, penalty_norms, traces, gcv, spectrum, peak, len(problem.B), tests_picard)


def _exact_curve(spectrum: Spectrum, given: NDArray | None) -> tuple[Spectrum, NDArray, NDArray]:
    damps = _default_damps(spectrum) if given is None else given
    return spectrum, damps, spectrum.traces(damps)


def _curve(projection: Projection, given: NDArray | None) -> tuple[Spectrum, NDArray, NDArray]:
    """Return the spectrum, the damps and the traces there. If the solves fail, take a dense SVD or warn."""
    if given is None:
        spectrum = projection.search(_default_range)
    else:
        spectrum = projection.cover(float(given.min()), float(given.max()))
    if projection.exact:
        return _exact_curve(spectrum, given)
    damps = _default_damps(spectrum) if given is None else given
    # The default damps end where the solves did, which is no loss if GCV's choice is well inside them.
    best = damp_by_rule(spectrum, "gcv")
    needed = damps if given is not None else np.append(damps, [best / _ABOVE_GCV, best])
    is_valid = projection.is_valid(float(needed.min()), float(needed.max()))
    if not is_valid and projection.decomposable:
        return _exact_curve(projection.exact_spectrum(), given)
    traces, error = projection.traces(damps)
    if error > 2 * TRACE_RTOL and projection.decomposable:
        return _exact_curve(projection.exact_spectrum(), given)
    if not is_valid:
        failed = ", ".join(f"{damp:.3g}" for damp in projection.failed)
        message = f"The solves did not converge at damp={failed}, so the curve is not valid there or beyond."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif error > 2 * TRACE_RTOL:
        message = f"freedom, the trace of the influence matrix, has a standard error of up to {error:.0%}."
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return spectrum, damps, traces


def _default_range(spectrum: Spectrum) -> tuple[float, float]:
    plain = damp_by_rule(spectrum, "gcv")
    robust = damp_by_rule(spectrum, "robust-gcv")
    return min(plain, spectrum.norm) / _BELOW_GCV, max(_ABOVE_GCV * plain, robust)


def _default_damps(spectrum: Spectrum) -> NDArray:
    least, most = _default_range(spectrum)
    most = min(max(most, spectrum.norm), spectrum.most)
    least = min(max(least, spectrum.valid_range[0]), most / _ABOVE_GCV)
    return np.geomspace(least, most, _DEFAULT_COUNT)


def _read_damps(damps: ArrayLike) -> NDArray:
    damps = np.atleast_1d(check.numeric("damps", damps, real=True)).astype(np.float64)
    if damps.ndim != 1 or not damps.size or not np.all((damps > 0) & (damps < np.inf)):
        raise ValueError(f"damps must be a list of positive, finite numbers, not {damps}.")
    check_room(f"A curve of {damps.size} damps", _DAMP_BYTES * damps.size, "pass fewer damps")
    return damps
