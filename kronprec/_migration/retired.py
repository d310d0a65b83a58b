"""What only pickles still hold: the edge preconditioner's first form under the fixed boundaries.

Nothing builds these any more. They apply what was stored, which lacks the PSF and so cannot be converted.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.storage import Stored
from kronprec.operators.base import flatten, pieces


class ClosedEdges(Stored):
    """``M = P Pᵀ = Σ window · slab⁻¹ · window``, where P's input is one padded image for each axis."""

    single = False
    slabs: list["Slab"]
    windows: list[NDArray]
    columns: int

    def inverse(self, S: NDArray) -> NDArray:
        return self.forward(self.backward(S))

    def forward(self, Y: NDArray) -> NDArray:
        images = pieces(Y, (math.prod(slab.shape) for slab in self.slabs))
        parts = (
            window * slab.image(slab.solve(fourier.spectrum(piece.reshape(len(Y), *slab.shape), slab.grid), "C"))
            for slab, window, piece in zip(self.slabs, self.windows, images, strict=True)
        )
        return np.sum(list(parts), axis=0, dtype=Y.dtype)

    def backward(self, X: NDArray) -> NDArray:
        parts = [
            flatten(fourier.signal(slab.solve(slab.spectrum(window * X), "N"), slab.grid, slab.grid))
            for slab, window in zip(self.slabs, self.windows, strict=True)
        ]
        return np.hstack(parts, dtype=X.dtype)


class Slab(Stored):
    """The Cholesky factor C of the normal matrix with true edges along `axis`, which comes first in its arrays."""

    axis: int
    #: Whether there is no other axis.
    alone: bool
    sizes: Shape
    grid: Shape
    shape: Shape
    factor: NDArray

    def spectrum(self, X: NDArray) -> NDArray:
        """Transform images along the other axes."""
        return fourier.spectrum(np.moveaxis(X, self.axis + 1, 1).reshape(len(X), -1, *self.sizes), self.grid)

    def image(self, Z: NDArray) -> NDArray:
        """Invert `spectrum`."""
        X = fourier.signal(Z, self.grid, self.sizes)
        return X[..., 0] if self.alone else np.moveaxis(X, 1, self.axis + 1)

    def solve(self, Z: NDArray, transpose: str) -> NDArray:
        """Apply C⁻¹ for ``"N"``, or C⁻ᴴ for ``"C"``."""
        lines = np.moveaxis(Z, 1, -1)
        solution = linalg.lapack.ztbtrs(self.factor, flatten(lines).T, uplo="L", trans=transpose)[0]
        return np.moveaxis(solution.T.reshape(lines.shape), -1, 1)
