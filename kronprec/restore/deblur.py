"""Deblurring with no settings."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kronprec import _checks as check
from kronprec._checks import Shape
from kronprec.blur.boundary import check_boundary
from kronprec.blur.psf import check_psf
from kronprec.preconditioners.base import Preconditioner
from kronprec.restore.missing import with_nans
from kronprec.restore.model import Model
from kronprec.restore.psf import prepare_psf
from kronprec.restore.restorer import Progress, Restorer
from kronprec.solvers.pcgls import Result
from kronprec.structure.penalty import REGULARIZERS


@dataclass(frozen=True, eq=False)
class Restoration:
    """What ``deblur(..., full_output=True)`` returns.

    Attributes
    ----------
    image : ndarray
    damp : float
    preconditioner : LinearOperator
    result : Result
        The solver's. Its `x` includes the margin that was solved for, and has any channels on its last axis.
    """

    image: NDArray = field(repr=False)
    damp: float
    preconditioner: Preconditioner
    result: Result


def deblur(
    image: Any,
    psf: ArrayLike,
    *,
    boundary: str = "unknown",
    regularizer: str = "gradient",
    damp: float | None = None,
    center: Sequence[int] | str | None = None,
    channel_axis: int | None = None,
    full_output: bool = False,
) -> Any:
    """Restore a blurred signal, image or volume, given its PSF.

    Parameters
    ----------
    image : array_like, masked array or Dask array
        NaN and masked pixels are left out of the fit and filled in, with a warning. A Dask array gives a lazy Dask
        array, solved in overlapping tiles that follow its chunks.
    psf : array_like
        It is scaled to sum 1, and an empty border is ignored.
    boundary : str
        As for `BlurOperator`. The default assumes nothing about the scene beyond the edge, and so does not ring there.
    regularizer : {"gradient", "identity"}
    damp : float, optional
        More gives a smoother result. By default it is chosen from the data, one value for all channels.
    center : tuple of int or "peak", optional
        The PSF's zero-based centre; ``psf.shape // 2`` by default.
    channel_axis : int, optional
        An axis of colours or frames, each blurred by the same PSF.
    full_output : bool
        Return a `Restoration`, which also holds the damp, the preconditioner and the solver's result.

    Returns
    -------
    ndarray
        Of the image's shape and in its units, not clipped. float32 for a float32 image, and otherwise float64.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("shake", (96, 128), scene="landscape")
    >>> problem.error(deblur(problem.b, problem.psf)) < problem.error(problem.b) / 2
    True
    """
    lazy = hasattr(image, "__dask_graph__") and hasattr(image, "map_blocks") and not hasattr(image, "coords")
    image = image if lazy else with_nans(image)
    model, channel_axis = read_model(image.shape, psf, boundary, regularizer, center, channel_axis)
    damp = None if damp is None else check.non_negative("damp", damp)
    if not lazy:
        restoration = restore(image, model, damp, channel_axis)
        return restoration if full_output else restoration.image
    if full_output:
        raise ValueError("full_output needs an image in memory, as a Dask array is solved later, tile by tile.")
    from kronprec.restore.tiles import restore_lazily  # It imports Dask.

    return restore_lazily(image, model, damp, channel_axis)


def read_model(
    shape: Shape, psf: ArrayLike, boundary: str, regularizer: str, center: Any, channel_axis: int | None
) -> tuple[Model, int | None]:
    """Check the options against the image's shape; return the model, and the channel axis counted from the front."""
    kernel, axes = check_psf("psf", psf), len(shape)
    if 0 in shape or not shape:
        raise ValueError(f"image is empty or has no axes: its shape is {shape}.")
    if channel_axis is not None:
        channel_axis = check.integer("channel_axis", channel_axis, -axes, axes - 1) % axes
        if kernel.ndim != axes - 1:
            raise ValueError(f"psf has {kernel.ndim} axes but the image has {axes - 1} besides channel_axis.")
    elif kernel.ndim == axes - 1:
        raise ValueError(
            f"psf has {kernel.ndim} axes but the image has {axes}; for a colour image or a stack of frames, pass "
            f"channel_axis, and for a {'volume' if axes == 3 else 'blur along every axis'}, a {axes}-D PSF."
        )
    elif kernel.ndim != axes:
        raise ValueError(f"psf has {kernel.ndim} axes but the image has {axes}; they must match.")
    boundary, regularizer = check_boundary(boundary), check.one_of("regularizer", regularizer, REGULARIZERS)
    return Model(*prepare_psf(kernel, center), boundary, regularizer), channel_axis


def restore(
    image: NDArray, model: Model, damp: float | None, channel_axis: int | None, progress: Progress | None = None
) -> Restoration:
    """Restore a floating-point image that is in memory."""
    frames = image[None] if channel_axis is None else np.moveaxis(image, channel_axis, 0)
    missing = np.array([np.count_nonzero(np.isnan(frame)) for frame in frames])
    if missing.max() == frames[0].size:
        where = "" if channel_axis is None else f" in channel {missing.argmax()}"
        raise ValueError(f"image has no valid pixel{where}: all are NaN or masked.")
    if missing.any():
        message = (
            f"{missing.sum()} of the image's pixels are missing (NaN or masked); they were left out and filled in."
        )
        warnings.warn(message, stacklevel=3)

    restorer = Restorer(model, model.choose_damp(model.survey(frames)) if damp is None else damp)
    restored, result = restorer.restore(frames, progress)
    if channel_axis is None:
        restored = restored[0]
        result = replace(
            result,
            x=result.x[..., 0],
            residual_norms=result.residual_norms[:, 0],
            normal_residuals=result.normal_residuals[:, 0],
        )
    else:
        restored = np.moveaxis(restored, 0, channel_axis)
    return Restoration(np.ascontiguousarray(restored), restorer.damp, restorer.setup(frames.shape[1:])[1], result)
