"""The free rows beyond the edges, for the solve in `schur`: one block for each axis, with its exact inverse.

With true edges along one axis alone, an FFT along the others leaves a Toeplitz matrix a frequency for the unobserved
rows, bordered by the one or two rows of the gradient that would cross the seam of the periodic grid.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.threads import each
from kronprec.operators.base import flatten, pieces
from kronprec.operators.blur import BlurOperator
from kronprec.preconditioners.edge.lines import HalfSpectrum, Lines, SpectrumSum, kernel_lines
from kronprec.preconditioners.edge.toeplitz import strip_inverses

#: Pixels that only round the grid up to a fast length are decoupled from the image, which would leave their mean
#: arbitrary. So a difference across a cut keeps this fraction of its weight. More would show in the image, and less
#: would make the strip's matrix nearly singular.
_CUT_WEIGHT = 1e-4
#: More such pixels than this split a strip in two. Narrow blocks are cheaper to invert, but take more iterations.
_GAP = 256
#: A frequency along a volume's strip is not preconditioned if the filter factors across it have a smaller mean square.
#: A larger limit saves memory, and takes more iterations.
_ACTIVE = 0.04


class Block(Protocol):
    """Some free rows of ``[C; damp·D]``. Its vectors are flat, with `size` entries."""

    size: int
    #: Whether `solve` is exact.
    exact: bool

    def write(self, values: NDArray, data: SpectrumSum, normal_rhs: SpectrumSum) -> None:
        """Add its free data to `data`, and ``damp·Dᵀ`` times its free differences to `normal_rhs`."""

    def read(self, out: NDArray, misfit: HalfSpectrum, x: HalfSpectrum, values: NDArray | None) -> None:
        """Write the rows' residuals to `out`, given ``b − Cx``, x, and the block's own values."""

    def solve(self, values: NDArray) -> NDArray:
        """Apply an approximate inverse of the block's own matrix."""


def by_block(blocks: Sequence[Block], vector: NDArray) -> list[NDArray]:
    """Return each block's part of a vector, as a view."""
    return pieces(vector, (block.size for block in blocks))


class Iterate(NamedTuple):
    """The spectrum of x, which later steps overwrite, and what finds the norm of its normal residual."""

    spectrum: NDArray
    normal_residual: Callable[[], float]
    #: Returns the size of GMRES's basis so far.
    basis_bytes: Callable[[], int] = lambda: 0


#: Why there are no more iterates.
Ending = Literal["converged", "rounding", "maxiter", "callback"]


@dataclass(frozen=True)
class Filters:
    """The periodic problem's filters, on the half spectrum of `grid`. ``G = |H|² + damp²ρ`` is the symbol of its N."""

    grid: Shape
    #: ``H / G``.
    blur: NDArray
    #: ``damp²ρ / G``, which is 1 − φ for the filter factors φ. It takes the data to the residual.
    residual_filter: NDArray
    #: ``1 / G``.
    weights: NDArray

    def divide(self, B: NDArray, F: NDArray, rows: slice, has_rhs: bool = True) -> None:
        """Solve the periodic problem on these rows of the spectra, in place.

        B holds the data, and gets the residual. F holds an extra right-hand side of the normal equations, if `has_rhs`,
        and gets the image.
        """
        blur = self.blur[rows]
        X = blur.conj()
        X *= B
        B *= self.residual_filter[rows]
        if has_rhs:
            B -= blur * F
            F *= self.weights[rows]
            F += X
        else:
            F[...] = X


def strips(K: BlurOperator, damp: float, gradient: bool, filters: Filters) -> list["FreeStrip"]:
    """Return the blocks that make the periodic problem equal to that of K, under the unknown boundary."""
    blocks = []
    grid = filters.grid
    for axis, (size, length, taps) in enumerate(zip(K.dimsd, grid, K.psf.shape, strict=True)):
        last = size + taps - 2
        end = length - 1
        spans = [(range(size, length), sorted({last, end}))]
        if end - last > max(_GAP, 2 * taps):  # Rows far from both edges see no pixel of ours, and may keep any data.
            spans = [(range(size, last + 1), [last]), (range(length - taps + 1, length), [end])]
        for rows, cuts in spans:
            if not gradient or length == 1:
                cuts = []
            if len(rows) or cuts:
                blocks.append((axis, rows, cuts))
    # The Toeplitz matrices' least eigenvalues would be lost in a transform in single precision.
    dtype = filters.residual_filter.dtype
    symbols = (
        HalfSpectrum(filters.residual_filter, grid, np.float64),
        HalfSpectrum(filters.blur, grid, dtype),
        HalfSpectrum(filters.weights, grid, dtype),
    )
    if len(grid) > 2:  # Now, so that the threads do not each find them.
        each(HalfSpectrum.pixels, symbols if gradient else symbols[:1], math.prod(grid))
    return each(lambda block: FreeStrip(*symbols, damp, *block), blocks, math.prod(grid))


class FreeStrip:
    """The unobserved `rows` along `axis`, and the differences there from each of `cuts` to the next pixel."""

    def __init__(
        self,
        residual_filter: HalfSpectrum,
        blur: HalfSpectrum,
        weights: HalfSpectrum,
        damp: float,
        axis: int,
        rows: range,
        cuts: list[int],
    ) -> None:
        self.axis = axis
        self.cuts = cuts
        self.damp = damp
        grid = blur.grid
        self.rows = Lines(grid, axis, np.array(rows, np.intp), blur.dtype)
        self.seams = Lines(grid, axis, np.array(cuts + [cut + 1 for cut in cuts], np.intp), blur.dtype)
        self.sides = grid[:axis] + grid[axis + 1 :]
        self.along = self.sides or (1,)
        self.width = len(rows)
        self.size = (self.width + len(cuts)) * math.prod(self.sides)

        lags = kernel_lines(residual_filter, axis, np.arange(max(self.width, 1)))
        # Where the penalty outweighs the blur right across the strip, the matrix is close to the identity. A volume's
        # strips are too large not to make use of that.
        self.exact = len(grid) < 3
        squares = (1 - lags[0].real) ** 2 + 2 * np.vecdot(lags[1:].T, lags[1:].T).real
        self.active = np.flatnonzero(self.exact | (squares > _ACTIVE))
        lags = lags[: self.width, self.active]
        self.dtype = np.result_type(np.float64 if self.exact else blur.dtype, np.complex64)
        self.inverses = strip_inverses(lags, self.dtype) if self.width else None

        border = np.empty((0, *lags.shape))
        cut_block = np.empty((0, 0, len(self.active)))
        if cuts:
            spans = np.arange(rows.start - 1, rows.stop) - np.array(cuts)[:, None]
            border = damp * np.diff(kernel_lines(blur, axis, spans)[..., self.active], axis=1)
            spans = np.subtract.outer(cuts, cuts)[..., None] + [-1, 0, 1]
            near = kernel_lines(weights, axis, spans)[..., self.active]
            cut_block = np.eye(len(cuts))[..., None] + damp**2 * np.diff(near, 2, axis=2)[:, :, 0]
        self.solved = self._toeplitz(border).astype(self.dtype)
        schur = cut_block - np.einsum("aif,bif->abf", border.conj(), self.solved)
        self.schur_inverse = np.linalg.inv(schur.transpose(2, 0, 1) + _CUT_WEIGHT * np.eye(len(cuts)))

    def _toeplitz(self, X: NDArray) -> NDArray:
        return self.inverses.solve(X) if self.inverses and X.size else X

    def _split(self, values: NDArray) -> tuple[NDArray, NDArray]:
        lines = values.reshape(-1, *self.sides)
        return lines[: self.width], lines[self.width :]

    def write(self, values: NDArray, data: SpectrumSum, normal_rhs: SpectrumSum) -> None:
        free, differences = self._split(values)
        if self.width:
            self.rows.write(free, data)
        if self.cuts:
            self.seams.write(self.damp * np.concatenate([-differences, differences]), normal_rhs)

    def read(self, out: NDArray, misfit: HalfSpectrum, x: HalfSpectrum, values: NDArray | None) -> None:
        free, differences = self._split(out)
        if self.width:
            free[...] = self.rows.read(misfit)
        if self.cuts:
            before, after = np.split(self.seams.read(x), 2)
            differences[...] = self.damp * (before - after)
            if values is not None:
                differences += (1 + _CUT_WEIGHT) * self._split(values)[1]

    def solve(self, values: NDArray) -> NDArray:
        Z = fourier.spectrum(values.reshape(-1, *self.along), self.along)
        lines = flatten(Z)
        active = slice(None) if self.exact else self.active
        free = lines[: self.width, active].astype(self.dtype)
        differences = lines[self.width :, active] - np.vecdot(self.solved.mT, free.T)
        differences = np.einsum("fab,bf->af", self.schur_inverse, differences)
        free = self._toeplitz(free[None])[0]
        for solved, difference in zip(self.solved, differences, strict=True):
            free -= solved * difference
        lines[: self.width, active] = free
        lines[self.width :, active] = differences
        return fourier.signal(Z, self.along, self.along).ravel()
