"""When PCGLS may stop: the test of x's error, ``N⁻¹s`` for the normal residual s.

CG cannot see an eigenvalue along which the right-hand side is small, and Kᴴb is small along just the weak ones. So what
the solve itself has met of the spectrum can show that x is wrong, but not that it is right. That takes a bound, or a
search from a random vector.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.solvers.iteration import Distance, State
from kronprec.solvers.pcgls import Pcgls, start_pcgls
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason
from kronprec.solvers.stopping import DEFAULT_MAXITER, DEFAULT_RTOL, TINY, Settled, Settling
from kronprec.structure.normal import Normal

#: A relative normal residual below this is rounding. So is an eigenvalue below this share of the greatest.
_ROUNDING = 1e-14
#: The rounding of a penalty's product, over its norm.
_CANCELLED = 1e-15
#: Beside a null space, rounding was seen to begin at 1e-13. Steps past that blow x up, so the solve ends well before.
NULL_ROUNDING = 1e-11
#: About the chance that the search misses a weak direction.
_CHANCE = 0.01
#: A search is allowed twice the solve's iterations and this many more. A bound is waited for at least as long.
_PATIENCE = 20
#: CG would end in one step for each unknown but for rounding, which is allowed to take this many times as long.
_SWEEPS = 3
#: A solve that waits for the image to settle also stops at this residual, which is close to rounding.
_SETTLED_RTOL = 1e-11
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
        rtol = _SETTLED_RTOL if controls.settled else DEFAULT_RTOL if controls.rtol is None else controls.rtol
        #: The relative normal residual that is rounding. A heavy penalty raises it, as its terms cancel.
        self._rounding = _ROUNDING
        if self._xtol and controls.rtol is None:
            self._rounding = min(max(_ROUNDING, _CANCELLED * problem.N.penalty_ratio), 1.0)
            rtol = max(rtol, self._rounding)
        self._first = rtol
        self.rtol = np.full(count, rtol)
        self._errors = np.full(count, np.inf)
        #: Those that have passed the test of x, and those that never can.
        self._passed = np.zeros(count, bool)
        self._lost = np.zeros(count, bool)
        #: The iteration at which each was first tested, and that at which to test it again in any case.
        self._since = np.full(count, np.inf)
        self._due = np.full(count, np.inf)
        #: The iteration and the bound of each one's last test.
        self._last: dict[int, tuple[int, float]] = {}
        self._local = local_floor(problem.N) if self._xtol and not problem.face else 0.0
        self._search: Search | None = None
        #: Whether a member has passed on the assumption that the weakest directions are a null space.
        self._singular = False
        self._reason: Reason = "maxiter"
        #: For `deblur`'s goal: the sum of the steps to come, the last image, and the residual that must be met too.
        self._settling = Settling(1.0)
        self._image = np.zeros(())
        self._quiet = quiet_residual(problem, controls.settled.distance) if controls.settled else 0.0

    def finished(self, state: State, norms: NDArray, iteration: int) -> NDArray:
        residuals, normal, doubt = norms
        accurate = self._accurate(state, normal + doubt, iteration)
        if self._controls.settled and iteration:
            accurate |= self._has_settled(state, self._controls.settled) & (normal <= self._quiet)
        noise_norm = self._controls.noise_norm
        met = accurate if noise_norm is None else accurate | (residuals <= noise_norm)
        broken = state.stalled | self._lost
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

    def _has_settled(self, state: State, goal: Settled) -> bool:
        last = self._image
        self._image = state.solution()[0][goal.view] / goal.distance
        settled = self._settling.after(norm(self._image - last))
        if self._controls.progress:
            self._controls.progress(self._settling.progress)
        return settled

    def _accurate(self, state: State, normal: NDArray, iteration: int) -> NDArray:
        """Tell which members are accurate, given their normal residuals."""
        if not self._xtol:
            return normal <= self.rtol
        ready = (normal <= self.rtol) | ((normal <= self._first) & ((iteration >= self._due) | state.stalled))
        members = np.flatnonzero(ready & ~self._passed & ~self._lost)
        for member, distance in zip(members, state.distances(members), strict=True):
            self._since[member] = min(self._since[member], iteration)
            patient = self._worth_waiting(int(member), iteration, distance.bound) and not state.stalled[member]
            error = self._error(distance, normal[member], iteration, patient)
            stuck = normal[member] < self._rounding and iteration > 0 and not error < self._errors[member] / 2
            self._errors[member], self._passed[member] = error, error <= self._xtol
            self._lost[member] = stuck and error > self._xtol
            self.rtol[member] = normal[member] * min(max(0.9 * self._xtol / (error or 1), 0.01), 0.9)
            self._due[member] = 1.5 * iteration + 1
        return self._passed.copy()

    def _record(self, state: State, stopping: NDArray, accurate: NDArray) -> None:
        """Note the errors of the members that stop without that test, from what is at hand.

        With no bound, the Ritz values give an estimate only if the residual is small and a damp holds up the spectrum.
        """
        members = np.intersect1d(np.flatnonzero(stopping & ~self._passed & ~self._lost), state.active)
        for member, (bound, estimate) in zip(members, state.distances(members), strict=True):
            guessed = bound == math.inf and accurate[member] and self._problem.N.damp > 0
            found = estimate(False) if estimate and guessed else None
            self._errors[member] = found.step / found.guess if found else bound

    def _worth_waiting(self, member: int, iteration: int, bound: float) -> bool:
        """Tell whether it is early yet, or the bound at its latest rate will be met in as many iterations again."""
        then, earlier = self._last.get(member, (0, 0.0))
        self._last[member] = iteration, bound
        if iteration < 2 * self._since[member] + _PATIENCE:
            return True
        return bound < earlier and bound * (bound / earlier) ** (iteration / (iteration - then)) <= self._xtol

    def _error(self, distance: Distance, normal: float, count: int, patient: bool) -> float:
        """Return the bound if going on will meet it sooner than a search would end, and otherwise the estimate."""
        problem = self._problem
        bound, estimate = distance

        def near(error: float) -> bool:
            left = self._xtol / error
            return patient and left > _depth(problem) and left * normal > _ROUNDING

        if bound > self._xtol and estimate and self._least:
            return min(bound, estimate(True).step / self._least)
        if bound <= self._xtol or not estimate or near(bound):
            return bound
        residual, step, ritz, guess = estimate(True)
        local = residual / self._local if self._local else math.inf
        if step > self._xtol * ritz or local <= self._xtol:
            return min(bound, step / guess)
        if near(local):
            return local
        if self._search is None:
            self._search = Search(problem, self._controls)
        # The solve's count says nothing of how long a search must be if it began close to its end, as on a face, or if
        # it may have missed the directions that small units made weak.
        most = 2 * (self._controls.spent + count)
        if problem.face or problem.column_scales is not None:
            most = max(most, min(_SWEEPS * problem.N.K.shape[1], DEFAULT_MAXITER))
        least = self._search.least(most + _PATIENCE)
        if least:
            return min(bound, step / min(least, ritz))
        # A null space holds nothing of x. But only at rounding can the solve tell it from a weak direction.
        if normal >= NULL_ROUNDING:
            return bound
        self._singular |= step / guess <= self._xtol
        return min(bound, step / guess)


def quiet_residual(problem: InverseProblem, distance: float) -> float:
    """Return the relative normal residual below which no lone direction can hide an error of this size.

    The steps cannot show one: they shrink as if x had settled, until CG comes upon it.
    """
    N = problem.N
    floor = N.floor or local_floor(N) or _weakest_pixel(N)
    size = N.norm * norm(problem.B / np.float64(distance))
    return floor / size if floor and size else math.inf


def local_floor(N: Normal) -> float:
    """Return what stands for the bound that a blur under a penalty on differences lacks; or 0 for any other N.

    Most of its weak directions are whole bands of waves, which every image excites. Lone ones can hide at an edge or a
    missing pixel. But they are a few pixels wide, so they feel about as much of the penalty as one pixel does.
    """
    invariant = not N.floor and bool(N.damp) and N.penalty.uniform and bool(N.blurs) and N.data.convolves
    return 2 * len(N.dims) * (N.damp * N.penalty.scale) ** 2 if invariant else 0.0


def _weakest_pixel(N: Normal) -> float:
    """Return about the least norm of a row of ``damp²LᴴL`` that is not zero, for a penalty that varies."""
    rng = generator(5)
    squares = np.zeros(N.dims)
    for _ in range(_PROBES):
        squares += np.abs(N.penalty.gram(rng.standard_normal((1, *N.dims)))[0]) ** 2 / _PROBES
    held = squares[squares > _ROUNDING**2 * squares.max()]
    return N.damp**2 * math.sqrt(held.min()) if held.size else 0.0


def _depth(problem: InverseProblem) -> float:
    """Return the share of a random vector that is less than nearly every one of its components."""
    return _CHANCE / math.sqrt(problem.N.K.shape[1])


class Search:
    """CG on a random right-hand side, which cannot converge without meeting every eigenvalue of MN."""

    def __init__(self, problem: InverseProblem, controls: Controls) -> None:
        whole = problem.face is not None and problem.face.searched_whole
        self._problem = replace(problem, face=None) if whole else problem
        self._steps = 0
        #: The answer, once it is final. The engine's later solves share it.
        self._found = controls.searches.setdefault(problem.P, [])
        self._state: Pcgls | None = None

    def least(self, most: int) -> float:
        """Return the least eigenvalue that shows within `most` steps in all, or 0 if N is singular to rounding."""
        if self._found:
            return self._found[0]
        problem = self._problem
        depth = _depth(self._problem)
        if self._state is None:
            force = generator(4).standard_normal((1, *problem.N.dims)).astype(problem.dtype)
            self._state = start_pcgls(problem.forced(force), None, np.array([depth]))
        state = self._state
        # CG's residual grows by at most the root of the condition number.
        while self._steps < most and depth < state.norms()[1, 0] < _ROUNDING**-0.5 and not state.stalled[0]:
            state.step()
            self._steps += 1
        least, greatest = state.extremes()
        least *= least > max(_ROUNDING * greatest, TINY) and state.norms()[1, 0] < _ROUNDING**-0.5
        if self._steps < most or not least:
            self._found.append(least)
        return least
