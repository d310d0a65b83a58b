"""The solve on the edges alone.

Under the unknown boundary the blur is a periodic one, C, whose data is missing on a frame of pixels and wherever it
was not measured. Likewise the gradient is a periodic one, D, less the rows that cross the seam. Give all those rows Z
free data u. For any u the best image is one division, ``x = Bᴴ(b + Zᵀu) / G`` with ``B = [C; damp·D]`` and
``G = |H|² + damp²ρ``, and the best u leaves those rows no residual:

    Z (I − B G⁻¹ Bᴴ) Zᵀ u = −Z (I − B G⁻¹ Bᴴ) b.

That is the Schur complement, or capacitance matrix, of Buzbee, Dorr, George and Golub (1971).
CG runs on u, whose blocks may overlap. Each block's own inverse preconditions it, which leaves only the corners.
Where the first block's inverse is exact, that block is eliminated, which halves the iterations. A strip is a few lines
of the grid, so its transforms are narrow matrix products.

A fixed boundary adds constraints on x, whose multipliers join u. The system is then indefinite, and GMRES runs on it.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec import _fourier as fourier
from kronprec._cg import conjugate_gradients
from kronprec._checks import Shape
from kronprec._gmres import Gmres
from kronprec._threads import add, by_rows, each, norm, row_blocks
from kronprec.blur.operator import BlurOperator
from kronprec.kronecker.products import outer
from kronprec.preconditioners.edge.lines import Field, Sum
from kronprec.solvers.edges.constrained import ConstrainedStrip, constrained_grid, constrained_strips
from kronprec.solvers.edges.schwarz import MissingPixels
from kronprec.solvers.edges.strips import Block, Filters, strips
from kronprec.solvers.stopping import Settling

#: GMRES gives an iterate whenever its residual has fallen this many times, or twice that way while a goal is far off.
_CYCLE = 16
#: It gives up after this many steps, or when its basis would outgrow both so many bytes a pixel and so many in all.
_MOST_STEPS, _PIXEL_BYTES, _FEW_BYTES = 600, 32, 2**27


Ending = Literal["converged", "rounding", "spent"]


class Iterate(NamedTuple):
    """The spectrum of x, which is only lent, and what finds the norm of its normal residual."""

    spectrum: NDArray
    normal_residual: Callable[[], float]


class EdgeSolver:
    """Solves ``min ‖Kx − b‖² + damp²‖Lx‖²`` for any number of b, where L is the gradient or else the identity.

    K is scaled to a norm of 1, and `damp` is relative to it.
    """

    def __init__(self, K: BlurOperator, damp: float, gradient: bool, dtype: DTypeLike) -> None:
        self.K, self.damp, self.gradient = K, damp, gradient
        self.dtype: Any = np.dtype(dtype)
        # Each pixel of padding widens a strip, so an image takes the shortest length that is fast for any transform.
        self.fixed = K.boundary != "unknown"
        self.grid = (
            constrained_grid(K)
            if self.fixed
            else tuple(fourier.fast_length(size, last=len(K.dims) == 1) for size in K.dims)
        )
        self.filters = self._filters(self.grid, self.dtype)
        self.strips: Sequence[Block] = (constrained_strips if self.fixed else strips)(K, damp, gradient, self.filters)

    def _filters(self, grid: Shape, dtype: DTypeLike) -> Filters:
        psf = ((self.K.kernel if self.fixed else self.K.psf) / self.K.norm).astype(dtype)
        origin = [axis.after for axis in self.K.axes] if self.fixed else [taps - 1 for taps in psf.shape]
        H = fourier.transfer_function(psf, grid, origin)
        rejected, weights = np.empty(H.shape, dtype), np.empty(H.shape, dtype)
        waves = [(2 * self.damp * np.sin(angles / 2)).astype(dtype) ** 2 for angles in fourier.frequencies(grid)]

        def divide(H: NDArray, rejected: NDArray, weights: NDArray, first: NDArray) -> None:
            penalty = outer([first, *waves[1:]], np.add) if self.gradient else self.damp**2
            np.reciprocal(H.real**2 + H.imag**2 + penalty, out=weights)
            np.multiply(penalty, weights, out=rejected)
            H *= weights

        by_rows(divide, H, rejected, weights, waves[0])
        return Filters(grid, H, rejected, weights)

    def missing(self, missing: NDArray) -> MissingPixels:
        """Return the block for missing pixels, which frames that miss the same ones may share."""
        return MissingPixels(
            missing,
            self.grid,
            float(self.filters.rejected.mean()),
            lambda grid: self._filters(grid, np.float64).rejected,
        )

    def solve(
        self,
        data: list[NDArray],
        missing: MissingPixels | None,
        settling: Settling,
        view: tuple[slice, ...] | None,
        goal: float,
    ) -> Generator[Iterate, None, Ending]:
        """Yield each iterate, having told `settling` how far x, or its `view`, moved. Return why there are no more.

        The one array in `data` fills the grid, with the image in its corner and a first guess everywhere else.
        It is taken out of the list, to be freed. `goal` is the normal residual that is aimed at.
        """
        blocks: list[Block] = [*self.strips, *([missing] if missing else [])]
        pivot = blocks.pop(0) if self.strips and self.strips[0].exact and not self.fixed else None

        given, force = self._write([], np.empty(0))
        given.add(fourier.spectrum(data.pop(), self.grid))
        residual, first, _ = self._respond(pivot, blocks, given, force, None)
        X = first.spectrum
        del first
        if not blocks:
            yield Iterate(X, lambda: 0.0)
            return "converged"
        if self.fixed:
            return (yield from self._by_gmres(X, list(_pieces(blocks, residual)), settling, goal))
        return (yield from self._by_cg(pivot, blocks, residual, X, settling, view))

    def _by_cg(
        self,
        pivot: Block | None,
        blocks: list[Block],
        residual: NDArray,
        X: NDArray,
        settling: Settling,
        view: tuple[slice, ...] | None,
    ) -> Generator[Iterate, None, Ending]:
        # With no pixel missing convergence is regular, and the estimate of what remains was measured to be high. In a
        # volume, where there is no pivot, it is more so the longer the iteration.
        allowed, whole = settling.allowed, not isinstance(blocks[-1], MissingPixels)
        if pivot and whole:
            settling.allowed, settling.fastest = 1.6 * allowed, 0.35

        def multiply(direction: NDArray) -> tuple[NDArray, Field]:
            return self._respond(pivot, blocks, *self._write(blocks, direction), direction)[:2]

        def precondition(vector: NDArray) -> NDArray:
            pieces = zip(blocks, _pieces(blocks, vector), strict=True)
            return np.concatenate(each(lambda pair: pair[0].solve(pair[1]), pieces, 2 * X.size))

        yield (iterate := Iterate(X, lambda: self._normal_residual(blocks, residual)))
        rounding = float(10 * np.finfo(self.dtype).eps)
        steps = conjugate_gradients(multiply, precondition, residual, rounding)
        while True:
            try:
                length, step = next(steps)
            except StopIteration as end:  # Only rounding is left.
                close = end.value or settling.remaining <= 10 * settling.allowed or not settling.steps
                return "converged" if close else "rounding"
            add(X, step.spectrum, -length)
            if whole and not pivot:
                settling.allowed = allowed * min(max(len(settling.steps) / 3, 1.3), 6)
                settling.fastest = 0.7 if len(settling.steps) < 12 else 0.5  # The first steps come with lulls.
            settling.after(length * (step.norm(view) if view else fourier.norm(step.spectrum, self.grid)))
            del step
            yield iterate

    def _by_gmres(
        self, X: NDArray, residuals: list[NDArray], settling: Settling, goal: float
    ) -> Generator[Iterate, None, Ending]:
        """Refine X in cycles, each of which measures the strips' residuals. Their norm stands for the normal one."""
        pivot, *blocks = strips = cast(Sequence[ConstrainedStrip], self.strips)

        def sweep(wanted: list[NDArray]) -> list[NDArray]:
            """Return the strips' values. Each gives its own rows what is wanted, with those that come after it."""
            values: list[NDArray] = []
            for index in reversed(range(len(wanted))):
                later = sum(map(strips[index].felt, strips[index + 1 :], values))
                values.insert(0, strips[index].solve(wanted[index] - later))
            return values

        def consistent(pieces: Iterable[NDArray]) -> NDArray:
            return np.concatenate([block.consistent(pivot, piece) for block, piece in zip(blocks, pieces, strict=True)])

        def excess(vector: NDArray) -> NDArray:
            values = sweep([np.zeros(pivot.size, self.dtype), *_pieces(blocks, vector)])
            return consistent(
                reduce(np.add, map(block.felt, strips[:index], values)) for index, block in enumerate(blocks, 1)
            )

        def cycle(wanted: Iterable[NDArray]) -> tuple[NDArray, list[NDArray]]:
            """Return the step in X, and the residuals after it."""
            values = sweep([-residuals[0], *wanted])
            moved = strips[: len(values)]
            misfit, step = self._divide(*self._write(moved, np.concatenate(values)), None)
            felt = _pieces(strips, self._read(strips, misfit, Field(step, self.grid, self.dtype), None))
            return step, [
                before + change + sum(map(strip.shared, moved, values))
                for strip, before, change in zip(strips, residuals, felt, strict=True)
            ]

        floor = _norm(residuals) * float(np.finfo(self.dtype).eps)
        step, residuals = cycle([])
        add(X, step)
        size = _norm(residuals)
        yield (iterate := Iterate(X, lambda: size))
        krylov = Gmres(excess, most_steps(math.prod(self.grid), sum(piece.nbytes for piece in residuals[1:])))
        while size > floor:
            aim = max(size / _CYCLE**2, 0.9 * goal) if 0 < goal < size else size / _CYCLE
            # A signal has one strip, and only rounding to refine.
            step, after = cycle(_pieces(blocks, krylov.reduce(-consistent(residuals[1:]), aim)) if blocks else [])
            if not (left := _norm(after)) <= max(size / 2, min(goal, size)):
                return "spent" if krylov.steps == krylov.most else "rounding"
            add(X, step)
            settling.fastest = min(2 * left / size, 0.5)  # The error is taken to fall no faster than the residual.
            settling.after(fourier.norm(step, self.grid))
            residuals, size = after, left
            del step
            yield iterate
        return "converged"

    def _respond(
        self, pivot: Block | None, blocks: list[Block], data: Sum, force: Sum, values: NDArray | None
    ) -> tuple[NDArray, Field, NDArray]:
        """Return the blocks' residuals and the image once the pivot has answered these inputs, and that answer."""
        misfit, X = self._divide(data, force, None)
        x, answer = Field(X, self.grid, self.dtype), np.empty(0)
        if pivot:
            answer = -pivot.solve(self._read([pivot], misfit, x, None))
            data, more = self._write([pivot], answer)
            self._divide(data, more, (misfit, X))
            x = Field(X, self.grid, self.dtype)
        return self._read(blocks, misfit, x, values), x, answer

    def _normal_residual(self, blocks: list[Block], residual: NDArray) -> float:
        """Return ``‖Bᴴ Zᵀ residual‖``, which is all that x leaves of the normal equations."""
        return fourier.norm(self._divide(*self._write(blocks, residual), None)[1] / self.filters.weights, self.grid)

    def scene(self, X: NDArray) -> NDArray:
        """Return the scene with its margin, overwriting its spectrum."""
        return fourier.signal(X, self.grid, self.K.dims)

    def _write(self, blocks: Sequence[Block], vector: NDArray) -> tuple[Sum, Sum]:
        data, force = Sum(self.grid, self.dtype), Sum(self.grid, self.dtype)
        for block, piece in zip(blocks, _pieces(blocks, vector), strict=True):
            block.write(piece, data, force)
        return data, force

    def _read(self, blocks: Sequence[Block], misfit: NDArray, x: Field, vector: NDArray | None) -> NDArray:
        out = np.empty(sum(block.size for block in blocks), self.dtype)
        fields = Field(misfit, self.grid, self.dtype), x
        values = [None] * len(blocks) if vector is None else _pieces(blocks, vector)
        for block, piece, own in zip(blocks, _pieces(blocks, out), values, strict=True):
            block.read(piece, *fields, own)
        return out

    def _divide(self, data: Sum, forces: Sum, into: tuple[NDArray, NDArray] | None) -> tuple[NDArray, NDArray]:
        """Return the spectra of the misfit ``b − Cx`` and of the best periodic image x, or add them `into` others."""
        B, force = data.pop(), forces.pop()
        B = np.zeros_like(self.filters.blur) if B is None else B
        F, forced = np.empty_like(B) if force is None else force, force is not None

        def divide(rows: slice) -> None:
            self.filters.divide(B[rows], F[rows], rows, forced)
            for total, part in zip(into or (), (B, F), strict=False):
                total[rows] += part[rows]

        each(divide, row_blocks(B), B.size)
        return B, F


def most_steps(pixels: int, vector_bytes: float) -> int:
    """Return how many steps GMRES may take."""
    return min(_MOST_STEPS, int(max(_PIXEL_BYTES * pixels, _FEW_BYTES) / max(vector_bytes, 1)))


def _pieces(blocks: Sequence[Block], vector: NDArray) -> Iterator[NDArray]:
    ends = itertools.accumulate(block.size for block in blocks)
    return (vector[end - block.size : end] for block, end in zip(blocks, ends, strict=True))


def _norm(pieces: list[NDArray]) -> float:
    return math.hypot(*map(norm, pieces))
