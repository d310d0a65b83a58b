"""The least-squares data term as a proximal operator, for PyProximal's solvers and for plug-and-play loops."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.extras import require
from kronprec._util.storage import Stored
from kronprec._util.threads import inner, norm
from kronprec.inversion.engine import Engine
from kronprec.inversion.objective import data_shape, image_weights, one_image
from kronprec.operators.base import Operator, OperatorLike, describe, flatten, owned
from kronprec.solvers.problem import Controls, InverseProblem, Setups
from kronprec.structure.normal import Normal
from kronprec.structure.real_form import Fields

#: A step's error is at most this share of how far its input has moved since the last one, which an outer loop cannot
#: tell from its own progress; and with no last one near, this share of x.
_FORCING, _TIGHT = 0.05, 1e-7
#: An input that has moved by more than this share of its norm is no next step of a loop.
_NEAR = 0.1
#: A set-up is expected to serve this many steps, and is kept for this many values of tau.
_STEPS, _KEPT = 30, 8


def _borrowed(name: str) -> Any:
    """Return one of the methods of PyProximal's operators, which ask nothing of f but what a `DataTerm` has."""

    def method(self: "DataTerm", *arguments: Any, **options: Any) -> Any:
        return getattr(require("pyproximal", "A DataTerm's algebra").ProxOperator, name)(self, *arguments, **options)

    return method


class DataTerm(Stored, kind="DataTerm"):
    """``f(x) = ½ Σ weights·|Ax − b|²``, wherever PyProximal's `L2` would stand.

    Its proximal step goes by `solve`'s methods. It keeps the set-up for each `tau`, starts from the last step, and
    inside a loop solves only as closely as the loop can use. So one object serves one loop at a time.
    PyProximal's algebra applies: ``2.0 * f``, ``f + v``, ``f.H``, `precomposition` and `chain`.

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
    affine_addition, postcomposition = _borrowed("affine_addition"), _borrowed("postcomposition")
    precomposition, chain = _borrowed("precomposition"), _borrowed("chain")
    __add__, __sub__, __rmul__ = _borrowed("__add__"), _borrowed("__sub__"), _borrowed("__rmul__")
    H = property(_borrowed("_adjoint"))
    Op: Operator
    dtype: np.dtype
    #: The shapes of x and of b.
    _shapes: tuple[Shape, Shape]
    _weights: NDArray | None
    _b: NDArray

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
        N = Normal.read(owned(A), 0.0, "identity", dims, data_shape(A, b, dims, dimsd))
        b = one_image("b", b, N.dimsd, "DataTerm")
        given = image_weights(weights, np.isnan(b[0]), "DataTerm")
        self.Op = N.K
        self._shapes = N.dims, N.dimsd
        self._fields = Fields(N)
        self._weights = given
        self._b = check.finite("b", b if given is None else np.where(given > 0, b, 0)).copy()
        self.dtype = np.result_type(N.K.dtype, b.dtype)

    def stored(self) -> tuple[Any, ...]:
        return self.Op, self._shapes, self._weights, self._b, self.dtype

    def restore(self, *data: Any) -> None:
        self.Op, self._shapes, self._weights, self._b, self.dtype = data

    @cached_property
    def _fields(self) -> Fields:
        """It is read again after pickling."""
        return Fields(Normal.read(self.Op, 0.0, "identity", *self._shapes))

    @cached_property
    def _problem(self) -> InverseProblem:
        return InverseProblem(self._fields.given, self._b, self._weights).converted(self._fields)

    @cached_property
    def _engines(self) -> Setups:
        return Setups(_KEPT)

    @cached_property
    def _last(self) -> tuple[NDArray, NDArray] | None:
        """The last step's input and output. They are replaced together, and never changed."""
        return None

    def __call__(self, x: ArrayLike) -> float:
        residual, weighted = self._residuals(self._read(x))
        return inner(residual, weighted) / 2

    def grad(self, x: ArrayLike) -> NDArray:
        """Return ``AᴴW(Ax − b)``, in the shape of `x`."""
        return self._write(self._gradient(self._read(x)), x)

    def prox(self, x: ArrayLike, tau: float) -> NDArray:
        """Return the z that minimises ``tau·f(z) + ½‖z − x‖²``, in the shape of `x`."""
        tau = check.positive("tau", np.squeeze(tau))
        v = self._read(x)
        problem = self._problem.at(tau**-0.5)
        last = self._last
        engine = self._engines.get(tau, lambda: Engine(problem, Controls(rtol=_FORCING**2), _STEPS))
        moved = norm(v - last[0]) if last and last[0].dtype == v.dtype else math.inf
        if last and moved < _NEAR * norm(v):
            z = last[1]
            residual = (v - z) / tau - self._gradient(z)
            # N is at least 1/tau, which bounds the error in z.
            allowed = max(_FORCING * moved, _TIGHT * norm(z))
            error = tau * norm(residual)
            z = z if error <= allowed else z + engine.divide(residual, allowed / error, None, "lower tau")
        else:
            z = engine.divide(v / tau - self._gradient(np.zeros_like(v)), _TIGHT, _TIGHT, "lower tau")
        self._last = v, z
        return self._write(z, x)

    def proxdual(self, x: ArrayLike, tau: float) -> NDArray:
        """Return the proximal step of f's convex conjugate, by Moreau's identity."""
        tau = check.positive("tau", np.squeeze(tau))
        x = check.finite("x", x)
        return x - tau * self.prox(x / tau, 1 / tau)

    def _residuals(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Return ``Ax − b``, and W times that."""
        problem = self._problem
        residual = problem.N.K.apply_flat(x) - flatten(problem.B)
        return residual, residual if problem.weights is None else problem.weights.ravel() * residual

    def _gradient(self, x: NDArray) -> NDArray:
        return self._problem.N.K.apply_flat(self._residuals(x)[1], adjoint=True).reshape(x.shape)

    def _read(self, x: ArrayLike) -> NDArray:
        stack = self._fields.unknowns(one_image("x", check.finite("x", x), self._shapes[0], "DataTerm"))
        return stack.astype(np.result_type(stack.dtype, self._problem.dtype, np.float64))

    def _write(self, z: NDArray, like: ArrayLike) -> NDArray:
        z = self._fields.solution(z).reshape(np.shape(like))
        precision = np.finfo(np.result_type(self.dtype, check.float_type(np.asarray(like).dtype))).dtype
        return z.astype(np.result_type(precision, np.complex64) if z.dtype.kind == "c" else precision)

    def __repr__(self) -> str:
        return f"<DataTerm on {describe(self._shapes[0])} unknowns and {describe(self._shapes[1])} data>"
