"""What a result tells of how it was found. `planning` makes it."""

from dataclasses import dataclass, replace

from kronprec._util.storage import Stored
from kronprec.operators.base import Operator
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner
from kronprec.preconditioners.deferred import DeferredPreconditioner, latest

#: A set-up takes up to this many times the memory that it leaves. Measured by the benchmark ``memory``.
SETUP = 3.3


class ObstacleError(Exception):
    """A set-up has shown that its method does not apply; the message says why."""


@dataclass(frozen=True)
class Plan(Stored):
    """How a problem was solved.

    Attributes
    ----------
    method : {"direct", "edges", "inverse", "pcgls", "interior", "lbfgs", "admm"}
    why : str
        The reason for the method, and for the preconditioner.
    memory : int
        The peak, in bytes, that the solve was expected to need beyond its arguments. It errs on the high side.
    preconditioner : str
        The name of the one that the solve ended with, or ``"none"``.
    """

    method: str
    why: str
    memory: int
    preconditioner: str = "none"

    def __repr__(self) -> str:
        return f"<Plan: {self.method}, preconditioner {self.preconditioner}, {self.memory / 2**20:.3g} MiB; {self.why}>"


def using(plan: Plan, P: Operator | None) -> Plan:
    """Return the plan with the preconditioner that it came to, since a dear one is built only if it is needed."""
    P = latest(P)
    if not isinstance(P, Preconditioner):
        return plan if P is None else replace(plan, preconditioner=type(getattr(P, "wrapped", P)).__name__)
    name = "none" if isinstance(P, IdentityPreconditioner | DeferredPreconditioner) else type(P).__name__
    return Plan(plan.method, "; ".join(filter(None, [plan.why, P.reason])), plan.memory + int(SETUP * P.nbytes), name)
