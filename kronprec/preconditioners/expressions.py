"""The rules that take an expression apart: into blocks, a change of basis, or the dual of a wide K."""

import math

import numpy as np

from kronprec.operators.base import Operator
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Term, dense
from kronprec.preconditioners.base import Choice, Choose, Preconditioner, Target, Traits, is_identity
from kronprec.preconditioners.block_spectral import MOST_ENTRIES, band_preconditioner, column_preconditioner
from kronprec.preconditioners.combinators import BlockDiagonalPreconditioner, DualPreconditioner, in_variables
from kronprec.preconditioners.race import wins_race
from kronprec.structure.detector import NoStructureError
from kronprec.structure.expression import factors, input_dims, object_id, product_of, split
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences, Regularizer, scaled
from kronprec.structure.probes import LONGEST_AXIS

#: Each block of a grid gives at most this many Kronecker terms, and no more than reach this error. The set-up grows as
#: the square of their total.
_TERMS = 4
_TERMS_RTOL = 1e-3
#: A grid may be this many blocks wide. Each basis vector has a dense matrix of that order.
_WIDEST = 8


def block_diagonal(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for `BlockDiag`, under the identity or under a `BlockDiag` of regularisers."""
    scale, blocks = _operands(N.K, "diagonal")
    if not blocks:
        return None
    regularizers: list[Regularizer]
    if N.penalty.name == "identity":
        penalty_scale = 1.0
        regularizers = ["identity"] * len(blocks)
    else:
        penalty_scale, penalty_blocks = _operands(getattr(N.penalty, "L", None), "diagonal")
        if [L.shape[1] for L in penalty_blocks] != [K.shape[1] for K in blocks]:
            return None
        regularizers = list(penalty_blocks)

    # Channels often share one operator, and then they share its preconditioner.
    keys = [(object_id(K), object_id(L)) for K, L in zip(blocks, regularizers, strict=True)]
    built: dict[tuple[int, int], Preconditioner] = {}
    for key, K, L in zip(keys, blocks, regularizers, strict=True):
        if key not in built:
            block_normal = Normal.read(K, N.damp * penalty_scale / scale, L)
            built[key] = choose(block_normal, n_rhs * keys.count(key))
    # A block with no preconditioner would hold the others back.
    if any(is_identity(P) for P in built.values()):
        return None
    return lambda N: _of_blocks(N, [built[key] for key in keys]), "K is block diagonal"


def coupled_bands(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a `BlockDiag` of blurs, one for each band of a cube, under a penalty that couples the bands."""
    scale, blocks = _operands(N.K, "diagonal")
    count, *dims = N.dims
    if len(blocks) != count or not dims or max(dims) > LONGEST_AXIS or count * N.K.shape[1] > MOST_ENTRIES:
        return None
    if any(K.shape[1] != math.prod(dims) for K in blocks) or not N.penalty.summands:
        return None
    bands = []
    for K in blocks:
        band = N.with_operator(K, tuple(dims), N.damp / scale, Differences(tuple(dims), 0))
        if len(band.data.parts) != 1 or not band.data.has_terms:
            return None
        bands += scaled(scale, band.data.squares(_TERMS, _TERMS_RTOL))
    P = band_preconditioner(N, bands)
    if not wins_race(N.without_guesses(), P):  # One basis may not suit all the bands.
        return None
    return lambda N: P.with_traits(measured=True), "K is block diagonal, and L couples its blocks"


def block_grid(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a `Block` of blurs of one image size, which is a volume whose first axis counts the blocks."""
    scale, rows = _operands(N.K, "stack")
    grid = [_operands(row, "row") for row in rows]
    widths = {len(blocks) for _, blocks in grid}
    if N.penalty.name != "identity" or len(widths) != 1:
        return None
    (width,) = widths
    if not 1 < width <= min(len(grid), _WIDEST):
        return None
    dims = max((input_dims(block) for _, blocks in grid for block in blocks), key=len)
    terms = list[Term]()
    for row, (factor, blocks) in enumerate(grid):
        for column, block in enumerate(blocks):
            if len(dims) != 2 or block.shape != (math.prod(dims),) * 2:
                return None
            try:
                structure = N.data.detector.form(block, dims, dims)
            except NoStructureError:
                return None
            if not structure.terms or structure.dimsd != dims:
                return None
            place = np.zeros((len(grid), width))
            place[row, column] = scale * factor
            terms += [(place, *map(dense, term)) for term in structure.terms(_TERMS, _TERMS_RTOL)]
    if width > min(dims):
        return None

    def build(N: Normal) -> Preconditioner:
        volume = N.of(KroneckerSum.adopt(terms))
        return _of_blocks(N, [column_preconditioner(volume)])

    return build, "K is a grid of blurs, which one Kronecker basis nearly diagonalises"


def _of_blocks(N: Normal, blocks: list[Preconditioner]) -> Preconditioner:
    names = ", ".join(dict.fromkeys(P.traits.name for P in blocks))
    return BlockDiagonalPreconditioner(Target.of(N), Traits("BlockPreconditioner", names), blocks)


def _operands(A: Operator | None, kind: str) -> tuple[float, list[Operator]]:
    """Return ``|c|`` and the blocks, if A is c times an expression of this kind; or else no blocks."""
    if A is None:
        return 0.0, []
    scale, chain = factors(A)
    if len(chain) != 1 or not scale:
        return 0.0, []
    expression = split(chain[0])
    if expression.kind != kind:
        return 0.0, []
    return abs(scale), list(expression.operands)


def change_of_basis(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for an orthogonal W on the right, under the identity: ``K = B W`` has ``N = Wᴴ (BᴴB + damp²) W``."""
    scale, chain = factors(N.K)
    if N.penalty.name != "identity" or len(chain) < 2:
        return None
    W = chain[-1]
    if W.shape[0] != W.shape[1]:
        return None
    probe = N.data.detector.probe(W)
    gram = probe.isometry  # WᴴW is this multiple of the identity, if it is one.
    if not gram or (probe.real and probe.selection and N.data.parts):
        return None
    B = product_of(chain[:-1]).dot(abs(scale) * math.sqrt(gram))
    inner = choose(N.of(B), n_rhs)
    if is_identity(inner):
        return None
    return lambda N: in_variables(N, W.H, inner, gram**-0.5), "K ends in an orthogonal change of basis"


def dual(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a wide K under the identity, whose KKᴴ is smaller than KᴴK and may have more structure."""
    if N.penalty.name != "identity" or N.K.shape[0] >= N.K.shape[1] or N.data.parts:
        return None
    _, chain = factors(N.K)
    if len(chain) == 1 and split(chain[0]).kind == "leaf":
        return None  # A single operator's adjoint shows no more structure than it did itself.
    data_dims = N.dimsd if len(N.dimsd) > 1 else None
    # A guess is better made for KᴴK, whose images have a known shape.
    inner = choose(Normal.read(N.K.H, N.damp, "identity", data_dims).without_guesses(), n_rhs)
    if is_identity(inner):
        return None
    traits = Traits("DualPreconditioner", f"{inner.traits.name} for KKᴴ + damp²I")
    P = DualPreconditioner(Target.of(N), traits, N.K, inner, 1 / N.norm)
    # The form that a stock solver gets squares the errors of a guess.
    if inner.traits.measured and not wins_race(N.without_guesses(), P):
        return None
    return lambda N: P, "K is wide, and KKᴴ has a structure that KᴴK lacks"
