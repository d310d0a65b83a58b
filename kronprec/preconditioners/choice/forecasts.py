"""Each candidate's time under a closed boundary, forecast from the `Evidence`, in units of one plain iteration.

The formulas and the constants in `FITTED` were set by hand, from the counts and times of the gallery's blurs and
Levin's. Those of the edge preconditioner are rounded from a fit to fifteen such blurs, at sides of 64 to 1024.
``benchmarks/forecast.py`` refits the constants, and tries both sets on blurs that played no part.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kronprec.preconditioners.choice.evidence import SEPARABLE, Evidence
from kronprec.preconditioners.cosine import has_dense_cosines
from kronprec.preconditioners.edge.fixed import band_widths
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
    "edge, zero": (3.3, 0.05, 0.09, 200),
    "edge, mirrored": (4.9, 0.08, 0.33, 50),
    "edge's costs": (0.9, 0.011, 6, 4.2),
}
#: How much dearer a plain iteration is through PyLops' operators than through ours. Set by hand, from `Convolve2D`.
_FOREIGN_COST = 3.0
#: How much more the circulant leaves to do under any other regulariser, whose edges it misses too. Set by hand, from
#: the Laplacian penalty of ``benchmarks/compositions.py``.
_STEEP_PENALTY = 1.5
#: The blocks of `ColumnPreconditioner` may hold this many entries, which is 128 MiB. Those of `EdgePreconditioner` may
#: hold a quarter as many, or as many as the image.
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
    # And that of a product with a dense basis along each axis.
    products, (dense, on_products, on_bases) = (sum(N.dims) / 512) ** 0.6 * unpadded, constants["kronecker's costs"]

    if boundary == "zero":
        first, share, on_shape, on_offset, most = constants["circulant, zero"]
        share += on_shape * inseparability + min(on_offset * offset**2, most)
        share *= 1 if N.penalty.name in ("identity", "gradient") else _STEEP_PENALTY
        found["circulant"] = Forecast(first + share * plain, *constants["circulant's costs"])
    elif boundary != "antireflective":
        (first, share, for_mirror), (apply, setup) = constants["cosine"], constants["cosine's costs"]
        iterations = max(min(tilted, first + share * plain), lopsided * plain) + for_mirror * (boundary == "mirror")
        apply = max(apply * unpadded, dense * products * has_dense_cosines(N.dims, boundary == "mirror"))
        found["cosine"] = Forecast(iterations, apply, setup)
        first, share, on_shape, on_condition, on_offset = constants["circulant, mirrored"]
        share += on_shape * inseparability + on_condition * math.log(condition) + on_offset * lopsided
        found["circulant"] = Forecast(first + share * plain, *constants["circulant's costs"])
    if (
        boundary != "antireflective"
        and N.penalty.name in ("identity", "gradient")
        and (costs := edge_costs(N, constants))
    ):
        first, share, on_shape, mild = constants["edge, zero" if boundary == "zero" else "edge, mirrored"]
        share = (share + on_shape * inseparability**2) * max(condition / mild, 1) ** 0.5  # The corners get worse.
        found["edge"] = Forecast(first + share * plain, *costs)
    if has_basis:
        # The later terms spoil the basis near the edges, and less so for a wide PSF, which is smooth at that scale.
        on_shape, most, wide, on_offset = constants["kronecker"]
        iterations = tilted + min(on_shape * inseparability**2, most) * min(wide / spread, 1) * condition
        iterations = max(iterations, lopsided * plain * min(on_offset * inseparability**2, 1))
        if boundary == "antireflective":
            first, share, on_shape = constants["kronecker, antireflective"]
            iterations = first + iterations * (share + on_shape * inseparability**2)
        if inseparability < SEPARABLE and N.penalty.name == "identity":  # Then the basis is exact.
            iterations = 1
        bases = sum(size**3 for size in N.dims) / padded / 512
        found["kronecker"] = Forecast(iterations, dense * products, on_products * products + on_bases * bases**0.5)
        depth = min(N.dims)
        if len(N.dims) == 3 and N.native and 8 * spread > depth and depth * math.prod(N.dims) <= _MOST_ENTRIES:
            # Set by hand, from the bars and the confocal stack's PSF.
            left = tilted + (iterations - tilted) / 4
            found["columns"] = Forecast(left, products + 0.02 * depth * unpadded, 1.5 * depth * unpadded)
    return found


def edge_costs(N: Normal, constants: Mapping[str, Sequence[float]] = FITTED) -> tuple[float, float] | None:
    """Return the costs of applying `EdgePreconditioner` and of building it, if K is an image's blur and it fits."""
    if N.exact_blur is None or len(N.dims) != 2 or N.boundary in ("periodic", "unknown"):
        return None
    widths, pixels = band_widths(N), math.prod(N.dims)
    entries = entries_each(widths, N.dims)
    if entries > max(1, _MOST_ENTRIES / 4 / pixels):
        return None
    apply, on_lines, setup, on_entries = constants["edge's costs"]
    return apply + on_lines * sum(widths), setup + on_entries * entries


def entries_each(widths: Sequence[int], dims: Sequence[int]) -> float:
    """Return the entries for each pixel of matrices this wide across each axis, one for every second pixel along it."""
    return sum(width**2 / size for width, size in zip(widths, dims, strict=True)) / 2
