"""What `deblur` adds to the choice of damp: which pixels to trust, which channels share one, and what to say."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec._util.inpainting import filled
from kronprec.imaging.model import Model
from kronprec.imaging.psf.models import LEAST_SIDE
from kronprec.imaging.repairs.defects import surroundings
from kronprec.imaging.repairs.frame import Frame, Verdict
from kronprec.imaging.repairs.neighbours import sampled
from kronprec.imaging.repairs.psf import is_symmetric, profile_widths
from kronprec.imaging.repairs.width import by_the_spectrum, is_interpolated
from kronprec.inversion.parameter_choice.noise import Doubt, spectrum
from kronprec.inversion.parameter_choice.periodogram import Periodogram
from kronprec.inversion.parameter_choice.sampling import UNEXPLAINED, Sample, Strength, strength
from kronprec.inversion.parameter_choice.sky import Sky, middle_of, noise_growth
from kronprec.inversion.parameter_choice.survey import Survey, noise_deviation, shared_damp
from kronprec.solvers.problem import Bounds, InverseProblem
from kronprec.structure.normal import Normal
from kronprec.structure.priors import L1

#: Channels whose damps lie within this factor share one, so that colours do not fringe. Half of it either way costs
#: about 0.3 dB.
_CLOSE = 2.5
MISFIT = (
    "The PSF does not fit the data, which holds more detail than it lets through: it is too wide, at the wrong angle, "
    "or sampled on finer pixels than the image. Check its width, its angle and its pixel size."
)
DETAIL = (
    "Much of the image's detail cannot have come through this PSF. Unless that is strong, smooth noise, the PSF is far "
    "too wide or at the wrong angle. Check it, or try estimate_psf."
)
SCALED = (
    "The PSF does not fit the data, and would fit far better at {:.2g} times its width. Check its width and its pixel "
    "size, or try estimate_psf."
)
UNSURE = (
    "The noise is smooth, or the PSF is not exact, and the data cannot tell either from the scene; so the result may "
    "be no better than the input. Compare them, or pass damp."
)
#: The blank sky's noise may grow fourfold with no word. On a cut-out, its measure was seen to be up to an eighth low.
_TOLERATED = 3.5
NOISY_SKY = (
    "The blank sky's noise grew {:.1f} times, as the damp suits the bright sources; faint ones may be lost in it. "
    "To keep the sky quiet, pass bounds=(0, None) with the sky's level as background."
)
#: Below zero, the result's rms may be this share of the image's deviation. The ringing of an exact PSF stays under it.
_NEGATIVE = 0.05
#: It is first smoothed by a Gaussian of this share of the PSF's full width, which takes out that ringing and the noise.
_SMOOTHING = 0.25
#: A scene is lit if its median lies this far up its range. Sources on black ring below zero under any PSF.
_LIT = 0.2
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
    """What a frame or a tile says of its channel."""

    sample: Sample
    verdict: Verdict | None
    doubt: Doubt
    #: Whether the prior is "l1" and the scene is not sparse.
    crowded: bool
    #: Whether nothing in it is explained, by the damp or by sources that were fitted apart.
    idle: bool


def examine(model: Model, frame: Frame) -> Examination | None:
    """Survey a frame; None if it has no pixel."""
    if frame.empty:
        return None
    (pixels, missing) = _trusted(model, frame)
    weights = frame.weights
    if missing is not None:
        weights = ~missing if weights is None else ~missing * weights
    blur = frame.optics.mean_blur(pixels.shape, model.boundary)
    objective = model.objective
    N = Normal.read(blur, 0.0, objective.smoothing(blur))
    problem = objective.problem(N, pixels[None], weights, frame.background)
    sample = Sample.of(problem if model.damp is None else replace(problem, bounds=Bounds()), "risk")
    # Filled pixels are no evidence against the PSF, nor is what is left of points that fit it. The mean of a grid is
    # not meant to fit.
    whole = frame.optics.grid is None and frame.sources is None and (missing is None or missing.mean() < 0.02)
    # On a dark sky half of all pixels lie within the noise; the wings of the sources lift them a little.
    crowded = isinstance(objective.prior, L1)
    crowded = crowded and np.median(pixels - frame.background) > max(10 * strength([sample]).noise, 0.1 * frame.peak)
    doubt: Doubt = sample.survey.doubt if whole else ""
    if doubt in ("psf", "detail") and is_interpolated(pixels):
        doubt = "noise"
    idle = sample.idle and frame.sources is None
    # The sources are taken out so that the rest may have more damp. What a fit leaves of them can ask for less.
    with_sources = examine(model, frame.whole) if frame.whole else None
    if with_sources and with_sources.sample.survey.damp > sample.survey.damp:
        sample = with_sources.sample
    return Examination(sample, frame.verdict, "psf" if frame.narrower else doubt, bool(crowded), idle)


def _trusted(model: Model, frame: Frame) -> tuple[NDArray, NDArray | None]:
    """Return the pixels with those that would mislead a survey filled in, and which those are."""
    missing = frame.missing
    if frame.clipped is not None:  # What is left of a clipped source would pass for noise.
        missing = surroundings(frame.clipped, frame.optics.psf) | missing
    if frame.weights is not None:
        missing = faint(frame.weights) | (False if missing is None else missing)
    missing = frame.missing if missing is not None and missing.mean() > 0.5 else missing
    return frame.pixels if missing is None else filled(frame.pixels, missing), missing


def faint(weights: NDArray) -> NDArray:
    """Return where the weights are next to nothing."""
    return weights < 0.05 * np.median(weights[weights > 0].astype(np.float32))


def noise_spectrum(model: Model, frame: Frame) -> tuple[NDArray, NDArray]:
    """Return some frequencies, and the deviation of white noise that is as strong as the frame's is at each."""
    (pixels, missing) = _trusted(model, frame)
    peak = frame.peak or 1.0
    blur = frame.optics.mean_blur(pixels.shape, model.boundary)
    B = (pixels - frame.background)[None]
    survey = Survey.of(InverseProblem(Normal.read(blur, 0.0, "gradient"), B), "risk", peak)
    radii, variances = spectrum(Periodogram.of(blur, B, peak), (noise_deviation([survey], survey.white) / peak) ** 2)
    return radii, peak * np.sqrt(variances / (1 if missing is None else 1 - missing.mean()))


def strengths(channels: Sequence[Sequence[Examination]]) -> list[Strength]:
    """Return the strength for each channel, given its samples. Those that lie close together share their damp."""
    samples = [[each.sample for each in channel] for channel in channels]
    surveys = [[each.survey for each in channel] for channel in samples]
    own = np.array([shared_damp(each) for each in surveys])
    damps = own.copy()
    order = np.argsort(own)
    while len(order):
        group, order = np.split(order, [np.searchsorted(own[order], _CLOSE * own[order[0]], side="right")])
        joined = shared_damp([survey for channel in group for survey in surveys[channel]]) if len(group) > 1 else 0
        damps[group] = np.clip(joined, own[group[0]], own[group[-1]])
    return list(map(strength, samples, damps.tolist()))


def steadied(now: list[Strength], before: list[Strength]) -> list[Strength]:
    """Keep each channel's strength while it is as close as channels that share one, lest a series flicker."""

    def close(old: Strength, new: Strength) -> bool:
        pairs = (old.damp, new.damp), (old.noise, new.noise), (old.variance, new.variance)
        return all(max(pair) ** 2 <= _CLOSE * min(pair) ** 2 for pair in pairs)

    return [old if close(old, new) else new for old, new in zip(before, now, strict=True)]


def better_scale(model: Model, frames: Sequence[Frame], samples: Sequence[Examination]) -> float | None:
    """Return a factor on the PSF's width that fits far better, if at least half of the frames leave a doubt."""
    doubted = [(frame, each.doubt) for frame, each in zip(frames, samples, strict=True) if each.doubt]
    if 2 * len(doubted) < len(frames):
        return None
    frame, doubt = doubted[len(doubted) // 2]
    return frame.narrower or by_the_spectrum(_trusted(model, frame)[0], frame.optics.psf, doubt == "psf")


def doubts_the_noise(note: str) -> bool:
    """Tell whether a note means that the noise could not be told from the scene."""
    return note in (UNSURE, DETAIL) or note.startswith(MISFIT.partition(",")[0])


def notes(model: Model, samples: Sequence[Examination], scale: float | None = None) -> list[str]:
    """Return what at least half of the samples say, with any `better_scale`. A misplaced PSF has its own note."""
    placed = not any(optics.misplaced for optics in model.psfs)
    votes = {
        SCALED.format(scale) if scale else MISFIT: [
            placed and (bool(scale) or each.doubt == "psf") for each in samples
        ],
        DETAIL: [placed and each.doubt == "detail" and model.damp is None and not scale for each in samples],
        UNSURE: [each.doubt == "noise" and model.damp is None and not scale for each in samples],
        UNEXPLAINED: [each.idle and model.damp is None for each in samples],
        NOT_SPARSE: [each.crowded for each in samples],
    }
    return [note for note, ayes in votes.items() if 2 * sum(ayes) >= len(samples) > 0]


def halo_notes(model: Model, frames: Sequence[Frame], restored: Sequence[NDArray]) -> list[str]:
    """Blame a smooth PSF that is too wide, if its halos are darker than black. The spectrum cannot tell."""
    if model.damp is not None or any(optics.misplaced for optics in model.psfs):
        return []
    return [HALOS] if 2 * sum(map(_has_halos, frames, restored)) >= len(frames) else []


def _has_halos(frame: Frame, restored: NDArray) -> bool:
    # A signal or a small image has too few edges to tell by, and a stack's haze hides that it is dark.
    if restored.ndim != 2 or min(restored.shape) < LEAST_SIDE or restored.min() >= 0:
        return False
    light = sampled(frame.pixels) - sampled(np.broadcast_to(frame.background, restored.shape))
    light = light if frame.missing is None else light[~sampled(frame.missing)]
    if not len(light) or not (span := float(np.ptp(light))):
        return False
    light = light / span
    if light.min() < -_NEGATIVE or np.median(light) - light.min() < _LIT:
        return False

    def is_negative(image: NDArray) -> bool:
        return bool(np.sqrt(np.mean(np.minimum(sampled(image) / span, 0) ** 2)) > _NEGATIVE * light.std())

    psf = frame.optics.psf
    # A shake is measured and has no width to get wrong; its errors ring below zero too.
    if not is_negative(restored) or not is_symmetric(psf, np.array(ndimage.center_of_mass(psf))):
        return False
    return is_negative(ndimage.gaussian_filter(restored, _SMOOTHING * profile_widths(psf)))


def sky_notes(model: Model, frames: Sequence[Frame], restored: Sequence[NDArray]) -> list[str]:
    """Say by how much the noise of a blank sky has grown, if the damp was chosen for the sources on it."""
    if model.damp is not None or not model.objective.quadratic:
        return []
    growth = max(map(_sky_growth, frames, restored))
    return [NOISY_SKY.format(growth)] if growth > _TOLERATED else []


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
