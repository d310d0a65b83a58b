"""The product of a PyLops or SciPy expression with rows that are on a device.

SciPy's operators take only NumPy's arrays, and PyLops' only those, JAX's and CuPy's. So sums, products, stacks and
diagonals are evaluated here, which leaves any operator of ours within them on the device.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from kronprec._util.device_array import unwrapped, wrapped
from kronprec._util.libraries import NeedsHost, is_cupy, is_jax
from kronprec.operators.products import total

#: Returns the product of one of our own operators with flat rows, and None for any other operator.
OwnProduct = Callable[[object], Callable[[NDArray, bool], NDArray] | None]
#: PyLops' blocks: whether each has a part of the input to itself, and whether it has a part of the output.
_BLOCKS = {pylops.VStack: (False, True), pylops.HStack: (True, False), pylops.BlockDiag: (True, True)}


def device_product(A: Any, rows: Any, adjoint: bool, own: OwnProduct) -> NDArray:
    """Return A or Aᴴ times each row. This may be `rows` itself."""

    def times(operand: Any, rows: NDArray, adjoint: bool = adjoint) -> NDArray:
        return device_product(operand, rows, adjoint, own)

    product = own(A)
    if product:
        return product(rows, adjoint)
    if vars(A).keys() & {"_matvec", "_rmatvec", "matvec", "rmatvec"}:  # Its class no longer says what it does.
        return _by_pylops(A, rows, adjoint)
    name = type(A).__name__
    if name == "_SumLinearOperator":
        return total(times(operand, rows) for operand in A.args)
    if name == "_ScaledLinearOperator":
        return (np.conj(A.args[1]) if adjoint else A.args[1]) * times(A.args[0], rows)
    if name == "_AdjointLinearOperator":
        return times(A.args[0], rows, not adjoint)
    if name == "_TransposedLinearOperator":
        return times(A.args[0], rows.conj(), not adjoint).conj()
    if name in ("_ProductLinearOperator", "_PowerLinearOperator"):
        factors = A.args if name == "_ProductLinearOperator" else A.args[:1] * A.args[1]
        for factor in factors if adjoint else reversed(factors):
            rows = times(factor, rows)
        return rows
    if type(A) in _BLOCKS:
        splits, joins = _BLOCKS[type(A)][:: -1 if adjoint else 1]
        ends = pairwise(accumulate((block.shape[not adjoint] for block in A.ops), initial=0))
        parts = [times(block, rows[:, slice(*at)] if splits else rows) for block, at in zip(A.ops, ends, strict=True)]
        return np.hstack(parts) if joins else total(parts)
    if type(A) is pylops.Identity and A.dims == A.dimsd:
        return rows
    if type(A) is pylops.Diagonal and isinstance(A.diag, np.ndarray):
        diagonal = wrapped(rows.place.borrowed(A.diag), rows.place)
        return ((diagonal.conj() if adjoint else diagonal) * rows.reshape(len(rows), *A.dims)).reshape(rows.shape)
    is_matrix = name == "MatrixLinearOperator" or type(A) is pylops.MatrixMult
    if is_matrix and isinstance(A.A, np.ndarray) and A.A.shape == A.shape:
        matrix = wrapped(rows.place.borrowed(A.A), rows.place)
        return (rows.conj() @ matrix).conj() if adjoint else rows @ matrix.T
    return _by_pylops(A, rows, adjoint)


def _by_pylops(A: Any, rows: Any, adjoint: bool) -> NDArray:
    """Hand each row to the operator itself, if it is PyLops' and so takes this library's arrays."""
    if not isinstance(A, pylops.LinearOperator) or not (is_jax(rows.value) or is_cupy(rows.value)):
        raise NeedsHost(f"a product with a {type(A).__name__}")
    multiply = A.rmatvec if adjoint else A.matvec
    products = [multiply(unwrapped(row)) for row in rows]
    if any(isinstance(product, np.ndarray) for product in products):
        raise NeedsHost(f"a product with a {type(A).__name__}")
    return wrapped(rows.place.xp.stack(products), rows.place)
