"""The exact preconditioner for a signal, whose normal matrix is banded."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import linalg

from kronprec.preconditioners.base import Preconditioner
from kronprec.structure.normal import Normal

#: The most entries in the bands. Beyond it a factorisation is no faster than a few hundred products.
_MOST_ENTRIES = 2**25
#: A factorisation costs the square of the band. Past this width, a preconditioner by FFT is ready sooner.
_MOST_TAPS = 128


def signal_normal(N: Normal) -> sp.coo_array | None:
    """Return the lower triangle of N, if it is narrow enough to factor."""
    size = N.dims[0]
    taps = max((blur.kernel.size for blur in N.blurs), default=0)
    if taps * size > _MOST_ENTRIES or (taps > _MOST_TAPS and not N.data.patterned):
        return None
    total = sp.csr_array((size, size))
    for scale, squares in (1.0, N.squares()), (N.damp**2, N.penalty.squares):
        for square in squares:
            A = sum((term[0] for term in square[1:]), square[0][0])
            total += scale * sp.csr_array(A.T @ A)
    lower = sp.tril(total, format="coo")
    return lower if lower.nnz and (lower.row - lower.col).max() * size <= _MOST_ENTRIES else None


class BandedPreconditioner(Preconditioner):
    """``P = C⁻ᵀ``, where C is the Cholesky factor of N."""

    def _build(self, N: Normal, lower: sp.coo_array) -> None:
        self._describe(N)
        bands = np.zeros(((lower.row - lower.col).max() + 1, N.dims[0]), order="F")
        bands[lower.row - lower.col, lower.col] = lower.data
        bands[0] += 1e-12 * bands[0].max()  # K and L may share a null vector.
        self.factor = linalg.cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False)

    def _solve(self, X: NDArray, transpose: str) -> NDArray:
        return linalg.lapack.dtbtrs(self.factor, X.T, uplo="L", trans=transpose)[0].T.astype(X.dtype, copy=False)

    def _forward(self, X: NDArray) -> NDArray:
        return self._solve(X, "T")

    def _backward(self, Y: NDArray) -> NDArray:
        return self._solve(Y, "N")

    def _details(self) -> str:
        return f"{len(self.factor)} bands"
