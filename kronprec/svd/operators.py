"""The operators that hold a truncated SVD in O(N + k²) memory."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._operator import Layout, Operator, describe
from kronprec._text import printable
from kronprec.kronecker.products import kron_apply
from kronprec.svd.basis import Indices


def tikhonov_weights(singular_values: NDArray, damp: float) -> NDArray:
    """Return σ / (σ² + damp²), and 0 where both are lost in the rounding of the largest σ."""
    length = np.hypot(singular_values, damp)
    kept = length > 16 * np.finfo(length.dtype).eps * singular_values.max()
    return np.divide(singular_values / np.where(kept, length, 1), length, out=np.zeros_like(length), where=kept)


class SingularVectors(Operator):
    """Orthonormal columns ``(Q_A ⊗ Q_B)[:, indices] @ mixing``. A one-dimensional `mixing` is a diagonal matrix."""

    def __init__(self, bases: list[NDArray], indices: Indices, mixing: NDArray, dtype: np.dtype) -> None:
        super().__init__(mixing.shape[-1:], tuple(map(len, bases)), dtype)
        self.bases = [Q[:, : index.max() + 1].astype(dtype) for Q, index in zip(bases, indices, strict=True)]
        self.indices, self.mixing = indices, mixing.astype(dtype, copy=False)

    def leading(self, count: int) -> "SingularVectors":
        indices = self.indices if self.mixing.ndim == 2 else tuple(index[:count] for index in self.indices)
        return SingularVectors(self.bases, indices, self.mixing[..., :count].copy(), self.dtype)

    def _forward(self, X: NDArray) -> NDArray:
        box = np.zeros((len(X), *(Q.shape[1] for Q in self.bases)), X.dtype)
        box[:, *self.indices] = X @ self.mixing.T if self.mixing.ndim == 2 else X * self.mixing
        return kron_apply(self.bases, box)

    def _backward(self, Y: NDArray) -> NDArray:
        X = kron_apply([Q.T for Q in self.bases], Y)[:, *self.indices]
        return X @ self.mixing if self.mixing.ndim == 2 else X * self.mixing

    def __repr__(self) -> str:
        return f"<{self.shape[1]} orthonormal vectors of shape {describe(self.dimsd)}, {self.dtype}>"


class LowRank(Operator):
    """``U @ diag(s) @ V.H``."""

    def __init__(self, U: SingularVectors, s: NDArray, V: SingularVectors) -> None:
        super().__init__(V.dimsd, U.dimsd, U.dtype)
        self.U, self.s, self.V = U, s.astype(U.dtype), V

    def _forward(self, X: NDArray) -> NDArray:
        return self.U.apply_real(self.s * self.V.apply_real(X, adjoint=True))

    def _backward(self, Y: NDArray) -> NDArray:
        return self.V.apply_real(self.s * self.U.apply_real(Y, adjoint=True))

    def __repr__(self) -> str:
        return printable(
            f"<operator {describe(self.dims)} → {describe(self.dimsd)} of rank {len(self.s)}, {self.dtype}>"
        )


class ApproximateSVD(LowRank):
    """The operator ``U @ diag(s) @ V.H`` that `approximate_svd` returns.

    Attributes
    ----------
    U, V : LinearOperator
        The singular vectors, as operators with orthonormal columns. ``svd.V @ np.eye(k)`` forms them.
    s : ndarray
        The singular values, non-negative and decreasing.
    """

    def __init__(self, U: SingularVectors, s: NDArray, V: SingularVectors, origin: str) -> None:
        super().__init__(U, s, V)
        self.origin = origin

    def truncate(self, k: int) -> "ApproximateSVD":
        """Return the first `k` triplets."""
        k = check.integer("k, the rank to keep,", k, 1, len(self.s))
        return ApproximateSVD(self.U.leading(k), self.s[:k], self.V.leading(k), self.origin)

    def pinv(self, damp: float = 0.0) -> Operator:
        """Return ``V @ diag(s / (s² + damp²)) @ U.H``: the TSVD filter, and with `damp` Tikhonov's on top of it."""
        return LowRank(self.V, tikhonov_weights(self.s, check.non_negative("damp", damp)), self.U)

    def solve(self, b: ArrayLike, damp: float = 0.0) -> NDArray:
        """Return ``pinv(damp) @ b``, for a flat vector, an image or a batch."""
        b = check.finite("b", b)
        Layout.read("b", b, self.dimsd)
        return self.pinv(damp) @ b

    def __repr__(self) -> str:
        return f"<ApproximateSVD of rank {len(self.s)}, s from {self.s[0]:.3g} to {self.s[-1]:.3g}, {self.origin}>"
