"""The least-squares data term as a proximal operator, for PyProximal's solvers and for plug-and-play loops."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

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
from kronprec.structure.real_form import ChangeOfVariables

if TYPE_CHECKING:
    from pyproximal import ProxOperator

#: The forcing term of an inexact proximal step: its error is at most this share of how far its input has moved since
#: the last step. A larger one saves inner iterations, but slows the outer loop.
_FORCING = 0.05
#: The relative tolerance of a step that does not continue a loop, and the tightest that any step is asked for.
_TIGHT_RTOL = 1e-7
#: A step continues a loop if its input has moved by less than this share of its norm. It then starts from the last
#: step's result, and is inexact.
_WARM_START_DISTANCE = 0.1
#: A set-up is expected to serve this many steps. More would justify a more expensive preconditioner.
_EXPECTED_STEPS = 30
#: Set-ups are kept for this many values of tau, which trades memory against building them again.
_KEPT_SETUPS = 8


def _pyproximal() -> type["ProxOperator"]:
    """Return PyProximal's base class. Its algebra asks nothing of f that a `DataTerm` lacks."""
    return require("pyproximal", "A DataTerm's algebra").ProxOperator


class DataTerm(Stored, kind="DataTerm"):
    r"""The least-squares data term as a proximal operator, which can replace PyProximal's ``L2``.

    .. math:: f(x) = \tfrac12 \|W^{1/2} (Ax - b)\|^2,

    where W is the diagonal matrix of the `weights`. Calling the object evaluates f.

    Its proximal step is solved by the methods of `solve`. It reuses the set-up for each ``tau``, starts from the result
    of the last step, and inside a loop solves only as accurately as the loop can use. So one object serves one loop at
    a time.

    With the ``proximal`` extra, PyProximal's algebra applies: ``2.0 * f``, ``f + v``, ``f.H``, `precomposition` and
    `chain`.

    Parameters
    ----------
    A : matrix or LinearOperator
        The forward operator. A bare matrix is copied, and an operator is kept by reference.
    b : array_like
        The data: a flat vector or an image, but not a batch. NaN means not measured.
    weights : array_like, optional
        The inverse variance of each entry of b. 0 means not measured.
    dims, dimsd : tuple of int, optional
        The shapes of x and of b as images, if `A` does not have them.

    Attributes
    ----------
    Op : LinearOperator
        The operator A, under PyProximal's name for it.
    dtype : numpy.dtype
        The common type of A and b.
    hasgrad : bool
        True, which tells PyProximal's solvers that f has a gradient.

    Examples
    --------
    >>> f = DataTerm(np.diag([1.0, 3.0]), [1.0, 3.0])
    >>> f([0.0, 0.0]), f.prox([0.0, 0.0], 1.0).round(6)
    (5.0, array([0.5, 0.9]))
    """

    hasgrad = True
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
        self._variables = ChangeOfVariables(N)
        self._weights = given
        self._b = check.finite("b", b if given is None else np.where(given > 0, b, 0)).copy()
        self.dtype = np.result_type(N.K.dtype, b.dtype)

    def stored(self) -> tuple[object, ...]:
        return self.Op, self._shapes, self._weights, self._b, self.dtype

    def restore(self, *data: Any) -> None:
        self.Op, self._shapes, self._weights, self._b, self.dtype = data

    @cached_property
    def _variables(self) -> ChangeOfVariables:
        """The change of variables. It is not stored, so it is found again after unpickling."""
        return ChangeOfVariables(Normal.read(self.Op, 0.0, "identity", *self._shapes))

    @cached_property
    def _problem(self) -> InverseProblem:
        return InverseProblem(self._variables.given, self._b, self._weights).converted(self._variables)

    @cached_property
    def _engines(self) -> Setups:
        return Setups(_KEPT_SETUPS)

    @cached_property
    def _last(self) -> tuple[NDArray, NDArray] | None:
        """The last step's input and output. They are replaced together, and never changed."""
        return None

    def __call__(self, x: ArrayLike) -> float:
        """Return ``f(x)``, for a flat vector or an image."""
        residual, weighted = self._residuals(self._to_stack(x))
        return inner(residual, weighted) / 2

    def grad(self, x: ArrayLike) -> NDArray:
        """Return the gradient ``AᴴW(Ax − b)``.

        Parameters
        ----------
        x : array_like
            A flat vector or an image.

        Returns
        -------
        ndarray
            In the shape of `x`.
        """
        return self._from_stack(self._gradient(self._to_stack(x)), x)

    def prox(self, x: ArrayLike, tau: float) -> NDArray:
        r"""Return the proximal step from x.

        .. math:: \operatorname{prox}_{\tau f}(x) = \arg\min_z \; \tau f(z) + \tfrac12 \|z - x\|^2

        If x is close to that of the last call, the error of z is at most 5% of the distance between the two.
        Otherwise its relative error is about 1e-7.

        Parameters
        ----------
        x : array_like
            A flat vector or an image.
        tau : float
            The step length, which must be positive.

        Returns
        -------
        ndarray
            z, in the shape of `x`.

        Warns
        -----
        ConvergenceWarning
            If the inner solve does not converge. Lower `tau`.
        """
        tau = check.positive("tau", np.squeeze(tau))
        v = self._to_stack(x)
        problem = self._problem.at(tau**-0.5)
        last = self._last
        engine = self._engines.get(tau, lambda: Engine(problem, Controls(rtol=_FORCING**2), _EXPECTED_STEPS))
        moved = norm(v - last[0]) if last and last[0].dtype == v.dtype else math.inf
        if last and moved < _WARM_START_DISTANCE * norm(v):
            z = last[1]
            residual = (v - z) / tau - self._gradient(z)
            error = tau * norm(residual)  # This is a bound, as N's eigenvalues are at least 1 / tau.
            allowed = max(_FORCING * moved, _TIGHT_RTOL * norm(z))
            if error > allowed:
                z = z + engine.solve_normal(residual, allowed / error, None, "lower tau")
        else:
            rhs = v / tau - self._gradient(np.zeros_like(v))
            z = engine.solve_normal(rhs, _TIGHT_RTOL, _TIGHT_RTOL, "lower tau")
        self._last = v, z
        return self._from_stack(z, x)

    def proxdual(self, x: ArrayLike, tau: float) -> NDArray:
        """Return the proximal step of f's convex conjugate, by Moreau's identity.

        That is ``x − tau·prox(x / tau, 1 / tau)``.

        Parameters
        ----------
        x : array_like
            A flat vector or an image.
        tau : float
            The step length, which must be positive.

        Returns
        -------
        ndarray
            In the shape of `x`.
        """
        tau = check.positive("tau", np.squeeze(tau))
        x = check.finite("x", x)
        return x - tau * self.prox(x / tau, 1 / tau)

    def affine_addition(self, v: NDArray) -> "ProxOperator":
        """Return the function ``f(x) + vᵀx``, which is also written ``f + v``.

        Parameters
        ----------
        v : ndarray
            A flat vector as long as x.

        Returns
        -------
        pyproximal.ProxOperator
        """
        return _pyproximal().affine_addition(self, v)

    def postcomposition(self, sigma: float) -> "ProxOperator":
        """Return the function ``sigma·f(x)``, which is also written ``sigma * f``.

        Parameters
        ----------
        sigma : float
            A positive factor.

        Returns
        -------
        pyproximal.ProxOperator
        """
        return _pyproximal().postcomposition(self, sigma)

    def precomposition(self, a: float, b: NDArray | float) -> "ProxOperator":
        """Return the function ``f(a·x + b)``.

        Parameters
        ----------
        a : float
            The factor on x.
        b : float or ndarray
            The shift of x.

        Returns
        -------
        pyproximal.ProxOperator
        """
        return _pyproximal().precomposition(self, a, b)

    def chain(self, g: "ProxOperator") -> "ProxOperator":
        """Return the operator whose proximal step is that of f, followed by that of g.

        Parameters
        ----------
        g : pyproximal.ProxOperator
            The second proximal operator.

        Returns
        -------
        pyproximal.ProxOperator
        """
        return _pyproximal().chain(self, g)

    @property
    def H(self) -> "ProxOperator":
        """The operator in which `prox` and `proxdual` have changed places."""
        return _pyproximal()._adjoint(self)  # noqa: SLF001

    def __add__(self, v: NDArray) -> "ProxOperator":
        return _pyproximal().__add__(self, v)

    def __sub__(self, v: NDArray) -> "ProxOperator":
        return _pyproximal().__sub__(self, v)

    def __rmul__(self, sigma: float) -> "ProxOperator":
        return _pyproximal().__rmul__(self, sigma)

    def _residuals(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Return ``Ax − b``, and W times that."""
        problem = self._problem
        residual = problem.N.K.apply_flat(x) - flatten(problem.B)
        return residual, residual if problem.weights is None else problem.weights.ravel() * residual

    def _gradient(self, x: NDArray) -> NDArray:
        return self._problem.N.K.apply_flat(self._residuals(x)[1], adjoint=True).reshape(x.shape)

    def _to_stack(self, x: ArrayLike) -> NDArray:
        stack = self._variables.unknowns(one_image("x", check.finite("x", x), self._shapes[0], "DataTerm"))
        return stack.astype(np.result_type(stack.dtype, self._problem.dtype, np.float64))

    def _from_stack(self, z: NDArray, like: ArrayLike) -> NDArray:
        z = self._variables.solution(z).reshape(np.shape(like))
        precision = np.finfo(np.result_type(self.dtype, check.float_type(np.asarray(like).dtype))).dtype
        return z.astype(np.result_type(precision, np.complex64) if z.dtype.kind == "c" else precision)

    def __repr__(self) -> str:
        return f"<DataTerm on {describe(self._shapes[0])} unknowns and {describe(self._shapes[1])} data>"
