"""Many Hermitian positive definite Toeplitz matrices, inverted together in O(q²) each for size q."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec import _checks as check
from kronprec.blur import fourier


class ToeplitzInverses:
    """The inverses of the matrices whose first columns are the columns of `lags`.

    Methods take arrays of shape (batch, q, matrices).
    """

    def __init__(self, lags: NDArray) -> None:
        self.lags, self.size = lags, len(lags)
        predictor, error = deque(self._levinson(), maxlen=1)[0]
        first = predictor / np.sqrt(error)
        second = np.zeros_like(first)
        second[1:] = first[:0:-1].conj()
        self.length = fft.next_fast_len(2 * self.size - 1)
        self.generators = fft.fft([first, second], self.length, axis=1)[:, None]
        self.conjugates = self.generators.conj()

    def _levinson(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield, for each leading block T, the vector a with ``a[0] = 1`` and ``T a = error · e₀``, and that error."""
        predictor, error = np.zeros_like(self.lags), self.lags[0].real
        predictor[0] = 1
        yield predictor[:1], error
        for order in range(1, self.size):
            reflection = -np.einsum("ij,ij->j", self.lags[order:0:-1], predictor[:order]) / error
            predictor[1 : order + 1] += reflection * predictor[order - 1 :: -1].conj()
            error = error * (1 - np.abs(reflection) ** 2)
            yield predictor[: order + 1], error

    def solve(self, X: NDArray) -> NDArray:
        """Apply ``T⁻¹ = A Aᴴ − B Bᴴ`` by FFTs, where A and B are triangular Toeplitz (Gohberg and Semencul).

        The two products nearly cancel, so this runs in double precision.
        """
        threads = fourier.workers(8 * X.size)
        Z = fft.fft(X.astype(np.complex128), self.length, axis=-2, workers=threads)
        halves = fft.ifft(self.conjugates * Z, axis=-2, overwrite_x=True, workers=threads)
        halves[..., self.size :, :] = 0
        halves = fft.fft(halves, axis=-2, overwrite_x=True, workers=threads)
        halves *= self.generators
        return fft.ifft(halves[0] - halves[1], axis=-2, overwrite_x=True, workers=threads)[:, : self.size]

    @cached_property
    def _factor(self) -> NDArray:
        """The triangular W with ``T⁻¹ = W Wᴴ``. It takes q times the memory of `solve`, so it waits until needed."""
        count = self.lags.shape[1]
        check.fits_in_memory("The edge factors of P", 2 * count * self.size**2, "use pcgls or P.M, which need none")
        W = np.zeros((count, self.size, self.size), np.complex128)
        for order, (predictor, error) in enumerate(self._levinson()):
            W[:, : order + 1, order] = (predictor[::-1].conj() / np.sqrt(error)).T
        return W

    def root(self, X: NDArray) -> NDArray:
        """Apply W."""
        return (self._factor @ X.T).T

    def root_adjoint(self, X: NDArray) -> NDArray:
        """Apply Wᴴ."""
        return (self._factor.mT @ X.T.conj()).T.conj()
