"""A circulant that is corrected along the edges."""

from collections.abc import Sequence
from typing import Any, Protocol

from numpy.typing import NDArray

from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.closed_edges import ClosedEdges
from kronprec.preconditioners.frame_edges import frame_edges
from kronprec.preconditioners.open_edges import open_edges
from kronprec.structure.normal import Normal


class Edges(Protocol):
    """``M = P Pᵀ`` for one kind of boundary. P takes flat vectors of `columns` entries."""

    columns: int
    #: Whether M may be applied in single precision.
    single: bool

    def forward(self, Y: NDArray) -> NDArray:
        """Apply P."""

    def backward(self, X: NDArray) -> NDArray:
        """Apply Pᵀ."""

    def inverse(self, S: NDArray) -> NDArray:
        """Apply M."""


class EdgePreconditioner(Preconditioner):
    """A preconditioner that is exact along each edge and in the interior, for a PSF of any shape.

    It combines, for each axis, the exact inverse of the problem that has its true edges on that axis and is periodic on
    the others. Only the corners are left to the iteration. P has more columns than rows.

    It is at its best for the ``"unknown"`` boundary. For the zero and mirrored boundaries it takes the memory of one
    image for each row and column of the PSF, and saves more iterations than time. The periodic boundary has no edges,
    so there it is the circulant.

    Parameters
    ----------
    K : LinearOperator
        A convolution, a stack of them, or an expression that acts like one. A varying blur is represented by its mean
        PSF, and pixel weights by their mean.
    damp : float
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Examples
    --------
    >>> from kronprec import gallery, pcgls
    >>> problem = gallery.problem("shake", (96, 128), scene="landscape", boundary="unknown")
    >>> pcgls(problem.K, problem.b, EdgePreconditioner(problem.K, 0.02)).iterations <= 20
    True
    """

    def __init__(
        self,
        K: Any,
        damp: float,
        *,
        regularizer: Any = "identity",
        dims: Sequence[int] | None = None,
        dimsd: Sequence[int] | None = None,
    ) -> None:
        N = Normal.read(K, damp, regularizer, dims, dimsd)
        if not N.blurs:
            raise TypeError(
                "K must be made of blurs, or be the decomposition of one, for its edges to be known; this "
                f"{type(K).__name__} has no PSF. Use preconditioner(K, damp)."
            )
        self._boundary = N.boundary
        self._edges: Edges
        if N.boundary == "unknown":
            self._edges = open_edges(N) if len(N.blurs) == 1 else frame_edges(N)
        else:
            self._edges = NoEdges(N) if N.boundary == "periodic" else ClosedEdges(N)
        super().__init__(N, (self._edges.columns,))
        self.single = self._edges.single

    def _forward(self, X: NDArray) -> NDArray:
        return self._edges.forward(X)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._edges.backward(Y)

    def inverse(self, S: NDArray) -> NDArray:
        return self._edges.inverse(S)

    def _details(self) -> str:
        return f"{self._boundary} boundary, exact but for the corners"


class NoEdges:
    """The circulant, as `Edges`."""

    def __init__(self, N: Normal) -> None:
        self.P = CirculantPreconditioner(N, N.damp)
        self.columns, self.single = self.P.shape[1], self.P.single

    def forward(self, Y: NDArray) -> NDArray:
        return self.P.apply_real(Y.reshape(len(Y), *self.P.dims))

    def backward(self, X: NDArray) -> NDArray:
        return self.P.apply_real(X, adjoint=True).reshape(len(X), -1)

    def inverse(self, S: NDArray) -> NDArray:
        return self.P.inverse(S)
