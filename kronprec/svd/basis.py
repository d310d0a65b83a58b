"""A Kronecker sum seen in Kronecker bases: the singular basis of its first term, or one that suits all its terms."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.memory import check_block
from kronprec.operators.contraction import Indices
from kronprec.operators.expansion import Structured
from kronprec.operators.kronecker_sum import KroneckerSum, leading_terms
from kronprec.operators.products import Matrix, by_axis, dense, outer, squared_norms, sum_of_outers

#: Bases and norms are taken from this many terms. They only rank the columns.
_NORM_TERMS = 12


def check_basis_size(K: Any) -> None:
    """Refuse an operator whose per-axis bases, which are dense, would be too large."""
    size = max(*K.dims, *K.dimsd) if len(K.dims) == len(K.dimsd) else max(K.dims)
    check_block(f"A Kronecker basis for an axis of {size} pixels", size**2, "use preconditioner(K, damp)")


class KroneckerBases:
    """A Kronecker sum S between orthogonal bases U and V, each a Kronecker product."""

    S: KroneckerSum
    U: list[NDArray]
    V: list[NDArray]

    def corner(self, rows: Indices, columns: Indices) -> NDArray:
        """Return the given rows and columns of ``Uᵀ S V``. In the first term's bases, that is the paper's T."""
        projected = [
            np.array([U[:, : row.max() + 1].T @ (A @ V[:, : column.max() + 1]) for A in matrices]).swapaxes(0, 1)
            for U, V, row, column, matrices in zip(self.U, self.V, rows, columns, by_axis(self.S.factors), strict=True)
        ]
        # A row of T, over the box that holds the columns, is one small matrix product summed over the terms.
        box = [factor.shape[2] for factor in projected]
        chosen: Any = np.ravel_multi_index(columns, box)
        T = np.empty((len(rows[0]), len(chosen)))
        step = 1 + 2**18 // int(np.prod(box) + len(self.S.factors) * np.prod(box[1:]))
        for start in range(0, len(T), step):
            block = slice(start, start + step)
            full = sum_of_outers([factor[row[block]] for factor, row in zip(projected, rows, strict=True)])
            T[block] = full.reshape(len(full), -1)[:, chosen]
        return T


class RankedBases(KroneckerBases):
    """Bases whose vectors are ranked by what S makes of them."""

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
        """Return the sum of so many of the largest ‖Sv‖², which singular vectors would maximise (Ky Fan)."""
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
    waves = RankedBases(S, [sines(size, size) for size in S.dimsd], [sines(size, size) for size in S.dims])
    return max(RankedBases(S, U, V), waves, key=lambda bases: bases.captured(rank))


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
        affordable = max(8, 2**22 // factor_entries(K))
        self.S = leading_terms(K, terms or affordable, 0.0 if terms else 1e-12, dtype=np.float64)
        svds = [np.linalg.svd(dense(A).astype(np.float64)) for A in self.S.factors[0]]
        self.U = [svd.U for svd in svds]
        self.V = [svd.Vh.T for svd in svds]
        self.values = outer([svd.S for svd in svds])

    def diagonal(self) -> NDArray:
        """Return the diagonal of ``U₁ᵀ K V₁``: the baseline's singular values, with their signs."""
        lines = []
        for U, V, size, matrices in zip(self.U, self.V, self.values.shape, by_axis(self.S.factors), strict=True):
            lines.append(np.array([np.einsum("ij,ij->j", U[:, :size], A @ V[:, :size]) for A in matrices]))
        return sum_of_outers(lines)


def largest(values: NDArray, dims: Sequence[int], count: int) -> Indices:
    """Return the `count` columns of a basis of shape `dims` with the largest values; those without one come last."""
    padded = np.full(dims, -1.0)
    padded[tuple(map(slice, values.shape))] = values
    return np.unravel_index(np.argsort(-padded, axis=None, kind="stable")[:count], dims)
