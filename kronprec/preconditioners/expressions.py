"""The rules that take an expression apart: into blocks, a change of basis, or the dual of a wide K."""

import math
from functools import reduce
from typing import Any

import numpy as np

from kronprec.operators.base import Operator
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Term, dense
from kronprec.preconditioners.base import Choice, Choose, Preconditioner, Target, Traits, is_idle
from kronprec.preconditioners.block_spectral import column_preconditioner
from kronprec.preconditioners.combinators import BlockDiagonalPreconditioner, DualPreconditioner, in_variables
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
    return lambda N: _of_blocks(N, [built[key] for key in keys]), "K is block diagonal"


def block_grid(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a `Block` of blurs of one image size, which is a volume whose first axis counts the blocks."""
    scale, rows = _operands(N.K, "stack")
    grid = [_operands(row, "row") for row in rows]
    widths = {len(blocks) for _, blocks in grid}
    if N.penalty.name != "identity" or len(widths) != 1 or not 1 < (width := widths.pop()) <= min(len(grid), _WIDEST):
        return None
    dims = max((input_dims(block) for _, blocks in grid for block in blocks), key=len)
    terms = list[Term]()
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
        lambda N: _of_blocks(N, [column_preconditioner(N.of(KroneckerSum.adopt(terms)))]),
        "K is a grid of blurs, which one Kronecker basis nearly diagonalises",
    )


def _of_blocks(N: Normal, blocks: list[Preconditioner]) -> Preconditioner:
    names = ", ".join(dict.fromkeys(P.traits.name for P in blocks))
    return BlockDiagonalPreconditioner(Target.of(N), Traits("BlockPreconditioner", names), blocks)


def _identity(A: Any) -> int:
    return id(getattr(A, "wrapped", A))


def _operands(A: Operator | None, kind: str) -> tuple[float, list[Any]]:
    """Return the size of the factor and the blocks of a multiple of an expression of this kind; or no blocks."""
    scale, chain = (0.0, []) if A is None else factors(A)
    top = split(chain[0]) if len(chain) == 1 and scale else None
    return abs(scale), list(top.operands) if top and top.kind == kind else []


def change_of_basis(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for an orthogonal W on the right, under the identity: ``K = B W`` has ``N = Wᴴ (BᴴB + damp²) W``."""
    scale, chain = factors(N.K)
    if N.penalty.name != "identity" or len(chain) < 2 or (W := chain[-1]).shape[0] != W.shape[1]:
        return None
    probe = N.data.reader.probe(W)
    gram = probe.isometry
    if not gram or (probe.real and probe.selection and N.data.parts):
        return None
    inner = choose(N.of(reduce(Operator.dot, chain[:-1]).dot(abs(scale) * math.sqrt(gram))), n_rhs)
    if is_idle(inner):
        return None
    return lambda N: in_variables(N, W.H, inner, gram**-0.5), "K ends in an orthogonal change of basis"


def dual(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a wide K under the identity, whose KKᴴ is smaller than KᴴK and may have more structure."""
    if N.penalty.name != "identity" or N.K.shape[0] >= N.K.shape[1] or N.data.parts:
        return None
    if all(split(factor).kind == "leaf" for factor in factors(N.K)[1]) and len(factors(N.K)[1]) == 1:
        return None  # A leaf's adjoint shows no more than the leaf did.
    inner = choose(Normal.read(N.K.H, N.damp, "identity", N.dimsd if len(N.dimsd) > 1 else None), n_rhs)
    if is_idle(inner):
        return None
    traits = Traits("DualPreconditioner", f"round {inner.traits.name}")
    reason = "K is wide, and KKᴴ has a structure that KᴴK lacks"
    return lambda N: DualPreconditioner(Target.of(N), traits, N.K, inner, 1 / N.norm), reason
