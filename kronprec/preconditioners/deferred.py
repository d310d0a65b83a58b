"""A preconditioner that is dear to build, and so waits until the plain iteration has shown that it will pay."""

from functools import partial
from typing import Any

from numpy.typing import NDArray

from kronprec.operators.base import Operator
from kronprec.preconditioners.base import (
    Build,
    Choice,
    ComplexPreconditioner,
    IdentityPreconditioner,
    Preconditioner,
    Successor,
)
from kronprec.structure.normal import Normal

#: A set-up that costs at most this many plain iterations for each right-hand side is made at once.
CHEAP = 8
# Rough rates of one core, from which a set-up's arithmetic is turned into iterations. Only their ratios matter.
#: The operations of dense linear algebra that take as long as a plain iteration does for each entry of its vectors, and
#: as long as its calls do.
_FLOPS_PER_ENTRY, _FLOPS_PER_CALL = 300, 3e6


def iterations_for(flops: float, N: Normal) -> float:
    """Return at most how many plain iterations take as long as so much dense arithmetic."""
    return flops / (_FLOPS_PER_CALL + _FLOPS_PER_ENTRY * sum(N.K.shape))


def deferred(build: Build, reason: str, cost: float, n_rhs: int) -> Choice:
    """Return the choice of a preconditioner whose set-up and solve cost so many plain iterations."""
    if cost <= CHEAP * n_rhs:
        return build, reason
    return lambda N: DeferredPreconditioner.of(N, build, cost / n_rhs), reason


def resolved(P: Any) -> Any:
    """Return what `P` is once it has been built."""
    return resolved(P.grown()) if isinstance(P, DeferredPreconditioner) else P


def latest(P: Operator | None) -> Operator | None:
    """Return what `P` has grown to so far."""
    built = P.successor.built if isinstance(P, Preconditioner) and P.successor else None
    return P if built is None else latest(built)


def is_idle(P: Preconditioner) -> bool:
    """Tell whether `P` does nothing, at least at first."""
    return isinstance(P, IdentityPreconditioner | DeferredPreconditioner)


class DeferredPreconditioner(ComplexPreconditioner):
    """`pcgls` starts without it, and asks for its successor once enough iterations seem to be left.

    Any product builds that, so a stock solver sees one fixed operator. So does pickling, which stores it.
    """

    successor: Successor

    def _build(self, N: Normal, build: Build, cost: float) -> None:
        self._describe(N)
        self.successor = Successor(cost, partial(build, N))

    def __getattribute__(self, name: str) -> Any:
        """Only the built one knows how many columns it has."""
        if name in ("dims", "shape") and "successor" in vars(self):
            return getattr(self.grown(), name)
        return super().__getattribute__(name)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self.grown().apply(stack, adjoint)

    def precondition(self, S: NDArray) -> NDArray:
        return self.grown().precondition(S)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.grown().__reduce__()

    def __repr__(self) -> str:
        return super().__repr__() if self.successor.built is None else repr(self.grown())

    def _details(self) -> str:
        return f"none until about {self.successor.cost:.0f} more plain iterations seem needed"
