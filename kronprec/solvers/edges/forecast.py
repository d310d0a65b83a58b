"""Whether the solve on the edges beats PCGLS under a fixed boundary.

Times are in plain iterations. The constants are rounded from a fit to fifteen blurs, of the gallery and of Levin's, at
sides of 64 to 1024 and damps of 0.002 to 0.2. It misses the steps by a factor of 1.5 rms, and their cost by 1.35.
"""

import math

from kronprec.preconditioners.choice.evidence import Evidence
from kronprec.preconditioners.choice.forecasts import entries_each, forecasts
from kronprec.preconditioners.choice.rules import has_basis
from kronprec.preconditioners.cosine import is_symmetric
from kronprec.solvers.edges.refinement import most_steps
from kronprec.structure.normal import Normal

#: GMRES's steps: the least, and a factor and three powers for the rest. A corner holds more of them the more a PSF
#: leans, the less it is damped, and the wider it is.
_STEPS = {
    "zero": (3, 0.21, 1.5, 0.8, 0.9),
    "reflexive": (6, 0.42, 1.5, 0.8, 0.9),
    "mirror": (6, 0.42, 1.5, 0.8, 0.9),
    "antireflective": (18, 2.1, 1.2, 0.46, 1.3),
}
#: For an image and for a volume, whose costs were set by hand from five blurs on 0.07 to 1.6 million pixels. The set-up
#: pays for its FFTs, for each entry of the strips' matrices, and for its calls, which show on a small image.
_SETUP = {2: (3, 0.94, 1700), 3: (9, 2.5, 1700)}
#: A step pays for each line of the strips instead of FFTs.
_STEP = {2: (0.019, 0.022, 71), 3: (0.045, 0.022, 250)}
#: A volume's strips meet along whole lines, so that many steps become more: by this power.
_VOLUME_STEPS = 2
#: Orthogonalising costs as much as the step itself after this many.
_LONG = 250
#: What PCGLS spends besides its forecast, and by how much that is low.
_RIVAL = 4, 1.2
#: And by how much more for plain CGLS under the antireflective boundary, which runs in double precision.
_ODD_RIVAL = 2.3
#: Past this condition number PCGLS goes on well beyond its residual's goal before x is right, unless it has a
#: Kronecker basis. It then takes longer by this power. Set by hand, from the shake at damp 0.002.
_SETTLING = 50, 0.3
#: The strips' matrices may hold as many entries as two images have pixels, or this many.
_FEW_ENTRIES = 2**23


def repays_constraints(N: Normal, n_rhs: int) -> bool:
    """Tell it for an invariant blur. A volume must have the zero boundary, as the others' matrices outgrow it."""
    K = N.exact_blur
    assert K is not None
    if len(K.dims) > (3 if K.boundary == "zero" else 2) or any(axis.taps >= axis.size for axis in K.axes):
        return False
    if K.boundary == "reflexive" and is_symmetric(K):  # Cosines solve it in one step.
        return False
    widths = [2 * max(axis.before, axis.after) if K.boundary == "zero" else 3 * (axis.taps - 1) for axis in K.axes]
    pixels = math.prod(K.dims)
    if len(K.dims) == 1:  # A signal has one strip, which is solved directly.
        return widths[0] ** 2 <= min(4 * pixels, _FEW_ENTRIES)
    entries = entries_each(widths, K.dims)
    if entries > max(2, _FEW_ENTRIES / pixels):
        return False
    evidence, (least, factor, on_lean, on_condition, on_spread) = Evidence.gather(N), _STEPS[K.boundary]
    lean = evidence.inseparability + evidence.offset
    steps = least + factor * lean**on_lean * evidence.condition**on_condition * evidence.spread**on_spread
    if len(K.dims) == 3:
        steps = max(steps, steps**_VOLUME_STEPS / least)
    shares = sorted(width / size for width, size in zip(widths, K.dims, strict=True))
    if steps > most_steps(pixels, 4 * pixels * sum(shares[:-1])):
        return False
    (fixed, to_build, to_start), (on_lines, to_apply, to_step) = _SETUP[len(K.dims)], _STEP[len(K.dims)]
    setup = fixed + to_build * entries / n_rhs + to_start / math.sqrt(pixels)
    step = on_lines * sum(widths) + to_apply * entries + to_step / math.sqrt(pixels)
    found, longer = forecasts(N, evidence, has_basis(N)), max(evidence.condition / _SETTLING[0], 1) ** _SETTLING[1]
    times = {
        name: each.time(n_rhs, native=True) * (1 if name == "kronecker" else longer) for name, each in found.items()
    }
    times["none"] *= _ODD_RIVAL if K.boundary == "antireflective" else 1
    return setup + (steps + 2) * step * (1 + steps / _LONG / 2) < _RIVAL[0] + _RIVAL[1] * min(times.values())
