"""The preconditioners that are diagonal in a basis, but for a corner or a small block for each basis vector."""

from collections.abc import Callable
from functools import cached_property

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
    """``M = V · blockdiag((C Cᵀ)⁻¹, diag(weights)) · Vᴴ``, with the factor ``F = V · blockdiag(C⁻ᵀ, diag(weights)^½)``.

    Parameters
    ----------
    target : Target
        The problem that it is built for.
    traits : Traits
        Its label, and what is known of it.
    basis : SpectralBasis
        The columns of V.
    weights : ndarray
        One number for each column v, about ``1 / vᴴNv``.
    corner : Corner, optional
        Some columns of V, and the Cholesky factor C of N's block on them. Their weights are not used.
    box : tuple of int, optional
        For a Kronecker basis, a count of leading columns for each axis, outside which all the weights are equal. Then M
        needs no product with the other columns.
    """

    complex_valued: bool
    basis: SpectralBasis
    gains: Precisions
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
        self.complex_valued = basis.is_complex
        self.basis = basis
        self.gains = Precisions(weights)
        self.corner = corner
        self.box = box

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.basis, self.gains.array, self.corner, self.box

    def _forward(self, X: NDArray) -> NDArray:
        """Apply ``F = V · blockdiag(C⁻ᵀ, diag(weights)^½)``."""
        Z = self.basis.from_input(X)
        Z = self._divide_by_root(Z, self.gains.roots.like(X), transpose=True)
        return self.basis.synthesize(Z)

    def _backward(self, Y: NDArray) -> NDArray:
        """Apply ``Fᴴ = blockdiag(C⁻¹, diag(weights)^½) · Vᴴ``."""
        Z = self.basis.analyze(Y)
        Z = self._divide_by_root(Z, self.gains.roots.like(Y), transpose=False)
        return self.basis.to_input(Z)

    def _divide_by_root(self, Z: NDArray, roots: NDArray, transpose: bool) -> NDArray:
        """Multiply the corner's coefficients by C⁻¹ or C⁻ᵀ, and the others by the `roots` of their weights."""
        if self.corner is None:
            return Z * roots
        on_corner = self.corner.solve(_take(Z, self.corner), transpose)
        return _put(Z * roots, self.corner, on_corner)

    def _precondition(self, S: NDArray) -> NDArray:
        """Apply ``M = F Fᴴ``, with one scaling in place of two."""
        if self.box:
            return self._precondition_in_box(S)
        Z = self.basis.analyze(S)
        weights = self.gains.like(S)
        if self.corner is not None:
            on_corner = self.corner.divide(_take(Z, self.corner))
            Z = _put(Z * weights, self.corner, on_corner)
        elif Z is S:  # The basis is the identity, and the caller's array must not change.
            Z = Z * weights
        else:
            Z *= weights
        return self.basis.synthesize(Z)

    def _precondition_in_box(self, S: NDArray) -> NDArray:
        """Apply ``M = w₀I + V_box · diag(weights − w₀) · V_boxᴴ``, where w₀ is the weight outside the box."""
        V_box, excess, outside_weight = self._in_box
        Z = V_box.synthesize(excess.like(S) * V_box.analyze(S))
        Z += outside_weight * S
        return Z

    @cached_property
    def _in_box(self) -> tuple[KroneckerBasis, Precisions, float]:
        """V_box, ``weights − w₀`` on it, and w₀."""
        matrices = self.basis.matrices()
        assert self.box
        assert matrices
        V_box = KroneckerBasis(self.box, [V[:, :count] for V, count in zip(matrices, self.box, strict=True)])
        outside_weight = float(self.gains.array.flat[-1])
        excess = self.gains.array[*map(slice, self.box)] - outside_weight
        return V_box, Precisions(excess), outside_weight

    def log_det(self) -> float | None:
        weights = self.gains.array
        without_corner = self.basis.log_det(weights)
        if self.corner is None or without_corner is None:
            return without_corner
        replaced = float(np.log(weights.flat[self.corner.columns]).sum())
        return without_corner - replaced - self.corner.log_det


def diagonal_preconditioner(
    N: Normal, traits: Traits, weights: NDArray, corner: Corner | None = None
) -> SpectralPreconditioner:
    """Return the one whose basis is the pixels."""
    return SpectralPreconditioner(Target.of(N), traits, KroneckerBasis(N.dims, [None] * len(N.dims)), weights, corner)


def _take(Z: NDArray, corner: Corner) -> NDArray:
    """Return a copy of the coefficients on the corner's columns, a row for each member of the stack."""
    return flatten(Z)[:, corner.columns]


def _put(Z: NDArray, corner: Corner, values: NDArray) -> NDArray:
    """Return Z with these values on the corner's columns. This may overwrite Z."""
    rows = flatten(Z)
    rows[:, corner.columns] = values
    return rows.reshape(Z.shape)


def allows_mixed_precision(N: Normal, weights: NDArray) -> bool:
    """Tell whether single precision resolves an M with these eigenvalues."""
    greatest = float(weights.max())
    return single_suffices(N.K.shape[1], greatest / weights.min(), greatest**0.5)


class BlockSpectralPreconditioner(Preconditioner, kind="block spectral preconditioner"):
    """``M = V · blockdiag(R Rᴴ) · Vᴴ``, for a basis V along some `axes`, and a small matrix R for each column of V.

    Each R acts across the image's other axes. `roots` holds them all: it has the basis's axes, followed by R's two.
    """

    complex_valued: bool
    basis: SpectralBasis
    axes: Shape
    roots: Precisions

    def __init__(self, target: Target, traits: Traits, basis: SpectralBasis, axes: Shape, roots: NDArray) -> None:
        super().__init__(target, traits)
        self.complex_valued = basis.is_complex
        self.basis = basis
        self.axes = axes
        self.roots = Precisions(roots)

    def stored(self) -> tuple[object, ...]:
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
        R = self.roots.like(Z)
        if R.shape[-1] == 1:
            return R * Z
        if adjoint:
            return (R.mT @ Z.conj()).conj()
        return R @ Z

    def _as_images(self, transform: Callable[[NDArray], NDArray], Z: NDArray) -> NDArray:
        """Invert `in_columns`."""
        X = transform(np.moveaxis(Z, (-1, -2), (0, 1)))
        across = [size for axis, size in enumerate(self.dimsd) if axis not in self.axes]
        X = X.reshape(len(X), *across, *X.shape[2:])
        return np.moveaxis(X, range(-len(self.axes), 0), np.add(self.axes, 1))


def in_columns(transform: Callable[[NDArray], NDArray], axes: Shape, X: NDArray) -> NDArray:
    """Transform a stack's images along some axes, and arrange them for a product with a matrix for each coefficient.

    The result has the transformed axes first, then all other axes of the image as one, and last that of the stack.
    """
    Z = transform(np.moveaxis(X, np.add(axes, 1), range(-len(axes), 0)))
    Z = Z.reshape(len(X), -1, *Z.shape[-len(axes) :])
    return np.ascontiguousarray(np.moveaxis(Z, (0, 1), (-1, -2)), like=Z)
