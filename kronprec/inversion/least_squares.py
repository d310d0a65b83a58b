"""`pcgls`, and the checks of the arguments that it shares with `preconditioned_system` and `solve`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.text import printable
from kronprec.inversion.engine import minimize
from kronprec.operators.base import Layout, Operator, OperatorLike, agree, as_operator, by_parts, flatten
from kronprec.operators.blur import BlurOperator
from kronprec.preconditioners.base import (
    NormalInverse,
    Preconditioner,
    is_idle,
    no_preconditioner,
)
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.edge.unknown import StripEdges
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import ConvergenceWarning, Report, Result, laid_out
from kronprec.solvers.stopping import DEFAULT_RTOL, DEFAULT_XTOL
from kronprec.structure.description import Description
from kronprec.structure.expression import factors, is_real_linear, members, stated_blur, with_true_fields
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty, Regularizer, read_penalty
from kronprec.structure.reader import Reader
from kronprec.structure.real_form import Fields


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
    report = Report() if show else None
    fields = Fields(problem.N)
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
        problem = replace(problem, P=no_preconditioner(problem.N))
    result = minimize(problem, controls)
    if report is not None:
        report.finish(result.reason)
    if fell_short(result, controls):
        warnings.warn(_advice(result, rtol), ConvergenceWarning, stacklevel=2)
    return laid_out(replace(result, x=restored(result.x)), layout)


def read_problem(K: Any, b: Any, preconditioner: Any, damp: Any, regularizer: Any) -> tuple[InverseProblem, Layout]:
    """Check the arguments, with no product; `damp` and `regularizer` default to the preconditioner's."""
    K = as_operator(K)
    b = check.finite("b", b)
    P = read_preconditioner(preconditioner, K.dims)
    K = with_true_fields(K) if is_real_linear(K) or (b.dtype.kind == "c" and K.dtype.kind != "c") else K
    K = K if P is None else _fastest(K)
    ours = None if P is None else origin_of(P, damp is None or regularizer is None)
    # A plain matrix does not know the shapes of its images, but its preconditioner may.
    dims = K.dims if P is None else max(K.dims, P.dimsd, key=len)
    dimsd = K.dimsd
    if ours is not None and len(dimsd) == 1 and b.shape[:1] != dimsd and dimsd[0] == math.prod(ours.target.data_dims):
        dimsd = ours.target.data_dims
    B, layout = Layout.read("b", b.copy(), dimsd)  # A history may be computed when it is read.
    damp = check.non_negative("damp", (0.0 if ours is None else ours.damp) if damp is None else damp)
    if regularizer is None and ours is not None and ours.target.penalty.dims == dims:
        penalty = ours.target.penalty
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
    parts = factors(P)[1]
    if len(parts) == 1 and isinstance(parts[0], Preconditioner):
        return parts[0]
    held = [each.P if isinstance(each, NormalInverse) else each for each in members(P)]
    held = [each for each in held if isinstance(each, Preconditioner)]
    if not needed or not any(each.damp for each in held):
        return None
    if all((each.damp, each.target.penalty.name) == (held[0].damp, "identity") for each in held):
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


# The preconditioned problem in the form that stock least-squares solvers take.


def preconditioned_system(
    K: OperatorLike, b: ArrayLike, P: OperatorLike, *, damp: float | None = None, regularizer: Regularizer | None = None
) -> tuple[Operator, NDArray]:
    """Return ``A = [K; damp·L] @ P`` and ``rhs = [b; 0]``.

    If y minimises ``‖A y − rhs‖``, then ``x = P @ y`` is the Tikhonov solution. Give the solver no `damp` of its own:
    that would penalise y instead of x. `damp` and `regularizer` default to those that `P` was built for.

    Returns
    -------
    A : LinearOperator
    rhs : ndarray

    Examples
    --------
    >>> from scipy.sparse.linalg import lsqr
    >>> from kronprec import gallery, pcgls, preconditioner
    >>> problem = gallery.problem("moffat", (32, 40))
    >>> P = preconditioner(problem.K, 0.05)
    >>> A, rhs = preconditioned_system(problem.K, problem.b, P)
    >>> x = P @ lsqr(A, rhs, atol=1e-10, btol=1e-10)[0]
    >>> np.allclose(x, pcgls(problem.K, problem.b.ravel(), P, rtol=1e-10).x, atol=1e-6)
    True
    """
    problem, layout = read_problem(K, b, P, damp, regularizer)
    acts = problem.P is not None and not (is_idle(problem.P) and problem.P.dims == problem.P.dimsd)
    A = Stacked(problem.N.K, problem.N.damp, problem.N.penalty, problem.P if acts else None)
    rhs = np.zeros((len(problem.B), A.shape[0]), problem.dtype)
    rhs[:, : problem.N.K.shape[0]] = flatten(problem.B)
    return A, Layout(flat=True, batch=layout.batch).write(rhs)


class Stacked(Operator, kind="preconditioned system"):
    """``[K; damp·L] @ P``, flat on both sides."""

    blur: Operator
    factor: float
    L: Penalty
    P: Operator | None

    def __init__(self, K: Operator, damp: float, L: Penalty, P: Operator | None) -> None:
        self.blur = K
        self.factor = damp
        self.L = L
        self.P = P
        right = self.blur if self.P is None else self.P
        rows = self.blur.shape[0] + self.L.rows
        dtype = np.result_type(self.blur.dtype, right.dtype, 1j if self.L.dtype.kind == "c" else 1)
        super().__init__((right.shape[1],), (rows,), dtype)

    def stored(self) -> tuple[Any, ...]:
        return self.blur, self.factor, self.L, self.P

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        edges = self._edges()
        if edges:
            product = self._gathered_by_waves if adjoint else self._stacked_by_waves
            return by_parts(partial(product, edges), stack.astype(np.result_type(self.dtype, stack.dtype), copy=False))
        return self._gathered(stack) if adjoint else self._stacked(stack)

    def _stacked(self, stack: NDArray) -> NDArray:
        X = stack if self.P is None else self.P.apply_flat(stack)
        return self._rows_of(self.blur.apply(X.reshape(len(X), *self.blur.dims)), X)

    def _gathered(self, stack: NDArray) -> NDArray:
        data, X = self._halves(stack)
        back = self.blur.apply(data, adjoint=True)
        X = np.add(X, back, out=X if X.dtype == back.dtype else None)
        return flatten(X) if self.P is None else self.P.apply_flat(X, adjoint=True)

    def _edges(self) -> StripEdges | None:
        """Return P's parts if it ends with the transform that K begins with. Each product then takes one FFT less."""
        K = self.blur
        P = self.P
        if not (isinstance(K, BlurOperator) and isinstance(P, EdgePreconditioner) and isinstance(P.edges, StripEdges)):
            return None
        # Only under the unknown boundary does K not see what the crop between them would remove.
        whole = K.boundary == "unknown" and not any(any(axis.unseen) for axis in K.axes)
        return (
            P.edges if whole and K.grid == P.edges.grid and P.dims == P.factor_dims and self.dtype.kind != "c" else None
        )

    def _stacked_by_waves(self, edges: StripEdges, Y: NDArray) -> NDArray:
        K = self.blur
        Z = edges.to_spectra(Y)
        blurred = fourier.signal(Z * K.transfer[Z.dtype], edges.grid, K.dimsd)
        return self._rows_of(blurred, fourier.signal(Z, edges.grid, K.dims))

    def _gathered_by_waves(self, edges: StripEdges, stack: NDArray) -> NDArray:
        Z, rough = (fourier.spectrum(half, edges.grid) for half in self._halves(stack))
        Z *= self.blur.conjugate_transfer[Z.dtype]
        Z += rough
        return edges.from_spectra(Z)

    def _rows_of(self, blurred: NDArray, X: NDArray) -> NDArray:
        """Return ``[Kx; damp·Lx]``. Each goes straight to its place, as it may be a window on an FFT's grid."""
        rough = self.L.forward(X.reshape(len(X), *self.L.dims))
        size = self.blur.shape[0]
        out = np.empty((len(X), self.shape[0]), np.result_type(blurred, rough))
        out[:, :size].reshape(blurred.shape)[...] = blurred
        np.multiply(rough, self.factor, out=out[:, size:])
        return out

    def _halves(self, stack: NDArray) -> tuple[NDArray, NDArray]:
        """Return K's rows as images, and ``damp·Lᴴ`` times the rest."""
        K = self.blur
        count = len(stack)
        rough = self.factor * self.L.backward(stack[:, K.shape[0] :])
        return stack[:, : K.shape[0]].reshape(count, *K.dimsd), rough.reshape(count, *K.dims)

    def __repr__(self) -> str:
        return printable(f"<[K; {self.factor:.3g}·L] @ P, {self.shape[0]}×{self.shape[1]}, {self.dtype}>")
