"""Setting up the splitting for an objective, tuning its ρ, and telling when it has converged.

The method is ADMM, as Boyd, Parikh, Chu, Peleato and Eckstein (2011) describe it.

The constants set only the speed. They were set by hand, on photographs, pages, stars and cells like those of
the benchmark ``priors``, under damps from a hundredth to thirty times the best.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import RESOLUTION, single_suffices
from kronprec._util.threads import inner, norm
from kronprec.operators.base import Operator, product
from kronprec.preconditioners.base import Preconditioner, is_idle, no_preconditioner
from kronprec.solvers.extrapolation import BOUNDED_XTOL, Approach, curvatures, gap_curvature
from kronprec.solvers.likelihood import Poisson, likelihood, weighted_square
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result, ended, usage
from kronprec.solvers.splitting import Split, Splitting
from kronprec.structure.differences import gradient
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Blend, Differences, Penalty
from kronprec.structure.priors import UserPrior

DEFAULT_RTOL, DEFAULT_MAXITER = 1e-2, 3000
#: An objective below this share of the data's square is an exact fit.
EXACT_FIT = 1e-8
#: A prior's first ρ is damp over the typical size of what it penalises, times this: for differences, and for pixels.
_ON_DIFFERENCES, _ON_PIXELS = 0.7, 0.15
#: The bounds' first ρ, over damp².
_ON_BOUNDS = 80.0
#: ρ stays within this range, as a multiple of ‖K‖².
_LEAST, _MOST = 1e-8, 1e3
#: ρ is reviewed whenever the count of iterations doubles. A change smaller than this does not repay a new set-up.
_WORTHWHILE = 2.0
#: An x-step ends with a step of CG that gains at most this share: at first, and with no preconditioner or at a stall.
_GAIN, _LEAST_GAIN = 0.15, 1e-4
#: The x-steps are too rough if the splits' squared move has grown by this factor. Set by hand: of 480 seeded blurs, it
#: let three of the four converge that did not, for 1% more work in the mean.
_REBOUND = 10.0
#: The objective's relative excess is taken to be this share of the squared relative dual residual.
_DUAL_SHARE = 0.25


#: Builds the x-step's preconditioner. It is given N, the measured pixels, whether their weights are uniform, and the
#: steps of CG that x-steps have taken beyond their first.
XStep = Callable[[Normal, NDArray | None, bool, int], Preconditioner]


def run_admm(problem: InverseProblem, controls: Controls, precondition: XStep) -> Result:
    """Iterate until the objective has moved by less than half of `rtol` over the later half of the iterations.

    If its excess falls at least as 1/k, as ADMM's does, that move is as much as can be left. The half is for lulls. But
    the objective also stands still when the iteration stalls, so the primal and the dual residual must be small too.
    With bounds alone and no `rtol`, x must also be close to the optimum.
    """
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    state = Admm(problem, controls, precondition)
    values = list[float]()
    history = list[tuple[float, float]]()
    approach = Approach(controls) if _judges_x(problem, controls) else None
    for iteration in itertools.count():
        if approach and approach.due(iteration):
            count = iteration - approach.since
            approach.update(iteration, state.solution(), count * state.pace(), count * state.drift())
        if iteration % (1 + state.costly + iteration // 32) == 0 or iteration == maxiter:
            value, residual = state.evaluate()
            values += [value] * (iteration - len(values)) + [value]
            recent = values[iteration // 2 :]
            change = 2 * (max(recent) - min(recent)) / (value + state.negligible) if iteration >= 8 else math.inf
            if change <= rtol:
                change = max(change, state.primal_gap(iteration) / (value + state.negligible))
            if change <= rtol:
                change = max(change, state.dual_gap(rtol))
        else:
            values.append(values[-1])
        history.append((residual, change))
        if controls.monitor:
            controls.monitor(iteration, residual, change)
        if controls.progress and 0 < rtol < change < 1:
            controls.progress(math.log(change) / math.log(rtol))
        converged = change <= rtol and not (approach and approach.error > BOUNDED_XTOL)
        if converged or iteration == maxiter:
            break
        review = iteration >= 4 and iteration.bit_count() == 1
        if review:
            state.balance()
        state.step(review)
        if controls.callback:
            controls.callback(state.solution()[None])
    reason: Reason = "rtol" if converged else "maxiter"
    error = approach.error if approach else None
    return ended(state.solution()[None], history, reason, error, usage(state.metric.P))


def _judges_x(problem: InverseProblem, controls: Controls) -> bool:
    return problem.bounded and controls.rtol is None


class Admm:
    """The splits of one image, and their state."""

    def __init__(self, problem: InverseProblem, controls: Controls, precondition: XStep) -> None:
        self.problem = problem
        self.prior = problem.prior
        self.bounds = problem.bounds
        K = problem.N.K
        damp = problem.N.damp
        N = problem.N.weighted(problem.weights)
        self.K = K
        self.damp = damp
        self.dtype = problem.dtype
        self.controls = controls
        dtype = np.float32 if admm_in_single(problem, controls) else np.result_type(self.dtype, np.float64)
        self.likelihood = data = likelihood(problem, dtype)
        self.metric = Metric(K, N, problem.weights, data.variances, precondition)
        self.top = self.metric.unit * N.norm**2
        self.negligible = EXACT_FIT * self.metric.unit * weighted_square(data.b, data.weights) + 1e-300

        self.splits = self._splits(damp**2 * N.penalty.scale**2)
        #: Whether the objective costs a product of its own.
        self.costly = any(split.space == "image" for split in self.splits)
        self.smoothing = (damp, N.penalty) if damp and not self.prior else None
        #: The steps of CG that x-steps have taken beyond their first.
        self.extra = 0
        self._build_metric()
        blind = is_idle(self.metric.P) and not N.blurs
        #: The gain at which an x-step ends, and whether its first step of CG was last seen to be enough.
        self.enough, self.easy = _LEAST_GAIN if blind else _GAIN, not blind
        #: The splits' least squared move, since the last review or change of that gain.
        self._shortest = math.inf
        counted = [Split("data", 1.0, data.curvatures, data.prox)] if isinstance(data, Poisson) else []
        self.splitting = Splitting(K, data.b, data.weights, self.smoothing, self.splits + counted)
        x0 = controls.x0
        start = self.splitting.first_guess(self.metric, N.dims) if x0 is None else x0.reshape(N.dims).astype(dtype)
        self.splitting.start(start)

    def _splits(self, curvature: float) -> list[Split]:
        """Return those of the prior and the bounds. A prior on each pixel alone takes the bounds into its own step."""
        bounds = self.bounds
        prior = self.prior
        field = self.metric.field
        splits = []
        merged = prior is not None and prior.pointwise and not prior.on_differences
        # Past the geometric mean of the least and the greatest curvature, a bound's ρ would only hold x back.
        smoothing = 0.0 if prior else curvature
        most = max(3 * math.sqrt(smoothing * (self.top + smoothing)) or self.top / 2, 1e-4 * self.top)
        level = max(_ON_BOUNDS * curvature, 1e-4 * self.top)
        if prior:
            damp = self.damp  # A step that held `self` would keep all these arrays until the next collection.

            def prox(v: NDArray, rho: Any) -> NDArray:
                z = prior.prox(v, damp / rho)
                return bounds.confine(z) if merged else z

            rough = gradient(self._sketch()) if prior.on_differences else self._sketch()
            size = math.sqrt(inner(rough, rough) / math.prod(self.metric.N.dims)) or 1.0
            level = (_ON_DIFFERENCES if prior.on_differences else _ON_PIXELS) * damp / size or level
            space = "differences" if prior.on_differences else "image"
            splits.append(Split(space, self._limited(level), field if prior.pointwise else 1.0, prox))
        if bounds and not merged:
            splits.append(Split("image", self._limited(min(level, most)), field, lambda v, _: bounds.confine(v.copy())))
        return splits

    def _limited(self, level: float) -> float:
        return min(max(level, _LEAST * self.top), _MOST * self.top)

    def _sketch(self) -> NDArray:
        """Return a blurred picture of x, on its scale."""
        K = self.K
        b = self.likelihood.b
        N = self.metric.N
        sketch = product(K, b, adjoint=True).reshape(N.dims)
        if not N.blurs or any(abs(blur.kernel.sum()) < blur.norm / 2 for blur in N.blurs):  # It passes no level.
            return sketch * (inner(sketch, sketch) / (weighted_square(product(K, sketch), 1.0) or 1.0))
        coverage = np.abs(product(K, product(K, np.ones_like(sketch)), adjoint=True)).reshape(N.dims)
        return sketch / np.maximum(coverage, 1e-2 * max(float(coverage.max()), 0.1 * K.norm**2))

    def step(self, review: bool) -> None:
        """Take one iteration. A review tries whether one step of CG is still solve enough."""
        if review:  # It may change ρ, and takes a longer x-step.
            self._shortest = math.inf
        if self.easy and not review:
            self.splitting.step(self.metric, 1.0)
        else:
            steps = self.splitting.step(self.metric, self.enough)
            self.easy = steps <= 2
            self.extra += steps - 1
            successor = self.metric.P.traits.successor
            if not self.easy and successor and self.extra >= successor.cost:
                self._build_metric()
        # With exact x-steps and a convex prior no move is longer than the last. Rough x-steps can make ADMM diverge.
        moved = sum(split.moved for split in self.splitting.splits)
        if moved > _REBOUND * self._shortest and not isinstance(self.prior, UserPrior):
            self._work_harder()
        self._shortest = min(self._shortest, moved)

    def _build_metric(self) -> None:
        self.metric.build(self.smoothing, self.splits, self.extra)

    def _work_harder(self) -> None:
        self.enough = max(self.enough / 4, _LEAST_GAIN)
        self.easy = False
        self._shortest = math.inf

    def balance(self) -> None:
        """Move each ρ to where z and its multiplier progress alike."""
        factors = [min(max(split.imbalance(), 0.1), 10) for split in self.splits]
        factors = [self._limited(f * split.level) / split.level for f, split in zip(factors, self.splits, strict=True)]
        if any(not 1 / (1.5 * _WORTHWHILE) < factor < _WORTHWHILE for factor in factors):
            for split, factor in zip(self.splits, factors, strict=True):
                split.rescale(factor)
            self._build_metric()

    @cached_property
    def _weakest(self) -> float:
        return min(curvatures(self.problem, self.top)[1], gap_curvature(self.problem, self.controls))

    def pace(self) -> float:
        """Return the share of its way that the weakest direction comes in an iteration, held back by the bounds' ρ."""
        return self._weakest / (self._weakest + self.splits[0].level)

    def drift(self) -> float:
        """Return how far the bounds' multiplier moves in an iteration. x can stand still until that frees a pixel."""
        return norm(self.splitting.now["image"] - self.splits[0].z)

    def primal_gap(self, iteration: int) -> float:
        """Return by how much the objective may yet move because ``Bx ≠ z``, in as many iterations again or at once."""
        now = self.splitting.now
        x = self._feasible()
        tension = sum(weighted_square(now[split.space] - split.z, split.rho) for split in self.splits)
        apart = product(self.K, x) - now["data"] if self.costly else 0 * now["data"]
        return max(iteration * tension, weighted_square(apart, self.likelihood.curvatures) / 2)

    def dual_gap(self, rtol: float) -> float:
        """Return the dual residual's share of the forces that should balance, squared. If it is large, work harder."""
        residual, forces = (inner(pull, self.metric(pull)) for pull in self.splitting.dual_residual())
        gap = _DUAL_SHARE * residual / (forces + 1e-2 * self.negligible)
        if gap > 10 * rtol:
            self._work_harder()
        return gap

    def _feasible(self) -> NDArray:
        """Return x within the bounds. A prior on the pixels gives its own z, with its zeros and its constraints."""
        own = self.prior is not None and not self.prior.on_differences
        return self.bounds.confine((self.splits[0].z if own else self.splitting.now["image"]).copy())

    def solution(self) -> NDArray:
        return self.bounds.confine(self._feasible().astype(self.dtype, copy=False))

    def evaluate(self) -> tuple[float, float]:
        """Return the objective and the residual's norm."""
        now = self.splitting.now
        prior = self.prior
        x = self._feasible() if self.costly else now["image"]
        Kx = product(self.K, x) if self.costly else now["data"]
        value = self.likelihood.value(Kx) + self.splitting.roughness(x) / 2
        if prior:
            split = self.splits[0]
            own = prior.value(x if not prior.on_differences else gradient(x) if self.costly else now["differences"])
            # A norm equals its subgradient times x. Any other prior settles when that does.
            value += abs(inner(split.multiplier, x)) if own is None else self.damp * own
        return value, self.likelihood.norm(Kx - self.likelihood.b)


def admm_in_single(problem: InverseProblem, controls: Controls) -> bool:
    """Tell whether float32 resolves the objective, which takes a contrast of a twentieth of the data's peak."""
    if not problem.N.K.single or problem.dtype.kind == "c":
        return False
    low = float(problem.B.min())
    top = float(problem.B.max())
    if low == top:
        return False
    peak = max(-low, top)
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    condition = max(25 * peak / (top - low) / (min(rtol, 1e-4) or 1 / RESOLUTION), 5 * peak * problem.poisson)
    weight = 1.0 if problem.weights is None else float(problem.weights.mean())
    strongest = weight * problem.N.norm**2
    if _judges_x(problem, controls):  # Then it must be resolved in the widest gap.
        condition = max(condition, strongest / gap_curvature(problem, controls))
    return single_suffices(problem.N.K.shape[1], condition, peak, strongest)


# The preconditioner of ADMM's x-step.
#
# Under Poisson noise a pixel's weight is one over its brightness, which spans decades. If each split's ρ follows the
# same field ω, the normal matrix is close to ``√ω (KᴴK + ρ LᴴL) √ω``, and the usual preconditioner serves, once scaled.


class Metric:
    """Approximates the inverse of the x-step's matrix, for data of these `variances`."""

    P: Preconditioner

    def __init__(self, K: Operator, N: Normal, weights: NDArray | None, variances: Any, precondition: XStep) -> None:
        self.N = N
        self._seen = None if weights is None else weights > 0
        self._precondition = precondition
        #: The mean weight, and ω over it.
        self.unit = float(np.mean(1 / variances))
        self.field: Any = 1.0
        if np.ndim(variances) and N.blurs:
            # A source's weight lies between the mean of its pixels' weights, and one over their mean variance.
            relative = self.unit * variances
            weight, variance = (np.abs(product(K, x, True)) + 1e-3 * N.norm for x in (1 / relative, relative))
            self.field = np.sqrt(weight / variance).reshape(N.dims)
        self.scale = self.field**-0.5 if np.ndim(self.field) else None

    def build(self, smoothing: tuple[float, Penalty] | None, splits: list[Split], spent: int) -> None:
        """Set up for the quadratic penalty and the splits' present ρ."""
        parts = [(math.sqrt(split.level), self._penalty(split.space)) for split in splits]
        if smoothing and parts and isinstance(smoothing[1], Differences) and smoothing[1] == parts[0][1]:
            parts[0] = math.hypot(smoothing[0], parts[0][0]), parts[0][1]
        elif smoothing:
            parts.append(smoothing)
        # With neither a penalty nor a bound, a little damp keeps the preconditioner from amplifying without limit.
        parts = parts or [(1e-2 * self.N.norm * math.sqrt(self.unit), self._penalty("image"))]
        damp = math.hypot(*(factor for factor, _ in parts))
        penalty = parts[0][1] if len(parts) == 1 else Blend(tuple((factor / damp, L) for factor, L in parts))
        N = replace(self.N, damp=damp / math.sqrt(self.unit), penalty=penalty)
        self.P = no_preconditioner(N)  # Let go of the last one, as two at once would be the peak of memory.
        self.P = self._precondition(N, self._seen, self.scale is None, spent)

    def _penalty(self, space: str) -> Penalty:
        return Differences(self.N.dims, int(space == "differences"))

    def __call__(self, gradient: NDArray) -> NDArray:
        stack = (gradient if self.scale is None else self.scale * gradient)[None]
        stack = stack if self.P.traits.single else stack.astype(np.result_type(stack.dtype, np.float64), copy=False)
        direction = self.P.precondition(stack)[0].astype(gradient.dtype, order="C")
        return direction if self.scale is None else np.multiply(direction, self.scale, out=direction)
