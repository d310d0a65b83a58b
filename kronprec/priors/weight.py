"""The weight of each prior, from the damp that the nearest quadratic regulariser would get.

That damp d is the noise σ over the typical size s of what is penalised. A Laplace density of the same size gives the
weight ``σ²/s = σ·d``, up to a factor. The factors are fitted on the photographs and the star fields of
``benchmarks/priors.py``, which refits them.
"""

import math
from dataclasses import dataclass

from kronprec.priors.objective import Objective

FACTORS = {"tv": 1.5, "l1": 5.0, "bounds": 0.08}


@dataclass(frozen=True)
class Strength:
    """What the data says of the regularisation, with all its pixels weighted alike."""

    damp: float
    #: The deviation of the noise.
    noise: float
    #: The mean variance that the data term assumes, by which it is in effect divided.
    variance: float = 1.0
    #: The share of the pixels round the sources that the bounds would have to move.
    held: float = 0.0

    @property
    def quadratic(self) -> float:
        """The damp of a quadratic penalty beside the weighted data term."""
        return self.damp / math.sqrt(self.variance)

    def weight(self, objective: Objective) -> float:
        """Return the damp for the objective."""
        if objective.name in FACTORS:
            return FACTORS[objective.name] * self.noise * self.damp / self.variance
        # Pixels at a bound cannot carry noise. Where they hem the sources in, much less damp is needed.
        return self.quadratic * FACTORS["bounds"] ** min(self.held / 0.45, 1)
