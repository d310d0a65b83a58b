"""Whether the solve on the edges beats PCGLS under a fixed boundary.

Times are in plain iterations. The constants are rounded from a fit to fifteen blurs, of the gallery and of Levin's, at
sides of 64 to 1024 and damps of 0.002 to 0.2. It misses the steps by a factor of 1.5 rms, and their cost by 1.35.
"""

import math

from kronprec.preconditioners.choice.evidence import Evidence
from kronprec.preconditioners.choice.forecasts import forecasts
from kronprec.preconditioners.choice.rules import has_basis
from kronprec.preconditioners.cosine import is_symmetric
from kronprec.solvers.edges.schur import MOST_STEPS
from kronprec.structure.normal import Normal

#: GMRES's steps under the zero boundary: the least, and a factor and three powers for the rest. A corner holds more of
#: them the more a PSF leans, the less it is damped, and the wider it is.
_STEPS = 3, 0.21, 1.5, 0.8, 0.9
#: How many times as many the other boundaries take.
_MORE_STEPS = {"zero": 1, "reflexive": 2, "mirror": 2, "antireflective": 6}
#: The cost of the set-up and of a step. Each has a part for the strips' lines, one for the entries of their matrices,
#: and one for the calls, which shows on a small image. The set-up's first part is its FFTs instead.
_SETUP, _STEP = (3, 0.94, 1700), (0.019, 0.022, 71)
#: Orthogonalising costs as much as the step itself after this many.
_LONG = 250
#: What PCGLS spends besides its forecast, and by how much that is low.
_RIVAL = 4, 1.2
#: And by how much more for plain CGLS under the antireflective boundary, which runs in double precision.
_ODD_RIVAL = 2
#: The strips' matrices may hold as many entries as two images have pixels, or this many.
_FEW_ENTRIES = 2**23


def repays_constraints(N: Normal, n_rhs: int) -> bool:
    """Tell it for an invariant blur. A volume's strips meet along whole lines, which is not built."""
    K = N.exact_blur
    assert K is not None
    if len(K.dims) > 2 or any(axis.taps >= axis.size for axis in K.axes):
        return False
    if K.boundary == "reflexive" and is_symmetric(K):  # Cosines solve it in one step.
        return False
    widths = [2 * max(axis.before, axis.after) if K.boundary == "zero" else 3 * (axis.taps - 1) for axis in K.axes]
    pixels = math.prod(K.dims)
    if len(K.dims) == 1:  # A signal has one strip, which is solved directly.
        return widths[0] ** 2 <= min(4 * pixels, _FEW_ENTRIES)
    # The entries for each pixel. There is one matrix for every second pixel along a strip.
    entries = sum(width**2 / size for width, size in zip(widths, K.dims, strict=True)) / 2
    if entries > max(2, _FEW_ENTRIES / pixels):
        return False
    evidence, (least, factor, on_lean, on_condition, on_spread) = Evidence.gather(N), _STEPS
    lean = evidence.inseparability + evidence.offset
    steps = least + factor * lean**on_lean * evidence.condition**on_condition * evidence.spread**on_spread
    steps *= _MORE_STEPS[K.boundary]
    if steps > MOST_STEPS:
        return False
    setup = _SETUP[0] + (_SETUP[1] * entries + _SETUP[2] / math.sqrt(pixels)) * (0.5 + 0.5 / n_rhs)
    step = _STEP[0] * sum(widths) + _STEP[1] * entries + _STEP[2] / math.sqrt(pixels)
    times = {name: each.time(n_rhs, N.native) for name, each in forecasts(N, evidence, has_basis(N)).items()}
    times["none"] *= _ODD_RIVAL if K.boundary == "antireflective" else 1
    return setup + (steps + 2) * step * (1 + steps / _LONG / 2) < _RIVAL[0] + _RIVAL[1] * min(times.values())
