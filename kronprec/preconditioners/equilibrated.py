"""A square K with its rows and columns brought to one size, before anything is decided about it."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._scaling import equilibrate, scaled, squared
from kronprec.kronecker.products import Matrix, Term, axis_squares, dense, outer, sparse_kron, total


class Equilibrated:
    """``diag(row_scales) @ K @ diag(column_scales)``, as Kronecker terms, as a matrix, or as both.

    The scales are images, or None for a K that is even. Each axis is scaled first, which keeps the terms. If that
    leaves the matrix uneven, it is scaled entry by entry and the terms are dropped.
    """

    def __init__(self, dims: Shape, terms: list[Term], matrix: Matrix | None) -> None:
        self.dims = dims
        self.terms = terms
        self.matrix = matrix
        self.row_scales: NDArray | None = None
        self.column_scales: NDArray | None = None
        self._scale_axes()
        self._scale_entries()

    def assemble(self, sparse: bool) -> None:
        """Form the matrix from the terms, which must have one axis unless they are `sparse`."""
        self.matrix = total(sparse_kron(term) if sparse else dense(term[0]) for term in self.terms)
        self._scale_entries()

    def norm(self) -> float:
        """Return a bound on the 1-norm."""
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
            self._apply(*(scales.reshape(self.dims) for scales in found))

    def _apply(self, rows: NDArray, columns: NDArray) -> None:
        if self.matrix is not None:
            self.matrix = scaled(self.matrix, rows.ravel(), columns.ravel())
        self.row_scales = rows if self.row_scales is None else rows * self.row_scales
        self.column_scales = columns if self.column_scales is None else columns * self.column_scales
