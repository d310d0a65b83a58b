"""A problem in a basis that nearly diagonalises it, where a regularisation parameter costs O(N) to try."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal.windows import tukey

from kronprec._operator import by_parts
from kronprec._regularizer import Identity
from kronprec.blur import fourier
from kronprec.blur.operator import BlurOperator
from kronprec.blur.stationary import stationary
from kronprec.kronecker.decompose import leading_terms, rough_terms
from kronprec.kronecker.expansion import Structured
from kronprec.kronecker.products import dense, kron_apply, outer
from kronprec.svd.basis import by_axis, check_basis_size, squared_norms

#: Components are pooled in bins of this width in log(σ²), so that a candidate costs far less than O(N).
_BIN = 0.02
#: The share of each axis over which the periodogram's window falls to zero.
_TAPER = 0.5


@dataclass(frozen=True)
class Spectrum:
    """Groups of components, each with Tikhonov's filter factor ``φ = values / (values + damp²)``."""

    #: The squared generalised singular value ‖Kv‖² / ‖Lv‖² of each group.
    values: NDArray
    #: The sum of the group's squared coefficients of b.
    energies: NDArray
    #: The number of components in the group.
    counts: NDArray
    #: ‖K‖², nearly.
    gain: float

    @classmethod
    def pooled(cls, power: NDArray, penalty: NDArray | float, energies: NDArray, counts: NDArray | float) -> "Spectrum":
        """Pool components, given ‖Kv‖² and ‖Lv‖² for each."""
        gain = float(power.max()) or 1.0
        values = np.maximum(power / gain, 1e-30) / np.maximum(penalty, 1e-30)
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
Diagonalized = Callable[[Identity], Spectrum]


def diagonalize(K: Structured, B: NDArray) -> Diagonalized:
    """Transform `K` and the stack `B`, whose energies are summed, to the basis that suits `K`."""
    blur = stationary(K)
    if blur is not None and blur.boundary in ("periodic", "unknown"):
        return periodogram(blur, B)
    # A narrow PSF leaves most of the image untouched by the boundary, so the periodogram holds whatever its shape.
    if isinstance(K, BlurOperator) and all(4 * axis.taps <= axis.size for axis in K._axes):
        return periodogram(K, B)
    return kronecker_spectrum(K, B)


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
    power = np.abs(fourier.transfer_function(K._kernel, grid, [0] * len(grid))) ** 2
    return lambda L: Spectrum.pooled(power, L.symbol(fourier.frequencies(grid)), energies, counts)


def kronecker_spectrum(K: Structured, B: NDArray) -> Diagonalized:
    """Use the left singular vectors u of the first Kronecker term, with the row norms ‖Kᵀu‖ as singular values."""
    check_basis_size(K)
    S = leading_terms(K, rough_terms(K), 1e-6, rough=True, dtype=np.float64)
    first = [dense(A) for A in S.factors[0]]
    U = [np.linalg.eigh(A @ A.T).eigenvectors for A in first]
    V = [A.T @ Q for A, Q in zip(first, U, strict=True)]
    V = [Q / np.maximum(np.linalg.norm(Q, axis=0), np.finfo(np.float64).tiny) for Q in V]
    power = squared_norms([[A.T for A in matrices] for matrices in by_axis(S)], U, np.float64)
    energies = np.sum(np.abs(by_parts(lambda X: kron_apply([Q.T for Q in U], X), B)) ** 2, axis=0)
    return lambda L: Spectrum.pooled(power, L.diagonal(V), energies, 1.0)
