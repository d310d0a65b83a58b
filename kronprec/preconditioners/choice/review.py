"""The choices that wait for the iteration, which measures what a forecast could only guess."""

import math
from collections.abc import Callable

from numpy.typing import NDArray

from kronprec._operator import Operator
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner
from kronprec.preconditioners.choice.forecasts import edge_costs
from kronprec.preconditioners.choice.rules import choose_preconditioner
from kronprec.preconditioners.deferred import DeferredPreconditioner, latest, resolved
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.masked import with_mask
from kronprec.structure.normal import Normal

#: A bet is reviewed this often.
_EVERY = 8
#: A preconditioned iteration is taken to cost this many plain ones.
_DEARER = 1.5


class Bet:
    """The preconditioner of one solve: when to build a dear one, and when to drop a bad one."""

    def __init__(self, P: Operator | None) -> None:
        self.held = latest(P)
        #: The normal residuals since the last change.
        self._normals: list[float] = []

    @property
    def used(self) -> Operator | None:
        """What to iterate with."""
        return None if isinstance(self.held, DeferredPreconditioner | IdentityPreconditioner) else self.held

    def changed(self, normal: float, rtol: float, extremes: Callable[[], tuple[float, float]] | None) -> bool:
        """Review it after an iteration. `extremes` gives the least and the greatest Ritz value of MN."""
        count, before = len(self._normals), self.used
        self._normals.append(max(normal, 1e-300))
        if count % _EVERY or not count:
            return False
        while isinstance(self.held, DeferredPreconditioner) and self._repays(self.held.cost, rtol):
            self.held = latest(self.held.built)
        bound = getattr(before, "plain_condition", math.inf)
        if bound < math.inf and count.bit_count() == 1 and extremes:
            least, greatest = extremes()
            self.held = None if _DEARER**2 * greatest > bound * least else self.held
        if self.used is not before:
            self._normals.clear()
        return self.used is not before

    def _repays(self, cost: float, rtol: float) -> bool:
        """The rate over the later half is taken to hold. It mostly slows, so this errs towards waiting."""
        count = len(self._normals) - 1
        now, before = min(self._normals), min(self._normals[: count // 2 + 1])
        left = count / 2 * math.log(now / max(rtol, 1e-16)) / max(math.log(before / now), 1e-3)
        return max(left, count / 4) >= cost and count >= cost / 8


class Series:
    """The preconditioners of ADMM's x-steps, whose matrix changes a few times. `seen` marks the measured pixels."""

    def __init__(self, N: Normal, seen: NDArray | None, even: bool) -> None:
        self._seen, self._on_edges = seen, False
        #: None where the edge preconditioner does not apply, or weights that are not `even` would hide what it gains.
        self._costs = edge_costs(N) if even else None

    def build(self, N: Normal) -> Preconditioner:
        # The x-steps add up to about three solves. Where `changed` can still mend a cheap choice, it counts on two.
        P = EdgePreconditioner.of(N) if self._on_edges else choose_preconditioner(N, 2 if self._costs else 3)
        P = resolved(P)  # A dear one spares iterations in each of tens of x-steps.
        self._on_edges = isinstance(P, EdgePreconditioner) and self._costs is not None
        return P if self._seen is None else with_mask(P, N, self._seen)

    def changed(self, spent: int) -> bool:
        """Turn to the edge preconditioner once the extra steps `spent` match its set-up. Tell whether to build."""
        due = self._costs is not None and spent >= self._costs[1] and not self._on_edges
        self._on_edges |= due
        return due
