"""What is to be minimised, read from the options that `solve` and `deblur` share."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec._operator import Operator
from kronprec.priors.proximal import PRIORS, Foreign, Prior
from kronprec.structure.margin import with_margin
from kronprec.structure.penalty import REGULARIZERS

NAMES = (*REGULARIZERS, *PRIORS)
NOISES = ("gaussian", "poisson")


@dataclass(frozen=True, eq=False)
class Objective:
    """The data term, the penalty and the bounds, but for the damp."""

    regularizer: Any
    lower: Any = None
    upper: Any = None
    poisson: bool = False
    background: Any = 0.0

    @classmethod
    def read(cls, regularizer: Any, bounds: Any, noise: Any, background: Any, scalar: bool = False) -> "Objective":
        """Check the options. With `scalar`, each bound must be one number."""
        if isinstance(regularizer, str):
            check.one_of("regularizer", regularizer, NAMES)
        poisson = check.one_of("noise", noise, NOISES) == "poisson"
        lower, upper = _read_bounds((0, None) if bounds is None and poisson else bounds, scalar)
        background = check.finite("background", background, real=True).astype(np.float64)
        if poisson and background.min() < 0:
            raise ValueError(f'background must be non-negative counts for noise="poisson", not {background.min():g}.')
        return cls(regularizer, lower, upper, poisson, background if background.ndim else float(background))

    @property
    def name(self) -> str:
        """One of `NAMES`; or ``"custom"`` for the user's prior, or ``"operator"`` for the user's L."""
        if isinstance(self.regularizer, str):
            return self.regularizer
        return "custom" if hasattr(self.regularizer, "prox") else "operator"

    @property
    def prior(self) -> Prior | None:
        return Foreign(self.regularizer) if self.name == "custom" else PRIORS.get(self.name)

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def quadratic(self) -> bool:
        return not (self.prior or self.bounded or self.poisson)

    def smoothing(self, K: Operator | None = None) -> Any:
        """Return the nearest quadratic regulariser. One for the field of view of `K` is carried past its edge."""
        if self.prior:
            return "gradient" if self.name == "tv" else "identity"
        return with_margin(self.regularizer, K) if K is not None and self.name == "operator" else self.regularizer

    def on(self, K: Operator, background: Any) -> "Objective":
        """Return the objective for the whole input of the blur `K`, margin included."""
        if self.name == "custom":
            return replace(self, background=background)
        return replace(self, regularizer=self.regularizer if self.prior else self.smoothing(K), background=background)

    def check_damp(self, damp: Any) -> float | None:
        """Return the damp, or None if it is to be chosen."""
        if damp is None and self.name == "custom":
            raise ValueError("damp is needed with your own prior: it can be chosen only for the built-in ones.")
        return None if damp is None else check.non_negative("damp", damp)

    def check_counts(self, name: str, least: float) -> None:
        """Refuse data that cannot be counts."""
        if self.poisson and least < 0:
            raise ValueError(
                f'{name} must hold non-negative counts for noise="poisson", but has {least:g}. Do not subtract the '
                "sky; pass it as background. For read noise of variance v, add v to both."
            )

    def variances(self, b: NDArray, weights: NDArray | None) -> float:
        """Return the mean variance that the data term assumes of these measured values."""
        if not self.poisson:
            return 1.0 if weights is None else float(np.mean(1 / weights))
        return float(np.mean(b if weights is None else b / weights)) or 1.0

    def confine(self, x: NDArray) -> NDArray:
        """Clip `x` to the bounds, in place. In single precision they are rounded inwards, so that they hold exactly."""
        if self.bounded:
            np.clip(x, _inward(self.lower, x.dtype, np.inf), _inward(self.upper, x.dtype, -np.inf), out=x)
        return x


def check_weights(weights: Any) -> NDArray:
    """Return inverse variances as an array."""
    weights = check.finite("weights", np.ma.filled(weights, 0) if np.ma.isMaskedArray(weights) else weights, real=True)
    if weights.min() < 0:
        raise ValueError(f"weights must be non-negative, but the least is {weights.min():g}.")
    if not weights.any():
        raise ValueError("weights are all zero, so no pixel is measured.")
    return weights


def _read_bounds(bounds: Any, scalar: bool) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, str) or not np.iterable(bounds) or len(bounds := list(bounds)) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), with None for no bound, not {bounds!r}.")
    pair = []
    for bound, free in zip(bounds, (-math.inf, math.inf), strict=True):
        bound = check.numeric("bounds", free if bound is None else bound, real=True).astype(np.float64)
        if np.isnan(bound).any() or np.any(bound == -free):
            raise ValueError(f"bounds must be numbers that leave room for a solution, not {bounds!r}.")
        if scalar and bound.ndim:
            raise ValueError(f"each of bounds must be one number or None here, not an array of shape {bound.shape}.")
        pair.append(None if np.all(bound == free) else bound if bound.ndim else float(bound))
    lower, upper = pair
    if lower is not None and upper is not None and np.any(np.ravel(lower) > np.ravel(upper)):
        raise ValueError("bounds are crossed: the lower one lies above the upper.")
    return lower, upper


def _inward(bound: Any, dtype: np.dtype, direction: float) -> Any:
    if bound is None:
        return None
    rounded = np.asarray(bound, dtype)
    outside = rounded < np.float64(bound) if direction > 0 else rounded > np.float64(bound)
    return np.where(outside, np.nextafter(rounded, dtype.type(direction)), rounded)
