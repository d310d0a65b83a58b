"""Bounds on the pixels."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check

_ALL = slice(None)
#: A bound this large stands for none, as the largest float often does. The square of any x that reached it overflows.
_HUGE = math.sqrt(np.finfo(np.float64).max)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each is a number, an image or None. The pair is true if either is set."""

    lower: Any = None
    upper: Any = None

    @classmethod
    def read(cls, bounds: Any, scalar: bool) -> "Bounds":
        """Check the argument. With `scalar`, each bound must be one number."""
        if bounds is None:
            return cls()
        if isinstance(bounds, str) or not np.iterable(bounds) or len(bounds := list(bounds)) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), with None for no bound, not {bounds!r}.")
        pair = []
        for bound, free in zip(bounds, (-math.inf, math.inf), strict=True):
            bound = check.numeric("bounds", free if bound is None else bound, real=True).astype(np.float64)
            if np.isnan(bound).any() or np.any(bound == -free):
                raise ValueError(f"bounds must be numbers that leave room for a solution, not {bounds!r}.")
            if scalar and bound.ndim:
                raise ValueError(f"each of bounds must be one number or None here, not of shape {bound.shape}.")
            bound = np.where(np.sign(free) * bound > _HUGE, free, bound)
            pair.append(None if np.all(bound == free) else bound if bound.ndim else float(bound))
        lower, upper = pair
        if lower is not None and upper is not None and np.any(np.ravel(lower) > np.ravel(upper)):
            raise ValueError("bounds are crossed: the lower one lies above the upper.")
        return cls(lower, upper)

    def __bool__(self) -> bool:
        return self.lower is not None or self.upper is not None

    def free(self, x: NDArray, gradient: NDArray, rows: slice = _ALL) -> NDArray:
        """Return the pixels that the gradient does not press against a bound. They may be some `rows` of the image."""
        lower, upper = self._inward(x.dtype, rows)
        below = None if upper is None else (x < upper) | (gradient > 0)
        above = None if lower is None else (x > lower) | (gradient < 0)
        return reduce(np.logical_and, (side for side in (below, above) if side is not None))

    def confine(self, x: NDArray, rows: slice = _ALL) -> NDArray:
        """Clip `x` to the bounds, in place. In single precision they are rounded inwards, so that they hold exactly."""
        if self:
            real = x.real  # A real model of complex data is held as complex.
            lower, upper = self._inward(real.dtype, rows)
            # With one side left out, `clip` would call `maximum`, which is four times slower against a scalar.
            real.clip(-np.inf if lower is None else lower, np.inf if upper is None else upper, out=real)
        return x

    def _inward(self, dtype: np.dtype, rows: slice) -> list[Any]:
        if dtype not in self._rounded:
            self._rounded[dtype] = _inward(self.lower, dtype, np.inf), _inward(self.upper, dtype, -np.inf)
        return [bound[rows] if np.ndim(bound) else bound for bound in self._rounded[dtype]]

    @cached_property
    def _rounded(self) -> dict[np.dtype, tuple[Any, Any]]:
        return {}


def _inward(bound: Any, dtype: np.dtype, direction: float) -> Any:
    if bound is None:
        return None
    with np.errstate(over="ignore"):  # What single precision cannot hold is infinite there.
        rounded = np.asarray(bound, dtype)
    outside = rounded < np.float64(bound) if direction > 0 else rounded > np.float64(bound)
    return np.where(outside, np.nextafter(rounded, dtype.type(direction)), rounded)
