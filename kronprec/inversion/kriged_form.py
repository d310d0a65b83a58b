"""Inference under a prior covariance C, on the side of the measurements. By Woodbury's identity,

damp² N⁻¹ = C − C Kᴴ G⁻¹ K C,   where G = K C Kᴴ + damp².
"""

import math
import sys
import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.bands import squared_rows
from kronprec._util.memory import check_block, check_room
from kronprec._util.threads import inner, norm
from kronprec.inversion.determinant import MOST_DENSE, Seed, estimated_log_det
from kronprec.inversion.kriging import Kriging, kriging_plan
from kronprec.inversion.sampled_form import DRAW_RTOL, PRODUCT_RTOL, SampledForm
from kronprec.inversion.variance_map import summed_squares
from kronprec.operators.base import Operator, as_operator, flatten, pieces
from kronprec.operators.products import total
from kronprec.preconditioners.inverse_factors import InverseFactor
from kronprec.preconditioners.measurements import Measurements
from kronprec.solvers.problem import Controls
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.covariance_roots import roots_of
from kronprec.structure.definiteness import INDEFINITE
from kronprec.structure.normal import Normal

#: A posterior is expected to take this many solves, and to be worth exact results that cost so many iterations.
EXPECTED_SOLVES = 16
_EXACT_ITERATIONS = 6000
#: The factor alone gives the evidence, for which the quadrature takes about so many.
_QUADRATURE_ITERATIONS = 1500
#: A draw from the prior may be too large by this share of the least variance of the noise.
_PRIOR_ERROR = 0.01
#: No solve can be asked for a smaller residual.
_LEAST_RTOL = 1e-14


def affords_exact_variances(measurements: Measurements) -> bool:
    """Each measurement then takes a product, and their triangular solves take twice as long as G's factor does."""
    return 3 * measurements.factor_cost + len(measurements.rows) <= _EXACT_ITERATIONS


class KrigedForm(SampledForm):
    """It is exact where G is cheap to factor, and otherwise takes draws."""

    def __init__(self, measurements: Measurements, N: Normal) -> None:
        """N has the weights, and the identity in place of C."""
        super().__init__(measurements.N, measurements.weights, N)
        self.problem = replace(self.problem, B=np.broadcast_to(measurements.dtype.type(), self.problem.B.shape))
        self._is_complex = measurements.dtype.kind == "c"
        self._measurements = measurements
        self._C = measurements.covariance.C

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging(self._measurements, EXPECTED_SOLVES)

    def _kriged(self, rows: NDArray, rtol: float) -> tuple[NDArray, NDArray]:
        """Return ``C Kᴴ G⁻¹`` times each row, and G⁻¹ times it."""
        result, Y = self._kriging.solve(rows, Controls(rtol=max(rtol, _LEAST_RTOL)))
        if not result.converged:
            message = f"A solve on the measurements did not converge in {result.iterations} iterations; raise damp."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return flatten(result.x), Y

    def solve(self, Z: NDArray, error: float = PRODUCT_RTOL) -> NDArray:
        if not len(Z):
            return Z
        prior = self._C.apply_flat(Z.astype(np.result_type(Z.dtype, np.float64), copy=False))
        # The difference may be smaller than its terms by G's condition number.
        rtol = error / self._measurements.condition
        explained = [self._kriged(self._measurements.K.apply_flat(part), rtol)[0] for part in self.batches(prior)]
        return (prior - np.concatenate(explained)).reshape(Z.shape) / self.N.damp**2

    @cached_property
    def _roots_of_parts(self) -> list[Operator] | None:
        least_noise = (self.N.damp / self._measurements.K.norm) ** 2
        return roots_of(self._measurements.covariance, _PRIOR_ERROR * least_noise)

    @property
    def _roots(self) -> list[Operator]:
        if self._roots_of_parts is not None:
            return self._roots_of_parts
        remedy = "give it as Kronecker terms that are each a covariance, or as a kernel that dies away within the grid"
        check_block("To draw from this covariance, its matrix", math.prod(self._C.shape), remedy)
        return [self._measurements.covariance.factored.root]

    @property
    def noise_size(self) -> int:
        return len(self._measurements.rows) + sum(R.shape[1] for R in self._roots)

    def draws(self, E: NDArray, error: float = DRAW_RTOL) -> NDArray:
        """By Matheron's rule: a draw from the prior, less its kriging from noisy measurements."""
        noise, *white = pieces(E, [len(self._measurements.rows), *(R.shape[1] for R in self._roots)])
        prior = total(R.apply_flat(each) for R, each in zip(self._roots, white, strict=True)) / self.N.damp
        rows = self._measurements.K.apply_flat(prior) + noise
        return (prior - self._kriged(rows, error * norm(noise) / norm(rows))[0]).reshape(-1, *self.N.dims)

    def objective(self, B: NDArray) -> float:
        """Return the minimum of ``Σ weights·|Kx − b|² + damp² xᴴC⁻¹x``, which is ``damp² bᴴG⁻¹b``."""
        rows = self._measurements.weighted(B)
        if self._is_worth_factoring(_QUADRATURE_ITERATIONS):
            return (self.N.damp * norm(self._measurements.cholesky.apply(rows))) ** 2
        return self.N.damp**2 * inner(rows, self._kriged(rows, PRODUCT_RTOL)[1])

    def log_det(self, seed: Seed) -> float:
        """Return ``log det(G / damp²)``."""
        measurements = self._measurements
        count = len(measurements.rows)
        scale = 2 * count * math.log(self.N.damp)
        if self._is_worth_factoring(_QUADRATURE_ITERATIONS):
            return -measurements.cholesky.log_det - scale
        inverse = self._kriging.inverse
        F = inverse if isinstance(inverse, InverseFactor) else measurements.vecchia()

        def multiply(Z: NDArray) -> NDArray:
            Y = F.apply(Z, adjoint=True)
            return F.apply(measurements.signal_product(Y) + self.N.damp**2 * Y)

        may_factor = count <= MOST_DENSE and measurements.factor_cost < math.inf
        found = estimated_log_det(multiply, count, F.unit_diagonal, seed, may_factor)
        return (-measurements.cholesky.log_det if found is None else found - F.log_det) - scale

    def _is_worth_factoring(self, iterations: float) -> bool:
        return self._measurements.factor_cost <= iterations and self._measurements.cholesky.is_definite

    def variance(self, B: Operator | None, rtol: float, seed: Seed) -> NDArray:
        """Subtract from the prior's variances what each whitened measurement explains, if that is affordable."""
        measurements = self._measurements
        count = len(measurements.rows)
        is_wanted = affords_exact_variances(measurements) or self._roots_of_parts is None
        if not (is_wanted and self._is_worth_factoring(sys.float_info.max)):
            return super().variance(B, rtol, seed)
        outputs = as_operator(sp.eye_array(self.N.K.shape[1], format="csr")) if B is None else B
        prior = Measurements(Normal.read(outputs, 0.0, "identity"), None, measurements.covariance).signal_diagonal()
        if prior is None and outputs.shape[0] > _EXACT_ITERATIONS:
            return super().variance(B, rtol, seed)
        if prior is None or outputs.shape[0] < count:  # It is shorter to go by the outputs.
            rows = (outputs.apply_flat(E, adjoint=True) for E in self._unit_vectors(outputs.shape[0]))
            return np.concatenate(list(map(self._exact_forms, rows)))
        whitened = (measurements.cholesky.apply(E, adjoint=True) for E in self._unit_vectors(count))
        spread = (self._C.apply_flat(measurements.K.apply_flat(Y, adjoint=True)) for Y in whitened)
        return self._unexplained(prior, summed_squares(map(outputs.apply_flat, spread)))

    def _exact_forms(self, Z: NDArray) -> NDArray:
        """Return ``zᴴN⁻¹z`` for each row z."""
        spread = self._C.apply_flat(Z)
        explained = squared_rows(self._measurements.cholesky.apply(self._measurements.K.apply_flat(spread)))
        return self._unexplained(np.vecdot(Z, spread).real, explained)

    def _unexplained(self, prior: NDArray, explained: NDArray) -> NDArray:
        """Return the posterior's variances. One that is negative by more than rounding shows that C is indefinite."""
        if np.any(explained - prior > math.sqrt(self._measurements.covariance.eps) * prior.max()):
            raise ValueError(INDEFINITE)
        return (prior - explained) / self.N.damp**2

    def freedom(self, rtol: float, seed: Seed) -> float:
        if not self._is_worth_factoring(_EXACT_ITERATIONS / 3):
            return super().freedom(rtol, seed)
        count = len(self._measurements.rows)
        return count - self.N.damp**2 * norm(self._measurements.cholesky.apply(np.eye(count))) ** 2

    def check_room(self, what: str, images: int, remedy: str) -> None:
        size = images * self.N.K.shape[1] * self.problem.dtype.itemsize
        check_room(what, kriging_plan(self._measurements, len(self.problem.B)).memory + size, remedy)
