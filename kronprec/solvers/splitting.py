"""One iteration of ADMM, whose x-step is our quadratic problem.

Whatever is not quadratic is split off: a prior on ``z = x`` or ``z = Dx``, the bounds on ``z = x``, and Poisson's
likelihood on ``z = Kx``. Each split adds ``ρ/2 ‖Bx − z + u‖²`` to the quadratic, so its normal matrix stays the same
from one iteration to the next. With a good preconditioner, one step of CG is solve enough.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.threads import inner
from kronprec.operators.base import Operator, product
from kronprec.solvers.cg import conjugate_gradients, directions
from kronprec.solvers.likelihood import weighted_square
from kronprec.structure.differences import add_divergence, behind, gradient
from kronprec.structure.penalty import Penalty

#: Each split looks this far along the step that x has taken.
_RELAXATION = 1.7
#: The first guess takes at most this many steps, to this tolerance.
_FIRST_STEPS, _FIRST_RTOL = 8, 3e-3
#: An x-step takes at most this many steps of CG.
_MOST_STEPS = 100


class Split:
    """One term ``g(Bx)``, where B gives the `space`: the image, its differences, or the data.

    ρ is `level` times `field`, which may differ from pixel to pixel. `prox` takes v and ρ to the minimiser of
    ``g(z) + ρ/2 ‖z − v‖²``.
    """

    #: z, and the point whose proximal step it is, which is ``z + u``.
    z: NDArray
    v: NDArray
    #: In proportion to the last ``ρ‖Δv‖²``.
    moved: float

    def __init__(self, space: str, level: float, field: Any, prox: Callable[[NDArray, Any], NDArray]) -> None:
        self.space = space
        self.level = level
        self.field = field
        self.prox = prox
        self.rho = level * field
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

    def pull(self, Bx: NDArray) -> NDArray:
        """Return ``ρ(z − u − Bx)``."""
        pull = self.z - self.v
        pull += self.z
        pull -= Bx
        pull *= self.rho
        return pull

    def imbalance(self) -> float:
        """Return how far u has moved since the last call, over how far z has.

        ADMM's error is measured by ``ρ‖z − z*‖² + ‖y − y*‖²/ρ`` with ``y = ρu``, which ρ times this would balance.
        """
        mark = self._mark
        (z, v) = map(_sampled, (self.z, self.v))
        field = _sampled(self.field)
        self._mark = z, v
        if mark is None:
            return 1.0
        moved = z - mark[0]
        primal = weighted_square(moved, field)
        dual = weighted_square(v - mark[1] - moved, field)
        return math.sqrt(dual / primal) if primal else math.inf if dual else 1.0

    def rescale(self, factor: float) -> None:
        """Multiply ρ, and keep z and the multiplier."""
        self.v = self.z + (self.v - self.z) / factor
        self.level *= factor
        self.rho, self._mark = self.level * self.field, (_sampled(self.z), _sampled(self.v))


def _sampled(array: Any) -> Any:
    """Return every fifth column of a wide array, which is enough for a ratio of norms."""
    return array[..., ::5].copy() if np.ndim(array) and array.shape[-1] > 200 else array


class Splitting:
    """Iterates on ``½ Σ weights·|Kx − b|² + ½ damp²‖Lx‖²`` and the splits, one of which may replace the first term."""

    #: x in each space.
    now: dict[str, NDArray]

    def __init__(
        self, K: Operator, b: NDArray, weights: Any, smoothing: tuple[float, Penalty] | None, splits: list[Split]
    ) -> None:
        self.K = K
        self.b = b
        self.weights = weights
        self.smoothing = smoothing
        self.splits = splits
        self.counted = next((split for split in splits if split.space == "data"), None)
        self.differenced = any(split.space == "differences" for split in splits)

    def start(self, x: NDArray) -> None:
        self.now = self._spaces(x)
        for split in self.splits:
            split.start(self.now[split.space])

    def first_guess(self, precondition: Callable[[NDArray], NDArray], dims: Shape) -> NDArray:
        """Return a few steps of CG on the quadratic with z and u at 0, which is a Tikhonov solution."""

        def multiply(direction: NDArray) -> tuple[NDArray, NDArray]:
            spaces = self._spaces(direction)
            pulls = ((split.space, -split.rho * spaces[split.space]) for split in self.splits)
            return -self._gather(-self._data_weights * spaces["data"], direction, pulls), direction

        residual = product(self.K, self._data_weights * self.b, adjoint=True).reshape(dims)
        x = np.zeros_like(residual)
        steps = conjugate_gradients(multiply, precondition, residual, _FIRST_RTOL)
        for length, direction in itertools.islice(steps, _FIRST_STEPS):
            x += length * direction
        return x

    def step(self, precondition: Callable[[NDArray], NDArray], enough: float) -> int:
        """Take one iteration, and return the steps of CG in its x-step.

        They end with one that gains at most this share of all that they have gained. So a share of 1 means one step.
        """
        steps = directions(self._descent, precondition)
        count = 0
        total = 0.0
        while count < _MOST_STEPS:
            gain = self._move(*next(steps))
            count = count + 1
            total = total + gain
            if gain <= enough * total:
                break
        steps.close()
        for split in self.splits:
            split.update(self.now[split.space])
        return count

    def _descent(self) -> NDArray:
        """Return the residual of the x-step's normal equations."""
        now = self.now
        misfit = self.counted.pull(now["data"]) if self.counted else self.weights * (self.b - now["data"])
        pulls = ((split.space, split.pull(now[split.space])) for split in self.splits if split is not self.counted)
        return self._gather(misfit, now["image"], pulls)

    def _move(self, direction: NDArray, slope: float) -> float:
        """Move x to the lowest point along a direction, and return twice what that gains."""
        step = self._spaces(direction)
        curvature = sum(weighted_square(step[split.space], split.rho) for split in self.splits)
        curvature += self.roughness(direction) + (0 if self.counted else weighted_square(step["data"], self.weights))
        if not math.isfinite(curvature):
            raise ValueError("A returned NaN or infinity, or the prior made x overflow; check A, or raise damp.")
        length = slope / curvature if curvature > 0 else 0.0
        self.now["image"] += length * step.pop("image")
        for space in list(step):
            step[space] *= length
            self.now[space] += step.pop(space)
        return length * slope

    def dual_residual(self) -> tuple[NDArray, NDArray]:
        """Return the Lagrangian's gradient in x, and the part of it that is not the data term's, both negated."""
        now = self.now
        counted = self.counted
        pulls = ((split.space, -split.multiplier) for split in self.splits if split is not counted)
        others = self._gather(None, now["image"], pulls)
        misfit = -counted.multiplier if counted else self.weights * (self.b - now["data"])
        return product(self.K, misfit, adjoint=True).reshape(others.shape) + others, others

    @property
    def _data_weights(self) -> Any:
        return self.counted.rho if self.counted else self.weights

    def roughness(self, x: NDArray) -> float:
        """Return ``damp²‖Lx‖²``."""
        return inner(x, self._smoothed(x)) if self.smoothing else 0.0

    def _smoothed(self, x: NDArray) -> NDArray:
        assert self.smoothing
        return (self.smoothing[0] ** 2 * self.smoothing[1].gram(x[None])[0]).astype(x.dtype, copy=False)

    def _spaces(self, x: NDArray) -> dict[str, NDArray]:
        return {"image": x, "data": product(self.K, x)} | ({"differences": gradient(x)} if self.differenced else {})

    def _gather(self, misfit: NDArray | None, x: NDArray, pulls: Iterable[tuple[str, NDArray]]) -> NDArray:
        """Return ``Kᴴ misfit − damp² LᴴL x``, plus Bᴴ times each pull on the image or its differences."""
        total = np.zeros_like(x) if misfit is None else product(self.K, misfit, adjoint=True).reshape(x.shape)
        if self.smoothing:
            total -= self._smoothed(x)
        for space, pull in pulls:
            if space == "image":
                total += pull
            for axis in range(x.ndim if space == "differences" else 0):
                add_divergence(total, pull[axis][behind(axis)], axis)
        return total
