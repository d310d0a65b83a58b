"""PCGLS on the Toeplitz form T of KᴴK, refined with K itself.

A step needs K only for ``KᴴKd``, so T can take its place:

    α = γ / dᴴ(T + damp²LᴴL)d
    s = s − α(T + damp²LᴴL)d

T differs from KᴴK by the error of K's interpolation, so s drifts from the true normal residual. It is recomputed with K
before that can mislead the iteration, and before any test of x. So T changes the speed and never the solution.
"""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import single_suffices
from kronprec.operators.base import Operator, by_parts, flatten, in_precision
from kronprec.solvers.iteration import KnownError
from kronprec.solvers.pcgls import Pcgls, dot
from kronprec.solvers.problem import InverseProblem

#: The residual gap may be this fraction of the normal residual. A smaller one takes more products with K, and a larger
#: one more steps.
_ALLOWED_GAP = 0.1
#: Between two refinements the residual must fall to this share. Each disturbs CG, so that more frequent ones cost more
#: steps than T saves products.
_LEAST_PROGRESS = 0.5


class ToeplitzPcgls(Pcgls):
    """A `Pcgls` that takes its first step with K, and the later ones with T for as long as T predicts them.

    Between two refinements R is stale, and only its norm is updated.
    """

    def __init__(self, problem: InverseProblem, start: NDArray | None, rtol: NDArray, form: Operator) -> None:
        super().__init__(problem, start)
        self._rtol = rtol
        self._form: Operator | None = form
        N = problem.N
        is_single = form.mixed_precision and single_suffices(
            N.K.shape[1], form.norm / (N.damp * N.penalty.scale) ** 2, math.sqrt(form.norm)
        )
        self._precision = np.dtype(np.float32 if is_single else np.float64)
        #: ``‖(KᴴK − T)v‖ / ‖v‖``, for the latest move v on which both are known.
        self._error_rate: float | None = None
        #: The steps since R was last true, the s at that time, and what they have added to x and to ``‖r‖²``.
        self._stale_steps = 0
        self._true_S = self.S.copy()
        self._moved = np.zeros_like(self.X)
        self._misfit_change = np.zeros(len(self.X))

    def step(self) -> None:
        if self._form is None:
            super().step()
        elif self._error_rate is None:
            self._first_step()
        else:
            self._step_by_form(self._error_rate)

    def _first_step(self) -> None:
        """Step with K, and compare with what T would have given. The user may have built T for another K."""
        start = self.X.copy()
        super().step()
        self._moved = self.X - start
        self._stale_steps = 1
        change = self._by_form(self._moved) + self.problem.N.damp**2 * self._gram(self._moved)
        self._measure_gap(self._true_S - self._on_face(change))

    def _step_by_form(self, error_rate: float) -> None:
        damp = self.problem.N.damp
        S = self._update_direction()
        TD = self._by_form(self.D)
        LLD = self._gram(self.D)
        q_squared = dot(self.D, TD)
        Ld_squared = dot(self.D, LLD)
        if np.any(q_squared < -(damp**2) * Ld_squared / 2):  # T's error outweighs the penalty.
            self._refine()
            self._give_up_form()
            super().step()
            return
        # ‖r − αq‖² = ‖r‖² − 2α·dᴴKᴴr + α²‖q‖², where Kᴴr = s + damp²LᴴLx.
        slope = dot(self.D, S) + damp**2 * dot(LLD, self.X)
        alpha = self._step_length(S, TD, LLD, q_squared, Ld_squared)
        self._misfit_change += alpha[:, 0] * (alpha[:, 0] * q_squared - 2 * slope)
        move = alpha * self.D
        self.X += move
        self._moved += move
        self._stale_steps += 1
        self.S -= alpha * self._on_face(TD + damp**2 * LLD)
        self.s_norm = np.sqrt(dot(self.S, self.S))
        self.residual_gap = error_rate * np.sqrt(dot(self._moved, self._moved))
        seems_finished = self.s_norm + self.residual_gap <= self._rtol[self.active] * self.rhs_norm[self.active]
        misleads = self.residual_gap > _ALLOWED_GAP * self.s_norm
        if np.any(seems_finished | misleads):
            last_norm = np.sqrt(dot(self._true_S, self._true_S))
            self._refine()
            if np.any(misleads & (self.s_norm > _LEAST_PROGRESS * last_norm)):
                self._give_up_form()

    def _by_form(self, rows: NDArray) -> NDArray:
        """Return T times each row."""
        form = self._form
        assert form is not None
        stack = in_precision(rows.reshape(len(rows), *form.dims), self._precision)
        product = form.apply_real(stack) if form.complex_valued else by_parts(form.apply_real, stack)
        return flatten(product).astype(rows.dtype, copy=False)

    def _refine(self) -> None:
        """Bring r and s up to date with K. If the objective has risen since they last were, go back and give T up."""
        if not self._stale_steps:
            return
        predicted = self.S
        self._add_to_residuals(self._moved)
        # The objective has changed by minus the move times the sum of the normal residuals at its ends.
        has_risen = dot(self._moved, self._true_S + self.S) < 0
        if has_risen.any():
            back = -self._moved * has_risen[:, None]
            self.X += back
            self._add_to_residuals(back)
            self._give_up_form()
        self._measure_gap(predicted)

    def _add_to_residuals(self, move: NDArray) -> None:
        """Update r and s for a move of x. If K is in single precision, ``b − Kx`` itself is less accurate."""
        self.R -= self._product(move)
        if self.G is not None:
            self.G += self.problem.N.damp**2 * self._gram(move)
        self._update_normal_residual()
        self.residual_gap = np.zeros(len(move))
        self._preconditioned = None

    def _measure_gap(self, predicted: NDArray) -> None:
        """Note how far T's s was from the true one. Give T up if a single step opened more than the allowed gap."""
        predicted -= self.S
        gaps = np.sqrt(dot(predicted, predicted))
        moves = np.sqrt(dot(self._moved, self._moved))
        self._error_rate = float(np.max(gaps / np.where(moves > 0, moves, np.inf)))
        if self._stale_steps == 1 and np.any(gaps > _ALLOWED_GAP * self.s_norm):
            self._give_up_form()
        self._stale_steps = 0
        self._true_S = self.S.copy()
        self._moved[...] = 0
        self._misfit_change[...] = 0

    def _give_up_form(self) -> None:
        """Start CG afresh from x, with K. The steps so far say nothing reliable of MN's eigenvalues."""
        self._form = None
        self.D[...] = 0
        self._steps.clear()

    def norms(self) -> NDArray:
        norms = super().norms()
        change = self._misfit_change * self.scale[self.active] ** 2
        norms[0, self.active] = np.sqrt(np.maximum(norms[0, self.active] ** 2 + change, 0))
        return norms

    def errors(self, members: NDArray) -> list[KnownError]:
        if len(members):
            self._refine()
        return super().errors(members)

    def retire(self, finished: NDArray) -> None:
        going = ~finished[self.active]
        if not going.all():
            self._true_S = self._true_S[going]
            self._moved = self._moved[going]
            self._misfit_change = self._misfit_change[going]
        super().retire(finished)
