"""The log determinant of any N, as ``log det(MN) − log det M`` for a preconditioner whose own determinant is known.

The first term comes from the stochastic Lanczos quadrature of Ubaru, Chen and Saad (2017). The closer MN is to the
identity, the fewer steps and the fewer probes that takes.
"""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.threads import inners
from kronprec.inversion.diagonal_form import inverts
from kronprec.operators.base import flatten
from kronprec.preconditioners.adaptive import final_successor
from kronprec.preconditioners.base import Preconditioner, is_identity, no_preconditioner, resolved
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.select import choose_preconditioner, has_basis, takes_corner
from kronprec.preconditioners.transforms import cosine_preconditioner
from kronprec.preconditioners.weighted import RankDoubling, weighted_grid
from kronprec.structure.covariance import Covariance
from kronprec.structure.matrix import dense_normal
from kronprec.structure.normal import Normal
from kronprec.svd.accuracy import AccuracyWarning

#: What ``numpy.random.default_rng`` takes.
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None

#: Up to this many unknowns, factoring N is as fast as the quadrature, and exact.
_DENSE = 3000
#: Up to this many it takes a few seconds, and is done if the probes would miss `_TARGET_ERROR`.
_MOST_DENSE = 8192
#: The standard error that is aimed for. It is too small to change a comparison of models.
_TARGET_ERROR = 0.5
#: The standard error that is always reached, for each unknown, however many probes that takes.
_ERROR_PER_UNKNOWN = 0.003
#: The probes in one batch. More give a better first estimate of the error, and may be more than are needed.
_PROBES = 4
#: `_TARGET_ERROR` is given up once the probes hold this many numbers in all, which take about a second.
_PROBE_BUDGET = 2**19
#: The most Lanczos steps for one batch. The eigenvectors for the quadrature take memory as their square.
_MOST_STEPS = 2500
#: Lanczos has found an invariant subspace once its off-diagonal entry falls to this share of the diagonal one.
_LANCZOS_BREAKDOWN = 1e-10
#: Factoring N holds this many bytes for each of its entries.
_FACTOR_BYTES = 24


def square_preconditioner(N: Normal) -> Preconditioner:
    """Return the best preconditioner whose determinant is known."""
    if takes_corner(N):
        return final_successor(weighted_grid(N, _PROBES), N)
    P = resolved(choose_preconditioner(N, _PROBES))
    if P.log_det() is not None and not is_identity(P):
        return P
    if has_basis(N) and len(N.dims) > 1:
        return fast_diagonalization(N)
    return cosine_preconditioner(N) if N.blurs else no_preconditioner(N)


def log_det(N: Normal, P: Preconditioner, seed: Seed, covariance: Covariance | None) -> float:
    """Return ``log det N``.

    If N is in a covariance's eigenvectors, the probes are drawn on the pixels. They then do not depend on the
    eigenvectors' signs or number, so the estimate varies smoothly with the covariance.
    """
    size = N.K.shape[1]
    log_det_M = P.log_det()
    assert log_det_M is not None
    if inverts(P, N):
        return -log_det_M
    if size <= _DENSE:
        return _factored(N)

    def multiply(Y: NDArray) -> NDArray:
        return P.factor(N.product(P.factor(Y)), adjoint=True)

    vectors = covariance.operator(0) if covariance and covariance.root.shape[1] == size else None
    rng = generator(seed)
    logs: list[float] = []
    error = math.inf
    while error > _ERROR_PER_UNKNOWN * size or (error > _TARGET_ERROR and len(logs) * size < _PROBE_BUDGET):
        Z = rng.choice([-1.0, 1.0], (_PROBES, vectors.shape[0] if vectors else size))
        if vectors:
            Z = vectors.apply_flat(Z, adjoint=True)
        found, converged = _mean_logs(multiply, Z.reshape(_PROBES, *P.factor_dims), P.traits.unit_diagonal)
        logs += found.tolist()
        error = size * float(np.std(logs, ddof=1)) / math.sqrt(len(logs))
        needed_entries = len(logs) * size * (error / _TARGET_ERROR) ** 2
        if needed_entries > _PROBE_BUDGET and size <= _MOST_DENSE and fits(_FACTOR_BYTES * size**2):
            return _factored(N)
        if not converged:
            warnings.warn("logdet did not converge, and is too large; raise damp.", AccuracyWarning, stacklevel=4)
            break
    return size * float(np.mean(logs)) - log_det_M


def _factored(N: Normal) -> float:
    """Return the exact ``log det N``. A corner that holds every column of the basis is the cheapest way to form N."""
    if takes_corner(N):
        return -(RankDoubling(N, 1).whole().log_det() or 0.0)
    return float(np.linalg.slogdet(dense_normal(N))[1])


def _mean_logs(multiply: Callable[[NDArray], NDArray], Z: NDArray, unit_diagonal: bool) -> tuple[NDArray, bool]:
    """Return ``zᴴ log(A) z / zᴴz`` for each z of a stack by Lanczos quadrature, and whether that converged.

    It has converged once half as many steps again change the mean by less than a third of its standard error.
    """
    V = flatten(Z) / np.sqrt(inners(flatten(Z), flatten(Z)))[:, None]
    previous = np.zeros_like(V)
    beta = np.zeros(len(V))
    alphas: list[NDArray] = []
    betas: list[NDArray] = []
    last = np.full(len(V), np.inf)
    next_check = 2
    for step in range(1, _MOST_STEPS + 1):
        W = flatten(multiply(V.reshape(Z.shape))) - beta[:, None] * previous
        alpha = inners(V, W)
        alphas.append(alpha)
        W -= alpha[:, None] * V
        beta = np.sqrt(inners(W, W))
        exhausted = bool(np.any(beta <= _LANCZOS_BREAKDOWN * alpha))
        if step in (next_check, _MOST_STEPS) or exhausted:
            now = _quadrature(np.transpose(alphas), np.reshape(betas, (-1, len(V))).T, unit_diagonal)
            error = np.clip(np.std(now) / math.sqrt(len(V)), _TARGET_ERROR / V.shape[1], _ERROR_PER_UNKNOWN)
            if exhausted or abs(np.mean(now - last)) < error / 3:
                return now, True
            last = now
            next_check = next_check * 3 // 2
        betas.append(beta)
        previous = V
        V = W / beta[:, None]
    return last, False


def _quadrature(alphas: NDArray, betas: NDArray, unit_diagonal: bool) -> NDArray:
    """Return the Gauss quadrature of the logarithm, from each probe's tridiagonal matrix.

    If A has a `unit_diagonal`, ``A − I`` has the trace 0. It then serves as a control variate, which removes most of
    the variance.
    """
    pairs = [linalg.eigh_tridiagonal(diagonal, off) for diagonal, off in zip(alphas, betas, strict=True)]
    nodes = np.array([values for values, _ in pairs])
    vectors = np.array([columns for _, columns in pairs])
    weights = vectors[:, 0] ** 2
    logs = np.log(np.maximum(nodes, 1e-16 * nodes[:, -1:]))
    excess = nodes - 1
    multiple = np.sum(weights * logs * excess) / (np.sum(weights * excess**2) or 1.0) if unit_diagonal else 0.0
    return np.sum(weights * (logs - multiple * excess), axis=1)
