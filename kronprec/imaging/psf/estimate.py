"""Estimating a PSF from an image."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util.checks import Shape
from kronprec._util.inpainting import filled
from kronprec._util.storage import Stored
from kronprec._util.text import printable
from kronprec.gallery.psfs import PSFS
from kronprec.imaging.psf.models import (
    FAR_BETTER,
    LEAST_SIDE,
    MODELS,
    SMOOTH,
    UNCERTAIN_RATIO,
    WIDTH_PARAMETERS,
    Fit,
    WhittleLikelihood,
    fit_model,
)
from kronprec.imaging.psf.points import from_points
from kronprec.inversion.parameter_choice.noise import temperature
from kronprec.operators.base import describe
from kronprec.structure.weights import check_weights

Kind = Literal["points", "defocus", "motion", "gaussian", "moffat"]
KINDS = ("points", *MODELS)
#: Fewer sources than this cannot check each other.
_FEW_SOURCES = 3


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedPSF(Stored, kind="EstimatedPSF"):
    """The result of `estimate_psf`.

    Attributes
    ----------
    psf : ndarray
        The estimate. It sums to 1, and is centred at ``shape // 2``.
    parameters : dict
        For a parametric model, the arguments of the function of that name in `kronprec.gallery`. For ``"points"``, the
        number of ``sources`` that were used, and the ``fwhm`` in pixels along each axis.
    notes : tuple of str
        What is in doubt about the estimate. Each note is also a warning.
    model : str
        The `model` that was passed to `estimate_psf`.

    Examples
    --------
    >>> import numpy as np
    >>> import kronprec as kp
    >>> beads = np.zeros((90, 90))
    >>> beads[15::30, 15::30] = np.linspace(5000, 9000, 9).reshape(3, 3)
    >>> image = kp.BlurOperator(kp.gallery.gaussian(1.5), beads.shape) @ beads
    >>> found = kp.estimate_psf(image + np.random.default_rng(0).standard_normal(image.shape), "points", shape=11)
    >>> found.model, found.psf.shape, found.parameters["sources"]
    ('points', (11, 11), 9)
    """

    psf: NDArray = field(repr=False)
    parameters: dict[str, Any]
    notes: tuple[str, ...]
    model: str

    def __str__(self) -> str:
        values = {name: "×".join(f"{each:.3g}" for each in np.ravel(value)) for name, value in self.parameters.items()}
        return printable(f"{self.model}, " + ", ".join(f"{name} {value}" for name, value in values.items()))

    def __repr__(self) -> str:
        return f"<EstimatedPSF of {describe(self.psf.shape)}: {self}>"


def estimate_psf(
    image: ArrayLike,
    model: Kind,
    *,
    shape: Sequence[int] | int | None = None,
    weights: ArrayLike | None = None,
    channel_axis: int | None = None,
) -> EstimatedPSF:
    r"""Estimate the PSF from the point sources in an image or a stack, or by fitting a model to an image's spectrum.

    A parametric model is fitted to the periodogram I by minimising the negative logarithm of Whittle's likelihood,

    .. math:: \sum_\omega \log S(\omega) + \frac{I(\omega)}{S(\omega)}, \qquad S = |H|^2 S_x + S_n,

    where H is the PSF's transfer function, and the spectra of the scene and of the noise are fitted as smooth curves.

    Parameters
    ----------
    image : array_like
        The blurred data, proportional to the light (not gamma-encoded). NaN and masked pixels are left out. A
        parametric model needs two axes, of at least 32 pixels each.
    model : {"points", "defocus", "motion", "gaussian", "moffat"}
        ``"points"`` averages the isolated stars or beads. The others need no point source. A defocus or a motion is
        found from the zeros of its transfer function, to a few percent. A Gaussian or a Moffat is found from the slope
        of the spectrum, which is less certain, so its width is biased low: too wide a PSF does far more harm.
    shape : int or tuple of int, optional
        The shape of the PSF; by default one that holds it.
    weights : array_like, optional
        For the image or for one frame. A weight of 0 leaves a pixel out, and all other values count alike.
    channel_axis : int, optional
        An axis of colours or frames that share the PSF.

    Returns
    -------
    EstimatedPSF
        The PSF, its parameters, and notes on what is in doubt.

    Raises
    ------
    ValueError
        If the image has no point sources, or shows no blur of this kind.

    Warns
    -----
    UserWarning
        If under three sources could be used, if another model fits far better, or if the width is uncertain.

    References
    ----------
    P. Whittle, Estimation and information in stationary time series, Arkiv för Matematik 2, 1953.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem(gallery.defocus(4.0), (128, 160), scene="landscape")
    >>> round(estimate_psf(problem.b, "defocus").parameters["radius"])
    4
    """
    check.one_of("model", model, KINDS)
    frames, missing = _read(image, weights, channel_axis)
    axes = frames.ndim - 1
    sizes = None if shape is None else check.shape("shape", shape if np.iterable(shape) else (shape,) * axes)
    if sizes and len(sizes) != axes:
        raise ValueError(f"shape has {len(sizes)} axes but the image has {axes}.")
    found = _points(frames, missing, sizes) if model == "points" else _model(frames, model, sizes)
    for note in found.notes:
        warnings.warn(note, stacklevel=2)
    return found


def _read(image: ArrayLike, weights: ArrayLike | None, channel_axis: int | None) -> tuple[NDArray, NDArray]:
    """Return a stack with its gaps filled in, and where any frame has one."""
    pixels = check.with_nans("image", image)
    if pixels.dtype.kind == "c" or np.isinf(pixels).any() or not pixels.ndim:
        raise ValueError("image must be an array of real numbers, with NaN for those that were not measured.")
    axis = None if channel_axis is None else check.integer("channel_axis", channel_axis, -pixels.ndim, pixels.ndim - 1)
    frames = (pixels[None] if axis is None else np.moveaxis(pixels, axis, 0)).astype(np.float64)
    missing = np.isnan(frames)
    if weights is not None:
        unused = check_weights(weights) == 0
        if unused.shape not in (pixels.shape, frames.shape[1:]):
            raise ValueError(f"weights has shape {unused.shape}, which does not match the image's {pixels.shape}.")
        missing |= unused if axis is None or unused.ndim < pixels.ndim else np.moveaxis(unused, axis, 0)
    if missing.reshape(len(frames), -1).all(axis=1).any() or not np.ptp(frames[~missing]):
        raise ValueError("image is blank: it has no measured pixels, or they are all equal.")
    return np.array(list(map(filled, frames, missing))), np.asarray(missing.any(axis=0))


def _points(frames: NDArray, missing: NDArray, shape: Shape | None) -> EstimatedPSF:
    psf, widths, count, left_out = from_points(frames.mean(axis=0), missing, shape)
    notes = []
    if count < _FEW_SOURCES:
        others = f"; {', '.join(left_out)} were left out" if left_out else ""
        notes.append(
            f"Only {count} of the sources could be used{others}. The PSF may be an extended object's; look at it."
        )
    return EstimatedPSF(psf, {"sources": count, "fwhm": tuple(widths.tolist())}, tuple(notes), "points")


def _model(frames: NDArray, model: str, shape: Shape | None) -> EstimatedPSF:
    if frames.ndim != 3 or min(frames.shape[1:]) < LEAST_SIDE:
        raise ValueError(
            f"A model is fitted to an image of at least {LEAST_SIDE} pixels a side, not "
            f"{describe(frames.shape[1:])}. "
            'For colours pass channel_axis; for a stack, take "points" or gallery.microscope.'
        )
    data = WhittleLikelihood(frames)
    side = min(frames.shape[1:])
    smooth_model = model if model in SMOOTH else "gaussian"
    fits = {name: fit_model(data, name, side) for name in ("defocus", "motion", smooth_model)}
    parameters = fits[model].parameters
    return EstimatedPSF(PSFS[model](**parameters, shape=shape), parameters, _notes_on_fit(model, fits), model)


def _notes_on_fit(model: str, fits: dict[str, Fit]) -> tuple[str, ...]:
    """Return the notes on a model's fit, given the fits of the other models. Raise if the image shows no such blur."""
    own = fits[model]
    name, least = WIDTH_PARAMETERS[model]
    smooth = model in SMOOTH
    rival = min((other for other in fits if other != model), key=lambda other: fits[other].cost)
    lead = (fits[rival].cost - own.cost) / temperature(own.cost)
    beaten = fits[rival].gain > FAR_BETTER and lead < -FAR_BETTER
    advice = f'The model "{rival}" fits far better.' if beaten else "It may be sharp, or blurred in another way."
    # In heavy noise a defocus shows no zeros, but it is still a blur that a Gaussian fits.
    soft = model == "defocus" and not beaten and own.gain > 0 and fits["gaussian"].gain > FAR_BETTER
    if (own.gain < FAR_BETTER and not soft) or own.parameters[name] < least:
        raise ValueError(f'The image shows no blur of the model "{model}". {advice}')
    notes = []
    if beaten:
        notes.append(f'The model "{model}" does not fit the image well. {advice}')
    elif not smooth and (lead < FAR_BETTER or own.gain < 2 * FAR_BETTER):
        notes.append(
            f'The image\'s spectrum hardly shows the zeros of the model "{model}", so its blur may be of another kind.'
        )
    if own.width_ratio > UNCERTAIN_RATIO:
        notes.append(
            f"The data cannot fix the width, and {own.width_ratio:.2g} times this one fits as well. The narrower PSF "
            "is returned, as one that is too wide does far more harm."
        )
    if smooth and own.parameters[name] < 2 * least:
        notes.append("The image is nearly sharp, and so little blur may be the scene's own.")
    return tuple(notes)
