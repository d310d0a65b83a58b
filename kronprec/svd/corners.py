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
from kronprec.svd.accuracy import estimate_error, gram
from kronprec.svd.basis import RankedBases, best_bases, factor_entries, largest
from kronprec.svd.dense import leading_triplets
from kronprec.svd.operators import ApproximateSVD, SingularVectors

#: The first corner has this many columns for each triplet, and some spare ones. More are slower but fail less often.
_COLUMNS, _SPARE = 2, 60
#: A corner has this many rows for each column, as rows cost less.
_ROWS = 3
#: Each corner is this much wider than the last, which about triples its cost.
_GROWTH = 1.5
#: A corner is taken to divide the error of the last by this, which decides whether another is worth trying.
_GAIN = 3
#: The work of Lanczos's method for each triplet and each entry of a vector, over that of a corner for each column cubed.
_LANCZOS_WORK = 1000
#: A corner with its Gram matrix and LAPACK's work on them takes this many bytes for each column squared.
_CORNER_BYTES = 200
#: The Kronecker factors may hold this many entries. More terms are more accurate, and slow each corner.
_FACTOR_ENTRIES = 2**25
#: So many random combinations of the triplets rank the basis vectors. Each takes four products.
_PROBES = 12


def corners(K: Operator, structured: Structured, start: ApproximateSVD, goal: float) -> Iterator[ApproximateSVD]:
    """Yield the paper's SVD and then those of larger corners, while one may reach the error `goal` at a fair cost."""
    start.error = estimate_error(K, start.s, start.V, goal)
    yield start
    rank = len(start.s)
    affordable = (_LANCZOS_WORK * rank * max(K.shape)) ** (1 / 3)
    widest = min(affordable, math.sqrt(available() / _CORNER_BYTES), min(K.shape) / 2)
    width = _COLUMNS * rank + _SPARE
    if width > widest:
        return
    most = max(8, _FACTOR_ENTRIES // factor_entries(structured))
    # What the dropped terms add to a value must be small beside the last one.
    spread = float(start.s[-1] / start.s[0]) if start.s[0] else 0.0
    bases = best_bases(leading_terms(structured, most, goal * math.sqrt(spread), dtype=np.float64), rank)
    row_scores = bases.row_norms
    column_scores = bases.column_norms
    while True:
        rows = largest(row_scores, structured.dimsd, min(_ROWS * width, K.shape[0]))
        columns = largest(column_scores, structured.dims, width)
        left, s, right = leading_triplets(bases.corner(rows, columns), rank, goal)
        U = SingularVectors(bases.U, rows, left, K.dtype)
        V = SingularVectors(bases.V, columns, right, K.dtype)
        svd = ApproximateSVD(U, s, V, f"a corner of {width} columns, Kronecker terms: {len(bases.S.factors)}", K)
        svd.error = estimate_error(K, s, V, goal)
        yield svd
        tries = math.floor(math.log(widest / width, _GROWTH))
        if svd.error > goal * _GAIN**tries or tries == 0 or s[-1] == 0:
            return
        width = int(_GROWTH * width)
        row_scores, column_scores = _scores(K, svd, bases)


def _scores(K: Operator, svd: ApproximateSVD, bases: RankedBases) -> tuple[NDArray, NDArray]:
    """Return the share of the singular vectors in each left and right basis vector, after a step along their residuals.

    The basis vectors of the largest norms come first whatever their share, since no residual shows a missed value.
    """
    s = svd.s.astype(np.float64)
    rows = np.zeros(K.dimsd)
    columns = np.zeros(K.dims)
    for weights in generator(4).standard_normal((_PROBES, 1, len(s))):
        residual = gram(K, svd.V.apply_flat(weights / s**2))
        residual = residual - svd.V.apply_flat(svd.V.apply_flat(residual, adjoint=True))
        right = svd.V.apply_flat(weights) + residual
        left = K.apply_flat(svd.V.apply_flat(weights / s) + residual / s[-1])
        columns += kron_apply([Q.T for Q in bases.V], right.reshape(K.dims)) ** 2
        rows += kron_apply([Q.T for Q in bases.U], left.reshape(K.dimsd)) ** 2
    rows[largest(bases.row_norms, K.dimsd, len(s))] = math.inf
    columns[largest(bases.column_norms, K.dims, len(s))] = math.inf
    return rows, columns
