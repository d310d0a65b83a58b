"""One iteration of ADMM, whose x-step is our quadratic problem.

Whatever is not quadratic is split off: a prior on ``z = x`` or ``z = Dx``, the bounds on ``z = x``, and Poisson's
likelihood on ``z = Kx``. Each split adds ``ρ/2 ‖Bx − z + u‖²`` to the quadratic, so its normal matrix stays the same
from one iteration to the next. With a good preconditioner, one step of CG solves it well enough.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Literal, overload

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.threads import inner
from kronprec.operators.base import Operator, product
from kronprec.solvers.cg import conjugate_gradients, directions
from kronprec.solvers.likelihood import Weights, weighted_square
from kronprec.structure.differences import add_divergence, behind, gradient
from kronprec.structure.penalty import Penalty

#: The over-relaxation parameter. Values towards 2 converge faster, but tolerate less error in the x-steps.
_RELAXATION = 1.7
#: The first guess takes at most this many steps of CG, to this tolerance. A better guess saves few iterations.
_FIRST_STEPS = 8
_FIRST_RTOL = 3e-3
#: An x-step takes at most this many steps of CG.
_MOST_STEPS = 100
#: Ratios of norms are taken on every `_SAMPLING`-th column of an array with more than `_WIDE`. That is faster, and
#: noisier.
_SAMPLING = 5
_WIDE = 200

#: What a split's B makes of x: x itself, its differences, or Kx.
Space = Literal["image", "differences", "data"]


class Split:
    """One term ``g(Bx)``, where B gives the `space`: the image, its differences, or the data.

    ρ is `rho_scale` times `profile`, which may differ from pixel to pixel. `prox` takes v and ρ to the minimiser of
    ``g(z) + ρ/2 ‖z − v‖²``.
    """

    #: z, and the point whose proximal step it is, which is ``z + u``.
    z: NDArray
    v: NDArray
    #: In proportion to the last ``ρ‖Δv‖²``.
    moved: float

    def __init__(
        self, space: Space, rho_scale: float, profile: Weights, prox: Callable[[NDArray, Weights], NDArray]
    ) -> None:
        self.space = space
        self.rho_scale = rho_scale
        self.profile = profile
        self.prox = prox
        self.rho = rho_scale * profile
        self._mark: tuple[NDArray, NDArray] | None = None

    def start(self, Bx: NDArray) -> None:
        self.v = Bx.copy()
        self.z = self.prox(self.v, self.rho)

    def update(self, Bx: NDArray) -> None:
        step = Bx - self.z
        self.moved = weighted_square(_sampled(step), _sampled(self.rho))
        step *= _RELAXATION
        step += self.v
        self.v = step
        self.z = self.prox(self.v, self.rho)

    @property
    def multiplier(self) -> NDArray:
        """``y = ρu``, which is a subgradient of g at z."""
        return self.rho * (self.v - self.z)

    def descent(self, Bx: NDArray) -> NDArray:
        """Return ``ρ(z − u − Bx)``, the negative gradient of this split's term with respect to Bx."""
        descent = self.z - self.v
        descent += self.z
        descent -= Bx
        descent *= self.rho
        return descent

    def imbalance(self) -> float:
        """Return how far u has moved since the last call, over how far z has.

        ADMM's error is measured by ``ρ‖z − z*‖² + ‖y − y*‖²/ρ`` with ``y = ρu``, which ρ times this would balance.
        """
        mark = self._mark
        z = _sampled(self.z)
        v = _sampled(self.v)
        profile = _sampled(self.profile)
        self._mark = (z, v)
        if mark is None:
            return 1.0
        moved = z - mark[0]
        primal = weighted_square(moved, profile)
        dual = weighted_square(v - mark[1] - moved, profile)
        if not primal:
            return math.inf if dual else 1.0
        return math.sqrt(dual / primal)

    def rescale(self, factor: float) -> None:
        """Multiply ρ, and keep z and the multiplier."""
        self.v = self.z + (self.v - self.z) / factor
        self.rho_scale *= factor
        self.rho = self.rho_scale * self.profile
        self._mark = (_sampled(self.z), _sampled(self.v))


@overload
def _sampled(array: NDArray) -> NDArray: ...
@overload
def _sampled(array: float) -> float: ...
def _sampled(array: Weights) -> Weights:
    """Return some columns of a wide array, which are enough for a ratio of norms."""
    if isinstance(array, np.ndarray) and array.ndim and array.shape[-1] > _WIDE:
        return array[..., ::_SAMPLING].copy()
    return array


class Splitting:
    """Iterates on ``½ Σ weights·|Kx − b|² + ½ damp²‖Lx‖²`` and the splits, one of which may replace the first term."""

    #: x in each space.
    current: dict[str, NDArray]

    def __init__(
        self, K: Operator, b: NDArray, weights: Weights, smoothing: tuple[float, Penalty] | None, splits: list[Split]
    ) -> None:
        self.K = K
        self.b = b
        self.weights = weights
        self.smoothing = smoothing
        self.splits = splits
        self.poisson_split = next((split for split in splits if split.space == "data"), None)
        self.has_differences = any(split.space == "differences" for split in splits)

    def start(self, x: NDArray) -> None:
        self.current = self._spaces(x)
        for split in self.splits:
            split.start(self.current[split.space])

    def first_guess(self, precondition: Callable[[NDArray], NDArray], dims: Shape) -> NDArray:
        """Return a few steps of CG on the quadratic with z and u at 0, which is a Tikhonov solution."""

        def multiply(direction: NDArray) -> tuple[NDArray, NDArray]:
            spaces = self._spaces(direction)
            terms = ((split.space, -split.rho * spaces[split.space]) for split in self.splits)
            return -self._gather(-self._data_weights * spaces["data"], direction, terms), direction

        residual = product(self.K, self._data_weights * self.b, adjoint=True).reshape(dims)
        x = np.zeros_like(residual)
        steps = conjugate_gradients(multiply, precondition, residual, _FIRST_RTOL)
        for length, direction in itertools.islice(steps, _FIRST_STEPS):
            x += length * direction
        return x

    def step(self, precondition: Callable[[NDArray], NDArray], gain_rtol: float) -> int:
        """Take one iteration, and return the steps of CG in its x-step.

        They end with one that lowers the objective by at most `gain_rtol` times what all have. So 1 means one step.
        """
        steps = directions(self._normal_residual, precondition)
        count = 0
        total = 0.0
        while count < _MOST_STEPS:
            gain = self._move(*next(steps))
            count += 1
            total += gain
            if gain <= gain_rtol * total:
                break
        steps.close()
        for split in self.splits:
            split.update(self.current[split.space])
        return count

    def _normal_residual(self) -> NDArray:
        """Return the residual of the x-step's normal equations."""
        current = self.current
        misfit = (
            self.poisson_split.descent(current["data"])
            if self.poisson_split
            else self.weights * (self.b - current["data"])
        )
        terms = (
            (split.space, split.descent(current[split.space]))
            for split in self.splits
            if split is not self.poisson_split
        )
        return self._gather(misfit, current["image"], terms)

    def _move(self, direction: NDArray, slope: float) -> float:
        """Move x to the lowest point along a direction, and return twice what that gains."""
        step = self._spaces(direction)
        curvature = sum(weighted_square(step[split.space], split.rho) for split in self.splits)
        curvature += self.roughness(direction) + (
            0 if self.poisson_split else weighted_square(step["data"], self.weights)
        )
        if not math.isfinite(curvature):
            raise ValueError("A returned NaN or infinity, or the prior made x overflow; check A, or raise damp.")
        length = slope / curvature if curvature > 0 else 0.0
        self.current["image"] += length * step.pop("image")
        for space in list(step):
            step[space] *= length
            self.current[space] += step.pop(space)
        return length * slope

    def dual_residual(self) -> tuple[NDArray, NDArray]:
        """Return the Lagrangian's gradient in x, and the part of it that is not the data term's, both negated."""
        current = self.current
        poisson_split = self.poisson_split
        terms = ((split.space, -split.multiplier) for split in self.splits if split is not poisson_split)
        others = self._gather(None, current["image"], terms)
        misfit = -poisson_split.multiplier if poisson_split else self.weights * (self.b - current["data"])
        return product(self.K, misfit, adjoint=True).reshape(others.shape) + others, others

    @property
    def _data_weights(self) -> Weights:
        return self.poisson_split.rho if self.poisson_split else self.weights

    def roughness(self, x: NDArray) -> float:
        """Return ``damp²‖Lx‖²``."""
        return inner(x, self._penalty_gradient(x)) if self.smoothing else 0.0

    def _penalty_gradient(self, x: NDArray) -> NDArray:
        """Return ``damp²LᴴLx``."""
        assert self.smoothing
        damp, penalty = self.smoothing
        return (damp**2 * penalty.gram(x[None])[0]).astype(x.dtype, copy=False)

    def _spaces(self, x: NDArray) -> dict[str, NDArray]:
        spaces = {"image": x, "data": product(self.K, x)}
        if self.has_differences:
            spaces["differences"] = gradient(x)
        return spaces

    def _gather(self, misfit: NDArray | None, x: NDArray, terms: Iterable[tuple[str, NDArray]]) -> NDArray:
        """Return ``Kᴴ misfit − damp² LᴴL x``, plus Bᴴ times each split's term on the image or its differences."""
        total = np.zeros_like(x) if misfit is None else product(self.K, misfit, adjoint=True).reshape(x.shape)
        if self.smoothing:
            total -= self._penalty_gradient(x)
        for space, descent in terms:
            if space == "image":
                total += descent
            elif space == "differences":
                for axis in range(x.ndim):
                    add_divergence(total, descent[axis][behind(axis)], axis)
        return total
