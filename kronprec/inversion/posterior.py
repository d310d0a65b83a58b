"""`posterior`: the covariance of a regularised solution, with its variances, samples and evidence."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.inversion import variance_map
from kronprec.inversion.determinant import DiagonalForm, Seed, log_det, square_preconditioner
from kronprec.inversion.engine import Engine, minimize
from kronprec.inversion.objective import Objective, data_shape, image_weights, one_image
from kronprec.inversion.plan import outline
from kronprec.operators.base import Operator, OperatorLike, describe, flatten, in_precision, owned
from kronprec.operators.products import Matrix
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.problem import Controls, InverseProblem, Progress, Setups
from kronprec.solvers.result import ConvergenceWarning
from kronprec.structure.covariance import Covariance
from kronprec.structure.covariance_operator import CovarianceOperator, check_alone, shape_for
from kronprec.structure.matrix import dense_normal
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.structure.real_form import ChangeOfVariables
from kronprec.structure.sizes import equilibrated
from kronprec.structure.weights import check_weights
from kronprec.svd.accuracy import AccuracyWarning

#: A batch holds about this many numbers. Larger batches save calls, and take more memory.
_BATCH_ENTRIES = 2**17
#: A map of variances takes at most this many draws. Each costs a solve, and the error falls only as their square root.
_MOST_DRAWS = 5000
#: A set-up is expected to serve this many solves. More would justify a more expensive preconditioner.
_EXPECTED_SOLVES = 8
#: A map of variances holds this many images while it is denoised.
_WORKING_IMAGES = 20
#: The tolerance of a product, which the user takes for exact.
_PRODUCT_RTOL = 1e-8
#: The tolerance of a draw. It saves iterations, and is still far below any sampling error.
_DRAW_RTOL = 1e-4
#: From this condition number on, N counts as singular: rounding would leave its inverse only a few digits.
_SINGULAR_CONDITION = 1e13
#: Up to this many unknowns, N's eigenvalues show whether it is singular sooner than a solve does.
_MOST_FOR_EIGENVALUES = 400
#: K annihilates a constant if it shrinks it to this share of ‖K‖, which is about the rounding of single precision.
_LEAST_CONSTANT_GAIN = 1e-7
#: A random vector lies in the range of N if a solve leaves a relative residual below this.
_RANGE_RESIDUAL = 1e-4

#: Applies F to a stack of white noise, which gives noise of covariance ``F Fᴴ``.
CovarianceRoot = Callable[[NDArray], NDArray]
Rows = TypeVar("Rows", NDArray, range)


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
    r"""Return the posterior covariance of a quadratic problem's solution, as an operator.

    .. math:: N^{-1} = (A^H W A + \mathrm{damp}^2 \, L^H L)^{-1},

    where W is the diagonal matrix of the `weights`. It is the covariance of x given b, if the noise is Gaussian and the
    penalty is taken for a Gaussian prior. It does not depend on b. The posterior mean is what `solve` returns for the
    same arguments.

    Parameters
    ----------
    A : matrix or LinearOperator
        The forward operator. A bare matrix is copied, and an operator is kept by reference.
    damp : float
        The regularisation parameter.
    regularizer : {"identity", "gradient", "laplacian"}, matrix, LinearOperator, or a list of those
        The operator L. A list is stacked.
    weights : array_like, optional
        The true inverse variance of each entry of b. 0 means not measured. By default the noise has variance 1.
    dims, dimsd : tuple of int, optional
        The shapes of x and of b as images, if `A` does not have them.
    covariance : KroneckerSum, list of matrices, matrix or LinearOperator, optional
        The prior covariance C of x, as for `solve`. ``C⁻¹`` then takes the place of ``LᴴL``.

    Returns
    -------
    Posterior
        A linear operator, with the methods ``variance``, ``noise_variance``, ``sample``, ``logdet`` and
        ``log_evidence``.

    Raises
    ------
    ValueError
        If N is singular, or if the regulariser is not quadratic.

    Examples
    --------
    >>> post = posterior(np.diag([1.0, 3.0]), 1.0)
    >>> post.variance().round(6)
    array([0.5, 0.1])
    """
    check_quadratic(Objective.read(regularizer, None, "gaussian", 0.0).quadratic)
    check_alone(covariance, regularizer)
    dims = shape_for(A, dims, covariance)
    dimsd = dimsd if weights is None else data_shape(A, np.asarray(weights), dims, dimsd)
    N = Normal.read(owned(A), damp, regularizer, dims, dimsd)
    given = image_weights(weights, np.zeros(N.dimsd, bool), "posterior")
    C = CovarianceOperator.read(covariance, N.dims)
    return Posterior(N, given, C.factored if C else None)


def check_quadratic(quadratic: bool) -> None:
    """Refuse error bars for a problem that is not quadratic."""
    if not quadratic:
        raise ValueError(
            "Error bars need a quadratic problem: with bounds, Poisson noise, or a prior such as tv or l1, the "
            "solution is not linear in the data, and its errors are not Gaussian. Use a quadratic regularizer."
        )


def _least_objective(problem: InverseProblem) -> float:
    """Return the minimum of ``Σ weights·|Kx − b|² + damp²‖Lx‖²``. Its error is of second order in that of x."""
    result = minimize(problem, Controls(rtol=_PRODUCT_RTOL, xtol=_DRAW_RTOL))
    white = problem.whitened()
    if result.reason == "maxiter":
        warnings.warn("The solve for the evidence did not converge; raise damp.", ConvergenceWarning, stacklevel=3)
    misfit = white.N.K.apply_flat(result.x) - flatten(white.B)
    return norm(misfit) ** 2 + (white.N.damp * norm(white.N.penalty.forward(result.x))) ** 2


class Posterior(Operator, kind="posterior"):
    """The posterior covariance ``N⁻¹``, for ``N = AᴴWA + damp² LᴴL``. Call `posterior` to make one.

    It is a Hermitian operator of both PyLops and SciPy. A product ``post @ a`` is a solve with N, and all products
    reuse one set-up. The variance of a weighted sum ``a·x``, such as a star's flux, is ``a·(post @ a)``.

    If Fourier modes, cosines or a Kronecker product diagonalise N, its variances, samples and determinant are exact,
    and need no solve. That covers a full grid, a separable or periodic blur, and in double precision up to 1024 real
    unknowns on one axis. Otherwise they come from random draws.

    Attributes
    ----------
    dims : tuple of int
        The shape of x. So is ``dimsd``.
    shape : (int, int)
        The shape of N as a matrix.
    dtype : numpy.dtype
        The type of N's entries.

    Examples
    --------
    >>> post = posterior(np.diag([1.0, 3.0]), 1.0)
    >>> a = np.ones(2)
    >>> float(np.round(a @ (post @ a), 6))  # The variance of x[0] + x[1].
    0.6
    """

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
        self._variables = ChangeOfVariables(N, covariance)
        dtype = np.result_type(self._N.K.dtype, self._N.penalty.dtype)
        super().__init__(N.dims, N.dims, np.result_type(dtype, np.complex64) if self._variables.complex_x else dtype)
        self.clinear = not self._variables.complex_x
        self._check_definite()

    def stored(self) -> tuple[object, ...]:
        return self._K, self._damp, self._regularizer, self._shapes, self._weights, self._covariance, self.dtype

    def restore(self, *data: Any) -> None:
        self._K, self._damp, self._regularizer, self._shapes, self._weights, self._covariance, dtype = data
        super().__init__(self._shapes[0], self._shapes[0], dtype)

    @cached_property
    def _variables(self) -> ChangeOfVariables:
        """The change of variables. It is not stored, so it is found again after unpickling."""
        return ChangeOfVariables(Normal.read(self._K, self._damp, self._regularizer, *self._shapes), self._covariance)

    @cached_property
    def _N(self) -> Normal:
        """N with its weights, in the variables that it is solved in."""
        return self._variables.N.weighted(self._variables.weights(self._weights))

    @cached_property
    def _problem(self) -> InverseProblem:
        """The problem for one batch of draws, with no data."""
        N = self._variables.N
        blank = np.broadcast_to(0.0, (self._batch_size, *N.dimsd))
        return InverseProblem(N, blank, self._variables.weights(self._weights))

    @cached_property
    def _setups(self) -> Setups:
        return Setups()

    def _engine(self, rtol: float | None) -> Engine:
        """Return the engine for a tolerance, which decides the method. All engines share their set-ups."""
        problem = self._problem.with_normal_rhs(
            np.broadcast_to(self._problem.dtype.type(), (self._batch_size, *self._N.dims))
        )
        return self._setups.get(
            rtol, lambda: Engine(problem, Controls(rtol=rtol, setups=self._setups), _EXPECTED_SOLVES)
        )

    @cached_property
    def _diagonal_form(self) -> DiagonalForm | None:
        return DiagonalForm.find(self._N)

    @cached_property
    def _determinant_preconditioner(self) -> Preconditioner:
        """A square preconditioner whose own determinant is known."""
        return self._diagonal_form.P if self._diagonal_form else square_preconditioner(self._N)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        X = np.concatenate(
            [self._solve(part, _PRODUCT_RTOL) for part in self._batches(self._variables.normal_rhs(stack))]
        )
        return in_precision(self._variables.solution(X), np.result_type(self.dtype, stack.dtype))

    def variance(self, rtol: float = 0.05, seed: Seed = 0) -> NDArray:
        """Return the posterior variance of each pixel, ``diag(N⁻¹)``.

        This takes the penalty for a true prior, so it includes the uncertainty of what the data does not determine.

        Parameters
        ----------
        rtol : float
            The rms relative error of the standard deviations over the whole image, between 0 and 1. A small feature,
            such as one masked pixel, can be further off; lower `rtol` to resolve it.
        seed : int, Generator or None
            Anything that ``numpy.random.default_rng`` takes. A number does not give the same stream as it does there,
            so the draws are independent of test data made with it.

        Returns
        -------
        ndarray
            In the shape of x. The variance of a complex pixel is the sum of those of its two parts.

        Warns
        -----
        AccuracyWarning
            If 5000 draws do not reach `rtol`.
        """
        exact = self._exact_variances(DiagonalForm.variance, rtol)
        if exact is not None:
            return exact
        size = self._N.K.shape[0] + self._N.penalty.rows
        return self._sampled_variances(self._root, size, rtol, seed)

    def noise_variance(self, rtol: float = 0.05, seed: Seed = 0) -> NDArray:
        """Return the variance that the noise alone causes in each pixel, ``diag(N⁻¹ AᴴWA N⁻¹)``.

        That is how the solution scatters between repeated measurements. It leaves out the bias of the regularisation.

        Parameters
        ----------
        rtol : float
            The rms relative error of the standard deviations, as for `variance`.
        seed : int, Generator or None
            As for `variance`.

        Returns
        -------
        ndarray
            In the shape of x.

        Warns
        -----
        AccuracyWarning
            If 5000 draws do not reach `rtol`.

        Examples
        --------
        >>> posterior(np.diag([1.0, 3.0]), 1.0).noise_variance().round(6)
        array([0.25, 0.09])
        """
        exact = self._exact_variances(DiagonalForm.noise_variance, rtol)
        return self.scatter(lambda E: E, rtol, seed) if exact is None else exact

    def scatter(self, colour: CovarianceRoot, rtol: float, seed: Seed, progress: Progress | None = None) -> NDArray:
        """Return `noise_variance` for correlated noise, whose weighted form is `colour` applied to white noise.

        :meta private:
        """

        def root(E: NDArray) -> NDArray:
            return self._data_root(colour(E.reshape(-1, *self._N.dimsd)))

        return self._sampled_variances(root, self._N.K.shape[0], rtol, seed, progress)

    def sample(self, count: int, seed: Seed = None) -> NDArray:
        """Return random draws from ``Normal(0, N⁻¹)``. Add the solution to each, to get a posterior sample.

        Parameters
        ----------
        count : int
            The number of draws.
        seed : int, Generator or None
            As for `variance`. By default each call gives new draws.

        Returns
        -------
        ndarray
            In the shape of x, with a trailing axis of length `count`.

        Examples
        --------
        >>> posterior(np.diag([1.0, 3.0]), 1.0).sample(5, seed=0).shape
        (2, 5)
        """
        count = check.integer("count", count, 1)
        self._check_room(f"Drawing {count} samples", count, "draw fewer at a time")
        X = np.empty((count, *self._N.dims), self._problem.dtype)
        form = self._diagonal_form
        noise = self._white_noise(generator(seed), count, self._N.K.shape[1] if form else 0)
        for part, E in zip(self._batches(X), noise, strict=True):
            part[...] = form.P.factor(E.reshape(part.shape)) if form else self._solve(self._root(E), _DRAW_RTOL)
        return np.moveaxis(self._variables.solution(X), 0, -1)

    def logdet(self, seed: Seed = 0) -> float:
        """Return ``log det N``.

        Where it cannot be exact, it is estimated by preconditioned stochastic Lanczos quadrature. The standard error
        is at most 0.003 for each unknown, and below 0.5 in all for up to 8192 unknowns.

        Parameters
        ----------
        seed : int, Generator or None
            As for `variance`.

        Returns
        -------
        float

        Warns
        -----
        AccuracyWarning
            If the quadrature does not converge. The result is then too large.

        References
        ----------
        S. Ubaru, J. Chen and Y. Saad, Fast estimation of tr(f(A)) via stochastic Lanczos quadrature, SIAM Journal on
        Matrix Analysis and Applications 38, 2017.

        Examples
        --------
        >>> round(posterior(np.diag([1.0, 3.0]), 1.0).logdet(), 4)  # log(2 · 10)
        2.9957
        """
        prior = self._covariance.log_det() * (1 + self._variables.complex_x) if self._covariance else 0.0
        return self._log_det(seed) - prior

    def log_evidence(self, b: ArrayLike, *, seed: Seed = 0) -> float:
        r"""Return the log marginal likelihood ``log p(b)``, by which to compare damps and covariances.

        .. math:: b \sim \mathcal{N}(0, \; A C A^H / \mathrm{damp}^2 + W^{-1}),

        where C is the ``covariance``, or else the identity. The error is half that of `logdet`.

        Parameters
        ----------
        b : array_like
            The data: a flat vector or an image. An entry that is NaN, or of weight 0, is left out.
        seed : int, Generator or None
            As for `variance`. With one fixed number, the result varies smoothly with the damp and the covariance.

        Returns
        -------
        float

        Raises
        ------
        ValueError
            If the prior is not proper: the damp is 0, or the regulariser is not the identity.

        Examples
        --------
        >>> round(posterior(np.diag([1.0, 3.0]), 1.0).log_evidence([1.0, 3.0]), 4)
        -4.0357
        """
        N = self._N.simplified()
        variables = self._variables
        if N.penalty.name != "identity" or not N.damp:
            raise ValueError("log_evidence needs a proper prior: a positive damp, with a covariance or the identity.")
        B = one_image("b", check.with_nans("b", b), variables.given.dimsd, "log_evidence")
        if np.isinf(B).any():
            raise ValueError("b holds infinity; set those entries to NaN to leave them out.")
        weights = np.ones(B.shape[1:]) if self._weights is None else self._weights
        if (np.isnan(B) & (weights > 0)).any():
            fewer = check_weights(weights * ~np.isnan(B[0]))
            return Posterior(variables.given, fewer, self._covariance).log_evidence(b, seed=seed)
        B = variables.data(np.where(weights > 0, B, 0))
        B = B.astype(np.result_type(B.dtype, np.float64))
        problem = replace(self._problem, B=B, P=self._determinant_preconditioner)
        converted = variables.weights(weights)
        assert converted is not None
        measured = converted[converted > 0]
        # A complex entry is two real ones, each of half the variance.
        parts = 2 if problem.dtype.kind == "c" else 1
        noise_log_det = np.log(2 * np.pi / parts / measured).sum()
        log_det_ratio = self._log_det(seed) - N.K.shape[1] * math.log(N.damp**2)
        return float(-parts / 2 * (_least_objective(problem) + noise_log_det + log_det_ratio))

    def _log_det(self, seed: Seed) -> float:
        """Return ``log det N``, in the variables that it is solved in."""
        self._check_room("The log determinant", _WORKING_IMAGES, "take a smaller piece")
        return log_det(self._N, self._determinant_preconditioner, seed, self._covariance)

    def _exact_variances(
        self, variances: Callable[[DiagonalForm, list[Matrix] | None], NDArray | None], rtol: float
    ) -> NDArray | None:
        """Return the variances from the diagonal form, if N has one that gives them."""
        check.share("rtol", rtol)
        self._check_room("A map of variances", 0, "take a smaller piece")
        outputs = self._covariance.factors(0.5) if self._covariance else None
        found = variances(self._diagonal_form, outputs) if self._diagonal_form else None
        return None if found is None else np.maximum(found, np.finfo(np.float64).tiny).reshape(self.dims)

    def _root(self, E: NDArray) -> NDArray:
        """Return ``AᴴW^½e + damp·Lᴴf`` for each row ``[e, f]``. Of white noise it makes noise with covariance N."""
        N = self._N
        rows = self._N.K.shape[0]
        return self._data_root(E[:, :rows]) + N.damp * N.penalty.backward(E[:, rows:]).reshape(-1, *self._N.dims)

    def _data_root(self, E: NDArray) -> NDArray:
        return self._N.K.apply_flat(E, adjoint=True).reshape(-1, *self._N.dims)

    def _sampled_variances(
        self, root: CovarianceRoot, size: int, rtol: float, seed: Seed, progress: Progress | None = None
    ) -> NDArray:
        """Return the variances of ``N⁻¹ root(e)``, for a white e of this size."""
        check.share("rtol", rtol)
        self._check_room("A map of variances", _WORKING_IMAGES, "take a smaller piece")
        rng = generator(seed)

        def solved(batches: Iterator[NDArray], error: float) -> Iterator[NDArray]:
            return (self._variables.pixels(self._solve(root(E), error)) for E in batches)

        def drawn(count: int) -> Iterator[NDArray]:
            return solved(self._white_noise(rng, count, size), rtol / 5)

        parts = self.dims + (2,) * self._variables.complex_x
        for count, estimate, error in variance_map.variances(drawn, parts, self._is_complex):
            draws_to_come = min(count * (error / rtol) ** 2 / 4, _MOST_DRAWS) if error > rtol else 0
            if size <= max(2 * count, draws_to_come):
                break  # A solve for each unit vector takes no longer, and is exact.
            if progress:
                progress(min((rtol / max(error, rtol)) ** 2, 1.0))
            if error > rtol and count >= _MOST_DRAWS:
                message = f"After {count} draws the standard deviations' error is {error:.2g}, above rtol={rtol:g}."
                warnings.warn(message, AccuracyWarning, stacklevel=3)
            if error <= rtol or count >= _MOST_DRAWS:
                return self._summed(estimate)
        exact = variance_map.summed_squares(solved(self._unit_vectors(size), min(rtol / 10, _DRAW_RTOL)))
        return self._summed(np.maximum(exact, np.finfo(np.float64).tiny))

    def _summed(self, variances: NDArray) -> NDArray:
        """Return the variance of each pixel. That of a complex one is the sum of those of its two parts."""
        return variances.sum(axis=-1) if self._variables.complex_x else variances

    def _solve(self, Z: NDArray, error: float) -> NDArray:
        return self._engine(error).solve_normal(Z, error, error, "raise damp") if len(Z) else Z

    def _check_room(self, what: str, images: int, remedy: str) -> None:
        """Refuse work that has no room for so many images beside a solve."""
        size = images * self._N.K.shape[1] * self._problem.dtype.itemsize
        check_room(what, outline(self._problem, Controls(), _EXPECTED_SOLVES).memory + size, remedy)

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
        if N.damp and N.penalty.name == "gradient":  # Its null space is the constants.
            return norm(N.K.apply_flat(np.ones((1, *N.dims)))) > _LEAST_CONSTANT_GAIN * N.norm * math.sqrt(N.K.shape[1])
        if self._diagonal_form is not None:
            return True
        scaled, scales = equilibrated(N, None) or (N, 1.0)
        if N.K.shape[1] <= _MOST_FOR_EIGENVALUES:
            values = np.linalg.eigvalsh(dense_normal(scaled))
            return bool(values[-1] < _SINGULAR_CONDITION * values[0])
        # A random vector lies in the range of no singular matrix.
        Z = generator().standard_normal((1, *N.dims))
        normal_rhs = (Z / scales).astype(np.result_type(self._problem.dtype, np.float64))
        with np.errstate(all="ignore"):
            X = self._engine(None).solve(self._problem.with_normal_rhs(normal_rhs), Controls()).x / scales
            is_solved = norm(scaled.product(X) - Z) < _RANGE_RESIDUAL * norm(Z)
            return is_solved and norm(X) * scaled.norm**2 < _SINGULAR_CONDITION * norm(Z)

    @property
    def _is_complex(self) -> bool:
        return self._problem.dtype.kind == "c"

    @property
    def _batch_size(self) -> int:
        return max(_BATCH_ENTRIES // max(self._N.K.shape), 1)

    def _batches(self, stack: Rows) -> Iterator[Rows]:
        return (stack[start : start + self._batch_size] for start in range(0, max(len(stack), 1), self._batch_size))

    def _unit_vectors(self, size: int) -> Iterator[NDArray]:
        return (np.eye(len(rows), size, rows.start, self._problem.dtype) for rows in self._batches(range(size)))

    def _white_noise(self, rng: np.random.Generator, count: int, size: int = 0) -> Iterator[NDArray]:
        size = size or self._N.K.shape[0] + self._N.penalty.rows
        for rows in self._batches(range(count)):
            E = rng.standard_normal((len(rows), size * (1 + self._is_complex))).view(self._problem.dtype)
            yield E / math.sqrt(2) if self._is_complex else E

    def __repr__(self) -> str:
        return f"<Posterior of {describe(self.dims)} unknowns; damp {self._damp:.3g}>"
