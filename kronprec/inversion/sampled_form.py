"""Inference for any N, by solves: variances and traces from random draws."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from kronprec._util.memory import check_room
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.inversion import variance_map
from kronprec.inversion.determinant import Seed
from kronprec.inversion.engine import Engine, minimize
from kronprec.inversion.factored_form import FactoredForm
from kronprec.inversion.plan import outline
from kronprec.operators.base import Operator, flatten
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.problem import Controls, InverseProblem, Progress, Setups
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.normal import Normal
from kronprec.structure.real_form import RealForm
from kronprec.structure.sizes import equilibrated
from kronprec.svd.accuracy import AccuracyWarning

#: A batch holds about this many numbers. Larger batches save calls, and take more memory.
_BATCH_ENTRIES = 2**17
#: A map of variances takes at most this many draws. Each costs a solve, and the error falls only as their square root.
_MOST_DRAWS = 5000
#: A set-up is expected to serve this many solves. More would justify a more expensive preconditioner.
_EXPECTED_SOLVES = 8
#: A map of variances holds this many images while it is denoised.
WORKING_IMAGES = 20
#: The tolerance of a product, which the user takes for exact.
PRODUCT_RTOL = 1e-8
#: The tolerance of a draw. It saves iterations, and is still far below any sampling error.
DRAW_RTOL = 1e-4
#: From this condition number on, N counts as singular: rounding would leave its inverse only a few digits.
_SINGULAR_CONDITION = 1e13
#: A random vector lies in the range of N if a solve leaves a relative residual below this.
_RANGE_RESIDUAL = 1e-4
#: A trace takes at least this many draws, so that their scatter says something of its error.
_LEAST_DRAWS = 10

#: Applies F to a stack of white noise, which gives noise of covariance ``F Fᴴ``.
CovarianceRoot = Callable[[NDArray], NDArray]
#: Returns exact variances if they take less time than so many draws.
Sooner = Callable[[float], NDArray | None]
Rows = TypeVar("Rows", NDArray, range)


class SampledForm:
    """N⁻¹ by solves, which all share one set-up. They are iterative, unless a `factor` is given."""

    def __init__(
        self, unweighted: Normal, weights: NDArray | None, N: Normal, factor: FactoredForm | None = None
    ) -> None:
        self.N = N
        self._factor = factor
        self._batch_size = max(_BATCH_ENTRIES // max(N.K.shape), 1)
        #: The problem for one batch of draws, with no data.
        self.problem = InverseProblem(unweighted, np.broadcast_to(0.0, (self._batch_size, *N.dimsd)), weights)
        self._is_complex = self.problem.dtype.kind == "c"
        self._setups = Setups()

    def _engine(self, rtol: float | None) -> Engine:
        """Return the engine for a tolerance, which decides the method. All engines share their set-ups."""
        blank = np.broadcast_to(self.problem.dtype.type(), (self._batch_size, *self.N.dims))
        problem = self.problem.with_normal_rhs(blank)
        controls = Controls(rtol=rtol, setups=self._setups)
        return self._setups.get(rtol, lambda: Engine(problem, controls, _EXPECTED_SOLVES))

    def solve(self, Z: NDArray, error: float = PRODUCT_RTOL) -> NDArray:
        """Return N⁻¹ times a stack."""
        if not len(Z):
            return Z
        if self._factor:
            return self._factor.solve(Z)
        engine = self._engine(error)
        return np.concatenate([engine.solve_normal(part, error, error, "raise damp") for part in self.batches(Z)])

    @property
    def noise_size(self) -> int:
        """The entries of the white noise that one draw takes."""
        return self.N.K.shape[0] + self.N.penalty.rows

    def draws(self, E: NDArray, error: float = DRAW_RTOL) -> NDArray:
        """Turn a stack of white noise into one with covariance N⁻¹."""
        return self.solve(self._root(E), error)

    def least_objective(self, B: NDArray, P: Preconditioner) -> float:
        """Return the minimum of ``Σ weights·|Kx − b|² + damp²‖Lx‖²``. Its error is of second order in that of x."""
        problem = replace(self.problem, B=B, P=P)
        result = minimize(problem, Controls(rtol=PRODUCT_RTOL, xtol=DRAW_RTOL))
        white = problem.whitened()
        if result.reason == "maxiter":
            warnings.warn("The solve for the evidence did not converge; raise damp.", ConvergenceWarning, stacklevel=3)
        misfit = white.N.K.apply_flat(result.x) - flatten(white.B)
        return norm(misfit) ** 2 + (white.N.damp * norm(white.N.penalty.forward(result.x))) ** 2

    def variance(self, B: Operator | None, rtol: float, seed: Seed) -> NDArray:
        """Return ``diag(B N⁻¹ Bᴴ)``, where None is the identity."""
        if B is None or B.shape[0] * rtol**2 > 1 / 2:
            return self._variances(B, self.draws, self.noise_size, rtol, seed)
        # A solve for each row is exact, and plain draws would take more.
        rows = (B.apply_flat(E, adjoint=True) for E in self._unit_vectors(B.shape[0]))
        return np.concatenate([self._quadratic_forms(Z, DRAW_RTOL) for Z in rows])

    def variance_or(self, sooner: Sooner, rtol: float, seed: Seed) -> NDArray:
        """Return ``diag(N⁻¹)`` from draws, unless the exact one comes `sooner` than those that are still needed."""
        return self._variances(None, self.draws, self.noise_size, rtol, seed, sooner=sooner)

    def noise_variance(
        self, B: Operator | None, colour: CovarianceRoot, rtol: float, seed: Seed, progress: Progress | None = None
    ) -> NDArray:
        """Return the variances of ``B x`` under noise whose weighted form is `colour` applied to white noise."""

        def scatter(E: NDArray, error: float) -> NDArray:
            return self.solve(self._data_root(colour(E.reshape(-1, *self.N.dimsd))), error)

        return self._variances(B, scatter, self.N.K.shape[0], rtol, seed, progress)

    def freedom(self, rtol: float, seed: Seed) -> float:
        """Return ``trace(K N⁻¹ Kᴴ)`` by Hutchinson's estimator, with a relative standard error below half of `rtol`."""
        self.check_room("The degrees of freedom", 0, "take a smaller piece")
        size = self.N.K.shape[0]
        tolerance = min(rtol / 10, DRAW_RTOL)
        rng = generator(seed)
        values = np.empty(0)
        while 2 * max(len(values), _LEAST_DRAWS) < size:
            for rows in self.batches(range(max(len(values) // 2, _LEAST_DRAWS))):
                signs = rng.choice([-1.0, 1.0], (len(rows), size))
                values = np.append(values, self._quadratic_forms(self._data_root(signs), tolerance))
            error = 2 * values.std(ddof=1) / math.sqrt(len(values))
            if error <= rtol * values.mean():
                return float(values.mean())
            if len(values) >= _MOST_DRAWS:
                message = f"After {len(values)} draws the error is {error / values.mean():.2g}, above rtol={rtol:g}."
                warnings.warn(message, AccuracyWarning, stacklevel=3)
                return float(values.mean())
        return float(sum(self._quadratic_forms(self._data_root(E), tolerance).sum() for E in self._unit_vectors(size)))

    def _quadratic_forms(self, Z: NDArray, error: float) -> NDArray:
        """Return ``zᴴN⁻¹z`` for each z of a stack."""
        Z = Z.reshape(-1, *self.N.dims).astype(np.result_type(Z.dtype, self.problem.dtype), copy=False)
        return np.vecdot(flatten(Z), flatten(self.solve(Z, error))).real

    def _root(self, E: NDArray) -> NDArray:
        """Return ``AᴴW^½e + damp·Lᴴf`` for each row ``[e, f]``. Of white noise it makes noise with covariance N."""
        N = self.N
        rows = self.N.K.shape[0]
        return self._data_root(E[:, :rows]) + N.damp * N.penalty.backward(E[:, rows:]).reshape(-1, *self.N.dims)

    def _data_root(self, E: NDArray) -> NDArray:
        return self.N.K.apply_flat(E, adjoint=True).reshape(-1, *self.N.dims)

    def _variances(
        self,
        B: Operator | None,
        draws: Callable[[NDArray, float], NDArray],
        size: int,
        rtol: float,
        seed: Seed,
        progress: Progress | None = None,
        sooner: Sooner = lambda _: None,
    ) -> NDArray:
        """Return the variances of B times the `draws`, which are made to some error from white noise of this size."""
        self.check_room("A map of variances", WORKING_IMAGES, "take a smaller piece")
        if B is not None and B.dtype.kind == "c" and not self._is_complex:  # Each part has a variance of its own.
            return self._variances(RealForm(B, (False, True)), draws, size, rtol, seed, progress).sum(axis=-1)
        rng = generator(seed)
        dims = self.N.dims if B is None else B.dimsd

        def solved(batches: Iterator[NDArray], error: float) -> Iterator[NDArray]:
            for E in batches:
                X = draws(E, error)
                yield X if B is None else B.apply_flat(X).reshape(-1, *dims)

        def drawn(count: int) -> Iterator[NDArray]:
            return solved(self.white_noise(rng, count, size), rtol / 5)

        for count, estimate, error in variance_map.variances(drawn, dims, self._is_complex):
            needed = count * (error / rtol) ** 2  # If the error falls as the root of the count.
            exact = sooner(needed - count)
            if exact is not None:
                return exact
            if size <= max(2 * count, min(needed / 4, _MOST_DRAWS)):
                break  # A solve for each unit vector takes no longer, and is exact.
            if progress:
                progress(min((rtol / max(error, rtol)) ** 2, 1.0))
            if error > rtol and count >= _MOST_DRAWS:
                message = f"After {count} draws the standard deviations' error is {error:.2g}, above rtol={rtol:g}."
                warnings.warn(message, AccuracyWarning, stacklevel=4)
            if error <= rtol or count >= _MOST_DRAWS:
                return estimate
        return variance_map.summed_squares(solved(self._unit_vectors(size), min(rtol / 10, DRAW_RTOL)))

    def check_room(self, what: str, images: int, remedy: str) -> None:
        """Refuse work that has no room for so many images beside a solve."""
        size = images * self.N.K.shape[1] * self.problem.dtype.itemsize
        check_room(what, outline(self.problem, Controls(), _EXPECTED_SOLVES).memory + size, remedy)

    def is_definite(self, maxiter: int | None) -> bool:
        """Tell whether a solve shows a random vector to lie in N's range, as it would for no singular matrix."""
        N = self.N
        scaled, scales = equilibrated(N, None) or (N, 1.0)
        Z = generator().standard_normal((1, *N.dims))
        normal_rhs = (Z / scales).astype(np.result_type(self.problem.dtype, np.float64))
        with np.errstate(all="ignore"):
            X = self._engine(None).solve(self.problem.with_normal_rhs(normal_rhs), Controls(maxiter=maxiter)).x / scales
            is_solved = norm(scaled.product(X) - Z) < _RANGE_RESIDUAL * norm(Z)
            return is_solved and norm(X) * scaled.norm**2 < _SINGULAR_CONDITION * norm(Z)

    def batches(self, stack: Rows) -> Iterator[Rows]:
        return (stack[start : start + self._batch_size] for start in range(0, max(len(stack), 1), self._batch_size))

    def _unit_vectors(self, size: int) -> Iterator[NDArray]:
        return (np.eye(len(rows), size, rows.start, self.problem.dtype) for rows in self.batches(range(size)))

    def white_noise(self, rng: np.random.Generator, count: int, size: int) -> Iterator[NDArray]:
        for rows in self.batches(range(count)):
            E = rng.standard_normal((len(rows), size * (1 + self._is_complex))).view(self.problem.dtype)
            yield E / math.sqrt(2) if self._is_complex else E
