"""The covariance of a regularised solution."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._cg import conjugate_gradients
from kronprec._operator import Operator, OperatorLike, describe, flatten
from kronprec._random import generator
from kronprec._threads import add, inners, norm
from kronprec.inversion import probing
from kronprec.inversion.objective import Objective, check_weights, one_image
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.choice.rules import choose_preconditioner
from kronprec.preconditioners.masked import with_mask
from kronprec.solvers.problem import Progress
from kronprec.solvers.result import ConvergenceWarning
from kronprec.solvers.stopping import Settling
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.svd.accuracy import AccuracyWarning

#: A batch holds about this many numbers, which bounds the memory.
_BATCH = 2**17
_MOST_ITERATIONS, _MOST_DRAWS = 10_000, 5000
#: The relative error of a product, and of a draw.
_PRODUCT, _DRAW = 1e-8, 1e-4
#: Up to this many unknowns, a dense log det is faster than the probes for a standard error of so much per unknown.
_DENSE, _LOG_ERROR = 3000, 0.003
#: Noise whose covariance is ``F Fᴴ``: F, for a stack of data.
Colour = Callable[[NDArray], NDArray]


def posterior(
    A: OperatorLike,
    damp: float,
    *,
    regularizer: Regularizer = "identity",
    weights: ArrayLike | None = None,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> "Posterior":
    """Return the operator ``N⁻¹ = (AᴴWA + damp² LᴴL)⁻¹``, with its variances, draws and log det.

    The arguments are those of `solve`. The weights are true inverse variances, so with none the noise has variance 1.
    The variance of a sum ``a·x``, such as a star's flux, is ``a @ (post @ a)``.

    Examples
    --------
    >>> posterior(np.diag([1.0, 3.0]), 1.0).variance().round(6)
    array([0.5, 0.1])
    """
    check_quadratic(Objective.read(regularizer, None, "gaussian", 0.0).quadratic)
    N, given = Normal.read(A, damp, regularizer, dims, dimsd), None
    if weights is not None:
        given = check_weights(weights)
        given = one_image("weights", given, N.dimsd, "posterior")[0] if given.ndim else np.full(N.dimsd, given)
    return Posterior(N, given)


def check_quadratic(quadratic: bool) -> None:
    if not quadratic:
        raise ValueError(
            "Error bars need a quadratic problem: with bounds, Poisson noise, or a prior such as tv or l1, the "
            "solution is not linear in the data, and its errors are not Gaussian. Use a quadratic regularizer."
        )


class Posterior(Operator):
    """What `posterior` returns. A product is a preconditioned solve."""

    def __init__(self, N: Normal, weights: NDArray | None) -> None:
        self._K, self._damp, self._regularizer, self._weights = N.K, N.damp, N.regularizer, weights
        self._shapes, self._N = (N.dims, N.dimsd), N.weighted(weights)
        super().__init__(N.dims, N.dims, np.result_type(N.K.dtype, N.penalty.dtype, np.float64))
        self._check_definite()

    @cached_property
    def _N(self) -> Normal:
        """It is read again after pickling."""
        return Normal.read(self._K, self._damp, self._regularizer, *self._shapes).weighted(self._weights)

    @cached_property
    def _P(self) -> Preconditioner:
        P = choose_preconditioner(self._N, 8)
        return P if self._weights is None else with_mask(P, self._N, self._weights > 0)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return np.concatenate([self._solve(part, _PRODUCT) for part in self._batches(stack)])

    def apply_real(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self.apply(stack)

    def variance(self, rtol: float = 0.05, seed: Any = 0) -> NDArray:
        """Return ``diag(N⁻¹)`` as an image. `rtol` is the rms relative error of its square root."""
        return self._diagonal(self._root, self._N.K.shape[0] + self._N.penalty.rows, rtol, seed)

    def noise_variance(self, rtol: float = 0.05, seed: Any = 0) -> NDArray:
        """Return ``diag(N⁻¹ AᴴWA N⁻¹)``: how the solution scatters between captures."""
        return self.scatter(lambda E: E, rtol, seed)

    def scatter(self, colour: Colour, rtol: float, seed: Any, progress: Progress | None = None) -> NDArray:
        """Return `noise_variance` where ``W^½`` times the noise is not white. It is no part of the public interface."""

        def root(E: NDArray) -> NDArray:
            return self._data_root(colour(E.reshape(-1, *self._N.dimsd)))

        return self._diagonal(root, self._N.K.shape[0], rtol, seed, progress)

    def sample(self, count: int, seed: Any = None) -> NDArray:
        """Return draws from Normal(0, N⁻¹), on a trailing axis. Add the solution to each."""
        noise = self._white(generator(seed), check.integer("count", count, 1))
        return np.moveaxis(np.concatenate([self._solve(self._root(E), _DRAW) for E in noise]), 0, -1)

    def logdet(self, seed: Any = 0) -> float:
        """Return ``log det N``, with a standard error of at most 0.003 for each unknown."""
        size, rng, logs = self.shape[0], generator(seed), list[float]()
        if size <= _DENSE:
            columns = (self._N.product(E.reshape(-1, *self.dims)) for E in self._units(size))
            return float(np.linalg.slogdet(flatten(np.concatenate(list(columns))))[1])
        while len(logs) < 6 or np.std(logs, ddof=1) > _LOG_ERROR * math.sqrt(len(logs)):
            Z = rng.choice([-1.0, 1.0], (min(self._batch, 16), *self.dims)).astype(self.dtype)
            found, settled = probing.mean_logs(self._N.product, Z, _MOST_ITERATIONS // 4)
            logs += found.tolist()
            if not settled:
                warnings.warn("logdet did not converge, and is too large; raise damp.", AccuracyWarning, stacklevel=2)
                break
        return size * float(np.mean(logs))

    def _root(self, E: NDArray) -> NDArray:
        """Return ``AᴴW^½e + damp·Lᴴf`` for each row ``[e, f]``. Of white noise it makes noise with covariance N."""
        N, rows = self._N, self._N.K.shape[0]
        return self._data_root(E[:, :rows]) + N.damp * N.penalty.backward(E[:, rows:]).reshape(-1, *self.dims)

    def _data_root(self, E: NDArray) -> NDArray:
        return self._N.K.apply_flat(E, adjoint=True).reshape(-1, *self.dims)

    def _diagonal(self, root: Colour, size: int, rtol: float, seed: Any, progress: Progress | None = None) -> NDArray:
        """Return the variances of ``N⁻¹ root(e)``, for a white e of this size."""
        if not check.positive("rtol", rtol) < 1:
            raise ValueError(f"rtol must lie between 0 and 1, not {rtol}.")
        rng = generator(seed)

        def squares(batches: Iterator[NDArray], error: float) -> NDArray:
            return sum((np.abs(self._solve(root(E), error)) ** 2).sum(axis=0) for E in batches)  # type: ignore[return-value]

        def drawn(count: int) -> NDArray:
            return squares(self._white(rng, count, size), rtol / 5)

        for count, estimate, error in probing.variances(drawn, self.dims, self._circular):
            if size <= 2 * count or (error > rtol and size <= min(count * (error / rtol) ** 2 / 4, _MOST_DRAWS)):
                break  # Every unit vector takes no longer than the draws to come, and is exact.
            if progress:
                progress(min((rtol / max(error, rtol)) ** 2, 1.0))
            if error > rtol and count >= _MOST_DRAWS:
                message = f"After {count} draws the deviations' error is {error:.2g}, above rtol={rtol:g}."
                warnings.warn(message, AccuracyWarning, stacklevel=3)
            if error <= rtol or count >= _MOST_DRAWS:
                return estimate
        parts = (1, 1j)[: 1 + (self._N.K.real_input and self.dtype.kind == "c")]
        exact = squares((part * E for E in self._units(size) for part in parts), min(rtol / 10, _DRAW))
        return np.maximum(exact, np.finfo(np.float64).tiny)

    def _solve(self, Z: NDArray, error: float) -> NDArray:
        X, converged = self._iterate(Z, error)
        if not converged:
            warnings.warn("A solve with N did not converge; raise damp.", ConvergenceWarning, stacklevel=2)
        return X.real if self._N.K.real_input else X

    def _iterate(self, Z: NDArray, error: float) -> tuple[NDArray, bool]:
        """Run one CG on the whole stack, until both x and the residual are within this share."""
        Z = (Z.real if self._N.K.real_input else Z).astype(np.result_type(Z.dtype, self.dtype), order="C")
        sizes = np.sqrt(inners(flatten(Z), flatten(Z))).reshape(-1, *[1] * len(self.dims))
        R, X, settling = Z / np.where(sizes > 0, sizes, 1), np.zeros_like(Z), Settling(0.0)
        steps = conjugate_gradients(lambda D: (self._N.product(D), D), self._P.precondition, R, 1e-14)
        for _ in range(_MOST_ITERATIONS):
            try:
                length, D = next(steps)
            except StopIteration as end:
                return X * sizes, end.value
            add(X, D, length)
            settling.allowed = error * norm(X)
            if settling.after(length * norm(D)) and norm(R) <= error * math.sqrt(len(R)):
                return X * sizes, True
        return X * sizes, False

    def _check_definite(self) -> None:
        N = self._N
        if N.damp and N.penalty.name == "identity":
            return
        if N.damp and N.penalty.name == "gradient":  # Only a constant escapes the penalty.
            definite = norm(N.K.apply_flat(np.ones((1, *self.dims)))) > 1e-7 * N.norm * math.sqrt(self.shape[0])
        else:  # A random vector lies in the range of no singular matrix.
            Z = generator().standard_normal((1, *self.dims))
            with np.errstate(all="ignore"):
                X = self._iterate(Z, 1e-6)[0]
                definite = norm(N.product(X) - Z) < 1e-4 * norm(Z) and norm(X) * N.norm**2 < 1e13 * norm(Z)
        if not definite:
            raise ValueError(
                "AᴴWA + damp²LᴴL is singular, or nearly so: some x is seen by neither the data nor the regularizer, "
                'so its variance is infinite. Raise damp, or add "identity" to the regularizer.'
            )

    @property
    def _circular(self) -> bool:
        return self.dtype.kind == "c" and not self._N.K.real_input

    @property
    def _batch(self) -> int:
        return max(_BATCH // max(self._N.K.shape), 1)

    def _batches(self, stack: Any) -> Iterator[Any]:
        return (stack[start : start + self._batch] for start in range(0, max(len(stack), 1), self._batch))

    def _units(self, size: int) -> Iterator[NDArray]:
        return (np.eye(len(rows), size, rows.start, self.dtype) for rows in self._batches(range(size)))

    def _white(self, rng: np.random.Generator, count: int, size: int = 0) -> Iterator[NDArray]:
        size = size or self._N.K.shape[0] + self._N.penalty.rows
        for rows in self._batches(range(count)):
            E = rng.standard_normal((len(rows), size * (1 + (self.dtype.kind == "c")))).view(self.dtype)
            yield E / math.sqrt(2) if self._circular else E

    def __repr__(self) -> str:
        return f"<Posterior of {describe(self.dims)} unknowns; damp {self._damp:.3g}>"
