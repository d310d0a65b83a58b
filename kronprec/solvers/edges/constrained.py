"""The rows beyond the edges under a fixed boundary, for the solve in `schur`.

A fixed boundary is the unknown one, with its free data and free rows of the penalty, plus the constraint
``x[strip] = E x[image]``. Its multipliers act on x as forces, just as the free rows of the penalty do. Where E is zero,
so is the penalty, and those rows need not be freed.
"""

import math
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from kronprec import _fourier as fourier
from kronprec._checks import Shape
from kronprec._operator import flatten
from kronprec._threads import each
from kronprec.blur.boundary import Axis
from kronprec.blur.operator import BlurOperator
from kronprec.solvers.edges.lines import Field, Lines, Sum, kernel_lines
from kronprec.solvers.edges.strips import Filters

#: A grid's length may have prime factors up to this. Its few FFTs are then slower, but each strip is thinner.
_LARGEST_FACTOR = 19


def constrained_grid(K: BlurOperator) -> Shape:
    """Return the shortest smooth grid that holds the margins. Under the zero boundary they may overlap."""

    def smooth(length: int) -> bool:
        return math.gcd(length, math.factorial(_LARGEST_FACTOR) ** 20) == length

    least = (
        axis.size + max(axis.before, axis.after, 1) if K.boundary == "zero" else axis.extended + (axis.taps == 1)
        for axis in K.axes
    )
    return tuple(next(filter(smooth, range(size, 2 * size + 1))) for size in least)


def constrained_strips(K: BlurOperator, damp: float, gradient: bool, filters: Filters) -> list["ConstrainedStrip"]:
    """Return the blocks that make the periodic problem equal to that of K, for a signal or an image."""
    symbols = [Field(symbol, filters.grid, np.float64) for symbol in (filters.rejected, filters.blur, filters.weights)]
    strips = each(
        lambda axis: ConstrainedStrip(symbols, filters.rejected.dtype, damp, gradient, axis, K.axes[axis]),
        range(len(K.dims)),
        4 * math.prod(filters.grid),
    )
    return sorted(strips, key=lambda strip: -strip.size)  # The first is eliminated.


class ConstrainedStrip:
    """The lines beyond the image along `axis`, as a `Block`. It holds free data, multipliers and free penalty rows."""

    exact = True

    def __init__(
        self, symbols: list[Field], dtype: np.dtype, damp: float, gradient: bool, axis: int, edge: Axis
    ) -> None:
        grid, size, mirrored = symbols[0].grid, edge.size, edge.boundary != "zero"
        self.axis, self.sides, self.width = axis, grid[:axis] + grid[axis + 1 :], grid[axis] - size
        strip, depth = np.arange(size, grid[axis]), max(edge.before, edge.after) + 1 if mirrored else int(gradient)
        band = np.unique(np.arange(size - depth, grid[axis] + depth) % grid[axis])
        self.rows, self.band = Lines(grid, axis, strip, dtype), Lines(grid, axis, band, dtype)

        def pick(positions: NDArray) -> NDArray:
            return 1.0 * (positions[:, None] % grid[axis] == band)

        constraints = pick(strip)
        if mirrored:
            E = edge.matrix()[:, band[band < size]].toarray()
            constraints[: edge.after, band < size] -= E[len(E) - edge.after :]
            constraints[self.width - edge.before :, band < size] -= E[: edge.before]
        #: For each direction of the penalty's differences, or None for the pixels, the lines on which they are free.
        self.free: dict[int | None, NDArray] = {None: strip} if mirrored and not gradient else {}
        if gradient:
            self.free[axis] = np.arange(size - 1, grid[axis]) if mirrored else np.array([size - 1, grid[axis] - 1])
            self.free |= {1 - axis: strip} if mirrored and self.sides else {}
        # A force on the band is Fᵀv, and the rows read Fx; those along the strip still have to be differenced.
        parts = [damp * (pick(at + 1) - pick(at) if way == axis else pick(at)) for way, at in self.free.items()]
        F = np.vstack([constraints, *parts])
        self.ends = np.cumsum([2 * self.width, *map(len, parts)])
        self.lengthwise = self.width if 1 - axis in self.free else 0
        self.F, self.size = F.astype(dtype), (self.width + len(F)) * math.prod(self.sides)

        rejected, blur, weights = (
            np.moveaxis(kernel_lines(symbol, axis, np.subtract.outer(rows, columns) % grid[axis]), -1, 0)
            for symbol, rows, columns in zip(symbols, (strip, strip, band), (strip, band, band), strict=True)
        )
        matrices = np.empty((len(rejected), *[self.width + len(F)] * 2), np.complex128)
        data, forces = slice(self.width), slice(self.width, None)
        matrices[:, data, data], matrices[:, data, forces] = rejected, -_times(blur, F)
        matrices[:, forces, data] = matrices[:, data, forces].conj().mT
        matrices[:, forces, forces] = -_times(_times(weights, F).mT, F).mT
        if self.lengthwise:
            steps = (np.exp(1j * fourier.frequencies(self.sides)[0]) - 1)[:, None, None]
            matrices[:, -self.width :] *= steps
            matrices[..., -self.width :] *= steps.conj()
        freed = np.arange(2 * self.width, matrices.shape[1])
        matrices[:, freed, freed] += 1
        self.inverses = np.linalg.inv(matrices)

    def write(self, values: NDArray, data: Sum, force: Sum) -> None:
        lines = values.reshape(-1, *self.sides)
        self.rows.write(lines[: self.width], data)
        force.freed += [(self, way, part) for way, part in self._freed(lines).items()]
        forces = lines[self.width :]
        if self.lengthwise:
            forces = forces.copy()
            forces[-self.width :] = np.roll(forces[-self.width :], 1, axis=1) - forces[-self.width :]
        self.band.write(self.F.T @ forces, force)

    def read(self, out: NDArray, misfit: Field, x: Field, values: NDArray | None) -> None:
        lines = out.reshape(-1, *self.sides)
        lines[: self.width], lines[self.width :] = self.rows.read(misfit), -self.F @ self.band.read(x)
        if self.lengthwise:
            lines[-self.width :] = np.roll(lines[-self.width :], -1, axis=1) - lines[-self.width :]
        # A free row that lies in both strips has the sum of their values.
        own = self._freed(lines)
        for strip, way, part in x.freed:
            if strip is self:
                own[way] += part
            elif way in own:
                own[way][:, strip.free[way]] += part[:, self.free[way]].T

    def solve(self, values: NDArray) -> NDArray:
        along = self.sides or (1,)
        Z = flatten(fourier.spectrum(values.reshape(-1, *along).astype(np.float64), along))
        return fourier.signal((self.inverses @ Z.T[..., None])[..., 0].T, along, along).astype(values.dtype).ravel()

    def _freed(self, lines: NDArray) -> dict[int | None, NDArray]:
        return {way: lines[start:stop] for way, start, stop in zip(self.free, self.ends, self.ends[1:], strict=False)}


def _times(blocks: NDArray, F: NDArray) -> NDArray:
    """Return ``blocks @ Fᵀ`` for an F with at most three entries in a row."""
    columns = np.argsort(F == 0, axis=1, kind="stable")[:, : np.count_nonzero(F, axis=1).max()]
    entries = np.take_along_axis(F, columns, axis=1)
    return reduce(np.add, (blocks[..., column] * entry for column, entry in zip(columns.T, entries.T, strict=True)))
