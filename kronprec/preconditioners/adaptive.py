"""Adaptive preconditioning: the iteration itself shows when to build a successor, and when to drop a bad guess."""

import itertools
import math
from collections.abc import Callable

from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import inner
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner, Traits, is_idle
from kronprec.solvers.cg import conjugate_gradients
from kronprec.structure.normal import Normal

#: The choice is reviewed after every so many iterations.
_EVERY = 8
#: A preconditioned iteration is taken to cost this many plain ones.
_COST = 1.5
#: The tolerance that a solver of the user's is taken to ask for.
_RTOL = 1e-6

#: Returns the least and the greatest Ritz value of MN.
Extremes = Callable[[], tuple[float, float]]


def latest(P: Preconditioner) -> Preconditioner:
    """Return the last successor that has been built, or `P` itself."""
    successor = P.traits.successor
    return latest(P.successor) if successor and successor.is_built else P


class Review:
    """Watches the iteration with one preconditioner, until it finds a `replacement`."""

    def __init__(self, P: Preconditioner) -> None:
        self._P = P
        self._residuals: list[float] = []
        self.replacement: Preconditioner | None = None

    def asks_restart(self, residual: float, rtol: float, extremes: Extremes | None) -> bool:
        """Note an iteration's relative residual, and tell whether to go on with another preconditioner."""
        count = len(self._residuals)
        self._residuals.append(max(residual, 1e-300))
        if count % _EVERY or not count:
            return False
        P = self._P
        while P.traits.successor and self._is_worth(P.traits.successor.cost, rtol):
            P = latest(P.successor)
        if count.bit_count() == 1 and extremes and self._does_harm(extremes):
            traits = Traits("IdentityPreconditioner", "none", "the preconditioner did worse than none", square=True)
            self.replacement = IdentityPreconditioner(P.target, traits)
        elif is_idle(P) and is_idle(self._P):
            self._P = P
        elif P is not self._P:
            self.replacement = P
        return self.replacement is not None

    def _is_worth(self, cost: float, rtol: float) -> bool:
        """The rate over the later half is taken to hold. It mostly slows, so this errs towards waiting."""
        count = len(self._residuals) - 1
        now = min(self._residuals)
        before = min(self._residuals[: count // 2 + 1])
        left = count / 2 * math.log(now / max(rtol, 1e-16)) / max(math.log(before / now), 1e-3)
        return max(left, count / 4) >= cost and count >= cost / 8

    def _does_harm(self, extremes: Extremes) -> bool:
        bound = self._P.traits.plain_condition
        if bound == math.inf:
            return False
        least, greatest = extremes()
        return _COST**2 * greatest > bound * least


def full_grown(P: Preconditioner, N: Normal) -> Preconditioner:
    """Return P as it would grow in a solve. A few steps of CG on a random vector tell."""
    if P.traits.successor is None:
        return P
    # As N M^½ of white noise, it holds a share of every eigenvector of MN.
    residual = N.product(P.factor(generator().standard_normal((1, *P.factor_dims))))

    def multiply(direction: NDArray) -> tuple[NDArray, float]:
        product = N.product(direction)
        return product, inner(direction, product)

    review = Review(P)
    steps = itertools.islice(conjugate_gradients(multiply, P.precondition, residual, _RTOL), _EVERY + 1)
    first = 0.0
    for count, (length, curvature) in enumerate(steps):
        size = math.sqrt(length * curvature)  # The residual's M-norm shows the holes, which its own norm hardly does.
        first = first or size
        if count > 1 and size < first * _RTOL ** (count / _EVERY):  # It would be done before a review.
            break
        review.asks_restart(size / first, _RTOL, None)
    return P if review.replacement is None else full_grown(review.replacement, N)
