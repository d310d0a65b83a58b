"""Van Loan and Pitsianis's rearrangement of an explicit matrix, and its leading singular triplets.

The rearrangement R, which the paper writes as K with a tilde, has ``R[(i, j), (k, l)] = K[(i, k), (j, l)]``. It turns
``A ⊗ B`` into the rank-one matrix ``vec(A) vec(B)ᵀ`` and keeps the Frobenius norm. So the best sum of r Kronecker
products for K is the best approximation of rank r for R, which is its truncated SVD. Here vec takes the rows in turn.
"""

import math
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
#: The first partial SVD seeks this many terms, and each later one this many times more. Faster growth repeats less
#: work, and overshoots further.
_FIRST_COUNT = 8
_GROWTH = 4
#: The randomized SVD's extra vectors, and its passes of subspace iteration. Both buy accuracy with products.
_OVERSAMPLING = 10
_PASSES = 4
#: A partial SVD holds its vectors about this many times. PROPACK's bases are longer: see `_lanczos_svd`.
_SKETCH_COPIES = 6
#: PROPACK may take this many steps for each term, and at least the second number. Each step stores two vectors.
_STEPS_PER_TERM = 10
_LEAST_STEPS = 300
#: A relative error this small is rounding, which more terms cannot lower.
_ROUNDING_ERROR = 1e-14
#: A random sketch that leaves a relative error this small spans the whole range of R.
_WHOLE_RANGE_ERROR = 1e-13
#: Singular values that differ by less than this share are taken as equal.
_TIE = 1e-9
_REMEDY = "ask for fewer terms or a larger rtol"


def rearrange(K: Matrix, dims: Shape, dimsd: Shape) -> tuple[Matrix, list[Synthesis]]:
    """Return the rearrangement R, and for each axis the function that reshapes R's singular vectors into factors."""
    factor_shapes = list(zip(dimsd, dims, strict=True))
    if not sp.issparse(K):
        R = _rearrange_dense(K, dims, dimsd)
        return R, [partial(unvectorize, positions=None, shape=shape) for shape in factor_shapes]
    if len(dims) != 2:
        raise ValueError(f"dims must have one or two axes for a sparse matrix, not {dims}; merge neighbouring axes.")
    R, positions = _rearrange_sparse(K, dims, dimsd)
    return R, [
        partial(unvectorize, positions=used, shape=shape) for used, shape in zip(positions, factor_shapes, strict=True)
    ]


def _rearrange_dense(K: NDArray, dims: Shape, dimsd: Shape) -> NDArray:
    """Return R, which has one axis for each of the image's."""
    entries = K.reshape(*dimsd, *dims)  # entries[i, k, j, l]
    paired_axes = np.arange(2 * len(dims)).reshape(2, -1).T.ravel()
    R = np.ascontiguousarray(entries.transpose(paired_axes), dtype=np.float64)  # R[i, j, k, l]
    return R.reshape(np.multiply(dimsd, dims))


def _rearrange_sparse(K: Matrix, dims: Shape, dimsd: Shape) -> tuple[Matrix, list[NDArray]]:
    """Return R without its empty rows and columns, and the positions in vec(A) and vec(B) of those that are kept."""
    entries = K.tocoo() if K.nnz else sp.coo_array(([0.0], ([0], [0])), shape=K.shape)
    positions = []
    indices = []
    # The quotients of an entry's row and column by B's shape are its (i, j), and the remainders are its (k, l).
    for divide, width in (np.floor_divide, dims[0]), (np.remainder, dims[1]):
        flat = divide(entries.row, dimsd[1], dtype=np.int64) * width + divide(entries.col, dims[1])
        used = np.unique(flat)
        positions.append(used)
        indices.append(np.searchsorted(used, flat).astype(entries.row.dtype))
    shape = tuple(map(len, positions))
    return sp.csr_array((entries.data, tuple(indices)), shape=shape, dtype=np.float64), positions


def leading_svd(R: Matrix, terms: int | None, rtol: float) -> Terms:
    """Return enough of R's singular triplets to hold `terms` terms, or to reach the relative error `rtol`.

    It takes longer and longer partial SVDs until one suffices, and the full SVD once that is faster.
    """
    if R.ndim != 2:
        return all_terms(R)
    count = terms or _FIRST_COUNT
    if rtol:
        count = min(count, _FIRST_COUNT)
    while count + _OVERSAMPLING <= _PARTIAL_SHARE * min(R.shape):
        check_block(f"{count} terms", (count + _OVERSAMPLING) * sum(R.shape), _REMEDY, _SKETCH_COPIES)
        svd = _lanczos_svd(R, count) if sp.issparse(R) else sketched_terms(R, count + _OVERSAMPLING, _PASSES)
        if count == terms or svd.errors[-1] <= max(rtol, _ROUNDING_ERROR):
            return svd
        count *= _GROWTH
        if terms:
            count = min(count, terms)
    check_block("Finding this many terms", math.prod(R.shape), _REMEDY)
    return all_terms(R.toarray() if sp.issparse(R) else R)


def _lanczos_svd(R: Matrix, count: int) -> Terms:
    """Return `count` triplets by Golub–Kahan bidiagonalisation, projected so that the reported error is a true one."""
    norm = float(np.linalg.norm(R.data))
    rng = generator()

    # The bidiagonalisation would break down if R's rank is about `count` or less. A random sketch is then exact.
    sketch = R @ rng.standard_normal((R.shape[1], count + 2))
    svd = terms_in_range(R, np.linalg.qr(sketch).Q, norm)
    if svd.errors[-1] < _WHOLE_RANGE_ERROR:
        return svd

    steps = max(_LEAST_STEPS, _STEPS_PER_TERM * count)
    check_room(f"The search for {count} terms", 8 * min(steps, *R.shape) * sum(R.shape), _REMEDY)
    try:
        U = spla.svds(R / norm, count, solver="propack", maxiter=steps, rng=rng)[0]
    except np.linalg.LinAlgError:  # PROPACK cannot restart, which tight clusters need.
        U = spla.svds(R / norm, count, solver="arpack", rng=rng)[0]

    # One Krylov sequence may see just one copy of a repeated singular value. So deflate, and look for a larger value.
    for _ in range(count):
        U = np.linalg.qr(U).Q
        svd = terms_in_range(R, U, norm)
        deflated = spla.aslinearoperator(R) - spla.aslinearoperator(U) @ spla.aslinearoperator((R.T @ U).T)
        next_vector, next_values, _ = spla.svds(deflated / norm, 1, rng=rng)
        if next_values[0] * norm <= svd.weights[count - 1] * (1 + _TIE):
            break
        U = np.hstack([U, next_vector])
    return svd
