"""`pcgls`, and the checks of the arguments that it shares with `preconditioned_system` and `solve`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape, conformed
from kronprec._util.device_array import on_device, on_host, place_of
from kronprec._util.inpainting import filled
from kronprec._util.libraries import is_foreign
from kronprec.inversion.devices import solved_in_place_of_b
from kronprec.inversion.engine import minimize
from kronprec.inversion.remembered import as_the_data, default_weights, source_of_defaults
from kronprec.operators.base import Layout, Operator, OperatorLike, agree, as_operator, reshaped
from kronprec.preconditioners.base import (
    no_preconditioner,
)
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import ConvergenceWarning, Report, Result, laid_out
from kronprec.solvers.stopping import DEFAULT_RTOL, DEFAULT_XTOL
from kronprec.structure.description import Description
from kronprec.structure.detector import StructureDetector
from kronprec.structure.expression import as_real_linear, declared_blur, factors, is_real_linear, product_of
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer, read_penalty
from kronprec.structure.real_form import ChangeOfVariables
from kronprec.structure.weights import read_weights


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
    callback: Callable[[NDArray], object] | None = None,
    show: bool = False,
    weights: ArrayLike | None = None,
) -> Result:
    r"""Solve a least-squares problem with Tikhonov regularisation, by preconditioned CGLS.

    .. math:: \min_x \; \|W^{1/2} (Kx - b)\|^2 + \mathrm{damp}^2 \, \|Lx\|^2

    The iteration is CGLS on ``[W^½K; damp·L] @ P``, but it updates x itself, so the preconditioner changes the speed
    and not the solution. Build P once, and reuse it for every right-hand side.

    With ``damp=0`` on an ill-posed problem the iteration shows semi-convergence: the error first falls, and then grows
    as the noise is fitted. Stop it early, by `noise_norm`, or by `maxiter` with ``rtol=0``.

    Parameters
    ----------
    K : matrix or LinearOperator
        The forward operator: one of kronprec's, a PyLops expression, a SciPy operator, or a dense or sparse matrix.
    b : array_like
        The data: a flat vector, an image, or a batch of either on a trailing axis. Each member of a batch stops on its
        own. If it is an array of PyTorch, JAX or CuPy, the iteration runs on its device, and x is returned there. For
        gradients, call `solve`.
    preconditioner : matrix or LinearOperator, optional
        A right preconditioner P, with ``P @ P.H ≈ (KᴴWK + damp² LᴴL)⁻¹``. Without one, this is plain CGLS.
    damp : float, optional
        The regularisation parameter. By default that of the `preconditioner` if it is one of kronprec's, or else 0.
    regularizer : {"identity", "gradient", "laplacian"}, matrix, LinearOperator, or a list of those, optional
        The operator L. A list is stacked. By default that of the `preconditioner`, or else ``"identity"``.
    x0 : array_like, optional
        The initial guess: one for the whole of a batch, or one for each member. By default 0.
    rtol : float, optional
        Stop when ``‖KᴴW(b − Kx) − damp² LᴴL x‖ ≤ rtol·‖KᴴWb‖``, whatever the preconditioner. At a small damp that
        says little about the error of x. So by default the iteration reaches 1e-6 and goes on, as `solve` does, until
        the estimated error of x is below 1e-3 of the norm of x about its mean.
    maxiter : int, optional
        The most iterations: 10 000 by default. With ``rtol=0`` it asks for that many, and gives no warning.
    noise_norm : float or array_like, optional
        Also stop when ``‖W^½(b − Kx)‖`` falls to this, which is the discrepancy principle. Give one number, or one for
        each member of a batch.
    callback : callable, optional
        Called with a copy of x after each iteration. If it raises `StopIteration`, the solve ends with that x, and with
        no warning. The result's ``reason`` is then ``"callback"``.
    show : bool
        Print the progress.
    weights : array_like, optional
        The diagonal of W: the inverse variance of each entry of b, as one number, a flat vector or an image, which a
        batch shares. 0 means not measured, and b may be NaN there. By default those of the `preconditioner`; pass 1
        for none.

    Returns
    -------
    Result
        With ``x`` in the form of `b`, the histories of the residuals, and why the iteration stopped.

    Warns
    -----
    ConvergenceWarning
        If the iteration reaches `maxiter`, or breaks down, before it meets its tolerance.

    See Also
    --------
    solve : Also chooses the method, the preconditioner and the damp.
    preconditioned_system : The same problem, for the solvers of SciPy and PyLops.

    References
    ----------
    Å. Björck, Numerical Methods for Least Squares Problems, SIAM, 1996.

    Examples
    --------
    >>> from kronprec import TSVDPreconditioner, gallery
    >>> problem = gallery.problem("moffat", (48, 64))
    >>> P = TSVDPreconditioner(problem.K, 0, damp=0.02)
    >>> result = pcgls(problem.K, problem.b, P)
    >>> result.converged, result.x.shape
    (True, (48, 64))

    With no damp, stop by the discrepancy principle:

    >>> pcgls(problem.K, problem.b, noise_norm=0.05 * np.linalg.norm(problem.b)).reason
    'noise_norm'
    """
    if is_foreign(b):
        return solved_in_place_of_b(pcgls, locals())
    problem, layout = read_problem(K, b, preconditioner, damp, regularizer, weights)
    N = problem.N
    shape = N.K.dims if N.dimsd == N.K.dimsd else max(N.K.dims, N.dims, key=len)
    controls = read_controls(problem, x0, rtol, maxiter, callback)
    report = Report() if show else None
    variables = ChangeOfVariables(problem.N)
    declared = problem.dtype if as_operator(K).dtype.kind == "c" else np.finfo(problem.dtype).dtype
    if variables.converts:
        problem = problem.on_host("an operator that is linear over the reals only")
    problem = problem.converted(variables)

    def to_user(X: NDArray) -> NDArray:
        X = variables.solution(X).reshape(-1, *shape)
        return X.astype(np.result_type(X.dtype, declared), copy=False)

    controls = replace(
        controls,
        x0=variables.unknowns(controls.x0),
        noise_norm=None if noise_norm is None else read_noise_norm(noise_norm, len(problem.B)),
        callback=stack_callback(callback, to_user, layout),
        monitor=report,
        method="pcgls",
    )
    if problem.P is None:  # The engine would choose one.
        problem = replace(problem, P=no_preconditioner(problem.N))
    result = minimize(problem, controls)
    if report is not None:
        report.finish(result.reason)
    if fell_short(result, controls):
        warnings.warn(_advice(result, rtol), ConvergenceWarning, stacklevel=2)
    return laid_out(replace(result, x=to_user(result.x)), layout)


def read_problem(
    K: OperatorLike,
    b: ArrayLike,
    preconditioner: OperatorLike | None,
    damp: float | None,
    regularizer: Regularizer | None,
    weights: ArrayLike | None,
) -> tuple[InverseProblem, Layout]:
    """Check the arguments, with no product; `damp`, `regularizer` and `weights` default to the preconditioner's."""
    K = as_operator(K)
    weights = conformed("weights", weights, b, -2)
    b = check.with_nans("b", b)
    P = read_preconditioner(preconditioner, K.dims)
    if is_real_linear(K) or (b.dtype.kind == "c" and K.dtype.kind != "c"):
        K = as_real_linear(K)
    source = None
    dims = K.dims
    if P is not None:
        K = _with_faster_products(K)
        source = source_of_defaults(P, needed=damp is None or regularizer is None)
        # A plain matrix does not know the shapes of its images, but its preconditioner may.
        dims = max(K.dims, P.dimsd, key=len)
    dimsd = K.dimsd
    needs_data_shape = len(dimsd) == 1 and b.shape[:1] != dimsd
    if source is not None and needs_data_shape and dimsd[0] == math.prod(source.target.data_dims):
        dimsd = source.target.data_dims
    B, layout = Layout.read("b", b.copy(), dimsd)  # A history may be computed later, when the user has changed b.
    W = default_weights(P, dimsd) if weights is None else read_weights(as_the_data(weights, source, dimsd), dimsd)
    B = _measured(B, W)

    if damp is None:
        damp = 0.0 if source is None else source.damp
    damp = check.non_negative("damp", damp)
    if regularizer is None and source is not None and source.target.penalty.dims == dims:
        penalty = source.target.penalty
    else:
        if regularizer is None:
            regularizer = "identity" if source is None else source.regularizer
        penalty = read_penalty(regularizer, dims)
    N = Normal(Description(StructureDetector(K), dims, dimsd), damp, penalty, regularizer)
    return InverseProblem(N, B, W, P, place=place_of(b)), layout


def _measured(B: NDArray, weights: NDArray | None) -> NDArray:
    """Return the data with a guess wherever its weight is 0. All the rest must be finite."""
    if on_device(B) and (weights is None or weights.all()) and np.isfinite(B).all():
        return B
    B = on_host(B)
    unmeasured = np.array(False) if weights is None else weights == 0
    if np.any(np.isnan(B) & ~unmeasured):
        raise ValueError("b has masked entries or NaN, but b must be finite unless its weight is 0. Or call solve.")
    if not unmeasured.any():
        return check.finite("b", B)
    B = check.finite("b", np.where(unmeasured, 0, B))
    return np.array([filled(b, unmeasured) for b in B])


def _with_faster_products(K: Operator) -> Operator:
    """Return K with our own blur for each factor that is PyLops' convolution, which is two to three times slower."""
    scale, chain = factors(K)
    faster = list(map(_own_blur, chain))
    if faster == chain:
        return K
    product = product_of(faster)
    product = reshaped(product if scale == 1 else product.dot(scale), K.dims, K.dimsd)
    return product if product.dtype == K.dtype and agree(K, product) else K


def _own_blur(A: Operator) -> Operator:
    blur = declared_blur(A)
    return blur if blur is not None and blur.dtype == A.dtype else A


def read_preconditioner(preconditioner: OperatorLike | None, dims: Shape) -> Operator | None:
    """Return the user's P, if it gives images of this shape."""
    if preconditioner is None:
        return None
    P = as_operator(preconditioner, "preconditioner")
    both_have_axes = len(P.dimsd) > 1 and len(dims) > 1
    if math.prod(P.dimsd) != math.prod(dims) or (both_have_axes and P.dimsd != dims):
        raise ValueError(f"preconditioner returns shape {P.dimsd}, which does not match K's input {dims}.")
    return P


def read_controls(
    problem: InverseProblem,
    x0: ArrayLike | None,
    rtol: float | None,
    maxiter: int | None,
    callback: Callable[[NDArray], object] | None,
) -> Controls:
    """Check the initial guess, the limits and the callback."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}.")
    start = None
    if x0 is not None:
        x0 = check.finite("x0", x0, real=problem.dtype.kind != "c")
        start, _ = Layout.read("x0", x0.copy(), problem.N.dims)
        if len(start) not in (1, len(problem.B)):
            raise ValueError(f"x0 holds {len(start)} first guesses, but b holds {len(problem.B)} right-hand sides.")
    rtol = None if rtol is None else check.non_negative("rtol", rtol)
    maxiter = None if maxiter is None else check.integer("maxiter", maxiter, 0)
    return Controls(start, rtol, maxiter, xtol=DEFAULT_XTOL if rtol is None else None)


def stack_callback(
    callback: Callable[[NDArray], object] | None, to_user: Callable[[NDArray], NDArray], layout: Layout
) -> Callable[[NDArray], bool] | None:
    """Return a callback for a solver's stack, which gives x to the user's in the user's variables and layout."""
    if callback is None:
        return None

    def stops(X: NDArray) -> bool:
        x = layout.write(to_user(X))
        try:
            callback(x)
        except StopIteration:
            return True
        return False

    return stops


def fell_short(result: Result, controls: Controls) -> bool:
    """Tell whether a solve missed its goal, other than by the callback or after the steps that ``rtol=0`` asks for."""
    counted = controls.rtol == 0 and result.iterations == controls.maxiter
    return not (result.converged or counted or result.reason == "callback")


def read_noise_norm(noise_norm: ArrayLike, count: int) -> NDArray:
    """Return one noise norm for each of `count` right-hand sides."""
    norms = check.finite("noise_norm", noise_norm, real=True).astype(np.float64)
    if norms.shape not in ((), (count,)):
        raise ValueError(
            f"noise_norm must be one number, or one for each of {count} right-hand sides, not {norms.shape}."
        )
    if np.any(norms < 0):
        raise ValueError(f"noise_norm must be non-negative, not {noise_norm!s}.")
    return np.broadcast_to(norms, (count,))


def _advice(result: Result, rtol: float | None) -> str:
    """Return the warning for an iteration that did not converge, with its remedy."""
    normal = np.max(result.normal_residuals[-1])
    start = f"pcgls did not converge: after {result.iterations} iterations the normal residual is {normal:.2g}"
    if rtol is None and normal <= DEFAULT_RTOL:
        return (
            f"{start}, but the problem is so ill-conditioned that x may still be far from the solution. Raise damp, "
            f"call solve, or pass rtol={DEFAULT_RTOL:g} to ask only for a small residual."
        )
    remedies = {
        "maxiter": (
            "Raise maxiter, damp or rtol, or pass a preconditioner(K, damp) for this K and damp. "
            "For an early stop, pass rtol=0."
        ),
        "breakdown": "No search direction is left: use a preconditioner of full rank, or raise rtol.",
    }
    return f"{start}, above rtol={DEFAULT_RTOL if rtol is None else rtol:.2g}. {remedies[result.reason]}"
