"""The Cholesky factor of ``SᵀS`` from a QR factorisation of a banded S, which never squares S's condition number."""

import itertools

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import linalg

#: At least this many columns are eliminated at a time. Fewer take more calls, and more take more arithmetic on zeros.
_LEAST_STEP = 32


def banded_qr(S: sp.sparray, width: int, shifts: NDArray) -> NDArray:
    """Return the lower factor of ``SᵀS + diag(shifts)``, in LAPACK's banded form. No row of S spans more than `width`.

    A dense triangle slides down the diagonal, and takes in the rows that begin in its first columns.
    """
    S = sp.csr_array(S)
    S.eliminate_zeros()
    S.sort_indices()
    size = S.shape[1]
    used = np.flatnonzero(np.diff(S.indptr))
    first = S.indices[S.indptr[used]]
    order = np.argsort(first, kind="stable")
    S = S[used[order]]
    row_of = np.repeat(np.arange(S.shape[0]), np.diff(S.indptr))

    step = max(width // 2, _LEAST_STEP)
    side = step + width
    starts = np.arange(0, size + step, step)
    roots = np.pad(np.sqrt(shifts), (0, step + side), constant_values=1)
    bands = np.zeros((width + 1, starts[-1]), order="F")
    along = np.arange(step)
    R = np.diag(roots[:side])
    for start, (top, bottom) in zip(starts, itertools.pairwise(np.searchsorted(first[order], starts)), strict=False):
        if bottom > top:
            entries = slice(S.indptr[top], S.indptr[bottom])
            rows = np.zeros((bottom - top, side), order="F")
            rows[row_of[entries] - top, S.indices[entries] - start] = S.data[entries]
            R = linalg.lapack.dtpqrt(0, _LEAST_STEP // 2, R, rows, overwrite_a=True, overwrite_b=True)[0]
        bands[:, start : start + step] = R[along, along + np.arange(width + 1)[:, None]]
        unfinished = R[step:, step:]
        R = np.diag(roots[start + step : start + step + side]).T
        R[:width, :width] = unfinished
    bands *= np.sign(bands[0])
    return bands[:, :size]
