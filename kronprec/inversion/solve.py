"""`solve`: regularised inversion with any operator, which chooses the method and the damp."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import conformed
from kronprec._util.device_array import on_host, place_of
from kronprec._util.libraries import is_traced
from kronprec.inversion.batch_solver import BatchSolver
from kronprec.inversion.batches import RightHandSides
from kronprec.inversion.gradients import is_for_another_library, solved_for_another_library
from kronprec.inversion.least_squares import (
    fell_short,
    read_controls,
    read_preconditioner,
)
from kronprec.inversion.objective import AnyRegularizer, Noise, Objective, data_shape
from kronprec.inversion.parameter_choice.rules import RULES, Rule
from kronprec.inversion.remembered import as_the_data, default_weights, for_reuse, source_of_defaults
from kronprec.operators.base import Layout, OperatorLike, as_operator
from kronprec.solvers.extrapolation import BOUNDED_XTOL
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.result import ConvergenceWarning, Result, laid_out
from kronprec.solvers.stopping import DEFAULT_RTOL
from kronprec.structure.covariance_operator import CovarianceOperator, check_alone, shape_for
from kronprec.structure.normal import Normal, regularizer_ignores_shape
from kronprec.structure.real_form import ChangeOfVariables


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

        It is None if the plan names none, or if the problem is not quadratic. It is None too where it would not hold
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
        damp = "" if is_traced(self.damp) else f", damp {self.damp:.3g}"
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
    method : {"direct", "edges", "inverse", "pcgls", "kriging", "interior", "lbfgs", "admm"}, optional
        Overrules the automatic choice, which the result's ``plan`` explains.

        - ``"direct"`` inverts the normal equations, by a fast transform or a Cholesky factorisation.
        - ``"edges"`` is the capacitance matrix method for a blur, which iterates only on the image's edges.
        - ``"inverse"`` is a Krylov method for a square A with no damp, preconditioned by `approximate_inverse`.
        - ``"pcgls"`` is preconditioned CGLS, for any quadratic problem.
        - ``"kriging"`` is CG on the measurements' own equations, for a quadratic problem with a `covariance`.
        - ``"interior"`` is an interior point method, for bounds and an A of low rank.
        - ``"lbfgs"`` is projected L-BFGS, for bounds with no prior.
        - ``"admm"`` is ADMM, for any problem that is not quadratic.
    covariance : KroneckerSum, list of matrices, matrix or LinearOperator, optional
        The prior covariance C of x, in place of a regulariser: the penalty is ``½ damp² xᴴC⁻¹x``. Give a factor for
        each axis, a `KroneckerSum` of any number of terms, a stationary kernel as a `BlurOperator`, or any operator. If
        the problem is quadratic it may be singular, and of any size.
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
        If `method` does not apply, in which case the message lists those that do. If the `covariance` is not
        symmetric, or is far from positive semidefinite. If ``damp=0`` switches off a regulariser other than the
        identity, and the data does not determine x. If the data is too sparse to fix the null space of the
        regulariser. If the solve would not fit in memory.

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
    C = CovarianceOperator.read(covariance, N.dims)
    if C and not objective.quadratic:  # Bounds apply to x itself, so the variables cannot be changed.
        N = Normal.read(A, 0.0, C.factored.regularizer(), N.dims, N.dimsd)
        C = None
    B, layout = Layout.read("b", b, N.dimsd)
    if not len(B):
        raise ValueError(f"b is empty: its shape is {b.shape}.")
    if np.isinf(B).any():
        raise ValueError("b holds infinity; set those entries to NaN to leave them out of the fit.")
    complex_data = "c" in (B.dtype.kind, N.K.dtype.kind, N.penalty.dtype.kind)
    variables = ChangeOfVariables(N, real=complex_data and bool(objective.bounds))
    if complex_data and (objective.poisson or (objective.bounds and variables.complex_x)):
        raise ValueError('noise="poisson" needs real data and operators, and bounds need a real x, not complex ones.')
    P = read_preconditioner(preconditioner, N.dims)
    if P is not None and not objective.quadratic:
        raise ValueError("preconditioner is for quadratic problems; with bounds, priors or Poisson noise leave it out.")
    weights = default_weights(P, N.dimsd) if weights is None else as_the_data(weights, source, N.dimsd)
    rule = _read_rule(rule, damp, weights, noise_norm, objective)
    origin = None
    if reference is not None:
        is_real = (variables.converts or not complex_data) and not variables.complex_x
        origin = check.finite("reference", reference, real=is_real and not (C and C.C.dtype.kind == "c"))
    batch = RightHandSides.read(N, objective, on_host(B) if C or variables.converts else B, weights, origin)
    controls = read_controls(InverseProblem(N, B), x0, rtol, maxiter, callback)
    controls = replace(controls, method=method)
    solver = BatchSolver(batch, variables, C, P, controls, place, in_turn=callback is not None)
    solver.check_room(damp)
    search_memory = 0.0
    if damp is None:
        damp, search_memory = solver.chosen_damp(rule, noise_norm)
    result = laid_out(solver.solve(damp, callback, layout, show), layout)
    if fell_short(result, controls):
        warnings.warn(_advice(result, objective, rtol), ConvergenceWarning, stacklevel=2)
    assert result.plan
    plan = replace(result.plan, memory=int(max(result.plan.memory, search_memory) + solver.other_memory))
    if preconditioner is None:
        preconditioner = for_reuse(solver.built, N, damp, weights)
    solved = solver.problems(damp) if place else ()
    return Solution(**vars(replace(result, plan=plan)), damp=damp, preconditioner=preconditioner, _problems=solved)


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


def _advice(result: Result, objective: Objective, rtol: float | None) -> str:
    """Return the warning for a solve that did not converge, with its remedy."""
    measure = np.max(result.normal_residuals[-1])
    start = f"solve did not converge in {result.iterations} iterations"
    if objective.bounds and not (objective.prior or objective.poisson) and rtol is None:
        limits = "maxiter or damp" if result.reason == "maxiter" else "damp"
        return (
            f"{start}: x may still be more than {BOUNDED_XTOL:.0%} from the optimum. Raise {limits}, or pass "
            "rtol=0.01 to ask only for an objective that is close to its minimum."
        )
    if objective.prior and result.reason == "breakdown":
        return f"{start}: A's columns differ so much in size that the smallest have not been fitted. Scale them alike."
    if objective.quadratic and rtol is None and measure <= DEFAULT_RTOL:
        return (
            f"{start}: the normal residual is {measure:.2g}, but the problem is so ill-conditioned that x may still be "
            f"far from the solution. Raise damp, or pass rtol={DEFAULT_RTOL:g} to ask only for a small residual."
        )
    quantity = "normal residual" if objective.quadratic else "measure of convergence"
    return f"{start}: the {quantity} is still {measure:.2g}. Raise maxiter, rtol or damp, or go on from x0=result.x."
