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
from kronprec.svd.accuracy import CLOSE, gram, quadrature, takes_single
from kronprec.svd.basis import largest
from kronprec.svd.operators import ApproximateSVD

#: The vectors in a block. More take fewer passes but a larger basis; 8 was faster than 4 and 16.
_BLOCK = 8
#: Until the residuals have fallen to this share, the basis may lack whole values.
_SETTLED = 2e-3
#: The last two blocks are orthogonalised against all the others once they overlap them by this much.
_OVERLAP = 1e-11
#: A test of convergence costs this many new vectors, times T's entries over a vector's: timed at order 1200 and 256².
#: At least so many are added before the next one.
_TEST_COST = 3


class Ritz(NamedTuple):
    """Eigenvalues of KᴴK, falling, and their vectors as rows."""

    values: NDArray
    vectors: NDArray
    #: The worst relative error to expect of their roots, unless some were missed.
    error: float
    #: Whether some may have been missed: they have not settled, or more coincide than a block can find.
    doubtful: bool


def block_lanczos(K: Operator, rank: int, rtol: float, most: int, guess: ApproximateSVD | None = None) -> Ritz | None:
    """Return the leading pairs from a basis of at most `most` vectors; or None if the space or the digits run out."""
    due = 1.5 * rank
    settled = min(rtol, _SETTLED)
    for basis, T, coupling in _blocks(K, _start(K, guess), most):
        last = len(basis) + 2 * _BLOCK > most
        if len(basis) < max(due * (not last), rank):
            continue
        values, vectors = np.linalg.eigh(T)
        values = np.maximum(values[::-1], 1e-300)
        vectors = vectors[:, ::-1].conj().T
        residuals = np.linalg.norm(vectors[:, -_BLOCK:] @ coupling, axis=1)
        rounding = 100 * np.finfo(K.dtype).eps * values[0]
        errors = ((_shifts(values, residuals) + rounding) / values)[:rank]
        values = values[:rank]
        vectors = vectors[:rank]
        if rounding >= settled * values[-1] and (last or len(basis) > 2 * rank):
            return None
        if errors.max() <= rtol or last:
            crowded = np.any(values[_BLOCK - 1 :] > (1 - 2 * settled) * values[: 1 - _BLOCK])
            return Ritz(values, vectors @ basis, float(errors.max()) / 2, bool(crowded or errors.max() > settled))
        unsettled = int(np.sum(errors > rtol))  # Each new vector settles one at most.
        due = len(basis) + max(unsettled, 2 * _BLOCK, _TEST_COST * len(basis) ** 2 / K.shape[1])
    return None


def _shifts(values: NDArray, residuals: NDArray) -> NDArray:
    """Return how far each Ritz value may be from its eigenvalue.

    That is at most its residual. But what the basis lacks lies among the values that have not settled, and from above
    those it is the residual squared over the gap (Kato, 1949).
    """
    lacking = (values + residuals)[residuals > _SETTLED * values].max(initial=values[-1])
    return residuals**2 / np.maximum(values - lacking, residuals).clip(1e-300)


def _start(K: Operator, guess: ApproximateSVD | None) -> NDArray:
    """Return random rows that lean towards a guess's vectors.

    The rest of the space keeps a share as large as those vectors' own error, so that what the guess lacks still shows.
    """
    rng = generator(3)
    rows = rng.standard_normal((_BLOCK, K.shape[1]))
    if guess is None or guess.error > _SETTLED:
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
        T[own, recent] = _take_out(block, basis[recent])
        try:
            coupling = _orthonormalize(block)
            if not np.abs(block @ sketch.conj()).max() < _OVERLAP:
                _take_out(basis[own.start : stop + _BLOCK], basis[: own.start])
                _take_out(block, basis[own])
                coupling = coupling @ _orthonormalize(block)
                if not np.abs(block @ sketch.conj()).max() < _OVERLAP:
                    return
        except np.linalg.LinAlgError:
            return
        yield basis[:stop], T[:stop, :stop], coupling


def _take_out(block: NDArray, basis: NDArray) -> NDArray:
    """Make some rows orthogonal to those of a basis, and return how much of each they held."""
    shares = (basis @ block.conj().T).conj().T
    block -= shares @ basis
    return shares


def _orthonormalize(block: NDArray) -> NDArray:
    """Overwrite it with Q, and return the triangle with ``block = C Q``."""
    C = np.linalg.cholesky(block @ block.conj().T)
    block[...] = np.linalg.inv(C) @ block
    return C


# Right singular vectors where the leading values lie close together, as under a straight motion.
#
# Lanczos's method would try to tell them apart. It is enough to filter out what lies well below them. But any vectors
# of the top would then give the right values, and a restoration needs the smooth ones, so sines and cosines join them.

#: The steps that survey the top of the spectrum.
_SURVEY = 20
#: So many vectors are filtered at a time, which keeps them in the cache.
_FILTERED_AT_ONCE = 8
#: So many values above a corner's are sought, in a Lanczos basis of the second size. An image's edges give a few.
_OUTLIERS, _OUTLIER_BASIS = 24, 200


def lies_within(K: Operator, s: NDArray, rtol: float) -> bool:
    """Tell whether all of `s` is within `rtol` of σ₁. Values from a subspace are no larger than the true ones."""
    least = float(s[-1]) / (1 - rtol)
    return least >= s[0] and least**2 >= quadrature(K, _SURVEY)[0][-1]


def with_outliers(K: Operator, guess: ApproximateSVD, rtol: float) -> NDArray | None:
    """Return a guess's right vectors, and those of some values above it, if they take up much of its `rtol`."""
    if lies_within(K, guess.s[:1], rtol / 2):
        return None
    ritz = block_lanczos(K, _OUTLIERS, rtol, min(_OUTLIER_BASIS, *K.shape))
    return None if ritz is None else np.vstack([guess.V.apply_flat(np.eye(len(guess.s))), ritz.vectors])


def filtered_noise(K: Operator, rank: int, rtol: float) -> NDArray | None:
    """Return vectors on which K is nearly as large as anywhere, if twice `rank` values lie that close to the first.

    One short run of Lanczos's method gives a polynomial that takes a random vector among them, and so any other.
    """
    nodes, shares = quadrature(K, _SURVEY)
    top = float(nodes[-1])
    if K.shape[1] * shares[nodes >= (1 - rtol) * top].sum() < 2 * rank or not top:
        return None
    found = (quadrature(K, steps)[0] for steps in range(1, _SURVEY + 1))
    roots = next(each for each in found if each[-1] >= (1 - rtol / 2) * top)[:-1].tolist()
    rng = generator(2)
    blocks = []
    for start in range(0, rank, _FILTERED_AT_ONCE):
        noise = rng.standard_normal((min(_FILTERED_AT_ONCE, rank - start), K.shape[1]))
        blocks.append(_filtered(K, noise, roots, top))
    return np.vstack([*blocks, *_waves(K, rank, CLOSE**2 * top)], dtype=np.result_type(K.dtype, np.float64))


def _waves(K: Operator, count: int, level: float) -> list[NDArray]:
    """Return the smoothest sines and cosines, up to `count` of each, until one block has no ‖Kv‖² above `level`."""
    frequencies = outer([(np.arange(size) / size) ** 2 for size in K.dims], np.add)
    indices = largest(frequencies.max() - frequencies, K.dims, count)
    waves = []
    for start in range(0, count, _FILTERED_AT_ONCE):
        block = [index[start : start + _FILTERED_AT_ONCE] for index in indices]
        units = np.zeros((len(block[0]), *K.dims))
        units[np.arange(len(units)), *block] = 1
        axes = range(1, units.ndim)
        rows = flatten(
            np.vstack([fft.dstn(units, 1, axes=axes, norm="ortho"), fft.idctn(units, axes=axes, norm="ortho")])
        )
        images = K.apply_flat(rows)
        passed = inners(images, images) > level
        if not passed.any():
            break
        waves.append(rows[passed])
    return waves


def _filtered(K: Operator, rows: NDArray, roots: list[float], level: float) -> NDArray:
    """Multiply rows by the polynomial in KᴴK that has these roots, and is 1 at `level`."""
    if takes_single(K):
        rows = rows.astype(np.float32)
    for root in roots:
        rows = (gram(K, rows) - root * rows) / (level - root)
    return rows
