"""The operators that hold a truncated SVD in O(N + k²) memory."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.device_array import resident
from kronprec._util.libraries import is_foreign
from kronprec._util.text import printable
from kronprec.operators.base import Layout, Operator, describe, flatten
from kronprec.operators.contraction import Indices
from kronprec.operators.products import kron_apply
from kronprec.svd.accuracy import estimate_error

#: A singular value below this many machine epsilons times the largest is rounding error, and is not inverted.
_ROUNDINGS = 16


def tikhonov_weights(singular_values: NDArray, damp: float) -> NDArray:
    """Return σ / (σ² + damp²), the φ / σ of equation (1.2); and 0 where both are lost in the largest σ's rounding."""
    length = np.hypot(singular_values, damp)  # The squares could overflow.
    kept = length > _ROUNDINGS * np.finfo(length.dtype).eps * singular_values.max()
    cosines = singular_values / np.where(kept, length, 1)
    return np.divide(cosines, length, out=np.zeros_like(length), where=kept)


class SingularVectors(Operator, kind="vectors in a Kronecker basis"):
    """Orthonormal columns ``(Q_A ⊗ Q_B)[:, indices] @ mixing``. A one-dimensional `mixing` is a diagonal matrix.

    For the paper's V̂ₖ, `bases` is V_A and V_B, `indices` is the first k columns of P, and `mixing` is Vₜ.
    """

    bases: list[NDArray]
    indices: Indices
    mixing: NDArray

    def __init__(self, bases: list[NDArray], indices: Indices, mixing: NDArray, dtype: np.dtype) -> None:
        super().__init__(mixing.shape[-1:], tuple(map(len, bases)), dtype)
        self.bases = [Q[:, : index.max() + 1].astype(dtype) for Q, index in zip(bases, indices, strict=True)]
        self.indices = indices
        self.mixing = mixing.astype(dtype, copy=False)

    def stored(self) -> tuple[object, ...]:
        return self.bases, self.indices, self.mixing, self.dtype

    def leading(self, count: int) -> "SingularVectors":
        indices = self.indices if self.mixing.ndim == 2 else tuple(index[:count] for index in self.indices)
        return SingularVectors(self.bases, indices, self.mixing[..., :count].copy(), self.dtype)

    def _forward(self, X: NDArray) -> NDArray:
        """Take the steps of `_backward` in reverse: multiply by Vₜ, pad with zeros, permute, and multiply by V₁."""
        mixing = resident(self.mixing, X)
        box = np.zeros((len(X), *(Q.shape[1] for Q in self.bases)), X.dtype, like=X)
        box[:, *self.indices] = X @ mixing.T if mixing.ndim == 2 else X * mixing
        return kron_apply(self.bases, box)

    def _backward(self, Y: NDArray) -> NDArray:
        """Multiply by V̂ₖᵀ in the four steps that the paper lists after equation (3.2)."""
        mixing = resident(self.mixing, Y)
        X = kron_apply([Q.T for Q in self.bases], Y)  # 1. Multiply by V_Aᵀ ⊗ V_Bᵀ.
        X = X[:, *self.indices]  # 2 and 3. Permute, and keep k entries.
        return X @ mixing if mixing.ndim == 2 else X * mixing  # 4. Multiply by Vₜᵀ.

    def __repr__(self) -> str:
        return f"<{self.shape[1]} orthonormal vectors of shape {describe(self.dimsd)}, {self.dtype}>"


class DenseVectors(Operator, kind="dense vectors"):
    """Orthonormal columns, real or complex, held as the `rows` of a matrix."""

    rows: NDArray

    def __init__(self, rows: NDArray, dimsd: Shape, dtype: np.dtype) -> None:
        super().__init__((len(rows),), dimsd, dtype)
        self.rows = rows.astype(dtype, order="C", copy=False)

    def stored(self) -> tuple[object, ...]:
        return self.rows, self.dimsd, self.dtype

    def leading(self, count: int) -> "DenseVectors":
        return DenseVectors(self.rows[:count].copy(), self.dimsd, self.dtype)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        rows = resident(self.rows, stack)
        if adjoint:
            return (flatten(stack).conj() @ rows.T).conj()
        return (stack @ rows).reshape(len(stack), *self.dimsd)

    def __repr__(self) -> str:
        return f"<{self.shape[1]} orthonormal vectors of shape {describe(self.dimsd)}, {self.dtype}, dense>"


class FourierVectors(Operator, kind="Fourier modes"):
    """Orthonormal real columns ``Re(phase · exp(iω·x)) · √(2 / n)``, for the frequencies ω at `indices`."""

    indices: Indices
    phases: NDArray

    def __init__(self, indices: Indices, phases: NDArray, dimsd: Shape, dtype: np.dtype) -> None:
        super().__init__((len(phases),), dimsd, dtype)
        self.indices = indices
        self.phases = phases.astype(np.result_type(dtype, np.complex64))

    def stored(self) -> tuple[object, ...]:
        return self.indices, self.phases, self.dimsd, self.dtype

    def leading(self, count: int) -> "FourierVectors":
        indices = tuple(index[:count] for index in self.indices)
        return FourierVectors(indices, self.phases[:count], self.dimsd, self.dtype)

    def _forward(self, X: NDArray) -> NDArray:
        coefficients = math.sqrt(2 * self.shape[0]) * X * resident(self.phases, X)
        spectra = np.zeros((len(X), *self.dimsd), coefficients.dtype, like=X)
        spectra[:, *self.indices] = coefficients
        return fourier.transform("ifftn", spectra, range(1, spectra.ndim)).real.copy()

    def _backward(self, Y: NDArray) -> NDArray:
        spectra = fourier.transform("fftn", Y, range(1, Y.ndim))
        return math.sqrt(2 / self.shape[0]) * (spectra[:, *self.indices] * resident(self.phases, Y).conj()).real

    def __repr__(self) -> str:
        return f"<{self.shape[1]} orthonormal Fourier modes of shape {describe(self.dimsd)}, {self.dtype}>"


Vectors = SingularVectors | DenseVectors | FourierVectors


class LowRank(Operator, kind="low rank"):
    """``U @ diag(s) @ V.H``."""

    U: Vectors
    s: NDArray
    V: Vectors

    def __init__(self, U: Vectors, s: NDArray, V: Vectors) -> None:
        super().__init__(V.dimsd, U.dimsd, U.dtype)
        self.U = U
        self.s = s.astype(np.finfo(U.dtype).dtype)
        self.V = V

    def stored(self) -> tuple[object, ...]:
        return self.U, self.s, self.V

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        left, right = (self.V, self.U) if adjoint else (self.U, self.V)
        return left.apply(resident(self.s, stack) * right.apply(stack, adjoint=True))

    def __repr__(self) -> str:
        return printable(
            f"<operator {describe(self.dims)} → {describe(self.dimsd)} of rank {len(self.s)}, {self.dtype}>"
        )


class ApproximateSVD(LowRank, kind="ApproximateSVD"):
    r"""The truncated SVD that `approximate_svd` returns, as a linear operator.

    .. math:: U \operatorname{diag}(s) V^H

    Parameters
    ----------
    U, s, V
        The attributes below. Call `approximate_svd` rather than this constructor.
    origin : str
        How it was computed, for the ``repr``.
    K : LinearOperator or None
        The operator that it approximates, from which `error` is estimated.

    Attributes
    ----------
    U : LinearOperator
        The left singular vectors, as an operator with k orthonormal columns. ``svd.U @ np.eye(k)`` forms them.
    V : LinearOperator
        The right singular vectors, likewise.
    s : ndarray
        The k singular values, non-negative and decreasing.

    Examples
    --------
    >>> from kronprec import approximate_svd
    >>> svd = approximate_svd(np.diag([1.0, 4.0, 2.0]), 2)
    >>> svd.s
    array([4., 2.])
    >>> svd.V.shape
    (3, 2)
    """

    #: How it was computed.
    origin: str
    #: The operator that it approximates. A pickle holds `error` instead.
    _K: Operator | None

    def __init__(self, U: Vectors, s: NDArray, V: Vectors, origin: str, K: Operator | None) -> None:
        super().__init__(U, s, V)
        self.origin = origin
        self._K = K

    @cached_property
    def error(self) -> float:
        """An estimate of the largest relative error in `s`, or ``inf`` if it is unknown.

        Unless it is known already, the first reading takes about a hundred products with K.
        """
        return math.inf if self._K is None else estimate_error(self._K, self.s, self.V)

    def stored(self) -> tuple[object, ...]:
        return self.U, self.s, self.V, self.origin, self.error

    def restore(self, *data: Any) -> None:
        *arguments, error = data
        super().restore(*arguments, None)
        self.error = error

    def truncate(self, k: int) -> "ApproximateSVD":
        """Keep the first `k` singular triplets.

        Parameters
        ----------
        k : int
            The new rank, from 1 to ``len(s)``.

        Returns
        -------
        ApproximateSVD
            A new SVD. This one is unchanged.
        """
        k = check.integer("k, the rank to keep,", k, 1, len(self.s))
        first = ApproximateSVD(self.U.leading(k), self.s[:k], self.V.leading(k), self.origin, self._K)
        if self._K is None:
            first.error = self.error
        return first

    def pinv(self, damp: float = 0.0) -> Operator:
        r"""Return the pseudoinverse, with Tikhonov's filter factors if `damp` is not 0.

        .. math:: V \operatorname{diag}\left(\frac{s_i}{s_i^2 + \mathrm{damp}^2}\right) U^H

        Parameters
        ----------
        damp : float, default 0
            The Tikhonov parameter. With 0, the truncation is the only regularisation.

        Returns
        -------
        LinearOperator
            The operator that takes the data to the filtered solution.
        """
        return LowRank(self.V, tikhonov_weights(self.s, check.non_negative("damp", damp)), self.U)

    def solve(self, b: ArrayLike, damp: float = 0.0) -> NDArray:
        """Return the filtered solution ``pinv(damp) @ b``.

        Parameters
        ----------
        b : array_like
            The data: a flat vector, an image, or a batch of either on a trailing axis.
        damp : float, default 0
            The Tikhonov parameter. With 0, this is the TSVD solution.

        Returns
        -------
        ndarray
            The solution, in the form of `b`.

        Examples
        --------
        >>> from kronprec import approximate_svd
        >>> svd = approximate_svd(np.diag([1.0, 4.0, 2.0]), 2)
        >>> np.allclose(svd.solve([1, 1, 1]), [0, 0.25, 0.5])
        True
        """
        if not is_foreign(b):  # A product with any other array reads none of its values.
            b = check.finite("b", b)
            Layout.read("b", b, self.dimsd)
        return self.pinv(damp) @ b

    def __repr__(self) -> str:
        error = f"about {self.error:.1g}" if self.error < math.inf else "unknown"
        return (
            f"<ApproximateSVD of rank {len(self.s)}, s from {self.s[0]:.3g} to {self.s[-1]:.3g}, worst relative "
            f"error {error}; {self.origin}>"
        )
