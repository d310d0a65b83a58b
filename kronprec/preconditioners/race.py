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
#: The steps in which it must get there, each of which takes two products with N.
_STEPS = 3
_PATIENT_STEPS = 12
#: A plain iteration that has found this many digits of the energy within the race needs no help.
_ENOUGH_DIGITS = 3
#: An error whose energy has fallen to this share is lost in the rounding of single precision.
_SOLVED = 1e-6


def wins_race(N: Normal, P: Preconditioner, patient: bool = False) -> bool:
    """Tell whether CG gets clearly ahead with P.

    A guess that is slow to lead, or loses speed, has missed much of N. But be `patient` with one that is right except
    along some edges, as CG must first remove their outlying eigenvalues.
    """
    x, Nx = N.random_product()
    plain = _digits(N, np.copy, x, Nx)
    guessed = _digits(N, P.precondition, x, Nx)
    last_speed = 1 + _AHEAD / (_STEPS + 1)  # One that starts slower would not get ahead in time.
    for steps in range(1, 1 + (_PATIENT_STEPS if patient else _STEPS)):
        plain_digits = next(plain)
        speed = next(guessed) / plain_digits
        if (speed - 1) * steps >= _AHEAD:
            return True
        if plain_digits > _ENOUGH_DIGITS or not (patient or speed > last_speed):
            break
        last_speed = speed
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
