"""Projected L-BFGS, for a blur within bounds: one product with K and one with Kᵀ a step.

The quasi-Newton direction is taken on the pixels that no bound holds. The step to its projection is feasible all along,
so the line search on it needs no product. In the compact form of Byrd, Nocedal and Schnabel (1994) the inner products
come in two batches, so a step passes over its vectors only five times, in blocks that stay in the cache.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import single_suffices
from kronprec._util.threads import each, inner, row_blocks, tiled_along
from kronprec.operators.base import product
from kronprec.operators.blur import BlurOperator
from kronprec.operators.kronecker_sum import leading_terms, rough_terms
from kronprec.operators.products import dense, squared_norms
from kronprec.solvers.extrapolation import BOUNDED_XTOL, ExtrapolatedError, curvatures, gap_curvature
from kronprec.solvers.likelihood import likelihood, weighted
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result, ended
from kronprec.solvers.stopping import DEFAULT_MAXITER
from kronprec.structure.normal import Normal

# The initial inverse Hessian of L-BFGS: a diagonal scaling, with deflation.
#
# A blur passes a few smooth images far more strongly than all the rest, and they limit the length of every step. They
# are the first columns of its Kronecker basis, so a product with a small box of that basis deflates them. All of N⁻¹
# would not do: the bounds cut its eigenvectors of small curvature off sharply, which gives them a large one.

#: Curvatures are deflated to this fraction of the greatest. A lower one allows longer steps, but the bounds spoil more
#: of its directions.
_DEFLATE_TO = 0.05
#: The most basis vectors along an axis. More deflate further, and make each step slower.
_WIDEST = 64
#: Deflation that leaves more than this fraction of the greatest curvature is not worth its cost.
_USEFUL = 0.3
#: Nor is it where n³, for an axis of n, is this many times the pixels. Its eigenvectors then cost about ten steps.
_CUBIC = 1000


@dataclass(frozen=True)
class Deflation:
    """``E (I + V W Vᵀ) E``, with diagonal E and W, and orthonormal columns V that are a Kronecker product."""

    roots: NDArray
    #: V's factors, if any, and W on their box.
    bases: tuple[NDArray, ...] = ()
    shrinkage: NDArray | float = 0.0
    #: The fraction of the greatest curvature that is left.
    remaining: float = 1.0

    @classmethod
    def of(cls, scales: NDArray, K: BlurOperator | None, floor: float) -> "Deflation":
        """`scales` are N's row sums, inverted. The penalty's curvature is `floor` times K's greatest."""
        roots = np.sqrt(scales)
        if K is None or max(K.dims) ** 3 > _CUBIC * K.shape[1] or floor > _USEFUL:
            return cls(roots)
        terms = leading_terms(K, rough_terms(K), _DEFLATE_TO, rough=True, dtype=np.float64).factors
        bases = [np.linalg.eigh(A.T @ A).eigenvectors[:, ::-1][:, :_WIDEST] for A in map(dense, terms[0])]
        curvatures = squared_norms(terms, bases)
        curvatures /= curvatures.max()
        # The greatest in each slice of the box, along each axis. Where it was cut, the last stands for all beyond.
        peaks = [np.moveaxis(curvatures, axis, 0).reshape(V.shape[1], -1).max(axis=1) for axis, V in enumerate(bases)]
        beyond = [float(peak[-1]) for peak, size in zip(peaks, K.dims, strict=True) if size > _WIDEST]
        remaining = max(_DEFLATE_TO, floor, *beyond)
        if remaining > _USEFUL:
            return cls(roots)
        box = tuple(slice(np.flatnonzero(peak > remaining)[-1] + 1) for peak in peaks)
        shrinkage = (remaining + floor) / (np.maximum(curvatures[box], remaining) + floor) - 1
        # The margin's full scaling would distort those columns, and none would slow it down. So it keeps the root.
        coverage = product(K, np.ones(K.dimsd, roots.dtype), adjoint=True).reshape(K.dims)
        roots *= np.maximum(coverage / coverage.max() + floor, remaining**2) ** 0.25
        columns = tuple(V[:, part].astype(roots.dtype) for V, part in zip(bases, box, strict=True))
        return cls(roots, columns, shrinkage.astype(roots.dtype), (remaining + floor) / (1 + floor))

    def correction(self, x: NDArray) -> NDArray | None:
        """Return ``V W Vᵀ x``, if there is a V."""
        if not self.bases:
            return None
        x = self.shrinkage * self._coefficients(x)
        for axis in reversed(range(x.ndim)):  # The first comes last, as its rows are the longest.
            x = tiled_along(self.bases[axis], x, axis)
        return x

    def quadratic_form(self, x: NDArray) -> float:
        """Return ``xᵀ V W Vᵀ x``."""
        if not self.bases:
            return 0.0
        coefficients = self._coefficients(x)
        return inner(coefficients, self.shrinkage * coefficients)

    def _coefficients(self, x: NDArray) -> NDArray:
        for axis, V in enumerate(self.bases):
            x = tiled_along(V.T, x, axis)
        return x


#: The correction pairs that are kept. More save a few steps, and each adds two images to every pass.
_PAIRS = 2
#: A pixel whose row sum is below this fraction of the largest starts at the mean, since its own data says too little.
_UNSEEN = 1e-4
#: A pass does so much for each entry that threads are worth their cost at this many times fewer entries than usual.
_EFFORT = 2
#: A pedestal magnifies rounding by this times the data's peak over its range. More chooses double precision sooner.
_PER_CONTRAST = 1e3


def run_lbfgs(problem: InverseProblem, controls: Controls) -> Result:
    """Iterate until x is within `BOUNDED_XTOL` of the optimum."""
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    gap = gap_curvature(problem, controls)
    state = ProjectedLbfgs(problem, controls.x0, np.float32 if _single_resolves(problem, gap) else np.float64)
    extrapolation = ExtrapolatedError(controls)
    history = []
    least_curvature = min(state.least_curvature, state.unseen_scaling * gap)
    total_lengths = [0.0]
    stopped = False
    for iteration in itertools.count():
        if extrapolation.due(iteration):
            # A direction with little curvature moves by its slope times the sum of the effective step lengths.
            extrapolation.update(
                iteration, state.x, least_curvature * (total_lengths[-1] - total_lengths[extrapolation.since])
            )
            if controls.progress and BOUNDED_XTOL < extrapolation.error < 1:
                controls.progress(math.log(extrapolation.error) / math.log(BOUNDED_XTOL))
        history.append((state.data.norm(state.data.residual), extrapolation.error))
        if controls.monitor:
            controls.monitor(iteration, *history[-1])
        if stopped:
            return ended(state.solution(), history, "callback", None)
        if extrapolation.error <= BOUNDED_XTOL or iteration == maxiter:
            break
        total_lengths.append(total_lengths[-1] + state.step())
        stopped = controls.stops_at(state.solution)
    reason: Reason = "rtol" if extrapolation.error <= BOUNDED_XTOL else "maxiter"
    return ended(state.solution(), history, reason, extrapolation.error)


def lbfgs_in_single(problem: InverseProblem, controls: Controls) -> bool:
    """Tell whether it runs in float32."""
    return _single_resolves(problem, gap_curvature(problem, controls))


def _single_resolves(problem: InverseProblem, gap: float) -> bool:
    """Tell whether float32 resolves x. An offset on the data costs digits, as a small damp or a wide gap does."""
    N = problem.N
    low = float(problem.B.min())
    top = float(problem.B.max())
    if not (N.K.mixed_precision and N.damp and top > low):
        return False
    variance = float(problem.B.mean()) if problem.poisson else 1.0
    gain = N.norm * math.sqrt((1.0 if problem.weights is None else problem.weights.max()) / variance) / N.damp
    peak = max(top, -low)
    condition = max(gain**2, (gain * N.damp) ** 2 / gap, _PER_CONTRAST * gain * peak / (top - low))
    return single_suffices(N.K.shape[1], condition, peak, N.norm**2)


def _is_smoothing(N: Normal) -> bool:
    """Tell whether K is made of blurs that are mostly positive."""
    return bool(N.blurs) and all(blur.kernel.sum() > np.abs(blur.kernel).sum() / 2 for blur in N.blurs)


class ProjectedLbfgs:
    """The iterate x, the data term there, and the gradient."""

    def __init__(self, problem: InverseProblem, x0: NDArray | None, dtype: type[np.floating]) -> None:
        self.problem = problem
        self.N = problem.N
        self.bounds = problem.bounds
        N = problem.N
        self.data = likelihood(problem, dtype)
        row_sums = self._row_sums(N, dtype)
        self.x = self._first_guess(row_sums) if x0 is None else x0.reshape(N.dims).astype(dtype)
        top = float(row_sums.max())
        typical, least = curvatures(problem, top)
        if problem.poisson:  # The counts' curvature is greatest in the dark, where x is too small to be far wrong.
            brightness = np.square(self.x if x0 is None else self._first_guess(row_sums), dtype=float)
            top = float(np.average(row_sums, weights=brightness)) if brightness.any() else top
        self.bounds.confine(self.x)
        self.data.residual = product(N.K, self.x) - self.data.b
        #: The penalty's part of the gradient.
        self.penalty_gradient = (N.damp**2 * N.penalty.gram(self.x[None])[0]).astype(dtype, copy=False)
        self.gradient = self._adjoint(self.data.slopes()) + self.penalty_gradient
        blur = N.blurs[0] if len(N.blurs) == 1 and _is_smoothing(N) and N.blurs[0].dims == N.dims else None
        # The row sums give the margin's barely seen pixels their long steps.
        self.H0 = Deflation.of(1 / (row_sums + dtype(2 * typical)), blur, 2 * typical / top)
        #: About the least curvature after that scaling. Under a heavy damp it is the data's, on the smoothest modes.
        self.least_curvature = min(least, float(row_sums.mean()) + N.floor) / (top + 2 * typical)
        #: The scaling of a pixel that no data sees.
        self.unseen_scaling = self.H0.remaining / (2 * typical)
        #: The last steps s, the changes y in the gradient, and the upper triangle of their products ``sᵀy``.
        self.steps: deque[NDArray] = deque(maxlen=_PAIRS)
        self.changes: deque[NDArray] = deque(maxlen=_PAIRS)
        self.products = np.empty((0, 0))
        #: 1 where no bound holds the pixel, and otherwise 0.
        self.free = np.empty_like(self.x)
        #: The last step's inverse curvature, which multiplies the initial inverse Hessian.
        self.gamma = 1 / self.H0.remaining
        #: The last effective step lengths: how far each step would have gone down a unit slope with no curvature.
        self.effective_lengths: deque[float] = deque(maxlen=_PAIRS)

    def _first_guess(self, row_sums: NDArray) -> NDArray:
        """Return the mean of the data that each pixel reaches. From zero, the margin would take most of the steps."""
        back = self._adjoint(weighted(self.data.curvatures, self.data.b))
        offset = _UNSEEN * row_sums.max()
        return (back + offset * back.sum() / row_sums.sum()) / (row_sums + offset)

    def _row_sums(self, N: Normal, dtype: type[np.floating]) -> NDArray:
        if _is_smoothing(N):
            return np.abs(self._adjoint(weighted(self.data.curvatures, product(N.K, np.ones(N.dims, dtype)))))
        return np.full(N.dims, N.norm**2 * np.max(self.data.curvatures), dtype)

    def step(self) -> float:
        """Take one step, and return its effective length."""
        step, slope, effective_length = self._direction(self.H0)
        if not slope < 0:  # The projection has spoilt it, which it cannot do to a diagonally scaled gradient.
            self.steps.clear()
            self.changes.clear()
            self.effective_lengths.clear()
            self.products = np.empty((0, 0))
            self.gamma *= self.H0.remaining
            step, slope, effective_length = self._direction(Deflation(self.H0.roots))
        if not slope < 0:
            return 0.0
        smoothed = self.N.penalty.gram(step[None])[0]
        penalty_curvature = self.N.damp**2 * inner(step, smoothed)
        length, curvature = self.data.advance(product(self.N.K, step), slope, penalty_curvature)
        if not math.isfinite(curvature):
            raise ValueError("A returned NaN or infinity; check its entries and its scale.")
        change = self.gradient
        back = self._adjoint(self.data.slopes())
        self.gradient = back
        scaled = np.empty_like(change)

        def advance(rows: slice) -> list[float]:
            s = step[rows]
            y = change[rows]
            gradient = back[rows]
            self.penalty_gradient[rows] += length * self.N.damp**2 * smoothed[rows]
            s *= length
            self.x[rows] += s
            gradient += self.penalty_gradient[rows]
            np.subtract(gradient, y, out=y)
            y *= self.free[rows]
            z = np.multiply(y, self.H0.roots[rows], out=scaled[rows])
            return [inner(z, z), *(inner(earlier[rows], y) for earlier in self.steps)]

        size, *overlaps = self._summed(advance)
        size += self.H0.quadratic_form(scaled)
        if curvature > 0 and size > 0:
            self.effective_lengths.append(length * effective_length)
            self.steps.append(step)
            self.changes.append(change)
            products = np.diag([*overlaps, length**2 * curvature])
            products[:-1, -1] = overlaps
            products[:-1, :-1] = self.products
            self.products = products[-_PAIRS:, -_PAIRS:]
            self.gamma = length**2 * curvature / size
        return length * effective_length

    def _direction(self, H0: Deflation) -> tuple[NDArray, float, float]:
        """Return the step from x to the projected quasi-Newton point, the slope along it, and its effective length."""
        step = np.empty_like(self.x)
        gamma = self.gamma

        def restrict(rows: slice) -> list[float]:
            self.free[rows] = self.bounds.free(self.x[rows], self.gradient[rows], rows)
            q = np.multiply(self.gradient[rows], self.free[rows], out=step[rows])
            return [inner(s[rows], q) for s in self.steps]

        def reduce(rows: slice) -> None:
            q = step[rows]
            for y, coefficient in zip(self.changes, alphas.tolist(), strict=True):
                q -= coefficient * y[rows]
            q *= H0.roots[rows]
            q *= self.free[rows]

        def scale(rows: slice) -> list[float]:
            q = step[rows]
            if deflation is not None:
                q += deflation[rows]
                q *= self.free[rows]
            q *= H0.roots[rows]
            return [inner(y[rows], q) for y in self.changes]

        def project(rows: slice) -> list[float]:
            q = step[rows]
            x = self.x[rows]
            q *= -gamma
            for s, coefficient in zip(self.steps, corrections.tolist(), strict=True):
                q -= coefficient * s[rows]
            q *= self.free[rows]
            q += x
            self.bounds.confine(q, rows)
            q -= x
            return [inner(q, self.gradient[rows])]

        alphas = np.linalg.solve(self.products, self._summed(restrict))
        each(reduce, row_blocks(step), _EFFORT * step.size)
        deflation = H0.correction(step)
        right_side = self.products.diagonal() * alphas - gamma * self._summed(scale)
        corrections = np.linalg.solve(self.products.T, right_side)
        slope = float(self._summed(project)[0])
        return step, slope, gamma - float(corrections @ self.effective_lengths)

    def _summed(self, function: Callable[[slice], list[float]]) -> NDArray:
        """Call it on each block of rows, and add up its inner products."""
        return np.sum(each(function, row_blocks(self.x), _EFFORT * self.x.size), axis=0)

    def _adjoint(self, data: NDArray) -> NDArray:
        return product(self.N.K, data, adjoint=True).reshape(self.N.dims)

    def solution(self) -> NDArray:
        return self.bounds.confine(self.x.astype(self.problem.dtype))[None]
