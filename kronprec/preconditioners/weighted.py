"""The corner for pixel weights and holes, which grows as the iteration shows the need.

With even weights N is diagonal, or nearly, in a Kronecker basis. Uneven ones couple only those of its columns on which
the data outweighs the penalty, which are few. So the columns are reordered by that ratio, and the first are factored.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.memory import BLOCK_LIMIT, fits
from kronprec._util.precision import single_suffices
from kronprec._util.random import generator
from kronprec.operators.base import Precisions
from kronprec.operators.contraction import weighted_block, weighted_diagonal
from kronprec.operators.products import Term, in_basis
from kronprec.preconditioners.banded import Stencil
from kronprec.preconditioners.base import KroneckerPreconditioner, Preconditioner, Successor, reciprocal
from kronprec.preconditioners.corner import Corner, CorneredPreconditioner
from kronprec.preconditioners.cosine import CosinePreconditioner
from kronprec.preconditioners.deferred import CHEAP, iterations_for
from kronprec.preconditioners.holes import HolePreconditioner, Holes
from kronprec.preconditioners.pencil import PencilPreconditioner
from kronprec.structure.description import Summand
from kronprec.structure.normal import Normal

#: Below this ratio of the data to the penalty, a column in the corner saves no iteration.
_COUPLED = 0.02
#: The smallest corner. Each is twice the last.
_FIRST = 128
#: A corner of this size takes about as long as the iterations that go with it, on a few hundred pixels a side.
_AFFORDABLE = 1024
#: A band that costs at most this many iterations is factored at once: the corner and its iterations take as long.
_AT_ONCE = 32
#: L is sparse if LᵀL reaches at most this far. SuperLU then takes about so many bytes for each pixel and step of reach.
_SPARSE, _FILL = 4, 1000
#: An operation that waits for memory takes as long as so many of a matrix product's, and one of a banded factorisation.
_ON_MEMORY, _ON_BANDS = 20, 2
#: SuperLU takes as long as so many for each pixel in a hole, and step of reach. Set by hand, on two problems.
_ON_HOLES = 4e4


def weighted_grid(N: Normal, n_rhs: int) -> Preconditioner:
    """Return the band's factor, the diagonal or the first corner, whichever is at hand in a few iterations' time."""
    ladder = Ladder(N, n_rhs)
    N.data.reader.forget()
    if ladder.band_cost * n_rhs <= _AT_ONCE:
        return ladder.stencil.factored()
    if holes := _holes(N, ladder):
        P = HolePreconditioner.of(N, holes, holes.pixels[:0])
        P.successor = Successor(ladder.holes_cost(holes), partial(HolePreconditioner.of, N, holes, holes.pixels))
        return P
    rank, coupled = _FIRST, np.count_nonzero(ladder.rotated.ratios > _COUPLED)
    while rank < coupled and ladder.cost(0, 2 * rank) <= CHEAP:
        rank *= 2
    return ladder.step(Corner(np.empty(0, np.intp)), rank)


def _holes(N: Normal, ladder: "Ladder") -> Holes | None:
    """Return the holes, if the pixels leave a smaller ratio out than a corner of waves would, and their factor fits."""
    if N.data.convolves or N.penalty.name == "identity" or ladder.stencil.reach > _SPARSE:
        return None
    seen, greatest = np.ravel(sum(each.weights for each in N.summands[0])), ladder.rotated.greatest
    if greatest / (np.median(seen[seen > 0]) * np.mean(seen > 0)) > ladder.rotated.beyond(_AFFORDABLE):
        return None
    holes = Holes(N, greatest)
    # SuperLU's factor holds a dense triangle for each cut through a hole, which is as thick as L reaches.
    cut, entries = ladder.stencil.reach * holes.section(), ladder.stencil.reach * len(holes.pixels)
    return holes if cut <= 2 * _AFFORDABLE and fits(_FILL * (entries + cut**2 / 8)) else None


@dataclass(frozen=True)
class Coupling:
    """One pair of terms of a summand, in the basis: ``AᵀWB``."""

    A: Term
    weights: Any
    B: Term

    def is_diagonal(self) -> bool:
        """Tell whether it would be so with even weights."""
        for F, G in zip(self.A, self.B, strict=True):
            z, diagonal = generator().standard_normal(F.shape[1]), np.einsum("ij,ij->j", F, G)
            if np.abs(F.T @ (G @ z) - diagonal * z).max() > 1e-9 * np.abs(diagonal).max():
                return False
        return True


class Rotated:
    """N in a Kronecker basis: its diagonal, and whatever else it holds."""

    def __init__(self, N: Normal) -> None:
        self.basis = _basis(N)
        V = self.basis.dense_bases()
        data, penalty = (_couplings(summands, V) for summands in N.summands)
        seen, smoothed = (sum(weighted_diagonal(c.A, c.weights, c.B) for c in each) for each in (data, penalty))
        smoothed = np.maximum(smoothed, 1e-14 * np.maximum(seen, np.max(smoothed)))
        self.weights = Precisions(reciprocal(seen + smoothed))
        #: The data over the penalty on each column, and the penalty's greatest value.
        self.ratios, self.greatest = np.ravel(seen / smoothed), float(smoothed.max())
        #: The greatest weight over the mean one. Where it lies, the ratios are so much greater.
        self.peak = max(float(np.max(each.weights) / np.mean(each.weights)) for each in data)
        diagonal = {id(each): each.is_diagonal() for each in data + penalty}
        self._couplings = [each for each in data + penalty if np.ndim(each.weights) or not diagonal[id(each)]]
        #: Where the basis is exact for even weights, the ratios with every weight at the greatest; otherwise None.
        self._bounds = None
        if all(diagonal.values()) and not any(np.ndim(each.weights) for each in penalty) and not _is_truncated(N):
            self._bounds = np.ravel(sum(weighted_diagonal(c.A, np.max(c.weights), c.B) for c in data) / smoothed)

    @property
    def pairs(self) -> int:
        """How many contractions a block takes."""
        return len(self._couplings)

    def leading(self, chosen: NDArray, rank: int) -> NDArray:
        """Return the `chosen` columns, followed by the most coupled of the others, in C order."""
        ratios = self.ratios.copy()
        ratios[chosen] = -1
        return np.append(chosen, np.sort(np.argpartition(-ratios, rank - len(chosen) - 1)[: rank - len(chosen)]))

    def beyond(self, rank: int) -> float:
        """Return about the greatest ratio that a corner leaves out."""
        return float(np.partition(self.ratios, -rank - 1)[-rank - 1]) if rank < self.ratios.size else 0.0

    def least(self, columns: NDArray) -> float:
        """Return a lower bound on MN, or 0.

        If the data is at most ρ times the penalty outside the corner, each of M⁻¹'s two blocks is at most (1 + ρ)N.
        """
        return 0.0 if self._bounds is None else 0.5 / (1 + float(np.delete(self._bounds, columns).max(initial=0)))

    def block(self, columns: NDArray, rows: slice) -> NDArray:
        """Return some rows of the corner, up to the diagonal."""
        own, before = (np.unravel_index(columns[part], self.basis.dims) for part in (rows, slice(rows.stop)))
        total = np.zeros((len(own[0]), rows.stop))
        for each in self._couplings:
            total += weighted_block(each.A, each.weights, each.B, own, before)
        np.fill_diagonal(total[:, rows], 1 / self.weights.array.flat[columns[rows]])
        return total


def _basis(N: Normal) -> KroneckerPreconditioner:
    """Return that for even weights. One that follows their rows and columns was measured to need larger corners."""
    if not N.data.convolves and N.penalty.name != "custom":
        return CosinePreconditioner.of(N)
    return PencilPreconditioner.of(N, (), None, [each.evened() for summands in N.summands for each in summands])


def _couplings(summands: list[Summand], bases: list[NDArray]) -> list[Coupling]:
    rotated = [(in_basis(terms, bases), weights) for terms, weights in summands]
    return [Coupling(A, weights, B) for terms, weights in rotated for A, B in itertools.product(terms, repeat=2)]


def _is_truncated(N: Normal) -> bool:
    """Tell whether K's terms are only as exact as a preconditioner needs."""
    return bool(N.blurs) and N.data.convolves


class Ladder:
    """The ever dearer preconditioners of one N, and their costs in iterations for each right-hand side."""

    def __init__(self, N: Normal, n_rhs: int) -> None:
        self.N, self.n_rhs, self.size, self.stencil = N, n_rhs, N.K.shape[1], Stencil(N)

    @cached_property
    def rotated(self) -> Rotated:
        return Rotated(self.N)

    @property
    def band_cost(self) -> float:
        entries = self.size * (self.stencil.width + 1)
        room = 8 * entries <= BLOCK_LIMIT / 4 and fits(8 * entries)
        return self._iterations(entries * (_ON_BANDS * self.stencil.width + 20 * _ON_MEMORY), 0) if room else math.inf

    def holes_cost(self, holes: Holes) -> float:
        return iterations_for(_ON_HOLES * self.stencil.reach * len(holes.pixels), self.N) / self.n_rhs

    def cost(self, old: int, new: int) -> float:
        """Return that of growing the corner. Its block takes a sum along the last axis for each entry."""
        if 4 * new**2 > BLOCK_LIMIT or not fits(8 * new**2):
            return math.inf
        entries, pixels = new**2 - old**2, self.N.K.shape[0]
        block = 2 * entries * self.N.dimsd[-1] + 4 * new ** (2 / len(self.N.dims)) * pixels
        return self._iterations((new**3 - old**3) / 2 + self.rotated.pairs * block, old)

    def _iterations(self, flops: float, rank: int) -> float:
        extra = 4 * self.size * sum(self.N.dims) + _ON_MEMORY * rank**2
        return iterations_for(flops, self.N) / (1 + iterations_for(extra, self.N)) / self.n_rhs

    def whole(self) -> "CornerPreconditioner":
        """Return the one whose corner holds every column."""
        return self.step(Corner(np.empty(0, np.intp)), self.size)

    def step(self, corner: Corner, rank: int) -> "CornerPreconditioner":
        """Return the preconditioner with the corner grown to this rank."""
        columns = self.rotated.leading(corner.columns, rank := min(rank, self.size))
        corner = corner.extended(columns, partial(self.rotated.block, columns))
        P = CornerPreconditioner.of(self.N, self.rotated, corner)
        if rank < self.size:
            larger = min(2 * rank, self.size)
            # The iterations go as the root of the ratio that is left out, so a larger corner saves only a share.
            now, then = (1 + self.rotated.peak * self.rotated.beyond(each) for each in (rank, larger))
            saved = 1 - math.sqrt(then / now)
            cost = self.cost(rank, larger) / (1 if larger == self.size else max(saved, 0.1))
            grown = Successor(cost, partial(self.step, corner, larger))
            P.successor = grown if cost <= self.band_cost else Successor(self.band_cost, self.stencil.factored)
        return P


class CornerPreconditioner(CorneredPreconditioner):
    """A corner in the basis of another preconditioner, with N's true diagonal for the other columns."""

    corner: Corner

    def _build(self, N: Normal, rotated: Rotated, corner: Corner) -> None:
        self._describe(N)
        self.basis, self.bases, self.weights, self.corner = rotated.basis, [], rotated.weights, corner
        self.least, self.exact, top = rotated.least(corner.columns), False, float(self.weights.array.max())
        self.balanced = not _is_truncated(N)
        self.inverts = self.balanced and len(corner.columns) == self.shape[0]
        condition = math.sqrt(top / self.weights.array.min() * (1 + rotated.ratios[corner.columns].clip(0, 1e6).max()))
        self.single = not self.inverts and single_suffices(self.shape[0], condition, top**0.5)

    def _sources(self, N: Normal) -> list[Any]:
        return []  # A corner is worth storing.

    def analyze(self, X: NDArray) -> NDArray:
        return self.basis.analyze(X)

    def synthesize(self, Z: NDArray) -> NDArray:
        return self.basis.synthesize(Z)

    def log_det(self) -> float:
        own, basis = super().log_det(), self.basis.log_det()
        assert own is not None
        assert basis is not None
        return own + basis - float(np.log(self.basis.weights.array).sum())

    def _details(self) -> str:
        return f"a corner of {len(self.corner.columns)} in a Kronecker basis, and the diagonal beyond it"
