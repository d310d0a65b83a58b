"""Exact solves on a patch at each of an image's four corners, where the corrections along two edges meet."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.factors import cholesky
from kronprec.operators.base import Precisions, flatten
from kronprec.operators.blur import BlurOperator
from kronprec.operators.blur_terms import axis_blurs
from kronprec.operators.expansion import all_terms
from kronprec.operators.products import by_axis, dense, triangular_inverse
from kronprec.preconditioners.edge.rim import rim_depth
from kronprec.preconditioners.edge.seam import ends
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences


class CornerPatches:
    """The four patches of this shape, whose pixels R selects, and the factor C of ``RᵀNR = C Cᵀ``.

    They must be out of each other's reach, which makes C block diagonal. N's rows for them come from a *miniature*: the
    image without the lines that are out of their reach.
    """

    def __init__(self, N: Normal, shape: Shape) -> None:
        (K,) = N.blurs
        kept = [ends(axis.size, side + rim_depth(axis)) for axis, side in zip(K.axes, shape, strict=True)]
        dims = tuple(map(len, kept))
        self.blur = BlurOperator(K.kernel, dims, K.boundary, center=[axis.after for axis in K.axes])
        self.damp = N.damp
        self.penalty = Differences(dims, int(N.penalty.name == "gradient"))
        #: The miniature's pixels in the image, and each patch's in the miniature, as flat indices.
        self.miniature = np.ravel_multi_index(np.ix_(*kept), N.dims)
        windows = list(itertools.product(*[(slice(side), slice(-side, None)) for side in shape]))
        indices = np.arange(self.miniature.size).reshape(dims)
        self.pixels = np.array([indices[window].ravel() for window in windows])

        terms = all_terms(self.blur.kernel)
        data = axis_blurs(terms, terms.count(None, 0.0), self.blur.axes)
        penalty = [[np.array(list(map(dense, each))) for each in by_axis(square)] for square in self.penalty.squares]
        squares = [data, *([N.damp * A, B] for A, B in penalty)]
        blocks = (_normal_block(squares, window) for window in windows)
        #: Each patch's C⁻¹.
        self.inverses = Precisions(np.array([triangular_inverse(cholesky(block)) for block in blocks]))

    def forward(self, X: NDArray, Y: NDArray) -> NDArray:
        """Return ``x + R C⁻ᵀ(y − C⁻¹RᵀNx)`` as flat rows. This may overwrite x."""
        rows = flatten(X)
        inverses = self.inverses.like(X)
        residuals = flatten(self._normal_product(rows[:, self.miniature]))[:, self.pixels]
        Z = Y.reshape(residuals.shape) - _times(inverses, residuals)
        rows[:, self.miniature.take(self.pixels)] += _times(inverses.mT, Z)
        return rows

    def backward(self, X: NDArray) -> tuple[NDArray, NDArray]:
        """Apply the transpose of `forward`."""
        rows = flatten(X).copy()
        inverses = self.inverses.like(X)
        Y = _times(inverses, rows[:, self.miniature.take(self.pixels)])
        solved = np.zeros((len(X), *self.miniature.shape), X.dtype, like=X)
        flatten(solved)[:, self.pixels] = _times(inverses.mT, Y)
        rows[:, self.miniature] -= self._normal_product(solved)
        return rows.reshape(X.shape), flatten(Y)

    def _normal_product(self, X: NDArray) -> NDArray:
        data = self.blur.apply_real(self.blur.apply_real(X), adjoint=True)
        return data + self.damp**2 * self.penalty.gram(X)


def _times(matrices: NDArray, Z: NDArray) -> NDArray:
    """Multiply each patch's values, in each member of a stack, by its matrix."""
    return (np.ascontiguousarray(Z.swapaxes(0, 1), like=Z) @ matrices.mT).swapaxes(0, 1)


def _normal_block(squares: Sequence[Sequence[NDArray]], window: Sequence[slice]) -> NDArray:
    """Return the block on a window of ``Σ SᵀS``. Each Kronecker sum S comes as the stacks of its factors Aᵢ and Bᵢ.

    As ``SᵀS = Σᵢⱼ AᵢᵀAⱼ ⊗ BᵢᵀBⱼ``, that is one matrix product, with its entries rearranged.
    """
    grams = []
    for stacks, span in zip(zip(*squares, strict=True), window, strict=True):
        columns = [stack[..., span] for stack in stacks]
        grams.append(np.concatenate([np.concatenate(A.mT[:, None] @ A) for A in columns]))
    block = np.tensordot(grams[0], grams[1], (0, 0)).swapaxes(1, 2)
    return block.reshape(math.prod(block.shape[:2]), -1)
