"""The loop that drives PCGLS and its two special forms, on a batch whose members stop on their own."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from kronprec._util.device_array import on_host
from kronprec.operators.base import flatten
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result, ended


class Estimate(NamedTuple):
    """The error is about ``‖Ms‖`` over MN's least eigenvalue. Both norms are relative to the error's scale."""

    #: ``‖s‖``.
    residual: float
    #: ``‖Ms‖``.
    preconditioned: float
    #: The solve's own least Ritz value, which is at least that eigenvalue.
    ritz: float
    #: That Ritz value, extrapolated.
    extrapolated: float
    #: Its greatest Ritz value over its least, which is at most MN's condition number.
    spread: float
    #: The penalty's share of the curvature along the last step.
    penalty_share: float
    #: s itself, flat and in any scale.
    s: NDArray


class KnownError(NamedTuple):
    """What a state knows of one member's error ``N⁻¹s``, relative to the norm of x about its mean."""

    #: An upper bound, or infinity.
    bound: float
    #: Given True, it applies M to find ``‖Ms‖``. Given False, it extrapolates that from the last step.
    estimate: Callable[[bool], Estimate] | None = None


class State(Protocol):
    """The iterates for a batch of right-hand sides, each of which stops on its own."""

    @property
    def active(self) -> NDArray:
        """The indices of those that are still worked on."""

    @property
    def stalled(self) -> NDArray:
        """For each, whether its last step found no direction."""

    def step(self) -> None:
        """Take one iteration."""

    def norms(self) -> NDArray:
        """Return three rows: ``‖b − Kx‖``, the relative normal residual, and a bound on the latter's error."""

    def errors(self, members: NDArray) -> list[KnownError]:
        """Tell what is known of the error of these active members."""

    def retire(self, finished: NDArray) -> None:
        """Stop working on the right-hand sides that `finished` marks."""

    def solution(self) -> NDArray:
        """Return the current x of every right-hand side, as a new stack."""


class Criterion(Protocol):
    """When each member is finished."""

    def finished(self, state: State, norms: NDArray, iteration: int) -> NDArray:
        """Tell which members stop here, given the state's `norms`."""

    def verdict(self) -> tuple[Reason, float]:
        """Return why the members stopped, and the worst one's error."""


def iterate(
    state: State, criterion: Criterion, controls: Controls, interrupt: Callable[[float], bool] | None = None
) -> Result:
    """Step until every member is finished, or until `interrupt` asks for a restart on seeing the normal residual."""
    history = []
    stopped = False
    for iteration in itertools.count():
        norms = state.norms()
        residuals, normal_residuals, _ = norms
        history.append((residuals, normal_residuals))
        if controls.monitor:
            controls.monitor(iteration, residuals.max(), normal_residuals.max())
        if stopped:
            return ended(state.solution(), history, "callback", None)
        state.retire(criterion.finished(state, norms, iteration))
        if not len(state.active):
            break
        if interrupt and interrupt(normal_residuals.max()):
            return ended(state.solution(), history, "restart", None)
        state.step()
        stopped = controls.stops_at(state.solution)
    return ended(state.solution(), history, *criterion.verdict())


def peaks(problem: InverseProblem) -> NDArray:
    """Return the factor that scales each right-hand side's largest entry to 1, so that no square overflows."""
    top = largest_entries(problem.B if problem.normal_rhs is None else problem.normal_rhs)
    return np.where(top > 0, top, 1.0)


def largest_entries(stack: NDArray) -> NDArray:
    """Return each member's greatest magnitude, on the host."""
    return on_host(np.abs(flatten(stack)).max(axis=1)).astype(np.float64)
