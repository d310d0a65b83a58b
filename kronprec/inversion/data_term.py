"""The least-squares data term as a proximal operator, for PyProximal's solvers and for plug-and-play loops."""

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._cg import conjugate_gradients
from kronprec._operator import OperatorLike, describe
from kronprec._threads import inner, norm
from kronprec.inversion.objective import check_weights, data_shape, one_image
from kronprec.preconditioners.choice.rules import choose_preconditioner
from kronprec.solvers.pcgls.solver import DEFAULT_MAXITER
from kronprec.solvers.problem import Setups
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.normal import Normal

#: A step's error is at most this share of how far its input has moved since the last one, which an outer loop cannot
#: tell from its own progress; and with no last one near, this share of x.
_FORCING, _TIGHT = 0.05, 1e-7
#: An input that has moved by more than this share of its norm is no next step of a loop.
_NEAR = 0.1
#: A set-up is expected to serve this many steps, and is kept for this many values of tau.
_STEPS, _KEPT = 30, 8


class DataTerm:
    """``f(x) = ½ Σ weights·|Ax − b|²``, wherever PyProximal's `L2` would stand.

    Its proximal step is a preconditioned solve. It keeps the set-up for each `tau`, starts from the last step, and
    inside a loop solves only as closely as the loop can use. So one object serves one loop at a time.

    Parameters
    ----------
    A : matrix or LinearOperator
    b : array_like
        A flat vector or an image. NaN means not measured.
    weights : array_like, optional
        Inverse variances.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `A` does not know them.

    Examples
    --------
    >>> f = DataTerm(np.diag([1.0, 3.0]), [1.0, 3.0])
    >>> f([0.0, 0.0]), f.prox([0.0, 0.0], 1.0).round(6)
    (5.0, array([0.5, 0.9]))
    """

    #: PyProximal's solvers ask for this.
    hasgrad = True

    def __init__(
        self,
        A: OperatorLike,
        b: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        dims: Sequence[int] | None = None,
        dimsd: Sequence[int] | None = None,
    ) -> None:
        b = check.with_nans("b", b)
        N = Normal.read(A, 0.0, "identity", dims, data_shape(A, b, dims, dimsd))
        b, roots = one_image("b", b, N.dimsd, "DataTerm"), None
        if weights is not None or np.isnan(b).any():
            given = check_weights(1.0 if weights is None else weights)
            given = one_image("weights", given, N.dimsd, "DataTerm") if given.ndim else given
            roots = np.sqrt(given * ~np.isnan(b), dtype=np.float64)
        self._N, self.dtype = N.weighted(None if roots is None else roots[0] ** 2), np.result_type(N.K.dtype, b.dtype)
        self._b = check.finite("b", b if roots is None else np.where(roots > 0, b, 0) * roots).reshape(1, -1).copy()
        self._setups = Setups(_KEPT)
        #: The last step's input and output, and f's gradient there.
        self._last: tuple[NDArray, NDArray, NDArray] | None = None

    def __call__(self, x: ArrayLike) -> float:
        residual = self._N.K.apply_flat(self._read(x)) - self._b
        return inner(residual, residual) / 2

    def grad(self, x: ArrayLike) -> NDArray:
        """Return ``AᴴW(Ax − b)``, in the shape of `x`."""
        return self._write(self._gradient(self._read(x)), x)

    def prox(self, x: ArrayLike, tau: float) -> NDArray:
        """Return the z that minimises ``tau·f(z) + ½‖z − x‖²``, in the shape of `x`."""
        tau, v = check.positive("tau", np.squeeze(tau)), self._read(x)
        P = self._setups.get(tau, lambda: choose_preconditioner(replace(self._N, damp=tau**-0.5), _STEPS))
        moved = norm(v - self._last[0]) if self._last and self._last[0].dtype == v.dtype else math.inf
        near = moved < _NEAR * norm(v)
        z, gradient = self._last[1:] if self._last and near else (v.copy(), self._gradient(v))
        residual = (v - z) / tau - gradient

        def multiply(direction: NDArray) -> tuple[NDArray, NDArray]:
            return self._N.data_product(direction) + direction / tau, direction

        steps = conjugate_gradients(multiply, P.precondition, residual, 1e-15)
        for count in itertools.count():
            # N is at least 1/tau, which bounds the error in z.
            if tau * norm(residual) <= max(_FORCING * moved if near else 0, _TIGHT * norm(z)):
                break
            if count == DEFAULT_MAXITER:
                warnings.warn(
                    f"prox did not converge in {count} iterations; lower tau.", ConvergenceWarning, stacklevel=2
                )
            if count == DEFAULT_MAXITER or (step := next(steps, None)) is None:
                break
            z += step[0] * step[1]
        self._last = v, z, (v - z) / tau - residual
        return self._write(z, x)

    def proxdual(self, x: ArrayLike, tau: float) -> NDArray:
        """Return the proximal step of f's convex conjugate, by Moreau's identity."""
        tau, x = check.positive("tau", np.squeeze(tau)), check.finite("x", x)
        return x - tau * self.prox(x / tau, 1 / tau)

    def _gradient(self, x: NDArray) -> NDArray:
        return self._N.K.apply_flat(self._N.K.apply_flat(x) - self._b, adjoint=True).reshape(x.shape).astype(x.dtype)

    def _read(self, x: ArrayLike) -> NDArray:
        stack = one_image("x", check.finite("x", x), self._N.dims, "DataTerm")
        return stack.astype(np.result_type(stack.dtype, self.dtype, np.float64))

    def _write(self, z: NDArray, like: ArrayLike) -> NDArray:
        dtype = np.result_type(self.dtype, check.float_type(np.asarray(like).dtype))
        return (
            (z.real if self._N.K.real_input else z)
            .reshape(np.shape(like))
            .astype(np.finfo(dtype).dtype if self._N.K.real_input else dtype)
        )

    def __repr__(self) -> str:
        return f"<DataTerm on {describe(self._N.dims)} unknowns and {describe(self._N.dimsd)} data>"
