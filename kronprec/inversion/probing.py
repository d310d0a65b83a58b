"""A map of variances from a few random draws."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import special

from kronprec._util.checks import Shape
from kronprec.operators.base import flatten
from kronprec.operators.products import kron_apply, outer, total

#: A Haar coefficient is kept if it exceeds this many deviations of its noise, which one in 2000 does by chance.
_SIGNIFICANT = 3.5


def variances(
    draws: Callable[[int], Iterable[NDArray]], dims: Shape, complex_: bool
) -> Iterator[tuple[int, NDArray, float]]:
    """Yield ever better variances, with the number of draws and the rms relative error of their square roots.

    ``draws(count)`` yields stacks of new Gaussian draws. The logarithm of Σ|x|² has the same noise at every pixel,
    and is denoised in a Kronecker product of Haar bases. That pools what is alike: all the interior of one blur, and
    each line along an edge. Two halves of the draws are kept apart, and tell the noise and the denoiser's bias.
    """
    bases, levels = zip(*map(_haar, dims), strict=True)
    bands = outer([level * 64**axis for axis, level in enumerate(levels)], np.add)
    bands = np.unique(bands, return_inverse=True)[1].reshape(dims)
    sizes = np.bincount(bands.ravel())
    count = 2
    sums, correlation = _first_halves([np.concatenate(list(draws(count))) for _ in range(2)])

    order = 1.0 if complex_ else 0.5  # of the gamma distribution of one square

    def logarithm(squares: NDArray, terms: int) -> NDArray:
        floor = 1e-14 * squares.mean() + np.finfo(np.float64).tiny  # Noise may not reach a pixel at all.
        return kron_apply(bases, np.log(order * np.maximum(squares, floor)) - special.digamma(order * terms))

    while True:
        summed = sums.sum(axis=0)
        first = logarithm(sums[0], count)
        second = logarithm(sums[1], count)
        both = logarithm(summed, 2 * count)
        noise = (np.bincount(bands.ravel(), (first - second).ravel() ** 2) / (2 * sizes))[bands]
        share = special.polygamma(1, 2 * order * count) / special.polygamma(1, order * count)
        dropped = [half * (half**2 < _SIGNIFICANT**2 * noise) for half in (first, second)]
        kept = both**2 >= _SIGNIFICANT**2 * share * noise
        biases = dropped[0] * dropped[1]
        bias = max(biases.mean(), 0) + 2 * biases.std() / math.sqrt(biases.size)
        spread = share * np.mean((first - dropped[0] - second + dropped[1]) ** 2) / 2
        estimate = summed / (2 * count)
        error = 1 / (2 * order * count)
        # What the pixels' errors have in common does not average out among them.
        pooled = bias + max(spread, correlation * error)
        if pooled < error:
            estimate = np.exp(kron_apply([basis.T for basis in bases], both * kept))
            error = pooled
        yield 2 * count, np.maximum(estimate, np.finfo(np.float64).tiny), math.sqrt(error) / 2
        more = count // 2
        sums += [summed_squares(draws(more)), summed_squares(draws(more))]
        count += more


def summed_squares(stacks: Iterable[NDArray]) -> NDArray:
    """Return the sum of ``|x|²`` over all their members."""
    return total(np.sum(np.abs(X) ** 2, axis=0, dtype=np.float64) for X in stacks)


def _first_halves(halves: list[NDArray]) -> tuple[NDArray, float]:
    """Return the summed squares of two stacks of draws, and the mean squared correlation between pixels.

    The latter is the mean squared cosine between draws, once each pixel is scaled to one size.
    """
    sums = np.array([summed_squares([X]) for X in halves])
    rows = flatten(np.concatenate(halves) / np.sqrt(sums.sum(axis=0) + np.finfo(np.float64).tiny))
    gram = np.abs(rows @ rows.conj().T) ** 2
    norms = np.sqrt(gram.diagonal()) + np.finfo(np.float64).tiny ** 0.25
    return sums, float(np.mean((gram / np.outer(norms, norms))[np.triu_indices(len(rows), 1)]))


def _haar(size: int) -> tuple[sp.csr_array, NDArray]:
    """Return Haar's orthonormal basis for any length, by rows, and each row's level."""
    index = np.arange(size)
    blocks = [sp.csr_array(np.full((1, size), size**-0.5))]
    for level in range((size - 1).bit_length()):
        half = index * 2 ** (level + 1) // size
        counts = np.bincount(half, minlength=2 ** (level + 1))
        own = counts[half]
        other = counts[half ^ 1]
        entries = (-1) ** half * np.sqrt(other / (own * (own + other)))
        block = sp.csr_array((entries, (half // 2, index)), (2**level, size))
        blocks.append(block[np.flatnonzero(counts[::2] * counts[1::2])])
    return sp.vstack(blocks, format="csr"), np.repeat(np.arange(len(blocks)), [block.shape[0] for block in blocks])
