"""Measuring a guess by a few steps of CG, so that no solver gets one that does harm."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from kronprec._util.threads import inner, norm
from kronprec.preconditioners.base import Preconditioner
from kronprec.solvers.cg import conjugate_gradients
from kronprec.structure.normal import Normal

#: A guess wins a race once it is this many plain steps ahead. Any guess starts a little ahead, since it does most for
#: the large eigenvalues, which CG removes first.
_AHEAD = 2
#: The steps in which it must get there. One that is wrong along some edges has outlying eigenvalues to remove first.
_RACE_STEPS = 12
#: A plain iteration that has found this many digits of the energy within the race needs no help.
_ENOUGH_DIGITS = 3
#: An error whose energy has fallen to this share is lost in the rounding of single precision.
_SOLVED = 1e-6
#: A residual must fall to this share within so many steps. What is left is about the root of the share of directions
#: that the guess takes for strong, and that are weak. From about a third of them on, it gains nothing.
_RESOLVED = 0.45
_RESOLVING_STEPS = 3


def wins_race(N: Normal, P: Preconditioner) -> bool:
    """Tell whether CG gets clearly ahead with P, of CG without it."""
    x, Nx = N.random_product()
    plain = _digits(N, np.copy, x, Nx)
    guessed = _digits(N, P.precondition, x, Nx)
    for steps in range(1, 1 + _RACE_STEPS):
        plain_digits = next(plain)
        if (next(guessed) / plain_digits - 1) * steps >= _AHEAD:
            return True
        if plain_digits > _ENOUGH_DIGITS:
            break
    return False


def resolves(N: Normal, P: Preconditioner, rhs: NDArray) -> bool:
    """Tell whether CG with P makes headway on a right-hand side that lies where P takes N to be strong.

    P makes the eigenvalues small of any directions there that K does not see. That slows CG only late, so a race would
    miss it. But their part of this residual stays from the first step on.
    """
    residual = rhs / norm(rhs)
    first = inner(residual, P.precondition(residual))
    reciprocals = 1.0  # Their sum gives the least residual in CG's span. CG's own rises and falls.
    steps = conjugate_gradients(partial(_multiply, N), P.precondition, residual, _SOLVED)
    for _ in itertools.islice(steps, _RESOLVING_STEPS):
        reciprocals += first / max(inner(residual, P.precondition(residual)), _SOLVED * first)
        if reciprocals >= _RESOLVED**-2:
            return True
    return False


def _multiply(N: Normal, direction: NDArray) -> tuple[NDArray, float]:
    """Return N times a direction, and the curvature along it."""
    product = N.rough_product(direction)
    return product, inner(direction, product)


def _digits(N: Normal, M: Callable[[NDArray], NDArray], x: NDArray, Nx: NDArray) -> Iterator[float]:
    """Yield the digits of a known x that each step has found, in the energy norm, which falls steadily."""
    size = norm(Nx)
    first = inner(x, Nx / size) / size
    left = 1.0
    for length, curvature in conjugate_gradients(partial(_multiply, N), M, Nx / size, _SOLVED):
        left -= length**2 * curvature / first
        yield -math.log10(max(left, _SOLVED))
    yield from itertools.repeat(-math.log10(min(max(left, _SOLVED), 1 - _SOLVED)))
