"""Sweeps along a band in dense blocks: many solves, the QR factorisation, and the entries of the inverse.

A lower triangle C is in LAPACK's banded form, ``bands[i - j, j] = C[i, j]``.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from scipy import linalg

#: A block has at least this many columns. Fewer would save arithmetic on a narrow band, and take more calls.
LEAST_BLOCK = 48
#: Dense rows are taken about this many entries at a time.
_CHUNK = 2**21
#: The reflections that LAPACK applies together.
_REFLECTIONS = 16


def extents(rows: sp.csr_array) -> tuple[NDArray, NDArray]:
    """Return the first and the last column of each row, of which none may be empty."""
    starts = rows.indptr[:-1]
    return np.minimum.reduceat(rows.indices, starts), np.maximum.reduceat(rows.indices, starts)


def _diagonals(panel: NDArray, width: int) -> NDArray:
    """Return the view ``view[d, j] = panel[j + d, j]``. The panel needs `width` more rows than columns."""
    down, across = panel.strides
    return as_strided(panel, (width + 1, panel.shape[1]), (down, down + across))


class SortedRows:
    """The rows of a sparse matrix that are not empty, in the order of their first columns."""

    def __init__(self, matrix: sp.csr_array) -> None:
        filled = np.flatnonzero(np.diff(matrix.indptr))
        first, last = extents(matrix[filled])
        order = np.argsort(first, kind="stable")
        #: The number of each in the matrix.
        self.numbers = filled[order]
        self.width = int((last - first).max(initial=0))
        self._rows = matrix[self.numbers]
        self._before = np.searchsorted(first[order], np.arange(matrix.shape[1] + 1))

    def starting_in(self, start: int, stop: int, length: int) -> Iterator[tuple[slice, sp.csr_array]]:
        """Yield in chunks the rows whose first column is in this range, cut to `length` columns from `start`."""
        rows = self._rows
        step = max(_CHUNK // length, length)
        for top in range(self._before[start], self._before[stop], step):
            chunk = slice(top, min(top + step, self._before[stop]))
            ends = rows.indptr[top : chunk.stop + 1]
            held = slice(ends[0], ends[-1])
            arrays = rows.data[held], rows.indices[held] - start, ends - ends[0]
            yield chunk, sp.csr_array(arrays, (len(ends) - 1, length))


def solve_by_blocks(bands: NDArray, columns: NDArray, adjoint: bool) -> NDArray:
    """Divide each column by C or by Cᴴ. It works on their adjoint Z, of which BLAS can overwrite a block in place."""
    width = len(bands) - 1
    size = bands.shape[1]
    Z = np.zeros((columns.shape[1], size + width), np.result_type(bands.dtype, columns.dtype), order="F")
    Z[:, :size] = columns.T.conj()
    trsm, gemm = linalg.get_blas_funcs(("trsm", "gemm"), (Z,))
    starts = range(0, size, LEAST_BLOCK)
    whole = np.zeros((LEAST_BLOCK + width, LEAST_BLOCK), Z.dtype, order="F")
    for start in reversed(starts) if adjoint else starts:
        count = min(LEAST_BLOCK, size - start)
        panel = whole[: count + width, :count]
        _diagonals(panel, width)[...] = bands[:, start : start + count]
        own = Z[:, start : start + count]
        later = Z[:, start + count : start + count + width]
        if adjoint:
            gemm(-1.0, later, panel[count:], 1.0, own, overwrite_c=True)
            trsm(1.0, panel[:count], own, side=1, lower=True, overwrite_b=True)
        else:
            trsm(1.0, panel[:count], own, side=1, lower=True, trans_a=2, overwrite_b=True)
            gemm(-1.0, own, panel[count:], 1.0, later, trans_b=2, overwrite_c=True)
    return Z[:, :size].T.conj()


def banded_qr(matrix: sp.csr_array, shifts: NDArray | None = None) -> NDArray:
    """Return the bands of the C with ``C Cᴴ = AᴴA + diag(shifts)`` and no negative pivot, by a QR factorisation.

    Its error grows as the condition number of A, where that of Cholesky's grows as its square.
    """
    size = matrix.shape[1]
    if shifts is not None:
        matrix = sp.vstack([matrix, sp.diags_array(np.sqrt(shifts))], "csr")
    rows = SortedRows(matrix)
    width = rows.width
    block = max(width // 4, LEAST_BLOCK)
    bands = np.zeros((width + 1, size), np.result_type(matrix.dtype, np.float64), order="F")
    tpqrt = linalg.get_lapack_funcs("tpqrt", (bands,))
    unfinished = np.zeros((width, width))
    for start in range(0, size, block):
        count = min(block, size - start)
        length = min(count + width, size - start)
        R = np.zeros((length, length), bands.dtype, order="F")
        R[:width, :width] = unfinished[:length, :length]
        for _, chunk in rows.starting_in(start, start + count, length):
            below = chunk.toarray(order="F")
            R = tpqrt(0, min(_REFLECTIONS, length), R, below, overwrite_a=True, overwrite_b=True)[0]
        panel = np.zeros((count + width, count), bands.dtype)
        panel[:length] = R[:count].conj().T
        bands[:, start : start + count] = _diagonals(panel, width)
        unfinished = R[count:, count:]
    bands *= np.where(bands[0].real < 0, -1, 1)
    return bands


def inverse_roots(bands: NDArray, width: int) -> Iterator[tuple[int, int, NDArray]]:
    """Yield ``(start, stop, F)`` for each block of columns from the last, where ``Z = (C Cᴴ)⁻¹`` starts with ``F Fᴴ``.

    F has a row for each column of the block and for the `width` after it, which is at least C's own. This is
    Takahashi's recurrence in square-root form. If ``S Sᴴ`` is Z on the columns after the block, then

        F = [[C₁₁⁻ᴴ, −C₁₁⁻ᴴ C₂₁ᴴ S], [0, S]].

    On Z itself, the recurrence would lose twice as many digits under a stiff penalty.
    """
    own = len(bands) - 1
    size = bands.shape[1]
    block = max(width, LEAST_BLOCK)
    trtri, geqrt = linalg.get_lapack_funcs(("trtri", "geqrt"), (bands,))
    trsm, trmm = linalg.get_blas_funcs(("trsm", "trmm"), (bands,))
    S = np.zeros((0, 0), bands.dtype)  # A lower triangle.
    for stop in range(size, 0, -block):
        start = max(stop - block, 0)
        count = stop - start
        panel = np.zeros((count + width, count), bands.dtype, order="F")
        _diagonals(panel, own)[...] = bands[:, start:stop]
        diagonal_block = np.asfortranarray(panel[:count])
        F = np.zeros((count + len(S),) * 2, bands.dtype)
        F[:count, :count] = trtri(diagonal_block, lower=True)[0].conj().T
        if len(S):
            coupling = trmm(-1.0, S, panel[count : count + len(S)], lower=True, trans_a=2)
            F[:count, count:] = trsm(1.0, diagonal_block, coupling, side=1, lower=True).conj().T
            F[count:, count:] = S
        yield start, stop, F
        if start and width:
            reflected = geqrt(min(2 * _REFLECTIONS, width), F[:width].conj().T)[0]
            S = np.triu(reflected[:width]).conj().T


def squared_rows(A: NDArray) -> NDArray:
    """Return the squared norm of each row."""
    return np.vecdot(A, A).real


def inverse_diagonal(bands: NDArray, B: sp.csr_array | None = None) -> NDArray:
    """Return ``diag(B (C Cᴴ)⁻¹ Bᴴ)``. The work grows as the square of the longest span of a row of B."""
    if B is None:
        roots = inverse_roots(bands, len(bands) - 1)
        return np.concatenate([squared_rows(F[: stop - start]) for start, stop, F in roots][::-1])
    rows = SortedRows(B)
    diagonal = np.zeros(B.shape[0])
    for start, stop, F in inverse_roots(bands, max(len(bands) - 1, rows.width)):
        for chunk, part in rows.starting_in(start, stop, len(F)):
            diagonal[rows.numbers[chunk]] = squared_rows(part @ F)
    return diagonal


def inverse_bands(bands: NDArray, width: int) -> NDArray:
    """Return the lower bands of ``(C Cᴴ)⁻¹``, to at least this width."""
    width = max(len(bands) - 1, width)
    inverse = np.zeros((width + 1, bands.shape[1]), bands.dtype, order="F")
    for start, stop, F in inverse_roots(bands, width):
        panel = np.zeros((stop - start + width, stop - start), bands.dtype)
        panel[: len(F)] = F @ F[: stop - start].conj().T
        inverse[:, start:stop] = _diagonals(panel, width)
    return inverse
