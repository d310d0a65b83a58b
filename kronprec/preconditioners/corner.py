"""The paper's corner: the block of N on some columns of a Kronecker basis, factored. The others are only scaled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._util.storage import Stored
from kronprec.operators.base import Precisions, flatten
from kronprec.operators.products import triangular_inverse
from kronprec.preconditioners.base import KroneckerPreconditioner, in_parts

#: The rows in a panel. On corners of 2048, 192 and 256 were the fastest of five sizes from 96 to 384.
_PANEL = 256


@dataclass(frozen=True, eq=False)
class Corner(Stored):
    """A factor C of that block, ``C Cᵀ``, in panels of rows so that it can grow.

    It needs only NumPy's products. SciPy's triangular solves would wake a second pool of threads beside NumPy's.
    """

    #: The flat index of each column in the basis.
    columns: NDArray
    #: Each panel's part left of the diagonal, and the inverse of its part on it.
    panels: tuple[tuple[Precisions, Precisions], ...] = ()

    def extended(self, columns: NDArray, block: Callable[[slice], NDArray]) -> "Corner":
        """Return it for `columns`, which begin with its own. `block` gives some rows of N, up to the diagonal."""
        panels = list(self.panels)
        for start in range(len(self.columns), len(columns), _PANEL):
            rows = block(slice(start, min(start + _PANEL, len(columns))))
            left = _substitute(panels, rows[:, :start].copy())
            panels.append((Precisions(left), Precisions(_inverse_root(rows[:, start:], left))))
        return Corner(columns, tuple(panels))

    def solve(self, Y: NDArray, transpose: bool) -> NDArray:
        """Overwrite each row y with ``C⁻¹y`` or ``C⁻ᵀy``."""
        if not transpose:
            return _substitute(self.panels, Y)
        for left, inverse in reversed(self.panels):
            count, start = left.array.shape
            own = Y[:, start : start + count]
            own[...] = own @ inverse[Y.dtype]
            Y[:, :start] -= own @ left[Y.dtype]
        return Y

    @property
    def log_det(self) -> float:
        """That of the block."""
        return -2 * sum(float(np.linalg.slogdet(inverse.array)[1]) for _, inverse in self.panels)


def _substitute(panels: Sequence[tuple[Precisions, Precisions]], Y: NDArray) -> NDArray:
    for left, inverse in panels:
        count, start = left.array.shape
        own = Y[:, start : start + count]
        own[...] = (own - Y[:, :start] @ left[Y.dtype].T) @ inverse[Y.dtype].T
    return Y


def _inverse_root(block: NDArray, left: NDArray) -> NDArray:
    """Return the inverse of a root of a panel's Schur complement. A null space of N is not amplified."""
    scale = np.sqrt(block.diagonal())
    complement = (block - left @ left.T) / np.outer(scale, scale)
    try:
        factor = np.linalg.cholesky(complement)
        if factor.diagonal().min() > 1e-6:
            return triangular_inverse(factor) / scale
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(complement)
    return (vectors / np.sqrt(np.where(values > 1e-12, values, 1))).T / scale


class CorneredPreconditioner(KroneckerPreconditioner):
    """``P = V · blockdiag(C⁻ᵀ, weights^½)``."""

    corner: Corner | None = None

    def _scale(self, Y: NDArray, transpose: bool) -> NDArray:
        scaled = flatten(Y * self.weights.roots[Y.dtype])
        if self.corner is not None:
            scaled[:, self.corner.columns] = self.corner.solve(flatten(Y)[:, self.corner.columns], transpose)
        return scaled.reshape(Y.shape)

    def _forward(self, X: NDArray) -> NDArray:
        return self.synthesize(self._scale(X, transpose=True))

    def _backward(self, Y: NDArray) -> NDArray:
        return self._scale(self.analyze(Y), transpose=False)

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        if self.corner is None:
            return super().precondition(S)
        Z = flatten(self.analyze(S))
        inside = self.corner.solve(self.corner.solve(Z[:, self.corner.columns], False), True)
        Z = Z * self.weights[S.dtype].ravel()
        Z[:, self.corner.columns] = inside
        return self.synthesize(Z.reshape(S.shape))

    def log_det(self) -> float | None:
        diagonal = super().log_det()
        if self.corner is None or diagonal is None:
            return diagonal
        return diagonal - float(np.log(self.weights.array.flat[self.corner.columns]).sum()) - self.corner.log_det
