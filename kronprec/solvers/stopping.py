"""Estimates of the distance from x to the solution, from the sizes of the steps or from CG's Ritz values.

A small residual does not show that distance. With little damp, the residual is small long before the components along
the smallest singular values have converged.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.device_array import on_host
from kronprec._util.threads import by_rows, inner, inners

#: Where no `rtol` is given, a quadratic solve reaches this relative normal residual.
DEFAULT_RTOL = 1e-6
#: It then goes on until the error in x, over x's variation, is below this.
DEFAULT_XTOL = 1e-3
DEFAULT_MAXITER = 10_000
#: The steps are taken to shrink by at least this factor, from one window of iterations to the next. One nearer to 1 is
#: safer where convergence is slow, and stops later.
_SLOWEST_RATE = 0.9
#: Successive steps point different ways, so n of them move x by less than their sum, by about n to this power.
_CANCELLATION = 0.4
#: A constant x is taken to vary by this fraction of its norm, so that a relative error is defined.
FLAT = 1e-6
#: Stands for zero in a divisor.
TINY = 1e-100


def variation(x: NDArray) -> float:
    """Return the norm of x about its mean. It is at least `FLAT` times x's norm."""
    x = x.astype(np.result_type(x.dtype, np.float64), copy=False)
    square = inner(x, x)
    centered = square - abs(on_host(x.sum())) ** 2 / x.size
    return math.sqrt(max(centered, FLAT**2 * square)) or TINY


def variations(X: NDArray) -> NDArray:
    """Return that of each row."""
    squares = inners(X, X)
    centered = squares - np.abs(X.sum(axis=1)) ** 2 / X.shape[1]
    return np.sqrt(np.maximum(centered, FLAT**2 * squares)).clip(TINY)


def ritz_value(alphas: NDArray, gammas: NDArray, index: int) -> float:
    """Return one eigenvalue of Lanczos's tridiagonal matrix for MN, from CG's step lengths and its values of sᴴMs."""
    if not np.all((alphas > 0) & (gammas > 0)):
        return TINY
    ratios = gammas[1:] / gammas[:-1]
    index = index % len(alphas)
    diagonal = 1 / alphas + np.append(0, ratios / alphas[:-1])
    off_diagonal = np.sqrt(ratios) / alphas[:-1]
    value = linalg.eigvalsh_tridiagonal(diagonal, off_diagonal, "i", (index, index))[0]
    return max(float(value), math.ulp(diagonal.max()))


@dataclass(frozen=True)
class Contrast:
    """An image's mean, its range as a `scale` that keeps squares finite, and its standard deviation over that scale."""

    mean: float
    scale: float
    deviation: float

    @classmethod
    def of(cls, image: NDArray, low: float, top: float) -> "Contrast":
        """Measure an image whose values lie between about `low` and `top`."""
        scale = (top - low) or abs(top) or 1.0
        middle = low / 2 + top / 2

        def moments(block: NDArray) -> tuple[float, float]:
            centred = (block - middle) / scale
            return float(centred.sum(dtype=np.float64)), inner(centred, centred)

        first, second = np.sum(by_rows(moments, image), axis=0) / image.size
        return cls(middle + scale * float(first), scale, math.sqrt(max(second - first**2, 0)))


@dataclass(frozen=True)
class ImageTolerance:
    """A tolerance for data of this `contrast`: the image's `view` is to be within `distance` of its limit."""

    view: tuple[slice, ...]
    distance: float
    contrast: Contrast


@dataclass
class StepSizeTest:
    """The step-size test. It sums the steps still to come as a geometric series, and compares that with `allowed`."""

    allowed: float
    #: The least ratio that the series is given, since the first steps shrink faster than the rest will.
    fastest_rate: float = 0.5
    #: The sum is divided by this, where convergence is so regular that it is known to be too high.
    overestimate: float = 1.0
    steps: list[float] = field(default_factory=list)

    @property
    def remaining(self) -> float:
        """The estimated distance from the converged image. The windows grow with the count, to smooth CG's jumps."""
        if len(self.steps) < 2:
            return float("inf")
        count = max(1, len(self.steps) // 4)
        last = sum(self.steps[-count:])
        before = sum(self.steps[-2 * count : -count])
        ratio = _SLOWEST_RATE
        if before:
            ratio = min(max(last / before, self.fastest_rate), _SLOWEST_RATE)
        return last / count**_CANCELLATION * ratio / (1 - ratio) / self.overestimate

    @property
    def progress(self) -> float:
        """The fraction of the way from the first step to the distance allowed, on a logarithmic scale."""
        if len(self.steps) < 2 or not self.allowed < self.remaining < self.steps[0]:
            return float(self.remaining <= self.allowed)
        return math.log(self.steps[0] / self.remaining) / math.log(self.steps[0] / self.allowed)

    def after(self, step: float) -> bool:
        """Record the norm of a step, and tell whether the image is within the distance allowed."""
        self.steps.append(step)
        return self.remaining <= self.allowed
