"""Pieces of ``AᵀWB``, for Kronecker products A and B and a weight W on each pixel, by one axis at a time.

No row of A or B is formed. These are the array methods of Currie, Durbán and Eilers (J. R. Stat. Soc. B 68, 2006).
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec.operators.products import Matrix, Term, kron_apply, outer

#: For each axis, the index there of each chosen column of a Kronecker product.
Indices = tuple[Any, ...]
#: One level of the tree of columns: each node's parent and its index along the axis, and the factor's columns as rows.
Level = tuple[NDArray, NDArray, NDArray]
#: The last axis is summed over this many entries at a time. Smaller blocks take more calls, and larger ones leave the
#: cache.
_CACHED = 2**19


def weighted_diagonal(A: Term, weights: NDArray | float, B: Term) -> NDArray:
    """Return the diagonal, as an image. The factors are dense."""
    if not np.ndim(weights):
        return weights * outer([np.einsum("ij,ij->j", F, G) for F, G in zip(A, B, strict=True)])
    return kron_apply([(F * G).T for F, G in zip(A, B, strict=True)], np.asarray(weights))


def weighted_block(A: Term, weights: NDArray | float, B: Term, rows: Indices, columns: Indices) -> NDArray:
    """Return some rows and columns. The factors are dense. Unless W is one number, the rows come in C order."""
    if not np.ndim(weights):
        grams = (F[:, : i.max() + 1].T @ G[:, : j.max() + 1] for F, G, i, j in zip(A, B, rows, columns, strict=True))
        blocks = (gram[i][:, j] for gram, i, j in zip(grams, rows, columns, strict=True))
        return weights * reduce(np.multiply, blocks)
    # Columns that agree on their first indices share the sums along those axes, so they form a tree.
    levels = []
    nodes = np.zeros_like(columns[0])
    for G, index in zip(B, columns, strict=True):
        _, first, children = np.unique(nodes * G.shape[1] + index, return_index=True, return_inverse=True)
        levels.append((nodes[first], index[first], np.ascontiguousarray(G[:, : index.max() + 1].T)))
        nodes = children
    return np.vstack(list(_contract(np.reshape(weights, (1, -1)), A, rows, levels)))[:, nodes]


def _contract(sums: NDArray, A: Term, rows: Indices, levels: Sequence[Level]) -> Iterator[NDArray]:
    """Sum along the next axis. `sums` has a row for each node of the last level, over the axes that are left."""
    parents, index, vectors = levels[0]
    deeper = levels[1:]
    wanted, starts = np.unique(rows[0], return_index=True)
    left = A[0].T[wanted]
    if not deeper:
        step = _CACHED // left.shape[1] + 1
        parts = (slice(start, start + step) for start in range(0, len(index), step))
        yield np.hstack([left @ (sums[parents[part]] * vectors[index[part]]).T for part in parts])
        return
    sums = sums.reshape(len(sums), len(A[0]), -1)
    right = vectors[index]
    reduced: Iterable[NDArray]
    if len(sums) == 1:
        reduced = ((vector * right) @ sums[0] for vector in left)
    else:
        reduced = (left @ (sums[parents] * right[..., None])).swapaxes(0, 1)
    for each, (start, end) in zip(reduced, itertools.pairwise([*starts, None]), strict=True):
        yield from _contract(each, A[1:], tuple(index[start:end] for index in rows[1:]), deeper)


def windows(matrices: Sequence[Matrix]) -> tuple[NDArray, int]:
    """Return the first column that each row uses in any of the matrices, and how far beyond it a row may reach."""
    pattern = sp.csr_array(sum(map(abs, matrices[1:]), abs(matrices[0])))
    used = np.diff(pattern.indptr) > 0
    first = np.zeros(len(used), np.intp)
    if not used.any():
        return first, 0
    first[used] = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1][used])
    radius = int(np.max(np.maximum.reduceat(pattern.indices, pattern.indptr[:-1][used]) - first[used]))
    return np.minimum(first, pattern.shape[1] - 1 - radius), radius


def weighted_stencil(A: Term, weights: NDArray | float, B: Term, spans: Sequence[tuple[NDArray, int]]) -> NDArray:
    """Return ``Z[δ₀, i₀, δ₁, i₁, …]``, the entry in row i and column ``i + δ − radius``.

    `spans` holds each axis's `windows`.
    """
    pairs = [_neighbours(F, G, *span) for F, G, span in zip(A, B, spans, strict=True)]
    if np.ndim(weights):
        sums = kron_apply(pairs, np.asarray(weights))
    else:
        sums = weights * outer([pair.sum(axis=1) for pair in pairs])
    sides = ((2 * radius + 1, F.shape[1]) for F, (_, radius) in zip(A, spans, strict=True))
    return sums.reshape(*itertools.chain(*sides))


def _neighbours(F: Matrix, G: Matrix, first: NDArray, radius: int) -> sp.csc_array:
    """Return the product of each column of F with each nearby column of G, as a row."""
    count, size = F.shape
    near = np.arange(radius + 1)
    left = _windowed(sp.coo_array(F), first, radius)
    right = _windowed(sp.coo_array(G), first, radius)
    places = (radius + near - near[:, None]) * size + near[:, None] + first[:, None, None]
    entries = left[:, :, None] * right[:, None]
    starts = len(near) ** 2 * np.arange(count + 1)
    return sp.csc_array((entries.ravel(), places.ravel(), starts), ((2 * radius + 1) * size, count))


def _windowed(F: sp.coo_array, first: NDArray, radius: int) -> NDArray:
    rows = np.zeros((F.shape[0], radius + 1))
    used = F.data != 0
    np.add.at(rows, (F.row[used], F.col[used] - first[F.row[used]]), F.data[used])
    return rows
