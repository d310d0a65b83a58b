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
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.memory import BLOCK_LIMIT, fits
from kronprec._util.precision import single_suffices
from kronprec._util.random import generator
from kronprec.operators.contraction import weighted_block, weighted_diagonal
from kronprec.operators.products import Term, in_basis, kron_apply
from kronprec.preconditioners.banded import Stencil
from kronprec.preconditioners.base import Preconditioner, Successor, Target, Traits, reciprocal
from kronprec.preconditioners.bases import CosineBasis, KroneckerBasis, SpectralBasis
from kronprec.preconditioners.corner import DenseCorner, SparseCorner
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.setup_cost import CHEAP, iterations_for
from kronprec.preconditioners.spectral import SpectralPreconditioner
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
    doubling = RankDoubling(N, n_rhs)
    N.data.reader.forget()
    if doubling.band_cost * n_rhs <= _AT_ONCE:
        return doubling.stencil.factored()
    holes = _holes(N, doubling)
    if holes:
        successor = Successor(doubling.holes_cost(holes), partial(holes.preconditioner, N, holes.pixels))
        return holes.preconditioner(N, holes.pixels[:0]).with_traits(successor=successor)
    coupled = np.count_nonzero(doubling.rotated.ratios > _COUPLED)
    rank = _FIRST
    while rank < coupled and doubling.cost(0, 2 * rank) <= CHEAP:
        rank *= 2
    return doubling.step(DenseCorner(), rank)


def _holes(N: Normal, doubling: "RankDoubling") -> "Holes | None":
    """Return the holes, if the pixels leave a smaller ratio out than a corner of waves would, and their factor fits."""
    if N.data.convolves or N.penalty.name == "identity" or doubling.stencil.reach > _SPARSE:
        return None
    seen = np.ravel(sum(each.weights for each in N.summands[0]))
    greatest = doubling.rotated.greatest
    if greatest / (np.median(seen[seen > 0]) * np.mean(seen > 0)) > doubling.rotated.beyond(_AFFORDABLE):
        return None
    holes = Holes(N, greatest)
    # SuperLU's factor holds a dense triangle for each cut through a hole, which is as thick as L reaches.
    cut = doubling.stencil.reach * holes.section()
    entries = doubling.stencil.reach * len(holes.pixels)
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
            z = generator().standard_normal(F.shape[1])
            diagonal = np.einsum("ij,ij->j", F, G)
            if np.abs(F.T @ (G @ z) - diagonal * z).max() > 1e-9 * np.abs(diagonal).max():
                return False
        return True


class Rotated:
    """N in a Kronecker basis: its diagonal, and whatever else it holds."""

    def __init__(self, N: Normal) -> None:
        self.basis = _basis(N)
        V = self.basis.matrices() or []
        data, penalty = (_couplings(summands, V) for summands in N.summands)
        seen, smoothed = (sum(weighted_diagonal(c.A, c.weights, c.B) for c in each) for each in (data, penalty))
        smoothed = np.maximum(smoothed, 1e-14 * np.maximum(seen, np.max(smoothed)))
        self.weights = reciprocal(seen + smoothed)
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
        own, before = (np.unravel_index(columns[part], self.basis.input_dims) for part in (rows, slice(rows.stop)))
        total = np.zeros((len(own[0]), rows.stop))
        for each in self._couplings:
            total += weighted_block(each.A, each.weights, each.B, own, before)
        np.fill_diagonal(total[:, rows], 1 / self.weights.flat[columns[rows]])
        return total


def _basis(N: Normal) -> SpectralBasis:
    """Return that for uniform weights. One that follows their rows and columns needs larger corners."""
    if not N.data.convolves and N.penalty.name != "custom":
        return CosineBasis(N.dims, 2)
    return fast_diagonalization(N, squares=[each.evened() for summands in N.summands for each in summands]).basis


def _couplings(summands: list[Summand], bases: list[NDArray]) -> list[Coupling]:
    rotated = [(in_basis(terms, bases), weights) for terms, weights in summands]
    return [Coupling(A, weights, B) for terms, weights in rotated for A, B in itertools.product(terms, repeat=2)]


def _is_truncated(N: Normal) -> bool:
    """Tell whether K's terms are only as exact as a preconditioner needs."""
    return bool(N.blurs) and N.data.convolves


class RankDoubling:
    """The ever larger corners of one N, and their costs in iterations for each right-hand side."""

    def __init__(self, N: Normal, n_rhs: int) -> None:
        self.N = N
        self.n_rhs = n_rhs
        self.size = N.K.shape[1]
        self.stencil = Stencil(N)

    @cached_property
    def rotated(self) -> Rotated:
        return Rotated(self.N)

    @property
    def band_cost(self) -> float:
        entries = self.size * (self.stencil.width + 1)
        room = 8 * entries <= BLOCK_LIMIT / 4 and fits(8 * entries)
        return self._iterations(entries * (_ON_BANDS * self.stencil.width + 20 * _ON_MEMORY), 0) if room else math.inf

    def holes_cost(self, holes: "Holes") -> float:
        return iterations_for(_ON_HOLES * self.stencil.reach * len(holes.pixels), self.N) / self.n_rhs

    def cost(self, old: int, new: int) -> float:
        """Return that of growing the corner. Its block takes a sum along the last axis for each entry."""
        if 4 * new**2 > BLOCK_LIMIT or not fits(8 * new**2):
            return math.inf
        entries = new**2 - old**2
        pixels = self.N.K.shape[0]
        block = 2 * entries * self.N.dimsd[-1] + 4 * new ** (2 / len(self.N.dims)) * pixels
        return self._iterations((new**3 - old**3) / 2 + self.rotated.pairs * block, old)

    def _iterations(self, flops: float, rank: int) -> float:
        extra = 4 * self.size * sum(self.N.dims) + _ON_MEMORY * rank**2
        return iterations_for(flops, self.N) / (1 + iterations_for(extra, self.N)) / self.n_rhs

    def whole(self) -> SpectralPreconditioner:
        """Return the preconditioner whose corner holds every column."""
        return self.step(DenseCorner(), self.size)

    def step(self, corner: DenseCorner, rank: int) -> SpectralPreconditioner:
        """Return the preconditioner with the corner grown to this rank, and N's true diagonal beyond it."""
        rotated = self.rotated
        rank = min(rank, self.size)
        columns = rotated.leading(corner.columns, rank)
        corner = corner.extended(columns, partial(rotated.block, columns))
        top = float(rotated.weights.max())
        condition = math.sqrt(top / rotated.weights.min() * (1 + rotated.ratios[columns].clip(0, 1e6).max()))
        exact = rank == self.size and not _is_truncated(self.N)
        traits = Traits(
            "CornerPreconditioner",
            f"a corner of {rank} in a Kronecker basis, and the diagonal beyond it",
            single=not exact and single_suffices(self.size, condition, top**0.5),
            exact=exact,
            unit_diagonal=not _is_truncated(self.N),
            least=rotated.least(columns),
            successor=self._successor(corner) if rank < self.size else None,
        )
        return SpectralPreconditioner(Target.of(self.N), traits, rotated.basis, rotated.weights, corner)

    def _successor(self, corner: DenseCorner) -> Successor:
        """Return the corner of twice the rank, or the band's factor if that is cheaper."""
        rank = len(corner.columns)
        larger = min(2 * rank, self.size)
        # The iterations go as the root of the ratio that is left out, so a larger corner saves only a share.
        now, then = (1 + self.rotated.peak * self.rotated.beyond(each) for each in (rank, larger))
        saved = 1 - math.sqrt(then / now)
        cost = self.cost(rank, larger) / (1 if larger == self.size else max(saved, 0.1))
        if cost > self.band_cost:
            return Successor(self.band_cost, self.stencil.factored)
        return Successor(cost, partial(self.step, corner, larger))


# Under a smoother so light that the data outweighs it on most Fourier modes, the penalty couples only the pixels in the
# holes. The corner is then taken in the basis of the pixels, where it is sparse.

#: A pixel is in a hole if both the penalty and the well-measured pixels outweigh it by this much. It was set by hand.
_WEAK = 4
#: Each diagonal entry is raised by this share of itself, as K and L may share a null vector.
_SHIFT = 1e-13


class Holes:
    """The pixels that their data does not hold in place. K only weights the pixels, and L is sparse."""

    def __init__(self, N: Normal, greatest: float) -> None:
        """`greatest` is the penalty's largest eigenvalue."""
        self._penalty = N.summands[1]
        self._greatest = greatest
        self._seen = seen = np.broadcast_to(sum(each.weights for each in N.summands[0]), N.dims)
        self._weak = _WEAK * seen < min(greatest, np.quantile(seen[seen > 0], 0.9))
        self.pixels = np.flatnonzero(self._weak)

    def section(self) -> float:
        """Return about how many pixels there are in a section through the largest hole."""
        labels = ndimage.label(self._weak, np.ones((3,) * self._weak.ndim))[0]
        return float(np.bincount(labels.ravel())[1:].max(initial=0) ** (1 - 1 / labels.ndim))

    @cached_property
    def diagonal(self) -> NDArray:
        """That of N."""
        total = self._seen.astype(np.float64)
        for terms, weights in self._penalty:
            for A, B in itertools.product(terms, repeat=2):
                products = [(sp.csr_array(F) * sp.csr_array(G)).T for F, G in zip(A, B, strict=True)]
                total += kron_apply(products, np.broadcast_to(weights, [F.shape[0] for F in A]))
        return total.ravel()

    def block(self, pixels: NDArray) -> sp.csc_array:
        """Return N's block on some pixels."""
        diagonal = self.diagonal[pixels]
        shifts = np.where(diagonal > 0, _SHIFT * diagonal, self._greatest)
        data = sp.diags_array(self._seen.flat[pixels] + shifts)
        return sp.csc_array(sum((each.block(pixels) for each in self._penalty), data))

    def preconditioner(self, N: Normal, pixels: NDArray) -> SpectralPreconditioner:
        """Return that which inverts N's block on some pixels, and its diagonal elsewhere; with none, Jacobi's."""
        corner = SparseCorner(pixels, self.block(pixels)) if len(pixels) else None
        factor = f"a sparse factor on the {len(pixels)} pixels in the holes, and elsewhere " if corner else ""
        traits = Traits("HolePreconditioner", f"{factor}the diagonal", unit_diagonal=True)
        basis = KroneckerBasis(N.dims, [None] * len(N.dims))
        return SpectralPreconditioner(Target.of(N), traits, basis, reciprocal(self.diagonal).reshape(N.dims), corner)
