"""A problem in a basis that nearly diagonalises it, where a regularisation parameter costs O(N) to try."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal.windows import tukey

from kronprec._operator import by_parts
from kronprec.blur import fourier
from kronprec.blur.operator import BlurOperator
from kronprec.kronecker.expansion import Structured
from kronprec.kronecker.products import dense, kron_apply, outer, squared_norms
from kronprec.kronecker.truncation import leading_terms, rough_terms
from kronprec.solvers.filters import Filtered
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty
from kronprec.svd.basis import check_basis_size

#: Components are pooled in bins of this width in log(σ²), so that a candidate costs far less than O(N).
_BIN = 0.02
#: The share of each axis over which the periodogram's window falls to zero.
_TAPER = 0.5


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
            residuals=rejected**2 @ self.energies,
            norms=(passed * rejected) @ self.energies / damps**2,
            freedom=rejected @ self.counts,
            influence=passed**2 @ self.counts / self.counts.sum(),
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


#: Gives the spectrum under any regulariser, without transforming the data again.
Diagonalized = Callable[[Penalty], Spectrum]


def diagonalize(N: Normal, B: NDArray) -> Diagonalized | None:
    """Transform K and the stack `B`, whose energies are summed, to a basis that suits K; None if there is none."""
    if N.data.plain is None or not N.penalty.invariant:
        return None
    if N.blurs:
        (blur,), twin = N.blurs, N.data.twin
        # A narrow PSF leaves most of the image untouched by the boundary, so the periodogram holds whatever its shape.
        narrow = (twin is None or twin is blur) and all(4 * axis.taps <= axis.size for axis in blur.axes)
        if narrow or blur.boundary in ("periodic", "unknown"):
            return periodogram(blur, B.reshape(len(B), *blur.dimsd))
    K = N.data.twin
    return None if K is None else kronecker_spectrum(K, B.reshape(len(B), *K.dimsd))


def periodogram(K: BlurOperator, B: NDArray) -> Diagonalized:
    """Use Fourier's basis. Unless the blur is periodic, the data is tapered, or its edges would pass for detail."""
    grid, image_axes = K.dimsd, tuple(range(1, B.ndim))
    taper = outer([tukey(size + 2, 0.0 if K.boundary == "periodic" else _TAPER)[1:-1] for size in grid])
    taper /= np.sqrt(np.mean(taper**2))
    means = (B * taper).sum(axis=image_axes, keepdims=True) / taper.sum()
    centred = (B - means) * taper
    parts = np.concatenate([centred.real, centred.imag]) if np.iscomplexobj(B) else centred
    counts = fourier.multiplicities(grid[-1])
    energies = counts * np.sum(np.abs(fourier.spectrum(parts, grid)) ** 2, axis=0) / math.prod(grid)
    energies.flat[0] = math.prod(grid) * np.sum(np.abs(means) ** 2)
    power = np.abs(fourier.transfer_function(K.kernel, grid, [0] * len(grid))) ** 2
    return lambda L: Spectrum.pooled(power, L.symbol(fourier.frequencies(grid)), energies, counts, L.scale)


def kronecker_spectrum(K: Structured, B: NDArray) -> Diagonalized:
    """Use the left singular vectors u of the first Kronecker term, with the row norms ‖Kᵀu‖ as singular values."""
    check_basis_size(K)
    S = leading_terms(K, rough_terms(K), 1e-6, rough=True, dtype=np.float64)
    first = [dense(A) for A in S.factors[0]]
    U = [np.linalg.eigh(A @ A.T).eigenvectors for A in first]
    V = [A.T @ Q for A, Q in zip(first, U, strict=True)]
    V = [Q / np.maximum(np.linalg.norm(Q, axis=0), np.finfo(np.float64).tiny) for Q in V]
    power = squared_norms([tuple(A.T for A in term) for term in S.factors], U, np.float64)
    energies = np.sum(np.abs(by_parts(lambda X: kron_apply([Q.T for Q in U], X), B)) ** 2, axis=0)
    return lambda L: Spectrum.pooled(power, L.diagonal(V), energies, 1.0, L.scale)
