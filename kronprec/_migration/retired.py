"""Old operators whose products today's classes cannot give.

Formats 1 to 3 stored the edge preconditioner by its arrays, which lack the PSF, so it cannot be built again. Format 4's
approximate inverse did not equilibrate K.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._migration.record import Record, arrays, kind_of
from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.factors import solve_banded_triangle
from kronprec.operators.base import Precisions, flatten, pieces
from kronprec.operators.products import Matrix, Term
from kronprec.preconditioners.base import Preconditioner, Target, Traits
from kronprec.preconditioners.edge.fixed import FixedEdges
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.edge.seam import Seam
from kronprec.preconditioners.edge.toeplitz import ToeplitzInverses
from kronprec.preconditioners.edge.unknown import Band, Strip, StripEdges
from kronprec.preconditioners.square.inverse import ApproximateInverse, Equilibrated


class UnscaledInverse(ApproximateInverse, kind="approximate inverse of format 4"):
    """The inverse that is built for K in the units that it was given in."""

    def _system(self, terms: list[Term], matrix: Matrix | None) -> Equilibrated:
        return Unscaled(self.dims, terms, matrix)


class Unscaled(Equilibrated):
    """K as it is."""

    def _scale_axes(self) -> None:
        pass

    def _scale_entries(self) -> None:
        pass


class StoredEdgePreconditioner(EdgePreconditioner, kind="edge preconditioner of formats 1 to 3"):
    """It applies what was stored, and stores the same again."""

    record: Record

    def __init__(self, target: Target, traits: Traits, record: Record) -> None:
        self.record = record
        self.edges = _revived(record, target.dims)
        Preconditioner.__init__(self, target, traits, (self.edges.columns,))

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.record

    def restore(self, *data: Any) -> None:
        StoredEdgePreconditioner.__init__(self, *data)


def _revived(record: Any, image: Shape) -> Any:
    """Return the object that applies a record's arrays."""
    if isinstance(record, list):
        return [_revived(each, image) for each in record]
    kind = kind_of(record)
    if kind == "Precisions":
        return Precisions(arrays(record))
    if kind == "NoEdges":
        P = record.P
        return StripEdges(image, P.factor_dims, P.gains.array, P.gains.array, [], P.traits.mixed_precision)
    if not kind:
        return record
    cls, defaults = _CLASSES[kind]
    made: Any = object.__new__(cls)
    attributes = {name.lstrip("_"): _revived(value, image) for name, value in vars(record).items()}
    if kind == "Band" and "root" in attributes:
        attributes["factor"] = attributes.pop("root")
    vars(made).update(defaults | attributes)
    return made


class ClosedEdges:
    """``M = P Pᵀ = Σ window · slab⁻¹ · window``, where P's input is one padded image for each axis."""

    mixed_precision = False
    slabs: list["Slab"]
    windows: list[NDArray]
    columns: int

    def inverse(self, S: NDArray) -> NDArray:
        return self.forward(self.backward(S))

    def forward(self, Y: NDArray) -> NDArray:
        images = pieces(Y, (math.prod(slab.shape) for slab in self.slabs))
        parts = (
            window * slab.image(slab.solve(fourier.spectrum(piece.reshape(len(Y), *slab.shape), slab.grid), "C"))
            for slab, window, piece in zip(self.slabs, self.windows, images, strict=True)
        )
        return np.sum(list(parts), axis=0, dtype=Y.dtype)

    def backward(self, X: NDArray) -> NDArray:
        parts = [
            flatten(fourier.signal(slab.solve(slab.spectrum(window * X), "N"), slab.grid, slab.grid))
            for slab, window in zip(self.slabs, self.windows, strict=True)
        ]
        return np.hstack(parts, dtype=X.dtype)


class Slab:
    """The Cholesky factor C of the normal matrix with true edges along `axis`, which comes first in its arrays."""

    axis: int
    #: Whether there is no other axis.
    alone: bool
    sizes: Shape
    grid: Shape
    shape: Shape
    factor: NDArray

    def spectrum(self, X: NDArray) -> NDArray:
        """Transform images along the other axes."""
        return fourier.spectrum(np.moveaxis(X, self.axis + 1, 1).reshape(len(X), -1, *self.sizes), self.grid)

    def image(self, Z: NDArray) -> NDArray:
        """Invert `spectrum`."""
        X = fourier.signal(Z, self.grid, self.sizes)
        return X[..., 0] if self.alone else np.moveaxis(X, 1, self.axis + 1)

    def solve(self, Z: NDArray, transpose: str) -> NDArray:
        """Apply C⁻¹ for ``"N"``, or C⁻ᴴ for ``"C"``."""
        lines = np.moveaxis(Z, 1, -1)
        solution = solve_banded_triangle(self.factor, flatten(lines).T, adjoint=transpose == "C")
        return np.moveaxis(solution.T.reshape(lines.shape), -1, 1)


#: The class of each record, and the attributes that were added to it later.
_CLASSES: dict[str, tuple[type, dict[str, Any]]] = {
    "Band": (Band, {}),
    "ClosedEdges": (ClosedEdges, {}),
    "FixedEdges": (FixedEdges, {"spectral": False}),
    "OpenEdges": (StripEdges, {"spectral": False}),
    "Seam": (Seam, {"active": slice(None)}),
    "Slab": (Slab, {}),
    "Strip": (Strip, {}),
    "StripEdges": (StripEdges, {"spectral": False}),
    "ToeplitzInverses": (ToeplitzInverses, {"dtype": np.complex128, "dense": None}),
}
