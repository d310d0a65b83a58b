"""What every solver returns, and how its progress is told."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util.storage import Stored
from kronprec.operators.base import Layout, Operator
from kronprec.preconditioners.base import Preconditioner, is_identity

#: From the best to the worst. Users never see two of them. "singular" means that x is right unless a small eigenvalue
#: was taken for zero, and "restart" asks for another preconditioner. "traced" is for a solve that JAX has yet to run.
Reason = Literal["rtol", "singular", "noise_norm", "maxiter", "breakdown", "callback", "restart", "traced"]
#: Returns the residual's norms and the normal residuals. Within the package each has a column for every member of a
#: batch, and x is a stack.
History = Callable[[], tuple[NDArray, NDArray]]
#: A set-up takes up to this many times the memory that it leaves.
SETUP = 3.3


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped before it met its tolerance.

    Examples
    --------
    >>> import warnings
    >>> from kronprec import pcgls
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = pcgls(np.diag([1.0, 2.0, 3.0]), np.ones(3), maxiter=1)
    >>> caught[0].category is ConvergenceWarning, result.converged
    (True, False)
    """


class PreconditionError(Exception):
    """A set-up has shown that its method does not apply; the message says why."""


@dataclass(frozen=True)
class Plan(Stored, kind="Plan"):
    """How a problem was solved: the ``plan`` of a `Result`.

    The constructor takes the attributes, in this order.

    Attributes
    ----------
    method : {"direct", "edges", "inverse", "pcgls", "kriging", "interior", "lbfgs", "admm"}
        The solver: a direct solve, the capacitance matrix method, Krylov steps on a square K with its approximate
        inverse, preconditioned CGLS, CG on a Gaussian process's measurements, an interior-point method, projected
        L-BFGS, or ADMM.
    why : str
        The reason for the method, and for the preconditioner.
    memory : int
        The peak, in bytes, that the solve was expected to need beyond its arguments. It errs on the high side, and
        includes what showed only as the solve ran, such as a preconditioner or GMRES's basis.
    preconditioner : str
        The name of the one that the solve ended with, or ``"none"``.

    Examples
    --------
    >>> from kronprec import pcgls
    >>> plan = pcgls(np.diag([1.0, 2.0]), np.ones(2)).plan
    >>> plan.method, plan.preconditioner
    ('pcgls', 'none')
    """

    method: str
    why: str
    memory: int
    preconditioner: str = "none"

    def __repr__(self) -> str:
        return f"<Plan: {self.method}, preconditioner {self.preconditioner}, {self.memory / 2**20:.3g} MiB; {self.why}>"


def usage(P: Operator | None = None, memory: float = 0) -> Plan:
    """Return what a solver adds to the plan: the preconditioner that it ended with, and any further memory."""
    if P is None:
        return Plan("", "", int(memory))
    if not isinstance(P, Preconditioner):
        return Plan("", "", int(memory), type(getattr(P, "wrapped", P)).__name__)
    return Plan("", P.traits.reason, int(memory + SETUP * P.nbytes), "none" if is_identity(P) else P.traits.name)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Stored, kind="Result"):
    """The solution that `pcgls` returns, with how it was reached.

    The solvers make it. There is no need to call the constructor.

    Attributes
    ----------
    x : ndarray
        The solution, in the layout of b.
    iterations : int
        The number of iterations. For a batch, those of its slowest member.
    converged : bool
        Whether every right-hand side met its tolerance or ``noise_norm``.
    reason : {"rtol", "noise_norm", "maxiter", "breakdown", "callback"}
        What stopped the solve. For a batch, the last in this list that stopped a member.
    error : float or None
        The estimated ``‖x − solution‖`` over the norm of x about its mean, for the worst member of a batch. It is None
        where it is not known: after an early stop that no damp bounds, with a prior, or within bounds with an ``rtol``.
    plan : Plan
        The method and the preconditioner, the reasons for them, and the expected memory.

    Examples
    --------
    >>> from kronprec import pcgls
    >>> result = pcgls(np.diag([1.0, 2.0]), np.ones(2))
    >>> result.x, result.iterations, result.reason
    (array([1. , 0.5]), 2, 'rtol')
    """

    x: NDArray
    iterations: int
    converged: bool
    reason: Reason
    error: float | None
    plan: Plan | None
    _history: History

    @property
    def residual_norms(self) -> NDArray:
        """``‖W^½(b − Kx)‖``, for the weights W, at the start and after each iteration.

        A batch has a column for each member, which stays constant once that member has stopped.

        The capacitance matrix method (``"edges"``) computes neither this nor `normal_residuals` on its way. So **the
        first reading of either runs that solve again**, and so does pickling.
        """
        return self._history()[0]

    @property
    def normal_residuals(self) -> NDArray:
        """The quantity that ``rtol`` bounds, laid out like `residual_norms`.

        For a quadratic problem it is ``‖KᴴW(b − Kx) − damp² LᴴL x‖ / ‖KᴴWb‖``.
        """
        return self._history()[1]

    def stored(self) -> tuple[object, ...]:
        x, iterations, converged, reason, error, plan, history, *rest = super().stored()
        return x, iterations, converged, reason, error, plan, history(), *rest

    def restore(self, *data: Any) -> None:
        x, iterations, converged, reason, error, plan, histories, *rest = data
        super().restore(x, iterations, converged, reason, error, plan, lambda: histories, *rest)

    def _summary(self) -> str:
        if self.reason == "traced":
            return f"traced by JAX, x of shape {self.x.shape}"
        state = "converged" if self.converged else "NOT converged"
        method = "" if self.plan is None else f" of method {self.plan.method!r}"
        error = "" if self.error is None else f", error {self.error:.1g}"
        steps = "1 iteration" if self.iterations == 1 else f"{self.iterations} iterations"
        return f"{state} after {steps}{method} ({self.reason}){error}, x of shape {self.x.shape}"

    def __repr__(self) -> str:
        return f"<Result: {self._summary()}>"


def ended(
    X: NDArray,
    history: Sequence[tuple[ArrayLike, ArrayLike]],
    reason: Reason,
    error: float | None,
    used: Plan | None = None,
) -> Result:
    """Return the result of an iteration whose `history` holds both norms at the start and after each step."""
    norms, measures = np.array(history).reshape(len(history), 2, -1).swapaxes(0, 1)
    converged = reason in ("rtol", "noise_norm", "singular")
    error = error if error is not None and math.isfinite(error) else None
    return Result(X, len(history) - 1, converged, reason, error, used or usage(), lambda: (norms, measures))


def as_planned(result: Result, plan: Plan) -> Result:
    """Return a solver's result with the plan that led to it."""
    used = result.plan or usage()
    why = "; ".join(filter(None, [plan.why, used.why]))
    return replace(result, plan=Plan(plan.method, why, plan.memory + used.memory, used.preconditioner))


def _combined(results: Sequence[Result], combine: Callable[..., NDArray]) -> History:
    """Return the histories that are made from those of some results, once they are asked for."""
    histories = [result._history for result in results]  # noqa: SLF001

    @cache
    def history() -> tuple[NDArray, NDArray]:
        norms, measures = zip(*(each() for each in histories), strict=True)
        return combine(*norms), combine(*measures)

    return history


def laid_out(result: Result, layout: Layout) -> Result:
    """Return a solver's result in the form in which the user gave b."""
    reason = "rtol" if result.reason == "singular" else result.reason
    history = _combined([result], lambda rows: rows if layout.batch else rows[:, 0])
    return replace(result, x=layout.write(result.x), reason=reason, _history=history)


def joined(results: Sequence[Result]) -> Result:
    """Return separate results as that of one batch."""
    if len(results) == 1:
        return results[0]
    count = max(result.iterations for result in results)
    worst = max(results, key=lambda result: (get_args(Reason).index(result.reason), result.iterations))

    def side_by_side(*parts: NDArray) -> NDArray:
        return np.hstack([np.pad(rows, [(0, count + 1 - len(rows)), (0, 0)], "edge") for rows in parts])

    x = np.concatenate([result.x for result in results])
    errors = [result.error for result in results if result.error is not None]
    error = max(errors) if len(errors) == len(results) else None
    return replace(worst, x=x, iterations=count, error=error, _history=_combined(results, side_by_side))


def restarted(first: Result, second: Result) -> Result:
    """Return the result of a solve that went on from another's x."""
    history = _combined([first, second], lambda early, late: np.vstack([early[:-1], late]))
    return replace(second, iterations=first.iterations + second.iterations, _history=history)


def continued(first: Result, second: Result, why: str, by: str = "") -> Result:
    """Likewise for another method, which went on for this reason. `by` names it."""
    assert first.plan
    assert second.plan
    why = f"{first.plan.why}; {by or second.plan.method} went on after {first.iterations} iterations, as {why}"
    method = first.plan.method if first.iterations else second.plan.method
    plan = Plan(method, why, max(first.plan.memory, second.plan.memory), second.plan.preconditioner)
    return replace(restarted(first, second), plan=plan)


class Report:
    """Prints the first ten iterations, then every tenth, later every hundredth, and the last."""

    def __init__(self, measure: str = "normal residual") -> None:
        self.start = time.perf_counter()
        self.withheld = ""
        print(f"iteration  residual norm  {measure:>15}  seconds")

    def __call__(self, iteration: int, residual: float, normal: float) -> None:
        self.withheld = f"{iteration:9d}  {residual:13.5e}  {normal:15.2e}  {time.perf_counter() - self.start:7.3f}\n"
        if iteration < 10:
            interval = 1
        elif iteration < 100:
            interval = 10
        else:
            interval = 100
        if iteration % interval == 0:
            print(self.withheld, end="", flush=True)
            self.withheld = ""

    def finish(self, reason: str) -> None:
        print(f"{self.withheld}stopped by {reason}", flush=True)
