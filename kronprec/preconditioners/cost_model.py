"""Each candidate's time under a closed boundary, forecast from the `Evidence`, in units of one plain iteration.

The formulas and the constants in `FITTED` were set by hand, from the counts and times of the gallery's blurs and
Levin's. Those of the edge preconditioner, and of the solve on the edges of an image, are rounded from a fit to fifteen
such blurs, at sides of 64 to 1024.
The benchmark ``forecast`` refits the constants, and tries both sets on blurs that played no part.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kronprec.operators.blur import BlurOperator, profiles
from kronprec.operators.products import along
from kronprec.preconditioners.bases import has_dense_cosines
from kronprec.preconditioners.edge.fixed import band_widths
from kronprec.preconditioners.edge.seam import MOST_FLOPS, setup_flops
from kronprec.preconditioners.edge.sizes import entries_each, strip_widths
from kronprec.preconditioners.setup_cost import iterations_for
from kronprec.structure.normal import Normal

# A few numbers about a blur that predict which preconditioner will suit it. They take a fraction of a millisecond.

#: A PSF whose inseparability is below this counts as separable.
SEPARABLE = 1e-4


@dataclass(frozen=True)
class Evidence:
    """What the choice rests on. G is the normal matrix's symbol, ``|H|² + damp²ρ``."""

    #: ``sqrt(max G / min G)``, the condition number of the regularised problem.
    condition: float
    #: How far G is from its mean over mirrored frequencies, as the root of the worst ratio. A product of real bases
    #: cannot tell those frequencies apart, so this is the condition number that it leaves.
    tilt: float
    #: The relative error of the best separable PSF.
    inseparability: float
    #: The PSF's standard deviation in pixels, along its widest axis.
    spread: float
    #: The distance from the PSF's centre to its centroid, in units of its spread, along the worst axis.
    offset: float

    @classmethod
    def gather(cls, N: Normal) -> "Evidence":
        """Sample the symbol on a coarse grid, and measure the PSFs."""
        ndim = len(N.dims)
        count = max(6, round(576 ** (1 / ndim)))
        angles = np.pi * (np.arange(count) / (count - 1)) ** 1.5  # denser where a wide PSF has its pass band
        signed = np.concatenate([-angles[::-1], angles])
        power = np.sum([_power(K.kernel, angles) for K in N.blurs], axis=0)
        G = power + N.damp**2 * N.penalty.symbol([signed] * (ndim - 1) + [angles]) + (1e-12 * power.max() or 1.0)
        mirrored = G
        for axis in range(ndim - 1):
            mirrored = (mirrored + np.flip(mirrored, axis)) / 2

        inseparability, spread, offset = map(max, zip(*map(_shape, N.blurs), strict=True))
        smallest = G.min()
        if offset > 0.5:  # Such a blur pushes the pixels of one edge out of view, whatever its symbol.
            smallest = min(smallest, max(N.damp**2, 1e-12 * G.max()))
        return cls(math.sqrt(G.max() / smallest), math.sqrt((mirrored / G).max()), inseparability, spread, offset)


def _power(kernel: NDArray, angles: NDArray) -> NDArray:
    """Return |H|² at these angles along the last axis, and at both their signs along the others."""
    # The last axis's waves go in as pairs of reals, which halves the product.
    half = (kernel @ _waves(angles, kernel.shape[-1]).view(np.float64)).view(np.complex128)
    for axis, taps in enumerate(kernel.shape[:-1]):
        waves = _waves(angles, taps)
        half = along(np.hstack([waves[:, ::-1].conj(), waves]).T, half, axis)
    return np.abs(half) ** 2


def _shape(K: BlurOperator) -> tuple[float, float, float]:
    """Return the inseparability, the spread and the offset of one PSF."""
    masses = profiles(np.abs(K.kernel))
    moments = [_moments(mass, axis.after) for mass, axis in zip(masses, K.axes, strict=True)]
    spread = max(width for _, width in moments)
    offset = max(abs(mean) / width for mean, width in moments)
    return _inseparability(K.kernel, masses), spread, offset


def _waves(angles: NDArray, taps: int) -> NDArray:
    """Return ``exp(i·angle·tap)``, a row for each tap."""
    return np.cumprod(np.broadcast_to(np.exp(1j * angles), (taps, len(angles))), axis=0).copy(order="C")


def _moments(mass: NDArray, center: int) -> tuple[float, float]:
    """Return a profile's mean, counted from `center`, and its deviation, to which a pixel's own width adds."""
    taps = np.arange(len(mass)) - center
    mass = mass / (mass.sum() or 1.0)
    mean = taps @ mass
    return float(mean), math.sqrt((taps - mean) ** 2 @ mass + 0.25)


def _inseparability(kernel: NDArray, guesses: list[NDArray]) -> float:
    """Find the best rank-one approximation by two sweeps of the power method."""
    rows = [guess[None] / (np.linalg.norm(guess) or 1.0) for guess in guesses]
    weight = 0.0
    for axis in [*range(kernel.ndim)] * 2:
        vector = kernel
        for other, row in enumerate(rows):
            vector = vector if other == axis else along(row, vector, other)
        weight = float(np.linalg.norm(vector))
        rows[axis] = vector.reshape(1, -1) / (weight or 1.0)
    return math.sqrt(max(1 - (weight / (np.linalg.norm(kernel) or 1.0)) ** 2, 0))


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
    "edges, zero": (3, 0.21, 1.5, 0.8, 0.9),
    "edges, mirrored": (6, 0.42, 1.5, 0.8, 0.9),
    "edges, antireflective": (18, 2.1, 1.2, 0.46, 1.3),
    "edges' costs, 2 axes": (3, 0.94, 1700, 0.019, 0.022, 71),
    "edges' costs, 3 axes": (9, 2.5, 1700, 0.045, 0.022, 250),
    "pcgls, to x's error": (4, 1.2, 2.3, 50, 0.3),
}
#: How much dearer a plain iteration is through PyLops' operators than through ours. Set by hand, from `Convolve2D`.
_FOREIGN_COST = 3.0
#: How much more the circulant leaves to do under any other regulariser, whose edges it misses too. Set by hand, from
#: the Laplacian penalty of the benchmark ``compositions``.
_STEEP_PENALTY = 1.5
#: The blocks of `ColumnPreconditioner` may hold this many entries, which is 128 MiB. Those of `EdgePreconditioner` may
#: hold a quarter as many, or as many as the image.
_MOST_ENTRIES = 2**24
#: How much dearer P and Pᴴ are under `lsqr` than M is under `pcgls`. Rounded from the benchmark ``stock``'s problems.
_STOCK_COSTS = {"circulant": 2.7, "cosine": 2.2, "kronecker": 1.6, "columns": 1.6, "edge": 1.2}
#: After this many steps of GMRES, orthogonalising costs as much as the step itself.
_LONG = 250


@dataclass(frozen=True)
class Forecast:
    """A candidate's expected iterations, and its costs as multiples of one plain iteration with our own blur."""

    iterations: float
    apply: float = 0.0
    setup: float = 0.0
    #: What each right-hand side costs besides its iterations.
    start: float = 0.0

    def for_stock_solvers(self, name: str) -> "Forecast":
        """Return it for a solver that applies P and Pᴴ apart, in double precision."""
        return replace(self, apply=self.apply * _STOCK_COSTS.get(name, 1.0))

    def time(self, n_rhs: int, native: bool) -> float:
        return self.iterations * ((1 if native else _FOREIGN_COST) + self.apply) + self.setup / n_rhs + self.start


def forecasts(
    N: Normal, evidence: Evidence, has_basis: bool, constants: Mapping[str, Sequence[float]] = FITTED
) -> dict[str, Forecast]:
    """Return the plain iteration's forecast, and those of the preconditioners that suit the boundary."""
    boundary = N.boundary
    inseparability = evidence.inseparability
    condition = evidence.condition
    spread = evidence.spread
    offset = evidence.offset
    padded = max(math.prod(blur.grid) for blur in N.blurs)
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
    products = (sum(N.dims) / 512) ** 0.6 * unpadded
    (dense, on_products, on_bases) = constants["kronecker's costs"]

    mild_penalty = N.penalty.name in ("identity", "gradient")
    if boundary == "zero":
        first, share, on_shape, on_offset, most = constants["circulant, zero"]
        share += on_shape * inseparability + min(on_offset * offset**2, most)
        share *= 1 if mild_penalty else _STEEP_PENALTY
        found["circulant"] = Forecast(first + share * plain, *constants["circulant's costs"])
    elif boundary != "antireflective":
        (first, share, for_mirror) = constants["cosine"]
        (apply, setup) = constants["cosine's costs"]
        iterations = max(min(tilted, first + share * plain), lopsided * plain) + for_mirror * (boundary == "mirror")
        apply = max(apply * unpadded, dense * products * has_dense_cosines(N.dims, boundary == "mirror"))
        found["cosine"] = Forecast(iterations, apply, setup)
        first, share, on_shape, on_condition, on_offset = constants["circulant, mirrored"]
        share += on_shape * inseparability + on_condition * math.log(condition) + on_offset * lopsided
        found["circulant"] = Forecast(first + share * plain, *constants["circulant's costs"])
    if boundary != "antireflective" and mild_penalty and (costs := edge_costs(N, constants)):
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


def method_forecasts(
    N: Normal,
    evidence: Evidence,
    has_basis: bool,
    n_rhs: int,
    constants: Mapping[str, Sequence[float]] = FITTED,
    share: float = 1.0,
) -> dict[str, Forecast]:
    """Return the forecasts of `solve` on the edges and by PCGLS, for this `share` of the default tolerance's digits."""
    key = "mirrored" if N.boundary in ("reflexive", "mirror") else N.boundary
    # A corner holds more of GMRES's steps the more a PSF leans, the less it is damped, and the wider it is.
    least, factor, on_lean, on_condition, on_spread = constants[f"edges, {key}"]
    lean = evidence.inseparability + evidence.offset
    steps = least + factor * lean**on_lean * evidence.condition**on_condition * evidence.spread**on_spread
    if len(N.dims) == 3:  # A volume's strips meet along whole lines.
        steps = steps**2 / least
    steps *= share
    # It pays for its FFTs, for each entry and each line of the strips' matrices, and on a small image for its calls.
    start, to_build, to_start, on_lines, to_apply, to_step = constants[f"edges' costs, {len(N.dims)} axes"]
    widths = strip_widths(N)
    side = math.sqrt(math.prod(N.dims))
    entries = entries_each(widths, N.dims)
    step = (on_lines * sum(widths) + to_apply * entries + to_step / side) * (1 + steps / _LONG / 2)
    edges = Forecast(steps + 2, step - 1, to_build * entries, start + to_start / side)

    # Past a mild condition PCGLS goes well beyond its residual's goal before x is right, unless it has a Kronecker
    # basis. With no preconditioner under the antireflective boundary it runs in double precision.
    start, low, in_double, mild, on_condition = constants["pcgls, to x's error"]
    longer = max(evidence.condition / mild, 1) ** on_condition
    factors = {"kronecker": 1.0, "none": longer * (in_double if N.boundary == "antireflective" else 1)}
    found = forecasts(N, evidence, has_basis, constants)
    found = {name: replace(each, iterations=share * each.iterations) for name, each in found.items()}
    best = min(each.time(n_rhs, True) * factors.get(name, longer) for name, each in found.items())
    return {"edges": edges, "pcgls": Forecast(low * best, start=start)}


def edge_costs(N: Normal, constants: Mapping[str, Sequence[float]] = FITTED) -> tuple[float, float] | None:
    """Return the costs of applying `EdgePreconditioner` and of building it, if K is an image's blur and it fits."""
    if N.exact_blur is None or len(N.dims) != 2 or N.boundary in ("periodic", "unknown"):
        return None
    widths = band_widths(N)
    pixels = math.prod(N.dims)
    entries = entries_each(widths, N.dims)
    if entries > max(1, _MOST_ENTRIES / 4 / pixels):
        return None
    apply, on_lines, setup, on_entries = constants["edge's costs"]
    return apply + on_lines * sum(widths), setup + on_entries * entries


def repays_frames(N: Normal, n_rhs: int) -> bool:
    """Tell whether the edges of several frames, whose set-up is cubic in their width, cost less than they save."""
    widths = 2 * np.max([K.psf.shape for K in N.blurs], axis=0)
    pixels = math.prod(N.dims)
    flops = sum(setup_flops(pixels // size // 2, width) for width, size in zip(widths, N.dims, strict=True))
    scale, power, _ = FITTED["plain"]
    return flops < MOST_FLOPS and iterations_for(flops, N) < n_rhs * scale * Evidence.gather(N).condition ** power
