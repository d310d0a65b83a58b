"""The search for the least eigenvalue of MN, which turns a residual into a bound on the error."""

import math
from dataclasses import replace

import numpy as np

from kronprec._util.device_array import on_host
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.preconditioners.probed import stiffened
from kronprec.solvers.iteration import Estimate
from kronprec.solvers.pcgls import Pcgls
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.start import start_pcgls
from kronprec.solvers.stopping import TINY

#: A relative normal residual below this is rounding. So is an eigenvalue below this fraction of the greatest.
ROUNDING = 1e-14
#: CG's relative residual grows by at most the root of the condition number, so past this N is singular to rounding.
_DIVERGED = ROUNDING**-0.5
#: About the probability that the search misses a small eigenvalue. A lower one makes the search longer.
_MISS_PROBABILITY = 0.01
#: A search raises the penalty until it is this many times the data's term along the solve's last step. More shortens
#: the search little, and loosens its bound.
_PENALTY_LEAD = 2
#: Where M can be adapted it multiplies the penalty by this, which leaves only the smoothest directions to the data.
_ADAPTED_STIFFENING = 50
#: It does either only if the penalty has this share there. With less, the data may hold even the weakest direction.
_LEAST_PENALTY_SHARE = 0.02


def search_rtol(problem: InverseProblem) -> float:
    """Return a relative residual that is below nearly every component of a random unit vector."""
    return _MISS_PROBABILITY / math.sqrt(problem.N.K.shape[1])


class EigenvalueSearch:
    """CG on a random right-hand side, which cannot converge without meeting every eigenvalue of MN.

    With c times the penalty N grows at most c-fold, so that N's least eigenvalue over c is a bound too. If the penalty
    is what holds the weakest directions, this loses little, and the search is about √c times shorter. But c spoils a
    good M as much, so it is no more than MN's condition number. The search is shorter still if M can be adapted to that
    penalty, and the error is then estimated with the adapted M.
    """

    def __init__(self, problem: InverseProblem, controls: Controls, estimate: Estimate) -> None:
        self._stiffening = 1.0
        self._adapted = None
        share = estimate.penalty_share
        if share > _LEAST_PENALTY_SHARE:
            self._stiffening = max(min(_PENALTY_LEAD * (1 - share) / share, estimate.spread), 1.0)
            self._adapted = stiffened(problem.P, problem.N, _ADAPTED_STIFFENING)
        #: The answer, once it is final. The engine's later solves share it.
        self._found = controls.searches.setdefault((problem.P, self._adapted is None), [])
        if self._adapted is not None:
            self._stiffening = _ADAPTED_STIFFENING
            problem = replace(problem, P=self._adapted)
        problem = problem.at(problem.N.damp * math.sqrt(self._stiffening))
        whole = problem.face is not None and problem.face.searched_whole
        self._problem = replace(problem, face=None) if whole else problem
        self._steps = 0
        self._state: Pcgls | None = None

    @property
    def is_finished(self) -> bool:
        return bool(self._found)

    def preconditioned(self, estimate: Estimate) -> float:
        """Return ``‖Ms‖`` for the M of the search."""
        if self._adapted is None:
            return estimate.preconditioned
        s = on_host(estimate.s).reshape(1, *self._adapted.dimsd)
        return estimate.residual * norm(self._adapted.precondition(s)) / norm(s)

    def least(self, most: int) -> float:
        """Return the least eigenvalue that shows within `most` steps in all, or 0 if N is singular to rounding."""
        if self._found:
            return self._found[0]
        problem = self._problem
        rtol = search_rtol(problem)
        if self._state is None:
            rhs = generator(4).standard_normal((1, *problem.N.dims)).astype(problem.dtype)
            self._state = start_pcgls(problem.with_normal_rhs(rhs), None, np.array([rtol]))
        state = self._state
        residual = state.norms()[1, 0]
        while self._steps < most and rtol < residual < _DIVERGED and not state.stalled[0]:
            state.step()
            self._steps += 1
            residual = state.norms()[1, 0]
        least, greatest = state.extremes()
        is_regular = least > max(ROUNDING * greatest, TINY) and residual < _DIVERGED
        least = least / self._stiffening if is_regular else 0.0
        if self._steps < most or not least:
            self._found.append(least)
        return least
