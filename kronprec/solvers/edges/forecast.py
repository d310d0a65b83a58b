"""Whether the solve on the edges beats PCGLS under a fixed boundary."""

import math

from kronprec.preconditioners.choice.evidence import Evidence
from kronprec.preconditioners.choice.forecasts import forecasts
from kronprec.preconditioners.choice.rules import has_basis
from kronprec.preconditioners.cosine import is_symmetric
from kronprec.structure.normal import Normal

#: Its time in plain iterations is about ``(a + b·tapsᵖ) · condition^¼ · (1 + _OVERHEAD / side)``. These are a, b and p,
#: read off by hand from the times of seven of the gallery's PSFs, at sides of 64 to 512 and damps of 0.003 to 0.2.
_COSTS = {"zero": (1, 0.2, 1), "reflexive": (1, 0.75, 1), "mirror": (1, 0.75, 1), "antireflective": (4, 0.12, 2)}
_OVERHEAD = 128
#: The strips' matrices may hold as many entries as the image, or this many.
_FEW_ENTRIES = 2**21


def repays_constraints(N: Normal, n_rhs: int) -> bool:
    """Tell it for an invariant blur. A volume's strips meet along whole lines, which is not built."""
    K = N.exact_blur
    assert K is not None
    taps, pixels, side = max(K.kernel.shape), math.prod(K.dims), min(K.dims)
    entries = (taps if K.boundary == "zero" else 3 * taps) ** 2 * (max(K.dims) // 2 if len(K.dims) > 1 else 1)
    if len(K.dims) > 2 or any(axis.taps >= axis.size for axis in K.axes) or entries > max(pixels, _FEW_ENTRIES) * 2:
        return False
    if K.boundary == "reflexive" and is_symmetric(K):  # Cosines solve it in one step.
        return False
    if len(K.dims) == 1:  # A signal has one strip, which is solved directly.
        return entries <= 4 * pixels
    evidence, (a, b, p) = Evidence.gather(N), _COSTS[K.boundary]
    rival = min(forecast.time(n_rhs, N.native) for forecast in forecasts(N, evidence, has_basis(N)).values())
    return (a + b * taps**p) * evidence.condition**0.25 * (1 + _OVERHEAD / side) < rival
