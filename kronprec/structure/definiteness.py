"""Checking that a covariance is symmetric and positive semidefinite, as far as a few products can show."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import ROUNDINGS
from kronprec.operators.products import Term, is_diagonal, outer

#: A negative eigenvalue is refused from this share of the greatest on. A kernel that was cut off has smaller ones,
#: which do no harm where the noise outweighs them.
_MOST_NEGATIVE = 0.01
#: The Krylov steps that look for one. A covariance's eigenvalues fall fast, so that a few reach those near zero.
_STEPS = 12


class Range(NamedTuple):
    """What is known of a matrix's eigenvalues."""

    #: The least is at most this.
    least: float
    #: The greatest is about this, or less.
    greatest: float
    #: The share of the matrix that is not symmetric.
    skew: float

    def fault(self, eps: float) -> str:
        """Return why it is no covariance, for a matrix in this precision; or an empty string."""
        if not all(map(math.isfinite, self)):
            return "covariance returned NaN or infinity for a finite vector; check its entries."
        if self.skew > ROUNDINGS * eps:
            return (
                f"covariance must be symmetric, but differs from its transpose by about {self.skew:.2g} of its size. "
                "A kernel must be symmetric about its centre, which takes an odd length along each axis."
            )
        if self.least < -_MOST_NEGATIVE * self.greatest:
            return (
                f"covariance must be positive semidefinite, but has an eigenvalue of {self.least:.3g} or less, beside "
                f"a greatest of {self.greatest:.3g}."
            )
        return ""


def krylov_range(multiply: Callable[[NDArray], NDArray], size: int) -> Range:
    """Return that of the projection on a Krylov space, by Arnoldi's method. `multiply` takes and returns a vector."""
    v = generator().standard_normal(size)
    basis = []
    products = []
    for _ in range(min(_STEPS, size)):
        basis.append(v / norm(v))
        products.append(multiply(basis[-1]))
        V = np.array(basis)
        v = products[-1]
        for _ in range(2):  # One pass of Gram–Schmidt leaves too much where the space is nearly invariant.
            v = v - (V.conj() @ v) @ V
        if not norm(v) > ROUNDINGS * np.finfo(np.float64).eps * norm(products[0]):
            break
    H = np.conj(basis) @ np.transpose(products)
    if not np.isfinite(H).all():
        return Range(math.nan, math.nan, math.nan)
    values = np.linalg.eigvalsh(H + H.conj().T) / 2
    return Range(values[0], values[-1], _skew(H, H.conj().T))


def term_range(term: Term) -> Range:
    """Return that of a Kronecker product, from its factors' own."""
    ranges = []
    for F in term:
        if is_diagonal(F):
            values = F.diagonal()
            ranges.append(Range(values.real.min(), values.real.max(), _skew(values, values.conj())))
        else:
            ranges.append(krylov_range(F.dot, F.shape[0]))
    corners = outer([np.array([each.least, each.greatest]) for each in ranges])
    return Range(corners.min(), corners.max(), max(each.skew for each in ranges))


def kernel_range(kernel: NDArray) -> Range:
    """Return that of a Toeplitz matrix, given its value at each lag.

    Its Rayleigh quotients at the Fourier modes are the transform of the kernel under a triangle. The transform of the
    kernel itself bounds it above.
    """
    grid = fourier.fast_shape(kernel.shape)
    center = [lags // 2 for lags in kernel.shape]
    triangle = outer([np.bartlett(lags + 2)[1:-1] for lags in kernel.shape])
    quotients = fourier.transfer_function(triangle * kernel, grid, center).real
    symbol = fourier.transfer_function(kernel, grid, center).real
    return Range(quotients.min(), symbol.max(), _skew(kernel, np.flip(kernel).conj()))


def _skew(A: NDArray, adjoint: NDArray) -> float:
    return float(np.abs(A - adjoint).max() / (np.abs(A).max() or 1.0))
