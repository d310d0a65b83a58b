"""The solve on the edges alone.

Under the unknown boundary the blur is a periodic one, C, whose data is missing on a border of pixels and wherever it
was not measured. Likewise the gradient is a periodic one, D, less the rows that cross the seam. Give all those rows Z
free data u. For any u the best image is one division, ``x = Bᴴ(b + Zᵀu) / G`` with ``B = [C; damp·D]`` and
``G = |H|² + damp²ρ``, and the best u leaves those rows no residual:

    Z (I − B G⁻¹ Bᴴ) Zᵀ u = −Z (I − B G⁻¹ Bᴴ) b.

That is the Schur complement, or capacitance matrix, of Buzbee, Dorr, George and Golub (1971).
CG runs on u, whose blocks may overlap. Each block's own inverse preconditions it, which leaves only the corners.
Where the first block's inverse is exact, that block is eliminated, which halves the iterations. A strip is a few lines
of the grid, so its transforms are narrow matrix products.

A fixed boundary adds constraints on x, whose multipliers join u. That system is indefinite, and goes to `refinement`.
"""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.threads import add, by_rows, each, row_blocks
from kronprec.operators.blur import BlurOperator
from kronprec.operators.products import outer
from kronprec.preconditioners.edge.lines import Field, Sum
from kronprec.solvers.capacitance.constrained import constrained_grid, constrained_strips, refine
from kronprec.solvers.capacitance.schwarz import MissingPixels
from kronprec.solvers.capacitance.strips import Block, Ending, Filters, Iterate, by_block, strips
from kronprec.solvers.cg import conjugate_gradients
from kronprec.solvers.stopping import Settling

#: The data, which fills the grid with the image in its corner and a guess elsewhere, and any force. They are taken out
#: of the list, to be freed.
Inputs = list[NDArray | None]
View = tuple[slice, ...] | None
Iterates = Generator[Iterate, None, Ending]


class EdgeSolver:
    """Solves ``min ‖Kx − b‖² + damp²‖Lx‖²`` for any number of b, where L is the gradient or else the identity.

    K is scaled to a norm of 1, and `damp` is relative to it. A subclass gives the strips, and the iteration on them.
    """

    def __init__(self, K: BlurOperator, damp: float, gradient: bool, dtype: DTypeLike, grid: Shape) -> None:
        self.K = K
        self.damp = damp
        self.gradient = gradient
        self.grid = grid
        self.dtype: Any = np.dtype(dtype)
        self.filters = self._filters(grid, self.dtype)

    def solve(
        self, inputs: Inputs, missing: MissingPixels | None, settling: Settling, view: View, goal: float
    ) -> Iterates:
        """Yield each iterate, having told `settling` how far x, or its `view`, moved. Return why there are no more.

        `goal` is the normal residual that is aimed at.
        """
        raise NotImplementedError

    def _filters(self, grid: Shape, dtype: DTypeLike) -> Filters:
        K = self.K
        if K.boundary == "unknown":  # The grid begins with the margin.
            psf = K.psf
            origin = [taps - 1 for taps in K.psf.shape]
        else:
            psf = K.kernel
            origin = [axis.after for axis in K.axes]
        H = fourier.transfer_function((psf / K.norm).astype(dtype), grid, origin)
        rejected = np.empty(H.shape, dtype)
        weights = np.empty(H.shape, dtype)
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
        diagonal = float(self.filters.rejected.mean())
        return MissingPixels(missing, self.grid, diagonal, lambda grid: self._filters(grid, np.float64).rejected)

    def _first(self, pivot: Block | None, blocks: list[Block], inputs: Inputs) -> tuple[NDArray, NDArray]:
        """Return the blocks' residuals and the image's spectrum, after the first division."""
        sums = self._write([], np.empty(0))
        for total in sums:
            given = inputs.pop(0)
            if given is not None:
                total.add(fourier.spectrum(given, self.grid))
        del given
        residual, x = self._respond(pivot, blocks, *sums, None)
        return residual, x.spectrum

    def _respond(
        self, pivot: Block | None, blocks: list[Block], data: Sum, force: Sum, values: NDArray | None
    ) -> tuple[NDArray, Field]:
        """Return the blocks' residuals and the image once the pivot has answered these inputs."""
        misfit, X = self._divide(data, force, None)
        x = Field(X, self.grid, self.dtype)
        if pivot:
            answer = -pivot.solve(self._read([pivot], misfit, x, None))
            self._divide(*self._write([pivot], answer), (misfit, X))
            x = Field(X, self.grid, self.dtype)
        return self._read(blocks, misfit, x, values), x

    def scene(self, X: NDArray) -> NDArray:
        """Return the scene with its margin, overwriting its spectrum."""
        return fourier.signal(X, self.grid, self.K.dims)

    def _write(self, blocks: Sequence[Block], vector: NDArray) -> tuple[Sum, Sum]:
        data = Sum(self.grid, self.dtype)
        force = Sum(self.grid, self.dtype)
        for block, piece in zip(blocks, by_block(blocks, vector), strict=True):
            block.write(piece, data, force)
        return data, force

    def _read(self, blocks: Sequence[Block], misfit: NDArray, x: Field, vector: NDArray | None) -> NDArray:
        out = np.empty(sum(block.size for block in blocks), self.dtype)
        fields = Field(misfit, self.grid, self.dtype), x
        values = [None] * len(blocks) if vector is None else by_block(blocks, vector)
        for block, piece, own in zip(blocks, by_block(blocks, out), values, strict=True):
            block.read(piece, *fields, own)
        return out

    def _divide(self, data: Sum, forces: Sum, into: tuple[NDArray, NDArray] | None) -> tuple[NDArray, NDArray]:
        """Return the spectra of the misfit ``b − Cx`` and of the best periodic image x, or add them `into` others."""
        B = data.pop()
        force = forces.pop()
        B = np.zeros_like(self.filters.blur) if B is None else B
        F = np.empty_like(B) if force is None else force
        forced = force is not None

        def divide(rows: slice) -> None:
            self.filters.divide(B[rows], F[rows], rows, forced)
            for total, part in zip(into or (), (B, F), strict=False):
                total[rows] += part[rows]

        each(divide, row_blocks(B), B.size)
        return B, F


class FreeEdgeSolver(EdgeSolver):
    """Under the unknown boundary the system is positive definite, and goes to CG."""

    def __init__(self, K: BlurOperator, damp: float, gradient: bool, dtype: DTypeLike) -> None:
        # Each pixel of padding widens a strip, so an image takes the shortest length that is fast for any transform.
        grid = tuple(fourier.fast_length(size, last=len(K.dims) == 1) for size in K.dims)
        super().__init__(K, damp, gradient, dtype, grid)
        self.strips = strips(K, damp, gradient, self.filters)

    def solve(
        self, inputs: Inputs, missing: MissingPixels | None, settling: Settling, view: View, goal: float
    ) -> Iterates:
        blocks: list[Block] = [*self.strips, *([missing] if missing else [])]
        pivot = blocks.pop(0) if self.strips and self.strips[0].exact else None
        residual, X = self._first(pivot, blocks, inputs)
        if not blocks:
            yield Iterate(X, lambda: 0.0)
            return "converged"
        # With no pixel missing convergence is regular, and the estimate of what remains was measured to be high. In a
        # volume, where there is no pivot, it is more so the longer the iteration.
        if pivot and not missing:
            settling.excess = 1.6
            settling.fastest = 0.35

        def multiply(direction: NDArray) -> tuple[NDArray, Field]:
            return self._respond(pivot, blocks, *self._write(blocks, direction), direction)

        def precondition(vector: NDArray) -> NDArray:
            pairs = zip(blocks, by_block(blocks, vector), strict=True)
            return np.concatenate(each(lambda pair: pair[0].solve(pair[1]), pairs, 2 * X.size))

        yield (iterate := Iterate(X, lambda: self._normal_residual(blocks, residual)))
        steps = conjugate_gradients(multiply, precondition, residual, float(10 * np.finfo(self.dtype).eps))
        while True:
            try:
                length, step = next(steps)
            except StopIteration as end:  # Only rounding is left.
                close = end.value or settling.remaining <= 10 * settling.allowed or not settling.steps
                return "converged" if close else "rounding"
            add(X, step.spectrum, -length)
            if not (pivot or missing):
                settling.excess = min(max(len(settling.steps) / 3, 1.3), 6)
                settling.fastest = 0.7 if len(settling.steps) < 12 else 0.5  # The first steps come with lulls.
            settling.after(length * (step.norm(view) if view else fourier.norm(step.spectrum, self.grid)))
            del step
            yield iterate

    def _normal_residual(self, blocks: list[Block], residual: NDArray) -> float:
        """Return ``‖Bᴴ Zᵀ residual‖``, which is all that x leaves of the normal equations."""
        return fourier.norm(self._divide(*self._write(blocks, residual), None)[1] / self.filters.weights, self.grid)


class FixedEdgeSolver(EdgeSolver):
    """A fixed boundary's constraints make the system indefinite, so it goes to GMRES. No pixel may be missing."""

    def __init__(self, K: BlurOperator, damp: float, gradient: bool, dtype: DTypeLike) -> None:
        super().__init__(K, damp, gradient, dtype, constrained_grid(K))
        self.strips = constrained_strips(K, damp, gradient, self.filters)

    def solve(
        self, inputs: Inputs, missing: MissingPixels | None, settling: Settling, view: View, goal: float
    ) -> Iterates:
        residual, X = self._first(None, list(self.strips), inputs)
        return refine(self.strips, self._step, X, by_block(self.strips, residual), settling, goal)

    def _step(self, moved: Sequence[Block], values: list[NDArray]) -> tuple[NDArray, list[NDArray]]:
        """Return the step in X that these strips' values make, and what that does to each strip's rows."""
        misfit, X = self._divide(*self._write(moved, np.concatenate(values)), None)
        return X, by_block(self.strips, self._read(self.strips, misfit, Field(X, self.grid, self.dtype), None))
