"""Preconditioners that are made of others."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec.operators.base import Operator, flatten, pieces
from kronprec.operators.products import total
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner, Target, Traits, resolved
from kronprec.preconditioners.bases import FourierBasis, ScaledBasis
from kronprec.preconditioners.spectral import SpectralPreconditioner
from kronprec.structure.normal import Normal

#: A pixel of x lies in a hole if more than this share of its blurred light falls on missing pixels.
_MOSTLY_LOST = 0.5
#: How fast the holes' term fades as more of a pixel's light is measured. Slower would count the data's pixels twice.
_FADING = 3
#: The penalty is shifted by this share of its scale, which is its least eigenvalue on a hole tens of pixels wide.
_HOLE_SHIFT = 0.03


class Composite(Preconditioner):
    """A preconditioner whose factor takes the inputs of its `parts`, one after another."""

    complex_valued = True
    parts: Sequence[Preconditioner]

    def __init__(self, target: Target, traits: Traits, parts: Sequence[Preconditioner]) -> None:
        super().__init__(target, traits, (sum(math.prod(P.factor_dims) for P in parts),))
        self.parts = parts

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.parts

    def _split(self, X: NDArray, shapes: list[Shape]) -> Iterator[tuple[Preconditioner, NDArray]]:
        """Yield each part with its piece of a stack, in these shapes."""
        for P, piece, shape in zip(self.parts, pieces(flatten(X), map(math.prod, shapes)), shapes, strict=True):
            yield P, piece.reshape(len(X), *shape)


class BlockDiagonalPreconditioner(Composite, kind="block diagonal preconditioner"):
    """``M = blockdiag(M₁, M₂, …)``."""

    def _forward(self, X: NDArray) -> NDArray:
        inputs = self._split(X, [P.factor_dims for P in self.parts])
        return np.hstack([flatten(P.factor(piece)) for P, piece in inputs]).reshape(len(X), *self.dimsd)

    def _backward(self, Y: NDArray) -> NDArray:
        images = self._split(Y, [P.dimsd for P in self.parts])
        return np.hstack([flatten(P.factor(piece, adjoint=True)) for P, piece in images])

    def _precondition(self, S: NDArray) -> NDArray:
        images = self._split(S, [P.dimsd for P in self.parts])
        return np.hstack([flatten(P.precondition(piece)) for P, piece in images]).reshape(S.shape)


class AdditivePreconditioner(Composite, kind="additive preconditioner"):
    """``M = M₁ + M₂ + …``."""

    def _forward(self, X: NDArray) -> NDArray:
        return total(P.factor(piece) for P, piece in self._split(X, [P.factor_dims for P in self.parts]))

    def _backward(self, Y: NDArray) -> NDArray:
        return np.hstack([flatten(P.factor(Y, adjoint=True)) for P in self.parts])

    def _precondition(self, S: NDArray) -> NDArray:
        return total(P.precondition(S) for P in self.parts)


class ProductPreconditioner(Preconditioner, kind="product preconditioner"):
    """``M = scale² · W M₁ Wᴴ``: a change of variables W, and the preconditioner `inner` of the problem in those."""

    complex_valued = True
    scale: float
    W: Operator
    inner: Preconditioner

    def __init__(self, target: Target, traits: Traits, scale: float, W: Operator, inner: Preconditioner) -> None:
        super().__init__(target, traits, inner.factor_dims)
        self.scale = scale
        self.W = W
        self.inner = inner

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.scale, self.W, self.inner

    def _forward(self, X: NDArray) -> NDArray:
        return self.scale * self._from_inner(self.inner.factor(X))

    def _backward(self, Y: NDArray) -> NDArray:
        return self.scale * self.inner.factor(self._to_inner(Y), adjoint=True)

    def _precondition(self, S: NDArray) -> NDArray:
        return self.scale**2 * self._from_inner(self.inner.precondition(self._to_inner(S)))

    def _to_inner(self, X: NDArray) -> NDArray:
        return self.W.apply_flat(X, adjoint=True).reshape(len(X), *self.inner.dimsd)

    def _from_inner(self, Z: NDArray) -> NDArray:
        return self.W.apply_flat(Z).reshape(len(Z), *self.dimsd)


def in_variables(N: Normal, W: Operator, inner: Preconditioner, scale: float = 1.0) -> Preconditioner:
    """Return the preconditioner for ``x = scale · W z``, given that for z."""
    traits = Traits("BasisPreconditioner", f"{inner.traits.name} after a change of variables")
    return ProductPreconditioner(Target.of(N), traits, scale, W, inner)


class DualPreconditioner(Preconditioner, kind="dual preconditioner"):
    """For a wide K, `inner` is that of ``(KKᴴ + damp²) y = b``, on which `pcgls` iterates; x is ``Kᴴy``.

    A stock solver gets ``P = [Kᴴ M₁, rest · I]``, which gains less. With an exact `inner`, the first block takes N's
    eigenvalues to Tikhonov's filter factors. The second gives P full rank.
    """

    complex_valued = True
    operator: Operator
    inner: Preconditioner
    rest: float

    def __init__(self, target: Target, traits: Traits, K: Operator, inner: Preconditioner, rest: float) -> None:
        super().__init__(target, traits, (sum(K.shape),))
        self.operator = K
        self.inner = inner
        self.rest = rest

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.operator, self.inner, self.rest

    def precondition_data(self, Y: NDArray) -> NDArray:
        """Apply `inner`'s M to flat rows."""
        return flatten(self.inner.precondition(Y.reshape(len(Y), *self.inner.dimsd)))

    def _forward(self, X: NDArray) -> NDArray:
        Y, rest = pieces(X, self.operator.shape)
        rows = self.operator.apply_flat(self.precondition_data(Y), adjoint=True) + self.rest * rest
        return rows.reshape(len(X), *self.dimsd)

    def _backward(self, Y: NDArray) -> NDArray:
        return np.hstack([self.precondition_data(self.operator.apply_flat(Y)), self.rest * flatten(Y)])


def with_mask(P: Preconditioner, N: Normal, weights: NDArray) -> Preconditioner:
    """Return the preconditioner of N, adapted if its one blur has holes, where the weights are lost beside the penalty.

    The inverse of the penalty alone is added to M in holes wider than the PSF, since nothing else acts there.
    """
    one_blur = len(N.blurs) == 1 and N.blurs[0].shape == N.K.shape and N.data.convolves
    if not one_blur or not N.damp or P.traits.exact:
        return P
    K = N.blurs[0]
    shift = _HOLE_SHIFT * (N.damp * N.penalty.scale) ** 2
    seen = weights.reshape(K.dimsd) > weights.mean() * min(shift / K.norm**2, _HOLE_SHIFT)
    if seen.all():
        return P
    # The shares of each pixel's light that fall on measured pixels, and on missing ones.
    measured = np.abs(K.H @ seen) / K.norm
    lost = np.abs(K.H @ ~seen) / K.norm
    damp = N.damp / K.norm
    in_hole = (measured < damp**2) & (lost > _MOSTLY_LOST)
    if not in_hole.any():
        return P

    P = resolved(P)
    near_hole = lost > 1e-9  # Any less is the rounding of the FFT.
    window = near_hole * damp / np.sqrt(damp**2 + _FADING * measured)
    grid = fourier.fast_shape(N.dims)
    basis = ScaledBasis(window, FourierBasis(grid, N.dims, is_complex=False))
    gains = np.asarray(1 / (N.penalty_power(grid) + shift))
    details = f"{P.traits.name}, plus the inverse of the penalty in the holes"
    traits = Traits("MaskPreconditioner", details, mixed_precision=P.traits.mixed_precision)
    for_holes = SpectralPreconditioner(Target.of(N), traits, basis, gains)
    return AdditivePreconditioner(Target.of(N), traits, [P, for_holes])


class LazyPreconditioner(IdentityPreconditioner):
    """What the user gets for a lazy set-up. To our solvers it is the identity, with that successor.

    A product builds it, so a stock solver sees one fixed operator. So does pickling, which stores what was built. They
    make no set-up that costs more than `most_cost` plain iterations.
    """

    _annotated = IdentityPreconditioner._annotated | {"most_cost"}  # noqa: SLF001

    def __init__(self, identity: Preconditioner, most_cost: float) -> None:
        assert identity.traits.successor
        cost = identity.traits.successor.cost
        details = f"lazy set-up, which pcgls makes once about {cost:.0f} more plain iterations seem needed"
        traits = replace(identity.traits, name="DeferredPreconditioner", details=details, square=False)
        super().__init__(identity.target, traits)
        self.most_cost = most_cost

    @property
    def _settled(self) -> Preconditioner:
        assert self.traits.successor
        if self.traits.successor.cost <= self.most_cost:
            return resolved(self.successor, self.most_cost)
        traits = Traits("IdentityPreconditioner", "none", "its set-up would cost more than it could save")
        return IdentityPreconditioner(self.target, traits)

    def factor(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self._settled.factor(stack, adjoint)

    def precondition(self, S: NDArray) -> NDArray:
        return self._settled.precondition(S)

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild, arguments = self._settled.__reduce__()
        format, kind, data, _ = arguments
        target, traits, *rest = data
        # A positive definite factor need not be padded, but this one has been.
        data = (target, replace(traits, square=False), *rest)
        return rebuild, (format, kind, data, self.other_attributes())

    def __repr__(self) -> str:
        assert self.traits.successor
        if self.traits.successor.is_built:
            return repr(self._settled)
        return super().__repr__()
