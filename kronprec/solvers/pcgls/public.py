"""`pcgls`, and the checks of the arguments that it shares with `preconditioned_system` and `solve`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._operator import Layout, Operator, OperatorLike, agree, as_operator
from kronprec.preconditioners.base import IdentityPreconditioner, Inverse, Preconditioner
from kronprec.solvers.engine import minimize
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import ConvergenceWarning, Report, Result, derived, laid_out
from kronprec.solvers.stopping import DEFAULT_RTOL, DEFAULT_XTOL
from kronprec.structure.description import Description
from kronprec.structure.expression import factors, is_real_linear, members, stated_blur
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer, read_penalty
from kronprec.structure.reader import Reader
from kronprec.structure.real_form import Fields
from kronprec.structure.real_linear import with_true_fields


def pcgls(
    K: OperatorLike,
    b: ArrayLike,
    preconditioner: OperatorLike | None = None,
    *,
    damp: float | None = None,
    regularizer: Regularizer | None = None,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    noise_norm: ArrayLike | None = None,
    callback: Callable[[NDArray], Any] | None = None,
    show: bool = False,
) -> Result:
    """Solve ``min ‖Kx − b‖² + damp²‖Lx‖²`` by preconditioned CGLS (Björck, Numerical Methods for Least Squares, 1996).

    Parameters
    ----------
    K : matrix or LinearOperator
    b : array_like
        A flat vector, an image, or a batch on a trailing axis. Each member of a batch stops on its own.
    preconditioner : matrix or LinearOperator, optional
        A right preconditioner P, with ``P @ P.H ≈ (KᴴK + damp² LᴴL)⁻¹``.
    damp : float, optional
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those, optional
        Both default to the preconditioner's, and without one to 0 and ``"identity"``.
    x0 : array_like, optional
        A first guess, for all of a batch or for each member.
    rtol : float, optional
        Stop when ``‖Kᴴ(b − Kx) − damp² LᴴL x‖ ≤ rtol·‖Kᴴb‖``, whatever the preconditioner. If it is not given, the
        iteration reaches 1e-6 and goes on, as `solve` does, until x's error is below 1e-3 of x's variation.
    maxiter : int, optional
        10 000 by default. Reaching it gives a `ConvergenceWarning`, unless `rtol` is 0, which asks for that many steps.
    noise_norm : float or array_like, optional
        Also stop when ``‖b − Kx‖`` falls to this.
    callback : callable, optional
        Called with a copy of x after each iteration.
    show : bool
        Print progress.

    Returns
    -------
    Result
        With `x` in the form of `b`, and why the iteration stopped.

    References
    ----------
    Å. Björck, Numerical Methods for Least Squares Problems, SIAM, 1996.

    Examples
    --------
    >>> from kronprec import TSVDPreconditioner, gallery
    >>> problem = gallery.problem("moffat", (48, 64))
    >>> result = pcgls(problem.K, problem.b, TSVDPreconditioner(problem.K, 0, damp=0.02))
    >>> result.converged, result.x.shape
    (True, (48, 64))
    """
    problem, layout = read_problem(K, b, preconditioner, damp, regularizer)
    shape = max(problem.N.K.dims, problem.N.dims, key=len) if problem.N.dimsd != problem.N.K.dimsd else problem.N.K.dims
    controls = read_controls(problem, x0, rtol, maxiter, callback)
    report, fields = Report() if show else None, Fields(problem.N)
    declared = problem.dtype if as_operator(K).dtype.kind == "c" else np.finfo(problem.dtype).dtype
    problem = problem.converted(fields)

    def restored(X: NDArray) -> NDArray:
        X = fields.solution(X).reshape(-1, *shape)
        return X.astype(np.result_type(X.dtype, declared), copy=False)

    controls = replace(
        controls,
        x0=fields.unknowns(controls.x0),
        noise_norm=None if noise_norm is None else read_noise_norm(noise_norm, len(problem.B)),
        callback=callback and (lambda X: callback(layout.write(restored(X)))),
        monitor=report,
        method="pcgls",
    )
    if problem.P is None:  # The engine would choose one.
        problem = replace(problem, P=IdentityPreconditioner.of(problem.N))
    result = minimize(problem, controls)
    if report is not None:
        report.finish(result.reason)
    if fell_short(result, controls):
        warnings.warn(_advice(result, rtol), ConvergenceWarning, stacklevel=2)
    return laid_out(derived([result], restored(result.x)), layout)


def read_problem(K: Any, b: Any, preconditioner: Any, damp: Any, regularizer: Any) -> tuple[InverseProblem, Layout]:
    """Check the arguments, with no product; `damp` and `regularizer` default to the preconditioner's."""
    K, b = as_operator(K), check.finite("b", b)
    P = read_preconditioner(preconditioner, K.dims)
    K = with_true_fields(K) if is_real_linear(K) or (b.dtype.kind == "c" and K.dtype.kind != "c") else K
    K = K if P is None else _fastest(K)
    ours = None if P is None else origin_of(P, damp is None or regularizer is None)
    # A plain matrix does not know the shapes of its images, but its preconditioner may.
    dims, dimsd = K.dims if P is None else max(K.dims, P.dimsd, key=len), K.dimsd
    if ours is not None and len(dimsd) == 1 and b.shape[:1] != dimsd and dimsd[0] == math.prod(ours.data_dims):
        dimsd = ours.data_dims
    B, layout = Layout.read("b", b.copy(), dimsd)  # A history may be computed when it is read.
    damp = check.non_negative("damp", (0.0 if ours is None else ours.damp) if damp is None else damp)
    if regularizer is None and ours is not None and ours.penalty.dims == dims:
        penalty = ours.penalty
    else:
        regularizer = ("identity" if ours is None else ours.regularizer) if regularizer is None else regularizer
        penalty = read_penalty(regularizer, dims)
    return InverseProblem(Normal(Description(Reader(K), dims, dimsd), damp, penalty, regularizer), B, P=P), layout


def _fastest(K: Operator) -> Operator:
    """Return our own blur in place of PyLops' convolution, whose products take two to three times as long."""
    blur = stated_blur(K)
    return blur if blur not in (None, K) and blur.dtype == K.dtype and agree(K, blur) else K


def origin_of(P: Operator, needed: bool, stacklevel: int = 4) -> Preconditioner | None:
    """Return the preconditioner of ours whose damp and regulariser hold for the expression P, or warn of doubt."""
    if len(parts := factors(P)[1]) == 1 and isinstance(parts[0], Preconditioner):
        return parts[0]
    held = [each.P if isinstance(each, Inverse) else each for each in members(P)]
    held = [each for each in held if isinstance(each, Preconditioner)]
    if not needed or not any(each.damp for each in held):
        return None
    if all((each.damp, each.penalty.name) == (held[0].damp, "identity") for each in held):
        return held[0]
    warnings.warn(
        "preconditioner is an expression, so the damp and the regularizer of its parts do not carry over; pass both.",
        stacklevel=stacklevel,
    )
    return None


def read_preconditioner(preconditioner: Any, dims: Shape) -> Operator | None:
    """Return the user's P, if it gives images of this shape."""
    P = None if preconditioner is None else as_operator(preconditioner, "preconditioner")
    if P is not None and (
        math.prod(P.dimsd) != math.prod(dims) or (min(len(P.dimsd), len(dims)) > 1 and P.dimsd != dims)
    ):
        raise ValueError(f"preconditioner returns shape {P.dimsd}, which does not match K's input {dims}.")
    return P


def read_controls(problem: InverseProblem, x0: Any, rtol: Any, maxiter: Any, callback: Any) -> Controls:
    """Check the first guess, the limits and the callback."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}.")
    if x0 is not None:
        x0 = Layout.read("x0", check.finite("x0", x0, real=problem.dtype.kind != "c").copy(), problem.N.dims)[0]
        if len(x0) not in (1, len(problem.B)):
            raise ValueError(f"x0 holds {len(x0)} first guesses, but b holds {len(problem.B)} right-hand sides.")
    rtol = None if rtol is None else check.non_negative("rtol", rtol)
    maxiter = None if maxiter is None else check.integer("maxiter", maxiter, 0)
    return Controls(x0, rtol, maxiter, xtol=DEFAULT_XTOL if rtol is None else None)


def fell_short(result: Result, controls: Controls) -> bool:
    """Tell whether a solve ended neither at its goal nor after the count of steps that ``rtol=0`` asks for."""
    counted = controls.rtol == 0 and result.iterations == controls.maxiter
    return not (result.converged or counted)


def read_noise_norm(noise_norm: Any, count: int) -> NDArray:
    """Return one noise norm for each of `count` right-hand sides."""
    norms = check.finite("noise_norm", noise_norm, real=True).astype(np.float64)
    if norms.shape not in ((), (count,)):
        raise ValueError(
            f"noise_norm must be one number, or one for each of {count} right-hand sides, not {norms.shape}."
        )
    if np.any(norms < 0):
        raise ValueError(f"noise_norm must be non-negative, not {noise_norm}.")
    return np.broadcast_to(norms, (count,))


def _advice(result: Result, rtol: float | None) -> str:
    normal = np.max(result.normal_residuals[-1])
    start = f"pcgls did not converge: after {result.iterations} iterations the normal residual is {normal:.2g}"
    if rtol is None and normal <= DEFAULT_RTOL:
        return (
            f"{start}, but the problem is so ill-conditioned that x may still be far from the solution. Raise damp, "
            f"call solve, or pass rtol={DEFAULT_RTOL:g} to ask only for a small residual."
        )
    remedies = {
        "maxiter": "Raise maxiter, damp or rtol, or pass preconditioner(K, damp). For an early stop, pass rtol=0.",
        "breakdown": "No search direction is left: use a preconditioner of full rank, or raise rtol.",
    }
    return f"{start}, above rtol={DEFAULT_RTOL if rtol is None else rtol:.2g}. {remedies[result.reason]}"
