"""One axis's correction ``U Θ Uᵀ``, for the preconditioner in `fixed`."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec import _fourier as fourier
from kronprec._checks import Shape
from kronprec._memory import check_block
from kronprec._operator import Precisions, flatten
from kronprec._storage import Stored
from kronprec._threads import each, row_blocks
from kronprec.preconditioners.edge.lines import Field, Lines, Sum, kernel_lines
from kronprec.structure.differences import laplacian
from kronprec.structure.normal import Normal


class Seam(Stored):
    """The margin of the grid along `axis`, the lines within the image that feel its edges, and Θ on both.

    `power` is ``|H|²`` and `weights` is 1/G.
    """

    def __init__(self, N: Normal, axis: int, power: Field, weights: Field, floor: float) -> None:
        self.axis, self.grid, size = axis, power.grid, N.dims[axis]
        along, length, depth = self.grid[:axis] + self.grid[axis + 1 :] or (1,), self.grid[axis], seam_depth(N, axis)
        self.positions = np.concatenate([np.arange(size, length), _ends(size, depth)])
        count, width = math.prod(along[:-1]) * (along[-1] // 2 + 1), len(self.positions)
        what = f"The edge preconditioner for the {N.boundary} boundary"
        check_block(what, 2 * count * width**2, "use preconditioner(K, damp)", copies=3)

        lags, index = np.unique(np.subtract.outer(self.positions, self.positions) % length, return_inverse=True)
        index = index.reshape(width, width)
        inside = index[length - size :, length - size :]
        periodic, inverse = (kernel_lines(symbol, axis, lags).T for symbol in (power, weights))
        # What lies between the two ends only has to keep them apart, so a short model of the axis will do.
        short = min(size, 2 * depth + max(K.axes[axis].taps for K in N.blurs))
        ends = _ends(short, depth)
        edges = [replace(K.axes[axis], size=K.axes[axis].size - size + short) for K in N.blurs]
        taps = [_taps_along(K.kernel, axis, along) for K in N.blurs]
        shares, mirrors = N.damp**2 * _polynomial(N, axis, along), _mirrors(short, ends, lags[inside], length)
        matrices = np.empty((count, width, width), np.complex128)

        def root(part: slice) -> None:
            """E is the true normal matrix less the periodic one."""
            E = np.einsum("pf,pij->fij", shares[:, part], mirrors) - periodic[part][:, inside]
            for edge, rows in zip(edges, taps, strict=True):
                A = edge.fold(edge.toeplitz(rows[part, ::-1]).copy(), -1)[..., ends]
                E += A.conj().mT @ A
            matrices[part] = _root(inverse[part][:, index], E, floor)

        each(root, row_blocks(matrices), 32 * matrices.size)
        self.matrices = Precisions(matrices)

    @cached_property
    def _lines(self) -> dict[np.dtype, Lines]:
        return {np.dtype(kind): Lines(self.grid, self.axis, self.positions, kind) for kind in (np.float32, np.float64)}

    def respond(self, x: Field, force: Sum) -> None:
        """Add ``U Θ Uᵀ x`` to `force`."""
        self._lines[x.dtype].filter(x, self.matrices[x.dtype], force)


def seam_depth(N: Normal, axis: int) -> int:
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
