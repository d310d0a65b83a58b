"""The rows beyond the edges under a fixed boundary, for the solve in `schur`.

A fixed boundary is the unknown one, with its free data and free rows of the penalty, plus the constraint
``x[strip] = E x[image]``. Its multipliers enter the right-hand side of the normal equations, just as the free rows of
the penalty do. Where E is zero, so is the penalty, and those rows need not be freed.

The iteration takes tens of steps, so a strip's vectors hold the spectra of its lines, and no step takes an FFT of the
image. They are scaled to have the lines' own norm.
"""

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial, reduce
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.threads import add, each, norm, row_blocks
from kronprec.operators.base import flatten
from kronprec.operators.blur import BlurOperator
from kronprec.operators.boundary import Axis
from kronprec.preconditioners.edge.lines import HalfSpectrum, Lines, SpectrumSum, kernel_lines
from kronprec.solvers.capacitance.strips import Ending, Filters, Iterate, by_block
from kronprec.solvers.gmres import Gmres
from kronprec.solvers.stopping import StepSizeTest

#: One more line in a strip costs as much as this much more in the sum of the prime factors of the grid's length, to
#: which the time of its few FFTs is proportional. A higher cost picks narrower strips, and slower FFTs.
_LINE_COST = 20
#: At most this many lengths are tried beyond the least. Longer ones cost more in lines than any FFT saves.
_MOST_PADDING = 100


def constrained_grid(K: BlurOperator) -> Shape:
    """Return the cheapest grid that holds the margins. Under the zero boundary they may overlap."""
    line = _LINE_COST if len(K.dims) > 1 else 1  # A signal's line is one sample.

    def cheapest(least: int) -> int:
        lengths = range(least, min(fft.next_fast_len(least), least + _MOST_PADDING) + 1)
        return min(lengths, key=lambda length: line * length + _factor_sum(length))

    if K.boundary == "zero":
        least = [axis.size + max(axis.before, axis.after, 1) for axis in K.axes]
    else:
        least = [axis.extended + (axis.taps == 1) for axis in K.axes]
    return tuple(map(cheapest, least))


def _factor_sum(number: int) -> int:
    factor = next((factor for factor in range(2, math.isqrt(number) + 1) if not number % factor), None)
    return number if factor is None else factor + _factor_sum(number // factor)


def constrained_strips(K: BlurOperator, damp: float, gradient: bool, filters: Filters) -> list["ConstrainedStrip"]:
    """Return the blocks that make the periodic problem equal to that of K, which in a volume has the zero boundary."""
    symbols = [
        HalfSpectrum(symbol, filters.grid, np.float64)
        for symbol in (filters.residual_filter, filters.blur, filters.weights)
    ]
    strips = [ConstrainedStrip(filters, symbols, damp, gradient, axis, edge) for axis, edge in enumerate(K.axes)]
    return sorted(strips, key=lambda strip: -strip.size)  # The first is eliminated.


class ConstrainedStrip:
    """The lines beyond the image along `axis`, as a `Block`. It holds free data, multipliers and free penalty rows."""

    exact = True

    def __init__(
        self, filters: Filters, symbols: list[HalfSpectrum], damp: float, gradient: bool, axis: int, edge: Axis
    ) -> None:
        grid = filters.grid
        dtype = filters.weights.dtype
        size = edge.size
        mirrored = edge.boundary != "zero"
        self.filters = filters
        self.complex = filters.blur.dtype
        self.sides = grid[:axis] + grid[axis + 1 :]
        self.width = grid[axis] - size
        strip = np.arange(size, grid[axis])
        depth = max(edge.before, edge.after) + 1 if mirrored else int(gradient)
        band = np.unique(np.arange(size - depth, grid[axis] + depth) % grid[axis])
        self.rows = Lines(grid, axis, strip, dtype)
        self.band = Lines(grid, axis, band, dtype)

        def pick(positions: NDArray) -> NDArray:
            return 1.0 * (positions[:, None] % grid[axis] == band)

        self.constraints = pick(strip)
        if mirrored:
            E = edge.matrix()[:, band[band < size]].toarray()
            self.constraints[: edge.after, band < size] -= E[len(E) - edge.after :]
            self.constraints[self.width - edge.before :, band < size] -= E[: edge.before]
        #: For each direction of the penalty's differences, or None for the pixels, the lines on which they are free.
        self.free: dict[int | None, NDArray] = {None: strip} if mirrored and not gradient else {}
        if gradient:
            self.free[axis] = np.arange(size - 1, grid[axis]) if mirrored else np.array([size - 1, grid[axis] - 1])
            if mirrored and self.sides:
                self.free[1 - axis] = strip
        # The band's right-hand side is Fᵀv, and the rows read Fx; those along the strip still have to be differenced.
        # Unscaled, a broken constraint would overstate the normal residual. Scaled by damp, it would hide it.
        parts = [
            damp * (pick(at + 1) - pick(at) if direction == axis else pick(at)) for direction, at in self.free.items()
        ]
        F = np.vstack([math.sqrt(damp) * self.constraints, *parts])
        self.F = F.astype(self.complex)
        self.ends = np.cumsum([2 * self.width, *map(len, parts)])
        self.along = self.sides or (1,)
        self.half = (*self.along[:-1], self.along[-1] // 2 + 1)
        #: The symbol of the difference along the strip, if those rows are free.
        self.steps: NDArray | None = None
        if mirrored and 1 - axis in self.free:
            self.steps = np.exp(1j * fourier.frequencies(self.along)[0]) - 1
        parseval = np.broadcast_to(fourier.multiplicities(self.along[-1]), self.half) / math.prod(self.along)
        self.scales = np.sqrt(parseval.ravel()).astype(dtype)
        self.size = 2 * int(self.ends[-1]) * len(self.scales)
        self.inverses = self._inverses(symbols, F)

    def _inverses(self, symbols: list[HalfSpectrum], F: NDArray) -> NDArray:
        """Invert the strip's own matrix at each frequency. Its entries are short sums of the filters' kernels."""
        width = self.width
        size = self.ends[-1]
        places = np.concatenate([self.rows.positions, self.band.positions])
        lags, index = np.unique(np.subtract.outer(places, places) % self.rows.length, return_inverse=True)
        lines = partial(kernel_lines, axis=self.rows.axis, lags=lags)
        residual_filter, blur, weights = each(lines, symbols, 3 * self.filters.blur.size)
        table = np.vstack([residual_filter, -blur, -blur.conj(), -weights])
        index = index.reshape(len(places), -1)
        index[:width, width:] += len(lags)
        index[width:, :width] = index[:width, width:].T + len(lags)
        index[width:, width:] += 3 * len(lags)
        V = sp.block_diag([sp.eye_array(width), sp.csr_array(F)])
        pairs = sp.kron(V, V, "coo")
        sums = sp.csr_array((pairs.data, (pairs.row, index.ravel()[pairs.col])), (size**2, len(table)))
        inverses = np.empty((len(self.scales), size, size), self.complex)
        freed = np.arange(2 * width, size)

        def invert(part: slice) -> None:
            entries = sums @ np.ascontiguousarray(table[:, part]).view(np.float64)
            matrices = entries.view(np.complex128).T.reshape(-1, size, size)
            if self.steps is not None:
                matrices[:, -width:] *= self.steps[part, None, None]
                matrices[..., -width:] *= self.steps[part, None, None].conj()
            matrices[:, freed, freed] += 1
            inverses[part] = np.linalg.inv(matrices)

        each(invert, row_blocks(inverses), 8 * inverses.size)
        return inverses

    def write(self, values: NDArray, data: SpectrumSum, normal_rhs: SpectrumSum) -> None:
        for lines, spectra, total in zip(
            (self.rows, self.band), self._sources(values), (data, normal_rhs), strict=True
        ):
            lines.write(self._pixels(spectra).reshape(-1, *self.sides), total)

    def read(self, out: NDArray, misfit: HalfSpectrum, x: HalfSpectrum, values: NDArray | None) -> None:
        """The strips share rows, so their own values are left to `shared`."""
        lines = self.rows.read(misfit), self.band.read(x)
        out[...] = self._packed(self._residuals(*map(self._spectra, lines)))

    def solve(self, values: NDArray) -> NDArray:
        Z = (self.inverses @ values.view(self.complex).reshape(len(self.inverses), -1, 1)).reshape(*self.half, -1)
        # Keep the lines real. No step could undo what rounding put beside them.
        ends = Z[..., :: (self.along[-1] + 1) // 2, :]
        ends[...] = (ends + fourier.reflected(ends, range(Z.ndim - 2))) / 2
        return Z.ravel().view(values.dtype)

    def coupling(self, other: Self, values: NDArray) -> NDArray:
        """Return the residuals that the values of an `other` strip cause in this one.

        The spectra that lie between the two are never whole: each block of their rows is made, divided and read while
        it is in the cache.
        """
        data, normal_rhs = (spectra.reshape(-1, *other.half) for spectra in other._sources(values))
        data_rows = other.rows.extended(data)
        rhs_rows = other.band.extended(normal_rhs)
        misfit = []
        x = []
        for rows in row_blocks(self.filters.blur):
            B = data_rows(rows)
            F = rhs_rows(rows)
            self.filters.divide(B, F, rows)
            misfit.append(self.rows.part(B, rows))
            x.append(self.band.part(F, rows))
        residuals = self._residuals(flatten(self.rows.spectra(misfit)), flatten(self.band.spectra(x)))
        return self._packed(residuals) + self.shared(other, values)

    def shared(self, other: Self, values: NDArray) -> NDArray | float:
        """Return what the `other` strip's values, or this one's own, add to the free rows of the penalty themselves."""
        if not self.free.keys() & other.free.keys():
            return 0.0
        Z = np.zeros((self.ends[-1], len(self.scales)), self.complex)
        theirs = other._freed(other._unpacked(values))
        for direction, own in self._freed(Z).items():
            if other is self:
                own[...] = theirs[direction]
            else:  # Two mirrored strips of an image.
                lines = np.zeros((len(own), *self.along), values.dtype)
                lines[:, other.free[direction]] = other._pixels(theirs[direction])[:, self.free[direction]].T
                own[...] = self._spectra(lines)
        return self._packed(Z)

    def consistent(self, other: Self, residuals: NDArray) -> NDArray:
        """Give the rows where the strips cross the residuals that they must have, once the `other` strip has none.

        Those rows repeat the other's, so what rounding leaves in them could never be removed, and would stall GMRES.
        """
        pixels = self._pixels(self._unpacked(residuals))
        lines = np.moveaxis(pixels, other.rows.axis + (other.rows.axis < self.rows.axis), -1)
        crossing = other.rows.positions
        constraints = lines[self.width : 2 * self.width]
        lines[: self.width, ..., crossing] = 0
        constraints[..., crossing] -= constraints[..., other.band.positions] @ other.constraints.T
        for direction, own in self._freed(lines).items():
            own[..., other.free.get(direction, [])] = 0
        return self._packed(self._spectra(pixels))

    def _pixels(self, spectra: NDArray) -> NDArray:
        return fourier.signal(spectra.reshape(-1, *self.half), self.along, self.along)

    def _spectra(self, lines: NDArray) -> NDArray:
        return flatten(fourier.spectrum(lines.reshape(-1, *self.along), self.along))

    def _sources(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Return the spectra of the free data on the strip, and of the normal right-hand side on the band."""
        Z = self._unpacked(values)
        if self.steps is not None:
            Z[-self.width :] *= self.steps.conj()
        return Z[: self.width], self.F.T @ Z[self.width :]

    def _residuals(self, misfit: NDArray, x: NDArray) -> NDArray:
        """The adjoint of `_sources`, but for the sign of x."""
        Z = np.vstack([misfit, -self.F @ x])
        if self.steps is not None:
            Z[-self.width :] *= self.steps
        return Z

    def _packed(self, Z: NDArray) -> NDArray:
        return np.multiply(Z.T, self.scales[:, None], order="C").view(self.scales.dtype).ravel()

    def _unpacked(self, values: NDArray) -> NDArray:
        return values.view(self.complex).reshape(len(self.scales), -1).T * (1 / self.scales)

    def _freed(self, lines: NDArray) -> dict[int | None, NDArray]:
        return {
            direction: lines[start:stop]
            for direction, start, stop in zip(self.free, self.ends, self.ends[1:], strict=False)
        }


# The iteration on the strips of a fixed boundary.
#
# A sweep solves each strip exactly, from the last to the first, which is the pivot. Only where strips cross does that
# leave a residual, and none on the pivot. GMRES finds what to ask of the sweep so that it leaves none at all.
#
# It runs in cycles. Each ends by moving x and measuring the residuals anew, so that rounding cannot build up.

#: A cycle cuts the residual this many times, or by the square of that while a goal is far off. Longer cycles take fewer
#: FFTs of the image, and overshoot more.
_CYCLE = 16
#: GMRES gives up after this many steps, and leaves the rest to PCGLS. Its work grows with their square.
_MOST_STEPS = 600
#: It also does when its basis would outgrow both so many bytes a pixel and so many in all.
_PIXEL_BYTES = 32
_FEW_BYTES = 2**27

Strips = Sequence[ConstrainedStrip]
#: Takes the values of the first few strips to the step in X, and to what that does to the rows of them all.
Step = Callable[[Strips, list[NDArray]], tuple[NDArray, list[NDArray]]]


def most_steps(pixels: int, vector_bytes: float) -> int:
    """Return how many steps GMRES may take."""
    return min(_MOST_STEPS, int(max(_PIXEL_BYTES * pixels, _FEW_BYTES) / max(vector_bytes, 1)))


def refine(
    strips: Strips, move: Step, X: NDArray, residuals: list[NDArray], step_test: StepSizeTest, goal: float
) -> Generator[Iterate, None, Ending]:
    """Yield the spectrum X after each cycle. The norm of the strips' residuals stands for the normal one."""
    blocks = strips[1:]
    grid = strips[0].filters.grid

    def cycle(wanted: list[NDArray]) -> tuple[NDArray, list[NDArray]]:
        values = _sweep(strips, [-residuals[0], *wanted])
        moved = strips[: len(values)]
        step, changes = move(moved, values)
        triples = zip(strips, residuals, changes, strict=True)
        return step, [before + change + sum(map(strip.shared, moved, values)) for strip, before, change in triples]

    floor = _norm(residuals) * float(np.finfo(X.dtype).eps)
    step, residuals = cycle([])
    add(X, step)
    step_test.after(fourier.norm(step, grid))
    size = _norm(residuals)
    krylov = Gmres(
        partial(_sweep_error, strips), most_steps(math.prod(grid), sum(each.nbytes for each in residuals[1:]))
    )
    iterate = Iterate(X, lambda: size, lambda: krylov.basis.nbytes)
    yield iterate
    while size > floor:
        del step
        aim = max(size / _CYCLE**2, 0.9 * goal) if 0 < goal < size else size / _CYCLE
        wanted = []  # A signal has one strip, and only rounding to refine.
        if blocks:
            wanted = by_block(blocks, krylov.reduce(-_consistent(strips, residuals[1:]), aim))
        step, after = cycle(wanted)
        left = _norm(after)
        if not left <= max(size / 2, min(goal, size)):
            return "maxiter" if krylov.steps == krylov.most else "rounding"
        add(X, step)
        step_test.fastest_rate = min(2 * left / size, 0.5)  # The error is taken to fall no faster than the residual.
        step_test.after(fourier.norm(step, grid))
        residuals = after
        size = left
        yield iterate
    return "converged"


def _sweep(strips: Strips, wanted: list[NDArray]) -> list[NDArray]:
    """Return the first few strips' values. Each gives its own rows what is wanted, with those that come after it."""
    values: list[NDArray] = []
    for index in reversed(range(len(wanted))):
        later = sum(map(strips[index].coupling, strips[index + 1 :], values))
        values.insert(0, strips[index].solve(wanted[index] - later))
    return values


def _sweep_error(strips: Strips, wanted: NDArray) -> NDArray:
    """Apply GMRES's E: return what a sweep does to the rows of all but the pivot, beyond what is wanted."""
    values = _sweep(strips, [np.zeros(strips[0].size, wanted.dtype), *by_block(strips[1:], wanted)])
    earlier = (map(strips[index].coupling, strips[:index], values) for index in range(1, len(strips)))
    return _consistent(strips, (reduce(np.add, each) for each in earlier))


def _consistent(strips: Strips, residuals: Iterable[NDArray]) -> NDArray:
    return np.concatenate([strip.consistent(strips[0], own) for strip, own in zip(strips[1:], residuals, strict=True)])


def _norm(residuals: list[NDArray]) -> float:
    return math.hypot(*map(norm, residuals))
