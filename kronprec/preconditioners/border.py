"""Fast diagonalisation, corrected on a border two pixels thick.

PyLops' `Laplacian` has no normal derivative on the edge, so it hardly penalises a harmonic function that dies away from
there. No product of bases holds those. But for each basis vector along an edge they are few, and nearly in the span of
M's responses to the two outermost pixels at each end. The Rayleigh–Ritz method finds them there, and M gains a term for
each: ``M + Σ z zᵀ (1/λ − 1)``, where λ < 1 is the Ritz value of MN.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec.operators.base import Precisions, flatten, pieces
from kronprec.operators.products import Matrix, along, by_axis, column_grams, outer
from kronprec.preconditioners.base import Preconditioner, Target, Traits
from kronprec.preconditioners.bases import KroneckerBasis
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.spectral import SpectralPreconditioner
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import scaled

#: The pixels of an axis that make the border.
_BORDER = [0, 1, -2, -1]
#: An axis is corrected if it has a Ritz value below this. Above it, the iterations saved are not worth the extra work.
_WORTHWHILE = 0.3
#: A Ritz value is taken as at least this, so that a null vector of N is not amplified without bound.
_LEAST_RITZ = 1e-6
#: A direction of the trial space whose mass is below this share of the greatest is lost in rounding.
_DEPENDENT = 1e-12


def with_border(N: Normal) -> Preconditioner:
    """Return `fast_diagonalization`, with the correction if the user's L has cross terms and needs it."""
    P = fast_diagonalization(N)
    assert isinstance(P.basis, KroneckerBasis)
    has_cross_terms = N.penalty.name == "custom" and any(len(square) > 1 for square in N.penalty.squares)
    if not has_cross_terms or min(N.dims) < 2 * len(_BORDER) or any(V is None for V in P.basis.factors):
        return P
    own_bases = _matrices(P)
    penalty = N.damp**2 * N.penalty.diagonal(own_bases)
    if all(_correction(N, P, penalty, axis) is None for axis in range(len(N.dims))):
        return P

    # The harmonic functions are Fourier modes along the edge, so the axes along which L couples pixels take cosines.
    terms = [term for square in N.penalty.squares for term in square]
    coupled = [axis for axis, factors in enumerate(by_axis(terms)) if not all(map(_is_diagonal, factors))]
    bases = list(own_bases)
    angles = [np.zeros(size) for size in N.dims]
    for axis in coupled:
        size = N.dims[axis]
        bases[axis] = fft.dct(np.eye(size), norm="ortho")
        angles[axis] = np.pi * np.arange(size) / size
    # With L's symbol in place of its true diagonal, M's responses are exactly harmonic away from the edge.
    penalty_diagonal = N.penalty.symbol(angles) if N.penalty.invariant else N.penalty.diagonal(bases)
    penalty = N.damp**2 * penalty_diagonal
    in_cosines = fast_diagonalization(N, bases, penalty)

    corrections = {axis: _correction(N, in_cosines, penalty, axis) for axis in coupled}
    roots = {axis: root for axis, root in corrections.items() if root is not None}
    if not roots:
        return P
    traits = Traits("BorderPreconditioner", "fast diagonalisation, corrected on the border")
    return BorderPreconditioner(Target.of(N), traits, in_cosines, roots)


def _matrices(P: SpectralPreconditioner) -> list[NDArray]:
    return P.basis.matrices() or []


def _is_diagonal(A: Matrix) -> bool:
    """Tell whether A is diagonal, but for rounding."""
    return A.shape[0] == A.shape[1] and abs(A).sum() <= np.abs(A.diagonal()).sum() * (1 + 1e-9)


def _correction(N: Normal, P: SpectralPreconditioner, penalty: NDArray, axis: int) -> NDArray | None:
    """Return, for each line along `axis`, the root of what is to be added to M between the border's pixels.

    `penalty` is the part of P's diagonal that stands for L.
    """
    V = _matrices(P)
    weights = flatten(np.moveaxis(P.gains.array, axis, 0))
    # Z[i, line, pixel] is M's response in the basis. Only L's part of N is taken beyond its diagonal.
    Z = weights[..., None] * V[axis][_BORDER].T[:, None]
    mass = np.einsum("ai,ijb->jab", V[axis][_BORDER], Z)
    # The stiffness is ZᵀNZ: the mass ZᵀM⁻¹Z, with the penalty's diagonal replaced by the penalty itself.
    penalty_by_line = flatten(np.moveaxis(penalty, axis, 0))
    stiffness = mass - (Z * penalty_by_line[..., None]).transpose(1, 2, 0) @ Z.transpose(1, 0, 2)
    for square in scaled(N.damp, N.penalty.squares):
        axes = by_axis(square)
        count = len(square)
        others = [column_grams(axes[other], V[other]) for other in range(len(V)) if other != axis]
        shares = np.array([outer(rows).ravel() for rows in zip(*others, strict=True)])
        images = along(V[axis], Z, 0)
        lines = np.concatenate([along(A, images, 0) for A in axes[axis]], axis=2).transpose(1, 0, 2)
        grams = (lines.mT @ lines).reshape(-1, count, len(_BORDER), count, len(_BORDER))
        stiffness += np.einsum("stj,jsatb->jab", shares.reshape(count, count, -1), grams)

    # The Ritz pairs solve stiffness · z = λ · mass · z. A direction that is lost in rounding gets λ = 1.
    masses, vectors = np.linalg.eigh(mass)
    floor = _DEPENDENT * masses[:, -1:]
    whiten = vectors / np.sqrt(np.maximum(masses, floor))[:, None]
    lost = np.eye(len(_BORDER)) * (masses < floor)[:, None]
    ritz_values, vectors = np.linalg.eigh(whiten.mT @ stiffness @ whiten + lost)
    if ritz_values.min() > _WORTHWHILE:
        return None
    gains = 1 / ritz_values.clip(_LEAST_RITZ, 1) - 1
    return whiten @ vectors * np.sqrt(gains)[:, None]


class BorderPreconditioner(Preconditioner, kind="border preconditioner"):
    """The spectral preconditioner `inner`, plus the corrections whose `roots` are given for some axes.

    F's input is that of `inner`, followed by four numbers for each line along each of those axes.
    """

    inner: SpectralPreconditioner
    roots: dict[int, Precisions]
    #: The border's rows of each axis's basis.
    _border_rows: list[Precisions]

    def __init__(
        self, target: Target, traits: Traits, inner: SpectralPreconditioner, roots: dict[int, NDArray]
    ) -> None:
        corrections = sum(root[..., 0].size for root in roots.values())
        super().__init__(target, traits, (math.prod(target.dims) + corrections,))
        self.inner = inner
        self.roots = {axis: Precisions(root) for axis, root in roots.items()}
        self._border_rows = [Precisions(V[_BORDER]) for V in _matrices(inner)]

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.inner, {axis: root.array for axis, root in self.roots.items()}

    def _restrict(self, Z: NDArray, axis: int) -> NDArray:
        """Return the coefficients on one axis's corrections, given weighted coefficients in the basis."""
        border = along(self._border_rows[axis].like(Z), Z, axis + 1)
        border = np.moveaxis(border, axis + 1, -1).reshape(len(Z), -1, len(_BORDER))
        return (border[:, :, None] @ self.roots[axis].like(Z))[:, :, 0]

    def _prolong(self, parts: list[NDArray]) -> NDArray:
        """Apply the transpose of `_restrict` for all axes, and the weights."""
        total = np.zeros((len(parts[0]), *self.dimsd), parts[0].dtype, like=parts[0])
        for (axis, root), part in zip(self.roots.items(), parts, strict=True):
            border = root.like(part) @ part.reshape(len(part), -1, len(_BORDER), 1)
            border = border.reshape(len(part), *self.dimsd[:axis], *self.dimsd[axis + 1 :], len(_BORDER))
            total += along(self._border_rows[axis].like(part).T, np.moveaxis(border, -1, axis + 1), axis + 1)
        return np.multiply(total, self.inner.gains.like(total), out=total)

    def _forward(self, X: NDArray) -> NDArray:
        sizes = [math.prod(self.dimsd), *(root.array[..., 0].size for root in self.roots.values())]
        image, *parts = pieces(X, sizes)
        Z = image.reshape(len(X), *self.dimsd) * self.inner.gains.roots.like(X)
        return self.inner.basis.synthesize(Z + self._prolong(parts))

    def _backward(self, Y: NDArray) -> NDArray:
        Z = self.inner.basis.analyze(Y)
        weights = self.inner.gains.like(Y)
        parts = (flatten(self._restrict(Z * weights, axis)) for axis in self.roots)
        return np.hstack([flatten(Z * np.sqrt(weights)), *parts])

    def _precondition(self, S: NDArray) -> NDArray:
        Z = self.inner.basis.analyze(S) * self.inner.gains.like(S)
        return self.inner.basis.synthesize(Z + self._prolong([self._restrict(Z, axis) for axis in self.roots]))
