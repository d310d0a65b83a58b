"""What `deblur` adds to the choice of damp: which pixels to trust, which channels share one, and the notes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.inpainting import filled
from kronprec.imaging.model import Model
from kronprec.imaging.psf.models import LEAST_SIDE
from kronprec.imaging.repairs.defects import surroundings
from kronprec.imaging.repairs.frame import ChannelDefects, Frame
from kronprec.imaging.repairs.neighbours import sampled
from kronprec.imaging.repairs.psf import is_symmetric, profile_widths
from kronprec.imaging.repairs.width import is_interpolated, scale_from_spectrum
from kronprec.inversion.parameter_choice.noise import Doubt, spectrum
from kronprec.inversion.parameter_choice.periodogram import Periodogram
from kronprec.inversion.parameter_choice.sampling import UNEXPLAINED, Sample, Strength, strength
from kronprec.inversion.parameter_choice.sky import Sky, middle_of, noise_growth
from kronprec.inversion.parameter_choice.survey import Survey, noise_deviation, shared_damp
from kronprec.solvers.problem import Bounds, InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.priors import L1

#: Channels whose damps lie within this factor share one, so that colours do not fringe. A larger factor moves each
#: channel further from its own best damp.
_SHARED_DAMP_RATIO = 2.5
#: A PSF is judged only if at most this share of the pixels was filled in, as filled pixels did not come through it.
_MOST_FILLED = 0.02
#: A scene is not sparse if its median is this many times the noise, and this share of its peak. On a dark sky, half of
#: all pixels lie within the noise, and the wings of the sources lift them a little.
_DENSE_NOISES = 10
_DENSE_SHARE = 0.1
#: A pixel whose weight is below this share of the median is too noisy to help in choosing the damp.
_NEGLIGIBLE_WEIGHT = 0.05
MISFIT = (
    "The PSF does not fit the data, which holds more detail than it lets through: it is too wide, at the wrong angle, "
    "or sampled on finer pixels than the image. Check its width, its angle and its pixel size."
)
DETAIL = (
    "Much of the image's detail cannot have come through this PSF. Unless that is strong, smooth noise, the PSF is far "
    "too wide or at the wrong angle. Check it, or try estimate_psf."
)
SCALED = (
    "The PSF does not fit the data, and would fit far better at {:.2g} times its width. Check its width, its angle "
    "and its pixel size, or try estimate_psf."
)
UNSURE = (
    "The noise is smooth, or the PSF is not exact, and the data cannot tell either from the scene; so the result may "
    "be no better than the input. Compare them, or pass damp."
)
#: The growth of a blank sky's noise that gets a note. The aim is fourfold, and on a cut-out the measure can be low.
_TOLERATED_GROWTH = 3.5
NOISY_SKY = (
    "The blank sky's noise grew {:.1f} times, as the damp suits the bright sources; faint ones may be lost in it. "
    "To keep the sky quiet, pass bounds=(0, None) with the sky's level as background."
)
#: Below zero, the result's rms may be this share of the image's deviation. The ringing of an exact PSF stays under it.
_NEGATIVE_RMS = 0.05
#: It is first smoothed by a Gaussian of this share of the PSF's full width, which takes out that ringing and the noise.
_SMOOTHING = 0.25
#: A scene is lit if its median lies this far up its range. Sources on black ring below zero under any PSF.
_LIT_MEDIAN = 0.2
HALOS = (
    "The result falls far below zero, as light cannot: the PSF is probably too wide. Check its width, or try "
    "estimate_psf. If a level was subtracted from the image, this may mean nothing."
)
NOT_SPARSE = (
    'Most of the image is lit, but regularizer="l1" expects a few sources on black, so the result will be speckled. '
    'Use "tv" or "gradient", or pass the sky\'s level as background.'
)


@dataclass(frozen=True)
class Examination:
    """The statistics of one frame or tile, from which its channel's damp and notes are decided."""

    sample: Sample
    defects: ChannelDefects | None
    doubt: Doubt
    #: Whether the prior is "l1" and the scene is not sparse.
    not_sparse: bool
    #: Whether all of the data is taken for noise, and no point source was fitted either.
    all_noise: bool


def examine(model: Model, frame: Frame) -> Examination | None:
    """Return the statistics of a frame; None if it has no valid pixel."""
    if frame.empty:
        return None
    pixels, missing = _reliable_pixels(frame)
    weights = frame.weights
    if missing is not None:
        weights = ~missing if weights is None else ~missing * weights
    blur = frame.optics.mean_blur(pixels.shape, model.boundary)
    objective = model.objective
    N = Normal.read(blur, 0.0, objective.smoothing(blur))
    problem = objective.problem(N, pixels[None], weights, frame.background)
    sample = Sample.of(problem if model.damp is None else replace(problem, bounds=Bounds()), "risk")
    # What is left of fitted sources is no evidence against the PSF, and the mean of a grid is not meant to fit.
    mostly_measured = missing is None or missing.mean() < _MOST_FILLED
    tests_the_psf = frame.optics.grid is None and frame.sources is None and mostly_measured
    doubt: Doubt = sample.survey.doubt if tests_the_psf else ""
    if doubt in ("psf", "detail") and is_interpolated(pixels):
        doubt = "noise"
    if frame.narrower:
        doubt = "psf"
    not_sparse = False
    if isinstance(objective.prior, L1):
        sparse_limit = max(_DENSE_NOISES * strength([sample]).noise, _DENSE_SHARE * frame.peak)
        not_sparse = bool(np.median(pixels - frame.background) > sparse_limit)
    all_noise = sample.explains_nothing and frame.sources is None
    # The sources are subtracted so that the rest may have more damp. The residual of their fit can ask for less.
    with_sources = examine(model, frame.whole) if frame.whole else None
    if with_sources and with_sources.sample.survey.damp > sample.survey.damp:
        sample = with_sources.sample
    return Examination(sample, frame.defects, doubt, not_sparse, all_noise)


def _reliable_pixels(frame: Frame) -> tuple[NDArray, NDArray | None]:
    """Return the pixels, with those filled in that would mislead the choice of damp; and the mask of those."""
    missing = frame.missing
    if frame.clipped is not None:  # What is left of a clipped source would pass for noise.
        missing = surroundings(frame.clipped, frame.optics.psf) | missing
    if frame.weights is not None:
        missing = negligible_weights(frame.weights) | (False if missing is None else missing)
    if missing is not None and missing.mean() > 0.5:
        missing = frame.missing
    return frame.pixels if missing is None else filled(frame.pixels, missing), missing


def negligible_weights(weights: NDArray) -> NDArray:
    """Return where the weights are negligible beside their median."""
    return weights < _NEGLIGIBLE_WEIGHT * np.median(weights[weights > 0].astype(np.float32))


def noise_spectrum(model: Model, frame: Frame) -> tuple[NDArray, NDArray]:
    """Return radial frequencies, and the amplitude spectrum of the frame's noise there, as a standard deviation."""
    pixels, missing = _reliable_pixels(frame)
    peak = frame.peak or 1.0
    blur = frame.optics.mean_blur(pixels.shape, model.boundary)
    B = (pixels - frame.background)[None]
    survey = Survey.of(InverseProblem(Normal.read(blur, 0.0, "gradient"), B), "risk", peak)
    variance = (noise_deviation([survey], survey.white) / peak) ** 2
    radii, variances = spectrum(Periodogram.of(blur, B, peak), variance)
    return radii, peak * np.sqrt(variances / (1 if missing is None else 1 - missing.mean()))


def strengths(channels: Sequence[Sequence[Examination]]) -> list[Strength]:
    """Return each channel's regularisation strength. Channels whose damps lie close together share one."""
    samples = [[each.sample for each in channel] for channel in channels]
    surveys = [[each.survey for each in channel] for channel in samples]
    own = np.array([shared_damp(each) for each in surveys])
    damps = own.copy()
    order = np.argsort(own)
    while len(order):
        group, order = np.split(order, [np.searchsorted(own[order], _SHARED_DAMP_RATIO * own[order[0]], side="right")])
        joined = shared_damp([survey for channel in group for survey in surveys[channel]]) if len(group) > 1 else 0
        damps[group] = np.clip(joined, own[group[0]], own[group[-1]])
    return list(map(strength, samples, damps.tolist()))


def with_hysteresis(now: list[Strength], before: list[Strength]) -> list[Strength]:
    """Keep each channel's previous strength until the new one differs much, so that a time series does not flicker."""

    def close(old: Strength, new: Strength) -> bool:
        pairs = (old.damp, new.damp), (old.noise, new.noise), (old.variance, new.variance)
        return all(max(pair) ** 2 <= _SHARED_DAMP_RATIO * min(pair) ** 2 for pair in pairs)

    return [old if close(old, new) else new for old, new in zip(before, now, strict=True)]


def better_scale(frames: Sequence[Frame], samples: Sequence[Examination]) -> float | None:
    """Return a factor on the PSF's width that fits far better, if at least half of the frames put the PSF in doubt."""
    doubted = [(frame, each.doubt) for frame, each in zip(frames, samples, strict=True) if each.doubt]
    if 2 * len(doubted) < len(frames):
        return None
    frame, doubt = doubted[len(doubted) // 2]
    return frame.narrower or scale_from_spectrum(_reliable_pixels(frame)[0], frame.optics.psf, doubt == "psf")


def means_noise_is_uncertain(note: str) -> bool:
    """Tell whether a note means that the noise could not be told from the scene."""
    return note in (UNSURE, DETAIL) or note.startswith(MISFIT.partition(",")[0])


def notes(model: Model, samples: Sequence[Examination], scale: float | None = None) -> list[str]:
    """Return the notes that hold for at least half of the samples. `scale` is the result of `better_scale`."""

    def mostly(holds: Callable[[Examination], bool]) -> bool:
        return bool(samples) and 2 * sum(map(holds, samples)) >= len(samples)

    # A PSF that is off its centre has a note of its own.
    centred = not any(optics.misplaced for optics in model.psfs)
    automatic = model.damp is None
    found = []
    if scale:
        if centred and samples:
            found.append(SCALED.format(scale))
    else:
        if centred and mostly(lambda each: each.doubt == "psf"):
            found.append(MISFIT)
        if centred and automatic and mostly(lambda each: each.doubt == "detail"):
            found.append(DETAIL)
        if automatic and mostly(lambda each: each.doubt == "noise"):
            found.append(UNSURE)
    if automatic and mostly(lambda each: each.all_noise):
        found.append(UNEXPLAINED)
    if mostly(lambda each: each.not_sparse):
        found.append(NOT_SPARSE)
    return found


def halo_notes(model: Model, frames: Sequence[Frame], restored: Sequence[NDArray]) -> list[str]:
    """Return a note if the result has negative halos. The spectrum does not show that a smooth PSF is too wide."""
    if model.damp is not None or any(optics.misplaced for optics in model.psfs):
        return []
    return [HALOS] if 2 * sum(map(_has_halos, frames, restored)) >= len(frames) else []


def _has_halos(frame: Frame, restored: NDArray) -> bool:
    # A signal or a small image has too few edges to tell by, and a stack's haze hides that it is dark.
    if restored.ndim != 2 or min(restored.shape) < LEAST_SIDE or restored.min() >= 0:
        return False
    light = sampled(frame.pixels) - sampled(np.broadcast_to(frame.background, restored.shape))
    light = light if frame.missing is None else light[~sampled(frame.missing)]
    span = float(np.ptp(light)) if len(light) else 0.0
    if not span:
        return False
    light = light / span
    if light.min() < -_NEGATIVE_RMS or np.median(light) - light.min() < _LIT_MEDIAN:
        return False

    def is_negative(image: NDArray) -> bool:
        return bool(np.sqrt(np.mean(np.minimum(sampled(image) / span, 0) ** 2)) > _NEGATIVE_RMS * light.std())

    psf = frame.optics.psf
    # A shake is measured and has no width to get wrong; its errors ring below zero too.
    if not is_negative(restored) or not is_symmetric(psf, np.array(ndimage.center_of_mass(psf))):
        return False
    return is_negative(ndimage.gaussian_filter(restored, _SMOOTHING * profile_widths(psf)))


def sky_notes(model: Model, frames: Sequence[Frame], restored: Sequence[NDArray]) -> list[str]:
    """Return a note if the chosen damp has amplified the noise of a blank sky by much."""
    if model.damp is not None or not model.objective.quadratic:
        return []
    growth = max(map(_sky_growth, frames, restored))
    return [NOISY_SKY.format(growth)] if growth > _TOLERATED_GROWTH else []


def _sky_growth(frame: Frame, restored: NDArray) -> float:
    """Return the growth of the noise on a blank sky, or 0 if the frame shows none."""
    frame = frame.whole or frame
    part = middle_of(frame.pixels)
    image = frame.pixels[part]
    if frame.missing is not None:
        if frame.missing[part].all():
            return 0.0
        image = filled(image, frame.missing[part])
    return noise_growth(image, restored[part]) if Sky.of(image).blank > 0.5 else 0.0
