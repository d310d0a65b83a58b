"""One axis's correction ``U Θ Uᵀ`` on the image's outer lines alone, which leaves the grid's padding free.

A `Seam` makes x vanish on the padding, and where two do so at once, at a corner, they disturb each other. That is not
needed, since the padding is cropped. Beyond the *rim*, which is as deep as the PSF is wide, N's rows are those of G.
So N⁻¹ and G⁻¹ continue any values on the rim into the interior alike, and differ only in their blocks on the rim.
Those are S⁻¹, for N's Schur complement S, and ``T = UᵀG⁻¹U``. Θ turns the second into the first.
"""

import numpy as np
from numpy.typing import NDArray

from kronprec.operators.boundary import Axis
from kronprec.preconditioners.edge.seam import Circulant, Matrices, Seam, ends
from kronprec.structure.normal import Normal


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
        return lambda part: _root(T(part), np.linalg.inv(T_unpadded(part)) + E(part), G.floor)


def _root(T: NDArray, S: NDArray, floor: float) -> NDArray:
    """Return the Hermitian Θ with ``(I + TΘ) T (I + ΘT) = S⁻¹``.

    With ``T = L Lᴴ`` and ``LᴴSL = V Λ Vᴴ``, that is ``W (Λ^-½ − I) Wᴴ``, where ``W = L⁻ᴴV = S L V Λ⁻¹``.
    """
    L = np.linalg.cholesky(T)
    SL = S @ L
    values, vectors = np.linalg.eigh(L.conj().mT @ SL)
    values = np.maximum(values, floor)[:, None]
    W = SL @ vectors / values
    return (W * (values**-0.5 - 1)) @ W.conj().mT
