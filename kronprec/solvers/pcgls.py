"""Preconditioned conjugate gradients for least squares."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._operator import Layout, flatten
from kronprec.solvers.division import division
from kronprec.solvers.groups import recurrences
from kronprec.solvers.problem import Problem, read_noise_norm
from kronprec.solvers.state import State

DEFAULT_MAXITER = 10_000


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped before it met its tolerance."""


@dataclass(frozen=True, eq=False)
class Result:
    """What `pcgls` returns.

    Attributes
    ----------
    x : ndarray
        The solution, in the layout of `b`.
    iterations : int
        For a batch, those of its slowest member.
    converged : bool
        Whether every right-hand side met `rtol` or `noise_norm`.
    reason : {"rtol", "noise_norm", "maxiter", "breakdown"}
        What stopped the solve. For a batch, the last in this list that stopped a member.
    residual_norms : ndarray
        ``‖b − Kx‖`` at the start and after each iteration. A batch has a column for each member, which stays constant
        once that member has stopped.
    normal_residuals : ndarray
        Likewise ``‖Kᴴ(b − Kx) − damp² LᴴL x‖ / ‖Kᴴb‖``, which is what `rtol` bounds.
    """

    x: NDArray
    iterations: int
    converged: bool
    reason: str
    residual_norms: NDArray
    normal_residuals: NDArray

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<Result: {state} after {self.iterations} iterations ({self.reason}), "
            f"normal residual {np.max(self.normal_residuals[-1]):.2g}, x of shape {self.x.shape}>"
        )


def joined(results: Sequence[Result]) -> Result:
    """Return separate results as that of a batch."""
    iterations = max(result.iterations for result in results)

    def columns(histories: Iterable[NDArray]) -> NDArray:
        return np.stack([np.pad(rows, (0, iterations + 1 - len(rows)), "edge") for rows in histories], axis=1)

    return replace(
        max(results, key=lambda result: (not result.converged, result.iterations)),
        x=np.stack([result.x for result in results], axis=-1),
        iterations=iterations,
        residual_norms=columns(result.residual_norms for result in results),
        normal_residuals=columns(result.normal_residuals for result in results),
    )


def pcgls(
    K: Any,
    b: ArrayLike,
    preconditioner: Any = None,
    *,
    damp: float | None = None,
    regularizer: Any = None,
    x0: ArrayLike | None = None,
    rtol: float = 1e-6,
    maxiter: int | None = None,
    noise_norm: ArrayLike | None = None,
    callback: Callable[[NDArray], Any] | None = None,
    show: bool = False,
) -> Result:
    """Solve ``min ‖Kx − b‖² + damp²‖Lx‖²`` by preconditioned CGLS.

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

    Examples
    --------
    >>> from kronprec import TSVDPreconditioner, gallery
    >>> problem = gallery.problem("moffat", (48, 64))
    >>> result = pcgls(problem.K, problem.b, TSVDPreconditioner(problem.K, 0, damp=0.02))
    >>> result.converged, result.x.shape
    (True, (48, 64))
    """
    problem = Problem.read(K, b, preconditioner, damp, regularizer)
    rtol = check.non_negative("rtol", rtol)
    maxiter = DEFAULT_MAXITER if maxiter is None else check.integer("maxiter", maxiter, 0)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}.")
    noise = None if noise_norm is None else read_noise_norm(noise_norm, len(problem.B))
    start = None if x0 is None else _read_start(x0, problem)
    report = Report() if show else None
    result = iterate(problem, start, rtol=rtol, maxiter=maxiter, noise=noise, callback=callback, monitor=report)
    if report is not None:
        report.finish(result.reason)
    if not result.converged:
        warnings.warn(_advice(result, rtol), ConvergenceWarning, stacklevel=2)
    return result


def iterate(
    problem: Problem,
    start: NDArray | None,
    *,
    rtol: float,
    maxiter: int,
    noise: NDArray | None = None,
    callback: Callable[[NDArray], Any] | None = None,
    monitor: Callable[[int, float, float], None] | None = None,
    until: Callable[[NDArray], bool] | None = None,
) -> Result:
    """Run PCGLS on checked arguments.

    `monitor` is given the iteration and the worst of each residual. `until` is shown x, and may call it accurate.
    """
    direct = division(problem) if start is None and rtol > 1e-12 else None
    state: State = direct or recurrences(problem, start, rtol)
    history = []

    def solution() -> NDArray:
        return problem.layout.write(state.solution().reshape(-1, *problem.K.dims))

    for iteration in itertools.count():
        residual, normal, doubt = state.norms()
        history.append((residual, normal))
        if monitor is not None:
            monitor(iteration, residual.max(), normal.max())
        accurate = (normal + doubt <= rtol) | bool(until and iteration and until(solution()))
        met = accurate if noise is None else accurate | (residual <= noise)
        state.retire(met | state.stalled)
        if not len(state.active) or iteration == maxiter:
            break
        state.step()
        if callback is not None:
            callback(solution())

    if met.all():
        reason = "rtol" if accurate.all() else "noise_norm"
    else:
        reason = "breakdown" if state.stalled.any() else "maxiter"
    residuals, normals = np.stack(history, axis=1)[..., slice(None) if problem.layout.batch else 0]
    return Result(solution(), iteration, bool(met.all()), reason, residuals, normals)


def _read_start(x0: ArrayLike, problem: Problem) -> NDArray:
    start = flatten(Layout.read("x0", check.finite("x0", x0, real=problem.dtype.kind != "c"), problem.dims)[0])
    if len(start) not in (1, len(problem.B)):
        raise ValueError(f"x0 holds {len(start)} first guesses, but b holds {len(problem.B)} right-hand sides.")
    return start


def _advice(result: Result, rtol: float) -> str:
    remedies = {
        "maxiter": "Raise maxiter, damp or rtol, or pass preconditioner(K, damp).",
        "breakdown": "No search direction is left: use a preconditioner of full rank, or raise rtol.",
    }
    return (
        f"pcgls did not converge: after {result.iterations} iterations the normal residual is "
        f"{np.max(result.normal_residuals[-1]):.2g}, above rtol={rtol:.2g}. {remedies[result.reason]}"
    )


class Report:
    """Prints the first ten iterations, then every tenth, later every hundredth, and the last."""

    def __init__(self, measure: str = "normal residual") -> None:
        self.start, self.withheld = time.perf_counter(), ""
        print(f"iteration  residual norm  {measure:>15}  seconds")

    def __call__(self, iteration: int, residual: float, normal: float) -> None:
        self.withheld = f"{iteration:9d}  {residual:13.5e}  {normal:15.2e}  {time.perf_counter() - self.start:7.3f}\n"
        if iteration % (1 if iteration < 10 else 10 if iteration < 100 else 100) == 0:
            print(self.withheld, end="", flush=True)
            self.withheld = ""

    def finish(self, reason: str) -> None:
        print(f"{self.withheld}stopped by {reason}", flush=True)
