"""The data term along a line, which is all that L-BFGS needs of it. Each holds its own function of ``Kx``."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._threads import add, by_rows, inner
from kronprec.solvers.admm.likelihood import Poisson

#: The line search on the counts takes at most so many of Newton's steps, until one changes the length by this share.
_NEWTON_STEPS, _CLOSE = 20, 0.02
#: The expected counts stay above this share of their guess, where the logarithm is continued by its tangent.
_FLOOR = 1e-4


class Squares:
    """``½ Σ weights·(Kx − b)²``."""

    #: ``Kx − b``.
    residual: NDArray

    def __init__(self, b: NDArray, weights: Any) -> None:
        self.b, self.weights = b, weights
        #: The second derivative in each entry, or a guess at it.
        self.curvatures = weights

    def start(self, Kx: NDArray) -> None:
        self.residual = Kx - self.b

    def slopes(self) -> NDArray:
        """Return the derivative in each entry."""
        return weighted(self.weights, self.residual)

    def advance(self, image: NDArray, slope: float, stiffness: float) -> tuple[float, float]:
        """Move by the best share up to 1 of a step, given its `image` under K, its slope, and the penalty's curvature.

        Return that share, and the mean curvature on the way.
        """
        curvature = inner(image, weighted(self.weights, image)) + stiffness
        length = min(-slope / curvature, 1.0) if curvature > 0 else 1.0
        add(self.residual, image, length)
        return length, curvature

    def size(self) -> float:
        return math.sqrt(inner(self.residual, weighted(self.weights, self.residual)))


class Counts(Squares):
    """Poisson's deviance."""

    def __init__(self, likelihood: Poisson) -> None:
        super().__init__(likelihood.b, likelihood.weights)
        self.curvatures = likelihood.weights / likelihood.variances
        self._counts, self._floor = likelihood.counts, _FLOOR * likelihood.variances
        self._weights = np.broadcast_to(np.asarray(self.weights, self.b.dtype), self.b.shape)

    def slopes(self) -> NDArray:
        return weighted(self.weights, 1 - self._counts / np.maximum(self.residual + self._counts, self._floor))

    def advance(self, image: NDArray, slope: float, stiffness: float) -> tuple[float, float]:
        base = inner(image, self.slopes())
        low, high, length, now = 0.0, 1.0, 1.0, slope
        for _ in range(_NEWTON_STEPS):
            first, second = self._derivatives(image, length)
            now = slope + first - base + length * stiffness
            low, high = (length, high) if now <= 0 else (low, length)
            if low == 1 or abs(now) <= -_CLOSE * slope:
                break
            guess = length - now / (second + stiffness or 1.0)
            length = guess if low < guess < high else (low + high) / 2
        add(self.residual, image, length)
        return length, (now - slope) / length

    def _derivatives(self, image: NDArray, length: float) -> NDArray:
        def sums(image: NDArray, residual: NDArray, counts: NDArray, floor: NDArray, weights: NDArray) -> list[float]:
            expected = np.maximum(residual + counts + length * image, floor)
            ratios, pulled = counts / expected, weights * image
            return [inner(pulled, 1 - ratios), inner(pulled, image * ratios / expected)]

        return np.sum(by_rows(sums, image, self.residual, self._counts, self._floor, self._weights), axis=0)


def weighted(weights: Any, data: NDArray) -> NDArray:
    """Return the product, with no pass over the data if the weight is 1."""
    return data if np.ndim(weights) == 0 and weights == 1 else weights * data
