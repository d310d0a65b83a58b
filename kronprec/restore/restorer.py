"""One blur model and one damp, applied to any number of frames or tiles."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._operator import Layout, Operator
from kronprec.blur.operator import BlurOperator
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.choice import preconditioner
from kronprec.restore.missing import Observed, filled, with_holes
from kronprec.restore.model import Model
from kronprec.solvers.pcgls import DEFAULT_MAXITER, ConvergenceWarning, Result, iterate
from kronprec.solvers.problem import Problem

RTOL = 1e-6
#: Frames are solved together up to this many pixels, which bounds the solver's memory.
_BATCH_PIXELS = 2**21
_SETUP_LOCK = threading.Lock()

#: Is told the share of the work that is done.
Progress = Callable[[float], None]


@dataclass(frozen=True, eq=False)
class Restorer:
    """Solves for frames, keeping one blur and one preconditioner for each shape that it meets."""

    model: Model
    damp: float
    _setups: dict[Shape, tuple[BlurOperator, Preconditioner]] = field(default_factory=dict)

    def setup(self, shape: Shape, count: int = 1) -> tuple[BlurOperator, Preconditioner]:
        """Return the blur and the preconditioner for `count` frames of this shape."""
        with _SETUP_LOCK:
            if shape not in self._setups:
                K = self.model.blur(shape)
                self._setups[shape] = K, preconditioner(K, self.damp, regularizer=self.model.regularizer, n_rhs=count)
            return self._setups[shape]

    def restore(self, frames: NDArray, progress: Progress | None = None) -> tuple[NDArray, Result]:
        """Return the restored stack, and the solver's result with the frames on its trailing axis."""
        K, P = self.setup(frames.shape[1:], len(frames))
        results, order = [], list[int]()

        def monitor(iteration: int, residual: float, normal: float) -> None:
            if progress is not None:
                reached = math.log(min(max(normal, RTOL), 1)) / math.log(RTOL)
                progress((len(order) + reached * len(members)) / len(frames))

        for members in _batches(frames):
            results.append(self._solve(K, P, frames[members].astype(np.float64, copy=False), monitor))
            order += members
        result = _merged(results, np.argsort(order))
        if not result.converged:
            message = f"deblur did not converge in {result.iterations} iterations at damp={self.damp:.3g}; raise damp."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return np.moveaxis(K.crop(result.x), -1, 0).astype(frames.dtype, copy=False), result

    def _solve(self, K: BlurOperator, P: Preconditioner, B: NDArray, monitor: Callable[..., None]) -> Result:
        """Solve for frames that miss the same pixels. `B` is overwritten."""
        # A constant passes through the blur and costs no gradient. Without it, the tolerance refers to the contrast.
        level = np.zeros(len(B))
        if self.model.regularizer == "gradient" and self.model.boundary != "zero":
            level = np.array([np.nanmean(frame) for frame in B])
        B -= level.reshape(-1, *[1] * (B.ndim - 1))

        def problem(A: Operator, data: NDArray, P: Preconditioner) -> Problem:
            return Problem(A, data, Layout(flat=False, batch=True), P, self.damp, P.penalty)

        seen, start = ~np.isnan(B[0]), None
        A: Operator = K
        if not seen.all():  # Holes converge slowly, so start from the restoration of the image with them filled.
            guess = iterate(problem(K, np.array([filled(frame) for frame in B]), P), None, rtol=1e-3, maxiter=100)
            A, B, P, start = Observed(K, seen), np.nan_to_num(B), with_holes(P, K, seen), guess.x.reshape(-1, len(B)).T
        result = iterate(problem(A, B, P), start, rtol=RTOL, maxiter=DEFAULT_MAXITER, monitor=monitor)
        return replace(result, x=result.x + level)


def _batches(frames: NDArray) -> Iterator[list[int]]:
    """Yield the indices of frames that can be solved together."""
    groups: dict[bytes, list[int]] = {}
    for index, frame in enumerate(frames):
        groups.setdefault(np.packbits(np.isnan(frame)).tobytes(), []).append(index)
    size = max(1, _BATCH_PIXELS // frames[0].size)
    for group in groups.values():
        yield from (group[start : start + size] for start in range(0, len(group), size))


def _merged(results: list[Result], order: NDArray) -> Result:
    if len(results) == 1:
        return results[0]
    worst = max(results, key=lambda result: (not result.converged, result.iterations))
    iterations = max(result.iterations for result in results)

    def joined(histories: Iterator[NDArray]) -> NDArray:
        padded = [np.pad(rows, [(0, iterations + 1 - len(rows)), (0, 0)], "edge") for rows in histories]
        return np.hstack(padded)[:, order]

    return replace(
        worst,
        x=np.concatenate([result.x for result in results], axis=-1)[..., order],
        iterations=iterations,
        residual_norms=joined(result.residual_norms for result in results),
        normal_residuals=joined(result.normal_residuals for result in results),
    )
