"""Jacobi's preconditioner, for smoothing under a penalty so light that the solve ends before a basis would be ready."""

import math
from collections.abc import Callable

import numpy as np

from kronprec.preconditioners.base import Preconditioner, Successor, Traits
from kronprec.preconditioners.spectral import diagonal_preconditioner
from kronprec.structure.normal import Normal

#: Finding the structure of the user's penalty, and then its basis, takes as long as about so many iterations.
_SETUP = 30
#: CG takes so many for each unit of the condition number's root.
_ITERATIONS_PER_ROOT = 7


def for_light_penalty(N: Normal, n_rhs: int, otherwise: Callable[[], Preconditioner]) -> Preconditioner:
    """Return Jacobi's, if K only weights the pixels and the data alone conditions N well; or else the other one.

    The data also bounds MN's eigenvalues from below, which spares the solve a search. L's norm is only estimated, so
    the other preconditioner takes over if the solve proves slow.
    """
    if N.penalty.name != "custom" or not N.damp or not N.data.parts or N.data.convolves:
        return otherwise()
    weights = np.broadcast_to(sum(part.weights for part in N.data.parts), N.dims)
    least = float(np.min(weights.ravel(), where=N.used if N.used is not None else True, initial=math.inf))
    # That is the mean of the penalty's diagonal. For differences, its greatest eigenvalue is about twice as large.
    penalty = 2 * len(N.dims) * (N.damp * N.penalty.scale) ** 2
    if not least or n_rhs * _ITERATIONS_PER_ROOT * math.sqrt(1 + 2 * penalty / least) > _SETUP:
        return otherwise()
    traits = Traits(
        "JacobiPreconditioner",
        "about the diagonal of N",
        "so light a penalty leaves the problem well conditioned",
        least=least / (least + penalty),
        successor=Successor(_SETUP / n_rhs, otherwise),
    )
    return diagonal_preconditioner(N, traits, 1 / (weights + penalty))
