"""The data terms, as functions of ``Kx`` whose least possible value is 0.

ADMM takes their values and a proximal step. L-BFGS follows them along one line after another.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from kronprec._util.threads import add, by_rows, inner
from kronprec.solvers.problem import InverseProblem

#: The line search on the counts takes at most so many of Newton's steps, until one changes the length by this share.
_NEWTON_STEPS, _CLOSE = 20, 0.02
#: On a line, the expected counts stay above this share of their guess: the logarithm is continued by its tangent.
_FLOOR = 1e-4


def weighted(weights: Any, data: NDArray) -> NDArray:
    """Return the product, with no pass over the data if the weight is 1."""
    return data if np.ndim(weights) == 0 and weights == 1 else weights * data


def weighted_square(x: NDArray, weights: Any) -> float:
    """Return ``Σ weights·|x|²``."""
    return inner(x, weights * x) if np.ndim(weights) else weights * inner(x, x)


def likelihood(problem: InverseProblem, dtype: Any) -> "Gaussian":
    """Return the data term of a problem with one b, in this type."""
    shape = problem.N.K.dimsd
    background = problem.background
    b = problem.B.reshape(shape).astype(dtype)
    weights = 1.0 if problem.weights is None else problem.weights.reshape(shape).astype(b.real.dtype)
    if not problem.poisson:
        return Gaussian(b, weights)
    return Poisson(b, weights, background.reshape(shape) if np.ndim(background) else background)


class Gaussian:
    """``½ Σ weights·|Kx − b|²``."""

    #: The variance of each pixel of weight 1.
    variances: Any = 1.0
    #: ``Kx − b``, at the present point of the line.
    residual: NDArray

    def __init__(self, b: NDArray, weights: Any) -> None:
        self.b = b
        self.weights = weights
        #: The second derivative in each entry, or a guess at it.
        self.curvatures = weights

    def value(self, Kx: NDArray) -> float:
        return weighted_square(Kx - self.b, self.weights) / 2

    def slopes(self) -> NDArray:
        """Return the derivative in each entry."""
        return weighted(self.weights, self.residual)

    def advance(self, image: NDArray, slope: float, stiffness: float) -> tuple[float, float]:
        """Move by the best share up to 1 of a step, given its `image` under K, its slope, and the penalty's curvature.

        Return that share, and the mean curvature on the way.
        """
        curvature = weighted_square(image, self.weights) + stiffness
        length = min(-slope / curvature, 1.0) if curvature > 0 else 1.0
        add(self.residual, image, length)
        return length, curvature

    def norm(self, residual: NDArray) -> float:
        return math.sqrt(weighted_square(residual, self.weights))


class Poisson(Gaussian):
    """The deviance ``Σ weights·(m − counts + counts·log(counts/m))``, with ``m = Kx + background``.

    It is near the Gaussian term whose b is the counts less the background, and whose `variances` are a guess at m.
    """

    def __init__(self, counts: NDArray, weights: Any, background: Any) -> None:
        self.counts = counts
        self.background = np.asarray(background, counts.dtype)
        super().__init__(counts - self.background, weights)
        # The guess falls off gently from a bright source, as no preconditioner could follow a step.
        smooth = ndimage.uniform_filter(counts, 3)
        smooth = np.maximum(smooth, ndimage.gaussian_filter(smooth, 3))
        # Where hardly a photon arrives, the curvature has no limit, but the bound at zero takes over.
        self.variances = np.maximum(np.maximum(smooth, self.background), 0.1 * float(smooth.mean()) or 1.0)
        self.curvatures = weights / self.variances

    @cached_property
    def _floor(self) -> NDArray:
        return _FLOOR * self.variances

    def value(self, Kx: NDArray) -> float:
        m = np.maximum(Kx + self.background, 1e-9 * self.variances)
        terms = m - self.counts + special.xlogy(self.counts, self.counts / m)
        return float(np.sum(self.weights * terms, dtype=np.float64))

    def prox(self, v: NDArray, rho: Any) -> NDArray:
        """Solve ``m² − t·m − variances·counts = 0`` without cancellation. ρ must be the `curvatures`."""
        t = v + self.background - self.variances
        product = self.variances * self.counts
        larger = (np.sqrt(t * t + 4 * product) + np.abs(t)) / 2 + np.finfo(t.dtype).tiny
        return np.where(t > 0, larger, product / larger) - self.background

    def slopes(self) -> NDArray:
        return weighted(self.weights, 1 - self.counts / np.maximum(self.residual + self.counts, self._floor))

    def advance(self, image: NDArray, slope: float, stiffness: float) -> tuple[float, float]:
        base = inner(image, self.slopes())
        low = 0.0
        high = 1.0
        length = 1.0
        now = slope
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
            ratios = counts / expected
            pulled = weights * image
            return [inner(pulled, 1 - ratios), inner(pulled, image * ratios / expected)]

        weights = np.broadcast_to(np.asarray(self.weights, image.dtype), image.shape)
        return np.sum(by_rows(sums, image, self.residual, self.counts, self._floor, weights), axis=0)
