"""The automatic choice of a preconditioner.

Where theory names a winner, a rule in `RULES` takes it. The cost model decides the rest. A rule is a function of N, of
the number of right-hand sides, and of `choose`, which chooses for a part of N. It returns a `Choice`.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import OperatorLike
from kronprec.operators.expansion import all_terms
from kronprec.operators.kronecker_sum import leading_terms
from kronprec.operators.products import long_axis
from kronprec.preconditioners.adaptive import final_successor
from kronprec.preconditioners.banded import signal_preconditioner
from kronprec.preconditioners.base import (
    Build,
    Choice,
    Choose,
    Preconditioner,
    Successor,
    check_setup,
    is_identity,
    resolved,
    unpreconditioned,
)
from kronprec.preconditioners.block_spectral import column_preconditioner, shift_invariant
from kronprec.preconditioners.border import with_border
from kronprec.preconditioners.combinators import LazyPreconditioner, with_mask
from kronprec.preconditioners.cost_model import (
    SEPARABLE,
    Features,
    edge_costs,
    frame_edges_are_worthwhile,
    predicted_costs,
    predicted_stock_costs,
    strips_are_worthwhile,
)
from kronprec.preconditioners.direct import direct
from kronprec.preconditioners.edge.patched import patched_preconditioner
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.expressions import block_diagonal, block_grid, change_of_basis, coupled_bands, dual
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.guesses import near_convolution, scaled_columns
from kronprec.preconditioners.long_axis import long_grid
from kronprec.preconditioners.race import wins_race
from kronprec.preconditioners.scattered import scattered_points
from kronprec.preconditioners.setup_cost import deferred
from kronprec.preconditioners.slopes import for_slopes, penalized_slopes
from kronprec.preconditioners.transforms import CirculantPreconditioner, cosine_preconditioner, has_symmetric_psf
from kronprec.preconditioners.tsvd import TSVDPreconditioner, is_complex_sum
from kronprec.preconditioners.undamped import for_full_rank, with_raised_damp
from kronprec.preconditioners.weighted import weighted_grid
from kronprec.structure.description import SEPARABLE_ERROR
from kronprec.structure.expression import factors, split
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.structure.probes import LONGEST_AXIS, marginals
from kronprec.structure.real_form import ChangeOfVariables
from kronprec.structure.weights import read_weights

#: A Kronecker basis is quicker than a scaled guess for a gain with this relative distance from a separable one, if its
#: second differences are below this share of its peak.
_SEPARABLE_GAIN = 0.15
_SMOOTH_GAIN = 0.02
#: A preconditioner is taken only if its predicted time is at most this share of the plain one, as predictions err.
WORTHWHILE_SHARE = 0.9
#: The first term's basis is taken if that term holds this share of ‖K‖²_F. Below it, a basis that follows all the terms
#: is worth its slower set-up.
_FIRST_SHARE = 0.7
#: A damp above this share of ‖K‖ leaves so few plain iterations that, under the unknown boundary, no set-up pays.
_LARGE_DAMP = 0.3
#: From this share up to that one, only the circulant's set-up is cheap enough to pay under the zero boundary.
_MODERATE_DAMP = 0.15
#: Fast diagonalisation follows weights that vary by rows and columns, but not a PSF's asymmetry. Past this asymmetry,
#: a preconditioner for the mean weight does as well.
_MOST_ASYMMETRY = 12.0
#: For a complex PSF, the Kronecker basis is tried if the later terms hold less than this share of the PSF's norm.
_NEARLY_SEPARABLE = 0.15
#: It is kept if PᴴNP then moves a random vector by less than this share. Otherwise the circulant's cheaper steps win.
_NEARLY_EXACT = 0.2
#: From this ratio of the penalty to the data, a factor of N keeps fewer than six digits.
_STIFF = 1e10
#: The Kronecker terms of a black-box operator are recovered at once if that takes at most this many products.
_FEW_PRODUCTS = 128
#: A black box is probed for shift invariance and for a band once so many iterations seem to be left. That costs about a
#: tenth of them.
_SEARCH_ITERATIONS = 40
#: A square random matrix's eigenvalues of N have a standard deviation equal to their mean. A scanner's have more.
_WIDE_SPREAD = 1.1
#: CG takes at most seven iterations for each unit of the condition number's root, which ‖K‖'s estimate may give low.
_ITERATIONS_PER_ROOT = 20
#: The estimate of ‖K‖ from the dot test is taken to be low by at most this factor.
_NORM_MARGIN = 1.5
#: All of ADMM's x-steps cost about as much as this many solves. If the edge preconditioner can still take over, the
#: first choice counts on fewer, and so leans to a cheaper set-up.
_ADMM_SOLVES = 3
_ADMM_SOLVES_BEFORE_EDGES = 2


def preconditioner(
    K: OperatorLike,
    damp: float,
    *,
    regularizer: Regularizer = "identity",
    n_rhs: int = 1,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
    weights: ArrayLike | None = None,
) -> Preconditioner:
    r"""Return the preconditioner that is expected to solve a damped least-squares problem fastest, set-up included.

    For ``min ‖W^½(Kx − b)‖² + damp²‖Lx‖²``, the result is a right preconditioner P with

    .. math::

        P P^H \approx (K^H W K + \mathrm{damp}^2 L^H L)^{-1}.

    Give it to `pcgls`, or through `preconditioned_system` to SciPy's ``lsqr`` or PyLops' ``cgls``. SciPy's ``cg`` and
    ``minres`` take ``M=P.M``.

    Parameters
    ----------
    K : matrix or LinearOperator
        The forward operator, real or complex. A PyLops or SciPy expression is taken apart, and the structure of each
        operator in it is detected from a few products.
    damp : float
        The regularisation parameter, at least 0.
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those, default "identity"
        The operator L. The members of a list are stacked.
    n_rhs : int, default 1
        How many right-hand sides will share the set-up. More of them justify a more expensive one.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.
    weights : array_like, optional
        The diagonal of W: the inverse variance of each entry of b, as one number, a flat vector or an image. 0 means
        not measured. P keeps a copy, which `pcgls`, `preconditioned_system` and `solve` take by default.

    Returns
    -------
    Preconditioner
        Its ``repr`` names it, and gives the reason for the choice. If K shows no structure, or no preconditioner would
        be worth its cost, it acts as the identity, and still carries `damp`, `regularizer` and `weights`.

    Raises
    ------
    ValueError
        If an argument is invalid, or the set-up would not fit in memory.

    See Also
    --------
    TSVDPreconditioner : For blurs that are nearly separable.
    EdgePreconditioner : For any PSF under the unknown boundary, and for shake, motion or defocus under the zero one.
    CirculantPreconditioner : For the periodic boundary.

    Notes
    -----
    The choice is deterministic. It allows for the cost of SciPy's and PyLops' solvers, which apply both P and its
    adjoint in each step. Where that leaves a blur with the identity, `pcgls` and `solve` still make their own choice.
    It builds a Kronecker basis only for axes of up to 4200 pixels.

    An expensive set-up or search for structure may be lazy: `pcgls` and `solve` start without it, and make it if they
    prove slow. Any other solver sees one fixed operator, as the set-up is then made at the first product.

    With no damp and a nearly singular K, a preconditioner could change which of the solutions is found. The result is
    then the identity.

    Examples
    --------
    >>> import kronprec as kp
    >>> K = kp.BlurOperator(kp.gallery.shake(), (128, 128), "unknown")
    >>> type(kp.preconditioner(K, 0.02)).__name__
    'EdgePreconditioner'
    """
    n_rhs = check.integer("n_rhs", n_rhs, 1)
    variables = ChangeOfVariables(Normal.read(K, damp, regularizer, dims, dimsd))
    W = read_weights(weights, variables.given.dimsd)
    if variables.complex_x:
        reason = "the problem has complex unknowns but is linear only over the reals; solve splits them into real ones"
        P = unpreconditioned(variables.given).with_traits(reason=reason)
    else:
        P = fixed_preconditioner(variables.N, n_rhs, variables.weights(W))
    return P.with_target(weights=W)


def fixed_preconditioner(N: Normal, n_rhs: int = 1, weights: NDArray | None = None) -> Preconditioner:
    """Return the choice as one operator for the user to keep, and to give to any solver."""
    N = N.weighted(weights)

    def choose(stock: bool) -> Preconditioner:
        P = choose_preconditioner(N, n_rhs, stock)
        return P if weights is None else with_mask(P, N, weights)

    P = choose(stock=True)
    if is_identity(P) and P.traits.successor:
        return LazyPreconditioner(P, _most_plain_iterations(N))
    P = final_successor(P, N).frozen()
    if is_identity(P) and N.blurs and not N.data.scaled_blocks:
        # Our own solvers apply only M, which may pay where P and Pᴴ do not.
        return P.with_traits(successor=Successor(0.0, partial(choose, stock=False)))
    return P


def _most_plain_iterations(N: Normal) -> float:
    """Return about the most that CG takes with no preconditioner, if the penalty holds the weakest direction."""
    return _ITERATIONS_PER_ROOT * N.norm / (N.damp * N.penalty.scale) if N.is_damped else math.inf


def choose_preconditioner(N: Normal, n_rhs: int = 1, stock: bool = False) -> Preconditioner:
    """Build what the first rule that applies asks for, or else what the cost model expects to be fastest.

    With `stock`, the costs are those of a solver of SciPy's or PyLops'.
    """
    check_setup(N)
    simple = N.simplified()
    if simple.is_damped:
        P = _choose_damped(simple, n_rhs, stock)
        P = _with_fallback(P, simple)
    else:
        simple = simple.without_guesses()  # A probed M cannot show that N is far from singular.
        choose = partial(_choose_damped, n_rhs=n_rhs)
        found = for_slopes(simple) or for_full_rank(simple, choose)
        P = found or with_raised_damp(N, simple.damped(), partial(choose, stock=stock))
        P = P.with_traits(exact=False, unit_diagonal=False, least=0.0, form=None)
    return P.with_target(damp=N.damp, penalty=N.penalty)


def for_splitting(N: Normal, seen: NDArray | None, uniform: bool, spent: int) -> Preconditioner:
    """Return the preconditioner for ADMM's x-steps, which have `spent` so many steps of CG beyond their first.

    Once those cost as much as the edge preconditioner's set-up, that takes over, provided that the weights are
    `uniform`. Non-uniform ones would hide what it gains. `seen` marks the measured pixels.
    """
    costs = edge_costs(N) if uniform else None
    P: Preconditioner
    if costs is None:
        P = resolved(choose_preconditioner(N, _ADMM_SOLVES))
    elif spent < costs.setup:
        P = resolved(choose_preconditioner(N, _ADMM_SOLVES_BEFORE_EDGES))
    else:
        P = EdgePreconditioner.of(N)
    successor = None
    if costs is not None and not isinstance(P, EdgePreconditioner):
        successor = Successor(costs.setup, partial(for_splitting, N, seen, uniform, math.ceil(costs.setup)))
    if seen is not None:
        P = with_mask(P, N, seen)
    return P.with_traits(successor=successor)


def _choose_damped(N: Normal, n_rhs: int, stock: bool = False) -> Preconditioner:
    """Choose and build, for an N that its damp keeps from being singular."""
    build, reason = _by_rules(N, n_rhs, stock) or _by_cost_model(N, n_rhs, stock)
    if stock and build == EdgePreconditioner.of and N.boundary == "unknown" and not strips_are_worthwhile(N, n_rhs):
        build = unpreconditioned
        reason = "correcting the edges would cost a stock solver more than it saves"
    products = N.data.detector.recoveries
    if products > _FEW_PRODUCTS and build is _kronecker:
        if stock:  # A lazy P has its shape before it is built, which leaves no room for the border's columns.
            build = fast_diagonalization
        build, reason = deferred(build, reason, products / 2, n_rhs)  # An iteration takes two products.
    P = build(N)
    return P.with_traits(reason=P.traits.reason or reason)


def _by_rules(N: Normal, n_rhs: int, stock: bool) -> Choice:
    choose = partial(choose_preconditioner, stock=stock)
    for rule in RULES:
        choice = rule(N, n_rhs, choose)
        if choice:
            return choice
    return None


def _by_cost_model(N: Normal, n_rhs: int, stock: bool) -> tuple[Build, str]:
    if not N.data.parts:
        return unpreconditioned, f"K has no known structure: {N.data.unmet_precondition}"
    if not N.blurs:
        return unpreconditioned, "no Kronecker basis fits K, and it has no PSF"
    features = Features.gather(N)
    predict = partial(predicted_stock_costs, n_rhs=n_rhs) if stock else predicted_costs
    costs = predict(N, features, has_basis(N))
    times = {name: cost.time(n_rhs, _is_plain(N)) for name, cost in costs.items()}
    best = min(times, key=times.__getitem__)
    facts = (
        f"{N.boundary} boundary, condition number {features.condition:.3g}, asymmetry {features.asymmetry:.3g}, "
        f"inseparability {features.inseparability:.2f}, spread {features.spread:.1f}, offset {features.offset:.2f}"
    )
    if times[best] > WORTHWHILE_SHARE * times["none"]:
        return unpreconditioned, f"the cost model predicts that the plain iteration is fastest ({facts})"
    share = times[best] / times["none"]
    return CANDIDATES[best], f"the cost model predicts {share:.0%} of the unpreconditioned time ({facts})"


def _with_fallback(P: Preconditioner, N: Normal) -> Preconditioner:
    """Let a solve drop a preconditioner whose structure was found by probing, should it do worse than none."""
    if N.native or N.penalty.name != "identity" or is_identity(P) or P.traits.measured:
        return P
    return P.with_traits(plain_condition=1 + (_NORM_MARGIN * N.norm / N.damp) ** 2)


# ---- What the rules build, and what they test ----


def _kronecker(N: Normal) -> Preconditioner:
    """Return one that is diagonal in a Kronecker basis: the first term's, or that of fast diagonalisation."""
    if _is_plain(N):
        return TSVDPreconditioner.of(N)
    return with_border(N)


def _is_plain(N: Normal) -> bool:
    """Tell whether K is our own operator and L of low order, so that the first term's singular vectors suit N."""
    return N.native and N.penalty.name in ("identity", "gradient")


def _is_blur(N: Normal) -> bool:
    """Tell whether K is made of blurs, and does more than weight each pixel or take its slopes."""
    return bool(N.blurs) and N.data.convolves and not N.data.takes_slopes


def has_basis(N: Normal) -> bool:
    """Tell whether a Kronecker basis suits N: it has Kronecker terms, and its axes are short enough."""
    is_narrow = len(N.dims) > 1 and long_axis(N.dims) is not None
    if is_narrow and _is_blur(N) and N.penalty.invariant:  # The FFT is far faster than the long axis's basis.
        return False
    if not N.data.has_terms or max(N.dims) > LONGEST_AXIS:
        return False
    return _is_plain(N) or len(N.dims) > 1


def takes_corner(N: Normal) -> bool:
    """Tell whether N is on a grid, with all its Kronecker terms at hand. A blur's are truncated."""
    return len(N.dims) > 1 and has_basis(N) and not _is_blur(N) and bool(N.penalty.summands)


# ---- The rules ----


def _complex_blur(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a blur by a complex PSF, as coherent imaging and radar have."""
    K = N.data.complex_blur
    if K is None:
        return None
    reason = "the PSF is complex"
    allows_basis = K.boundary != "periodic" and len(N.dims) > 1 and max(N.dims) <= LONGEST_AXIS
    if allows_basis and all_terms(K.kernel).errors[0] < _NEARLY_SEPARABLE:
        return _tsvd_or_circulant, reason
    return CirculantPreconditioner.of, reason


def _tsvd_or_circulant(N: Normal) -> Preconditioner:
    P = TSVDPreconditioner.of(N)
    z = generator().standard_normal((1, *N.dims))
    moved = P.factor(N.product(P.factor(z)), adjoint=True)
    if norm(moved - z) < _NEARLY_EXACT * norm(z):
        return P
    return CirculantPreconditioner.of(N)


def _complex_sum(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a `KroneckerSum` with a complex factor. Its first term's basis is exact only for a single term."""
    if not is_complex_sum(N.K) or max(N.dims) > LONGEST_AXIS:
        return None
    P = TSVDPreconditioner.of(N)
    is_exact = P.terms == 1 and N.penalty.name == "identity"
    if not (is_exact or wins_race(N.without_guesses(), P)):
        return None
    return lambda N: P.with_traits(measured=True), "K is a complex Kronecker sum"


def _black_box(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a single operator that showed no structure. It is probed further only if a solve proves slow.

    But on an image whose eigenvalues spread widely, the later rules probe it at once: that mostly pays.
    """
    if N.data.parts:
        return None
    _, chain = factors(N.K)
    if len(chain) > 1 or split(chain[0]).kind != "leaf":
        return None
    if len(N.dims) > 1 and N.spread > _WIDE_SPREAD:
        return None

    def search(N: Normal) -> Preconditioner:
        choice = shift_invariant(N, n_rhs, choose) or near_convolution(N, n_rhs, choose) or direct(N, n_rhs, choose)
        if choice is None:
            return unpreconditioned(N)
        build, reason = choice
        return build(N).with_traits(reason=reason)

    return deferred(search, f"K has no known structure: {N.data.unmet_precondition}", _SEARCH_ITERATIONS, n_rhs)


def _stiff_smoother(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for smoothing under a penalty so large that a factor of N would lose the data in its rounding."""
    if N.penalty.name not in ("gradient", "laplacian") or N.data.convolves or N.penalty_ratio < _STIFF:
        return None
    if any(np.ptp(part.weights) for part in N.data.parts) or not N.blurs:
        return None

    def build(N: Normal) -> Preconditioner:
        # MN is the identity, which a Lanczos estimate could not see through the rounding of N's products.
        return cosine_preconditioner(N).with_traits(mixed_precision=False, least=1.0)

    return build, "the DCT diagonalises a smoothing problem at any damp"


def _irregular_scaling(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a diagonal on the right that no Kronecker basis can follow."""
    if N.native or all(_basis_follows(C) for each in N.data.scaled_blocks for C in each.scales):
        return None
    return scaled_columns(N, n_rhs, choose)


def _basis_follows(gain: NDArray) -> bool:
    """Tell whether it is separable; or nearly so, as a vignette is, and too smooth to mix the basis's frequencies."""
    _, error = marginals(np.abs(gain))
    if not SEPARABLE_ERROR <= error < _SEPARABLE_GAIN:
        return error < SEPARABLE_ERROR
    curvature = max(np.abs(np.diff(gain, 2, axis)).max(initial=0) for axis in range(gain.ndim))
    return bool(curvature < _SMOOTH_GAIN * np.abs(gain).max())


def _non_uniform_weights(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for pixel weights, on the data or on the penalty, that no Kronecker basis can follow."""
    if not takes_corner(N):
        return None
    weighted_penalty = any(np.ndim(summand.weights) for summand in N.penalty.summands)
    if N.data.separable and not weighted_penalty:
        return None
    return partial(weighted_grid, n_rhs=n_rhs), "non-uniform weights couple the columns of the Kronecker basis"


def _kronecker_sum(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a `VaryingBlurOperator` or a `KroneckerSum`."""
    if not _is_plain(N) or N.exact_blur is not None:
        return None
    if not has_basis(N) or len(N.dims) == 1 or max(N.dimsd) > LONGEST_AXIS:
        return None
    error = leading_terms(N.kronecker, 1, 0.0, rough=True).error
    share = float(np.clip(1 - error**2, 0, 1))
    if share >= _FIRST_SHARE:
        return _kronecker, f"the first Kronecker term holds {share:.0%} of K"
    if not N.blurs:
        return fast_diagonalization, "K is a Kronecker sum in which no term dominates"
    return None


def _composition(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for an expression or a regulariser that a symbol cannot describe, or a Kronecker basis does exactly."""
    if _is_plain(N):
        return None
    if len(N.dims) == 1 and N.data.has_terms:
        P = signal_preconditioner(N)
        if P is not None:
            return lambda N: P, "the normal matrix of this signal is banded"
    if not has_basis(N):
        return None
    if not _is_blur(N):
        return _kronecker, "the normal matrix is a short Kronecker sum"
    features = Features.gather(N)
    if features.inseparability < SEPARABLE and (N.data.separable or N.boundary != "unknown"):
        return _kronecker, "K is separable, so the normal matrix is a short Kronecker sum"
    if (N.data.patterned or not N.penalty.invariant) and features.asymmetry < _MOST_ASYMMETRY:
        return _kronecker, "the sampling or the regulariser varies by rows and columns"
    return None


def _boundary(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for the boundaries under which theory names a winner."""
    if N.boundary == "periodic":
        return CirculantPreconditioner.of, "the FFT diagonalises a periodic blur"
    if N.boundary == "reflexive" and all(map(has_symmetric_psf, N.blurs)):
        return cosine_preconditioner, "the DCT diagonalises a symmetric PSF's blur under the reflexive boundary"
    if N.boundary == "unknown":
        if N.penalty.name == "identity" and N.damp > _LARGE_DAMP * N.norm:
            return unpreconditioned, "so large a damp leaves the problem well conditioned"
        if len(N.blurs) > 1 and not frame_edges_are_worthwhile(N, n_rhs):
            return CirculantPreconditioner.of, "the PSFs are so wide that correcting the edges is not worth its cost"
        return EdgePreconditioner.of, "under the unknown boundary it is exact except at the image's corners"
    if N.boundary == "zero" and _is_plain(N) and n_rhs == 1 and _MODERATE_DAMP < N.damp / N.norm < _LARGE_DAMP:
        return CirculantPreconditioner.of, "so large a damp leaves too few iterations to pay for any other set-up"
    return None


#: What the cost model chooses among.
CANDIDATES: dict[str, Build] = {
    "none": unpreconditioned,
    "circulant": CirculantPreconditioner.of,
    "cosine": cosine_preconditioner,
    "edge": EdgePreconditioner.of,
    "patched": patched_preconditioner,
    "kronecker": _kronecker,
    "columns": column_preconditioner,
}
#: The rules by precedence. Each claims only what it can name a winner for, so one that is appended is asked about all
#: the rest, before the cost model is.
RULES: list[Callable[[Normal, int, Choose], Choice]] = [
    # Blocks come first, as each may have a structure that the whole lacks.
    block_diagonal,
    coupled_bands,
    block_grid,
    # Where no Kronecker terms were detected: complex ones, scattered points, a black box, then by the set-up's cost.
    _complex_blur,
    _complex_sum,
    scattered_points,
    _black_box,
    shift_invariant,
    change_of_basis,
    dual,
    near_convolution,
    direct,
    # Where they were: what a symbol would miss, before the boundaries under which a symbol is best.
    _stiff_smoother,
    _irregular_scaling,
    penalized_slopes,
    long_grid,
    _non_uniform_weights,
    _kronecker_sum,
    _composition,
    scaled_columns,
    _boundary,
]
