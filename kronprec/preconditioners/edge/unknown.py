"""The edge preconditioner for unknown boundaries.

On a periodic grid that holds the whole input, the normal matrix is ``G − H̄ ZᵀZ H``, where H is the PSF's transform,
``G = |H|² + damp²ρ``, and Z picks the pixels that were not observed. If Z picks just the strip beyond one axis's edges,
Woodbury's identity gives the exact inverse

    1/G + (H̄/G) Zᵀ (Z (damp²ρ/G) Zᵀ)⁻¹ Z (H/G),

and an FFT along the strip splits the middle factor into a small Toeplitz matrix for each frequency. M is 1/G plus
this correction for each axis. Only the image's corners, where strips cross, are left to the iteration.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.precision import single_suffices
from kronprec.operators.base import Precisions, flatten, pieces
from kronprec.preconditioners.base import reciprocal
from kronprec.preconditioners.edge.lines import Gridded, HalfSpectrum, filter_along, kernel_lines, taps_across
from kronprec.preconditioners.edge.seam import check_effort
from kronprec.preconditioners.edge.toeplitz import strip_inverses
from kronprec.structure.normal import Normal

#: The penalty's greatest eigenvalue is taken as at least this share of the blur's, so that the strips can be inverted.
_LEAST_PENALTY = 1e-10
#: A penalty of high order is raised by this share of its mean. Less leaves the strips' matrices nearly singular, and
#: they then magnify what the periodic model of L misses at the edges. More makes M less exact in the interior.
_PENALTY_SHIFT = 1e-3
#: By how much the strips' corrections magnify rounding. More makes single precision rarer, and safer.
_STRIP_CONDITION = 16


def single_frame_edges(N: Normal) -> "StripEdges":
    """Return 1/G with that correction for each axis."""
    (K,) = N.blurs
    grid = fourier.fast_shape(N.dims)
    # Pixels that face only an empty border of the PSF lie in the strips like any other unobserved ones.
    if any(any(axis.unseen) for axis in K.axes):
        H = fourier.transfer_function(K.psf.astype(np.float64), grid, [taps - 1 for taps in K.psf.shape])
    else:
        H = K.transfer.array
    power = H.real**2 + H.imag**2
    symbol = N.penalty.symbol(fourier.frequencies(grid))
    least_square = _LEAST_PENALTY * power.max() / (np.max(symbol) or 1.0)
    penalty = max(N.damp**2, least_square) * symbol
    if N.penalty.name not in ("identity", "gradient"):
        penalty = penalty + _PENALTY_SHIFT * np.mean(penalty)
    weights = reciprocal(power + penalty)
    least = min(np.mean(penalty), N.damp**2, 1 / weights.max())
    top = 1 / weights.min()
    mixed_precision = least > 0 and single_suffices(K.shape[1], _STRIP_CONDITION * top / least, top**0.5)
    complement = HalfSpectrum(penalty * weights, grid, np.float64)  # damp²ρ/G = 1 − φ, for the filter factors φ.
    strips = [Strip(complement, axis, size) for axis, size in enumerate(K.dimsd) if size < grid[axis]]
    return StripEdges(N.dims, grid, weights, H * weights, strips, mixed_precision)


class Correction(Protocol):
    """A strip of the grid, and a positive matrix ``W Wᵀ`` on it. Its arrays have the axis across it first."""

    shape: Shape

    def take(self, stack: NDArray) -> NDArray:
        """Return the strip of each image on the grid."""

    def add(self, stack: NDArray, part: NDArray) -> None:
        """Add to the strip of each image."""

    def solve(self, X: NDArray) -> NDArray:
        """Apply W Wᵀ."""

    def root(self, X: NDArray, adjoint: bool) -> NDArray:
        """Apply W or its transpose."""


class StripEdges(Gridded):
    """``M = weights + F̄ (Σ Zᵀ W Wᵀ Z) F``. P's input is one image on the grid, followed by each strip."""

    def __init__(
        self,
        image: Shape,
        grid: Shape,
        weights: NDArray,
        F: NDArray,
        strips: Sequence[Correction],
        mixed_precision: bool,
    ) -> None:
        self.image = image
        self.grid = grid
        self.strips = strips
        self.mixed_precision = mixed_precision
        self.weights = Precisions(weights)
        self.blur = Precisions(F)
        self.spectral = bool(strips)
        self.columns = self._entries + sum(math.prod(strip.shape) for strip in strips)

    def inverse(self, S: NDArray) -> NDArray:
        """Apply M."""
        Z = fourier.spectrum(S, self.grid)
        parts = [strip.solve(part) for strip, part in self._blurred(Z)]
        Z *= self.weights.like(S)
        return fourier.signal(self._assemble(Z, parts), self.grid, self.image)

    def forward(self, Y: NDArray) -> NDArray:
        """Apply P."""
        return fourier.signal(self.to_spectra(Y), self.grid, self.image)

    def backward(self, X: NDArray) -> NDArray:
        """Apply Pᵀ."""
        return self.from_spectra(fourier.spectrum(X, self.grid))

    def to_spectra(self, Y: NDArray) -> NDArray:
        """Apply P but for its last transform and crop."""
        sizes = [math.prod(strip.shape) for strip in self.strips]
        image, *parts = pieces(Y, [self._entries, *sizes])
        roots = []
        for strip, part in zip(self.strips, parts, strict=True):
            roots.append(strip.root(part.reshape(len(Y), *strip.shape), adjoint=False))
        return self._assemble(self._from_input(image) * self.weights.roots.like(Y), roots)

    def from_spectra(self, Z: NDArray) -> NDArray:
        """Apply Pᵀ to images that have been transformed already. This overwrites them."""
        parts = [strip.root(part, adjoint=True) for strip, part in self._blurred(Z)]
        Z *= self.weights.roots.like(Z)
        return np.hstack([flatten(piece) for piece in (self._to_input(Z), *parts)], dtype=Z.real.dtype)

    def _blurred(self, Z: NDArray) -> Iterator[tuple[Correction, NDArray]]:
        """Yield each strip with its part of F Z."""
        blurred = fourier.signal(Z * self.blur.like(Z), self.grid, self.grid) if self.strips else Z
        return ((strip, strip.take(blurred)) for strip in self.strips)

    def _assemble(self, Z: NDArray, parts: list[NDArray]) -> NDArray:
        """Add F̄ times the spectrum of the strips to Z, and return that."""
        if not parts:
            return Z
        canvas = np.zeros((len(Z), *self.grid), Z.real.dtype, like=Z)
        for strip, part in zip(self.strips, parts, strict=True):
            strip.add(canvas, part)
        correction = fourier.spectrum(canvas, self.grid)
        correction *= self.blur.like(Z).conj()
        Z += correction
        return Z


class Strip:
    """The unobserved pixels beyond `start` along one axis, and the inverse there of the `symbol` 1 − φ."""

    def __init__(self, symbol: HalfSpectrum, axis: int, start: int) -> None:
        grid = symbol.grid
        self.axis = axis
        self.start = start
        self.shape: Shape = (grid[axis] - start, *grid[:axis], *grid[axis + 1 :])
        self.along = self.shape[1:] or (1,)
        lags = kernel_lines(symbol, axis, np.arange(self.shape[0]))
        self.inverses = strip_inverses(lags, np.complex128)

    def take(self, stack: NDArray) -> NDArray:
        return np.moveaxis(stack, self.axis + 1, 1)[:, self.start :]

    def add(self, stack: NDArray, part: NDArray) -> None:
        self.take(stack)[...] += part

    def solve(self, X: NDArray) -> NDArray:
        return filter_along(self.inverses.solve, X, self.along)

    def root(self, X: NDArray, adjoint: bool) -> NDArray:
        return filter_along(self.inverses.root_adjoint if adjoint else self.inverses.root, X, self.along)


# The edge preconditioner for several frames of one scene, under the unknown boundary.
#
# On a periodic grid the normal matrix is ``G − E``, where ``G = Σ|H_f|² + damp²ρ`` and E is the normal matrix of the
# data that no frame observed. If that is just the strip beyond one axis's edges, E touches only a band U of pixels
# around the seam, and the exact inverse is
#
#     1/G + (1/G) U (E⁻¹ − Uᵀ(1/G)U)⁻¹ Uᵀ (1/G).
#
# An FFT along the band leaves a small matrix for each frequency, whose order does not grow with the number of frames.

#: G is shifted by this share of the blurs' greatest power, so that it is never singular.
_FRAME_SHIFT = 1e-9
#: E is shifted by this share of ‖K‖², and ``I − CᴴTC`` by this much, so that rounding leaves both positive definite.
_UNSEEN_SHIFT = 1e-13
_CAPACITANCE_SHIFT = 1e-7


def frame_edges(N: Normal) -> StripEdges:
    """Return 1/G with that correction for each axis."""
    grid = fourier.fast_shape(N.dims)
    power = N.power(grid)
    weights = reciprocal(power + N.penalty_power(grid) + _FRAME_SHIFT * power.max())
    kernel = fourier.signal(weights.astype(np.complex128), grid, grid)
    bands = [Band(N, kernel, axis) for axis in range(len(grid)) if any(K.dimsd[axis] < grid[axis] for K in N.blurs)]
    return StripEdges(N.dims, grid, weights, weights, bands, mixed_precision=False)


class Band:
    """The pixels around the seam of one axis, and a root W of the matrices ``(E⁻¹ − T)⁻¹`` across them."""

    def __init__(self, N: Normal, kernel: NDArray, axis: int) -> None:
        grid = kernel.shape
        first = min(K.dimsd[axis] for K in N.blurs)
        reach = max(K.psf.shape[axis] for K in N.blurs) - 1
        self.axis = axis
        self.pixels = np.unique(np.arange(first, grid[axis] + reach) % grid[axis])
        self.along: Shape = grid[:axis] + grid[axis + 1 :] or (1,)
        self.shape: Shape = (len(self.pixels), *grid[:axis], *grid[axis + 1 :])
        check_effort("The edge preconditioner for these frames", math.prod(self.along) // 2 + 1, len(self.pixels))

        E = 0
        for K in N.blurs:  # Unobserved output i sees the pixels from i on, through the taps in reverse.
            taps = taps_across(K.psf.astype(np.float64), axis, self.along)[:, ::-1]
            offsets = (self.pixels - np.arange(K.dimsd[axis], grid[axis])[:, None]) % grid[axis]
            rows = np.where(offsets < taps.shape[1], taps[:, np.minimum(offsets, taps.shape[1] - 1)], 0)
            E = E + rows.conj().mT @ rows
        lags = np.subtract.outer(self.pixels, self.pixels) % grid[axis]
        T = taps_across(kernel, axis, self.along)[:, lags]  # Uᵀ(1/G)U
        # With E = C Cᴴ, the inverse is C (I − CᴴTC)⁻¹ Cᴴ, which needs no inverse of the singular E.
        unit = np.eye(len(self.pixels))
        C = np.linalg.cholesky(E + _UNSEEN_SHIFT * N.norm**2 * unit)
        R = np.linalg.cholesky((1 + _CAPACITANCE_SHIFT) * unit - C.conj().mT @ T @ C)
        self.factor = Precisions(np.linalg.solve(R, C.conj().mT).conj().mT)

    def take(self, stack: NDArray) -> NDArray:
        return np.moveaxis(stack, self.axis + 1, 1)[:, self.pixels]

    def add(self, stack: NDArray, part: NDArray) -> None:
        np.moveaxis(stack, self.axis + 1, 1)[:, self.pixels] += part

    def solve(self, X: NDArray) -> NDArray:
        return filter_along(lambda Z: self._times(self._times(Z, adjoint=True), adjoint=False), X, self.along)

    def root(self, X: NDArray, adjoint: bool) -> NDArray:
        return filter_along(lambda Z: self._times(Z, adjoint), X, self.along)

    def _times(self, Z: NDArray, adjoint: bool) -> NDArray:
        W = self.factor.like(Z)
        if adjoint:
            return (W.mT @ Z.T.conj()).T.conj()
        return (W @ Z.T).T
