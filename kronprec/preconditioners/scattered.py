"""The rule for many scattered points, read from a grid whose values are a Kronecker product R of the unknowns.

For the interpolation A, ``T = AᵀWA`` is a stencil: an image of weights for each offset between two nodes. It is formed
once. Then neither a product with ``RᵀTR`` nor a corner of it takes any longer for more points.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec.operators.base import Operator, Weighted
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import unraveled
from kronprec.preconditioners.base import Choice, Choose, Target
from kronprec.preconditioners.corner import DenseCorner
from kronprec.preconditioners.spectral import SpectralPreconditioner
from kronprec.preconditioners.weighted import RankDoubling, Rotated
from kronprec.structure.detector import StructureDetector
from kronprec.structure.expression import factors, product_of
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS
from kronprec.structure.sampling import Sampling

#: The stencil may have this many offsets, as cubic interpolation on a plane has. Each takes an image.
_MOST_OFFSETS = 49


def scattered_points(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule. Each row of A may have a weight, or be left out."""
    scale, (*left, R) = factors(N.K)
    if not (left and isinstance(R, KroneckerSum) and len(R.factors) == 1 and R.dims == N.dims):
        return None
    if N.dtype.kind == "c" or len(N.dims) == 1 or max(N.dims) > LONGEST_AXIS or N.data.parts or not N.penalty.summands:
        return None
    *weighting, A = left
    weights: NDArray | float = abs(scale) ** 2
    if weighting:
        selection = N.data.detector.probe(product_of(weighting)).selection
        if selection is None:
            return None
        weights = selection.weights(weights)
    sampling = Sampling.find(A, R.dimsd)
    stencil = None if sampling is None else _stencil(sampling, weights)
    if stencil is None:
        return None
    form = StencilForm(R, stencil)
    return lambda N: StencilDoubling(N, form, n_rhs).first(), "K interpolates a Kronecker product at scattered points"


def _stencil(A: Sampling, weights: NDArray | float) -> NDArray | None:
    """Return ``Z[δ₀, i₀, δ₁, i₁, …]``, T's entry in row i and column ``i + δ − radius``; or None if it is too wide."""
    indices = unraveled(A.nodes.T, A.dims)
    radii = [int(np.max(at.max(axis=0) - at.min(axis=0))) for at in indices]
    if math.prod(2 * radius + 1 for radius in radii) > _MOST_OFFSETS:
        return None
    shape = list(itertools.chain(*((2 * radius + 1, size) for radius, size in zip(radii, A.dims, strict=True))))
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    # An entry's place in Z is a part from its row's node plus one from its column's.
    by_column = sum(at * stride for at, stride in zip(indices, strides[::2], strict=True))
    by_row = sum(at * stride for at, stride in zip(indices, strides[1::2], strict=True)) - by_column
    by_row += np.dot(radii, strides[::2])
    shares = np.ascontiguousarray(A.shares.T)
    Z = np.zeros(math.prod(shape))
    for places, share in zip(by_row, shares * weights, strict=True):
        Z += np.bincount((places + by_column).ravel(), (share * shares).ravel(), len(Z))
    return Z.reshape(shape)


class StencilForm(Operator, kind="stencil form"):
    """``RᵀTR``, which stands for KᵀK."""

    R: KroneckerSum
    stencil: NDArray

    def __init__(self, R: KroneckerSum, stencil: NDArray) -> None:
        super().__init__(R.dims, R.dims, np.float64)
        self.R = R
        self.stencil = stencil

    def stored(self) -> tuple[object, ...]:
        return self.R, self.stencil

    @cached_property
    def _T(self) -> sp.dia_array:
        sides = self.stencil.shape[::2]
        strides = [math.prod(self.R.dimsd[axis + 1 :]) for axis in range(len(sides))]
        images = np.moveaxis(self.stencil, range(0, 2 * len(sides), 2), range(len(sides))).reshape(*sides, -1)
        # SciPy indexes a diagonal by its columns, which for a symmetric T is the opposite diagonal by its rows.
        diagonals: dict[int, NDArray | float] = defaultdict(float)
        for at in np.ndindex(*sides):
            diagonals[np.dot(np.array(sides) // 2 - at, strides)] += images[at]
        return sp.dia_array((list(diagonals.values()), list(diagonals)), (self.R.shape[0],) * 2)

    def _forward(self, X: NDArray) -> NDArray:
        Y = self._T @ self.R.apply_flat(X).T
        return self.R.apply_flat(Y.T, adjoint=True).reshape(X.shape)

    _backward = _forward


class StencilDoubling(RankDoubling):
    """The corners of such an N. Their costs are in iterations on the form, which are those of a grid with weights."""

    band_cost = math.inf

    def __init__(self, N: Normal, form: StencilForm, n_rhs: int) -> None:
        # With each row of the stencil lumped on its node, N is that of such a grid, and is no smaller.
        Z = form.stencil
        lumped = Weighted(form.R, np.sqrt(np.abs(Z).sum(axis=tuple(range(0, Z.ndim, 2)))))
        super().__init__(
            replace(N, data=replace(N.data, detector=StructureDetector(lumped), dimsd=lumped.dimsd)), n_rhs
        )
        self._target = Target.of(N)
        self._form = form

    @cached_property
    def rotated(self) -> Rotated:
        return Rotated(self.N, self._form.stencil)

    def step(self, corner: DenseCorner, rank: int) -> SpectralPreconditioner:
        return super().step(corner, rank).with_target(**vars(self._target)).with_traits(form=self._form)
