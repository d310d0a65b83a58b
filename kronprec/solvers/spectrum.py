"""A problem's components, pooled so that a regularisation parameter costs next to nothing to try."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from kronprec.solvers.filters import Filtered
from kronprec.structure.penalty import Penalty

#: Components are pooled in bins of this width in log(σ²). The error is of second order: under 0.1%.
_BIN = 0.125


@dataclass(frozen=True)
class Spectrum:
    """`Curves` from groups of components, each with Tikhonov's filter factor ``φ = values / (values + damp²)``."""

    #: The squared generalised singular value ‖Kv‖² / ‖Lv‖² of each group.
    values: NDArray
    #: The sum of the group's squared coefficients of b.
    energies: NDArray
    #: The number of components in the group.
    counts: NDArray
    #: ‖K‖², nearly.
    gain: float

    @property
    def span(self) -> tuple[float, float]:
        return 100 * math.sqrt(self.gain), 1e-6 * math.sqrt(self.gain)

    def filters(self, damps: NDArray) -> Filtered:
        squares = damps[:, None] ** 2
        rejected = squares / (self.values + squares)
        passed = self.values / (self.values + squares)
        return Filtered(
            residuals=np.vecdot(rejected**2, self.energies),
            norms=np.vecdot(passed * rejected, self.energies) / damps**2,
            freedom=np.vecdot(rejected, self.counts),
            influence=np.vecdot(passed**2, self.counts) / self.counts.sum(),
        )

    @classmethod
    def pooled(cls, power: NDArray, penalty: Any, energies: NDArray, counts: Any, scale: float) -> "Spectrum":
        """Pool components, given ‖Kv‖² and ‖Lv‖² for each, and the scale of L."""
        top = float(power.max()) or 1.0
        gain, values = top / scale**2, np.maximum(power / top, 1e-30) / np.maximum(penalty / scale**2, 1e-30)
        logs, counts = np.log(values).ravel(), np.broadcast_to(counts, power.shape).ravel()
        bins = ((logs - logs.min()) / _BIN).astype(np.intp)
        totals, log_sums, pooled = (np.bincount(bins, sums) for sums in (counts, counts * logs, energies.ravel()))
        used = totals > 0
        return cls(gain * np.exp(log_sums[used] / totals[used]), pooled[used], totals[used], gain)

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, "Spectrum"]]) -> "Spectrum":
        """Return the spectrum of independent problems that are to share one damp, each with a factor for its data."""
        values, energies, counts = np.hstack([(p.values, scale**2 * p.energies, p.counts) for scale, p in parts])
        return cls(values, energies, counts, max(part.gain for _, part in parts))


class Basis(Protocol):
    """The operator and the data in a basis that nearly diagonalises the problem."""

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        """Return the spectrum under a regulariser; without the data's mean `level`, if the basis sets that apart."""

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, bool]:
        """Return `damp`, raised if the noise is not white with this variance, and whether the PSF does not fit."""
