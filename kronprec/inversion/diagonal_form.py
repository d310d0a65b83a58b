"""Exact inference in a basis that diagonalises N, where its variances, its draws and its traces are sums."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import Operator
from kronprec.operators.products import in_basis, kron_apply, total
from kronprec.preconditioners.base import Preconditioner, Target, Traits
from kronprec.preconditioners.bases import KroneckerBasis
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.select import has_basis
from kronprec.preconditioners.spectral import SpectralPreconditioner
from kronprec.preconditioners.transforms import CirculantPreconditioner, cosine_preconditioner, has_symmetric_psf
from kronprec.structure.entries import exact_terms
from kronprec.structure.normal import Normal

#: A basis diagonalises N if a random probe agrees to this relative error. It is above rounding, but one eigenvalue
#: among a million that is wrong by a thousandth would exceed it.
_EXACT = 1e-6
#: An operator shares the basis if a probe agrees to this, which is just above rounding.
_SAME = 1e-12
#: The longest axis whose basis is multiplied by an operator's factor. That takes memory as its square.
_LONGEST_AXIS = 4096
#: The most terms of such an operator. The work grows as their square.
_MOST_TERMS = 8


def inverts(P: Preconditioner, N: Normal) -> bool:
    """Tell by a probe whether P is square, and ``PᴴNP = I``."""
    if math.prod(P.factor_dims) != P.shape[0]:
        return False
    y = generator().standard_normal((1, *P.factor_dims))
    return norm(P.factor(N.product(P.factor(y)), adjoint=True) - y) <= _probe_tolerance(N) * norm(y)


def _probe_tolerance(N: Normal) -> float:
    return max(_EXACT, 100 * float(np.finfo(N.K.dtype).eps))


@dataclass(frozen=True)
class DiagonalForm:
    """``N⁻¹ = V · diag(weights) · Vᴴ``, as the preconditioner P holds it. V need not be orthogonal."""

    N: Normal
    P: SpectralPreconditioner

    @classmethod
    def find(cls, N: Normal) -> "DiagonalForm | None":
        """Return it if the pixels, the Fourier modes, the cosines or a Kronecker product diagonalise N."""
        build = _candidate(N)
        if build is None:
            return None
        P = build(N)
        return cls(N, P) if inverts(P, N) else None

    def draws(self, E: NDArray) -> NDArray:
        """Turn a stack of white noise into one with covariance N⁻¹."""
        return self.P.factor(E)

    def variance(self, B: Operator | None) -> NDArray | None:
        """Return ``diag(B N⁻¹ Bᴴ)``, if B is None, shares the basis, or has a factor for each axis."""
        return self._diagonal(self.P.gains.array, B)

    def noise_variance(self, B: Operator | None) -> NDArray | None:
        """Likewise with ``N⁻¹ KᴴK N⁻¹``, if the basis diagonalises KᴴK by itself."""
        factors = self._filter_factors()
        return None if factors is None else self._diagonal(factors * self.P.gains.array, B)

    def freedom(self) -> float | None:
        """Return ``trace(N⁻¹KᴴK)``, if the basis diagonalises KᴴK by itself."""
        factors = self._filter_factors()
        if factors is None:
            return None
        is_half_spectrum = factors.shape != self.N.dims
        return float(np.sum(self.P.basis.variances(factors) if is_half_spectrum else factors))

    def _filter_factors(self) -> NDArray | None:
        """Return the eigenvalues of ``N⁻¹KᴴK``, if a probe confirms that it is diagonal."""
        basis = self.P.basis
        Z = basis.analyze(generator().standard_normal((1, *self.N.dims)))

        def filtered(coefficients: NDArray) -> NDArray:
            return self.P.gains.array * basis.analyze(self.N.data_product(basis.synthesize(coefficients)))

        factors = filtered(np.ones_like(Z))
        if norm(filtered(Z.copy()) - factors * Z) > _probe_tolerance(self.N) * norm(Z):
            return None
        return factors[0].real.clip(0)

    def _diagonal(self, values: NDArray, B: Operator | None) -> NDArray | None:
        """Return ``diag(B V · diag(values) · Vᴴ Bᴴ)``."""
        if B is None:
            return self.P.basis.variances(values)
        gains = self._eigenvalues(B)
        if gains is not None:
            return self.P.basis.variances(np.abs(gains) ** 2 * values)
        terms = exact_terms(B, self.N.dims) if max(self.N.dims) <= _LONGEST_AXIS else None
        if terms is None or len(terms) > _MOST_TERMS or tuple(F.shape[1] for F in terms[0]) != values.shape:
            return None
        matrices = self.P.basis.matrices()
        if matrices is None or not fits(16 * (len(terms) + 1) * sum(math.prod(F.shape) for F in terms[0])):
            return None
        pairs = itertools.product(in_basis(terms, matrices), repeat=2)
        return total(kron_apply([F * G.conj() for F, G in zip(s, t, strict=True)], values).real for s, t in pairs)

    def _eigenvalues(self, B: Operator) -> NDArray | None:
        """Return B's eigenvalues, if a probe confirms that the basis holds its eigenvectors."""
        basis = self.P.basis
        if B.shape[0] != B.shape[1] or (B.dtype.kind == "c" and not basis.is_complex):
            return None

        def image(coefficients: NDArray) -> NDArray:
            return B.apply_flat(basis.synthesize(coefficients)).reshape(1, *self.N.dims)

        Z = basis.analyze(generator().standard_normal((1, *self.N.dims)))
        gains = basis.analyze(image(np.ones_like(Z)))
        expected = basis.synthesize(gains * Z)
        return gains[0] if norm(image(Z.copy()) - expected) <= _SAME * norm(expected) else None


def _candidate(N: Normal) -> Callable[[Normal], SpectralPreconditioner] | None:
    """Return what builds the basis that may diagonalise N."""
    is_invariant = bool(N.blurs) and N.penalty.invariant and not any(np.ptp(part.weights) for part in N.data.parts)
    mirrored = N.boundary == "reflexive" and all(map(has_symmetric_psf, N.blurs))
    if is_invariant and N.penalty.name != "custom" and (mirrored or not N.data.convolves):
        return cosine_preconditioner
    if is_invariant and N.boundary == "periodic" and N.penalty.name in ("identity", "custom"):
        return CirculantPreconditioner.of
    if N.floor and N.penalty.name == "identity" and N.data.parts and not N.data.convolves:
        return _pixels
    if len(N.dims) == 1 or not (has_basis(N) and N.data.separable):
        return None
    inseparable = N.blurs and any(len(each.terms) > 1 for each in N.data.summands(2, _EXACT))
    return None if inseparable else fast_diagonalization


def _pixels(N: Normal) -> SpectralPreconditioner:
    """Return the inverse of a diagonal N."""
    basis = KroneckerBasis(N.dims, [None] * len(N.dims))
    diagonal = N.product(np.ones((1, *N.dims)))[0].real
    return SpectralPreconditioner(Target.of(N), Traits("DiagonalPreconditioner", "exact"), basis, 1 / diagonal)
