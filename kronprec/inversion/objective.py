"""What is to be minimised, read from the options that `solve` and `deblur` share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, get_args

import numpy as np
import pylops
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec.operators.base import Layout, Operator, OperatorLike
from kronprec.operators.blur import Blur
from kronprec.solvers.problem import Bounds, InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import REGULARIZERS, PenaltyOperator, Regularizer, blocks_of, read_penalty
from kronprec.structure.priors import PRIORS, Prior, PriorName, Proximal, read_prior
from kronprec.structure.weights import check_weights

NAMES = (*REGULARIZERS, *PRIORS)
Noise = Literal["gaussian", "poisson"]
NOISES = get_args(Noise)
AnyRegularizer: TypeAlias = Regularizer | PriorName | Proximal


@dataclass(frozen=True, eq=False)
class Objective:
    """The data term, the penalty and the bounds: everything but the operator, the data and the damp."""

    regularizer: AnyRegularizer
    bounds: Bounds = field(default_factory=Bounds)
    poisson: bool = False
    background: NDArray | float = 0.0

    @classmethod
    def read(
        cls, regularizer: AnyRegularizer, bounds: object, noise: str, background: ArrayLike, scalar: bool = False
    ) -> "Objective":
        """Check the options. With `scalar`, each bound must be one number."""
        if isinstance(regularizer, str):
            check.one_of("regularizer", regularizer, NAMES)
        poisson = check.one_of("noise", noise, NOISES) == "poisson"
        if bounds is None and poisson:
            bounds = (0, None)
        checked_bounds = Bounds.read(bounds, scalar)
        level = check.finite("background", background, real=True).astype(np.float64)
        if poisson and level.min() < 0:
            raise ValueError(f'background must be non-negative counts for noise="poisson", not {level.min():g}.')
        return cls(regularizer, checked_bounds, poisson, level if level.ndim else float(level))

    @property
    def prior(self) -> Prior | None:
        return read_prior(self.regularizer)

    @property
    def quadratic(self) -> bool:
        return not (self.prior or self.bounds or self.poisson)

    def smoothing(self, K: Operator | None = None) -> Regularizer:
        """Return the nearest quadratic regulariser. One for the field of view of `K` is extended to its margin."""
        if self.prior:
            return "gradient" if self.prior.on_differences else "identity"
        if K is None or isinstance(self.regularizer, str):
            return self.regularizer
        return with_margin(self.regularizer, K)

    def check_damp(self, damp: float | None) -> float | None:
        """Return the damp, or None if it is to be chosen."""
        if damp is None and self.prior and math.isnan(self.prior.weight):
            raise ValueError("damp is needed with your own prior: it can be chosen only for the built-in ones.")
        return None if damp is None else check.non_negative("damp", damp)

    def check_counts(self, name: str, least: float) -> None:
        """Refuse data that cannot be counts."""
        if self.poisson and least < 0:
            raise ValueError(
                f'{name} must hold non-negative counts for noise="poisson", but has {least:g}. Do not subtract the '
                "sky; pass it as background. For read noise of variance v, add v to both."
            )

    def problem(self, N: Normal, B: NDArray, weights: NDArray | None, background: NDArray | float) -> InverseProblem:
        """Return the problem for a stack, with this background in place of its own."""
        if not self.poisson and np.any(background):
            B = (B - background).astype(B.dtype, copy=False)
            background = 0.0
        return InverseProblem(N, B, weights, None, self.prior, self.bounds, self.poisson, background)


def data_shape(
    A: OperatorLike, b: NDArray, dims: Sequence[int] | None, dimsd: Sequence[int] | None
) -> Sequence[int] | None:
    """Return `dimsd`. If only `dims` was given, for an A with a flat output, an image b supplies its own shape."""
    has_flat_output = len(getattr(A, "dimsd", ())) < 2
    is_image = b.ndim > 1 and np.shape(A)[:1] == (b.size,)
    if dimsd is None and dims is not None and has_flat_output and is_image:
        return b.shape
    return dimsd


def one_image(name: str, array: NDArray, dims: tuple[int, ...], owner: str) -> NDArray:
    """Return a stack of one image, and refuse a batch, which the `owner` cannot take."""
    stack = Layout.read(name, array, dims)[0]
    if len(stack) != 1:
        raise ValueError(f"{name} holds a batch of {len(stack)}, but a {owner} is for one image.")
    return stack


def image_weights(weights: ArrayLike | None, missing: NDArray, owner: str) -> NDArray | None:
    """Return the weights of one image, with 0 where it is `missing`; or None if there is no need for any."""
    if weights is None and not missing.any():
        return None
    W = check_weights(1.0 if weights is None else weights)
    W = one_image("weights", W, missing.shape, owner)[0] if W.ndim else W
    return (W * ~missing).astype(np.float64)


def with_margin(regularizer: Regularizer, K: Operator) -> Regularizer:
    """Return the regulariser for K's input, which under the unknown boundary has a margin round the field of view.

    If it was given for the field of view alone, a penalty on the gradient is added in the margin.
    """
    if not isinstance(K, Blur) or K.dims == K.dimsd or blocks_of(regularizer, K.dimsd)[0].shape[1] == K.shape[1]:
        return regularizer
    inside = read_penalty(regularizer, K.dimsd)
    crop = pylops.Identity(K.dims)
    for axis, side in enumerate(K.view):
        crop = pylops.Restriction(crop.dimsd, range(side.start, side.stop), axis=axis) @ crop
    outside = np.ones((1, *K.dims))
    outside[0][K.view] = 0
    gradient = read_penalty("gradient", K.dims)
    # A difference touches the margin if it starts or ends there; the ramp makes sure that it is then not zero.
    touches = gradient.forward(outside * np.arange(1.0, 1 + math.prod(K.dims)).reshape(K.dims))[0] != 0
    margin = pylops.Diagonal(inside.scale * touches) @ PenaltyOperator(gradient)
    return [*(L @ crop for L in blocks_of(regularizer, K.dimsd)), margin]
