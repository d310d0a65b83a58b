"""The approximate truncated SVD of Garvey, Meng and Nagy (arXiv:1803.11525), and its two simpler relatives."""

import math
import warnings
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from kronprec._util import checks as check
from kronprec._util.memory import check_block, check_room
from kronprec.operators.base import Operator, OperatorLike, as_operator, reshaped
from kronprec.operators.expansion import SVD_COPIES, Structured
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.structure.decompose import check_products, read_structured
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS
from kronprec.svd.accuracy import AccuracyWarning, largest_value
from kronprec.svd.basis import FirstTerm, check_basis_size, largest
from kronprec.svd.exact import exact_triplets, periodic_svd
from kronprec.svd.operators import ApproximateSVD, SingularVectors
from kronprec.svd.refinement import accurate_svd, dense_is_quickest

Method = Literal["reordering", "baseline", "one-term"]
METHODS: tuple[Method, ...] = get_args(Method)
#: By default a matrix or an expression is read to this many terms.
_EXPRESSION_TERMS = 64
#: The relative error in each value by default. The paper's methods warn if σ₁ is further off.
DEFAULT_RTOL = 0.05
#: A result and its checks take about this many images beside the factors, and the better bases this many.
_IMAGES, _CORNER_IMAGES = 12, 24
#: The factors, their bases and LAPACK's work take about this many square matrices for each axis.
_BASIS_COPIES = 7
#: The checks of accuracy take fourth powers of the values, so a K whose norm is further from 1 is scaled first.
_RANGE = 1e40


def approximate_svd(
    K: OperatorLike,
    rank: int,
    *,
    method: Method | None = None,
    terms: int | None = None,
    oversample: int | None = None,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
    rtol: float | None = None,
) -> ApproximateSVD:
    """Find the `rank` largest singular triplets of `K`, with each value within 5% of the true one, or within `rtol`.

    It starts from the corner of Garvey, Meng and Nagy (arXiv:1803.11525). Where that is not accurate enough, it takes
    a larger corner, or iterates.

    With `method`, `terms` or `oversample`, and no `rtol`, it computes just what the paper does. All three methods start
    from the SVD ``U₁ Σ₁ V₁ᵀ`` of the first Kronecker term. ``"one-term"`` stops there. ``"baseline"`` replaces Σ₁ by
    the diagonal of ``U₁ᵀ K V₁``. ``"reordering"`` takes the SVD of the block of ``U₁ᵀ K V₁`` where Σ₁ is largest, in
    O(n³r + k²r + k³) for r terms and rank k. Their last values may be 30–40% low, and far more if `K` is far from
    separable: see the result's `error`. If σ₁ is off by more than 5%, an `AccuracyWarning` says so.

    Parameters
    ----------
    K : matrix or LinearOperator
        Real or complex. The paper's methods take what `decompose` does.
    rank : int
        From 1 to ``min(K.shape)``. With ``"reordering"``, the full rank and all terms give the exact SVD, and
        ``rank + oversample`` may be at most 16384.
    method : {"reordering", "baseline", "one-term"}, optional
        One of the paper's methods. With only `terms` or `oversample` it is ``"reordering"``.
    terms : int, optional
        How many Kronecker terms the paper's method uses. By default all whose weight matters, up to 32 MiB of factors
        or 8 terms, whichever is more.
    oversample : int, optional
        Enlarge the paper's block by this much, then truncate. The values near its edge are the least accurate.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.
    rtol : float, optional
        Find each value to within this share of the true one. `terms` and `oversample` are then chosen for you.

    Returns
    -------
    ApproximateSVD
        The operator ``U @ diag(s) @ V.H``, with the estimated `error` of its values.

    References
    ----------
    C. Garvey, C. Meng and J. G. Nagy, Singular value decomposition approximation via Kronecker summations for imaging
    applications, arXiv:1803.11525, 2018.

    Examples
    --------
    >>> from kronprec import BlurOperator
    >>> K = BlurOperator([[1, 2, 0], [0, 4, 1]], (6, 5))
    >>> np.allclose(approximate_svd(K, 30).s, np.linalg.svd(K.todense()).S)
    True
    """
    terms = None if terms is None else check.integer("terms", terms, 1)
    check_products("The approximate SVD", K, _IMAGES)
    if rtol is None and method is None and terms is None and oversample is None:
        rtol = DEFAULT_RTOL
    method = check.one_of("method", "reordering" if method is None else method, METHODS)
    if rtol is not None:
        return _to_tolerance(K, rank, method, rtol, dims, dimsd)
    structured = read_structured(K, dims, dimsd, max(terms or 0, _EXPRESSION_TERMS), 1e-12)
    rank = check.integer("rank", rank, 1, min(structured.shape))
    block = rank + (0 if oversample is None else check.integer("oversample", oversample, 0))
    first = _first_term(structured, 1 if method == "one-term" else terms)
    true = as_operator(K)
    svd = _papers_svd(true, first, method, rank, block, structured.dtype)
    top = largest_value(true, svd.V.apply_flat(np.eye(1, rank)))
    if abs(svd.s[0] - top) > DEFAULT_RTOL * top:
        message = (
            f"σ₁ is about {top:.3g}, not {svd.s[0]:.3g}: K is too far from separable for this method. "
            "Leave out method, terms and oversample, and pass rtol if 5% is too coarse."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return svd


def _first_term(K: Structured, terms: int | None) -> FirstTerm:
    check_basis_size(K)
    size = _BASIS_COPIES * 8 * sum(max(sides) ** 2 for sides in zip(K.dims, K.dimsd, strict=True))
    check_room("The SVD of the first Kronecker term", size, "use preconditioner(K, damp)")
    first = FirstTerm(K, terms)
    check_products("The approximate SVD", K, _IMAGES)
    return first


def _papers_svd(
    K: Operator, first: FirstTerm, method: Method, rank: int, block: int, dtype: np.dtype
) -> ApproximateSVD:
    """Return what the paper computes from a corner of order `block`."""
    S = first.S
    if method == "reordering" and len(S.factors) > 1:  # One term's corner is diagonal.
        # At full rank the block also takes in the surplus rows or columns of a rectangular K, which makes it exact.
        height, width = S.shape if block >= min(S.shape) else (block, block)
        check_corner_size(rank, height, width, SVD_COPIES, 'choose a lower rank, or method="baseline"')
        rows = largest(first.values, S.dimsd, height)
        columns = largest(first.values, S.dims, width)
        left, s, right = exact_triplets(first.corner(rows, columns), rank)
    else:
        values = first.diagonal() if method == "baseline" else first.values
        rows = largest(np.abs(values), S.dimsd, rank)
        columns = largest(np.abs(values), S.dims, rank)
        signed = np.zeros(rank)
        signed[: values.size] = values[tuple(index[: values.size] for index in rows)]
        left = np.where(signed < 0, -1.0, 1.0)
        s = np.abs(signed)
        right = np.ones(rank)
    U = SingularVectors(first.U, rows, left, dtype)
    V = SingularVectors(first.V, columns, right, dtype)
    return ApproximateSVD(U, s, V, f"{method} method, Kronecker terms: {len(S.factors)}", K)


def _to_tolerance(
    given: OperatorLike, rank: int, method: Method, rtol: float, dims: Sequence[int] | None, dimsd: Sequence[int] | None
) -> ApproximateSVD:
    N = Normal.read(given, 0.0, "identity", dims, dimsd)
    rank = check.integer("rank", rank, 1, min(N.K.shape))
    least = 50 * float(np.finfo(N.K.dtype).eps)
    if check.share("rtol", rtol) < least:
        raise ValueError(f"rtol={rtol:g} is out of the reach of {N.K.dtype}; the least is {least:.0e}.")
    if method != "reordering":
        raise ValueError(f"rtol does not apply to method={method!r}, whose accuracy is fixed; leave one of them out.")
    if not N.K.clinear:
        raise TypeError("K is linear over the reals only, so it has no SVD; pass its real and imaginary parts.")
    if 0 < N.norm < 1 / _RANGE or _RANGE < N.norm < math.inf:
        unit = _to_tolerance(N.K * (1 / N.norm), rank, method, rtol, N.dims, N.dimsd)
        svd = ApproximateSVD(unit.U, N.norm * unit.s, unit.V, unit.origin, None)
        svd.error = unit.error
        return svd
    if N.exact_blur is not None and N.boundary == "periodic":
        return periodic_svd(reshaped(N.K, N.dims, N.dims), rank)
    structured = _with_terms(N)
    if structured is None:
        return accurate_svd(reshaped(N.K, N.dims, N.dimsd), rank, float(rtol))
    K = reshaped(N.K, N.dims, structured.dimsd)
    first = _first_term(structured, None)
    read_exactly = structured is N.data.equivalent or (isinstance(structured, KroneckerSum) and structured.error == 0)
    if len(first.S.factors) == 1 and read_exactly:
        return _papers_svd(K, first, method, rank, rank, K.dtype)
    if dense_is_quickest(K, rank):
        return accurate_svd(K, rank, float(rtol))
    start = _papers_svd(K, first, method, rank, rank, K.dtype)
    del first
    check_products("The approximate SVD", K, _CORNER_IMAGES)
    return accurate_svd(K, rank, float(rtol), structured, start)


def _with_terms(N: Normal) -> Structured | None:
    """Return K as a Kronecker sum, exactly or nearly, if it is one between images whose axes can have dense bases."""
    if N.K.dtype.kind == "c" or len(N.dims) == 1 or max(N.dims) > LONGEST_AXIS or not N.data.has_terms:
        return None
    try:
        structured = N.kronecker
    except ValueError:  # The output is no image.
        return None
    return structured if max(structured.dimsd) <= LONGEST_AXIS else None


def check_corner_size(rank: int, height: int, width: int, copies: float, remedy: str) -> None:
    """Refuse a rank whose dense block, with LAPACK's work on it, would be too large."""
    check_block(f"The {height} × {width} matrix for rank {rank}", height * width, remedy, copies)
