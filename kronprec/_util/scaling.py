"""Equilibration, so that no decision on a rank, a shift or a tolerance depends on the units of a row or a column."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

#: Sizes within this factor of each other are left as they are. Scaling them would gain at most four of the normal
#: equations' sixteen digits, and would cost a copy and perhaps a structure.
EVEN = 100.0
#: The sweeps end when every norm is within this share of 1, or after so many. More would balance a nearly triangular
#: matrix better, at two products each.
_BALANCED = 0.1
_MOST_SWEEPS = 100
#: A shift grows by this factor after each failed factorisation. A smaller one would overshoot less, in more attempts.
_SHIFT_GROWTH = 100


def is_balanced(sizes: NDArray, factor: float = EVEN) -> bool:
    """Tell whether the sizes that are not zero lie within this factor."""
    return bool(sizes.max() <= factor * sizes.min(where=sizes > 0, initial=np.inf))


def reciprocal_scales(sizes: NDArray) -> NDArray:
    """Return the powers of two nearest to ``1 / sizes``, which round nothing. A size of 0 counts as the largest."""
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    return np.exp2(-np.rint(np.log2(sizes, dtype=np.float64)))


def squared(A: Any) -> Any:
    """Return ``|A|²`` entry by entry, in double precision, for a dense or a sparse matrix."""
    magnitudes = abs(A).astype(np.float64, copy=False)
    return magnitudes.power(2) if sp.issparse(A) else np.square(magnitudes, out=magnitudes)


def scaled(A: Any, rows: NDArray | None, columns: NDArray | None) -> Any:
    """Return ``diag(rows) @ A @ diag(columns)``, dense or sparse as A is. None stands for ones."""
    if rows is not None:
        A = sp.diags_array(rows) @ A if sp.issparse(A) else rows[:, None] * A
    if columns is not None:
        A = A @ sp.diags_array(columns) if sp.issparse(A) else A * columns
    return A


def equilibrate(squares: NDArray | sp.sparray) -> tuple[NDArray, NDArray] | None:
    """Return scales that equalise the norms of a matrix's rows and of its columns; or None if they are close already.

    `squares` holds the matrix's squared entries. This is Ruiz's iteration (2001) in the 2-norm, which scales a
    symmetric matrix symmetrically.
    """
    rows = np.ones(squares.shape[0])
    columns = np.ones(squares.shape[1])
    for sweep in range(_MOST_SWEEPS):
        row_norms = np.sqrt(rows * (squares @ columns))
        column_norms = np.sqrt(columns * (rows @ squares))
        if sweep == 0 and is_balanced(row_norms) and is_balanced(column_norms):
            return None
        row_norms[row_norms == 0] = 1
        column_norms[column_norms == 0] = 1
        rows /= row_norms
        columns /= column_norms
        if max(np.abs(row_norms - 1).max(), np.abs(column_norms - 1).max()) < _BALANCED:
            break
    return np.sqrt(rows), np.sqrt(columns)


def factor_shifted(factor: Callable[[NDArray], NDArray], diagonal: NDArray, rounding: float) -> NDArray:
    """Return the factor of a positive semidefinite matrix, with each diagonal entry raised by a share of itself.

    `factor` takes the raised diagonal. The share starts at `rounding`, the relative error of the matrix's entries, and
    grows until the factorisation succeeds. So the factor is that of the equilibrated matrix (van der Sluis, 1969).
    A row that holds only rounding gets the largest entry, so that its null vector is not amplified.
    """
    top = float(diagonal.max(initial=0)) or 1.0
    diagonal = np.where(diagonal > rounding**2 * top, diagonal, top)
    share = rounding
    while share < 1:
        try:
            return factor((1 + share) * diagonal)
        except np.linalg.LinAlgError:
            share *= _SHIFT_GROWTH
    return factor(diagonal.shape[-1] * diagonal)  # That dominates the rest of every row.
