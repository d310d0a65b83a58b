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
from kronprec.operators.base import Precisions, flatten
from kronprec.operators.products import Matrix, kron_apply
from kronprec.preconditioners.base import (
    DiagonalPreconditioner,
    IdentityPreconditioner,
    KroneckerPreconditioner,
    Preconditioner,
)
from kronprec.preconditioners.bet import full_grown
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.preconditioners.cosine import CosinePreconditioner, is_symmetric
from kronprec.preconditioners.deferred import resolved
from kronprec.preconditioners.direct import DensePreconditioner
from kronprec.preconditioners.pencil import PencilPreconditioner
from kronprec.preconditioners.select import choose_preconditioner, has_basis, takes_corner
from kronprec.preconditioners.weighted import Ladder, weighted_grid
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
    if P.shape[0] != P.shape[1]:
        return False
    y = generator().standard_normal((1, *P.dims))
    return norm(P.apply(N.product(P.apply(y)), adjoint=True) - y) <= _allowed(N) * norm(y)


def _allowed(N: Normal) -> float:
    return max(_EXACT, 100 * float(np.finfo(N.K.dtype).eps))


@dataclass(frozen=True)
class DiagonalForm:
    """``N⁻¹ = V · diag(weights) · Vᴴ``, as the preconditioner P holds it. V need not be orthogonal."""

    N: Normal
    P: DiagonalPreconditioner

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
        Z = P.analyze(generator().standard_normal((1, *self.N.dims)))
        gains, image = (P.analyze(self.N.data_product(P.synthesize(each.copy()))) for each in (np.ones_like(Z), Z))
        weights = P.weights.array
        if norm(weights * (image - gains * Z)) > _allowed(self.N) * norm(Z):
            return None
        return self._diagonal(gains[0].real.clip(0) * weights**2, outputs)

    def _diagonal(self, values: NDArray, outputs: list[Matrix] | None) -> NDArray | None:
        if outputs is None:
            return self.P.variances(values)
        if not isinstance(self.P, KroneckerPreconditioner) or len(outputs) != values.ndim:
            return None
        return kron_apply([np.abs(R @ V) ** 2 for R, V in zip(outputs, self.P.dense_bases(), strict=True)], values)


def _candidate(N: Normal) -> Callable[[Normal], DiagonalPreconditioner] | None:
    """Return what builds the basis that may diagonalise N."""
    even = bool(N.blurs) and N.penalty.invariant and not any(np.ptp(part.weights) for part in N.data.parts)
    mirrored = N.boundary == "reflexive" and all(map(is_symmetric, N.blurs))
    if even and N.penalty.name != "custom" and (mirrored or not N.data.convolves):
        return CosinePreconditioner.of
    if even and N.boundary == "periodic" and N.penalty.name in ("identity", "custom"):
        return CirculantPreconditioner.of
    if len(N.dims) == 1:
        real = "c" not in (N.K.dtype.kind, N.penalty.dtype.kind)
        return Eigenvectors.of if real and N.dims[0] <= _MOST_UNKNOWNS else None
    if not (has_basis(N) and N.data.separable):
        return None
    inseparable = N.blurs and any(len(each.terms) > 1 for each in N.data.summands(2, _EXACT))
    return None if inseparable else PencilPreconditioner.of


class Eigenvectors(KroneckerPreconditioner):
    """The basis of a problem with one axis, which diagonalises both KᵀK and N."""

    def _build(self, N: Normal) -> None:
        self._describe(N)
        inverse = DensePreconditioner.of(N).factor.array
        data = inverse @ N.data_product(inverse).T
        self.bases = [Precisions(inverse.T @ np.linalg.eigh(data).eigenvectors)]
        self._invert(np.ones(N.dims), exact=True)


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
    if P.log_det() is not None and not isinstance(P, IdentityPreconditioner):
        return P
    if has_basis(N) and len(N.dims) > 1:
        return PencilPreconditioner.of(N)
    return CosinePreconditioner.of(N) if N.blurs else IdentityPreconditioner.of(N)


def log_det(N: Normal, P: Preconditioner, seed: Any, covariance: Covariance | None) -> float:
    """Return ``log det N``. Where N is for a covariance's z, the probes are drawn on the pixels.

    They then do not depend on the eigenvectors' signs or number, so the estimate moves smoothly with the covariance.
    """
    size, own = N.K.shape[1], P.log_det()
    assert own is not None
    if inverts(P, N):
        return -own
    if size <= _DENSE:
        return _factored(N)

    def multiply(Y: NDArray) -> NDArray:
        return P.apply(N.product(P.apply(Y)), adjoint=True)

    vectors = covariance.operator(0) if covariance and covariance.root.shape[1] == size else None
    rng, logs, error = generator(seed), list[float](), math.inf
    while error > _ALLOWED * size or (error > _AIM and len(logs) * size < _ENTRIES):
        Z = rng.choice([-1.0, 1.0], (_PROBES, vectors.shape[0] if vectors else size))
        Z = (vectors.apply_flat(Z, adjoint=True) if vectors else Z).reshape(_PROBES, *P.dims)
        found, settled = _mean_logs(multiply, Z, P.balanced)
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
        return -Ladder(N, 1).whole().log_det()
    return float(np.linalg.slogdet(dense_normal(N))[1])


def _mean_logs(multiply: Callable[[NDArray], NDArray], Z: NDArray, balanced: bool) -> tuple[NDArray, bool]:
    """Return ``zᴴ log(A) z / zᴴz`` for each z of a stack, and whether the steps sufficed.

    They do once half as many again change the mean by less than a third of its standard error, or of that allowed.
    """
    V = flatten(Z) / np.sqrt(inners(flatten(Z), flatten(Z)))[:, None]
    before, beta, alphas, betas = np.zeros_like(V), np.zeros(len(V)), list[NDArray](), list[NDArray]()
    last, due = np.full(len(V), np.inf), 2
    for step in range(1, _MOST_STEPS + 1):
        W = flatten(multiply(V.reshape(Z.shape))) - beta[:, None] * before
        alphas.append(alpha := inners(V, W))
        W -= alpha[:, None] * V
        beta = np.sqrt(inners(W, W))
        spent = bool(np.any(beta <= 1e-10 * alpha))
        if step in (due, _MOST_STEPS) or spent:
            now = _quadrature(np.transpose(alphas), np.reshape(betas, (-1, len(V))).T, balanced)
            error = np.clip(np.std(now) / math.sqrt(len(V)), _AIM / V.shape[1], _ALLOWED)
            if spent or abs(np.mean(now - last)) < error / 3:
                return now, True
            last, due = now, due * 3 // 2
        betas.append(beta)
        before, V = V, W / beta[:, None]
    return last, False


def _quadrature(alphas: NDArray, betas: NDArray, balanced: bool) -> NDArray:
    """Return Gauss's rule for the logarithm, from each probe's tridiagonal matrix.

    If A is `balanced`, ``A − I`` has no trace. Taking off its multiple nearest to log(A) removes most of the noise.
    """
    nodes, vectors = map(np.array, zip(*map(linalg.eigh_tridiagonal, alphas, betas), strict=True))
    weights, logs, excess = vectors[:, 0] ** 2, np.log(np.maximum(nodes, 1e-16 * nodes[:, -1:])), nodes - 1
    multiple = np.sum(weights * logs * excess) / (np.sum(weights * excess**2) or 1.0) if balanced else 0.0
    return np.sum(weights * (logs - multiple * excess), axis=1)
