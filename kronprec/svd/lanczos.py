"""The leading right singular vectors by Lanczos's method on KᴴK, in blocks.

PROPACK spends most of its time in passing over its two bases, once for each vector. Here there is one basis, and a pass
serves a whole block. The price is the square: a value below about ``σ₁ √(eps / rtol)`` is out of reach.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.random import generator
from kronprec._util.threads import inners
from kronprec.operators.base import Operator, flatten
from kronprec.operators.products import outer
from kronprec.svd.accuracy import CLUSTERED, gram, quadrature, takes_single
from kronprec.svd.basis import largest
from kronprec.svd.operators import ApproximateSVD

#: The vectors in a block. More take fewer passes over the basis, but need a larger one.
_BLOCK = 8
#: Until the relative residuals are below this, the basis may lack whole values. A lower one is safer, and slower.
_CONVERGED = 2e-3
#: The last two blocks are reorthogonalised once they overlap the others by this much. Less takes more passes.
_OVERLAP = 1e-11
#: The first convergence test comes at this many vectors for each triplet. Earlier ones would mostly fail.
_FIRST_TEST = 1.5
#: A convergence test costs as much as this many new vectors, times the entries of T over those of a vector. At least
#: so many are added before the next test.
_TEST_COST = 3
#: The rounding error in a Ritz value, in machine epsilons of the largest.
_ROUNDINGS = 100
#: Stands for zero in a divisor.
_TINY = 1e-300


class Ritz(NamedTuple):
    """Ritz values of KᴴK, decreasing, and their vectors as rows."""

    values: NDArray
    vectors: NDArray
    #: The worst relative error to expect of their square roots, unless some were missed.
    error: float
    #: Whether some may have been missed: they have not converged, or more coincide than a block can find.
    doubtful: bool


def block_lanczos(K: Operator, rank: int, rtol: float, most: int, guess: ApproximateSVD | None = None) -> Ritz | None:
    """Return the leading pairs from a basis of at most `most` vectors; or None if the space or the digits run out."""
    next_test = _FIRST_TEST * rank
    converged = min(rtol, _CONVERGED)
    for basis, T, coupling in _blocks(K, _start(K, guess), most):
        last = len(basis) + 2 * _BLOCK > most
        is_due = last or len(basis) >= next_test
        if len(basis) < rank or not is_due:
            continue
        values, vectors = np.linalg.eigh(T)
        values = np.maximum(values[::-1], _TINY)
        vectors = vectors[:, ::-1].conj().T
        residuals = np.linalg.norm(vectors[:, -_BLOCK:] @ coupling, axis=1)
        rounding = _ROUNDINGS * np.finfo(K.dtype).eps * values[0]
        errors = ((_error_bounds(values, residuals) + rounding) / values)[:rank]
        values = values[:rank]
        vectors = vectors[:rank]
        if rounding >= converged * values[-1] and (last or len(basis) > 2 * rank):
            return None
        if errors.max() <= rtol or last:
            crowded = np.any(values[_BLOCK - 1 :] > (1 - 2 * converged) * values[: 1 - _BLOCK])
            doubtful = bool(crowded or errors.max() > converged)
            return Ritz(values, vectors @ basis, float(errors.max()) / 2, doubtful)
        unconverged = int(np.sum(errors > rtol))  # Each new vector brings at most one of them to convergence.
        next_test = len(basis) + max(unconverged, 2 * _BLOCK, _TEST_COST * len(basis) ** 2 / K.shape[1])
    return None


def _error_bounds(values: NDArray, residuals: NDArray) -> NDArray:
    """Return how far each Ritz value may be from its eigenvalue.

    That is at most its residual. But what the basis lacks lies among the values that have not converged, and from above
    those it is the residual squared over the gap (Kato, 1949).
    """
    lacking = (values + residuals)[residuals > _CONVERGED * values].max(initial=values[-1])
    return residuals**2 / np.maximum(values - lacking, residuals).clip(_TINY)


def _start(K: Operator, guess: ApproximateSVD | None) -> NDArray:
    """Return random rows that lie mostly in the span of a guess's vectors.

    The rest of the space keeps a share as large as those vectors' own error, so that what the guess lacks still shows.
    """
    rng = generator(3)
    rows = rng.standard_normal((_BLOCK, K.shape[1]))
    if guess is None or guess.error > _CONVERGED:
        return rows
    return math.sqrt(guess.error) * rows + guess.V.apply_flat(rng.standard_normal((_BLOCK, len(guess.s))))


def _blocks(K: Operator, start: NDArray, most: int) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Yield the basis, the lower triangle of KᴴK on it, and what couples its last block to the next.

    As in Simon's method (1984) it is orthogonalised only as needed. One random sum of its vectors tells when.
    """
    rng = generator()
    dtype = np.result_type(K.dtype, np.float64)
    basis = np.empty((most, K.shape[1]), dtype)
    T = np.zeros((most, most), dtype)
    sketch = np.zeros(K.shape[1], dtype)
    basis[:_BLOCK] = start
    _orthonormalize(basis[:_BLOCK])
    for stop in range(_BLOCK, most - _BLOCK + 1, _BLOCK):
        own = slice(stop - _BLOCK, stop)
        recent = slice(max(stop - 2 * _BLOCK, 0), stop)
        sketch += rng.standard_normal(_BLOCK) @ basis[own]
        block = basis[stop : stop + _BLOCK]
        block[...] = gram(K, basis[own])
        T[own, recent] = _orthogonalize(block, basis[recent])
        try:
            coupling = _orthonormalize(block)
            if not np.abs(block @ sketch.conj()).max() < _OVERLAP:
                _orthogonalize(basis[own.start : stop + _BLOCK], basis[: own.start])
                _orthogonalize(block, basis[own])
                coupling = coupling @ _orthonormalize(block)
                if not np.abs(block @ sketch.conj()).max() < _OVERLAP:
                    return
        except np.linalg.LinAlgError:
            return
        yield basis[:stop], T[:stop, :stop], coupling


def _orthogonalize(block: NDArray, basis: NDArray) -> NDArray:
    """Make some rows orthogonal to those of a basis, and return their coefficients in it."""
    coefficients = (basis @ block.conj().T).conj().T
    block -= coefficients @ basis
    return coefficients


def _orthonormalize(block: NDArray) -> NDArray:
    """Overwrite it with Q, and return the triangle with ``block = C Q``."""
    C = np.linalg.cholesky(block @ block.conj().T)
    block[...] = np.linalg.inv(C) @ block
    return C


# Right singular vectors where the leading values are clustered, as under a linear motion blur.
#
# Lanczos's method would try to tell them apart. It is enough to filter out what lies well below them. But any vectors
# of the top would then give the right values, and a restoration needs the smooth ones, so sines and cosines join them.

#: The Lanczos steps that locate the top of the spectrum. More resolve a narrower cluster, at two products each.
_SURVEY_STEPS = 20
#: So many vectors are filtered at a time, which keeps them in the cache.
_FILTERED_AT_ONCE = 8
#: So many values above a corner's are sought, in a Lanczos basis of `_OUTLIER_BASIS` vectors. An image's edges give a
#: few. More cost nearly as much as a whole Lanczos run.
_OUTLIERS = 24
_OUTLIER_BASIS = 200


def lies_within(K: Operator, s: NDArray, rtol: float) -> bool:
    """Tell whether all of `s` is within `rtol` of σ₁. Values from a subspace are no larger than the true ones."""
    least = float(s[-1]) / (1 - rtol)
    return least >= s[0] and least**2 >= quadrature(K, _SURVEY_STEPS)[0][-1]


def with_outliers(K: Operator, guess: ApproximateSVD, rtol: float) -> NDArray | None:
    """Return a guess's right vectors, and those of some values above it, if they take up much of its `rtol`."""
    if lies_within(K, guess.s[:1], rtol / 2):
        return None
    ritz = block_lanczos(K, _OUTLIERS, rtol, min(_OUTLIER_BASIS, *K.shape))
    if ritz is None:
        return None
    return np.vstack([guess.V.apply_flat(np.eye(len(guess.s))), ritz.vectors])


def filtered_noise(K: Operator, rank: int, rtol: float) -> NDArray | None:
    """Return vectors on which K is nearly as large as anywhere, if twice `rank` values lie that close to the first.

    One short run of Lanczos's method gives a polynomial that takes a random vector among them, and so any other.
    """
    nodes, weights = quadrature(K, _SURVEY_STEPS)
    top = float(nodes[-1])
    cluster_size = K.shape[1] * weights[nodes >= (1 - rtol) * top].sum()
    if cluster_size < 2 * rank or not top:
        return None
    # The filter's roots are the other Ritz values of the shortest run whose largest lies in the cluster.
    runs = (quadrature(K, steps)[0] for steps in range(1, _SURVEY_STEPS + 1))
    shortest = next(values for values in runs if values[-1] >= (1 - rtol / 2) * top)
    roots = shortest[:-1].tolist()
    rng = generator(2)
    blocks = []
    for start in range(0, rank, _FILTERED_AT_ONCE):
        noise = rng.standard_normal((min(_FILTERED_AT_ONCE, rank - start), K.shape[1]))
        blocks.append(_filtered(K, noise, roots, top))
    return np.vstack([*blocks, *_smooth_modes(K, rank, CLUSTERED**2 * top)], dtype=np.result_type(K.dtype, np.float64))


def _smooth_modes(K: Operator, count: int, level: float) -> list[NDArray]:
    """Return the smoothest sines and cosines, up to `count` of each, until one block has no ‖Kv‖² above `level`."""
    frequencies = outer([(np.arange(size) / size) ** 2 for size in K.dims], np.add)
    indices = largest(frequencies.max() - frequencies, K.dims, count)
    modes = []
    for start in range(0, count, _FILTERED_AT_ONCE):
        block = [index[start : start + _FILTERED_AT_ONCE] for index in indices]
        units = np.zeros((len(block[0]), *K.dims))
        units[np.arange(len(units)), *block] = 1
        axes = range(1, units.ndim)
        sines = fft.dstn(units, 1, axes=axes, norm="ortho")
        cosines = fft.idctn(units, axes=axes, norm="ortho")
        rows = flatten(np.vstack([sines, cosines]))
        images = K.apply_flat(rows)
        is_large = inners(images, images) > level
        if not is_large.any():
            break
        modes.append(rows[is_large])
    return modes


def _filtered(K: Operator, rows: NDArray, roots: list[float], level: float) -> NDArray:
    """Multiply rows by the polynomial in KᴴK that has these roots, and is 1 at `level`."""
    if takes_single(K):
        rows = rows.astype(np.float32)
    for root in roots:
        rows = (gram(K, rows) - root * rows) / (level - root)
    return rows
