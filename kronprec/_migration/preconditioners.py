"""Today's preconditioners from the attributes of old ones.

Each keeps its shape, so that a stored y still gives its x. So a square one is not refused as SciPy's M.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
from numpy.typing import NDArray

from kronprec._migration.objects import made, penalty
from kronprec._migration.record import Attributes, Converter
from kronprec._migration.retired import StoredEdgePreconditioner
from kronprec.operators.products import by_axis
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner, Target, Traits
from kronprec.preconditioners.bases import CosineBasis, FourierBasis, KroneckerBasis, ScaledBasis, SpectralBasis
from kronprec.preconditioners.border import BorderPreconditioner
from kronprec.preconditioners.cholesky import BandedTriangle, CholeskyPreconditioner, DenseTriangle
from kronprec.preconditioners.combinators import BlockDiagonalPreconditioner, DualPreconditioner, ProductPreconditioner
from kronprec.preconditioners.corner import Corner, SparseCorner
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.fast_diagonalization import PencilAxis, fast_diagonalization, fit_bases
from kronprec.preconditioners.spectral import BlockSpectralPreconditioner, SpectralPreconditioner
from kronprec.preconditioners.transforms import CirculantPreconditioner, cosine_preconditioner
from kronprec.preconditioners.tsvd import TSVDPreconditioner
from kronprec.structure.description import Description
from kronprec.structure.detector import StructureDetector
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import scaled
from kronprec.svd.approximate import Method

#: What they kept of their own set-up, and no longer need.
_DERIVED = "exact division diagonalized grid gain norm term_count remainder error mixes successor"


def _target(old: Attributes) -> Target:
    dims = old.get("dimsd") or old.recipe[0][0].dims
    L = penalty(old.get("penalty", "L"), dims)
    return Target(old.damp, old.regularizer, L, dims, old.get("data_dims", default=dims), old.dtype)


def _traits(old: Attributes, name: str, exact: bool = False) -> Traits:
    old.drop(*_DERIVED.split())
    return Traits(
        name,
        "as an earlier release built it",
        old.get("reason", default=""),
        square=True,
        mixed_precision=old.get("single", default=False),
        exact=old.get("inverts", default=exact),
        unit_diagonal=old.get("balanced", default=False),
        least=old.get("least", default=0.0),
        shift=old.get("shift", default=0.0),
        plain_condition=old.get("plain_condition", default=math.inf),
    )


def _from_recipe(old: Attributes, build: Callable[..., Preconditioner]) -> Preconditioner:
    """Build again what format 4 stored as its sources, and give it the old target and traits."""
    sources, damp, L, options = old.recipe
    K = pylops.VStack(sources) if len(sources) > 1 else sources[0]
    built = build(
        Normal(Description(StructureDetector(K), sources[0].dims, old.data_dims), damp, L, old.regularizer), *options
    )
    traits = replace(_traits(old, built.traits.name), details=built.traits.details, shift=built.traits.shift)
    restored = object.__new__(type(built))
    restored.restore(_target(old), traits, *built.stored()[2:])
    return restored


def _spectral(old: Attributes, name: str, basis: SpectralBasis, corner: Corner | None = None) -> Preconditioner:
    weights = old.weights if corner is None else old.weights.reshape(old.dimsd)
    return SpectralPreconditioner(_target(old), _traits(old, name), basis, weights, corner)


def _tsvd_again(N: Normal, rank: int = 0, method: Method = "reordering", terms: int | None = None) -> Preconditioner:
    P = object.__new__(TSVDPreconditioner)
    P._build(N, rank, method, terms)
    return P


def _tsvd(old: Attributes) -> Preconditioner:
    if old.get("recipe"):
        return _from_recipe(old, _tsvd_again)
    corner = old.get("corner")
    if isinstance(corner, tuple):  # Up to format 3 it held its columns' indices, and C⁻ᵀ.
        columns, inverse = corner
        corner = made("dense corner", np.ravel_multi_index(columns, old.dims), [(inverse[:, :0], inverse.T)])
    active = old.get("active", "felt")
    box = tuple(V.shape[1] for V in active) if old.flat else None
    old.drop("excess")
    basis = KroneckerBasis(old.dimsd, old.get("bases", "V"))
    spectral = _target(old), _traits(old, "TSVDPreconditioner"), basis, old.weights, corner, box
    return made("TSVDPreconditioner", *spectral, old.rank, old.method, old.terms)


def _circulant(old: Attributes) -> Preconditioner:
    if old.get("recipe"):
        return _from_recipe(old, CirculantPreconditioner.of)
    basis = FourierBasis(old.dims, old.dimsd, old.get("mixes", default=False))
    return made(
        "CirculantPreconditioner", _target(old), _traits(old, "CirculantPreconditioner"), basis, old.weights, None
    )


def _cosine(old: Attributes) -> Preconditioner:
    if old.get("recipe"):
        return _from_recipe(old, cosine_preconditioner)
    old.drop("bases")
    basis = CosineBasis(old.dimsd, old.type)
    return _spectral(old, "CosinePreconditioner", basis if old.ends is None else ScaledBasis(old.ends, basis))


class ShiftedAxis(PencilAxis):
    """Format 4 shifted by a share of the greatest entry. Where eigenvalues coincide, that decides the basis."""

    def factor(self, mean_slice: NDArray) -> NDArray:
        mean_slice.flat[:: self.size + 1] += 1e-13 * mean_slice.diagonal().max()
        return np.linalg.cholesky(mean_slice)


def _pencil_again(N: Normal, bases: Sequence[NDArray] = (), *options: Any) -> Preconditioner:
    if bases:
        return fast_diagonalization(N, bases, *options)
    squares = options[1] if options else N.squares() + scaled(N.damp, N.penalty.squares)
    axes = [ShiftedAxis(factors) for factors in zip(*map(by_axis, squares), strict=True)]
    fit_bases(axes, [axis for axis in axes if not axis.solve_alone()])
    return fast_diagonalization(N, [axis.basis for axis in axes], *options)


def _pencil(old: Attributes) -> Preconditioner:
    if old.get("recipe"):
        return _from_recipe(old, _pencil_again)
    old.drop("terms")
    bases = old.get("bases", "V")
    if isinstance(bases, dict):  # Format 2 counted the axes of a stack.
        bases = [bases.get(axis + 1) for axis in range(len(old.dimsd))]
    return _spectral(old, "PencilPreconditioner", KroneckerBasis(old.dimsd, bases))


def _corner(old: Attributes) -> Preconditioner:
    old.drop("bases")
    return _spectral(old, "CornerPreconditioner", old.basis.basis, old.corner)


def _holes(old: Attributes) -> Preconditioner:
    corner = SparseCorner(old.pixels, old.block)
    basis = KroneckerBasis(old.dimsd, [None] * len(old.dimsd))
    weights = old.weights.reshape(old.dimsd)
    traits = _traits(old, "HolePreconditioner")
    return SpectralPreconditioner(_target(old), traits, basis, weights, corner if len(old.pixels) else None)


def _columns(old: Attributes) -> Preconditioner:
    old.drop("terms")
    axes = tuple(axis for axis in range(len(old.dimsd)) if axis != old.axis)
    basis = KroneckerBasis(tuple(map(len, old.V)), old.V)
    return BlockSpectralPreconditioner(_target(old), _traits(old, "ColumnPreconditioner"), basis, axes, old.roots.mT)


def _frequencies(old: Attributes) -> Preconditioner:
    axes = tuple(axis - 1 for axis in old.axes)
    lengths = tuple(old.dimsd[axis] for axis in axes)
    basis = FourierBasis(lengths, lengths, not old.real)
    return BlockSpectralPreconditioner(_target(old), _traits(old, "FrequencyPreconditioner"), basis, axes, old.roots)


def _banded(old: Attributes) -> Preconditioner:
    triangle = BandedTriangle(old.factor, old.get("order"))
    return CholeskyPreconditioner(_target(old), _traits(old, "BandedPreconditioner", exact=True), triangle)


def _dense(old: Attributes) -> Preconditioner:
    traits = _traits(old, "DensePreconditioner", exact=True)
    return CholeskyPreconditioner(_target(old), traits, DenseTriangle(old.factor))


def _border(old: Attributes) -> Preconditioner:
    old.drop("rows")
    return BorderPreconditioner(_target(old), _traits(old, "BorderPreconditioner"), old.pencil, old.roots)


def _change_of_basis(old: Attributes) -> Preconditioner:
    return ProductPreconditioner(_target(old), _traits(old, "BasisPreconditioner"), old.gram**-0.5, old.W.H, old.inner)


def _inverse(old: Attributes) -> Preconditioner:
    inner = IdentityPreconditioner(_target(old), _traits(old, "IdentityPreconditioner"))
    return ProductPreconditioner(_target(old), _traits(old, "InversePreconditioner"), 1.0, old.inverse, inner)


def _dual(old: Attributes) -> Preconditioner:
    return DualPreconditioner(_target(old), _traits(old, "DualPreconditioner"), old.operator, old.inner, old.rest)


def _edge(old: Attributes) -> Preconditioner:
    if old.get("recipe"):
        return _from_recipe(old, EdgePreconditioner.of)
    old.drop("boundary")
    return StoredEdgePreconditioner(_target(old), _traits(old, "EdgePreconditioner"), old.edges)


CONVERTERS: dict[str, Converter] = {
    "BandedPreconditioner": _banded,
    "BasisPreconditioner": _change_of_basis,
    "BlockPreconditioner": lambda old: BlockDiagonalPreconditioner(
        _target(old), _traits(old, "BlockPreconditioner"), old.blocks
    ),
    "BorderPreconditioner": _border,
    "CirculantPreconditioner": _circulant,
    "ColumnPreconditioner": _columns,
    "Corner": lambda old: made("dense corner", old.columns, old.panels),
    "CornerPreconditioner": _corner,
    "CosinePreconditioner": _cosine,
    "DensePreconditioner": _dense,
    "DualPreconditioner": _dual,
    "EdgePreconditioner": _edge,
    "FramePreconditioner": _border,
    "FrequencyPreconditioner": _frequencies,
    "HolePreconditioner": _holes,
    "IdentityPreconditioner": lambda old: IdentityPreconditioner(_target(old), _traits(old, "IdentityPreconditioner")),
    "InversePreconditioner": _inverse,
    "PencilPreconditioner": _pencil,
    "TSVDPreconditioner": _tsvd,
}
