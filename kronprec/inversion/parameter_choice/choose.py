"""`choose_damp` and `choose_rank`, and the reading of a problem that they share with `damp_curve`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.inpainting import filled
from kronprec._util.memory import check_room
from kronprec.inversion.least_squares import read_noise_norm
from kronprec.inversion.objective import check_weights, data_shape, image_weights
from kronprec.inversion.parameter_choice.rules import FAIR_SHARE, RULES, Rule, discrete_corner, pick, warn_if_unreached
from kronprec.inversion.parameter_choice.sampling import chosen_damp
from kronprec.inversion.parameter_choice.spectrum import Filtered
from kronprec.operators.base import Layout, OperatorLike
from kronprec.solvers.problem import InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.structure.real_form import Fields
from kronprec.svd.bounds import check_svd
from kronprec.svd.operators import ApproximateSVD

#: So many copies of b are held to fill its gaps and weigh it, and to project it on singular vectors.
_WEIGHTED_COPIES, _PROJECTED_COPIES = 4, 5
_REMEDY = "choose it on a smaller piece, or on fewer right-hand sides"


def choose_damp(
    K: OperatorLike,
    b: ArrayLike,
    *,
    rule: Rule = "robust-gcv",
    regularizer: Regularizer = "identity",
    noise_norm: ArrayLike | None = None,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
    weights: ArrayLike | None = None,
) -> float:
    """Choose `damp` for ``min ‖Kx − b‖² + damp²‖Lx‖²``.

    The rule is evaluated for a blur in a basis that nearly diagonalises it, and otherwise on `damp_curve`'s curves,
    which take a few solves. The search widens until the optimum is inside it. A batch gets one damp.

    Parameters
    ----------
    K : matrix or LinearOperator
    b : array_like
        NaN means not measured.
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
    weights : array_like, optional
        Inverse variances, as for `solve`. `noise_norm` is then that of the weighted noise.

    Returns
    -------
    float

    References
    ----------
    G. H. Golub, M. Heath and G. Wahba, Generalized cross-validation as a method for choosing a good ridge parameter,
    Technometrics 21, 1979. M. A. Lukas, Robust generalized cross-validation for choosing the regularization parameter,
    Inverse Problems 22, 2006.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("gaussian", (96, 128))
    >>> 0.01 < choose_damp(problem.K, problem.b) < 0.1
    True
    """
    problem = read_problem(K, b, regularizer, weights, dims, dimsd)
    return chosen_damp([problem], rule, [read_noise(rule, noise_norm, len(problem.B))])[0]


def read_problem(K: Any, b: Any, regularizer: Any, weights: Any, dims: Any, dimsd: Any) -> InverseProblem:
    """Check the arguments. The members of a batch share their weights, and an entry that any lacks is left out."""
    if isinstance(b, np.ndarray):  # It may be a view or a map of a file, which takes no memory yet.
        copies = (b.dtype not in (np.float64, np.complex128)) + _WEIGHTED_COPIES * (weights is not None)
        check_room("Choosing the damp", 2 * b.size + copies * _double_bytes(b), _REMEDY)
    b = check.with_nans("b", b)
    N = Normal.read(K, 0.0, regularizer, dims, data_shape(K, b, dims, dimsd))
    B = Layout.read("b", b, N.dimsd)[0]
    fields = Fields(N)
    missing = np.isnan(B).any(axis=0)
    if missing.all():
        raise ValueError("b is NaN at every entry, so nothing was measured.")
    W = image_weights(weights, missing, "damp")
    if W is not None:
        check_room("Choosing the damp", _WEIGHTED_COPIES * _double_bytes(B), _REMEDY)
        check_weights(W)
        B = np.array([filled(each, W == 0) for each in B])
    B = check.finite("b", B).astype(np.result_type(B.dtype, np.float64), copy=False)
    return InverseProblem(N, B, W).converted(fields)


def _double_bytes(array: NDArray) -> int:
    """Return the size of a copy in double precision."""
    return array.size * (16 if array.dtype.kind == "c" else 8)


def read_noise(rule: Any, noise_norm: Any, count: int) -> float:
    """Check the rule, and return the norm of all the noise in `count` right-hand sides."""
    check.one_of("rule", rule, RULES)
    if rule == "discrepancy" and noise_norm is None:
        raise ValueError('noise_norm is needed for rule="discrepancy": the norm of the noise in b.')
    return 0.0 if noise_norm is None else math.hypot(*read_noise_norm(noise_norm, count))


def choose_rank(svd: ApproximateSVD, b: ArrayLike, *, rule: Rule = "gcv", noise_norm: ArrayLike | None = None) -> int:
    """Choose the rank k at which to restore `b` by ``svd.truncate(k).solve(b)``.

    The rules are those of `choose_damp`. A result close to the rank of `svd` means that a larger one may do better.

    Returns
    -------
    int

    Examples
    --------
    >>> from kronprec import approximate_svd, gallery
    >>> problem = gallery.problem("gaussian", (32, 40))
    >>> svd = approximate_svd(problem.K, 800, method="reordering")
    >>> 100 < choose_rank(svd, problem.b) < 400
    True
    """
    check_svd(svd)
    if isinstance(b, np.ndarray):
        check_room("Choosing the rank", _PROJECTED_COPIES * _double_bytes(b), _REMEDY)
    B = Layout.read("b", check.finite("b", b), svd.dimsd)[0]
    peak = float(np.abs(B).max()) or 1.0
    B, noise = B.astype(np.result_type(B.dtype, np.float64)) / peak, read_noise(rule, noise_norm, len(B)) / peak
    coefficients = svd.U.apply(B, adjoint=True)
    outside = np.sum(np.abs(B - svd.U.apply(coefficients)) ** 2)
    energies = np.sum(np.abs(coefficients) ** 2, axis=0)
    s = svd.s.astype(np.float64)
    ranks = np.arange(1, 1 + max(1, int(np.sum(s > 16 * np.finfo(svd.dtype).eps * s[0]))))
    residuals = outside + np.append(np.cumsum(energies[::-1])[::-1], 0)[ranks]
    norms = np.cumsum(energies[ranks - 1] / (s[ranks - 1] / s[0] if s[0] else 1.0) ** 2)
    if rule == "l-curve":
        return int(ranks[discrete_corner(residuals, norms)])
    size = svd.shape[0]
    # With few components left over, their mean square is a poor estimate of the noise, and GCV has false minima there.
    freedom = np.where(ranks <= max((1 - FAIR_SHARE) * size, 1), size - ranks, 0)
    best = pick(Filtered(residuals, norms, freedom, ranks / size), rule, noise)
    warn_if_unreached(residuals[best], rule, noise, "the full rank of svd", stacklevel=3)
    return int(ranks[best])
