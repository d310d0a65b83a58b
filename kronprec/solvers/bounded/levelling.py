"""What L-BFGS takes for the inverse Hessian before it has seen any step.

A blur passes a few smooth images far more strongly than all the rest, and they limit the length of every step. They are
the first columns of its Kronecker basis, so a product with a small box of that basis levels them. All of N⁻¹ would
not do: the bounds cut its weak directions off sharply, which makes them strong ones.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import product
from kronprec._threads import inner, tiled_along
from kronprec.blur.operator import BlurOperator
from kronprec.kronecker.products import dense, squared_norms
from kronprec.kronecker.truncation import leading_terms, rough_terms

#: Curvatures are levelled down to this share of the greatest. On seeded blurs, 0.03 and 0.1 took more steps.
_LEVEL = 0.05
#: The most columns along an axis, and the highest level that repays them. Set by hand, from steps timed at 256².
_WIDEST, _USEFUL = 64, 0.3
#: The eigenvectors along an axis of n take the arithmetic of about ten steps where n³ is this many times the pixels.
_CUBIC = 1000


@dataclass(frozen=True)
class Levelling:
    """``E (I + V W Vᵀ) E``, with diagonal E and W, and orthonormal columns V that are a Kronecker product."""

    roots: NDArray
    #: V's factors, if any, and W on their box.
    bases: tuple[NDArray, ...] = ()
    shrinkage: NDArray | float = 0.0
    #: The share of the greatest curvature that is left.
    level: float = 1.0

    @classmethod
    def of(cls, scales: NDArray, K: BlurOperator | None, floor: float) -> "Levelling":
        """`scales` are N's row sums, inverted. The penalty's curvature is the share `floor` of K's greatest."""
        roots = np.sqrt(scales)
        if K is None or max(K.dims) ** 3 > _CUBIC * K.shape[1] or floor > _USEFUL:
            return cls(roots)
        terms = leading_terms(K, rough_terms(K), _LEVEL, rough=True, dtype=np.float64).factors
        bases = [np.linalg.eigh(A.T @ A).eigenvectors[:, ::-1][:, :_WIDEST] for A in map(dense, terms[0])]
        curvatures = squared_norms(terms, bases)
        curvatures /= curvatures.max()
        # The greatest in each slice of the box, along each axis. Where it was cut, the last stands for all beyond.
        peaks = [np.moveaxis(curvatures, axis, 0).reshape(V.shape[1], -1).max(axis=1) for axis, V in enumerate(bases)]
        beyond = [float(peak[-1]) for peak, size in zip(peaks, K.dims, strict=True) if size > _WIDEST]
        level = max(_LEVEL, floor, *beyond)
        if level > _USEFUL:
            return cls(roots)
        box = tuple(slice(np.flatnonzero(peak > level)[-1] + 1) for peak in peaks)
        shrinkage = (level + floor) / (np.maximum(curvatures[box], level) + floor) - 1
        # Long steps in the margin would bend those columns. The root of its scaling did better than all or none.
        coverage = product(K, np.ones(K.dimsd, roots.dtype), adjoint=True).reshape(K.dims)
        roots *= np.maximum(coverage / coverage.max() + floor, level**2) ** 0.25
        columns = tuple(V[:, part].astype(roots.dtype) for V, part in zip(bases, box, strict=True))
        return cls(roots, columns, shrinkage.astype(roots.dtype), (level + floor) / (1 + floor))

    def correction(self, x: NDArray) -> NDArray | None:
        """Return ``V W Vᵀ x``, if there is a V."""
        if not self.bases:
            return None
        x = self.shrinkage * self._coefficients(x)
        for axis in reversed(range(x.ndim)):  # The first comes last, as its rows are the longest.
            x = tiled_along(self.bases[axis], x, axis)
        return x

    def form(self, x: NDArray) -> float:
        """Return ``xᵀ V W Vᵀ x``."""
        if not self.bases:
            return 0.0
        coefficients = self._coefficients(x)
        return inner(coefficients, self.shrinkage * coefficients)

    def _coefficients(self, x: NDArray) -> NDArray:
        for axis, V in enumerate(self.bases):
            x = tiled_along(V.T, x, axis)
        return x
