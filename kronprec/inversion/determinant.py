"""The log determinant of any N, as ``log det(MN) − log det M`` for a preconditioner whose own determinant is known.

The first term comes from the stochastic Lanczos quadrature of Ubaru, Chen and Saad (2017). The closer MN is to the
identity, the fewer steps and the fewer probes that takes.
"""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec.inversion.diagonal_form import inverts
from kronprec.operators.base import Operator, flatten
from kronprec.preconditioners.adaptive import final_successor
from kronprec.preconditioners.base import Preconditioner, is_identity, no_preconditioner, resolved
from kronprec.preconditioners.fast_diagonalization import fast_diagonalization
from kronprec.preconditioners.select import choose_preconditioner, has_basis, takes_corner
from kronprec.preconditioners.transforms import cosine_preconditioner
from kronprec.preconditioners.weighted import RankDoubling, weighted_grid
from kronprec.solvers.lanczos import Quadrature, quadratures
from kronprec.structure.covariance import Covariance
from kronprec.structure.matrix import dense_normal
from kronprec.structure.normal import Normal
from kronprec.svd.accuracy import AccuracyWarning

#: What ``numpy.random.default_rng`` takes.
Seed = int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None

#: Up to this many unknowns, factoring N is as fast as the quadrature, and exact.
_DENSE = 3000
#: Up to this many it takes a few seconds, and is done if the probes would miss `_TARGET_ERROR`.
MOST_DENSE = 8192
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
        return flatten(P.factor(N.product(P.factor(Y.reshape(-1, *P.factor_dims))), adjoint=True))

    vectors = covariance.operator(0) if covariance and covariance.root.shape[1] == size else None
    may_factor = size <= MOST_DENSE and fits(_FACTOR_BYTES * size**2)
    found = estimated_log_det(multiply, size, P.traits.unit_diagonal, seed, may_factor, vectors)
    return _factored(N) if found is None else found - log_det_M


def estimated_log_det(
    multiply: Callable[[NDArray], NDArray],
    size: int,
    unit_diagonal: bool,
    seed: Seed,
    may_factor: bool,
    vectors: Operator | None = None,
) -> float | None:
    """Return that of a definite operator on rows; or None if it would take so many probes that a factor is better."""
    rng = generator(seed)
    logs: list[float] = []
    error = math.inf
    while error > _ERROR_PER_UNKNOWN * size or (error > _TARGET_ERROR and len(logs) * size < _PROBE_BUDGET):
        Z = rng.choice([-1.0, 1.0], (_PROBES, vectors.shape[0] if vectors else size))
        if vectors:
            Z = vectors.apply_flat(Z, adjoint=True)
        found, converged = _mean_logs(multiply, Z, unit_diagonal)
        logs += found.tolist()
        error = size * float(np.std(logs, ddof=1)) / math.sqrt(len(logs))
        needed_entries = len(logs) * size * (error / _TARGET_ERROR) ** 2
        if needed_entries > _PROBE_BUDGET and may_factor:
            return None
        if not converged:
            warnings.warn("logdet did not converge, and is too large; raise damp.", AccuracyWarning, stacklevel=5)
            break
    return size * float(np.mean(logs))


def _factored(N: Normal) -> float:
    """Return the exact ``log det N``. A corner that holds every column of the basis is the cheapest way to form N."""
    if takes_corner(N):
        return -(RankDoubling(N, 1).whole().log_det() or 0.0)
    return float(np.linalg.slogdet(dense_normal(N))[1])


def _mean_logs(multiply: Callable[[NDArray], NDArray], Z: NDArray, unit_diagonal: bool) -> tuple[NDArray, bool]:
    """Return ``zᴴ log(A) z / zᴴz`` for each row z by Lanczos quadrature, and whether that converged.

    It has converged once half as many steps again change the mean by less than a third of its standard error.
    """
    last = np.full(len(Z), np.inf)
    for rule in quadratures(multiply, Z, _MOST_STEPS):
        now = _of_logarithm(rule, unit_diagonal)
        error = np.clip(np.std(now) / math.sqrt(len(Z)), _TARGET_ERROR / Z.shape[1], _ERROR_PER_UNKNOWN)
        if rule.exact or abs(np.mean(now - last)) < error / 3:
            return now, True
        last = now
    return last, False


def _of_logarithm(rule: Quadrature, unit_diagonal: bool) -> NDArray:
    """Return each probe's quadrature of the logarithm.

    If A has a `unit_diagonal`, ``A − I`` has the trace 0. It then serves as a control variate, which removes most of
    the variance.
    """
    nodes, weights, _ = rule
    logs = np.log(np.maximum(nodes, 1e-16 * nodes[:, -1:]))
    excess = nodes - 1
    multiple = np.sum(weights * logs * excess) / (np.sum(weights * excess**2) or 1.0) if unit_diagonal else 0.0
    return np.sum(weights * (logs - multiple * excess), axis=1)
