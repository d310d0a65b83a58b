"""What all preconditioners share: they are immutable operators P, with ``M = P Pᴴ`` close to N⁻¹."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec._util.storage import Stored
from kronprec.operators.base import Operator, by_parts, describe, flatten
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty, Regularizer
from kronprec.structure.probes import LONGEST_AXIS

#: The images that the least set-up holds at once: a spectrum, its power and its reciprocal.
_SETUP_IMAGES = 3.3


@dataclass(frozen=True, eq=False)
class Target(Stored, kind="target of a preconditioner"):
    """The problem that a preconditioner was built for."""

    damp: float
    #: L as the user gave it, and as it was read.
    regularizer: Regularizer
    penalty: Penalty
    #: The shapes of x and of b.
    dims: Shape
    data_dims: Shape
    dtype: np.dtype

    @classmethod
    def of(cls, N: Normal) -> "Target":
        return cls(N.damp, N.regularizer, N.penalty, N.dims, N.dimsd, N.K.dtype)


@dataclass(frozen=True, eq=False)
class Successor:
    """A more expensive preconditioner, which takes over if the iteration shows the need."""

    #: How many iterations must be left for it to be worth its set-up.
    cost: float
    build: Callable[[], "Preconditioner"]

    @cached_property
    def built(self) -> "Preconditioner":
        return self.build()

    @property
    def is_built(self) -> bool:
        return "built" in vars(self)


@dataclass(frozen=True, eq=False)
class Traits(Stored, kind="traits of a preconditioner"):
    """What is known of a preconditioner beyond its products. The plan reads it, and the solvers need none of it."""

    #: The label in a `Plan`, how it was built, and why the automatic choice fell on it.
    name: str
    details: str
    reason: str = ""
    #: Whether P may be square. SciPy would take it for an M then, which is right only if P is positive definite.
    square: bool = False
    #: Whether M may be applied in single precision.
    single: bool = False
    #: Whether M is N⁻¹ but for rounding, which makes PCGLS a direct method with iterative refinement.
    exact: bool = False
    #: Whether PᴴNP has ones on its diagonal.
    unit_diagonal: bool = False
    #: A lower bound on MN's eigenvalues, where the construction gives one.
    least: float = 0.0
    #: How much is added to N before it is inverted, where that hides how nearly singular N is.
    shift: float = 0.0
    #: Where it rests on probes that may mislead: a bound on N's condition number, which MN's must stay below.
    plain_condition: float = math.inf
    successor: Successor | None = None

    def stored(self) -> tuple[Any, ...]:
        return super().stored()[:-1]


class Preconditioner(Operator):
    """A right preconditioner, ``x = P @ y``. It remembers the `damp` and `regularizer` that it was built for.

    SciPy's `cg` and `minres` take ``M=P.M``. They refuse ``M=P`` wherever that would be wrong, since P then has more
    columns than rows.
    """

    # A subclass gives `_forward` and `_backward` for a factor F of M, and `_precondition` if M is cheaper than F Fᴴ.
    # P is F, with a column of zeros appended if F is square but should not pass for an M.

    target: Target
    traits: Traits
    #: The shape of F's input.
    factor_dims: Shape

    def __init__(self, target: Target, traits: Traits, factor_dims: Shape | None = None) -> None:
        self.target = target
        self.traits = traits
        self.factor_dims = factor_dims or target.dims
        rows = math.prod(target.dims)
        padded = math.prod(self.factor_dims) == rows and not traits.square
        super().__init__((rows + 1,) if padded else self.factor_dims, target.dims, target.dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._annotated and name in vars(self) and name != "dtype":
            raise AttributeError(f"A preconditioner is immutable; build another to change its {name}.")
        super().__setattr__(name, value)

    def stored(self) -> tuple[Any, ...]:
        return self.target, self.traits

    def with_traits(self, **changes: Any) -> Self:
        """Return a copy that shares the arrays."""
        return self._copy(traits=replace(self.traits, **changes))

    def for_penalty(self, damp: float, penalty: Penalty) -> Self:
        """Return a copy that remembers another damp and penalty than those that it inverts."""
        return self._copy(target=replace(self.target, damp=damp, penalty=penalty))

    def _copy(self, **changes: Any) -> Self:
        copy = object.__new__(type(self))
        copy.__dict__ = {name: value for name, value in vars(self).items() if name != "successor"} | changes
        return copy

    @property
    def damp(self) -> float:
        return self.target.damp

    @property
    def regularizer(self) -> Regularizer:
        return self.target.regularizer

    @property
    def M(self) -> Operator:
        """``P @ P.H``, which approximates ``(KᴴK + damp² LᴴL)⁻¹``: the `M` of `scipy.sparse.linalg.cg`."""
        return NormalInverse(self)

    @property
    def nbytes(self) -> int:
        """The memory of the arrays that it holds."""
        return held([value for name, value in vars(self).items() if name not in ("target", "traits", "successor")])

    @cached_property
    def successor(self) -> "Preconditioner":
        """That of its traits, built for the same problem. A bound that was withdrawn stays so."""
        assert self.traits.successor
        P = self.traits.successor.built.for_penalty(self.damp, self.target.penalty)
        return P.with_traits(reason=P.traits.reason or self.traits.reason, least=self.traits.least and P.traits.least)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        if self.dims == self.factor_dims:
            return self.factor(stack, adjoint)
        if not adjoint:
            return self.factor(stack[:, :-1].reshape(len(stack), *self.factor_dims))
        rows = flatten(self.factor(stack, adjoint=True))
        return np.hstack([rows, np.zeros((len(rows), 1), rows.dtype)])

    def factor(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        """Apply F or Fᴴ to a real or complex stack."""
        return super().apply(stack, adjoint)

    def precondition(self, S: NDArray) -> NDArray:
        """Apply M to a real or complex stack, in the stack's precision where it can."""
        return self._precondition(S) if self.mixes else by_parts(self._precondition, S)

    def _precondition(self, S: NDArray) -> NDArray:
        return self._forward(self._backward(S))

    def log_det(self) -> float | None:
        """Return ``log det M``, if that is known and F is square."""
        return None

    def __repr__(self) -> str:
        traits = self.traits
        reason = f"; chosen because {traits.reason}" if traits.reason else ""
        problem = f"damp {self.damp:.3g}, {self.target.penalty.name} regularizer"
        return f"<{traits.name}: {traits.details}; {problem}{reason}>"


class NormalInverse(Operator, kind="M of a preconditioner"):
    """``P @ P.H``."""

    P: Preconditioner

    def __init__(self, P: Preconditioner) -> None:
        super().__init__(P.dimsd, P.dimsd, P.dtype)
        self.P = P

    def stored(self) -> tuple[Any, ...]:
        return (self.P,)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self.P.precondition(stack.astype(np.result_type(self.dtype, stack.dtype), copy=False))

    def __repr__(self) -> str:
        return f"{self.P!r}.M"


class IdentityPreconditioner(Preconditioner, kind="no preconditioner"):
    """No preconditioning, in a form that still tells a solver the `damp` and `regularizer`."""

    mixes = True

    def _forward(self, X: NDArray) -> NDArray:
        return X.copy()

    _backward = _forward

    def _precondition(self, S: NDArray) -> NDArray:
        return S.copy()

    def log_det(self) -> float:
        return 0.0


def no_preconditioner(N: Normal, **traits: Any) -> IdentityPreconditioner:
    """Return no preconditioner."""
    return IdentityPreconditioner(Target.of(N), Traits("IdentityPreconditioner", "none", square=True, **traits))


def is_idle(P: Operator | None) -> bool:
    """Tell whether `P` does nothing, at least until its successor takes over."""
    return P is None or isinstance(P, IdentityPreconditioner)


def resolved(P: Preconditioner) -> Preconditioner:
    """Return `P`, or what it stands in for if its set-up was put off."""
    return resolved(P.successor) if is_idle(P) and P.traits.successor else P


def check_setup(N: Normal, images: float = _SETUP_IMAGES, matrices: float = 0) -> None:
    """Refuse a set-up that has no room for so many images, and dense matrices for each axis.

    A blur's images are on the grid of its FFT.
    """
    pixels = max(N.K.shape[1], math.prod(getattr(N.K, "grid", ())))
    entries = images * pixels + matrices * sum(min(side, LONGEST_AXIS) ** 2 for side in N.dims)
    size = np.result_type(N.K.dtype, np.float64).itemsize * entries
    check_room(f"A preconditioner for {describe(N.dims)} unknowns", size, "take a smaller piece")


def held(value: Any) -> int:
    """Count the bytes in a part of a preconditioner. The operators that it only refers to are the user's."""
    if isinstance(value, np.ndarray | Operator | Stored) and hasattr(value, "nbytes"):
        return value.nbytes
    if isinstance(value, Operator):
        return 0
    if type(value).__module__.startswith("kronprec.") and hasattr(value, "__dict__"):
        return held(vars(value))
    if isinstance(value, dict | list | tuple):
        return sum(map(held, value.values() if isinstance(value, dict) else value))
    return 0


Build = Callable[[Normal], Preconditioner]
#: What a rule returns for N and the number of right-hand sides: what to build and why, or None if it does not apply.
Choice = tuple[Build, str] | None
#: Chooses and builds the preconditioner of a part of N.
Choose = Callable[[Normal, int], Preconditioner]


def reciprocal(spectrum: NDArray, rounding: float = 1e-14) -> NDArray:
    """Invert eigenvalues. Those lost in rounding belong to a null space, and are not amplified."""
    top = float(spectrum.max()) or 1.0
    return 1 / np.where(spectrum > rounding * top, spectrum, top)


def edge_shift(norm: float, damp: float) -> float:
    """Return the scale of what to add to damp² in a preconditioner that is wrong near some edges.

    Amplifying less costs small eigenvalues in the interior, and tames the large ones of those edges. The two balance
    near the geometric mean of ‖K‖² and damp².
    """
    return norm * max(damp, 1e-4 * norm)
