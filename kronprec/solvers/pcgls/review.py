"""A preconditioner is a bet, which the iteration settles: when to build a dear one, and when to drop a bad one."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import Operator
from kronprec.preconditioners.base import IdentityPreconditioner
from kronprec.preconditioners.deferred import DeferredPreconditioner
from kronprec.solvers.pcgls.recurrence import Recurrence
from kronprec.solvers.pcgls.state import State

#: The bet is reviewed this often.
_EVERY = 8
#: A preconditioned iteration is taken to cost this many plain ones.
_DEARER = 1.5


def first_preconditioner(P: Operator | None) -> Operator | None:
    """Return what to start with."""
    P = _latest(P)
    return None if isinstance(P, DeferredPreconditioner) else P


def _latest(P: Operator | None) -> Operator | None:
    while isinstance(P, DeferredPreconditioner) and not P.waiting:
        P = P.built
    return P


def review(
    P: Operator | None, used: Operator | None, state: State, normals: list[NDArray], rtol: float
) -> Operator | None:
    """Return what to go on with, given the normal residuals since the last change."""
    if (count := len(normals) - 1) % _EVERY or not count:
        return used
    if isinstance(P := _latest(P), DeferredPreconditioner):
        # The rate over the later half is taken to hold. It mostly slows, so this errs towards waiting.
        now, before = (max(float(np.min(np.max(normals[:end], axis=1))), 1e-300) for end in (None, count // 2 + 1))
        left = count / 2 * math.log(now / max(rtol, 1e-16)) / max(math.log(before / now), 1e-3)
        if max(left, count / 4) < P.cost or count < P.cost / 8 or isinstance(P.built, IdentityPreconditioner):
            return used
        return review(P, used, state, normals, rtol) if isinstance(P.built, DeferredPreconditioner) else P.built
    bound = getattr(used, "plain_condition", math.inf)
    if bound < math.inf and count.bit_count() == 1 and isinstance(state, Recurrence):
        return None if _DEARER**2 * state.condition() > bound else used
    return used
