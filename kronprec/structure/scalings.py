"""Reading the diagonal factors on an operator's right: a Jacobian's, a support's, or an MRI scanner's coils."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec.operators.base import Operator, Weighted
from kronprec.operators.toeplitz import ScaledToeplitz, ToeplitzForm
from kronprec.structure.detector import StructureDetector
from kronprec.structure.expression import factors, object_id, product_of, split


class Scaled(NamedTuple):
    """The blocks ``B @ diag(c)`` that share one B, for each c of a stack of images."""

    B: Operator
    scales: NDArray


class _Block(NamedTuple):
    """``diag(roots) @ chain @ diag(scales)``. Either diagonal is flat, or one number."""

    roots: NDArray | float
    chain: list[Operator]
    scales: NDArray | complex


def scaled_blocks(detector: StructureDetector, dims: Shape) -> list[Scaled]:
    """Return the operator as a stack of such blocks, in any order; or nothing, if no block ends in a diagonal."""
    blocks = list(_blocks(detector, _Block(1.0, [detector.A], 1.0)))
    if not any(np.ndim(block.scales) for block in blocks):
        return []
    groups: dict[object, list[_Block]] = {}
    for block in blocks:
        key = (*map(object_id, block.chain), np.asarray(block.roots).tobytes())
        groups.setdefault(key, []).append(block)
    return [_shared(group, dims) for group in groups.values()]


def _shared(blocks: list[_Block], dims: Shape) -> Scaled:
    roots, chain, _ = blocks[0]
    B = product_of(chain)
    if np.ndim(roots):
        B = Weighted(B, np.reshape(roots, B.dimsd))
    return Scaled(B, np.array([np.broadcast_to(block.scales, B.shape[1]).reshape(dims) for block in blocks]))


def _blocks(detector: StructureDetector, whole: _Block) -> Iterator[_Block]:
    """Move the diagonals out of the ends of a chain, and split it if it is a stack."""
    roots, _, scales = whole
    chain = []
    for A in whole.chain:
        factor, operands = factors(A)
        scales = scales * abs(factor)
        chain += operands
    scales = scales * _pop_diagonals(detector, chain, -1)
    roots = roots * np.abs(_pop_diagonals(detector, chain, 0))
    rows = _rows(chain)
    if not rows:
        yield _Block(roots, chain, scales)
        return
    ends = np.cumsum([row[0].shape[0] for row in rows])[:-1]
    shares = np.split(np.asarray(roots), ends) if np.ndim(roots) else [roots] * len(rows)
    for share, row in zip(shares, rows, strict=True):
        yield from _blocks(detector, _Block(share, row, scales))


def _pop_diagonals(detector: StructureDetector, chain: list[Operator], end: int) -> NDArray | float:
    """Remove the diagonals from one end of a chain, but not its only factor, and return their product."""
    diagonal = detector.diagonal(chain[end]) if len(chain) > 1 else None
    if diagonal is None:
        return 1.0
    del chain[end]
    return diagonal * _pop_diagonals(detector, chain, end)


def _rows(chain: list[Operator]) -> list[list[Operator]]:
    """Return the chain of each block, for a stack after any number of block diagonals that match it."""
    tops = list(map(split, chain))
    if [top.kind for top in tops] != ["diagonal"] * (len(tops) - 1) + ["stack"]:
        return []
    for left, right in pairwise(tops):
        if [A.shape[1] for A in left.operands] != [A.shape[0] for A in right.operands]:
            return []
    return [list(row) for row in zip(*(top.operands for top in tops), strict=True)]


def toeplitz_form(detector: StructureDetector, dims: Shape, blocks: list[Scaled]) -> ToeplitzForm | None:
    """Return AᴴA's Toeplitz form, if it has one: for each of its scaled `blocks`, or else as a whole."""
    A = detector.A
    whole: list[tuple[Operator, NDArray | None]] = [(A, None)]
    parts = []
    for B, scales in blocks or whole:
        T = detector.normal_probe(B, dims).toeplitz
        if T is None:
            return None
        if A.dtype.kind == "c":  # B may be real.
            T = replace(T, eigenvalues=T.whole_spectrum())
        if scales is not None:
            size = np.linalg.norm(scales, axis=0).max() or 1.0
            T = ScaledToeplitz(T.grid, size**2 * T.eigenvalues, scales / size)
        parts.append(T)
    return ToeplitzForm(dims, A.dtype, parts)
