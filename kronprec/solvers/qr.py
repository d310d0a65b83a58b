"""Least squares by a QR factorisation of ``[√W K; damp·L]``, for a small problem that N cannot resolve.

The normal equations square the condition number, and lose a light row beside a heavy one. Householder's method with
sorted rows and pivoted columns does neither (Cox and Higham, 1998).
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.scaling import equilibrate, scaled, squared
from kronprec._util.threads import norm
from kronprec.operators.base import Operator, flatten
from kronprec.operators.products import dense
from kronprec.preconditioners.setup_cost import iterations_for
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Plan, Result, ended
from kronprec.solvers.stopping import TINY
from kronprec.structure.matrix import by_columns, explicit
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import PenaltyOperator
from kronprec.structure.sizes import NOISE, RETAKE

#: The most arithmetic that it may take, which is some ten seconds. Beyond that a solve ends as not converged.
_MOST_FLOPS = 2e11
#: The matrix is held this many times over.
_COPIES = 8
#: The relative perturbation of each entry that the solution must withstand.
_ROUNDING = 2 * np.finfo(np.float64).eps
#: A pivot below this fraction of the first is taken for zero. A lower limit would keep columns that are only rounding.
_ZERO_PIVOT = 50 * _ROUNDING
#: The arithmetic of the three factorisations, over ``rows · columns²``.
_FLOPS = 12


def _shape(N: Normal) -> tuple[int, int]:
    return N.K.shape[0] + (N.penalty.rows if N.damp else 0), N.K.shape[1]


def orthogonal_cost(problem: InverseProblem) -> float:
    """Return about how many plain iterations it takes as long as, or infinity if it does not apply or fit."""
    rows, columns = _shape(problem.N)
    flops = _FLOPS * max(rows, columns) * columns**2
    if not problem.quadratic or problem.normal_rhs is not None or flops > _MOST_FLOPS or not fits(_memory(problem)):
        return math.inf
    return columns / 2 + iterations_for(flops, problem.N)


def _memory(problem: InverseProblem) -> int:
    rows, columns = _shape(problem.N)
    itemsize = np.result_type(problem.dtype, np.float64).itemsize
    return _COPIES * itemsize * max(rows, columns) * (columns + len(problem.B))


def run_orthogonal(problem: InverseProblem, controls: Controls, near: NDArray | None = None) -> Result:
    """Return the solution of least norm, or the one nearest to the stack `near`.

    Its error is how far it moves when every entry is rounded anew. Given `near`, it is the error of that instead.
    """
    problem = replace(problem, B=problem.B.astype(np.result_type(problem.dtype, np.float64)))
    S, perturbed = _stacked(problem)
    B = np.zeros((len(S), len(problem.B)), np.result_type(S, problem.B))
    B[: problem.N.K.shape[0]] = flatten(problem.whitened().B).T
    scales, basic, pivot_ratio = _basic_columns(S)
    origin = np.zeros((S.shape[1], 1)) if near is None else flatten(near).T
    X = origin + _least_norm(S, B - S @ origin, scales, basic)
    rng = generator(7)
    perturbed = perturbed * (1 + _ROUNDING * rng.standard_normal(S.shape))
    rounded = B * (1 + _ROUNDING * rng.standard_normal(B.shape))
    again = origin + _least_norm(perturbed, rounded - perturbed @ origin, scales, basic)
    # An x so large that its own rounding spoils the fit is of no use, however near it is to the solution.
    misfit = norm(S @ (again - X)) / (norm(B) or TINY)
    error = max(_distance(problem, again, X, scales), pivot_ratio, misfit)
    if near is not None:
        error += _distance(problem, origin, X, scales)

    sizes = np.linalg.norm(S.conj().T @ B, axis=0)
    history = []
    for residuals in B, B - S @ X:
        normals = np.linalg.norm(S.conj().T @ residuals, axis=0) / np.where(sizes > 0, sizes, 1)
        history.append((np.linalg.norm(residuals[: problem.N.K.shape[0]], axis=0), normals))
    stack = X.T.reshape(-1, *problem.N.dims)
    plan = Plan("direct", "a QR factorisation", _memory(problem))
    if not error <= (controls.xtol or math.inf):
        return ended(stack, history, "breakdown", error, plan)
    return ended(stack, history, "rtol" if basic.all() else "singular", error, plan)


def _distance(problem: InverseProblem, Y: NDArray, X: NDArray, scales: NDArray) -> float:
    """Return how far the worst column of Y is from X's, both in the user's units and in the equilibrated ones."""
    moves = (Y - X).T
    plain = [norm(move) / problem.error_scale(x) for move, x in zip(moves, X.T, strict=True)]
    equilibrated = [norm(move / scales) / (norm(x / scales) or TINY) for move, x in zip(moves, X.T, strict=True)]
    return max(plain + equilibrated)


def _stacked(problem: InverseProblem) -> tuple[NDArray, NDArray]:
    """Return ``[√W K; damp·L]`` twice, each with whatever rounding the products that form it leave."""
    N = problem.N
    roots = None if problem.weights is None else np.sqrt(problem.weights, dtype=np.float64).ravel()
    copies = [scaled(A, roots, None) for A in _formed_twice(N.K)]
    if N.damp:
        penalties = _formed_twice(PenaltyOperator(N.penalty))
        copies = [np.vstack([A, N.damp * L]) for A, L in zip(copies, penalties, strict=True)]
    return copies[0], copies[1]


def _formed_twice(K: Operator) -> tuple[NDArray, NDArray]:
    """Form K twice. A row or a column on which the two disagree holds only rounding, and is set to zero."""
    A = explicit(K)
    if A is not None:
        A = dense(A).astype(np.result_type(A.dtype, np.float64), copy=False)
        return A, A
    first = by_columns(K.apply_flat, K.dims, max(K.shape))
    second = by_columns(lambda units: K.apply_flat(RETAKE * units) / RETAKE, K.dims, max(K.shape))
    difference = second - first
    rows = np.linalg.norm(difference, axis=1) <= NOISE * np.linalg.norm(first, axis=1)
    columns = np.linalg.norm(difference, axis=0) <= NOISE * np.linalg.norm(first, axis=0)
    return scaled(first, rows, columns), scaled(second, rows, columns)


def _basic_columns(S: NDArray) -> tuple[NDArray, NDArray, float]:
    """Return the scales that equilibrate the columns, a mask of the independent columns, and a pivot ratio.

    That is the first pivot that is dropped over the last that is kept. If it is not small, S has no clear rank.
    """
    rows, columns = equilibrate(squared(S)) or (None, np.ones(S.shape[1]))
    R, order = linalg.qr(scaled(S, rows, columns), mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(R.diagonal())
    basic = np.zeros(S.shape[1], bool)
    rank = np.count_nonzero(pivots > _ZERO_PIVOT * pivots[0])
    basic[order[:rank]] = True
    pivot_ratio = float(pivots[rank] / pivots[rank - 1]) if 0 < rank < len(pivots) else 0.0
    return columns, basic, pivot_ratio


def _least_norm(S: NDArray, B: NDArray, scales: NDArray, basic: NDArray) -> NDArray:
    """Solve on the basic columns. Each of the others is a combination of them, and takes its share of x."""
    X = np.zeros((S.shape[1], B.shape[1]), B.dtype)
    if not basic.any():
        return X
    solved = scales[basic, None] * _least_squares(S[:, basic] * scales[basic], np.hstack([B, S[:, ~basic]]))
    X[basic] = solved[:, : B.shape[1]]
    if not basic.all():
        null_space = np.zeros((len(X), np.count_nonzero(~basic)), solved.dtype)
        null_space[basic] = solved[:, B.shape[1] :]
        null_space[~basic] = -np.eye(null_space.shape[1])
        X -= null_space @ _least_squares(null_space, X)
    return X


def _least_squares(A: NDArray, B: NDArray) -> NDArray:
    """Solve for an A of full column rank."""
    rows = np.argsort(-np.abs(A).max(axis=1))
    Q, R, columns = linalg.qr(A[rows], mode="economic", pivoting=True, overwrite_a=True, check_finite=False)
    np.fill_diagonal(R, np.where(R.diagonal() == 0, np.inf, R.diagonal()))
    X = np.empty((A.shape[1], B.shape[1]), np.result_type(A, B))
    X[columns] = linalg.solve_triangular(R, Q.conj().T @ B[rows], check_finite=False)
    return X
