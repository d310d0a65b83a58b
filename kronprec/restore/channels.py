"""Restoring an image that is in memory, channel by channel."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._threads import THREADED_SIZE, each
from kronprec.blur.resampling import aligned
from kronprec.priors.objective import check_weights
from kronprec.priors.weight import Strength
from kronprec.restore import damps
from kronprec.restore.frame import Frame, pixel_notes
from kronprec.restore.model import Model, broadcast
from kronprec.restore.restorer import Progress, Restorer, Solved
from kronprec.solvers.pcgls import Result, joined


@dataclass(frozen=True, eq=False)
class Restored:
    """The image, each channel's outcome, and what was found in the data."""

    image: NDArray
    channels: list[Solved]
    notes: list[str]
    #: What the data said of each channel, unless a damp was given.
    strengths: list[Strength]

    @property
    def damps(self) -> tuple[float, ...]:
        return tuple(solved.damp for solved in self.channels)

    @property
    def iterations(self) -> int:
        return max(solved.iterations for solved in self.channels)

    def result(self, model: Model) -> Result:
        """Return the channels' results as one, with any channels on its trailing axis, and their margins made alike."""
        results = [solved.result for solved in self.channels if solved.result]
        if len(model.psfs) > 1 and model.boundary == "unknown":
            origins = [tuple(np.subtract(optics.psf.shape, optics.center) - 1) for optics in model.psfs]
            scenes = aligned([result.x for result in results], origins, "edge")[0]
            results = [replace(result, x=x) for result, x in zip(results, scenes, strict=True)]
        return results[0] if model.channel_axis is None else joined(results)


def restore(
    restorer: Restorer,
    image: NDArray,
    weights: Any = None,
    full: bool = False,
    progress: Progress | None = None,
    previous: Restored | None = None,
) -> Restored:
    """Restore a floating-point image. In a time series, a channel keeps its `previous` damp while that suits it."""
    model = restorer.model
    stack = model.frames(image)
    count = len(stack)
    for optics in model.psfs:
        restorer.check_memory(optics, stack.shape[1:], weights is not None, image.nbytes)
    weights = (
        [None] * count
        if weights is None
        else _scaled(broadcast("weights", check_weights(weights), image.shape, model), stack)
    )
    background = model.objective.background
    backgrounds = (
        broadcast("background", background, image.shape, model) if np.ndim(background) else [background] * count
    )
    # Large frames keep the cores busy one at a time, in less memory.
    shared = image.size if stack[0].size < THREADED_SIZE and model.objective.name != "custom" else 0

    def examine(channel: int) -> tuple[Frame, damps.Sample]:
        frame = Frame.read(stack[channel], weights[channel], backgrounds[channel], model.optics(channel))
        if frame.empty:
            where = "" if model.channel_axis is None else f" in channel {channel}"
            raise ValueError(f"image has no valid pixel{where}: all are NaN, masked or of weight 0.")
        model.objective.check_counts("image", frame.low)
        frame = frame.repaired() if model.repair else frame
        sample = damps.sample(model, frame)
        assert sample is not None
        return frame, sample

    frames, samples = zip(*each(examine, range(count), shared), strict=True)
    strengths = damps.strengths([[sample] for sample in samples]) if model.damp is None else []
    strengths = damps.steadied(strengths, previous.strengths) if previous else strengths
    restored, shares = np.empty(image.shape, image.dtype), np.zeros(count)

    def solve(channel: int) -> Solved:
        def report(share: float) -> None:
            shares[channel] = max(shares[channel], share)
            if progress:
                progress(float(shares.mean()))

        strength = strengths[channel] if model.damp is None else model.damp
        solved = restorer.restore(frames[channel], strength, model.frames(restored)[channel], full, report)
        report(1.0)
        return solved

    notes = pixel_notes(sum((frame.found for frame in frames), Counter[str]()), "the image's")
    notes += damps.notes(model, samples)
    return Restored(restored, each(solve, range(count), shared), notes, strengths)


def _scaled(weights: NDArray, stack: NDArray) -> NDArray:
    """Return the weights over their mean on the measured pixels."""
    weights = weights / weights.max().astype(np.float64)
    measured = (weights > 0) & ~np.isnan(stack)
    return weights / (weights[measured].mean() if measured.any() else 1.0)


def unconverged(solved: Solved) -> str:
    """Say that a solve ran out of iterations."""
    return f"deblur did not converge in {solved.iterations} iterations at damp={solved.damp:.3g}; raise damp."
