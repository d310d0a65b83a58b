"""The row and column norms of ``[√W K; damp·L]``, and N with its columns equilibrated."""

import math
from dataclasses import replace

import numpy as np
import pylops
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.scaling import is_balanced, reciprocal_scales, scaled, squared
from kronprec.operators.base import Operator, as_operator, reshaped
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import axis_squares, outer
from kronprec.structure.description import Description
from kronprec.structure.detector import StructureDetector
from kronprec.structure.expression import factors, product_of
from kronprec.structure.matrix import explicit
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Blend, Custom, Differences, Penalty, PenaltyOperator

#: Sizes that differ by more than this factor take over half of the normal equations' sixteen digits. Below it,
#: scaling would cost a copy and perhaps a structure, and could change which x is found where there are many.
BADLY_SCALED = 1e4
#: A norm is estimated from this many random products. The least of a million estimates is about seven times too low.
_PROBES = 8
#: A product is taken again with its input times this, which changes every rounding and nothing else.
RETAKE = 0.7
#: What differs by more than this share between the two products is rounding error.
NOISE = 1e-2


def column_norms(N: Normal, weights: NDArray | None) -> NDArray:
    """Return the norm of each column as an image, which is the root of N's diagonal."""
    squares = _squared_norms(N.K, weights, adjoint=True)
    if N.damp:
        squares = squares + N.damp**2 * penalty_diagonal(N.penalty)
    return np.sqrt(squares).reshape(N.dims)


def row_norms(N: Normal, weights: NDArray | None) -> NDArray:
    """Return the norm of each of the data's rows, and of each of the penalty's unless L is the identity."""
    squares = _squared_norms(N.K, None, adjoint=False)
    if weights is not None:
        squares = squares * weights.ravel()
    if N.damp and N.penalty.name != "identity":
        squares = np.append(squares, N.damp**2 * _squared_norms(PenaltyOperator(N.penalty), None, adjoint=False))
    return np.sqrt(squares)


def penalty_diagonal(L: Penalty) -> NDArray | float:
    """Return the diagonal of LᴴL, flat. A named regulariser's is taken from the interior."""
    if isinstance(L, Blend):
        return sum(factor**2 * penalty_diagonal(part) for factor, part in L.parts)
    if isinstance(L, Custom):
        return _squared_norms(L.L, None, adjoint=True)
    assert isinstance(L, Differences)
    neighbours = 2 * sum(size > 1 for size in L.dims)
    return float((1, neighbours, neighbours * (neighbours + 1))[L.order])


def _squared_norms(K: Operator, weights: NDArray | None, adjoint: bool) -> NDArray:
    """Return the squared norms of K's rows; or with `adjoint`, those of the columns of ``√W K``."""
    length = K.shape[0] if adjoint else K.shape[1]
    shares = np.ones(length) if weights is None else weights.ravel().astype(np.float64)
    A = explicit(K)
    if sp.issparse(A):
        return shares @ squared(A) if adjoint else squared(A) @ shares
    if A is not None:
        parts = (A.real, A.imag) if A.dtype.kind == "c" else (A,)
        formula = "ij,ij,i->j" if adjoint else "ij,ij,j->i"
        return np.sum([np.einsum(formula, part, part, shares) for part in parts], axis=0)

    def mean_square(retake: bool) -> NDArray:
        rng = generator(6)
        total = np.zeros(K.shape[adjoint])
        for _ in range(_PROBES):
            probe = np.sqrt(shares) * rng.standard_normal((1, length))
            image = K.apply_flat(probe, adjoint)
            if retake:
                image = image - K.apply_flat(RETAKE * probe, adjoint) / RETAKE
            total += squared(image[0])
        return total / _PROBES

    squares = mean_square(retake=False)
    if not is_balanced(np.sqrt(squares), BADLY_SCALED):  # An FFT leaves rounding where the true entries are zero.
        squares[mean_square(retake=True) > NOISE**2 * squares] = 0
    return squares


def equilibrated(N: Normal, weights: NDArray | None) -> tuple[Normal, NDArray] | None:
    """Return N for the z of ``x = scales · z``, and the scales that equilibrate it; or None if it needs none."""
    if isinstance(N.K, KroneckerSum) and not N.damp:  # Scales along each axis keep its terms.
        norms = [np.sqrt(np.ravel(squares.sum(axis=0))) for squares in axis_squares(N.K.factors)]
        if is_balanced(outer(norms), BADLY_SCALED):
            return None
        lines = list(map(reciprocal_scales, norms))
        terms = [tuple(scaled(A, None, line) for A, line in zip(term, lines, strict=True)) for term in N.K.factors]
        return _rebuilt(N, KroneckerSum.adopt(terms), outer(lines))
    sizes = column_norms(N, weights)
    if is_balanced(sizes, BADLY_SCALED):
        return None
    scales = reciprocal_scales(sizes)
    return _rebuilt(N, _times(N.K, scales), scales)


def _rebuilt(N: Normal, K: Operator, scales: NDArray) -> tuple[Normal, NDArray]:
    penalty: Penalty = Differences(N.dims, 0)
    if N.damp and N.penalty.name == "identity":
        penalty = Custom(diagonal_operator(scales), N.dims)
    elif N.damp:
        L = N.penalty.L if isinstance(N.penalty, Custom) else PenaltyOperator(N.penalty)
        penalty = Custom(_times(L, scales), N.dims)
    return replace(N, data=Description(StructureDetector(K), N.dims, N.dimsd), penalty=penalty), scales


def _times(K: Operator, scales: NDArray) -> Operator:
    """Return ``K @ diag(scales)`` in double precision. A matrix on K's right takes the scales, if there is room."""
    scale, (*left, last) = factors(K)
    A = explicit(last)
    if A is not None and fits(2 * A.dtype.itemsize * (A.nnz if sp.issparse(A) else math.prod(A.shape))):
        last = as_operator(scaled(A, None, scale * scales.ravel()))
        return reshaped(product_of([*left, last]), K.dims, K.dimsd)
    return K.dot(diagonal_operator(scales.reshape(K.dims)))


def diagonal_operator(scales: NDArray) -> Operator:
    """Return the operator that multiplies an image by these."""
    return as_operator(pylops.Diagonal(scales, dtype=scales.dtype))
