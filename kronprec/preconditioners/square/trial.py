"""The trial of an inverse that is only a guess: a few Krylov steps with it, and a few without."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse.linalg as spla
from numpy.typing import NDArray

from kronprec._util.memory import check_room
from kronprec._util.random import generator
from kronprec._util.threads import inner, norm
from kronprec.operators.base import Operator, agree
from kronprec.solvers.cg import conjugate_gradients

#: The steps of a trial, which are one cycle of SciPy's `gmres`. More would predict better, and take longer.
_STEPS = 20
#: The tolerance that a solver of the user's is taken to ask for.
_RTOL = 1e-6
#: A step with M is taken to cost this many without. Less would keep an M that saves steps and loses time.
_COST = 2
#: A prediction of more steps than this is a stall. With a higher limit, chance would decide between two stalls.
_STALL = 100 * _STEPS
#: The steps within which the residual must fall below b. Rows in very different units delay that.
_PATIENCE = 5 * _STEPS

Product = Callable[[NDArray], NDArray]


def is_worth_its_cost(K: Operator, M: Operator, row_scales: NDArray | None) -> bool:
    """Tell whether ``K x = b`` is predicted to be solved sooner with M: by CG where that applies, or else by GMRES."""
    white = generator().standard_normal(K.shape[0]).astype(np.result_type(K.dtype, np.float64))
    with_M = _cg_residuals(K.matvec, M.matvec, white) if agree(K, K.H) else None
    without = with_M and _cg_residuals(K.matvec, np.copy, white)
    if with_M and not _makes_headway(K.matvec, M.matvec, white):
        return False
    if not (with_M and without):
        rows = 1.0 if row_scales is None else row_scales.ravel()  # A norm would otherwise see only the largest rows.
        with_M = _gmres_residuals(lambda r: rows * K.matvec(M.matvec(r / rows)), white)
        without = _gmres_residuals(K.matvec, white)
    return _COST * _predicted_steps(with_M) < _predicted_steps(without)


def _cg_residuals(K: Product, M: Product, b: NDArray) -> list[float] | None:
    """Return the relative residuals, in the norm that M defines; or None if K or M is not positive definite."""
    r = b.copy()

    def multiply(direction: NDArray) -> tuple[NDArray, float]:
        image = K(direction)
        return image, inner(direction, image)

    steps = itertools.islice(conjugate_gradients(multiply, M, r, _RTOL), _STEPS)
    squares = [length * curvature for length, curvature in steps]
    squares.append(inner(r, M(r)))
    has_broken_down = len(squares) <= _STEPS and squares[-1] > _RTOL**2 * squares[0]
    if has_broken_down or not min(squares) > 0:
        return None
    return [math.sqrt(square / squares[0]) for square in squares]


def _makes_headway(K: Product, M: Product, b: NDArray) -> bool:
    """Tell whether CG soon brings down the residual's own norm, which SciPy tests. That in M's norm may fall alone."""
    r = b.copy()
    steps = conjugate_gradients(lambda direction: (K(direction), None), M, r, _RTOL)
    for count, _ in enumerate(steps):
        if count == _PATIENCE:
            return False
        if norm(r) < norm(b):
            break
    return True


def _gmres_residuals(multiply: Product, b: NDArray) -> list[float]:
    """Return the relative residuals of one cycle."""
    check_room("The trial of an inverse", _STEPS * b.nbytes, "take a coarser grid")
    A = spla.LinearOperator((b.size, b.size), multiply, dtype=b.dtype)
    residuals = [1.0]
    with np.errstate(all="ignore"):
        spla.gmres(A, b, rtol=_RTOL, restart=_STEPS, maxiter=1, callback=residuals.append, callback_type="pr_norm")
    return residuals


def _predicted_steps(residuals: Sequence[float]) -> float:
    """Return how many steps reach the tolerance, if the rate of the trial's later half holds.

    The first half says little. It removes the rough part of b, which is easy for a differential operator with no M.
    """
    steps = len(residuals) - 1
    least = np.minimum.accumulate(residuals)
    if least[-1] <= _RTOL:
        return steps
    halfway = steps // 2
    rate = math.log(least[halfway] / least[-1]) / (steps - halfway)
    to_go = math.log(least[-1] / _RTOL)
    return steps + to_go / rate if to_go < _STALL * rate else math.inf
