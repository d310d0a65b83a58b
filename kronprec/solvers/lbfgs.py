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
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import single_suffices
from kronprec._util.threads import each, inner, row_blocks, tiled_along
from kronprec.operators.base import product
from kronprec.operators.blur import BlurOperator
from kronprec.operators.kronecker_sum import leading_terms, rough_terms
from kronprec.operators.products import dense, squared_norms
from kronprec.solvers.extrapolation import BOUNDED_XTOL, Approach, curvatures, gap_curvature
from kronprec.solvers.likelihood import likelihood, weighted
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result, ended
from kronprec.solvers.stopping import DEFAULT_MAXITER
from kronprec.structure.normal import Normal

# What L-BFGS takes for the inverse Hessian before it has seen any step.
#
# A blur passes a few smooth images far more strongly than all the rest, and they limit the length of every step. They
# are the first columns of its Kronecker basis, so a product with a small box of that basis levels them. All of N⁻¹
# would not do: the bounds cut its weak directions off sharply, which makes them strong ones.

#: Curvatures are levelled down to this share of the greatest. On seeded blurs, 0.03 and 0.1 took more steps.
_LEVEL = 0.05
#: The most columns along an axis, and the highest level that repays them. Set by hand, from steps timed at 256².
_WIDEST, _USEFUL = 64, 0.3
#: The eigenvectors along an axis of n take the arithmetic of about ten steps where n³ is this many times the pixels.
_CUBIC = 1000


@dataclass(frozen=True)
class Levelling:
    """``E (I + V W Vᵀ) E``, with diagonal E and W, and orthonormal columns V that are a Kronecker product."""

    roots: NDArray
    #: V's factors, if any, and W on their box.
    bases: tuple[NDArray, ...] = ()
    shrinkage: NDArray | float = 0.0
    #: The share of the greatest curvature that is left.
    level: float = 1.0

    @classmethod
    def of(cls, scales: NDArray, K: BlurOperator | None, floor: float) -> "Levelling":
        """`scales` are N's row sums, inverted. The penalty's curvature is the share `floor` of K's greatest."""
        roots = np.sqrt(scales)
        if K is None or max(K.dims) ** 3 > _CUBIC * K.shape[1] or floor > _USEFUL:
            return cls(roots)
        terms = leading_terms(K, rough_terms(K), _LEVEL, rough=True, dtype=np.float64).factors
        bases = [np.linalg.eigh(A.T @ A).eigenvectors[:, ::-1][:, :_WIDEST] for A in map(dense, terms[0])]
        curvatures = squared_norms(terms, bases)
        curvatures /= curvatures.max()
        # The greatest in each slice of the box, along each axis. Where it was cut, the last stands for all beyond.
        peaks = [np.moveaxis(curvatures, axis, 0).reshape(V.shape[1], -1).max(axis=1) for axis, V in enumerate(bases)]
        beyond = [float(peak[-1]) for peak, size in zip(peaks, K.dims, strict=True) if size > _WIDEST]
        level = max(_LEVEL, floor, *beyond)
        if level > _USEFUL:
            return cls(roots)
        box = tuple(slice(np.flatnonzero(peak > level)[-1] + 1) for peak in peaks)
        shrinkage = (level + floor) / (np.maximum(curvatures[box], level) + floor) - 1
        # Long steps in the margin would bend those columns. The root of its scaling did better than all or none.
        coverage = product(K, np.ones(K.dimsd, roots.dtype), adjoint=True).reshape(K.dims)
        roots *= np.maximum(coverage / coverage.max() + floor, level**2) ** 0.25
        columns = tuple(V[:, part].astype(roots.dtype) for V, part in zip(bases, box, strict=True))
        return cls(roots, columns, shrinkage.astype(roots.dtype), (level + floor) / (1 + floor))

    def correction(self, x: NDArray) -> NDArray | None:
        """Return ``V W Vᵀ x``, if there is a V."""
        if not self.bases:
            return None
        x = self.shrinkage * self._coefficients(x)
        for axis in reversed(range(x.ndim)):  # The first comes last, as its rows are the longest.
            x = tiled_along(self.bases[axis], x, axis)
        return x

    def form(self, x: NDArray) -> float:
        """Return ``xᵀ V W Vᵀ x``."""
        if not self.bases:
            return 0.0
        coefficients = self._coefficients(x)
        return inner(coefficients, self.shrinkage * coefficients)

    def _coefficients(self, x: NDArray) -> NDArray:
        for axis, V in enumerate(self.bases):
            x = tiled_along(V.T, x, axis)
        return x


#: The pairs that are kept. On stacks and images, eight saved a tenth of the steps, and one cost up to half more.
_PAIRS = 2
#: A pixel that is seen less than this share starts at the mean.
_FAINT = 1e-4
#: A pass does so much that it repays threads at this many times fewer entries than other work does.
_EFFORT = 2


def run_lbfgs(problem: InverseProblem, controls: Controls) -> Result:
    """Iterate until x is within `BOUNDED_XTOL` of the optimum."""
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    gap = gap_curvature(problem, controls)
    state = Projected(problem, controls.x0, np.float32 if _single_resolves(problem, gap) else np.float64)
    approach = Approach(controls)
    history = []
    weakest = min(state.weakest, state.unseen * gap)
    travels = [0.0]
    for iteration in itertools.count():
        if approach.due(iteration):
            # A direction with little curvature moves by its slope times the steps' strides.
            approach.update(iteration, state.x, weakest * (travels[-1] - travels[approach.since]))
            if controls.progress and BOUNDED_XTOL < approach.error < 1:
                controls.progress(math.log(approach.error) / math.log(BOUNDED_XTOL))
        history.append((state.data.norm(state.data.residual), approach.error))
        if controls.monitor:
            controls.monitor(iteration, *history[-1])
        if approach.error <= BOUNDED_XTOL or iteration == maxiter:
            break
        travels.append(travels[-1] + state.step())
        if controls.callback:
            controls.callback(state.solution())
    reason: Reason = "rtol" if approach.error <= BOUNDED_XTOL else "maxiter"
    return ended(state.solution(), history, reason, approach.error)


def lbfgs_in_single(problem: InverseProblem, controls: Controls) -> bool:
    """Tell whether it runs in float32."""
    return _single_resolves(problem, gap_curvature(problem, controls))


def _single_resolves(problem: InverseProblem, gap: float) -> bool:
    """Tell whether float32 resolves x. An offset on the data costs digits, as a small damp or a wide gap does."""
    N = problem.N
    low = float(problem.B.min())
    top = float(problem.B.max())
    if not (N.K.single and N.damp and top > low):
        return False
    variance = float(problem.B.mean()) if problem.poisson else 1.0
    gain = N.norm * math.sqrt((1.0 if problem.weights is None else problem.weights.max()) / variance) / N.damp
    peak = max(top, -low)
    condition = max(gain**2, (gain * N.damp) ** 2 / gap, 1e3 * gain * peak / (top - low))
    return single_suffices(N.K.shape[1], condition, peak, N.norm**2)


def _is_smoothing(N: Normal) -> bool:
    """Tell whether K is made of blurs that are mostly positive."""
    return bool(N.blurs) and all(blur.kernel.sum() > np.abs(blur.kernel).sum() / 2 for blur in N.blurs)


class Projected:
    """The iterate x, the data term there, and the gradient."""

    def __init__(self, problem: InverseProblem, x0: NDArray | None, dtype: Any) -> None:
        self.problem = problem
        self.N = problem.N
        self.bounds = problem.bounds
        N = problem.N
        self.data = likelihood(problem, dtype)
        seen = self._row_sums(N, dtype)
        self.x = self._sketch(seen) if x0 is None else x0.reshape(N.dims).astype(dtype)
        top = float(seen.max())
        typical, least = curvatures(problem, top)
        if problem.poisson:  # The counts' curvature is greatest in the dark, where x is too small to be far wrong.
            light = np.square(self.x if x0 is None else self._sketch(seen), dtype=float)
            top = float(np.average(seen, weights=light)) if light.any() else top
        self.bounds.confine(self.x)
        self.data.residual = product(N.K, self.x) - self.data.b
        #: The penalty's part of the gradient.
        self.pull = (N.damp**2 * N.penalty.gram(self.x[None])[0]).astype(dtype, copy=False)
        self.gradient = self._back(self.data.slopes()) + self.pull
        blur = N.blurs[0] if len(N.blurs) == 1 and _is_smoothing(N) and N.blurs[0].dims == N.dims else None
        # The row sums give the margin's barely seen pixels their long steps.
        self.metric = Levelling.of(1 / (seen + dtype(2 * typical)), blur, 2 * typical / top)
        #: About the least curvature in that metric. Under a heavy damp it is the data's, along the smoothest waves.
        self.weakest = min(least, float(seen.mean()) + N.floor) / (top + 2 * typical)
        #: The metric where no data is seen.
        self.unseen = self.metric.level / (2 * typical)
        #: The last steps s, the changes y in the gradient, and the upper triangle of their products ``sᵀy``.
        self.steps, self.changes = deque[NDArray](maxlen=_PAIRS), deque[NDArray](maxlen=_PAIRS)
        self.products = np.empty((0, 0))
        #: 1 where no bound holds the pixel, and otherwise 0.
        self.free = np.empty_like(self.x)
        #: The last step's inverse curvature, in that metric.
        self.gamma = 1 / self.metric.level
        #: How far each of the last steps would have gone down a unit slope that has no curvature.
        self.strides = deque[float](maxlen=_PAIRS)

    def _sketch(self, seen: NDArray) -> NDArray:
        """Return the mean of the data that each pixel reaches. From zero, the margin would take most of the steps."""
        back = self._back(weighted(self.data.curvatures, self.data.b))
        faint = _FAINT * seen.max()
        return (back + faint * back.sum() / seen.sum()) / (seen + faint)

    def _row_sums(self, N: Normal, dtype: Any) -> NDArray:
        if _is_smoothing(N):
            return np.abs(self._back(weighted(self.data.curvatures, product(N.K, np.ones(N.dims, dtype)))))
        return np.full(N.dims, N.norm**2 * np.max(self.data.curvatures), dtype)

    def step(self) -> float:
        """Take one, and return its stride."""
        step, slope, stride = self._direction(self.metric)
        if not slope < 0:  # The projection has spoilt it, which it cannot do to a diagonal metric.
            self.steps.clear()
            self.changes.clear()
            self.strides.clear()
            self.products, self.gamma = np.empty((0, 0)), self.gamma * self.metric.level
            step, slope, stride = self._direction(Levelling(self.metric.roots))
        if not slope < 0:
            return 0.0
        smoothed = self.N.penalty.gram(step[None])[0]
        stiffness = self.N.damp**2 * inner(step, smoothed)
        length, curvature = self.data.advance(product(self.N.K, step), slope, stiffness)
        if not math.isfinite(curvature):
            raise ValueError("A returned NaN or infinity; check its entries and its scale.")
        change = self.gradient
        back = self._back(self.data.slopes())
        self.gradient = back
        scaled = np.empty_like(change)

        def advance(rows: slice) -> list[float]:
            s = step[rows]
            y = change[rows]
            gradient = back[rows]
            self.pull[rows] += length * self.N.damp**2 * smoothed[rows]
            s *= length
            self.x[rows] += s
            gradient += self.pull[rows]
            np.subtract(gradient, y, out=y)
            y *= self.free[rows]
            z = np.multiply(y, self.metric.roots[rows], out=scaled[rows])
            return [inner(z, z), *(inner(earlier[rows], y) for earlier in self.steps)]

        size, *overlaps = self._summed(advance)
        size += self.metric.form(scaled)
        if curvature > 0 and size > 0:
            self.strides.append(length * stride)
            self.steps.append(step)
            self.changes.append(change)
            products = np.diag([*overlaps, length**2 * curvature])
            products[:-1, -1] = overlaps
            products[:-1, :-1] = self.products
            self.products = products[-_PAIRS:, -_PAIRS:]
            self.gamma = length**2 * curvature / size
        return length * stride

    def _direction(self, metric: Levelling) -> tuple[NDArray, float, float]:
        """Return the way from x to the projection of the quasi-Newton point, the slope along it, and its stride."""
        step = np.empty_like(self.x)
        gamma = self.gamma

        def restrict(rows: slice) -> list[float]:
            self.free[rows] = self.bounds.free(self.x[rows], self.gradient[rows], rows)
            q = np.multiply(self.gradient[rows], self.free[rows], out=step[rows])
            return [inner(s[rows], q) for s in self.steps]

        def reduce(rows: slice) -> None:
            q = step[rows]
            for y, share in zip(self.changes, shares.tolist(), strict=True):
                q -= share * y[rows]
            q *= metric.roots[rows]
            q *= self.free[rows]

        def scale(rows: slice) -> list[float]:
            q = step[rows]
            if dent is not None:
                q += dent[rows]
                q *= self.free[rows]
            q *= metric.roots[rows]
            return [inner(y[rows], q) for y in self.changes]

        def project(rows: slice) -> list[float]:
            q = step[rows]
            x = self.x[rows]
            q *= -gamma
            for s, share in zip(self.steps, corrections.tolist(), strict=True):
                q -= share * s[rows]
            q *= self.free[rows]
            q += x
            self.bounds.confine(q, rows)
            q -= x
            return [inner(q, self.gradient[rows])]

        shares = np.linalg.solve(self.products, self._summed(restrict))
        each(reduce, row_blocks(step), _EFFORT * step.size)
        dent = metric.correction(step)
        corrections = np.linalg.solve(self.products.T, self.products.diagonal() * shares - gamma * self._summed(scale))
        return step, float(self._summed(project)[0]), gamma - float(corrections @ self.strides)

    def _summed(self, function: Callable[[slice], list[float]]) -> NDArray:
        """Call it on each block of rows, and add up its inner products."""
        return np.sum(each(function, row_blocks(self.x), _EFFORT * self.x.size), axis=0)

    def _back(self, data: NDArray) -> NDArray:
        return product(self.N.K, data, adjoint=True).reshape(self.N.dims)

    def solution(self) -> NDArray:
        return self.bounds.confine(self.x.astype(self.problem.dtype))[None]
