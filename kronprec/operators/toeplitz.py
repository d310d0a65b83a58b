"""The Toeplitz form of a normal operator, whose product takes two FFTs and none with the operator itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.storage import Stored
from kronprec.operators.base import Operator, Precisions
from kronprec.operators.products import total


@dataclass(frozen=True, eq=False)
class ScaledToeplitz(Stored, kind="scaled Toeplitz matrix"):
    """``Σ Cᴴ T C`` over some diagonal matrices C, such as an MRI scanner's coils. T is Hermitian."""

    #: The shape of the circulant that holds T in its corner.
    grid: Shape
    #: Its eigenvalues, which need not be positive: all of them for complex images, and the half spectrum for real ones.
    eigenvalues: NDArray
    #: A stack of the diagonals, whose squares add up to at most 1; or None for the identity alone.
    scales: NDArray | None

    def multiply(self, X: NDArray) -> NDArray:
        """Return its product with a stack, in the stack's precision."""
        if self.scales is None:
            return self._convolved(X)
        return total(C.conj() * self._convolved(C * X) for C in self._scales.like(X))

    def whole_spectrum(self) -> NDArray:
        """Return all the eigenvalues."""
        if self.eigenvalues.shape == self.grid:
            return self.eigenvalues
        kernel = fourier.signal(self.eigenvalues + 0j, self.grid, self.grid)
        return fourier.spectrum(kernel + 0j, self.grid, whole=True).real

    def _convolved(self, X: NDArray) -> NDArray:
        return fourier.convolved(X, self._eigenvalues.like(X), self.grid, None, X.shape[1:])

    @cached_property
    def _eigenvalues(self) -> Precisions:
        return Precisions(self.eigenvalues)

    @cached_property
    def _scales(self) -> Precisions:
        assert self.scales is not None
        return Precisions(self.scales)


class ToeplitzForm(Operator, kind="Toeplitz form"):
    """A sum of those, which stands for KᴴK. It is only as accurate as K's own interpolation."""

    mixed_precision = True
    complex_valued: bool
    parts: Sequence[ScaledToeplitz]

    def __init__(self, dims: Shape, dtype: DTypeLike, parts: Sequence[ScaledToeplitz]) -> None:
        super().__init__(dims, dims, dtype)
        self.complex_valued = np.dtype(dtype).kind == "c"
        self.parts = parts

    def stored(self) -> tuple[object, ...]:
        return self.dims, self.dtype, self.parts

    @cached_property
    def norm(self) -> float:
        """A bound on the 2-norm."""
        return sum(float(part.eigenvalues.max()) for part in self.parts)

    def _forward(self, X: NDArray) -> NDArray:
        return total(part.multiply(X) for part in self.parts)

    _backward = _forward
