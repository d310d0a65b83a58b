"""The adjoint solve, and the derivatives of a loss that follow from it. No library's differentiation appears here.

The solution x is the root of ``ρ = AᴴWr − damp²LᴴLz``, for the residual ``r = b − background − Ax`` and for
``z = x − reference``. Its derivative in x is −N, so a change of the parameters moves x by ``δx = N⁻¹δρ``. If the loss
has the gradient g for x, and ``Nu = g``, then

    δloss = Re⟨g, δx⟩ = Re⟨u, δρ⟩.

Its terms can cancel to far below the errors of x and u, as they do at a small damp. Both solves are then improved by
iterative refinement.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from kronprec._util.device_array import anywhere, place_of, placed
from kronprec._util.threads import inner, norm
from kronprec.inversion.engine import minimize
from kronprec.operators.base import in_precision
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.stopping import DEFAULT_RTOL, DEFAULT_XTOL, variation
from kronprec.structure.normal import Normal

#: With no `rtol`, u is solved for to this relative residual, and then until its error is as small as x's may be. The
#: default for x would cost more than x did: unlike AᴴWb, g is not small along N's weak directions.
_ADJOINT_RTOL = 1e-4
#: A gradient is refined until the bound on its error is this share of it. The errors seldom line up as that bound
#: allows, so the error itself is mostly many times smaller.
_MOST_DOUBT = 0.1
#: Each refinement gains three digits, so these reach the rounding of double precision.
_REFINEMENTS = 3
_DOUBLE = np.dtype(np.float64)


class UnconvergedError(ValueError):
    """A solve with N has not converged."""


@dataclass(frozen=True, eq=False)
class Solved:
    """A stack of solutions, with the norm of its error."""

    X: NDArray
    error: float

    @classmethod
    def within(cls, X: NDArray, error: float) -> "Solved":
        """Take a stack in any precision, whose rounding adds to its error."""
        return cls(in_precision(X, _DOUBLE), error + float(np.finfo(X.dtype).eps) * norm(X))

    def corrected(self, correction: "Solved") -> "Solved":
        return Solved(self.X + correction.X, correction.error)


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """Those of a batch, which has a problem for each group of members that share their weights."""

    problems: Sequence[InverseProblem]
    rtol: float | None

    @property
    def N(self) -> Normal:
        """N without the weights."""
        return self.problems[0].N

    @property
    def most_weight(self) -> float:
        return max(1.0 if each.weights is None else float(each.weights.max()) for each in self.problems)

    def weighted(self, Y: NDArray) -> NDArray:
        weights = [each.weights for each in self.problems]
        if all(each is None for each in weights):
            return Y
        W = np.array([np.ones(self.N.dimsd) if each is None else each for each in weights])
        return Y * placed(W if len(W) == 1 else np.repeat(W, self._counts, axis=0), place_of(Y))

    def times(self, X: NDArray, adjoint: bool = False) -> NDArray:
        product = anywhere(lambda X: self.N.K.apply_flat(X, adjoint), X, "the operator")
        return product.reshape(len(X), *(self.N.dims if adjoint else self.N.dimsd))

    def gram(self, X: NDArray) -> NDArray:
        return anywhere(self.N.penalty.gram, X, "the regularizer")

    def solve(self, rhs: NDArray) -> Solved:
        place = place_of(rhs)
        controls = Controls(rtol=_ADJOINT_RTOL, xtol=DEFAULT_XTOL) if self.rtol is None else Controls(rtol=self.rtol)
        parts = []
        for problem, members in zip(self.problems, pairwise(accumulate(self._counts, initial=0)), strict=True):
            result = minimize(replace(problem.with_normal_rhs(rhs[slice(*members)]), place=place), controls)
            if result.reason != "rtol":
                raise UnconvergedError(
                    "The solve for the gradient did not converge: AᴴWA + damp²LᴴL is singular, or nearly so, and x "
                    "then has no gradient. Raise damp or rtol."
                )
            parts.append(Solved.within(placed(result.x, place), self.trusted(result.error) * norm(result.x)))
        return Solved(np.concatenate([part.X for part in parts]), math.hypot(*(part.error for part in parts)))

    def trusted(self, error: float | None) -> float:
        """Return a solve's relative error. Under an `rtol` it is only a guess, unless N's floor bounds it."""
        if error is None or math.isinf(error):
            return DEFAULT_XTOL
        return error if self.rtol is None or self.N.floor else max(error, DEFAULT_XTOL)

    @property
    def _counts(self) -> list[int]:
        return [len(each.B) for each in self.problems]


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """x and u, with the factors of ``Re⟨u, δρ⟩``. All are stacks in double precision, in one place."""

    equations: NormalEquations
    #: ``b − background``, with NaN where b is.
    B: NDArray
    reference: NDArray
    G: NDArray
    x: Solved
    u: Solved

    @classmethod
    def of(
        cls, equations: NormalEquations, B: NDArray, reference: NDArray, G: NDArray, X: NDArray, error: float
    ) -> "Sensitivity":
        """Solve for u, given x with its solve's `error`."""
        G = in_precision(G, _DOUBLE)
        x = Solved.within(X, equations.trusted(error) * variation(X))
        return cls(equations, in_precision(B, _DOUBLE), reference, G, x, equations.solve(G))

    def refined_for(self, names: Collection[str], most: int = _REFINEMENTS) -> "Sensitivity":
        """Return it with x and u accurate enough for the gradients of these arguments, unless `rtol` asks for less."""
        if not most or (self.equations.rtol or 0) > DEFAULT_RTOL:
            return self
        with suppress(UnconvergedError):  # The solves for x and u did converge, so this residual is only rounding.
            if ("damp" in names and self._damp_cancels()) or ("A" in names and self._operator_cancels()):
                return replace(self, x=self._refined_x(), u=self._refined_u()).refined_for(names, most - 1)
            if "weights" in names and self._residual_cancels():
                return replace(self, x=self._refined_x()).refined_for(names, most - 1)
        return self

    def gradient(self, name: str) -> NDArray:
        """Return the c of ``δloss = Re⟨c, δp⟩``, for an argument p of `solve`. Each member and pixel has its own."""
        match name:
            case "b":
                return self._WAU
            case "background":
                return -self._WAU
            case "weights":
                return (self._AU.conj() * self._R).real
            case "reference":
                return self._damp**2 * self._LLU
        return placed(np.array(-2 * self._damp * inner(self._LLU, self._Z)), place_of(self.G))

    def _damp_cancels(self) -> bool:
        doubt = self.x.error * norm(self._LLU) + self.u.error * norm(self._LLZ)
        return self._damp > 0 and doubt > _MOST_DOUBT * abs(inner(self._LLU, self._Z))

    def _residual_cancels(self) -> bool:
        """The weights' gradient is ``Au · r``. A large residual counts for nothing in a row where Au is small."""
        typical = math.sqrt(inner(self._AU, self._WAU) / math.prod(self._AU.shape))
        return typical * self._residual_error > _MOST_DOUBT * norm(self._WAU * self._R)

    def _operator_cancels(self) -> bool:
        """A's gradient is ``⟨Wr, δA u⟩ − ⟨WAu, δA x⟩``. The first term cancels where u is large in A's null space."""
        of_residual = math.sqrt(self.equations.most_weight) * self._residual_error
        doubt = of_residual * norm(self.u.X) + norm(self.WR) * self.u.error
        return doubt > _MOST_DOUBT * norm(self._WAU) * norm(self.x.X)

    @property
    def _residual_error(self) -> float:
        """A bound on r's weighted error. Its square is at most ``δxᴴNδx``, or x's error times the normal residual."""
        data = self.equations.weighted(np.where(np.isnan(self.B), 0.0, self.B))
        normal_residual = (self.equations.rtol or DEFAULT_RTOL) * self.equations.N.norm * norm(data)
        return math.sqrt(self.x.error * normal_residual)

    def _refined_x(self) -> Solved:
        data = self.equations.times(self.WR, adjoint=True)
        return self.x.corrected(self._correction(data - self._damp**2 * self._LLZ))

    def _refined_u(self) -> Solved:
        data = self.equations.times(self._WAU, adjoint=True)
        return self.u.corrected(self._correction(self.G - data - self._damp**2 * self._LLU))

    def _correction(self, residual: NDArray) -> Solved:
        return replace(self.equations, rtol=None).solve(residual)

    @property
    def _damp(self) -> float:
        return self.equations.N.damp

    @cached_property
    def _Z(self) -> NDArray:
        return self.x.X - self.reference

    @cached_property
    def _R(self) -> NDArray:
        return np.where(np.isnan(self.B), 0.0, self.B - self.equations.times(self.x.X))

    @cached_property
    def WR(self) -> NDArray:
        return self.equations.weighted(self._R)

    @cached_property
    def _AU(self) -> NDArray:
        return self.equations.times(self.u.X)

    @cached_property
    def _WAU(self) -> NDArray:
        return self.equations.weighted(self._AU)

    @cached_property
    def _LLU(self) -> NDArray:
        return self.equations.gram(self.u.X)

    @cached_property
    def _LLZ(self) -> NDArray:
        return self.equations.gram(self._Z)
