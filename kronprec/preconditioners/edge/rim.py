"""One axis's correction ``U Θ Uᵀ`` on the image's outer lines alone, which leaves the grid's padding free.

A `Seam` makes x vanish on the padding, and where two do so at once, at a corner, they disturb each other. That is not
needed, since the padding is cropped. Beyond the *rim*, which is as deep as the PSF is wide, N's rows are those of G.
So N⁻¹ and G⁻¹ continue any values on the rim into the interior alike, and differ only in their blocks on the rim.
Those are S⁻¹, for N's Schur complement S, and ``T = UᵀG⁻¹U``. Θ turns the second into the first.
"""

import numpy as np
from numpy.typing import NDArray

from kronprec.operators.blur import BlurOperator
from kronprec.operators.boundary import Axis
from kronprec.preconditioners.edge.seam import Circulant, Matrices, Seam, ends
from kronprec.structure.normal import Normal

#: A PSF is symmetric if it differs from its reversal by no more than rounding: this share of the blur's norm.
_SYMMETRIC = 1e-13


def rim_depth(axis: Axis) -> int:
    """Return how far N reaches along an axis. The gradient reaches one pixel."""
    return max(axis.taps - 1, 1)


class Rim(Seam):
    """The lines of the image within N's reach of the two edges of an axis, and Θ on them."""

    def _positions(self, N: Normal) -> NDArray:
        return ends(N.dims[self.axis], rim_depth(N.blurs[0].axes[self.axis]))

    def _theta(self, N: Normal, G: Circulant) -> Matrices:
        # With no padding along the axis, a circulant has N's interior. So S is its Schur complement, plus E.
        grid = tuple(N.dims[axis] if axis == self.axis else length for axis, length in enumerate(G.grid))
        unpadded = Circulant(N, grid, G.shift)
        T_unpadded = self._blocks(unpadded.weights, self.positions)
        E = self._excess(N, unpadded, len(self.positions) // 2)
        T = self._blocks(G.weights, self.positions)
        root = _real_root if is_point_symmetric(N.blurs[0]) else _root
        return lambda part: root(T(part), T_unpadded(part), E(part), G.floor)


def is_point_symmetric(K: BlurOperator) -> bool:
    """Tell whether the blur stays the same when the image is turned by 180°."""
    centred = all(axis.before == axis.after for axis in K.axes)
    return centred and np.abs(K.kernel - np.flip(K.kernel)).sum() <= _SYMMETRIC * K.norm


def _root(T: NDArray, T_unpadded: NDArray, E: NDArray, floor: float) -> NDArray:
    """Return the Hermitian Θ with ``(I + TΘ) T (I + ΘT) = S⁻¹``, where ``S = T_unpadded⁻¹ + E``.

    With ``T = L Lᴴ`` and ``LᴴSL = V Λ Vᴴ``, that is ``W (Λ^-½ − I) Wᴴ``, where ``W = L⁻ᴴV = S L V Λ⁻¹``.
    """
    L = np.linalg.cholesky(T)
    SL = (np.linalg.inv(T_unpadded) + E) @ L
    values, vectors = np.linalg.eigh(L.conj().mT @ SL)
    values = np.maximum(values, floor)[:, None]
    W = SL @ vectors / values
    return (W * (values**-0.5 - 1)) @ W.conj().mT


def _real_root(T: NDArray, T_unpadded: NDArray, E: NDArray, floor: float) -> NDArray:
    """Return the `_root` in real arithmetic, for matrices that the reversal J conjugates: ``J A J = Ā``.

    With the unitary ``Q = (I + iJ) / √2``, the matrix ``QᴴAQ`` is then ``Re A − (Im A) J``.
    """
    T, T_unpadded, E = (A.real - A.imag[..., ::-1] for A in (T, T_unpadded, E))
    half = _root(T, T_unpadded, E, floor) / 2
    return half + half[:, ::-1, ::-1] + 1j * (half[:, ::-1] - half[..., ::-1])
