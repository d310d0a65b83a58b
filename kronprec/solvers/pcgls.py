"""Preconditioned CGLS (Björck, Numerical Methods for Least Squares Problems, 1996, section 7.4).

It minimises ``‖Kx − b‖² + damp²‖Lx‖²``. That is Björck's problem with ``A = [K; damp·L]``, and with our right
preconditioner P for his S⁻¹. Two things differ from his text:

- We need only ``M = P Pᴴ``. So we keep the normal residual s, where he keeps Pᴴs, and the direction d in x, which is
  his ``t = S⁻¹p``.
- We keep only K's rows of the residual, since the penalty's are ``−damp·Lx``.

From ``r = b − Kx`` and ``s = Kᴴr − damp²LᴴLx``, `Pcgls.step` does

    γ = sᴴMs
    β = γ / γ_old
    d = Ms + βd
    q = Kd
    α = γ / (‖q‖² + damp²‖Ld‖²)
    x = x + αd
    r = r − αq
    s = Kᴴr − damp²LᴴLx

`iteration.iterate` is the loop round it, and `error_estimate.StoppingCriterion` ends that loop.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronprec._util.cuda_graphs import replayed
from kronprec._util.device_array import anywhere, place_of, placed
from kronprec._util.precision import RESOLUTION
from kronprec._util.threads import inners, norm
from kronprec.operators.base import flatten, in_precision
from kronprec.preconditioners.base import Preconditioner, is_identity
from kronprec.solvers.iteration import Estimate, KnownError, peaks
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.stopping import ritz_value

#: The residual gap may be this fraction of the normal residual, once it is more than half the tolerance. A smaller one
#: recomputes the residual more often, and a larger one slows convergence.
_ALLOWED_GAP = 0.05
#: A relative mismatch above this in the first step's dot test is worth two more products to confirm.
_MISMATCH = 1e-5
#: With a damp above this fraction of ‖K‖, only the first step is long enough to open a residual gap. Taking that step
#: in double precision is then cheaper than recomputing the residual.
_HEAVY_DAMP = 0.1


class StepRecord(NamedTuple):
    """The scalars of one step, with an entry for each of the `members` that took it."""

    members: NDArray
    alpha: NDArray
    gamma: NDArray
    s_norm: NDArray


class Pcgls:
    """A `State` with a row of X, R, S and D for each right-hand side that is still `active`.

    The rows are scaled so that the largest entry of each b is 1. They are in the problem's place, and each step's
    scalars are on the host.
    """

    def __init__(self, problem: InverseProblem, start: NDArray | None) -> None:
        self._place_of_x = place_of(problem.B)
        problem = problem.in_place()
        self.problem = problem
        count = len(problem.B)
        dtype = np.result_type(problem.dtype, np.float64)
        self.active = np.arange(count)
        self.stalled = np.zeros(count, bool)
        self.scale = peaks(problem)
        #: The right-hand side of the normal equations, if it is given in place of b.
        self.F: NDArray | None = None
        if problem.normal_rhs is not None:
            self.F = np.divide(flatten(problem.normal_rhs), self.scale[:, None], dtype=dtype)

        # From x = 0: r = b, s = Kᴴr, and no previous direction.
        self.R = flatten(problem.B).astype(dtype, order="C")
        self.R /= self.scale[:, None]
        self.S = self._product(self.R, adjoint=True) if self.F is None else self._on_face(self.F.copy())
        self.X = np.zeros_like(self.S)
        self.D = np.zeros_like(self.S, self._direction_type(dtype))
        self.gamma = np.ones(count)
        #: ``damp²LᴴLx``, where L is the user's own. Updating it saves one product with L a step.
        self.G = np.zeros_like(self.X) if problem.N.penalty.name == "custom" else None
        #: ‖s‖, and ‖Kᴴb‖, to which `rtol` is relative.
        self.s_norm = np.sqrt(dot(self.S, self.S))
        self.rhs_norm = np.where(self.s_norm > 0, self.s_norm, 1.0)
        #: An estimate of the distance from s to the true normal residual. It is 0 in double precision.
        self.residual_gap = np.zeros(count)
        if start is not None:
            # Where Kᴴb = 0, so is the solution with no bounds, and the start is ignored.
            matters = (self.s_norm > 0) | (problem.face is not None)
            self.X += flatten(start) * matters[:, None] / self.scale[:, None]
            self._recompute_residuals()

        self._retired: list[tuple[NDArray, NDArray]] = []
        self._norms = np.zeros((3, count))
        self._steps: list[StepRecord] = []
        self._penalty_shares = np.ones(count)
        #: Ms, if the stopping criterion has found it since the last step.
        self._preconditioned: NDArray | None = None

    def step(self) -> None:
        # γ = sᴴMs, β = γ / γ_old, d = Ms + βd
        S = self._update_direction()
        # q = Kd
        Q = self._product(self.D.astype(self.S.dtype, copy=False))
        # α = γ / (‖q‖² + damp²‖Ld‖²)
        LLD = self._gram(self.D)
        alpha = self._step_length(S, Q, LLD, dot(Q, Q), dot(self.D, LLD))
        del S
        # x = x + αd
        self.X += alpha.astype(np.float64) * self.D
        if self.G is not None:
            self.G += self.problem.N.damp**2 * alpha * LLD
        # r = r − αq
        Q *= alpha
        self.R -= Q
        del Q
        # s = Kᴴr − damp²LᴴLx
        self._update_normal_residual()

    def _update_direction(self) -> NDArray:
        """Update γ and d, and return s in the precision of d."""
        S = self.S.astype(self.D.dtype, copy=False)
        # z = Ms
        Z = self._precondition(S) if self._preconditioned is None else self._preconditioned
        self._preconditioned = None
        # γ = sᴴz, which is ‖s‖² with no preconditioner
        gamma = self.s_norm**2 if Z is self.S else dot(S, Z)
        # β = γ / γ_old
        beta = gamma / self.gamma
        self.gamma = gamma
        # d = z + βd
        self.D *= beta.astype(self.D.real.dtype)[:, None]
        self.D += Z
        return S

    def _step_length(self, S: NDArray, Q: NDArray, LLD: NDArray, q_squared: NDArray, Ld_squared: NDArray) -> NDArray:
        """Return α as a column, given LᴴLd, ``‖q‖²`` and ``‖Ld‖²``. A member with no direction left is `stalled`."""
        if not self._steps and not self.problem.N.native:
            self._check_adjoint(Q, LLD)
        penalty = self.problem.N.damp**2 * Ld_squared
        curvature = q_squared + penalty
        usable = (self.gamma > 0) & (curvature > 0)
        self.stalled[self.active] = ~usable
        curvature = np.where(usable, curvature, 1)
        self._penalty_shares[self.active] = penalty / curvature
        # dᴴs equals γ in exact arithmetic. With it the objective cannot rise once rounding has spoilt orthogonality.
        alpha = usable * dot(self.D, S) / curvature
        alpha = alpha.astype(self.D.real.dtype)
        self._steps.append(StepRecord(self.active, alpha, self.gamma, self.s_norm))
        return alpha[:, None]

    def _update_normal_residual(self) -> None:
        """Set ``s = Kᴴr − damp²LᴴLx``, and its norm."""
        damp = self.problem.N.damp
        self.S = self._product(self.R, adjoint=True)
        if damp:
            self.S -= damp**2 * self._gram(self.X) if self.G is None else self.G
        if self.F is not None:
            self.S += self.F
        self._on_face(self.S)
        self.s_norm = np.sqrt(dot(self.S, self.S))

    def _recompute_residuals(self) -> None:
        """Replace r and s by their true values at x."""
        np.divide(flatten(self.problem.B)[self.active], self.scale[self.active, None], out=self.R)
        self.R -= self._product(self.X)
        if self.G is not None:
            self.G[...] = self.problem.N.damp**2 * self._gram(self.X)
        self._update_normal_residual()
        self.residual_gap[:] = 0

    def _direction_type(self, dtype: np.dtype) -> np.dtype:
        return dtype

    # What the loop and the stopping criterion ask of it.

    def norms(self) -> NDArray:
        self._norms[0, self.active] = np.sqrt(dot(self.R, self.R)) * self.scale[self.active]
        self._norms[1:, self.active] = np.array([self.s_norm, self.residual_gap]) / self.rhs_norm[self.active]
        return self._norms.copy()

    def errors(self, members: NDArray) -> list[KnownError]:
        rows = np.searchsorted(self.active, members)
        return [self._error(member, row) for member, row in zip(members, rows, strict=True)]

    def _error(self, member: int, row: int) -> KnownError:
        """Bound ``‖N⁻¹s‖`` by N's least eigenvalue, and offer an estimate of it from the Ritz values of MN."""
        s_norm = self.s_norm[row]
        gap = self.residual_gap[row]
        if not s_norm + gap:
            return KnownError(0.0)
        face = self.problem.face
        if face:
            error_scale = face.error_scale / self.scale[member]
            floor = face.floor
        else:
            error_scale = self.problem.error_scale(self.X[row])
            floor = self.problem.N.floor
        alphas, gammas, s_norms = self._history(member)
        residual = s_norm
        if s_norm and is_identity(self.problem.P):
            # The Gauss–Radau rule, in the form of Meurant and Tichý (2019), bounds by the least residual in CG's span.
            residual = np.sum(np.append(s_norms, s_norm) ** -2.0) ** -0.5

        def estimate(exact: bool) -> Estimate:
            if exact and self._preconditioned is None:
                self._preconditioned = self._precondition(self.S.astype(self.D.dtype, copy=False))
            # ‖Ms‖ / ‖s‖, or the last direction's ratio in its place.
            if self._preconditioned is None:
                gain = norm(self.D[row]) / s_norms[-1]
            else:
                gain = norm(self._preconditioned[row]) / s_norm
            # The Ritz value is taken to fall as far again as it did in the later half of the steps.
            half = (len(alphas) + 1) // 2
            early = ritz_value(alphas[:half], gammas[:half], 0)
            late = ritz_value(alphas, gammas, 0)
            size = (s_norm + gap) / error_scale
            spread = ritz_value(alphas, gammas, -1) / late
            share = self._penalty_shares[member]
            return Estimate(size, gain * size, late, late * late / early, spread, share, self.S[row])

        bound = (residual + gap) / floor / error_scale if floor else math.inf
        return KnownError(bound, estimate if self._steps and s_norm else None)

    def extremes(self) -> tuple[float, float]:
        """Return the least and the greatest Ritz value of MN, for the first active member."""
        alphas, gammas, _ = self._history(self.active[0])
        return ritz_value(alphas, gammas, 0), ritz_value(alphas, gammas, -1)

    def _history(self, member: int) -> NDArray:
        """Return three rows for an active member: its steps' α, γ and ‖s‖."""
        if not self._steps:
            return np.empty((3, 0))
        members, *scalars = map(np.concatenate, zip(*self._steps, strict=True))
        return np.array(scalars)[:, members == member]

    def retire(self, finished: NDArray) -> None:
        done = finished[self.active]
        if not done.any():
            return
        self._retired.append((self.active[done], self.X if done.all() else self.X[done]))
        for name in ("active", "X", "R", "S", "D", "F", "G", "gamma", "s_norm", "residual_gap", "_preconditioned"):
            rows = getattr(self, name)
            setattr(self, name, None if rows is None else rows[~done])

    def solution(self) -> NDArray:
        X = np.empty((len(self.scale), self.X.shape[1]), self.problem.dtype, like=self.X)
        for members, rows in (*self._retired, (self.active, self.X)):
            if len(members) == len(X):
                np.multiply(rows, self.scale[:, None], out=X, casting="same_kind")
            else:
                X[members] = rows * self.scale[members, None]
        return placed(X.reshape(len(X), *self.problem.N.dims), self._place_of_x)

    # The products.

    def _check_adjoint(self, Q: NDArray, LLD: NDArray) -> None:
        """Make the dot test ``qᴴr = dᴴKᴴr`` on the first step's products. If it seems to fail, a full one decides."""
        D = self.D.astype(self.S.dtype, copy=False)
        backward = dot(D, self.S) + self.problem.N.damp**2 * dot(LLD, self.X)
        if self.F is not None:
            backward -= dot(D, self.F)
        if np.any(np.abs(dot(Q, self.R) - backward) > _MISMATCH * np.abs(backward)):
            self.problem.N.data.detector.probe(self.problem.N.K).check_adjoint()

    def _on_face(self, rows: NDArray) -> NDArray:
        """Zero the entries of the variables that a bound holds, or that no equation does, in place."""
        if self.problem.face:
            rows *= self.problem.face.free
        if self.problem.N.used is not None:
            rows *= self.problem.N.used
        return rows

    def _product(self, rows: NDArray, adjoint: bool = False) -> NDArray:
        """Return K or Kᴴ times each row, in an array that we may overwrite."""
        K = self.problem.N.K
        stack = rows.reshape(len(rows), *(K.dimsd if adjoint else K.dims))
        if rows.dtype in (np.float32, np.complex64):  # `apply` would widen it.
            return flatten(K.apply_real(stack, adjoint))
        product = flatten(K.apply(stack, adjoint))
        shared = np.may_share_memory(product, rows) or not product.flags.writeable
        return product.astype(rows.dtype, order="C", copy=shared)

    def _gram(self, rows: NDArray) -> NDArray:
        """Return LᴴL times each row."""
        N = self.problem.N
        return flatten(anywhere(N.penalty.gram, rows.reshape(len(rows), *N.dims), "the regularizer"))

    def _precondition(self, S: NDArray) -> NDArray:
        """Return ``M = P Pᴴ`` times each row."""
        P = self.problem.P
        if P is None or is_identity(P):
            return S
        stack = S.reshape(len(S), *P.dimsd)
        if not isinstance(P, Preconditioner):
            Z = anywhere(lambda S: P.apply(P.apply(S, adjoint=True)), stack, "the preconditioner")
            return self._on_face(flatten(Z if S.dtype.kind == "c" else Z.real))
        if P.traits.mixed_precision:
            stack = in_precision(stack, np.dtype(np.float32))
        M = partial(replayed, P, P.precondition) if self.problem.place else P.precondition
        Z = anywhere(M, stack, "the preconditioner")
        return self._on_face(flatten(Z.astype(S.dtype, order="C", copy=False)))


class MixedPrecisionPcgls(Pcgls):
    """The same, with D and a step's two products in single precision, at about half the cost.

    r and s are then updated by recurrences, and `residual_gap` estimates the rounding error that this leaves in s.
    Before it can mislead the iteration, both are recomputed from x in double precision (residual replacement). That
    happens once or twice in a solve.
    """

    def __init__(self, problem: InverseProblem, start: NDArray | None, rtol: NDArray) -> None:
        super().__init__(problem, start)
        #: Each member's tolerance, which the stopping criterion may lower.
        self._rtol = rtol

    def _direction_type(self, dtype: np.dtype) -> np.dtype:
        return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)

    def step(self) -> None:
        N = self.problem.N
        if not self._steps and N.damp > _HEAVY_DAMP * N.K.norm:
            super().step()
            return
        S = self._update_direction()
        Q = self._product(self.D)
        LLD = self._gram(self.D)
        q_squared = dot(Q, Q)
        Ld_squared = dot(self.D, LLD)
        alpha = self._step_length(S, Q, LLD, q_squared, Ld_squared)
        del S
        self.X += alpha * self.D
        Q *= alpha
        self.R -= Q
        # s = s − α(Kᴴq + damp²LᴴLd)
        change = self._product(Q, adjoint=True)
        change += N.damp**2 * alpha * LLD
        self.S -= self._on_face(change)
        self.s_norm = np.sqrt(dot(self.S, self.S))

        # The error of the second product is white, where a true residual is weak at the frequencies that K damps. So it
        # weighs more, by the condition number.
        d_squared = Ld_squared if N.penalty.name == "identity" else dot(self.D, self.D)
        rounding = N.K.norm**2 / RESOLUTION * np.abs(alpha[:, 0]) * np.sqrt(d_squared + q_squared / N.damp**2)
        self.residual_gap = np.hypot(self.residual_gap, rounding)
        tolerance = self._rtol[self.active] * self.rhs_norm[self.active]
        misleads = self.residual_gap > np.maximum(_ALLOWED_GAP * self.s_norm, tolerance / 2)
        unfinished = self.s_norm + self.residual_gap > tolerance
        if np.any(misleads & unfinished):
            self._recompute_residuals()


def dot(X: NDArray, Y: NDArray) -> NDArray:
    """Return the real inner product of each pair of rows. Any NaN in the iteration passes through here."""
    products = inners(X, Y)
    if not all(map(math.isfinite, products)):
        raise ValueError(
            "K, the regularizer or the preconditioner returned NaN or infinity; check their entries and their scale."
        )
    return products
