"""The preconditioner that is diagonal in a cosine basis."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._checks import Shape
from kronprec._operator import Precisions
from kronprec._threads import workers
from kronprec.blur import fourier
from kronprec.blur.operator import BlurOperator
from kronprec.kronecker.products import along, kron_apply, outer
from kronprec.preconditioners.base import Preconditioner, reciprocal, single_suffices
from kronprec.structure.normal import Normal


class CosinePreconditioner(Preconditioner):
    """For the reflexive and the mirror boundary, whose extensions leave the cosines of DCT-II and DCT-I unchanged.

    A cosine is a sum of waves mirrored in each axis, so it feels the mean of their powers. For a PSF that is symmetric
    along each axis, under the reflexive boundary, that is exact with each named regulariser.
    """

    def __init__(self, N: Normal) -> None:
        super().__init__(N)
        mirror = N.boundary == "mirror" and min(N.dims) > 1
        angles = [np.pi * np.arange(size) / (size - mirror) for size in N.dims]
        power = sum(_mean_power(blur.kernel, angles) for blur in N.blurs)
        weights = reciprocal(power + self.damp**2 * N.penalty.symbol(angles))
        self._type, self._weights = 1 if mirror else 2, Precisions(weights)
        # The orthonormal DCT-I shrinks the first and the last sample of each cosine; this restores them.
        ends = [np.where(np.arange(size) % (size - 1), 1, np.sqrt(2)) for size in N.dims if mirror]
        self._ends = Precisions(outer(ends)) if mirror else None
        self._bases = None
        if _is_dense(N.dims, mirror):
            cosines = {size: Precisions(fft.idct(np.eye(size), self._type, norm="ortho").T) for size in set(N.dims)}
            self._bases = [cosines[size] for size in N.dims]
        blur = N.exact_blur
        self._exact = blur is not None and not mirror and is_symmetric(blur) and N.penalty.name != "custom"
        self.single = not self._exact and single_suffices(N.dims, weights.min(), weights.max())

    def _analyze(self, X: NDArray) -> NDArray:
        X = X if self._ends is None else X * self._ends[X.dtype]
        if self._bases:
            return kron_apply([Q[X.dtype].T for Q in self._bases], X)
        return fft.dctn(X, self._type, axes=range(1, X.ndim), norm="ortho", workers=workers(X.size))

    def _synthesize(self, Z: NDArray) -> NDArray:
        if self._bases:
            X = kron_apply([Q[Z.dtype] for Q in self._bases], Z)
        else:
            threads = workers(Z.size)
            X = fft.idctn(Z, self._type, axes=range(1, Z.ndim), norm="ortho", overwrite_x=True, workers=threads)
        return X if self._ends is None else X * self._ends[X.dtype]

    def _forward(self, X: NDArray) -> NDArray:
        return self._synthesize(X * np.sqrt(self._weights[X.dtype]))

    def _backward(self, Y: NDArray) -> NDArray:
        return self._analyze(Y) * np.sqrt(self._weights[Y.dtype])

    def inverse(self, S: NDArray) -> NDArray:
        Z = self._analyze(S)
        Z *= self._weights[S.dtype]
        return self._synthesize(Z)

    def _details(self) -> str:
        return f"{'exact' if self._exact else 'approximate'}, by DCT-{'I' * self._type}"


def _is_dense(dims: Shape, mirror: bool) -> bool:
    """Tell whether to multiply by the cosines: DCT-I of a power of two, for one, needs an FFT of an awkward length."""
    return max(dims) <= 640 and any(fourier.fast_length(size - mirror, last=True) > size - mirror for size in dims)


def is_symmetric(blur: BlurOperator) -> bool:
    """Tell whether the PSF is its own mirror image about its centre, along each axis."""
    kernel = blur.kernel
    return all(
        side.before == side.after and np.abs(kernel - np.flip(kernel, axis)).sum() <= 1e-10 * blur.gain
        for axis, side in enumerate(blur.axes)
    )


def _mean_power(kernel: NDArray, angles: list[NDArray]) -> NDArray:
    """Return the mean of |H|² over mirrored frequencies: the cosine transform of the PSF's autocorrelation."""
    grid = fourier.fast_shape([2 * taps - 1 for taps in kernel.shape])
    power = fourier.signal(np.abs(fourier.spectrum(kernel, grid)) ** 2 + 0j, grid, grid)
    for axis, (angle, size) in enumerate(zip(angles, grid, strict=True)):
        power = along(np.cos(np.outer(angle, fft.fftfreq(size, 1 / size))), power, axis)
    return np.maximum(power, 0)
