"""What Tikhonov's filter does to the data at each damp, which is all that a rule for choosing damp looks at."""

from dataclasses import dataclass
from typing import Protocol

from numpy.typing import NDArray


@dataclass(frozen=True)
class Filtered:
    """For each candidate, from the most regularised to the least; φ stands for the filter factors."""

    #: ‖b − Kx‖²
    residuals: NDArray
    #: ‖Lx‖²
    norms: NDArray
    #: Σ(1 − φ)
    freedom: NDArray
    #: mean(φ²)
    influence: NDArray


class Curves(Protocol):
    """The regularised solutions of one problem, as functions of damp."""

    @property
    def gain(self) -> float:
        """Nearly ‖K‖², over the squared scale of a custom L."""

    @property
    def span(self) -> tuple[float, float]:
        """The largest and the smallest damp that can be asked for."""

    def filters(self, damps: NDArray) -> Filtered:
        """Return the curves at these damps."""
