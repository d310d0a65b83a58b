"""The capacitance matrix method: the Schur complement on the rows at a blur's edges.

Under the unknown boundary the blur is a periodic one, C, whose data is missing on a border of pixels and wherever it
was not measured. Likewise the gradient is a periodic one, D, less the rows that cross the seam. Give all those rows Z
free data u. For any u the best image is one division, ``x = Bᴴ(b + Zᵀu) / G`` with ``B = [C; damp·D]`` and
``G = |H|² + damp²ρ``, and the best u leaves those rows no residual:

    Z (I − B G⁻¹ Bᴴ) Zᵀ u = −Z (I − B G⁻¹ Bᴴ) b.

That is the Schur complement, or capacitance matrix, of Buzbee, Dorr, George and Golub (1971).
CG runs on u, whose blocks may overlap. Each block's own inverse preconditions it, which leaves only their overlaps.
Where the first block's inverse is exact, that block is eliminated, which halves the iterations. A strip is a few lines
of the grid, so its transforms are narrow matrix products.

A fixed boundary adds constraints on x, whose multipliers join u. That system is indefinite, and goes to `constrained`.
"""

from collections.abc import Generator, Sequence

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.threads import add, by_rows, each, row_blocks
from kronprec.operators.blur import BlurOperator
from kronprec.operators.products import outer
from kronprec.preconditioners.edge.lines import HalfSpectrum, SpectrumSum
from kronprec.solvers.capacitance.constrained import constrained_grid, constrained_strips, refine
from kronprec.solvers.capacitance.schwarz import MissingPixels
from kronprec.solvers.capacitance.strips import Block, Ending, Filters, Iterate, by_block, strips
from kronprec.solvers.cg import conjugate_gradients
from kronprec.solvers.stopping import StepSizeTest

# How the step-size test is tuned where no pixel is missing. CG's convergence is then regular, and the test's geometric
# series is too high. Larger overestimates and faster rates stop sooner, with less margin.

#: With an eliminated block: the series' overestimate, and its least ratio.
_OVERESTIMATE = 1.6
_FASTEST_RATE = 0.35
#: In a volume the overestimate grows by one in so many steps, within this range.
_VOLUME_STEPS = 3
_VOLUME_OVERESTIMATES = (1.3, 6)
#: Its first steps come with plateaus, so for this many the series has a higher least ratio than later.
_EARLY_STEPS = 12
_EARLY_RATE = 0.7
_LATE_RATE = 0.5

#: CG ends at this many machine epsilons of its first residual.
_ROUNDINGS = 10
#: If rounding ends CG sooner, x still counts as converged within this factor of the distance allowed.
_NEARLY = 10

#: The data, which fills the grid with the image at its origin and a guess elsewhere, and any extra right-hand side of
#: the normal equations. They are taken out of the list, to be freed.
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
        self.dtype: np.dtype = np.dtype(dtype)
        self.filters = self._filters(grid, self.dtype)

    def solve(
        self, inputs: Inputs, missing: MissingPixels | None, step_test: StepSizeTest, view: View, goal: float
    ) -> Iterates:
        """Yield each iterate, having told `step_test` how far x, or its `view`, moved. Return why there are no more.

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
        residual_filter = np.empty(H.shape, dtype)
        weights = np.empty(H.shape, dtype)
        penalty_symbols = [
            (2 * self.damp * np.sin(angles / 2)).astype(dtype) ** 2 for angles in fourier.frequencies(grid)
        ]

        def divide(H: NDArray, residual_filter: NDArray, weights: NDArray, first: NDArray) -> None:
            penalty = outer([first, *penalty_symbols[1:]], np.add) if self.gradient else self.damp**2
            np.reciprocal(H.real**2 + H.imag**2 + penalty, out=weights)
            np.multiply(penalty, weights, out=residual_filter)
            H *= weights

        by_rows(divide, H, residual_filter, weights, penalty_symbols[0])
        return Filters(grid, H, residual_filter, weights)

    def missing(self, missing: NDArray) -> MissingPixels:
        """Return the block for missing pixels, which frames that miss the same ones may share."""
        diagonal = float(self.filters.residual_filter.mean())
        return MissingPixels(missing, self.grid, diagonal, lambda grid: self._filters(grid, np.float64).residual_filter)

    def _first(self, pivot: Block | None, blocks: list[Block], inputs: Inputs) -> tuple[NDArray, NDArray]:
        """Return the blocks' residuals and the image's spectrum, after the first division."""
        sums = self._write([], np.empty(0))
        for total in sums:
            given = inputs.pop(0)
            if given is not None:
                total.add(fourier.spectrum(given, self.grid))
        del given
        residual, x = self._eliminate(pivot, blocks, *sums, None)
        return residual, x.spectrum

    def _eliminate(
        self,
        pivot: Block | None,
        blocks: list[Block],
        data: SpectrumSum,
        normal_rhs: SpectrumSum,
        values: NDArray | None,
    ) -> tuple[NDArray, HalfSpectrum]:
        """Return the blocks' residuals and the image for these inputs, with the `pivot` block eliminated."""
        misfit, X = self._divide(data, normal_rhs, None)
        x = HalfSpectrum(X, self.grid, self.dtype)
        if pivot:
            pivot_values = -pivot.solve(self._read([pivot], misfit, x, None))
            self._divide(*self._write([pivot], pivot_values), (misfit, X))
            x = HalfSpectrum(X, self.grid, self.dtype)
        return self._read(blocks, misfit, x, values), x

    def scene(self, X: NDArray) -> NDArray:
        """Return the scene with its margin, overwriting its spectrum."""
        return fourier.signal(X, self.grid, self.K.dims)

    def _write(self, blocks: Sequence[Block], vector: NDArray) -> tuple[SpectrumSum, SpectrumSum]:
        data = SpectrumSum(self.grid, self.dtype)
        normal_rhs = SpectrumSum(self.grid, self.dtype)
        for block, piece in zip(blocks, by_block(blocks, vector), strict=True):
            block.write(piece, data, normal_rhs)
        return data, normal_rhs

    def _read(self, blocks: Sequence[Block], misfit: NDArray, x: HalfSpectrum, vector: NDArray | None) -> NDArray:
        out = np.empty(sum(block.size for block in blocks), self.dtype)
        fields = HalfSpectrum(misfit, self.grid, self.dtype), x
        values = [None] * len(blocks) if vector is None else by_block(blocks, vector)
        for block, piece, own in zip(blocks, by_block(blocks, out), values, strict=True):
            block.read(piece, *fields, own)
        return out

    def _divide(
        self, data: SpectrumSum, rhs_sum: SpectrumSum, into: tuple[NDArray, NDArray] | None
    ) -> tuple[NDArray, NDArray]:
        """Return the spectra of the misfit ``b − Cx`` and of the best periodic image x, or add them `into` others."""
        B = data.pop()
        normal_rhs = rhs_sum.pop()
        B = np.zeros_like(self.filters.blur) if B is None else B
        F = np.empty_like(B) if normal_rhs is None else normal_rhs
        has_rhs = normal_rhs is not None

        def divide(rows: slice) -> None:
            self.filters.divide(B[rows], F[rows], rows, has_rhs)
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
        self, inputs: Inputs, missing: MissingPixels | None, step_test: StepSizeTest, view: View, goal: float
    ) -> Iterates:
        blocks: list[Block] = [*self.strips, *([missing] if missing else [])]
        pivot = blocks.pop(0) if self.strips and self.strips[0].exact else None
        residual, X = self._first(pivot, blocks, inputs)
        if not blocks:
            yield Iterate(X, lambda: 0.0)
            return "converged"
        if pivot and not missing:
            step_test.overestimate = _OVERESTIMATE
            step_test.fastest_rate = _FASTEST_RATE

        def multiply(direction: NDArray) -> tuple[NDArray, HalfSpectrum]:
            return self._eliminate(pivot, blocks, *self._write(blocks, direction), direction)

        def precondition(vector: NDArray) -> NDArray:
            pairs = zip(blocks, by_block(blocks, vector), strict=True)
            return np.concatenate(each(lambda pair: pair[0].solve(pair[1]), pairs, 2 * X.size))

        iterate = Iterate(X, lambda: self._normal_residual(blocks, residual))
        yield iterate
        rtol = float(_ROUNDINGS * np.finfo(self.dtype).eps)
        steps = conjugate_gradients(multiply, precondition, residual, rtol)
        while True:
            try:
                length, step = next(steps)
            except StopIteration as end:  # Only rounding is left.
                close = end.value or step_test.remaining <= _NEARLY * step_test.allowed or not step_test.steps
                return "converged" if close else "rounding"
            add(X, step.spectrum, -length)
            if not (pivot or missing):
                count = len(step_test.steps)
                least, most = _VOLUME_OVERESTIMATES
                step_test.overestimate = min(max(count / _VOLUME_STEPS, least), most)
                step_test.fastest_rate = _EARLY_RATE if count < _EARLY_STEPS else _LATE_RATE
            step_test.after(length * (step.norm(view) if view else fourier.norm(step.spectrum, self.grid)))
            del step
            yield iterate

    def _normal_residual(self, blocks: list[Block], residual: NDArray) -> float:
        """Return ``‖Bᴴ Zᵀ residual‖``, which is all that x leaves of the normal equations."""
        _, X = self._divide(*self._write(blocks, residual), None)
        return fourier.norm(X / self.filters.weights, self.grid)


class FixedEdgeSolver(EdgeSolver):
    """A fixed boundary's constraints make the system indefinite, so it goes to GMRES. No pixel may be missing."""

    def __init__(self, K: BlurOperator, damp: float, gradient: bool, dtype: DTypeLike) -> None:
        super().__init__(K, damp, gradient, dtype, constrained_grid(K))
        self.strips = constrained_strips(K, damp, gradient, self.filters)

    def solve(
        self, inputs: Inputs, missing: MissingPixels | None, step_test: StepSizeTest, view: View, goal: float
    ) -> Iterates:
        residual, X = self._first(None, list(self.strips), inputs)
        return refine(self.strips, self._step, X, by_block(self.strips, residual), step_test, goal)

    def _step(self, moved: Sequence[Block], values: list[NDArray]) -> tuple[NDArray, list[NDArray]]:
        """Return the step in X that these strips' values make, and what that does to each strip's rows."""
        misfit, X = self._divide(*self._write(moved, np.concatenate(values)), None)
        residuals = self._read(self.strips, misfit, HalfSpectrum(X, self.grid, self.dtype), None)
        return X, by_block(self.strips, residuals)
