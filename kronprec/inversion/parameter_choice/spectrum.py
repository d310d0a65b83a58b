"""Tikhonov's filter factors φ at each damp, and the curves made of them, from which the rules pick a damp."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec._util.storage import Stored

#: Components are pooled in bins of this width in log(σ²). Wider bins are faster; these change the curves by under 0.1%.
_BIN_WIDTH = 0.125
#: The range of damps that is searched first, relative to ‖K‖. It is widened if the optimum lies at an end.
USUAL_MOST = 100
USUAL_LEAST = 1e-6
#: A generalised singular value below this share of ‖K‖ is rounding.
ROUNDING_SHARE = 1e-15
#: One above this multiple of ‖K‖ is infinite: its vector lies in the null space of L.
_INFINITE = 1e12
#: With a damp this many times the largest singular value, no filter factor is over 1%.
_ABOVE_LARGEST = 10
#: With a damp this many times below the smallest, no filter factor differs from 1 by more than 1e-8.
_BELOW_SMALLEST = 1e4
#: The damps in one scan. More resolve the optimum better, at a proportional cost.
SCAN_POINTS = 65
#: Stands for 0 in a ratio of squared norms, whose logarithm is taken.
_LEAST_SQUARE = 1e-30


@dataclass(frozen=True)
class Curves:
    """A value for each candidate damp or rank, from the most regularised to the least."""

    #: ‖b − Kx‖²
    squared_residuals: NDArray
    #: ‖Lx‖²
    squared_penalties: NDArray
    #: Σ(1 − φ), the residual's degrees of freedom.
    residual_dof: NDArray
    #: mean(φ²)
    mean_squared_filter: NDArray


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
    #: The least damp at which it is valid.
    least: float = 0.0
    #: The greatest, if that is beyond the usual range.
    most: float = math.inf
    #: The energy of b in the rows of K that are zero. It is in no group, as those measure nothing.
    unseen: float = 0.0
    #: Below this damp, a window's leakage may hide singular values, so that GCV does not see the noise grow.
    resolution: float = 0.0

    @property
    def weakest(self) -> float:
        """The least singular value that is more than rounding, or else ‖K‖."""
        resolved = self.values[self.values > (ROUNDING_SHARE * self.norm) ** 2]
        return math.sqrt(resolved.min(initial=self.norm_squared))

    @cached_property
    def full_range(self) -> tuple[float, float]:
        """The least and the greatest damp between which the filter factors change, and at least the usual range."""
        filtered = (self.values < (_INFINITE * self.norm) ** 2) & (self.energies > 0)
        strongest = math.sqrt(self.values[filtered].max(initial=0))
        least = max(self.weakest / _BELOW_SMALLEST, ROUNDING_SHARE * self.norm)
        return min(least, USUAL_LEAST * self.norm), max(_ABOVE_LARGEST * strongest, USUAL_MOST * self.norm)

    @property
    def valid_range(self) -> tuple[float, float]:
        """The part of its `full_range` in which it is valid."""
        least, most = self.full_range
        return max(least, self.least), max(min(most, self.most), USUAL_MOST * self.norm, self.least)

    def limited_below(self, share: float = USUAL_LEAST) -> "Spectrum":
        """Return a copy that is valid only for damps above this share of ‖K‖."""
        return replace(self, least=max(self.least, share * self.norm))

    def scaled(self, factor: float) -> "Spectrum":
        """Return the spectrum of K times `factor`."""
        return replace(
            self,
            values=factor**2 * self.values,
            norm_squared=factor**2 * self.norm_squared,
            least=factor * self.least,
            most=factor * self.most,
            resolution=factor * self.resolution,
        )

    def traces(self, damps: NDArray) -> NDArray:
        """Return the trace of the influence matrix, Σφ, at these damps."""
        return self.values / (self.values + damps[:, None] ** 2) @ self.counts

    @property
    def norm(self) -> float:
        return math.sqrt(self.norm_squared)

    def curves(self, damps: NDArray) -> Curves:
        """Return the curves at these damps."""
        squares = damps[:, None] ** 2
        filter_factors = self.values / (self.values + squares)
        complements = squares / (self.values + squares)  # 1 − φ, without cancellation.
        return Curves(
            squared_residuals=np.vecdot(complements**2, self.energies),
            squared_penalties=np.vecdot(filter_factors * complements, self.energies) / damps**2,
            residual_dof=np.vecdot(complements, self.counts),
            mean_squared_filter=np.vecdot(filter_factors**2, self.counts) / self.counts.sum(),
        )

    @classmethod
    def pooled(
        cls, power: NDArray, penalty: NDArray | float, energies: NDArray, counts: NDArray | float, scale: float
    ) -> "Spectrum":
        """Pool components into bins, given the `power` ‖Kv‖² and the `penalty` ‖Lv‖² of each, and the `scale` of L."""
        top = float(power.max()) or 1.0
        norm_squared = top / scale**2
        values = np.maximum(power / top, _LEAST_SQUARE) / np.maximum(penalty / scale**2, _LEAST_SQUARE)
        logs = np.log(values).ravel()
        counts = np.broadcast_to(counts, power.shape).ravel()
        bins = ((logs - logs.min()) / _BIN_WIDTH).astype(np.intp)
        bin_counts = np.bincount(bins, counts)
        bin_energies = np.bincount(bins, energies.ravel())
        used = bin_counts > 0
        mean_logs = np.bincount(bins, counts * logs)[used] / bin_counts[used]
        return cls(norm_squared * np.exp(mean_logs), bin_energies[used], bin_counts[used], norm_squared)

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, "Spectrum"]]) -> "Spectrum":
        """Return the spectrum of independent problems that are to share one damp, each with a factor for its data."""
        spectra = [part for _, part in parts]
        return cls(
            values=np.concatenate([each.values for each in spectra]),
            energies=np.concatenate([scale**2 * part.energies for scale, part in parts]),
            counts=np.concatenate([each.counts for each in spectra]),
            norm_squared=max(each.norm_squared for each in spectra),
            least=max(each.least for each in spectra),
            most=min(each.most for each in spectra),
            unseen=sum(scale**2 * part.unseen for scale, part in parts),
            resolution=max(each.resolution for each in spectra),
        )
