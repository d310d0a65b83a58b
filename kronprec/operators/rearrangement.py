"""Kronecker terms of an explicit matrix, by Van Loan and Pitsianis's rearrangement.

The rearrangement R has ``R[(i, j), (k, l)] = K[(i, k), (j, l)]``, so that A ⊗ B becomes ``vec(A) vec(B)ᵀ`` and the best
sum of Kronecker products is a truncated SVD.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.memory import check_block, check_room
from kronprec._util.random import generator
from kronprec.operators.expansion import Synthesis, Terms, all_terms, sketched_terms, terms_in_range
from kronprec.operators.kronecker_sum import unvectorize
from kronprec.operators.products import Matrix

#: A partial SVD is faster than the full one up to this share of the singular values.
_PARTIAL_SHARE = 1 / 8
#: A partial SVD holds its vectors about this many times. PROPACK's bases are longer: see `_lanczos_terms`.
_SKETCH_COPIES = 6
_FEWER = "ask for fewer terms or a larger rtol"


def matrix_terms(
    K: Matrix, dims: Shape, dimsd: Shape, terms: int | None, rtol: float
) -> tuple[Terms, Sequence[Synthesis]]:
    """Return enough terms of a dense or sparse matrix to reach `terms` or `rtol`, and what makes factors of them."""
    shapes = list(zip(dimsd, dims, strict=True))
    positions: Sequence[NDArray | None]
    if sp.issparse(K):
        if len(dims) != 2:
            raise ValueError(
                f"dims must have one or two axes for a sparse matrix, not {dims}; merge neighbouring axes."
            )
        R, positions = _rearrange_sparse(K, dims, dimsd)
        found = _enough_terms(R, partial(_lanczos_terms, R), terms, rtol)
    else:
        R = _rearrange_dense(K, dims, dimsd)
        positions = [None] * len(dims)
        found = _enough_terms(R, partial(_randomized_terms, R), terms, rtol) if R.ndim == 2 else all_terms(R)
    return found, [partial(unvectorize, positions=at, shape=shape) for at, shape in zip(positions, shapes, strict=True)]


def _rearrange_dense(K: NDArray, dims: Shape, dimsd: Shape) -> NDArray:
    paired = np.arange(2 * len(dims)).reshape(2, -1).T.ravel()
    R = np.ascontiguousarray(K.reshape(*dimsd, *dims).transpose(paired), dtype=np.float64)
    return R.reshape(np.multiply(dimsd, dims))


def _rearrange_sparse(K: Matrix, dims: Shape, dimsd: Shape) -> tuple[Matrix, list[NDArray]]:
    """Return the rearrangement without its empty rows and columns, and the flat position in A or B of each kept."""
    entries = K.tocoo() if K.nnz else sp.coo_array(([0.0], ([0], [0])), shape=K.shape)
    positions = []
    indices = []
    for part, columns in (np.floor_divide, dims[0]), (np.remainder, dims[1]):
        flat = part(entries.row, dimsd[1], dtype=np.int64) * columns + part(entries.col, dims[1])
        positions.append(np.unique(flat))
        indices.append(np.searchsorted(positions[-1], flat).astype(entries.row.dtype))
    return sp.csr_array((entries.data, tuple(indices)), shape=tuple(map(len, positions)), dtype=np.float64), positions


def _enough_terms(R: Matrix, leading: Callable[[int], Terms], terms: int | None, rtol: float) -> Terms:
    """Take ever longer partial SVDs until one suffices, or the full SVD once that is faster."""
    count = min(terms or 8, 8 if rtol else math.inf)
    while count + 10 <= _PARTIAL_SHARE * min(R.shape):
        check_block(f"{count} terms", int(count + 10) * sum(R.shape), _FEWER, _SKETCH_COPIES)
        found = leading(int(count))
        if count == terms or found.errors[-1] <= max(rtol, 1e-14):
            return found
        count = min(4 * count, terms or math.inf)
    check_block("Finding this many terms", math.prod(R.shape), _FEWER)
    return all_terms(R.toarray() if sp.issparse(R) else R)


def _randomized_terms(R: NDArray, count: int) -> Terms:
    return sketched_terms(R, count + 10, passes=4)


def _lanczos_terms(R: Matrix, count: int) -> Terms:
    """Golub–Kahan bidiagonalisation by PROPACK, followed by a projection that makes the reported error a true one."""
    norm = float(np.linalg.norm(R.data))
    rng = generator()
    probe = terms_in_range(R, np.linalg.qr(R @ rng.standard_normal((R.shape[1], count + 2))).Q, norm)
    if probe.errors[-1] < 1e-13:  # The probe caught the whole range, where the bidiagonalisation would break down.
        return probe
    steps = max(300, 10 * count)
    check_room(f"The search for {count} terms", 8 * min(steps, *R.shape) * sum(R.shape), _FEWER)
    try:
        U = spla.svds(R / norm, count, solver="propack", maxiter=steps, rng=rng)[0]
    except np.linalg.LinAlgError:  # PROPACK cannot restart, which tight clusters need.
        U = spla.svds(R / norm, count, solver="arpack", rng=rng)[0]
    # One Krylov sequence may see just one copy of a repeated singular value, so search what is left for a larger one.
    for _ in range(count):
        found = terms_in_range(R, U := np.linalg.qr(U).Q, norm)
        rest = spla.aslinearoperator(R) - spla.aslinearoperator(U) @ spla.aslinearoperator((R.T @ U).T)
        missed, (weight,), _ = spla.svds(rest / norm, 1, rng=rng)
        if weight * norm <= found.weights[count - 1] * (1 + 1e-9):
            break
        U = np.hstack([U, missed])
    return found
