"""Setting up the splitting for an objective, tuning its ρ, and telling when it has converged.

The method is ADMM, as Boyd, Parikh, Chu, Peleato and Eckstein (2011) describe it. `splitting` holds one iteration.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import RESOLUTION, single_suffices
from kronprec._util.threads import inner, norm
from kronprec.operators.base import Operator, product
from kronprec.preconditioners.base import Preconditioner, is_identity, no_preconditioner
from kronprec.solvers.extrapolation import BOUNDED_XTOL, ExtrapolatedError, curvatures, gap_curvature
from kronprec.solvers.likelihood import Poisson, Weights, likelihood, weighted_square
from kronprec.solvers.newton import Point
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result, ended, usage
from kronprec.solvers.splitting import Space, Split, Splitting
from kronprec.structure.differences import gradient
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Blend, Differences, Penalty
from kronprec.structure.priors import UserPrior

DEFAULT_RTOL = 1e-2
DEFAULT_MAXITER = 3000
#: An objective below this fraction of the data's squared norm is an exact fit.
EXACT_FIT = 1e-8

# A larger ρ enforces ``Bx = z`` sooner, and moves x more slowly. It changes the speed, and not the solution.

#: A prior's first ρ is damp over the typical size of what it penalises, times this: for differences, and for pixels.
_ON_DIFFERENCES = 0.7
_ON_PIXELS = 0.15
#: The bounds' first ρ, over damp²; but it is at least `_LEAST_ON_BOUNDS` times ‖K‖².
_ON_BOUNDS = 80.0
_LEAST_ON_BOUNDS = 1e-4
#: And it is at most this many times the geometric mean of the least and the greatest curvature. More only slows x down.
_MOST_ON_BOUNDS = 3
#: ρ stays within this range, as a multiple of ‖K‖².
_LEAST_RHO = 1e-8
_MOST_RHO = 1e3
#: ρ is reviewed whenever the count of iterations doubles, from this count. Earlier moves say little about its balance.
_FIRST_REVIEW = 4
#: A review changes ρ by at most this factor. A larger one adapts sooner, and overshoots more.
_MOST_CHANGE = 10
#: A smaller rise or fall than these factors is not worth a new preconditioner.
_LEAST_RISE = 2.0
_LEAST_FALL = 3.0
#: An x-step ends with a step of CG that gains at most this fraction of all its steps' gain. A lower one makes more
#: exact x-steps, at more products. `_LEAST_GAIN` applies with no preconditioner, or at a stall.
_GAIN = 0.15
_LEAST_GAIN = 1e-4
#: The x-steps are too inexact if the splits' squared move has grown by this factor. A lower one catches divergence
#: sooner, and tightens the x-steps more often without need.
_DIVERGENCE = 10.0
#: So are they if the dual residual is this many times the tolerance while the objective stands still.
_STALLED = 10
#: Their gain is then divided by this. A larger factor recovers sooner, and overshoots more.
_TIGHTENING = 4
#: The objective's relative excess is taken to be this fraction of the squared relative dual residual.
_DUAL_SHARE = 0.25
#: The objective's change is not trusted before this many iterations.
_LEAST_ITERATIONS = 8
#: The interval between evaluations of the objective grows by one in so many iterations. A smaller number evaluates
#: less often, and overshoots more.
_EVALUATIONS = 32
#: This fraction of ‖K‖ is added to each pixel's back-projected weight, so that one which no data sees gets the mean.
_LEAST_COVERAGE = 1e-3
#: The back-projection is divided by at least this fraction of the greatest coverage. Less would amplify the margin.
_UNSEEN = 1e-2
#: With neither a penalty nor a bound, the preconditioner gets this fraction of ‖K‖ as its damp. A lower one is nearer
#: to the inverse, and amplifies more.
_LEAST_DAMP = 1e-2
#: Single precision must resolve the objective to this relative accuracy at least. That magnifies its rounding by the
#: next factor times the data's peak over its range, and by the last times the largest count. Larger factors choose
#: double precision more often.
_SINGLE_ACCURACY = 1e-4
_PER_CONTRAST = 25
_PER_COUNT = 5


#: Builds the x-step's preconditioner. It is given N, the measured pixels, whether their weights are uniform, and the
#: steps of CG that x-steps have taken beyond their first.
XStep = Callable[[Normal, NDArray | None, bool, int], Preconditioner]


def run_admm(problem: InverseProblem, controls: Controls, precondition: XStep) -> Result:
    """Iterate until the objective has moved by less than half of `rtol` over the later half of the iterations.

    If its excess falls at least as 1/k, as ADMM's does, that move is as much as can be left. The half is a margin for
    plateaus. But the objective also stands still when the iteration stalls, so the primal and the dual residual must be
    small too. With bounds alone and no `rtol`, x must also be close to the optimum.
    """
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    state = Admm(problem, controls, precondition)
    values: list[float] = []
    history: list[tuple[float, float]] = []
    extrapolation = ExtrapolatedError(controls) if _judges_x(problem, controls) else None
    stopped = False
    for iteration in itertools.count():
        if extrapolation and extrapolation.due(iteration):
            count = iteration - extrapolation.since
            contraction = count * state.contraction_rate()
            extrapolation.update(iteration, state.solution(), contraction, count * state.multiplier_step())
        interval = 1 + state.costly + iteration // _EVALUATIONS
        if iteration % interval == 0 or iteration == maxiter or stopped:
            value, residual = state.evaluate()
            values.append(value)
            recent = values[iteration // 2 :]
            scale = value + state.negligible
            change = math.inf
            if iteration >= _LEAST_ITERATIONS:
                change = 2 * (max(recent) - min(recent)) / scale
            if change <= rtol:
                change = max(change, state.primal_gap(iteration) / scale)
            if change <= rtol:
                change = max(change, state.dual_gap(rtol))
        else:
            values.append(values[-1])
        history.append((residual, change))
        if controls.monitor:
            controls.monitor(iteration, residual, change)
        if controls.progress and 0 < rtol < change < 1:
            controls.progress(math.log(change) / math.log(rtol))
        if stopped:
            return ended(state.solution()[None], history, "callback", None, usage(state.M.P))
        vertex = state.optimal_vertex() if extrapolation and change <= rtol else None
        if vertex is not None:
            return ended(vertex[None], history, "rtol", 0.0, usage(state.M.P))
        converged = change <= rtol and not (extrapolation and extrapolation.error > BOUNDED_XTOL)
        if converged or iteration == maxiter:
            break
        review = iteration >= _FIRST_REVIEW and iteration.bit_count() == 1
        if review:
            state.balance()
        state.step(review)
        stopped = controls.stops_at(lambda: state.solution()[None])
    reason: Reason = "rtol" if converged else "maxiter"
    error = extrapolation.error if extrapolation else None
    return ended(state.solution()[None], history, reason, error, usage(state.M.P))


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
        data = likelihood(problem, dtype)
        self.likelihood = data
        self.M = XStepPreconditioner(K, N, problem.weights, data.variances, precondition)
        #: The data term's greatest curvature.
        self.max_curvature = self.M.mean_weight * N.norm**2
        self.negligible = EXACT_FIT * self.M.mean_weight * weighted_square(data.b, data.weights) + 1e-300

        self.splits = self._splits(damp**2 * N.penalty.scale**2)
        #: Whether the objective costs a product of its own.
        self.costly = any(split.space == "image" for split in self.splits)
        self.smoothing = (damp, N.penalty) if damp and not self.prior else None
        #: The steps of CG that x-steps have taken beyond their first.
        self.extra_steps = 0
        self._build_preconditioner()
        unpreconditioned = is_identity(self.M.P) and not N.blurs
        #: The relative gain at which an x-step ends.
        self.gain_rtol = _LEAST_GAIN if unpreconditioned else _GAIN
        #: Whether its first step of CG was last seen to be enough.
        self.one_step_suffices = not unpreconditioned
        #: The splits' least squared move, since the last review or change of that gain.
        self._shortest = math.inf
        poisson_splits = [Split("data", 1.0, data.curvatures, data.prox)] if isinstance(data, Poisson) else []
        self.splitting = Splitting(K, data.b, data.weights, self.smoothing, self.splits + poisson_splits)
        x0 = controls.x0
        start = self.splitting.first_guess(self.M, N.dims) if x0 is None else x0.reshape(N.dims).astype(dtype)
        self.splitting.start(start)

    def _splits(self, curvature: float) -> list[Split]:
        """Return those of the prior and the bounds. A prior on each pixel alone takes the bounds into its own step."""
        bounds = self.bounds
        prior = self.prior
        profile = self.M.profile
        splits = []
        merged = prior is not None and prior.pointwise and not prior.on_differences
        smoothing = 0.0 if prior else curvature
        least = _LEAST_ON_BOUNDS * self.max_curvature
        geometric_mean = math.sqrt(smoothing * (self.max_curvature + smoothing))
        most = max(_MOST_ON_BOUNDS * geometric_mean if geometric_mean else self.max_curvature / 2, least)
        rho_scale = max(_ON_BOUNDS * curvature, least)
        if prior:
            damp = self.damp  # A step that held `self` would keep all these arrays until the next collection.

            def prox(v: NDArray, rho: Weights) -> NDArray:
                z = prior.prox(v, damp / rho)
                return bounds.confine(z) if merged else z

            penalized = gradient(self._back_projection()) if prior.on_differences else self._back_projection()
            size = math.sqrt(inner(penalized, penalized) / math.prod(self.M.N.dims)) or 1.0
            if damp:
                rho_scale = (_ON_DIFFERENCES if prior.on_differences else _ON_PIXELS) * damp / size
            space: Space = "differences" if prior.on_differences else "image"
            splits.append(Split(space, self._limited(rho_scale), profile if prior.pointwise else 1.0, prox))
        if bounds and not merged:
            rho_scale = self._limited(min(rho_scale, most))
            splits.append(Split("image", rho_scale, profile, lambda v, _: bounds.confine(v.copy())))
        return splits

    def _limited(self, rho_scale: float) -> float:
        return min(max(rho_scale, _LEAST_RHO * self.max_curvature), _MOST_RHO * self.max_curvature)

    def _back_projection(self) -> NDArray:
        """Return Kᴴb, scaled to be about as large as x."""
        K = self.K
        b = self.likelihood.b
        N = self.M.N
        image = product(K, b, adjoint=True).reshape(N.dims)
        passes_constants = bool(N.blurs) and all(abs(blur.kernel.sum()) >= blur.norm / 2 for blur in N.blurs)
        if not passes_constants:
            return image * (inner(image, image) / (weighted_square(product(K, image), 1.0) or 1.0))
        coverage = np.abs(product(K, product(K, np.ones_like(image)), adjoint=True)).reshape(N.dims)
        greatest = max(float(coverage.max()), K.norm**2 * 0.1)
        return image / np.maximum(coverage, _UNSEEN * greatest)

    def step(self, review: bool) -> None:
        """Take one iteration. A review tries whether one step of CG is still enough."""
        if review:  # It may change ρ, and takes a longer x-step.
            self._shortest = math.inf
        if self.one_step_suffices and not review:
            self.splitting.step(self.M, 1.0)
        else:
            steps = self.splitting.step(self.M, self.gain_rtol)
            self.one_step_suffices = steps <= 2
            self.extra_steps += steps - 1
            successor = self.M.P.traits.successor
            if not self.one_step_suffices and successor and self.extra_steps >= successor.cost:
                self._build_preconditioner()
        # With exact x-steps and a convex prior no move is longer than the last. Inexact ones can make ADMM diverge.
        moved = sum(split.moved for split in self.splitting.splits)
        if moved > _DIVERGENCE * self._shortest and not isinstance(self.prior, UserPrior):
            self._tighten_x_steps()
        self._shortest = min(self._shortest, moved)

    def _build_preconditioner(self) -> None:
        self.M.build(self.smoothing, self.splits, self.extra_steps)

    def _tighten_x_steps(self) -> None:
        self.gain_rtol = max(self.gain_rtol / _TIGHTENING, _LEAST_GAIN)
        self.one_step_suffices = False
        self._shortest = math.inf

    def balance(self) -> None:
        """Move each ρ to where z and its multiplier progress alike."""
        factors = []
        for split in self.splits:
            factor = min(max(split.imbalance(), 1 / _MOST_CHANGE), _MOST_CHANGE)
            factors.append(self._limited(factor * split.rho_scale) / split.rho_scale)
        if any(not 1 / _LEAST_FALL < factor < _LEAST_RISE for factor in factors):
            for split, factor in zip(self.splits, factors, strict=True):
                split.rescale(factor)
            self._build_preconditioner()

    @cached_property
    def _least_curvature(self) -> float:
        return min(curvatures(self.problem, self.max_curvature)[1], gap_curvature(self.problem, self.controls))

    def contraction_rate(self) -> float:
        """Return the fraction of its error that the direction of least curvature loses in an iteration."""
        return self._least_curvature / (self._least_curvature + self.splits[0].rho_scale)

    def multiplier_step(self) -> float:
        """Return how far the bounds' multiplier moves in an iteration. x can stand still until that frees a pixel."""
        return norm(self.splitting.current["image"] - self.splits[0].z)

    def optimal_vertex(self) -> NDArray | None:
        """Return z, if the gradient holds every pixel on a bound. No error relative to it would do if it is zero."""
        z = self.splits[0].z.real
        if self.bounds.free(z, np.zeros(())).any() or Point(self.problem, z.astype(np.float64)).bound(0.0):
            return None
        return z.astype(self.dtype)

    def primal_gap(self, iteration: int) -> float:
        """Return by how much the objective may yet move because ``Bx ≠ z``, in as many iterations again or at once."""
        current = self.splitting.current
        x = self._feasible()
        violation = sum(weighted_square(current[split.space] - split.z, split.rho) for split in self.splits)
        data_change = product(self.K, x) - current["data"] if self.costly else 0 * current["data"]
        return max(iteration * violation, weighted_square(data_change, self.likelihood.curvatures) / 2)

    def dual_gap(self, rtol: float) -> float:
        """Return the squared dual residual, relative to the terms that should cancel. If large, tighten the x-steps."""
        residual, terms = (inner(part, self.M(part)) for part in self.splitting.dual_residual())
        gap = _DUAL_SHARE * residual / (terms + 1e-2 * self.negligible)
        if gap > _STALLED * rtol:
            self._tighten_x_steps()
        return gap

    def _feasible(self) -> NDArray:
        """Return x within the bounds. A prior on the pixels gives its own z, with its zeros and its constraints."""
        own = self.prior is not None and not self.prior.on_differences
        return self.bounds.confine((self.splits[0].z if own else self.splitting.current["image"]).copy())

    def solution(self) -> NDArray:
        return self.bounds.confine(self._feasible().astype(self.dtype, copy=False))

    def evaluate(self) -> tuple[float, float]:
        """Return the objective and the residual's norm."""
        current = self.splitting.current
        prior = self.prior
        x = self._feasible() if self.costly else current["image"]
        Kx = product(self.K, x) if self.costly else current["data"]
        value = self.likelihood.value(Kx) + self.splitting.roughness(x) / 2
        if prior:
            split = self.splits[0]
            if not prior.on_differences:
                own = prior.value(x)
            else:
                own = prior.value(gradient(x) if self.costly else current["differences"])
            # A norm equals its subgradient times x. For any other prior, that product's convergence is tested.
            value += abs(inner(split.multiplier, x)) if own is None else self.damp * own
        return value, self.likelihood.norm(Kx - self.likelihood.b)


def admm_in_single(problem: InverseProblem, controls: Controls) -> bool:
    """Tell whether float32 resolves the objective, which takes a contrast of a twentieth of the data's peak."""
    if not problem.N.K.mixed_precision or problem.dtype.kind == "c":
        return False
    low = float(problem.B.min())
    top = float(problem.B.max())
    if low == top:
        return False
    peak = max(-low, top)
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    accuracy = min(rtol, _SINGLE_ACCURACY) or 1 / RESOLUTION
    condition = _PER_CONTRAST * peak / (top - low) / accuracy
    if problem.poisson:
        condition = max(condition, _PER_COUNT * peak)
    weight = 1.0 if problem.weights is None else float(problem.weights.mean())
    strongest = weight * problem.N.norm**2
    if _judges_x(problem, controls):  # Then it must be resolved in the widest gap.
        condition = max(condition, strongest / gap_curvature(problem, controls))
    return single_suffices(problem.N.K.shape[1], condition, peak, strongest)


# The preconditioner of ADMM's x-step.
#
# Under Poisson noise a pixel's weight is one over its brightness, which spans decades. If each split's ρ follows the
# same profile ω, the normal matrix is close to ``√ω (KᴴK + ρ LᴴL) √ω``, so the usual preconditioner is scaled.


class XStepPreconditioner:
    """Approximates the inverse of the x-step's matrix, for data of these `variances`."""

    P: Preconditioner

    def __init__(
        self, K: Operator, N: Normal, weights: NDArray | None, variances: Weights, precondition: XStep
    ) -> None:
        self.N = N
        self._seen = None if weights is None else weights > 0
        self._precondition = precondition
        #: The mean weight, and ω over it.
        self.mean_weight = float(np.mean(1 / variances))
        self.profile: Weights = 1.0
        self.scale: NDArray | None = None
        if isinstance(variances, np.ndarray) and N.blurs:
            # A source's weight lies between the mean of its pixels' weights, and one over their mean variance.
            relative = self.mean_weight * variances
            weight = np.abs(product(K, 1 / relative, adjoint=True)) + _LEAST_COVERAGE * N.norm
            variance = np.abs(product(K, relative, adjoint=True)) + _LEAST_COVERAGE * N.norm
            profile = np.sqrt(weight / variance).reshape(N.dims)
            self.profile = profile
            self.scale = profile**-0.5

    def build(self, smoothing: tuple[float, Penalty] | None, splits: list[Split], spent: int) -> None:
        """Set up for the quadratic penalty and the splits' present ρ."""
        parts = [(math.sqrt(split.rho_scale), self._penalty(split.space)) for split in splits]
        if smoothing and parts and isinstance(smoothing[1], Differences) and smoothing[1] == parts[0][1]:
            parts[0] = (math.hypot(smoothing[0], parts[0][0]), parts[0][1])
        elif smoothing:
            parts.append(smoothing)
        if not parts:
            parts = [(_LEAST_DAMP * self.N.norm * math.sqrt(self.mean_weight), self._penalty("image"))]
        damp = math.hypot(*(factor for factor, _ in parts))
        penalty = parts[0][1] if len(parts) == 1 else Blend(tuple((factor / damp, L) for factor, L in parts))
        N = replace(self.N, damp=damp / math.sqrt(self.mean_weight), penalty=penalty)
        self.P = no_preconditioner(N)  # Let go of the last one, as two at once would be the peak of memory.
        self.P = self._precondition(N, self._seen, self.scale is None, spent)

    def _penalty(self, space: Space) -> Penalty:
        return Differences(self.N.dims, int(space == "differences"))

    def __call__(self, gradient: NDArray) -> NDArray:
        stack = (gradient if self.scale is None else self.scale * gradient)[None]
        if not self.P.traits.mixed_precision:
            stack = stack.astype(np.result_type(stack.dtype, np.float64), copy=False)
        direction = self.P.precondition(stack)[0].astype(gradient.dtype, order="C")
        if self.scale is not None:
            direction *= self.scale
        return direction
