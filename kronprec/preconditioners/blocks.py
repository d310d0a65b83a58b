"""Operators made of blocks: each on a diagonal has its own preconditioner, and those of a grid share one basis."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec.operators.base import Operator, flatten, pieces
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Term, dense
from kronprec.preconditioners.base import Choice, Choose, ComplexPreconditioner, Preconditioner
from kronprec.preconditioners.columns import ColumnPreconditioner
from kronprec.preconditioners.deferred import is_idle
from kronprec.structure.expression import factors, input_dims, split
from kronprec.structure.normal import Normal
from kronprec.structure.reader import UnreadableError

#: Each block of a grid gives at most this many Kronecker terms, and a grid may be this many blocks wide.
_TERMS, _WIDEST = 4, 8


def block_diagonal(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for `BlockDiag`, under the identity or under a `BlockDiag` of regularisers."""
    scale, blocks = _operands(N.K, "diagonal")
    if not blocks:
        return None
    penalty = getattr(N.penalty, "L", None)
    plain = N.penalty.name == "identity"
    factor, regularizers = (1.0, list[Any](["identity"] * len(blocks))) if plain else _operands(penalty, "diagonal")
    if not plain and [L.shape[1] for L in regularizers] != [K.shape[1] for K in blocks]:
        return None
    built: dict[tuple[int, int], Preconditioner] = {}  # Channels often share one operator.
    keys = list(zip(map(_identity, blocks), map(_identity, regularizers), strict=True))
    for key, K, L in zip(keys, blocks, regularizers, strict=True):
        if key not in built:
            built[key] = choose(Normal.read(K, N.damp * factor / scale, L), n_rhs * keys.count(key))
    # A block with no preconditioner would hold the others back.
    if any(is_idle(P) for P in built.values()):
        return None
    return lambda N: BlockPreconditioner.of(N, [built[key] for key in keys]), "K is block diagonal"


def block_grid(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a `Block` of blurs of one image size, which is a volume whose first axis counts the blocks."""
    scale, rows = _operands(N.K, "stack")
    grid = [_operands(row, "row") for row in rows]
    widths = {len(blocks) for _, blocks in grid}
    if N.penalty.name != "identity" or len(widths) != 1 or not 1 < (width := widths.pop()) <= min(len(grid), _WIDEST):
        return None
    dims, terms = max((input_dims(block) for _, blocks in grid for block in blocks), key=len), list[Term]()
    for row, (factor, blocks) in enumerate(grid):
        for column, block in enumerate(blocks):
            if len(dims) != 2 or block.shape != (math.prod(dims),) * 2:
                return None
            try:
                form = N.data.reader.form(block, dims, dims)
            except UnreadableError:
                return None
            if not form.terms or form.dimsd != dims:
                return None
            place = scale * factor * np.outer(np.eye(len(grid))[row], np.eye(width)[column])
            terms += [(place, *map(dense, term)) for term in form.terms(_TERMS, 1e-3)]
    if width > min(dims):
        return None
    return (
        lambda N: BlockPreconditioner.of(N, [ColumnPreconditioner.of(N.of(KroneckerSum.adopt(terms)))]),
        "K is a grid of blurs, which one Kronecker basis nearly diagonalises",
    )


def _identity(A: Any) -> int:
    return id(getattr(A, "wrapped", A))


def _operands(A: Operator | None, kind: str) -> tuple[float, list[Any]]:
    """Return the size of the factor and the blocks of a multiple of an expression of this kind; or no blocks."""
    scale, chain = (0.0, []) if A is None else factors(A)
    top = split(chain[0]) if len(chain) == 1 and scale else None
    return abs(scale), list(top.operands) if top and top.kind == kind else []


class BlockPreconditioner(ComplexPreconditioner):
    """``P = blockdiag(blocks)``."""

    def _build(self, N: Normal, blocks: list[Preconditioner]) -> None:
        self._describe(N, (sum(P.shape[1] for P in blocks),))
        self.blocks = blocks

    def _each(self, X: NDArray, side: int, product: Callable[[Preconditioner, NDArray], NDArray]) -> NDArray:
        parts = pieces(flatten(X), (P.shape[side] for P in self.blocks))
        return np.hstack([flatten(product(P, part)) for P, part in zip(self.blocks, parts, strict=True)])

    def _forward(self, X: NDArray) -> NDArray:
        return self._each(X, 1, Operator.apply_flat).reshape(len(X), *self.dimsd)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._each(Y, 0, lambda P, piece: P.apply_flat(piece, adjoint=True))

    def precondition(self, S: NDArray) -> NDArray:
        return self._each(S, 0, lambda P, piece: P.precondition(piece.reshape(len(piece), *P.dimsd))).reshape(S.shape)

    def _details(self) -> str:
        return ", ".join(dict.fromkeys(type(P).__name__ for P in self.blocks))
