"""The edge preconditioner for boundaries that fix what lies beyond the edge.

Let G be the normal matrix of the periodic blur on a padded grid. With true edges along one axis, the normal matrix
differs from G only on the *seam*: the padding along that axis, and the lines of the image on either side of it. Let U
hold those lines' columns of the identity. Then the inverse is ``G^-½ (I + X)² G^-½``, where
``X = G^-½ U Θ Uᵀ G^-½``, and an FFT along the seam splits Θ into one small matrix for each frequency.

These corrections have both signs, and the sum of two would be indefinite at the image's corners. So their roots are
added: ``P = G^-½ (I + Σ X)``. That is as exact along each edge, and ``M = P Pᵀ`` cannot be negative.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec.operators.base import Precisions
from kronprec.operators.blur import trim
from kronprec.preconditioners.base import edge_shift
from kronprec.preconditioners.edge.lines import Gridded
from kronprec.preconditioners.edge.seam import Circulant, Seam, correction, seam_depth
from kronprec.structure.normal import Normal

#: The errors at the image's corners grow with the amplification, so G is shifted by a share of ``‖K‖ √(‖K‖·damp)``. A
#: larger one reduces them, and leaves more to the iteration in the interior. This is that under the zero boundary,
_ZERO_SHIFT = 0.04
#: and this under the others, whose corners are worse.
_MIRRORED_SHIFT = 0.1
#: A signal has no corners. This share of ‖K‖² only keeps G from being singular.
_SIGNAL_SHIFT = 1e-9
#: The PSF's outer taps are dropped if their sum is at most this share of the shift. More gives a cheaper set-up, and
#: starts to cost iterations.
_HIDDEN = 0.25


def corner_shift(N: Normal) -> float:
    """Return what to add to G."""
    if len(N.dims) == 1:
        return _SIGNAL_SHIFT * N.norm**2
    share = _ZERO_SHIFT if N.boundary == "zero" else _MIRRORED_SHIFT
    return share * N.norm * math.sqrt(edge_shift(N.norm, N.damp))


class FixedEdges(Gridded):
    """``P = (I + G⁻¹ Σ U Θ Uᵀ) G^-½``, whose input is an image on the grid."""

    def __init__(self, N: Normal, shift: float) -> None:
        N = _trimmed(N, shift)
        self.image = N.dims
        self.grid = _grid(N)
        self.spectral = True
        self.columns = self._entries
        G = Circulant(N, self.grid, shift)
        self.mixed_precision = len(N.dims) > 1 and G.allows_mixed_precision(N)
        self.weights = Precisions(G.weights.spectrum)
        self.seams = [Seam(N, axis, G) for axis in range(len(N.dims))]

    def inverse(self, S: NDArray) -> NDArray:
        """Apply M."""
        Z = self._correct_input(fourier.spectrum(S, self.grid))
        Z *= self.weights.like(S)
        return self._correct_output(Z)

    def forward(self, Y: NDArray) -> NDArray:
        """Apply P."""
        Z = self._from_input(Y)
        Z *= self.weights.roots.like(Y)
        return self._correct_output(Z)

    def backward(self, X: NDArray) -> NDArray:
        """Apply Pᵀ."""
        Z = self._correct_input(fourier.spectrum(X, self.grid))
        Z *= self.weights.roots.like(X)
        return self._to_input(Z)

    def _correct_input(self, Z: NDArray) -> NDArray:
        """Apply ``I + Σ U Θ Uᵀ G⁻¹`` to a stack of spectra, in place."""
        for spectrum in Z:
            spectrum += correction(self.seams, spectrum * self.weights.like(Z))
        return Z

    def _correct_output(self, Z: NDArray) -> NDArray:
        """Apply ``I + G⁻¹ Σ U Θ Uᵀ`` to a stack of spectra, in place, and return their images."""
        for spectrum in Z:
            change = correction(self.seams, spectrum)
            change *= self.weights.like(Z)
            spectrum += change
        return fourier.signal(Z, self.grid, self.image)


def _trimmed(N: Normal, shift: float) -> Normal:
    """Return N without the outer taps of its one PSF that the shift hides. The set-up is cubic in the PSF's width."""
    if len(N.blurs) > 1:
        return N
    (K,) = N.blurs
    psf, center = trim(K.psf, K.center, _HIDDEN * shift / N.norm**2)
    return N.as_blur(K.with_kernel(psf, center))


def seam_widths(N: Normal) -> list[int]:
    """Return the number of lines in each axis's seam."""
    widths = []
    for axis, (size, length) in enumerate(zip(N.dims, _grid(N), strict=True)):
        padding = length - size
        widths.append(padding + min(2 * seam_depth(N, axis), size))
    return widths


def _grid(N: Normal) -> Shape:
    """Return a grid on which no row of K reaches round to the opposite edge."""
    reaches = np.max([[max(edge.before, edge.after) for edge in K.axes] for K in N.blurs], axis=0)
    return tuple(fourier.fast_length(int(size), last=False) for size in reaches + N.dims)
