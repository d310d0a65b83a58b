"""A circulant that is corrected along the edges."""

from typing import Any

from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec._regularizer import REGULARIZERS, check_regularizer
from kronprec.blur.operator import BlurOperator
from kronprec.blur.stationary import stationary
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.closed_edges import ClosedEdges
from kronprec.preconditioners.open_edges import OpenEdges


class EdgePreconditioner(Preconditioner):
    """A preconditioner that is exact along each edge and in the interior, for a PSF of any shape.

    It combines, for each axis, the exact inverse of the problem that has its true edges on that axis and is periodic on
    the others. Only the corners are left to the iteration. P has more columns than rows.

    It is at its best for the ``"unknown"`` boundary. For the zero and mirrored boundaries it takes the memory of one
    image for each row and column of the PSF, and saves more iterations than time. The periodic boundary has no edges,
    so there it is the circulant.

    Parameters
    ----------
    K : BlurOperator, VaryingBlurOperator, or the decomposition of either
        A varying blur is represented by its mean PSF.
    damp : float
    regularizer : {"identity", "gradient"}

    Examples
    --------
    >>> from kronprec import gallery, pcgls
    >>> problem = gallery.problem("shake", (96, 128), scene="landscape", boundary="unknown")
    >>> pcgls(problem.K, problem.b, EdgePreconditioner(problem.K, 0.02)).iterations <= 20
    True
    """

    def __init__(self, K: Any, damp: float, *, regularizer: str = "identity") -> None:
        blur = stationary(K)
        if blur is None:
            raise TypeError(
                f"K must be a blur, or the decomposition of one, for its edges to be known; this {type(K).__name__} "
                "has no PSF. Use preconditioner(K, damp)."
            )
        damp, L = check.non_negative("damp", damp), REGULARIZERS[check_regularizer(regularizer)]
        self._boundary = blur.boundary
        self._edges: OpenEdges | ClosedEdges | NoEdges
        if blur.boundary == "periodic":
            self._edges = NoEdges(blur, damp, regularizer)
        else:
            self._edges = (OpenEdges if blur.boundary == "unknown" else ClosedEdges)(blur, damp, L)
        super().__init__(K, damp, regularizer, (self._edges.columns,))
        self._single = self._edges.single

    def _forward(self, X: NDArray) -> NDArray:
        return self._edges.forward(X)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._edges.backward(Y)

    def _inverse(self, S: NDArray) -> NDArray:
        return self._edges.inverse(S)

    def _details(self) -> str:
        return f"{self._boundary} boundary, exact but for the corners"


class NoEdges:
    """The circulant, in the form of the other two."""

    def __init__(self, K: BlurOperator, damp: float, regularizer: str) -> None:
        self.P = CirculantPreconditioner(K, damp, regularizer=regularizer)
        self.columns, self.single, self.inverse = self.P.shape[1], self.P._single, self.P._inverse

    def forward(self, Y: NDArray) -> NDArray:
        """Apply P."""
        return self.P._forward(Y.reshape(len(Y), *self.P.dims))

    def backward(self, X: NDArray) -> NDArray:
        """Apply Pᵀ."""
        return self.P._backward(X).reshape(len(X), -1)
