"""From any operator or matrix to its best short Kronecker sum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_block, check_room
from kronprec._util.random import generator
from kronprec.operators.base import OPERATORS, OperatorLike, as_matrix, as_operator, describe, flatten
from kronprec.operators.blur import BlurOperator
from kronprec.operators.expansion import Structured
from kronprec.operators.kronecker_sum import KroneckerSum, assemble, leading_terms
from kronprec.operators.products import Matrix, Term
from kronprec.operators.rearrangement import matrix_terms
from kronprec.structure.expression import input_dims
from kronprec.structure.reader import Reader, UnreadableError, read_shapes
from kronprec.structure.recovery import recovered_terms

DEFAULT_RTOL = 1e-4
#: The search for the terms of an expression ends at this many, as does that of a matrix if no limit is given. Without
#: structure it would go on to a full SVD.
DEFAULT_TERMS = 128
#: An operator whose terms cannot be read is formed, by a product for each column, if it has at most this many entries.
_FORMED_ENTRIES = 2**22
#: Reading an operator holds about this many images at once, and rearranging a sparse matrix this many bytes an entry.
_IMAGES, _BYTES_PER_NONZERO = 16, 64
#: The error of a sum that was not read exactly is measured on random vectors with this many entries in all, or 8.
_MEASURED_ENTRIES = 2**18

Dims = Sequence[int] | None


def decompose(
    K: OperatorLike,
    terms: int | None = None,
    *,
    rtol: float | None = None,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> KroneckerSum:
    """Write `K` as ``Σ_t A_t ⊗ B_t``, with the least Frobenius error for that number of terms.

    A blur is decomposed from its PSF, in O(n³) for an n × n image and without forming K. With three axes the terms are
    orthogonal and `error` is exact, but they need not be optimal. Any other operator is read from its expression and
    its products. If it is no short sum, the terms need not be optimal, and `error` is measured on random vectors.

    Parameters
    ----------
    K : real LinearOperator, or a real dense or sparse matrix
        A sparse matrix gives sparse factors. A dense one may take up to 2 GiB.
    terms : int, optional
        The most terms to keep. More than the Kronecker rank gives the exact sum.
    rtol : float, optional
        Keep the fewest terms whose relative Frobenius error is at most this. Without `terms` it is 1e-4 by
        default, and is met or a `ValueError` says that `K` is no short sum.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them. If it is square, `dimsd` is `dims`.

    Returns
    -------
    KroneckerSum
        With its `weights` and its relative `error`. In each term only the first factor may have a negative trace, so
        the nearest product to a positive definite matrix has positive definite factors.

    References
    ----------
    C. F. Van Loan and N. Pitsianis, Approximation with Kronecker products, in Linear Algebra for Large Scale and
    Real-Time Applications, 1993.

    Examples
    --------
    >>> T, I = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1), np.eye(5)
    >>> len(decompose(np.kron(T, I) + np.kron(I, T), dims=(5, 5)).factors)
    2
    """
    terms = None if terms is None else check.integer("terms", terms, 1)
    most = DEFAULT_TERMS if terms is None and rtol is None else terms
    if rtol is None:
        rtol = DEFAULT_RTOL if terms is None else 0.0
    rtol = check.non_negative("rtol", rtol)
    if not isinstance(K, OPERATORS):
        S = _matrix_sum(K, dims, dimsd, terms, rtol, most)
    elif terms is None:
        S = _operator_sum_within(K, dims, dimsd, rtol)
    else:
        S = _operator_sum(K, dims, dimsd, terms, rtol)
    return KroneckerSum.decomposed([_with_signs_fixed(term) for term in S.factors], S.weights, S.error, S.source)


def _matrix_sum(
    K: Matrix, dims: Dims, dimsd: Dims, terms: int | None, rtol: float, most: int | None = None
) -> KroneckerSum:
    """Keep at most `terms` terms of a matrix. Without that limit, reach `rtol` by a search for `most`, or refuse."""
    if sp.issparse(K):
        check_room("Rearranging this sparse matrix K", _BYTES_PER_NONZERO * K.nnz, "pass its factors to KroneckerSum")
    else:
        check_block("Rearranging this dense matrix K", np.size(K), "pass it as a scipy.sparse matrix")
    K = as_matrix("K", K, real=True)
    dims, dimsd = _matrix_dims(K, dims, dimsd)
    if len(dims) == 1 and sp.issparse(K):  # A signal's matrix is its own only term.
        return KroneckerSum.decomposed([(K.copy(),)], np.array([np.linalg.norm(K.data)]), 0.0, None)
    found, syntheses = matrix_terms(K, dims, dimsd, terms or most, rtol)
    if terms is None and found.errors[-1] > _reachable(rtol, found.weights.dtype):
        raise _out_of_reach(rtol, len(found.weights), found.errors[-1])
    return assemble(found, syntheses, found.count(terms, rtol), K.dtype, None)


def _operator_sum(K: OperatorLike, dims: Dims, dimsd: Dims, terms: int, rtol: float) -> KroneckerSum:
    """Keep at most `terms` terms of an operator, and no more than reach `rtol`."""
    reader = _reader(K)
    whole = structured(reader, *_image_dims(reader, dims, dimsd), max(terms, DEFAULT_TERMS), rtol / 100)
    S = leading_terms(whole, terms, rtol)
    if not reader.native and isinstance(whole, KroneckerSum) and whole.error > S.error / 100:
        S.error = _distance(reader, S)  # What was not read need not be orthogonal to the terms that were dropped.
    return S


def _operator_sum_within(K: OperatorLike, dims: Dims, dimsd: Dims, rtol: float) -> KroneckerSum:
    """Reach `rtol` from what can be read of an operator, or else from its matrix if that is small; or refuse."""
    reader = _reader(K)
    whole = structured(reader, *_image_dims(reader, dims, dimsd), DEFAULT_TERMS, rtol / 100)
    if reader.native:
        return leading_terms(whole, None, rtol)
    unread = _distance(reader, whole)
    if unread <= _reachable(rtol, whole.dtype):
        # What was not read need not be orthogonal to the terms that are dropped, so the two errors may add up.
        S = leading_terms(whole, None, max(rtol - unread, 0.0))
        if unread > S.error / 100:
            S.error = min(_distance(reader, S), max(rtol, unread))
        return S
    if math.prod(whole.shape) > _FORMED_ENTRIES:
        raise _out_of_reach(rtol, len(whole.factors) if isinstance(whole, KroneckerSum) else None, unread)
    matrix = _matrix_of(reader).astype(whole.dtype, copy=False)
    return _matrix_sum(matrix, whole.dims, whole.dimsd, None, rtol)


def _matrix_of(reader: Reader) -> NDArray:
    probe = reader.probe(reader.A)
    size = reader.A.shape[1]
    return np.vstack([probe(np.eye(1, size, column)) for column in range(size)]).T


def _reachable(rtol: float, dtype: np.dtype) -> float:
    """Return `rtol`, or the error of terms that are exact but for rounding, if that is more."""
    return max(rtol, float(np.finfo(dtype).eps) ** (2 / 3))


def _out_of_reach(rtol: float, count: int | None, error: float) -> ValueError:
    found = "its terms" if count is None else f"the {count} terms that were found"
    return ValueError(
        f"K is no short Kronecker sum: {found} leave a relative error of {error:.2g}, above rtol={rtol:g}. "
        "Pass terms, the number to keep whatever their error, or a larger rtol."
    )


def _with_signs_fixed(term: Term) -> Term:
    """Return the same product, with no negative trace in any factor but the first."""
    signs = [-1 if A.diagonal().sum() < 0 else 1 for A in term[1:]]
    return tuple(A if sign > 0 else -A for sign, A in zip([math.prod(signs), *signs], term, strict=True))


def check_products(what: str, K: Matrix, images: int) -> None:
    """Refuse an operator or a sparse matrix if there is no room for so many of its images, with a blur's padding."""
    if isinstance(K, (*OPERATORS, sp.sparray, sp.spmatrix)):
        pixels = math.prod(K.grid) if isinstance(K, BlurOperator) else max(K.shape)
        size = images * int(pixels) * np.result_type(K.dtype, np.float64).itemsize
        check_room(f"{what} of a {describe(K.shape)} K", size, "use a smaller image")


def _reader(K: OperatorLike) -> Reader:
    if not isinstance(K, Structured):  # Our own operators are decomposed without a product.
        check_products("Finding the Kronecker terms", K, _IMAGES)
    return Reader(K).checked()


def read_structured(K: Any, dims: Any, dimsd: Any, most: int, rtol: float) -> Structured:
    """Return the argument of a public function as an operator whose Kronecker terms can be found."""
    if not isinstance(K, OPERATORS):
        return _matrix_sum(K, dims, dimsd, most, rtol)
    reader = _reader(K)
    return structured(reader, *_image_dims(reader, dims, dimsd), most, rtol)


def _image_dims(reader: Reader, dims: Any, dimsd: Any) -> tuple[Shape, Shape]:
    return read_shapes(reader.A, input_dims(reader.A) if dims is None else dims, dimsd)


def structured(reader: Reader, dims: Shape, dimsd: Shape, most: int, rtol: float) -> Structured:
    """Return one of our operators that equals the reader's, or else a sum of at most `most` terms and its error."""
    A = reader.A
    if not reader.native and not reader.probe(A).real:
        raise TypeError(f"K must be real to have Kronecker terms, not {A.dtype}.")
    try:
        form = reader.form(A, dims, dimsd)
    except UnreadableError:
        form = None
    if form and form.equivalent is not None and (reader.native or form.equivalent.dtype == A.dtype):
        return form.equivalent
    if form and form.terms:
        found = form.terms(most, rtol)
    elif len(dims) == 1:
        raise ValueError(
            "dims is needed for this operator: the shape of the image that it multiplies, such as (64, 64)."
        )
    else:
        try:
            found = recovered_terms(reader.image_probe(A, dims, dimsd), most, rtol)
        except UnreadableError as error:
            raise ValueError(
                f"dimsd is needed, as K has the shape {A.shape}: the shape of the output image."
            ) from error
    S = leading_terms(KroneckerSum.adopt(found), None, 0.0, dtype=np.finfo(A.dtype).dtype)
    return KroneckerSum.decomposed(S.factors, S.weights, _distance(reader, S), form.blur() if form else None)


def _distance(reader: Reader, S: Structured) -> float:
    """Return ``‖A − S‖ / ‖A‖`` in the Frobenius norm, from products with random signs; 0 for rounding alone."""
    probe = reader.probe(reader.A)
    rng = generator(3)
    missed = 0.0
    whole = 0.0
    for count in 1, min(max(8, _MEASURED_ENTRIES // max(S.shape)), 256):
        X = rng.choice([-1.0, 1.0], (count, *S.dims))
        Y = probe.products(flatten(X)).real
        missed = missed + np.sum((Y - flatten(S.apply(X))) ** 2)
        whole = whole + np.sum(Y**2)
        if missed <= (100 * np.finfo(S.dtype).eps) ** 2 * whole:
            return 0.0
    return math.sqrt(missed / (whole or 1.0))


def _matrix_dims(K: Any, dims: Any, dimsd: Any) -> tuple[Shape, Shape]:
    if dims is None:
        raise ValueError("dims is needed for a matrix: the shape of the image that it multiplies, such as (64, 64).")
    shapes = read_shapes(as_operator(K), dims, dimsd)
    if dimsd is None and K.shape[0] != K.shape[1]:
        raise ValueError(f"dimsd is needed, as K has the rectangular shape {K.shape}: the shape of the output image.")
    if len(shapes[0]) != len(shapes[1]):
        raise ValueError(f"dims {shapes[0]} and dimsd {shapes[1]} must have the same number of axes.")
    return shapes
