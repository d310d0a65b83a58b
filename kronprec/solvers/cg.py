"""Plain preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for the solvers' inner systems."""

import math
from collections.abc import Callable, Generator
from typing import TypeVar

from numpy.typing import NDArray

from kronprec._util.threads import add, inner

T = TypeVar("T")


def directions(
    residual: Callable[[], NDArray], M: Callable[[NDArray], NDArray]
) -> Generator[tuple[NDArray, float], None, None]:
    """Yield each direction, which the next may overwrite, and the residual's ``rᴴMr``. The caller moves x between them.

    `M` must return a new array.
    """
    direction = None
    gamma = math.inf
    while True:
        r = residual()
        z = M(r)
        previous = gamma
        gamma = inner(r, z)
        if direction is not None:
            add(z, direction, gamma / previous)
        direction = z
        del r, z
        yield direction, gamma


def conjugate_gradients(
    multiply: Callable[[NDArray], tuple[NDArray, T]], M: Callable[[NDArray], NDArray], residual: NDArray, rtol: float
) -> Generator[tuple[float, T], None, bool]:
    """Yield each step towards ``A⁻¹ residual`` as its length and whatever `multiply` makes of its direction d.

    `multiply` returns ``A d`` and that by-product. `residual` is kept up to date. Return True once its M-norm has
    fallen to `rtol` of the first, and False if rounding leaves no direction.
    """
    goal = 0.0
    for direction, gamma in directions(lambda: residual, M):
        if not goal:
            goal = rtol**2 * abs(gamma)
        if gamma <= goal:
            break
        product, by_product = multiply(direction)
        curvature = inner(direction, product)
        if not curvature > 0:
            return False
        alpha = gamma / curvature
        add(residual, product, -alpha)
        yield alpha, by_product
        del product, by_product
    return True
