"""The preconditioner that is diagonal in a cosine basis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.threads import workers
from kronprec.operators.base import Precisions
from kronprec.operators.blur import BlurOperator
from kronprec.operators.products import along, outer
from kronprec.preconditioners.base import KroneckerPreconditioner
from kronprec.structure.normal import Normal


class CosinePreconditioner(KroneckerPreconditioner):
    """For the reflexive and the mirror boundary, whose extensions leave the cosines of DCT-II and DCT-I unchanged.

    A cosine is a sum of waves mirrored in each axis, so it feels the mean of their powers. For a PSF that is symmetric
    along each axis, under the reflexive boundary, that is exact with each named regulariser (Ng, R. Chan and Tang,
    SIAM J. Sci. Comput. 21, 1999).
    """

    def _build(self, N: Normal) -> None:
        self._describe(N)
        mirror = N.boundary == "mirror" and min(N.dims) > 1
        angles = [np.pi * np.arange(size) / (size - mirror) for size in N.dims]
        power, blur = sum(_mean_power(blur.kernel, angles) for blur in N.blurs), N.exact_blur
        exact = blur is not None and not mirror and is_symmetric(blur) and N.penalty.name != "custom"
        # A smoother's data holds every cosine, however far the penalty outweighs it.
        rounding = 1e-14 if N.data.convolves else 0.0
        self._invert(power + self.damp**2 * N.penalty.symbol(angles), exact, rounding)
        self.inverts = exact
        # The orthonormal DCT-I shrinks the first and the last sample of each cosine; this restores them.
        ends = [np.where(np.arange(size) % (size - 1), 1, np.sqrt(2)) for size in N.dims if mirror]
        self.type, self.ends, self.bases = 1 if mirror else 2, Precisions(outer(ends)) if mirror else None, []
        if has_dense_cosines(N.dims, mirror):
            cosines = {size: Precisions(fft.idct(np.eye(size), self.type, norm="ortho").T) for size in set(N.dims)}
            self.bases = [cosines[size] for size in N.dims]

    def analyze(self, X: NDArray) -> NDArray:
        X = X if self.ends is None else X * self.ends[X.dtype]
        return super().analyze(X) if self.bases else self._transform(fft.dctn, X)

    def synthesize(self, Z: NDArray) -> NDArray:
        X = super().synthesize(Z) if self.bases else self._transform(fft.idctn, Z, overwrite_x=True)
        return X if self.ends is None else X * self.ends[X.dtype]

    def variances(self, values: NDArray) -> NDArray:
        """A cosine's square is a half, plus half the cosine of twice the angle."""
        assert self.ends is None
        for size in self.dimsd:
            doubled = fft.fft(values, 2 * size, axis=0).real[1::2]
            values = np.moveaxis((values[1:].sum(axis=0) + doubled) / size, 0, -1)
        return values

    def dense_bases(self) -> list[NDArray]:
        assert self.ends is None
        return [fft.idct(np.eye(size), norm="ortho").T for size in self.dimsd]

    def log_det(self) -> float:
        ends = 0.0 if self.ends is None else 2 * np.log(self.ends.array).sum()
        return float(np.log(self.weights.array).sum() + ends)

    def _transform(self, dct: Any, X: NDArray, **options: bool) -> NDArray:
        return dct(X, self.type, axes=range(1, X.ndim), norm="ortho", workers=workers(X.size), **options)

    def _details(self) -> str:
        return f"{'exact' if self.exact else 'approximate'}, by DCT-{'I' * self.type}"


def has_dense_cosines(dims: Shape, mirror: bool) -> bool:
    """Tell whether to multiply by the cosines: DCT-I of a power of two, for one, needs an FFT of an awkward length."""
    return max(dims) <= 640 and any(fourier.fast_length(size - mirror, last=False) > size - mirror for size in dims)


def is_symmetric(blur: BlurOperator) -> bool:
    """Tell whether the PSF is its own mirror image about its centre, along each axis."""
    kernel = blur.kernel
    return all(
        side.before == side.after and np.abs(kernel - np.flip(kernel, axis)).sum() <= 1e-10 * blur.norm
        for axis, side in enumerate(blur.axes)
    )


def _mean_power(kernel: NDArray, angles: list[NDArray]) -> NDArray:
    """Return the mean of |H|² over mirrored frequencies: the cosine transform of the PSF's autocorrelation."""
    grid = fourier.fast_shape([2 * taps - 1 for taps in kernel.shape])
    power = fourier.signal(np.abs(fourier.spectrum(kernel, grid)) ** 2 + 0j, grid, grid)
    for axis, (angle, size) in enumerate(zip(angles, grid, strict=True)):
        power = along(np.cos(np.outer(angle, fft.fftfreq(size, 1 / size))), power, axis)
    return np.maximum(power, 0)
