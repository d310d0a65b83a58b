"""The preconditioner for pixel weights and holes: a corner, whose rank doubles as the iteration shows the need.

With uniform weights N is diagonal, or nearly, in a Kronecker basis. Non-uniform ones couple only the columns on which
the data outweighs the penalty, which are few. So the columns are reordered by that ratio, and the first are factored.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.memory import BLOCK_LIMIT, fits, keep_on_heap
from kronprec._util.precision import single_suffices
from kronprec._util.random import generator
from kronprec.operators.contraction import weighted_block, weighted_diagonal
from kronprec.operators.products import Term, in_basis, kron_apply, total
from kronprec.preconditioners.banded import Stencil
from kronprec.preconditioners.base import ROUNDING, Preconditioner, Successor, Target, Traits, reciprocal
from kronprec.preconditioners.bases import CosineBasis, SpectralBasis
from kronprec.preconditioners.corner import DenseCorner, SparseCorner
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization, reciprocal_beside
from kronprec.preconditioners.setup_cost import CHEAP, iterations_for
from kronprec.preconditioners.spectral import SpectralPreconditioner, diagonal_preconditioner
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
#: Likewise for the slopes of a surface. Their weights couple all the columns, so a corner saves few iterations.
_AT_ONCE_FOR_SLOPES = 100
#: L counts as sparse if LᵀL couples pixels at most this far apart. SuperLU's fill grows with that reach.
_SPARSE_REACH = 4
#: SuperLU takes about so many bytes, and as long as so many dense operations, for each pixel and step of reach.
_SUPERLU_BYTES = 1000
_SUPERLU_FLOPS = 4e4
#: An operation that waits for memory takes as long as so many of a dense matrix product's.
_MEMORY_SLOWNESS = 20
#: Likewise, an operation of a banded factorisation.
_BAND_SLOWNESS = 2
#: Forming a band and solving with it pass over each entry about so many times.
_BAND_PASSES = 20
#: Doubling the rank is taken to save at least this share of the iterations, so that a plateau does not stop it.
_LEAST_SAVING = 0.1
#: The ratio of the data to the penalty counts up to this much in the corner's condition number.
_MOST_RATIO = 1e6
#: Past this ratio, the penalty on a column may be no more than rounding.
_UNPENALIZED = 1e10
#: A product of factors is diagonal if it differs from its diagonal by at most this share.
_DIAGONAL = 1e-9
#: The set-up and the solve allocate and free about so many images at a time.
_SCRATCH_IMAGES = 48


def weighted_grid(N: Normal, n_rhs: int) -> Preconditioner:
    """Return the band's factor, the diagonal or the first corner, whichever takes only a few iterations to build."""
    doubling = RankDoubling(N, n_rhs)
    N.data.detector.forget()
    keep_on_heap(_SCRATCH_IMAGES * 8 * max(N.K.shape))
    if doubling.band_cost * n_rhs <= (_AT_ONCE_FOR_SLOPES if N.data.takes_slopes else _AT_ONCE):
        return doubling.stencil.factored()
    holes = _holes(N, doubling)
    if holes:
        successor = Successor(doubling.holes_cost(holes), partial(holes.preconditioner, N, holes.pixels))
        jacobi = holes.preconditioner(N, holes.pixels[:0])
        return jacobi.with_traits(successor=successor)
    return doubling.first()


def exact_factor(N: Normal, stencil: Stencil, n_rhs: int) -> Successor | None:
    """Return the cheaper of a banded and a sparse factor of N, not yet built, if either fits."""
    size = N.K.shape[1]
    options = []
    nbytes = 8 * size * (stencil.width + 1)
    if nbytes <= BLOCK_LIMIT and fits(2 * nbytes):
        options.append(Successor(iterations_for(_band_flops(size, stencil.width), N) / n_rhs, stencil.factored))
    entries = size * stencil.reach**2
    if len(N.dims) == 2 and stencil.reach <= _SPARSE_REACH and fits(_SUPERLU_BYTES * entries):
        options.append(Successor(iterations_for(_SUPERLU_FLOPS * entries, N) / n_rhs, partial(_sparse_factor, N)))
    return min(options, key=lambda option: option.cost, default=None)


def _band_flops(size: int, width: int) -> float:
    return size * (width + 1) * (_BAND_SLOWNESS * width + _BAND_PASSES * _MEMORY_SLOWNESS)


def _sparse_factor(N: Normal) -> Preconditioner:
    matrix = total(each.block() for summands in N.summands for each in summands)
    diagonal = matrix.diagonal()
    shifts = np.where(diagonal > 0, _SHIFT * diagonal, diagonal.max())
    corner = SparseCorner(np.arange(len(diagonal)), sp.csc_array(matrix + sp.diags_array(shifts)))
    traits = Traits("SparsePreconditioner", "a sparse Cholesky factor", exact=True)
    return diagonal_preconditioner(N, traits, np.ones(N.dims), corner)


def _holes(N: Normal, doubling: "RankDoubling") -> "Holes | None":
    """Return the holes, if a corner on their pixels would beat one of cosines, and its factor fits."""
    if N.data.convolves or N.penalty.name == "identity" or doubling.stencil.reach > _SPARSE_REACH:
        return None
    # The iterations grow with the greatest ratio that a corner leaves out. Outside the holes, that is the penalty's
    # over the data's.
    weights = np.ravel(sum(each.weights for each in N.summands[0]))
    measured = weights > 0
    typical_weight = np.median(weights[measured]) * np.mean(measured)
    greatest_penalty = doubling.rotated.greatest_penalty
    if greatest_penalty / typical_weight > doubling.rotated.beyond(_AFFORDABLE):
        return None
    holes = Holes(N, greatest_penalty)
    # SuperLU's factor holds a dense triangle for each separator through a hole, which is as thick as L reaches.
    separator = doubling.stencil.reach * holes.section()
    entries = doubling.stencil.reach * len(holes.pixels)
    if separator <= 2 * _AFFORDABLE and fits(_SUPERLU_BYTES * (entries + separator**2 / 8)):
        return holes
    return None


@dataclass(frozen=True)
class Coupling:
    """One pair of terms of a summand, in the basis: ``AᵀWB``."""

    A: Term
    weights: NDArray | float
    B: Term

    def with_stencil(self, Z: NDArray) -> "Coupling":
        """Return it for a W that is laid out as `weighted_stencil` does. Each offset repeats the factors' rows."""
        sides = Z.shape[::2]
        A = tuple(np.tile(F, (side, 1)) for F, side in zip(self.A, sides, strict=True))
        shifted = ([np.roll(G, side // 2 - at, 0) for at in range(side)] for G, side in zip(self.B, sides, strict=True))
        return Coupling(A, Z.reshape([len(F) for F in A]), tuple(map(np.vstack, shifted)))

    def is_diagonal(self) -> bool:
        """Tell whether it would be diagonal with uniform weights."""
        for F, G in zip(self.A, self.B, strict=True):
            z = generator().standard_normal(F.shape[1])
            diagonal = np.einsum("ij,ij->j", F, G)
            if np.abs(F.T @ (G @ z) - diagonal * z).max() > _DIAGONAL * np.abs(diagonal).max():
                return False
        return True


class Rotated:
    """N in a Kronecker basis: its diagonal, and the couplings that give its other entries."""

    def __init__(self, N: Normal, stencil: NDArray | None = None) -> None:
        """A `stencil` of weights that couple neighbouring outputs takes the place of N's own, which must bound it."""
        self.basis = _basis(N)
        V = self.basis.matrices() or []
        data_summands, penalty_summands = N.summands
        data = _couplings(data_summands, V)
        penalty = _couplings(penalty_summands, V)

        true_data = data if stencil is None else [data[0].with_stencil(stencil)]
        #: The shape of the weights that a contraction sums over.
        self.grid = N.dimsd if stencil is None else np.shape(true_data[0].weights)
        data_diagonal = sum(weighted_diagonal(each.A, each.weights, each.B) for each in true_data)
        penalty_diagonal = sum(weighted_diagonal(each.A, each.weights, each.B) for each in penalty)
        rounding = ROUNDING * min(np.max(penalty_diagonal), np.max(data_diagonal)) / 2
        penalty_diagonal = np.maximum(penalty_diagonal, np.maximum(ROUNDING * data_diagonal, rounding))
        self.weights = reciprocal_beside(np.asarray(data_diagonal), data_diagonal + penalty_diagonal, ROUNDING)
        #: The data over the penalty on each column.
        self.ratios = np.ravel(data_diagonal / penalty_diagonal)
        self.greatest_penalty = float(penalty_diagonal.max())
        #: The greatest weight over the mean one. Where it lies, the ratios are so much greater.
        self.peak = max(float(np.max(each.weights) / np.mean(each.weights)) for each in data)

        is_diagonal = {id(each): each.is_diagonal() for each in data + penalty}
        self._couplings = [each for each in true_data + penalty if np.ndim(each.weights) or not is_diagonal[id(each)]]
        #: Where the basis is exact for uniform weights, the ratios with every weight at the greatest; otherwise None.
        self._bounds = None
        weighted_penalty = any(np.ndim(each.weights) for each in penalty)
        if all(is_diagonal.values()) and not weighted_penalty and not _is_truncated(N) and self._fixes_null_space():
            greatest_data = sum(weighted_diagonal(each.A, np.max(each.weights), each.B) for each in data)
            self._bounds = np.ravel(greatest_data / penalty_diagonal)

    def _fixes_null_space(self) -> bool:
        """Tell whether the data sees every combination of the columns that cost no penalty, where those are few."""
        columns = np.flatnonzero(self.ratios > _UNPENALIZED)
        if not 1 < len(columns) <= _FIRST:
            return True
        roots = np.sqrt(self.weights.flat[columns])
        block = roots[:, None] * self.block(columns, slice(0, len(columns))) * roots
        return bool(np.linalg.eigvalsh(block)[0] > 1 / _UNPENALIZED)

    @property
    def pairs(self) -> int:
        """How many contractions a block takes."""
        return len(self._couplings)

    def leading(self, chosen: NDArray, rank: int) -> NDArray:
        """Return the `chosen` columns, followed by the most coupled of the others, in C order."""
        ratios = self.ratios.copy()
        ratios[chosen] = -1
        count = rank - len(chosen)
        added = np.argpartition(-ratios, count - 1)[:count]
        return np.append(chosen, np.sort(added))

    def beyond(self, rank: int) -> float:
        """Return about the greatest ratio that a corner of this rank leaves out."""
        if rank >= self.ratios.size:
            return 0.0
        return float(np.partition(self.ratios, -rank - 1)[-rank - 1])

    def least(self, columns: NDArray) -> float:
        """Return a lower bound on MN's eigenvalues, or 0.

        If the data is at most ρ times the penalty outside the corner, each of M⁻¹'s two blocks is at most (1 + ρ)N.
        """
        if self._bounds is None:
            return 0.0
        ratio = float(np.delete(self._bounds, columns).max(initial=0))
        return 0.5 / (1 + ratio)

    def block(self, columns: NDArray, rows: slice) -> NDArray:
        """Return some rows of the corner, up to the diagonal."""
        own = np.unravel_index(columns[rows], self.basis.input_dims)
        before = np.unravel_index(columns[: rows.stop], self.basis.input_dims)
        total = np.zeros((len(own[0]), rows.stop))
        for each in self._couplings:
            total += weighted_block(each.A, each.weights, each.B, own, before)
        np.fill_diagonal(total[:, rows], 1 / self.weights.flat[columns[rows]])
        return total


def _basis(N: Normal) -> SpectralBasis:
    """Return the basis for uniform weights. One that follows their rows and columns needs larger corners."""
    if not N.data.convolves and N.penalty.name != "custom":
        return CosineBasis(N.dims, 2)
    uniform = [each.with_mean_weight() for summands in N.summands for each in summands]
    return fast_diagonalization(N, squares=uniform).basis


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

    @cached_property
    def stencil(self) -> Stencil:
        return Stencil(self.N)

    @cached_property
    def rotated(self) -> Rotated:
        return Rotated(self.N)

    @property
    def band_cost(self) -> float:
        """The cost of factoring N as a band, which is infinite if that does not fit."""
        nbytes = 8 * self.size * (self.stencil.width + 1)
        if nbytes > BLOCK_LIMIT / 4 or not fits(nbytes):
            return math.inf
        return self._iterations(_band_flops(self.size, self.stencil.width), 0)

    def holes_cost(self, holes: "Holes") -> float:
        """Return the cost of a sparse factor on the holes."""
        return iterations_for(_SUPERLU_FLOPS * self.stencil.reach * len(holes.pixels), self.N) / self.n_rhs

    def cost(self, old: int, new: int) -> float:
        """Return the cost of growing the corner from one rank to another, which is infinite if that does not fit."""
        if 4 * new**2 > BLOCK_LIMIT or not fits(8 * new**2):
            return math.inf
        # Each coupling takes a sum along the last axis for each new entry, after a contraction of the weights.
        entries = new**2 - old**2
        grid = self.rotated.grid
        per_coupling = 2 * entries * grid[-1] + 4 * new ** (2 / len(self.N.dims)) * math.prod(grid)
        cholesky = (new**3 - old**3) / 2
        return self._iterations(cholesky + self.rotated.pairs * per_coupling, old)

    def _iterations(self, flops: float, rank: int) -> float:
        """Return how many iterations, preconditioned with a corner of this rank, take as long as these operations."""
        apply = 4 * self.size * sum(self.N.dims) + _MEMORY_SLOWNESS * rank**2
        return iterations_for(flops, self.N) / (1 + iterations_for(apply, self.N)) / self.n_rhs

    def first(self) -> SpectralPreconditioner:
        """Return the preconditioner with the largest corner that takes only a few iterations to build."""
        coupled = np.count_nonzero(self.rotated.ratios > _COUPLED)
        rank = _FIRST
        while rank < coupled and self.cost(0, 2 * rank) <= CHEAP:
            rank *= 2
        return self.step(DenseCorner(), rank)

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
        greatest_ratio = rotated.ratios[columns].clip(0, _MOST_RATIO).max()
        condition = math.sqrt(top / rotated.weights.min() * (1 + greatest_ratio))
        exact = rank == self.size and not _is_truncated(self.N)
        traits = Traits(
            "CornerPreconditioner",
            f"a corner of {rank} in a Kronecker basis, and the diagonal beyond it",
            mixed_precision=not exact and single_suffices(self.size, condition, top**0.5),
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
        ratio_now = 1 + self.rotated.peak * self.rotated.beyond(rank)
        ratio_then = 1 + self.rotated.peak * self.rotated.beyond(larger)
        cost = self.cost(rank, larger)
        if larger < self.size:
            cost /= max(1 - math.sqrt(ratio_then / ratio_now), _LEAST_SAVING)
        if cost > self.band_cost:
            return Successor(self.band_cost, self.stencil.factored)
        return Successor(cost, partial(self.step, corner, larger))


# Under a penalty so small that the data outweighs it on most Fourier modes, the penalty couples only the pixels in the
# holes. The corner is then taken in the basis of the pixels, where it is sparse.

#: A pixel is in a hole if both the penalty and the well-measured pixels outweigh its weight by this factor. Less
#: puts more pixels in the sparse factor, and leaves fewer iterations.
_WEAK = 4
#: The weight of a well-measured pixel is this quantile of the positive ones.
_WELL_MEASURED = 0.9
#: Each diagonal entry is raised by this share of itself, as K and L may share a null vector.
_SHIFT = 1e-13


class Holes:
    """The pixels whose own data hardly determines them. K only weights the pixels, and L is sparse."""

    def __init__(self, N: Normal, greatest: float) -> None:
        """`greatest` is the penalty's largest eigenvalue."""
        self._penalty = N.summands[1]
        self._greatest = greatest
        self._weights = np.broadcast_to(sum(each.weights for each in N.summands[0]), N.dims)
        well_measured = np.quantile(self._weights[self._weights > 0], _WELL_MEASURED)
        self._weak = _WEAK * self._weights < min(greatest, well_measured)
        self.pixels = np.flatnonzero(self._weak)

    def section(self) -> float:
        """Return about how many pixels there are in a section through the largest hole."""
        labels, _ = ndimage.label(self._weak, np.ones((3,) * self._weak.ndim))
        largest = np.bincount(labels.ravel())[1:].max(initial=0)
        return float(largest ** (1 - 1 / labels.ndim))

    @cached_property
    def diagonal(self) -> NDArray:
        """The diagonal of N."""
        total = self._weights.astype(np.float64)
        for terms, weights in self._penalty:
            for A, B in itertools.product(terms, repeat=2):
                products = [(sp.csr_array(F) * sp.csr_array(G)).T for F, G in zip(A, B, strict=True)]
                total += kron_apply(products, np.broadcast_to(weights, [F.shape[0] for F in A]))
        return total.ravel()

    def block(self, pixels: NDArray) -> sp.csc_array:
        """Return N's block on some pixels."""
        diagonal = self.diagonal[pixels]
        shifts = np.where(diagonal > 0, _SHIFT * diagonal, self._greatest)
        data = sp.diags_array(self._weights.flat[pixels] + shifts)
        return sp.csc_array(sum((each.block(pixels) for each in self._penalty), data))

    def preconditioner(self, N: Normal, pixels: NDArray) -> SpectralPreconditioner:
        """Return the inverse of N's block on some pixels, and of its diagonal elsewhere; with no pixels, Jacobi's."""
        corner = None
        details = "the diagonal"
        if len(pixels):
            corner = SparseCorner(pixels, self.block(pixels))
            details = f"a sparse factor on the {len(pixels)} pixels in the holes, and elsewhere the diagonal"
        traits = Traits("HolePreconditioner", details, unit_diagonal=True)
        return diagonal_preconditioner(N, traits, reciprocal(self.diagonal).reshape(N.dims), corner)
