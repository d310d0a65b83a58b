"""The Kronecker sum decomposition ``K ≈ Σ A_i ⊗ B_i``, which is Section 2 of the paper.

1. Rearrange K into R, so that each Kronecker product becomes a matrix of rank one. The paper writes this matrix as K
   with a tilde; its own R is this matrix's rank.
2. Take the SVD ``R = Σ σ_i u_i v_iᵀ``.
3. Keep the first r terms. The relative Frobenius error is the norm of the dropped σ over the norm of all.
4. Reshape ``√σ_i u_i`` into A_i, and ``√σ_i v_i`` into B_i.

`_decompose_matrix` does just that. A blur or a Kronecker sum is never formed: its `expansion` is R in orthonormal bases
that make it small, and `leading_terms` takes the same steps on that. Any other operator is first turned into one of
those two by structure detection, in `structured`.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_block, check_room
from kronprec._util.random import generator
from kronprec.operators.base import OPERATORS, OperatorLike, as_matrix, as_operator, describe, flatten
from kronprec.operators.blur import Blur, BlurOperator
from kronprec.operators.expansion import Structured
from kronprec.operators.kronecker_sum import KroneckerSum, assemble, leading_terms
from kronprec.operators.products import Matrix, Term
from kronprec.operators.rearrangement import leading_svd, rearrange
from kronprec.structure.detector import Dims, NoStructureError, StructureDetector, read_shapes
from kronprec.structure.expression import input_dims
from kronprec.structure.recovery import recovered_terms

DEFAULT_RTOL = 1e-4
#: The search for terms ends at this many, unless more are asked for. Without structure it would go on to a full SVD.
DEFAULT_TERMS = 128
#: An operator with no structure is formed, by one product for each column, if it has at most this many entries.
_FORMED_ENTRIES = 2**22
#: Structure detection holds about this many images at once.
_DETECTION_IMAGES = 16
#: Rearranging a sparse matrix takes about this many bytes for each entry.
_BYTES_PER_NONZERO = 64
#: Structure detection is this many times more accurate than the truncation, so that its error is negligible beside
#: that one's. A larger margin would cost more terms on the way.
_DETECTION_MARGIN = 100
#: An error is estimated on random vectors with this many entries in all, and their number lies between the two limits.
#: More vectors give a better estimate, at one product each.
_SAMPLED_ENTRIES = 2**18
_FEWEST_SAMPLES = 8
_MOST_SAMPLES = 256
#: An estimated error below this multiple of the machine epsilon is reported as 0.
_ROUNDINGS = 100


def decompose(
    K: OperatorLike,
    terms: int | None = None,
    *,
    rtol: float | None = None,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> KroneckerSum:
    r"""Approximate an operator or a matrix by a short sum of Kronecker products.

    The factors of r terms solve

    .. math:: \min_{A_i, B_i} \Bigl\| K - \sum_{i=1}^r A_i \otimes B_i \Bigr\|_F .

    They are the leading singular vectors of a rearrangement of K, each scaled by the square root of its singular value
    and reshaped into a matrix. A blur is decomposed from its PSF without forming K, in O(n³) for an n × n image.

    Parameters
    ----------
    K : LinearOperator, array_like or sparse matrix
        A real operator or matrix. A sparse matrix gives sparse factors, and its image may have at most two axes. A
        dense one may take up to 2 GiB, which is 16384 × 16384 entries.
    terms : int, optional
        The most terms to keep, whatever their error. More than the Kronecker rank gives the exact sum.
    rtol : float, optional
        Keep the fewest terms whose relative Frobenius error is at most this. The default is 1e-4 without `terms`, and 0
        with it.
    dims : tuple of int, optional
        The shape of the input image. It is needed for a matrix, and for an operator that does not know it.
    dimsd : tuple of int, optional
        The shape of the output image. For a square `K` it is `dims` by default.

    Returns
    -------
    KroneckerSum
        The sum, with its largest term first, the singular values as `weights`, and its relative `error`. In each term
        only the first factor may have a negative trace, so the nearest product to a positive definite matrix has
        positive definite factors.

    Raises
    ------
    ValueError
        If `terms` is not given and no short sum reaches `rtol`, if a shape is missing or does not fit, or if the work
        would not fit in memory.
    TypeError
        If `K` is complex.

    See Also
    --------
    approximate_svd : The truncated SVD that is built on this decomposition.

    Notes
    -----
    With three axes or more, the terms are orthogonal and `error` is exact, but a shorter sum may exist.

    The structure of a PyLops or SciPy operator is detected from its expression and from products with probing vectors.
    If it is not a short sum, the terms need not be optimal, and `error` is estimated on random vectors.

    Without `terms` the search ends at 128 terms, unless `K` is a blur, a `KroneckerSum`, a small matrix, a matrix with
    `rtol` given, or an operator of at most 2048 × 2048 entries.

    References
    ----------
    C. F. Van Loan and N. Pitsianis, Approximation with Kronecker products, in Linear Algebra for Large Scale and
    Real-Time Applications, 1993.

    C. Garvey, C. Meng and J. G. Nagy, Singular value decomposition approximation via Kronecker summations for imaging
    applications, arXiv:1803.11525, Section 2.

    Examples
    --------
    The Laplacian on a 200 × 200 grid has 40000 rows, and a Kronecker rank of 2.

    >>> import scipy.sparse as sp
    >>> T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200))
    >>> S = decompose(sp.kronsum(T, T), dims=(200, 200))
    >>> len(S.factors)
    2
    """
    if terms is not None:
        terms = check.integer("terms", terms, 1)
    search_limit = DEFAULT_TERMS if terms is None and rtol is None else terms
    if rtol is None:
        rtol = DEFAULT_RTOL if terms is None else 0.0
    rtol = check.non_negative("rtol", rtol)

    if not isinstance(K, OPERATORS):
        S = _decompose_matrix(K, dims, dimsd, terms, rtol, search_limit)
    elif terms is None:
        S = _decompose_operator_to_rtol(K, dims, dimsd, rtol)
    else:
        S = _decompose_operator_to_terms(K, dims, dimsd, terms, rtol)
    # A blur's factors have just been built. Others may be shared with K.
    factors = [with_positive_traces(term, overwrite=isinstance(K, Blur)) for term in S.factors]
    return KroneckerSum.decomposed(factors, S.weights, S.error, S.source)


def _decompose_matrix(
    K: Matrix, dims: Dims, dimsd: Dims, terms: int | None, rtol: float, search_limit: int | None = None
) -> KroneckerSum:
    """Keep at most `terms` terms of a matrix. Without `terms`, reach `rtol` within `search_limit` terms, or raise."""
    if sp.issparse(K):
        check_room("Rearranging this sparse matrix K", _BYTES_PER_NONZERO * K.nnz, "pass its factors to KroneckerSum")
    else:
        check_block("Rearranging this dense matrix K", np.size(K), "pass it as a scipy.sparse matrix")
    K = as_matrix("K", K, real=True)
    dims, dimsd = _matrix_dims(K, dims, dimsd)
    if len(dims) == 1 and sp.issparse(K):  # A signal's matrix is its own only term.
        return KroneckerSum.decomposed([(K.copy(),)], np.array([np.linalg.norm(K.data)]), 0.0, None)

    # Step 1: the rearrangement.
    R, syntheses = rearrange(K, dims, dimsd)
    # Step 2: its SVD, as far as it is needed.
    svd = leading_svd(R, terms or search_limit, rtol)
    # Step 3: the number of terms.
    if terms is None and svd.errors[-1] > _attainable(rtol, svd.weights.dtype):
        raise _not_a_short_sum(rtol, len(svd.weights), svd.errors[-1])
    r = svd.count(terms, rtol)
    # Step 4: the factors.
    return assemble(svd, syntheses, r, K.dtype, source=None)


def _decompose_operator_to_terms(K: OperatorLike, dims: Dims, dimsd: Dims, terms: int, rtol: float) -> KroneckerSum:
    """Keep at most `terms` terms of an operator, and no more than reach `rtol`."""
    detector = _detector(K)
    dims, dimsd = _image_dims(detector, dims, dimsd)
    detected = structured(detector, dims, dimsd, max(terms, DEFAULT_TERMS), rtol / _DETECTION_MARGIN)
    S = leading_terms(detected, terms, rtol)
    if detector.native or not isinstance(detected, KroneckerSum):
        return S
    if detected.error > S.error / _DETECTION_MARGIN:
        # What detection missed need not be orthogonal to the dropped terms, so the singular values cannot tell.
        S.error = _estimated_error(detector, S)
    return S


def _decompose_operator_to_rtol(K: OperatorLike, dims: Dims, dimsd: Dims, rtol: float) -> KroneckerSum:
    """Reach `rtol` from an operator's detected structure, or else from its matrix if that is small; or raise."""
    detector = _detector(K)
    dims, dimsd = _image_dims(detector, dims, dimsd)
    detected = structured(detector, dims, dimsd, DEFAULT_TERMS, rtol / _DETECTION_MARGIN)
    if detector.native:
        return leading_terms(detected, None, rtol)

    detection_error = _estimated_error(detector, detected)
    if detection_error <= _attainable(rtol, detected.dtype):
        # What detection missed need not be orthogonal to the dropped terms, so the two errors may add up.
        S = leading_terms(detected, None, max(rtol - detection_error, 0.0))
        if detection_error > S.error / _DETECTION_MARGIN:
            error_bound = max(rtol, detection_error)
            S.error = min(_estimated_error(detector, S), error_bound)
        return S

    if math.prod(detected.shape) > _FORMED_ENTRIES:
        count = len(detected.factors) if isinstance(detected, KroneckerSum) else None
        raise _not_a_short_sum(rtol, count, detection_error)
    matrix = _dense_matrix(detector).astype(detected.dtype, copy=False)
    return _decompose_matrix(matrix, detected.dims, detected.dimsd, None, rtol)


def _dense_matrix(detector: StructureDetector) -> NDArray:
    """Form the operator, by one product for each column."""
    probe = detector.probe(detector.A)
    size = detector.A.shape[1]
    return np.vstack([probe(np.eye(1, size, column)) for column in range(size)]).T


def _attainable(rtol: float, dtype: np.dtype) -> float:
    """Return `rtol`, or the error of terms that are exact but for rounding, if that is more."""
    return max(rtol, float(np.finfo(dtype).eps) ** (2 / 3))


def _not_a_short_sum(rtol: float, count: int | None, error: float) -> ValueError:
    found = "its terms" if count is None else f"the {count} terms that were found"
    return ValueError(
        f"K is no short Kronecker sum: {found} leave a relative error of {error:.2g}, above rtol={rtol:g}. "
        "Pass terms, the number to keep whatever their error, or a larger rtol."
    )


def with_positive_traces(term: Term, overwrite: bool = False) -> Term:
    """Return the same product, with no negative trace in any factor but the first."""
    other_signs = [-1 if A.diagonal().sum() < 0 else 1 for A in term[1:]]
    signs = [math.prod(other_signs), *other_signs]
    factors = []
    for sign, A in zip(signs, term, strict=True):
        if sign < 0:
            A = A if overwrite else A.copy()
            A *= -1
        factors.append(A)
    return tuple(factors)


def check_products(what: str, K: Matrix, images: int) -> None:
    """Refuse an operator or a sparse matrix if there is no room for so many of its images, with a blur's padding."""
    if isinstance(K, (*OPERATORS, sp.sparray, sp.spmatrix)):
        pixels = math.prod(K.grid) if isinstance(K, BlurOperator) else max(K.shape)
        size = images * int(pixels) * np.result_type(K.dtype, np.float64).itemsize
        check_room(f"{what} of a {describe(K.shape)} K", size, "use a smaller image")


def _detector(K: OperatorLike) -> StructureDetector:
    if not isinstance(K, Structured):  # Our own operators are decomposed without a product.
        check_products("Finding the Kronecker terms", K, _DETECTION_IMAGES)
    return StructureDetector(K).checked()


def as_structured(K: OperatorLike, dims: Dims, dimsd: Dims, most: int, rtol: float) -> Structured:
    """Return the argument of a public function as a blur, or as a Kronecker sum of at most `most` terms."""
    if not isinstance(K, OPERATORS):
        return _decompose_matrix(K, dims, dimsd, most, rtol)
    detector = _detector(K)
    dims, dimsd = _image_dims(detector, dims, dimsd)
    return structured(detector, dims, dimsd, most, rtol)


def _image_dims(detector: StructureDetector, dims: Dims, dimsd: Dims) -> tuple[Shape, Shape]:
    if dims is None:
        dims = input_dims(detector.A)
    return read_shapes(detector.A, dims, dimsd)


def structured(detector: StructureDetector, dims: Shape, dimsd: Shape, most: int, rtol: float) -> Structured:
    """Return one of our operators that equals the detector's, or else a sum of at most `most` terms with its error."""
    A = detector.A
    if not detector.native and not detector.probe(A).real:
        raise TypeError(f"K must be real to have Kronecker terms, not {A.dtype}.")
    try:
        structure = detector.form(A, dims, dimsd)
    except NoStructureError:
        structure = None

    equivalent = structure.equivalent if structure else None
    if equivalent is not None and (detector.native or equivalent.dtype == A.dtype):
        return equivalent
    if structure and structure.terms:
        terms = structure.terms(most, rtol)
    else:
        terms = _terms_from_products(detector, dims, dimsd, most, rtol)
    S = leading_terms(KroneckerSum.adopt(terms), None, 0.0, dtype=np.finfo(A.dtype).dtype)
    error = _estimated_error(detector, S)
    source = structure.blur() if structure else None
    return KroneckerSum.decomposed(S.factors, S.weights, error, source)


def _terms_from_products(detector: StructureDetector, dims: Shape, dimsd: Shape, most: int, rtol: float) -> list[Term]:
    """Return the terms of an operator in which no structure was detected."""
    if len(dims) == 1:
        raise ValueError(
            "dims is needed for this operator: the shape of the image that it multiplies, such as (64, 64)."
        )
    try:
        image_probe = detector.image_probe(detector.A, dims, dimsd)
    except NoStructureError as error:
        raise ValueError(
            f"dimsd is needed, as K has the shape {detector.A.shape}: the shape of the output image."
        ) from error
    return recovered_terms(image_probe, most, rtol)


def _estimated_error(detector: StructureDetector, S: Structured) -> float:
    """Estimate ``‖K − S‖ / ‖K‖`` in the Frobenius norm, from products with random signs; 0 for rounding alone."""
    probe = detector.probe(detector.A)
    rng = generator(3)
    samples = min(max(_FEWEST_SAMPLES, _SAMPLED_ENTRIES // max(S.shape)), _MOST_SAMPLES)
    squared_error = 0.0
    squared_norm = 0.0
    for count in (1, samples):  # One vector is enough to show that S is exact.
        X = rng.choice([-1.0, 1.0], (count, *S.dims))
        Y = probe.products(flatten(X)).real
        squared_error += np.sum((Y - flatten(S.apply(X))) ** 2)
        squared_norm += np.sum(Y**2)
        if squared_error <= (_ROUNDINGS * np.finfo(S.dtype).eps) ** 2 * squared_norm:
            return 0.0
    return math.sqrt(squared_error / (squared_norm or 1.0))


def _matrix_dims(K: Matrix, dims: Dims, dimsd: Dims) -> tuple[Shape, Shape]:
    if dims is None:
        raise ValueError("dims is needed for a matrix: the shape of the image that it multiplies, such as (64, 64).")
    shapes = read_shapes(as_operator(K), dims, dimsd)
    if dimsd is None and K.shape[0] != K.shape[1]:
        raise ValueError(f"dimsd is needed, as K has the rectangular shape {K.shape}: the shape of the output image.")
    if len(shapes[0]) != len(shapes[1]):
        raise ValueError(f"dims {shapes[0]} and dimsd {shapes[1]} must have the same number of axes.")
    return shapes
