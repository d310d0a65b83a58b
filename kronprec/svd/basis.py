"""A Kronecker sum seen in Kronecker bases: the singular basis of its first term, or one that suits all its terms."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.checks import Shape
from kronprec._util.memory import check_block
from kronprec.operators.contraction import Indices
from kronprec.operators.expansion import Structured
from kronprec.operators.kronecker_sum import KroneckerSum, leading_terms
from kronprec.operators.products import Matrix, by_axis, dense, outer, squared_norms, sum_of_outers

#: Kronecker terms are dropped once their relative norm is below this, which is close to rounding.
NEGLIGIBLE_TERMS = 1e-12
#: By default the factors may hold this many entries (32 MiB), but `LEAST_TERMS` terms are allowed at any size. More
#: terms are more accurate, and slower.
_FACTOR_ENTRIES = 2**22
LEAST_TERMS = 8
#: Bases and norms that only rank the basis vectors are taken from this many terms. More rank better, and cost more.
_NORM_TERMS = 12
#: A corner is formed in batches of rows with about this many entries of work, which stay in the cache.
_BATCH_ENTRIES = 2**18


class HasDims(Protocol):
    """Anything that knows the shapes of an operator's input and output."""

    @property
    def dims(self) -> Shape: ...

    @property
    def dimsd(self) -> Shape: ...


def check_basis_size(K: HasDims) -> None:
    """Refuse an operator whose per-axis bases, which are dense, would be too large."""
    size = max(*K.dims, *K.dimsd) if len(K.dims) == len(K.dimsd) else max(K.dims)
    check_block(f"A Kronecker basis for an axis of {size} pixels", size**2, "use preconditioner(K, damp)")


class KroneckerBases:
    """A Kronecker sum S between orthogonal bases U and V, each a Kronecker product with one factor for each axis."""

    S: KroneckerSum
    U: list[NDArray]
    V: list[NDArray]

    def corner(self, rows: Indices, columns: Indices) -> NDArray:
        """Return the given rows and columns of ``Uᵀ S V = Σ (U_Aᵀ Aᵢ V_A) ⊗ (U_Bᵀ Bᵢ V_B)``.

        In the first term's bases that sum is the paper's ``Σ₁ + W`` (section 3.1), so this block is its T.
        """
        # U_Aᵀ Aᵢ V_A for each term i, and likewise for each other axis, as far as the indices reach.
        projected = []
        for U, V, row, column, matrices in zip(self.U, self.V, rows, columns, by_axis(self.S.factors), strict=True):
            left = U[:, : row.max() + 1]
            right = V[:, : column.max() + 1]
            by_term = np.array([left.T @ (A @ right) for A in matrices])
            projected.append(by_term.swapaxes(0, 1))
        # Sum the Kronecker products, a few rows at a time, over the smallest box of indices that holds the columns.
        box = [factor.shape[2] for factor in projected]
        chosen = np.asarray(np.ravel_multi_index(columns, box))
        T = np.empty((len(rows[0]), len(chosen)))
        entries_per_row = math.prod(box) + len(self.S.factors) * math.prod(box[1:])
        step = 1 + _BATCH_ENTRIES // entries_per_row
        for start in range(0, len(T), step):
            block = slice(start, start + step)
            full = sum_of_outers([factor[row[block]] for factor, row in zip(projected, rows, strict=True)])
            T[block] = full.reshape(len(full), -1)[:, chosen]
        return T


class RankedBases(KroneckerBases):
    """Bases whose vectors are ranked by the norms of their products with S."""

    def __init__(self, S: KroneckerSum, U: list[NDArray], V: list[NDArray]) -> None:
        self.S = S
        self.U = U
        self.V = V

    @cached_property
    def row_norms(self) -> NDArray:
        """‖Sᵀu‖² for each left basis vector."""
        transposes = [tuple(A.T for A in term) for term in self.S.factors[:_NORM_TERMS]]
        return squared_norms(transposes, self.U, np.float32)

    @cached_property
    def column_norms(self) -> NDArray:
        """‖Sv‖² for each right basis vector."""
        return squared_norms(self.S.factors[:_NORM_TERMS], self.V, np.float32)

    def captured(self, count: int) -> float:
        """Return the sum of the `count` largest ‖Sv‖², which singular vectors would maximise (Ky Fan)."""
        return float(np.partition(self.column_norms, -count, axis=None)[-count:].sum())


def best_bases(S: KroneckerSum, rank: int) -> RankedBases:
    """Return the eigenvectors of the partial traces of SSᵀ and SᵀS, or sines if those are nearer to singular vectors.

    The traces need no dominant term. But those of a blur along a slanted line are near the identity, and say nothing.
    """
    # The terms are orthogonal and share their weights equally, so no cross terms are left in an image's trace.
    weights = (S.weights[:_NORM_TERMS] / (S.weights[0] or 1.0)) ** (2 - 2 / len(S.dims))
    axes = by_axis(S.factors[:_NORM_TERMS])
    U = [_trace_basis(matrices, weights) for matrices in axes]
    V = [_trace_basis([A.T for A in matrices], weights) for matrices in axes]
    sine_bases = RankedBases(S, [sines(size, size) for size in S.dimsd], [sines(size, size) for size in S.dims])
    return max(RankedBases(S, U, V), sine_bases, key=lambda bases: bases.captured(rank))


def _trace_basis(matrices: Sequence[Matrix], weights: NDArray) -> NDArray:
    trace = sum(weight * dense(A @ A.T) for weight, A in zip(weights, matrices, strict=False))
    return np.linalg.eigh(trace).eigenvectors[:, ::-1].copy()


def sines(size: int, count: int) -> NDArray:
    """Return the first columns of the orthogonal DST-I."""
    return fft.dst(np.eye(size, count), 1, axis=0, norm="ortho")


def cosines(size: int, count: int) -> NDArray:
    """Return the first columns of the orthogonal inverse DCT-II."""
    return fft.idct(np.eye(size, count), 2, axis=0, norm="ortho")


def factor_entries(K: Structured) -> int:
    """Return the number of entries in the dense factors of one term."""
    return sum(map(math.prod, zip(K.dims, K.dimsd, strict=True)))


class FirstTerm(KroneckerBases):
    """The SVD ``A₁ ⊗ B₁ = (U_A ⊗ U_B)(Σ_A ⊗ Σ_B)(V_A ⊗ V_B)ᵀ``, and the whole sum in those bases."""

    def __init__(self, K: Structured, terms: int | None) -> None:
        if terms:
            self.S = leading_terms(K, terms, 0.0, dtype=np.float64)
        else:
            affordable = max(LEAST_TERMS, _FACTOR_ENTRIES // factor_entries(K))
            self.S = leading_terms(K, affordable, NEGLIGIBLE_TERMS, dtype=np.float64)
        svds = [np.linalg.svd(dense(A).astype(np.float64)) for A in self.S.factors[0]]
        self.U = [svd.U for svd in svds]  # U_A and U_B.
        self.V = [svd.Vh.T for svd in svds]  # V_A and V_B.
        #: The diagonal of ``Σ₁ = Σ_A ⊗ Σ_B``, as an array with one axis for each factor.
        self.values = outer([svd.S for svd in svds])

    def diagonal(self) -> NDArray:
        """Return the diagonal of ``U₁ᵀ K V₁``: the baseline's singular values, with their signs."""
        diagonals = []
        for U, V, size, matrices in zip(self.U, self.V, self.values.shape, by_axis(self.S.factors), strict=True):
            diagonals.append(np.array([np.einsum("ij,ij->j", U[:, :size], A @ V[:, :size]) for A in matrices]))
        return sum_of_outers(diagonals)


def largest(values: NDArray, dims: Sequence[int], count: int) -> Indices:
    """Return the indices of the `count` largest values, in a basis of shape `dims`. Vectors with no value come last."""
    padded = np.full(dims, -1.0)
    padded[tuple(map(slice, values.shape))] = values
    return np.unravel_index(np.argsort(-padded, axis=None, kind="stable")[:count], dims)
