"""The rules for a sparse K that ignores a constant, as the slopes of a surface do. N is then mostly singular.

They invert N plus a tiny multiple of the identity. That commutes with N, and so leads to the x of least norm, whatever
islands a mask has left.
"""

import math
from dataclasses import replace

import numpy as np

from kronprec._util.threads import norm
from kronprec.operators.products import long_axis
from kronprec.preconditioners.banded import Stencil
from kronprec.preconditioners.base import Choice, Choose, Preconditioner, no_preconditioner
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.weighted import exact_factor
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Blend, Differences
from kronprec.structure.probes import LONGEST_AXIS

#: K ignores a constant if it leaves less than this share of one, which allows for single precision.
_ZERO_SUM = 1e-6
#: The root of the shift, as a share of ‖K‖. A smaller one amplifies the rounding that lies in the null space, and a
#: larger one leaves more of the smoothest directions to the iteration.
_SHIFT = 2e-5
#: K's differences may reach this far. Wider ones are filters, which are left to the FFT.
_MOST_REACH = 8
#: A factor of N is made at once if it costs at most so many plain iterations. Weights leave as many to any other.
_AT_ONCE = 200
_REASON = "K takes differences, and a tiny shift of N keeps to the x of least norm"


def ignores_constants(N: Normal) -> bool:
    """Tell whether K takes a constant to zero."""
    constant = np.ones((1, *N.dims))
    return norm(N.K.apply_flat(constant)) <= _ZERO_SUM * N.data.detector.norm * math.sqrt(constant.size)


def for_slopes(N: Normal) -> Preconditioner | None:
    """Return the preconditioner for no damp. A square K on a grid is an equation, and is left to its own inverse."""
    rows, columns = N.K.shape
    if N.damp or (rows == columns and len(N.dims) > 1) or not N.data.has_terms or not ignores_constants(N):
        return None
    N = replace(N, damp=_SHIFT * N.norm, penalty=Differences(N.dims, 0))
    stencil = Stencil(N)
    if stencil.reach > _MOST_REACH:
        return None
    weights = [each.weights for each in N.summands[0]]
    has_basis = len(N.dims) > 1 and max(N.dims) <= LONGEST_AXIS and long_axis(N.dims) is None
    factor = exact_factor(N, stencil, 1)
    prefers_factor = factor and factor.cost <= _AT_ONCE and any(map(np.ptp, weights))
    # With no mask, uniform weights have the same null space. So their inverse keeps out of it too.
    if has_basis and all(map(np.all, weights)) and not prefers_factor:
        uniform = [each.with_mean_weight() for summands in N.summands for each in summands]
        P = fast_diagonalization(N, squares=uniform).with_traits(mixed_precision=False, successor=factor)
    elif factor is None:
        return None
    elif factor.cost <= _AT_ONCE:
        P = factor.built
    else:
        P = no_preconditioner(N, successor=factor)
    return P.with_traits(reason=_REASON)


def penalized_slopes(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for weighted slopes under the user's own penalty, which may ignore a constant too."""
    if N.penalty.name != "custom" or not N.data.has_terms or N.data.separable or not ignores_constants(N):
        return None
    if not N.penalty.summands:
        return None
    shifted = replace(N, penalty=Blend(((1.0, N.penalty), (_SHIFT * N.norm / N.damp, Differences(N.dims, 0)))))
    stencil = Stencil(shifted)
    factor = exact_factor(shifted, stencil, n_rhs) if stencil.reach <= _MOST_REACH else None
    if factor is None or factor.cost > _AT_ONCE:
        return None
    return lambda N: factor.built.with_traits(exact=False), _REASON
