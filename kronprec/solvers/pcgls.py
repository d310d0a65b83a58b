"""Preconditioned CGLS (Björck, Numerical Methods for Least Squares Problems, 1996, section 7.4).

It minimises ``‖Kx − b‖² + damp²‖Lx‖²``, given ``M = P Pᴴ`` for a right preconditioner P. From ``r = b − Kx`` and the
normal residual ``s = Kᴴr − damp²LᴴLx``, each step is

    γ = sᴴMs
    d = Ms + (γ / γ_old) d
    q = Kd
    α = γ / (‖q‖² + damp²‖Ld‖²)
    x = x + αd
    r = r − αq
    s = Kᴴr − damp²LᴴLx
"""

import math

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import RESOLUTION, single_suffices
from kronprec._util.threads import inners, norm
from kronprec.operators.base import flatten, in_precision
from kronprec.preconditioners.base import Preconditioner, is_idle
from kronprec.solvers.iteration import Distance, Estimate, peaks
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.stopping import ritz_value

#: The share of the normal residual that may be rounding error, once that is more than half the tolerance.
_ALLOWED_DRIFT = 0.05
#: A mismatch in the first step's dot test above this share is worth two products to confirm.
_MISMATCH = 1e-5
#: Above this share of ‖K‖ as damp, only the first step is long enough to drift.
_HEAVY_DAMP = 0.1


class Pcgls:
    """A `State` with a row of X, R, S and D for each right-hand side that is still `active`.

    They are scaled so that each b peaks at 1.
    """

    def __init__(self, problem: InverseProblem, start: NDArray | None) -> None:
        self.problem = problem
        count = len(problem.B)
        dtype = np.result_type(problem.dtype, np.float64)
        self.active = np.arange(count)
        self.stalled = np.zeros(count, bool)
        self.scale = peaks(problem)
        self.R = flatten(problem.B).astype(dtype, order="C")
        self.R /= self.scale[:, None]
        #: The right-hand side of the normal equations, if it is given in place of b.
        self.F = None if problem.force is None else np.divide(flatten(problem.force), self.scale[:, None], dtype=dtype)
        self.S = self._product(self.R, adjoint=True) if self.F is None else self._on_face(self.F.copy())
        self.X = np.zeros_like(self.S)
        self.D = np.zeros_like(self.S, self._direction_type(dtype))
        self.gamma = np.ones(count)
        #: ``damp²LᴴLx``, where L is the user's own. Updating it saves one product with L a step.
        self.G = np.zeros_like(self.X) if problem.N.penalty.name == "custom" else None
        #: The norm of each row of S, its first value, and an estimate of the rounding in it.
        self.size = np.sqrt(dot(self.S, self.S))
        self.reference = np.where(self.size > 0, self.size, 1.0)
        self.drift = np.zeros(count)
        if start is not None:
            matters = (self.size > 0) | (problem.face is not None)  # Where Kᴴb = 0, so is the solution with no bounds.
            self.X += flatten(start) * matters[:, None] / self.scale[:, None]
            self._recompute()

        self._retired: list[tuple[NDArray, NDArray]] = []
        self._norms = np.zeros((3, count))
        #: Each step's members, with their α, γ and ‖s‖.
        self._steps: list[tuple[NDArray, ...]] = []
        #: M S, if the stopping criterion has found it since the last step.
        self._preconditioned: NDArray | None = None

    def step(self) -> None:
        S = self._update_direction()
        Q = self._product(self.D.astype(self.S.dtype, copy=False))
        penalty = self._gram(self.D)
        alpha = self._step_length(S, Q, penalty, dot(Q, Q), dot(self.D, penalty))
        del S
        self.X += alpha.astype(np.float64) * self.D
        Q *= alpha
        self.R -= Q
        del Q
        if self.G is not None:
            self.G += self.problem.N.damp**2 * alpha * penalty
        self._update_normal_residual()

    def _update_direction(self) -> NDArray:
        """Take ``d = Ms + (γ / γ_old) d``, and return s in the precision of d."""
        S = self.S.astype(self.D.dtype, copy=False)
        Z = self._precondition(S) if self._preconditioned is None else self._preconditioned
        self._preconditioned = None
        gamma = self.size**2 if Z is self.S else dot(S, Z)
        self.D *= (gamma / self.gamma).astype(self.D.real.dtype)[:, None]
        self.D += Z
        self.gamma = gamma
        return S

    def _step_length(self, S: NDArray, Q: NDArray, penalty: NDArray, blurred: NDArray, roughness: NDArray) -> NDArray:
        """Return α as a column, given ``‖q‖²`` and ``‖Ld‖²``. A member that has no direction left is `stalled`."""
        if not self._steps and not self.problem.N.native:
            self._check_adjoint(Q, penalty)
        curvature = blurred + self.problem.N.damp**2 * roughness
        usable = (self.gamma > 0) & (curvature > 0)
        self.stalled[self.active] = ~usable
        # dᴴs equals γ, but with it the step cannot climb once rounding has spoilt the orthogonality.
        alpha = (usable * dot(self.D, S) / np.where(usable, curvature, 1)).astype(self.D.real.dtype)
        self._steps.append((self.active, alpha, self.gamma, self.size))
        return alpha[:, None]

    def _update_normal_residual(self) -> None:
        self.S = self._product(self.R, adjoint=True)
        if self.problem.N.damp:
            self.S -= self.problem.N.damp**2 * self._gram(self.X) if self.G is None else self.G
        if self.F is not None:
            self.S += self.F
        self._on_face(self.S)
        self.size = np.sqrt(dot(self.S, self.S))

    def _recompute(self) -> None:
        np.divide(flatten(self.problem.B)[self.active], self.scale[self.active, None], out=self.R)
        self.R -= self._product(self.X)
        if self.G is not None:
            self.G[...] = self.problem.N.damp**2 * self._gram(self.X)
        self._update_normal_residual()
        self.drift[:] = 0

    def _direction_type(self, dtype: np.dtype) -> np.dtype:
        return dtype

    # What the loop and the stopping criterion ask of it.

    def norms(self) -> NDArray:
        self._norms[0, self.active] = np.sqrt(dot(self.R, self.R)) * self.scale[self.active]
        self._norms[1:, self.active] = np.array([self.size, self.drift]) / self.reference[self.active]
        return self._norms.copy()

    def distances(self, members: NDArray) -> list[Distance]:
        return list(map(self._distance, members, np.searchsorted(self.active, members)))

    def _distance(self, member: int, row: int) -> Distance:
        size = self.size[row] + self.drift[row]
        if not size:
            return Distance(0.0)
        face = self.problem.face
        spread = face.spread / self.scale[member] if face else self.problem.spread(self.X[row])
        lengths, gammas, sizes = self._history(member)
        residual = self.size[row]
        if residual and is_idle(self.problem.P):
            # The Gauss–Radau rule, in the form of Meurant and Tichý (2019), bounds by the least residual in CG's span.
            residual = np.sum(np.append(sizes, residual) ** -2.0) ** -0.5

        def estimate(exact: bool) -> Estimate:
            if exact and self._preconditioned is None:
                self._preconditioned = self._precondition(self.S.astype(self.D.dtype, copy=False))
            step = (
                norm(self.D[row]) / sizes[-1]
                if self._preconditioned is None
                else norm(self._preconditioned[row]) / self.size[row]
            )
            # The Ritz value is taken to fall as far again as in the later half of the steps.
            early, late = (ritz_value(lengths[:end], gammas[:end], 0) for end in ((len(lengths) + 1) // 2, None))
            return Estimate(size / spread, step * size / spread, late, late * late / early)

        floor = face.floor if face else self.problem.N.floor
        bound = (residual + self.drift[row]) / floor / spread if floor else math.inf
        return Distance(bound, estimate if self._steps and self.size[row] else None)

    def extremes(self) -> tuple[float, float]:
        """Return the least and the greatest Ritz value of MN, for the first active member."""
        lengths, gammas, _ = self._history(self.active[0])
        return ritz_value(lengths, gammas, 0), ritz_value(lengths, gammas, -1)

    def _history(self, member: int) -> NDArray:
        """Return three rows for an active member: its steps' lengths, γ and ‖s‖."""
        members, *columns = map(np.concatenate, zip(*self._steps or [(np.empty(0),) * 4], strict=True))
        return np.array(columns)[:, members == member]

    def retire(self, finished: NDArray) -> None:
        done = finished[self.active]
        if not done.any():
            return
        self._retired.append((self.active[done], self.X if done.all() else self.X[done]))
        for name in ("active", "X", "R", "S", "D", "F", "G", "gamma", "size", "drift", "_preconditioned"):
            rows = getattr(self, name)
            setattr(self, name, None if rows is None else rows[~done])

    def solution(self) -> NDArray:
        X = np.empty((len(self.scale), self.X.shape[1]), self.problem.dtype)
        for members, rows in (*self._retired, (self.active, self.X)):
            if len(members) == len(X):
                np.multiply(rows, self.scale[:, None], out=X, casting="same_kind")
            else:
                X[members] = rows * self.scale[members, None]
        return X.reshape(-1, *self.problem.N.dims)

    # The products.

    def _check_adjoint(self, Q: NDArray, penalty: NDArray) -> None:
        """Make the dot test on the first step's own products. Where it seems to fail, the reader's decides."""
        D = self.D.astype(self.S.dtype, copy=False)
        backward = dot(D, self.S) + self.problem.N.damp**2 * dot(penalty, self.X)
        if self.F is not None:
            backward -= dot(D, self.F)
        if np.any(np.abs(dot(Q, self.R) - backward) > _MISMATCH * np.abs(backward)):
            self.problem.N.data.reader.probe(self.problem.N.K).check_adjoint()

    def _on_face(self, rows: NDArray) -> NDArray:
        """Set the variables that are held to zero, in place."""
        if self.problem.face:
            rows *= self.problem.face.free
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
        return flatten(self.problem.N.penalty.gram(rows.reshape(len(rows), *self.problem.N.dims)))

    def _precondition(self, S: NDArray) -> NDArray:
        P = self.problem.P
        if P is None or is_idle(P):
            return S
        stack = S.reshape(len(S), *P.dimsd)
        if not isinstance(P, Preconditioner):
            Z = P.apply(P.apply(stack, adjoint=True))
            return self._on_face(flatten(Z if S.dtype.kind == "c" else Z.real))
        if P.traits.single:
            stack = in_precision(stack, np.dtype(np.float32))
        return self._on_face(flatten(P.precondition(stack).astype(S.dtype, order="C", copy=False)))


class MixedPrecisionPcgls(Pcgls):
    """The same, with D and a step's two products in single precision, at about half the cost.

    R and S then move by increments, and `drift` estimates the rounding that this leaves in S. Before it can mislead the
    iteration, both are recomputed from X in double precision, which happens once or twice in a solve.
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
            return super().step()
        S = self._update_direction()
        Q = self._product(self.D)
        penalty = self._gram(self.D)
        blurred = dot(Q, Q)
        roughness = dot(self.D, penalty)
        alpha = self._step_length(S, Q, penalty, blurred, roughness)
        del S
        self.X += alpha * self.D
        Q *= alpha
        self.R -= Q
        change = self._product(Q, adjoint=True)
        change += N.damp**2 * alpha * penalty
        self.S -= self._on_face(change)
        self.size = np.sqrt(dot(self.S, self.S))

        # The error of the second product is white, where a true residual is weak at the frequencies that K damps. So it
        # weighs more, by the condition number.
        length = roughness if N.penalty.name == "identity" else dot(self.D, self.D)
        errors = N.K.norm**2 / RESOLUTION * np.abs(alpha[:, 0]) * np.sqrt(length + blurred / N.damp**2)
        self.drift = np.hypot(self.drift, errors)
        goal = self._rtol[self.active] * self.reference[self.active]
        misleads = self.drift > np.maximum(_ALLOWED_DRIFT * self.size, goal / 2)
        if np.any(misleads & (self.size + self.drift > goal)):
            self._recompute()


def start_pcgls(problem: InverseProblem, start: NDArray | None, rtol: NDArray) -> Pcgls:
    """Return the first state, in mixed precision where that pays."""
    return MixedPrecisionPcgls(problem, start, rtol) if _can_mix(problem) else Pcgls(problem, start)


def _can_mix(problem: InverseProblem) -> bool:
    """Tell whether single-precision products pay. After a preconditioner that is exact, they would only add work.

    With no preconditioner at all the iteration stays textbook CGLS, so that its counts can be compared with others'.
    """
    N = problem.N
    P = problem.P
    fast = N.K.single and problem.dtype.kind == N.K.dtype.kind and N.penalty.name != "custom" and N.damp > 0
    if not (fast and isinstance(P, Preconditioner) and P.traits.single):
        return False
    return single_suffices(N.K.shape[1], (N.K.norm / N.damp) ** 2, N.K.norm)


def dot(X: NDArray, Y: NDArray) -> NDArray:
    """Return the real inner product of each pair of rows. Any NaN in the iteration passes through here."""
    products = inners(X, Y)
    if not all(map(math.isfinite, products)):
        raise ValueError(
            "K, the regularizer or the preconditioner returned NaN or infinity; check their entries and their scale."
        )
    return products
