"""What all preconditioners share."""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._operator import Operator
from kronprec.structure.normal import Normal


class Preconditioner(Operator):
    """A right preconditioner, ``x = P @ y``. It remembers the `damp` and `regularizer` that it was built for."""

    #: Why the automatic choice fell on it.
    reason = ""
    #: Where it is the exact inverse for a periodic blur: that blur, its eigenvalues, and the eigenvalues of M.
    division: tuple[Operator, NDArray, NDArray] | None = None

    def __init__(self, N: Normal, dims: Shape | None = None) -> None:
        self.damp, self.regularizer, self.penalty, self.data_dims = N.damp, N.regularizer, N.penalty, N.dimsd
        super().__init__(dims or N.dims, N.dims, N.K.dtype)

    @property
    def M(self) -> Operator:
        """``P @ P.H``, which approximates ``(KᴴK + damp² LᴴL)⁻¹``: the `M` of `scipy.sparse.linalg.cg`."""
        return Inverse(self)

    def inverse(self, S: NDArray) -> NDArray:
        """Apply M to a real stack."""
        return self._forward(self._backward(S))

    def _details(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        reason = f"; chosen because {self.reason}" if self.reason else ""
        return (
            f"<{type(self).__name__}: {self._details()}; damp {self.damp:.3g}, {self.penalty.name} regularizer{reason}>"
        )


class Inverse(Operator):
    """``P @ P.H``."""

    def __init__(self, P: Preconditioner) -> None:
        super().__init__(P.dimsd, P.dimsd, P.dtype)
        self._P = P

    def _forward(self, X: NDArray) -> NDArray:
        return self._P.inverse(X)

    _backward = _forward

    def __repr__(self) -> str:
        return f"{self._P!r}.M"


class IdentityPreconditioner(Preconditioner):
    """No preconditioning, in a form that still tells a solver the `damp` and `regularizer`."""

    def _forward(self, X: NDArray) -> NDArray:
        return X.copy()

    _backward = _forward

    def inverse(self, S: NDArray) -> NDArray:
        return S.copy()

    def _details(self) -> str:
        return "none"


def reciprocal(spectrum: NDArray, rounding: float = 1e-14) -> NDArray:
    """Invert eigenvalues. Those lost in rounding belong to a null space, and are not amplified."""
    top = float(spectrum.max()) or 1.0
    return 1 / np.where(spectrum > rounding * top, spectrum, top)


def restraint(gain: float, damp: float) -> float:
    """Return the scale of what to add to damp² in a preconditioner that is wrong near some edges.

    Amplifying less costs small eigenvalues in the interior, and tames the large ones of those edges. The two balance
    near the geometric mean of ‖K‖² and damp².
    """
    return gain * max(damp, 1e-4 * gain)


def is_large(dims: Shape) -> bool:
    """Tell whether an image is large enough for shortcuts in a preconditioner to save time."""
    return math.prod(dims) >= 96**2


def single_suffices(dims: Shape, smallest: float, largest: float) -> bool:
    """Tell whether float32 pays for this image, and can hold a normal matrix with this range of eigenvalues."""
    return is_large(dims) and largest < 5e6 * smallest and abs(math.log10(largest)) < 16
