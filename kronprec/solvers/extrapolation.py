"""Estimates of the distance from x to the optimum, extrapolated from how far x has lately moved.

The objective does not show that distance: it is within 1% of its least value while x is still half wrong.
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

#: With bounds and no `rtol`, x is to be within this fraction of its variation.
BOUNDED_XTOL = 0.02
#: Each window of iterations ends at this many times the count at which the last one did. Longer windows give a steadier
#: estimate, and overshoot more.
_GROWTH = 1.12
#: The moves are taken to shrink by at least this factor. One nearer to 1 is safer, and stops later.
_SLOWEST_RATE = 0.9
#: A direction that the data does not constrain is smooth, so it is given this fraction of the penalty's mean curvature.
#: A larger one stops sooner, and can leave the margin wrong.
_SMOOTH = 0.25
#: That mean is taken to be at least this fraction of N's norm, so that a solve with no damp can end.
_LEAST_CURVATURE = 1e-8
#: A pixel whose weight is below this fraction of the mean counts as missing.
_EMPTY = 1e-3
#: An x that is nearly constant, as it may be against a bound, is taken to vary by its norm over this.
_FLATNESS = 100


def floored_variation(x: NDArray) -> float:
    """Return x's variation, but no less than a small fraction of its norm."""
    return max(variation(x), norm(x) / _FLATNESS)


def curvatures(problem: InverseProblem, top: float) -> tuple[float, float]:
    """Return the penalty's mean curvature, and that of a direction that the data misses. N's greatest is `top`."""
    z = generator().standard_normal((1, *problem.N.dims), np.float32)
    mean = max(problem.N.damp**2 * inner(z, problem.N.penalty.gram(z)) / z.size, _LEAST_CURVATURE * top)
    return mean, max(problem.N.floor, _SMOOTH * mean)


def gap_curvature(problem: InverseProblem, controls: Controls) -> float:
    """Return the penalty's curvature along a cosine whose half period is a blur's widest gap in the data.

    That is the margin of the unknown boundary, or a hole in the data. `deblur` waits for neither: it drops the margin,
    and only guesses at what was in a hole.
    """
    N = problem.N
    if controls.image_tolerance or not N.blurs:
        return math.inf
    width = max(*np.subtract(N.blurs[0].dims, N.blurs[0].dimsd), _widest_hole(problem))
    if width <= 0:
        return math.inf
    counts = np.rint(np.divide(N.dims, width * math.sqrt(len(N.dims))))
    counts[np.argmax(N.dims)] = max(counts.max(), 1)
    angles = (np.pi * count * (np.arange(size) + 0.5) / size for count, size in zip(counts, N.dims, strict=True))
    mode = outer([np.cos(line) for line in angles])[None]
    roughness = inner(mode, N.penalty.gram(mode)) / inner(mode, mode)
    # What the penalty does not constrain either is no part of the solution.
    return N.damp**2 * roughness if N.damp and roughness > math.ulp(N.penalty.scale**2) else math.inf


def _widest_hole(problem: InverseProblem) -> int:
    """Return the side of the largest square that has next to no weight. One at an edge has data on one side only."""
    weights = problem.weights
    blur = problem.N.blurs[0]
    if weights is None or weights.size != blur.shape[0]:
        return 0
    empty = weights.reshape(blur.dimsd) < _EMPTY * weights.mean()
    return max(2 * int(ndimage.distance_transform_cdt(empty).max()) - 1, 0)


class ExtrapolatedError:
    """Keeps x at the ends of the last windows, and sums the moves still to come as a geometric series."""

    def __init__(self, controls: Controls) -> None:
        self._view = controls.image_tolerance.view if controls.image_tolerance else ...
        self._marks: deque[tuple[int, NDArray]] = deque(maxlen=2)
        self._moves: deque[float] = deque(maxlen=3)
        self.error = math.inf

    def due(self, iteration: int) -> bool:
        """Tell whether a window ends here."""
        if not self._marks:
            return True
        last, _ = self._marks[-1]
        return iteration >= max(_GROWTH * last, last + 2)

    @property
    def since(self) -> int:
        """The iteration from which the next move is measured."""
        return self._marks[0][0] if self._marks else 0

    def update(self, iteration: int, x: NDArray, contraction: float, multiplier_move: float = 0.0) -> None:
        """Record x, and update the error.

        `contraction` is the fraction of its error that the slowest possible direction has lost since iteration `since`.
        `multiplier_move` is how far ADMM's scaled multiplier has moved, which may yet show in x.
        """
        x = x[self._view].copy()
        if len(self._marks) == 2:
            scale = floored_variation(x)
            moved = norm(x - self._marks[0][1]) / scale
            self._moves.append(moved)
            ratio = _SLOWEST_RATE
            if len(self._moves) == 3 and self._moves[0]:
                ratio = min(moved / self._moves[0], _SLOWEST_RATE)
            slowest = 1 / contraction if contraction > 0 else math.inf
            remaining = moved * max(ratio / (1 - ratio), slowest) if moved else 0.0
            self.error = max(remaining, multiplier_move / scale)
        self._marks.append((iteration, x))
