"""What every solver returns, and how its progress is told."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from kronprec._util.lazy import is_pending, later, lazy
from kronprec._util.storage import Stored
from kronprec.operators.base import Layout
from kronprec.solvers.plan import Plan

#: No user sees the last. It means that x is right unless a weak direction has been taken for a null space.
Reason = Literal["rtol", "noise_norm", "maxiter", "breakdown", "singular"]


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped before it met its tolerance."""


@lazy("residual_norms", "normal_residuals")
@dataclass(frozen=True, eq=False)
class Result(Stored):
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
        Likewise ``‖Kᴴ(b − Kx) − damp² LᴴL x‖ / ‖Kᴴb‖``, which is what `rtol` bounds. The solve on the edges finds
        neither norm on its way, so **reading a history runs it again**, once; so does pickling.
    error : float or None
        The estimated ``‖x − solution‖`` over the norm of x about its mean, for the worst member of a batch. It is None
        where it is not known: after an early stop that no damp bounds, with a prior, or within bounds with an `rtol`.
    plan : Plan
    """

    x: NDArray
    iterations: int
    converged: bool
    reason: Reason
    residual_norms: NDArray
    normal_residuals: NDArray
    _: KW_ONLY
    if TYPE_CHECKING:
        error: float | None = None
        plan: Plan | None = None
    else:  # They are no fields, so that `astuple` gives what it always has.
        error: InitVar[float | None] = None
        plan: InitVar[Plan | None] = None

        def __post_init__(self, error: float | None, plan: Plan | None) -> None:
            vars(self).update(error=error, plan=plan)

    def _summary(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        method = "" if self.plan is None else f" of {self.plan.method}"
        error = "" if self.error is None else f", error {self.error:.1g}"
        return f"{state} after {self.iterations} iterations{method} ({self.reason}){error}, x of shape {self.x.shape}"

    def __repr__(self) -> str:
        return f"<Result: {self._summary()}>"


# Within the package, x is a stack and each history has a column for each of its members.


def ended(X: NDArray, history: Sequence[Any], reason: Reason, error: float | None, plan: Plan) -> Result:
    """Return the result of an iteration whose `history` holds both norms at the start and after each step."""
    norms, measures = np.reshape(history, (len(history), 2, -1)).swapaxes(0, 1)
    converged = reason in ("rtol", "noise_norm", "singular")
    error = error if error is not None and math.isfinite(error) else None
    return Result(X, len(history) - 1, converged, reason, norms, measures, error=error, plan=plan)


def derived(
    results: Sequence[Result], x: NDArray, history: Callable[..., NDArray] = np.asarray, **changes: Any
) -> Result:
    """Return the first result with another x. `history` makes each history from those of all, once they are known."""

    def made(name: str) -> NDArray:
        def compute() -> NDArray:
            return history(*(getattr(result, name) for result in results))

        return later(compute) if any(is_pending(result, name) for result in results) else compute()

    histories: dict[str, Any] = {name: made(name) for name in ("residual_norms", "normal_residuals")}
    return replace(results[0], x=x, **histories | changes)


def laid_out(result: Result, layout: Layout) -> Result:
    """Return a solver's result in the form in which the user gave b."""
    reason = "rtol" if result.reason == "singular" else result.reason
    return derived([result], layout.write(result.x), lambda rows: rows if layout.batch else rows[:, 0], reason=reason)


def joined(results: Sequence[Result]) -> Result:
    """Return separate results as that of one batch."""
    if len(results) == 1:
        return results[0]
    count, worst = max(r.iterations for r in results), max(results, key=lambda r: (not r.converged, r.iterations))

    def history(*parts: NDArray) -> NDArray:
        return np.hstack([np.pad(rows, [(0, count + 1 - len(rows)), (0, 0)], "edge") for rows in parts])

    x = np.concatenate([result.x for result in results])
    errors = [result.error for result in results if result.error is not None]
    error = max(errors) if len(errors) == len(results) else None
    return derived([worst, *results], x, lambda _, *parts: history(*parts), iterations=count, error=error)


def continued(first: Result, second: Result, why: str, by: str = "") -> Result:
    """Return the result of one solve that went on from another, for this reason. `by` names its method."""
    assert first.plan
    assert second.plan
    why = f"{first.plan.why}; {by or second.plan.method} went on after {first.iterations} iterations, as {why}"
    method = first.plan.method if first.iterations else second.plan.method
    plan = Plan(method, why, max(first.plan.memory, second.plan.memory), second.plan.preconditioner)
    count = first.iterations + second.iterations
    return derived(
        [second, first], second.x, lambda late, early: np.vstack([early[:-1], late]), iterations=count, plan=plan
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
