"""The one call for any operator."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._operator import Layout, flatten, reshaped
from kronprec.preconditioners.choice import preconditioner
from kronprec.priors.choice import choose_strength
from kronprec.priors.minimize import minimize
from kronprec.priors.objective import Objective, check_weights
from kronprec.priors.task import Controls, Task
from kronprec.solvers.missing import filled
from kronprec.solvers.parameters import default_damp, normalized
from kronprec.solvers.pcgls import ConvergenceWarning, Report, Result, joined, pcgls
from kronprec.structure.normal import Normal


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """What `solve` returns: the fields of `pcgls`'s result, and the `damp` that was used.

    Unless the problem is quadratic, `normal_residuals` holds the objective's relative change, which `rtol` bounds.
    """

    damp: float

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Solution: {state} after {self.iterations} iterations ({self.reason}), damp {self.damp:.3g}, "
            f"x of shape {self.x.shape}>"
        )


def solve(
    A: Any,
    b: ArrayLike,
    damp: float | None = None,
    *,
    regularizer: Any = "identity",
    weights: ArrayLike | None = None,
    bounds: tuple[Any, Any] | None = None,
    noise: str = "gaussian",
    background: Any = 0.0,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    callback: Callable[[NDArray], Any] | None = None,
    show: bool = False,
) -> Solution:
    """Minimise a data term plus a penalty, within bounds. It picks the method, and the damp if none is given.

    Parameters
    ----------
    A : matrix or LinearOperator
    b : array_like
        A flat vector, an image, or a batch on a trailing axis, which shares one damp. NaN means not measured.
    damp : float, optional
    regularizer : str, LinearOperator, matrix, list, or an object with ``prox(x, tau)``
        ``"identity"``, ``"gradient"``, ``"laplacian"`` and operators L give ``½ damp²‖Lx‖²``. ``"tv"`` gives damp times
        the summed length of the gradient, and ``"l1"`` damp times ``Σ|x|``. An object gives ``damp·R(x)``; its `prox`
        takes a flat vector, as in PyProximal, and may be a denoiser. It needs a damp.
    weights : array_like, optional
        Inverse variances, used as given; 0 means not measured.
    bounds : pair, optional
        The lower and the upper bound: each a number, an image, or None. They hold exactly.
    noise : {"gaussian", "poisson"}
        With ``m = Ax + background``, the data term is ``½ Σ weights·(m − b)²``, or ``Σ weights·(m − b·log m)``. The
        latter needs b in counts, and its bounds default to ``(0, None)``.
    background : float or array_like
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `A` does not know them.
    x0 : array_like, optional
        A first guess.
    rtol : float, optional
        For a quadratic problem, that of `pcgls`. Otherwise, how far the objective may stay above its optimum: 1% by
        default.
    maxiter : int, optional
        10 000 for a quadratic problem, and otherwise 3000. Reaching it gives a `ConvergenceWarning`.
    callback : callable, optional
        Called with a copy of x after each iteration. Unless the problem is plain least squares, a batch's members are
        solved in turn, and it sees one at a time.
    show : bool
        Print progress.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("moffat", (64, 80), scene="stars")
    >>> plain, positive = solve(problem.K, problem.b), solve(problem.K, problem.b, bounds=(0, None))
    >>> float(positive.x.min()), problem.error(positive.x) < 0.7 * problem.error(plain.x)
    (0.0, True)
    """
    objective = Objective.read(regularizer, bounds, noise, background)
    damp = objective.check_damp(damp)
    b = np.ma.filled(b.astype(check.float_type(b.dtype)), np.nan) if np.ma.isMaskedArray(b) else check.numeric("b", b)
    N = Normal.read(A, 0.0, objective.smoothing(), dims, _data_shape(A, b, dims, dimsd))
    flat = b.shape[:1] == N.K.shape[:1] and b.ndim <= 2 and b.shape != N.dimsd
    K = N.K if flat or N.K.dimsd == N.dimsd else reshaped(N.K, N.dims, N.dimsd)
    B, layout = Layout.read("b", b, N.dimsd)
    if np.isinf(B).any():
        raise ValueError("b holds infinity; set those entries to NaN to leave them out of the fit.")
    if (objective.bounded or objective.poisson) and "c" in (B.dtype.kind, K.dtype.kind, N.penalty.dtype.kind):
        raise ValueError('bounds and noise="poisson" need real data and real operators, not complex ones.')
    controls = _read_controls(rtol, maxiter, callback)

    if objective.quadratic and weights is None and not np.isnan(B).any():
        B = (B - _per_pixel("background", objective.background, N.dimsd, len(B))).astype(B.dtype)
        damp = default_damp(N, normalized(B))[0] if damp is None else damp
        P = preconditioner(replace(N, damp=damp), damp, n_rhs=len(B))
        options = {"rtol": 1e-6 if rtol is None else rtol, "maxiter": maxiter, "callback": callback, "show": show}
        return Solution(**vars(pcgls(K, layout.write(B), P, x0=x0, **options)), damp=damp)  # type: ignore[arg-type]

    tasks = _tasks(N, B, weights, objective)
    strength = choose_strength(N, tasks) if damp is None else damp
    starts = [None] * len(B) if x0 is None else _per_pixel("x0", check.finite("x0", x0), N.dims, len(B))
    shape, results = (-1,) if layout.flat else N.dims, []
    for task, start in zip(tasks, starts, strict=True):
        report = Report("normal residual" if objective.quadratic else "change") if show else None
        watch = callback and (lambda x: callback(x.reshape(shape)))
        result, strength = minimize(task, strength, replace(controls, x0=start, callback=watch, monitor=report))
        results.append(replace(result, x=result.x.reshape(shape)))
        if report:
            report.finish(result.reason)
    result = joined(results) if layout.batch else results[0]
    if not result.converged:
        warnings.warn(
            f"solve did not converge in {result.iterations} iterations: what rtol bounds is still "
            f"{np.max(result.normal_residuals[-1]):.2g}. Raise maxiter, rtol or damp, or go on from x0=result.x.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Solution(**vars(result), damp=strength)  # type: ignore[arg-type]


def _data_shape(A: Any, b: NDArray, dims: Any, dimsd: Any) -> Any:
    """Return `dimsd`, or the shape of an image b that a matrix with `dims` gives."""
    flat = len(getattr(A, "dimsd", ())) < 2
    return (
        b.shape
        if dimsd is None and dims is not None and flat and b.ndim > 1 and np.shape(A)[:1] == (b.size,)
        else dimsd
    )


def _read_controls(rtol: Any, maxiter: Any, callback: Any) -> Controls:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}.")
    return Controls(
        rtol=None if rtol is None else check.non_negative("rtol", rtol),
        maxiter=None if maxiter is None else check.integer("maxiter", maxiter, 0),
    )


def _per_pixel(name: str, values: Any, dims: Shape, count: int) -> NDArray:
    """Return a stack of `count` images, from one number, one image, or a batch."""
    stack = np.asarray(values) if np.ndim(values) == 0 else Layout.read(name, values, dims)[0]
    if stack.ndim and len(stack) not in (1, count):
        raise ValueError(f"{name} holds a batch of {len(stack)}, but b holds {count} right-hand sides.")
    return np.broadcast_to(stack, (count, *dims))


def _tasks(N: Normal, B: NDArray, weights: Any, objective: Objective) -> list[Task]:
    """Return a task for each right-hand side, with a guess where it was not measured."""
    W = _per_pixel("weights", check_weights(1.0 if weights is None else weights), N.dimsd, len(B)) * ~np.isnan(B)
    if not flatten(W).any(axis=1).all():
        raise ValueError("b has no measured entry: all are NaN or of weight 0.")
    objective.check_counts("b", float(B.real[W > 0].min()))
    lower, upper = (
        _per_pixel("bounds", bound, N.dims, 1)[0] if np.ndim(bound) else bound
        for bound in (objective.lower, objective.upper)
    )
    tasks, shape = [], N.K.dimsd
    for b, w, sky in zip(B, W, _per_pixel("background", objective.background, N.dimsd, len(B)), strict=True):
        background = sky.reshape(shape) if np.ndim(objective.background) else objective.background
        own = replace(objective, lower=lower, upper=upper, background=background)
        pixel_weights = None if np.all(w == 1) else w.astype(np.float64).reshape(shape)
        tasks.append(Task(N.K, filled(b, w == 0).reshape(shape), pixel_weights, own, read=N))
    return tasks
