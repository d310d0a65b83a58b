"""The one call for any operator."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape, conformed
from kronprec._util.inpainting import filled
from kronprec.inversion.engine import minimize
from kronprec.inversion.least_squares import fell_short, origin_of, read_controls, read_preconditioner
from kronprec.inversion.objective import AnyRegularizer, Noise, Objective, check_weights, data_shape
from kronprec.inversion.parameter_choice.rules import RULES, Rule
from kronprec.inversion.parameter_choice.sampling import chosen_damp
from kronprec.inversion.plan import USUAL_DAMP, outline
from kronprec.operators.base import Layout, OperatorLike, as_operator, flatten, in_precision
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.extrapolation import BOUNDED_XTOL
from kronprec.solvers.problem import Bounds, InverseProblem, Setups
from kronprec.solvers.result import ConvergenceWarning, Report, Result, joined, laid_out
from kronprec.solvers.stopping import DEFAULT_RTOL
from kronprec.structure.covariance import check_alone, read_covariance, shape_for
from kronprec.structure.normal import Normal, regularizer_ignores_shape
from kronprec.structure.real_form import Fields

#: The members of a batch share this many set-ups, which is all that one solve makes.
_SETUPS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result, kind="Solution"):
    """What `solve` returns: the fields of `pcgls`'s result, and the `damp` that was used.

    Unless the problem is quadratic, `normal_residuals` holds the objective's relative change, which `rtol` bounds;
    or for the methods ``"interior"`` and ``"lbfgs"``, the estimate of x's error.
    """

    damp: float

    def __repr__(self) -> str:
        return f"<Solution: {self._summary()}, damp {self.damp:.3g}>"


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
    callback: Callable[[NDArray], Any] | None = None,
    show: bool = False,
    preconditioner: OperatorLike | None = None,
    reference: ArrayLike | None = None,
    method: str | None = None,
    covariance: OperatorLike | Sequence[OperatorLike] | None = None,
    rule: Rule | None = None,
) -> Solution:
    """Minimise a data term plus a penalty, within bounds. It picks the method, and the damp if none is given.

    Parameters
    ----------
    A : matrix or LinearOperator
    b : array_like
        A flat vector, an image, or a batch on a trailing axis, which shares one damp. NaN means not measured.
    damp : float, optional
        By default that of the `preconditioner` if it is one of ours, and otherwise it is chosen from the data.
    regularizer : str, LinearOperator, matrix, list, or an object with ``prox(x, tau)``, optional
        By default that of the `preconditioner`, or else ``"identity"``.
        ``"identity"``, ``"gradient"``, ``"laplacian"`` and operators L give ``½ damp²‖Lx‖²``. ``"tv"`` gives damp times
        the summed length of the gradient, and ``"l1"`` damp times ``Σ|x|``. An object gives ``damp·R(x)``; its `prox`
        takes a flat vector, as in PyProximal, and may be a denoiser. It needs a damp.
    weights : array_like, optional
        Inverse variances, used as given; 0 means not measured.
    bounds : pair, optional
        The lower and the upper bound: each a number, an image, or None. They hold exactly. x is then real,
        even if A and b are complex.
    noise : {"gaussian", "poisson"}
        With ``m = Ax + background``, the data term is ``½ Σ weights·(m − b)²``, or ``Σ weights·(m − b·log m)``. The
        latter needs b in counts, and its bounds default to ``(0, None)``.
    background : float or array_like
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `A` does not know them.
    x0 : array_like, optional
        A first guess. It is only a start, and changes neither the solution nor the method.
    rtol : float, optional
        For a quadratic problem, that of `pcgls`. If it is not given, the solve reaches 1e-6 and goes on until its
        estimate of the error in x is below 1e-3 of x's variation. For any other problem it is how far the objective
        may stay above its optimum: 1% by default. With bounds alone and no `rtol`, x itself is to be within 2%.
    maxiter : int, optional
        3000 for ADMM, and otherwise 10 000. Reaching it gives a `ConvergenceWarning`, unless `rtol` is 0.
    callback : callable, optional
        Called with a copy of x after each iteration. Unless the problem is plain least squares, a batch's members are
        solved in turn, and it sees one at a time.
    show : bool
        Print progress.
    preconditioner : matrix or LinearOperator, optional
        A right preconditioner for a quadratic problem, as for `pcgls`, in place of the automatic one.
    reference : array_like, optional
        A prior image, or one for each member of a batch. The penalty then acts on ``x − reference``.
    method : {"direct", "edges", "inverse", "pcgls", "interior", "lbfgs", "admm"}, optional
        Overrules the choice, which the result's `plan` explains. One that does not apply is refused.
    covariance : KroneckerSum, list of matrices, matrix or LinearOperator, optional
        x's prior covariance C, in place of a regulariser: the penalty is ``½ damp² xᴴC⁻¹x``. It is one Kronecker
        product, or its factor for each axis, or else is made dense. It may be singular if the problem is quadratic.
    rule : {"robust-gcv", "gcv", "discrepancy", "l-curve"}, optional
        How to choose the damp, as for `choose_damp`. The discrepancy principle takes the noise from the `weights`.

    Returns
    -------
    Solution
        With `x`, the `damp` that was used, and the `plan` that says how.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("moffat", (64, 80), scene="stars")
    >>> plain, positive = solve(problem.K, problem.b), solve(problem.K, problem.b, bounds=(0, None))
    >>> float(positive.x.min()), problem.error(positive.x) < 0.7 * problem.error(plain.x)
    (0.0, True)
    """
    background = conformed("background", background, b)
    weights = conformed("weights", weights, b, -2)
    ours = None
    if preconditioner is not None and covariance is None:
        ours = origin_of(as_operator(preconditioner, "preconditioner"), damp is None or regularizer is None, 3)
    if ours is not None and damp is None and rule is None:
        damp = ours.damp
    if regularizer is None:
        regularizer, dims = _inherited(ours, A, dims)
    check_alone(covariance, regularizer)
    objective = Objective.read(regularizer, bounds, noise, background)
    dims = shape_for(A, dims, covariance)
    damp = objective.check_damp(damp)
    _check_rule(rule, damp, weights)
    b = check.with_nans("b", b)
    N = Normal.read(A, 0.0, objective.smoothing(), dims, data_shape(A, b, dims, dimsd))
    C = read_covariance(covariance, N.dims)
    if C and not objective.quadratic:  # The bounds are on x, and not on z.
        N = Normal.read(A, 0.0, C.regularizer(), N.dims, N.dimsd)
        C = None
    B, layout = Layout.read("b", b, N.dimsd)
    if not len(B):
        raise ValueError(f"b is empty: its shape is {b.shape}.")
    if np.isinf(B).any():
        raise ValueError("b holds infinity; set those entries to NaN to leave them out of the fit.")
    complex_data = "c" in (B.dtype.kind, N.K.dtype.kind, N.penalty.dtype.kind)
    fields = Fields(N, C, real=complex_data and bool(objective.bounds))
    if complex_data and (objective.poisson or (objective.bounds and fields.complex_x)):
        raise ValueError('noise="poisson" needs real data and operators, and bounds need a real x, not complex ones.')
    P = read_preconditioner(preconditioner, N.dims)
    if P is not None and not objective.quadratic:
        raise ValueError("preconditioner is for quadratic problems; with bounds, priors or Poisson noise leave it out.")
    problems = _problems(N, B, weights, objective)
    controls = read_controls(replace(problems[0], B=B), x0, rtol, maxiter, callback)
    origins: list[NDArray | None] = [None] * len(problems)
    if reference is not None:
        image = check.finite(
            "reference", reference, real=problems[0].converted(fields).dtype.kind != "c" and not fields.complex_x
        )
        origins = list(np.split(_per_pixel("reference", image, N.dims, len(B)), len(problems)))
    unshifted = problems
    problems = [each.about(origin) for each, origin in zip(problems, origins, strict=True)]
    problems = [replace(each, P=P).converted(fields) for each in problems]
    controls = replace(controls, method=method, setups=Setups(_SETUPS))
    # A plan is for one problem. Each of the others holds its data and its weights, and copies of x.
    others = (len(problems) - 1) * np.dtype(float).itemsize * (2 * N.K.shape[0] + 3 * N.K.shape[1])
    search = 0.0
    if damp is None or others:  # Refuse before the damp is searched for, or any member solved.
        outline(problems[0].at(USUAL_DAMP * problems[0].N.norm if damp is None else damp), controls, extra=others)
    if damp is None:
        damp, search = chosen_damp(problems, rule, list(map(_noise_norm, unshifted)))

    results = []
    seen = replace(layout, batch=layout.batch and len(problems) == 1)
    for index, (problem, origin) in enumerate(zip(problems, origins, strict=True)):

        def restored(X: NDArray, origin: Any = origin, given: InverseProblem = unshifted[index]) -> NDArray:
            X = in_precision(fields.solution(X), given.dtype)
            return given.bounds.confine(X if origin is None else (X + origin).astype(X.dtype))

        report = Report("normal residual" if objective.quadratic else "change") if show else None
        start = controls.x0 if controls.x0 is None or len(problems) == 1 else controls.x0[[index % len(controls.x0)]]
        start = fields.unknowns(start if start is None or origin is None else start - origin)
        watch = callback and (lambda X: callback(seen.write(restored(X))))
        _check_determined(problem.at(damp), objective)
        result = minimize(problem.at(damp), replace(controls, x0=start, callback=watch, monitor=report))
        _check_determined(problem.at(damp), objective, result)
        results.append(replace(result, x=restored(result.x)))
        if report:
            report.finish(result.reason)
    result = laid_out(joined(results), layout)
    if fell_short(result, controls):
        warnings.warn(_advice(result, problems[0], rtol), ConvergenceWarning, stacklevel=2)
    assert result.plan
    plan = replace(result.plan, memory=int(max(result.plan.memory, search) + others))
    return Solution(**vars(replace(result, plan=plan)), damp=damp)


def _inherited(P: Preconditioner | None, A: Any, dims: Any) -> tuple[Any, Any]:
    """Return a preconditioner's regulariser, with the shape of image that it means if A does not know one."""
    if P is None:
        return "identity", dims
    needs_shape = dims is None and len(getattr(A, "dims", ())) < 2 and not regularizer_ignores_shape(P.regularizer)
    return P.regularizer, P.dimsd if needs_shape else dims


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


def _check_rule(rule: Rule | None, damp: float | None, weights: Any) -> None:
    if rule is None:
        return
    check.one_of("rule", rule, RULES)
    if damp is not None:
        raise ValueError(f"rule={rule!r} is for choosing the damp, but damp={damp:g} was given; leave one of them out.")
    if rule == "discrepancy" and weights is None:
        raise ValueError(
            'rule="discrepancy" needs the size of the noise: pass its inverse variances as weights, or give its '
            "norm to choose_damp."
        )


def _noise_norm(problem: InverseProblem) -> float:
    """Return that of the weighted noise, whose variance is 1 in each measured entry."""
    return math.sqrt(problem.B.size if problem.weights is None else np.count_nonzero(problem.weights))


def _advice(result: Result, problem: InverseProblem, rtol: float | None) -> str:
    measure = np.max(result.normal_residuals[-1])
    start = f"solve did not converge in {result.iterations} iterations"
    if problem.bounded and rtol is None:
        limits = "maxiter or damp" if result.reason == "maxiter" else "damp"
        return (
            f"{start}: x may still be more than {BOUNDED_XTOL:.0%} from the optimum. Raise {limits}, or pass "
            "rtol=0.01 to ask only for an objective that is close to its least."
        )
    if problem.prior and result.reason == "breakdown":
        return f"{start}: A's columns differ so much in size that the smallest have not been fitted. Scale them alike."
    if problem.quadratic and rtol is None and measure <= DEFAULT_RTOL:
        return (
            f"{start}: the normal residual is {measure:.2g}, but the problem is so ill-conditioned that x may still be "
            f"far from the solution. Raise damp, or pass rtol={DEFAULT_RTOL:g} to ask only for a small residual."
        )
    return f"{start}: what rtol bounds is still {measure:.2g}. Raise maxiter, rtol or damp, or go on from x0=result.x."


def _per_pixel(name: str, values: Any, dims: Shape, count: int) -> NDArray:
    """Return a stack of `count` images, from one number, one image, or a batch."""
    stack = np.asarray(values) if np.ndim(values) == 0 else Layout.read(name, values, dims)[0]
    if stack.ndim and len(stack) not in (1, count):
        raise ValueError(f"{name} holds a batch of {len(stack)}, but b holds {count} right-hand sides.")
    return np.broadcast_to(stack, (count, *dims))


def _problems(N: Normal, B: NDArray, weights: Any, objective: Objective) -> list[InverseProblem]:
    """Return plain least squares whole, and otherwise a problem for each b, with a guess where it was not measured."""
    skies = _per_pixel("background", objective.background, N.dimsd, len(B))
    if objective.quadratic and weights is None and not np.isnan(B).any():
        return [objective.problem(N, B.copy(), None, skies if np.ndim(objective.background) else objective.background)]
    W = _per_pixel("weights", check_weights(1.0 if weights is None else weights), N.dimsd, len(B)) * ~np.isnan(B)
    if not flatten(W).any(axis=1).all():
        raise ValueError("b has no measured entry: all are NaN or of weight 0.")
    objective.check_counts("b", float(B.real[W > 0].min()))
    pair = objective.bounds.lower, objective.bounds.upper
    bounds = Bounds(*(_per_pixel("bounds", bound, N.dims, 1)[0] if np.ndim(bound) else bound for bound in pair))
    return [
        replace(objective, bounds=bounds).problem(
            N,
            np.array([filled(b, w == 0)]),
            None if np.all(w == 1) else w.astype(np.float64),
            sky if np.ndim(objective.background) else objective.background,
        )
        for b, w, sky in zip(B, W, skies, strict=True)
    ]
