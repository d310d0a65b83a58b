"""``K x = b`` for a square K and no damp, by Krylov steps on K itself with its approximate inverse."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import ROUNDINGS, Operator, flatten
from kronprec.preconditioners.square.inverse import SINGULAR, ApproximateInverse
from kronprec.solvers.cg import conjugate_gradients
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import SETUP, Plan, PreconditionError, Reason, Result, ended
from kronprec.solvers.stopping import DEFAULT_MAXITER, DEFAULT_RTOL

#: GCR restarts after so many steps, each of which keeps two vectors. More converge faster, in more memory.
_RESTART = 40
#: GCR gives up when a whole cycle leaves more than this fraction of the residual.
_STAGNATION = 0.99
#: The solve for a random vector gives up after so many steps, and K is then taken for singular.
_SEARCH_STEPS = 1000
#: Its residual must fall below this, which nearly every component of the vector exceeds. A lower one misses a null
#: vector less often, and takes more steps.
_SEARCH_RESIDUAL = 0.01
#: ‖K⁻¹‖ is taken to be at most this many times ``‖K⁻¹z‖`` for white noise z, which fails about once in twelve times.
#: A larger factor is safer, and asks for a smaller residual.
_MARGIN = 10
#: A relative residual below this is rounding.
_ROUNDING = 1e-14


def unmet_for_square(problem: InverseProblem, controls: Controls) -> str:
    """Return why it does not apply, or nothing."""
    plain = problem.quadratic and problem.weights is None and problem.P is None and not controls.image_tolerance
    if not plain or problem.N.damp or problem.normal_rhs is not None:
        return "it is for K x = b alone, with a damp of 0"
    return "" if problem.N.K.shape[0] == problem.N.K.shape[1] else "K is not square"


def set_up_square(problem: InverseProblem, controls: Controls, n_rhs: int) -> ApproximateInverse:
    """Return the inverse, once a solve with it has shown that K is not singular."""
    M = ApproximateInverse.of(problem.N, may_form=controls.method is not None)
    if not M.acts or _known_gains(System(problem.N.K, M), controls) is None:
        raise PreconditionError("K is too close to singular, or has no structure")
    return M


def run_square(problem: InverseProblem, controls: Controls) -> Result:
    """Solve for one b. The iteration is on the equilibrated system ``R K C z = R b``, and x is ``C z``."""
    K = problem.N.K
    M = problem.P
    assert isinstance(M, ApproximateInverse)
    system = System(K, M)
    gains = _known_gains(system, controls)
    assert gains is not None
    z_gain, x_gain = gains
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    xtol = controls.xtol or math.inf
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter

    b = system.rows * flatten(problem.B).astype(np.result_type(problem.dtype, np.float64))
    scale = float(np.abs(b).max()) or 1.0
    b /= scale
    z = np.zeros_like(b)
    if controls.x0 is not None and b.any():
        z += flatten(controls.x0) / (scale * system.columns)
    r = b - system.multiply(z) if z.any() else b.copy()
    size = norm(b / system.rows) or 1.0
    normal_size = norm(K.apply_flat(b / system.rows, adjoint=True)) or 1.0

    def solution() -> NDArray:
        return (scale * system.columns * z).reshape(1, *problem.N.dims).astype(problem.dtype, copy=False)

    def relative(scaled: float, plain: float) -> float:
        """Return the greater of z's error and x's, each over its own variation."""
        return max(scaled / problem.error_scale(z[0]), plain / problem.error_scale((system.columns * z)[0]))

    history = []
    steps = system.steps(z, r)
    last = math.inf
    reason: Reason | None = None
    stopped = False
    for iteration in itertools.count():
        measure = norm(r / system.rows) / size
        error = relative(z_gain * norm(r), x_gain * norm(r))
        seems_converged = measure <= rtol and error <= xtol
        if seems_converged or norm(r) < _ROUNDING * (norm(b) + M.scaled_norm * norm(z)):
            # Rounding may have opened a residual gap. If the true residual has stopped falling, it is all rounding.
            r = b - system.multiply(z)
            rounded = norm(r) >= last / 2
            last = norm(r)
            steps = system.steps(z, r)
            measure = norm(K.apply_flat(r / system.rows, adjoint=True)) / normal_size
            error = relative(z_gain * last, x_gain * last)
            if rounded and error > xtol:  # One step of iterative refinement measures the error.
                correction = system.solve(r, _SEARCH_RESIDUAL * last)
                error = math.inf
                if correction is not None:
                    error = relative(norm(correction), norm(system.columns * correction))
            residual_passes = measure <= rtol or (rounded and controls.rtol is None)
            if error <= xtol and residual_passes:
                reason = "rtol"
            elif rounded:
                reason = "breakdown"
        history.append((scale * norm(r / system.rows), measure))
        if controls.monitor:
            controls.monitor(iteration, *history[-1])
        if stopped:
            reason = "callback"
        elif reason is None and iteration == maxiter:
            reason = "maxiter"
        if reason or not next(steps, False):
            break
        stopped = controls.stops_at(solution)
    basis = 0 if M.exact or system.is_symmetric() else 2 * _RESTART * b.nbytes
    used = Plan("", M.how, int(SETUP * M.nbytes) + basis, type(M).__name__)
    return ended(solution(), history, reason or "breakdown", error, used)


@dataclass(frozen=True)
class System:
    """``R K C``, for the diagonal R and C that equilibrate K, and its approximate inverse. Both act on one flat row."""

    K: Operator
    M: ApproximateInverse

    @property
    def rows(self) -> NDArray | float:
        return 1.0 if self.M.row_scales is None else self.M.row_scales.ravel()

    @property
    def columns(self) -> NDArray | float:
        return 1.0 if self.M.column_scales is None else self.M.column_scales.ravel()

    def multiply(self, z: NDArray) -> NDArray:
        if self.M.row_scales is None:
            return self.K.apply_flat(z)
        return self.rows * self.K.apply_flat(self.columns * z)

    def precondition(self, r: NDArray) -> NDArray:
        return flatten(self.M.solve_scaled(r.reshape(1, *self.M.dims)))

    def is_symmetric(self) -> bool:
        z = generator().standard_normal((1, self.K.shape[1]))
        image = self.multiply(z)
        transposed = self.columns * self.K.apply_flat(self.rows * z, adjoint=True)
        return bool(norm(transposed - image) <= ROUNDINGS * np.finfo(self.K.dtype).eps * norm(image))

    def steps(self, z: NDArray, r: NDArray) -> Iterator[bool]:
        """Improve z and its residual in place, until no direction is left.

        One step is enough for an exact M. Then CG goes on if K is symmetric, and where that fails the generalised
        conjugate residual method (GCR) of Eisenstat, Elman and Schultz (1983).
        """
        yield from _conjugate_residuals(self.multiply, self.precondition, z, r, 1)
        if self.is_symmetric():
            for alpha, direction in conjugate_gradients(lambda d: (self.multiply(d), d), self.precondition, r, 0.0):
                z += alpha * direction
                yield True
        before = math.inf
        while norm(r) < _STAGNATION * before:
            before = norm(r)
            yield from _conjugate_residuals(self.multiply, self.precondition, z, r, _RESTART)

    def solve(self, b: NDArray, residual: float) -> NDArray | None:
        """Return a z that leaves at most this residual; or None, if K shows as singular or the steps run out."""
        z = np.zeros_like(b)
        r = b.copy()
        with np.errstate(all="ignore"):
            for _ in itertools.islice(self.steps(z, r), _SEARCH_STEPS):
                if not self.M.scaled_norm * norm(z) < SINGULAR * np.abs(b).max():
                    break
                if norm(r) < residual:
                    return z
        return None


def _known_gains(system: System, controls: Controls) -> tuple[float, float] | None:
    return controls.set_up(("gain", system.M), lambda: _gains(system))


def _gains(system: System) -> tuple[float, float] | None:
    """Return by how much a residual may be magnified in z and in x; or None if K is singular.

    They come from a solve for a white vector, which cannot converge if K is singular, whatever M makes of it.
    """
    white = generator(4).standard_normal((1, system.K.shape[0])).astype(np.result_type(system.K.dtype, np.float64))
    z = system.solve(white, _SEARCH_RESIDUAL)
    if z is None:
        return None
    # A white vector may hold little of a null vector, so a large z is looked at again by the power method.
    if system.M.scaled_norm * norm(z) > math.sqrt(SINGULAR) and not system.M.condition < SINGULAR:
        return None
    return _MARGIN * norm(z), _MARGIN * norm(system.columns * z)


Product = Callable[[NDArray], NDArray]


def _conjugate_residuals(K: Product, M: Product, x: NDArray, r: NDArray, count: int) -> Iterator[bool]:
    """Take up to `count` steps of GCR, updating x and r in place. In exact arithmetic they are those of GMRES.

    SciPy's `gmres` cannot replace it. That forms x only at a restart, and between restarts reports only the norm of a
    left-preconditioned residual. The callback, the history and the stopping test need x and r after every step. Our
    `Gmres` also forms x only at the end, and it is real and never restarts.
    """
    directions, images = np.empty((2, count, x.size), x.dtype)
    for step in range(count):
        direction = M(r)[0]
        image = K(direction[None])[0]
        coefficients = (images[:step] @ image.conj()).conj()
        image = image - coefficients @ images[:step]
        size = norm(image)
        if not size > 0:
            return
        directions[step] = (direction - coefficients @ directions[:step]) / size
        images[step] = image / size
        alpha = np.vdot(images[step], r)
        x += alpha * directions[step]
        r -= alpha * images[step]
        yield True
