"""Exact singular triplets, of a matrix in memory and of a periodic blur."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.fourier import reflected
from kronprec.operators.base import Operator
from kronprec.svd.basis import largest
from kronprec.svd.operators import ApproximateSVD, FourierVectors

#: The Gram matrix is used while its rounding is below this fraction of the tolerance. A larger one is faster more
#: often, but leaves less room for the error in the vectors.
_GRAM_MARGIN = 1e-4
#: With this phase a Fourier mode is Hartley's ``cos + sin``, which is orthogonal to that of the opposite frequency.
_HARTLEY = np.exp(-0.25j * np.pi)


def leading_triplets(T: NDArray, rank: int, rtol: float) -> tuple[NDArray, NDArray, NDArray]:
    """Return the leading U, s and V of `T`, with s within `rtol` or as close as rounding allows.

    The eigenvectors of TᴴT take a fraction of the time of an SVD, but the square loses the small values.
    """
    if T.shape[0] < T.shape[1]:
        V, s, U = leading_triplets(T.conj().T, rank, rtol)
        return U, s, V
    squares, V = np.linalg.eigh(T.conj().T @ T)
    squares = squares[::-1][:rank]
    if np.finfo(T.dtype).eps * squares[0] < _GRAM_MARGIN * rtol * squares[-1]:
        s = np.sqrt(squares)
        V = V[:, ::-1][:, :rank].copy()
        U = T @ (V / s)
        # The columns are orthogonal only to the rounding of the squares, which one Cholesky QR step mends.
        R = np.linalg.cholesky(U.conj().T @ U, upper=True)
        return U @ np.linalg.inv(R), s, V
    del V
    return exact_triplets(T, rank)


def exact_triplets(T: NDArray, rank: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return the leading U, s and V of `T`, from its whole SVD."""
    U, s, Vh = np.linalg.svd(T, full_matrices=False)
    return U[:, :rank], s[:rank], Vh[:rank].conj().T


def periodic_svd(K: Operator, rank: int) -> ApproximateSVD:
    """Return the leading triplets of a real circulant K, which multiplies each Fourier mode by its eigenvalue in H."""
    impulse = np.eye(1, K.shape[1]).reshape(1, *K.dims)
    H = fft.fftn(K.apply(impulse)[0])
    # Where H is only rounding, its phases at ω and −ω must still be opposite, or U would not be orthogonal.
    H = (H + reflected(H, range(H.ndim))) / 2
    indices = largest(np.abs(H), K.dims, rank)
    s = np.abs(H[indices])
    phases = np.where(s > 0, np.exp(1j * np.angle(H[indices])), 1)
    U = FourierVectors(indices, _HARTLEY * phases, K.dims, K.dtype)
    V = FourierVectors(indices, np.full(rank, _HARTLEY), K.dims, K.dtype)
    return ApproximateSVD(U, s, V, "exact, by the Fourier transform", K)
