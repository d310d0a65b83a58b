"""What PCGLS's loop needs of the arithmetic beneath it."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import flatten


class State(Protocol):
    """The iterates for a batch of right-hand sides, each of which stops on its own."""

    @property
    def active(self) -> NDArray:
        """The indices of those that are still worked on."""

    @property
    def stalled(self) -> NDArray:
        """For each, whether its last step found no direction."""

    def step(self) -> None:
        """Take one iteration."""

    def norms(self) -> NDArray:
        """Return three rows: ``‖b − Kx‖``, the relative normal residual, and a bound on the latter's error."""

    def errors(self, members: NDArray, goal: float) -> NDArray:
        """Estimate the error in x over x's variation, for these active members. Any value below `goal` will do."""

    def retire(self, finished: NDArray) -> None:
        """Stop working on the right-hand sides that `finished` marks."""

    def solution(self) -> NDArray:
        """Return the current x of every right-hand side, as a new stack."""


def peaks(B: NDArray) -> NDArray:
    """Return the factor that scales each right-hand side to peak at 1, so that no square overflows."""
    top = np.abs(flatten(B)).max(axis=1).astype(np.float64)
    return np.where(top > 0, top, 1.0)
