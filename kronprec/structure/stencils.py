"""Reading a sparse matrix of differences on a grid as Kronecker terms, from its entries alone.

Such a matrix is mostly made by `scipy.sparse.kron` and `kronsum`, and stacked by `vstack`. Probing cannot find where
its blocks end, and loses a light block beside a heavy one. But each row shows the axes along which it reaches, which
name its block, and its first and last pixel along each, which name its place there. So the rows may come in any order,
some may be missing, and each may have a weight.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.random import generator
from kronprec.operators.products import Term, outer

#: A matrix is read if this share of its rows sum to zero. That allows for edges, and for an identity in the stack.
_DIFFERENCES = 1 / 3
#: That share is judged from so many rows.
_SAMPLED_ROWS = 1000
#: A row sums to zero if its sum is below this share of its magnitudes', which allows for single precision.
_ZERO_SUM = 1e-6
#: The most entries in a mean row. Longer ones are no stencil.
LONGEST_ROW = 64
#: The most blocks, and the most terms in one. The set-up of a preconditioner grows with both.
_MOST_BLOCKS = 12
_MOST_TERMS = 9
#: A block's grid of rows, or of entries, may be this many times larger than what is stored of it.
_MOST_FILL = 32
#: Entries are equal if they differ by at most so many roundings.
_ROUNDINGS = 64


class RowBlock(NamedTuple):
    """Some rows of a matrix: the outputs of a Kronecker sum at the flat `places`, times `scales`."""

    terms: list[Term]
    rows: NDArray
    places: NDArray
    scales: NDArray

    def weights(self, row_weights: NDArray | float) -> NDArray | float:
        """Return the weight of each of the sum's outputs, or the one that they share, given the matrix's rows'."""
        weights = np.zeros([A.shape[0] for A in self.terms[0]])
        weights.flat[self.places] = self.scales**2 * (
            np.ravel(row_weights)[self.rows] if np.ndim(row_weights) else row_weights
        )
        return weights if np.ptp(weights) else float(weights.flat[0])


def takes_differences(A: sp.csr_array) -> bool:
    """Tell whether the rows are short and real, and many of them ignore a constant."""
    if A.dtype.kind == "c" or not 0 < A.nnz <= LONGEST_ROW * A.shape[0]:
        return False
    A = A[generator().integers(A.shape[0], size=_SAMPLED_ROWS)]
    sizes = abs(A).sum(axis=1)
    sums_to_zero = np.abs(A.sum(axis=1)) < _ZERO_SUM * sizes
    return bool(sums_to_zero.sum() >= _DIFFERENCES * np.count_nonzero(sizes))


def stencil_blocks(A: sp.csr_array, dims: Shape) -> list[RowBlock]:
    """Return the blocks that hold all of a canonical matrix's rows but those of zeros; or none."""
    rounding = _ROUNDINGS * float(np.finfo(A.dtype).eps)
    A = A.astype(np.float64)
    A.eliminate_zeros()
    rows = np.flatnonzero(np.diff(A.indptr))
    pixels = _pixels(A, dims)
    first = np.array([np.minimum.reduceat(index, A.indptr[rows]) for index in pixels])
    last = np.array([np.maximum.reduceat(index, A.indptr[rows]) for index in pixels])
    if len(dims) == 1:  # A signal's matrix is its own only term. One with wide rows belongs to an image or a graph.
        is_banded = np.max(last - first) <= LONGEST_ROW
        return [RowBlock([(A[rows],)], rows, np.arange(len(rows)), np.ones(len(rows)))] if is_banded else []

    blocks: list[RowBlock] = []
    for members, places in _grids(first, last, dims):
        block = _block(A, rows[members], places, dims, rounding) if len(blocks) < _MOST_BLOCKS else None
        if block is None:
            return []
        blocks.append(block)
    return blocks


def _pixels(A: sp.csr_array, dims: Shape) -> list[NDArray]:
    """Return the index of each entry's column along each axis. NumPy's `unravel_index` takes thrice as long."""
    indices = [A.indices]
    for size in dims[:0:-1]:
        quotient = indices[0] // size
        indices[:1] = [quotient, indices[0] - size * quotient]
    return indices


def _grids(first: NDArray, last: NDArray, dims: Shape) -> Iterator[tuple[NDArray, list[NDArray]]]:
    """Yield each block's rows, and their places along each axis. A row whose place is taken goes to a later block."""
    kinds = 2 ** np.arange(len(dims)) @ (last > first)
    spans = first * np.array(dims)[:, None] + last
    for kind in np.unique(kinds):
        waiting = np.flatnonzero(kinds == kind)
        while len(waiting):
            places = [_numbered(each[waiting])[1] for each in spans]
            taken, flat = _numbered(np.ravel_multi_index(places, [each.max() + 1 for each in places]))
            chosen = np.empty_like(taken)
            chosen[flat[::-1]] = np.arange(len(flat))[::-1]  # The first row at each place.
            yield waiting[chosen], [each[chosen] for each in places]
            waiting = np.delete(waiting, chosen)


def _numbered(keys: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct keys, and each key's number among them. Keys of a small range need no sorting."""
    if keys.max() > _MOST_FILL * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.zeros(keys.max() + 1, bool)
    is_used[keys] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[keys]


def _block(A: sp.csr_array, rows: NDArray, places: list[NDArray], dims: Shape, rounding: float) -> RowBlock | None:
    """Return these rows as one Kronecker product with a scale for each row, or else as a short sum."""
    dimsd = tuple(int(each.max()) + 1 for each in places)
    if math.prod(dimsd) > _MOST_FILL * max(len(rows), math.prod(dims)):
        return None
    A = A[rows]
    row_of = np.repeat(np.arange(len(rows)), np.diff(A.indptr))
    pixels = _pixels(A, dims)
    # An entry of A is one entry of each factor. Those are numbered, by their row and their column.
    keys = [place[row_of] * size + pixel for place, pixel, size in zip(places, pixels, dims, strict=True)]
    patterns, numbers = zip(*map(_numbered, keys), strict=True)

    def term(entries: list[NDArray]) -> Term:
        shapes = zip(dimsd, dims, strict=True)
        triples = zip(entries, patterns, shapes, strict=True)
        return tuple(sp.csr_array((values, np.divmod(at, shape[1])), shape) for values, at, shape in triples)

    flat_places = np.ravel_multi_index(places, dimsd)
    # In a product, a row over its first entry is the product of the factors' rows over theirs.
    leading = A.data[A.indptr[:-1]]
    relative = A.data / leading[row_of]
    is_first = np.array([pixel == np.repeat(pixel[A.indptr[:-1]], np.diff(A.indptr)) for pixel in pixels])
    entries = [np.zeros(len(pattern)) for pattern in patterns]
    for axis, (values, number) in enumerate(zip(entries, numbers, strict=True)):
        on_axis = np.delete(is_first, axis, axis=0).all(axis=0)
        values[number[on_axis]] = relative[on_axis]
    predicted = math.prod(values[number] for values, number in zip(entries, numbers, strict=True))
    product = term(entries)
    count = math.prod(np.diff(F.indptr)[place] for F, place in zip(product, places, strict=True))
    if np.sum(count) == A.nnz and np.all(np.abs(predicted - relative) <= rounding * np.abs(relative)):
        return _with_scales_in_factors(RowBlock([product], rows, flat_places, leading), rounding)

    if math.prod(map(len, patterns)) > _MOST_FILL * A.nnz:
        return None
    rearranged = np.zeros([len(pattern) for pattern in patterns])
    rearranged[numbers] = A.data
    crosses = _crosses(rearranged, rounding * np.abs(A.data).max())
    if not 0 < len(crosses) <= _MOST_TERMS:
        return None
    return RowBlock(list(map(term, crosses)), rows, flat_places, np.ones(len(rows)))


def _with_scales_in_factors(block: RowBlock, rounding: float) -> RowBlock:
    """Move the rows' scales into the factors, if they are a product of one vector for each axis."""
    (factors,) = block.terms
    scales = np.zeros([F.shape[0] for F in factors])
    scales.flat[block.places] = block.scales
    lines = _cross(scales)
    if np.any(np.abs(outer(lines) - scales) > rounding * np.abs(scales)):
        return block
    term = tuple(sp.diags_array(line) @ F for line, F in zip(lines, factors, strict=True))
    return RowBlock([term], block.rows, block.places, np.ones(len(block.rows)))


def _cross(T: NDArray) -> list[NDArray]:
    """Return the lines through T's largest entry, scaled so that their outer product agrees with T on them."""
    at = np.unravel_index(np.argmax(np.abs(T)), T.shape)
    lines = [np.moveaxis(T, axis, -1)[at[:axis] + at[axis + 1 :]] / T[at] for axis in range(T.ndim)]
    return [T[at] * lines[0], *lines[1:]]


def _crosses(T: NDArray, tolerance: float) -> list[list[NDArray]]:
    """Write T as a sum of outer products, by Gaussian elimination with complete pivoting; or return none."""
    if T.ndim == 1:
        return [[T]]
    rest = T.reshape(len(T), -1).copy()
    found: list[list[NDArray]] = []
    while np.abs(rest).max() > tolerance:
        column, row = _cross(rest)
        rest -= np.outer(column, row)
        later = _crosses(row.reshape(T.shape[1:]), tolerance / np.abs(column).max())
        found += [[column, *each] for each in later]
        if not later or len(found) > _MOST_TERMS:
            return []
    return found
