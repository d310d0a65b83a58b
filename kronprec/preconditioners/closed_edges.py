"""The edge preconditioner for boundaries that fix what lies beyond the edge.

Let the blur keep its true edges along one axis and be periodic, on a padded grid, along the others. An FFT along those
splits the normal equations into one banded system a frequency, and their Cholesky factors give the exact inverse M_x.
Here M_x is too large near the other edges, not too small, so the correction of `open_edges` would be indefinite. M is
the sum of ``W_x M_x W_x`` instead, where the windows' squares sum to 1 and W_x is largest along its own edges.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec import _checks as check
from kronprec._operator import flatten
from kronprec._regularizer import Identity
from kronprec.blur import fourier
from kronprec.blur.boundary import Axis
from kronprec.blur.operator import BlurOperator
from kronprec.preconditioners.base import restraint


class ClosedEdges:
    """``M = P Pᵀ``, where P's input is one padded image for each axis."""

    single = False

    def __init__(self, K: BlurOperator, damp: float, L: Identity) -> None:
        shift = 0.08 * restraint(K._gain, damp) if len(K.dims) > 1 else 1e-12 * K._gain**2  # A signal has no corners.
        self.slabs = [Slab(K, axis, damp, shift, L) for axis in range(len(K.dims))]
        distances = np.ix_(*(size / 2 - np.abs(np.arange(size) - (size - 1) / 2) for size in K.dims))
        nearness = [distance**-2 for distance in distances]
        self.windows = [np.sqrt(near / sum(nearness)) for near in nearness]
        self.columns = sum(math.prod(slab.shape) for slab in self.slabs)

    def inverse(self, S: NDArray) -> NDArray:
        """Apply M."""
        parts = (
            window * slab.image(slab.solve(slab.solve(slab.spectrum(window * S), "N"), "C"))
            for slab, window in zip(self.slabs, self.windows, strict=True)
        )
        return np.sum(list(parts), axis=0, dtype=S.dtype)

    def forward(self, Y: NDArray) -> NDArray:
        """Apply P."""
        pieces = np.split(Y, np.cumsum([math.prod(slab.shape) for slab in self.slabs[:-1]], dtype=int), axis=1)
        parts = (
            window * slab.image(slab.solve(fourier.spectrum(piece.reshape(len(Y), *slab.shape), slab.grid), "C"))
            for slab, window, piece in zip(self.slabs, self.windows, pieces, strict=True)
        )
        return np.sum(list(parts), axis=0, dtype=Y.dtype)

    def backward(self, X: NDArray) -> NDArray:
        """Apply Pᵀ."""
        parts = [
            flatten(fourier.signal(slab.solve(slab.spectrum(window * X), "N"), slab.grid, slab.grid))
            for slab, window in zip(self.slabs, self.windows, strict=True)
        ]
        return np.hstack(parts, dtype=X.dtype)


class Slab:
    """The Cholesky factor C of the normal matrix with true edges along `axis`, which comes first in its arrays."""

    def __init__(self, K: BlurOperator, axis: int, damp: float, shift: float, L: Identity) -> None:
        self.axis, edge = axis, K._axes[axis]
        others = K._axes[:axis] + K._axes[axis + 1 :]
        self.alone = not others
        self.sizes = tuple(other.size for other in others) or (1,)
        self.grid = fourier.fast_shape([other.extended for other in others] or [1])
        self.shape = (edge.size, *self.grid)
        check.fits_in_memory(
            f"The edge preconditioner for the {K.boundary} boundary",
            math.prod(self.shape) * min(edge.taps, edge.size),
            "use preconditioner(K, damp)",
        )
        kernel = np.moveaxis(K._kernel, axis, 0)
        taps = flatten(fourier.spectrum(kernel if others else kernel[:, None], self.grid)).T

        # Rows further than the PSF's width from both edges repeat, so a short model of the axis holds them all.
        model = replace(edge, size=min(edge.size, 4 * edge.taps))
        across = damp**2 * L.gram(np.eye(model.size)) + shift * np.eye(model.size)
        along = damp**2 * (L.symbol(fourier.frequencies(self.grid)) - L.symbol([np.zeros(1)]))
        bands = _normal_bands(model, taps, across)
        bands[..., 0] += np.reshape(along, (-1, 1))
        repeats = np.ones(model.size, int)
        repeats[model.size // 2 - edge.taps // 2 if model.size < edge.size else 0] += edge.size - model.size
        # The frequencies' matrices, end to end, are one banded matrix.
        bands = np.repeat(bands, repeats, axis=1).reshape(-1, bands.shape[-1]).T
        self.factor = linalg.cholesky_banded(bands, lower=True, overwrite_ab=True, check_finite=False)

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


def _normal_bands(axis: Axis, taps: NDArray, penalty: NDArray) -> NDArray:
    """Return ``(AᴴA + penalty)[j + d, j]`` at [f, j, d], where A is the blur along `axis` with the taps of row f."""
    pixels = np.arange(axis.size)
    rows = pixels[:, None] + np.arange(min(max(axis.taps, 2), axis.size))
    inside = rows < axis.size
    bands = np.empty((len(taps), *rows.shape), np.complex128)
    step = 1 + 2**18 // axis.extended**2
    for start in range(0, len(taps), step):
        A = axis.fold(axis.toeplitz(taps[start : start + step, ::-1]).copy(), -1)
        bands[start : start + step] = (A.conj().mT @ A + penalty)[:, rows * inside, pixels[:, None]] * inside
    return bands
