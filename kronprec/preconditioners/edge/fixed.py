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

from kronprec import _fourier as fourier
from kronprec._checks import Shape
from kronprec._memory import check_block, check_room
from kronprec._operator import flatten
from kronprec._storage import Stored
from kronprec.blur.boundary import Axis
from kronprec.preconditioners.base import edge_shift
from kronprec.structure.differences import laplacian
from kronprec.structure.normal import Normal

_WHAT, _REMEDY = "The edge preconditioner for the {} boundary", "use preconditioner(K, damp)"


class ClosedEdges(Stored):
    """``M = P Pᵀ``, where P's input is one padded image for each axis."""

    single = False

    def __init__(self, N: Normal) -> None:
        shift = 0.08 * edge_shift(N.norm, N.damp) if len(N.dims) > 1 else 1e-12 * N.norm**2  # A signal has no corners.
        # Each axis keeps a band as wide as the PSF over the padded image, and one more is in the making.
        padded, widths = math.prod(N.blurs[0].grid), [min(axis.taps, axis.size) for axis in N.blurs[0].axes]
        check_room(_WHAT.format(N.boundary), 8 * padded * (sum(widths) + max(widths)), _REMEDY)
        self.slabs = [Slab(N, axis, shift) for axis in range(len(N.dims))]
        distances = np.ix_(*(size / 2 - np.abs(np.arange(size) - (size - 1) / 2) for size in N.dims))
        nearness = [distance**-2 for distance in distances]
        self.windows = [np.sqrt(near / sum(nearness)) for near in nearness]
        self.columns = sum(math.prod(slab.shape) for slab in self.slabs)

    def inverse(self, S: NDArray) -> NDArray:
        parts = (
            window * slab.image(slab.solve(slab.solve(slab.spectrum(window * S), "N"), "C"))
            for slab, window in zip(self.slabs, self.windows, strict=True)
        )
        return np.sum(list(parts), axis=0, dtype=S.dtype)

    def forward(self, Y: NDArray) -> NDArray:
        pieces = np.split(Y, np.cumsum([math.prod(slab.shape) for slab in self.slabs[:-1]], dtype=int), axis=1)
        parts = (
            window * slab.image(slab.solve(fourier.spectrum(piece.reshape(len(Y), *slab.shape), slab.grid), "C"))
            for slab, window, piece in zip(self.slabs, self.windows, pieces, strict=True)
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

    def __init__(self, N: Normal, axis: int, shift: float) -> None:
        self.axis, size = axis, N.dims[axis]
        others = [other for other in range(len(N.dims)) if other != axis]
        self.alone = not others
        self.sizes = tuple(N.dims[other] for other in others) or (1,)
        self.grid = fourier.fast_shape([max(K.axes[other].extended for K in N.blurs) for other in others] or [1])
        self.shape = (size, *self.grid)
        width = min(max(3, *(K.axes[axis].taps for K in N.blurs)), size)
        check_block(_WHAT.format(N.boundary), math.prod(self.shape) * width, _REMEDY)

        # Rows further than the PSF's width from both edges repeat, so a short model of the axis holds them all.
        short = min(size, 4 * width)
        bands = N.damp**2 * _penalty_bands(N, axis, self.grid, short, width).astype(np.complex128)
        bands[..., 0] += shift
        for K in N.blurs:
            kernel = np.moveaxis(K.kernel, axis, 0)
            taps = flatten(fourier.spectrum(kernel if others else kernel[:, None], self.grid)).T
            _add_normal_bands(bands, replace(K.axes[axis], size=short), taps)
        repeats = np.ones(short, int)
        repeats[short // 2 - width // 2 if short < size else 0] += size - short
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


def _penalty_bands(N: Normal, axis: int, grid: Shape, size: int, width: int) -> NDArray:
    """Return the bands of ``a + bT + cT²``, where T is the second difference, which has L's symbol at three angles.

    That is L itself for each named regulariser.
    """
    frequencies = fourier.frequencies(grid)[: len(N.dims) - 1]
    frequencies.insert(axis, np.array([0, np.pi / 2, np.pi]))
    symbol = np.broadcast_to(N.penalty.symbol(frequencies), [len(angles) for angles in frequencies])
    low, middle, high = np.moveaxis(symbol, axis, 0).reshape(3, -1)
    c = np.maximum(high - 2 * middle + low, 0) / 8
    b = np.maximum((high - low) / 4 - 4 * c, 0)
    T = laplacian(np.eye(size))
    powers = [[np.pad(A.diagonal(-lag), (0, lag)) for lag in range(width)] for A in (np.eye(size), T, T @ T)]
    return np.einsum("pf,pdj->fjd", [low, b, c], powers)


def _add_normal_bands(bands: NDArray, axis: Axis, taps: NDArray) -> None:
    """Add ``AᴴA[j + d, j]`` at [f, j, d], where A is the blur along `axis` with the taps of row f."""
    pixels = np.arange(axis.size)
    rows = pixels[:, None] + np.arange(bands.shape[-1])
    inside = rows < axis.size
    step = 1 + 2**18 // axis.extended**2
    for start in range(0, len(taps), step):
        A = axis.fold(axis.toeplitz(taps[start : start + step, ::-1]).copy(), -1)
        bands[start : start + step] += (A.conj().mT @ A)[:, rows * inside, pixels[:, None]] * inside
