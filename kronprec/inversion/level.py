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
#: A level is high if it explains this many times as much of the data as it leaves. A lower one costs too few digits to
#: matter.
_HIGH = 100
#: It is lowered only to this ratio, since an x that is nearly constant has no other scale for its error. Within bounds
#: the second serves: L-BFGS then leaves a stiff problem to Newton's method, which is far quicker on it.
_LOWERED = 50
_LOWERED_IN_BOUNDS = 1000
#: A blurred image has none if its inside typically varies by this share, on a lattice of about so many lines.
_PLAIN = 0.05
_LINES = 32
#: If K's or L's product with a constant is off by this share, that is only rounding.
_ROUNDING = 1e-14


def high_level(problem: InverseProblem) -> "ConstantLevel | None":
    """Return the level, if it is high for some b and costs no penalty."""
    may_be_free = problem.prior.on_differences if problem.prior else not problem.N.penalty.floor
    if not may_be_free or problem.poisson or problem.normal_rhs is not None or _plainly_varies(problem):
        return None
    level = ConstantLevel.fit(problem)
    is_high = _HIGH * level.unexplained.min() < 1
    return level if is_high and (problem.prior or _is_unpenalized(problem)) else None


def _plainly_varies(problem: InverseProblem) -> bool:
    """Tell by a sample of each image's inside, where a blur leaves a constant as it is. That spares a product."""
    K = problem.N.K
    if not isinstance(K, BlurOperator):
        return False
    pairs = zip(K.kernel.shape, problem.B.shape[1:], strict=True)
    inside = (slice(taps - 1, max(size - taps + 1, 0), 1 + size // _LINES) for taps, size in pairs)
    sample = on_host(problem.B[:, *inside])
    if not sample.size:
        return False
    means = flatten(sample).mean(axis=1, keepdims=True, dtype=np.result_type(sample.dtype, np.float64))
    return bool(np.all(np.median(np.abs(flatten(sample) - means), axis=1, keepdims=True) > _PLAIN * np.abs(means)))


def _is_unpenalized(problem: InverseProblem) -> bool:
    L = problem.N.penalty
    return norm(L.forward(_ones(problem))) <= _ROUNDING * L.scale * math.sqrt(math.prod(L.dims))


def _ones(problem: InverseProblem) -> NDArray:
    """Return a stack of one constant image. An unknown that is in no equation has no level."""
    shape = (1, *problem.N.dims)
    return np.ones(shape) if problem.used is None else problem.used.reshape(shape).astype(np.float64)


@dataclass(frozen=True, eq=False)
class ConstantLevel:
    """A constant x for each b of a problem."""

    problem: InverseProblem
    constants: NDArray
    #: K times a constant 1, flat; or one number for all its entries.
    response: NDArray
    #: The data that the constants leave.
    rest: NDArray

    @classmethod
    def fit(cls, problem: InverseProblem) -> "ConstantLevel":
        """Return the constants that fit best, within the bounds."""
        gain = problem.gain
        response = np.array([gain]) if gain else problem.N.K.apply_flat(_ones(problem))[0]
        constants = _best_constants(problem, response)
        if problem.bounds:
            ones = _ones(problem)[0]
            confined = (problem.bounds.confine(each * ones) for each in constants.real)
            constants = np.array([np.average(image, weights=ones) for image in confined])
        rest = flatten(problem.B) - constants[:, None] * response
        return cls(problem, constants, response, rest.reshape(problem.B.shape))

    @cached_property
    def unexplained(self) -> NDArray:
        """What each constant leaves of its b, over what it explains. Unlike squares, magnitudes cannot overflow."""
        weights = self.problem.weights
        roots = np.ones(self.problem.N.K.shape[0]) if weights is None else np.sqrt(weights.ravel())
        explained = np.abs(self.constants) * np.sum(np.abs(self.response) * roots)
        left = on_host(np.abs(flatten(self.rest)) @ roots)
        return np.divide(left, explained, out=np.ones(len(left)), where=left < explained)

    def lowered(self) -> "ConstantLevel":
        """Return the part of the best constants whose removal leaves a moderate level."""
        problem = self.problem
        varies = self.unexplained > _ROUNDING
        ratio = _LOWERED_IN_BOUNDS if problem.bounded else _LOWERED
        kept = varies * self.constants * np.minimum(ratio * self.unexplained, 1)
        rest = flatten(self.rest) * varies[:, None]
        if problem.weights is not None and not problem.gain:  # A guess at a gap does not follow the response.
            rest *= problem.weights.ravel() > 0
        rest = (rest + kept[:, None] * self.response).reshape(self.rest.shape)
        damp = self._flattening_damp()
        if damp and damp < problem.N.damp:
            problem = problem.at(damp)
        return ConstantLevel(problem, self.constants - kept, self.response, rest)

    def _flattening_damp(self) -> float | None:
        """Return a damp from which on total variation makes x constant. ADMM cannot take one that dwarfs the data.

        It does if the data's gradient is the divergence of a field that is nowhere longer than the damp. Sums along
        each axis in turn give such a field.
        """
        problem = self.problem
        bounds = problem.bounds
        if not isinstance(problem.prior, TotalVariation) or np.ndim(bounds.lower) or np.ndim(bounds.upper):
            return None
        weighted = self.rest if problem.weights is None else problem.weights * self.rest
        gradient = problem.N.K.apply_flat(weighted, adjoint=True).reshape(problem.N.dims)
        longest = 0.0
        for axis in range(gradient.ndim):
            means = gradient.mean(axis, keepdims=True)
            longest += np.abs(np.cumsum(gradient - means, axis)).max()
            gradient = means
        return 2 * longest

    def solve(self, run: Callable[[InverseProblem, Controls], Result], controls: Controls) -> Result:
        """Run a method on the problem for x less the constants, and return the result for x."""
        problem = self.problem
        levels = self.constants.reshape(-1, *[1] * len(problem.N.dims))
        if problem.used is not None:
            levels = levels * _ones(problem)
        bounds = problem.bounds.less(self.constants[0] if problem.used is None else levels[0])
        deflated = replace(problem, B=self.rest, bounds=bounds)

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


def _best_constants(problem: InverseProblem, response: NDArray) -> NDArray:
    N = problem.N
    B = flatten(problem.B)
    if problem.gain:
        return on_host(B.mean(axis=1, dtype=np.result_type(B.dtype, np.float64))) / problem.gain
    weighted = response if problem.weights is None else response * problem.weights.ravel()
    if norm(response) <= _LEAST_GAIN * N.data.detector.norm * math.sqrt(N.K.shape[1]) or not weighted.any():
        return np.zeros(len(B))
    return on_host(B @ weighted.conj()) / np.vecdot(weighted, response)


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
