"""The leading singular triplets of a matrix that is held in memory."""

import numpy as np
from numpy.typing import NDArray

#: The Gram matrix serves while its rounding is below this share of the tolerance. That covers the vectors' error too.
_MARGIN = 1e-4


def leading_triplets(T: NDArray, rank: int, rtol: float) -> tuple[NDArray, NDArray, NDArray]:
    """Return the leading U, s and V of `T`, with s within `rtol` or as close as rounding allows.

    The eigenvectors of TᴴT take a fraction of the time of an SVD, but the square loses the small values.
    """
    if T.shape[0] < T.shape[1]:
        V, s, U = leading_triplets(T.conj().T, rank, rtol)
        return U, s, V
    squares, V = np.linalg.eigh(T.conj().T @ T)
    squares = squares[::-1][:rank]
    if np.finfo(T.dtype).eps * squares[0] < _MARGIN * rtol * squares[-1]:
        s = np.sqrt(squares)
        V = V[:, ::-1][:, :rank].copy()
        U = T @ (V / s)
        # The columns are orthogonal only to the rounding of the squares, which one Cholesky QR step mends.
        return U @ np.linalg.inv(np.linalg.cholesky(U.conj().T @ U, upper=True)), s, V
    del V
    return exact_triplets(T, rank)


def exact_triplets(T: NDArray, rank: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return the leading U, s and V of `T`, from its whole SVD."""
    U, s, Vh = np.linalg.svd(T, full_matrices=False)
    return U[:, :rank], s[:rank], Vh[:rank].conj().T
