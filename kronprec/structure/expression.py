"""Taking PyLops' and SciPy's expressions apart. Their classes are private, and only this file depends on them.

A class that is not recognised is a leaf, so a change in either library can cost speed but cannot change an answer.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np
import pylops
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape, float_type
from kronprec.operators.base import (
    OPERATORS,
    Adjoint,
    LibraryOperator,
    Operator,
    Weighted,
    Wrapped,
    as_operator,
    canonical,
    flatten,
    pieces,
)
from kronprec.operators.blur import BlurOperator, trim
from kronprec.operators.products import Matrix

Kind = Literal["leaf", "product", "sum", "stack", "row", "diagonal", "kronecker"]
#: A higher power is left whole.
_MOST_FACTORS = 16
_BLOCKS: dict[type, Kind] = {pylops.VStack: "stack", pylops.HStack: "row", pylops.BlockDiag: "diagonal"}
_CONVOLUTIONS = (pylops.signalprocessing.ConvolveND, pylops.signalprocessing.Convolve2D)
_TRANSPOSED: dict[Kind, Kind] = {"stack": "row", "row": "stack"}


@dataclass(frozen=True)
class Expression:
    """``scale`` times the product, the sum, the stack, the row, the block diagonal or the Kronecker product."""

    kind: Kind
    operands: tuple[Operator, ...]
    scale: complex = 1.0


def _unwrapped(A: Operator) -> LibraryOperator:
    return A.wrapped if isinstance(A, Wrapped) else A


def split(A: Operator) -> Expression:
    """Return the top level of `A`. A leaf is its own operand, and a multiple is a product of one."""
    inner = _unwrapped(A)
    if isinstance(inner, Operator) and inner is not A:
        return Expression("product", (inner,))
    name = type(inner).__name__
    arguments: tuple[Any, ...] = getattr(inner, "args", ())
    if isinstance(inner, Weighted):
        return Expression("product", (inner.scaling, inner.K))
    if isinstance(inner, Adjoint):
        return _adjoint(inner.H)
    if name == "_AdjointLinearOperator" or (name == "_TransposedLinearOperator" and A.dtype.kind != "c"):
        return _adjoint(as_operator(arguments[0]))
    if name == "_ScaledLinearOperator":
        return Expression("product", _wrap(arguments[:1]), arguments[1])
    if name == "_PowerLinearOperator" and 1 <= arguments[1] <= _MOST_FACTORS:
        return Expression("product", _wrap(arguments[:1]) * arguments[1])
    if name in ("_ProductLinearOperator", "_SumLinearOperator"):
        return Expression("product" if name == "_ProductLinearOperator" else "sum", _wrap(arguments))
    if type(inner) in _BLOCKS:
        return Expression(_BLOCKS[type(inner)], _wrap(inner.ops))
    if type(inner) is pylops.Kronecker:
        return Expression("kronecker", _wrap([inner.Op1, inner.Op2]))
    # These only pass their products on to an operator that they hold.
    if type(inner) in (pylops.LinearOperator, pylops.Gradient, pylops.Laplacian, pylops.Block):
        held = getattr(inner, "Op", None)
        if isinstance(held, OPERATORS):
            return Expression("product", _wrap([held]))
    return Expression("leaf", (A,))


def declared_blur(A: Operator) -> BlurOperator | None:
    """Return the blur that A is by its class: one of ours, or PyLops' convolution along several axes.

    The latter's products are slow, so it pays to take its kernel from its attributes and not by probing.
    """
    inner = _unwrapped(A)
    if type(inner) not in _CONVOLUTIONS or is_patched(inner):
        return A if isinstance(A, BlurOperator) else None
    h = inner.h
    if not isinstance(h, np.ndarray) or h.dtype.kind not in "fc" or inner.dims != A.dims or h.ndim != len(A.dims):
        return None
    if np.result_type(h, A.dtype).kind != A.dtype.kind:  # A complex kernel in a real operator is a mistake.
        return None
    if sum(taps > 1 for taps in h.shape) < 2:  # A kernel along a single axis is better detected as a matrix.
        return None
    if not (np.isfinite(h).all() and h.any() and all(taps % 2 for taps in h.shape)):
        return None
    if not np.any(h.imag):
        h = h.real
    psf, center = trim(h, np.array(h.shape) // 2, 0.0)
    return BlurOperator(psf.astype(np.result_type(h, np.float64)), A.dims, center=center)


def declared_diagonal(A: Operator) -> NDArray | None:
    """Return the flat diagonal of PyLops' real `Diagonal`, if it holds that whole."""
    inner = _unwrapped(A)
    if type(inner) is not pylops.Diagonal or is_patched(inner) or type(inner.diag) is not np.ndarray:
        return None
    is_whole = inner.diag.size == A.shape[0] and inner.diag.dtype == np.float64
    return inner.diag.ravel() if is_whole else None


def is_patched(A: object) -> bool:
    """Tell whether an operator has been given products of its own, so that its class no longer says what it does."""
    return bool(vars(A).keys() & {"_matvec", "_rmatvec", "matvec", "rmatvec"})


def _wrap(operators: Iterable[LibraryOperator]) -> tuple[Operator, ...]:
    return tuple(map(as_operator, operators))


def _adjoint(original: Operator) -> Expression:
    """Push the adjoint down to the operands."""
    top = split(original)
    if top.kind == "leaf":
        return Expression("leaf", (original.H,))
    operands = tuple(operand.H for operand in top.operands)
    if top.kind == "product":
        operands = operands[::-1]
    return Expression(_TRANSPOSED.get(top.kind, top.kind), operands, top.scale.conjugate())


def input_dims(A: Operator) -> Shape:
    """Return the shape of the image that `A` takes: its own, or where that is flat, one that an operand knows."""
    top = split(A)
    if len(A.dims) > 1 or top.kind == "leaf":
        return A.dims
    if top.kind == "kronecker":
        return tuple(size for operand in top.operands for size in input_dims(operand))
    operands = top.operands[::-1] if top.kind == "product" else top.operands
    for operand in operands:
        dims = input_dims(operand)
        if len(dims) > 1 and math.prod(dims) == A.shape[1]:
            return dims
    return A.dims


def members(A: object) -> list[LibraryOperator]:
    """Return an operator and all those that it holds, however deep and whatever it does with them."""
    found = {}
    waiting = [A]
    while waiting:
        B = waiting.pop()
        if isinstance(B, OPERATORS) and id(B) not in found:
            found[id(B)] = B
            if not isinstance(B, Operator) or isinstance(B, Wrapped | Adjoint):
                for value in vars(B).values():
                    waiting += value if isinstance(value, list | tuple) else [value]
    return list(found.values())


def factors(A: Operator) -> tuple[complex, list[Operator]]:
    """Return `A` as a number times a product of operators that are no products."""
    top = split(A)
    if top.kind != "product":
        return 1.0, [A]
    scales, lists = zip(*map(factors, top.operands), strict=True)
    return top.scale * math.prod(scales), [factor for each in lists for factor in each]


def explicit(K: Operator) -> Matrix | None:
    """Return K's dense or sparse matrix, if K is a multiple of a plain one. It may be the user's own array."""
    scale, chain = factors(K)
    if len(chain) != 1 or not isinstance(chain[0], Wrapped):
        return None
    inner = chain[0].wrapped
    is_matrix = type(inner) is pylops.MatrixMult or type(inner).__name__ == "MatrixLinearOperator"
    if not is_matrix or is_patched(inner) or inner.A.shape != K.shape:
        return None
    dtype = np.result_type(float_type(inner.A.dtype), np.finfo(K.dtype).dtype)
    A = canonical(inner.A, dtype) if sp.issparse(inner.A) else np.asarray(inner.A, dtype)
    return A if scale == 1 else scale * A


def product_of(chain: Iterable[Operator]) -> Operator:
    """Invert `factors`, but for the number."""
    return reduce(Operator.dot, chain)


def object_id(A: object) -> int:
    """Return the `id` of the user's own object, which our operator may wrap."""
    return id(getattr(A, "wrapped", A))


def is_real_linear(A: Operator) -> bool:
    """Tell whether PyLops says of some part that it is linear over the reals only."""
    return any(not getattr(B, "clinear", True) or type(B).__name__ == "_RealImagLinearOperator" for B in members(A))


def evaluate(A: Operator, x: NDArray) -> NDArray:
    """Return ``A @ x`` by way of `split`, as a check on it. A Kronecker product is taken whole."""
    top = split(A)
    if top.kind == "product":
        return top.scale * reduce(lambda y, operand: evaluate(operand, y), top.operands[::-1], x)
    if top.kind in ("sum", "stack"):
        products = [evaluate(operand, x) for operand in top.operands]
        return np.sum(products, axis=0) if top.kind == "sum" else np.concatenate(products)
    if top.kind in ("row", "diagonal"):
        products = list(map(evaluate, top.operands, pieces(x, (operand.shape[1] for operand in top.operands))))
        return np.sum(products, axis=0) if top.kind == "row" else np.concatenate(products)
    return A.matvec(x)


# Operators between real and complex arrays, which are linear over the reals only.
#
# PyLops' `toreal` and its real FFT are of this kind, and their `dtype` does not say which side is complex. This finds
# out, and `real_form` then makes them real.


class RealLinear(Operator, kind="real-linear operator"):
    """A PyLops or SciPy operator as a complex one, which is given real arrays on a side that is real."""

    inner: LibraryOperator
    real_input: bool
    real_output: bool

    def __init__(self, K: Wrapped, real_input: bool, real_output: bool) -> None:
        super().__init__(K.dims, K.dimsd, np.result_type(K.dtype, np.complex64))
        self.inner = K.wrapped
        self.real_input = real_input
        self.real_output = real_output
        self.clinear = False

    def stored(self) -> tuple[object, ...]:
        return Wrapped(self.inner, self.dims, self.dimsd), self.real_input, self.real_output

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        dtype = np.result_type(self.dtype, stack.dtype)
        rows = flatten(stack)
        takes_real = self.real_output if adjoint else self.real_input
        rows = rows.real if takes_real else rows.astype(dtype, copy=False)
        multiply = self.inner.rmatvec if adjoint else self.inner.matvec
        products = np.empty((len(rows), self.shape[adjoint]), dtype)
        for row, product in zip(rows, products, strict=True):
            product[...] = np.ravel(multiply(row))
        return products.reshape(len(rows), *(self.dims if adjoint else self.dimsd))


def as_real_linear(K: Operator) -> Operator:
    """Return `K`, as a `RealLinear` if a product each way shows that its `dtype` does not hold on both sides."""
    if not isinstance(K, Wrapped):
        return K
    A = K.wrapped
    x = np.cos(np.arange(K.shape[1])).astype(K.dtype)
    y = np.asarray(A.matvec(x))
    x = np.asarray(A.rmatvec(y))
    real_input = x.dtype.kind != "c"
    real_output = y.dtype.kind != "c"
    if real_input and real_output and K.dtype.kind != "c":  # It is real, whatever it does inside.
        K = Wrapped(A, K.dims, K.dimsd)
        K.clinear = True
    if K.clinear and (K.dtype.kind == "c" or (real_input and real_output)):
        return K
    return RealLinear(K, real_input, real_output)
