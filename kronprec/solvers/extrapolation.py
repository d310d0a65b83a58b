"""Telling how far x still is from the optimum, from how far it has lately moved.

The objective cannot tell: it is within 1% of its least value while x is still half wrong.
"""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.random import generator
from kronprec._util.threads import inner, norm
from kronprec.operators.products import outer
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.stopping import variation

#: With bounds and no `rtol`, x is to be within this share of its variation.
BOUNDED_XTOL = 0.02
#: Each stretch of the iteration ends at this many times the count at which the last one did.
_GROWTH = 1.12
#: The moves are taken to shrink by this factor at least. It left 130 seeded blurs within the goal, and 0.82 did not.
_SLOWEST = 0.9
#: An unseen direction is taken to feel this share of the mean penalty, which is at least the second share of N's norm.
#: With all of the mean, a photograph stopped 7% off in its margin.
_SMOOTH, _LEAST = 0.25, 1e-8
#: A weight below this share of the mean leaves a hole. Set by hand.
_EMPTY = 1e-3


def spread(x: NDArray) -> float:
    """Return x's variation. One that is all but flat, as it may be against a bound, is taken to vary by a hundredth."""
    return max(variation(x), norm(x) / 100)


def curvatures(problem: InverseProblem, top: float) -> tuple[float, float]:
    """Return the penalty's mean curvature, and that of a direction that the data misses. N's greatest is `top`."""
    z = generator().standard_normal((1, *problem.N.dims), np.float32)
    mean = max(problem.N.damp**2 * inner(z, problem.N.penalty.gram(z)) / z.size, _LEAST * top)
    return mean, max(problem.N.floor, _SMOOTH * mean)


def gap_curvature(problem: InverseProblem, controls: Controls) -> float:
    """Return the penalty's curvature along a wave that rises once across a blur's widest gap, where no data holds it.

    That is the margin of the unknown boundary, or a hole in the data. `deblur` waits for neither: it drops the margin,
    and only guesses at what was in a hole.
    """
    N = problem.N
    if controls.settled or not N.blurs:
        return math.inf
    width = max(*np.subtract(N.blurs[0].dims, N.blurs[0].dimsd), _widest_hole(problem))
    if width <= 0:
        return math.inf
    counts = np.rint(np.divide(N.dims, width * math.sqrt(len(N.dims))))
    counts[np.argmax(N.dims)] = max(counts.max(), 1)
    angles = (np.pi * count * (np.arange(size) + 0.5) / size for count, size in zip(counts, N.dims, strict=True))
    wave = outer([np.cos(line) for line in angles])[None]
    roughness = inner(wave, N.penalty.gram(wave)) / inner(wave, wave)
    # What the penalty does not hold either is no part of the solution.
    return N.damp**2 * roughness if N.damp and roughness > math.ulp(N.penalty.scale**2) else math.inf


def _widest_hole(problem: InverseProblem) -> int:
    """Return the side of the largest square that has next to no weight. One at an edge is held on one side only."""
    weights = problem.weights
    blur = problem.N.blurs[0]
    if weights is None or weights.size != blur.shape[0]:
        return 0
    empty = weights.reshape(blur.dimsd) < _EMPTY * weights.mean()
    return max(2 * int(ndimage.distance_transform_cdt(empty).max()) - 1, 0)


class Approach:
    """Keeps x at the ends of the last stretches, and sums the moves still to come as a geometric series."""

    def __init__(self, controls: Controls) -> None:
        self._view = controls.settled.view if controls.settled else ...
        self._marks: deque[tuple[int, NDArray]] = deque(maxlen=2)
        self._moves: deque[float] = deque(maxlen=3)
        self.error = math.inf

    def due(self, iteration: int) -> bool:
        """Tell whether a stretch ends here."""
        return not self._marks or iteration >= max(_GROWTH * self._marks[-1][0], self._marks[-1][0] + 2)

    @property
    def since(self) -> int:
        """The iteration from which the next move is measured."""
        return self._marks[0][0] if self._marks else 0

    def update(self, iteration: int, x: NDArray, pace: float, unseen: float = 0.0) -> None:
        """Note x. The slowest direction there could be would have come the share `pace` of its way `since` then.

        A move that is `unseen` in x has been made all the same, and may yet show.
        """
        x = x[self._view].copy()
        if len(self._marks) == 2:
            moved = norm(x - self._marks[0][1]) / spread(x)
            self._moves.append(moved)
            ratio = moved / self._moves[0] if len(self._moves) == 3 and self._moves[0] else 1.0
            ratio = min(ratio, _SLOWEST)
            slowest = 1 / pace if pace > 0 else math.inf
            self.error = max(moved * max(ratio / (1 - ratio), slowest) if moved else 0.0, unseen / spread(x))
        self._marks.append((iteration, x))
