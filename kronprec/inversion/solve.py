"""`solve`: regularised inversion with any operator, which chooses the method and the damp."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape, conformed
from kronprec._util.device_array import on_host, place_of
from kronprec._util.inpainting import filled
from kronprec.inversion.engine import Engine, unstarted
from kronprec.inversion.gradients import is_for_another_library, solved_for_another_library
from kronprec.inversion.least_squares import (
    fell_short,
    read_controls,
    read_noise_norm,
    read_preconditioner,
    stack_callback,
)
from kronprec.inversion.objective import AnyRegularizer, Noise, Objective, data_shape
from kronprec.inversion.parameter_choice.discrepancy import corrected_damp
from kronprec.inversion.parameter_choice.rules import RULES, Rule
from kronprec.inversion.parameter_choice.sampling import chosen_damp
from kronprec.inversion.plan import USUAL_DAMP, outline
from kronprec.inversion.remembered import as_the_data, default_weights, for_reuse, source_of_defaults
from kronprec.operators.base import Layout, OperatorLike, as_operator, flatten, in_precision
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.extrapolation import BOUNDED_XTOL
from kronprec.solvers.problem import Bounds, Controls, InverseProblem, Setups
from kronprec.solvers.result import ConvergenceWarning, Report, Result, joined, laid_out
from kronprec.solvers.stopping import DEFAULT_RTOL
from kronprec.structure.covariance import check_alone, read_covariance, shape_for
from kronprec.structure.normal import Normal, regularizer_ignores_shape
from kronprec.structure.real_form import ChangeOfVariables
from kronprec.structure.weights import check_weights

#: The members of a batch share this many set-ups, which is as many as one solve makes. More would only hold memory.
_SETUPS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result, kind="Solution"):
    """The result of `solve`: a `Result`, with the damp and the preconditioner that were used.

    Attributes
    ----------
    x : ndarray
        The solution, in the form of `b`: a flat vector, an image, or a batch on a trailing axis.
    damp : float
        The regularisation parameter, whether it was given or chosen.
    iterations : int
        The number of iterations. For a batch, that of its slowest member.
    converged : bool
        Whether every right-hand side met the stopping criterion.
    reason : {"rtol", "maxiter", "breakdown", "callback"}
        Why the solve stopped. For a batch, the last in this list that stopped a member.
    error : float or None
        The estimated error of x, relative to the norm of x about its mean. It is None where it is not known: after an
        early stop that no damp bounds, under a prior, or within bounds with an `rtol`.
    plan : Plan
        The method and the preconditioner that were used, why, and the memory that they were expected to need.
    preconditioner : Preconditioner or None
        The one that was given, or else the one that was built, for `solve`, `pcgls` or `preconditioned_system` on a
        nearby problem. The latter remembers the damp, the regulariser and the `weights`, but not where b was NaN.

        It is None if the method used none, or if the problem is not quadratic. It is None too where it would not hold
        for another call: with a `covariance`, with weights for each member of a batch, where x proved not to be unique,
        or where x is complex and A is linear over the reals only. The result's pickle leaves it out.

    Notes
    -----
    The histories `residual_norms` and `normal_residuals` are those of `Result`. If the problem is not quadratic,
    `normal_residuals` holds the relative change of the objective, which `rtol` bounds. For the methods ``"interior"``
    and ``"lbfgs"`` it holds the estimated error of x.

    Examples
    --------
    >>> result = solve(np.diag([1.0, 3.0]), [1.0, 3.0], 1.0)
    >>> result.x.round(6), result.damp, result.converged
    (array([0.5, 0.9]), 1.0, True)
    """

    damp: float
    preconditioner: OperatorLike | None = None
    #: What was solved, for as long as the gradient for another library needs it.
    _problems: Sequence[InverseProblem] = ()

    def stored(self) -> tuple[object, ...]:
        return super().stored()[:-2]  # The preconditioner may be large, and may hold an operator that has no pickle.

    def __repr__(self) -> str:
        damp = "" if self.reason == "traced" else f", damp {self.damp:.3g}"
        return f"<Solution: {self._summary()}{damp}>"


def solve(
    A: OperatorLike,
    b: ArrayLike,
    damp: float | None = None,
    *,
    regularizer: AnyRegularizer | None = None,
    weights: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    noise: Noise = "gaussian",
    background: ArrayLike = 0.0,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callable[[NDArray], object] | None = None,
    show: bool = False,
    preconditioner: OperatorLike | None = None,
    reference: ArrayLike | None = None,
    method: str | None = None,
    covariance: OperatorLike | Sequence[OperatorLike] | None = None,
    rule: Rule | None = None,
    noise_norm: ArrayLike | None = None,
) -> Solution:
    r"""Solve a regularised linear inverse problem, choosing the method, and the damp if none is given.

    By default this is Tikhonov regularisation:

    .. math:: \min_x \; \tfrac12 \|W^{1/2} (Ax - b)\|^2 + \tfrac12 \, \mathrm{damp}^2 \, \|Lx\|^2,

    where W is the diagonal matrix of the `weights`. Such a problem is called *quadratic*. The options add bounds on x,
    replace the penalty by a prior such as total variation, or replace the data term by the Poisson likelihood.

    Parameters
    ----------
    A : matrix or LinearOperator
        The forward operator: one of kronprec's, a PyLops expression, a SciPy operator, or a dense or sparse matrix.
    b : array_like
        The data: a flat vector, an image, or a batch of either on a trailing axis. A batch shares one damp. An entry
        that is NaN or masked was not measured, and is left out of the fit. If it is an array of PyTorch, JAX or CuPy, x
        is returned in that library and on its device, where a quadratic problem is also iterated on.
    damp : float, optional
        The regularisation parameter. By default it is that of the `preconditioner`, if that is one of kronprec's, and
        otherwise it is chosen from the data, by `rule`.
    regularizer : str, matrix, LinearOperator, list, or an object with ``prox(x, tau)``, optional
        The penalty. By default it is that of the `preconditioner`, or else ``"identity"``.

        - ``"identity"``, ``"gradient"``, ``"laplacian"``, an operator L, or a list of those, which are stacked, give
          ``½ damp² ‖Lx‖²``.
        - ``"tv"`` gives damp times the total variation, which is the sum over the pixels of the gradient's length.
        - ``"l1"`` gives ``damp · Σ|x|``.
        - An object gives ``damp · R(x)``, where ``prox`` is the proximal operator of R. It takes a flat vector, as in
          PyProximal, and may be a denoiser. It needs a `damp`.
    weights : array_like, optional
        The inverse variance of each entry of b, used as given. 0 means not measured. By default those of the
        `preconditioner`; pass 1 for none.
    bounds : (lower, upper), optional
        Each is a number, an image, or None. They hold exactly. x is then real, even if A and b are complex.
    noise : {"gaussian", "poisson"}
        With ``m = Ax + background``, the data term is ``½ Σ weights·(m − b)²`` or ``Σ weights·(m − b·log m)``.
        Poisson noise needs b in counts, and its `bounds` default to ``(0, None)``.
    background : float or array_like
        A known part of b that x need not explain, such as the level of the sky.
    dims, dimsd : tuple of int, optional
        The shapes of x and of b as images, if `A` does not have them.
    x0 : array_like, optional
        The initial guess. It changes neither the method nor the solution, if that is unique.
    rtol : float, optional
        For a quadratic problem, the tolerance on the relative residual of the normal equations, as in `pcgls`. By
        default the solve reaches 1e-6, and goes on until the estimated error of x is below 1e-3 of the norm of x about
        its mean. For any other problem, it is how far the objective may stay above its minimum: 1% by default. With
        bounds alone and no `rtol`, the error of x itself must be below 2%.
    maxiter : int, optional
        The most iterations: by default 3000 for ADMM, and otherwise 10 000. With ``rtol=0`` it asks for that many, and
        gives no warning.
    callback : callable, optional
        Called with a copy of x after each iteration. If it raises `StopIteration`, the solve ends with that x, and with
        no warning. Unless the problem is quadratic, with no weights and no NaN, the members of a batch are solved in
        turn, and it sees one at a time. A stop leaves the later ones at their initial guess, with histories of NaN.
    show : bool
        Print the progress.
    preconditioner : matrix or LinearOperator, optional
        A right preconditioner, as for `pcgls`, in place of the automatic one. The problem must be quadratic, and the
        method is then PCGLS. Pass the same one to many calls to reuse its set-up, such as an earlier result's.
    reference : array_like, optional
        A prior image, or one for each member of a batch. The penalty then acts on ``x − reference``.
    method : {"direct", "edges", "inverse", "pcgls", "interior", "lbfgs", "admm"}, optional
        Overrules the automatic choice, which the result's ``plan`` explains.

        - ``"direct"`` inverts the normal equations, by a fast transform or a Cholesky factorisation.
        - ``"edges"`` is the capacitance matrix method for a blur, which iterates only on the image's edges.
        - ``"inverse"`` is a Krylov method for a square A with no damp, preconditioned by `approximate_inverse`.
        - ``"pcgls"`` is preconditioned CGLS, for any quadratic problem.
        - ``"interior"`` is an interior point method, for bounds and an A of low rank.
        - ``"lbfgs"`` is projected L-BFGS, for bounds with no prior.
        - ``"admm"`` is ADMM, for any problem that is not quadratic.
    covariance : KroneckerSum, list of matrices, matrix or LinearOperator, optional
        The prior covariance C of x, in place of a regulariser: the penalty is ``½ damp² xᴴC⁻¹x``. Give one Kronecker
        product, or its factor for each axis; anything else is made dense. It may be singular if the problem is
        quadratic.
    rule : {"robust-gcv", "gcv", "discrepancy", "l-curve"}, optional
        How to choose the damp, as for `choose_damp`. The discrepancy principle needs `noise_norm`, or else takes the
        size of the noise from the `weights`.
    noise_norm : float or array_like, optional
        The norm of the weighted noise in the measured entries: one number, or one for each member of a batch. The damp
        is then chosen by the discrepancy principle, so that ``‖W^½(b − Ax)‖`` is about as large. With bounds or a prior
        that holds only for the nearest quadratic problem, from whose damp theirs follows.

    Returns
    -------
    Solution
        With ``x``, the ``damp`` and the ``preconditioner`` that were used, and the ``plan`` that says how it was
        solved.

    Raises
    ------
    ValueError
        If `method` does not apply, in which case the message lists those that do. If ``damp=0`` switches off a
        regulariser other than the identity, and the data does not determine x. If the solve would not fit in memory.

    Warns
    -----
    ConvergenceWarning
        If the solve stops before it meets its tolerance. You may go on from ``x0=result.x``.
    RuntimeWarning
        If the damp that was chosen takes all of b for noise.

    See Also
    --------
    pcgls : Preconditioned CGLS alone, with no automatic choices.
    posterior : Error bars for a quadratic problem.

    Notes
    -----
    PyTorch and JAX can differentiate the x of a quadratic problem with a given damp, for `b`, `damp`, `weights`,
    `background`, `reference`, and the PSF or the Kronecker factors of `A`. That takes one more solve. Asking for any
    other gradient is an error.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("moffat", (64, 80), scene="stars")
    >>> plain = solve(problem.K, problem.b)
    >>> positive = solve(problem.K, problem.b, bounds=(0, None))
    >>> float(positive.x.min()), problem.error(positive.x) < 0.7 * problem.error(plain.x)
    (0.0, True)
    """
    if is_for_another_library(locals()):
        return solved_for_another_library(solve, locals())
    place = place_of(b)
    background = conformed("background", background, b)
    weights = conformed("weights", weights, b, -2)
    source = None
    if preconditioner is not None and covariance is None:
        needs_defaults = damp is None or regularizer is None
        source = source_of_defaults(as_operator(preconditioner, "preconditioner"), needs_defaults, stacklevel=3)
    if source is not None and damp is None and rule is None and noise_norm is None:
        damp = source.damp
    if regularizer is None:
        regularizer = "identity" if source is None else source.regularizer
    is_flat = dims is None and len(getattr(A, "dims", ())) < 2
    if source is not None and is_flat and not regularizer_ignores_shape(regularizer):
        dims = source.dimsd
    check_alone(covariance, regularizer)
    objective = Objective.read(regularizer, bounds, noise, background)
    dims = shape_for(A, dims, covariance)
    damp = objective.check_damp(damp)
    b = check.with_nans("b", b)
    N = Normal.read(A, 0.0, objective.smoothing(), dims, data_shape(A, b, dims, dimsd))
    C = read_covariance(covariance, N.dims)
    if C and not objective.quadratic:  # Bounds apply to x itself, so the variables cannot be changed.
        N = Normal.read(A, 0.0, C.regularizer(), N.dims, N.dimsd)
        C = None
    B, layout = Layout.read("b", b, N.dimsd)
    if not len(B):
        raise ValueError(f"b is empty: its shape is {b.shape}.")
    if np.isinf(B).any():
        raise ValueError("b holds infinity; set those entries to NaN to leave them out of the fit.")
    complex_data = "c" in (B.dtype.kind, N.K.dtype.kind, N.penalty.dtype.kind)
    variables = ChangeOfVariables(N, C, real=complex_data and bool(objective.bounds))
    if complex_data and (objective.poisson or (objective.bounds and variables.complex_x)):
        raise ValueError('noise="poisson" needs real data and operators, and bounds need a real x, not complex ones.')
    P = read_preconditioner(preconditioner, N.dims)
    if P is not None and not objective.quadratic:
        raise ValueError("preconditioner is for quadratic problems; with bounds, priors or Poisson noise leave it out.")
    weights = default_weights(P, N.dimsd) if weights is None else as_the_data(weights, source, N.dimsd)
    rule = _read_rule(rule, damp, weights, noise_norm, objective)
    problems = _problems(N, on_host(B) if variables.converts or C else B, weights, objective)
    controls = read_controls(replace(problems[0], B=B), x0, rtol, maxiter, callback)
    references: list[NDArray | None] = [None] * len(problems)
    if reference is not None:
        is_real = problems[0].converted(variables).dtype.kind != "c" and not variables.complex_x
        image = check.finite("reference", reference, real=is_real)
        references = list(np.split(_per_pixel("reference", image, N.dims, len(B)), len(problems)))
    shifted = [each.about(origin) for each, origin in zip(problems, references, strict=True)]
    shifted = [replace(each, P=P, place=place).converted(variables) for each in shifted]
    controls = replace(controls, method=method, setups=Setups(_SETUPS))

    # A plan is for one problem. Each of the others holds its data and its weights, and copies of x.
    rows, columns = N.K.shape
    other_memory = (len(problems) - 1) * np.dtype(float).itemsize * (2 * rows + 3 * columns)
    if damp is None or other_memory:  # Refuse what will not fit before the damp is searched for, or any member solved.
        expected_damp = USUAL_DAMP * shifted[0].N.norm if damp is None else damp
        outline(shifted[0].at(expected_damp), controls, extra=other_memory)
    search_memory = 0.0
    if damp is None:
        noise_norms = _noise_norms(noise_norm, problems)
        searched = [each.on_host("the choice of damp") for each in shifted]
        damp, search_memory = chosen_damp(searched, rule, noise_norms)
        if noise_norm is not None:
            damp = corrected_damp(searched, damp, math.hypot(*noise_norms))

    results: list[Result] = []
    callback_layout = replace(layout, batch=layout.batch and len(problems) == 1)
    for index, origin in enumerate(references):
        to_user = partial(_in_user_variables, variables, problems[index], origin)
        member_controls = replace(
            controls,
            x0=variables.unknowns(_initial_guess(controls.x0, index, len(problems), origin)),
            callback=stack_callback(callback, to_user, callback_layout),
        )
        problem = shifted[index].at(damp)
        if results and results[-1].reason == "callback":
            result = unstarted(problem, member_controls.x0)
        else:
            built = None  # One member's is not held while the next one's is built.
            result, built = _solve_one(problem, objective, member_controls, show)
        results.append(replace(result, x=to_user(result.x)))
    result = laid_out(joined(results), layout)
    if fell_short(result, controls):
        warnings.warn(_advice(result, shifted[0], rtol), ConvergenceWarning, stacklevel=2)
    assert result.plan
    plan = replace(result.plan, memory=int(max(result.plan.memory, search_memory) + other_memory))
    if preconditioner is None:
        preconditioner = for_reuse(built, variables, damp, weights)
    solved = [each.at(damp) for each in shifted] if place else ()
    return Solution(**vars(replace(result, plan=plan)), damp=damp, preconditioner=preconditioner, _problems=solved)


def _solve_one(
    problem: InverseProblem, objective: Objective, controls: Controls, show: bool
) -> tuple[Result, Preconditioner | None]:
    """Solve one of the problems that a batch was split into. Return also the preconditioner that was built for it."""
    report = Report("normal residual" if objective.quadratic else "change") if show else None
    _check_determined(problem, objective)
    controls = replace(controls, monitor=report)
    engine = Engine(problem, controls, len(problem.B))
    result = engine.solve(problem, controls)
    _check_determined(problem, objective, result)
    if report:
        report.finish(result.reason)
    return result, engine.preconditioner(result) if problem.P is None else None


def _initial_guess(x0: NDArray | None, index: int, count: int, origin: NDArray | None) -> NDArray | None:
    """Return the initial guess for one of `count` problems, less its reference image."""
    if x0 is None:
        return None
    if count > 1:
        x0 = x0[[index % len(x0)]]
    return x0 if origin is None else x0 - origin


def _in_user_variables(
    variables: ChangeOfVariables, problem: InverseProblem, origin: NDArray | None, X: NDArray
) -> NDArray:
    """Undo the change of variables and the shift by the reference image, for the `problem` as it was given."""
    X = in_precision(variables.solution(X), problem.dtype)
    if origin is not None:
        X = (X + origin).astype(X.dtype)
    return problem.bounds.confine(X)


def _check_determined(problem: InverseProblem, objective: Objective, result: Result | None = None) -> None:
    """Refuse a damp of 0 where the regulariser was to decide what the data leaves open."""
    if problem.N.damp or (isinstance(objective.regularizer, str) and objective.regularizer == "identity"):
        return
    rows, columns = problem.N.K.shape
    measured = rows if problem.weights is None else np.count_nonzero(problem.weights)
    if measured < columns or (result is not None and result.reason == "singular"):
        raise ValueError(
            "damp=0 switches the regularizer off, but the data does not determine x. To fit the data closely and let "
            "the regularizer fill in the rest, give a small damp, such as 1e-3 of ‖A‖. For the x of least norm, leave "
            "the regularizer out."
        )


def _read_rule(
    rule: Rule | None, damp: float | None, weights: ArrayLike | None, noise_norm: ArrayLike | None, objective: Objective
) -> Rule | None:
    """Return the rule that is asked for, by name or by a noise norm."""
    if rule is not None:
        check.one_of("rule", rule, RULES)
        if damp is not None:
            raise ValueError(
                f"rule={rule!r} is for choosing the damp, but damp={damp:g} was given; leave one of them out."
            )
    if noise_norm is None:
        if rule == "discrepancy" and weights is None:
            raise ValueError(
                'rule="discrepancy" needs the size of the noise: pass its norm as noise_norm, or its inverse variances '
                "as weights."
            )
        return rule
    if damp is not None:
        raise ValueError(
            f"noise_norm is for choosing the damp, but damp={damp:g} was given; leave one of them out. To stop an "
            "iteration at that norm, call pcgls."
        )
    if rule not in (None, "discrepancy"):
        raise ValueError(f'noise_norm is for rule="discrepancy", and rule={rule!r} has no use for it.')
    if objective.poisson:
        raise ValueError(
            'noise_norm is for Gaussian noise; under noise="poisson" the counts give the size of the noise.'
        )
    return "discrepancy"


def _noise_norms(noise_norm: ArrayLike | None, problems: list[InverseProblem]) -> list[float]:
    """Return the norm of each problem's weighted noise. By default its variance is 1 in each measured entry."""
    if noise_norm is None:
        return [math.sqrt(each.B.size if each.weights is None else np.count_nonzero(each.weights)) for each in problems]
    norms = read_noise_norm(noise_norm, sum(len(each.B) for each in problems))
    return [math.hypot(*part) for part in np.split(norms, len(problems))]


def _advice(result: Result, problem: InverseProblem, rtol: float | None) -> str:
    """Return the warning for a solve that did not converge, with its remedy."""
    measure = np.max(result.normal_residuals[-1])
    start = f"solve did not converge in {result.iterations} iterations"
    if problem.bounded and rtol is None:
        limits = "maxiter or damp" if result.reason == "maxiter" else "damp"
        return (
            f"{start}: x may still be more than {BOUNDED_XTOL:.0%} from the optimum. Raise {limits}, or pass "
            "rtol=0.01 to ask only for an objective that is close to its minimum."
        )
    if problem.prior and result.reason == "breakdown":
        return f"{start}: A's columns differ so much in size that the smallest have not been fitted. Scale them alike."
    if problem.quadratic and rtol is None and measure <= DEFAULT_RTOL:
        return (
            f"{start}: the normal residual is {measure:.2g}, but the problem is so ill-conditioned that x may still be "
            f"far from the solution. Raise damp, or pass rtol={DEFAULT_RTOL:g} to ask only for a small residual."
        )
    quantity = "normal residual" if problem.quadratic else "measure of convergence"
    return f"{start}: the {quantity} is still {measure:.2g}. Raise maxiter, rtol or damp, or go on from x0=result.x."


def _per_pixel(name: str, values: NDArray | float, dims: Shape, count: int) -> NDArray:
    """Return a stack of `count` images, from one number, one image, or a batch."""
    stack = np.asarray(values)
    if stack.ndim:
        stack, _ = Layout.read(name, stack, dims)
        if len(stack) not in (1, count):
            raise ValueError(f"{name} holds a batch of {len(stack)}, but b holds {count} right-hand sides.")
    return np.broadcast_to(stack, (count, *dims))


def _problems(N: Normal, B: NDArray, weights: ArrayLike | None, objective: Objective) -> list[InverseProblem]:
    """Return one problem for a batch of plain least squares, and otherwise one for each b.

    Entries of b that were not measured are filled in from their neighbours, and get the weight 0.
    """
    backgrounds = _per_pixel("background", objective.background, N.dimsd, len(B))
    is_uniform = np.ndim(objective.background) == 0
    if objective.quadratic and weights is None and not np.isnan(B).any():
        return [objective.problem(N, B.copy(), None, objective.background if is_uniform else backgrounds)]
    B = on_host(B)
    W = _per_pixel("weights", check_weights(1.0 if weights is None else weights), N.dimsd, len(B)) * ~np.isnan(B)
    if not flatten(W).any(axis=1).all():
        raise ValueError("b has no measured entry: all are NaN or of weight 0.")
    objective.check_counts("b", float(B.real[W > 0].min()))
    lower = _bound_as_image(objective.bounds.lower, N.dims)
    upper = _bound_as_image(objective.bounds.upper, N.dims)
    objective = replace(objective, bounds=Bounds(lower, upper))
    problems = []
    for b, w, background in zip(B, W, backgrounds, strict=True):
        data = np.array([filled(b, w == 0)])
        own_weights = None if np.all(w == 1) else w.astype(np.float64)
        problems.append(objective.problem(N, data, own_weights, objective.background if is_uniform else background))
    return problems


def _bound_as_image(bound: NDArray | float | None, dims: Shape) -> NDArray | float | None:
    """Return a bound that is an array in the shape of x, and any other as it is."""
    if bound is None or np.ndim(bound) == 0:
        return bound
    return _per_pixel("bounds", bound, dims, 1)[0]
