"""The weight of each prior, from the damp that the nearest quadratic regulariser would get.

That damp d is the noise σ over the typical size s of what is penalised. A Laplace density of the same size gives the
weight ``σ²/s = σ·d``, up to a factor that each prior states.
"""

import math
from dataclasses import dataclass

from kronprec.structure.priors import Prior

#: How far bounds may lower the damp. Set by hand, on the star fields of the benchmark ``priors``.
_BOUNDED = 0.08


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

    def weight(self, prior: Prior | None) -> float:
        """Return the damp for this prior, or for the quadratic penalty."""
        if prior:
            return prior.weight * self.noise * self.damp / self.variance
        # Pixels at a bound cannot carry noise. Where they hem the sources in, much less damp is needed.
        return self.damp / math.sqrt(self.variance) * _BOUNDED ** min(self.held / 0.45, 1)
