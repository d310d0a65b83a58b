"""The priors: penalties that are known by their proximal step."""

import math
from typing import Literal, Protocol, TypeGuard, runtime_checkable

import numpy as np
from numpy.typing import NDArray


@runtime_checkable
class Prior(Protocol):
    """A penalty R on the image, or on its differences, which have one more axis in front."""

    on_differences: bool
    #: Whether the step acts on each pixel alone. It can then take a `tau` for each, and bounds are a clip after it.
    pointwise: bool
    #: Its default damp over ``σ·d``, where σ is the noise and d the damp that the nearest quadratic regulariser would
    #: get. A larger weight removes more noise, and more detail.
    weight: float

    def prox(self, v: NDArray, tau: NDArray | float) -> NDArray:
        """Return the z that minimises ``tau·R(z) + ½‖z − v‖²``."""

    def value(self, v: NDArray) -> float | None:
        """Return R(v), if that is known."""


class TotalVariation:
    """The sum over the pixels of the gradient's length (Rudin, Osher and Fatemi, 1992)."""

    on_differences = True
    pointwise = True
    weight = 1.5

    def prox(self, v: NDArray, tau: NDArray | float) -> NDArray:
        return _soft_threshold(v, _lengths(v), tau)

    def value(self, v: NDArray) -> float:
        return float(_lengths(v).sum(dtype=np.float64))


def _soft_threshold(v: NDArray, lengths: NDArray, tau: NDArray | float) -> NDArray:
    """Shorten each element of `v`, whose lengths are given, by `tau`, or to zero."""
    lengths = np.maximum(lengths, np.maximum(tau, np.finfo(v.dtype).tiny))
    return v * (1 - tau / lengths)


def _lengths(v: NDArray) -> NDArray:
    return np.sqrt(np.einsum("a...,a...->...", v, v.conj()).real)


class L1:
    """The sum of the pixels' magnitudes."""

    on_differences = False
    pointwise = True
    weight = 5.0

    def prox(self, v: NDArray, tau: NDArray | float) -> NDArray:
        return _soft_threshold(v, np.abs(v), tau)

    def value(self, v: NDArray) -> float:
        return float(np.abs(v).sum(dtype=np.float64))


class Proximal(Protocol):
    """What a user's prior offers."""

    def prox(self, x: NDArray, tau: float) -> NDArray: ...


class UserPrior:
    """The user's object. Its ``prox(x, tau)`` is given a flat vector, as in PyProximal."""

    on_differences = False
    pointwise = False
    weight = math.nan

    def __init__(self, prior: Proximal) -> None:
        self.prior = prior

    def prox(self, v: NDArray, tau: NDArray | float) -> NDArray:
        if not tau:
            return v
        try:
            z = np.asarray(self.prior.prox(v.flatten(), float(tau)))
        except ValueError as error:
            raise ValueError(
                f"regularizer.prox failed on the unknowns, whose shape {v.shape} includes any margin that the unknown "
                f"boundary adds to the image: {error}"
            ) from error
        if z.shape not in ((v.size,), v.shape):
            raise ValueError(f"regularizer.prox returned the shape {z.shape} for a vector of shape {(v.size,)}.")
        if not np.isfinite(z).all():
            raise ValueError("regularizer.prox returned NaN or infinity.")
        return z.reshape(v.shape).astype(v.dtype)

    def value(self, v: NDArray) -> None:
        """A denoiser has no value, and an indicator's says only yes or no."""
        return None


PriorName = Literal["tv", "l1"]
#: The built-in priors, by name.
PRIORS: dict[str, Prior] = {"tv": TotalVariation(), "l1": L1()}


def read_prior(regularizer: object) -> Prior | None:
    """Return the prior that a name or an object stands for, or None for a quadratic regulariser."""
    if isinstance(regularizer, str):
        return PRIORS.get(regularizer)
    if not _has_prox(regularizer):
        return None
    return regularizer if isinstance(regularizer, Prior) else UserPrior(regularizer)


def _has_prox(regularizer: object) -> TypeGuard[Proximal]:
    return hasattr(regularizer, "prox")
