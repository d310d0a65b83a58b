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
from kronprec.preconditioners.base import Inverse, Preconditioner
from kronprec.solvers.pcgls.solver import run_pcgls
from kronprec.solvers.planning import outline
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import ConvergenceWarning, Report, Result, derived, laid_out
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
    rtol: float = 1e-6,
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
    rtol : float
        Stop when ``‖Kᴴ(b − Kx) − damp² LᴴL x‖ ≤ rtol·‖Kᴴb‖``, whatever the preconditioner.
    maxiter : int, optional
        10 000 by default. Reaching it gives a `ConvergenceWarning`.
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
    controls = read_controls(problem, x0, check.non_negative("rtol", rtol), maxiter, callback)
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
    result = run_pcgls(problem, controls, outline(problem, controls))
    if report is not None:
        report.finish(result.reason)
    if not result.converged:
        warnings.warn(_advice(result, rtol), ConvergenceWarning, stacklevel=2)
    return laid_out(derived([result], restored(result.x)), layout)


def read_problem(K: Any, b: Any, preconditioner: Any, damp: Any, regularizer: Any) -> tuple[InverseProblem, Layout]:
    """Check the arguments, with no product; `damp` and `regularizer` default to the preconditioner's."""
    K, b = as_operator(K), check.finite("b", b)
    P = read_preconditioner(preconditioner, K.dims)
    K = with_true_fields(K) if is_real_linear(K) or (b.dtype.kind == "c" and K.dtype.kind != "c") else K
    K = K if P is None else _fastest(K)
    ours = None if P is None else _origin(P, damp is None or regularizer is None)
    # A plain matrix does not know the shapes of its images, but its preconditioner may.
    dims, dimsd = K.dims if P is None else max(K.dims, P.dimsd, key=len), K.dimsd
    if ours is not None and len(dimsd) == 1 and b.shape[:1] != dimsd and dimsd[0] == math.prod(ours.data_dims):
        dimsd = ours.data_dims
    B, layout = Layout.read("b", b, dimsd)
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


def _origin(P: Operator, needed: bool) -> Preconditioner | None:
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
        stacklevel=4,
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
        x0 = Layout.read("x0", check.finite("x0", x0, real=problem.dtype.kind != "c"), problem.N.dims)[0]
        if len(x0) not in (1, len(problem.B)):
            raise ValueError(f"x0 holds {len(x0)} first guesses, but b holds {len(problem.B)} right-hand sides.")
    rtol = None if rtol is None else check.non_negative("rtol", rtol)
    return Controls(x0, rtol, None if maxiter is None else check.integer("maxiter", maxiter, 0))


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


def _advice(result: Result, rtol: float) -> str:
    remedies = {
        "maxiter": "Raise maxiter, damp or rtol, or pass preconditioner(K, damp).",
        "breakdown": "No search direction is left: use a preconditioner of full rank, or raise rtol.",
    }
    return (
        f"pcgls did not converge: after {result.iterations} iterations the normal residual is "
        f"{np.max(result.normal_residuals[-1]):.2g}, above rtol={rtol:.2g}. {remedies[result.reason]}"
    )
