"""Each candidate's time under a closed boundary, forecast from the `Evidence`, in units of one plain iteration.

The formulas and the constants in `FITTED` were set by hand, from the counts and times of the gallery's blurs and
Levin's. ``benchmarks/forecast.py`` refits the constants, and tries both sets on blurs that played no part.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kronprec.preconditioners.choice.evidence import Evidence
from kronprec.structure.normal import Normal

#: The coefficients of each formula below, in the order in which it unpacks them.
FITTED: dict[str, Sequence[float]] = {
    "plain": (7, 0.85, 1.6),
    "bases": (1.2, 0.4, 2.2),
    "circulant, zero": (2, 0.17, 0.2, 0.15, 0.4),
    "circulant, mirrored": (1, 0.3, 0.15, 0.1, 0.4),
    "cosine": (5, 0.55, 2),
    "kronecker": (10, 3, 3, 4),
    "kronecker, antireflective": (5, 1.2, 4),
    "circulant's costs": (0.3, 0.3),
    "cosine's costs": (0.5, 1.5),
    "kronecker's costs": (0.9, 8, 16),
    "edge": (3, 0.14),
    "edge's costs": (1.1, 4, 1),
}
#: How much dearer a plain iteration is through PyLops' operators than through ours. Set by hand, from `Convolve2D`.
_FOREIGN_COST = 3.0
#: How much more the circulant leaves to do under any other regulariser, whose edges it misses too. Set by hand, from
#: the Laplacian penalty of ``benchmarks/compositions.py``.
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


def forecasts(
    N: Normal, evidence: Evidence, has_basis: bool, constants: Mapping[str, Sequence[float]] = FITTED
) -> dict[str, Forecast]:
    """Return the plain iteration's forecast, and those of the preconditioners that suit the boundary."""
    boundary, inseparability, condition = N.boundary, evidence.inseparability, evidence.condition
    spread, offset, padded = evidence.spread, evidence.offset, max(math.prod(blur.grid) for blur in N.blurs)
    # CGLS reaches 1e-6 in 7κ iterations in theory, and a little fewer in practice.
    scale, power, outlying = constants["plain"]
    plain = scale * condition**power
    found = {"none": Forecast(plain * (outlying if boundary == "antireflective" else 1))}
    # A product of real bases is left with the tilt. And at a mirror, an off-centre PSF sees one edge's pixels twice and
    # misses the other's, which no fixed basis fits.
    on_tilt, on_spread, most = constants["bases"]
    tilted = on_tilt * scale * evidence.tilt**power
    lopsided = 0.0 if boundary == "zero" else min(offset * min(on_spread * spread, most), 1) ** 2
    # The cost of a transform of the image alone, beside those of the padded grid.
    unpadded = math.prod(N.dims) / padded

    if boundary == "zero":
        first, share, on_shape, on_offset, most = constants["circulant, zero"]
        share += on_shape * inseparability + min(on_offset * offset**2, most)
        share *= 1 if N.penalty.name in ("identity", "gradient") else _STEEP_PENALTY
        found["circulant"] = Forecast(first + share * plain, *constants["circulant's costs"])
    elif boundary != "antireflective":
        (first, share, for_mirror), (apply, setup) = constants["cosine"], constants["cosine's costs"]
        iterations = max(min(tilted, first + share * plain), lopsided * plain) + for_mirror * (boundary == "mirror")
        found["cosine"] = Forecast(iterations, apply * unpadded, setup)
        first, share, on_shape, on_condition, on_offset = constants["circulant, mirrored"]
        share += on_shape * inseparability + on_condition * math.log(condition) + on_offset * lopsided
        found["circulant"] = Forecast(first + share * plain, *constants["circulant's costs"])
    if has_basis:
        # The later terms spoil the basis near the edges, and less so for a wide PSF, which is smooth at that scale.
        on_shape, most, wide, on_offset = constants["kronecker"]
        iterations = tilted + min(on_shape * inseparability**2, most) * min(wide / spread, 1) * condition
        iterations = max(iterations, lopsided * plain * min(on_offset * inseparability**2, 1))
        if boundary == "antireflective":
            first, share, on_shape = constants["kronecker, antireflective"]
            iterations = first + iterations * (share + on_shape * inseparability**2)
        products = (sum(N.dims) / 512) ** 0.6 * unpadded
        bases = sum(size**3 for size in N.dims) / padded / 512
        apply, on_products, on_bases = constants["kronecker's costs"]
        found["kronecker"] = Forecast(iterations, apply * products, on_products * products + on_bases * bases**0.5)
        depth = min(N.dims)
        if len(N.dims) == 3 and N.native and 8 * spread > depth and depth * math.prod(N.dims) <= _MOST_ENTRIES:
            # Set by hand, from the bars and the confocal stack's PSF.
            left = tilted + (iterations - tilted) / 4
            found["columns"] = Forecast(left, products + 0.02 * depth * unpadded, 1.5 * depth * unpadded)
    return found
