"""The invariant blur that stands in for an operator wherever a Fourier method needs one PSF."""

from typing import Any

from kronprec.blur.operator import BlurOperator
from kronprec.blur.varying import VaryingBlurOperator
from kronprec.kronecker.sum import KroneckerSum


def stationary(K: Any) -> BlurOperator | None:
    """Return a blur itself, the mean of a varying one, or the one that a sum was decomposed from; otherwise None."""
    if isinstance(K, KroneckerSum):
        return stationary(K._source)
    if isinstance(K, VaryingBlurOperator) and K._mean_psf.any():
        return BlurOperator(K._mean_psf, K.dimsd, K.boundary, center=K.center)
    return K if isinstance(K, BlurOperator) else None
