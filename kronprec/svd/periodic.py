"""The SVD of a periodic blur, which the Fourier transform gives exactly."""

import numpy as np
from scipy import fft

from kronprec._fourier import reflected
from kronprec._operator import Operator
from kronprec.svd.basis import largest
from kronprec.svd.operators import ApproximateSVD, FourierVectors

#: With this phase a wave is Hartley's ``cos + sin``, which is orthogonal to that of the opposite frequency.
_HARTLEY = np.exp(-0.25j * np.pi)


def periodic_svd(K: Operator, rank: int) -> ApproximateSVD:
    """Return the leading triplets of a real circulant K. It scales each wave by |H|, and shifts it by H's phase."""
    impulse = np.eye(1, K.shape[1]).reshape(1, *K.dims)
    H = fft.fftn(K.apply(impulse)[0])
    # Where H is only rounding, its phases at ω and −ω must still be opposite, or U would not be orthogonal.
    H = (H + reflected(H, range(H.ndim))) / 2
    indices = largest(np.abs(H), K.dims, rank)
    s = np.abs(H[indices])
    shifts = np.where(s > 0, np.exp(1j * np.angle(H[indices])), 1)
    U = FourierVectors(indices, _HARTLEY * shifts, K.dims, K.dtype)
    V = FourierVectors(indices, np.full(rank, _HARTLEY), K.dims, K.dtype)
    return ApproximateSVD(U, s, V, "exact, by the Fourier transform", K)
