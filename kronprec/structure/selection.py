"""Operators whose every output is a multiple of one input: diagonals, masks, restrictions, pads, flips and shifts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec.kronecker.expansion import all_terms, sketched_terms
from kronprec.kronecker.products import Term, outer


@dataclass(frozen=True)
class Selection:
    """``y = scale · x[source]`` on flat vectors, where x has `size` entries."""

    source: NDArray
    scale: NDArray
    size: int

    def weights(self, outer_weights: Any) -> NDArray:
        """Return the diagonal of ``Sᵀ W S``, which is all of it."""
        return np.bincount(self.source, outer_weights * np.abs(self.scale) ** 2, self.size)

    def lines(self, dims: Shape, dimsd: Shape) -> list[NDArray] | None:
        """Return the source of each output along each axis, or None if the axes do not select independently."""
        used = self.scale != 0
        outputs, inputs = np.nonzero(used.reshape(dimsd)), np.unravel_index(self.source[used], dims)
        lines = [np.zeros(size, np.intp) for size in dimsd]
        for line, output, source in zip(lines, outputs, inputs, strict=True):
            line[output] = source
            if not np.array_equal(line[output], source):
                return None
        return lines

    def terms(self, lines: list[NDArray], dims: Shape, most: int, rtol: float) -> list[Term]:
        """Return one Kronecker term for each rank-one term of the scale."""
        scale = self.scale.reshape([len(line) for line in lines])
        sketch = scale.ndim == 2 and most + 4 < min(scale.shape)
        found = sketched_terms(scale, most + 4, passes=1) if sketch else all_terms(scale)
        return [
            tuple(
                sp.csr_array((weight ** (1 / len(dims)) * rows[index], line, np.arange(len(line) + 1)), (len(line), n))
                for rows, line, n in zip(found.vectors, lines, dims, strict=True)
            )
            for index, weight in enumerate(found.weights[: found.count(most, rtol)])
        ]


def marginals(weights: NDArray) -> tuple[list[NDArray], float]:
    """Return a vector for each axis whose product has the weights' means along it, and its relative error."""
    axes, mean = range(weights.ndim), float(weights.mean()) or 1.0
    share = mean ** (1 / weights.ndim - 1)
    vectors = [share * weights.mean(axis=tuple(other for other in axes if other != axis)) for axis in axes]
    return vectors, math.sqrt(np.square(outer(vectors) - weights).sum() / (np.square(weights).sum() or 1.0))
