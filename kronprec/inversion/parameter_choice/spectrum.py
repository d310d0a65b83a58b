"""What Tikhonov's filter does to the data at each damp, which is all that a rule for choosing damp looks at."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.storage import Stored

#: Components are pooled in bins of this width in log(σ²). The error is of second order: under 0.1%.
_BIN = 0.125
#: The usual range of damp, over ‖K‖.
MOST, LEAST = 100, 1e-6
#: A generalised singular value is rounding below this share of ‖K‖, and is infinite above the second.
RESOLVED, _INFINITE = 1e-15, 1e12
#: With a damp this far above every singular value no filter factor is over 1%, and this far below none differs from 1
#: by more than 1e-8.
_ABOVE, _BELOW = 10, 1e4
#: So many damps are tried in one scan.
SCANNED = 65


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


@dataclass(frozen=True)
class Spectrum(Stored, kind="spectrum"):
    """Groups of components, each with Tikhonov's filter factor ``φ = values / (values + damp²)``."""

    #: The squared generalised singular value ‖Kv‖² / ‖Lv‖² of each group.
    values: NDArray
    #: The sum of the group's squared coefficients of b.
    energies: NDArray
    #: The number of components in the group.
    counts: NDArray
    #: ‖K‖², nearly.
    norm_squared: float
    #: The least damp at which it holds; and the greatest, if that is beyond the usual range.
    least: float = 0.0
    most: float = math.inf
    #: The energy of b in the rows of K that are zero. It is in no group, as those measure nothing.
    unseen: float = 0.0
    #: Below this damp, a window may hide singular values, and GCV cannot see the noise grow.
    resolution: float = 0.0

    @property
    def weakest(self) -> float:
        """The least singular value that is more than rounding, or else ‖K‖."""
        resolved = self.values[self.values > (RESOLVED * self.norm) ** 2]
        return math.sqrt(resolved.min(initial=self.norm_squared))

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest damp between which the filter factors change, and at least the usual range."""
        filtered = (self.values < (_INFINITE * self.norm) ** 2) & (self.energies > 0)
        strongest = math.sqrt(self.values[filtered].max(initial=0))
        least = max(self.weakest / _BELOW, RESOLVED * self.norm)
        return min(least, LEAST * self.norm), max(_ABOVE * strongest, MOST * self.norm)

    @property
    def span(self) -> tuple[float, float]:
        """The part of its `extent` in which it holds."""
        least, most = self.extent
        return max(least, self.least), max(min(most, self.most), MOST * self.norm, self.least)

    def no_lower(self, share: float = LEAST) -> "Spectrum":
        """Return it for the damps above this share of ‖K‖."""
        return replace(self, least=max(self.least, share * self.norm))

    def scaled(self, factor: float) -> "Spectrum":
        """Return that of K times `factor`."""
        return replace(
            self,
            values=factor**2 * self.values,
            norm_squared=factor**2 * self.norm_squared,
            least=factor * self.least,
            most=factor * self.most,
            resolution=factor * self.resolution,
        )

    def traces(self, damps: NDArray) -> NDArray:
        """Return Σφ at these damps."""
        return self.values / (self.values + damps[:, None] ** 2) @ self.counts

    @property
    def norm(self) -> float:
        return math.sqrt(self.norm_squared)

    def filters(self, damps: NDArray) -> Filtered:
        """Return the curves at these damps."""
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
        norm_squared = top / scale**2
        values = np.maximum(power / top, 1e-30) / np.maximum(penalty / scale**2, 1e-30)
        logs = np.log(values).ravel()
        counts = np.broadcast_to(counts, power.shape).ravel()
        bins = ((logs - logs.min()) / _BIN).astype(np.intp)
        totals, log_sums, pooled = (np.bincount(bins, sums) for sums in (counts, counts * logs, energies.ravel()))
        used = totals > 0
        return cls(norm_squared * np.exp(log_sums[used] / totals[used]), pooled[used], totals[used], norm_squared)

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, "Spectrum"]]) -> "Spectrum":
        """Return the spectrum of independent problems that are to share one damp, each with a factor for its data."""
        values, energies, counts = np.hstack([(p.values, scale**2 * p.energies, p.counts) for scale, p in parts])
        spectra = [part for _, part in parts]
        return cls(
            values,
            energies,
            counts,
            norm_squared=max(each.norm_squared for each in spectra),
            least=max(each.least for each in spectra),
            most=min(each.most for each in spectra),
            unseen=sum(scale**2 * part.unseen for scale, part in parts),
            resolution=max(each.resolution for each in spectra),
        )
