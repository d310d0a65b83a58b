"""`posterior`: the covariance of a regularised solution, with its variances, samples and evidence."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.inversion.determinant import Seed, log_det, square_preconditioner
from kronprec.inversion.diagonal_form import DiagonalForm
from kronprec.inversion.factored_form import MOST_DENSE, MOST_WORK, QUICK_DENSE, FactoredForm, least_work
from kronprec.inversion.kriged_form import EXPECTED_SOLVES, KrigedForm, affords_exact_variances
from kronprec.inversion.kriging import prefers_measurements
from kronprec.inversion.objective import Objective, data_shape, image_weights, one_image
from kronprec.inversion.pseudodeterminant import pseudodeterminant
from kronprec.inversion.sampled_form import WORKING_IMAGES, CovarianceRoot, SampledForm
from kronprec.operators.base import Operator, OperatorLike, as_operator, describe, in_precision, owned, reshaped
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.measurements import Measurements
from kronprec.preconditioners.setup_cost import flops_per_iteration
from kronprec.solvers.problem import Progress
from kronprec.structure.covariance import Covariance
from kronprec.structure.covariance_operator import CovarianceOperator, check_alone, shape_for
from kronprec.structure.expression import RealLinear, as_real_linear
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.structure.real_form import ChangeOfVariables, RealForm
from kronprec.structure.weights import check_weights

#: A factor that takes at most this much work is ready about as soon as an iterative solve is.
_QUICK_WORK = 2**30
#: A larger one is computed once a solve has taken this many steps in vain, which cost about as much.
_TRIAL_STEPS = 100
#: A draw takes at least about this much of a factor's work, for each operation of a plain iteration.
_DRAW_WORK = 8
#: The error of standard deviations that cannot be exact.
_DEFAULT_RTOL = 0.05
#: K annihilates a constant if it shrinks it to this share of ‖K‖, which is about the rounding of single precision.
_LEAST_CONSTANT_GAIN = 1e-7
#: Past this condition number of the measurements' covariance, a prior that is cheap to factor is factored.
_MOST_CONDITION = 1e11

_SINGULAR = (
    "AᴴWA + damp²LᴴL is singular, or nearly so: the data does not fix the null space of the regularizer. Some x is "
    'seen by neither, so its variance is infinite. Measure more, raise damp, or add "identity" to the regularizer.'
)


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
        A linear operator, with the methods ``variance``, ``noise_variance``, ``freedom``, ``sample``, ``logdet``
        and ``log_evidence``.

    Raises
    ------
    ValueError
        If N is singular, as it is when the data does not fix the regulariser's null space, or if the regulariser is not
        quadratic.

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
    C = CovarianceOperator.read(owned(covariance), N.dims)
    if C is None:
        return Posterior(N, given)
    measurements = Measurements(N, given, C)
    return KrigedPosterior(measurements) if _is_kriged(measurements) else Posterior(N, given, C.factored)


def _is_kriged(measurements: Measurements) -> bool:
    """Tell whether inference is better on the measurements' side. On the other it is exact for any small N."""
    N = measurements.N
    C = measurements.covariance
    if ChangeOfVariables(N).converts:
        return False
    if N.K.shape[1] <= MOST_DENSE and not affords_exact_variances(measurements) and C.has_root:
        return False
    # Woodbury's identity loses as many digits as the measurements' covariance has in its condition number.
    is_only_side = N.damp > 0 and not C.is_cheap_to_factor
    keeps_digits = measurements.condition < _MOST_CONDITION or is_only_side
    return keeps_digits and prefers_measurements(measurements, EXPECTED_SOLVES)


def check_quadratic(quadratic: bool) -> None:
    """Refuse error bars for a problem that is not quadratic."""
    if not quadratic:
        raise ValueError(
            "Error bars need a quadratic problem: with bounds, Poisson noise, or a prior such as tv or l1, the "
            "solution is not linear in the data, and its errors are not Gaussian. Use a quadratic regularizer."
        )


def _first(results: Iterator[NDArray | None]) -> NDArray | None:
    return next((result for result in results if result is not None), None)


def _as_map(variances: NDArray, dims: Shape) -> NDArray:
    """Return positive variances in this shape. That of a complex entry is the sum of those of its two parts."""
    return np.maximum(variances.reshape(*dims, -1).sum(axis=-1), np.finfo(np.float64).tiny)


class Posterior(Operator, kind="posterior"):
    """The posterior covariance ``N⁻¹``, for ``N = AᴴWA + damp² LᴴL``. Call `posterior` to make one.

    It is a Hermitian operator of both PyLops and SciPy. A product ``post @ a`` is a solve with N, and all products
    reuse one set-up. The variance of a weighted sum ``a·x``, such as a star's flux, is ``a·(post @ a)``.

    The variances, the degrees of freedom and the determinant are exact if Fourier modes, cosines or a Kronecker product
    diagonalise N, as for a full grid or a separable or periodic blur. They are also exact if N is small or banded, as
    for splines and Whittaker smoothers with any weights. Otherwise they come from random draws.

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
        _ = self._solver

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

    @property
    def _solved_weights(self) -> NDArray | None:
        return self._variables.weights(self._weights)

    # N has up to three forms. Each quantity comes from the first of them that gives it.

    @cached_property
    def _diagonal_form(self) -> DiagonalForm | None:
        return DiagonalForm.find(self._N, lambda work: work > _QUICK_WORK and self._factors_within(work))

    def _factors_within(self, work: float) -> bool:
        """Tell whether N has a factor that takes no more work than that. Mostly its shape shows that it has none."""
        return least_work(self._N.dims) <= work and self._factorization is not None and self._factorization.work <= work

    @cached_property
    def _factorization(self) -> FactoredForm | None:
        """The factored form, before its factor is computed."""
        return FactoredForm.find(self._variables.N, self._solved_weights, self._N)

    @property
    def _factored_form(self) -> FactoredForm | None:
        form = self._factorization
        return form if form and form.is_definite else None

    @cached_property
    def _sampled_form(self) -> SampledForm:
        return SampledForm(self._variables.N, self._solved_weights, self._N)

    def _sampler(self, form: FactoredForm | SampledForm | None) -> SampledForm:
        """Return the sampled form, which solves by this one's factor if it has one."""
        if isinstance(form, FactoredForm):
            return SampledForm(self._variables.N, self._solved_weights, self._N, form)
        return self._sampled_form

    def _exact_forms(self) -> Iterator[DiagonalForm | FactoredForm]:
        if self._diagonal_form:
            yield self._diagonal_form
        if self._factored_form:
            yield self._factored_form

    @cached_property
    def _solver(self) -> FactoredForm | SampledForm:
        """The form that takes products. Finding it refuses a singular N."""
        N = self._N
        if N.floor:
            return self._sampled_form
        self._sampled_form.check_room("A posterior", 0, "take a smaller piece")
        if N.K.shape[0] + bool(N.damp) * N.penalty.rows < N.K.shape[1]:
            raise ValueError(_SINGULAR)
        if N.damp and N.penalty.name == "gradient":  # Its null space is the constants.
            gain = norm(N.K.apply_flat(np.ones((1, *N.dims)))) / math.sqrt(N.K.shape[1])
            if gain <= _LEAST_CONSTANT_GAIN * N.norm:
                raise ValueError(_SINGULAR)
            return self._sampled_form
        if self._diagonal_form or self._is_definite_by_a_solve():
            return self._sampled_form
        if not self._factored_form:  # A factor also serves a penalty that is too stiff for an iteration.
            raise ValueError(_SINGULAR)
        return self._factored_form

    def _is_definite_by_a_solve(self) -> bool:
        """Tell whether a solve shows it. Where a factor can decide, the solve is cut short, or not tried at all."""
        if not self._factors_within(MOST_WORK):
            return self._sampled_form.is_definite(None)
        return not self._factors_within(_QUICK_WORK) and self._sampled_form.is_definite(_TRIAL_STEPS)

    @cached_property
    def _determinant_preconditioner(self) -> Preconditioner:
        """A square preconditioner whose own determinant is known."""
        return self._diagonal_form.P if self._diagonal_form else square_preconditioner(self._N)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        X = self._solver.solve(self._variables.normal_rhs(stack))
        return in_precision(self._variables.solution(X), np.result_type(self.dtype, stack.dtype))

    def variance(self, rtol: float | None = None, seed: Seed = 0, *, of: OperatorLike | None = None) -> NDArray:
        """Return the posterior variance of each pixel, ``diag(N⁻¹)``, or of each entry of ``B x``, ``diag(B N⁻¹ Bᴴ)``.

        This takes the penalty for a true prior, so it includes the uncertainty of what the data does not determine.

        Parameters
        ----------
        rtol : float, optional
            The rms relative error of the standard deviations over the whole image, between 0 and 1. A small feature,
            such as one masked pixel, can be further off; lower `rtol` to resolve it. By default they are exact wherever
            they can be, and otherwise within 0.05. With an `rtol`, draws are also taken where they are quicker.
        seed : int, Generator or None
            Anything that ``numpy.random.default_rng`` takes. A number does not give the same stream as it does there,
            so the draws are independent of test data made with it.
        of : matrix or LinearOperator, optional
            B, with a column for each unknown. The forward operator gives the variances of the fit, a basis at new
            points those of a prediction, and a row of ones that of a sum.

        Returns
        -------
        ndarray
            In the shape of x, or of B's output. The variance of a complex pixel is the sum of those of its two parts.

        Warns
        -----
        AccuracyWarning
            If 5000 draws do not reach `rtol`.

        Examples
        --------
        >>> posterior(np.diag([1.0, 3.0]), 1.0).variance(of=np.array([[1.0, 1.0], [0.0, 3.0]])).round(6)
        array([0.6, 0.9])
        """
        tolerance = _DEFAULT_RTOL if rtol is None else rtol
        check.share("rtol", tolerance)
        B, dims = self._outputs(of)
        self._sampled_form.check_room("A map of variances", 0, "take a smaller piece")
        if rtol is not None and B is None and self._may_draw_sooner():
            return _as_map(self._sampled_form.variance_or(self._factored_variance, rtol, seed), dims)
        found = _first(form.variance(B) for form in self._exact_forms())
        if found is None:
            found = self._sampler(self._factored_form).variance(B, tolerance, seed)
        return _as_map(found, dims)

    def _may_draw_sooner(self) -> bool:
        """Tell whether N's only exact form is a factor that is not quick, and that no solve has needed."""
        is_iterated = self._solver is self._sampled_form and not isinstance(self._solver, KrigedForm)
        return is_iterated and not self._diagonal_form and not self._factors_within(_QUICK_WORK)

    def _factored_variance(self, draws: float) -> NDArray | None:
        """Return the exact variances, if they take less work than so many draws."""
        is_sooner = self._factors_within(draws * _DRAW_WORK * flops_per_iteration(self._N))
        return self._factored_form.variance(None) if is_sooner and self._factored_form else None

    def freedom(self, *, rtol: float = 0.01, seed: Seed = 0) -> float:
        """Return the fit's effective degrees of freedom, ``trace(N⁻¹ AᴴWA)``.

        It is the trace of the matrix that takes b to the fit, as used by generalised cross-validation and by AIC.

        Parameters
        ----------
        rtol : float
            Its relative error where it cannot be exact, between 0 and 1. That is two standard errors.
        seed : int, Generator or None
            As for `variance`.

        Returns
        -------
        float
            A complex unknown counts once, unless the problem is linear over the reals only.

        Warns
        -----
        AccuracyWarning
            If 5000 draws do not reach `rtol`.

        Examples
        --------
        >>> round(posterior(np.diag([1.0, 3.0]), 1.0).freedom(), 6)  # 1/2 + 9/10
        1.4
        """
        check.share("rtol", rtol)
        found = self._diagonal_form.freedom() if self._diagonal_form else None
        if found is not None:
            return found
        leverages = _first(form.variance(self._variables.N.K) for form in self._exact_forms())
        if leverages is None:
            return self._sampler(self._factored_form).freedom(rtol, seed)
        weights = self._solved_weights
        return float(leverages.sum() if weights is None else weights.ravel() @ leverages.ravel())

    def noise_variance(self, rtol: float = _DEFAULT_RTOL, seed: Seed = 0) -> NDArray:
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
        check.share("rtol", rtol)
        B, dims = self._outputs(None)
        self._sampled_form.check_room("A map of variances", 0, "take a smaller piece")
        found = self._diagonal_form.noise_variance(B) if self._diagonal_form else None
        if found is None and self.shape[0] <= QUICK_DENSE and self._factored_form:
            found = self._factored_form.noise_variance(B)
        return self.scatter(lambda E: E, rtol, seed) if found is None else _as_map(found, dims)

    def scatter(self, colour: CovarianceRoot, rtol: float, seed: Seed, progress: Progress | None = None) -> NDArray:
        """Return `noise_variance` for correlated noise, whose weighted form is `colour` applied to white noise.

        :meta private:
        """
        check.share("rtol", rtol)
        B, dims = self._outputs(None)
        return _as_map(self._sampler(self._solver).noise_variance(B, colour, rtol, seed, progress), dims)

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
        sampled = self._sampled_form
        sampled.check_room(f"Drawing {count} samples", count, "draw fewer at a time")
        form = self._diagonal_form or self._solver
        if form is sampled and len(self.dims) == 1 and self._N.K.shape[1] <= QUICK_DENSE:
            form = self._factored_form or sampled
        X = np.empty((count, *self._N.dims), sampled.problem.dtype)
        noise = sampled.white_noise(generator(seed), count, sampled.noise_size if form is sampled else X[0].size)
        for part, E in zip(sampled.batches(X), noise, strict=True):
            part[...] = form.draws(E if form is sampled else E.reshape(part.shape))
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
        r"""Return the log marginal likelihood ``log p(b)``, by which to compare damps, penalties and covariances.

        .. math:: b \sim \mathcal{N}(0, \; A C A^H / \mathrm{damp}^2 + W^{-1}),

        where C is the ``covariance``, or the inverse of ``LᴴL``. If L has a null space, of k dimensions, this is the
        restricted likelihood (REML): the prior is flat on that space, with density 1 in orthonormal coordinates. For
        real data with m measured entries, and the minimum q of ``‖Ax − b‖²_W + damp²‖Lx‖²``,

        .. math::

            2 \log p(b) = \log\det W + \log\det{}_+ (\mathrm{damp}^2 L^H L) - \log\det N - q - (m - k) \log 2\pi,

        where ``det₊`` is the product of the eigenvalues that are not zero. For complex data the right-hand side is
        ``log p(b)`` itself, with π in place of 2π. The error is half that of `logdet`.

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
            If the damp is 0, or if the regulariser's own determinant is out of reach.

        Examples
        --------
        >>> round(posterior(np.diag([1.0, 3.0]), 1.0).log_evidence([1.0, 3.0]), 4)
        -4.0357
        """
        N = self._N.simplified()
        variables = self._variables
        if not N.damp:
            raise ValueError("log_evidence needs a proper prior on some part of x, and so a positive damp.")
        B = one_image("b", check.with_nans("b", b), variables.given.dimsd, "log_evidence")
        if np.isinf(B).any():
            raise ValueError("b holds infinity; set those entries to NaN to leave them out.")
        weights = np.ones(B.shape[1:]) if self._weights is None else self._weights
        if (np.isnan(B) & (weights > 0)).any():
            fewer = check_weights(weights * ~np.isnan(B[0]))
            return self._with_weights(fewer).log_evidence(b, seed=seed)
        B = variables.data(np.where(weights > 0, B, 0))
        B = B.astype(np.result_type(B.dtype, np.float64))
        converted = variables.weights(weights)
        assert converted is not None
        prior = pseudodeterminant(N.penalty)
        objective = self._least_objective(B, converted)
        # A complex entry is two real ones, each of half the variance.
        parts = 2 if "c" in (B.dtype.kind, self._sampled_form.problem.dtype.kind) else 1
        measured = converted[converted > 0]
        nullity = N.K.shape[1] - prior.rank
        constant = (measured.size - nullity) * math.log(2 * math.pi / parts) - np.log(measured).sum()
        log_det_ratio = self._log_det(seed) - prior.log - 2 * prior.rank * math.log(N.damp)
        return float(-parts / 2 * (objective + constant + log_det_ratio))

    def _with_weights(self, weights: NDArray) -> "Posterior":
        return Posterior(self._variables.given, weights, self._covariance)

    def _least_objective(self, B: NDArray, weights: NDArray) -> float:
        if not self._diagonal_form and self._factored_form:
            return self._factored_form.least_objective(np.sqrt(weights) * B[0])
        return self._sampled_form.least_objective(B, self._determinant_preconditioner)

    def _log_det(self, seed: Seed) -> float:
        """Return ``log det N``, in the variables that it is solved in."""
        self._sampled_form.check_room("The log determinant", WORKING_IMAGES, "take a smaller piece")
        if not self._diagonal_form and self._factored_form:
            return self._factored_form.log_det()
        return log_det(self._N, self._determinant_preconditioner, seed, self._covariance)

    def _outputs(self, of: OperatorLike | None) -> tuple[Operator | None, Shape]:
        """Return the map from the variables that N is solved in to ``of @ x``, and the shape of that.

        None is the identity. If those variables are real and imaginary parts, so are the map's outputs.
        """
        variables = self._variables
        B = self._covariance.root if self._covariance else None
        dims = self.dims
        if of is not None:
            given = as_operator(of, "of")
            if given.shape[1] != self.shape[0]:
                raise ValueError(f"of has {given.shape[1]} columns, but x has {self.shape[0]} entries.")
            given = as_real_linear(given)
            if isinstance(given, RealLinear) and self._N.dtype.kind == "c":
                raise ValueError("of is linear over the reals only, but x is complex; give a complex-linear operator.")
            dims = given.dimsd
            B = given if B is None else reshaped(given, self.dims, dims).dot(B)
        if B is not None and (variables.complex_x or isinstance(B, RealLinear)):
            B = RealForm(B, (variables.complex_x, True))
        return B, dims

    def __repr__(self) -> str:
        return f"<Posterior of {describe(self.dims)} unknowns; damp {self._damp:.3g}>"


class KrigedPosterior(Posterior, kind="kriged posterior"):
    """One under a covariance that is not factored. Its unknowns are x itself, and its only form is the kriged one."""

    _prior: Operator
    _diagonal_form = None
    _factorization = None

    def __init__(self, measurements: Measurements) -> None:
        self._prior = measurements.covariance.C
        self._measurements = measurements
        super().__init__(measurements.N, measurements.weights)
        if self._prior.dtype.kind == "c":
            self.dtype = np.result_type(self.dtype, np.complex64)

    def stored(self) -> tuple[object, ...]:
        return *super().stored(), self._prior

    def restore(self, *data: Any) -> None:
        *common, self._prior = data
        super().restore(*common)

    @cached_property
    def _measurements(self) -> Measurements:
        C = CovarianceOperator.read(self._prior, self.dims)
        assert C
        return Measurements(self._variables.given, self._weights, C)

    @cached_property
    def _sampled_form(self) -> KrigedForm:
        return KrigedForm(self._measurements, self._N)

    def logdet(self, seed: Seed = 0) -> float:
        return self._log_det(seed) - self._measurements.covariance.factored.log_det()

    def _with_weights(self, weights: NDArray) -> Posterior:
        return KrigedPosterior(replace(self._measurements, weights=weights.astype(np.float64)))

    def _least_objective(self, B: NDArray, weights: NDArray) -> float:
        return self._sampled_form.objective(B)

    def _log_det(self, seed: Seed) -> float:
        """Return ``log det CN``."""
        return self._sampled_form.log_det(seed) + 2 * self.shape[0] * math.log(self._damp)
