"""Carrying a user's regulariser for the field of view into the margin of the unknown boundary."""

import math
from typing import Any

import numpy as np
import pylops

from kronprec._operator import Operator
from kronprec.blur.operator import Blur
from kronprec.structure.penalty import PenaltyOperator, blocks_of, read_penalty


def with_margin(regularizer: Any, K: Operator) -> Any:
    """Return the regulariser for K's input. If it was given for the field of view, the gradient holds the margin."""
    if not isinstance(K, Blur) or K.dims == K.dimsd or blocks_of(regularizer, K.dimsd)[0].shape[1] == K.shape[1]:
        return regularizer
    inside = read_penalty(regularizer, K.dimsd)
    crop = pylops.Identity(K.dims)
    for axis, side in enumerate(K.view):
        crop = pylops.Restriction(crop.dimsd, range(side.start, side.stop), axis=axis) @ crop
    outside = np.ones((1, *K.dims))
    outside[0][K.view] = 0
    gradient = read_penalty("gradient", K.dims)
    # A difference touches the margin if it starts or ends there; the ramp makes sure that it is then not zero.
    touches = gradient.forward(outside * np.arange(1.0, 1 + math.prod(K.dims)).reshape(K.dims))[0] != 0
    margin = pylops.Diagonal(inside.scale * touches) @ PenaltyOperator(gradient)
    return [*(L @ crop for L in blocks_of(regularizer, K.dimsd)), margin]
