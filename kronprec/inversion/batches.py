"""A batch of right-hand sides as problems: one for all if its members share their weights, and else one for each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util.checks import Shape
from kronprec._util.device_array import on_host
from kronprec._util.inpainting import filled
from kronprec.inversion.objective import Objective
from kronprec.operators.base import Layout, flatten, in_precision
from kronprec.solvers.problem import Bounds, InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.weights import check_weights

#: Members that share their weights are solved in groups of this many entries. Larger ones pass over a factor less
#: often, and take more memory.
_GROUP_ENTRIES = 2**20


def per_pixel(name: str, values: NDArray | float, dims: Shape, count: int) -> NDArray:
    """Return a stack of `count` images, from one number, one image, or a batch."""
    stack = np.asarray(values)
    if stack.ndim:
        stack, _ = Layout.read(name, stack, dims)
        if len(stack) not in (1, count):
            raise ValueError(f"{name} holds a batch of {len(stack)}, but b holds {count} right-hand sides.")
    return np.broadcast_to(stack, (count, *dims))


@dataclass(frozen=True, eq=False)
class RightHandSides:
    """A stack of data, with each member's weights. An entry that was not measured has the weight 0."""

    N: Normal
    objective: Objective
    B: NDArray
    #: None if the problem is quadratic, and every weight is 1.
    W: NDArray | None
    #: The reference images, if there are any. The problems are for x less those.
    origins: NDArray | None

    @classmethod
    def read(
        cls, N: Normal, objective: Objective, B: NDArray, weights: ArrayLike | None, reference: NDArray | None
    ) -> "RightHandSides":
        """Check the user's weights, and take each NaN of the data for an entry that was not measured."""
        origins = None if reference is None else per_pixel("reference", reference, N.dims, len(B))
        is_missing = np.isnan(B)
        if objective.quadratic and weights is None and not is_missing.any():
            return cls(N, objective, B, None, origins)
        B = on_host(B)
        is_missing = on_host(is_missing)
        W = per_pixel("weights", check_weights(1.0 if weights is None else weights), N.dimsd, len(B))
        if is_missing.any():
            W = W * ~is_missing
        empty = np.flatnonzero(~flatten(W).any(axis=1))
        if len(empty):
            subject = "b" if len(empty) == len(B) else f"Member {empty[0]} of the batch b, counted from 0,"
            raise ValueError(f"{subject} has no measured entry: all are NaN or of weight 0.")
        if objective.poisson:
            objective.check_counts("b", float(B.real[W > 0].min()))
        lower = _bound_as_image(objective.bounds.lower, N.dims)
        upper = _bound_as_image(objective.bounds.upper, N.dims)
        return cls(N, replace(objective, bounds=Bounds(lower, upper)), B, W, origins)

    @cached_property
    def shares_weights(self) -> bool:
        """Whether the members' problems are quadratic, and differ only in their data."""
        if self.W is None:
            return True
        return self.objective.quadratic and (not self.W.strides[0] or bool(np.all(self.W[0] == self.W)))

    def groups(self, in_turn: bool) -> list[slice]:
        """Return the members of each problem. If they have weights, the caller may want them one at a time."""
        count = len(self.B)
        if self.W is None:
            return [slice(0, count)]
        size = max(_GROUP_ENTRIES // max(self.N.K.shape), 1) if self.shares_weights and not in_turn else 1
        return [slice(first, min(first + size, count)) for first in range(0, count, size)]

    def problem(self, members: slice, guessed: bool) -> InverseProblem:
        """Return the problem of a group. What was not measured is `guessed` from its neighbours, or else the mean."""
        return self._given_problem(members, guessed).about(None if self.origins is None else self.origins[members])

    def _given_problem(self, members: slice, guessed: bool) -> InverseProblem:
        background = self.objective.background
        if np.ndim(background):
            backgrounds = per_pixel("background", background, self.N.dimsd, len(self.B))[members]
            background = backgrounds if self.objective.quadratic else backgrounds[0]
        if self.W is None:
            return self.objective.problem(self.N, self.B.copy(), None, background)
        weights = self.W[members][0]
        is_missing = weights == 0
        if guessed:
            B = np.array([filled(b, is_missing) for b in self.B[members]])
        else:
            B = self.B[members].copy()
            B[:, is_missing] = B[:, ~is_missing].mean(axis=1, keepdims=True)
        return self.objective.problem(
            self.N, B, None if np.all(weights == 1) else weights.astype(np.float64), background
        )

    def whole_data(self) -> NDArray:
        """Return that of all the members' quadratic problems. What was not measured may be NaN."""
        return replace(self, W=None).problem(slice(None), guessed=False).B

    def start(self, x0: NDArray | None, members: slice) -> NDArray | None:
        """Return the initial guess for a group's problem."""
        if x0 is None:
            return None
        if len(x0) > 1:
            x0 = x0[members]
        return x0 if self.origins is None else x0 - self.origins[members]

    def solution(self, members: slice, X: NDArray) -> NDArray:
        """Return x for the solution of a group's problem, in the precision of the problem as it was given."""
        X = in_precision(X, np.result_type(self.N.K.dtype, self.B.dtype))
        if self.origins is not None:
            X = (X + self.origins[members]).astype(X.dtype)
        return self.objective.bounds.confine(X)


def _bound_as_image(bound: NDArray | float | None, dims: Shape) -> NDArray | float | None:
    """Return a bound that is an array in the shape of x, and any other as it is."""
    if bound is None or np.ndim(bound) == 0:
        return bound
    return per_pixel("bounds", bound, dims, 1)[0]
