"""Solving for frames and tiles, with one set-up for all that share a shape, a PSF and a damp."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._threads import by_rows, inner
from kronprec.blur.operator import Blur, BlurOperator
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.choice import preconditioner
from kronprec.priors.minimize import minimize
from kronprec.priors.task import Controls, Task
from kronprec.priors.weight import Strength
from kronprec.restore.frame import Frame
from kronprec.restore.limits import check_memory
from kronprec.restore.model import Model
from kronprec.restore.psf import Optics
from kronprec.solvers.edges import EdgeSolver, bridge
from kronprec.solvers.missing import filled
from kronprec.solvers.pcgls import Result
from kronprec.solvers.settling import Settling
from kronprec.structure.penalty import Differences

#: The distance from the converged image at which to stop, as a share of the image's norm. The aim is 1e-3, and the
#: estimate of the distance can be low by half.
_SETTLED = 6e-4
#: Up to this many pixels a solve takes milliseconds, and goes a hundred times closer.
_SMALL = 80**2
#: Single precision holds the edges' matrices down to this damp. Below the second, only PCGLS copes.
_SINGLE_DAMP, _EDGE_DAMP = 4e-3, 1e-5
_MOST_ITERATIONS = 3000
_SETUP_LOCK = threading.Lock()

#: Is told the share of the work that is done.
Progress = Callable[[float], None]


@dataclass(frozen=True, eq=False)
class Solved:
    """The outcome for one frame. `result` has the scene with its margin, and the histories, if they were asked for."""

    damp: float
    iterations: int
    converged: bool
    result: Result | None


@dataclass(frozen=True, eq=False)
class Restorer:
    """Applies one model. Threads may share it."""

    model: Model
    #: Set-ups are kept for this many shapes, PSFs and damps: by default nine shapes of tile, for a few channels.
    kept: int = 32
    _setups: dict[Any, Any] = field(default_factory=dict)

    def _cached(self, key: Any, build: Callable[[], Any]) -> Any:
        with _SETUP_LOCK:
            if key not in self._setups:
                while len(self._setups) >= self.kept:
                    del self._setups[next(iter(self._setups))]
                self._setups[key] = build()
            self._setups[key] = self._setups.pop(key)  # The last to be dropped.
            return self._setups[key]

    def blur(self, optics: Optics, shape: Shape) -> Blur:
        return self._cached((optics, shape), lambda: optics.blur(shape, self.model.boundary))

    def preconditioner(self, optics: Optics, shape: Shape, damp: float) -> Preconditioner:
        """Return that of the quadratic problem, with no pixel missing."""
        K = self.blur(optics, shape)
        regularizer = self.model.objective.smoothing(K)
        return self._cached((optics, shape, damp), lambda: preconditioner(K, damp, regularizer=regularizer))

    def check_memory(self, optics: Optics, shape: Shape, weighted: bool, output: float = 0.0) -> None:
        """Refuse a frame that could not be solved even at a damp that allows single precision."""
        each = _edge_bytes(len(shape), np.float32) if self._on_edges(optics) and not weighted else 200
        check_memory(shape, optics.psf.shape, self.model.boundary, each, output)

    def _on_edges(self, optics: Optics) -> bool:
        objective = self.model.objective
        plain = objective.quadratic and objective.name in ("gradient", "identity")
        return plain and self.model.boundary == "unknown" and optics.grid is None

    def restore(
        self,
        frame: Frame,
        strength: Strength | float,
        out: NDArray,
        full: bool = False,
        progress: Progress | None = None,
    ) -> Solved:
        """Write the restored frame to `out`, given the damp or what the data says of it."""
        objective, weights = self.model.objective, frame.weights
        K = self.blur(frame.optics, frame.pixels.shape)
        pixels = frame.pixels if frame.missing is None else filled(frame.pixels, frame.missing)
        pixels = pixels - frame.background if np.any(frame.background) and not objective.poisson else pixels
        # A constant passes through the blur and costs no differences, so the solver need see only the contrast.
        mean, contrast, scale = _statistics(pixels, frame)
        movable = objective.name in ("gradient", "laplacian") and objective.quadratic and isinstance(K, BlurOperator)
        level = mean if movable and self.model.boundary != "zero" else 0.0
        # The norm stands for the image only as far as it is no mere offset.
        norm = math.sqrt(pixels.size) * min(math.hypot(mean / scale, contrast), 3 * contrast or 1.0)
        allowed = _SETTLED * norm * (0.01 if pixels.size <= _SMALL else 1)

        damp = strength.quadratic if isinstance(strength, Strength) else strength
        uniform = 1.0 if weights is None else _uniform(weights)
        solved = None
        if self._on_edges(frame.optics) and uniform and damp / math.sqrt(uniform) >= _EDGE_DAMP:
            assert isinstance(K, BlurOperator)
            job = EdgeJob(self, frame, K, damp / math.sqrt(uniform), level, scale)
            solved = replace(job.run(pixels, allowed, out, full, progress), damp=damp)
        else:
            if frame.missing is not None:
                weights = ~frame.missing * (1.0 if weights is None else weights)
            shared = (
                self.preconditioner(frame.optics, K.dimsd, damp) if objective.quadratic and weights is None else None
            )
            background = frame.background if objective.poisson else 0.0
            b = pixels.astype(np.float64, copy=False)
            task = Task(K, b - level if level else b, weights, objective.on(K, background), shared)
            controls = Controls(maxiter=_MOST_ITERATIONS, settled=(allowed * scale, K.view), progress=progress)
            result, damp = minimize(task, strength, controls)
            np.add(result.x[K.view], level, out=out, casting="same_kind")
            solved = Solved(
                damp, result.iterations, result.converged, replace(result, x=result.x + level) if full else None
            )
        if frame.margin is not None:
            out[frame.margin] = 0
        objective.confine(out)
        return solved

    def edge_solver(self, optics: Optics, K: BlurOperator, damp: float, dtype: type) -> EdgeSolver:
        def build() -> EdgeSolver:
            check_memory(K.dimsd, K.psf.shape, "unknown", _edge_bytes(len(K.dims), dtype))
            return EdgeSolver(K, damp, self.model.objective.name == "gradient", dtype)

        return self._cached((optics, K.dimsd, damp, dtype), build)


@dataclass(frozen=True)
class EdgeJob:
    """One frame's solve on the edges, for the data ``(pixels − level) / scale``."""

    restorer: Restorer
    frame: Frame
    K: BlurOperator
    damp: float
    level: float
    scale: float

    def run(self, pixels: NDArray, allowed: float, out: NDArray, full: bool, progress: Progress | None) -> Solved:
        single = self.damp >= _SINGLE_DAMP and pixels.size > _SMALL
        for dtype in (np.float32, np.float64)[not single :]:  # Rounding can stall the first.
            solver = self.restorer.edge_solver(self.frame.optics, self.K, self.damp, dtype)
            gaps = None if self.frame.missing is None else solver.gaps(self.frame.missing)
            settling, history = Settling(allowed), list[tuple[float, float]]()
            measure = self._measure(pixels, solver, history) if full else None

            def watch(x: NDArray, settling: Settling = settling, measure: Any = measure) -> None:
                if progress:
                    progress(settling.progress)
                if measure:
                    measure(x)

            outcome = solver.solve([self._padded(pixels, solver)], gaps, settling, _MOST_ITERATIONS, watch)
            if outcome.converged or outcome.iterations == _MOST_ITERATIONS:
                break
        by_rows(self._write, outcome.x[self.K.view], out)
        result = None
        if full:
            scene = np.empty(self.K.dims)
            self._write(outcome.x, scene)
            reason = (
                "rtol" if outcome.converged else "maxiter" if outcome.iterations == _MOST_ITERATIONS else "breakdown"
            )
            result = Result(scene, outcome.iterations, outcome.converged, reason, *np.transpose(history))
        return Solved(self.damp, outcome.iterations, outcome.converged, result)

    def _write(self, x: NDArray, out: NDArray) -> None:
        np.multiply(x, self.scale, out=out, dtype=out.dtype, casting="same_kind")
        out += self.level

    def _padded(self, pixels: NDArray, solver: EdgeSolver) -> NDArray:
        data = np.empty(solver.grid, solver.dtype)
        corner = data[tuple(map(slice, pixels.shape))]
        by_rows(lambda a, b: np.divide(a - self.level, self.scale, out=b, casting="same_kind"), pixels, corner)
        bridge(data, pixels.shape)
        return data

    def _measure(self, pixels: NDArray, solver: EdgeSolver, history: list[Any]) -> Callable[[NDArray], None]:
        """Return what records the histories of `pcgls`, which this solve does not need for itself."""
        K, L = self.K, Differences(self.K.dims, int(solver.gradient))
        seen = True if self.frame.missing is None else ~self.frame.missing
        b = (seen * (pixels - self.level) / self.scale).astype(solver.dtype)[None]
        reference = _norm(K.apply_real(b, adjoint=True)) or 1.0

        def measure(spectrum: NDArray) -> None:
            x = solver.scene(spectrum.copy())
            residual = b - seen * K.apply_real(x[None])
            normal = K.apply_real(residual, adjoint=True) - self.damp**2 * L.gram(x[None])
            history.append((self.scale * _norm(residual), _norm(normal) / reference))

        return measure


def _norm(x: NDArray) -> float:
    return math.sqrt(inner(x, x))


def _edge_bytes(axes: int, dtype: type) -> float:
    """Return the measured peak of the solve on the edges, for each pixel of its grid."""
    return (11 if axes < 3 else 17) * np.dtype(dtype).itemsize


def _uniform(weights: NDArray) -> float:
    """Return the weight that all measured pixels share, or 0."""
    top = float(weights.max())
    return top if np.all((weights == top) | (weights == 0)) else 0.0


def _statistics(pixels: NDArray, frame: Frame) -> tuple[float, float, float]:
    """Return the mean, the deviation over the scale, and a scale for the contrast whose square cannot overflow."""
    scale, middle = (frame.top - frame.low) or frame.peak or 1.0, frame.low / 2 + frame.top / 2

    def moments(block: NDArray) -> tuple[float, float]:
        centred = (block - middle) / scale
        return float(centred.sum(dtype=np.float64)), inner(centred, centred)

    first, second = np.sum(by_rows(moments, pixels), axis=0) / pixels.size
    return middle + scale * float(first), math.sqrt(max(second - first**2, 0)), scale
