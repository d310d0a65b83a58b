"""The corner in the basis of the pixels, for a smoother so light that the data outweighs it on most waves.

The penalty then couples only the pixels in the holes. Their block is sparse, and SuperLU factors it.
"""

from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from kronprec._operator import Precisions, flatten
from kronprec.kronecker.products import Term
from kronprec.preconditioners.base import Preconditioner, in_parts, reciprocal
from kronprec.structure.normal import Normal

#: A pixel is in a hole if the penalty outweighs its data by this much more than it does a typical pixel's.
_WEAK = 4


def sparse_matrix(terms: list[Term]) -> sp.csr_array:
    """Return a Kronecker sum as one matrix."""
    first, *rest = (reduce(lambda A, B: sp.kron(A, B, "csr"), map(sp.csr_array, term)) for term in terms)
    return sum(rest, first)


class Holes:
    """The pixels that their data does not hold in place. K only weights the pixels, and L is sparse."""

    def __init__(self, N: Normal, greatest: float) -> None:
        """`greatest` is the penalty's largest eigenvalue."""
        seen = np.broadcast_to(sum(each.weights for each in N.summands[0]), N.dims).ravel()
        rows = [(sparse_matrix(terms), np.reshape(np.sqrt(weights), (-1, 1))) for terms, weights in N.summands[1]]
        L = sp.vstack([sp.csr_array(S * roots) for S, roots in rows], format="csc")
        self.diagonal = seen + (L * L).sum(axis=0)
        self.pixels = np.flatnonzero(_WEAK * seen < min(greatest, np.median(seen[seen > 0])))
        columns = L[:, self.pixels]
        # K and L may share a null vector.
        self.block = sp.csc_array(columns.T @ columns + sp.diags_array(seen[self.pixels] + 1e-13 * greatest))
        self._ndim = len(N.dims)

    @property
    def separator(self) -> float:
        """About how many pixels cut the largest hole in two. Its factor has a dense triangle of that order."""
        if not len(self.pixels):
            return 0.0
        largest = np.bincount(connected_components(self.block, directed=False)[1]).max()
        reach = (self.block.nnz / len(self.pixels)) ** (1 / self._ndim) / 2
        return reach * largest ** (1 - 1 / self._ndim)


class HolePreconditioner(Preconditioner):
    """M inverts N's block on the holes, and its diagonal elsewhere."""

    balanced = True

    def _build(self, N: Normal, holes: Holes) -> None:
        self._describe(N)
        self.pixels, self.block, self.weights = holes.pixels, holes.block, Precisions(reciprocal(holes.diagonal))

    @cached_property
    def _factors(self) -> Any:
        return splu(self.block, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    @cached_property
    def _root(self) -> sp.csr_array:
        """C, where the block is ``C Cᵀ``. SuperLU solves only with the whole, so ``C⁻ᵀ`` is taken as that times C."""
        return sp.csr_array(sp.csr_array(self._factors.L)[self._factors.perm_r] * np.sqrt(self._pivots))

    @property
    def _pivots(self) -> NDArray:
        return np.abs(self._factors.U.diagonal())

    def _solve(self, columns: NDArray) -> NDArray:
        return self._factors.solve(columns.astype(np.float64))

    def _apply(self, X: NDArray, scales: NDArray, inside: Any) -> NDArray:
        Y = flatten(X) * scales
        if len(self.pixels):
            Y[:, self.pixels] = inside(flatten(X)[:, self.pixels].T).T
        return Y.reshape(X.shape)

    def _forward(self, X: NDArray) -> NDArray:
        return self._apply(X, np.sqrt(self.weights[X.dtype]), lambda columns: self._solve(self._root @ columns))

    def _backward(self, Y: NDArray) -> NDArray:
        return self._apply(Y, np.sqrt(self.weights[Y.dtype]), lambda columns: self._root.T @ self._solve(columns))

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        return self._apply(S, self.weights[S.dtype], self._solve)

    def log_det(self) -> float:
        inside = np.log(self._pivots).sum() if len(self.pixels) else 0.0
        return float(np.log(np.delete(self.weights.array, self.pixels)).sum() - inside)

    @property
    def nbytes(self) -> int:
        return super().nbytes + (12 * self._factors.nnz if len(self.pixels) else 0)

    def _details(self) -> str:
        return f"a sparse factor on the {len(self.pixels)} pixels in the holes, and the diagonal elsewhere"
