"""An operator that samples an image: each of its rows reads a few neighbouring nodes, as interpolation does."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec.operators.base import ROUNDINGS, agree, as_operator
from kronprec.operators.products import Matrix, unraveled
from kronprec.structure.matrix import explicit
from kronprec.structure.probes import Probe

#: The nodes along each axis that linear and cubic interpolation read. Probing takes two products a node.
_WIDTHS = (2, 4)
#: A row of a sparse matrix may read this many nodes. The covariance of two rows takes the square of that in entries.
_MOST_NODES = 64
#: A node's index, found as a quotient of two products, may be this far from an integer.
_INDEX_ERROR = 0.25


@dataclass(frozen=True, eq=False)
class Sampling:
    """``y[i] = Σ shares[i] · x[nodes[i]]``, for flat images x. A short row repeats a node, with no share."""

    dims: Shape
    nodes: NDArray
    shares: NDArray

    @classmethod
    def find(cls, probe: Probe, dims: Shape) -> "Sampling | None":
        """Return the sampling that equals an operator to rounding, from its sparse matrix or from a few products."""
        A = explicit(probe.A)
        if sp.issparse(A):
            return _of_matrix(A, dims)
        if not probe.A.clinear:
            return None
        selection = probe.selection
        if selection:
            candidates = iter([cls(dims, selection.source[:, None], selection.scale[:, None])])
        else:
            candidates = filter(None, (_by_lattices(probe, dims, width) for width in _WIDTHS))
        return next((each for each in candidates if agree(probe.A, as_operator(each.matrix))), None)

    def weighted(self, rows: NDArray, roots: NDArray) -> "Sampling":
        """Return some of its rows, each times a number."""
        return Sampling(self.dims, self.nodes[rows], roots[:, None] * self.shares[rows])

    @cached_property
    def matrix(self) -> sp.csr_array:
        return _rows(self.nodes, self.shares, math.prod(self.dims))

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
    matrix = sp.csr_array((values.flatten(), columns.flatten(), width * np.arange(count + 1)), (count, size))
    matrix.sum_duplicates()
    return matrix


def _of_matrix(A: Matrix, dims: Shape) -> Sampling | None:
    lengths = np.diff(A.indptr)
    width = max(int(lengths.max()), 1)
    if width > _MOST_NODES:
        return None
    is_used = np.arange(width) < lengths[:, None]
    first = np.append(A.indices, 0)[A.indptr[:-1]]
    nodes = np.repeat(first[:, None].astype(np.intp), width, axis=1)
    shares = np.zeros(is_used.shape, np.result_type(A.dtype, np.float64))
    nodes[is_used] = A.indices
    shares[is_used] = A.data
    return Sampling(dims, nodes, shares)


def _by_lattices(probe: Probe, dims: Shape, width: int) -> Sampling | None:
    """Probe with lattices of this spacing, of which a row meets one node each.

    The product with a lattice of ones is that node's share, and the product with its indices tells which node it is.
    """
    indices = np.arange(math.prod(dims), dtype=np.float64).reshape(dims)
    found = []
    for phase in itertools.product(*(range(min(width, size)) for size in dims)):
        lattice = np.zeros(dims)
        lattice[*(slice(start, None, width) for start in phase)] = 1
        share = probe.products(lattice.reshape(1, -1))[0]
        ramp = probe.products((lattice * indices).reshape(1, -1))[0]
        quotient = np.divide(ramp, share, out=np.zeros_like(share), where=share != 0).real
        node = np.rint(quotient).clip(0, indices.size - 1)
        if np.abs(quotient - node).max() > _INDEX_ERROR:
            return None
        found.append((node.astype(np.intp), share.astype(np.result_type(share.dtype, np.float64))))
    nodes, shares = map(np.column_stack, zip(*found, strict=True))
    strongest = np.take_along_axis(nodes, np.abs(shares).argmax(axis=1, keepdims=True), axis=1)
    return Sampling(dims, np.where(shares != 0, nodes, strongest), shares)
