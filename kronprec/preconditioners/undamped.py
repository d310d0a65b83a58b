"""The choice where there is no damp. N may then be singular, and a preconditioner could change which x is found.

`choose` builds the preconditioner of an N that has a damp.
"""

from dataclasses import replace
from functools import partial

from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.preconditioners.base import (
    Build,
    Preconditioner,
    Successor,
    is_identity,
    resolved,
    unpreconditioned,
)
from kronprec.preconditioners.combinators import in_variables
from kronprec.preconditioners.setup_cost import iterations_for
from kronprec.preconditioners.square.inverse import (
    SINGULAR,
    ApproximateInverse,
    can_be_formed,
    inverse_preconditioner,
    looks_invertible,
)
from kronprec.preconditioners.square.trial import is_worth_its_cost
from kronprec.structure.matrix import explicit
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences
from kronprec.structure.sizes import diagonal_operator, equilibrated

#: Up to this condition number of N, the default tolerance on the residual holds x to three digits.
_WELL_POSED = 1e3
#: The damp that tests whether a tall K has full rank, as a share of its norm. Its square is just above rounding.
_TINY_DAMP = 2e-7
#: K passes that test if the damp's square is below this share of N's least eigenvalue.
_TINY_SHARE = 0.1
#: The steps of the power method that estimate ‖M‖. Only its order of magnitude is needed.
_POWER_STEPS = 4
#: Where M inverts N plus a shift, 1/‖M‖ must exceed that shift by this factor to show that N is far from singular.
_SHIFT_MARGIN = 3
#: With no damp, a solve takes this many times the steps that its residual predicts: it must go on until x is accurate,
#: and then search for the least eigenvalue. A larger figure would form K for solves that were about to end.
_UNSEEN_WORK = 4
#: A preconditioned step is taken to cost this many plain ones.
_PRECONDITIONED_STEP = 2


def for_full_rank(N: Normal, choose: Build) -> Preconditioner | None:
    """Return a preconditioner for K alone, if it shows that K has full column rank."""
    inverse = ApproximateInverse.of(N) if looks_invertible(N) else None
    if inverse is not None and inverse.acts:
        if not inverse.condition < SINGULAR:
            return None
        # The inverse of a few of K's terms may be far from singular where K is not.
        if not (inverse.exact or is_worth_its_cost(N.K, inverse, inverse.row_scales)):
            return None
        return inverse_preconditioner(N, inverse).with_traits(reason="K is square, and far enough from singular")

    rows, columns = N.K.shape
    if rows <= columns or N.blurs:
        return None
    if not N.data.parts and explicit(N.K) is None:
        return None
    N = replace(N, damp=0.0, penalty=Differences(N.dims, 0))
    equilibration = equilibrated(N, None)
    if equilibration is None:
        return _for_tall(N, choose)
    scaled, scales = equilibration
    inner = _for_tall(scaled, choose)
    if inner is None:
        return None
    reason = f"K's columns differ in size; once they are equilibrated, {inner.traits.reason}"
    return in_variables(N, diagonal_operator(scales), inner).with_traits(reason=reason)


def _for_tall(N: Normal, choose: Build) -> Preconditioner | None:
    """Return the choice for a tall K under a tiny damp, if that damp hardly changes N's least eigenvalue."""
    damped = replace(N, damp=_TINY_DAMP * N.norm)
    P = resolved(choose(damped))
    if is_identity(P):
        return None
    return P if _norm_of_M(P, N) * damped.damp**2 < _TINY_SHARE else None


def with_raised_damp(N: Normal, raised: Normal, choose: Build) -> Preconditioner:
    """Return the choice for a damp that was raised above N's, unless that would change which x is found.

    A small square K is formed and factored, should the iteration prove slow.
    """
    P = resolved(choose(raised))
    if not (is_identity(P) or _keeps_solution(P, N)):
        reason = "with no damp and a nearly singular K, a preconditioner would change which x is found"
        P = unpreconditioned(N).with_traits(reason=reason)
    is_opaque = not N.native and explicit(N.K) is None
    if is_opaque and not (N.damp or P.traits.successor) and can_be_formed(N):
        size = N.K.shape[1]
        cost = size / 2 + iterations_for(2 * size**3 / 3, N)  # An iteration takes two products.
        cost /= _UNSEEN_WORK * (1 if is_identity(P) else _PRECONDITIONED_STEP)
        return P.with_traits(successor=Successor(cost, partial(_formed_inverse, N, P)))
    return P


def _formed_inverse(N: Normal, otherwise: Preconditioner) -> Preconditioner:
    """Return the inverse of a small K that shows no structure; or the other preconditioner, if K proves singular."""
    inverse = ApproximateInverse.formed(N)
    if not (inverse.exact and inverse.condition < SINGULAR):
        return otherwise
    return inverse_preconditioner(N, inverse).with_traits(reason="K is square, and small enough to form and factor")


def _keeps_solution(P: Preconditioner, N: Normal) -> bool:
    """Tell whether P leads where plain CGLS does with no damp: if N is far from singular, or M commutes with it."""
    rows, columns = N.K.shape
    least_safe_eigenvalue = N.norm**2 / _WELL_POSED + _SHIFT_MARGIN * P.traits.shift
    if _norm_of_M(P, N) * least_safe_eigenvalue < 1 and rows >= columns:
        return True
    x = generator().standard_normal((1, *N.dims))
    NMx = N.product(P.precondition(x))
    MNx = P.precondition(N.product(x))
    return norm(NMx - MNx) < norm(NMx) / _WELL_POSED


def _norm_of_M(P: Preconditioner, N: Normal) -> float:
    """Return roughly ‖M‖, by the power method."""
    y = generator().standard_normal((1, *N.dims))
    for _ in range(_POWER_STEPS):
        y = P.precondition(y / norm(y))
    return norm(y)
