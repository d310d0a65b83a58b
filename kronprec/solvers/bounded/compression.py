"""A problem of low numerical rank, as ``‖Cx − m‖`` for a short dense C with the same normal equations."""

import math
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._memory import fits
from kronprec._operator import Operator, flatten
from kronprec._random import generator
from kronprec.kronecker.contraction import weighted_block
from kronprec.kronecker.products import Term, dense, kron_apply, outer
from kronprec.kronecker.sum import KroneckerSum
from kronprec.structure.matrix import explicit
from kronprec.structure.normal import Normal

#: A singular value below this share of the damp, or the second of ‖K‖, is dropped. It would move x by about that share.
_BELOW_DAMP, _ROUNDING = 1e-6, 1e-13
#: The most rows and entries of C. A step of Newton's method then takes about a second.
_MOST_ROWS, _MOST_ENTRIES = 1536, 2**25
#: The first random sketch has this many columns, of which the last few must add nothing.
_SKETCH, _SPARE = 128, 8
#: The square of a singular value above this share of the greatest keeps a few digits in N.
_DEFINITE = 1e-6
#: A factorisation holds its matrix this many times over.
_COPIES = 4


class Compressed(Operator):
    """C, with the operator that takes b to m."""

    def __init__(self, C: NDArray, project: Any, N: Normal, workspace: int, floor: float = 0.0) -> None:
        super().__init__(N.dims, (len(C),), C.dtype)
        self.C, self.project = C, project
        #: The bytes that it took to find.
        self.workspace = workspace
        #: The least eigenvalue of CᵀC, where that is known and well above its rounding; or 0.
        self.floor = floor

    def _forward(self, X: NDArray) -> NDArray:
        return flatten(X) @ self.C.T

    def _backward(self, Y: NDArray) -> NDArray:
        return (Y @ self.C).reshape(-1, *self.dims)


def may_compress(N: Normal) -> bool:
    """Tell whether it is worth trying: K is small, dense, or a sum of Kronecker products that is no blur."""
    if min(N.K.shape) <= _MOST_ROWS or isinstance(explicit(N.K), np.ndarray):
        return True
    return N.data.has_terms and not N.blurs and not N.data.reader.recoveries


def compress(N: Normal, weights: NDArray | None) -> Compressed | None:
    """Return it, unless the rank is too high."""
    weights = np.ones(N.dimsd) if weights is None else weights.reshape(N.dimsd).astype(np.float64)
    least = max(_BELOW_DAMP * N.damp * N.penalty.scale, _ROUNDING * N.norm * math.sqrt(weights.max()))
    term = _only_term(N)
    return _by_axes(N, term, weights, least) if term else _sketched(N, np.sqrt(weights).ravel(), least)


def _only_term(N: Normal) -> Term | None:
    if isinstance(N.K, KroneckerSum):
        terms = N.K.factors
    elif len(N.dims) > 1 and not N.blurs and N.data.plain and N.data.has_terms and not N.data.reader.recoveries:
        terms = N.data.summands(2, 1e-14)[0].terms
    else:
        return None
    return terms[0] if len(terms) == 1 else None


def _by_axes(N: Normal, term: Term, weights: NDArray, least: float) -> Compressed | None:
    """Keep the largest products of the factors' singular values. A tall factor is touched once, by its SVD."""
    svds = [np.linalg.svd(dense(A).astype(np.float64), full_matrices=False) for A in term]
    values, weights = outer([svd.S for svd in svds]), weights.reshape([A.shape[0] for A in term])
    kept = np.nonzero(values * math.sqrt(weights.max()) >= min(least, values.max()))
    if not _has_room(len(kept[0]), math.prod(A.shape[1] for A in term)):
        return None
    rows = (svd.Vh[index] for svd, index in zip(svds, kept, strict=True))
    C = values[kept][:, None] * reduce(lambda A, B: flatten(A[:, :, None] * B[:, None]), rows)
    U = tuple(svd.U[:, : index.max() + 1] for svd, index in zip(svds, kept, strict=True))

    def coefficients(b: NDArray) -> NDArray:
        return kron_apply([F.T for F in U], weights * b.reshape(weights.shape))[kept]

    workspace = _COPIES * sum(8 * math.prod(A.shape) for A in term)
    if not np.ptp(weights):
        root = math.sqrt(weights.flat[0])
        return Compressed(root * C, lambda b: coefficients(b) / root, N, workspace)
    gains, Q = np.linalg.eigh(weighted_block(U, weights, U, kept, kept))
    roots, Q = np.sqrt(gains[seen := gains > _ROUNDING * gains[-1]]), Q[:, seen]
    return Compressed((Q * roots).T @ C, lambda b: coefficients(b) @ Q / roots, N, workspace)


def _sketched(N: Normal, roots: NDArray, least: float) -> Compressed | None:
    """Find K's range from its products with random vectors (Halko, Martinsson and Tropp, 2011)."""
    (rows, columns), rng, count = N.K.shape, generator(), _SKETCH
    sketch = np.empty((0, rows))
    while _has_room(min(count, rows, columns), max(rows, columns)):
        probes = rng.standard_normal((min(count, rows + _SPARE, columns + _SPARE) - len(sketch), columns))
        sketch = np.vstack([sketch, roots * N.K.apply_flat(probes)])
        Q, R = np.linalg.qr(sketch.T)
        if count >= min(rows, columns) + _SPARE or np.linalg.norm(R[-_SPARE:, -_SPARE:]) < least * math.sqrt(columns):
            break
        count *= 2
    else:
        return None
    U, values, V = np.linalg.svd(N.K.apply_flat(Q.T * roots, adjoint=True), full_matrices=False)
    kept = values >= min(least, values[0])
    is_definite = len(values) == columns and values[-1] > _DEFINITE * values[0]
    floor = float(values[-1]) ** 2 if is_definite else 0.0
    C = values[kept, None] * V[kept]
    return Compressed(C, lambda b: (roots * b.ravel()) @ Q @ U[:, kept], N, _COPIES * sketch.nbytes, floor)


def _has_room(rows: int, columns: int) -> bool:
    return rows <= _MOST_ROWS and rows * columns <= _MOST_ENTRIES and fits(8 * _COPIES * rows * columns)
