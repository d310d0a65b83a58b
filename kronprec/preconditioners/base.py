"""What all preconditioners share."""

import math
from collections.abc import Callable, Set
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, ClassVar, Self

import numpy as np
import pylops
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec._util.precision import single_suffices
from kronprec._util.storage import Stored
from kronprec.operators.base import Operator, Precisions, by_parts, describe
from kronprec.operators.products import kron_apply
from kronprec.structure.description import Description
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS
from kronprec.structure.reader import Reader

#: What may change after a preconditioner is built, or differ between K and the operator of ours that equals it.
_DESCRIPTION = ("damp", "regularizer", "penalty", "data_dims", "single", "inverts", "dtype", "name", "forceflat")


def in_parts(method: Callable[[Any, NDArray], NDArray]) -> Callable[[Any, NDArray], NDArray]:
    """Let a product take the parts of a complex stack apart, unless the preconditioner `mixes` them."""

    @wraps(method)
    def product(self: "Preconditioner", S: NDArray) -> NDArray:
        return method(self, S) if self.mixes else by_parts(partial(method, self), S)

    return product


@dataclass(eq=False)
class Successor:
    """A dearer preconditioner, which takes over if the iteration shows the need."""

    #: How many iterations must be left for it to repay its set-up.
    cost: float
    build: Callable[[], "Preconditioner"]
    built: "Preconditioner | None" = None


class Preconditioner(Operator):
    """A right preconditioner, ``x = P @ y``. It remembers the `damp` and `regularizer` that it was built for.

    SciPy's `cg` and `minres` take ``M=P.M``. ``M=P`` is wrong: `minres` then reports success with an error of 100%.
    """

    #: What its set-up holds at once: images, at the least a spectrum, its power and its reciprocal; and dense matrices
    #: for each axis.
    _images: ClassVar[float] = 3.3
    _matrices: ClassVar[float] = 0
    #: Why the automatic choice fell on it.
    reason = ""
    #: Whether M is N⁻¹ but for rounding, which makes PCGLS a direct method with iterative refinement.
    inverts = False
    #: Where it rests on a reading that may be wrong: a bound on N's condition number, which MN's must stay below.
    plain_condition = np.inf
    #: How much it adds to N before it inverts it, where that hides how nearly singular N is.
    shift = 0.0
    #: Where it is the exact inverse for a periodic blur: that blur, its eigenvalues, and the eigenvalues of M.
    division: tuple[Operator, NDArray, NDArray] | None = None
    #: A lower bound on MN's eigenvalues, where its construction gives one.
    least = 0.0
    #: Whether PᴴNP has ones on its diagonal.
    balanced = False
    successor: Successor | None = None
    #: The attributes that a pickle leaves out, as it holds what built them.
    _derived: Set[str] = frozenset()

    @classmethod
    def of(cls, N: Normal, *options: Any) -> Self:
        """Build it for a normal operator that has been read."""
        self = cls.__new__(cls)
        self._make(N, *options)
        return self

    @classmethod
    def check_room(cls, N: Normal) -> None:
        """Refuse a set-up that would not fit. A blur's is on the grid of its FFT."""
        image = max(N.K.shape[1], math.prod(getattr(N.K, "grid", ())))
        matrices = sum(min(side, LONGEST_AXIS) ** 2 for side in N.dims)
        size = np.result_type(N.K.dtype, np.float64).itemsize * (cls._images * image + cls._matrices * matrices)
        check_room(f"A preconditioner for {describe(N.dims)} unknowns", size, "take a smaller piece")

    def _make(self, N: Normal, *options: Any) -> None:
        self.check_room(N)
        self._build(N, *options)
        if sources := self._sources(N):
            self._recipe = sources, N.damp, N.penalty, options
            self._derived = {"derived", *(name.lstrip("_") for name in vars(self))} - {"recipe", *_DESCRIPTION}

    def _sources(self, N: Normal) -> list[Any]:
        """Return operators of ours which, stacked, would build it again; or none, and a pickle holds its arrays."""
        return []

    def contents(self) -> dict[str, Any]:
        dropped = {*self._derived, "successor"}
        return {name: value for name, value in super().contents().items() if name.lstrip("_") not in dropped}

    def fill(self, contents: dict[str, Any]) -> Self:
        if "_recipe" not in contents:
            return super().fill(contents)
        (K, *others), damp, penalty, options = contents["_recipe"]
        data = Description(Reader(pylops.VStack([K, *others]) if others else K), K.dims, contents["data_dims"])
        self._make(Normal(data, damp, penalty, contents["regularizer"]), *options)
        for name, value in contents.items():
            setattr(self, name, value)
        return self

    def _build(self, N: Normal, *options: Any, **more: Any) -> None:
        self._describe(N)

    def _describe(self, N: Normal, dims: Shape | None = None) -> None:
        self.damp, self.regularizer, self.penalty, self.data_dims = N.damp, N.regularizer, N.penalty, N.dimsd
        super().__init__(dims or N.dims, N.dims, N.K.dtype)

    @property
    def M(self) -> Operator:
        """``P @ P.H``, which approximates ``(KᴴK + damp² LᴴL)⁻¹``: the `M` of `scipy.sparse.linalg.cg`."""
        return Inverse(self)

    @property
    def nbytes(self) -> int:
        """The memory of the arrays that it holds."""
        return held({name: value for name, value in vars(self).items() if name not in ("regularizer", "_recipe")})

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        """Apply M to a real or complex stack, in the stack's precision where it can."""
        return self._forward(self._backward(S))

    def log_det(self) -> float | None:
        """Return ``log det M``, if that is known and P is square."""
        return None

    def grown(self) -> "Preconditioner":
        """Return its `successor`, which is built once, and is for the same problem."""
        assert self.successor
        if self.successor.built is None:
            P = self.successor.build()
            P.reason, P.damp, P.penalty = P.reason or self.reason, self.damp, self.penalty
            P.least = self.least and P.least  # A bound that was withdrawn stays so.
            self.successor.built = P
        return self.successor.built

    def _details(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        reason = f"; chosen because {self.reason}" if self.reason else ""
        return (
            f"<{type(self).__name__}: {self._details()}; damp {self.damp:.3g}, {self.penalty.name} regularizer{reason}>"
        )


def held(value: Any) -> int:
    """Count the bytes in a part of a preconditioner. The operators and penalties that it refers to are the user's."""
    if isinstance(value, np.ndarray | Preconditioner):
        return value.nbytes
    if isinstance(value, Stored) and not isinstance(value, Operator):
        return held(vars(value))
    if isinstance(value, dict | list | tuple):
        return sum(map(held, value.values() if isinstance(value, dict) else value))
    return 0


Build = Callable[[Normal], Preconditioner]
#: What a rule returns for N and the number of right-hand sides: what to build and why, or None if it does not apply.
Choice = tuple[Build, str] | None
#: Chooses and builds the preconditioner of a part of N.
Choose = Callable[[Normal, int], Preconditioner]


class ComplexPreconditioner(Preconditioner):
    """One whose products take real and complex stacks alike."""

    mixes = True


class Inverse(Operator):
    """``P @ P.H``."""

    def __init__(self, P: Preconditioner) -> None:
        super().__init__(P.dimsd, P.dimsd, P.dtype)
        self.P = P

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return self.P.precondition(stack.astype(np.result_type(self.dtype, stack.dtype), copy=False))

    def __repr__(self) -> str:
        return f"{self.P!r}.M"


class DiagonalPreconditioner(Preconditioner):
    """``P = V · diag(weights)^½``, in a basis V that a subclass applies by `synthesize`, and Vᴴ by `analyze`."""

    weights: Precisions

    def _invert(self, eigenvalues: NDArray, exact: bool, rounding: float = 1e-14) -> None:
        """Take N's eigenvalues in the basis. If they are `exact`, single precision would cost an iteration."""
        weights = reciprocal(eigenvalues, rounding)
        self.weights, self.exact, top = Precisions(weights), exact, float(weights.max())
        self.single = not exact and single_suffices(self.shape[0], top / weights.min(), top**0.5)

    def _sources(self, N: Normal) -> list[Any]:
        return [] if N.data.equivalent is None else [N.data.equivalent]

    def analyze(self, X: NDArray) -> NDArray:
        raise NotImplementedError

    def synthesize(self, Z: NDArray) -> NDArray:
        raise NotImplementedError

    def variances(self, values: NDArray) -> NDArray:
        """Return the diagonal of ``V · diag(values) · Vᴴ``, as an image."""
        raise NotImplementedError

    def _forward(self, X: NDArray) -> NDArray:
        return self.synthesize(X * self.weights.roots[X.dtype])

    def _backward(self, Y: NDArray) -> NDArray:
        return self.analyze(Y) * self.weights.roots[Y.dtype]

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        Z = self.analyze(S)
        Z = np.multiply(Z, self.weights[S.dtype], out=None if Z is S else Z)
        return self.synthesize(Z)


class KroneckerPreconditioner(DiagonalPreconditioner):
    """Diagonal in a Kronecker product of `bases`, one for each axis; None stands for the identity."""

    bases: list[Precisions | None]

    def analyze(self, X: NDArray) -> NDArray:
        return kron_apply([V if V is None else V[X.dtype].T.conj() for V in self.bases], X)

    def synthesize(self, Z: NDArray) -> NDArray:
        return kron_apply([V if V is None else V[Z.dtype] for V in self.bases], Z)

    def variances(self, values: NDArray) -> NDArray:
        return kron_apply([V if V is None else V.array**2 for V in self.bases], values)

    def dense_bases(self) -> list[NDArray]:
        return [np.eye(size) if V is None else V.array for V, size in zip(self.bases, self.dimsd, strict=True)]

    def log_det(self) -> float | None:
        volumes = sum(np.linalg.slogdet(V.array)[1] / len(V.array) for V in self.bases if V is not None)
        return float(np.log(self.weights.array).sum() + 2 * self.shape[0] * volumes)


class IdentityPreconditioner(Preconditioner):
    """No preconditioning, in a form that still tells a solver the `damp` and `regularizer`."""

    def _forward(self, X: NDArray) -> NDArray:
        return X.copy()

    _backward = _forward

    def precondition(self, S: NDArray) -> NDArray:
        return S.copy()

    def log_det(self) -> float:
        return 0.0

    def _details(self) -> str:
        return "none"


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
