"""What every solver is given: the problem, and the controls of its solve."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import Operator
from kronprec.solvers.admm.bounds import Bounds
from kronprec.solvers.stopping import Settled
from kronprec.structure.normal import Normal
from kronprec.structure.priors import Prior

T = TypeVar("T")
#: Is told the share of the work that is done.
Progress = Callable[[float], None]
_SETUP_LOCK = threading.RLock()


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
    background: Any = 0.0

    @property
    def quadratic(self) -> bool:
        return not (self.prior or self.bounds or self.poisson)

    @property
    def dtype(self) -> np.dtype:
        """The type of the solution."""
        dtype = np.result_type(self.N.K.dtype, self.B.dtype)
        return np.result_type(dtype, np.complex64) if self.N.penalty.dtype.kind == "c" else dtype

    @property
    def passes_constants(self) -> bool:
        """Whether K is an invariant blur whose taps do not cancel."""
        K = self.N.exact_blur
        return K is not None and abs(K.kernel.sum()) > 1e-3 * K.norm

    @property
    def ignores_level(self) -> bool:
        """Whether a constant added to b only adds one to x, so that a solver need see only the contrast."""
        return self.N.penalty.name in ("gradient", "laplacian") and self.passes_constants and self.N.boundary != "zero"

    def about(self, origin: NDArray | None) -> "InverseProblem":
        """Return the problem for ``x − origin``, on which the penalty then acts; `origin` is a stack like x."""
        if origin is None:
            return self
        data = self.N.K.apply_flat(origin).reshape(self.B.shape)
        bounds = Bounds(
            *(None if bound is None else bound - origin[0].real for bound in (self.bounds.lower, self.bounds.upper))
        )
        if self.poisson:
            return replace(self, bounds=bounds, background=self.background + data[0])
        return replace(self, bounds=bounds, B=(self.B - data).astype(self.dtype))

    def at(self, damp: float) -> "InverseProblem":
        return replace(self, N=replace(self.N, damp=damp))


@dataclass(frozen=True, eq=False)
class Setups:
    """The last few set-ups, for frames and tiles that share an operator and a damp. Threads may share it."""

    #: By default nine shapes of tile, for a few channels.
    most: int = 32
    _built: dict[Hashable, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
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
    #: For a quadratic problem: go on past `rtol` until the estimated error in x is below this share of x's variation.
    xtol: float | None = None
    #: PCGLS also stops when each residual's norm falls to this.
    noise_norm: NDArray | None = None
    #: For a quadratic problem, in place of `rtol`.
    settled: Settled | None = None
    #: Is given a copy of the stack x.
    callback: Callable[[NDArray], Any] | None = None
    #: Is given the iteration, the residual's norm, and what `rtol` bounds.
    monitor: Callable[[int, float, float], None] | None = None
    progress: Progress | None = None
    setups: Setups | None = None

    def set_up(self, key: Hashable, build: Callable[[], T]) -> T:
        return self.setups.get(key, build) if self.setups else build()
