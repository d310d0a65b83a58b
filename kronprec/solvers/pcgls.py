"""The arithmetic of PCGLS, on all right-hand sides at once."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from kronprec._util.precision import RESOLUTION, single_suffices
from kronprec._util.threads import inners, norm
from kronprec.operators.base import flatten, in_precision
from kronprec.preconditioners.base import IdentityPreconditioner, Preconditioner
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.stopping import ritz_value

# What PCGLS's loop needs of the arithmetic beneath it.


class Estimate(NamedTuple):
    """The error is about ``‖Ms‖`` over MN's least eigenvalue."""

    #: ``‖s‖`` and ``‖Ms‖``.
    residual: float
    step: float
    #: The solve's own least Ritz value, which cannot be less than that, and a guess at where it is heading.
    ritz: float
    guess: float


class Distance(NamedTuple):
    """What a state knows of one member's error ``N⁻¹s``, as a share of x's variation."""

    #: An upper bound, or infinity.
    bound: float
    #: Unless it is asked to be exact, it extrapolates ``‖Ms‖`` from the last step.
    estimate: Callable[[bool], Estimate] | None = None


class State(Protocol):
    """The iterates for a batch of right-hand sides, each of which stops on its own."""

    @property
    def active(self) -> NDArray:
        """The indices of those that are still worked on."""

    @property
    def stalled(self) -> NDArray:
        """For each, whether its last step found no direction."""

    def step(self) -> None:
        """Take one iteration."""

    def norms(self) -> NDArray:
        """Return three rows: ``‖b − Kx‖``, the relative normal residual, and a bound on the latter's error."""

    def distances(self, members: NDArray) -> list[Distance]:
        """Tell what is known of the error of these active members."""

    def retire(self, finished: NDArray) -> None:
        """Stop working on the right-hand sides that `finished` marks."""

    def solution(self) -> NDArray:
        """Return the current x of every right-hand side, as a new stack."""


def peaks(problem: InverseProblem) -> NDArray:
    """Return the factor that scales each right-hand side to peak at 1, so that no square overflows."""
    top = np.abs(flatten(problem.B if problem.force is None else problem.force)).max(axis=1).astype(np.float64)
    return np.where(top > 0, top, 1.0)


#: The share of the normal residual that may be rounding error, once that is more than half the tolerance.
_ALLOWED_DRIFT = 0.05
#: A mismatch in the first step's dot test above this share is worth two products to confirm.
_MISMATCH = 1e-5


class Recurrence:
    """A `State` that holds the vectors of PCGLS, a row for each right-hand side that is still `active`.

    X is the iterate, ``R = b − K X`` the residual, ``S = Kᴴ R − damp² LᴴL X`` the normal residual and D the search
    direction. They are scaled so that each b peaks at 1, and the first three are held in double precision.

    Where it is safe, D and a step's two products are in single precision, at about half the cost, and R and S move by
    increments. `drift` estimates the rounding that this leaves in S. Before it can mislead the iteration, R and S are
    recomputed from X in double precision, which happens once or twice in a solve.
    """

    def __init__(self, problem: InverseProblem, start: NDArray | None, rtol: NDArray) -> None:
        #: Each member's tolerance, which the loop may lower.
        self.problem, self.rtol = problem, rtol
        count, dtype = len(problem.B), np.result_type(problem.dtype, np.float64)
        self.active, self.stalled = np.arange(count), np.zeros(count, bool)
        self.R, self.scale = flatten(problem.B).astype(dtype, order="C"), peaks(problem)
        self.R /= self.scale[:, None]
        #: The force, which is a part of S.
        self.F = None if problem.force is None else np.divide(flatten(problem.force), self.scale[:, None], dtype=dtype)
        self.S = self._product(self.R, adjoint=True) if self.F is None else self._on_face(self.F.copy())
        #: The norm of each row of S.
        self.size = size = np.sqrt(dot(self.S, self.S))
        self.reference = np.where(size > 0, size, 1.0)
        self.X, self.drift = np.zeros_like(self.S), np.zeros(count)
        self.mixed = _can_mix(problem)
        #: Under a heavy damp only the first step is long enough to drift, so it alone is taken in double precision.
        self._careful = problem.N.damp > 0.1 * problem.N.K.norm if self.mixed else False
        #: ``damp² LᴴL X``, where L is the user's own, which then needs one product a step.
        self.G = np.zeros_like(self.X) if problem.N.penalty.name == "custom" else None
        if start is not None:
            matters = (size > 0) | (problem.face is not None)  # Where Kᴴb = 0, so is the solution with no bounds.
            self.X += flatten(start) * matters[:, None] / self.scale[:, None]
            self._recompute()
        narrow = np.complex64 if dtype.kind == "c" else np.float32
        self.D, self.gamma = np.zeros_like(self.S, narrow if self.mixed else dtype), np.ones(count)

        self._retired: list[tuple[NDArray, NDArray]] = []
        self._norms = np.zeros((3, count))
        #: Each step's members, and their lengths, γ and ‖s‖; and M S, if it has been found since the last step.
        self._steps: list[tuple[NDArray, ...]] = []
        self._solved: NDArray | None = None

    def step(self) -> None:
        S = self.S.astype(self.D.dtype, copy=False)
        gamma = self._update_direction(S)
        D, damp = self.D, self.problem.N.damp
        mixed, self._careful = self.mixed and not self._careful, False
        Q = self._product(D if mixed else D.astype(self.S.dtype, copy=False))
        penalty, blurred = self._gram(D), dot(Q, Q)
        roughness = dot(D, penalty)
        if not self._steps and not self.problem.N.native:
            self._check_adjoint(Q, penalty)
        curvature = blurred + damp**2 * roughness
        usable = (gamma > 0) & (curvature > 0)
        self.stalled[self.active] = ~usable
        # The exact line search equals γ / curvature, but cannot climb once rounding has spoilt the orthogonality.
        alpha = (usable * dot(D, S) / np.where(usable, curvature, 1)).astype(D.real.dtype)[:, None]
        del S
        self._steps.append((self.active, alpha[:, 0], gamma, self.size))
        self.X += (alpha if mixed else alpha.astype(np.float64)) * D
        Q *= alpha
        self.R -= Q
        if not mixed:
            del Q
            if self.G is not None:
                self.G += damp**2 * alpha * penalty
            self._update_normal_residual()
            return

        change = self._product(Q, adjoint=True)
        change += damp**2 * alpha * penalty
        self.S -= self._on_face(change)
        # The error of the second product is white, where a true residual is weak at the frequencies that K damps. So it
        # weighs more, by the condition number.
        top, length = self.problem.N.K.norm, roughness if self.problem.N.penalty.name == "identity" else dot(D, D)
        errors = top**2 / RESOLUTION * np.abs(alpha[:, 0]) * np.sqrt(length + blurred / damp**2)
        self.drift = np.hypot(self.drift, errors)
        self.size = size = np.sqrt(dot(self.S, self.S))
        goal = self.rtol[self.active] * self.reference[self.active]
        if ((size + self.drift > goal) & (self.drift > np.maximum(_ALLOWED_DRIFT * size, goal / 2))).any():
            self._recompute()

    def norms(self) -> NDArray:
        self._norms[0, self.active] = np.sqrt(dot(self.R, self.R)) * self.scale[self.active]
        self._norms[1:, self.active] = np.array([self.size, self.drift]) / self.reference[self.active]
        return self._norms.copy()

    def distances(self, members: NDArray) -> list[Distance]:
        return list(map(self._distance, members, np.searchsorted(self.active, members)))

    def _distance(self, member: int, row: int) -> Distance:
        if not (size := self.size[row] + self.drift[row]):
            return Distance(0.0)
        face = self.problem.face
        spread = face.spread / self.scale[member] if face else self.problem.spread(self.X[row])
        lengths, gammas, sizes = self._history(member)
        residual = self.size[row]
        if residual and (self.problem.P is None or isinstance(self.problem.P, IdentityPreconditioner)):
            # The Gauss–Radau rule, in the form of Meurant and Tichý (2019), bounds by the least residual in CG's span.
            residual = np.sum(np.append(sizes, residual) ** -2.0) ** -0.5

        def estimate(exact: bool) -> Estimate:
            if exact and self._solved is None:
                self._solved = self._precondition(self.S.astype(self.D.dtype, copy=False))
            step = norm(self.D[row]) / sizes[-1] if self._solved is None else norm(self._solved[row]) / self.size[row]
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
        if done.any():
            self._solved, self.F, self.G = (None if A is None else A[~done] for A in (self._solved, self.F, self.G))
            self._retired.append((self.active[done], self.X if done.all() else self.X[done]))
            self.X, self.R, self.S, self.D, self.gamma, self.size, self.drift, self.active = (
                rows[~done] for rows in (self.X, self.R, self.S, self.D, self.gamma, self.size, self.drift, self.active)
            )

    def solution(self) -> NDArray:
        X = np.empty((len(self.scale), self.X.shape[1]), self.problem.dtype)
        for members, rows in (*self._retired, (self.active, self.X)):
            if len(members) == len(X):
                np.multiply(rows, self.scale[:, None], out=X, casting="same_kind")
            else:
                X[members] = rows * self.scale[members, None]
        return X.reshape(-1, *self.problem.N.dims)

    def _check_adjoint(self, Q: NDArray, penalty: NDArray) -> None:
        """Make the dot test on the first step's own products. Where it seems to fail, the reader's decides."""
        D = self.D.astype(self.S.dtype, copy=False)
        backward = dot(D, self.S) + self.problem.N.damp**2 * dot(penalty, self.X)
        if self.F is not None:
            backward -= dot(D, self.F)
        if np.any(np.abs(dot(Q, self.R) - backward) > _MISMATCH * np.abs(backward)):
            self.problem.N.data.reader.probe(self.problem.N.K).check_adjoint()

    def _update_direction(self, S: NDArray) -> NDArray:
        Z, self._solved = self._precondition(S) if self._solved is None else self._solved, None
        gamma = self.size**2 if Z is self.S else dot(S, Z)
        self.D *= (gamma / self.gamma).astype(self.D.real.dtype)[:, None]
        self.D += Z
        self.gamma = gamma
        return gamma

    def _recompute(self) -> None:
        np.divide(flatten(self.problem.B)[self.active], self.scale[self.active, None], out=self.R)
        self.R -= self._product(self.X)
        if self.G is not None:
            self.G[...] = self.problem.N.damp**2 * self._gram(self.X)
        self._update_normal_residual()
        self.drift[:] = 0

    def _update_normal_residual(self) -> None:
        self.S = self._product(self.R, adjoint=True)
        if self.problem.N.damp:
            self.S -= self.problem.N.damp**2 * self._gram(self.X) if self.G is None else self.G
        if self.F is not None:
            self.S += self.F
        self._on_face(self.S)
        self.size = np.sqrt(dot(self.S, self.S))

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
        if P is None or isinstance(P, IdentityPreconditioner):
            return S
        stack = S.reshape(len(S), *P.dimsd)
        if not isinstance(P, Preconditioner):
            Z = P.apply(P.apply(stack, adjoint=True))
            return self._on_face(flatten(Z if S.dtype.kind == "c" else Z.real))
        if P.single:
            stack = in_precision(stack, np.dtype(np.float32))
        return self._on_face(flatten(P.precondition(stack).astype(S.dtype, order="C", copy=False)))


def _can_mix(problem: InverseProblem) -> bool:
    """Tell whether single-precision products pay. After a preconditioner that is exact, they would only add work.

    With no preconditioner at all the iteration stays textbook CGLS, so that its counts can be compared with others'.
    """
    N, P = problem.N, problem.P
    fast = N.K.single and problem.dtype.kind == N.K.dtype.kind and N.penalty.name != "custom" and N.damp > 0
    if not (fast and isinstance(P, Preconditioner) and P.single):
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
