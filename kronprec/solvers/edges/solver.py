"""When the solve on the edges applies, and running it for one image."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._checks import Shape
from kronprec._lazy import later
from kronprec._memory import check_room
from kronprec._operator import describe, product
from kronprec._precision import single_suffices
from kronprec._threads import add, by_rows, norm
from kronprec.blur.operator import BlurOperator
from kronprec.solvers.edges.forecast import repays_constraints
from kronprec.solvers.edges.schur import EdgeSolver
from kronprec.solvers.edges.strips import Ending
from kronprec.solvers.pcgls.solver import DEFAULT_MAXITER, DEFAULT_RTOL
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result
from kronprec.solvers.stopping import Contrast, Settling

#: Below this share of ‖K‖ as damp, the strips' matrices are lost in rounding and only PCGLS copes.
_LEAST_DAMP = 1e-5
#: By how much the strips magnify rounding. It allows single precision down to a damp of 0.004, below which CG was seen
#: to stall. GMRES finds that out for itself in a few steps, so it may try down to 0.0017.
_FREE_CONDITION, _FIXED_CONDITION = 80, 15
#: The share of each tolerance that is aimed at, which leaves the rest for rounding and for estimates that are low.
_AIM = 0.7


def suits_edges(problem: InverseProblem) -> bool:
    """Tell whether a quadratic problem can be solved on the edges."""
    N = problem.N
    if N.penalty.name not in ("identity", "gradient") or problem.dtype.kind == "c" or not N.damp:
        return False
    K = N.exact_blur
    if K is None or K.boundary == "periodic" or (N.penalty.name == "gradient" and not problem.passes_constants):
        return False
    weight = _shared_weight(problem.weights)
    if not weight > 0 or N.damp < _LEAST_DAMP * K.norm * math.sqrt(weight):
        return False
    whole = problem.weights is None or bool(problem.weights.all())
    return K.boundary == "unknown" or (
        whole and repays_constraints(problem.at(N.damp / math.sqrt(weight)).N, len(problem.B))
    )


def bytes_each(axes: int, dtype: DTypeLike) -> float:
    """Return the measured peak of memory, for each pixel of the grid."""
    return (11 if axes < 3 else 17) * np.dtype(dtype).itemsize


def run_edges(problem: InverseProblem, controls: Controls) -> Result:
    """Solve for one b. The first division counts as an iteration. Unless x has only to settle, K itself checks it."""
    K, b = problem.N.exact_blur, problem.B[0]
    assert K is not None
    contrast = controls.settled.contrast if controls.settled else Contrast.of(b, float(b.min()), float(b.max()))
    job = EdgeJob(problem, K, contrast)
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    controls = replace(controls, rtol=rtol, maxiter=maxiter)
    condition = (_FREE_CONDITION if K.boundary == "unknown" else _FIXED_CONDITION) / job.damp**2
    if controls.xtol and K.boundary != "unknown" and job.deviation:  # x's error is to be small beside b's contrast.
        hidden = abs(contrast.mean - job.level) / job.scale / job.deviation
        condition = max(condition, hidden / job.damp / controls.xtol)
    single = rtol >= DEFAULT_RTOL and single_suffices(b.size, condition, K.norm)

    def attempt(controls: Controls, watch: Callable[[NDArray], object] | None) -> tuple[NDArray, int, Ending, type]:
        """Start again in double precision if single stalls. CG does so only near its goal, where PCGLS can finish."""
        spent = 0
        if single:
            x, spent, ending = job.run(np.float32, controls, watch)
            if ending != "rounding" or (K.boundary == "unknown" and not controls.settled):
                return x, spent, ending, np.float32
            del x
        x, count, ending = job.run(np.float64, replace(controls, maxiter=maxiter - spent), watch)
        return x, spent + count, ending, np.float64

    x, iterations, ending, dtype = attempt(controls, job.observer(controls))
    converged = ending == "converged" and (bool(controls.settled) or job.residuals(x, dtype)[1] <= rtol)

    @cache
    def history() -> NDArray:
        """Solve again, and measure each iterate."""
        rows = [job.residuals(np.zeros(K.dims))]
        attempt(replace(controls, progress=None), lambda x: rows.append(job.residuals(x)))
        return np.transpose(rows)[..., None]

    reason: Reason = "rtol" if converged else "maxiter" if iterations == maxiter else "breakdown"
    x = x.astype(problem.dtype, copy=False)
    return Result(x[None], iterations, converged, reason, later(lambda: history()[0]), later(lambda: history()[1]))


@dataclass(frozen=True)
class EdgeJob:
    """One image's solve, which sees the data as ``(b − level) / scale``."""

    problem: InverseProblem
    K: BlurOperator
    contrast: Contrast

    @property
    def scale(self) -> float:
        return self.contrast.scale

    @cached_property
    def level(self) -> float:
        return self.contrast.mean if self.problem.ignores_level else 0.0

    @cached_property
    def deviation(self) -> float:
        """That of b over the scale, without the rim that the zero boundary darkens."""
        b = self.problem.B[0][tuple(slice(axis.before, axis.size - axis.after) for axis in self.K.axes)]
        if self.K.boundary != "zero" or not b.size:
            return self.contrast.deviation
        inside = Contrast.of(b, float(b.min()), float(b.max()))
        return inside.deviation * inside.scale / self.scale or self.contrast.deviation

    @cached_property
    def damp(self) -> float:
        """The damp beside a blur of norm 1, with no weight."""
        return self.problem.N.damp / self.K.norm / math.sqrt(_shared_weight(self.problem.weights))

    @cached_property
    def _seen(self) -> NDArray | bool:
        return True if self.problem.weights is None else self.problem.weights > 0

    @cached_property
    def _reference(self) -> float:
        """``‖Kᵀb‖`` over the scale. A few digits of it are enough."""
        data = self._scaled(self.problem.B[0], np.float32 if 1e-8 < self.K.norm < 1e8 else np.float64)
        return norm(product(self.K, data if self._seen is True else data * self._seen, adjoint=True)) or 1.0

    def run(
        self, dtype: type, controls: Controls, watch: Callable[[NDArray], object] | None
    ) -> tuple[NDArray, int, Ending]:
        """Return x, the iterations, and why they ended. `watch` is given each x."""
        K, gradient, settled = self.K, self.problem.N.penalty.name == "gradient", controls.settled

        def build() -> EdgeSolver:
            size = 1.05 * K.shape[1] * bytes_each(len(K.dims), dtype)
            check_room(f"Solving for a {describe(K.dims)} image", size, "crop the PSF, or solve in smaller pieces")
            return EdgeSolver(K, self.damp, gradient, dtype)

        solver = controls.set_up((K, self.damp, gradient, dtype), build)
        missing = None if np.all(self._seen) else solver.missing(~np.asarray(self._seen))
        settling = Settling(self._distance(controls))
        goal = 0.0 if settled else _AIM * (controls.rtol or 0) * self._reference / K.norm
        iterates = solver.solve([self._padded(solver)], missing, settling, settled.view if settled else None, goal)
        iterations, ending = 0, cast(Ending, "spent")
        while iterations != controls.maxiter:
            try:
                iterate = next(iterates)
            except StopIteration as end:
                ending = end.value
                break
            iterations += 1
            if watch:
                watch(self._image(solver, iterate.spectrum.copy()))
            if controls.progress:
                controls.progress(settling.progress)
            if settling.remaining <= settling.allowed and (settled or iterate.normal_residual() <= goal):
                ending = "converged"
                break
        iterates.close()
        return self._image(solver, iterate.spectrum), iterations, ending

    def _distance(self, controls: Controls) -> float:
        """Return how far from the solution x may stay, on the solver's scale, where x varies at least as b does."""
        if controls.settled:
            return controls.settled.distance / self.contrast.scale * self.K.norm
        if not (controls.xtol and self.deviation):
            return math.inf
        return _AIM * controls.xtol * (math.sqrt(self.problem.B.size) * self.deviation)

    def observer(self, controls: Controls) -> Callable[[NDArray], None] | None:
        """Return what tells the callback and the monitor of each x."""
        counts = itertools.count(1)

        def watch(x: NDArray) -> None:
            if controls.monitor:
                controls.monitor(next(counts), *self.residuals(x))
            if controls.callback:
                controls.callback(x[None].astype(self.problem.dtype))

        if controls.monitor:
            controls.monitor(0, *self.residuals(np.zeros(self.K.dims)))
        return watch if controls.monitor or controls.callback else None

    def residuals(self, x: NDArray, dtype: DTypeLike = np.float64) -> tuple[float, float]:
        """Return the residual's norm and the relative normal residual, by the user's own operator.

        Single precision adds about 1e-7 to the second.
        """
        N = self.problem.N
        dtype = dtype if N.K.single else np.float64
        X, R = self._scaled(x, dtype, self.K.norm), self._scaled(self.problem.B[0], dtype)
        add(R, product(N.K, X).reshape(R.shape), -1 / self.K.norm)
        R = R if self._seen is True else R * self._seen
        S = product(N.K, R, adjoint=True).reshape(X.shape)
        add(S, N.penalty.gram(X[None])[0], -(self.damp**2) * self.K.norm)
        return self.scale * math.sqrt(_shared_weight(self.problem.weights)) * norm(R), norm(S) / self._reference

    def _scaled(self, image: NDArray, dtype: DTypeLike, factor: float = 1.0) -> NDArray:
        out = np.empty(image.shape, dtype)
        by_rows(lambda a, b: np.multiply(a, np.float64(factor / self.scale), out=b, casting="same_kind"), image, out)
        return out

    def _padded(self, solver: EdgeSolver) -> NDArray:
        b, data = self.problem.B[0], np.empty(solver.grid, solver.dtype)
        corner = data[tuple(map(slice, b.shape))]
        by_rows(lambda a, out: np.divide(a - self.level, self.scale, out=out, casting="same_kind"), b, corner)
        _bridge(data, b.shape)
        return data

    def _image(self, solver: EdgeSolver, spectrum: NDArray) -> NDArray:
        """Return x in the data's units, overwriting its spectrum."""
        level = self.level and self.level / self.K.kernel.sum()

        def write(scene: NDArray, out: NDArray) -> None:
            np.multiply(scene, self.scale / self.K.norm, out=out, dtype=out.dtype)
            out += level

        by_rows(write, solver.scene(spectrum), x := np.empty(self.K.dims))
        return x


def _shared_weight(weights: NDArray | None) -> float:
    """Return the weight that all measured pixels share, or 0."""
    if weights is None or weights.dtype == bool:
        return 1.0
    top = float(weights.max())
    return top if np.all((weights == top) | (weights == 0)) else 0.0


def _bridge(data: NDArray, shape: Shape) -> None:
    """Fill the grid `data` beyond the image in its corner, by straight lines from each edge round to the opposite."""
    for axis in reversed(range(data.ndim)):
        lines = np.moveaxis(data[tuple(map(slice, shape[:axis]))], axis, 0)
        size = shape[axis]
        share = np.linspace(0, 1, len(lines) - size + 2, dtype=data.dtype)[1:-1].reshape(-1, *[1] * (data.ndim - 1))
        lines[size:] = lines[size - 1] + share * (lines[0] - lines[size - 1])
