"""The weights of the data: inverse variances, of which 0 means not measured."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec.operators.base import Layout


def check_weights(weights: ArrayLike) -> NDArray:
    """Return inverse variances as an array, with 0 where they are masked."""
    if isinstance(weights, np.ma.MaskedArray):
        weights = weights.filled(0)
    weights = check.finite("weights", weights, real=True)
    if weights.min() < 0:
        raise ValueError(f"weights must be non-negative, but the least is {weights.min():g}.")
    if not weights.any():
        raise ValueError("weights are all zero, so no pixel is measured.")
    return weights


def read_weights(weights: ArrayLike | None, dimsd: Shape) -> NDArray | None:
    """Return a copy of one number or one image of weights, in the data's shape; or None if all are 1."""
    if weights is None:
        return None
    W = check_weights(weights)
    if W.ndim:
        W, _ = Layout.read("weights", W, dimsd)
        if len(W) > 1:
            raise ValueError(
                f"weights holds a batch of {len(W)}, but here all right-hand sides share one image of weights. "
                "Only solve takes one for each."
            )
    return None if np.all(W == 1) else np.full(dimsd, W, np.float64)
