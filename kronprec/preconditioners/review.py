"""The choice for ADMM, which waits for the iteration to measure what a forecast could only guess."""

from numpy.typing import NDArray

from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.cost_model import edge_costs
from kronprec.preconditioners.deferred import resolved
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.masked import with_mask
from kronprec.preconditioners.select import choose_preconditioner
from kronprec.structure.normal import Normal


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
