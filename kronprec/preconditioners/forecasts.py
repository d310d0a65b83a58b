"""Each candidate's time under a closed boundary, forecast from the `Evidence`, in units of one plain iteration.

Unless it says otherwise, each constant here is a round fit to iteration counts and timings for the gallery's default
PSFs and Levin's eight kernels, at 128², under each boundary and with damps from 0.002 to 0.2. ``benchmarks/grid.py``
refits them: its JSON has the counts and the times, for those blurs and for six that played no part.
"""

import math
from dataclasses import dataclass

from kronprec.preconditioners.evidence import Evidence
from kronprec.structure.normal import Normal

#: How much dearer a plain iteration is through PyLops' operators than through ours. Fitted on `Convolve2D` and the
#: products of ``benchmarks/compositions.py``, which refits it.
_FOREIGN_COST = 3.0
#: How much more the circulant leaves to do under any other regulariser, whose edges it misses too. Fitted on the
#: Laplacian penalty there.
_STEEP_PENALTY = 1.5
#: The blocks of `ColumnPreconditioner` may hold this many entries, which is 128 MiB.
_MOST_ENTRIES = 2**24


@dataclass(frozen=True)
class Forecast:
    """A candidate's expected iterations, and its costs as multiples of one plain iteration with our own blur."""

    iterations: float
    apply: float = 0.0
    setup: float = 0.0

    def time(self, n_rhs: int, native: bool) -> float:
        return self.iterations * ((1 if native else _FOREIGN_COST) + self.apply) + self.setup / n_rhs


def forecasts(N: Normal, evidence: Evidence, has_basis: bool) -> dict[str, Forecast]:
    """Return the plain iteration's forecast, and those of the preconditioners that suit the boundary."""
    boundary, inseparability = N.boundary, evidence.inseparability
    spread, offset, padded = evidence.spread, evidence.offset, max(math.prod(blur.grid) for blur in N.blurs)
    plain = _iterations(evidence.condition)
    # At a mirror, an off-centre PSF sees one edge's pixels twice and misses the other's. No fixed basis fits that.
    lopsided = 0.0 if boundary == "zero" else min(offset * min(0.4 * spread, 2.2), 1) ** 2
    tilted = 1.2 * _iterations(evidence.tilt)  # what a product of real bases is left with
    # The cost of a transform of the image alone, beside those of the padded grid.
    unpadded = math.prod(N.dims) / padded

    found = {"none": Forecast(plain * (1.6 if boundary == "antireflective" else 1))}
    if boundary == "zero":
        share = 0.17 + 0.2 * inseparability + min(0.15 * offset**2, 0.4)
        share *= 1 if N.penalty.name in ("identity", "gradient") else _STEEP_PENALTY
        found["circulant"] = Forecast(2 + share * plain, 0.3, 0.3)
    elif boundary != "antireflective":
        iterations = max(min(tilted, 5 + 0.55 * plain), lopsided * plain) + 2 * (boundary == "mirror")
        found["cosine"] = Forecast(iterations, 0.5 * unpadded, 1.5)
        share = 0.3 + 0.15 * inseparability + 0.1 * math.log(evidence.condition) + 0.4 * lopsided
        found["circulant"] = Forecast(1 + share * plain, 0.3, 0.3)
    if has_basis:
        # The later terms spoil the basis near the edges, and less so for a wide PSF, which is smooth at that scale.
        iterations = tilted + min(10 * inseparability**2, 3) * min(3 / spread, 1) * evidence.condition
        iterations = max(iterations, lopsided * plain * min(4 * inseparability**2, 1))
        if boundary == "antireflective":
            iterations = 5 + iterations * (1.2 + 4 * inseparability**2)
        products = (sum(N.dims) / 512) ** 0.6 * unpadded
        bases = sum(size**3 for size in N.dims) / padded / 512
        found["kronecker"] = Forecast(iterations, 0.9 * products, 8 * products + 16 * bases**0.5)
        depth = min(N.dims)
        if len(N.dims) == 3 and N.native and 8 * spread > depth and depth * math.prod(N.dims) <= _MOST_ENTRIES:
            # Fitted on the bars and the confocal stack's PSF; ``benchmarks/volume.py`` refits it.
            left = tilted + (iterations - tilted) / 4
            found["columns"] = Forecast(left, products + 0.02 * depth * unpadded, 1.5 * depth * unpadded)
    return found


def _iterations(condition: float) -> float:
    """Return the iterations of CGLS to 1e-6: 7κ in theory, and a little fewer in practice."""
    return 7 * condition**0.85
