"""When PCGLS may stop: the test of x's error, ``N⁻¹s`` for the normal residual s.

CG cannot see an eigenvalue along which the right-hand side is small, and Kᴴb is small along just the smallest ones. So
the solve's own Ritz values can show that x is wrong, but not that it is right. That takes a lower bound on the
spectrum, or a search for the least eigenvalue from a random vector.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.solvers.eigenvalue_search import ROUNDING, EigenvalueSearch, search_rtol
from kronprec.solvers.iteration import Estimate, KnownError, State
from kronprec.solvers.local_floor import Gap, local_floor
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason
from kronprec.solvers.stopping import DEFAULT_MAXITER, DEFAULT_RTOL, ImageTolerance, StepSizeTest
from kronprec.structure.normal import Normal

#: The rounding of a penalty's product, over its norm.
_CANCELLED = 1e-15
#: If N has a null space, steps that are driven by rounding blow x up. So the solve ends at this relative normal
#: residual, well above rounding. A lower one would tell smaller eigenvalues from zero, with less margin.
NULL_ROUNDING = 1e-11
#: A search is allowed twice the solve's iterations and this many more. A bound is waited for at least as long.
_SPARE_ITERATIONS = 20
#: CG would end in one step for each unknown but for rounding, which is allowed to take this many times as long.
_SWEEPS = 3
#: A solve under the step-size test also stops at this residual, which is close to rounding.
_STEP_TEST_RTOL = 1e-11
#: After a failed test, the residual must fall by a factor in this range before the next. A small step tests too often,
#: and a large one overshoots.
_MOST_REDUCTION = 0.01
_LEAST_REDUCTION = 0.9
#: A member is tested again in any case when its count of iterations has grown by this factor.
_RETEST = 1.5
#: Random products that measure a row's norm. The least of a million such is a few times too low, which is safe.
_PROBES = 8


class StoppingCriterion:
    """Each member's test. Where x is not yet within `xtol`, its `rtol` is lowered to where it should be.

    `least` is a lower bound on MN's eigenvalues, or 0.
    """

    def __init__(self, problem: InverseProblem, controls: Controls, least: float = 0.0) -> None:
        count = len(problem.B)
        self._problem = problem
        self._controls = controls
        self._least = least
        self._xtol = controls.xtol or 0.0
        self._maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
        rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
        if controls.image_tolerance:
            rtol = _STEP_TEST_RTOL
        #: The relative normal residual that is rounding. A heavy penalty raises it, as its terms cancel.
        self._rounding = ROUNDING
        if self._xtol and controls.rtol is None:
            self._rounding = min(max(ROUNDING, _CANCELLED * problem.N.penalty_ratio), 1.0)
            rtol = max(rtol, self._rounding)
        self._first_rtol = rtol
        self.rtol = np.full(count, rtol)
        self._errors = np.full(count, np.inf)
        #: Those that have passed the test of x, and those that never can.
        self._passed = np.zeros(count, bool)
        self._stagnated = np.zeros(count, bool)
        #: The iteration at which each was first tested, and that at which to test it again in any case.
        self._first_tested = np.full(count, np.inf)
        self._next_test = np.full(count, np.inf)
        #: The iteration and the bound of each one's last test.
        self._last: dict[int, tuple[int, float]] = {}
        self._local_floor = local_floor(problem.N) if self._xtol and not problem.face else 0.0
        self._search: EigenvalueSearch | None = None
        #: Whether a member has passed on the assumption that the smallest eigenvalues are zero.
        self._singular = False
        self._reason: Reason = "maxiter"
        #: For `deblur`'s tolerance: the step-size test, the last image, and the residual that must be met too.
        self._step_test = StepSizeTest(1.0)
        self._image = np.zeros(())
        self._safe_residual = (
            _safe_residual(problem, controls.image_tolerance.distance) if controls.image_tolerance else 0.0
        )

    def finished(self, state: State, norms: NDArray, iteration: int) -> NDArray:
        residuals, normal, gap = norms
        accurate = self._accurate(state, normal + gap, iteration)
        if self._controls.image_tolerance and iteration:
            accurate |= self._passes_step_test(state, self._controls.image_tolerance) & (normal <= self._safe_residual)
        noise_norm = self._controls.noise_norm
        met = accurate if noise_norm is None else accurate | (residuals <= noise_norm)
        broken = state.stalled | self._stagnated
        stopping = met | broken | (iteration == self._maxiter)
        if stopping.any():
            self._record(state, stopping, accurate)
            if accurate.all():
                self._reason = "singular" if self._singular else "rtol"
            elif met.all():
                self._reason = "noise_norm"
            else:
                self._reason = "breakdown" if np.any(broken & ~met) else "maxiter"
        return stopping

    def verdict(self) -> tuple[Reason, float]:
        return self._reason, float(self._errors.max())

    def _passes_step_test(self, state: State, tolerance: ImageTolerance) -> bool:
        last = self._image
        self._image = state.solution()[0][tolerance.view] / tolerance.distance
        passed = self._step_test.after(norm(self._image - last))
        if self._controls.progress:
            self._controls.progress(self._step_test.progress)
        return passed

    def _accurate(self, state: State, normal: NDArray, iteration: int) -> NDArray:
        """Tell which members are accurate, given their normal residuals."""
        if not self._xtol:
            return normal <= self.rtol
        ready = (normal <= self.rtol) | (
            (normal <= self._first_rtol) & ((iteration >= self._next_test) | state.stalled)
        )
        members = np.flatnonzero(ready & ~self._passed & ~self._stagnated)
        for member, known in zip(members, state.errors(members), strict=True):
            self._first_tested[member] = min(self._first_tested[member], iteration)
            may_wait = self._worth_waiting(int(member), iteration, known.bound) and not state.stalled[member]
            error = self._error(known, normal[member], iteration, may_wait)
            at_rounding = normal[member] < self._rounding and iteration > 0
            has_halved = error < self._errors[member] / 2
            self._errors[member] = error
            self._passed[member] = error <= self._xtol
            self._stagnated[member] = at_rounding and not has_halved and error > self._xtol
            # The error is taken to fall as the residual does, with a margin.
            reduction = _LEAST_REDUCTION * self._xtol / (error or 1)
            self.rtol[member] = normal[member] * min(max(reduction, _MOST_REDUCTION), _LEAST_REDUCTION)
            self._next_test[member] = _RETEST * iteration + 1
        return self._passed.copy()

    def _record(self, state: State, stopping: NDArray, accurate: NDArray) -> None:
        """Note the errors of the members that stop without that test, from what is at hand.

        With no bound, the Ritz values give an estimate only if the residual is small and the problem is damped.
        """
        members = np.intersect1d(np.flatnonzero(stopping & ~self._passed & ~self._stagnated), state.active)
        for member, (bound, estimate) in zip(members, state.errors(members), strict=True):
            guessed = bound == math.inf and accurate[member] and self._problem.N.damp > 0
            found = estimate(False) if estimate and guessed else None
            self._errors[member] = found.preconditioned / found.extrapolated if found else bound

    def _worth_waiting(self, member: int, iteration: int, bound: float) -> bool:
        """Tell whether it is early yet, or the bound at its latest rate will be met in as many iterations again."""
        then, earlier = self._last.get(member, (0, 0.0))
        self._last[member] = (iteration, bound)
        if iteration < 2 * self._first_tested[member] + _SPARE_ITERATIONS:
            return True
        return bound < earlier and bound * (bound / earlier) ** (iteration / (iteration - then)) <= self._xtol

    def _error(self, known: KnownError, normal: float, count: int, may_wait: bool) -> float:
        """Return the bound if going on will meet it sooner than a search would end, and otherwise the estimate."""
        problem = self._problem
        bound, estimate = known

        def near(error: float) -> bool:
            """Tell whether the reduction that this error needs is less than a search's, and stays above rounding."""
            reduction = self._xtol / error
            return may_wait and reduction > search_rtol(problem) and reduction * normal > ROUNDING

        if bound > self._xtol and estimate and self._least:
            return min(bound, estimate(True).preconditioned / self._least)
        if bound <= self._xtol or not estimate or near(bound):
            return bound
        found = estimate(True)
        _, preconditioned, ritz, extrapolated, *_ = found
        estimated = preconditioned / extrapolated
        fails_anyway = preconditioned > self._xtol * ritz
        if fails_anyway:
            return min(bound, estimated)
        local = self._local_error(found)
        if local <= self._xtol:
            return min(bound, estimated)
        if near(local):
            return local
        if self._search is None:
            self._search = EigenvalueSearch(problem, self._controls, found)
        # The solve's count says nothing of how long a search must be if it began close to its end, as on a face, or if
        # it may have missed eigenvalues that are small only through the columns' units. Near rounding the solve
        # cannot go on, so the search must end. A face's `maxiter` is a budget, after which a factor may take over.
        most = 2 * (self._controls.spent + count)
        if problem.face or problem.column_scales is not None or normal < NULL_ROUNDING:
            size = min(problem.N.K.shape[1], self._maxiter if problem.face else DEFAULT_MAXITER)
            most = max(most, min(_SWEEPS * size, DEFAULT_MAXITER))
        least = self._search.least(most + _SPARE_ITERATIONS)
        # A search that was cut short may not have met the least eigenvalue yet. It goes on as the solve does.
        if least and self._search.is_finished:
            return min(bound, max(self._search.preconditioned(found) / least, preconditioned / ritz))
        # A null space holds nothing of x. But only at rounding can the solve tell zero from a small eigenvalue.
        if least or normal >= NULL_ROUNDING:
            return bound
        self._singular |= estimated <= self._xtol
        return min(bound, estimated)

    def _local_error(self, found: Estimate) -> float:
        """Return the error that a blur's isolated eigenvalues may hide, or infinity for any other problem."""
        if not self._local_floor:
            return math.inf
        return found.residual * max(1 / self._local_floor, self._gap.gain(found.s) if self._gap else 0.0)

    @cached_property
    def _gap(self) -> Gap | None:
        return Gap.find(self._problem.N, self._local_floor)


def _safe_residual(problem: InverseProblem, distance: float) -> float:
    """Return the relative normal residual below which no isolated small eigenvalue can hide an error of this size.

    The step-size test cannot detect one: the steps shrink as if x had converged, until CG finds that eigenvalue.
    """
    N = problem.N
    floor = N.floor or local_floor(N) or _least_penalty_row(N)
    size = N.norm * norm(problem.B / np.float64(distance))
    return floor / size if floor and size else math.inf


def _least_penalty_row(N: Normal) -> float:
    """Return about the least norm of a row of ``damp²LᴴL`` that is not zero, for a penalty that varies."""
    rng = generator(5)
    squares = np.zeros(N.dims)
    for _ in range(_PROBES):
        squares += np.abs(N.penalty.gram(rng.standard_normal((1, *N.dims)))[0]) ** 2 / _PROBES
    nonzero = squares[squares > ROUNDING**2 * squares.max()]
    return N.damp**2 * math.sqrt(nonzero.min()) if nonzero.size else 0.0
