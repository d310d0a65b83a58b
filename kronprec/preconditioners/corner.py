"""A corner: the block of N on some columns of a basis, factored as ``C Cᵀ``. It generalises the paper's block T."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import SuperLU

from kronprec._util.factors import sparse_ldl
from kronprec._util.storage import Stored
from kronprec.operators.base import Precisions
from kronprec.operators.products import triangular_inverse

#: The rows in a panel. More make the products faster, and the triangles on the diagonal slower to invert.
_PANEL = 256
#: SuperLU holds this many bytes for each entry of its factors.
_ENTRY_BYTES = 12
#: With a unit diagonal, a Schur complement is taken as singular along eigenvalues below this. Larger ones are inverted,
#: and a smaller limit would amplify rounding errors.
_SINGULAR = 1e-12


class Corner(Protocol):
    """A factored block. Its methods take a row for each right-hand side, and may overwrite it."""

    @property
    def columns(self) -> NDArray:
        """The flat index of each column in the basis."""

    @property
    def log_det(self) -> float:
        """The log determinant of the block."""

    def solve(self, Y: NDArray, transpose: bool) -> NDArray:
        """Return ``C⁻¹y`` or ``C⁻ᵀy``."""

    def divide(self, Y: NDArray) -> NDArray:
        """Return ``(C Cᵀ)⁻¹y``."""


class Panel(NamedTuple):
    """Some rows of C: their part left of the diagonal, and the inverse of their part on it."""

    left: Precisions
    inverse: Precisions


@dataclass(frozen=True, eq=False)
class DenseCorner(Stored, kind="dense corner"):
    """A `Corner` whose factor is in panels of rows, so that it can grow.

    It needs only NumPy's products. SciPy's triangular solves would wake a second pool of threads beside NumPy's.
    """

    columns: NDArray = field(default_factory=lambda: np.empty(0, np.intp))
    panels: tuple[Panel, ...] = ()

    @classmethod
    def of(cls, columns: NDArray, block: NDArray) -> "DenseCorner":
        """Factor N's `block` on these columns."""
        return cls().extended(columns, lambda rows: block[rows, : rows.stop])

    def stored(self) -> tuple[object, ...]:
        return self.columns, [(left.array, inverse.array) for left, inverse in self.panels]

    def restore(self, *data: Any) -> None:
        columns, panels = data
        super().restore(columns, tuple(Panel(Precisions(left), Precisions(inverse)) for left, inverse in panels))

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + sum(part.array.nbytes for panel in self.panels for part in panel)

    def extended(self, columns: NDArray, block: Callable[[slice], NDArray]) -> "DenseCorner":
        """Return the corner on `columns`, which begin with its own.

        `block` gives a slice of the rows of N's block on those columns, up to the diagonal.
        """
        panels = list(self.panels)
        for start in range(len(self.columns), len(columns), _PANEL):
            rows = block(slice(start, min(start + _PANEL, len(columns))))
            left = _forward_substitute(panels, rows[:, :start].copy())
            inverse = _inverse_root(rows[:, start:], left)
            panels.append(Panel(Precisions(left), Precisions(inverse)))
        return DenseCorner(columns, tuple(panels))

    def solve(self, Y: NDArray, transpose: bool) -> NDArray:
        if not transpose:
            return _forward_substitute(self.panels, Y)
        for left, inverse in reversed(self.panels):
            count, start = left.array.shape
            own = Y[:, start : start + count]
            own[...] = own @ inverse.like(Y)
            Y[:, :start] -= own @ left.like(Y)
        return Y

    def divide(self, Y: NDArray) -> NDArray:
        return self.solve(self.solve(Y, transpose=False), transpose=True)

    @property
    def log_det(self) -> float:
        return -2 * sum(float(np.linalg.slogdet(inverse.array)[1]) for _, inverse in self.panels)


def _forward_substitute(panels: Sequence[Panel], Y: NDArray) -> NDArray:
    """Overwrite each row y with ``C⁻¹y``, by forward substitution."""
    for left, inverse in panels:
        count, start = left.array.shape
        own = Y[:, start : start + count]
        own[...] = (own - Y[:, :start] @ left.like(Y).T) @ inverse.like(Y).T
    return Y


def _inverse_root(block: NDArray, left: NDArray) -> NDArray:
    """Return the inverse of a root of a panel's Schur complement. A null space of N is not amplified."""
    scale = np.sqrt(block.diagonal())
    complement = (block - left @ left.T) / np.outer(scale, scale)
    try:
        factor = np.linalg.cholesky(complement)
        if factor.diagonal().min() > _SINGULAR**0.5:
            return triangular_inverse(factor) / scale
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(complement)
    values = np.where(values > _SINGULAR, values, 1)
    return (vectors / np.sqrt(values)).T / scale


@dataclass(frozen=True, eq=False)
class SparseCorner(Stored, kind="sparse corner"):
    """A `Corner` that SuperLU factors."""

    columns: NDArray
    block: sp.csc_array

    @cached_property
    def _factors(self) -> SuperLU:
        return sparse_ldl(self.block)

    @cached_property
    def _root(self) -> sp.csr_array:
        """C. SuperLU solves only with the whole block, so ``C⁻ᵀ`` is taken as the block's inverse times C."""
        unit_lower = sp.csr_array(self._factors.L)[self._factors.perm_r]
        return sp.csr_array(unit_lower * np.sqrt(self._pivots))

    @property
    def _pivots(self) -> NDArray:
        return np.abs(self._factors.U.diagonal())

    @property
    def nbytes(self) -> int:
        return self.columns.nbytes + _ENTRY_BYTES * self._factors.nnz

    @property
    def log_det(self) -> float:
        return float(np.log(self._pivots).sum())

    def solve(self, Y: NDArray, transpose: bool) -> NDArray:
        if transpose:
            return self.divide(Y @ self._root.T)
        return self.divide(Y) @ self._root

    def divide(self, Y: NDArray) -> NDArray:
        return self._factors.solve(Y.T.astype(np.float64)).T
