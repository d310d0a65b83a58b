"""Cholesky and LU factors. This is where LAPACK and SuperLU are called, within what they promise."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray
from scipy import linalg
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import SuperLU, splu

from kronprec._util.scaling import factor_shifted

#: A normal matrix is formed to about this many roundings. A larger shift would cost steps of refinement.
_ROUNDINGS = 100
#: SuperLU's panels are this wide. Narrow panels suit the small supernodes of a mesh, and wide ones dense factors.
_PANEL = 4
#: A diagonal entry is strong if it is this share of its column's largest. A weaker one needs row exchanges, which
#: multiply the fill of a symmetric ordering.
_STRONG = 0.1
#: A strong diagonal's pivot may fall to this share of its column's largest: some growth, for the ordering's small fill.
_THRESHOLD = 0.01


def _rounding(dtype: DTypeLike) -> float:
    return _ROUNDINGS * float(np.finfo(dtype).eps)


def cholesky(N: NDArray, formed_in: DTypeLike = np.float64) -> NDArray:
    """Return the lower factor of a semidefinite matrix, or of a stack of them, whose diagonal is overwritten."""
    diagonal = np.einsum("...ii->...i", N)

    def factor(raised: NDArray) -> NDArray:
        diagonal[...] = raised
        return np.linalg.cholesky(N)

    return factor_shifted(factor, diagonal.real, _rounding(formed_in))


def cholesky_banded(bands: NDArray, formed_in: DTypeLike = np.float64) -> NDArray:
    """Return the lower factor of a semidefinite matrix in LAPACK's lower banded form, whose diagonal is overwritten."""

    def factor(raised: NDArray) -> NDArray:
        bands[0] = raised
        return linalg.cholesky_banded(bands, lower=True, check_finite=False)

    return factor_shifted(factor, bands[0].real, _rounding(formed_in))


def solve_banded_triangle(factor: NDArray, columns: NDArray, adjoint: bool) -> NDArray:
    """Solve with a banded lower triangle, or with its adjoint, for each column."""
    if not columns.size:  # SciPy's wrapper would write past the end of an empty array.
        return columns.copy()
    columns = np.asarray(columns)  # It would also corrupt NumPy's reference counts if this conversion failed.
    solve = linalg.lapack.ztbtrs if factor.dtype.kind == "c" else linalg.lapack.dtbtrs
    return solve(factor, columns, uplo="L", trans="C" if adjoint else "N")[0]


def sparse_ldl(matrix: sp.sparray) -> SuperLU:
    """Return SuperLU's factors of a positive definite matrix, with no row exchanges."""
    return _symmetric_mode(sp.csc_array(matrix, copy=True), threshold=0.0)


def _symmetric_mode(matrix: sp.csc_array, threshold: float) -> SuperLU:
    return splu(matrix, "MMD_AT_PLUS_A", threshold, panel_size=_PANEL, options={"SymmetricMode": True})


class SparseLU:
    """SuperLU's factors of a square matrix. A singular one raises `LinAlgError`."""

    how = "exact, by SuperLU"

    def __init__(self, matrix: sp.sparray) -> None:
        matrix = sp.csc_array(matrix, dtype=np.result_type(matrix.dtype, np.float64), copy=True)
        matrix.eliminate_zeros()
        diagonal = np.abs(matrix.diagonal())
        if not diagonal.all() and structural_rank(_with_short_indices(matrix)) < len(diagonal):
            raise np.linalg.LinAlgError("the matrix is structurally singular")  # SuperLU can crash on that.
        largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        has_strong_diagonal = np.all(diagonal >= _STRONG * largest)
        try:
            self._factors = _symmetric_mode(matrix, _THRESHOLD) if has_strong_diagonal else splu(matrix)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        self.dtype = matrix.dtype
        self.nbytes = (matrix.dtype.itemsize + 4) * self._factors.nnz

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        """Solve with the matrix, or with its adjoint, for each member of a stack."""
        columns = X.reshape(len(X), self._factors.shape[0]).T
        return self._factors.solve(columns, "H" if adjoint else "N").T.reshape(X.shape)


def _with_short_indices(matrix: sp.csc_array) -> sp.csc_array:
    """SciPy's graph routines take only 32-bit indices, as SuperLU does."""
    return sp.csc_array((matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape)


class DenseLU:
    """LAPACK's factors of a square matrix. A zero pivot raises `LinAlgError`."""

    how = "exact, by a dense LU factorisation"

    def __init__(self, matrix: NDArray) -> None:
        matrix = np.array(matrix, np.result_type(matrix.dtype, np.float64), order="F")
        getrf = linalg.get_lapack_funcs("getrf", (matrix,))
        self._factors, self._pivots, zero_pivot = getrf(matrix, overwrite_a=True)
        if zero_pivot:
            raise np.linalg.LinAlgError("a pivot is zero")
        self.dtype = matrix.dtype
        self.nbytes = matrix.nbytes

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        """Solve with the matrix, or with its adjoint, for each member of a stack."""
        columns = X.reshape(len(X), len(self._factors)).T
        pivots = self._pivots.copy()  # SciPy's getrs changes them while it runs, which another thread would see.
        solutions = linalg.lu_solve((self._factors, pivots), columns, trans=2 if adjoint else 0, check_finite=False)
        return solutions.T.reshape(X.shape)
