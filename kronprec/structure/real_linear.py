"""Operators between real and complex arrays, which are linear over the reals only.

PyLops' `toreal` and its real FFT are of this kind, and their `dtype` does not say which side is complex. This finds
out, and `real_form` then makes them real.
"""

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import Operator, Wrapped, flatten


class RealLinear(Operator):
    """A PyLops or SciPy operator as a complex one, which is given real arrays on a side that is real."""

    def __init__(self, K: Wrapped, real_input: bool, real_output: bool) -> None:
        super().__init__(K.dims, K.dimsd, np.result_type(K.dtype, np.complex64))
        self.inner, self.real_input, self.real_output, self.clinear = K.wrapped, real_input, real_output, False

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        dtype, rows = np.result_type(self.dtype, stack.dtype), flatten(stack)
        rows = rows.real if (self.real_output if adjoint else self.real_input) else rows.astype(dtype, copy=False)
        multiply = self.inner.rmatvec if adjoint else self.inner.matvec
        products = np.empty((len(rows), self.shape[adjoint]), dtype)
        for row, product in zip(rows, products, strict=True):
            product[...] = np.ravel(multiply(row))
        return products.reshape(len(rows), *(self.dims if adjoint else self.dimsd))


def with_true_fields(K: Operator) -> Operator:
    """Return `K`, as a `RealLinear` if a product each way shows that its `dtype` does not hold on both sides."""
    if not isinstance(K, Wrapped):
        return K
    A, x = K.wrapped, np.cos(np.arange(K.shape[1])).astype(K.dtype)
    x = np.asarray(A.rmatvec(y := np.asarray(A.matvec(x))))
    real_input, real_output = x.dtype.kind != "c", y.dtype.kind != "c"
    if real_input and real_output and K.dtype.kind != "c":  # It is real, whatever it does inside.
        K = Wrapped(A, K.dims, K.dimsd)
        K.clinear = True
    if K.clinear and (K.dtype.kind == "c" or (real_input and real_output)):
        return K
    return RealLinear(K, real_input, real_output)
