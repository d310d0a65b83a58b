"""`estimate_psf`."""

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
    DOUBTFUL,
    FAR_BETTER,
    LEAST_SIDE,
    MODELS,
    SMOOTH,
    WIDTHS,
    Fit,
    Whittle,
    fit_model,
)
from kronprec.imaging.psf.points import from_points
from kronprec.inversion.objective import check_weights
from kronprec.inversion.parameter_choice.noise import temperature
from kronprec.operators.base import describe

Kind = Literal["points", "defocus", "motion", "gaussian", "moffat"]
KINDS = ("points", *MODELS)
#: Fewer sources than this cannot check each other.
_FEW = 3


@dataclass(frozen=True, eq=False, repr=False)
class EstimatedPSF(Stored, kind="EstimatedPSF"):
    """What `estimate_psf` returns.

    Attributes
    ----------
    psf : ndarray
        It sums to 1, and is centred at ``shape // 2``.
    parameters : dict
        For a model, the arguments of the gallery's function. For points, the number of ``sources`` that were used, and
        the ``fwhm`` in pixels along each axis.
    notes : tuple of str
        What is in doubt. Each is also a warning.
    model : str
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
    """Find the PSF from the point sources in an image or a stack, or by fitting a model to an image's spectrum.

    Parameters
    ----------
    image : array_like
        In linear light. NaN and masked pixels are left out.
    model : {"points", "defocus", "motion", "gaussian", "moffat"}
        ``"points"`` averages the isolated stars or beads. The others need no point source. A defocus and a motion are
        found from their nulls, and so closely. A Gaussian or a Moffat is found from its slope, and leans narrow.
    shape : tuple of int, optional
        That of the PSF; by default one that holds it.
    weights : array_like, optional
        For the image or for one frame; 0 leaves a pixel out.
    channel_axis : int, optional
        An axis of colours or frames that share the PSF.

    Returns
    -------
    EstimatedPSF

    Raises
    ------
    ValueError
        If the image has no point sources, or shows no blur of this kind.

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


def _read(image: Any, weights: Any, channel_axis: int | None) -> tuple[NDArray, NDArray]:
    """Return a stack with its gaps filled in, and where any frame has one."""
    pixels = check.with_nans("image", image)
    if pixels.dtype.kind == "c" or np.isinf(pixels).any() or not pixels.ndim:
        raise ValueError("image must be an array of real numbers, with NaN for those that were not measured.")
    axis = channel_axis and check.integer("channel_axis", channel_axis, -pixels.ndim, pixels.ndim - 1)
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
    others = f"; {', '.join(left_out)} were left out" * bool(left_out)
    note = f"Only {count} of the sources could be used{others}. The PSF may be an extended object's; look at it."
    return EstimatedPSF(psf, {"sources": count, "fwhm": tuple(widths.tolist())}, (note,) * (count < _FEW), "points")


def _model(frames: NDArray, model: str, shape: Shape | None) -> EstimatedPSF:
    if frames.ndim != 3 or (side := min(frames.shape[1:])) < LEAST_SIDE:
        raise ValueError(
            f"A model is fitted to an image of at least {LEAST_SIDE} pixels a side, not "
            f"{describe(frames.shape[1:])}. "
            'For colours pass channel_axis; for a stack, take "points" or gallery.microscope.'
        )
    data = Whittle(frames)
    soft = model if model in SMOOTH else "gaussian"
    fits = {name: fit_model(data, name, side) for name in ("defocus", "motion", soft)}
    parameters = fits[model].parameters
    return EstimatedPSF(PSFS[model](**parameters, shape=shape), parameters, _doubts(model, fits), model)


def _doubts(model: str, fits: dict[str, Fit]) -> tuple[str, ...]:
    """Return what is to be said of a fit beside its rivals, or refuse it."""
    own = fits[model]
    (name, least) = WIDTHS[model]
    smooth = model in SMOOTH
    rival = min((other for other in fits if other != model), key=lambda other: fits[other].cost)
    lead = (fits[rival].cost - own.cost) / temperature(own.cost)
    beaten = fits[rival].gain > FAR_BETTER and lead < -FAR_BETTER
    advice = f'The model "{rival}" fits far better.' if beaten else "It may be sharp, or blurred in another way."
    # In heavy noise a defocus shows no null, but is the soft blur that a Gaussian sees too.
    soft = model == "defocus" and not beaten and own.gain > 0 and fits["gaussian"].gain > FAR_BETTER
    if (own.gain < FAR_BETTER and not soft) or own.parameters[name] < least:
        raise ValueError(f'The image shows no blur of the model "{model}". {advice}')
    notes = {
        f'The model "{model}" does not fit the image well. {advice}': beaten,
        f'The image hardly shows the nulls of the model "{model}", so its blur may be of another kind.': (
            not (smooth or beaten) and (lead < FAR_BETTER or own.gain < 2 * FAR_BETTER)
        ),
        f"The data cannot fix the width, and {own.doubt:.2g} times this one fits as well. It leans narrow, as a PSF "
        "that is too wide does far more harm.": own.doubt > DOUBTFUL,
        "The image is nearly sharp, and so little blur may be the scene's own.": smooth
        and own.parameters[name] < 2 * least,
    }
    return tuple(note for note, holds in notes.items() if holds)
