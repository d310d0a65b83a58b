"""The covariance of a regularised solution."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.inversion import probing
from kronprec.inversion.determinant import DiagonalForm, log_det, square_preconditioner
from kronprec.inversion.engine import Engine, minimize
from kronprec.inversion.objective import Objective, check_weights, data_shape, image_weights, one_image
from kronprec.inversion.plan import outline
from kronprec.operators.base import Operator, OperatorLike, describe, flatten, in_precision, owned
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.problem import Controls, InverseProblem, Progress, Setups
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.covariance import Covariance, check_alone, read_covariance, shape_for
from kronprec.structure.matrix import dense_normal
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.structure.real_form import Fields
from kronprec.structure.sizes import equilibrated
from kronprec.svd.accuracy import AccuracyWarning

#: A batch holds about this many numbers, which bounds the memory.
_BATCH = 2**17
_MOST_DRAWS = 5000
#: A set-up is expected to serve this many solves. A map of variances holds this many images while it is denoised.
_SOLVES, _MAPS = 8, 20
#: The relative error of a product, and of a draw.
_PRODUCT, _DRAW = 1e-8, 1e-4
#: From this condition number N counts as singular. Up to so many unknowns its eigenvalues tell, sooner than a solve.
_SINGULAR = 1e13
_DENSE = 400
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
    covariance: OperatorLike | Sequence[OperatorLike] | None = None,
) -> "Posterior":
    """Return the operator ``N⁻¹ = (AᴴWA + damp² LᴴL)⁻¹``, with its variances, draws, log det and evidence.

    The arguments are those of `solve`. The weights are true inverse variances, so with none the noise has variance 1.
    The variance of a sum ``a·x``, such as a star's flux, is ``a @ (post @ a)``.

    Returns
    -------
    LinearOperator
        With the methods `variance`, `noise_variance`, `sample`, `logdet` and `log_evidence`.

    References
    ----------
    S. Ubaru, J. Chen and Y. Saad, Fast estimation of tr(f(A)) via stochastic Lanczos quadrature, SIAM Journal on Matrix
    Analysis and Applications 38, 2017.

    Examples
    --------
    >>> posterior(np.diag([1.0, 3.0]), 1.0).variance().round(6)
    array([0.5, 0.1])
    """
    check_quadratic(Objective.read(regularizer, None, "gaussian", 0.0).quadratic)
    check_alone(covariance, regularizer)
    dims = shape_for(A, dims, covariance)
    dimsd = dimsd if weights is None else data_shape(A, np.asarray(weights), dims, dimsd)
    N = Normal.read(owned(A), damp, regularizer, dims, dimsd)
    given = image_weights(weights, np.zeros(N.dimsd, bool), "posterior")
    return Posterior(N, given, read_covariance(covariance, N.dims))


def check_quadratic(quadratic: bool) -> None:
    if not quadratic:
        raise ValueError(
            "Error bars need a quadratic problem: with bounds, Poisson noise, or a prior such as tv or l1, the "
            "solution is not linear in the data, and its errors are not Gaussian. Use a quadratic regularizer."
        )


def _least_squares(problem: InverseProblem) -> float:
    """Return the least ``Σ weights·|Kx − b|² + damp²‖Lx‖²``. Its error is of second order in that of x."""
    result = minimize(problem, Controls(rtol=_PRODUCT, xtol=_DRAW))
    white = problem.whitened()
    if result.reason == "maxiter":
        warnings.warn("The solve for the evidence did not converge; raise damp.", ConvergenceWarning, stacklevel=3)
    misfit = white.N.K.apply_flat(result.x) - flatten(white.B)
    return norm(misfit) ** 2 + (white.N.damp * norm(white.N.penalty.forward(result.x))) ** 2


class Posterior(Operator, kind="posterior"):
    """What `posterior` returns. A product is a solve."""

    _K: Operator
    _damp: float
    _regularizer: Regularizer
    #: The shapes of x and of b.
    _shapes: tuple[Shape, Shape]
    _weights: NDArray | None
    _covariance: Covariance | None

    def __init__(self, N: Normal, weights: NDArray | None, covariance: Covariance | None = None) -> None:
        self._K = N.K
        self._damp = N.damp
        self._regularizer = N.regularizer
        self._shapes = N.dims, N.dimsd
        self._weights = None if weights is None else weights.astype(np.float64)
        self._covariance = covariance
        self._fields = Fields(N, covariance)
        dtype = np.result_type(self._N.K.dtype, self._N.penalty.dtype)
        super().__init__(N.dims, N.dims, np.result_type(dtype, np.complex64) if self._fields.complex_x else dtype)
        self.clinear = not self._fields.complex_x
        self._check_definite()

    def stored(self) -> tuple[Any, ...]:
        return self._K, self._damp, self._regularizer, self._shapes, self._weights, self._covariance, self.dtype

    def restore(self, *data: Any) -> None:
        self._K, self._damp, self._regularizer, self._shapes, self._weights, self._covariance, dtype = data
        super().__init__(self._shapes[0], self._shapes[0], dtype)

    @cached_property
    def _fields(self) -> Fields:
        """It is read again after pickling."""
        return Fields(Normal.read(self._K, self._damp, self._regularizer, *self._shapes), self._covariance)

    @cached_property
    def _N(self) -> Normal:
        """N with its weights, in the variables that it is solved in."""
        return self._fields.N.weighted(self._fields.weights(self._weights))

    @cached_property
    def _problem(self) -> InverseProblem:
        """That of one batch of draws."""
        N = self._fields.N
        blank = np.broadcast_to(0.0, (self._batch, *N.dimsd))
        return InverseProblem(N, blank, self._fields.weights(self._weights))

    @cached_property
    def _setups(self) -> Setups:
        return Setups()

    def _engine(self, rtol: float | None) -> Engine:
        """Return that for a tolerance, which decides the method. They share their set-ups."""
        problem = self._problem.forced(np.broadcast_to(self._problem.dtype.type(), (self._batch, *self._N.dims)))
        return self._setups.get(rtol, lambda: Engine(problem, Controls(rtol=rtol, setups=self._setups), _SOLVES))

    @cached_property
    def _form(self) -> DiagonalForm | None:
        return DiagonalForm.find(self._N)

    @cached_property
    def _square(self) -> Preconditioner:
        """The preconditioner for the determinant."""
        return self._form.P if self._form else square_preconditioner(self._N)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        X = np.concatenate([self._solve(part, _PRODUCT) for part in self._batches(self._fields.forces(stack))])
        return in_precision(self._fields.solution(X), np.result_type(self.dtype, stack.dtype))

    def variance(self, rtol: float = 0.05, seed: Any = 0) -> NDArray:
        """Return ``diag(N⁻¹)`` as an image. `rtol` is the rms relative error of its square root."""
        exact = self._exactly(DiagonalForm.variance, rtol)
        size = self._N.K.shape[0] + self._N.penalty.rows
        return self._diagonal(self._root, size, rtol, seed) if exact is None else exact

    def noise_variance(self, rtol: float = 0.05, seed: Any = 0) -> NDArray:
        """Return ``diag(N⁻¹ AᴴWA N⁻¹)``: how the solution scatters between captures."""
        exact = self._exactly(DiagonalForm.noise_variance, rtol)
        return self.scatter(lambda E: E, rtol, seed) if exact is None else exact

    def scatter(self, colour: Colour, rtol: float, seed: Any, progress: Progress | None = None) -> NDArray:
        """Return `noise_variance` where ``W^½`` times the noise is not white. It is no part of the public interface."""

        def root(E: NDArray) -> NDArray:
            return self._data_root(colour(E.reshape(-1, *self._N.dimsd)))

        return self._diagonal(root, self._N.K.shape[0], rtol, seed, progress)

    def sample(self, count: int, seed: Any = None) -> NDArray:
        """Return draws from Normal(0, N⁻¹), on a trailing axis. Add the solution to each."""
        count = check.integer("count", count, 1)
        self._check_room(f"Drawing {count} samples", count, "draw fewer at a time")
        X = np.empty((count, *self._N.dims), self._problem.dtype)
        form = self._form
        noise = self._white(generator(seed), count, self._N.K.shape[1] if form else 0)
        for part, E in zip(self._batches(X), noise, strict=True):
            part[...] = form.P.factor(E.reshape(part.shape)) if form else self._solve(self._root(E), _DRAW)
        return np.moveaxis(self._fields.solution(X), 0, -1)

    def logdet(self, seed: Any = 0) -> float:
        """Return ``log det N``, with a standard error of at most 0.003 for each unknown, and mostly far less."""
        prior = self._covariance.log_det() * (1 + self._fields.complex_x) if self._covariance else 0.0
        return self._log_det(seed) - prior

    def log_evidence(self, b: ArrayLike, *, seed: Any = 0) -> float:
        """Return ``log p(b)``, for ``x ~ Normal(0, C / damp²)`` and noise of variance ``1 / weights``.

        C is the `covariance` or the identity. An entry that is NaN, or of weight 0, was not measured and is left out.
        The error is half that of `logdet`, and with one `seed` it moves smoothly with the damp and the covariance.
        """
        N = self._N.simplified()
        fields = self._fields
        if N.penalty.name != "identity" or not N.damp:
            raise ValueError("log_evidence needs a proper prior: a positive damp, with a covariance or the identity.")
        B = one_image("b", check.with_nans("b", b), fields.given.dimsd, "log_evidence")
        if np.isinf(B).any():
            raise ValueError("b holds infinity; set those entries to NaN to leave them out.")
        weights: Any = np.ones(B.shape[1:]) if self._weights is None else self._weights
        if (np.isnan(B) & (weights > 0)).any():
            fewer = check_weights(weights * ~np.isnan(B[0]))
            return Posterior(fields.given, fewer, self._covariance).log_evidence(b, seed=seed)
        B = fields.data(np.where(weights > 0, B, 0))
        weights = fields.weights(weights)
        problem = replace(self._problem, B=B.astype(np.result_type(B.dtype, np.float64)), P=self._square)
        measured = weights[weights > 0]
        # A complex entry is two real ones, each of half the variance.
        halves = 1 + (problem.dtype.kind == "c")
        noise = np.log(2 * np.pi / halves / measured).sum()
        volume = self._log_det(seed) - N.K.shape[1] * math.log(N.damp**2)
        return float(-halves / 2 * (_least_squares(problem) + noise + volume))

    def _log_det(self, seed: Any) -> float:
        """Return that of N in the variables that it is solved in."""
        self._check_room("The log det", _MAPS, "take a smaller piece")
        return log_det(self._N, self._square, seed, self._covariance)

    def _exactly(self, variances: Callable[[DiagonalForm, Any], NDArray | None], rtol: float) -> NDArray | None:
        """Return the variances from the diagonal form, if N has one that gives them."""
        check.share("rtol", rtol)
        self._check_room("A map of variances", 0, "take a smaller piece")
        outputs = self._covariance.factors(0.5) if self._covariance else None
        found = variances(self._form, outputs) if self._form else None
        return None if found is None else np.maximum(found, np.finfo(np.float64).tiny).reshape(self.dims)

    def _root(self, E: NDArray) -> NDArray:
        """Return ``AᴴW^½e + damp·Lᴴf`` for each row ``[e, f]``. Of white noise it makes noise with covariance N."""
        N = self._N
        rows = self._N.K.shape[0]
        return self._data_root(E[:, :rows]) + N.damp * N.penalty.backward(E[:, rows:]).reshape(-1, *self._N.dims)

    def _data_root(self, E: NDArray) -> NDArray:
        return self._N.K.apply_flat(E, adjoint=True).reshape(-1, *self._N.dims)

    def _diagonal(self, root: Colour, size: int, rtol: float, seed: Any, progress: Progress | None = None) -> NDArray:
        """Return the variances of ``N⁻¹ root(e)``, for a white e of this size."""
        check.share("rtol", rtol)
        self._check_room("A map of variances", _MAPS, "take a smaller piece")
        rng = generator(seed)

        def solved(batches: Iterator[NDArray], error: float) -> Iterator[NDArray]:
            return (self._fields.pixels(self._solve(root(E), error)) for E in batches)

        def drawn(count: int) -> Iterator[NDArray]:
            return solved(self._white(rng, count, size), rtol / 5)

        parts = self.dims + (2,) * self._fields.complex_x
        for count, estimate, error in probing.variances(drawn, parts, self._circular):
            if size <= 2 * count or (error > rtol and size <= min(count * (error / rtol) ** 2 / 4, _MOST_DRAWS)):
                break  # Every unit vector takes no longer than the draws to come, and is exact.
            if progress:
                progress(min((rtol / max(error, rtol)) ** 2, 1.0))
            if error > rtol and count >= _MOST_DRAWS:
                message = f"After {count} draws the deviations' error is {error:.2g}, above rtol={rtol:g}."
                warnings.warn(message, AccuracyWarning, stacklevel=3)
            if error <= rtol or count >= _MOST_DRAWS:
                return self._summed(estimate)
        exact = probing.summed_squares(solved(self._units(size), min(rtol / 10, _DRAW)))
        return self._summed(np.maximum(exact, np.finfo(np.float64).tiny))

    def _summed(self, variances: NDArray) -> NDArray:
        """A complex pixel's variance is that of both its parts."""
        return variances.sum(axis=-1) if self._fields.complex_x else variances

    def _solve(self, Z: NDArray, error: float) -> NDArray:
        return self._engine(error).divide(Z, error, error, "raise damp") if len(Z) else Z

    def _check_room(self, what: str, images: int, remedy: str) -> None:
        """Refuse work that has no room for so many images beside a solve."""
        size = images * self._N.K.shape[1] * self._problem.dtype.itemsize
        check_room(what, outline(self._problem, Controls(), _SOLVES).memory + size, remedy)

    def _check_definite(self) -> None:
        if not (self._N.floor or self._is_definite()):
            raise ValueError(
                "AᴴWA + damp²LᴴL is singular, or nearly so: some x is seen by neither the data nor the regularizer, "
                'so its variance is infinite. Raise damp, or add "identity" to the regularizer.'
            )

    def _is_definite(self) -> bool:
        self._check_room("A posterior", 0, "take a smaller piece")
        N = self._N
        if N.K.shape[0] + bool(N.damp) * N.penalty.rows < N.K.shape[1]:
            return False
        if N.damp and N.penalty.name == "gradient":  # Only a constant escapes the penalty.
            return norm(N.K.apply_flat(np.ones((1, *N.dims)))) > 1e-7 * N.norm * math.sqrt(N.K.shape[1])
        if self._form is not None:
            return True
        even, scales = equilibrated(N, None) or (N, 1.0)
        if N.K.shape[1] <= _DENSE:
            values = np.linalg.eigvalsh(dense_normal(even))
            return bool(values[-1] < _SINGULAR * values[0])
        # A random vector lies in the range of no singular matrix.
        Z = generator().standard_normal((1, *N.dims))
        force = (Z / scales).astype(np.result_type(self._problem.dtype, np.float64))
        with np.errstate(all="ignore"):
            X = self._engine(None).solve(self._problem.forced(force), Controls()).x / scales
            return norm(even.product(X) - Z) < 1e-4 * norm(Z) and norm(X) * even.norm**2 < _SINGULAR * norm(Z)

    @property
    def _circular(self) -> bool:
        return self._problem.dtype.kind == "c"

    @property
    def _batch(self) -> int:
        return max(_BATCH // max(self._N.K.shape), 1)

    def _batches(self, stack: Any) -> Iterator[Any]:
        return (stack[start : start + self._batch] for start in range(0, max(len(stack), 1), self._batch))

    def _units(self, size: int) -> Iterator[NDArray]:
        return (np.eye(len(rows), size, rows.start, self._problem.dtype) for rows in self._batches(range(size)))

    def _white(self, rng: np.random.Generator, count: int, size: int = 0) -> Iterator[NDArray]:
        size = size or self._N.K.shape[0] + self._N.penalty.rows
        for rows in self._batches(range(count)):
            E = rng.standard_normal((len(rows), size * (1 + self._circular))).view(self._problem.dtype)
            yield E / math.sqrt(2) if self._circular else E

    def __repr__(self) -> str:
        return f"<Posterior of {describe(self.dims)} unknowns; damp {self._damp:.3g}>"
