"""The data terms, as functions of ``Kx``."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from kronprec.solvers.admm.splitting import Split, weighted_square


class Likelihood(Protocol):
    """A data term, whose least possible value is 0."""

    #: The data less the background.
    b: NDArray
    weights: Any
    #: The variance of each pixel of weight 1.
    variances: Any
    #: Its own split, if it is not quadratic.
    split: Split | None

    def value(self, Kx: NDArray) -> float:
        """Return the term."""


@dataclass
class Gaussian:
    """``½ Σ weights·|Kx − b|²``."""

    b: NDArray
    weights: Any
    variances: Any = 1.0
    split: Split | None = None

    def value(self, Kx: NDArray) -> float:
        return weighted_square(Kx - self.b, self.weights) / 2


class Poisson:
    """The deviance ``Σ weights·(m − counts + counts·log(counts/m))``, with ``m = Kx + background``.

    Its curvature is ``weights/m``, so the split's ρ is that, with a guess at m as the `variances`.
    """

    split: Split | None
    variances: Any

    def __init__(self, counts: NDArray, weights: Any, background: Any) -> None:
        self.counts, self.weights, self.background = counts, weights, np.asarray(background, counts.dtype)
        # The guess falls off gently from a bright source, as no preconditioner could follow a step.
        smooth = ndimage.uniform_filter(counts, 3)
        smooth = np.maximum(smooth, ndimage.gaussian_filter(smooth, 3))
        # Where hardly a photon arrives, the curvature has no limit, but the bound at zero takes over.
        self.variances = np.maximum(np.maximum(smooth, self.background), 0.1 * float(smooth.mean()) or 1.0)
        self.b = counts - self.background
        self.split = Split("data", 1.0, weights / self.variances, self._prox)

    def _prox(self, v: NDArray, rho: Any) -> NDArray:
        """Solve ``m² − t·m − variances·counts = 0`` without cancellation."""
        t, product = v + self.background - self.variances, self.variances * self.counts
        larger = (np.sqrt(t * t + 4 * product) + np.abs(t)) / 2 + np.finfo(t.dtype).tiny
        return np.where(t > 0, larger, product / larger) - self.background

    def value(self, Kx: NDArray) -> float:
        m = np.maximum(Kx + self.background, 1e-9 * self.variances)
        terms = m - self.counts + special.xlogy(self.counts, self.counts / m)
        return float(np.sum(self.weights * terms, dtype=np.float64))
