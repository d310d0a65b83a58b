"""The exact preconditioner ``C⁻ᴴ``, where C is a dense or a banded Cholesky factor of N."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from kronprec._util.bands import solve_by_blocks
from kronprec._util.factors import solve_banded_triangle
from kronprec._util.storage import Stored
from kronprec.operators.base import Precisions, by_parts, flatten
from kronprec.preconditioners.base import Preconditioner, Target, Traits
from kronprec.structure.normal import Normal

#: From this many bands and right-hand sides on, matrix products are faster than LAPACK's solves for each in turn.
_LEAST_FOR_BLOCKS = 8


class DenseTriangle(Stored, kind="dense triangle"):
    """C, held as its inverse."""

    inverse: Precisions

    def __init__(self, inverse: NDArray) -> None:
        self.inverse = Precisions(inverse)

    def stored(self) -> tuple[object, ...]:
        return (self.inverse.array,)

    @property
    def dtype(self) -> np.dtype:
        return self.inverse.array.dtype

    @property
    def log_det(self) -> float:
        return -float(np.log(self.inverse.array.diagonal().real).sum())

    def solve(self, rows: NDArray, adjoint: bool) -> NDArray:
        """Divide each row by C or by Cᴴ."""
        inverse = self.inverse.like(rows)
        if adjoint:
            return (rows.conj() @ inverse).conj()
        return rows @ inverse.T


@dataclass(frozen=True, eq=False)
class BandedTriangle(Stored, kind="banded triangle"):
    """C in LAPACK's banded form, with its rows permuted back from the `order` in which N was factored."""

    bands: NDArray
    order: NDArray | None

    @property
    def dtype(self) -> np.dtype:
        return self.bands.dtype

    @property
    def nbytes(self) -> int:
        return self.bands.nbytes + (0 if self.order is None else self.order.nbytes)

    @property
    def log_det(self) -> float:
        return float(np.log(self.bands[0].real).sum())

    def solve(self, rows: NDArray, adjoint: bool) -> NDArray:
        """Divide each row by C or by Cᴴ."""
        if self.dtype.kind != "c" and rows.dtype.kind == "c":
            return by_parts(partial(self.solve, adjoint=adjoint), rows)
        if self.order is not None and not adjoint:
            rows = rows[:, self.order]
        solve = solve_by_blocks if min(len(rows), len(self.bands)) >= _LEAST_FOR_BLOCKS else solve_banded_triangle
        solved = solve(self.bands, rows.T, adjoint).T
        if self.order is not None and adjoint:
            solved[:, self.order] = solved.copy()
        return solved


Triangle = DenseTriangle | BandedTriangle


class LowerFactor(Protocol):
    def solve(self, rows: NDArray, adjoint: bool) -> NDArray:
        """Divide each row by C or by Cᴴ."""


def divide(C: LowerFactor, rows: NDArray) -> NDArray:
    """Divide each row by ``C Cᴴ``."""
    return C.solve(C.solve(rows, adjoint=False), adjoint=True)


class CholeskyPreconditioner(Preconditioner, kind="Cholesky preconditioner"):
    """``M = (C Cᴴ)⁻¹``."""

    complex_valued = True
    triangle: Triangle

    def __init__(self, target: Target, traits: Traits, triangle: Triangle) -> None:
        super().__init__(target, traits)
        self.triangle = triangle

    @classmethod
    def of(cls, N: Normal, name: str, details: str, triangle: Triangle) -> Self:
        """Build it from a factor of N, with the `name` and `details` of its traits."""
        dtype = np.result_type(N.K.dtype, np.complex64) if triangle.dtype.kind == "c" else N.K.dtype
        return cls(replace(Target.of(N), dtype=dtype), Traits(name, details, exact=True), triangle)

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.triangle

    def _solve(self, X: NDArray, adjoint: bool) -> NDArray:
        rows = self.triangle.solve(flatten(X), adjoint)
        return rows.astype(np.result_type(X.dtype, self.dtype), copy=False).reshape(X.shape)

    def _forward(self, X: NDArray) -> NDArray:
        return self._solve(X, adjoint=True)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._solve(Y, adjoint=False)

    def log_det(self) -> float:
        return -2 * self.triangle.log_det
