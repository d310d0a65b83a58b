"""A map of variances from a few random draws, denoised by wavelet thresholding."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import special

from kronprec._util.checks import Shape
from kronprec.operators.base import flatten
from kronprec.operators.products import kron_apply, outer, total

#: A Haar coefficient is kept if it exceeds this many standard deviations of its noise, which one in 2000 does by
#: chance. A higher threshold removes more noise, and more of the map's detail.
_THRESHOLD = 3.5
#: The squares are raised to this share of their mean before their logarithm is taken, as noise may miss a pixel wholly.
_LEAST_SQUARE = 1e-14
#: No axis has this many levels, so the levels on all axes can be the digits of one number.
_MOST_LEVELS = 64
_TINY = np.finfo(np.float64).tiny


def variances(
    draws: Callable[[int], Iterable[NDArray]], dims: Shape, is_complex: bool
) -> Iterator[tuple[int, NDArray, float]]:
    """Yield ever better variances, with the number of draws and the rms relative error of their square roots.

    ``draws(count)`` yields stacks of new Gaussian draws. The logarithm of Σ|x|² has the same noise at every pixel, and
    is denoised by hard thresholding in a Kronecker product of Haar bases. That averages over pixels of like variance:
    the interior of a blur, and each line along an edge. The draws are kept in two independent halves, which give
    estimates of the noise and of the denoiser's bias.
    """
    bases, levels = zip(*map(_haar, dims), strict=True)
    # A subband holds the coefficients that have the same level on every axis.
    subbands = outer([level * _MOST_LEVELS**axis for axis, level in enumerate(levels)], np.add)
    subbands = np.unique(subbands, return_inverse=True)[1].reshape(dims)
    subband_sizes = np.bincount(subbands.ravel())
    count = 2  # The draws in each half.
    sums, correlation = _first_halves([np.concatenate(list(draws(count))) for _ in range(2)])
    gamma_shape = 1.0 if is_complex else 0.5  # That of the distribution of one square.

    def log_coefficients(squares: NDArray, terms: int) -> NDArray:
        floor = _LEAST_SQUARE * squares.mean() + _TINY
        unbiased = np.log(gamma_shape * np.maximum(squares, floor)) - special.digamma(gamma_shape * terms)
        return kron_apply(bases, unbiased)

    while True:
        summed = sums.sum(axis=0)
        first = log_coefficients(sums[0], count)
        second = log_coefficients(sums[1], count)
        both = log_coefficients(summed, 2 * count)
        # The variance of one half's coefficients, and the factor by which both halves together lower it.
        noise = (np.bincount(subbands.ravel(), (first - second).ravel() ** 2) / (2 * subband_sizes))[subbands]
        reduction = special.polygamma(1, 2 * gamma_shape * count) / special.polygamma(1, gamma_shape * count)
        kept = both**2 >= _THRESHOLD**2 * reduction * noise

        first_dropped = first * (first**2 < _THRESHOLD**2 * noise)
        second_dropped = second * (second**2 < _THRESHOLD**2 * noise)
        products = first_dropped * second_dropped
        squared_bias = max(products.mean(), 0) + 2 * products.std() / math.sqrt(products.size)
        kept_noise = reduction * np.mean((first - first_dropped - second + second_dropped) ** 2) / 2

        estimate = summed / (2 * count)
        squared_error = 1 / (2 * gamma_shape * count)
        # The part of the error that the pixels have in common does not average out among them.
        denoised_error = squared_bias + max(kept_noise, correlation * squared_error)
        if denoised_error < squared_error:
            estimate = np.exp(kron_apply([basis.T for basis in bases], both * kept))
            squared_error = denoised_error
        yield 2 * count, np.maximum(estimate, _TINY), math.sqrt(squared_error) / 2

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
    rows = flatten(np.concatenate(halves) / np.sqrt(sums.sum(axis=0) + _TINY))
    gram = np.abs(rows @ rows.conj().T) ** 2
    norms = np.sqrt(gram.diagonal()) + _TINY**0.25
    squared_cosines = gram / np.outer(norms, norms)
    return sums, float(np.mean(squared_cosines[np.triu_indices(len(rows), 1)]))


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
    levels = np.repeat(np.arange(len(blocks)), [block.shape[0] for block in blocks])
    return sp.vstack(blocks, format="csr"), levels
