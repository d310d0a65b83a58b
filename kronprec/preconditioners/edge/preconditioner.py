"""A circulant that is corrected along the edges."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from kronprec.operators.base import OperatorLike
from kronprec.preconditioners.base import Preconditioner, in_parts
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.edge.fixed import FixedEdges, corner_shift
from kronprec.preconditioners.edge.unknown import StripEdges, frame_edges, open_edges
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer


class EdgePreconditioner(Preconditioner):
    """A preconditioner that is exact along each edge and in the interior, for a PSF of any shape.

    It is a circulant with a correction for each axis, which makes it the exact inverse of the problem that has its true
    edges on that axis and is periodic on the others. Only the corners are left to the iteration. P has more columns
    than rows.

    It is at its best for the ``"unknown"`` boundary, and good for the zero one. Under the mirrored ones the corners
    take many more iterations. The periodic boundary has no edges, so there it is the circulant.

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

    _images = 9

    def __init__(
        self,
        K: OperatorLike,
        damp: float,
        *,
        regularizer: Regularizer = "identity",
        dims: Sequence[int] | None = None,
        dimsd: Sequence[int] | None = None,
    ) -> None:
        self._make(Normal.read(K, damp, regularizer, dims, dimsd))

    def _build(self, N: Normal) -> None:
        if not N.blurs:
            raise TypeError(
                "K must be made of blurs, or be the decomposition of one, for its edges to be known; this "
                f"{type(getattr(N.K, 'wrapped', N.K)).__name__} has no PSF. Use preconditioner(K, damp)."
            )
        self.boundary = N.boundary
        self.edges: StripEdges | FixedEdges
        if N.boundary == "periodic":  # It has no edges, and so no strips.
            P = CirculantPreconditioner.of(N)
            self.edges = StripEdges(N.dims, P.dims, P.weights.array, P.weights.array, [], P.single)
        elif N.boundary == "unknown":
            self.edges = open_edges(N) if len(N.blurs) == 1 else frame_edges(N)
        else:
            self.shift = corner_shift(N)
            self.edges = FixedEdges(N, self.shift)
        self._describe(N, (self.edges.columns,))
        self.single = self.edges.single

    def _sources(self, N: Normal) -> list[Any]:
        return N.blurs

    def _forward(self, X: NDArray) -> NDArray:
        return self.edges.forward(X)

    def _backward(self, Y: NDArray) -> NDArray:
        return self.edges.backward(Y)

    @in_parts
    def precondition(self, S: NDArray) -> NDArray:
        return self.edges.inverse(S)

    def _details(self) -> str:
        return f"{self.boundary} boundary, exact but for the corners"
