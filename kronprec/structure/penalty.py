"""The regulariser L of ``min ‖Kx − b‖² + damp²‖Lx‖²``, in each form that a solver or a preconditioner needs."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.storage import Stored
from kronprec.operators.base import OPERATORS, Operator, OperatorLike, as_operator, flatten, pieces
from kronprec.operators.products import kron_apply, outer, squared_norms, total
from kronprec.structure.description import Description, Square, Summand
from kronprec.structure.detector import StructureDetector
from kronprec.structure.differences import add_divergence, axis_laplacian, behind, difference, laplacian
from kronprec.structure.expression import RealLinear, input_dims
from kronprec.structure.form import eye
from kronprec.structure.priors import PRIORS

#: The named regularisers. The n-th has ``LᵀL = (−Δ)ⁿ``.
REGULARIZERS = ("identity", "gradient", "laplacian")
RegularizerBlock: TypeAlias = Literal["identity", "gradient", "laplacian"] | OperatorLike
Regularizer: TypeAlias = RegularizerBlock | Sequence[RegularizerBlock]

#: A user's regulariser keeps at most this many Kronecker terms, down to this relative error. More cost set-up time.
_MOST_TERMS = 6
_TERMS_RTOL = 1e-8
#: LᴴL is replaced by a multiple of the identity, or by our own differences, if a product agrees to this share.
_SAME_GRAM = 1e-13
#: An axis whose weight is below this share of another's is fitted to fewer than eight digits.
_LIGHT = 1e-8


class Penalty(Protocol):
    """L, on images of one shape. The products take and return stacks, with the batch on the leading axis."""

    @property
    def name(self) -> str:
        """One of `REGULARIZERS`, or ``"custom"``."""

    @property
    def dims(self) -> Shape:
        """The shape of the image."""

    @property
    def rows(self) -> int:
        """The number of rows of L."""

    @property
    def dtype(self) -> np.dtype:
        """The narrowest type that holds L."""

    @property
    def squares(self) -> list[Square]:
        """Kronecker sums whose squares add up to LᵀL, as nearly as was detected."""

    @property
    def summands(self) -> list[Summand]:
        """The same with their true weights; or nothing, if a part of L has no terms."""

    @property
    def invariant(self) -> bool:
        """Whether `symbol` describes it away from the edges, at least on average."""

    @property
    def uniform(self) -> bool:
        """Whether it is known to be the same at every pixel away from the edges."""

    @property
    def scale(self) -> float:
        """Its size beside the gradient's; 1 for a named regulariser."""

    @property
    def floor(self) -> float:
        """A lower bound on LᴴL's eigenvalues."""

    @property
    def reached(self) -> NDArray | bool:
        """A flat mask of L's columns that are not zero, or True for all."""

    def forward(self, X: NDArray) -> NDArray:
        """Return L x, flat."""

    def backward(self, Y: NDArray) -> NDArray:
        """Return Lᴴ y."""

    def gram(self, X: NDArray) -> NDArray:
        """Return LᴴL x, which may be `X` itself."""

    def symbol(self, frequencies: Sequence[NDArray]) -> Any:
        """Return ‖L v‖² for the Fourier mode v of each combination of angular frequencies, or one number for all."""

    def diagonal(self, bases: Sequence[NDArray]) -> Any:
        """Return ‖L v‖² for each unit column v of a Kronecker product of bases, or one number for all."""


def read_penalty(regularizer: object, dims: Shape) -> Penalty:
    """Return the penalty for a name, an operator, a matrix, or a list of those."""
    if isinstance(regularizer, str):
        hint = f' "{regularizer}" is for solve and deblur.' if regularizer in PRIORS else ""
        name = check.one_of("regularizer", regularizer, REGULARIZERS, hint)
        return Differences(dims, order=REGULARIZERS.index(name))
    blocks = blocks_of(regularizer, dims)
    for block in blocks:
        if block.shape[1] != math.prod(dims):
            raise ValueError(
                f"regularizer has {block.shape[1]} columns, but an image of shape {dims} has {math.prod(dims)} pixels."
            )
    parts = [L.penalty if isinstance(L, PenaltyOperator) else Custom(L, dims) for L in blocks]
    return parts[0] if len(parts) == 1 else Blend(tuple((1.0, part) for part in parts))


def known_dims(regularizer: object, size: int) -> Shape:
    """Return the shape of an image of `size` pixels, if the regulariser knows it, and otherwise the flat shape."""
    given = regularizer if isinstance(regularizer, list | tuple) else [regularizer]
    shapes = [input_dims(as_operator(L)) for L in given if isinstance(L, OPERATORS) and L.shape[1] == size]
    return max([(size,), *shapes], key=len)


def blocks_of(regularizer: object, dims: Shape) -> list[Operator]:
    """Return an operator, a matrix or a list of them and of names, as a list of operators."""
    if isinstance(regularizer, list | tuple) and all(map(_is_block, regularizer)):
        blocks = regularizer
    elif _is_block(regularizer):
        blocks = [regularizer]
    else:
        raise TypeError(
            f"regularizer must be one of {', '.join(map(repr, REGULARIZERS))}, an operator, a matrix or a list of "
            f"them, not {type(regularizer).__name__}."
        )
    if not blocks:
        raise ValueError("regularizer is an empty list; give at least one operator, or a damp of 0.")
    return [
        PenaltyOperator(read_penalty(L, dims)) if isinstance(L, str) else as_operator(L, "regularizer") for L in blocks
    ]


def _is_block(item: Any) -> bool:
    return isinstance(item, (str, *OPERATORS)) or sp.issparse(item) or np.ndim(item) == 2


@dataclass(frozen=True)
class Differences(Stored, kind="differences"):
    """The identity (order 0), forward differences D with none across the image's edge (1), or ``DᵀD`` (2)."""

    dims: Shape
    order: int
    dtype = np.dtype(np.float32)
    invariant = True
    uniform = True
    reached = True
    scale = 1.0

    @property
    def name(self) -> str:
        return REGULARIZERS[self.order]

    @property
    def floor(self) -> float:
        return float(self.order == 0)

    @property
    def rows(self) -> int:
        pixels = math.prod(self.dims)
        return sum(pixels // size * (size - 1) for size in self.dims) if self.order == 1 else pixels

    @property
    def squares(self) -> list[Square]:
        units = [eye(size) for size in self.dims]
        if self.order == 0:
            return [[tuple(units)]]
        steps = [(axis, unit[1:] - unit[:-1]) for axis, unit in enumerate(units) if unit.shape[0] > 1]
        terms = [(*units[:axis], D if self.order == 1 else D.T @ D, *units[axis + 1 :]) for axis, D in steps]
        if self.order == 1:  # The differences along the axes are stacked, where the Laplacian's are added.
            return [[term] for term in terms]
        return [terms] if terms else []

    @property
    def summands(self) -> list[Summand]:
        return list(map(Summand, self.squares))

    def forward(self, X: NDArray) -> NDArray:
        if self.order == 1:
            return np.hstack([flatten(difference(X, axis)) for axis in range(1, X.ndim)])
        return flatten(laplacian(X) if self.order else X)

    def backward(self, Y: NDArray) -> NDArray:
        if self.order != 1:
            X = Y.reshape(len(Y), *self.dims)
            return laplacian(X) if self.order else X
        X = np.zeros((len(Y), *self.dims), Y.dtype, like=Y)
        start = 0
        for axis in range(1, X.ndim):
            shape = X[behind(axis)].shape
            add_divergence(X, Y[:, start : start + math.prod(shape[1:])].reshape(shape), axis)
            start += math.prod(shape[1:])
        return X

    def gram(self, X: NDArray) -> NDArray:
        for _ in range(self.order):
            X = laplacian(X)
        return X

    def symbol(self, frequencies: Sequence[NDArray]) -> NDArray | float:
        if self.order == 0:
            return 1.0
        gradient = outer([4 * np.sin(frequency / 2) ** 2 for frequency in frequencies], np.add)
        return gradient if self.order == 1 else gradient**2

    def diagonal(self, bases: Sequence[NDArray]) -> NDArray | float:
        if self.order == 1:
            return outer([np.sum(np.abs(difference(V, 0)) ** 2, axis=0) for V in bases], np.add)
        return sum(squared_norms(square, bases, bases[0].dtype) for square in self.squares) if self.order else 1.0


@dataclass(frozen=True)
class Blend(Stored, kind="stacked penalties"):
    """Penalties one above another, each times a factor."""

    parts: tuple[tuple[float, Penalty], ...]
    name = "custom"

    @property
    def dims(self) -> Shape:
        return self.parts[0][1].dims

    @property
    def rows(self) -> int:
        return sum(L.rows for _, L in self.parts)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(L.dtype for _, L in self.parts))

    @property
    def invariant(self) -> bool:
        return all(L.invariant for _, L in self.parts)

    @property
    def uniform(self) -> bool:
        return all(L.uniform for _, L in self.parts)

    @property
    def scale(self) -> float:
        return math.hypot(*(factor * L.scale for factor, L in self.parts))

    @property
    def floor(self) -> float:
        return sum(factor**2 * L.floor for factor, L in self.parts)

    @property
    def reached(self) -> NDArray | bool:
        return reduce(operator.or_, (L.reached for _, L in self.parts))

    @property
    def squares(self) -> list[Square]:
        return [square for factor, L in self.parts for square in scaled(factor, L.squares)]

    @property
    def summands(self) -> list[Summand]:
        found = [[each.times(factor**2) for each in L.summands] for factor, L in self.parts]
        return [each for some in found for each in some] if all(found) else []

    def forward(self, X: NDArray) -> NDArray:
        return np.hstack([factor * L.forward(X) for factor, L in self.parts])

    def backward(self, Y: NDArray) -> NDArray:
        parts = zip(self.parts, pieces(Y, (L.rows for _, L in self.parts)), strict=True)
        return total(factor * L.backward(piece) for (factor, L), piece in parts)

    def gram(self, X: NDArray) -> NDArray:
        return total(factor**2 * L.gram(X) for factor, L in self.parts)

    def symbol(self, frequencies: Sequence[NDArray]) -> NDArray | float:
        return sum(factor**2 * L.symbol(frequencies) for factor, L in self.parts)

    def diagonal(self, bases: Sequence[NDArray]) -> NDArray | float:
        return sum(factor**2 * L.diagonal(bases) for factor, L in self.parts)


def scaled(factor: float, squares: list[Square]) -> list[Square]:
    """Return the Kronecker sums times `factor`."""
    return [[(factor * A, *rest) for A, *rest in square] for square in squares]


class PenaltyOperator(Operator, kind="penalty as an operator"):
    """A penalty's L as an operator, so that it can be one block among others."""

    penalty: Penalty

    def __init__(self, penalty: Penalty) -> None:
        super().__init__(penalty.dims, (penalty.rows,), penalty.dtype)
        self.penalty = penalty

    def stored(self) -> tuple[object, ...]:
        return (self.penalty,)

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        return (self.penalty.backward if adjoint else self.penalty.forward)(stack).copy()


class Custom(Stored, kind="user's penalty"):
    """The user's operator. Its structure is detected only when a preconditioner asks for it."""

    name = "custom"
    L: Operator
    dims: Shape

    def __init__(self, L: Operator, dims: Shape) -> None:
        self._detector = StructureDetector(L, "regularizer").checked()
        self.restore(self._detector.A if isinstance(self._detector.A, RealLinear) else L, dims)

    def stored(self) -> tuple[object, ...]:
        return self.L, self.dims

    def restore(self, *data: Any) -> None:
        self.L, self.dims = data

    @property
    def rows(self) -> int:
        return self.L.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.L.dtype

    def forward(self, X: NDArray) -> NDArray:
        return flatten(self.L.apply(X.reshape(len(X), *self.L.dims)))

    def backward(self, Y: NDArray) -> NDArray:
        return self.L.apply(Y.reshape(len(Y), *self.L.dimsd), adjoint=True).reshape(len(Y), *self.dims)

    def gram(self, X: NDArray) -> NDArray:
        if self.multiple is not None:
            return self.multiple * X
        if self._axis_weights is None:
            return self.backward(self.forward(X))
        least = min(self._axis_weights)
        result = least * laplacian(X)
        for axis, weight in enumerate(self._axis_weights, start=1):
            if weight > least:
                result += (weight - least) * axis_laplacian(X, axis)
        return result

    @cached_property
    def _axis_weights(self) -> list[float] | None:
        """The c with ``LᴴL = Σ cᵢDᵢᵀDᵢ``, if L is forward differences along the axes, as PyLops' `Gradient` can be."""
        probe = self._detector.probe(self._detector.A)
        if not probe.real or not self.L.clinear:
            return None
        x = probe.x.reshape(1, *self.dims)
        terms = np.vstack([flatten(axis_laplacian(x, axis)) for axis in range(1, x.ndim)])
        product = probe.size * probe.adjoint_product.real
        weights = np.linalg.lstsq(terms @ terms.T, terms @ product)[0]
        rounding = _SAME_GRAM * weights.max()
        if not np.abs(weights @ terms - product).max() < rounding:
            return None
        # The fit cannot resolve a weight far below the largest. So L must not see an image that varies only there.
        is_light = weights < _LIGHT * weights.max()
        first_lines = x[:, *(slice(None if light else 1) for light in is_light)]
        if is_light.any() and self.forward(np.broadcast_to(first_lines, x.shape).copy()).any():
            return None
        # Weights that are equal, or zero, but for rounding are made so.
        weights[np.abs(weights - weights.max()) < rounding] = weights.max()
        return np.where(weights < rounding, 0, weights).tolist()

    @cached_property
    def multiple(self) -> float | None:
        """The c with ``LᴴL = c·I``, if there is one to within rounding."""
        probe = self._detector.probe(self._detector.A)
        gram = probe.isometry
        if not gram or not self.L.clinear:
            return None
        misfit = np.abs(probe.size * probe.adjoint_product - gram * probe.x).max()
        return gram if misfit < _SAME_GRAM * gram else None

    @property
    def floor(self) -> float:
        return self.multiple or 0.0

    @cached_property
    def reached(self) -> NDArray | bool:
        is_reached = self._detector.probe(self._detector.A).adjoint_product != 0
        return bool(is_reached.all()) or is_reached

    @cached_property
    def _detector(self) -> StructureDetector:
        """The structure detection, which a pickle does not hold."""
        return StructureDetector(self.L, "regularizer").checked()

    @cached_property
    def _description(self) -> Description:
        return Description(self._detector, self.dims, self.L.dimsd)

    @cached_property
    def _mean_square(self) -> float:
        """The mean of LᴴL's diagonal. That multiple of the identity stands in for an L with no structure."""
        probe = self._detector.probe(self._detector.A)
        return probe.size**2 / float(np.sum(probe.x**2))

    @property
    def invariant(self) -> bool:
        if self._axis_weights is not None:
            return True
        return bool(self._description.blurs) and not self._description.patterned

    @cached_property
    def uniform(self) -> bool:
        if self._axis_weights is not None:
            return True
        if not self.invariant:
            return False
        probe = self._detector.probe(self._detector.A)
        if any(np.ptp(part.weights) > probe.tolerance * np.max(part.weights) for part in self._description.parts):
            return False
        # A uniform LᴴL commutes with a shift, away from the edges. An image that is all edges cannot show that.
        shifts = range(1, len(self.dims) + 1)
        rims = np.max([K.kernel.shape for K in self._description.blurs], axis=0) + shifts
        if np.any(self.dims <= 2 * rims):
            return False
        interior = tuple(slice(rim, -rim) for rim in rims)
        moved = self.gram(np.roll(probe.x.reshape(1, *self.dims), shifts, shifts))
        expected = np.roll(probe.size * probe.adjoint_product.reshape(moved.shape), shifts, shifts)
        misses = np.abs(moved - expected)[0][interior]
        return bool(misses.max() <= probe.tolerance * np.abs(expected[0][interior]).max())

    @property
    def scale(self) -> float:
        return math.sqrt(self._mean_square / (2 * len(self.dims))) or 1.0

    @cached_property
    def squares(self) -> list[Square]:
        if self._description.has_terms:
            return self._description.squares(_MOST_TERMS, _TERMS_RTOL)
        return scaled(math.sqrt(self._mean_square), Differences(self.dims, 0).squares)

    @cached_property
    def summands(self) -> list[Summand]:
        return self._description.summands(_MOST_TERMS, _TERMS_RTOL)

    def symbol(self, frequencies: Sequence[NDArray]) -> NDArray | float:
        def power(kernel: NDArray) -> NDArray:
            modes = [np.exp(1j * np.outer(f, range(n))) for f, n in zip(frequencies, kernel.shape, strict=True)]
            return np.abs(kron_apply(modes, kernel)) ** 2

        if self._axis_weights is not None:
            pairs = zip(self._axis_weights, frequencies, strict=True)
            return outer([4 * weight * np.sin(frequency / 2) ** 2 for weight, frequency in pairs], np.add)
        blurs = self._description.blurs
        return total(power(K.kernel) for K in blurs) if blurs else self._mean_square

    def diagonal(self, bases: Sequence[NDArray]) -> NDArray | float:
        return sum(squared_norms(square, bases, bases[0].dtype) for square in self.squares)
