"""Telling how far x still is from the solution, from the steps that it takes or from their Ritz values.

A small residual does not show that: with little damp, it is small long before the weakest components have arrived.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.threads import by_rows, inner

#: Where no `rtol` is given, a quadratic solve reaches this normal residual, and goes on until its error is below this.
DEFAULT_RTOL, DEFAULT_XTOL = 1e-6, 1e-3
DEFAULT_MAXITER = 10_000
#: The steps are taken to shrink by at least this factor, from one stretch of the iteration to the next.
_SLOWEST = 0.9
#: Stands for zero in a divisor.
TINY = 1e-100


def variation(x: NDArray) -> float:
    """Return the norm of x about its mean. A flat x is taken to vary in its sixth digit."""
    x = x.astype(np.result_type(x.dtype, np.float64), copy=False)
    square = inner(x, x)
    return math.sqrt(max(square - abs(x.sum()) ** 2 / x.size, 1e-12 * square)) or TINY


def ritz_value(lengths: NDArray, gammas: NDArray, index: int) -> float:
    """Return one eigenvalue of Lanczos's tridiagonal matrix for MN, from CG's step lengths and its values of sᴴMs."""
    if not np.all((lengths > 0) & (gammas > 0)):
        return TINY
    ratios = gammas[1:] / gammas[:-1]
    index = index % len(lengths)
    diagonal = 1 / lengths + np.append(0, ratios / lengths[:-1])
    beside = np.sqrt(ratios) / lengths[:-1]
    return max(float(linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (index, index))[0]), math.ulp(diagonal.max()))


@dataclass(frozen=True)
class Contrast:
    """An image's mean, a `scale` of its range whose square cannot overflow, and its deviation over that."""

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
class Settled:
    """A goal for data of this `contrast`: that part of the image be within `distance` of its converged value."""

    view: tuple[slice, ...]
    distance: float
    contrast: Contrast


@dataclass
class Settling:
    """Sums the steps still to come as a geometric series, and compares that with the distance `allowed`."""

    allowed: float
    #: And by at most this one. The first steps shrink faster than the rest will.
    fastest: float = 0.5
    #: By how much the sum was measured to be high, where convergence is regular.
    excess: float = 1.0
    steps: list[float] = field(default_factory=list)

    @property
    def remaining(self) -> float:
        """The estimated distance from the converged image. Stretches grow with the count, to even out CG's jumps."""
        if len(self.steps) < 2:
            return float("inf")
        count = max(1, len(self.steps) // 4)
        last = sum(self.steps[-count:])
        before = sum(self.steps[-2 * count : -count])
        ratio = min(max(last / before, self.fastest), _SLOWEST) if before else _SLOWEST
        # Successive steps do not point the same way: measured, n of them move the image by about n^0.6 times one.
        return last / count**0.4 * ratio / (1 - ratio) / self.excess

    @property
    def progress(self) -> float:
        """The share of the way from the first step to the distance allowed, on a logarithmic scale."""
        if len(self.steps) < 2 or not self.allowed < self.remaining < self.steps[0]:
            return float(self.remaining <= self.allowed)
        return math.log(self.steps[0] / self.remaining) / math.log(self.steps[0] / self.allowed)

    def after(self, step: float) -> bool:
        """Record the norm of a step, and tell whether the image has settled."""
        self.steps.append(step)
        return self.remaining <= self.allowed
