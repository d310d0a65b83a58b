"""The exact preconditioner for a banded normal matrix, such as a signal has."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import linalg

from kronprec._operator import by_parts, flatten
from kronprec.preconditioners.base import ComplexPreconditioner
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


class BandedPreconditioner(ComplexPreconditioner):
    """``P = C⁻ᴴ``, where C is the Cholesky factor of N with its pixels in some `order`."""

    inverts = True
    order: NDArray | None = None

    def _build(self, N: Normal, lower: sp.coo_array, order: NDArray | None = None) -> None:
        self._describe(N)
        bands = np.zeros(
            ((lower.row - lower.col).max() + 1, lower.shape[0]), np.result_type(lower.dtype, np.float64), order="F"
        )
        bands[lower.row - lower.col, lower.col] = lower.data
        # K and L may share a null vector, and their products may be rounded coarsely.
        bands[0] += max(1e-12, 0 if order is None else 100 * np.finfo(N.K.dtype).eps) * bands[0].real.max()
        self.factor = linalg.cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False)
        self.order = order
        self.dtype = np.result_type(self.dtype, np.complex64) if bands.dtype.kind == "c" else self.dtype

    def _solve(self, X: NDArray, transpose: str) -> NDArray:
        if self.factor.dtype.kind != "c" and X.dtype.kind == "c":
            return by_parts(lambda part: self._solve(part, transpose), X)
        solve = linalg.lapack.ztbtrs if self.factor.dtype.kind == "c" else linalg.lapack.dtbtrs
        rows = solve(self.factor, flatten(X).T, uplo="L", trans=transpose)[0].T
        return rows.astype(np.result_type(X.dtype, self.dtype), copy=False)

    def _forward(self, X: NDArray) -> NDArray:
        rows = self._solve(X, "C")
        if self.order is not None:
            rows[:, self.order] = rows.copy()
        return rows.reshape(X.shape)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._solve(Y if self.order is None else flatten(Y)[:, self.order], "N").reshape(Y.shape)

    def _details(self) -> str:
        return f"{len(self.factor)} bands"
