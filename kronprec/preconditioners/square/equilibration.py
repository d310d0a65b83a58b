"""A square K in the units in which it is inverted, and in those in which its condition number means something."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.scaling import EVEN, equilibrate, scaled, squared
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Matrix, Term, axis_squares, kron_apply, outer, total


class Equilibrated:
    """``diag(row_scales) @ K @ diag(column_scales)``, as Kronecker terms, as a matrix, or as both.

    The scales are images, or None if K needs none. Each axis is scaled first, which keeps the terms. If the matrix's
    rows or columns still differ in size, each is scaled on its own, and the terms are dropped.
    """

    def __init__(self, dims: Shape, terms: list[Term], matrix: Matrix | None) -> None:
        self.dims = dims
        self.terms = terms
        self.matrix = matrix
        self.row_scales: NDArray | None = None
        self.column_scales: NDArray | None = None
        self._scale_axes()
        self._scale_entries()

    def adopt(self, matrix: Matrix) -> None:
        """Take the matrix that was assembled from the terms."""
        self.matrix = matrix
        self._scale_entries()

    def scale_pixels(self) -> tuple[NDArray, NDArray] | None:
        """Finish the equilibration of terms with no matrix, and return the scales of this step, which they lack.

        Every axis sees an inclusion of contrast c. So d axes divide it by c to the power d, where c would be right.
        """
        if self.matrix is not None or not self.terms or _spread(self.terms) <= EVEN:
            return None
        squares = KroneckerSum.adopt([tuple(map(squared, term)) for term in self.terms])
        found = equilibrate(_Squares(squares))
        if found is None:
            return None
        rows, columns = (scales.reshape(self.dims) for scales in found)
        self._apply(rows, columns)
        return rows, columns

    def norm(self, pixel_scales: tuple[NDArray, NDArray] | None) -> float:
        """Return a bound on the 1-norm, given what `scale_pixels` has returned."""
        if pixel_scales:
            rows, columns = pixel_scales
            return float(np.max(columns * total(kron_apply([abs(A).T for A in term], rows) for term in self.terms)))
        parts = self.terms if self.matrix is None else [(self.matrix,)]
        return float(sum(math.prod(abs(A).sum(axis=0).max() for A in term) for term in parts))

    def _scale_axes(self) -> None:
        found = [equilibrate(squares) for squares in axis_squares(self.terms)]
        if not any(found):
            return
        pairs = [pair or (np.ones(size), np.ones(size)) for pair, size in zip(found, self.dims, strict=True)]
        self.terms = [tuple(scaled(A, *pair) for A, pair in zip(term, pairs, strict=True)) for term in self.terms]
        rows, columns = zip(*pairs, strict=True)
        self._apply(outer(rows), outer(columns))

    def _scale_entries(self) -> None:
        found = None if self.matrix is None else equilibrate(squared(self.matrix))
        if found:
            self.terms = []
            rows, columns = found
            self._apply(rows.reshape(self.dims), columns.reshape(self.dims))

    def _apply(self, rows: NDArray, columns: NDArray) -> None:
        if self.matrix is not None:
            self.matrix = scaled(self.matrix, rows.ravel(), columns.ravel())
        self.row_scales = rows if self.row_scales is None else rows * self.row_scales
        self.column_scales = columns if self.column_scales is None else columns * self.column_scales


class _Squares:
    """The squared entries of a Kronecker sum, with the two products that `equilibrate` takes."""

    __array_ufunc__ = None  # So that NumPy leaves ``vector @ self`` to this class.

    def __init__(self, S: KroneckerSum) -> None:
        self.S = S
        self.shape = S.shape

    def __matmul__(self, x: NDArray) -> NDArray:
        return self.S.matvec(x)

    def __rmatmul__(self, y: NDArray) -> NDArray:
        return self.S.rmatvec(y)


def _spread(terms: list[Term]) -> float:
    """Return the greatest ratio between two rows' norms or two columns', as if no term cancelled another."""
    squares = [tuple(map(squared, term)) for term in terms]
    ratio = 1.0
    for side in 0, 1:
        sums = total(outer([np.ravel(A.sum(axis=side)) for A in term]) for term in squares)
        ratio = max(ratio, sums.max() / sums.min(where=sums > 0, initial=np.inf))
    return math.sqrt(ratio)
