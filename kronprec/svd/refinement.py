"""Singular triplets to a tolerance: from a corner where one suffices, and otherwise by iteration or a dense SVD.

A corner is a block of ``Uᵀ K V`` in Kronecker bases U and V, like the paper's T.
"""

import math
import warnings
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np
import scipy.sparse.linalg as spla
from numpy.typing import NDArray

from kronprec._util.memory import available, check_room
from kronprec._util.random import generator
from kronprec._util.threads import inners
from kronprec.operators.base import Operator
from kronprec.operators.expansion import SVD_COPIES, Structured
from kronprec.operators.kronecker_sum import leading_terms
from kronprec.operators.products import kron_apply
from kronprec.svd.accuracy import (
    AccuracyWarning,
    gram,
    in_cheapest_precision,
    is_clustered,
    missed_error,
    screened_error,
)
from kronprec.svd.basis import LEAST_TERMS, RankedBases, best_bases, factor_entries, largest
from kronprec.svd.exact import exact_triplets, leading_triplets
from kronprec.svd.lanczos import block_lanczos, filtered_noise, lies_within, with_outliers
from kronprec.svd.operators import ApproximateSVD, DenseVectors, SingularVectors

#: A result is accepted if its estimated error is below `_SAFE · rtol`, or a bound on it below `_SAFE_BOUND · rtol`.
#: Lower values miss the tolerance less often, and refine more results that were good enough.
_SAFE = 0.6
_SAFE_BOUND = 0.9
#: Up to this many columns the dense SVD is the fastest, unless the matrix has more than `_DENSE_ENTRIES`.
_DENSE_COLUMNS = 600
_DENSE_ENTRIES = 2**26
#: Up to so many columns for each triplet, it is also faster than a corner, and than iteration.
_DENSE_OVER_CORNER = 2
_DENSE_OVER_ITERATION = 5
#: A few more vectors are tried on a corner whose error is within this factor of the tolerance. Further off, they fail.
_MENDABLE = 4
#: A combination of unit vectors whose squared norm is below this is taken for a linear dependence among them.
_DEPENDENT = 1e-6
#: Products are taken on about this many entries at a time, which stay in the cache.
_BLOCK_ENTRIES = 2**18
#: A Lanczos basis may hold so many vectors a triplet, and some spare. More converge more often, in more memory.
_STEPS_PER_TRIPLET = 4
_SPARE_STEPS = 200
#: PROPACK works to at least this tolerance, since at a looser one it misses values. Its vectors are orthogonalised
#: again if they are further than `_ORTHOGONAL` from orthonormal.
_PROPACK_RTOL = 1e-3
_ORTHOGONAL = 1e-9
#: Subspace iteration carries at least this many vectors beyond the rank. More take fewer rounds, each of them slower.
_GUARD_VECTORS = 16
#: The highest degree of the Chebyshev filter. A higher one takes fewer orthogonalisations, but its gain must stay below
#: `_MOST_GAIN`, or the block would lose its rank.
_DEGREE = 12
_MOST_GAIN = 1e10
#: The filter works on this many entries at a time, which bounds its memory.
_FILTER_ENTRIES = 2**21
#: Subspace iteration gives up after this many rounds.
_MOST_ROUNDS = 30


#: Yields a method's result, if it has one, and then returns the right vectors that it found, as rows.
Attempt = Generator[ApproximateSVD, None, NDArray]


def accurate_svd(
    K: Operator, rank: int, rtol: float, structured: Structured | None = None, start: ApproximateSVD | None = None
) -> ApproximateSVD:
    """Return the first result that meets `rtol`, or the last with a warning.

    `structured` is nearly or exactly K, and `start` is the paper's SVD of it.
    """
    corner = start
    if structured is not None and start is not None:
        start.error = screened_error(K, start.s, start.V, _SAFE * rtol)
        if start.error <= _SAFE * rtol:
            return start
        for corner in corners(K, structured, start, rtol, _SAFE * rtol):
            if _meets(K, corner, rtol):
                return corner
    if dense_is_quickest(K, rank, _DENSE_OVER_ITERATION):
        return _dense(K, rank, rtol)
    for svd in _iterated(K, rank, rtol, corner):
        if _meets(K, svd, rtol):
            return svd
    if svd.error > rtol:
        message = f"approximate_svd reached a relative error of about {svd.error:.1g}, not rtol={rtol:g}; raise rtol."
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return svd


def _meets(K: Operator, svd: ApproximateSVD, rtol: float) -> bool:
    if svd.error <= _SAFE * rtol:
        return True
    return svd.error <= rtol and lies_within(K, svd.s, _SAFE_BOUND * rtol)


def dense_is_quickest(K: Operator, rank: int, columns: int = _DENSE_OVER_CORNER) -> bool:
    """Tell whether K's matrix fits in memory, and is small or has at most so many `columns` for each triplet."""
    entries = math.prod(K.shape)
    small = min(K.shape) <= _DENSE_COLUMNS and entries < _DENSE_ENTRIES
    size = SVD_COPIES * entries * np.result_type(K.dtype, np.float64).itemsize
    return (small or min(K.shape) <= columns * rank) and size < available()


def _dense(K: Operator, rank: int, rtol: float) -> ApproximateSVD:
    wide = K.shape[0] < K.shape[1]
    rows = _images(K.H if wide else K, np.eye(min(K.shape), dtype=np.result_type(K.dtype, np.float64)))
    matrix = rows.conj() if wide else rows.T
    # With most of the values wanted, the square seldom holds the last.
    U, s, V = exact_triplets(matrix, rank) if dense_is_quickest(K, rank) else leading_triplets(matrix, rank, rtol)
    return _explicit(K, U.T.copy(), s, V.T.copy(), "dense SVD")


def _explicit(K: Operator, U: NDArray, s: NDArray, V: NDArray, origin: str) -> ApproximateSVD:
    return ApproximateSVD(DenseVectors(U, K.dimsd, K.dtype), s, DenseVectors(V, K.dims, K.dtype), origin, K)


def _iterated(K: Operator, rank: int, rtol: float, corner: ApproximateSVD | None) -> Iterator[ApproximateSVD]:
    """Yield the result of Lanczos's method. It can miss copies of a value and stall, so subspace iteration follows."""
    dtype = np.result_type(K.dtype, np.float64)
    steps = min(_STEPS_PER_TRIPLET * rank + _SPARE_STEPS, *K.shape)
    size = steps * sum(K.shape) * dtype.itemsize
    check_room(f"Finding {rank} pairs of singular vectors", size, "choose a lower rank")
    rng = generator()
    if corner is not None and is_clustered(corner.s) and corner.error < _MENDABLE * rtol:
        top = with_outliers(K, corner, _SAFE * rtol)
        if top is not None:
            yield _projected(K, top, rank, rtol, "a corner, and Lanczos for the values above it")
    top = filtered_noise(K, rank, rtol)
    if top is not None:
        svd = _projected(K, top, rank, rtol, "a polynomial filter on the leading cluster")
        del top
        yield svd
        found = svd.V.apply_flat(np.eye(rank))
    else:
        found = yield from _by_block_lanczos(K, rank, rtol, steps, corner)
        if not len(found):
            found = yield from _by_bidiagonalization(K, rank, rtol, steps, rng)
    block_size = min(rank + max(rank // 2, _GUARD_VECTORS), *K.shape)
    extra = rng.standard_normal((block_size - len(found), K.shape[1]))
    yield from _subspace_iteration(K, np.vstack([found, extra], dtype=dtype), rank)


def _by_block_lanczos(K: Operator, rank: int, rtol: float, steps: int, guess: ApproximateSVD | None) -> Attempt:
    most = min(steps * sum(K.shape) // K.shape[1], 2 * steps, *K.shape)  # Its one basis has the room of PROPACK's two.
    ritz = block_lanczos(K, rank, _SAFE * rtol, most, guess)
    if ritz is None:
        return np.empty((0, K.shape[1]))
    s = np.sqrt(ritz.values)
    svd = _explicit(K, _images(K, ritz.vectors) / s[:, None], s, ritz.vectors, "block Lanczos")
    missed = missed_error(K, s, svd.V, ritz.error) if ritz.doubtful else 0.0
    svd.error = max(ritz.error, missed)
    yield svd
    return ritz.vectors


def _by_bidiagonalization(K: Operator, rank: int, rtol: float, steps: int, rng: np.random.Generator) -> Attempt:
    triplets = _propack(K, rank, math.sqrt(min(rtol, _PROPACK_RTOL) / 10), steps, rng)
    if triplets is None:
        return np.empty((0, K.shape[1]))
    U, s, Vh = triplets
    found = Vh[::-1].conj()
    if all(np.abs(Q @ Q.conj().T - np.eye(rank)).max() < _ORTHOGONAL for Q in (U.T, Vh)):
        yield _explicit(K, U.T[::-1], s[::-1], found, "Lanczos bidiagonalisation")
    else:
        yield _ritz(K, _orthonormal(found), rank, "Lanczos bidiagonalisation")[0]
    return found


def _propack(
    K: Operator, rank: int, tol: float, steps: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray, NDArray] | None:
    """Return U, s and Vᴴ if it converges. It loses what a product raises, even Ctrl-C, so that is held back for it."""
    dtype = np.result_type(K.dtype, np.float64)
    raised: list[BaseException] = []

    def multiply(x: NDArray, adjoint: bool = False) -> NDArray:
        try:
            if not raised:
                return K.apply_flat(x.reshape(1, -1).astype(dtype), adjoint)[0] / K.norm
        except BaseException as error:
            raised.append(error)
        return np.zeros(K.shape[adjoint], dtype)

    A = spla.LinearOperator(K.shape, multiply, partial(multiply, adjoint=True), dtype=dtype)
    try:
        U, s, Vh = spla.svds(A, rank, tol=tol, maxiter=steps, solver="propack", rng=rng)
    except np.linalg.LinAlgError:
        return None
    finally:
        if raised:
            raise raised[0] from None
    return U, K.norm * s, Vh


def _subspace_iteration(K: Operator, V: NDArray, rank: int) -> Iterator[ApproximateSVD]:
    """Yield the rounds of subspace iteration with a Chebyshev filter (Rutishauser, 1970)."""
    for _ in range(_MOST_ROUNDS):
        svd, s, V = _ritz(K, _orthonormal(V), rank, "subspace iteration")
        yield svd
        # The filter is small up to the block's least value. Its degree is held where the block keeps its rank.
        top = max(s[0], K.norm) ** 2
        cut = max(min(s[-1] ** 2, 0.99 * s[rank - 1] ** 2), 1e-14 * top)
        growth_per_degree = math.acosh(max(2 * top / cut - 1, 1.001))
        degree = int(np.clip(math.log(_MOST_GAIN) / growth_per_degree, 1, _DEGREE))
        for block in np.array_split(V, 1 + V.size // _FILTER_ENTRIES):
            previous = block
            current = 2 / cut * gram(K, block) - block
            for _ in range(degree - 1):
                following = 4 / cut * gram(K, current) - 2 * current - previous
                previous = current
                current = following
            block[...] = current / np.sqrt(inners(current, current)).clip(1e-300)[:, None]


def _orthonormal(rows: NDArray) -> NDArray:
    return np.linalg.qr(rows.T).Q.T


def _images(K: Operator, V: NDArray) -> NDArray:
    images = np.empty((len(V), K.shape[0]), np.result_type(K.dtype, V.dtype))
    step = 1 + _BLOCK_ENTRIES // max(K.shape)
    for start in range(0, len(V), step):
        images[start : start + step] = K.apply_flat(V[start : start + step])
    return images


def _projected(K: Operator, V: NDArray, rank: int, rtol: float, origin: str) -> ApproximateSVD:
    """Return the best triplets in the span of some rows, which are overwritten. Their values must be close together."""
    V /= np.sqrt(inners(V, V))[:, None]
    overlaps, combinations = np.linalg.eigh(V @ V.conj().T)
    kept = overlaps >= min(_DEPENDENT, overlaps[-rank])
    root = (combinations[:, kept] / np.sqrt(overlaps[kept])).conj().T
    images = _images(K, V)
    squares, vectors = np.linalg.eigh(root @ (images @ images.conj().T) @ root.conj().T)
    s = np.sqrt(squares[::-1][:rank])
    rotation = vectors[:, ::-1][:, :rank].conj().T @ root
    svd = _explicit(K, (rotation / s[:, None]) @ images, s, rotation @ V, origin)
    svd.error = screened_error(K, s, svd.V, rtol)
    return svd


def _ritz(K: Operator, V: NDArray, rank: int, origin: str) -> tuple[ApproximateSVD, NDArray, NDArray]:
    """Return the best triplets in the span of orthonormal rows, and all its values and right vectors."""
    U, s, rotation = np.linalg.svd(_images(K, V).T, full_matrices=False)
    V = rotation.conj() @ V
    return _explicit(K, U[:, :rank].T, s[:rank], V[:rank].copy(), origin), s, V


# Corners that improve on the paper's: in better Kronecker bases, and on the columns that the residuals ask for.

#: The first corner has this many columns for each triplet, and some spare ones. More are slower but fail less often.
_COLUMNS = 1.5
_SPARE = 60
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
#: A corner is this much wider than the last. Faster growth takes fewer corners, but overshoots more. The second factor
#: applies where the residuals have chosen the columns.
_GROWTH = 2
_GUIDED_GROWTH = 1.75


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
    entries = int(min(_FACTOR_ENTRIES, available() / _FACTOR_BYTES))
    most = max(LEAST_TERMS, entries // factor_entries(structured))
    # What the dropped terms add to a value must be small beside the last one.
    decay = float(start.s[-1] / start.s[0]) if start.s[0] else 0.0
    bases = best_bases(leading_terms(structured, most, goal * math.sqrt(decay), dtype=np.float64), rank)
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
        growth = _GROWTH if is_clustered(s) else _GUIDED_GROWTH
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
    if svd is None or is_clustered(svd.s):
        return bases.row_norms, bases.column_norms
    s = svd.s.astype(np.float64)
    K = in_cheapest_precision(K, s, rtol)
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
