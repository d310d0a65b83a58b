"""The corner in the basis of the pixels, for a smoother so light that the data outweighs it on most waves.

The penalty then couples only the pixels in the holes. Their block is sparse, and SuperLU factors it.
"""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.factors import sparse_ldl
from kronprec.operators.base import Precisions, flatten
from kronprec.operators.products import kron_apply
from kronprec.preconditioners.base import Preconditioner, in_parts, reciprocal
from kronprec.structure.normal import Normal

#: A pixel is in a hole if both the penalty and the well-measured pixels outweigh it by this much. It was set by hand.
_WEAK = 4
#: Each diagonal entry is raised by this share of itself, as K and L may share a null vector.
_SHIFT = 1e-13


class Holes:
    """The pixels that their data does not hold in place. K only weights the pixels, and L is sparse."""

    def __init__(self, N: Normal, greatest: float) -> None:
        """`greatest` is the penalty's largest eigenvalue."""
        self._penalty, self._greatest = N.summands[1], greatest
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
        return sp.csc_array(sum((each.block(pixels) for each in self._penalty if len(pixels)), data))


class HolePreconditioner(Preconditioner):
    """M inverts N's block on the holes' `pixels`, and its diagonal elsewhere. With none it is Jacobi's."""

    balanced = True

    def _build(self, N: Normal, holes: Holes, pixels: NDArray) -> None:
        self._describe(N)
        self.pixels, self.block, self.weights = pixels, holes.block(pixels), Precisions(reciprocal(holes.diagonal))

    @cached_property
    def _factors(self) -> Any:
        return sparse_ldl(self.block)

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
        return self._apply(X, self.weights.roots[X.dtype], lambda columns: self._solve(self._root @ columns))

    def _backward(self, Y: NDArray) -> NDArray:
        return self._apply(Y, self.weights.roots[Y.dtype], lambda columns: self._root.T @ self._solve(columns))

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
        factor = f"a sparse factor on the {len(self.pixels)} pixels in the holes, and elsewhere "
        return factor * bool(len(self.pixels)) + "the diagonal"
