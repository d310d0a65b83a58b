"""The free rows of missing pixels, for the solve in `schur`.

Their matrix S is the convolution by ``damp²ρ/G`` among them. For scattered pixels its diagonal is inverse enough. In
a hole S is tiny for anything smooth, so a hole gets a two-level additive Schwarz method (Dryja and Widlund, 1987):
overlapping patches, each inverted exactly, and a lattice of splines for what is wider than a patch.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec.operators.products import kron_apply, outer, triangular_inverse
from kronprec.preconditioners.edge.lines import HalfSpectrum, SpectrumSum

#: The side of a patch, by the number of axes. Larger patches take fewer iterations, and longer to invert.
_SIDES = {1: 1024, 2: 32, 3: 8}
_OTHER_SIDE = 4
#: In an image of fewer pixels than this, those inverses outweigh the iteration, so its patches have a smaller side.
_LARGE = 2**19
_SMALL_SIDE = 20
#: If S's diagonal is below this, the blur passes most frequencies, as camera shake does. S then decays more slowly, and
#: a side is a quarter longer.
_SLOW_DECAY = 0.4
#: The weights of the two levels. Four patches cover each pixel of an image.
_PATCH_SHARE = 0.25
_SPLINE_SHARE = 0.6
#: The most entries that the patches' inverses may hold. Rarer patterns are then left to the diagonal.
_MOST_ENTRIES = 2**26
#: The most splines whose matrix is inverted. A finer lattice than that is only scaled.
_MOST_SPLINES = 1500

#: Gives S's symbol, on the half spectrum of a grid.
Symbol = Callable[[Shape], NDArray]


class MissingPixels:
    """The `missing` pixels of an image that lies at the origin of `grid`, as a `Block`."""

    exact = False

    def __init__(self, missing: NDArray, grid: Shape, diagonal: float, symbol: Symbol) -> None:
        small = missing.ndim == 2 and missing.size < _LARGE
        side = _SMALL_SIDE if small else _SIDES.get(missing.ndim, _OTHER_SIDE)
        if diagonal < _SLOW_DECAY:
            side += side // 4
        side -= side % 2  # A patch is two cells wide.
        pixels = np.unravel_index(np.flatnonzero(missing), missing.shape)
        self.index = np.ravel_multi_index(pixels, grid)
        self.scale = 1 / diagonal
        self.levels: list[Patches | Splines] = []
        self.covered = np.empty(0, np.intp)
        origins = _patch_origins(pixels, missing.shape, side // 2)
        if len(origins):
            # A hole at the edge runs on into the margin, so patches take the unobserved pixels there too.
            margins = [(0, n - size) for n, size in zip(grid, missing.shape, strict=True)]
            free = np.pad(missing, margins, constant_values=1)
            reach = [
                np.arange(low - 2 * side, high + 3 * side) % n
                for low, high, n in zip(origins.min(0), origins.max(0), grid, strict=True)
            ]
            places = np.ravel_multi_index(np.ix_(*reach), grid)
            hole = free.ravel()[places]
            self.index = np.union1d(self.index, places[hole])
            positions = np.where(hole, np.searchsorted(self.index, places), -1)
            patches = Patches(positions, origins - origins.min(0) + 2 * side, side, symbol)
            self.levels = [patches]
            self.covered = np.concatenate([where.ravel() for where, _ in patches.groups])
            self.margin = np.flatnonzero(~np.isin(self.index, np.ravel_multi_index(pixels, grid)))
            self.covered = np.union1d(self.covered, self.margin)
            spacing = min(max(side // 4, 3), 6)
            while True:
                level = Splines(positions, spacing, symbol)
                if not level.count:
                    break
                self.levels.append(level)
                if level.count <= _MOST_SPLINES:
                    break
                spacing *= 2
        self.size = len(self.index)

    def write(self, values: NDArray, data: SpectrumSum, normal_rhs: SpectrumSum) -> None:
        data.pixels().ravel()[self.index] += values

    def read(self, out: NDArray, misfit: HalfSpectrum, x: HalfSpectrum, values: NDArray | None) -> None:
        misfit.pixels().take(self.index, out=out)

    def solve(self, values: NDArray) -> NDArray:
        result = self.scale * values
        result[self.covered] = 0
        for level in self.levels:
            result += level.solve(values)
        return result


class Patches:
    """Cubes of one `side`, each from one of `origins`. `positions` numbers the free pixels, and is −1 elsewhere."""

    def __init__(self, positions: NDArray, origins: NDArray, side: int, symbol: Symbol) -> None:
        patterns: dict[tuple[Shape, bytes], list[NDArray]] = {}
        for origin in origins:
            patch = positions[tuple(map(slice, origin, origin + side))]
            pixels = np.array(np.nonzero(patch >= 0))
            pixels -= pixels.min(axis=1, keepdims=True)
            patterns.setdefault((pixels.shape, pixels.tobytes()), []).append(patch[patch >= 0])
        ring = (fourier.fast_length(8 * side, last=True),) * positions.ndim
        kernel = fft.irfftn(symbol(ring), ring)
        keys = sorted(patterns, key=lambda key: -len(patterns[key]))
        held = itertools.accumulate(shape[1] ** 2 for shape, _ in keys)
        #: For each pattern, the positions of its patches' pixels, a row a patch, and the root of its inverse.
        self.groups = [
            (np.array(patterns[shape, pixels]), _inverse_root(kernel, np.frombuffer(pixels, np.intp).reshape(shape)))
            for (shape, pixels), total in zip(keys, held, strict=True)
            if total <= _MOST_ENTRIES
        ]

    def solve(self, values: NDArray) -> NDArray:
        where = np.concatenate([positions.ravel() for positions, _ in self.groups])
        solved = np.concatenate([(values[positions] @ W.T @ W).ravel() for positions, W in self.groups])
        return _PATCH_SHARE * np.bincount(where, solved, len(values))


class Splines:
    """The cubic B-splines of one lattice that lie wholly on free pixels."""

    def __init__(self, positions: NDArray, spacing: int, symbol: Symbol) -> None:
        bump = np.ones(1)
        for _ in range(4):
            bump = np.convolve(bump, np.ones(spacing) / spacing)
        self.positions = positions
        self.free = positions >= 0
        self.B = [_shifts(bump, size, spacing) for size in positions.shape]
        self.nodes = np.zeros(0, bool)
        if all(B.shape[0] for B in self.B):
            self.nodes = kron_apply(self.B, 1.0 - self.free) == 0
        self.count = int(np.count_nonzero(self.nodes))
        if not self.count:
            return
        # Their matrix is S's kernel, smoothed by the spline twice, at the lattice's lags.
        ring = tuple(spacing * fourier.fast_length(size + 8, last=True) for size in self.nodes.shape)
        lines = [np.abs(np.exp(1j * np.outer(f, range(len(bump)))) @ bump) ** 2 for f in fourier.frequencies(ring)]
        kernel = fft.irfftn(symbol(ring) * outer(lines), ring)[(slice(None, None, spacing),) * len(ring)]
        self.scale = 1 / kernel.flat[0]
        self.root = _inverse_root(kernel, np.array(np.nonzero(self.nodes))) if self.count <= _MOST_SPLINES else None

    def solve(self, values: NDArray) -> NDArray:
        lattice = kron_apply(self.B, np.where(self.free, values[self.positions], 0).astype(np.float64))
        given = lattice[self.nodes]
        lattice = np.zeros(lattice.shape)
        lattice[self.nodes] = self.scale * given if self.root is None else given @ self.root.T @ self.root
        image = kron_apply([B.T for B in self.B], lattice)
        return _SPLINE_SHARE * np.bincount(self.positions[self.free], image[self.free], len(values))


def _shifts(bump: NDArray, size: int, spacing: int) -> sp.csr_array:
    """Return the matrix with a copy of `bump` in each row, `spacing` further on than the last."""
    columns = np.arange(0, size - len(bump) + 1, spacing)[:, None] + np.arange(len(bump))
    starts = len(bump) * np.arange(len(columns) + 1)
    return sp.csr_array((np.tile(bump, len(columns)), columns.ravel(), starts), (len(columns), size))


def _inverse_root(kernel: NDArray, points: NDArray) -> NDArray:
    """Return W, where WᵀW is the inverse of the convolution by `kernel` among the points."""
    matrix = kernel[tuple(np.subtract.outer(line, line) for line in points)]
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-10
    return triangular_inverse(np.linalg.cholesky(matrix)).astype(np.float32)


def _patch_origins(pixels: tuple[NDArray, ...], shape: Shape, cell: int) -> NDArray:
    """Return the first pixel of each patch that touches a hole. A patch is two cells wide along each axis."""
    fine = min(max(cell // 3, 2), 4)
    counts = [math.ceil(size / fine) for size in shape]
    filled = np.bincount(np.ravel_multi_index([line // fine for line in pixels], counts))
    holes = np.array(np.unravel_index(np.flatnonzero(filled >= math.prod(min(fine, n) for n in shape)), counts)).T
    shifts = np.array(list(itertools.product((-1, 0), repeat=len(shape))))
    return cell * np.unique((holes[:, None] * fine // cell + shifts).reshape(-1, len(shape)), axis=0)
