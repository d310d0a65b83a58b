"""A problem in a basis that nearly diagonalises it."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from kronprec import _fourier as fourier
from kronprec._operator import by_parts
from kronprec.blur.operator import BlurOperator
from kronprec.damping import noise
from kronprec.damping.periodogram import Periodogram
from kronprec.damping.sky import Sky
from kronprec.damping.spectrum import Spectrum
from kronprec.kronecker.expansion import Structured
from kronprec.kronecker.products import dense, kron_apply, squared_norms
from kronprec.kronecker.truncation import leading_terms, rough_terms
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty
from kronprec.structure.probes import LONGEST_AXIS
from kronprec.svd.basis import check_basis_size


class Basis(Protocol):
    """The operator and the data in a basis that nearly diagonalises the problem."""

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        """Return the spectrum under a regulariser; without the data's mean `level`, if the basis sets that apart."""

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        """Return `damp`, raised if the noise is not white with this variance, and any doubt."""


def diagonalize(N: Normal, B: NDArray, scale: float = 1.0) -> Basis | None:
    """Transform K and the stack ``B / scale``, whose energies are summed; None if no basis suits what K does."""
    K = N.data.equivalent
    if N.data.plain is None or not (N.penalty.invariant or K is not None):
        return None
    if N.blurs:
        (blur,) = N.blurs
        # A narrow PSF leaves most of the image untouched by the boundary, so the periodogram holds whatever its shape.
        narrow = (K is None or K is blur) and all(4 * axis.taps <= axis.size for axis in blur.axes)
        if narrow or blur.boundary in ("periodic", "unknown") or max(N.dims) > LONGEST_AXIS:
            return FourierBasis.of(blur, B.reshape(len(B), *blur.dimsd), scale)
    if K is not None and N.blurs:
        return FirstTermBasis(K, B.reshape(len(B), *K.dimsd) / np.float64(scale), N.exact_blur)
    return None


@dataclass(frozen=True)
class FourierBasis:
    """Fourier's `Basis`."""

    data: Periodogram
    #: The first frame.
    frame: NDArray

    @classmethod
    def of(cls, K: BlurOperator, B: NDArray, scale: float) -> "FourierBasis":
        return cls(Periodogram.of(K, B, scale), B[0])

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        data, energies = self.data, self.data.energies.copy()
        energies.flat[0] *= level
        return Spectrum.pooled(data.smeared, L.symbol(fourier.frequencies(data.grid)), energies, data.counts, L.scale)

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        penalty = L.symbol(fourier.frequencies(self.data.grid)) / L.scale**2
        slopes = [np.ravel(L.symbol(list(angles[:, None])))[0] for angles in np.eye(len(self.data.grid))]
        if max(slopes) > 4 * min(slopes):  # The fits take the scene to be alike in all directions, and L does not.
            return damp, ""
        # The rules fit the few planes that were measured, and were found to ask for half the damp that restores them.
        least = damp * L.scale * (2 if self.data.thin else 1)
        raised, doubt = noise.guard(self.data, penalty, least, variance, Sky.of(self.frame))
        return (damp if math.isclose(raised, damp * L.scale) else raised / L.scale), doubt


class FirstTermBasis:
    """The `Basis` of the first term's left singular vectors u, with the row norms ‖Kᵀu‖ as singular values."""

    def __init__(self, K: Structured, B: NDArray, blur: BlurOperator | None) -> None:
        check_basis_size(K)
        S = leading_terms(K, rough_terms(K), 1e-6, rough=True, dtype=np.float64)
        first = [dense(A) for A in S.factors[0]]
        U = [np.linalg.eigh(A @ A.T).eigenvectors for A in first]
        V = [A.T @ Q for A, Q in zip(first, U, strict=True)]
        self.V = [Q / np.maximum(np.linalg.norm(Q, axis=0), np.finfo(np.float64).tiny) for Q in V]
        self.power = squared_norms([tuple(A.T for A in term) for term in S.factors], U)
        self.energies = np.sum(np.abs(by_parts(lambda X: kron_apply([Q.T for Q in U], X), B)) ** 2, axis=0)
        self.blur, self.B = blur, B

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        return Spectrum.pooled(self.power, L.diagonal(self.V), self.energies, 1.0, L.scale)

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        # The colour of the noise shows only in Fourier's basis.
        return (damp, "") if self.blur is None else FourierBasis.of(self.blur, self.B, 1.0).guard(L, damp, variance)
