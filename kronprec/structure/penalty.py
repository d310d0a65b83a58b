"""The regulariser L of ``min ‖Kx − b‖² + damp²‖Lx‖²``, in each form that a solver or a preconditioner needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._operator import OPERATORS, Operator, as_operator, flatten
from kronprec.kronecker.products import kron_apply, outer, squared_norms
from kronprec.structure.description import Description, Square
from kronprec.structure.expression import input_dims
from kronprec.structure.form import eye
from kronprec.structure.reader import Reader

#: The named regularisers. The n-th has ``LᵀL = (−Δ)ⁿ``.
REGULARIZERS = ("identity", "gradient", "laplacian")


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
        """Kronecker sums whose squares add up to LᵀL, as nearly as can be read."""

    @property
    def invariant(self) -> bool:
        """Whether `symbol` describes it away from the edges."""

    @property
    def scale(self) -> float:
        """Its size beside the gradient's; 1 for a named regulariser."""

    def forward(self, X: NDArray) -> NDArray:
        """Return L x, flat."""

    def backward(self, Y: NDArray) -> NDArray:
        """Return Lᴴ y."""

    def gram(self, X: NDArray) -> NDArray:
        """Return LᴴL x, which may be `X` itself."""

    def symbol(self, frequencies: Sequence[NDArray]) -> Any:
        """Return ‖L v‖² for the wave v of each combination of angular frequencies."""

    def diagonal(self, bases: Sequence[NDArray]) -> Any:
        """Return ‖L v‖² for each column v of a Kronecker product of bases whose columns have norm 1."""


def read_penalty(regularizer: Any, dims: Shape) -> Penalty:
    """Return the penalty for a name, an operator, a matrix, or a list of those."""
    if isinstance(regularizer, str):
        hint = ' "tv" and "l1" are for solve and deblur.' * (regularizer in ("tv", "l1"))
        return Differences(dims, REGULARIZERS.index(check.one_of("regularizer", regularizer, REGULARIZERS, hint)))
    blocks = _blocks(regularizer, dims)
    for block in blocks:
        if block.shape[1] != math.prod(dims):
            raise ValueError(
                f"regularizer has {block.shape[1]} columns, but an image of shape {dims} has {math.prod(dims)} pixels."
            )
    return Custom(blocks, dims)


def known_dims(regularizer: Any, size: int) -> Shape:
    """Return the shape of an image of `size` pixels, if the regulariser knows it, and otherwise the flat shape."""
    given = regularizer if isinstance(regularizer, list | tuple) else [regularizer]
    shapes = [input_dims(as_operator(L)) for L in given if isinstance(L, OPERATORS) and L.shape[1] == size]
    return max([(size,), *shapes], key=len)


def _blocks(regularizer: Any, dims: Shape) -> list[Operator]:
    def is_block(item: Any) -> bool:
        return isinstance(item, (str, *OPERATORS)) or sp.issparse(item) or np.ndim(item) == 2

    listed = isinstance(regularizer, list | tuple) and all(map(is_block, regularizer))
    if listed and not regularizer:
        raise ValueError("regularizer is an empty list; give at least one operator, or a damp of 0.")
    if not listed and not is_block(regularizer):
        raise TypeError(
            f"regularizer must be one of {', '.join(map(repr, REGULARIZERS))}, an operator, a matrix or a list of "
            f"them, not {type(regularizer).__name__}."
        )
    return [
        PenaltyOperator(read_penalty(L, dims)) if isinstance(L, str) else as_operator(L, "regularizer")
        for L in (regularizer if listed else [regularizer])
    ]


@dataclass(frozen=True)
class Differences:
    """The identity (order 0), forward differences D with none across the image's edge (1), or ``DᵀD`` (2)."""

    dims: Shape
    order: int
    dtype = np.dtype(np.float32)
    invariant = True
    scale = 1.0

    @property
    def name(self) -> str:
        return REGULARIZERS[self.order]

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
        return [[term] for term in terms] if self.order == 1 or not terms else [terms]

    def forward(self, X: NDArray) -> NDArray:
        if self.order == 1:
            return np.hstack([flatten(np.diff(X, axis=axis)) for axis in range(1, X.ndim)])
        return flatten(laplacian(X) if self.order else X)

    def backward(self, Y: NDArray) -> NDArray:
        if self.order != 1:
            X = Y.reshape(len(Y), *self.dims)
            return laplacian(X) if self.order else X
        X, start = np.zeros((len(Y), *self.dims), Y.dtype), 0
        for axis in range(1, X.ndim):
            shape = X[_ahead(axis)].shape
            add_divergence(X, Y[:, start : start + math.prod(shape[1:])].reshape(shape), axis)
            start += math.prod(shape[1:])
        return X

    def gram(self, X: NDArray) -> NDArray:
        for _ in range(self.order):
            X = laplacian(X)
        return X

    def symbol(self, frequencies: Sequence[NDArray]) -> Any:
        if self.order == 0:
            return 1.0
        gradient = outer([4 * np.sin(frequency / 2) ** 2 for frequency in frequencies], np.add)
        return gradient if self.order == 1 else gradient**2

    def diagonal(self, bases: Sequence[NDArray]) -> Any:
        if self.order == 1:
            return outer([np.sum(np.abs(np.diff(V, axis=0)) ** 2, axis=0) for V in bases], np.add)
        return sum(squared_norms(square, bases) for square in self.squares) if self.order else 1.0


def laplacian(X: NDArray) -> NDArray:
    """Return ``DᵀD x``, which is minus the Laplacian with a mirror at each edge, for a stack."""
    result = np.zeros(X.shape, X.dtype)
    for axis in range(1, X.ndim):
        add_divergence(result, np.diff(X, axis=axis), axis)
    return result


def add_divergence(X: NDArray, differences: NDArray, axis: int) -> None:
    """Add to `X` the transpose of `numpy.diff` along `axis`, applied to `differences`."""
    X[_ahead(axis)] += differences
    X[(*[slice(None)] * axis, slice(-1))] -= differences


def _ahead(axis: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(1, None))


class PenaltyOperator(Operator):
    """A penalty's L as an operator, so that it can be one block among others."""

    def __init__(self, penalty: Penalty) -> None:
        super().__init__(penalty.dims, (penalty.rows,), penalty.dtype)
        self.penalty = penalty

    def _forward(self, X: NDArray) -> NDArray:
        return self.penalty.forward(X).copy()

    def _backward(self, Y: NDArray) -> NDArray:
        return self.penalty.backward(Y).copy()


class Custom:
    """The user's operators, one above another. Their structure is read only when a preconditioner asks for it."""

    name = "custom"

    def __init__(self, blocks: list[Operator], dims: Shape) -> None:
        self._blocks, self.dims = blocks, dims
        self.rows = sum(L.shape[0] for L in blocks)
        self.dtype = np.result_type(*(L.dtype for L in blocks))
        self._named = [L.penalty for L in blocks if isinstance(L, PenaltyOperator)]
        self._readers = [Reader(L, "regularizer") for L in blocks if not isinstance(L, PenaltyOperator)]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_descriptions"}  # They hold closures.

    def _products(self, X: NDArray) -> list[NDArray]:
        return [L.apply(X.reshape(len(X), *L.dims)) for L in self._blocks]

    def _sum_of_adjoints(self, pieces: Sequence[NDArray]) -> NDArray:
        pairs = zip(self._blocks, pieces, strict=True)
        first, *rest = (L.apply(Y.reshape(len(Y), *L.dimsd), True).reshape(len(Y), *self.dims) for L, Y in pairs)
        return sum(rest, first)

    def forward(self, X: NDArray) -> NDArray:
        return np.hstack([flatten(Y) for Y in self._products(X)])

    def backward(self, Y: NDArray) -> NDArray:
        return self._sum_of_adjoints(np.split(Y, np.cumsum([L.shape[0] for L in self._blocks[:-1]], dtype=int), axis=1))

    def gram(self, X: NDArray) -> NDArray:
        return self._sum_of_adjoints(self._products(X))

    @cached_property
    def _descriptions(self) -> list[Description]:
        return [Description.read(reader, self.dims, reader.A.dimsd) for reader in self._readers]

    @cached_property
    def _mean_squares(self) -> list[float]:
        """The mean of each LᴴL's diagonal. That multiple of the identity stands in for whatever cannot be read."""
        probes = [reader.probe(reader.A) for reader in self._readers]
        return [probe.size**2 / float(np.sum(probe.x**2)) for probe in probes]

    @property
    def invariant(self) -> bool:
        return all(description.blurs and not description.patterned for description in self._descriptions)

    @property
    def scale(self) -> float:
        return math.sqrt(sum(self._mean_squares) / (2 * len(self.dims)) + len(self._named)) or 1.0

    @cached_property
    def squares(self) -> list[Square]:
        squares = [square for penalty in self._named for square in penalty.squares]
        for index, description in enumerate(self._descriptions):
            if description.has_terms:
                squares += description.squares(6, 1e-8)
            else:
                first, *rest = map(eye, self.dims)
                squares.append([(math.sqrt(self._mean_squares[index]) * first, *rest)])
        return squares

    def symbol(self, frequencies: Sequence[NDArray]) -> Any:
        total = np.zeros([len(angles) for angles in frequencies])
        for penalty in self._named:
            total += penalty.symbol(frequencies)
        for index, description in enumerate(self._descriptions):
            for K in description.blurs:
                waves = [np.exp(1j * np.outer(f, range(n))) for f, n in zip(frequencies, K.kernel.shape, strict=True)]
                total += np.abs(kron_apply(waves, K.kernel)) ** 2
            if not description.blurs:
                total += self._mean_squares[index]
        return total

    def diagonal(self, bases: Sequence[NDArray]) -> Any:
        return sum(squared_norms(square, bases) for square in self.squares)
