"""Running the capacitance matrix method for one image."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.memory import check_room
from kronprec._util.threads import add, by_rows, norm
from kronprec.operators.base import describe, product
from kronprec.operators.blur import BlurOperator
from kronprec.solvers.capacitance.limits import allows_mixed_precision, edges_memory, relative_damp, shared_weight
from kronprec.solvers.capacitance.schur import EdgeSolver, FixedEdgeSolver, FreeEdgeSolver
from kronprec.solvers.capacitance.strips import Ending
from kronprec.solvers.problem import Controls, InverseProblem
from kronprec.solvers.result import Reason, Result, usage
from kronprec.solvers.stopping import DEFAULT_MAXITER, DEFAULT_RTOL, Contrast, StepSizeTest, variation

#: The fraction of each tolerance that is aimed at, which leaves the rest for rounding and for estimates that are low.
_AIM = 0.7
#: A product in single precision is safe from overflow and underflow if ‖K‖ is within this factor of 1.
_SINGLE_RANGE = 1e8
#: Is shown each x. It ends the run by returning True.
Watch = Callable[[NDArray], bool] | None


class Attempt(NamedTuple):
    """One run, in one precision."""

    x: NDArray
    iterations: int
    ending: Ending
    dtype: type
    #: How far x may be from the solution, on the solver's scale.
    distance: float
    #: The bytes that it was expected to take, and that GMRES's basis then added.
    memory: float


def run_edges(problem: InverseProblem, controls: Controls) -> Result:
    """Solve for one b. The first division counts as an iteration.

    Unless the step-size test alone is asked for, K itself checks the residual.
    """
    rtol = DEFAULT_RTOL if controls.rtol is None else controls.rtol
    maxiter = DEFAULT_MAXITER if controls.maxiter is None else controls.maxiter
    job = EdgeJob.of(problem, replace(controls, rtol=rtol, maxiter=maxiter))
    x, iterations, ending, dtype, distance, memory = job.solve(job.observer())
    error = distance / job.error_scale(x)
    converged = ending == "converged" and error <= (controls.xtol or math.inf)
    if converged and not controls.image_tolerance:
        converged = job.residuals(x, dtype, job.level if controls.xtol else 0.0)[1] <= rtol

    @cache
    def history() -> tuple[NDArray, NDArray]:
        """Solve again, and measure each iterate."""
        rows = [job.residuals(job.start)]
        silent = replace(job, controls=replace(job.controls, progress=None))

        def measure(x: NDArray) -> bool:
            rows.append(job.residuals(x))
            return ending == "callback" and len(rows) > iterations

        silent.solve(measure)
        norms, normals = np.transpose(rows)[..., None]
        return norms, normals

    reason: Reason = "rtol"
    if ending == "callback":
        reason = "callback"
    elif not converged:
        reason = "maxiter" if iterations == maxiter else "breakdown"
    used = usage(memory=memory - edges_memory(problem, controls))
    x = x.astype(problem.dtype, copy=False)
    known = error if math.isfinite(error) else None
    return Result(x[None], iterations, converged, reason, known, used, history)


@dataclass(frozen=True)
class EdgeJob:
    """One image's solve. It finds the step from a first guess or a constant, with K, b and their weight scaled to 1."""

    problem: InverseProblem
    controls: Controls
    K: BlurOperator
    contrast: Contrast
    _references: dict[float, float] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: InverseProblem, controls: Controls) -> "EdgeJob":
        K = problem.N.exact_blur
        b = problem.B[0]
        assert K is not None
        if problem.normal_rhs is not None:
            peak = float(np.abs(problem.normal_rhs).max()) / K.norm / shared_weight(problem.weights)
            return cls(problem, controls, K, Contrast(0.0, peak or 1.0, 0.0))
        contrast = (
            controls.image_tolerance.contrast
            if controls.image_tolerance
            else Contrast.of(b, float(b.min()), float(b.max()))
        )
        return cls(problem, controls, K, contrast)

    @property
    def scale(self) -> float:
        return self.contrast.scale

    @property
    def start(self) -> NDArray:
        return np.zeros(self.K.dims) if self.controls.x0 is None else self.controls.x0[0]

    @cached_property
    def level(self) -> float:
        """The constant that is taken out of b."""
        return self.contrast.mean if self.problem.ignores_level and self.problem.gain else 0.0

    @cached_property
    def deviation(self) -> float:
        """That of b over the scale, without the rim that the zero boundary darkens."""
        b = self.problem.B[0][tuple(slice(axis.before, axis.size - axis.after) for axis in self.K.axes)]
        if self.K.boundary != "zero" or not b.size or not self.contrast.deviation:
            return self.contrast.deviation
        inside = Contrast.of(b, float(b.min()), float(b.max()))
        return inside.deviation * inside.scale / self.scale or self.contrast.deviation

    @cached_property
    def damp(self) -> float:
        return relative_damp(self.problem)

    @cached_property
    def _seen(self) -> NDArray | bool:
        return True if self.problem.weights is None else self.problem.weights > 0

    def error_scale(self, x: NDArray) -> float:
        """Return what x's error is measured against. Under the step-size test, b's variation replaces its own."""
        if self.controls.image_tolerance:
            return math.sqrt(self.problem.B.size) * self.contrast.deviation or 1.0
        x = self._scaled(x, np.float64, self.K.norm)
        return variation(x) if self.problem.normal_rhs is None else norm(x) or 1.0

    def solve(self, watch: Watch) -> Attempt:
        """Start again in double precision if single stalls. CG does so only near its goal, where PCGLS can finish."""
        controls = self.controls
        spent = 0
        condition = 0.0
        if controls.xtol and self.deviation:  # The rounding of a level that stays in b is to be lost in x's error.
            condition = abs(self.contrast.mean - self.level) / self.scale / self.deviation / self.damp / controls.xtol
        if allows_mixed_precision(self.problem, controls, condition):
            first = self._run(np.float32, controls.maxiter, watch)
            if first.ending != "rounding" or (self.K.boundary == "unknown" and not controls.image_tolerance):
                return first
            spent = first.iterations
            del first
        second = self._run(np.float64, (controls.maxiter or 0) - spent, watch)
        return second._replace(iterations=spent + second.iterations)

    def _run(self, dtype: type, maxiter: int | None, watch: Watch) -> Attempt:
        K = self.K
        controls = self.controls
        gradient = self.problem.N.penalty.name == "gradient"
        memory = edges_memory(self.problem, controls, mixed_precision=dtype is np.float32)

        def build() -> EdgeSolver:
            if memory > edges_memory(self.problem, controls):  # The plan has asked for less, in single precision.
                what = f"Solving for {describe(K.dims)} unknowns in {np.dtype(dtype)}"
                check_room(what, memory, "raise damp, crop the PSF, or solve in smaller pieces")
            return (FreeEdgeSolver if K.boundary == "unknown" else FixedEdgeSolver)(K, self.damp, gradient, dtype)

        solver = controls.set_up((K, self.damp, gradient, dtype), build)
        missing = None if np.all(self._seen) else solver.missing(~np.asarray(self._seen))
        step_test = StepSizeTest(math.inf)
        view = controls.image_tolerance.view if controls.image_tolerance else None
        goal = 0.0 if view else _AIM * (controls.rtol or 0) * self._reference(self.level if controls.xtol else 0.0)
        # Under the identity, x's error is at most the normal residual over damp². GMRES does not know that residual,
        # but each of its cycles moves x by nearly all of the error.
        floor = self.damp**2 if K.boundary == "unknown" and not (gradient or view) else 0.0

        iterates = solver.solve(self._inputs(solver), missing, step_test, view, goal)
        iterations = 0
        ending: Ending = "maxiter"
        residual = math.inf
        while iterations != maxiter:
            try:
                iterate = next(iterates)
            except StopIteration as end:
                ending = end.value
                break
            iterations += 1
            residual = math.inf
            if iterations == 1:
                step_test.allowed = self._allowed(iterate.spectrum, solver.grid)
                if floor:
                    goal = min(goal, floor * step_test.allowed)
            if watch and watch(self._image(solver, iterate.spectrum.copy())):
                ending = "callback"
                break
            if controls.progress:
                controls.progress(step_test.progress)
            # The residual costs half a step, so it is not looked at while the steps are long.
            may_start_converged = floor and iterations == 1 and controls.x0 is not None
            if step_test.remaining <= step_test.allowed or may_start_converged:
                if not view:
                    residual = iterate.normal_residual()
                if view or residual <= goal:
                    ending = "converged"
                    break
        iterates.close()
        distance = residual / floor if floor and residual <= goal else step_test.remaining
        if ending == "converged" and distance == math.inf:  # Nothing was left to iterate on.
            distance = iterate.normal_residual() / self.damp**2
        rounding = float(np.finfo(dtype).eps) * fourier.norm(iterate.spectrum, solver.grid)
        x = self._image(solver, iterate.spectrum)
        return Attempt(x, iterations, ending, dtype, max(distance, rounding), memory + iterate.basis_bytes())

    def _allowed(self, first: NDArray, grid: Shape) -> float:
        """Return how far from the solution x may stay, given its first spectrum. It should vary as much as b does."""
        image_tolerance = self.controls.image_tolerance
        xtol = self.controls.xtol
        if image_tolerance:
            return image_tolerance.distance / self.scale * self.K.norm
        if xtol and self.problem.normal_rhs is not None:
            return _AIM * xtol * fourier.norm(first, grid)
        if xtol and self.deviation:
            return _AIM * xtol * math.sqrt(self.problem.B.size) * self.deviation
        return math.inf

    def observer(self) -> Watch:
        """Return what tells the callback and the monitor of each x."""
        counts = itertools.count(1)
        controls = self.controls

        def watch(x: NDArray) -> bool:
            if controls.monitor:
                controls.monitor(next(counts), *self.residuals(x))
            return controls.stops_at(lambda: x[None].astype(self.problem.dtype))

        if controls.monitor:
            controls.monitor(0, *self.residuals(self.start))
        return watch if controls.monitor or controls.callback else None

    def residuals(self, x: NDArray, dtype: DTypeLike = np.float64, level: float = 0.0) -> tuple[float, float]:
        """Return the residual's norm, and the normal residual over that of the constant x which gives this `level`.

        Single precision adds about 1e-7 to the second.
        """
        R, rest = self._residual_parts(x, dtype, level)
        S = product(self.K, R, adjoint=True)
        add(S, rest, self.K.norm)
        weight = math.sqrt(shared_weight(self.problem.weights))
        return self.scale * weight * norm(R), norm(S) / self.K.norm / self._reference(level)

    def _residual_parts(self, x: NDArray, dtype: DTypeLike, level: float = 0.0) -> tuple[NDArray, NDArray]:
        """Return ``b − Kx`` where it was measured, and the rest of the normal residual."""
        X = self._scaled(x, dtype, self.K.norm, self._constant(level))
        R = self._scaled(self.problem.B[0], dtype, 1.0, level)
        add(R, product(self.K, X), -1 / self.K.norm)
        rest = self.problem.N.penalty.gram(X[None])[0]
        rest *= -(self.damp**2)
        if self.problem.normal_rhs is not None:
            rest += self._normal_rhs(dtype)
        if self._seen is not True:
            R = R * self._seen
        return R, rest

    def _constant(self, level: float) -> float:
        """Return the constant x that K takes to this level."""
        return level / self.K.kernel.sum() if level else 0.0

    def _normal_rhs(self, dtype: DTypeLike) -> NDArray:
        assert self.problem.normal_rhs is not None
        return self._scaled(self.problem.normal_rhs[0], dtype, 1 / self.K.norm / shared_weight(self.problem.weights))

    def _reference(self, level: float) -> float:
        """Return the norm of the right-hand side, with a level taken out of b. A few digits of it are enough."""
        if level not in self._references:
            self._references[level] = self._rhs_norm(level)
        return self._references[level] or 1.0

    def _rhs_norm(self, level: float) -> float:
        if self.problem.normal_rhs is not None:
            return norm(self._normal_rhs(np.float64))
        dtype = np.float32 if 1 / _SINGLE_RANGE < self.K.norm < _SINGLE_RANGE else np.float64
        data = self._scaled(self.problem.B[0], dtype, 1.0, level)
        if self._seen is not True:
            data = data * self._seen
        return norm(product(self.K, data, adjoint=True)) / self.K.norm

    def _scaled(
        self, image: NDArray, dtype: DTypeLike, factor: float = 1.0, level: float = 0.0, out: NDArray | None = None
    ) -> NDArray:
        """Return ``factor · (image − level)`` over the scale, with no temporary array of its size."""

        def write(block: NDArray, out: NDArray) -> None:
            if level:
                block = block - np.float64(level)
            np.multiply(block, np.float64(factor / self.scale), out=out, casting="same_kind")

        if out is None:
            out = np.empty(image.shape, dtype)
        by_rows(write, image, out)
        return out

    def _inputs(self, solver: EdgeSolver) -> list[NDArray | None]:
        """Return the data on the solver's grid, with a guess beyond the image, and the extra right-hand side."""
        b = self.problem.B[0]
        data = np.empty(solver.grid, solver.dtype)
        image = data[tuple(map(slice, b.shape))]
        normal_rhs = None
        if self.controls.x0 is not None:
            residual, normal_rhs = self._residual_parts(self.start, np.float64)
            image[...] = residual
            del residual
        else:
            self._scaled(b, solver.dtype, 1.0, self.level, image)
            if self.problem.normal_rhs is not None:
                normal_rhs = self._normal_rhs(solver.dtype)
        _extend_periodically(data, b.shape)
        return [data, None if normal_rhs is None else normal_rhs.astype(solver.dtype, copy=False)]

    def _image(self, solver: EdgeSolver, spectrum: NDArray) -> NDArray:
        """Return x in the data's units, overwriting its spectrum."""
        origin = self._constant(self.level) if self.controls.x0 is None else self.start

        def write(scene: NDArray, origin: NDArray, out: NDArray) -> None:
            np.multiply(scene, self.scale / self.K.norm, out=out, dtype=out.dtype)
            out += origin

        scene = solver.scene(spectrum)
        x = np.empty(self.K.dims)
        by_rows(write, scene, np.broadcast_to(origin, self.K.dims), x)
        return x


def _extend_periodically(data: NDArray, shape: Shape) -> None:
    """Fill the grid `data` beyond the image at its origin, by straight lines from each edge round to the opposite."""
    for axis in reversed(range(data.ndim)):
        lines = np.moveaxis(data[tuple(map(slice, shape[:axis]))], axis, 0)
        size = shape[axis]
        ramp = np.linspace(0, 1, len(lines) - size + 2, dtype=data.dtype)[1:-1].reshape(-1, *[1] * (data.ndim - 1))
        lines[size:] = lines[size - 1] + ramp * (lines[0] - lines[size - 1])
