"""What a set-up costs in plain iterations, and the lazy set-up of one that may not be worth its cost."""

from functools import partial

from kronprec.preconditioners.base import Build, Preconditioner, Successor, no_preconditioner
from kronprec.structure.normal import Normal

#: A set-up that costs at most this many plain iterations for each right-hand side is made at once.
CHEAP = 8
#: The operations of dense linear algebra that take as long as a plain iteration does for each entry of its vectors.
_FLOPS_PER_ENTRY = 300
#: The operations that take as long as a plain iteration's fixed overhead of calls.
_FLOPS_PER_CALL = 3e6


def iterations_for(flops: float, N: Normal) -> float:
    """Return at most how many plain iterations take as long as so much dense arithmetic."""
    return flops / flops_per_iteration(N)


def flops_per_iteration(N: Normal) -> float:
    """Return at least how much dense arithmetic takes as long as a plain iteration."""
    return _FLOPS_PER_CALL + flops_per_product(N)


def flops_per_product(N: Normal) -> float:
    """Likewise for one more member of a batch."""
    return _FLOPS_PER_ENTRY * sum(N.K.shape)


def deferred(build: Build, reason: str, cost: float, n_rhs: int) -> tuple[Build, str]:
    """Return the choice of a preconditioner whose set-up and solve cost so many plain iterations.

    An expensive one is only the successor of none, and is built once the iteration has shown that it will pay.
    """
    if cost <= CHEAP * n_rhs:
        return build, reason

    def build_lazily(N: Normal) -> Preconditioner:
        successor = Successor(cost / n_rhs, partial(build, N))
        return no_preconditioner(N, successor=successor)

    return build_lazily, reason
