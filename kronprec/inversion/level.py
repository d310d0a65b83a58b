"""Deflating the constant: solving for x less its level, where a constant costs no penalty.

A high level would hide the error of x from every relative test, and leave its rounding in the penalty's differences.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec._util.device_array import on_host
from kronprec._util.threads import inners, norm
from kronprec.operators.base import flatten
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result

#: A constant is deflated only if K keeps this share of it, relative to ‖K‖. Below that its fit would amplify the noise.
_LEAST_GAIN = 1e-3
#: A level is high if it leaves less than this share of the data unexplained. A lower level costs too few digits to
#: matter, and deflating it would only tighten the test of the residual.
_UNEXPLAINED = 0.01
#: L annihilates a constant if it shrinks it to this share of its own scale, which is rounding.
_ROUNDING = 1e-14


def high_level(problem: InverseProblem, controls: Controls) -> "ConstantLevel | None":
    """Return the level, if it is high and free of penalty, and the method would not deflate it by itself."""
    N = problem.N
    if not N.damp or problem.poisson or problem.normal_rhs is not None:
        return None
    if problem.quadratic and (problem.ignores_level or not (controls.xtol or controls.image_tolerance)):
        return None
    if not (problem.prior.on_differences if problem.prior else not N.penalty.floor):
        return None
    level = ConstantLevel(problem)
    return level if level.is_high and (problem.prior or level.is_unpenalized) else None


@dataclass(frozen=True, eq=False)
class ConstantLevel:
    """The constant x that fits each b of a problem best, within its bounds."""

    problem: InverseProblem

    @cached_property
    def _ones(self) -> NDArray:
        """A stack of one image. An unknown that is in no equation has no level."""
        used = self.problem.used
        shape = (1, *self.problem.N.dims)
        return np.broadcast_to(1.0, shape) if used is None else used.reshape(shape).astype(np.float64)

    @cached_property
    def _response(self) -> NDArray:
        """K times that image, flat; or one number for all its entries."""
        gain = self.problem.gain
        return np.array([gain]) if gain else self.problem.N.K.apply_flat(self._ones.copy())[0]

    @cached_property
    def _constants(self) -> NDArray:
        fitted = self._fitted_constants()
        bounds = self.problem.bounds
        if not bounds:
            return fitted
        confined = (bounds.confine(each * self._ones[0]) for each in fitted.real)
        return np.array([np.average(image, weights=self._ones[0]) for image in confined])

    def _fitted_constants(self) -> NDArray:
        problem = self.problem
        N = problem.N
        B = flatten(problem.B)
        if problem.gain:
            return on_host(B.mean(axis=1, dtype=np.result_type(B.dtype, np.float64))) / problem.gain
        response = self._response
        weighted = response if problem.weights is None else response * problem.weights.ravel()
        if norm(response) <= _LEAST_GAIN * N.data.detector.norm * math.sqrt(N.K.shape[1]) or not weighted.any():
            return np.zeros(len(B))
        return on_host(B @ weighted.conj()) / np.vecdot(weighted, response)

    @cached_property
    def _rest(self) -> NDArray:
        """The data that the constants leave, as rows."""
        return flatten(self.problem.B) - self._constants[:, None] * self._response

    @property
    def is_high(self) -> bool:
        """Whether it explains nearly all of some b. Sums of magnitudes, unlike those of squares, cannot overflow."""
        weights = self.problem.weights
        roots = np.ones(self._rest.shape[1]) if weights is None else np.sqrt(weights.ravel())
        explained = np.abs(self._constants) * np.sum(np.abs(self._response) * roots)
        return bool(np.any(on_host(np.abs(self._rest) @ roots) < _UNEXPLAINED * explained))

    @property
    def is_unpenalized(self) -> bool:
        L = self.problem.N.penalty
        return norm(L.forward(self._ones.copy())) <= _ROUNDING * L.scale * math.sqrt(self._ones.size)

    def solve(self, run: Callable[[InverseProblem, Controls], Result], controls: Controls) -> Result:
        """Run a method on the problem for x less the level, and return the result for x."""
        problem = self.problem
        constants = self._constants.reshape(-1, *[1] * len(problem.N.dims))
        levels = constants if problem.used is None else constants * self._ones
        bounds = problem.bounds.less(self._constants[0] if problem.used is None else levels[0])
        deflated = replace(problem, B=self._rest.reshape(problem.B.shape), bounds=bounds)

        def with_level(X: NDArray) -> NDArray:
            return problem.bounds.confine(np.add(X, levels, out=X).astype(problem.dtype, copy=False))

        from_zero = controls.x0 is None
        if controls.x0 is not None:
            controls = replace(controls, x0=controls.x0 - levels)
        callback = controls.callback
        if callback is not None:
            controls = replace(controls, callback=lambda X: callback(with_level(X)))
        result = run(deflated, controls)
        if problem.quadratic:
            result = _with_given_histories(result, problem, deflated, from_zero)
        return replace(result, x=with_level(result.x))


def _with_given_histories(result: Result, given: InverseProblem, deflated: InverseProblem, from_zero: bool) -> Result:
    """Return the result with the histories of the problem as it was given."""
    residual_norms = result.residual_norms
    normal_residuals = result.normal_residuals

    @cache
    def history() -> tuple[NDArray, NDArray]:
        rhs_norms = _data_norms(given, adjoint=True)
        rescaled = normal_residuals * _data_norms(deflated, adjoint=True) / np.where(rhs_norms > 0, rhs_norms, 1)
        if not from_zero:
            return residual_norms, rescaled
        data_norms = _data_norms(given, adjoint=False)
        return np.vstack([data_norms, residual_norms[1:]]), np.vstack([rhs_norms > 0, rescaled[1:]])

    return replace(result, _history=history)


def _data_norms(problem: InverseProblem, adjoint: bool) -> NDArray:
    """Return each ``‖b‖`` or each ``‖Kᴴb‖``."""
    problem = problem.on_host().whitened()
    rows = flatten(problem.B).astype(np.result_type(problem.dtype, np.float64))
    rows = problem.N.K.apply_flat(rows, adjoint=True) if adjoint else rows
    return np.sqrt(inners(rows, rows))
