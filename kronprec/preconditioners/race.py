"""Measuring a guess: CG takes a few steps with it and without it, and it is kept only if it clearly leads."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from kronprec._util.threads import inner, norm
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.cg import conjugate_gradients
from kronprec.structure.normal import Normal

#: A guess wins once it is this many plain steps ahead. Any guess starts a little ahead, since it does most for the
#: large eigenvalues, which CG removes first.
_AHEAD = 2
#: The steps in which it must get there. One that is built from a known structure may be wrong along some edges, and CG
#: removes those outlying eigenvalues first. A probed one that is so slow has missed much of N, and may fall behind.
STRUCTURED_STEPS = 8
PROBED_STEPS = 3
#: An error whose energy has fallen to this share is lost in the rounding of single precision.
_SOLVED = 1e-6


def wins_race(N: Normal, P: Preconditioner, most_steps: int) -> bool:
    """Tell whether CG gets clearly ahead with P within so many steps, each of which takes two products with N.

    The race ends as soon as P stops gaining.
    """
    x, Nx = N.random_product()
    plain = _digits(N, np.copy, x, Nx)
    guessed = _digits(N, P.precondition, x, Nx)
    best = 0.0
    for steps in range(1, most_steps + 1):
        speed = next(guessed) / next(plain)
        if (speed - 1) * steps >= _AHEAD:
            return True
        if not speed > best:
            break
        best = speed
    return False


def _digits(N: Normal, M: Callable[[NDArray], NDArray], x: NDArray, Nx: NDArray) -> Iterator[float]:
    """Yield the digits of a known x that each step has found, in the energy norm, which falls steadily."""

    def multiply(direction: NDArray) -> tuple[NDArray, float]:
        product = N.rough_product(direction)
        return product, inner(direction, product)

    size = norm(Nx)
    first = inner(x, Nx / size) / size
    left = 1.0
    for length, curvature in conjugate_gradients(multiply, M, Nx / size, _SOLVED):
        left -= length**2 * curvature / first
        yield -math.log10(max(left, _SOLVED))
    yield from itertools.repeat(-math.log10(min(max(left, _SOLVED), 1 - _SOLVED)))
