"""The solve on the edges alone, for the unknown boundary.

The blur is a periodic one, C, whose data is missing on a frame of pixels and wherever it was not measured. Likewise
the gradient is a periodic one, D, less the rows that cross the seam. Give all those rows Z free data u. For any u the
best image is one division, ``x = Bᴴ(b + Zᵀu) / G`` with ``B = [C; damp·D]`` and ``G = |H|² + damp²ρ``, and the best u
leaves those rows no residual:

    Z (I − B G⁻¹ Bᴴ) Zᵀ u = −Z (I − B G⁻¹ Bᴴ) b.

CG runs on u, whose blocks may overlap. Each block's own inverse preconditions it, which leaves only the corners.
Where the first block's inverse is exact, that block is eliminated, which halves the iterations. A margin is a few lines
of the grid, so its transforms are narrow matrix products.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._checks import Shape
from kronprec._threads import add, by_rows, each, inner
from kronprec.blur import fourier
from kronprec.blur.operator import BlurOperator
from kronprec.kronecker.products import outer
from kronprec.solvers.gaps import Gaps
from kronprec.solvers.lines import Field, Sum
from kronprec.solvers.margins import Block, Filters, margins
from kronprec.solvers.settling import Settling


@dataclass(frozen=True)
class Outcome:
    """The scene with its margin, and how it was reached."""

    x: NDArray
    iterations: int
    converged: bool


class EdgeSolver:
    """Solves ``min ‖Kx − b‖² + damp²‖Lx‖²`` for any number of b, where L is the gradient or else the identity."""

    def __init__(self, K: BlurOperator, damp: float, gradient: bool, dtype: DTypeLike) -> None:
        self.K, self.damp, self.gradient = K, damp, gradient
        self.dtype: Any = np.dtype(dtype)
        # Each pixel of padding widens a margin, so an image takes the shortest length that is fast for any transform.
        self.grid = tuple(fourier.fast_length(size, last=len(K.dims) == 1) for size in K.dims)
        self.filters = self._filters(self.grid, self.dtype)
        self.margins = margins(K, damp, gradient, self.filters)

    def _filters(self, grid: Shape, dtype: DTypeLike) -> Filters:
        psf = self.K.psf.astype(dtype)
        H = fourier.transfer_function(psf, grid, [taps - 1 for taps in psf.shape])
        rejected, weights = np.empty(H.shape, dtype), np.empty(H.shape, dtype)
        waves = [(2 * self.damp * np.sin(angles / 2)).astype(dtype) ** 2 for angles in fourier.frequencies(grid)]

        def divide(H: NDArray, rejected: NDArray, weights: NDArray, first: NDArray) -> None:
            penalty = outer([first, *waves[1:]], np.add) if self.gradient else self.damp**2
            np.reciprocal(H.real**2 + H.imag**2 + penalty, out=weights)
            np.multiply(penalty, weights, out=rejected)
            H *= weights

        by_rows(divide, H, rejected, weights, waves[0])
        return Filters(grid, H, rejected, weights)

    def gaps(self, missing: NDArray) -> Gaps:
        """Return the block for missing pixels, which frames that miss the same ones may share."""
        return Gaps(
            missing,
            self.grid,
            float(self.filters.rejected.mean()),
            lambda grid: self._filters(grid, np.float64).rejected,
        )

    def solve(
        self,
        data: list[NDArray],
        gaps: Gaps | None,
        settling: Settling,
        maxiter: int,
        watch: Callable[[NDArray], None] | None,
    ) -> Outcome:
        """Iterate until the field of view has settled. `watch` is lent each iterate's spectrum.

        The one array in `data` fills the grid, with the image in its corner and a first guess everywhere else.
        It is taken out of the list, to be freed.
        """
        blocks: list[Block] = [*self.margins, *([gaps] if gaps else [])]
        pivot = blocks.pop(0) if self.margins and self.margins[0].exact else None

        # With no gaps convergence is regular, and the estimate of what remains was measured to be high. In a volume,
        # where there is no pivot, it is more so the longer the iteration.
        allowed = settling.allowed
        if pivot and not gaps:
            settling.allowed, settling.fastest = 1.6 * allowed, 0.35

        def respond(data: Sum, force: Sum, values: NDArray | None) -> tuple[NDArray, Field]:
            """Return the blocks' residuals and the image, once the pivot has answered these inputs."""
            misfit, X = self._divide(data, force, None)
            if pivot:
                answer = -pivot.solve(self._read([pivot], misfit, Field(X, self.grid, self.dtype), None))
                self._divide(*self._write([pivot], answer), (misfit, X))
            x = Field(X, self.grid, self.dtype)
            return self._read(blocks, misfit, x, values), x

        given, force = self._write([], np.empty(0))
        given.add(fourier.spectrum(data.pop(), self.grid))
        residual, first = respond(given, force, None)
        X = first.spectrum
        del first
        direction, gamma, floor, settled = np.zeros_like(residual), math.inf, 0.0, False
        for iteration in itertools.count():
            if watch:
                watch(X)
            if settled or not blocks or iteration == maxiter:
                break
            pieces = zip(blocks, _pieces(blocks, residual), strict=True)
            solved = np.concatenate(each(lambda pair: pair[0].solve(pair[1]), pieces, 2 * X.size))
            gamma, previous = inner(residual, solved), gamma
            floor = floor or gamma * float(10 * np.finfo(self.dtype).eps) ** 2
            if settled := gamma <= floor:
                break
            direction *= gamma / previous
            direction -= solved
            del solved
            product, step = respond(*self._write(blocks, direction), direction)
            if (curvature := inner(direction, product)) <= 0:  # Only rounding is left.
                settled = settling.remaining <= 10 * settling.allowed or not settling.steps
                break
            add(residual, product, gamma / curvature)
            add(X, step.spectrum, gamma / curvature)
            if not (pivot or gaps):
                settling.allowed = allowed * min(max(iteration / 3, 1.3), 6)
                settling.fastest = 0.7 if iteration < 12 else 0.5  # The first steps come with lulls.
            settled = settling.after(gamma / curvature * step.norm(self.K.view))
            del step, product
        return Outcome(self.scene(X), iteration, settled or not blocks)

    def scene(self, X: NDArray) -> NDArray:
        """Return the scene with its margin, overwriting its spectrum."""
        return fourier.signal(X, self.grid, self.K.dims)

    def _write(self, blocks: list[Block], vector: NDArray) -> tuple[Sum, Sum]:
        data, force = Sum(self.grid, self.dtype), Sum(self.grid, self.dtype)
        for block, piece in zip(blocks, _pieces(blocks, vector), strict=True):
            block.write(piece, data, force)
        return data, force

    def _read(self, blocks: list[Block], misfit: NDArray, x: Field, vector: NDArray | None) -> NDArray:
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

        def divide(B: NDArray, F: NDArray, blur: NDArray, rejected: NDArray, weights: NDArray, *sums: NDArray) -> None:
            X = blur.conj()
            X *= B
            B *= rejected
            if forced:
                B -= blur * F
                F *= weights
                F += X
            else:
                F[...] = X
            for total, part in zip(sums, (B, F), strict=False):
                total += part

        by_rows(divide, B, F, self.filters.blur, self.filters.rejected, self.filters.weights, *(into or ()))
        return B, F


def _pieces(blocks: list[Block], vector: NDArray) -> Iterator[NDArray]:
    ends = itertools.accumulate(block.size for block in blocks)
    return (vector[end - block.size : end] for block, end in zip(blocks, ends, strict=True))


def bridge(data: NDArray, shape: Shape) -> None:
    """Fill the grid `data` beyond the image in its corner, by straight lines from each edge round to the opposite."""
    for axis in reversed(range(data.ndim)):
        lines = np.moveaxis(data[tuple(map(slice, shape[:axis]))], axis, 0)
        size = shape[axis]
        share = np.linspace(0, 1, len(lines) - size + 2, dtype=data.dtype)[1:-1].reshape(-1, *[1] * (data.ndim - 1))
        lines[size:] = lines[size - 1] + share * (lines[0] - lines[size - 1])
