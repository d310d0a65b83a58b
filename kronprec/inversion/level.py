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
from kronprec.operators.blur import BlurOperator
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Result
from kronprec.structure.priors import TotalVariation

#: A constant is deflated only if K keeps this share of it, relative to ‖K‖. Below that its fit would amplify the noise.
_LEAST_GAIN = 1e-3
#: A level is high if it leaves less than this share of the data unexplained. A lower level costs too few digits to
#: matter, and deflating it would only tighten the test of the residual.
_UNEXPLAINED = 0.01
#: A blurred image has none if its middle typically varies by this share, on a lattice of about half so many lines.
_PLAIN = 0.05
_SAMPLES = 64
#: L annihilates a constant if it shrinks it to this share of its own scale, which is rounding.
_ROUNDING = 1e-14


def high_level(problem: InverseProblem) -> "ConstantLevel | None":
    """Return the level, if it is high and costs no penalty."""
    may_be_free = problem.prior.on_differences if problem.prior else not problem.N.penalty.floor
    if not may_be_free or problem.poisson or problem.normal_rhs is not None or _plainly_varies(problem):
        return None
    level = ConstantLevel(problem)
    return level if level.is_high and (problem.prior or level.is_unpenalized) else None


def _plainly_varies(problem: InverseProblem) -> bool:
    """Tell by a sample of each image's middle, where a blur leaves a constant as it is. That spares a product."""
    if not isinstance(problem.N.K, BlurOperator):
        return False
    middle = (slice(size // 4, size - size // 4, 1 + size // _SAMPLES) for size in problem.B.shape[1:])
    sample = flatten(on_host(problem.B[:, *middle]))
    means = sample.mean(axis=1, keepdims=True)
    return bool(np.all(np.median(np.abs(sample - means), axis=1, keepdims=True) > _PLAIN * np.abs(means)))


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
    def rest(self) -> NDArray:
        """The data that the constants leave."""
        B = self.problem.B
        return (flatten(B) - self._constants[:, None] * self._response).reshape(B.shape)

    @property
    def is_high(self) -> bool:
        """Whether it explains nearly all of some b. Sums of magnitudes, unlike those of squares, cannot overflow."""
        weights = self.problem.weights
        roots = np.ones(self.problem.N.K.shape[0]) if weights is None else np.sqrt(weights.ravel())
        explained = np.abs(self._constants) * np.sum(np.abs(self._response) * roots)
        return bool(np.any(on_host(np.abs(flatten(self.rest)) @ roots) < _UNEXPLAINED * explained))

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
        deflated = replace(problem, B=self.rest, bounds=bounds)

        def with_level(X: NDArray) -> NDArray:
            return problem.bounds.confine(np.add(X, levels, out=X).astype(problem.dtype, copy=False))

        from_zero = controls.x0 is None
        if controls.x0 is not None:
            controls = replace(controls, x0=controls.x0 - levels)
        callback = controls.callback
        if callback is not None:
            controls = replace(controls, callback=lambda X: callback(with_level(X)))
        result = run(_with_damp_in_scale(deflated), controls)
        if problem.quadratic:
            result = _with_given_histories(result, problem, deflated, from_zero)
        return replace(result, x=with_level(result.x))


def _with_damp_in_scale(deflated: InverseProblem) -> InverseProblem:
    """Lower a damp of total variation to one that makes x constant too. ADMM cannot take one that dwarfs the data.

    A constant is the solution if the data's gradient is the divergence of a field that is nowhere longer than the damp.
    Sums along each axis in turn give such a field.
    """
    bounds = deflated.bounds
    if not isinstance(deflated.prior, TotalVariation) or np.ndim(bounds.lower) or np.ndim(bounds.upper):
        return deflated
    N = deflated.N
    weighted = deflated.B if deflated.weights is None else deflated.weights * deflated.B
    gradient = N.K.apply_flat(weighted, adjoint=True).reshape(N.dims)
    longest = 0.0
    for axis in range(gradient.ndim):
        means = gradient.mean(axis, keepdims=True)
        longest += np.abs(np.cumsum(gradient - means, axis)).max()
        gradient = means
    return deflated.at(2 * longest) if 0 < 2 * longest < N.damp else deflated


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
