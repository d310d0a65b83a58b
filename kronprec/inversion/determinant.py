"""``log det N = log det(MN) − log det M``, for a preconditioner whose own determinant is known.

The first term comes from the stochastic Lanczos quadrature of Ubaru, Chen and Saad (2017). The closer MN is to the
identity, the fewer steps and the fewer probes that takes.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._memory import fits
from kronprec._operator import flatten
from kronprec._random import generator
from kronprec._threads import inners
from kronprec.inversion.diagonal_form import inverts
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner
from kronprec.preconditioners.choice.bet import full_grown
from kronprec.preconditioners.choice.rules import choose_preconditioner, has_basis, takes_corner
from kronprec.preconditioners.cosine import CosinePreconditioner
from kronprec.preconditioners.deferred import resolved
from kronprec.preconditioners.pencil import PencilPreconditioner
from kronprec.preconditioners.weighted import Ladder, weighted_grid
from kronprec.structure.covariance import Covariance
from kronprec.structure.matrix import dense_normal
from kronprec.structure.normal import Normal
from kronprec.svd.accuracy import AccuracyWarning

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
