"""The cost model: each candidate's time on a blur, predicted from a few features of its PSF.

The unit of time is one plain iteration, which is one step of CGLS with our own blur and no preconditioner. The formulas
are empirical. Their coefficients are in `FITTED`, which ``python -m benchmarks.tuning forecast`` refits.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.memory import fits
from kronprec.operators.blur import BlurOperator, profiles
from kronprec.operators.products import along
from kronprec.preconditioners.bases import has_dense_cosines
from kronprec.preconditioners.edge.fixed import seam_widths
from kronprec.preconditioners.edge.patched import patched_sizes
from kronprec.preconditioners.edge.rim import is_point_symmetric
from kronprec.preconditioners.edge.seam import FLAT, MOST_FLOPS, setup_flops
from kronprec.preconditioners.edge.sizes import entries_each, strip_widths
from kronprec.preconditioners.setup_cost import iterations_for
from kronprec.structure.normal import Normal

# ---- The features of a blur ----

#: A PSF whose inseparability is below this counts as separable.
SEPARABLE = 1e-4
#: The symbol is sampled at about this many frequencies in each orthant, and at least at so many along each axis. More
#: find its minimum better, and take longer.
_FREQUENCIES = 576
_FEWEST_PER_AXIS = 6
#: The angles are spaced as this power, so that they are denser near 0, where a wide PSF has its pass band.
_ANGLE_POWER = 1.5
#: The symbol is kept above this share of its maximum, so that the condition number is finite.
_SYMBOL_FLOOR = 1e-12
#: Past this offset, a blur moves the pixels of one edge out of view, and so is singular whatever its symbol.
_LARGE_OFFSET = 0.5
#: The variance that is added to a PSF's, so that a single pixel has a positive spread.
_PIXEL_VARIANCE = 0.25


@dataclass(frozen=True)
class Features:
    """The features that the cost model reads. G is the symbol of the normal matrix, ``|H|² + damp²ρ``."""

    #: ``sqrt(max G / min G)``, the condition number of the regularised problem.
    condition: float
    #: The asymmetry: the root of the greatest ratio of G's mean over mirrored frequencies to G. A product of real bases
    #: cannot tell those frequencies apart, so this is the condition number that it leaves.
    asymmetry: float
    #: The relative error of the best separable PSF.
    inseparability: float
    #: The PSF's standard deviation in pixels, along its widest axis.
    spread: float
    #: The distance from the PSF's centre to its centroid, in standard deviations, along the worst axis.
    offset: float
    #: The sample of G that they were read from.
    symbol: NDArray = field(compare=False, repr=False)

    @classmethod
    def gather(cls, N: Normal) -> "Features":
        """Sample the symbol on a coarse grid, and measure the PSFs."""
        G = _sampled_symbol(N)
        mirrored = G
        for axis in range(G.ndim - 1):
            mirrored = (mirrored + np.flip(mirrored, axis)) / 2

        psfs = [_psf_features(K) for K in N.blurs]
        offset = max(psf.offset for psf in psfs)
        smallest = G.min()
        if offset > _LARGE_OFFSET:
            penalty_alone = max(N.damp**2, _SYMBOL_FLOOR * G.max())
            smallest = min(smallest, penalty_alone)
        return cls(
            condition=math.sqrt(G.max() / smallest),
            asymmetry=math.sqrt((mirrored / G).max()),
            inseparability=max(psf.inseparability for psf in psfs),
            spread=max(psf.spread for psf in psfs),
            offset=offset,
            symbol=G,
        )


def _sampled_angles(ndim: int) -> NDArray:
    count = max(_FEWEST_PER_AXIS, round(_FREQUENCIES ** (1 / ndim)))
    return np.pi * (np.arange(count) / (count - 1)) ** _ANGLE_POWER


def _sampled_symbol(N: Normal) -> NDArray:
    """Return G at angles in [0, π] along the last axis, and in [−π, π] along the others."""
    ndim = len(N.dims)
    angles = _sampled_angles(ndim)
    signed = np.concatenate([-angles[::-1], angles])
    power = np.sum([_power(K.kernel, angles) for K in N.blurs], axis=0)
    penalty = N.damp**2 * N.penalty.symbol([signed] * (ndim - 1) + [angles])
    floor = _SYMBOL_FLOOR * power.max() or 1.0
    return power + penalty + floor


def _power(kernel: NDArray, angles: NDArray) -> NDArray:
    """Return ``|H|²`` at these angles along the last axis, and at both their signs along the others."""
    # The last axis's modes go in as pairs of reals, which halves the product.
    real_pairs = _fourier_modes(angles, kernel.shape[-1]).view(np.float64)
    H = (kernel @ real_pairs).view(np.complex128)
    for axis, taps in enumerate(kernel.shape[:-1]):
        modes = _fourier_modes(angles, taps)
        H = along(np.hstack([modes[:, ::-1].conj(), modes]).T, H, axis)
    return np.abs(H) ** 2


def _fourier_modes(angles: NDArray, taps: int) -> NDArray:
    """Return ``exp(i·angle·tap)``, a row for each tap."""
    steps = np.broadcast_to(np.exp(1j * angles), (taps, len(angles)))
    return np.cumprod(steps, axis=0).copy(order="C")


class _PsfFeatures(NamedTuple):
    inseparability: float
    spread: float
    offset: float


def _psf_features(K: BlurOperator) -> _PsfFeatures:
    marginals = profiles(np.abs(K.kernel))
    moments = [_moments(marginal, axis.after) for marginal, axis in zip(marginals, K.axes, strict=True)]
    spread = max(deviation for _, deviation in moments)
    offset = max(abs(mean) / deviation for mean, deviation in moments)
    return _PsfFeatures(_inseparability(K.kernel, marginals), spread, offset)


def _moments(marginal: NDArray, center: int) -> tuple[float, float]:
    """Return the mean of a PSF's marginal along one axis, counted from `center`, and its standard deviation."""
    taps = np.arange(len(marginal)) - center
    density = marginal / (marginal.sum() or 1.0)
    mean = taps @ density
    variance = (taps - mean) ** 2 @ density
    return float(mean), math.sqrt(variance + _PIXEL_VARIANCE)


def _inseparability(kernel: NDArray, guesses: list[NDArray]) -> float:
    """Return the relative error of the best rank-one approximation, from two sweeps of the power method."""
    rows = [guess[None] / (np.linalg.norm(guess) or 1.0) for guess in guesses]
    singular_value = 0.0
    for axis in [*range(kernel.ndim)] * 2:
        vector = kernel
        for other, row in enumerate(rows):
            if other != axis:
                vector = along(row, vector, other)
        singular_value = float(np.linalg.norm(vector))
        rows[axis] = vector.reshape(1, -1) / (singular_value or 1.0)
    captured = singular_value / (np.linalg.norm(kernel) or 1.0)
    return math.sqrt(max(1 - captured**2, 0))


# ---- The coefficients ----
#
# Each class holds those of one formula, which its docstring states in terms of the features. "plain" is the number of
# plain iterations. The "mirrored" boundaries are the reflexive and the mirror one.


class PlainIterations(NamedTuple):
    """``plain = scale · condition^power``."""

    #: CGLS reaches 1e-6 in about 7κ iterations in theory,
    scale: float
    #: and in practice the count grows a little more slowly than κ.
    power: float
    #: The factor for the antireflective boundary, whose edges give outlying eigenvalues.
    antireflective: float


class RealBasisLimits(NamedTuple):
    """What no product of real bases removes: the PSF's asymmetry, and its offset at a mirrored edge.

    There a PSF that is off centre sees one edge's pixels twice, and misses the other's. That leaves the share
    ``off_centre = min(offset · min(per_spread · spread, most), 1)²`` of the plain iterations.
    """

    #: The iterations left by the asymmetry, over the plain ones for a condition number as large.
    asymmetry: float
    #: The weight of the offset, for each pixel of spread.
    per_spread: float
    #: The cap on that weight.
    most: float


class CirculantZero(NamedTuple):
    """``least + (share + per_inseparability · inseparability + min(per_offset · offset², most)) · plain``."""

    #: The iterations of a well-conditioned problem.
    least: float
    #: The share of the plain iterations that is left for a separable, centred PSF.
    share: float
    #: What inseparability adds to that share.
    per_inseparability: float
    #: What the offset adds to it.
    per_offset: float
    #: The cap on what the offset adds.
    most: float


class CirculantMirrored(NamedTuple):
    """``least + (share + per_inseparability · inseparability + per_log_condition · ln condition + …) · plain``."""

    #: The iterations of a well-conditioned problem.
    least: float
    #: The share of the plain iterations that is left for a separable, centred PSF.
    share: float
    #: What inseparability adds to that share.
    per_inseparability: float
    #: What the logarithm of the condition number adds to it.
    per_log_condition: float
    #: What the share ``off_centre`` of `RealBasisLimits` adds to it.
    per_off_centre: float


class CosineIterations(NamedTuple):
    """The iterations that `RealBasisLimits` leaves, but for the asymmetry at most ``least + share · plain``."""

    #: That cap, for a well-conditioned problem.
    least: float
    #: Its share of the plain iterations.
    share: float
    #: The further iterations under the mirror boundary, where DCT-I is not exact.
    mirror: float


class KroneckerIterations(NamedTuple):
    """The later terms add ``min(per_inseparability · inseparability², most) · min(wide / spread, 1) · condition``."""

    #: The iterations for each unit of the condition number and of the squared inseparability.
    per_inseparability: float
    #: The cap on those for each unit of the condition number.
    most: float
    #: The spread past which the later terms matter less, since the PSF is smooth at the scale of an edge.
    wide: float
    #: The share ``off_centre`` is left in full once the squared inseparability, times this, reaches 1.
    off_centre_onset: float


class KroneckerAntireflective(NamedTuple):
    """``least + (factor + per_inseparability · inseparability²) ·`` the iterations under the other boundaries."""

    #: The iterations that the outlying eigenvalues take.
    least: float
    #: The factor for a separable PSF.
    factor: float
    #: What the squared inseparability adds to it.
    per_inseparability: float


class Costs(NamedTuple):
    """The two costs of a preconditioner."""

    #: That of one product with M.
    apply: float
    #: That of building it.
    setup: float


class KroneckerCosts(NamedTuple):
    """The costs of a Kronecker basis, relative to the size of its dense products and of its eigenproblems."""

    #: That of one product with M.
    apply: float
    #: That of the column norms.
    setup_products: float
    #: That of finding the basis of each axis.
    setup_bases: float


class EdgeIterations(NamedTuple):
    """``least + (share + per_inseparability · inseparability²) · sqrt(max(condition / mild_condition, 1)) · plain``."""

    #: The iterations of a well-conditioned problem.
    least: float
    #: The share of the plain iterations that the image's corners take, for a separable PSF.
    share: float
    #: What the squared inseparability adds to that share.
    per_inseparability: float
    #: The condition number past which the share grows.
    mild_condition: float


class EdgeCosts(NamedTuple):
    """The costs of `EdgePreconditioner`."""

    #: That of the FFTs in one product with M.
    apply: float
    #: What each line of the seams adds to it.
    apply_per_line: float
    #: That of the set-up's FFTs.
    setup: float
    #: What each entry of the seams' matrices, per pixel of the image, adds to it.
    setup_per_entry: float


class CapacitanceSteps(NamedTuple):
    """The steps of GMRES in the capacitance matrix method, which the image's corners take.

    ``least + scale · (inseparability + offset)^shape_power · condition^condition_power · spread^spread_power``.
    """

    #: The steps for a separable, centred PSF.
    least: float
    #: The size of the rest.
    scale: float
    #: How it grows with the PSF's inseparability and offset.
    shape_power: float
    #: How it grows with the condition number.
    condition_power: float
    #: How it grows with the PSF's width.
    spread_power: float


class CapacitanceCosts(NamedTuple):
    """The costs of the capacitance matrix method. Those of its calls are divided by the root of the pixel count."""

    #: That of the FFTs for each right-hand side.
    start: float
    #: That of building the strips' matrices, for each of their entries per pixel.
    setup_per_entry: float
    #: That of the calls for each right-hand side.
    start_calls: float
    #: That of a step, for each line of the strips.
    step_per_line: float
    #: That of a step, for each entry of the strips' matrices per pixel.
    step_per_entry: float
    #: That of the calls in a step.
    step_calls: float


class PcglsToError(NamedTuple):
    """The time of PCGLS until the estimated error of x is small, from its time until the residual is.

    Unless the basis is a Kronecker one, the first is longer by ``max(condition / mild_condition, 1)^condition_power``.
    """

    #: The cost of starting, for each right-hand side.
    start: float
    #: The ratio of the two times, for a well-conditioned problem.
    factor: float
    #: The further factor for no preconditioner under the antireflective boundary, which runs in double precision.
    double_precision: float
    #: The condition number past which a small residual does not yet mean a small error.
    mild_condition: float
    #: How the time grows from there.
    condition_power: float


class Coefficients(NamedTuple):
    """All the fitted coefficients, by formula."""

    plain: PlainIterations
    real_bases: RealBasisLimits
    circulant_zero: CirculantZero
    circulant_mirrored: CirculantMirrored
    cosine: CosineIterations
    kronecker: KroneckerIterations
    kronecker_antireflective: KroneckerAntireflective
    circulant_costs: Costs
    cosine_costs: Costs
    kronecker_costs: KroneckerCosts
    edge_zero: EdgeIterations
    edge_mirrored: EdgeIterations
    edge_costs: EdgeCosts
    capacitance_zero: CapacitanceSteps
    capacitance_mirrored: CapacitanceSteps
    capacitance_antireflective: CapacitanceSteps
    capacitance_image_costs: CapacitanceCosts
    capacitance_volume_costs: CapacitanceCosts
    pcgls_to_error: PcglsToError


FITTED = Coefficients(
    plain=PlainIterations(scale=7, power=0.85, antireflective=1.6),
    real_bases=RealBasisLimits(asymmetry=1.2, per_spread=0.4, most=2.2),
    circulant_zero=CirculantZero(least=2, share=0.17, per_inseparability=0.2, per_offset=0.15, most=0.4),
    circulant_mirrored=CirculantMirrored(
        least=1, share=0.3, per_inseparability=0.15, per_log_condition=0.1, per_off_centre=0.4
    ),
    cosine=CosineIterations(least=5, share=0.55, mirror=2),
    kronecker=KroneckerIterations(per_inseparability=10, most=3, wide=3, off_centre_onset=4),
    kronecker_antireflective=KroneckerAntireflective(least=5, factor=1.2, per_inseparability=4),
    circulant_costs=Costs(apply=0.3, setup=0.3),
    cosine_costs=Costs(apply=0.5, setup=1.5),
    kronecker_costs=KroneckerCosts(apply=0.9, setup_products=8, setup_bases=16),
    edge_zero=EdgeIterations(least=3.3, share=0.05, per_inseparability=0.09, mild_condition=200),
    edge_mirrored=EdgeIterations(least=4.9, share=0.08, per_inseparability=0.33, mild_condition=50),
    edge_costs=EdgeCosts(apply=0.9, apply_per_line=0.011, setup=6, setup_per_entry=4.2),
    capacitance_zero=CapacitanceSteps(least=3, scale=0.21, shape_power=1.5, condition_power=0.8, spread_power=0.9),
    capacitance_mirrored=CapacitanceSteps(least=6, scale=0.42, shape_power=1.5, condition_power=0.8, spread_power=0.9),
    capacitance_antireflective=CapacitanceSteps(
        least=18, scale=2.1, shape_power=1.2, condition_power=0.46, spread_power=1.3
    ),
    capacitance_image_costs=CapacitanceCosts(
        start=3, setup_per_entry=0.94, start_calls=1700, step_per_line=0.019, step_per_entry=0.022, step_calls=71
    ),
    capacitance_volume_costs=CapacitanceCosts(
        start=9, setup_per_entry=2.5, start_calls=1700, step_per_line=0.045, step_per_entry=0.022, step_calls=250
    ),
    pcgls_to_error=PcglsToError(start=4, factor=1.2, double_precision=2.3, mild_condition=50, condition_power=0.3),
)

# The benchmark does not fit these.

#: The cost of a plain iteration through PyLops' operators.
_PYLOPS_ITERATION = 3.0
#: The factor on the circulant's share under any regulariser but the identity or the gradient, whose edges it misses.
_HIGH_ORDER_PENALTY = 1.5
#: The cost of P and Pᴴ under `lsqr`, over that of M under `pcgls`.
_STOCK_COSTS = {"circulant": 2.7, "cosine": 2.2, "kronecker": 1.6, "columns": 1.6, "edge": 1.5}
#: The sample of G misses a shake's narrow zeros, which hides its asymmetry, and with steps so dear that means a loss.
#: So an asymmetric PSF leaves a real basis a share of the iterations: the cube of its inseparability over this.
_TANGLED = 0.65
#: CG removes large eigenvalues one in each step, and a wide PSF has few of them. For a stable rank r, that leaves
#: ``exp(−this / √r)`` of the iterations that the condition number gives. A circulant's outliers are no fewer for it.
_FEW_MODES = 3
#: A stock solver with no P runs on K alone, without the rows of the penalty, and so takes this share of the time.
_UNSTACKED = 0.9
#: The edge preconditioner under the unknown boundary, in iterations of `lsqr`. P holds a dense triangle across the
#: strip for each frequency, which M does not.
_STRIP_ITERATIONS = 8
_STRIP_COSTS = Costs(apply=1.2, setup=6)
_STRIP_COSTS_PER_ENTRY = Costs(apply=0.17, setup=1)
#: The patched edge preconditioner is for stock solvers alone, so its costs are relative to an iteration of `lsqr`.
_PATCHED_COSTS = EdgeCosts(apply=1.3, apply_per_line=0.025, setup=9, setup_per_entry=10)
_PATCHED_ITERATIONS = EdgeIterations(least=3.5, share=0.012, per_inseparability=0.07, mild_condition=200)
#: The factor on those iterations for each boundary, which is how much worse its corners are.
_PATCHED_CORNERS = {"zero": 1.0, "reflexive": 1.35, "mirror": 1.35, "antireflective": 1.8}
#: The share of the time that its rims' matrices take in real arithmetic.
_REAL_SHARE = 0.6
#: Dense products along each axis cost as much as the FFTs of a blur when the sides add up to this length. Their cost
#: grows as this power of that sum, which is below 1 since larger products run nearer to the processor's peak.
_BREAK_EVEN_LENGTH = 512
_PRODUCT_POWER = 0.6
#: The blocks of the column preconditioner may hold this many entries, which is 128 MiB. Those of `EdgePreconditioner`
#: may hold a quarter as many, or as many as the image.
_MOST_ENTRIES = 2**24
#: The patched edge preconditioner's set-up holds at most so many bytes for each entry of its matrices.
_SETUP_BYTES = 64
#: The column preconditioner is a candidate for a volume that is thinner than this many times the PSF's spread.
_THIN_VOLUME = 8
#: It leaves this share of the iterations that the later Kronecker terms cause.
_COLUMN_SHARE = 0.25
#: The costs of applying and of building its blocks, for each plane of the volume.
_COLUMN_APPLY = 0.02
_COLUMN_SETUP = 1.5
#: After this many steps of GMRES, orthogonalising costs as much as the step itself.
_LONG_GMRES = 250
#: The capacitance matrix method applies its matrix this many times beyond the steps of GMRES.
EXTRA_STEPS = 2


# ---- The predictions ----


@dataclass(frozen=True)
class PredictedCost:
    """A candidate's predicted iterations, and its costs in plain iterations."""

    iterations: float
    #: What the preconditioner adds to each iteration.
    apply: float = 0.0
    setup: float = 0.0
    #: What each right-hand side costs besides its iterations.
    start: float = 0.0

    def time(self, n_rhs: int, native: bool) -> float:
        """Return the time for each of `n_rhs` right-hand sides. A `native` K is one of our own operators."""
        iteration = 1 if native else _PYLOPS_ITERATION
        return self.iterations * (iteration + self.apply) + self.setup / n_rhs + self.start


def predicted_costs(
    N: Normal, features: Features, has_basis: bool, fitted: Coefficients = FITTED
) -> dict[str, PredictedCost]:
    """Return the predicted cost of the plain iteration, and of each preconditioner that suits the boundary."""
    model = _Model(N, features, fitted)
    candidates = {"none": model.none()}
    if N.boundary == "zero":
        candidates["circulant"] = model.circulant_zero()
    elif N.boundary != "antireflective":
        candidates["cosine"] = model.cosine()
        candidates["circulant"] = model.circulant_mirrored()
    if N.boundary != "antireflective" and model.low_order_penalty:
        costs = edge_costs(N, fitted)
        if costs is not None:
            candidates["edge"] = model.edge(costs)
    if has_basis:
        candidates["kronecker"] = model.kronecker()
        if model.is_thin_volume():
            candidates["columns"] = model.columns()
    return candidates


def predicted_stock_costs(N: Normal, features: Features, has_basis: bool, n_rhs: int) -> dict[str, PredictedCost]:
    """Return the `predicted_costs` for a solver that applies P and Pᴴ apart, in double precision."""
    candidates = {
        name: replace(cost, apply=cost.apply * _STOCK_COSTS.get(name, 1.0))
        for name, cost in predicted_costs(N, features, has_basis).items()
    }
    share = min(features.inseparability / _TANGLED, 1) ** 3 * (1 - features.asymmetry**-2)
    least = share * candidates["none"].iterations
    for name in candidates.keys() & {"cosine", "kronecker"}:
        iterations = max(candidates[name].iterations, least)
        candidates[name] = replace(candidates[name], iterations=_width_share(N) * iterations)
    candidates["none"] = _plain_stock_cost(N, candidates["none"].iterations)
    patched = _patched_cost(N, features, n_rhs)
    return candidates if patched is None else candidates | {"patched": patched}


def strips_are_worthwhile(N: Normal, n_rhs: int) -> bool:
    """Tell whether the edge preconditioner may pay in a stock solver, under the unknown boundary.

    Building it in vain loses its set-up, but withholding it can lose far more. So it is given its least iterations. And
    it always may pay for several frames, pixel weights or differences, whose plain iterations the features understate.
    """
    K = N.exact_blur
    if K is None or N.penalty.name != "identity":
        return True
    grid = fourier.fast_shape(N.dims)
    entries = entries_each([length - size for length, size in zip(grid, K.dimsd, strict=True)], grid)
    plain = _plain_iterations(Features.gather(N), FITTED)
    edge = PredictedCost(
        iterations=_STRIP_ITERATIONS if len(N.dims) > 1 else 1,  # A signal has no corners, so its P is exact.
        apply=_STRIP_COSTS.apply + _STRIP_COSTS_PER_ENTRY.apply * entries,
        setup=_STRIP_COSTS.setup + _STRIP_COSTS_PER_ENTRY.setup * entries,
    )
    return edge.time(n_rhs, N.native) <= _plain_stock_cost(N, plain).time(n_rhs, N.native)


def _plain_stock_cost(N: Normal, iterations: float) -> PredictedCost:
    return PredictedCost(_UNSTACKED * _width_share(N) * iterations)


def _width_share(N: Normal) -> float:
    """Return the share of the predicted iterations that are left for a PSF so wide that K has few strong modes."""
    if N.boundary == "antireflective":  # Its edges' outlying eigenvalues grow with the width.
        return 1.0
    stable_rank = sum(np.linalg.norm(K.kernel / (N.norm or 1.0)) ** 2 * K.shape[0] for K in N.blurs)
    return math.exp(-_FEW_MODES / math.sqrt(stable_rank)) if stable_rank else 1.0


def _patched_cost(N: Normal, features: Features, n_rhs: int) -> PredictedCost | None:
    """Return the cost of the patched edge preconditioner, if it suits N and its matrices fit.

    They may be as large as all the images that they serve.
    """
    sizes = patched_sizes(N)
    if sizes is None:
        return None
    widths = 2 * np.array(sizes.depths)
    entries = entries_each(widths * np.sqrt(_active_shares(features.symbol)), N.dims)
    is_shared = entries <= n_rhs and fits(_SETUP_BYTES * entries * math.prod(N.dims))
    if not (is_shared or _fits(entries, N)):
        return None
    costs = _PATCHED_COSTS
    per_entry = costs.setup_per_entry * (_REAL_SHARE if is_point_symmetric(sizes.blur) else 1)
    fit = _PATCHED_ITERATIONS
    uncovered = max(math.prod(sizes.depths) / math.prod(sizes.patch), 1)  # The rims cross beyond the patch.
    iterations = fit.least + uncovered * _corner_share(fit, features) * _plain_iterations(features, FITTED)
    return PredictedCost(
        iterations=_PATCHED_CORNERS[sizes.blur.boundary] * iterations,
        apply=costs.apply + costs.apply_per_line * float(widths.sum()),
        setup=costs.setup + per_entry * entries,
    )


def _active_shares(G: NDArray) -> list[float]:
    """Return, for each axis of an image, the share of the frequencies along its edges at which G varies across them."""
    negative, positive = np.split(G, 2)
    quadrants = np.array([negative[::-1], positive])
    spacings = np.gradient(_sampled_angles(2))
    varies = (quadrants.max(across) >= FLAT * quadrants.min(across) for across in [(0, 1), (0, 2)])
    return [float(spacings @ each / spacings.sum()) for each in varies]


class _Model:
    """The formula for each preconditioner, and the quantities that they share."""

    def __init__(self, N: Normal, features: Features, fitted: Coefficients) -> None:
        self.N = N
        self.features = features
        self.fitted = fitted
        self.boundary = N.boundary
        self.low_order_penalty = N.penalty.name in ("identity", "gradient")

        # The plain iterations, and the two parts of them that no product of real bases removes.
        limits = fitted.real_bases
        self.plain = _plain_iterations(features, fitted)
        self.asymmetry_iterations = limits.asymmetry * fitted.plain.scale * features.asymmetry**fitted.plain.power
        self.off_centre = 0.0
        if self.boundary != "zero":
            weight = min(limits.per_spread * features.spread, limits.most)
            self.off_centre = min(features.offset * weight, 1) ** 2

        # The costs of a fast transform of the image, and of a dense one, relative to the FFTs of the padded grid.
        self.grid_size = max(math.prod(blur.grid) for blur in N.blurs)
        self.fast_transform = math.prod(N.dims) / self.grid_size
        self.dense_transform = (sum(N.dims) / _BREAK_EVEN_LENGTH) ** _PRODUCT_POWER * self.fast_transform

    def none(self) -> PredictedCost:
        if self.boundary == "antireflective":
            return PredictedCost(self.plain * self.fitted.plain.antireflective)
        return PredictedCost(self.plain)

    def circulant_zero(self) -> PredictedCost:
        fit = self.fitted.circulant_zero
        from_inseparability = fit.per_inseparability * self.features.inseparability
        from_offset = min(fit.per_offset * self.features.offset**2, fit.most)
        share = fit.share + from_inseparability + from_offset
        if not self.low_order_penalty:
            share *= _HIGH_ORDER_PENALTY
        costs = self.fitted.circulant_costs
        return PredictedCost(fit.least + share * self.plain, costs.apply, costs.setup)

    def circulant_mirrored(self) -> PredictedCost:
        fit = self.fitted.circulant_mirrored
        from_inseparability = fit.per_inseparability * self.features.inseparability
        from_condition = fit.per_log_condition * math.log(self.features.condition)
        from_offset = fit.per_off_centre * self.off_centre
        share = fit.share + from_inseparability + from_condition + from_offset
        costs = self.fitted.circulant_costs
        return PredictedCost(fit.least + share * self.plain, costs.apply, costs.setup)

    def cosine(self) -> PredictedCost:
        fit = self.fitted.cosine
        mirror = self.boundary == "mirror"
        from_asymmetry = min(self.asymmetry_iterations, fit.least + fit.share * self.plain)
        iterations = max(from_asymmetry, self.off_centre * self.plain)
        if mirror:
            iterations += fit.mirror

        costs = self.fitted.cosine_costs
        apply = costs.apply * self.fast_transform
        if has_dense_cosines(self.N.dims, mirror):
            apply = max(apply, self.fitted.kronecker_costs.apply * self.dense_transform)
        return PredictedCost(iterations, apply, costs.setup)

    def edge(self, costs: Costs) -> PredictedCost:
        fit = self.fitted.edge_zero if self.boundary == "zero" else self.fitted.edge_mirrored
        return PredictedCost(fit.least + _corner_share(fit, self.features) * self.plain, costs.apply, costs.setup)

    def kronecker(self) -> PredictedCost:
        costs = self.fitted.kronecker_costs
        eigenproblems = sum(size**3 for size in self.N.dims) / self.grid_size / _BREAK_EVEN_LENGTH
        setup = costs.setup_products * self.dense_transform + costs.setup_bases * eigenproblems**0.5
        return PredictedCost(self._kronecker_iterations(), costs.apply * self.dense_transform, setup)

    def _kronecker_iterations(self) -> float:
        features = self.features
        if features.inseparability < SEPARABLE and self.N.penalty.name == "identity":
            return 1  # The basis is exact.
        fit = self.fitted.kronecker
        later_terms = features.inseparability**2
        per_condition = min(fit.per_inseparability * later_terms, fit.most) * min(fit.wide / features.spread, 1)
        from_shape = self.asymmetry_iterations + per_condition * features.condition
        from_offset = self.off_centre * self.plain * min(fit.off_centre_onset * later_terms, 1)
        iterations = max(from_shape, from_offset)
        if self.boundary != "antireflective":
            return iterations
        outliers = self.fitted.kronecker_antireflective
        return outliers.least + iterations * (outliers.factor + outliers.per_inseparability * later_terms)

    def is_thin_volume(self) -> bool:
        """Tell whether K is our own blur of a volume that is thin beside the PSF, and the columns' blocks fit."""
        dims = self.N.dims
        depth = min(dims)
        thin = depth < _THIN_VOLUME * self.features.spread
        return len(dims) == 3 and self.N.native and thin and depth * math.prod(dims) <= _MOST_ENTRIES

    def columns(self) -> PredictedCost:
        depth = min(self.N.dims)
        from_later_terms = self._kronecker_iterations() - self.asymmetry_iterations
        return PredictedCost(
            iterations=self.asymmetry_iterations + _COLUMN_SHARE * from_later_terms,
            apply=self.dense_transform + _COLUMN_APPLY * depth * self.fast_transform,
            setup=_COLUMN_SETUP * depth * self.fast_transform,
        )


def _plain_iterations(features: Features, fitted: Coefficients) -> float:
    return fitted.plain.scale * features.condition**fitted.plain.power


def _corner_share(fit: EdgeIterations, features: Features) -> float:
    share = fit.share + fit.per_inseparability * features.inseparability**2
    return share * max(features.condition / fit.mild_condition, 1) ** 0.5


def _fits(entries: float, N: Normal) -> bool:
    """Tell whether there is room for matrices along the edges with so many entries for each pixel."""
    return entries <= max(1, _MOST_ENTRIES / 4 / math.prod(N.dims))


def edge_costs(N: Normal, fitted: Coefficients = FITTED) -> Costs | None:
    """Return the costs of `EdgePreconditioner`, if K is the blur of an image with fixed edges and its matrices fit."""
    if N.exact_blur is None or len(N.dims) != 2 or N.boundary in ("periodic", "unknown"):
        return None
    widths = seam_widths(N)
    entries = entries_each(widths, N.dims)
    if not _fits(entries, N):
        return None
    costs = fitted.edge_costs
    return Costs(
        apply=costs.apply + costs.apply_per_line * sum(widths),
        setup=costs.setup + costs.setup_per_entry * entries,
    )


def frame_edges_are_worthwhile(N: Normal, n_rhs: int) -> bool:
    """Tell whether to correct the edges of several frames, whose set-up is cubic in the width of the PSFs."""
    widths = 2 * np.max([K.psf.shape for K in N.blurs], axis=0)
    pixels = math.prod(N.dims)
    flops = sum(setup_flops(pixels // size // 2, width) for width, size in zip(widths, N.dims, strict=True))
    if flops >= MOST_FLOPS:
        return False
    return iterations_for(flops, N) < n_rhs * _plain_iterations(Features.gather(N), FITTED)


def predicted_method_costs(
    N: Normal, features: Features, has_basis: bool, n_rhs: int, fitted: Coefficients = FITTED, share: float = 1.0
) -> dict[str, PredictedCost]:
    """Return the predicted costs of `solve` by the capacitance matrix method, ``"edges"``, and by ``"pcgls"``.

    `share` is the number of digits that are asked for, over that of the default tolerance.
    """
    return {
        "edges": _capacitance_cost(N, features, fitted, share),
        "pcgls": _pcgls_cost(N, features, has_basis, n_rhs, fitted, share),
    }


def _capacitance_cost(N: Normal, features: Features, fitted: Coefficients, share: float) -> PredictedCost:
    if N.boundary == "zero":
        fit = fitted.capacitance_zero
    elif N.boundary == "antireflective":
        fit = fitted.capacitance_antireflective
    else:
        fit = fitted.capacitance_mirrored
    from_shape = (features.inseparability + features.offset) ** fit.shape_power
    from_condition = features.condition**fit.condition_power
    from_spread = features.spread**fit.spread_power
    steps = fit.least + fit.scale * from_shape * from_condition * from_spread
    is_volume = len(N.dims) == 3
    if is_volume:  # Its strips meet along whole lines.
        steps = steps**2 / fit.least
    steps *= share

    costs = fitted.capacitance_volume_costs if is_volume else fitted.capacitance_image_costs
    widths = strip_widths(N)
    side = math.sqrt(math.prod(N.dims))
    entries = entries_each(widths, N.dims)
    step = costs.step_per_line * sum(widths) + costs.step_per_entry * entries + costs.step_calls / side
    step *= 1 + steps / _LONG_GMRES / 2  # The mean step orthogonalises against half of the final basis.
    return PredictedCost(
        iterations=steps + EXTRA_STEPS,
        apply=step - 1,  # A step takes the place of a plain iteration.
        setup=costs.setup_per_entry * entries,
        start=costs.start + costs.start_calls / side,
    )


def _pcgls_cost(
    N: Normal, features: Features, has_basis: bool, n_rhs: int, fitted: Coefficients, share: float
) -> PredictedCost:
    """Return the cost of PCGLS with its fastest preconditioner, as so many plain iterations."""
    fit = fitted.pcgls_to_error
    slowdown = max(features.condition / fit.mild_condition, 1) ** fit.condition_power
    times = []
    for name, candidate in predicted_costs(N, features, has_basis, fitted).items():
        time = replace(candidate, iterations=share * candidate.iterations).time(n_rhs, native=True)
        if name != "kronecker":
            time *= slowdown
        if name == "none" and N.boundary == "antireflective":
            time *= fit.double_precision
        times.append(time)
    return PredictedCost(fit.factor * min(times), start=fit.start)
