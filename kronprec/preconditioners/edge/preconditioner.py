"""A circulant that is corrected along the edges."""

from collections.abc import Sequence
from typing import Any, Self

import pylops
from numpy.typing import NDArray

from kronprec.operators.base import OperatorLike
from kronprec.operators.blur import BlurOperator
from kronprec.preconditioners.base import Preconditioner, Target, Traits, check_setup, held
from kronprec.preconditioners.edge.fixed import FixedEdges, corner_shift
from kronprec.preconditioners.edge.unknown import StripEdges, frame_edges, open_edges
from kronprec.preconditioners.transforms import CirculantPreconditioner
from kronprec.structure.description import Description
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty, Regularizer
from kronprec.structure.reader import Reader

#: The set-up holds about so many images.
_IMAGES = 9


class EdgePreconditioner(Preconditioner, kind="EdgePreconditioner"):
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

    edges: StripEdges | FixedEdges
    #: What it was built from, which a pickle holds in place of the arrays: the blurs, the damp and the penalty.
    _recipe: tuple[list[BlurOperator], float, Penalty]

    def __init__(
        self,
        K: OperatorLike,
        damp: float,
        *,
        regularizer: Regularizer = "identity",
        dims: Sequence[int] | None = None,
        dimsd: Sequence[int] | None = None,
    ) -> None:
        self._build(Normal.read(K, damp, regularizer, dims, dimsd))

    @classmethod
    def of(cls, N: Normal) -> Self:
        """Build it for a normal operator that has been read."""
        P = cls.__new__(cls)
        cls._build(P, N)
        return P

    def _build(self, N: Normal) -> None:
        check_setup(N, _IMAGES)
        if not N.blurs:
            raise TypeError(
                "K must be made of blurs, or be the decomposition of one, for its edges to be known; this "
                f"{type(getattr(N.K, 'wrapped', N.K)).__name__} has no PSF. Use preconditioner(K, damp)."
            )
        shift = 0.0 if N.boundary in ("periodic", "unknown") else corner_shift(N)
        self.edges = _edges(N, shift)
        self._recipe = N.blurs, N.damp, N.penalty
        details = f"{N.boundary} boundary, exact but for the corners"
        circulant = N.boundary == "periodic"
        traits = Traits("EdgePreconditioner", details, square=circulant, single=self.edges.single, shift=shift)
        super().__init__(Target.of(N), traits, (self.edges.columns,))

    def stored(self) -> tuple[Any, ...]:
        return self.target, self.traits, *self._recipe

    def restore(self, *data: Any) -> None:
        target, traits, blurs, damp, penalty = data
        K = pylops.VStack(blurs) if len(blurs) > 1 else blurs[0]
        N = Normal(Description(Reader(K), blurs[0].dims, target.data_dims), damp, penalty, target.regularizer)
        self.edges = _edges(N, traits.shift)
        self._recipe = blurs, damp, penalty
        super().__init__(target, traits, (self.edges.columns,))

    @property
    def nbytes(self) -> int:
        return held(self.edges)

    def _forward(self, X: NDArray) -> NDArray:
        return self.edges.forward(X)

    def _backward(self, Y: NDArray) -> NDArray:
        return self.edges.backward(Y)

    def _precondition(self, S: NDArray) -> NDArray:
        return self.edges.inverse(S)


def _edges(N: Normal, shift: float) -> StripEdges | FixedEdges:
    if N.boundary == "periodic":  # It has no edges, and so no strips.
        P = CirculantPreconditioner.of(N)
        return StripEdges(N.dims, P.factor_dims, P.weights.array, P.weights.array, [], P.traits.single)
    if N.boundary == "unknown":
        return open_edges(N) if len(N.blurs) == 1 else frame_edges(N)
    return FixedEdges(N, shift)
