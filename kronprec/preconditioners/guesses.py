"""The rules for what is only close to a structure. Each preconditioner here is a guess, and is measured first."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pylops
from numpy.typing import NDArray

from kronprec._util.precision import single_suffices
from kronprec.operators.base import Operator, as_operator, in_precision, reshaped
from kronprec.preconditioners.base import (
    FORM_ALONE,
    Build,
    Choice,
    Choose,
    Preconditioner,
    Successor,
    Target,
    Traits,
    edge_shift,
    is_identity,
    no_preconditioner,
)
from kronprec.preconditioners.bases import KroneckerBasis
from kronprec.preconditioners.combinators import AdditivePreconditioner, in_variables
from kronprec.preconditioners.direct import cheapest_factorization
from kronprec.preconditioners.levels import Level, for_gain, gain_levels
from kronprec.preconditioners.probed import probed_preconditioner
from kronprec.preconditioners.race import wins_race
from kronprec.preconditioners.spectral import SpectralPreconditioner
from kronprec.preconditioners.transforms import CirculantPreconditioner
from kronprec.structure.expression import factors, input_dims, product_of
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Blend, Differences, Penalty
from kronprec.structure.scalings import Scaled
from kronprec.structure.sizes import diagonal_operator, penalty_diagonal

#: A factorisation that costs fewer plain iterations than this is about as cheap as a whole solve with a guess.
_CHEAP_FACTOR = 150
#: The share of `edge_shift` that is added under a mask. More reduces the errors along the support's edge, and leaves
#: more to the iteration inside.
_EDGE_SHARE = 0.3
#: A scaling is undone where the data outweighs the penalty by this factor in norm. With a greater one, more pixels are
#: left to Jacobi's preconditioner.
_LEAST_RATIO = 4
#: Under the identity the greatest such factor is the root of N's condition number. Up to this one, plain CG takes some
#: thirty steps, and a guess saves fewer than it costs, unless B has a structure.
_EASY_RATIO = 7
#: A model that is probed along with a scaling is rougher. Up to this factor it may well add iterations.
_PROBED_RATIO = 15
_LOST = "a guess at one did not converge clearly faster than none"


def near_convolution(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a K that showed no structure. A factor of N that is too expensive to start with may take over."""
    if N.data.parts or N.native or not N.data.allows_guess:
        return None
    factor = cheapest_factorization(N)
    if factor is not None and factor.cost < _CHEAP_FACTOR * n_rhs:
        return None
    P = _best_guess(N, n_rhs, choose)
    reason = "KᴴK is close to a convolution"
    form = N.data.toeplitz
    if form is not None:
        P = P or _diagonal(N, np.ones(N.dims), FORM_ALONE, square=True)
        P = P.with_traits(form=form, measured=True)
        reason = "KᴴK is made of Toeplitz matrices, on which pcgls and solve iterate"
    if P is None:
        return None
    guess = P

    def exact() -> Preconditioner:
        assert factor
        factored = factor.build(N).with_traits(reason=factor.reason)
        return guess if is_identity(factored) else factored

    successor = factor and Successor(factor.cost / n_rhs, exact)
    return lambda N: guess.with_traits(successor=successor), reason


def scaled_columns(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule for a structure that is followed by a diagonal. Its own preconditioner, unscaled, would do harm."""
    if not N.data.parts or N.native or not any(map(_varies, N.data.scaled_blocks)):
        return None
    P = _best_guess(N, n_rhs, choose)
    if P is None:
        return no_preconditioner, f"K ends in a scaling, and {_LOST}"
    return lambda N: P, "K ends in a scaling"


def _best_guess(N: Normal, n_rhs: int, choose: Choose) -> Preconditioner | None:
    """Return the first that passes its test. What the expression shows is more exact than what probing does."""
    scaling = _right_scaling(N)
    if scaling is None:
        return probed_preconditioner(N) if N.data.allows_guess else None
    guesses = _ScaledGuesses(N, scaling, lambda N: choose(N, n_rhs))
    for P in guesses:
        if wins_race(N, P):
            return P.with_traits(measured=True)
    is_worth_probing = N.data.allows_guess and guesses.ratios.max() > _PROBED_RATIO
    return _probed_with_scaling(N, scaling) if is_worth_probing else None


class RightScaling(NamedTuple):
    """``KᴴK ≈ Sᴴ Eᴴ BᴴB E S``, for a diagonal E, and an S that places x's entries in a larger image."""

    B: Operator
    #: E's diagonal, as that image.
    gain: NDArray
    #: None stands for the identity.
    S: Operator | None = None


def _probed_with_scaling(N: Normal, scaling: RightScaling) -> Preconditioner | None:
    """Return the probed preconditioner of the whole. Its gain scales the penalty too, which its own test misses."""
    if not N.floor:
        P = probed_preconditioner(N)
        return P if P is not None and wins_race(N, P) else None
    # Under the identity, plain CG never leaves a mask. The probed M would lead out of it, and magnify what is there.
    is_masked = scaling.S is None and not scaling.gain.all()
    return None if is_masked else probed_preconditioner(N)


def _right_scaling(N: Normal) -> RightScaling | None:
    """Return the scaling that all K's blocks share. That of several with one B is their root sum of squares."""
    blocks = N.data.scaled_blocks
    if not blocks:
        return _support(N)
    gains = [scales[0] if len(scales) == 1 else np.linalg.norm(scales, axis=0) for _, scales in blocks]
    if len(blocks) == 1:
        return RightScaling(blocks[0].B, gains[0])
    units = [gain / (np.abs(gain).max() or 1.0) for gain in gains]
    if not all(np.allclose(unit, units[0]) for unit in units):
        return None
    stack = pylops.VStack([block.B.dot(np.abs(gain).max()) for block, gain in zip(blocks, gains, strict=True)])
    return RightScaling(as_operator(stack), units[0])


def _varies(block: Scaled) -> bool:
    return any(np.any(C.flat[0] != C) for C in block.scales)


def _support(N: Normal) -> RightScaling | None:
    """Return the scaling of a K that ends in the adjoint of a restriction."""
    scale, chain = factors(N.K)
    S = chain[-1]
    if N.data.parts or len(chain) < 2 or S.shape[0] <= S.shape[1]:
        return None
    probe = N.data.detector.probe(S)
    if not (probe.isometry and probe.selection) or np.count_nonzero(probe.selection.scale) != S.shape[1]:
        return None
    B = product_of(chain[:-1])
    dims = max(S.dimsd, input_dims(B), key=len)
    return RightScaling(B, abs(scale) * np.abs(probe.selection.scale).reshape(dims), S.dot(probe.isometry**-0.5))


class _ScaledGuesses:
    """The guesses of the form ``E⁻¹P``, where P is B's preconditioner."""

    def __init__(self, N: Normal, scaling: RightScaling, choose: Build) -> None:
        self.N = N
        self.choose = choose
        B, self.gain, self.S = scaling
        shape = self.gain.shape
        self.curvature = N.damp**2 * float(np.mean(penalty_diagonal(N.penalty)))
        if self.S is None:
            self.unscaled = N.with_operator(B, shape, N.damp, N.penalty)
        else:
            self.unscaled = N.with_operator(B, shape, math.sqrt(self.curvature), Differences(shape, 0))
        #: The root of N's condition number is the greatest of these. E⁻¹ does not scale the penalty's part of N back,
        #: and so leaves the greatest over the least that it is applied to. That one is what the iterations fall by.
        self.ratios = np.abs(self.gain) * self.unscaled.norm / math.sqrt(self.curvature)

    def __iter__(self) -> Iterator[Preconditioner]:
        """Yield them, the most promising first. Each is built only when it is asked for."""
        is_inexact = self.N.floor and not self.unscaled.data.parts
        if self.ratios.max() > (_EASY_RATIO if is_inexact else _LEAST_RATIO):
            yield from filter(None, (build() for build in (self._by_levels, self._by_mean)))

    def _by_levels(self) -> Preconditioner | None:
        """Return a sum of such terms, each for one level of a smooth gain on a blur."""
        if self.S is not None or not self.unscaled.blurs:
            return None
        parts = [self._scaled_back(level) for level in gain_levels(self.unscaled, self.gain, self.choose)]
        if len(parts) < 2:
            return next(iter(parts), None)
        last = parts[-1]
        details = f"{last.traits.details}, for each of {len(parts)} levels of the scaling"
        is_single = all(P.traits.mixed_precision for P in parts)
        traits = replace(last.traits, details=details, mixed_precision=is_single)
        return AdditivePreconditioner(last.target, traits, parts)

    def _by_mean(self) -> Preconditioner | None:
        """Return the one for the damp over E's geometric mean, with Jacobi's where the penalty rules."""
        gain = self.gain
        is_seen = self.ratios > _LEAST_RATIO
        typical = float(np.exp(np.log(np.abs(gain[is_seen])).mean()))
        has_coils = any(len(block.scales) > 1 for block in self.N.data.scaled_blocks)
        inner = _unscaled_guess(for_gain(self.unscaled, typical), is_seen, has_coils, self.choose)
        if inner is None:
            return None
        P = self._scaled_back(Level(typical, inner, np.divide(typical, gain, out=np.zeros_like(gain), where=is_seen)))
        if is_seen.all() or self.S is not None:
            return P
        outside = _diagonal(self.N, ~is_seen / (self.curvature * (1 + self.ratios**2)), P.traits.name)
        return AdditivePreconditioner(P.target, P.traits, [P, outside])

    def _scaled_back(self, level: Level) -> Preconditioner:
        gain, inner, scales = level
        # An exact P is kept in double precision only to finish in one step, which this one will not.
        is_single = inner.traits.mixed_precision or inner.traits.exact
        is_single &= single_suffices(scales.size, self.ratios.max() ** 2, gain, math.sqrt(self.curvature))
        W = diagonal_operator(in_precision(scales, np.dtype(np.float32)) if is_single else scales)
        if self.S is not None:
            W = reshaped(self.S.H.dot(W), scales.shape, self.N.dims)
        return in_variables(self.N, W, inner, 1 / gain).with_traits(mixed_precision=is_single)


def _unscaled_guess(N: Normal, is_seen: NDArray, has_coils: bool, choose: Build) -> Preconditioner | None:
    """Return B's preconditioner, for use on some of its pixels."""
    reaches_edge = any(np.take(is_seen, [0, -1], axis).any() for axis in range(is_seen.ndim))
    if not reaches_edge and N.blurs and N.boundary != "periodic":
        return CirculantPreconditioner.of(N)  # The boundary does not matter then, and this has a shift of its own.
    if N.data.toeplitz is not None:
        # B alone may miss much that coils recover. Probing the whole does better, unless they have a mask.
        if not is_seen.all():
            return probed_preconditioner(_shifted(N), measure=not has_coils, masked=True)
        if has_coils:
            return None
    P = choose(N if is_seen.all() else _shifted(N))
    return None if is_identity(P) and not N.data.parts else P


def _shifted(N: Normal) -> Normal:
    """Return N plus a multiple of the identity, for a preconditioner that is wrong along a support's edge."""
    shift = _EDGE_SHARE * edge_shift(N.norm, N.damp * N.penalty.scale)
    if N.penalty.name == "identity":
        return replace(N, damp=math.sqrt(N.damp**2 + shift))
    penalty: Penalty = Blend(((1.0, N.penalty), (math.sqrt(shift) / N.damp, Differences(N.dims, 0))))
    return replace(N, penalty=penalty)


def _diagonal(N: Normal, weights: NDArray, name: str, square: bool = False) -> Preconditioner:
    pixels = KroneckerBasis(N.dims, [None] * len(N.dims))
    return SpectralPreconditioner(Target.of(N), Traits(name, "diagonal", square=square), pixels, weights)
