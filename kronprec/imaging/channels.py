"""Restoring an image that is in memory, channel by channel."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util.inpainting import filled
from kronprec._util.threads import THREADED_SIZE, by_rows, each, workers
from kronprec.imaging import damps
from kronprec.imaging.containers import weight_notes
from kronprec.imaging.model import Model, broadcast
from kronprec.imaging.pedestals import shows_halo
from kronprec.imaging.point_sources import without_sources
from kronprec.imaging.psf.resampling import aligned
from kronprec.imaging.repairs.frame import Frame, pixel_notes
from kronprec.imaging.repairs.psf import pedestal_notes
from kronprec.imaging.restoration import Restoration, Scatter
from kronprec.inversion.engine import minimize
from kronprec.inversion.parameter_choice.sampling import Strength
from kronprec.operators.base import Layout
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.select import fixed_preconditioner
from kronprec.solvers.problem import Controls, Progress
from kronprec.solvers.result import ConvergenceWarning, Result, joined, laid_out
from kronprec.solvers.stopping import Contrast, ImageTolerance
from kronprec.structure.priors import UserPrior
from kronprec.structure.weights import check_weights

#: The distance from the converged image at which to stop, as a share of the image's norm. The aim is 1e-3, and the
#: estimate of the distance can be low by half.
_IMAGE_TOLERANCE = 6e-4
#: Up to this many pixels a solve takes milliseconds, so the tolerance is multiplied by `_SMALL_IMAGE_FACTOR`.
_SMALL_IMAGE = 80**2
_SMALL_IMAGE_FACTOR = 0.01
#: The norm that the tolerance refers to is at most this many standard deviations, so that an offset cannot loosen it.
_MOST_DEVIATIONS = 3
_MOST_ITERATIONS = 3000


def restore(
    model: Model,
    image: NDArray,
    weights: ArrayLike | None = None,
    full: bool = False,
    progress: Progress | None = None,
    series: list[Strength] | None = None,
    stated: bool = False,
) -> Restoration:
    """Restore a floating-point image. Only with `full` does its `result` keep the solution and the histories.

    For the frames of a time series, the list `series` carries each channel's regularisation strength from call to
    call, and is updated. The weights are `stated` if they came with the image, as true inverse variances.
    """
    stack = model.frames(image.copy() if full else image)  # The histories may be computed after the image has changed.
    count = len(stack)
    for optics in model.psfs:
        model.outline(optics, stack.shape[1:], extra=image.nbytes)
    unit = 1.0
    each_weights = list[NDArray | None]([None] * count)
    notes: list[str] = []
    if weights is not None:
        unit, scaled = _scaled(broadcast("weights", check_weights(weights), image.shape, model), stack)
        each_weights = list(scaled)
        notes += weight_notes(stack[count // 2], scaled[count // 2])
    background = model.objective.background
    backgrounds: NDArray | list[NDArray | float] = [background] * count
    if np.ndim(background):
        backgrounds = broadcast("background", np.asarray(background), image.shape, model)
    # Large frames keep the cores busy one at a time, in less memory.
    shared = image.size if stack[0].size < THREADED_SIZE and not isinstance(model.objective.prior, UserPrior) else 0

    def read(channel: int) -> Frame:
        frame = Frame.read(stack[channel], each_weights[channel], backgrounds[channel], model.optics(channel))
        if frame.empty:
            where = "" if model.channel_axis is None else f" in channel {channel}"
            raise ValueError(f"image has no valid pixel{where}: all are NaN, masked or of weight 0.")
        model.objective.check_counts("image", frame.low)
        return frame.repaired() if model.repair else frame

    model = _with_true_halos(model, read, count)
    notes += pedestal_notes(model.psfs)

    def examine(channel: int) -> tuple[Frame, damps.Examination]:
        frame = without_sources(model, read(channel))
        sample = damps.examine(model, frame)
        assert sample is not None
        return frame, sample

    frames, samples = zip(*each(examine, range(count), shared), strict=True)
    chosen = [model.damp or 0.0] * count
    if model.damp is None:
        strengths = damps.strengths([[sample] for sample in samples])
        if series is not None:
            strengths = damps.with_hysteresis(strengths, series or strengths)
            series[:] = strengths
        chosen = [strength.weight(model.objective.prior) for strength in strengths]
    restored = np.empty(image.shape, image.dtype)
    shares = np.zeros(count)

    def solve(channel: int) -> Result:
        def report(share: float) -> None:
            shares[channel] = max(shares[channel], share)
            if progress:
                progress(float(shares.mean()))

        result = restore_frame(model, frames[channel], chosen[channel], model.frames(restored)[channel], report)
        report(1.0)
        blank = np.zeros((1, 1))
        return result if full else replace(result, x=blank, _history=lambda: (blank, blank))

    results = each(solve, range(count), shared)
    scenes = _on_one_grid(results, model) if full else results
    result = laid_out(joined(scenes), Layout(False, model.channel_axis is not None))
    assert result.plan
    # The channels may be solved side by side, and a full result keeps the image and each channel's scene.
    memory = result.plan.memory * min(workers(shared), count) + image.nbytes * (4 if full else 1)
    result = replace(result, plan=replace(result.plan, memory=memory))
    middle = int(np.argsort(chosen)[count // 2])
    shape = stack.shape[1:]

    @cache
    def P() -> Preconditioner:
        N = model.normal(model.optics(middle), shape)
        return fixed_preconditioner(replace(N, damp=chosen[middle]))

    notes += pixel_notes(sum((frame.found for frame in frames), Counter[str]()), "the image's")
    noise = cache(lambda: Scatter.of(model, frames, chosen, unit if stated else None))
    doubts = damps.notes(model, samples, damps.better_scale(frames, samples))
    restored_frames = list(model.frames(restored))
    notes += doubts or damps.halo_notes(model, frames, restored_frames)
    notes += damps.sky_notes(model, frames, restored_frames)
    return Restoration(restored, chosen[middle], result, tuple(chosen), tuple(notes), P, noise)


def _with_true_halos(model: Model, read: Callable[[int], Frame], count: int) -> Model:
    """Return the model with each PSF's pedestal put back, if a channel that has that PSF shows it as a halo."""
    psfs = list(model.psfs)
    for index, optics in enumerate(model.psfs):
        channels = range(index, count, len(psfs))
        if optics.with_pedestal and any(shows_halo(read(channel)) for channel in channels):
            psfs[index] = optics.with_pedestal
    return replace(model, psfs=tuple(psfs))


def restore_frame(model: Model, frame: Frame, damp: float, out: NDArray, progress: Progress | None = None) -> Result:
    """Write one restored frame or tile to `out`."""
    N = model.normal(frame.optics, frame.pixels.shape)
    b = frame.pixels if frame.missing is None else filled(frame.pixels, frame.missing)
    problem = model.objective.problem(N, b[None], frame.fitted, frame.background).at(damp)
    contrast = Contrast.of(problem.B[0], frame.low, frame.top)
    view = N.K.view
    rms = math.hypot(contrast.mean / contrast.scale, contrast.deviation)
    size = min(rms, _MOST_DEVIATIONS * contrast.deviation or 1.0)
    tolerance = _IMAGE_TOLERANCE * (_SMALL_IMAGE_FACTOR if b.size <= _SMALL_IMAGE else 1)
    distance = tolerance * math.sqrt(b.size) * size * contrast.scale
    image_tolerance = ImageTolerance(view, distance or 1.0, contrast)
    controls = Controls(
        maxiter=_MOST_ITERATIONS, image_tolerance=image_tolerance, progress=progress, setups=model.setups
    )
    result = minimize(problem, controls)
    if frame.sources is not None:
        x = result.x.copy()
        x[0] += frame.sources
        result = replace(result, x=x)
    by_rows(lambda x, out: np.copyto(out, x, "same_kind"), result.x[0][view], out)
    if frame.margin is not None:
        out[frame.margin] = 0
    problem.bounds.confine(out)
    return result


def warn_if_unconverged(result: Result, damp: float, stacklevel: int) -> None:
    if not result.converged:
        message = f"deblur did not converge in {result.iterations} iterations at damp={damp:.3g}; raise damp."
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _on_one_grid(results: Sequence[Result], model: Model) -> Sequence[Result]:
    """Return the channels' results with their margins made alike."""
    if len(model.psfs) == 1 or model.boundary != "unknown":
        return results
    origins = [tuple(np.subtract(optics.psf.shape, optics.center) - 1) for optics in model.psfs]
    scenes = aligned([result.x[0] for result in results], origins, "edge")[0]
    return [replace(result, x=x[None]) for result, x in zip(results, scenes, strict=True)]


def _scaled(weights: NDArray, stack: NDArray) -> tuple[float, NDArray]:
    """Return the weights' mean on the measured pixels, and the weights divided by it."""
    top = np.float64(weights.max())
    weights = weights / top
    measured = (weights > 0) & ~np.isnan(stack)
    mean = weights[measured].mean() if measured.any() else 1.0
    return float(top * mean), weights / mean
