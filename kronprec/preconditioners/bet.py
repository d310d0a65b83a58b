"""The choices that wait for the iteration, which measures what a forecast could only guess."""

import itertools
import math
from collections.abc import Callable

from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import inner
from kronprec.operators.base import Operator
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.deferred import DeferredPreconditioner, latest
from kronprec.solvers.cg import conjugate_gradients
from kronprec.structure.normal import Normal

#: A bet is reviewed this often.
_EVERY = 8
#: A preconditioned iteration is taken to cost this many plain ones.
_DEARER = 1.5
#: The tolerance that a solver of the user's is taken to ask for.
_RTOL = 1e-6


class Bet:
    """The preconditioner of one solve: when to build a dear one, and when to drop a bad one."""

    def __init__(self, P: Operator | None) -> None:
        self.held = latest(P)
        #: The normal residuals since the last change.
        self._normals: list[float] = []

    @property
    def used(self) -> Operator | None:
        """What to iterate with."""
        return None if isinstance(self.held, DeferredPreconditioner) else self.held

    def changed(self, normal: float, rtol: float, extremes: Callable[[], tuple[float, float]] | None) -> bool:
        """Review it after an iteration. `extremes` gives the least and the greatest Ritz value of MN."""
        count, before = len(self._normals), self.used
        self._normals.append(max(normal, 1e-300))
        if count % _EVERY or not count:
            return False
        while isinstance(P := self.held, Preconditioner) and P.successor and self._repays(P.successor.cost, rtol):
            self.held = latest(P.grown())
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


def full_grown(P: Preconditioner, N: Normal) -> Preconditioner:
    """Return P as it would grow in a solve. A few steps of CG on a random vector tell."""
    if P.successor is None or isinstance(P, DeferredPreconditioner):
        return P
    bet, x = Bet(P), generator().standard_normal((1, *N.dims))
    # As N M^½ of white noise, it holds a share of every eigenvector of MN.
    residual = N.product(P.apply(x))

    def multiply(direction: NDArray) -> tuple[NDArray, float]:
        product = N.product(direction)
        return product, inner(direction, product)

    # The residual's M-norm shows the holes, which its own norm hardly does.
    steps = itertools.islice(conjugate_gradients(multiply, P.precondition, residual, _RTOL), _EVERY + 1)
    first = 0.0
    for count, (length, curvature) in enumerate(steps):
        size = math.sqrt(length * curvature)
        first = first or size
        if count > 1 and size < first * _RTOL ** (count / _EVERY):  # It would be done before a review.
            break
        bet.changed(size / first, _RTOL, None)
    return full_grown(bet.held, N) if isinstance(bet.held, Preconditioner) and bet.held is not P else P
