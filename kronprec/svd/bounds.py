"""Bounds on the distance from the true truncated SVD, computed without it."""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse.linalg as spla
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.random import generator
from kronprec._util.storage import Stored
from kronprec.operators.base import Layout, Operator, OperatorLike, as_operator, flatten
from kronprec.structure.decompose import check_products
from kronprec.structure.detector import StructureDetector
from kronprec.svd.approximate import check_corner_size
from kronprec.svd.operators import ApproximateSVD

GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
#: Lanczos approaches a norm from below, so each norm is raised by its tolerance.
_LANCZOS_TOLERANCE = 1e-6
#: Memory for ARPACK's basis and the products, in images; and for the work on ``Uᵀ K V``, in copies of it.
_IMAGES = 56
_BLOCKS = 4
#: Products are taken in batches of about this many entries. Larger ones are faster, and take more memory.
_BATCH_ENTRIES = 2**19
#: An operator with at most this many columns, or this many entries, is formed for its norm. ARPACK would be slower.
_DENSE_COLUMNS = 20
_DENSE_ENTRIES = 2**18
#: The safety factor on the typical rounding error. A larger one is safer, and makes the bounds void sooner.
_ROUNDINGS = 8


@dataclass(frozen=True, eq=False)
class ErrorBounds(Stored, kind="ErrorBounds"):
    """The upper bounds that `error_bounds` returns. Each is ``inf`` where its theorem does not apply.

    The constructor takes the attributes, in this order.

    Attributes
    ----------
    signal : float
        The sine of the largest angle between the true and the approximate span of U.
    noise : float
        The same for V.
    pseudoinverse : float
        The relative 2-norm error of ``svd.pinv()``, against the pseudoinverse of the true truncated SVD.
    solution : float
        The relative error of ``svd.solve(b)``, against the true TSVD solution. It is the worst of a batch, and ``inf``
        without b.
    residuals : ndarray
        ``sqrt(‖K v − s u‖² + ‖Kᵀu − s v‖²)`` for each triplet. Some singular value of K lies this close to s, or, if K
        is rectangular, zero does.

    Examples
    --------
    >>> from kronprec import approximate_svd
    >>> K = np.diag([1.0, 4.0, 2.0])
    >>> bounds = error_bounds(K, approximate_svd(K, 2))
    >>> bounds.signal < 1e-12, bounds.solution
    (True, inf)
    """

    signal: float
    noise: float
    pseudoinverse: float
    solution: float
    residuals: NDArray = field(repr=False)


def error_bounds(K: OperatorLike, svd: ApproximateSVD, b: ArrayLike | None = None) -> ErrorBounds:
    r"""Bound the errors of `svd` as a truncated SVD of `K`, by theorems 3.1 to 3.3 of Garvey, Meng and Nagy.

    Complete U and V to orthogonal bases. In those, K has the blocks ``[[T, W₁₂], [W₂₁, W₂₂]]``, and

    .. math:: \mathrm{signal} \le \frac{\sigma_k \|W_{21}\| + \|W_{12}\| \|W_{22}\|}{\sigma_k^2 - \|W_{22}\|^2}.

    The blocks are projections of `K` itself, so the bounds hold for every method, with dropped terms and after
    truncation. The smallest singular value of T, which is at most σₖ, replaces it. The cost is 2k products with K and
    four Lanczos runs.

    Parameters
    ----------
    K : array_like, sparse matrix or LinearOperator
        The true operator.
    svd : ApproximateSVD
        Its approximate SVD, of rank k.
    b : array_like, optional
        The data, for the bound on the solution: a flat vector, an image, or a batch of either on a trailing axis.

    Returns
    -------
    ErrorBounds
        The bounds on the two subspaces, the pseudoinverse and the solution, and each triplet's residual.

    Raises
    ------
    TypeError
        If `svd` is not an `ApproximateSVD`.
    ValueError
        If the shapes do not match, or the work would not fit in memory.

    References
    ----------
    C. Garvey, C. Meng and J. G. Nagy, Singular value decomposition approximation via Kronecker summations for imaging
    applications, arXiv:1803.11525, 2018.

    Examples
    --------
    >>> from kronprec import BlurOperator, approximate_svd, gallery
    >>> K = BlurOperator(gallery.moffat(3.0), (24, 20))
    >>> error_bounds(K, approximate_svd(K, 100).truncate(3)).signal < 0.03
    True
    """
    K = as_operator(K)
    check_svd(svd)
    if svd.shape != K.shape:
        raise ValueError(f"svd has shape {svd.shape}, which does not match K's {K.shape}.")
    check_products("Bounding the errors", K, _IMAGES)
    rank = len(svd.s)
    check_corner_size(rank, rank, rank, _BLOCKS * np.result_type(svd.dtype, np.float64).itemsize / 8, "truncate svd")
    StructureDetector(K).checked()  # The bounds need a true adjoint.
    B = None if b is None else Layout.read("b", check.finite("b", b), svd.dimsd)[0]

    U = svd.U
    V = svd.V
    s = svd.s.astype(np.float64)
    T, residuals = _project(K, svd)
    sigma_1 = _norm(K)
    # The theorems assume exact arithmetic. Allow for rounding in the stored vectors and in the products.
    in_vectors = math.sqrt(rank) * float(np.finfo(svd.dtype).eps)
    in_products = math.sqrt(max(K.shape)) * math.ulp(1)
    rounding = _ROUNDINGS * sigma_1 * (in_vectors + in_products)
    sigma_k = np.linalg.svd(T, compute_uv=False)[-1] - rounding
    W12 = _norm(Complement(V) @ K.H @ U) + rounding
    W21 = _norm(Complement(U) @ K @ V) + rounding
    W22 = _norm(Complement(U) @ K @ Complement(V)) + rounding  # The paper's ‖Σ₀ + W₂₂‖.
    if sigma_k <= W22:
        return ErrorBounds(math.inf, math.inf, math.inf, math.inf, residuals)
    # Theorem 3.1, equations (3.3) and (3.4).
    signal = float((sigma_k * W21 + W12 * W22) / (sigma_k**2 - W22**2))
    noise = float((sigma_k * W12 + W21 * W22) / (sigma_k**2 - W22**2))

    # Theorem 3.2. ‖K V − U diag(s)‖ is ‖W₂₁‖ in the paper. Dropped terms, and the diagonal methods, add T − diag(s).
    mismatch = math.hypot(W21, np.linalg.norm(T - np.diag(s), 2))
    pseudoinverse = float(GOLDEN_RATIO * (sigma_1 * noise + mismatch) / s[-1]) if s[-1] > rounding else math.inf
    # Theorem 3.3.
    share = 0.0 if B is None else _signal_share(U, B, signal)
    solution = float(pseudoinverse * sigma_1 / (sigma_k * share)) if share > 0 else math.inf
    return ErrorBounds(signal, noise, pseudoinverse, solution, residuals)


def check_svd(svd: object) -> None:
    """Refuse anything but the result of `approximate_svd`."""
    if not isinstance(svd, ApproximateSVD):
        raise TypeError(f"svd must be the result of approximate_svd, not {type(svd).__name__}.")


class Complement(Operator):
    """``I − Q Qᵀ``, for Q with orthonormal columns."""

    def __init__(self, Q: Operator) -> None:
        super().__init__(Q.dimsd, Q.dimsd, np.result_type(Q.dtype, np.float64))
        self._Q = Q

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return stack - self._Q.apply(self._Q.apply(stack, adjoint=True))


def _project(K: Operator, svd: ApproximateSVD) -> tuple[NDArray, NDArray]:
    """Return ``Uᵀ K V`` and the triplets' residuals, forming only a few vectors at a time."""
    k = len(svd.s)
    T = np.empty((k, k), np.result_type(svd.dtype, np.float64))
    residuals = np.empty(k)
    step = 1 + _BATCH_ENTRIES // max(K.shape)
    for start in range(0, k, step):
        block = slice(start, min(start + step, k))
        units = np.eye(k, block.stop - start, -start)
        s = svd.s[block]
        u = svd.U.matmat(units)
        v = svd.V.matmat(units)
        Kv = K.matmat(v)
        T[:, block] = svd.U.rmatmat(Kv)
        residuals[block] = np.hypot(np.linalg.norm(Kv - s * u, axis=0), np.linalg.norm(K.rmatmat(u) - s * v, axis=0))
    return T, residuals


def _norm(A: Operator) -> float:
    """Return the 2-norm of `A`, from the top eigenvalue of AᵀA."""
    size = A.shape[1]
    if size <= _DENSE_COLUMNS or math.prod(A.shape) <= _DENSE_ENTRIES:
        columns = np.empty((size, A.shape[0]), np.result_type(A.dtype, np.float64))
        step = 1 + _BATCH_ENTRIES // max(A.shape)
        for start in range(0, size, step):
            columns[start : start + step] = A.matmat(np.eye(size, min(step, size - start), -start)).T
        return float(np.linalg.norm(columns, 2))
    start = generator().standard_normal(size)
    scale = float(np.linalg.norm(A.matvec(start)) / np.linalg.norm(start))  # ARPACK's tolerance is absolute near zero.
    if scale == 0:
        return 0.0
    dtype = np.result_type(A.dtype, np.float64)
    gram = spla.LinearOperator((size, size), lambda x: A.rmatvec(A.matvec(x)) / scale**2, dtype=dtype)
    top = spla.eigsh(gram, 1, which="LM", v0=start, tol=_LANCZOS_TOLERANCE, return_eigenvectors=False)[0]
    return scale * math.sqrt(max(top, 0)) * (1 + _LANCZOS_TOLERANCE)


def _signal_share(U: Operator, B: NDArray, signal: float) -> float:
    """Return a lower bound on the share of each b's norm that lies in the true signal subspace.

    This is the paper's ``sqrt(1 − ‖r‖² / ‖b‖²)``. The angle from b to that subspace is at most its angle to U plus the
    angle between the two.
    """
    if not signal < 1:
        return 0.0
    peaks = np.abs(flatten(B)).max(axis=1)
    rows = flatten(B)[peaks > 0] / peaks[peaks > 0, None]
    cosines = np.linalg.norm(U.rmatmat(rows.T), axis=0) / np.linalg.norm(rows, axis=1)
    return math.cos(math.acos(cosines.min(initial=1.0)) + math.asin(signal))
