"""Choosing the preconditioner that will be fastest. Where theory names a winner it is taken, and otherwise forecast."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import OperatorLike
from kronprec.operators.expansion import all_terms
from kronprec.operators.kronecker_sum import leading_terms
from kronprec.operators.products import long_axis
from kronprec.preconditioners.adaptive import full_grown
from kronprec.preconditioners.banded import banded_preconditioner, bands_of, signal_normal
from kronprec.preconditioners.base import (
    Build,
    Choice,
    Choose,
    Preconditioner,
    Successor,
    check_setup,
    is_idle,
    no_preconditioner,
    resolved,
)
from kronprec.preconditioners.block_spectral import column_preconditioner, frequencies
from kronprec.preconditioners.border import with_border
from kronprec.preconditioners.combinators import LazyPreconditioner, in_variables, with_mask
from kronprec.preconditioners.cost_model import SEPARABLE, Evidence, edge_costs, forecasts, repays_frames
from kronprec.preconditioners.direct import direct
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.expressions import block_diagonal, block_grid, change_of_basis, dual
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.setup_cost import deferred
from kronprec.preconditioners.square.inverse import (
    SINGULAR,
    ApproximateInverse,
    inverse_preconditioner,
    looks_invertible,
)
from kronprec.preconditioners.transforms import CirculantPreconditioner, cosine_preconditioner, has_symmetric_psf
from kronprec.preconditioners.tsvd import TSVDPreconditioner
from kronprec.preconditioners.weighted import weighted_grid
from kronprec.structure.expression import factors, split
from kronprec.structure.matrix import explicit
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences, Regularizer
from kronprec.structure.probes import LONGEST_AXIS
from kronprec.structure.real_form import Fields
from kronprec.structure.sizes import diagonal_operator, equilibrated

# The rule for a blur by a complex PSF, as coherent imaging and radar have.

#: The basis is tried if the PSF's later terms hold less than the first share of its norm, and kept if PᴴNP then moves
#: a random vector by less than the second. On nine chirps, ramps and speckles, the circulant was faster beyond that.
_NEARLY_SEPARABLE, _NEARLY_EXACT = 0.15, 0.2


def complex_blur(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    K = N.data.complex_blur
    if K is None:
        return None
    based = K.boundary != "periodic" and len(N.dims) > 1 and max(N.dims) <= LONGEST_AXIS
    promising = based and all_terms(K.kernel).errors[0] < _NEARLY_SEPARABLE
    return _better if promising else CirculantPreconditioner.of, "the PSF is complex"


def _better(N: Normal) -> Preconditioner:
    P = TSVDPreconditioner.of(N)
    z = generator().standard_normal((1, *N.dims))
    fits = norm(P.factor(N.product(P.factor(z)), adjoint=True) - z) < _NEARLY_EXACT * norm(z)
    return P if fits else CirculantPreconditioner.of(N)


# These four were set by hand, and no script fits them.
#: The first term's basis is taken if that term holds this share of ‖K‖²_F: on the star cluster, and on generated
#: grids of Moffat PSFs.
_FIRST_SHARE = 0.7
#: Under the unknown boundary, a damp above this share of ‖K‖ needs no preconditioner: on the gallery's PSFs at 128².
_HEAVY_DAMP = 0.3
#: Under the zero boundary the circulant is taken from this share up to that one. Only 0.2 was timed.
_BRISK_DAMP = 0.15
#: The pencil is taken for weights in rows and columns up to this tilt, past which the mean weight does as well: on the
#: subsampled gallery PSFs of the benchmark ``compositions``.
_PATTERN_TILT = 12.0
#: Up to this condition number of N, the default tolerance on the residual holds x to three digits.
_WELL_POSED = 1e3
#: From this ratio of the penalty to the data, a factor of N keeps fewer than six digits.
_STIFF = 1e10
#: A tall K has full rank if this share of its norm, as a damp, is hardly felt. Its square is just above rounding.
_FAINT = 2e-7
#: An opaque leaf's Kronecker terms are recovered at once if that takes at most this many products.
_FEW_PRODUCTS = 128
#: A search for shifts and for a band is made if so many iterations seem to be left. It costs about a tenth of them.
_SEARCH = 40
#: The estimate of ‖K‖ from the dot test is taken to be low by at most this factor.
_NORM_MARGIN = 1.5


def preconditioner(
    K: OperatorLike,
    damp: float,
    *,
    regularizer: Regularizer = "identity",
    n_rhs: int = 1,
    dims: Sequence[int] | None = None,
    dimsd: Sequence[int] | None = None,
) -> Preconditioner:
    """Return the preconditioner that is expected to solve ``min ‖Kx − b‖² + damp²‖Lx‖²`` soonest, set-up included.

    The choice allows for a stock solver, which pays for both P and its adjoint in each step. It is deterministic, and
    the result's `repr` gives the reason. It may act as the identity, and then still carries `damp` and `regularizer`.
    For a K that shows no structure it does so at first, and `pcgls` searches further if its solve proves slow.

    P is a right preconditioner, for `pcgls` and `preconditioned_system`. SciPy's `cg` and `minres` take ``M=P.M``.

    Parameters
    ----------
    K : matrix or LinearOperator
        A PyLops or SciPy expression is taken apart, and each of its leaves is recognised from a few products.
    damp : float
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those
        The members of a list are stacked.
    n_rhs : int
        How many right-hand sides will share the set-up.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Returns
    -------
    Preconditioner

    Examples
    --------
    >>> from kronprec import BlurOperator, gallery
    >>> type(preconditioner(BlurOperator(gallery.shake(), (128, 128), "unknown"), 0.02)).__name__
    'EdgePreconditioner'
    """
    n_rhs = check.integer("n_rhs", n_rhs, 1)
    fields = Fields(Normal.read(K, damp, regularizer, dims, dimsd))
    if not fields.complex_x:
        return fixed_preconditioner(fields.N, n_rhs)
    reason = "the problem is linear over the reals only, and has complex unknowns; solve splits them"
    return _none(fields.given).with_traits(reason=reason)


def fixed_preconditioner(N: Normal, n_rhs: int = 1) -> Preconditioner:
    """Return the choice as one operator for the user to keep, and to give to any solver."""
    P = choose_preconditioner(N, n_rhs, stock=True)
    if is_idle(P) and P.traits.successor:
        return LazyPreconditioner(P)
    return full_grown(P, N).with_traits(successor=None, least=0.0)  # The bound holds for this N alone.


def choose_preconditioner(N: Normal, n_rhs: int = 1, stock: bool = False) -> Preconditioner:
    """Build what the first rule that applies asks for, or else what the cost model expects to be fastest."""
    check_setup(N)
    simple = N.simplified()
    if simple.is_damped:
        P = _with_fallback(_built(simple, n_rhs, stock), simple)
    else:
        P = _undamped(simple, n_rhs) or _with_raised_damp(N, simple.damped(), n_rhs, stock)
        P = P.with_traits(exact=False, unit_diagonal=False, least=0.0)
    return P.for_penalty(N.damp, N.penalty)


def for_splitting(N: Normal, seen: NDArray | None, uniform: bool, spent: int) -> Preconditioner:
    """Return that for ADMM's x-steps, which have `spent` so many steps of CG beyond their first.

    Once those match the edge preconditioner's set-up, it takes over. `seen` marks the measured pixels. Weights that are
    not `uniform` would hide what the edges gain.
    """
    costs = edge_costs(N) if uniform else None
    if costs and spent >= costs[1]:
        P: Preconditioner = EdgePreconditioner.of(N)
    else:
        # The x-steps add up to about three solves. Where the edges can still mend a cheap choice, it counts on two.
        P = resolved(choose_preconditioner(N, 2 if costs else 3))
    successor = None
    if costs and not isinstance(P, EdgePreconditioner):
        successor = Successor(costs[1], partial(for_splitting, N, seen, uniform, math.ceil(costs[1])))
    P = P if seen is None else with_mask(P, N, seen)
    return P.with_traits(successor=successor)


def _built(N: Normal, n_rhs: int, stock: bool = False) -> Preconditioner:
    claims = (rule(N, n_rhs, partial(choose_preconditioner, stock=stock)) for rule in RULES)
    build, reason = next(filter(None, claims), None) or _by_cost_model(N, n_rhs, stock)
    recoveries = N.data.reader.recoveries
    if recoveries > _FEW_PRODUCTS and build is _kronecker:
        # The user's P has its shape before it is built, which leaves no room for a border's columns.
        build, reason = deferred(fast_diagonalization if stock else build, reason, recoveries / 2, n_rhs)
    P = build(N)
    return P.with_traits(reason=P.traits.reason or reason)


def _with_fallback(P: Preconditioner, N: Normal) -> Preconditioner:
    """Let a solve drop a preconditioner that rests on probes, should it do worse than none."""
    if N.native or N.penalty.name != "identity" or is_idle(P):
        return P
    return P.with_traits(plain_condition=1 + (_NORM_MARGIN * N.norm / N.damp) ** 2)


def _with_raised_damp(N: Normal, raised: Normal, n_rhs: int, stock: bool) -> Preconditioner:
    """Return the choice for a damp that was raised above N's, unless that would change which x is found."""
    P = resolved(_built(raised, n_rhs, stock))
    if is_idle(P) or _is_harmless(P, N):
        return P
    reason = "with no damp and a nearly singular K, a preconditioner would change which x is found"
    return _none(N).with_traits(reason=reason)


def _undamped(N: Normal, n_rhs: int) -> Preconditioner | None:
    """Return one for K alone, if it shows that K has full rank."""
    inverse = ApproximateInverse.of(N) if looks_invertible(N) else None
    if inverse is not None and inverse.acts:
        P = inverse_preconditioner(N, inverse).with_traits(reason="K is square, and far enough from singular")
        return P if inverse.condition < SINGULAR else None
    if N.K.shape[0] <= N.K.shape[1] or N.blurs or not (N.data.parts or explicit(N.K) is not None):
        return None
    N = replace(N, damp=0.0, penalty=Differences(N.dims, 0))
    even, scales = equilibrated(N, None) or (N, None)
    inner = _of_full_rank(even, n_rhs)
    if inner is None or scales is None:
        return inner
    reason = f"K's columns differ in size; once they are equilibrated, {inner.traits.reason}"
    return in_variables(N, diagonal_operator(scales), inner).with_traits(reason=reason)


def _of_full_rank(N: Normal, n_rhs: int) -> Preconditioner | None:
    """Return one for a tall K under a faint damp, if that damp is hardly felt."""
    faint = replace(N, damp=_FAINT * N.norm)
    P = resolved(_built(faint, n_rhs))
    return P if not is_idle(P) and _greatest(P, N) * faint.damp**2 < 0.1 else None


def _greatest(P: Preconditioner, N: Normal) -> float:
    """Return roughly ‖M‖."""
    y = generator().standard_normal((1, *N.dims))
    for _ in range(4):
        y = P.precondition(y / norm(y))
    return norm(y)


def _is_harmless(P: Preconditioner, N: Normal) -> bool:
    """Tell whether P leads where plain CGLS does with no damp: if N is far from singular, or M is a function of it."""
    if _greatest(P, N) * (N.norm**2 / _WELL_POSED + 3 * P.traits.shift) < 1 and N.K.shape[0] >= N.K.shape[1]:
        return True
    x = generator().standard_normal((1, *N.dims))
    one = N.product(P.precondition(x))
    other = P.precondition(N.product(x))
    return norm(one - other) < norm(one) / _WELL_POSED


def _none(N: Normal) -> Preconditioner:
    # The antireflective edges give outlying eigenvalues, which CG must find again and again if it rounds coarsely.
    return no_preconditioner(N, single=N.boundary != "antireflective")


def _kronecker(N: Normal) -> Preconditioner:
    if not _is_bare(N):
        return with_border(N)
    return TSVDPreconditioner.of(N)


def _is_bare(N: Normal) -> bool:
    """Tell whether K is our own and L is mild, so that the first term's singular vectors make a good basis."""
    return N.native and N.penalty.name in ("identity", "gradient")


def has_basis(N: Normal) -> bool:
    """Tell whether N has Kronecker terms and short axes. A blur on a narrow strip is far quicker by its FFT."""
    if len(N.dims) > 1 and long_axis(N.dims) is not None and N.blurs and N.data.convolves and N.penalty.invariant:
        return False
    return N.data.has_terms and max(N.dims) <= LONGEST_AXIS and (_is_bare(N) or len(N.dims) > 1)


def takes_corner(N: Normal) -> bool:
    """Tell whether N is on a grid, with all its Kronecker terms at hand. A blur's are not."""
    return len(N.dims) > 1 and has_basis(N) and not (N.blurs and N.data.convolves) and bool(N.penalty.summands)


def _opaque(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a leaf that showed nothing. It is searched further only if a solve turns out to be slow."""
    if N.data.parts or len(parts := factors(N.K)[1]) > 1 or split(parts[0]).kind != "leaf":
        return None

    def search(N: Normal) -> Preconditioner:
        build, reason = frequencies(N, n_rhs, choose) or direct(N, n_rhs, choose) or (_none, "")
        return build(N).with_traits(reason=reason)

    return deferred(search, f"K has no known structure: {N.data.obstacle}", _SEARCH, n_rhs)


def _stiff_smoother(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for differences so heavy that a factor of N would lose the data in its rounding."""
    if N.penalty.name not in ("gradient", "laplacian") or N.data.convolves or N.penalty_ratio < _STIFF:
        return None
    if any(np.ptp(part.weights) for part in N.data.parts) or not N.blurs:
        return None

    def build(N: Normal) -> Preconditioner:
        # MN is the identity, which a search could not see through the rounding of N's products.
        return cosine_preconditioner(N).with_traits(single=False, least=1.0)

    return build, "cosines diagonalise a smoother at any damp"


def _weights(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for pixel weights that no Kronecker basis can follow."""
    if not takes_corner(N) or (N.data.separable and not any(np.ndim(each.weights) for each in N.penalty.summands)):
        return None
    return lambda N: weighted_grid(N, n_rhs), "uneven weights couple the columns of the Kronecker basis"


def _our_sum(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a varying blur or a `KroneckerSum`."""
    if not (_is_bare(N) and N.exact_blur is None and has_basis(N) and len(N.dims) > 1 and max(N.dimsd) <= LONGEST_AXIS):
        return None
    share = float(np.clip(1 - leading_terms(N.kronecker, 1, 0.0, rough=True).error ** 2, 0, 1))
    if share >= _FIRST_SHARE:
        return _kronecker, f"the first Kronecker term holds {share:.0%} of K"
    if not N.blurs:
        return fast_diagonalization, "K is a Kronecker sum in which no term dominates"
    return None


def _composition(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for what a symbol cannot describe, or a Kronecker basis describes exactly."""
    if _is_bare(N):
        return None
    if len(N.dims) == 1 and N.data.has_terms and (lower := signal_normal(N)) is not None:
        return lambda N: banded_preconditioner(N, bands_of(lower)), "a signal's normal matrix is banded"
    if not has_basis(N):
        return None
    if not N.data.convolves or not N.blurs:
        return _kronecker, "the normal operator is a short Kronecker sum"
    evidence = Evidence.gather(N)
    if evidence.inseparability < SEPARABLE and (N.data.separable or N.boundary != "unknown"):
        return _kronecker, "K is separable, so the normal operator is a short Kronecker sum"
    if (N.data.patterned or not N.penalty.invariant) and evidence.tilt < _PATTERN_TILT:
        return _kronecker, "the sampling or the regulariser varies by rows and columns"
    return None


def _boundary(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for the boundaries under which theory names a winner."""
    if N.boundary == "periodic":
        return CirculantPreconditioner.of, "Fourier's basis diagonalises a periodic blur"
    if N.boundary == "reflexive" and all(map(has_symmetric_psf, N.blurs)):
        return cosine_preconditioner, "cosines diagonalise a symmetric PSF under the reflexive boundary"
    if N.boundary == "unknown":
        if N.penalty.name == "identity" and N.damp > _HEAVY_DAMP * N.norm:
            return _none, "so large a damp leaves the problem well conditioned"
        if len(N.blurs) > 1 and not repays_frames(N, n_rhs):
            return CirculantPreconditioner.of, "the PSFs are too wide for the edges' set-up to repay itself"
        return EdgePreconditioner.of, "under the unknown boundary it leaves only the corners to the iteration"
    if N.boundary == "zero" and _is_bare(N) and n_rhs == 1 and _BRISK_DAMP < N.damp / N.norm < _HEAVY_DAMP:
        return CirculantPreconditioner.of, "so large a damp leaves too few iterations to repay any other set-up"
    return None


def _by_cost_model(N: Normal, n_rhs: int, stock: bool) -> tuple[Build, str]:
    """Decide what no rule has claimed."""
    if not N.data.parts:
        return _none, f"K has no known structure: {N.data.obstacle}"
    if not N.blurs:
        return _none, "no Kronecker basis fits K, and it has no PSF"
    evidence = Evidence.gather(N)
    found = forecasts(N, evidence, has_basis(N))
    found = {name: forecast.for_stock_solvers(name) for name, forecast in found.items()} if stock else found
    times = {name: forecast.time(n_rhs, _is_bare(N)) for name, forecast in found.items()}
    best = min(times, key=times.__getitem__)
    facts = (
        f"{N.boundary} boundary, condition {evidence.condition:.3g}, tilt {evidence.tilt:.3g}, "
        f"inseparability {evidence.inseparability:.2f}, spread {evidence.spread:.1f}, offset {evidence.offset:.2f}"
    )
    if times[best] > 0.9 * times["none"]:
        return _none, f"no preconditioner is forecast to repay its cost ({facts})"
    return CANDIDATES[best], f"it is forecast to take {times[best] / times['none']:.0%} of the plain time ({facts})"


#: What the forecast chooses among.
CANDIDATES: dict[str, Build] = {
    "none": _none,
    "circulant": CirculantPreconditioner.of,
    "cosine": cosine_preconditioner,
    "edge": EdgePreconditioner.of,
    "kronecker": _kronecker,
    "columns": column_preconditioner,
}
#: The rules by precedence. Each claims only what it can name a winner for, so one that is appended is asked about all
#: the rest, before the forecast is.
RULES: list[Callable[[Normal, int, Choose], Choice]] = [
    # Blocks come first, as each may have a structure that the whole lacks.
    block_diagonal,
    block_grid,
    # Where no Kronecker terms were read: a complex PSF, a leaf whose search can wait, and then by the cost of set-up.
    complex_blur,
    _opaque,
    frequencies,
    change_of_basis,
    dual,
    direct,
    # Where they were: what a symbol would miss, before the boundaries under which a symbol is best.
    _stiff_smoother,
    _weights,
    _our_sum,
    _composition,
    _boundary,
]
