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
from kronprec.preconditioners.choice.forecasts import edge_costs
from kronprec.preconditioners.choice.rules import choose_preconditioner
from kronprec.preconditioners.deferred import resolved
from kronprec.preconditioners.edge.preconditioner import EdgePreconditioner
from kronprec.preconditioners.masked import with_mask
from kronprec.solvers.admm.splitting import Split
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Blend, Differences, Penalty


class Metric:
    """Approximates the inverse of the x-step's matrix, for data of these `variances`."""

    P: Preconditioner
    on_edges = False

    def __init__(self, K: Operator, N: Normal, weights: NDArray | None, variances: Any) -> None:
        self.N, self.seen = N, None if weights is None else weights > 0
        #: The mean weight, and ω over it.
        self.unit = float(np.mean(1 / variances))
        self.field: Any = 1.0
        if np.ndim(variances) and N.blurs:
            # A source's weight lies between the mean of its pixels' weights, and one over their mean variance.
            relative = self.unit * variances
            weight, variance = (np.abs(product(K, x, True)) + 1e-3 * N.norm for x in (1 / relative, relative))
            self.field = np.sqrt(weight / variance).reshape(N.dims)
        self.scale = self.field**-0.5 if np.ndim(self.field) else None
        #: None where the edge preconditioner does not apply, or uneven weights would hide what it gains.
        self.edge_costs = edge_costs(N) if self.scale is None else None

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
        # The x-steps add up to about three solves. Where `sharpen` can still mend a cheap choice, it counts on two.
        P = EdgePreconditioner.of(N) if self.on_edges else choose_preconditioner(N, 2 if self.edge_costs else 3)
        # ADMM takes tens of x-steps, each of which a dear preconditioner spares as many iterations.
        P = resolved(P)
        self.on_edges = isinstance(P, EdgePreconditioner) and self.edge_costs is not None
        self.P = P if self.seen is None else with_mask(P, N, self.seen)

    def sharpen(self, spent: int) -> bool:
        """Turn to the edge preconditioner once the extra steps `spent` match its set-up. Tell whether to build."""
        if self.edge_costs is None or spent < self.edge_costs[1] or self.on_edges:
            return False
        self.on_edges = True
        return True

    def _penalty(self, space: str) -> Penalty:
        return Differences(self.N.dims, int(space == "differences"))

    def __call__(self, gradient: NDArray) -> NDArray:
        stack = (gradient if self.scale is None else self.scale * gradient)[None]
        stack = stack if self.P.single else stack.astype(np.result_type(stack.dtype, np.float64), copy=False)
        direction = self.P.precondition(stack)[0].astype(gradient.dtype, order="C")
        return direction if self.scale is None else np.multiply(direction, self.scale, out=direction)
