"""The edge preconditioner for unknown boundaries.

On a periodic grid that holds the whole input, the normal matrix is ``G − H̄ ZᵀZ H``, where H is the PSF's transform,
``G = |H|² + damp²ρ``, and Z picks the pixels that were not observed. If Z picks just the strip beyond one axis's edges,
Woodbury's identity gives the exact inverse

    1/G + (H̄/G) Zᵀ (Z (damp²ρ/G) Zᵀ)⁻¹ Z (H/G),

and an FFT along the strip splits the middle factor into one small Toeplitz matrix a frequency. M is 1/G plus this
correction for each axis. Only the corners, where strips cross, are left to the iteration.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._operator import Precisions, flatten
from kronprec._regularizer import Identity
from kronprec.blur import fourier
from kronprec.blur.operator import BlurOperator
from kronprec.preconditioners.base import reciprocal, single_suffices
from kronprec.preconditioners.toeplitz import ToeplitzInverses


class OpenEdges:
    """``M = P Pᵀ``, where P's input is one image on the grid followed by one strip for each axis."""

    def __init__(self, K: BlurOperator, damp: float, L: Identity) -> None:
        # Pixels that face only an empty border of the PSF lie in the strips like any other unobserved ones.
        self.image, self.grid = K.dims, fourier.fast_shape(K.dims)
        if any(any(axis.unseen) for axis in K._axes):
            H = fourier.transfer_function(K.psf.astype(np.float64), self.grid, [taps - 1 for taps in K.psf.shape])
        else:
            H = K._transfer.array
        power = H.real**2 + H.imag**2
        penalty = max(damp**2, 1e-10 * power.max()) * L.symbol(fourier.frequencies(self.grid))
        weights = reciprocal(power + penalty)
        self.single = single_suffices(K, min(damp**2, 1 / weights.max()) / 16, 1 / weights.min())
        self.weights, self.blur = Precisions(weights), Precisions(H * weights)

        kernel = fourier.signal((penalty * weights).astype(np.complex128), self.grid, self.grid)
        sizes = zip(K.dimsd, self.grid, strict=True)
        self.strips = [Strip(kernel, axis, size) for axis, (size, length) in enumerate(sizes) if size < length]
        self.columns = math.prod(self.grid) + sum(math.prod(strip.shape) for strip in self.strips)

    def inverse(self, S: NDArray) -> NDArray:
        """Apply M."""
        Z = fourier.spectrum(S, self.grid)
        strips = [strip.filter(strip.inverses.solve, part) for strip, part in self._blurred(Z)]
        Z *= self.weights[S.dtype]
        return self._assemble(Z, strips)

    def forward(self, Y: NDArray) -> NDArray:
        """Apply P."""
        shapes = [self.grid, *(strip.shape for strip in self.strips)]
        pieces = np.split(Y, np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int), axis=1)
        image, *parts = (piece.reshape(len(Y), *shape) for piece, shape in zip(pieces, shapes, strict=True))
        Z = fourier.spectrum(image, self.grid) * np.sqrt(self.weights[Y.dtype])
        return self._assemble(
            Z, [strip.filter(strip.inverses.root, part) for strip, part in zip(self.strips, parts, strict=True)]
        )

    def backward(self, X: NDArray) -> NDArray:
        """Apply Pᵀ."""
        Z = fourier.spectrum(X, self.grid)
        strips = [strip.filter(strip.inverses.root_adjoint, part) for strip, part in self._blurred(Z)]
        image = fourier.signal(Z * np.sqrt(self.weights[X.dtype]), self.grid, self.grid)
        return np.hstack([flatten(piece) for piece in (image, *strips)], dtype=X.dtype)

    def _blurred(self, Z: NDArray) -> Iterator[tuple["Strip", NDArray]]:
        """Yield each strip with its part of (H/G) Z."""
        blurred = fourier.signal(Z * self.blur[Z.dtype], self.grid, self.grid)
        return ((strip, strip.view(blurred)) for strip in self.strips)

    def _assemble(self, Z: NDArray, parts: list[NDArray]) -> NDArray:
        """Return the image whose spectrum is Z + (H̄/G) times that of the strips."""
        frame = np.zeros((len(Z), *self.grid), Z.real.dtype)
        for strip, part in zip(self.strips, parts, strict=True):
            strip.view(frame)[...] += part
        correction = fourier.spectrum(frame, self.grid)
        correction *= self.blur[Z.dtype].conj()
        Z += correction
        return fourier.signal(Z, self.grid, self.image)


class Strip:
    """The unobserved pixels beyond `start` along one axis, and the convolution with `kernel` restricted to them."""

    def __init__(self, kernel: NDArray, axis: int, start: int) -> None:
        self.axis, self.start = axis, start
        self.shape: Shape = self.view(kernel[None]).shape[1:]
        self.along = self.shape[1:] or (1,)
        lags = np.moveaxis(kernel, axis, 0)[: self.shape[0]]
        lags = flatten(fourier.spectrum(lags.reshape(len(lags), *self.along), self.along))
        lags[0] += 1e-12  # The symbol lies between 0 and 1; this keeps rounding from making a matrix indefinite.
        self.inverses = ToeplitzInverses(lags)

    def view(self, stack: NDArray) -> NDArray:
        """Return this strip of each image on the grid, with the axis across it first."""
        return np.moveaxis(stack, self.axis + 1, 1)[:, self.start :]

    def filter(self, product: Callable[[NDArray], NDArray], X: NDArray) -> NDArray:
        """Apply one matrix across the strip for each frequency along it."""
        Z = fourier.spectrum(X.reshape(*X.shape[:2], *self.along), self.along)
        Z = product(Z.reshape(*Z.shape[:2], -1)).reshape(Z.shape)
        return fourier.signal(Z, self.along, self.along).reshape(X.shape)
