"""The data terms, as functions of ``Kx`` whose least possible value is 0.

ADMM takes their values and a proximal step. L-BFGS follows them along one line after another.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import ndimage, special

from kronprec._util.threads import add, by_rows, inner
from kronprec.solvers.problem import InverseProblem

#: The line search on the counts takes at most so many Newton steps.
_NEWTON_STEPS = 20
#: It ends when the slope has fallen to this fraction of the first. A lower one takes more passes over the data.
_SLOPE_RTOL = 0.02
#: On a line, the expected counts stay above this fraction of their estimate, and below it the logarithm is continued
#: by its tangent. A lower floor is more exact, and makes the curvature larger.
_FLOOR = 1e-4
#: The same for the value alone, where only the logarithm of zero must be avoided.
_VALUE_FLOOR = 1e-9
#: The counts are smoothed over this many pixels to estimate their variance. More are less noisy, and less local.
_SMOOTHING = 3
#: That variance is at least this fraction of the mean. A lower one is more exact in the dark, and worse conditioned.
_LEAST_VARIANCE = 0.1

#: One number for all pixels, or an array.
Weights = float | NDArray


def weighted(weights: Weights, data: NDArray) -> NDArray:
    """Return the product, with no pass over the data if the weight is 1."""
    return data if np.ndim(weights) == 0 and weights == 1 else weights * data


def weighted_square(x: NDArray, weights: Weights) -> float:
    """Return ``Σ weights·|x|²``."""
    if isinstance(weights, np.ndarray):
        return inner(x, weights * x)
    return weights * inner(x, x)


def likelihood(problem: InverseProblem, dtype: DTypeLike) -> "Gaussian":
    """Return the data term of a problem with one b, in this type."""
    shape = problem.N.K.dimsd
    background = problem.background
    b = problem.B.reshape(shape).astype(dtype)
    weights = 1.0 if problem.weights is None else problem.weights.reshape(shape).astype(b.real.dtype)
    if not problem.poisson:
        return Gaussian(b, weights)
    return Poisson(b, weights, np.reshape(background, shape) if np.ndim(background) else background)


class Gaussian:
    """``½ Σ weights·|Kx − b|²``."""

    #: The variance of each pixel of weight 1.
    variances: Weights = 1.0
    #: ``Kx − b``, at the present point of the line.
    residual: NDArray

    def __init__(self, b: NDArray, weights: Weights) -> None:
        self.b = b
        self.weights = weights
        #: The second derivative in each entry, or a guess at it.
        self.curvatures = weights

    def value(self, Kx: NDArray) -> float:
        return weighted_square(Kx - self.b, self.weights) / 2

    def slopes(self) -> NDArray:
        """Return the derivative in each entry."""
        return weighted(self.weights, self.residual)

    def advance(self, image: NDArray, slope: float, penalty_curvature: float) -> tuple[float, float]:
        """Search along a step, given its `image` under K, its slope, and the penalty's curvature, and move there.

        Return the step length, which is at most 1, and the mean curvature on the way.
        """
        curvature = weighted_square(image, self.weights) + penalty_curvature
        length = min(-slope / curvature, 1.0) if curvature > 0 else 1.0
        add(self.residual, image, length)
        return length, curvature

    def norm(self, residual: NDArray) -> float:
        return math.sqrt(weighted_square(residual, self.weights))


class Poisson(Gaussian):
    """The deviance ``Σ weights·(m − counts + counts·log(counts/m))``, with ``m = Kx + background``.

    It is near the Gaussian term whose b is the counts less the background, and whose `variances` are a guess at m.
    """

    variances: NDArray

    def __init__(self, counts: NDArray, weights: Weights, background: float | NDArray) -> None:
        self.counts = counts
        self.background = np.asarray(background, counts.dtype)
        super().__init__(counts - self.background, weights)
        # The guess falls off gently from a bright source, as no preconditioner could follow a step.
        smooth = ndimage.uniform_filter(counts, _SMOOTHING)
        smooth = np.maximum(smooth, ndimage.gaussian_filter(smooth, _SMOOTHING))
        # Where hardly a photon arrives, the curvature has no limit, but the bound at zero takes over.
        least = _LEAST_VARIANCE * float(smooth.mean()) or 1.0
        self.variances = np.maximum(np.maximum(smooth, self.background), least)
        self.curvatures = weights / self.variances

    @cached_property
    def _floor(self) -> NDArray:
        return _FLOOR * self.variances

    def value(self, Kx: NDArray) -> float:
        m = np.maximum(Kx + self.background, _VALUE_FLOOR * self.variances)
        terms = m - self.counts + special.xlogy(self.counts, self.counts / m)
        return float(np.sum(self.weights * terms, dtype=np.float64))

    def prox(self, v: NDArray, rho: Weights) -> NDArray:
        """Solve ``m² − t·m − variances·counts = 0`` without cancellation. ρ must be the `curvatures`."""
        t = v + self.background - self.variances
        product = self.variances * self.counts
        larger = (np.sqrt(t * t + 4 * product) + np.abs(t)) / 2 + np.finfo(t.dtype).tiny
        return np.where(t > 0, larger, product / larger) - self.background

    def slopes(self) -> NDArray:
        return weighted(self.weights, 1 - self.counts / np.maximum(self.residual + self.counts, self._floor))

    def advance(self, image: NDArray, slope: float, penalty_curvature: float) -> tuple[float, float]:
        """Do so by Newton's method on the slope, safeguarded by bisection."""
        base = inner(image, self.slopes())
        low = 0.0
        high = 1.0
        length = 1.0
        new_slope = slope
        for _ in range(_NEWTON_STEPS):
            first, second = self._derivatives(image, length)
            new_slope = slope + first - base + length * penalty_curvature
            if new_slope <= 0:
                low = length
            else:
                high = length
            if low == 1 or abs(new_slope) <= -_SLOPE_RTOL * slope:
                break
            guess = length - new_slope / (second + penalty_curvature or 1.0)
            length = guess if low < guess < high else (low + high) / 2
        add(self.residual, image, length)
        return length, (new_slope - slope) / length

    def _derivatives(self, image: NDArray, length: float) -> NDArray:
        def sums(image: NDArray, residual: NDArray, counts: NDArray, floor: NDArray, weights: NDArray) -> list[float]:
            expected = np.maximum(residual + counts + length * image, floor)
            ratios = counts / expected
            weighted_image = weights * image
            return [inner(weighted_image, 1 - ratios), inner(weighted_image, image * ratios / expected)]

        weights = np.broadcast_to(np.asarray(self.weights, image.dtype), image.shape)
        return np.sum(by_rows(sums, image, self.residual, self.counts, self._floor, weights), axis=0)
