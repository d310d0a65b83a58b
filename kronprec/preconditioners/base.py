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

#: The images that the cheapest set-up holds at once: a spectrum, its power and its reciprocal.
_SETUP_IMAGES = 3.3
#: An eigenvalue below this share of the greatest is lost in rounding.
ROUNDING = 1e-14
#: `edge_shift` takes the damp as at least this share of ‖K‖, so that the errors at the edges stay bounded.
_LEAST_EDGE_DAMP = 1e-4
#: What the constructors of PyLops and SciPy set on an operator, and let a user assign.
_SET_BY_LIBRARIES = frozenset({"dims", "dimsd", "shape", "dtype"})
#: The attributes that are no part of a preconditioner's own memory.
_REFERRED = ("target", "traits", "successor", "weights")


@dataclass(frozen=True, eq=False)
class Target(Stored, kind="target of a preconditioner"):
    """The problem that a preconditioner was built for."""

    damp: float
    #: L as the user gave it, and with its detected structure.
    regularizer: Regularizer
    penalty: Penalty
    #: The shapes of x and of b.
    dims: Shape
    data_dims: Shape
    dtype: np.dtype
    #: Those of the user's data, in its shape.
    weights: NDArray | None = None

    @classmethod
    def of(cls, N: Normal) -> "Target":
        return cls(N.damp, N.regularizer, N.penalty, N.dims, N.dimsd, N.K.dtype)


@dataclass(frozen=True, eq=False)
class Successor:
    """A more expensive preconditioner with a lazy set-up. It takes over if the iteration proves slow."""

    #: How many iterations must be left for it to be worth its set-up. With 0, our solvers start with it.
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

    #: Its label in a `Plan`.
    name: str
    #: How it was built.
    details: str
    #: Why the automatic choice fell on it.
    reason: str = ""
    #: Whether P may be square. SciPy would take it for an M then, which is right only if P is positive definite.
    square: bool = False
    #: Whether M may be applied in single precision.
    mixed_precision: bool = False
    #: Whether M is N⁻¹ but for rounding, which makes PCGLS a direct method with iterative refinement.
    exact: bool = False
    #: Whether PᴴNP has ones on its diagonal.
    unit_diagonal: bool = False
    #: A lower bound on MN's eigenvalues, where the construction gives one.
    least: float = 0.0
    #: How much is added to N before it is inverted, where that hides how nearly singular N is.
    shift: float = 0.0
    #: A bound on N's condition number, where the structure was found by probing and may be wrong. If MN's is not well
    #: below it, the preconditioner is dropped.
    plain_condition: float = math.inf
    #: Whether it is a guess that has passed its test.
    measured: bool = False
    #: What stands for KᴴK, where that is cheaper than a product with K and Kᴴ.
    form: Operator | None = None
    successor: Successor | None = None

    def stored(self) -> tuple[object, ...]:
        return super().stored()[:-1]  # All but the successor.


class Preconditioner(Operator, kind="Preconditioner"):
    r"""The base class of all preconditioners: an immutable linear operator P, for right preconditioning.

    P is built for the problem ``min ‖W^½(Kx − b)‖² + damp²‖Lx‖²``, and remembers its `damp`, its `regularizer` and
    the weights W. A solver iterates on y, with ``x = P @ y``, and converges fast because

    .. math::

        M = P P^H \approx (K^H W K + \mathrm{damp}^2 L^H L)^{-1}.

    Get one from `preconditioner`, `TSVDPreconditioner`, `EdgePreconditioner` or `CirculantPreconditioner`; this class's
    own constructor is not public. Give it to `pcgls`, to `solve`, or through `preconditioned_system` to any
    least-squares solver. It is both a PyLops and a SciPy ``LinearOperator``, and its ``repr`` says how it was built.

    See Also
    --------
    preconditioner : Choose one automatically.
    preconditioned_system : The operator and right-hand side for SciPy's ``lsqr`` and PyLops' ``cgls``.

    Notes
    -----
    P usually has more columns than rows, so take the length of y from ``P.shape[1]``.

    SciPy's ``cg`` and ``minres`` on the normal equations take ``M=P.M``. P itself is square only where it is positive
    definite, so they refuse ``M=P`` wherever that would give a wrong answer.

    Examples
    --------
    >>> import kronprec as kp
    >>> from scipy.sparse.linalg import lsqr
    >>> problem = kp.gallery.problem("moffat", (32, 40))
    >>> P = kp.preconditioner(problem.K, 0.02)
    >>> isinstance(P, kp.Preconditioner), P.damp, P.regularizer
    (True, 0.02, 'identity')
    >>> A, rhs = kp.preconditioned_system(problem.K, problem.b, P)
    >>> x = P @ lsqr(A, rhs)[0]
    >>> x.shape
    (1280,)
    """

    # A subclass gives `_forward` and `_backward` for a factor F of M, and `_precondition` if M is cheaper than F Fᴴ.
    # P is F, with a column of zeros appended if F is square but should not pass for an M.

    target: Target
    traits: Traits
    # The shape of F's input.
    factor_dims: Shape

    def __init__(self, target: Target, traits: Traits, factor_dims: Shape | None = None) -> None:
        self.target = target
        self.traits = traits
        factor_dims = factor_dims or target.dims
        rows = math.prod(target.dims)
        padded = math.prod(factor_dims) == rows and not traits.square
        dims = (rows + 1,) if padded else factor_dims
        super().__init__(dims, target.dims, target.dtype)
        self.factor_dims = factor_dims

    def __setattr__(self, name: str, value: object) -> None:
        # The libraries' constructors set some attributes twice, and which ones depends on their versions.
        is_built = "factor_dims" in vars(self)
        is_set = name in (*_SET_BY_LIBRARIES, "weights") or (name in self._annotated and name in vars(self))
        if is_built and is_set:
            raise AttributeError(f"A preconditioner is immutable; build another to change its {name}.")
        super().__setattr__(name, value)

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.factor_dims

    def with_traits(self, **changes: Any) -> Self:
        """Return a copy with other traits, which shares the arrays.

        :meta private:
        """
        return self._copy(traits=replace(self.traits, **changes))

    def with_target(self, **changes: Any) -> Self:
        """Return a copy that remembers another problem than the one that it inverts.

        :meta private:
        """
        return self._copy(target=replace(self.target, **changes))

    def frozen(self) -> Self:
        """Return a copy for the user to keep. It has no successor, and no bound that holds only for its own N.

        :meta private:
        """
        return self.with_traits(successor=None, least=0.0)

    def _copy(self, **changes: object) -> Self:
        copy = object.__new__(type(self))
        kept = {name: value for name, value in vars(self).items() if name not in ("successor", "weights")}
        copy.__dict__ = kept | changes
        return copy

    @property
    def damp(self) -> float:
        """The regularisation parameter that it was built for, which `pcgls` and `solve` take by default."""
        return self.target.damp

    @property
    def regularizer(self) -> Regularizer:
        """The regulariser L that it was built for, as it was given. A bare matrix has been copied."""
        return self.target.regularizer

    @cached_property  # Unlike a property, it lets an older pickle bring a user's attribute of this name.
    def weights(self) -> NDArray | None:
        """The weights that it was built for, read-only and in the shape of the data; or None if there are none."""
        weights = self.target.weights
        return None if weights is None else np.broadcast_to(weights, weights.shape)

    @property
    def M(self) -> Operator:
        """The operator ``P @ P.H``, which approximates ``(KᴴWK + damp² LᴴL)⁻¹``.

        It is the ``M`` of SciPy's ``cg`` and ``minres`` on the normal equations, and is usually cheaper to apply than P
        and its adjoint in turn.

        Examples
        --------
        >>> import pylops
        >>> import kronprec as kp
        >>> from scipy.sparse.linalg import cg
        >>> problem = kp.gallery.problem("moffat", (32, 40))
        >>> K = problem.K
        >>> P = kp.preconditioner(K, 0.02)
        >>> N = K.H @ K + P.damp**2 * pylops.Identity(K.shape[1])
        >>> x, info = cg(N, K.H @ problem.b.ravel(), M=P.M)
        >>> info
        0
        """
        return NormalInverse(self)

    @property
    def nbytes(self) -> int:
        """The bytes in the arrays that it holds, without the operators that it only refers to."""
        return held([value for name, value in vars(self).items() if name not in _REFERRED])

    @cached_property
    def successor(self) -> "Preconditioner":
        """The successor in its traits, built now if need be, and set to the same problem.

        :meta private:
        """
        assert self.traits.successor
        target = self.target
        P = self.traits.successor.built.with_target(damp=target.damp, penalty=target.penalty, weights=target.weights)
        reason = P.traits.reason or self.traits.reason
        # If this one's bound on the eigenvalues was withdrawn, the successor's does not hold either.
        least = P.traits.least if self.traits.least else 0.0
        return P.with_traits(reason=reason, least=least)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        if self.dims == self.factor_dims:
            return self.factor(stack, adjoint)
        # P = [F, 0].
        if not adjoint:
            unpadded = stack[:, :-1].reshape(len(stack), *self.factor_dims)
            return self.factor(unpadded)
        rows = flatten(self.factor(stack, adjoint=True))
        return np.hstack([rows, np.zeros((len(rows), 1), rows.dtype, like=rows)])

    def factor(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        """Apply F or Fᴴ to a real or complex stack.

        :meta private:
        """
        return super().apply(stack, adjoint)

    def precondition(self, S: NDArray) -> NDArray:
        """Apply M to a real or complex stack, in the stack's precision where it can.

        :meta private:
        """
        if self.complex_valued:
            return self._precondition(S)
        return by_parts(self._precondition, S)

    def _precondition(self, S: NDArray) -> NDArray:
        return self._forward(self._backward(S))

    def log_det(self) -> float | None:
        """Return ``log det M``, if that is known and F is square.

        :meta private:
        """
        return None

    def __repr__(self) -> str:
        traits = self.traits
        reason = f"; chosen because {traits.reason}" if traits.reason else ""
        problem = f"damp {self.damp:.3g}, {self.target.penalty.name} regularizer"
        weighted = "" if self.target.weights is None else ", with weights"
        return f"<{traits.name}: {traits.details}; {problem}{weighted}{reason}>"


class NormalInverse(Operator, kind="M of a preconditioner"):
    """``P @ P.H``."""

    P: Preconditioner

    def __init__(self, P: Preconditioner) -> None:
        super().__init__(P.dimsd, P.dimsd, P.dtype)
        self.P = P

    def stored(self) -> tuple[object, ...]:
        return (self.P,)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        dtype = np.result_type(self.dtype, stack.dtype)
        return self.P.precondition(stack.astype(dtype, copy=False))

    def __repr__(self) -> str:
        return f"{self.P!r}.M"


class IdentityPreconditioner(Preconditioner, kind="no preconditioner"):
    """No preconditioning, in a form that still tells a solver the `damp` and `regularizer`."""

    complex_valued = True

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits

    def _forward(self, X: NDArray) -> NDArray:
        return X.copy()

    _backward = _forward

    def _precondition(self, S: NDArray) -> NDArray:
        return S.copy()

    def log_det(self) -> float:
        return 0.0


#: The name of the identity that carries a Toeplitz form to our solvers.
FORM_ALONE = "ToeplitzForm"


def no_preconditioner(
    N: Normal, *, mixed_precision: bool = False, successor: Successor | None = None
) -> IdentityPreconditioner:
    """Return the identity, with N's damp and regulariser, and these traits."""
    traits = Traits("IdentityPreconditioner", "none", square=True, mixed_precision=mixed_precision, successor=successor)
    return IdentityPreconditioner(Target.of(N), traits)


def unpreconditioned(N: Normal) -> Preconditioner:
    """Return the identity as the automatic choice, which allows mixed precision where that pays."""
    # The antireflective edges give outlying eigenvalues, which CG must find again and again in single precision.
    return no_preconditioner(N, mixed_precision=N.boundary != "antireflective")


def is_identity(P: Operator | None) -> bool:
    """Tell whether `P` is the identity, at least until its successor takes over."""
    return P is None or isinstance(P, IdentityPreconditioner)


def changes_nothing(P: Operator) -> bool:
    """Tell whether a product with `P` may be left out. A lazy one is not square, as its first product builds it."""
    is_form_alone = isinstance(P, Preconditioner) and P.traits.name == FORM_ALONE
    return (is_identity(P) or is_form_alone) and P.dims == P.dimsd


def resolved(P: Preconditioner, most_cost: float = math.inf) -> Preconditioner:
    """Return `P`; or the result of its lazy set-up, if it is the identity till then and that is affordable."""
    while is_identity(P) and P.traits.successor and P.traits.successor.cost <= most_cost:
        P = P.successor
    return P


def check_setup(N: Normal, images: float = _SETUP_IMAGES, matrices: float = 0) -> None:
    """Refuse a set-up that has no room for so many images, and dense matrices for each axis.

    A blur's images are on the grid of its FFT.
    """
    pixels = max(N.K.shape[1], math.prod(getattr(N.K, "grid", ())))
    entries = images * pixels + matrices * sum(min(side, LONGEST_AXIS) ** 2 for side in N.dims)
    size = np.result_type(N.K.dtype, np.float64).itemsize * entries
    check_room(f"A preconditioner for {describe(N.dims)} unknowns", size, "take a smaller piece")


def held(value: object) -> int:
    """Count the bytes in a part of a preconditioner. The operators that it only refers to are the user's."""
    if isinstance(value, np.ndarray | Operator | Stored) and hasattr(value, "nbytes"):
        return value.nbytes
    if isinstance(value, Operator):
        return 0
    if type(value).__module__.startswith("kronprec.") and hasattr(value, "__dict__"):
        return held(vars(value))
    if isinstance(value, dict):
        return sum(map(held, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(held, value))
    return 0


#: Builds a preconditioner for N.
Build = Callable[[Normal], Preconditioner]
#: What a rule returns for N and the number of right-hand sides: what to build and why, or None if it does not apply.
Choice = tuple[Build, str] | None
#: Chooses and builds the preconditioner of a part of N, for a number of right-hand sides.
Choose = Callable[[Normal, int], Preconditioner]


def reciprocal(spectrum: NDArray, rounding: float = ROUNDING) -> NDArray:
    """Invert eigenvalues. Those below the share `rounding` of the greatest are a null space, and are not amplified."""
    greatest = float(spectrum.max()) or 1.0
    return 1 / np.where(spectrum > rounding * greatest, spectrum, greatest)


def edge_shift(norm: float, damp: float) -> float:
    """Return the scale of what to add to damp² in a preconditioner that is wrong near some edges.

    A larger shift leaves smaller eigenvalues of MN in the interior, and reduces the large ones of those edges. The two
    balance near the geometric mean of ‖K‖² and damp².
    """
    return norm * max(damp, _LEAST_EDGE_DAMP * norm)
