"""What every solver is given: the problem, and the controls of its solve."""

import math
import threading
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.device_array import on_host, place_of, placed
from kronprec._util.libraries import Place
from kronprec._util.threads import norm
from kronprec.operators.base import Operator
from kronprec.preconditioners.measurements import Measurements
from kronprec.solvers.stopping import ImageTolerance, variation
from kronprec.structure.covariance_operator import CovarianceOperator
from kronprec.structure.normal import Normal
from kronprec.structure.priors import Prior
from kronprec.structure.real_form import ChangeOfVariables

# Bounds on the pixels.

_ALL = slice(None)
#: A bound this large stands for none, as the largest float often does. The square of any x that reached it overflows.
_HUGE = math.sqrt(np.finfo(np.float64).max)
#: A blur passes constants if its taps sum to more than this fraction of its norm. A lower one would let a solver divide
#: by a sum that is nearly zero.
_LEAST_GAIN = 1e-3

Bound = float | NDArray | None


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each is a number, an image or None. The pair is true if either is set."""

    lower: Any = None
    upper: Any = None

    @classmethod
    def read(cls, bounds: object, scalar: bool) -> "Bounds":
        """Check the argument. With `scalar`, each bound must be one number."""
        if bounds is None:
            return cls()
        if isinstance(bounds, Iterable) and np.iterable(bounds) and not isinstance(bounds, str):
            bounds = list(bounds)
        if not isinstance(bounds, list) or len(bounds) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), with None for no bound, not {bounds!r}.")
        pair: list[Bound] = []
        for given, free in zip(bounds, (-math.inf, math.inf), strict=True):
            bound = check.numeric("bounds", free if given is None else given, real=True).astype(np.float64)
            if np.isnan(bound).any() or np.any(bound == -free):
                raise ValueError(f"bounds must be numbers that leave room for a solution, not {bounds!r}.")
            if scalar and bound.ndim:
                raise ValueError(f"each of bounds must be one number or None here, not of shape {bound.shape}.")
            bound = np.where(np.sign(free) * bound > _HUGE, free, bound)
            if np.all(bound == free):
                pair.append(None)
            else:
                pair.append(bound if bound.ndim else float(bound))
        lower, upper = pair
        if lower is not None and upper is not None and np.any(np.ravel(lower) > np.ravel(upper)):
            raise ValueError("bounds are crossed: the lower one lies above the upper.")
        return cls(lower, upper)

    def __bool__(self) -> bool:
        return self.lower is not None or self.upper is not None

    def free(self, x: NDArray, gradient: NDArray, rows: slice = _ALL) -> NDArray:
        """Return the pixels that the gradient does not press against a bound. They may be some `rows` of the image."""
        lower, upper = self._inward(x.dtype, rows)
        below = None if upper is None else (x < upper) | (gradient > 0)
        above = None if lower is None else (x > lower) | (gradient < 0)
        return reduce(np.logical_and, (side for side in (below, above) if side is not None))

    def confine(self, x: NDArray, rows: slice = _ALL) -> NDArray:
        """Clip `x` to the bounds, in place. In single precision they are rounded inwards, so that they hold exactly."""
        if self:
            real = x.real  # A real model of complex data is held as complex.
            lower, upper = self._inward(real.dtype, rows)
            # With one side left out, `clip` would call `maximum`, which is four times slower against a scalar.
            real.clip(-np.inf if lower is None else lower, np.inf if upper is None else upper, out=real)
        return x

    def less(self, origin: NDArray) -> "Bounds":
        """Return the bounds on ``x − origin``."""
        return Bounds(*(None if bound is None else bound - origin.real for bound in (self.lower, self.upper)))

    def _inward(self, dtype: np.dtype, rows: slice) -> list[NDArray | None]:
        if dtype not in self._rounded:
            self._rounded[dtype] = [_inward(self.lower, dtype, np.inf), _inward(self.upper, dtype, -np.inf)]
        return [bound[rows] if bound is not None and bound.ndim else bound for bound in self._rounded[dtype]]

    @cached_property
    def _rounded(self) -> dict[np.dtype, list[NDArray | None]]:
        return {}


def _inward(bound: Bound, dtype: np.dtype, direction: float) -> NDArray | None:
    """Round a bound to this type, towards the infinity `direction`."""
    if bound is None:
        return None
    with np.errstate(over="ignore"):  # What single precision cannot hold is infinite there.
        rounded = np.asarray(bound, dtype)
    outside = rounded < np.float64(bound) if direction > 0 else rounded > np.float64(bound)
    return np.where(outside, np.nextafter(rounded, dtype.type(direction)), rounded)


T = TypeVar("T")
#: Is given the fraction of the work that is done.
Progress = Callable[[float], None]
_SETUP_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class Face:
    """A face of the bounds' box: a quadratic solve moves only the `free` variables, and holds the rest at its start."""

    #: A flat mask.
    free: NDArray
    #: N's least eigenvalue, or a substitute for it, or 0.
    floor: float
    #: What the error in x is measured against.
    error_scale: float
    #: Whether to search the spectrum of MN on all the variables. Its least value is a bound on every face.
    searched_whole: bool = False


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """``min ½ Σ weights·|Kx − b|² + ½ damp²‖Lx‖²`` within the bounds, for each b of the stack `B`.

    A `prior` replaces the second term by ``damp·R(x)``, and `poisson` the first by the likelihood of the counts b.
    """

    #: K, damp and L, without the weights.
    N: Normal
    #: It has no NaN; where the weight is 0, it holds a guess.
    B: NDArray
    weights: NDArray | None = None
    #: The right preconditioner, once it is chosen.
    P: Operator | None = None
    prior: Prior | None = None
    bounds: Bounds = field(default_factory=Bounds)
    poisson: bool = False
    #: The counts that x need not explain. Under Gaussian noise they are taken from `B` instead.
    background: float | NDArray = 0.0
    #: For a quadratic problem, the right-hand side of the normal equations, in place of KᴴWb. B is then zero.
    normal_rhs: NDArray | None = None
    #: The change of variables that led to it, if any.
    variables: ChangeOfVariables | None = None
    #: What its unknowns are to be multiplied by, if its columns have been equilibrated.
    column_scales: NDArray | None = None
    face: Face | None = None
    #: The C of a penalty ``xᴴC⁻¹x`` that takes the place of N's own. Only kriging solves such a problem.
    covariance: CovarianceOperator | None = None
    #: Where PCGLS is to iterate, if not in NumPy. B may be there already, and x is returned where B is.
    place: Place | None = None

    def in_place(self) -> "InverseProblem":
        """Return it with its right-hand sides in its place."""
        if self.place is None:
            return self
        normal_rhs = None if self.normal_rhs is None else placed(self.normal_rhs, self.place)
        return replace(self, B=placed(self.B, self.place), normal_rhs=normal_rhs)

    def on_host(self, why: str = "") -> "InverseProblem":
        """Return it as one to solve in NumPy, and note for the plan what needed that."""
        if self.place is None:
            return self
        if why:
            self.place.copied.add(why)
        return replace(self, B=on_host(self.B), normal_rhs=on_host(self.normal_rhs), place=None)

    @cached_property
    def measurements(self) -> Measurements:
        assert self.covariance
        return Measurements(self.N, self.weights, self.covariance)

    def with_normal_rhs(self, normal_rhs: NDArray) -> "InverseProblem":
        """Return the problem of solving the normal equations with this right-hand side."""
        zeros = np.broadcast_to(np.zeros((), normal_rhs.dtype), (len(normal_rhs), *self.N.dimsd))
        return replace(self, B=placed(zeros, place_of(normal_rhs)), normal_rhs=normal_rhs)

    def converted(self, variables: ChangeOfVariables) -> "InverseProblem":
        """Return it in the variables that it is solved in."""
        B = variables.data(self.B)
        weights = variables.weights(self.weights)
        P = variables.preconditioner(self.P)
        prior = variables.prior(self.prior)
        N = variables.N if variables.N.damp == self.N.damp else replace(variables.N, damp=self.N.damp)
        return replace(self, N=N, B=B, weights=weights, P=P, prior=prior, variables=variables, covariance=None)

    def error_scale(self, x: NDArray) -> float:
        """Return what the error of a solution is measured against.

        A covariance's root may magnify the error, and so may the scales of equilibrated columns. It is then to be small
        in both sets of variables.
        """
        if self.column_scales is None:
            return self._unequilibrated_scale(x)
        given = self._unequilibrated_scale(x.reshape(self.N.dims) * self.column_scales)
        return min(given / float(self.column_scales.max()), norm(x) or given)

    def _unequilibrated_scale(self, x: NDArray) -> float:
        if self.normal_rhs is not None:
            return norm(x) or math.ulp(1)
        if self.variables and self.variables.covariance:
            pixels = self.variables.solution(on_host(x).reshape(1, *self.N.dims))
            return variation(pixels) / self.variables.covariance.norm
        return self.variation(x)

    def variation(self, x: NDArray) -> float:
        """Return the norm of x about its mean. The unknowns that are in no equation do not count."""
        return variation(x if self.used is None else on_host(x).ravel()[self.used])

    @cached_property
    def used(self) -> NDArray | None:
        """N's `used`, with the weights."""
        return None if np.all(self.N.penalty.reached) else self.N.weighted(self.weights).used

    def part(self, rows: slice) -> "InverseProblem":
        """Return the problem for a part of the batch."""
        return replace(self, B=self.B[rows], normal_rhs=None if self.normal_rhs is None else self.normal_rhs[rows])

    def whitened(self) -> "InverseProblem":
        """Return it with the weights as a part of K and of b."""
        if self.weights is None:
            return self
        B = self.B if self.normal_rhs is not None else np.sqrt(self.weights, dtype=np.float64) * self.B
        return replace(self, N=self.N.weighted(self.weights), B=B.astype(self.dtype, copy=False), weights=None)

    @property
    def quadratic(self) -> bool:
        return not (self.prior or self.bounds or self.poisson)

    @property
    def bounded(self) -> bool:
        """Whether it is quadratic but for its bounds."""
        return bool(self.bounds) and not (self.prior or self.poisson)

    @property
    def measured(self) -> int:
        """The entries of one b that have a weight."""
        return self.N.K.shape[0] if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def is_damped(self) -> bool:
        """Whether the penalty is large enough beside the heaviest data to show in N."""
        if self.weights is None:
            return self.N.is_damped
        # The dot test's norm will do. K's structure is to be detected only once, with the weights.
        return self.N.shows_beside(self.N.data.detector.norm * math.sqrt(self.weights.max()))

    @property
    def dtype(self) -> np.dtype:
        """The type of the solution."""
        dtype = np.result_type(self.N.K.dtype, self.B.dtype)
        return np.result_type(dtype, np.complex64) if self.N.penalty.dtype.kind == "c" else dtype

    @property
    def passes_constants(self) -> bool:
        """Whether K is an invariant blur whose taps do not cancel."""
        K = self.N.exact_blur
        return K is not None and abs(K.kernel.sum()) > _LEAST_GAIN * K.norm

    @property
    def ignores_level(self) -> bool:
        """Whether a constant costs no penalty, so that a solver may take the best one out of x and b first."""
        plain = self.normal_rhs is None and self.face is None
        return self.N.penalty.name in ("gradient", "laplacian") and self.N.damp > 0 and plain

    @property
    def gain(self) -> float | None:
        """What K multiplies a constant by, if it is a blur of ours that leaves it constant."""
        K = self.N.exact_blur if self.N.native else None
        if K is None or not self.passes_constants or K.boundary == "zero":
            return None
        return float(K.kernel.sum())

    def about(self, origin: NDArray | None) -> "InverseProblem":
        """Return the problem for ``x − origin``, on which the penalty then acts; `origin` is a stack like x."""
        if origin is None:
            return self
        data = self.N.K.apply_flat(origin).reshape(self.B.shape)
        bounds = self.bounds.less(origin[0])
        if self.poisson:
            return replace(self, bounds=bounds, background=self.background + data[0])
        return replace(self, bounds=bounds, B=(self.B - data).astype(self.dtype))

    def at(self, damp: float) -> "InverseProblem":
        """Return the same problem with another damp."""
        return replace(self, N=replace(self.N, damp=damp))


@dataclass(frozen=True, eq=False)
class Setups:
    """The last few set-ups, for frames and tiles that share an operator and a damp. Threads may share it."""

    #: By default nine shapes of tile, for a few channels.
    most: int = 32
    _built: dict[Hashable, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type["Setups"], tuple[int]]:
        return Setups, (self.most,)  # Another process builds its own.

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        with _SETUP_LOCK:
            found = self._built.pop(key) if key in self._built else build()
            while len(self._built) >= self.most:
                del self._built[next(iter(self._built))]
            self._built[key] = found  # The last to be dropped.
            return found


@dataclass(frozen=True)
class Controls:
    """Where to start, when to stop, and whom to tell. None leaves a limit to the solver."""

    #: A stack of one image, or of one for each b.
    x0: NDArray | None = None
    rtol: float | None = None
    maxiter: int | None = None
    #: For a quadratic problem: go on past `rtol` until the estimated error in x is below this fraction of x's
    #: variation; or of its norm, where the right-hand side of the normal equations is given.
    xtol: float | None = None
    #: One of the methods' names, which overrules the choice.
    method: str | None = None
    #: PCGLS also stops when each residual's norm falls to this.
    noise_norm: NDArray | None = None
    #: For a quadratic problem, in place of `rtol`.
    image_tolerance: ImageTolerance | None = None
    #: Is given a copy of the stack x after each step, and tells whether the solve is to end with that x.
    callback: Callable[[NDArray], bool] | None = None
    #: Is given the iteration, the residual's norm, and what `rtol` bounds.
    monitor: Callable[[int, float, float], None] | None = None
    progress: Progress | None = None
    setups: Setups | None = None
    #: What searches have found of MN's least eigenvalue, by preconditioner. Unlike a set-up, it holds for one N alone.
    searches: dict[Hashable, list[float]] = field(default_factory=dict)
    #: The iterations that led to `x0`.
    spent: int = 0

    def after(self, x: NDArray, iterations: int) -> "Controls":
        """Return those with which to go on from an x that took so many iterations."""
        report = self.monitor

        def monitor(iteration: int, residual: float, measure: float) -> None:
            if report and iteration:
                report(iterations + iteration, residual, measure)

        maxiter = None if self.maxiter is None else self.maxiter - iterations
        spent = self.spent + iterations
        return replace(self, x0=x, maxiter=maxiter, monitor=monitor if report else None, spent=spent)

    def stops_at(self, solution: Callable[[], NDArray]) -> bool:
        """Show x to the callback, if there is one, and tell whether it ends the solve."""
        return self.callback is not None and self.callback(solution())

    def set_up(self, key: Hashable, build: Callable[[], T]) -> T:
        return self.setups.get(key, build) if self.setups else build()
