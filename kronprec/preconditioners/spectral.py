"""The preconditioners that are diagonal in a basis, but for a corner or a small block for each basis vector."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.precision import single_suffices
from kronprec.operators.base import Precisions, flatten
from kronprec.preconditioners.base import Preconditioner, Target, Traits
from kronprec.preconditioners.bases import KroneckerBasis, SpectralBasis
from kronprec.preconditioners.corner import Corner
from kronprec.structure.normal import Normal


class SpectralPreconditioner(Preconditioner, kind="spectral preconditioner"):
    """``M = V · blockdiag((C Cᵀ)⁻¹, diag(weights)) · Vᴴ``, for a basis V and the factor C of a corner, if it has one.

    Its factor is ``V · blockdiag(C⁻ᵀ, diag(weights)^½)``. Where all the weights outside a leading `box` of a Kronecker
    basis are equal, M needs no product with those columns.
    """

    mixes: bool
    basis: SpectralBasis
    weights: Precisions
    corner: Corner | None
    box: Shape | None

    def __init__(
        self,
        target: Target,
        traits: Traits,
        basis: SpectralBasis,
        weights: NDArray,
        corner: Corner | None = None,
        box: Shape | None = None,
    ) -> None:
        super().__init__(target, traits, basis.input_dims)
        self.mixes = basis.is_complex
        self.basis = basis
        self.weights = Precisions(weights)
        self.corner = corner
        self.box = box

    def stored(self) -> tuple[Any, ...]:
        return self.target, self.traits, self.basis, self.weights.array, self.corner, self.box

    def _forward(self, X: NDArray) -> NDArray:
        Z = self.basis.from_input(X)
        Z = self._scaled(Z, self.weights.roots[X.dtype], lambda corner, Y: corner.solve(Y, transpose=True))
        return self.basis.synthesize(Z)

    def _backward(self, Y: NDArray) -> NDArray:
        Z = self.basis.analyze(Y)
        Z = self._scaled(Z, self.weights.roots[Y.dtype], lambda corner, Y: corner.solve(Y, transpose=False))
        return self.basis.to_input(Z)

    def _precondition(self, S: NDArray) -> NDArray:
        if self.box:
            return self._precondition_in_box(S)
        Z = self.basis.analyze(S)
        if self.corner or Z is S:
            Z = self._scaled(Z, self.weights[S.dtype], lambda corner, Y: corner.divide(Y))
        else:
            Z *= self.weights[S.dtype]
        return self.basis.synthesize(Z)

    def _scaled(self, Z: NDArray, diagonal: NDArray, on_corner: Callable[[Corner, NDArray], NDArray]) -> NDArray:
        """Return the coefficients times a diagonal, but for the corner's."""
        if self.corner is None:
            return Z * diagonal
        rows = flatten(Z * diagonal)
        rows[:, self.corner.columns] = on_corner(self.corner, flatten(Z)[:, self.corner.columns])
        return rows.reshape(Z.shape)

    def _precondition_in_box(self, S: NDArray) -> NDArray:
        """Apply ``M = w₀I + V_box · diag(weights − w₀) · V_boxᴴ``."""
        basis, excess, level = self._in_box
        Z = basis.synthesize(excess[S.dtype] * basis.analyze(S))
        Z += level * S
        return Z

    @cached_property
    def _in_box(self) -> tuple[KroneckerBasis, Precisions, float]:
        matrices = self.basis.matrices()
        assert self.box
        assert matrices
        basis = KroneckerBasis(self.box, [V[:, :count] for V, count in zip(matrices, self.box, strict=True)])
        level = float(self.weights.array.flat[-1])
        return basis, Precisions(self.weights.array[*map(slice, self.box)] - level), level

    def log_det(self) -> float | None:
        weights = self.weights.array
        diagonal = self.basis.log_det(weights)
        if self.corner is None or diagonal is None:
            return diagonal
        return diagonal - float(np.log(weights.flat[self.corner.columns]).sum()) - self.corner.log_det


def allows_single(N: Normal, weights: NDArray) -> bool:
    """Tell whether single precision resolves an M with these eigenvalues."""
    top = float(weights.max())
    return single_suffices(N.K.shape[1], top / weights.min(), top**0.5)


class BlockSpectralPreconditioner(Preconditioner, kind="block spectral preconditioner"):
    """``M = V · blockdiag(R Rᴴ) · Vᴴ``, for a basis V along some `axes`, and a small R across the rest for each vector.

    `roots` has the basis's axes, followed by R's two.
    """

    mixes: bool
    basis: SpectralBasis
    axes: Shape
    roots: Precisions

    def __init__(self, target: Target, traits: Traits, basis: SpectralBasis, axes: Shape, roots: NDArray) -> None:
        super().__init__(target, traits)
        self.mixes = basis.is_complex
        self.basis = basis
        self.axes = axes
        self.roots = Precisions(roots)

    def stored(self) -> tuple[Any, ...]:
        return self.target, self.traits, self.basis, self.axes, self.roots.array

    def _forward(self, X: NDArray) -> NDArray:
        Z = in_columns(self.basis.from_input, self.axes, X)
        return self._as_images(self.basis.synthesize, self._multiply(Z, adjoint=False))

    def _backward(self, Y: NDArray) -> NDArray:
        Z = in_columns(self.basis.analyze, self.axes, Y)
        return self._as_images(self.basis.to_input, self._multiply(Z, adjoint=True))

    def _precondition(self, S: NDArray) -> NDArray:
        Z = self._multiply(in_columns(self.basis.analyze, self.axes, S), adjoint=True)
        return self._as_images(self.basis.synthesize, self._multiply(Z, adjoint=False))

    def _multiply(self, Z: NDArray, adjoint: bool) -> NDArray:
        R = self.roots[Z.dtype]
        if R.shape[-1] == 1:
            return R * Z
        return (R.mT @ Z.conj()).conj() if adjoint else R @ Z

    def _as_images(self, transform: Callable[[NDArray], NDArray], Z: NDArray) -> NDArray:
        """Invert `in_columns`."""
        X = transform(np.moveaxis(Z, (-1, -2), (0, 1)))
        across = [size for axis, size in enumerate(self.dimsd) if axis not in self.axes]
        X = X.reshape(len(X), *across, *X.shape[2:])
        return np.moveaxis(X, range(-len(self.axes), 0), np.add(self.axes, 1))


def in_columns(transform: Callable[[NDArray], NDArray], axes: Shape, X: NDArray) -> NDArray:
    """Transform a stack's images along some axes. Return those axes, then the others as one, and then the stack's."""
    Z = transform(np.moveaxis(X, np.add(axes, 1), range(-len(axes), 0)))
    Z = Z.reshape(len(X), -1, *Z.shape[-len(axes) :])
    return np.ascontiguousarray(np.moveaxis(Z, (0, 1), (-1, -2)))
