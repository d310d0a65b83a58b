"""The arguments that every solver shares, checked once."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._operator import Layout, Operator, as_operator, reshaped
from kronprec.preconditioners.base import Preconditioner
from kronprec.structure.penalty import Penalty, read_penalty


@dataclass(frozen=True)
class Problem:
    """``min ‖Kx − b‖² + damp²‖Lx‖²`` for each b of the stack `B`, with the right preconditioner `P`."""

    K: Operator
    B: NDArray
    layout: Layout
    P: Operator | None
    damp: float
    L: Penalty

    @classmethod
    def read(cls, K: Any, b: Any, preconditioner: Any, damp: Any, regularizer: Any) -> "Problem":
        """Check the arguments; `damp` and `regularizer` default to the preconditioner's."""
        K, b = as_operator(K), check.finite("b", b)
        P = None if preconditioner is None else as_operator(preconditioner, "preconditioner")
        dims = K.dims
        if P is not None:
            if P.shape[0] != K.shape[1] or (len(P.dimsd) > 1 and len(dims) > 1 and P.dimsd != dims):
                raise ValueError(f"preconditioner returns shape {P.dimsd}, which does not match K's input {dims}.")
            dims = max(dims, P.dimsd, key=len)
        ours = P if isinstance(P, Preconditioner) else None
        # A plain matrix does not know the shape of its images, but its preconditioner may.
        if (
            ours is not None
            and len(K.dimsd) == 1
            and b.shape[:1] != K.shape[:1]
            and K.shape[0] == math.prod(ours.data_dims)
        ):
            K = reshaped(K, dims, ours.data_dims)
        B, layout = Layout.read("b", b, K.dimsd)
        damp = check.non_negative("damp", (0.0 if ours is None else ours.damp) if damp is None else damp)
        if regularizer is None and ours is not None and ours.penalty.dims == dims:
            return cls(K, B, layout, P, damp, ours.penalty)
        default = "identity" if ours is None else ours.regularizer
        return cls(K, B, layout, P, damp, read_penalty(default if regularizer is None else regularizer, dims))

    @property
    def dims(self) -> Shape:
        """The shape of x, which L needs. A plain matrix has none, so it may come from the preconditioner."""
        return self.L.dims

    @property
    def dtype(self) -> np.dtype:
        """The type of the solution."""
        dtype = np.result_type(self.K.dtype, self.B.dtype)
        return np.result_type(dtype, np.complex64) if self.L.dtype.kind == "c" else dtype


def read_noise_norm(noise_norm: Any, count: int) -> NDArray:
    """Return one noise norm for each of `count` right-hand sides."""
    norms = check.finite("noise_norm", noise_norm, real=True).astype(np.float64)
    if norms.shape not in ((), (count,)):
        raise ValueError(
            f"noise_norm must be one number, or one for each of {count} right-hand sides, not {norms.shape}."
        )
    if np.any(norms < 0):
        raise ValueError(f"noise_norm must be non-negative, not {noise_norm}.")
    return np.broadcast_to(norms, (count,))
