"""The approximate truncated SVD of Garvey, Meng and Nagy (arXiv:1803.11525), and its two simpler relatives.

Their section 3 derives the reordering method, and section 3.1 lists its five steps. The comments use these numbers.

1. Write ``K ≈ Σ Aᵢ ⊗ Bᵢ`` with r terms: equation (1.6) and section 2.
2. Take the SVD of the first term, ``A₁ ⊗ B₁ = U₁ Σ₁ V₁ᵀ``. Then ``K = U₁ (Σ₁ + W) V₁ᵀ``.
3. Find the permutation P that sorts the diagonal of Σ₁.
4. Form ``T = Σ₁ₖ + W₁₁``, the leading k × k block of ``Pᵀ (Σ₁ + W) P``. We call such a block a corner.
5. Take the SVD ``T = Uₜ Σₜ Vₜᵀ``, which gives the approximation (3.2).

`_first_term` does step 2, and `_reordering` steps 3 to 5. Our images are flattened by rows and the paper's by columns,
so A acts on an image's first axis here. `_to_tolerance` and `refinement` go beyond the paper. The default call takes
that way, and ``method="reordering"`` the paper's.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.memory import check_block, check_room
from kronprec.operators.base import Operator, OperatorLike, as_operator, reshaped
from kronprec.operators.expansion import SVD_COPIES, Structured
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.structure.decompose import as_structured, check_products
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS
from kronprec.svd.accuracy import AccuracyWarning, largest_value
from kronprec.svd.basis import NEGLIGIBLE_TERMS, FirstTerm, check_basis_size, largest
from kronprec.svd.exact import exact_triplets, periodic_svd
from kronprec.svd.operators import ApproximateSVD, SingularVectors
from kronprec.svd.refinement import accurate_svd, dense_is_quickest

Method = Literal["reordering", "baseline", "one-term"]
#: U, s and V.
Triplets = tuple[SingularVectors, NDArray, SingularVectors]
METHODS: tuple[Method, ...] = get_args(Method)
#: The default relative error in each singular value. The paper's methods warn if σ₁ is further off.
DEFAULT_RTOL = 0.05
#: A matrix or an expression is decomposed into at most this many terms by default. More are slower and more accurate.
_EXPRESSION_TERMS = 64
#: The least `rtol`, in units of the machine epsilon. Below it, rounding in the products hides the error.
_LEAST_RTOL = 50
#: Memory beside the factors, in images: for a result and its checks, and for the bases of the larger corners.
_IMAGES = 12
_CORNER_IMAGES = 24
#: Memory for the factors, their bases and LAPACK's work, in square matrices for each axis.
_BASIS_COPIES = 7
#: The error estimates take fourth powers of the singular values, so a K whose norm is further from 1 is scaled first.
_SAFE_NORM = 1e40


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
    r"""Approximate the `rank` largest singular triplets of `K`.

    .. math:: K_\mathrm{TSVD} \approx U \operatorname{diag}(s) V^H

    By default each singular value is within 5% of the true one, or within `rtol`, for any real or complex operator.
    The computation starts with the reordering method below. Where that is not accurate enough, it takes a larger
    block, or iterates.

    With `method`, `terms` or `oversample`, and no `rtol`, it computes just what the paper does. That is faster, but the
    last values are often 30–40% low, and all can be if `K` is far from separable: see the result's ``error``. The three
    methods start from the SVD ``U₁ Σ₁ V₁ᵀ`` of the first term of ``K ≈ Σ Aᵢ ⊗ Bᵢ``.

    - ``"one-term"`` keeps the largest entries of Σ₁.
    - ``"baseline"`` replaces Σ₁ by the diagonal of ``U₁ᵀ K V₁``.
    - ``"reordering"`` takes the SVD of the k × k block T of ``U₁ᵀ K V₁`` where Σ₁ is largest. That costs
      O(n³r + k²r + k³) for an n × n image, r terms and rank k.

    Parameters
    ----------
    K : array_like, sparse matrix or LinearOperator
        The operator, real or complex. The paper's methods take what `decompose` does.
    rank : int
        The number of triplets, from 1 to ``min(K.shape)``. With ``"reordering"``, the full rank and all terms give the
        exact SVD. That method needs about ``72 * rank**2`` bytes, and ``rank + oversample`` may be at most 16384,
        unless there is only one Kronecker term.
    method : {"reordering", "baseline", "one-term"}, optional
        One of the paper's methods. With only `terms` or `oversample` it is ``"reordering"``.
    terms : int, optional
        How many Kronecker terms the paper's method uses. By default, all that are above rounding, up to 32 MiB of
        factors or 8 terms, whichever is more.
    oversample : int, optional
        Enlarge T by this many rows and columns, then truncate to `rank`. The last values of T are the least accurate.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.
    rtol : float, optional
        The relative error allowed in each singular value. `terms` and `oversample` are then chosen for you.

    Returns
    -------
    ApproximateSVD
        The operator ``U @ diag(s) @ V.H``, with the estimated ``error`` of its singular values.

    Raises
    ------
    ValueError
        If `rtol` is too small for the precision of `K`, or is given with ``"baseline"`` or ``"one-term"``, or if the
        work would not fit in memory.
    TypeError
        If `K` is linear over the reals only.

    Warns
    -----
    AccuracyWarning
        If `rtol` was not reached, or if one of the paper's methods leaves σ₁ more than 5% off.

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
    if terms is not None:
        terms = check.integer("terms", terms, 1)
    check_products("The approximate SVD", K, _IMAGES)
    if rtol is None and method is None and terms is None and oversample is None:
        rtol = DEFAULT_RTOL
    method = check.one_of("method", "reordering" if method is None else method, METHODS)
    if rtol is not None:  # Beyond the paper.
        return _to_tolerance(K, rank, method, rtol, dims, dimsd)

    # Step 1: K ≈ Σ Aᵢ ⊗ Bᵢ. A blur gives its terms on demand, so `_first_term` forms only those that it keeps.
    structured = as_structured(K, dims, dimsd, max(terms or 0, _EXPRESSION_TERMS), NEGLIGIBLE_TERMS)
    rank = check.integer("rank", rank, 1, min(structured.shape))
    order = rank  # The order of T. Section 4.2 suggests a larger one, truncated afterwards.
    if oversample is not None:
        order += check.integer("oversample", oversample, 0)
    # Step 2: A₁ ⊗ B₁ = U₁ Σ₁ V₁ᵀ.
    first = _first_term(structured, 1 if method == "one-term" else terms)
    # Steps 3 to 5.
    operator = as_operator(K)
    svd = _papers_svd(operator, first, method, rank, order, structured.dtype)
    _warn_if_inaccurate(operator, svd)
    return svd


def _first_term(K: Structured, terms: int | None) -> FirstTerm:
    """Return the leading terms of K with the SVD of the first, after checking that they fit in memory."""
    check_basis_size(K)
    size = _BASIS_COPIES * 8 * sum(max(sides) ** 2 for sides in zip(K.dims, K.dimsd, strict=True))
    check_room("The SVD of the first Kronecker term", size, "use preconditioner(K, damp)")
    first = FirstTerm(K, terms)
    check_products("The approximate SVD", K, _IMAGES)
    return first


def _papers_svd(
    K: Operator, first: FirstTerm, method: Method, rank: int, order: int, dtype: np.dtype
) -> ApproximateSVD:
    """Return the approximation (3.2) by one of the paper's methods, with a T of this `order`."""
    terms = len(first.S.factors)
    if method == "baseline":
        U, s, V = _diagonal(first, first.diagonal(), rank, dtype)
    elif terms == 1:  # W = 0, so T is diagonal.
        U, s, V = _diagonal(first, first.values, rank, dtype)
    else:
        U, s, V = _reordering(first, rank, order, dtype)
    return ApproximateSVD(U, s, V, f"{method} method, Kronecker terms: {terms}", K)


def _reordering(first: FirstTerm, rank: int, order: int, dtype: np.dtype) -> Triplets:
    """Return the triplets of the reordering method."""
    S = first.S
    # At full rank T also takes in the surplus rows or columns of a rectangular K, which makes the SVD exact.
    height, width = S.shape if order >= min(S.shape) else (order, order)
    check_corner_size(rank, height, width, SVD_COPIES, 'choose a lower rank, or method="baseline"')

    # Step 3: the first columns of P, as indices into U₁ and V₁. They are the same if K is square.
    rows = largest(first.values, S.dimsd, height)
    columns = largest(first.values, S.dims, width)
    # Step 4: T = Σ₁ₖ + W₁₁.
    T = first.corner(rows, columns)
    # Step 5: T = Uₜ Σₜ Vₜᵀ.
    U_t, s, V_t = exact_triplets(T, rank)
    del T
    # Ûₖ = U₁ P [Uₜ; 0] and V̂ₖ = V₁ P [Vₜ; 0], kept as their factors, as described after (3.2).
    U = SingularVectors(first.U, rows, U_t, dtype)
    V = SingularVectors(first.V, columns, V_t, dtype)
    return U, s, V


def _diagonal(first: FirstTerm, diagonal: NDArray, rank: int, dtype: np.dtype) -> Triplets:
    """Return the largest triplets of ``U₁ diag(diagonal) V₁ᵀ``. The sign of a negative entry goes into U."""
    rows = largest(np.abs(diagonal), first.S.dimsd, rank)
    columns = largest(np.abs(diagonal), first.S.dims, rank)
    # With rectangular factors, the diagonal may have fewer entries than the rank.
    signed = np.zeros(rank)
    signed[: diagonal.size] = diagonal[tuple(index[: diagonal.size] for index in rows)]
    U = SingularVectors(first.U, rows, np.where(signed < 0, -1.0, 1.0), dtype)
    V = SingularVectors(first.V, columns, np.ones(rank), dtype)
    return U, np.abs(signed), V


def _warn_if_inaccurate(K: Operator, svd: ApproximateSVD) -> None:
    first_vector = svd.V.apply_flat(np.eye(1, len(svd.s)))
    sigma_1 = largest_value(K, first_vector)
    if abs(svd.s[0] - sigma_1) > DEFAULT_RTOL * sigma_1:
        message = (
            f"σ₁ is about {sigma_1:.3g}, not {svd.s[0]:.3g}: K is too far from separable for this method. "
            "Leave out method, terms and oversample, and pass rtol if 5% is too coarse."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def _to_tolerance(
    given: OperatorLike, rank: int, method: Method, rtol: float, dims: Sequence[int] | None, dimsd: Sequence[int] | None
) -> ApproximateSVD:
    """Return an SVD whose values are within `rtol`: an exact one if K has one, or else the paper's, refined."""
    N = Normal.read(given, 0.0, "identity", dims, dimsd)
    rank = check.integer("rank", rank, 1, min(N.K.shape))
    least = _LEAST_RTOL * float(np.finfo(N.K.dtype).eps)
    if check.share("rtol", rtol) < least:
        raise ValueError(f"rtol={rtol:g} is out of the reach of {N.K.dtype}; the least is {least:.0e}.")
    if method != "reordering":
        raise ValueError(f"rtol does not apply to method={method!r}, whose accuracy is fixed; leave one of them out.")
    if not N.K.clinear:
        raise TypeError("K is linear over the reals only, so it has no SVD; pass its real and imaginary parts.")
    is_tiny = 0 < N.norm < 1 / _SAFE_NORM
    is_huge = _SAFE_NORM < N.norm < math.inf
    if is_tiny or is_huge:
        unit = _to_tolerance(N.K * (1 / N.norm), rank, method, rtol, N.dims, N.dimsd)
        svd = ApproximateSVD(unit.U, N.norm * unit.s, unit.V, unit.origin, None)
        svd.error = unit.error
        return svd
    if N.exact_blur is not None and N.boundary == "periodic":
        return periodic_svd(reshaped(N.K, N.dims, N.dims), rank)
    structured = _as_kronecker_sum(N)
    if structured is None:
        return accurate_svd(reshaped(N.K, N.dims, N.dimsd), rank, float(rtol))
    K = reshaped(N.K, N.dims, structured.dimsd)
    first = _first_term(structured, None)
    is_exact = structured is N.data.equivalent or (isinstance(structured, KroneckerSum) and structured.error == 0)
    if len(first.S.factors) == 1 and is_exact:
        return _papers_svd(K, first, method, rank, rank, K.dtype)
    if dense_is_quickest(K, rank):
        return accurate_svd(K, rank, float(rtol))
    start = _papers_svd(K, first, method, rank, rank, K.dtype)
    del first
    check_products("The approximate SVD", K, _CORNER_IMAGES)
    return accurate_svd(K, rank, float(rtol), structured, start)


def _as_kronecker_sum(N: Normal) -> Structured | None:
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
