"""Missing pixels: finding them, leaving them out of the fit, and a first guess at them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec import _checks as check
from kronprec._operator import Operator, Precisions
from kronprec.blur import fourier
from kronprec.preconditioners.base import Preconditioner
from kronprec.structure.normal import Normal


def with_nans(image: Any) -> NDArray:
    """Return the image as floats, with NaN where it is masked."""
    pixels = check.numeric("image", np.ma.getdata(image) if np.ma.isMaskedArray(image) else image, real=True)
    if np.ma.is_masked(image):
        pixels = np.where(np.ma.getmaskarray(image), np.nan, pixels)
    if np.isinf(pixels).any():
        count = np.count_nonzero(np.isinf(pixels))
        raise ValueError(
            f"image holds infinity in {count} of its pixels; set them to NaN to leave them out of the fit."
        )
    return pixels


class Observed(Operator):
    """K, with the rows of the missing pixels set to zero."""

    def __init__(self, K: Operator, seen: NDArray) -> None:
        super().__init__(K.dims, K.dimsd, K.dtype)
        self._K, self._seen, self.single, self.gain = K, seen, K.single, K.gain

    def _forward(self, X: NDArray) -> NDArray:
        return self._seen * self._K.apply_real(X)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._K.apply_real(self._seen * Y, adjoint=True)


def with_holes(P: Preconditioner, K: Operator, seen: NDArray) -> Preconditioner:
    """Return the preconditioner of K, adapted if some holes are wider than the PSF."""
    coverage, lost = (np.abs(K.H @ mask) for mask in (seen, ~seen))
    if not np.any((coverage < P.damp**2) & (lost > 0.5)):
        return P
    return HolePreconditioner(P, K, (lost > 1e-9) * P.damp / np.sqrt(P.damp**2 + 3 * coverage))


class HolePreconditioner(Preconditioner):
    """Adds to M the inverse of the penalty alone, weighted by `blind`: where no data reaches, nothing else acts.

    It has only an M, which is all that PCGLS needs.
    """

    def __init__(self, P: Preconditioner, K: Operator, blind: NDArray) -> None:
        super().__init__(Normal.read(K, P.damp, P.regularizer))
        self._P, self.single, self._blind, self._grid = P, P.single, Precisions(blind), fourier.fast_shape(K.dims)
        # The shift stands for the lowest mode of a hole some tens of pixels wide.
        symbol = self.penalty.symbol(fourier.frequencies(self._grid)) + 0.03
        self._weights = Precisions(np.asarray(1 / (self.damp**2 * symbol)))

    def inverse(self, S: NDArray) -> NDArray:
        blind = self._blind[S.dtype]
        Z = fourier.spectrum(blind * S, self._grid) * self._weights[S.dtype]
        return self._P.inverse(S) + blind * fourier.signal(Z, self._grid, self.dimsd)


def filled(frame: NDArray) -> NDArray:
    """Return `frame` with each NaN replaced by a smooth interpolation of the pixels around it."""
    missing = np.isnan(frame)
    if not missing.any():
        return frame
    # Fill a half-size copy first, to carry values across wide holes, then relax towards Laplace's equation.
    guess = np.where(missing, 0.0, frame)
    halved = (slice(None, None, 2),) * frame.ndim
    sums, counts = (ndimage.uniform_filter(part, 3)[halved] for part in (guess, (~missing).astype(np.float64)))
    coarse = filled(np.divide(sums, counts, out=np.full(sums.shape, np.nan), where=counts > 1e-6))
    guess[missing] = coarse[tuple(index // 2 for index in np.nonzero(missing))]
    for _ in range(6):
        guess[missing] = ndimage.uniform_filter(guess, 3)[missing]
    return guess
