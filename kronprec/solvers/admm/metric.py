"""The preconditioner of ADMM's x-step.

Under Poisson noise a pixel's weight is one over its brightness, which spans decades. If each split's ρ follows the same
field ω, the normal matrix is close to ``√ω (KᴴK + ρ LᴴL) √ω``, and the usual preconditioner serves, once scaled.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import Operator, product
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner
from kronprec.preconditioners.choice.review import Series
from kronprec.solvers.admm.splitting import Split
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Blend, Differences, Penalty


class Metric:
    """Approximates the inverse of the x-step's matrix, for data of these `variances`."""

    P: Preconditioner

    def __init__(self, K: Operator, N: Normal, weights: NDArray | None, variances: Any) -> None:
        self.N = N
        #: The mean weight, and ω over it.
        self.unit = float(np.mean(1 / variances))
        self.field: Any = 1.0
        if np.ndim(variances) and N.blurs:
            # A source's weight lies between the mean of its pixels' weights, and one over their mean variance.
            relative = self.unit * variances
            weight, variance = (np.abs(product(K, x, True)) + 1e-3 * N.norm for x in (1 / relative, relative))
            self.field = np.sqrt(weight / variance).reshape(N.dims)
        self.scale = self.field**-0.5 if np.ndim(self.field) else None
        self.series = Series(N, None if weights is None else weights > 0, even=self.scale is None)

    def build(self, smoothing: tuple[float, Penalty] | None, splits: list[Split]) -> None:
        """Set up for the quadratic penalty and the splits' present ρ."""
        parts = [(math.sqrt(split.level), self._penalty(split.space)) for split in splits]
        if smoothing and parts and isinstance(smoothing[1], Differences) and smoothing[1] == parts[0][1]:
            parts[0] = math.hypot(smoothing[0], parts[0][0]), parts[0][1]
        elif smoothing:
            parts.append(smoothing)
        # With neither a penalty nor a bound, a little damp keeps the preconditioner from amplifying without limit.
        parts = parts or [(1e-2 * self.N.norm * math.sqrt(self.unit), self._penalty("image"))]
        damp = math.hypot(*(factor for factor, _ in parts))
        penalty = parts[0][1] if len(parts) == 1 else Blend(tuple((factor / damp, L) for factor, L in parts))
        N = replace(self.N, damp=damp / math.sqrt(self.unit), penalty=penalty)
        self.P = IdentityPreconditioner.of(N)  # Let go of the last one, as two at once would be the peak of memory.
        self.P = self.series.build(N)

    def _penalty(self, space: str) -> Penalty:
        return Differences(self.N.dims, int(space == "differences"))

    def __call__(self, gradient: NDArray) -> NDArray:
        stack = (gradient if self.scale is None else self.scale * gradient)[None]
        stack = stack if self.P.single else stack.astype(np.result_type(stack.dtype, np.float64), copy=False)
        direction = self.P.precondition(stack)[0].astype(gradient.dtype, order="C")
        return direction if self.scale is None else np.multiply(direction, self.scale, out=direction)
