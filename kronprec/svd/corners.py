"""Corners that improve on the paper's: in better Kronecker bases, and on the columns that the residuals ask for."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from kronprec._memory import available
from kronprec._operator import Operator
from kronprec._random import generator
from kronprec.kronecker.expansion import Structured
from kronprec.kronecker.products import kron_apply
from kronprec.kronecker.truncation import leading_terms
from kronprec.svd.accuracy import cheapest, gram, is_flat, screened_error
from kronprec.svd.basis import RankedBases, best_bases, factor_entries, largest
from kronprec.svd.dense import leading_triplets
from kronprec.svd.operators import ApproximateSVD, SingularVectors

#: The first corner has this many columns for each triplet, and some spare ones. More are slower but fail less often.
_COLUMNS, _SPARE = 1.5, 60
#: A corner has this many rows for each column, as rows cost less.
_ROWS = 2
#: Each corner is taken to divide the error of the last by this, which decides whether it is worth trying.
_GAIN = 4
#: The work of Lanczos's method for each triplet and each entry of a vector, over a corner's for each column cubed.
_LANCZOS_WORK = 1000
#: A corner with its Gram matrix and LAPACK's work on them takes this many bytes for each column squared.
_CORNER_BYTES = 160
#: The Kronecker factors may hold this many entries. More terms are more accurate, and slow each corner.
_FACTOR_ENTRIES = 2**25
#: Each entry takes this many bytes, with its copies in the corner's bases, and room for the corner itself.
_FACTOR_BYTES = 64
#: So many random combinations of the triplets rank the basis vectors. Each takes three products.
_PROBES = 8
#: A corner is this much wider than the last; or the second, where the residuals have chosen its columns.
_GROWTH, _GUIDED_GROWTH = 2, 1.75


def corners(
    K: Operator, structured: Structured, start: ApproximateSVD, rtol: float, goal: float
) -> Iterator[ApproximateSVD]:
    """Yield the SVDs of ever larger corners than `start`, while one may reach the error `goal` at a fair cost."""
    rank = len(start.s)
    width = int(_COLUMNS * rank) + _SPARE
    affordable = (_LANCZOS_WORK * rank * max(K.shape)) ** (1 / 3)
    widest = min(affordable, math.sqrt(available() / _CORNER_BYTES), min(K.shape) / 2)
    if width > widest:
        return
    most = max(8, int(min(_FACTOR_ENTRIES, available() / _FACTOR_BYTES)) // factor_entries(structured))
    # What the dropped terms add to a value must be small beside the last one.
    spread = float(start.s[-1] / start.s[0]) if start.s[0] else 0.0
    bases = best_bases(leading_terms(structured, most, goal * math.sqrt(spread), dtype=np.float64), rank)
    svd = None
    while True:
        row_scores, column_scores = _scores(K, svd, bases, width, rtol)
        rows = largest(row_scores, structured.dimsd, min(_ROWS * width, K.shape[0]))
        columns = largest(column_scores, structured.dims, width)
        left, s, right = leading_triplets(bases.corner(rows, columns), rank, goal)
        U = SingularVectors(bases.U, rows, left, K.dtype)
        V = SingularVectors(bases.V, columns, right, K.dtype)
        svd = ApproximateSVD(U, s, V, f"a corner of {width} columns, Kronecker terms: {len(bases.S.factors)}", K)
        svd.error = screened_error(K, s, V, rtol)
        yield svd
        growth = _GROWTH if is_flat(s) else _GUIDED_GROWTH
        tries = math.floor(math.log(widest / width, growth))
        if tries < 1 or svd.error > goal * _GAIN**tries or s[-1] == 0:
            return
        width = int(growth * width)


def _scores(
    K: Operator, svd: ApproximateSVD | None, bases: RankedBases, width: int, rtol: float
) -> tuple[NDArray, NDArray]:
    """Rank the left and right basis vectors for a corner of this width, given the last one's `svd`.

    The score is their share in the singular vectors, after a step along the residuals. But no residual shows a value
    that was missed, so half go to those of the largest norms. Where the values are close together, all do.
    """
    if svd is None or is_flat(svd.s):
        return bases.row_norms, bases.column_norms
    s = svd.s.astype(np.float64)
    K = cheapest(K, s, rtol)
    rows = np.zeros(K.dimsd)
    columns = np.zeros(K.dims)
    for weights in generator(4).standard_normal((_PROBES, 1, len(s))):
        residual = gram(K, svd.V.apply_flat(weights / s**2))
        residual = residual - svd.V.apply_flat(svd.V.apply_flat(residual, adjoint=True))
        right = svd.V.apply_flat(weights) + residual
        left = K.apply_flat(svd.V.apply_flat(weights / s) + residual / s[-1])
        columns += kron_apply([Q.T for Q in bases.V], right.reshape(K.dims)) ** 2
        rows += kron_apply([Q.T for Q in bases.U], left.reshape(K.dimsd)) ** 2
    sure = width // 2
    rows[largest(bases.row_norms, K.dimsd, min(_ROWS * sure, rows.size))] = math.inf
    columns[largest(bases.column_norms, K.dims, sure)] = math.inf
    return rows, columns
