"""`choose_damp` and `choose_rank`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._operator import Layout, OperatorLike
from kronprec.damping.filter_factors import Filtered
from kronprec.damping.rules import RULES, Rule, discrete_corner, pick, warn_if_unreached
from kronprec.damping.survey import Survey
from kronprec.solvers.pcgls.public import read_noise_norm
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.structure.real_form import Fields
from kronprec.svd.bounds import check_svd
from kronprec.svd.operators import ApproximateSVD


def choose_damp(
    K: OperatorLike,
    b: ArrayLike,
    *,
    rule: Rule = "robust-gcv",
    regularizer: Regularizer = "identity",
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
    fields = Fields(N)
    return Survey.of(fields.N, fields.data(B), rule, noise=noise).damp


def choose_rank(svd: ApproximateSVD, b: ArrayLike, *, rule: Rule = "gcv", noise_norm: ArrayLike | None = None) -> int:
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
        return int(ranks[discrete_corner(residuals, norms)])
    size = svd.shape[0]
    # With few components left over, their mean square is a poor estimate of the noise, and GCV has false minima there.
    freedom = np.where(ranks <= max(0.9 * size, 1), size - ranks, 0)
    best = pick(Filtered(residuals, norms, freedom, ranks / size), rule, noise)
    warn_if_unreached(residuals[best], rule, noise, "the full rank of svd", stacklevel=3)
    return int(ranks[best])


def _read_data(b: ArrayLike, dims: Shape, rule: str, noise_norm: Any) -> tuple[NDArray, float]:
    """Return b as a stack that peaks at 1, and the norm of all its noise on that scale."""
    check.one_of("rule", rule, RULES)
    B = Layout.read("b", check.finite("b", b), dims)[0]
    if rule == "discrepancy" and noise_norm is None:
        raise ValueError('noise_norm is needed for rule="discrepancy": the norm of the noise in b.')
    peak = float(np.abs(B).max()) or 1.0
    noise = 0.0 if noise_norm is None else float(np.linalg.norm(read_noise_norm(noise_norm, len(B)) / peak))
    return B.astype(np.result_type(B.dtype, np.float64)) / peak, noise
