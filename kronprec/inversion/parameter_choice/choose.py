"""`choose_damp` and `choose_rank`, and the checks of the arguments that they share with `damp_curve`."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.inpainting import filled
from kronprec._util.memory import check_room
from kronprec.inversion.least_squares import read_noise_norm
from kronprec.inversion.objective import data_shape, image_weights
from kronprec.inversion.parameter_choice.rules import (
    LEAST_DOF_SHARE,
    RULES,
    Rule,
    best_index,
    discrete_corner,
    warn_if_unreached,
)
from kronprec.inversion.parameter_choice.sampling import chosen_damp
from kronprec.inversion.parameter_choice.spectrum import Curves
from kronprec.operators.base import Layout, OperatorLike
from kronprec.solvers.problem import InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.structure.real_form import ChangeOfVariables
from kronprec.structure.weights import check_weights
from kronprec.svd.bounds import check_svd
from kronprec.svd.operators import ApproximateSVD

#: The copies of b that are held while its gaps are filled and it is weighted.
_WEIGHTED_COPIES = 4
#: Those that are held while it is projected on singular vectors.
_PROJECTED_COPIES = 5
#: A singular value below this many roundings of the largest is taken for 0, and is never inverted.
_ROUNDINGS = 16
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
    r"""Choose the regularisation parameter from the data.

    .. math:: \min_x \; \|W^{1/2} (Kx - b)\|^2 + \mathrm{damp}^2 \, \|Lx\|^2,

    where W is the diagonal matrix of the `weights`. For a blur, the rule is evaluated in a basis that nearly
    diagonalises it, with no solve. For any other K it is evaluated on the curves of `damp_curve`, which take a few
    solves. The search widens until the optimum is inside it.

    Parameters
    ----------
    K : matrix or LinearOperator
        The forward operator.
    b : array_like
        The data: a flat vector, an image, or a batch of either on a trailing axis. A batch gets one damp. NaN means not
        measured, and an entry that any member of a batch lacks is left out of all.
    rule : {"robust-gcv", "gcv", "discrepancy", "l-curve"}
        With r for the residual and φ for the filter factors:

        - ``"gcv"``, generalised cross-validation, minimises ``‖r‖² / (Σ(1 − φ))²``.
        - ``"robust-gcv"`` multiplies that by ``0.1 + 0.9·mean(φ²)``, which guards against too little damping.
        - ``"discrepancy"``, the discrepancy principle, makes ``‖r‖`` equal `noise_norm`.
        - ``"l-curve"`` takes the point of greatest curvature of ``log ‖Lx‖`` against ``log ‖r‖``.
    regularizer : {"identity", "gradient", "laplacian"}, matrix, LinearOperator, or a list of those
        The operator L. A list is stacked.
    noise_norm : float or array_like, optional
        The norm of the noise, which the discrepancy principle needs: one number, or one for each member of a batch.
    dims, dimsd : tuple of int, optional
        The shapes of x and of b as images, if `K` does not have them.
    weights : array_like, optional
        The inverse variance of each entry of b, as for `solve`. `noise_norm` is then that of the weighted noise.

    Returns
    -------
    float
        The damp, for `solve`, `pcgls` or a preconditioner.

    Warns
    -----
    RuntimeWarning
        If the damp takes all of b for noise, or if no damp brings the residual down to `noise_norm`.
    ConvergenceWarning
        If the search ended where its solves stopped converging.

    Notes
    -----
    The robust factor rewards smoothing even where the data shows no noise, as in a mildly blurred star field. So where
    it more than triples the choice of plain GCV, it may raise that only as far as 1.5% of ``‖K‖``.

    The default rule also raises the damp if a blurred image shows correlated noise or a PSF that is too wide, or if the
    solution breaks the discrete Picard condition. The other rules assume white noise and an exact K.

    References
    ----------
    G. H. Golub, M. Heath and G. Wahba, Generalized cross-validation as a method for choosing a good ridge parameter,
    Technometrics 21, 1979.

    M. A. Lukas, Robust generalized cross-validation for choosing the regularization parameter, Inverse Problems 22,
    2006.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("gaussian", (96, 128))
    >>> 0.01 < choose_damp(problem.K, problem.b) < 0.1
    True
    """
    problem = read_problem(K, b, regularizer, weights, dims, dimsd)
    noise = read_noise(rule, noise_norm, len(problem.B))
    damp, _ = chosen_damp([problem], rule, [noise])
    return damp


def read_problem(
    K: OperatorLike,
    b: ArrayLike,
    regularizer: Regularizer,
    weights: ArrayLike | None,
    dims: Sequence[int] | None,
    dimsd: Sequence[int] | None,
) -> InverseProblem:
    """Check the arguments. The members of a batch share their weights, and an entry that any lacks is left out."""
    if isinstance(b, np.ndarray):  # It may be a view or a map of a file, which takes no memory yet.
        copies = 0 if b.dtype in (np.float64, np.complex128) else 1
        if weights is not None:
            copies += _WEIGHTED_COPIES
        check_room("Choosing the damp", 2 * b.size + copies * _double_bytes(b), _REMEDY)
    b = check.with_nans("b", b)
    N = Normal.read(K, 0.0, regularizer, dims, data_shape(K, b, dims, dimsd))
    B = Layout.read("b", b, N.dimsd)[0]
    variables = ChangeOfVariables(N)
    missing = np.isnan(B).any(axis=0)
    if missing.all():
        raise ValueError("b is NaN at every entry, so nothing was measured.")
    W = image_weights(weights, missing, "damp")
    if W is not None:
        check_room("Choosing the damp", _WEIGHTED_COPIES * _double_bytes(B), _REMEDY)
        check_weights(W)
        B = np.array([filled(each, W == 0) for each in B])
    B = check.finite("b", B).astype(np.result_type(B.dtype, np.float64), copy=False)
    return InverseProblem(N, B, W).converted(variables)


def _double_bytes(array: NDArray) -> int:
    """Return the size of a copy in double precision."""
    return array.size * (16 if array.dtype.kind == "c" else 8)


def read_noise(rule: Rule, noise_norm: ArrayLike | None, count: int) -> float:
    """Check the rule, and return the norm of all the noise in `count` right-hand sides."""
    check.one_of("rule", rule, RULES)
    if rule == "discrepancy" and noise_norm is None:
        raise ValueError('noise_norm is needed for rule="discrepancy": the norm of the noise in b.')
    return 0.0 if noise_norm is None else math.hypot(*read_noise_norm(noise_norm, count))


def choose_rank(svd: ApproximateSVD, b: ArrayLike, *, rule: Rule = "gcv", noise_norm: ArrayLike | None = None) -> int:
    r"""Choose the rank of a truncated SVD solution from the data.

    .. math:: x_k = \sum_{i=1}^{k} \frac{u_i^H b}{\sigma_i} \, v_i

    That solution is ``svd.truncate(k).solve(b)``. Its filter factors are 1 up to the rank k, and 0 beyond.

    Parameters
    ----------
    svd : ApproximateSVD
        From `approximate_svd`. If the result is close to its rank, a larger one may do better.
    b : array_like
        The data: a flat vector, an image, or a batch of either on a trailing axis. A batch gets one rank.
    rule : {"gcv", "robust-gcv", "discrepancy", "l-curve"}
        As for `choose_damp`. The corner of the discrete L-curve is where ``‖r‖·‖x‖`` has its deepest local minimum.
    noise_norm : float or array_like, optional
        The norm of the noise, which the discrepancy principle needs: one number, or one for each member of a batch.

    Returns
    -------
    int
        The rank k, from 1 to that of `svd`.

    Warns
    -----
    RuntimeWarning
        If the residual stays above `noise_norm` even at the full rank of `svd`.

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
    B = B.astype(np.result_type(B.dtype, np.float64)) / peak
    noise = read_noise(rule, noise_norm, len(B)) / peak
    coefficients = svd.U.apply(B, adjoint=True)
    energies = np.sum(np.abs(coefficients) ** 2, axis=0)
    outside = np.sum(np.abs(B - svd.U.apply(coefficients)) ** 2)

    s = svd.s.astype(np.float64)
    numerical_rank = max(int(np.sum(s > _ROUNDINGS * np.finfo(svd.dtype).eps * s[0])), 1)
    ranks = np.arange(1, numerical_rank + 1)
    tail_energies = np.append(np.cumsum(energies[::-1])[::-1], 0)
    squared_residuals = outside + tail_energies[ranks]
    relative_values = s[:numerical_rank] / s[0] if s[0] else 1.0
    squared_norms = np.cumsum(energies[:numerical_rank] / relative_values**2)
    if rule == "l-curve":
        return int(ranks[discrete_corner(squared_residuals, squared_norms)])

    rows = svd.shape[0]
    # With few components left over, their mean square is a poor estimate of the noise, and GCV has false minima there.
    reliable = ranks <= max((1 - LEAST_DOF_SHARE) * rows, 1)
    residual_dof = np.where(reliable, rows - ranks, 0)
    best = best_index(Curves(squared_residuals, squared_norms, residual_dof, ranks / rows), rule, noise)
    warn_if_unreached(squared_residuals[best], rule, noise, "the full rank of svd", stacklevel=3)
    return int(ranks[best])
