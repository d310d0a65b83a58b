"""The edge preconditioner for boundaries that fix what lies beyond the edge.

Let G be the normal matrix of the periodic blur on a padded grid. With true edges along one axis, the normal matrix
differs from G only on a band U of lines round the seam. So its inverse is ``G^-½ (I + X)² G^-½``, where
``X = G^-½ U Θ Uᵀ G^-½``, and an FFT along the band splits Θ into one small matrix a frequency.

These corrections have both signs, and the sum of two would be indefinite at the corners. So it is their roots that are
added: ``P = G^-½ (I + Σ X)``. That is as exact along each edge, and ``M = P Pᵀ`` cannot be negative.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _fourier as fourier
from kronprec._checks import Shape
from kronprec._memory import check_block
from kronprec._operator import Precisions, flatten
from kronprec._precision import single_suffices
from kronprec._storage import Stored
from kronprec._threads import each, row_blocks
from kronprec.preconditioners.base import edge_shift
from kronprec.preconditioners.edge.lines import Field, Lines, Sum, kernel_lines
from kronprec.structure.differences import laplacian
from kronprec.structure.normal import Normal

#: The corners' errors grow with the amplification, so G is shifted by this share of ``‖K‖ √(‖K‖·damp)``: under the zero
#: boundary, and under the others. Set by hand, from the iterations for a shake, a line, a tilted Gaussian and one of
#: Levin's kernels at 128², with damps of 0.002 to 0.3. Half or twice as much costs them about a tenth more.
_ZERO_SHIFT, _MIRRORED_SHIFT = 0.04, 0.1
#: A signal has no corners. This share of ‖K‖² only keeps G from being singular.
_SIGNAL_SHIFT = 1e-9
#: By how much the seams magnify rounding. It is taken over from the unknown boundary.
_SEAM_CONDITION = 16


def corner_shift(N: Normal) -> float:
    """Return what to add to G."""
    if len(N.dims) == 1:
        return _SIGNAL_SHIFT * N.norm**2
    return (_ZERO_SHIFT if N.boundary == "zero" else _MIRRORED_SHIFT) * N.norm * math.sqrt(edge_shift(N.norm, N.damp))


class FixedEdges(Stored):
    """``P = (I + G⁻¹ Σ U Θ Uᵀ) G^-½``, whose input is an image on the grid."""

    def __init__(self, N: Normal, shift: float) -> None:
        self.image, self.grid = N.dims, _grid(N)
        self.columns = math.prod(self.grid)
        power = N.power(self.grid)
        weights = 1 / (power + N.penalty_power(self.grid) + shift)
        top, least = float(weights.max()), float(weights.min())
        self.single = len(N.dims) > 1 and single_suffices(N.K.shape[1], _SEAM_CONDITION * top / least, top**0.5)
        symbols = Field(power, self.grid, np.float64), Field(weights, self.grid, np.float64)
        self.weights, self.seams = (
            Precisions(weights),
            [Seam(N, axis, *symbols, shift * least) for axis in range(len(N.dims))],
        )

    def inverse(self, S: NDArray) -> NDArray:
        Z = self._forced(fourier.spectrum(S, self.grid))
        Z *= self.weights[S.dtype]
        return self._answered(Z)

    def forward(self, Y: NDArray) -> NDArray:
        return self._answered(
            fourier.spectrum(Y.reshape(len(Y), *self.grid), self.grid) * np.sqrt(self.weights[Y.dtype])
        )

    def backward(self, X: NDArray) -> NDArray:
        Z = self._forced(fourier.spectrum(X, self.grid)) * np.sqrt(self.weights[X.dtype])
        return flatten(fourier.signal(Z, self.grid, self.grid))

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
        x, force = Field(spectrum, self.grid, dtype), Sum(self.grid, dtype)
        for seam in self.seams:
            seam.respond(x, force)
        return force.pop()


class Seam(Stored):
    """The margin of `grid` along `axis`, the lines within the image that feel its edges, and Θ on both."""

    def __init__(self, N: Normal, axis: int, power: Field, weights: Field, floor: float) -> None:
        self.axis, self.grid, size = axis, power.grid, N.dims[axis]
        along, length = self.grid[:axis] + self.grid[axis + 1 :] or (1,), self.grid[axis]
        edges, depth = [K.axes[axis] for K in N.blurs], _depth(N, axis)
        inside, margin = _ends(size, depth), length - size
        self.positions = np.concatenate([np.arange(size, length), inside])
        count, width = math.prod(along[:-1]) * (along[-1] // 2 + 1), len(self.positions)
        check_block(
            f"The edge preconditioner for the {N.boundary} boundary",
            2 * count * width**2,
            "use preconditioner(K, damp)",
            3,
        )

        lags, index = np.unique(np.subtract.outer(self.positions, self.positions) % length, return_inverse=True)
        index, (blurred, inverted) = (
            index.reshape(width, width),
            (kernel_lines(symbol, axis, lags).T for symbol in (power, weights)),
        )
        # What lies between the two ends only has to keep them apart, so a short model of the axis will do.
        short = min(size, 2 * depth + max(edge.taps for edge in edges))
        edges, ends = [replace(edge, size=edge.size - size + short) for edge in edges], _ends(short, depth)
        taps = [_taps_along(K.kernel, axis, along) for K in N.blurs]
        shares, mirrors = (
            N.damp**2 * _polynomial(N, axis, along),
            _mirrors(short, ends, lags[index[margin:, margin:]], length),
        )
        matrices = np.empty((count, width, width), np.complex128)

        def root(part: slice) -> None:
            E = np.einsum("pf,pij->fij", shares[:, part], mirrors) - blurred[part][:, index[margin:, margin:]]
            for edge, rows in zip(edges, taps, strict=True):
                A = edge.fold(edge.toeplitz(rows[part, ::-1]).copy(), -1)[..., ends]
                E += A.conj().mT @ A
            matrices[part] = _root(inverted[part][:, index], E, floor)

        each(root, row_blocks(matrices), 32 * matrices.size)
        self.matrices = Precisions(matrices)

    @cached_property
    def _lines(self) -> dict[np.dtype, Lines]:
        return {np.dtype(kind): Lines(self.grid, self.axis, self.positions, kind) for kind in (np.float32, np.float64)}

    def respond(self, x: Field, force: Sum) -> None:
        """Add ``U Θ Uᵀ x`` to `force`."""
        self._lines[x.dtype].filter(x, self.matrices[x.dtype], force)


def band_widths(N: Normal) -> list[int]:
    """Return the number of lines in each axis's seam."""
    pairs = enumerate(zip(N.dims, _grid(N), strict=True))
    return [length - size + min(2 * _depth(N, axis), size) for axis, (size, length) in pairs]


def _grid(N: Normal) -> Shape:
    """Return a grid on which no row of K reaches round to the opposite edge."""
    reaches = np.max([[max(edge.before, edge.after) for edge in K.axes] for K in N.blurs], axis=0)
    return tuple(fourier.fast_length(int(size), last=False) for size in reaches + N.dims)


def _depth(N: Normal, axis: int) -> int:
    """Return how far in from an edge the normal matrix differs from G. For the Laplacian that is two lines."""
    edges = (K.axes[axis] for K in N.blurs)
    return max(2, *(max(edge.before, edge.after) if edge.boundary == "zero" else edge.taps - 1 for edge in edges))


def _root(T: NDArray, E: NDArray, floor: float) -> NDArray:
    """Return Θ, given ``T = UᵀG⁻¹U``, where x is 0 on the band's first lines and E is added to G on the rest.

    With ``T = L Lᴴ``, the columns of ``G^-½ U L⁻ᴴ`` are orthonormal. In that basis ``(I + X)²`` is 0 on the first lines
    and ``(I + LᴴEL)⁻¹`` on the rest. No eigenvalue of that ``I + LᴴEL`` can truly lie below `floor`.
    """
    L, inside = np.linalg.cholesky(T), slice(T.shape[-1] - E.shape[-1], None)
    values, vectors = np.linalg.eigh(L[:, inside, inside].conj().mT @ E @ L[:, inside, inside])
    W = np.linalg.inv(L)
    W[:, inside] = vectors.conj().mT @ W[:, inside]
    scales = np.full(T.shape[:2], -1.0)
    scales[:, inside] += np.maximum(1 + values, floor) ** -0.5
    return W.conj().mT @ (scales[..., None] * W)


def _ends(size: int, depth: int) -> NDArray:
    pixels = np.arange(size)
    return pixels[(pixels < depth) | (pixels >= size - depth)]


def _taps_along(kernel: NDArray, axis: int, along: Shape) -> NDArray:
    """Return the kernel's taps along `axis`, a row for each frequency along the others."""
    lines = np.moveaxis(kernel, axis, 0)
    return flatten(fourier.transfer_function(lines if lines.ndim > 1 else lines[:, None], along, [0] * len(along))).T


def _polynomial(N: Normal, axis: int, along: Shape) -> NDArray:
    """Return b and c, where ``a + bT + cT²`` has L's symbol at three angles and T is the second difference.

    That is LᴴL itself for each named regulariser.
    """
    frequencies = fourier.frequencies(along)[: len(N.dims) - 1]
    frequencies.insert(axis, np.array([0, np.pi / 2, np.pi]))
    symbol = np.broadcast_to(N.penalty.symbol(frequencies), [len(angles) for angles in frequencies])
    low, middle, high = np.moveaxis(symbol, axis, 0).reshape(3, -1)
    c = np.maximum(high - 2 * middle + low, 0) / 8
    return np.array([np.maximum((high - low) / 4 - 4 * c, 0), c])


def _mirrors(size: int, ends: NDArray, lags: NDArray, length: int) -> NDArray:
    """Return what a mirror at each edge adds to the periodic T and T², among the `ends` of an axis."""
    T = laplacian(1.0 * (ends[:, None] == np.arange(size)))
    symbol = 2 - 2 * np.cos(fourier.frequencies((length,))[0])
    return np.array([T[:, ends], T @ T.T]) - np.fft.irfft([symbol, symbol**2], length)[:, lags]
