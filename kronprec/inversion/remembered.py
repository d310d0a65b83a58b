"""What a preconditioner remembers of its problem, and a solve takes by default: damp, regulariser and weights."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util.checks import Shape
from kronprec.operators.base import Operator
from kronprec.preconditioners.base import NormalInverse, Preconditioner
from kronprec.structure.expression import factors, members
from kronprec.structure.normal import Normal
from kronprec.structure.weights import read_weights


def source_of_defaults(P: Operator, needed: bool, stacklevel: int = 4) -> Preconditioner | None:
    """Return the preconditioner of ours whose damp and regulariser hold for the expression P, if there is one.

    Warn if its parts disagree, and the defaults are `needed`.
    """
    parts = factors(P)[1]
    if len(parts) == 1 and isinstance(parts[0], Preconditioner):
        return parts[0]
    ours = _ours(P)
    if not needed or not any(each.damp for each in ours):
        return None
    if all(each.damp == ours[0].damp and each.target.penalty.name == "identity" for each in ours):
        return ours[0]
    warnings.warn(
        "preconditioner is an expression, so the damp and the regularizer of its parts do not carry over; pass both.",
        stacklevel=stacklevel,
    )
    return None


def default_weights(P: Operator | None, dimsd: Shape) -> NDArray | None:
    """Return the weights of our preconditioners in the expression P, for data of this shape; or refuse to guess."""
    found = [each.target.weights for each in _ours(P)]
    W = next((each for each in found if each is not None), None)
    if W is None:
        return None
    remedy = "Pass weights, or weights=1 for none."
    if not all(each is not None and np.array_equal(each.ravel(), W.ravel()) for each in found):
        raise ValueError(f"preconditioner is an expression whose parts have different weights. {remedy}")
    both_have_axes = W.ndim > 1 and len(dimsd) > 1
    if W.size != math.prod(dimsd) or (both_have_axes and W.shape != dimsd):
        raise ValueError(f"preconditioner has weights of shape {W.shape}, but the data has {dimsd}. {remedy}")
    return W.reshape(dimsd)


def as_the_data(weights: ArrayLike, source: Preconditioner | None, dimsd: Shape) -> ArrayLike:
    """Return weights that are an image as flat ones, if only the preconditioner knows the data to be that image."""
    is_image = source is not None and np.shape(weights) == source.target.data_dims
    return np.ravel(weights) if is_image and dimsd == (np.size(weights),) else weights


def for_reuse(P: Preconditioner | None, N: Normal, damp: float, weights: ArrayLike | None) -> Preconditioner | None:
    """Return the P that a solve has built, remembering the problem as the user posed it; or None if it cannot."""
    is_batch = weights is not None and np.size(weights) > math.prod(N.dimsd)
    if P is None or is_batch:
        return None
    return P.with_target(
        damp=damp, regularizer=N.regularizer, penalty=N.penalty, weights=read_weights(weights, N.dimsd)
    )


def _ours(P: Operator | None) -> list[Preconditioner]:
    unwrapped = [each.P if isinstance(each, NormalInverse) else each for each in members(P)]
    return [each for each in unwrapped if isinstance(each, Preconditioner)]
