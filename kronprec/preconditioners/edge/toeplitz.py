"""Many Hermitian positive definite Toeplitz matrices, inverted together in O(q²) each for size q."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import fft

from kronprec._util.device_array import resident
from kronprec._util.fourier import complex_fft, zero_pad
from kronprec._util.memory import check_block
from kronprec._util.threads import workers

#: Up to this order, an inverse is applied faster as a matrix than by FFTs,
_DENSE_SIZE = 56
#: provided that all of them together have at most this many entries, and so fit the cache.
_DENSE_ENTRIES = 2**20
#: A strip's symbol lies between 0 and 1. This is added to it, so that rounding cannot make a matrix indefinite, in
#: double and in single precision.
_DOUBLE_SHIFT = 1e-13
_SINGLE_SHIFT = 2e-6


class ToeplitzInverses:
    """The inverses of the matrices whose first columns are the columns of `lags`.

    Methods take arrays of shape (batch, q, matrices).
    """

    def __init__(self, lags: NDArray, dtype: DTypeLike = np.complex128) -> None:
        self.lags = lags
        self.size = len(lags)
        self.dtype = dtype
        # The last step of Levinson's recursion gives the first columns of A and B in ``T⁻¹ = A Aᴴ − B Bᴴ``.
        predictor, error = deque(self._levinson(), maxlen=1)[0]
        first = predictor / np.sqrt(error)
        second = np.zeros_like(first)
        second[1:] = first[:0:-1].conj()
        self.length = fft.next_fast_len(2 * self.size - 1)
        self.dense: NDArray | None = None
        self.generators: NDArray | None = None
        if self.size <= _DENSE_SIZE and self.size * lags.size <= _DENSE_ENTRIES:
            self.dense = _trench(first, second).astype(dtype, copy=False)
        else:
            self.generators = fft.fft(np.array([first, second], dtype), self.length, axis=1)[:, None]

    def _levinson(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield, for each leading block T, the vector a with ``a[0] = 1`` and ``T a = error · e₀``, and that error."""
        predictor = np.zeros_like(self.lags)
        error = self.lags[0].real
        predictor[0] = 1
        yield predictor[:1], error
        for order in range(1, self.size):
            reflection = -np.einsum("ij,ij->j", self.lags[order:0:-1], predictor[:order]) / error
            predictor[1 : order + 1] += reflection * predictor[order - 1 :: -1].conj()
            error = error * (1 - np.abs(reflection) ** 2)
            yield predictor[: order + 1], error

    def solve(self, X: NDArray) -> NDArray:
        """Apply ``T⁻¹ = A Aᴴ − B Bᴴ`` by FFTs, where A and B are triangular Toeplitz (Gohberg and Semencul).

        The two products nearly cancel, so `dtype` may be single only for a condition number below 10⁶.
        """
        if self.generators is None:
            assert self.dense is not None
            return (resident(self.dense, X) @ X.T.astype(self.dtype, order="C", copy=False)).T
        threads = workers(8 * X.size)
        generators = resident(self.generators, X)
        Z = complex_fft(zero_pad(X.astype(self.dtype, copy=False), -2, self.length), -2, True, threads)
        halves = complex_fft(generators.conj() * Z, -2, False, threads)
        halves[..., self.size :, :] = 0
        halves = complex_fft(halves, -2, True, threads)
        halves *= generators
        return complex_fft(halves[0] - halves[1], -2, False, threads)[:, : self.size]

    @cached_property
    def _factor(self) -> NDArray:
        """The triangular W with ``T⁻¹ = W Wᴴ``. It takes q times the memory of `solve`, so it waits until needed."""
        count = self.lags.shape[1]
        check_block("The edge factors of P", 2 * count * self.size**2, "use pcgls or P.M, which need none")
        W = np.zeros((count, self.size, self.size), np.complex128)
        for order, (predictor, error) in enumerate(self._levinson()):
            W[:, : order + 1, order] = (predictor[::-1].conj() / np.sqrt(error)).T
        return W

    def root(self, X: NDArray) -> NDArray:
        """Apply W."""
        return (resident(self._factor, X) @ X.T).T

    def root_adjoint(self, X: NDArray) -> NDArray:
        """Apply Wᴴ."""
        return (resident(self._factor, X).mT @ X.T.conj()).T.conj()


def strip_inverses(lags: NDArray, dtype: DTypeLike) -> ToeplitzInverses:
    """Invert ``Z (damp²ρ/G) Zᵀ`` across a strip of unobserved pixels, given its `lags`, which are overwritten."""
    lags[0] += _DOUBLE_SHIFT if dtype == np.complex128 else _SINGLE_SHIFT
    return ToeplitzInverses(lags, dtype)


def _trench(first: NDArray, second: NDArray) -> NDArray:
    """Return each ``A Aᴴ − B Bᴴ``, given the first columns of A and B. It accumulates down the diagonals."""
    inverses = np.empty((first.shape[1], len(first), len(first)), first.dtype)
    line = np.zeros_like(first)
    first_conjugate = first.conj()
    second_conjugate = second.conj()
    for row in range(len(first)):
        line[1:] = line[:-1]
        line[0] = 0
        line += first[row] * first_conjugate - second[row] * second_conjugate
        inverses[:, row] = line.T
    return inverses
