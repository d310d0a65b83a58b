"""How far approximate singular values are from the true ones, judged by a few products with the true operator."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.random import generator
from kronprec._util.threads import inners, norm
from kronprec.operators.base import Operator, flatten

#: Lanczos steps in the search for missed singular values, and for σ₁. More find more, at two products a step.
_SEARCH_STEPS = 24
_TOP_STEPS = 16
#: The search goes on, for at most `_MOST_STEPS`, until a missed copy of a value escapes it only with this probability.
_MISS_PROBABILITY = 0.03
_MOST_STEPS = 200
#: Lanczos has broken down when a new vector's norm is below this fraction of the largest Rayleigh quotient.
_BREAKDOWN = 1e-7
#: The residuals of this many triplets are examined, besides the first and the last. Each takes three products.
_EXAMINED = 4
#: One step along a residual finds only part of a value's error, so that part is multiplied by this. A larger factor is
#: safer, and rejects more results that were good enough.
_ONE_STEP_FACTOR = 2.0
#: A guess at σ₁ is trusted if its residual is below `_SMALL_RESIDUAL · σ₁²`, and a power step from a random vector
#: gives less than `_FAR_BELOW · σ₁`. Stricter values run Lanczos more often.
_SMALL_RESIDUAL = 0.1
_FAR_BELOW = 0.85
#: Singular values count as clustered if the last is above this fraction of the first. Those need costlier tests.
CLUSTERED = 0.6
#: Single precision holds the square of a norm that is within this factor of 1.
_SINGLE_RANGE = 1e12
#: It is used if its rounding is this many times below the tolerance. Less is faster more often, and less safe.
_SINGLE_MARGIN = 1000


class AccuracyWarning(RuntimeWarning):
    """A result is less accurate than was asked for, or than it may seem.

    It is issued for approximate SVDs, and for estimates such as variances, determinants and the curves of `damp_curve`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", AccuracyWarning)  # Raise it as an exception.
    """


class SinglePrecision(Operator):
    """A real operator whose products are taken in single precision, for speed, on stacks of any scale."""

    def __init__(self, K: Operator) -> None:
        super().__init__(K.dims, K.dimsd, K.dtype)
        self._K = K

    def apply(self, stack: NDArray, adjoint: bool = False) -> NDArray:
        scale = norm(stack) or 1.0
        rounded = np.multiply(stack, 1 / scale, out=np.empty(stack.shape, np.float32), casting="same_kind")
        return np.multiply(self._K.apply_real(rounded, adjoint), scale, dtype=np.float64)


def takes_single(K: Operator) -> bool:
    """Tell whether KᴴK can be applied in single precision."""
    return K.mixed_precision and K.dtype.kind != "c" and 1 / _SINGLE_RANGE < K.norm < _SINGLE_RANGE


def in_cheapest_precision(K: Operator, s: NDArray, goal: float) -> Operator:
    """Return K in single precision, if that leaves the last of the squared values far more accurate than `goal`."""
    rounding = _SINGLE_MARGIN * float(np.finfo(np.float32).eps) * float(s[0]) ** 2
    return SinglePrecision(K) if takes_single(K) and rounding < goal * float(s[-1]) ** 2 else K


def gram(K: Operator, rows: NDArray) -> NDArray:
    """Return KᴴK times each row. Rows in single precision stay so where K allows."""
    if K.mixed_precision and rows.dtype == np.float32:
        return flatten(K.apply_real(K.apply_real(rows.reshape(-1, *K.dims)), adjoint=True))
    return K.apply_flat(K.apply_flat(rows), adjoint=True)


def largest_value(K: Operator, first: NDArray) -> float:
    """Return a lower estimate of σ₁, given a guess at its right vector. A good guess takes four products."""
    X = _normalized(np.vstack([first, _random(K, 1)]))
    Y = gram(K, X)
    quotient, random_quotient = inners(X, Y)
    size, random_size = np.sqrt(inners(Y, Y))
    has_small_residual = size**2 <= (1 + _SMALL_RESIDUAL**2) * quotient**2
    is_dominant = random_size**2 / (random_quotient or 1.0) <= _FAR_BELOW**2 * quotient
    if has_small_residual and is_dominant:
        return math.sqrt(size)
    start = _normalized(Y).sum(axis=0, keepdims=True)
    ritz_values, _ = _lanczos(lambda x: gram(K, x), start, _TOP_STEPS)
    return math.sqrt(ritz_values.max())


def quadrature(K: Operator, steps: int) -> tuple[NDArray, NDArray]:
    """Return the nodes (increasing Ritz values) and weights of Lanczos quadrature for KᴴK's spectral density."""
    return _lanczos(lambda x: gram(K, x), _random(K, 1), steps)


def estimate_error(K: Operator, s: NDArray, V: Operator) -> float:
    """Estimate the worst relative error in `s`: of the values themselves, and from larger ones that V leaves out."""
    own = _own_error(K, s, V)
    return max(own, missed_error(K, s, V, own))


def screened_error(K: Operator, s: NDArray, V: Operator, goal: float) -> float:
    """Estimate the error by ever costlier tests, and stop at the first that shows it to be past `goal`.

    A vector that lies half in V and half outside, as an image's edge can give, hides from the other tests where the
    values are close together. But no Ritz value of K itself exceeds the true value of its place.
    """
    K = in_cheapest_precision(K, s, goal)
    error = _own_error(K, s, V)
    if error <= goal:
        # Among close values, m steps come within about 1 / m² of the largest.
        steps = max(_SEARCH_STEPS, int(2 / math.sqrt(goal))) if is_clustered(s) else _SEARCH_STEPS
        error = max(error, missed_error(K, s, V, error, steps))
    if error <= goal and is_clustered(s):
        ritz = np.sqrt(quadrature(K, _SEARCH_STEPS)[0][::-1][: len(s)])
        error = float(np.max(1 - s[: len(ritz)] / np.maximum(ritz, s[-1]), initial=error))
    return error


def is_clustered(s: NDArray) -> bool:
    """Tell whether decreasing singular values form one cluster."""
    return bool(s[-1] > CLUSTERED * s[0])


def _own_error(K: Operator, s: NDArray, V: Operator) -> float:
    """Estimate the worst relative error of the values themselves, from the residuals of a few triplets."""
    s = s.astype(np.float64)
    count = len(s)
    floor = _rounding_level(s, V)

    def misfit(rows: NDArray) -> NDArray:
        """Apply ``KᴴK − V s² Vᴴ``."""
        return gram(K, rows) - V.apply_flat(s**2 * V.apply_flat(rows, adjoint=True))

    # Two products with the misfit, between random combinations of V, show which triplets have the largest residuals.
    scales = 1 / np.maximum(s, 1e-6 * s[0] + floor) ** 2
    mixed = V.apply_flat(scales * generator().standard_normal((2, count)))
    weights = scales * np.linalg.norm(V.apply_flat(misfit(misfit(mixed)), adjoint=True), axis=0)
    chosen = np.unique([0, count - 1, *np.argsort(-weights)[:_EXAMINED]])
    X = V.apply_flat(1.0 * (chosen[:, None] == np.arange(count)))
    images = K.apply_flat(X)
    squares = inners(images, images) / inners(X, X)
    R = K.apply_flat(images, adjoint=True) - squares[:, None] * X
    couplings = np.sqrt(inners(R, R))
    images = K.apply_flat(_normalized(R))
    # The eigenvalue of the 2 × 2 matrix in the plane of the vector and its residual.
    gaps = np.abs(squares - inners(images, images)) / 2
    shifts = couplings**2 / (np.hypot(gaps, couplings) + gaps + floor**2)
    values = np.sqrt(squares + _ONE_STEP_FACTOR * shifts)
    distances = np.abs(np.sqrt(squares) - s[chosen]) + values - np.sqrt(squares)
    return float(np.max(np.maximum(distances - floor, 0) / (values + 10 * floor), initial=np.finfo(V.dtype).eps))


def missed_error(K: Operator, s: NDArray, V: Operator, own: float, steps: int = _SEARCH_STEPS) -> float:
    """Estimate the worst relative error from values that V leaves out, given that of the values themselves."""
    s = s.astype(np.float64)
    count = len(s)
    floor = _rounding_level(s, V)
    if count == K.shape[1]:
        return 0.0

    def outside(rows: NDArray) -> NDArray:
        """Project V out; twice if much cancels, as the rounding of its first vectors would swamp the rest (Kahan)."""
        rest = rows - V.apply_flat(V.apply_flat(rows, adjoint=True))
        if 2 * norm(rest) > norm(rows):
            return rest
        return rest - V.apply_flat(V.apply_flat(rest, adjoint=True))

    # Lanczos quadrature tells about how many values lie near each of its own. A missed copy of the last value, or of
    # one within the error of it, would change nothing.
    least = float(s[s > (1 + own) * s[-1] + floor].min(initial=math.inf))
    missed, weights = _lanczos(lambda x: gram(K, x), outside(_random(K, 1)), steps, outside, least**2)
    copies = np.clip(np.rint(weights * (K.shape[1] - count)), 1, count).astype(int)
    missed = np.sqrt(np.maximum(missed - (10 * floor) ** 2, 0))
    merged = np.sort(np.concatenate([s, np.repeat(missed, copies)]))[::-1][:count]
    return float(np.max((merged - s) / (merged + 10 * floor)))


def _rounding_level(s: NDArray, V: Operator) -> float:
    """Return the value below which all is rounding."""
    return 10 * float(np.finfo(V.dtype).eps) * s[0] + np.finfo(np.float64).tiny ** 0.25


def _lanczos(
    product: Callable[[NDArray], NDArray],
    start: NDArray,
    steps: int,
    project: Callable[[NDArray], NDArray] = np.asarray,
    level: float = math.inf,
) -> tuple[NDArray, NDArray]:
    """Return the Ritz values of a projected Hermitian product, and their quadrature weights for a random `start`.

    It goes on past `steps` while an eigenvalue at `level` may be undetected. Its weight would be about one over the
    size, but can be at most one over the square of a Lanczos polynomial there.
    """
    previous = 0 * start
    current = _normalized(start)
    diagonal: list[float] = []
    off_diagonal = [0.0]
    pivot = math.inf
    polynomial = 1.0
    while True:
        w = product(current) - off_diagonal[-1] * previous
        diagonal.append(float(inners(current, w)[0]))
        w = project(w - diagonal[-1] * current)
        length = norm(w)
        pivot = level - diagonal[-1] - off_diagonal[-1] ** 2 / pivot
        if length <= _BREAKDOWN * max(diagonal) or len(diagonal) == _MOST_STEPS:
            break
        # A pivot that is not positive shows that a Ritz value has passed the level.
        polynomial *= pivot / length if pivot > 0 else math.inf
        if len(diagonal) >= steps and polynomial > math.sqrt(start.size) / _MISS_PROBABILITY:
            break
        off_diagonal.append(length)
        previous = current
        current = w / length
    values, vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal[1:])
    return np.maximum(values, 0), vectors[0] ** 2


def _random(K: Operator, count: int) -> NDArray:
    return generator(1).standard_normal((count, K.shape[1])).astype(np.result_type(K.dtype, np.float64))


def _normalized(rows: NDArray) -> NDArray:
    sizes = np.sqrt(inners(rows, rows))
    return rows / np.where(sizes > 0, sizes, 1)[:, None]
