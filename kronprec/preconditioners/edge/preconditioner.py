"""A circulant that is corrected along the edges."""

from collections.abc import Sequence
from typing import Any, Self

import pylops
from numpy.typing import NDArray

from kronprec.operators.base import OperatorLike
from kronprec.operators.blur import BlurOperator
from kronprec.preconditioners.base import Preconditioner, Target, Traits, check_setup, held
from kronprec.preconditioners.edge.fixed import FixedEdges, corner_shift
from kronprec.preconditioners.edge.unknown import StripEdges, frame_edges, single_frame_edges
from kronprec.preconditioners.transforms import CirculantPreconditioner
from kronprec.structure.description import Description
from kronprec.structure.detector import StructureDetector
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty, Regularizer

#: The set-up holds about so many images.
_IMAGES = 9


class EdgePreconditioner(Preconditioner, kind="EdgePreconditioner"):
    r"""A circulant preconditioner that is corrected along each edge of the image, for a PSF of any shape.

    Let G be the normal matrix of the periodic blur on a padded grid. For each axis there is a correction of low rank,
    which turns ``G⁻¹`` into the inverse for the problem that has its true edges on that axis and is periodic on the
    others. An FFT along the edge splits it into one small matrix for each frequency. Under the unknown boundary,

    .. math::

        P P^H = G^{-1} + \sum_{\text{axes } a} \left( N_a^{-1} - G^{-1} \right),

    where :math:`N_a` is the normal matrix with true edges on axis a. Under the other boundaries the corrections are
    added to the root of ``G⁻¹``, and G is shifted a little. Only the image's corners are left to the iteration. P has
    more columns than rows.

    It is at its best under the ``"unknown"`` boundary, and good for shake, motion or defocus under the ``"zero"`` one.
    Under the mirrored boundaries the corners take many more iterations. The periodic boundary has no edges, so there
    it is the circulant.

    Parameters
    ----------
    K : LinearOperator
        A convolution by a real PSF, a stack of them, or an expression that acts like one. A `KroneckerSum` must come
        from a blur. A varying blur is represented by its mean PSF, and pixel weights by their mean.
    damp : float
        The regularisation parameter, at least 0.
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those, default "identity"
        The operator L. The members of a list are stacked.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Raises
    ------
    TypeError
        If K has no PSF, or a complex one.
    ValueError
        If the set-up would not fit in memory, or would take far longer than a solve, as for a PSF that is nearly as
        wide as the image.

    See Also
    --------
    Preconditioner : The members that all preconditioners share.
    CirculantPreconditioner : The circulant without the corrections.

    Notes
    -----
    For a PSF t pixels wide on an image of side n, it takes the memory of about ``7t²/n`` images under the zero
    boundary, and of ``19t²/n`` under the mirrored ones.

    Examples
    --------
    >>> import kronprec as kp
    >>> problem = kp.gallery.problem("shake", (96, 128), scene="landscape", boundary="unknown")
    >>> P = kp.EdgePreconditioner(problem.K, 0.02)
    >>> kp.pcgls(problem.K, problem.b, P).iterations <= 20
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
        """Build it for a normal operator whose structure has been detected.

        :meta private:
        """
        P = cls.__new__(cls)
        cls._build(P, N)
        return P

    def _build(self, N: Normal) -> None:
        check_setup(N, _IMAGES)
        if N.data.complex_blur is not None:
            raise TypeError("K's PSF must be real for its edges to be corrected. Use preconditioner(K, damp).")
        if not N.blurs:
            given = type(getattr(N.K, "wrapped", N.K)).__name__
            raise TypeError(
                "K must be made of blurs, or be the decomposition of one, for its edges to be known; this "
                f"{given} has no PSF. Use preconditioner(K, damp)."
            )
        shift = 0.0 if N.boundary in ("periodic", "unknown") else corner_shift(N)
        self.edges = _edges(N, shift)
        self._recipe = (N.blurs, N.damp, N.penalty)
        details = f"a circulant corrected along the edges, for the {N.boundary} boundary"
        circulant = N.boundary == "periodic"
        traits = Traits(
            "EdgePreconditioner", details, square=circulant, mixed_precision=self.edges.mixed_precision, shift=shift
        )
        super().__init__(Target.of(N), traits, (self.edges.columns,))

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, *self._recipe

    def restore(self, *data: Any) -> None:
        target, traits, blurs, damp, penalty = data
        K = pylops.VStack(blurs) if len(blurs) > 1 else blurs[0]
        description = Description(StructureDetector(K), blurs[0].dims, target.data_dims)
        N = Normal(description, damp, penalty, target.regularizer)
        self.edges = _edges(N, traits.shift)
        self._recipe = (blurs, damp, penalty)
        super().__init__(target, traits, (self.edges.columns,))

    @property
    def nbytes(self) -> int:
        """The bytes in the arrays that it holds."""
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
        return StripEdges(N.dims, P.factor_dims, P.gains.array, P.gains.array, [], P.traits.mixed_precision)
    if N.boundary == "unknown":
        return single_frame_edges(N) if len(N.blurs) == 1 else frame_edges(N)
    return FixedEdges(N, shift)
