"""Plain preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for the solvers' inner systems."""

import math
from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from kronprec._threads import add, inner

T = TypeVar("T")


def conjugate_gradients(
    multiply: Callable[[NDArray], tuple[NDArray, T]], M: Callable[[NDArray], NDArray], residual: NDArray, rtol: float
) -> Generator[tuple[float, T], None, bool]:
    """Yield each step towards ``A⁻¹ residual`` as its length and whatever `multiply` makes of its direction d.

    `multiply` returns ``A d`` and that by-product. `residual` is kept up to date. Return True once its M-norm has
    fallen to `rtol` of the first, and False if rounding leaves no direction.
    """
    direction, gamma, goal = np.zeros_like(residual), math.inf, 0.0
    while True:
        solved = M(residual)
        gamma, previous = inner(residual, solved), gamma
        if gamma <= (goal := goal or rtol**2 * abs(gamma)):
            return True
        direction *= gamma / previous
        direction += solved
        del solved
        product, image = multiply(direction)
        if not (curvature := inner(direction, product)) > 0:
            return False
        add(residual, product, -gamma / curvature)
        yield gamma / curvature, image
        del product, image
