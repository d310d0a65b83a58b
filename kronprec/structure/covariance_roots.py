"""Roots of a covariance's parts, by which to draw from it without forming it."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.checks import Shape
from kronprec.operators.base import Operator
from kronprec.structure.covariance import Covariance
from kronprec.structure.covariance_operator import CovarianceOperator


def roots_of(C: CovarianceOperator, tolerance: float) -> list[Operator] | None:
    """Return operators R whose ``R Rᴴ`` add up to C, but for this much more variance in each pixel.

    There are none if a part of C is no covariance by itself, or if its kernel has not died away at the greatest lags.
    """
    if C.product is not None:
        return [C.factored.root]
    kernel = None if C.kernel is None else CirculantRoot(C.kernel, C.dims)
    if not C.opaque and (kernel is None or kernel.excess <= tolerance):
        with suppress(ValueError):
            roots = [Covariance.of(term, C.dims, C.eps).root for term in C.terms]
            return roots if kernel is None else [*roots, kernel]
    return None


class CirculantRoot(Operator):
    """The root of a stationary covariance, by embedding it in a circulant (Dietrich and Newsam, 1997)."""

    complex_valued = True

    def __init__(self, kernel: NDArray, dims: Shape) -> None:
        super().__init__(kernel.shape, dims, kernel.dtype)
        eigenvalues = fft.fftn(fft.ifftshift(kernel)).real
        #: The variance that is added by taking the negative eigenvalues for zero.
        self.excess = float(np.mean(-eigenvalues.clip(max=0)))
        self._roots = np.sqrt(eigenvalues.clip(0))

    def _forward(self, X: NDArray) -> NDArray:
        axes = range(1, X.ndim)
        Y = fft.ifftn(self._roots * fft.fftn(X, axes=axes), axes=axes)[:, *map(slice, self.dimsd)]
        return Y if X.dtype.kind == "c" else Y.real
