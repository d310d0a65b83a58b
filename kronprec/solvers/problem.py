"""The arguments that every solver shares, checked once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec._operator import Layout, Operator, as_operator
from kronprec._regularizer import REGULARIZERS, Identity, check_regularizer
from kronprec.preconditioners.base import Preconditioner


@dataclass(frozen=True)
class Problem:
    """``min ‖Kx − b‖² + damp²‖Lx‖²`` for each b of the stack `B`, with the right preconditioner `P`."""

    K: Operator
    B: NDArray
    layout: Layout
    P: Operator | None
    damp: float
    L: Identity
    #: The shape of x, which L needs. A plain matrix has none, so it may come from the preconditioner.
    dims: Shape

    @classmethod
    def read(cls, K: Any, b: Any, preconditioner: Any, damp: Any, regularizer: Any) -> "Problem":
        """Check the arguments; `damp` and `regularizer` default to the preconditioner's."""
        K = as_operator(K)
        B, layout = Layout.read("b", check.finite("b", b), K.dimsd)
        P = None if preconditioner is None else as_operator(preconditioner, "preconditioner")
        dims = K.dims
        if P is not None:
            if P.shape[0] != K.shape[1] or (len(P.dimsd) > 1 and len(dims) > 1 and P.dimsd != dims):
                raise ValueError(f"preconditioner returns shape {P.dimsd}, which does not match K's input {dims}.")
            dims = max(dims, P.dimsd, key=len)
        own = (P.damp, P.regularizer) if isinstance(P, Preconditioner) else (0.0, "identity")
        damp = check.non_negative("damp", own[0] if damp is None else damp)
        L = REGULARIZERS[check_regularizer(own[1] if regularizer is None else regularizer)]
        return cls(K, B, layout, P, damp, L, dims)

    @property
    def dtype(self) -> np.dtype:
        """The type of the solution."""
        return np.result_type(self.K.dtype, self.B.dtype)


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
