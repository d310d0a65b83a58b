"""From an operator or a matrix to its best short Kronecker sum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._operator import OPERATORS, Operator, as_matrix
from kronprec.kronecker.expansion import Structured, Synthesis, Terms, all_terms, sketched_terms
from kronprec.kronecker.rearrangement import matrix_terms
from kronprec.kronecker.sum import KroneckerSum

DEFAULT_RTOL = 1e-4
#: Where no limit is given, an explicit matrix stops at this many terms: one without Kronecker structure never ends.
DEFAULT_MATRIX_TERMS = 128


def decompose(
    K: Any,
    terms: int | None = None,
    *,
    rtol: float | None = None,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> KroneckerSum:
    """Write `K` as ``Σ_t A_t ⊗ B_t``, with the least Frobenius error for that number of terms.

    A blur is decomposed from its PSF, in O(n³) for an n × n image and without forming K. With three axes the terms are
    orthogonal and `error` is exact, but they need not be optimal.

    Parameters
    ----------
    K : BlurOperator, VaryingBlurOperator, KroneckerSum, or a real dense or sparse matrix
        A sparse matrix gives sparse factors. A dense one may take up to 2 GiB.
    terms : int, optional
        The most terms to keep. More than the Kronecker rank gives the exact sum.
    rtol : float, optional
        Keep the fewest terms whose relative Frobenius error is at most this. With neither `terms` nor `rtol` it is
        1e-4, and an explicit matrix keeps at most 128 terms.
    dims, dimsd : tuple of int, optional
        For a matrix, the shapes of its input and output images. `dimsd` defaults to `dims`.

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
        K = structured(K)
        for name, given, own in ("dims", dims, K.dims), ("dimsd", dimsd, K.dimsd):
            if given is not None and check.shape(name, given) != own:
                raise ValueError(f"{name} is {tuple(given)}, but the operator's own is {own}; leave it out.")
        return leading_terms(K, terms, rtol)

    if not sp.issparse(K):
        check.fits_in_memory("Rearranging this dense matrix K", np.size(K), "pass it as a scipy.sparse matrix")
    K = as_matrix("K", K, real=True)
    terms = DEFAULT_MATRIX_TERMS if unlimited else terms
    found, syntheses = matrix_terms(K, *_matrix_dims(K.shape, dims, dimsd), terms, rtol)
    return _assemble(found, syntheses, found.count(terms, rtol), K.dtype, None)


def structured(K: Any) -> Structured:
    """Return `K` if its Kronecker terms can be found."""
    if not isinstance(K, Structured):
        raise TypeError(
            f"K must be a BlurOperator, a VaryingBlurOperator or a KroneckerSum, not {type(K).__name__}; "
            "for a dense or sparse matrix, use decompose(matrix, dims=...)."
        )
    return K


def rough_terms(K: Structured) -> int:
    """Return the number of terms past which row and column norms hardly improve."""
    return 8 if len(K.dims) <= 2 else 32


def leading_terms(
    K: Structured, terms: int | None, rtol: float, *, rough: bool = False, dtype: DTypeLike | None = None
) -> KroneckerSum:
    """Decompose a structured operator; `rough` allows a quick sketch of a large core, as a preconditioner can."""
    if isinstance(K, KroneckerSum) and K._orthogonal:
        kept = Terms(K.weights[: len(K.factors)], [np.empty((0, 1))])
        count = kept.count(terms, rtol)
        error = math.hypot(K.error, kept.errors[count - 1] * math.sqrt(1 - K.error**2))
        return KroneckerSum._decomposed(K.factors[:count], K.weights, error, K._source)
    expansion = K._expansion()
    core = expansion.core
    if rough and terms and core.ndim == 2 and 3 * (terms + 4) < min(core.shape):
        found = sketched_terms(core, terms + 4, passes=1)
    else:
        found = all_terms(core)
    return _assemble(found, expansion.syntheses, found.count(terms, rtol), K.dtype if dtype is None else dtype, K)


def _assemble(
    found: Terms, syntheses: Sequence[Synthesis], count: int, dtype: DTypeLike, source: Operator | None
) -> KroneckerSum:
    """Build the first `count` terms, each with its weight shared equally among its factors."""
    share = found.weights[:count, None] ** (1 / len(syntheses))
    axes = [
        [A.astype(dtype, copy=False) for A in synthesize(share * vectors[:count])]
        for synthesize, vectors in zip(syntheses, found.vectors, strict=True)
    ]
    return KroneckerSum._decomposed(
        list(zip(*axes, strict=True)), found.weights, float(found.errors[count - 1]), source
    )


def _matrix_dims(shape: Shape, dims: Any, dimsd: Any) -> tuple[Shape, Shape]:
    if dims is None:
        raise ValueError("dims is needed for a matrix: the shape of the image that it multiplies, such as (64, 64).")
    dims = check.shape("dims", dims)
    if math.prod(dims) != shape[1]:
        raise ValueError(f"dims {dims} holds {math.prod(dims)} pixels, but K has {shape[1]} columns.")
    if dimsd is None and shape[0] != shape[1]:
        raise ValueError(f"dimsd is needed, as K has the rectangular shape {shape}: the shape of the output image.")
    dimsd = dims if dimsd is None else check.shape("dimsd", dimsd)
    if math.prod(dimsd) != shape[0]:
        raise ValueError(f"dimsd {dimsd} holds {math.prod(dimsd)} pixels, but K has {shape[0]} rows.")
    if len(dimsd) != len(dims):
        raise ValueError(f"dims {dims} and dimsd {dimsd} must have the same number of axes.")
    return dims, dimsd
