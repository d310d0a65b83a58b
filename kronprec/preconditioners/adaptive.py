"""Adaptive preconditioning: the iteration itself shows when to build a successor, and when to drop a harmful P."""

import itertools
import math
from collections.abc import Callable, Sequence

from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import inner
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner, Traits, is_identity
from kronprec.solvers.cg import conjugate_gradients
from kronprec.structure.normal import Normal

#: The choice is reviewed after every so many iterations. Fewer would react sooner, on a noisier rate of convergence.
_EVERY = 8
#: A preconditioned iteration is taken to cost this many plain ones.
_COST = 1.5
#: The tolerance that a solver of the user's is taken to ask for.
_RTOL = 1e-6
#: The residual's logarithm is taken to have fallen by at least this, so that a stall predicts a finite count.
_LEAST_PROGRESS = 1e-3
#: At least this share of the iterations so far is taken to be left, however fast the residual has been falling.
_LEAST_LEFT = 1 / 4
#: A set-up waits until the iterations so far have cost this share of it. Less would trust an earlier, rougher rate.
_LEAST_SPENT = 1 / 8

#: Returns the least and the greatest Ritz value of MN.
Extremes = Callable[[], tuple[float, float]]


def latest(P: Preconditioner) -> Preconditioner:
    """Return the last successor that has been built or is due at once, or `P` itself."""
    successor = P.traits.successor
    if successor and (successor.is_built or not successor.cost):
        return latest(P.successor)
    return P


def is_worth(cost: float, residuals: Sequence[float], rtol: float) -> bool:
    """Tell whether it is time for a review, and enough iterations seem to be left for a set-up of this cost.

    The rate of convergence over the later half is taken to hold. It mostly slows, so this errs towards waiting.
    """
    count = len(residuals) - 1
    if count % _EVERY or not count:
        return False
    now = max(min(residuals), 1e-300)
    halfway = max(min(residuals[: count // 2 + 1]), now)
    progress = max(math.log(halfway / now), _LEAST_PROGRESS)
    to_go = math.log(now / max(rtol, 1e-16))
    left = max(count / 2 * to_go / progress, _LEAST_LEFT * count)
    return left >= cost and count >= _LEAST_SPENT * cost


class Review:
    """Watches the iteration with one preconditioner, until it finds a `replacement`."""

    def __init__(self, P: Preconditioner) -> None:
        self._P = P
        self._residuals: list[float] = []
        self.replacement: Preconditioner | None = None

    def asks_restart(self, residual: float, rtol: float, extremes: Extremes | None) -> bool:
        """Note an iteration's relative residual, and tell whether to go on with another preconditioner."""
        count = len(self._residuals)
        self._residuals.append(residual)
        if count % _EVERY or not count:
            return False
        P = self._P
        while P.traits.successor and is_worth(P.traits.successor.cost, self._residuals, rtol):
            P = latest(P.successor)
        is_power_of_two = count.bit_count() == 1  # The Ritz values are too expensive for every review.
        if is_power_of_two and extremes and self._does_harm(extremes):
            traits = Traits("IdentityPreconditioner", "none", "the preconditioner did worse than none", square=True)
            self.replacement = IdentityPreconditioner(P.target, traits)
        elif is_identity(P) and is_identity(self._P):
            self._P = P
        elif P is not self._P:
            self.replacement = P
        return self.replacement is not None

    def _does_harm(self, extremes: Extremes) -> bool:
        """Tell whether MN's condition number, allowing for the cost of M, is worse than the bound on N's."""
        bound = self._P.traits.plain_condition
        if bound == math.inf:
            return False
        least, greatest = extremes()
        return _COST**2 * greatest > bound * least


def final_successor(P: Preconditioner, N: Normal) -> Preconditioner:
    """Return the successor of P that a solve would end with, judged by a few steps of CG on a random vector."""
    if P.traits.successor is None:
        return P
    # N M^½ times white noise holds a share of every eigenvector of MN.
    residual = generator().standard_normal((1, *P.factor_dims))
    residual = N.product(P.factor(residual))

    def multiply(direction: NDArray) -> tuple[NDArray, float]:
        product = N.product(direction)
        return product, inner(direction, product)

    review = Review(P)
    steps = itertools.islice(conjugate_gradients(multiply, P.precondition, residual, _RTOL), _EVERY + 1)
    first = 0.0
    for count, (length, curvature) in enumerate(steps):
        # The residual's M-norm shows the error in the holes of the data, which its own norm hardly does.
        size = math.sqrt(length * curvature)
        if not first:
            first = size
        if count > 1 and size < first * _RTOL ** (count / _EVERY):  # It would converge before a review.
            break
        review.asks_restart(size / first, _RTOL, None)
    if review.replacement is None:
        return P
    return final_successor(review.replacement, N)
