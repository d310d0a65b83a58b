"""The edge preconditioner for boundaries that fix what lies beyond the edge.

Let G be the normal matrix of the periodic blur on a padded grid. With true edges along one axis, the normal matrix
differs from G only on a band U of lines round the seam. So its inverse is ``G^-½ (I + X)² G^-½``, where
``X = G^-½ U Θ Uᵀ G^-½``, and an FFT along the band splits Θ into one small matrix a frequency.

These corrections have both signs, and the sum of two would be indefinite at the corners. So it is their roots that are
added: ``P = G^-½ (I + Σ X)``. That is as exact along each edge, and ``M = P Pᵀ`` cannot be negative.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.precision import single_suffices
from kronprec.operators.base import Precisions
from kronprec.operators.blur import trim
from kronprec.preconditioners.base import edge_shift
from kronprec.preconditioners.edge.lines import Field, Gridded, Sum
from kronprec.preconditioners.edge.seam import Seam, seam_depth
from kronprec.structure.normal import Normal

#: The corners' errors grow with the amplification, so G is shifted by this share of ``‖K‖ √(‖K‖·damp)``: under the zero
#: boundary, and under the others. Set by hand, from the iterations for a shake, a line, a tilted Gaussian and one of
#: Levin's kernels at 128², with damps of 0.002 to 0.3. Half or twice as much changes them by about a fifth.
_ZERO_SHIFT, _MIRRORED_SHIFT = 0.04, 0.1
#: A signal has no corners. This share of ‖K‖² only keeps G from being singular.
_SIGNAL_SHIFT = 1e-9
#: By how much the seams magnify rounding. It is taken over from the unknown boundary.
_SEAM_CONDITION = 16
#: A wing of the PSF is left out if its light is at most this share of the shift. Set by hand, to cost no iteration.
_HIDDEN = 0.25


def corner_shift(N: Normal) -> float:
    """Return what to add to G."""
    if len(N.dims) == 1:
        return _SIGNAL_SHIFT * N.norm**2
    return (_ZERO_SHIFT if N.boundary == "zero" else _MIRRORED_SHIFT) * N.norm * math.sqrt(edge_shift(N.norm, N.damp))


class FixedEdges(Gridded):
    """``P = (I + G⁻¹ Σ U Θ Uᵀ) G^-½``, whose input is an image on the grid."""

    def __init__(self, N: Normal, shift: float) -> None:
        N = _trimmed(N, shift)
        self.image = N.dims
        self.grid = _grid(N)
        self.spectral = True
        self.columns = self._entries
        power = N.power(self.grid)
        weights = 1 / (power + N.penalty_power(self.grid) + shift)
        top = float(weights.max())
        least = float(weights.min())
        self.single = len(N.dims) > 1 and single_suffices(N.K.shape[1], _SEAM_CONDITION * top / least, top**0.5)
        symbols = Field(power, self.grid, np.float64), Field(weights, self.grid, np.float64)
        self.weights = Precisions(weights)
        self.seams = [Seam(N, axis, *symbols, shift * least) for axis in range(len(N.dims))]

    def inverse(self, S: NDArray) -> NDArray:
        Z = self._forced(fourier.spectrum(S, self.grid))
        Z *= self.weights[S.dtype]
        return self._answered(Z)

    def forward(self, Y: NDArray) -> NDArray:
        Z = self._read(Y)
        Z *= self.weights.roots[Y.dtype]
        return self._answered(Z)

    def backward(self, X: NDArray) -> NDArray:
        Z = self._forced(fourier.spectrum(X, self.grid))
        Z *= self.weights.roots[X.dtype]
        return self._written(Z)

    def _forced(self, Z: NDArray) -> NDArray:
        """Apply ``I + Σ U Θ Uᵀ G⁻¹`` to a stack of spectra, in place."""
        for spectrum in Z:
            spectrum += self._force(spectrum * self.weights[Z.dtype])
        return Z

    def _answered(self, Z: NDArray) -> NDArray:
        """Apply its transpose, and return the images."""
        for spectrum in Z:
            force = self._force(spectrum)
            force *= self.weights[Z.dtype]
            spectrum += force
        return fourier.signal(Z, self.grid, self.image)

    def _force(self, spectrum: NDArray) -> Any:
        dtype = spectrum.real.dtype
        x = Field(spectrum, self.grid, dtype)
        force = Sum(self.grid, dtype)
        for seam in self.seams:
            seam.respond(x, force)
        return force.pop()


def _trimmed(N: Normal, shift: float) -> Normal:
    """Return N without those wings of its one PSF that the shift hides. The set-up is cubic in their width."""
    if len(N.blurs) > 1:
        return N
    (K,) = N.blurs
    return N.as_blur(K.with_kernel(*trim(K.psf, K.center, _HIDDEN * shift / N.norm**2)))


def band_widths(N: Normal) -> list[int]:
    """Return the number of lines in each axis's seam."""
    pairs = enumerate(zip(N.dims, _grid(N), strict=True))
    return [length - size + min(2 * seam_depth(N, axis), size) for axis, (size, length) in pairs]


def _grid(N: Normal) -> Shape:
    """Return a grid on which no row of K reaches round to the opposite edge."""
    reaches = np.max([[max(edge.before, edge.after) for edge in K.axes] for K in N.blurs], axis=0)
    return tuple(fourier.fast_length(int(size), last=False) for size in reaches + N.dims)
