"""An operator that samples an image: each of its rows reads a few neighbouring nodes, as interpolation does."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec.operators.base import ROUNDINGS, Operator
from kronprec.operators.products import unraveled
from kronprec.structure.entries import count_entries, exact_terms, expanded

#: A row may read this many nodes. The covariance of two rows takes the square of that in entries.
_MOST_NODES = 64


@dataclass(frozen=True, eq=False)
class Sampling:
    """``y[i] = Σ shares[i] · x[nodes[i]]``, for flat images x. A short row repeats a node, with no share."""

    dims: Shape
    nodes: NDArray
    shares: NDArray

    @classmethod
    def find(
        cls, A: Operator, dims: Shape, rows: NDArray | None = None, roots: NDArray | None = None
    ) -> "Sampling | None":
        """Return the sampling that equals A to rounding, if there is one; or some of its rows, times their `roots`."""
        terms = exact_terms(A, dims) if A.clinear else None
        if terms is None or count_entries(terms) > _MOST_NODES * A.shape[0]:
            return None
        matrix = expanded(terms) if rows is None else expanded(terms)[rows]
        lengths = np.diff(matrix.indptr)
        width = max(int(lengths.max()), 1)
        if width > _MOST_NODES:
            return None
        is_used = np.arange(width) < lengths[:, None]
        first = np.append(matrix.indices, 0)[matrix.indptr[:-1]]
        nodes = np.repeat(first[:, None].astype(np.intp), width, axis=1)
        shares = np.zeros(is_used.shape, matrix.dtype)
        nodes[is_used] = matrix.indices
        shares[is_used] = matrix.data
        return cls(dims, nodes, shares if roots is None else roots[:, None] * shares)

    @cached_property
    def matrix(self) -> sp.csr_array:
        return _rows(self.nodes, self.shares, math.prod(self.dims))

    def as_averages(self) -> sp.csr_array | None:
        """Return the matrix with no negative share and the same row sums, if the positive shares prevail."""
        if self.shares.dtype.kind == "c":
            return None
        positive = self.shares.clip(0)
        sums = self.shares.sum(axis=1, keepdims=True)
        positive_sums = positive.sum(axis=1, keepdims=True)
        if np.any(2 * sums < positive_sums):
            return None
        return _rows(self.nodes, positive * sums / np.where(sums > 0, positive_sums, 1), math.prod(self.dims))

    def positions(self, coordinates: list[NDArray]) -> NDArray:
        """Return where each row samples, given the nodes' coordinates along each axis."""
        sizes = np.abs(self.shares) + np.finfo(np.float64).tiny
        indices = unraveled(self.nodes, self.dims)
        means = [np.average(line[at], axis=1, weights=sizes) for line, at in zip(coordinates, indices, strict=True)]
        return np.column_stack(means)

    def by_axis(self) -> list[sp.csr_array] | None:
        """Return a matrix for each axis, if each row is the Kronecker product of its rows in those."""
        sums = self.shares.sum(axis=1, keepdims=True)
        normalized = self.shares / np.where(sums == 0, 1, sums)
        indices = unraveled(self.nodes, self.dims)
        lines = [_rows(at, normalized, size) for at, size in zip(indices, self.dims, strict=True)]
        rows = np.broadcast_to(np.arange(len(sums))[:, None], self.nodes.shape).ravel()
        predicted = np.prod([H[rows, at.ravel()] for H, at in zip(lines, indices, strict=True)], axis=0)
        misses = np.abs(predicted.reshape(normalized.shape) - normalized)[self.shares != 0]
        if not sums[self.shares.any(axis=1)].all() or misses.max(initial=0) > ROUNDINGS * np.finfo(sums.dtype).eps:
            return None
        return [sp.csr_array(lines[0] * sums), *lines[1:]]


def _rows(columns: NDArray, values: NDArray, size: int) -> sp.csr_array:
    """Return the matrix that has these values in these columns of each row. Repeated ones are added."""
    count, width = columns.shape
    index = np.int32 if max(size, columns.size) < 2**31 else np.int64  # Short indices make the products faster.
    starts = width * np.arange(count + 1, dtype=index)
    matrix = sp.csr_array((values.flatten(), columns.astype(index).ravel(), starts), (count, size))
    matrix.sum_duplicates()
    return matrix
