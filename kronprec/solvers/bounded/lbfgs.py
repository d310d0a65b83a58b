"""Projected L-BFGS, for a blur within bounds: one product with K and one with Kᵀ a step.

The quasi-Newton direction (Nocedal, 1980) is taken on the pixels that no bound holds. The step to its projection is
feasible all along, so the line search on it needs no product.
"""

import itertools
import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import product
from kronprec._precision import single_suffices
from kronprec._threads import add, by_rows, inner
from kronprec.solvers.admm.likelihood import Poisson
from kronprec.solvers.bounded.approach import BOUNDED_XTOL, Approach, curvatures
from kronprec.solvers.bounded.misfits import Counts, Squares, weighted
from kronprec.solvers.plan import Plan
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result
from kronprec.solvers.stopping import DEFAULT_MAXITER
from kronprec.structure.normal import Normal

#: The pairs that are kept. On stacks and images, eight saved a tenth of the steps, and one cost up to half more.
_PAIRS = 2
#: The greatest curvature is taken over so many steps. A pixel that is seen less than this share starts at the mean.
_RECENT, _FAINT = 20, 1e-4


def run_lbfgs(problem: InverseProblem, controls: Controls, plan: Plan) -> Result:
    """Iterate until x is within `BOUNDED_XTOL` of the optimum."""
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    state, approach, history = Projected(problem, controls.x0), Approach(controls), []
    for iteration in itertools.count():
        if approach.due(iteration):
            # Like CG, in k steps it resolves curvatures down to about the greatest over 2k².
            # The counts' curvature spans decades, so for them that would ask for thousands of needless steps.
            pace = math.inf if problem.poisson else 2 * (iteration**2 - approach.since**2) / state.condition
            approach.update(iteration, state.x, pace)
            if controls.progress and BOUNDED_XTOL < approach.error < 1:
                controls.progress(math.log(approach.error) / math.log(BOUNDED_XTOL))
        history.append((state.data.size(), approach.error))
        if controls.monitor:
            controls.monitor(iteration, *history[-1])
        if approach.error <= BOUNDED_XTOL or iteration == maxiter:
            break
        state.step()
        if controls.callback:
            controls.callback(state.solution())
    reason: Reason = "rtol" if approach.error <= BOUNDED_XTOL else "maxiter"
    histories = np.transpose(history)[..., None]
    return Result(state.solution(), iteration, reason == "rtol", reason, *histories, error=approach.error, plan=plan)


def in_single(problem: InverseProblem) -> bool:
    """Tell whether float32 resolves x. An offset on the data costs digits, as a small damp does."""
    N, low, top = problem.N, float(problem.B.min()), float(problem.B.max())
    if not (N.K.single and N.damp and top > low):
        return False
    variance = float(problem.B.mean()) if problem.poisson else 1.0
    gain = N.norm * math.sqrt((1.0 if problem.weights is None else problem.weights.max()) / variance) / N.damp
    return single_suffices(
        N.K.shape[1], gain * max(gain, 1e3 * max(top, -low) / (top - low)), max(top, -low), N.norm**2
    )


def _misfit(problem: InverseProblem, dtype: Any) -> Squares:
    shape, background = problem.N.K.dimsd, problem.background
    b = problem.B.reshape(shape).astype(dtype)
    weights = 1.0 if problem.weights is None else problem.weights.reshape(shape).astype(dtype)
    if not problem.poisson:
        return Squares(b, weights)
    return Counts(Poisson(b, weights, background.reshape(shape) if np.ndim(background) else background))


class Projected:
    """The iterate x, the data term there, and the gradient."""

    def __init__(self, problem: InverseProblem, x0: NDArray | None) -> None:
        self.problem, self.N, self.bounds = problem, problem.N, problem.bounds
        N, dtype = problem.N, np.float32 if in_single(problem) else np.float64
        self.data = _misfit(problem, dtype)
        seen = self._row_sums(N, dtype)
        self.x = self.bounds.confine(self._sketch(seen) if x0 is None else x0.reshape(N.dims).astype(dtype))
        self.data.start(product(N.K, self.x))
        #: The penalty's part of the gradient.
        self.pull = self._smoothed(self.x)
        self.gradient = self._back(self.data.slopes()) + self.pull
        typical, least = curvatures(problem, float(seen.max()))
        self._condition = 1 + float(seen.max()) / least
        #: A diagonal near N's row sums, inverted. It gives the margin's barely seen pixels their long steps.
        self.scales = 1 / (seen + dtype(2 * typical))
        #: The last steps, the changes in the gradient, and their products.
        self.pairs: deque[tuple[NDArray, NDArray, float]] = deque(maxlen=_PAIRS)
        #: The inverse curvatures of the last steps, in those scales.
        self.gammas = deque([1.0], maxlen=_RECENT)

    @property
    def condition(self) -> float:
        """Roughly that of N on the free pixels, where its greatest curvature is the less the sparser they are."""
        share = float(np.mean(self.bounds.free(self.x, self.gradient)))
        return self._condition * min(max(1 / min(self.gammas), share), 1.0) or 1.0

    def _sketch(self, seen: NDArray) -> NDArray:
        """Return the mean of the data that each pixel reaches. From zero, the margin would take most of the steps."""
        back, faint = self._back(weighted(self.data.curvatures, self.data.b)), _FAINT * seen.max()
        return (back + faint * back.sum() / seen.sum()) / (seen + faint)

    def _row_sums(self, N: Normal, dtype: Any) -> NDArray:
        if N.blurs and all(blur.kernel.sum() > np.abs(blur.kernel).sum() / 2 for blur in N.blurs):
            return np.abs(self._back(weighted(self.data.curvatures, product(N.K, np.ones(N.dims, dtype)))))
        return np.full(N.dims, N.norm**2 * np.max(self.data.curvatures), dtype)

    def step(self) -> None:
        free = self.bounds.free(self.x, self.gradient).astype(self.x.dtype)
        for remembered in True, False:
            step = self._step(free, self.pairs if remembered else ())
            if (slope := inner(step, self.gradient)) < 0:
                break
            self.pairs.clear()
        else:
            return
        smoothed = self._smoothed(step)
        length, curvature = self.data.advance(product(self.N.K, step), slope, inner(step, smoothed))
        if not math.isfinite(curvature):
            raise ValueError("A returned NaN or infinity; check its entries and its scale.")
        before, self.gradient = self.gradient, self._back(self.data.slopes())

        def advance(x: NDArray, step: NDArray, pull: NDArray, smoothed: NDArray, *rest: NDArray) -> float:
            gradient, change, free, scales = rest
            step *= length
            x += step
            pull += length * smoothed
            gradient += pull
            np.subtract(gradient, change, out=change)
            change *= free
            return inner(change, scales * change)

        size = sum(by_rows(advance, self.x, step, self.pull, smoothed, self.gradient, before, free, self.scales))
        if curvature > 0 and size > 0:
            self.pairs.append((step, before, length**2 * curvature))
            self.gammas.append(length**2 * curvature / size)

    def _step(self, free: NDArray, pairs: Any) -> NDArray:
        """Return the way from x to the projection of the quasi-Newton point, by the two-loop recursion."""
        q, shares = self.gradient * free, []
        for step, change, curvature in reversed(pairs):
            shares.append(inner(step, q) / curvature)
            add(q, change, -shares[-1])
        by_rows(lambda q, free, scales: np.multiply(q, self.gammas[-1] * scales * free, out=q), q, free, self.scales)
        for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
            add(q, step, share - inner(change, q) / curvature)
        by_rows(lambda q, free, x: np.subtract(x, q * free, out=q), q, free, self.x)
        return np.subtract(self.bounds.confine(q), self.x, out=q)

    def _back(self, data: NDArray) -> NDArray:
        return product(self.N.K, data, adjoint=True).reshape(self.N.dims)

    def _smoothed(self, x: NDArray) -> NDArray:
        return (self.N.damp**2 * self.N.penalty.gram(x[None])[0]).astype(x.dtype, copy=False)

    def solution(self) -> NDArray:
        return self.bounds.confine(self.x.astype(self.problem.dtype))[None]
