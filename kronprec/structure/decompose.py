"""From any operator or matrix to its best short Kronecker sum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._memory import check_block
from kronprec._operator import OPERATORS, OperatorLike, as_matrix, as_operator, flatten
from kronprec._random import generator
from kronprec.kronecker.expansion import Structured
from kronprec.kronecker.rearrangement import matrix_terms
from kronprec.kronecker.sum import KroneckerSum
from kronprec.kronecker.truncation import assemble, leading_terms
from kronprec.structure.expression import input_dims
from kronprec.structure.reader import Reader, UnreadableError, read_shapes
from kronprec.structure.recovery import recovered_terms

DEFAULT_RTOL = 1e-4
#: Where no limit is given, a matrix or an expression stops at this many terms: one without structure never ends.
DEFAULT_TERMS = 128
#: The error of a sum that was not read exactly is measured on random vectors with this many entries in all, or 8.
_MEASURED_ENTRIES = 2**18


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
        Keep the fewest terms whose relative Frobenius error is at most this. With neither `terms` nor `rtol` it is
        1e-4, and a matrix or an expression keeps at most 128 terms.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them. If it is square, `dimsd` is `dims`.

    Returns
    -------
    KroneckerSum
        With its `weights` and its relative `error`.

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
    unlimited = terms is None and rtol is None
    rtol = DEFAULT_RTOL if unlimited else check.non_negative("rtol", 0.0 if rtol is None else rtol)
    if isinstance(K, OPERATORS):
        reader = Reader(K).checked()
        whole = structured(reader, *_image_dims(reader, dims, dimsd), max(terms or 0, DEFAULT_TERMS), rtol / 100)
        S = leading_terms(whole, terms, rtol)
        if not reader.native and isinstance(whole, KroneckerSum) and whole.error > S.error / 100:
            S.error = _distance(reader, S)  # What was not read need not be orthogonal to the terms that were dropped.
        return S

    if not sp.issparse(K):
        check_block("Rearranging this dense matrix K", np.size(K), "pass it as a scipy.sparse matrix")
    K = as_matrix("K", K, real=True)
    terms = DEFAULT_TERMS if unlimited else terms
    dims, dimsd = _matrix_dims(K, dims, dimsd)
    if len(dims) == 1 and sp.issparse(K):  # A signal's matrix is its own only term.
        return KroneckerSum.decomposed([(K.copy(),)], np.array([np.linalg.norm(K.data)]), 0.0, None)
    found, syntheses = matrix_terms(K, dims, dimsd, terms, rtol)
    return assemble(found, syntheses, found.count(terms, rtol), K.dtype, None)


def read_structured(K: Any, dims: Any, dimsd: Any, most: int, rtol: float) -> Structured:
    """Return the argument of a public function as an operator whose Kronecker terms can be found."""
    if not isinstance(K, OPERATORS):
        return decompose(K, most, rtol=rtol, dims=dims, dimsd=dimsd)
    reader = Reader(K).checked()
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


def _distance(reader: Reader, S: KroneckerSum) -> float:
    """Return ``‖A − S‖ / ‖A‖`` in the Frobenius norm, from products with random signs; 0 for rounding alone."""
    probe, rng, missed, whole = reader.probe(reader.A), generator(3), 0.0, 0.0
    for count in 1, min(max(8, _MEASURED_ENTRIES // max(S.shape)), 256):
        X = rng.choice([-1.0, 1.0], (count, *S.dims))
        Y = probe.products(flatten(X)).real
        missed, whole = missed + np.sum((Y - flatten(S.apply(X))) ** 2), whole + np.sum(Y**2)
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
