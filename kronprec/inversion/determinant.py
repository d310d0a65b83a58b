"""What is exact about N in a basis that diagonalises it, and its determinant where there is none."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.threads import inners, norm
from kronprec.operators.base import flatten
from kronprec.operators.products import Matrix, kron_apply
from kronprec.preconditioners.adaptive import full_grown
from kronprec.preconditioners.base import (
    Preconditioner,
    Target,
    Traits,
    is_idle,
    no_preconditioner,
    resolved,
)
from kronprec.preconditioners.bases import KroneckerBasis
from kronprec.preconditioners.direct import inverse_cholesky
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.select import choose_preconditioner, has_basis, takes_corner
from kronprec.preconditioners.spectral import SpectralPreconditioner
from kronprec.preconditioners.transforms import CirculantPreconditioner, cosine_preconditioner, has_symmetric_psf
from kronprec.preconditioners.weighted import RankDoubling, weighted_grid
from kronprec.structure.covariance import Covariance
from kronprec.structure.matrix import dense_normal
from kronprec.structure.normal import Normal
from kronprec.svd.accuracy import AccuracyWarning

# N in a basis that diagonalises it, where its variances, its draws and its determinant are sums.

#: A probe may miss by this share. One eigenvalue among a million that is wrong by a thousandth would show.
_EXACT = 1e-6
#: Up to this many unknowns on one axis, N's eigenvectors take a fraction of a second.
_MOST_UNKNOWNS = 1024


def inverts(P: Preconditioner, N: Normal) -> bool:
    """Tell by a probe whether P is square, and ``PᴴNP = I``."""
    if math.prod(P.factor_dims) != P.shape[0]:
        return False
    y = generator().standard_normal((1, *P.factor_dims))
    return norm(P.factor(N.product(P.factor(y)), adjoint=True) - y) <= _allowed(N) * norm(y)


def _allowed(N: Normal) -> float:
    return max(_EXACT, 100 * float(np.finfo(N.K.dtype).eps))


@dataclass(frozen=True)
class DiagonalForm:
    """``N⁻¹ = V · diag(weights) · Vᴴ``, as the preconditioner P holds it. V need not be orthogonal."""

    N: Normal
    P: SpectralPreconditioner

    @classmethod
    def find(cls, N: Normal) -> "DiagonalForm | None":
        """Return it if there is one among the waves, the cosines and the Kronecker products."""
        build = _candidate(N)
        return cls(N, P) if build and inverts(P := build(N), N) else None

    def variance(self, outputs: list[Matrix] | None) -> NDArray | None:
        """Return ``diag(R N⁻¹ Rᴴ)``, where R is the Kronecker product of the `outputs`, or else the identity."""
        return self._diagonal(self.P.weights.array, outputs)

    def noise_variance(self, outputs: list[Matrix] | None) -> NDArray | None:
        """Likewise with ``N⁻¹ KᴴK N⁻¹``, if the basis diagonalises KᴴK by itself."""
        P = self.P
        Z = P.basis.analyze(generator().standard_normal((1, *self.N.dims)))
        gains, image = (
            P.basis.analyze(self.N.data_product(P.basis.synthesize(each.copy()))) for each in (np.ones_like(Z), Z)
        )
        weights = P.weights.array
        if norm(weights * (image - gains * Z)) > _allowed(self.N) * norm(Z):
            return None
        return self._diagonal(gains[0].real.clip(0) * weights**2, outputs)

    def _diagonal(self, values: NDArray, outputs: list[Matrix] | None) -> NDArray | None:
        if outputs is None:
            return self.P.basis.variances(values)
        matrices = self.P.basis.matrices()
        if matrices is None or len(outputs) != values.ndim:
            return None
        return kron_apply([np.abs(R @ V) ** 2 for R, V in zip(outputs, matrices, strict=True)], values)


def _candidate(N: Normal) -> Callable[[Normal], SpectralPreconditioner] | None:
    """Return what builds the basis that may diagonalise N."""
    even = bool(N.blurs) and N.penalty.invariant and not any(np.ptp(part.weights) for part in N.data.parts)
    mirrored = N.boundary == "reflexive" and all(map(has_symmetric_psf, N.blurs))
    if even and N.penalty.name != "custom" and (mirrored or not N.data.convolves):
        return cosine_preconditioner
    if even and N.boundary == "periodic" and N.penalty.name in ("identity", "custom"):
        return CirculantPreconditioner.of
    if len(N.dims) == 1:
        real = "c" not in (N.K.dtype.kind, N.penalty.dtype.kind)
        return _eigenvectors if real and N.dims[0] <= _MOST_UNKNOWNS else None
    if not (has_basis(N) and N.data.separable):
        return None
    inseparable = N.blurs and any(len(each.terms) > 1 for each in N.data.summands(2, _EXACT))
    return None if inseparable else fast_diagonalization


def _eigenvectors(N: Normal) -> SpectralPreconditioner:
    """Return the basis of a problem with one axis, which diagonalises both KᵀK and N."""
    inverse = inverse_cholesky(N)
    data = inverse @ N.data_product(inverse).T
    basis = KroneckerBasis(N.dims, [inverse.T @ np.linalg.eigh(data).eigenvectors])
    return SpectralPreconditioner(Target.of(N), Traits("Eigenvectors", "exact"), basis, np.ones(N.dims))


# ``log det N = log det(MN) − log det M``, for a preconditioner whose own determinant is known.
#
# The first term comes from the stochastic Lanczos quadrature of Ubaru, Chen and Saad (2017). The closer MN is to the
# identity, the fewer steps and the fewer probes that takes.

#: N is factored up to this many unknowns; and up to the second number, or a few seconds, if probes would miss the aim.
_DENSE, _MOST_DENSE = 3000, 8192
#: The standard error that is aimed for, which no comparison of models would feel; and that allowed for each unknown.
_AIM, _ALLOWED = 0.5, 0.003
#: The probes are taken so many at a time. The aim is given up once they hold this many numbers, or about a second's.
_PROBES, _ENTRIES = 4, 2**19
_MOST_STEPS = 2500


def square_preconditioner(N: Normal) -> Preconditioner:
    """Return the best preconditioner whose determinant is known."""
    if takes_corner(N):
        return full_grown(weighted_grid(N, _PROBES), N)
    P = resolved(choose_preconditioner(N, _PROBES))
    if P.log_det() is not None and not is_idle(P):
        return P
    if has_basis(N) and len(N.dims) > 1:
        return fast_diagonalization(N)
    return cosine_preconditioner(N) if N.blurs else no_preconditioner(N)


def log_det(N: Normal, P: Preconditioner, seed: Any, covariance: Covariance | None) -> float:
    """Return ``log det N``. Where N is for a covariance's z, the probes are drawn on the pixels.

    They then do not depend on the eigenvectors' signs or number, so the estimate moves smoothly with the covariance.
    """
    size = N.K.shape[1]
    own = P.log_det()
    assert own is not None
    if inverts(P, N):
        return -own
    if size <= _DENSE:
        return _factored(N)

    def multiply(Y: NDArray) -> NDArray:
        return P.factor(N.product(P.factor(Y)), adjoint=True)

    vectors = covariance.operator(0) if covariance and covariance.root.shape[1] == size else None
    rng = generator(seed)
    logs = list[float]()
    error = math.inf
    while error > _ALLOWED * size or (error > _AIM and len(logs) * size < _ENTRIES):
        Z = rng.choice([-1.0, 1.0], (_PROBES, vectors.shape[0] if vectors else size))
        Z = (vectors.apply_flat(Z, adjoint=True) if vectors else Z).reshape(_PROBES, *P.factor_dims)
        found, settled = _mean_logs(multiply, Z, P.traits.unit_diagonal)
        logs += found.tolist()
        error = size * float(np.std(logs, ddof=1)) / math.sqrt(len(logs))
        if len(logs) * size * (error / _AIM) ** 2 > _ENTRIES and size <= _MOST_DENSE and fits(24 * size**2):
            return _factored(N)
        if not settled:
            warnings.warn("logdet did not converge, and is too large; raise damp.", AccuracyWarning, stacklevel=4)
            break
    return size * float(np.mean(logs)) - own


def _factored(N: Normal) -> float:
    """Return it exactly. A corner that holds every column is the cheapest way to form N."""
    if takes_corner(N):
        return -(RankDoubling(N, 1).whole().log_det() or 0.0)
    return float(np.linalg.slogdet(dense_normal(N))[1])


def _mean_logs(multiply: Callable[[NDArray], NDArray], Z: NDArray, unit_diagonal: bool) -> tuple[NDArray, bool]:
    """Return ``zᴴ log(A) z / zᴴz`` for each z of a stack, and whether the steps sufficed.

    They do once half as many again change the mean by less than a third of its standard error, or of that allowed.
    """
    V = flatten(Z) / np.sqrt(inners(flatten(Z), flatten(Z)))[:, None]
    before = np.zeros_like(V)
    beta = np.zeros(len(V))
    alphas = list[NDArray]()
    betas = list[NDArray]()
    last = np.full(len(V), np.inf)
    due = 2
    for step in range(1, _MOST_STEPS + 1):
        W = flatten(multiply(V.reshape(Z.shape))) - beta[:, None] * before
        alpha = inners(V, W)
        alphas.append(alpha)
        W -= alpha[:, None] * V
        beta = np.sqrt(inners(W, W))
        spent = bool(np.any(beta <= 1e-10 * alpha))
        if step in (due, _MOST_STEPS) or spent:
            now = _quadrature(np.transpose(alphas), np.reshape(betas, (-1, len(V))).T, unit_diagonal)
            error = np.clip(np.std(now) / math.sqrt(len(V)), _AIM / V.shape[1], _ALLOWED)
            if spent or abs(np.mean(now - last)) < error / 3:
                return now, True
            last = now
            due = due * 3 // 2
        betas.append(beta)
        before = V
        V = W / beta[:, None]
    return last, False


def _quadrature(alphas: NDArray, betas: NDArray, unit_diagonal: bool) -> NDArray:
    """Return Gauss's rule for the logarithm, from each probe's tridiagonal matrix.

    If A has a `unit_diagonal`, ``A − I`` has no trace. Taking off its multiple nearest to log(A) removes most of the
    noise.
    """
    nodes, vectors = map(np.array, zip(*map(linalg.eigh_tridiagonal, alphas, betas), strict=True))
    weights = vectors[:, 0] ** 2
    logs = np.log(np.maximum(nodes, 1e-16 * nodes[:, -1:]))
    excess = nodes - 1
    multiple = np.sum(weights * logs * excess) / (np.sum(weights * excess**2) or 1.0) if unit_diagonal else 0.0
    return np.sum(weights * (logs - multiple * excess), axis=1)
