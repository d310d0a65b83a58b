"""One problem, and the controls of its solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import Operator, Weighted
from kronprec.preconditioners.base import Preconditioner
from kronprec.priors.objective import Objective
from kronprec.structure.normal import Normal


@dataclass(frozen=True)
class Task:
    """`b` has the shape ``K.dimsd`` and no NaN; where the weight is 0, it holds a guess."""

    K: Operator
    b: NDArray
    weights: NDArray | None
    objective: Objective
    #: The preconditioner of the quadratic problem, if it is at hand.
    P: Preconditioner | None = None
    #: The normal operator without weights, if it has been read.
    read: Normal | None = None

    def normal(self, damp: float) -> Normal:
        """Return the normal operator of the weighted problem, with the nearest quadratic regulariser."""
        if self.read and self.weights is None:
            return replace(self.read, damp=damp)
        K = self.K if self.weights is None else Weighted(self.K, np.sqrt(self.weights))
        shapes = (self.read.dims, self.read.dimsd) if self.read else ()
        return Normal.read(K, damp, self.objective.smoothing(), *shapes)


@dataclass(frozen=True)
class Controls:
    """When to stop, and whom to tell."""

    x0: NDArray | None = None
    rtol: float | None = None
    maxiter: int | None = None
    #: For a quadratic objective, in place of `rtol`: how far this part of the image may be from its converged value.
    settled: tuple[float, tuple[slice, ...]] | None = None
    callback: Callable[[NDArray], Any] | None = None
    #: Is given the iteration, the residual's norm, and what `rtol` bounds.
    monitor: Callable[[int, float, float], None] | None = None
    progress: Callable[[float], None] | None = None
