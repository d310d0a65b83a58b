"""Mehrotra's interior-point method (1992), for a quadratic problem of low rank within bounds.

Its count of steps hardly depends on the condition number, which is what defeats a method of first order. Each step
solves with ``CᵀC + damp²LᵀL + D``, for a diagonal D: by Woodbury's identity, as C has few rows.
"""

import itertools
import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.factors import cholesky, cholesky_banded, solve_banded_triangle
from kronprec._util.memory import fits
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import Operator, flatten
from kronprec.operators.contraction import weighted_block, windows
from kronprec.operators.kronecker_sum import KroneckerSum
from kronprec.operators.products import Term, by_axis, dense, kron_apply, outer, triangular_inverse
from kronprec.preconditioners.banded import bands_of
from kronprec.preconditioners.base import Preconditioner, Target, Traits
from kronprec.solvers.extrapolation import BOUNDED_XTOL, floored_variation
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result, ended, usage
from kronprec.structure.matrix import MOST_PROBED, explicit
from kronprec.structure.normal import Normal

# A problem of low numerical rank, as ``‖Cx − m‖`` for a short dense C with the same normal equations.

#: A singular value below this fraction of the damp is dropped, which moves x by about that fraction. A larger one makes
#: C shorter, and x less exact.
_BELOW_DAMP = 1e-6
#: So is one below this fraction of ‖K‖, which is rounding.
_ROUNDING = 1e-13
#: The most rows and entries of C. More admit a higher rank, but at these a Newton step takes about a second.
_MOST_ROWS = 1536
_MOST_ENTRIES = 2**25
#: The first random sketch has this many columns, and each later one twice as many as the last.
_SKETCH = 128
#: Its last few columns must add nothing to the range. More make that test safer.
_SPARE = 8
#: The square of a singular value above this fraction of the greatest keeps a few digits in N.
_DEFINITE = 1e-6
#: A factorisation holds its matrix this many times over.
_FACTOR_COPIES = 4


class Compressed(Operator):
    """C, with the operator that takes b to m."""

    def __init__(
        self, C: NDArray, project: Callable[[NDArray], NDArray], N: Normal, workspace: int, floor: float = 0.0
    ) -> None:
        super().__init__(N.dims, (len(C),), C.dtype)
        self.C = C
        self.project = project
        #: The bytes that it took to find.
        self.workspace = workspace
        #: The least eigenvalue of CᵀC, where that is known and well above its rounding; or 0.
        self.floor = floor

    def _forward(self, X: NDArray) -> NDArray:
        return flatten(X) @ self.C.T

    def _backward(self, Y: NDArray) -> NDArray:
        return (Y @ self.C).reshape(-1, *self.dims)


def may_compress(N: Normal) -> bool:
    """Tell whether it is worth trying: K is small, dense, or a sum of Kronecker products that is no blur."""
    if min(N.K.shape) <= _MOST_ROWS or isinstance(explicit(N.K), np.ndarray):
        return True
    return N.data.has_terms and not N.blurs and not N.data.detector.recoveries


def compress(N: Normal, weights: NDArray | None) -> Compressed | None:
    """Return it, unless the rank is too high."""
    weights = np.ones(N.dimsd) if weights is None else weights.reshape(N.dimsd).astype(np.float64)
    least = max(_BELOW_DAMP * N.damp * N.penalty.scale, _ROUNDING * N.norm * math.sqrt(weights.max()))
    term = _only_term(N)
    return _by_axes(N, term, weights, least) if term else _sketched(N, np.sqrt(weights).ravel(), least)


def _only_term(N: Normal) -> Term | None:
    if isinstance(N.K, KroneckerSum):
        terms = N.K.factors
    elif len(N.dims) > 1 and not N.blurs and N.data.plain and N.data.has_terms and not N.data.detector.recoveries:
        terms = N.data.summands(2, 1e-14)[0].terms
    else:
        return None
    return terms[0] if len(terms) == 1 else None


def _by_axes(N: Normal, term: Term, weights: NDArray, least: float) -> Compressed | None:
    """Keep the largest products of the factors' singular values. A tall factor is touched once, by its SVD."""
    svds = [np.linalg.svd(dense(A).astype(np.float64), full_matrices=False) for A in term]
    values = outer([svd.S for svd in svds])
    weights = weights.reshape([A.shape[0] for A in term])
    kept = np.nonzero(values * math.sqrt(weights.max()) >= min(least, values.max()))
    if not _has_room(len(kept[0]), math.prod(A.shape[1] for A in term)):
        return None
    rows = (svd.Vh[index] for svd, index in zip(svds, kept, strict=True))
    C = values[kept][:, None] * reduce(lambda A, B: flatten(A[:, :, None] * B[:, None]), rows)
    U = tuple(svd.U[:, : index.max() + 1] for svd, index in zip(svds, kept, strict=True))

    def coefficients(b: NDArray) -> NDArray:
        return kron_apply([F.T for F in U], weights * b.reshape(weights.shape))[kept]

    workspace = _FACTOR_COPIES * sum(8 * math.prod(A.shape) for A in term)
    if not np.ptp(weights):
        root = math.sqrt(weights.flat[0])
        return Compressed(root * C, lambda b: coefficients(b) / root, N, workspace)
    gains, Q = np.linalg.eigh(weighted_block(U, weights, U, kept, kept))
    seen = gains > _ROUNDING * gains[-1]
    roots = np.sqrt(gains[seen])
    Q = Q[:, seen]
    return Compressed((Q * roots).T @ C, lambda b: coefficients(b) @ Q / roots, N, workspace)


def _sketched(N: Normal, roots: NDArray, least: float) -> Compressed | None:
    """Find K's range from its products with random vectors (Halko, Martinsson and Tropp, 2011)."""
    rows, columns = N.K.shape
    rng = generator()
    count = _SKETCH
    sketch = np.empty((0, rows))
    while _has_room(min(count, rows, columns), max(rows, columns)):
        probes = rng.standard_normal((min(count, rows + _SPARE, columns + _SPARE) - len(sketch), columns))
        sketch = np.vstack([sketch, roots * N.K.apply_flat(probes)])
        Q, R = np.linalg.qr(sketch.T)
        is_full = count >= min(rows, columns) + _SPARE
        if is_full or np.linalg.norm(R[-_SPARE:, -_SPARE:]) < least * math.sqrt(columns):
            break
        count *= 2
    else:
        return None
    U, values, V = np.linalg.svd(N.K.apply_flat(Q.T * roots, adjoint=True), full_matrices=False)
    kept = values >= min(least, values[0])
    is_definite = len(values) == columns and values[-1] > _DEFINITE * values[0]
    floor = float(values[-1]) ** 2 if is_definite else 0.0
    C = values[kept, None] * V[kept]
    return Compressed(C, lambda b: (roots * b.ravel()) @ Q @ U[:, kept], N, _FACTOR_COPIES * sketch.nbytes, floor)


def _has_room(rows: int, columns: int) -> bool:
    return rows <= _MOST_ROWS and rows * columns <= _MOST_ENTRIES and fits(8 * _FACTOR_COPIES * rows * columns)


#: The last steps gain digits fast, so the iteration goes on to this error, at which the active set is clear.
_FINAL_ERROR = 1e-6
_MOST_STEPS = 100
#: A step goes this fraction of the way to the nearest bound. One nearer to 1 is faster, but can jam at the boundary.
_FRACTION = 0.995
#: This fraction of ‖C‖² is added to each step's matrix, as C and L may share a null vector.
_SHIFT = 1e-14
#: And this in a preconditioner, since Woodbury's identity loses as many digits as the matrix's condition number has.
_PRECONDITIONER_SHIFT = 1e-12
#: A step's matrix leaves out a row of C that adds less than this fraction to it. More is faster, and less exact.
_NEGLIGIBLE_ROW = 1e-4
#: A variable ends on its bound only if Newton's step takes away at least this fraction of its slack.
_ACTIVE_DECREASE = 0.25
#: The most entries in the penalty's band, with which a step takes about a second.
_MOST_BAND = 2**22
#: C and a step's matrices are held about this many times over.
_COPIES = 6


def run_interior(problem: InverseProblem, controls: Controls) -> Result:
    """Solve for one b. Newton's step towards the optimum is itself the estimate of the error."""
    assert isinstance(problem.P, Compressed)
    state = Barrier(problem, problem.P)
    history = []
    maxiter = _MOST_STEPS if controls.maxiter is None else min(controls.maxiter, _MOST_STEPS)
    stopped = False
    for iteration in itertools.count():
        error = state.predict()
        history.append((state.misfit(), error))
        if controls.monitor:
            controls.monitor(iteration, *history[-1])
        if stopped or error <= _FINAL_ERROR or iteration == maxiter or state.at_rounding:
            break
        state.step()
        stopped = controls.stops_at(lambda: state.solution(snap=False))
    converged = error <= BOUNDED_XTOL and not stopped
    reason: Reason = "rtol"
    if stopped:
        reason = "callback"
    elif not converged:
        reason = "breakdown" if state.at_rounding else "maxiter"
    memory = max(_COPIES * state.nbytes, problem.P.workspace)
    return ended(state.solution(snap=converged), history, reason, error, usage(memory=memory))


class FaceInverse(Preconditioner):
    """M inverts the compressed N on the free variables. It has no P, which PCGLS does not need."""

    complex_valued = True

    def __init__(self, N: Normal, barrier: "Barrier", free: NDArray) -> None:
        super().__init__(Target.of(N), Traits("FaceInverse", "the compressed N on the free variables"))
        self._gain = barrier.gain
        self._solve = barrier.inverse(np.where(free, _PRECONDITIONER_SHIFT, 1 / _SHIFT))

    def _precondition(self, S: NDArray) -> NDArray:
        return np.reshape([self._solve(row) for row in flatten(S)], S.shape) / self._gain**2


def has_band(N: Normal) -> bool:
    """Tell whether LᵀL is small, or a band that each step can afford to factor."""
    size = N.K.shape[1]
    strides = N.K.shape[1] // np.cumprod(N.dims)
    if size <= MOST_PROBED:
        return True
    widths = [[windows(factors)[1] for factors in by_axis(terms)] @ strides for terms, _ in N.penalty.summands]
    return bool(widths) and size * max(widths) <= _MOST_BAND


def _penalty_matrix(N: Normal) -> sp.csr_array:
    """Return LᵀL."""
    size = N.K.shape[1]
    if N.penalty.summands:
        return sum((each.block() for each in N.penalty.summands), sp.csr_array((size, size)))
    return sp.csr_array(N.penalty.gram(np.eye(size).reshape(-1, *N.dims)).reshape(size, -1))


class Barrier:
    """x, and each bound's slack and multiplier, in units where C, m and a typical x have norm 1."""

    def __init__(self, problem: InverseProblem, compressed: Compressed) -> None:
        self.problem = problem
        size = problem.N.K.shape[1]
        m = compressed.project(problem.B[0])
        weights = 1.0 if problem.weights is None else problem.weights.ravel()
        penalty = problem.N.damp**2 * _penalty_matrix(problem.N)
        self.gain = math.sqrt(max(np.square(compressed.C).sum(axis=1).max(), penalty.diagonal().max())) or 1.0
        sides = [
            np.broadcast_to(np.nan if side is None else np.ravel(side), size)
            for side in (problem.bounds.lower, problem.bounds.upper)
        ]
        nearest = np.fmin(np.fmax(0, sides[0]), sides[1])
        self.unit = max(norm(m) / self.gain, norm(nearest)) or 1.0
        #: The squared misfit that no x can explain.
        self.unexplained = max(float(np.sum(weights * np.square(problem.B.ravel(), dtype=np.float64))) - m @ m, 0)
        self.C = compressed.C / self.gain
        self.m = m / (self.gain * self.unit)
        self.penalty = penalty / self.gain**2
        self.bands = bands_of(sp.tril(self.penalty + _SHIFT * sp.eye_array(size), format="coo"))
        self._squares = self.C**2
        self._floor = problem.N.floor / self.gain**2 + _SHIFT
        self.normal = self.C.T @ self.C + self.penalty.toarray() if size <= 2 * len(self.C) else None
        #: Each bound's pixel, and +1 for a lower one or −1 for an upper.
        side, self.pixels = np.nonzero(np.isfinite(sides))
        self.signs = 1.0 - 2 * side
        self.limits = np.array(sides)[side, self.pixels] / self.unit
        self.x = nearest / self.unit
        self.slacks = np.maximum(self._distances(self.x), size**-0.5)
        self.multipliers = 1 / (size * self.slacks)
        #: Whether rounding has ended it.
        self.at_rounding = False

    @property
    def nbytes(self) -> int:
        return self.C.nbytes + (self.bands if self.normal is None else self.normal).nbytes

    def _distances(self, x: NDArray) -> NDArray:
        return self.signs * (x[self.pixels] - self.limits)

    def _by_pixel(self, values: NDArray) -> NDArray:
        return np.bincount(self.pixels, values, len(self.x))

    def predict(self) -> float:
        """Factor, and find the affine-scaling (predictor) step. Return the error that it shows, over x's variation."""
        self._solve = self.inverse(self._by_pixel(self.multipliers / self.slacks))
        self._gradient = (self.C @ self.x - self.m) @ self.C + self.penalty @ self.x
        self._affine = self._direction(0.0)
        gap = self.slacks @ self.multipliers
        self.at_rounding = gap < _SHIFT**2
        error = 2 * norm(self._affine[0]) / max(floored_variation(self.x), _SHIFT**0.5)
        if self.at_rounding:
            return error
        # While the multipliers are far too large, they shorten a step that should be long. The duality gap shows that.
        relative_gap = gap / max(self._objective(), _SHIFT * (self.x @ self.x), 1e-300)
        return max(error, min(relative_gap, 1))

    def _objective(self) -> float:
        return norm(self.C @ self.x - self.m) ** 2 + self.x @ (self.penalty @ self.x)

    def _direction(self, products: float | NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the changes in x, the slacks and the multipliers that aim at these complementarity products."""
        ratios = self.multipliers / self.slacks
        infeasibility = self._distances(self.x) - self.slacks
        bound_terms = products / self.slacks - ratios * infeasibility
        dx = self._solve(self._by_pixel(self.signs * bound_terms) - self._gradient)
        moves = self.signs * dx[self.pixels]
        return dx, moves + infeasibility, bound_terms - ratios * moves - self.multipliers

    def _longest_step(self, direction: tuple[NDArray, NDArray, NDArray]) -> float:
        """Return the longest step up to 1 that leaves nothing negative."""
        _, slacks, multipliers = direction
        return 1 / max(1.0, np.max(-slacks / self.slacks), np.max(-multipliers / self.multipliers))

    def step(self) -> None:
        """Take Mehrotra's corrector step, centred by the cube of the fraction of the gap that the predictor leaves."""
        _, slacks, multipliers = self._affine
        longest = self._longest_step(self._affine)
        gap = self.slacks @ self.multipliers
        shrunk = (self.slacks + longest * slacks) @ (self.multipliers + longest * multipliers) / gap
        direction = self._direction(shrunk**3 * gap / len(slacks) - longest * slacks * multipliers)
        length = _FRACTION * self._longest_step(direction)
        for values, change in zip((self.x, self.slacks, self.multipliers), direction, strict=True):
            values += length * change

    def inverse(self, diagonal: NDArray) -> Callable[[NDArray], NDArray]:
        """Return what divides a vector by ``CᵀC + damp²LᵀL`` with this added to its diagonal."""
        if self.normal is not None:
            factor = cholesky(self.normal + np.diag(diagonal + _SHIFT))
            return lambda q: linalg.cho_solve((factor.T, False), q, check_finite=False)
        bands = self.bands.copy(order="F")
        bands[0] += diagonal
        factor = cholesky_banded(bands)

        def divide(Y: NDArray, adjoint: bool) -> NDArray:
            return Y / factor.T if len(factor) == 1 else solve_banded_triangle(factor, Y, adjoint)

        W = divide(self.C[self._squares @ (1 / (diagonal + self._floor)) > _NEGLIGIBLE_ROW].T, adjoint=False)
        root = triangular_inverse(cholesky(W.T @ W + np.eye(W.shape[1])))

        def solve(q: NDArray) -> NDArray:
            y = divide(q[:, None], adjoint=False)
            return divide(y - W @ (root.T @ (root @ (W.T @ y))), adjoint=True)[:, 0]

        return solve

    def misfit(self) -> float:
        return math.sqrt(self.unexplained + (self.gain * self.unit * norm(self.C @ self.x - self.m)) ** 2)

    def solution(self, snap: bool) -> NDArray:
        """Return x. With `snap`, a pixel goes to its bound if Newton's step takes its slack and not its multiplier."""
        X = (self.unit * self.x).reshape(1, *self.problem.N.dims)
        bounds = self.problem.bounds
        if snap:
            _, slacks, multipliers = self._affine
            held = slacks / self.slacks < np.minimum(multipliers / self.multipliers, -_ACTIVE_DECREASE)
            held |= self.slacks < _SHIFT**0.75
            X.flat[self.pixels[held]] = -np.inf * self.signs[held]
        return bounds.confine(X.astype(self.problem.dtype))
