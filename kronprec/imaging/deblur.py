"""Deblurring with no settings."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from kronprec._util.checks import conformed
from kronprec.imaging.channels import restore, warn_if_unconverged
from kronprec.imaging.containers import is_lazy, unpack
from kronprec.imaging.model import read_model
from kronprec.inversion.objective import AnyRegularizer, Noise, Objective
from kronprec.operators.blur import Center
from kronprec.operators.boundary import Boundary


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    boundary: Boundary = "unknown",
    regularizer: AnyRegularizer = "gradient",
    damp: float | None = None,
    center: Center = None,
    channel_axis: int | None = None,
    full_output: bool = False,
    weights: ArrayLike | None = None,
    positions: Sequence[ArrayLike] | None = None,
    repair: bool = True,
    subok: bool = False,
    bounds: tuple[float | None, float | None] | None = None,
    noise: Noise = "gaussian",
    background: ArrayLike = 0.0,
) -> Any:
    r"""Restore a blurred signal, image or volume, given its PSF.

    With the default Gaussian noise and a quadratic regulariser L, the result is the field of view of

    .. math:: x = \arg\min_x \|W^{1/2}(Kx + \mathrm{background} - b)\|^2 + \mathrm{damp}^2 \|Lx\|^2,

    where K is the blur, b the image and W the weights. The solve stops within about 1e-3 of that x, in norm. The image
    and the PSF are first checked for defects, and each finding is a warning.

    Parameters
    ----------
    image : array_like, masked array, NDData, Quantity, DataArray or Dask array
        The blurred data. NaN and masked pixels are left out of the fit and filled in, with a warning. A Dask array
        gives a lazy Dask array, which is solved in overlapping tiles that follow its chunks.
    psf : array_like
        One PSF; one for each channel, along `channel_axis`; or a grid of PSFs, as for `VaryingBlurOperator`. Each is
        scaled to sum 1, and an empty border is dropped.
    boundary : str, optional
        The boundary condition, as for `BlurOperator`. The default, ``"unknown"``, assumes nothing about the scene
        beyond the edge, and so does not ring there.
    regularizer : {"gradient", "identity", "laplacian", "tv", "l1"}, operator, list or prior, optional
        The penalty or the prior, as for `solve`.
    damp : float, optional
        The regularisation parameter; a larger one gives a smoother result. By default it is chosen from the data, for
        each channel. Channels whose damps lie within a factor of 2.5 share one, so that colours do not fringe. Bright
        point sources are then fitted separately, and the damp applies to the rest of the image.
    center : tuple of int or "peak", optional
        The zero-based index of the PSF's centre; ``psf.shape // 2`` by default.
    channel_axis : int, optional
        An axis of colours or frames, which are restored separately.
    full_output : bool, optional
        Return a `Restoration`, which also holds the damps, the notes and the solver's result, and gives error bars.
        It is not available for a Dask array.
    weights : array_like, optional
        Inverse variances, for the image or for one frame; 0 leaves a pixel out. They are scaled to a mean of 1. By
        default, an Astropy ``NDData`` supplies them from its uncertainty.
    positions : pair of sequences, optional
        The pixel coordinates of the rows and the columns of a grid of PSFs; by default, the centres of equal cells.
    repair : bool, optional
        Leave out clipped pixels, hot pixels, cosmic rays and a margin of zeros, and subtract a constant background
        (a pedestal) from the PSF, unless a bright source shows it to be a true halo. ``False`` turns all of these off.
    subok : bool, optional
        Return the input's own type, with its unit, labels or coordinates, but without its uncertainty. An xarray on
        Dask then stays lazy.
    bounds : (float or None, float or None), optional
        A lower and an upper bound on every pixel of the result, such as ``(0, None)``.
    noise : {"gaussian", "poisson"}, optional
        The noise model. For ``"poisson"`` the image must be in counts: subtract the camera's offset, and multiply by
        its electrons per unit. The bounds then default to ``(0, None)``.
    background : float or array_like, optional
        A known level that was added after the blur, for the image or for one frame. The result does not include it.

    Returns
    -------
    ndarray or Restoration
        The restored image, in the input's shape and units, and not clipped. It is float32 for a float32 image, and
        otherwise float64. With `full_output`, a `Restoration` that holds it.

    Raises
    ------
    ValueError
        If the PSF does not match the image's axes or is too large, or if a channel has no valid pixel.

    Warns
    -----
    UserWarning
        For each repair, and for each sign of a wrong input, such as a PSF that does not fit the data.
    ConvergenceWarning
        If the solve did not converge.

    Notes
    -----
    A unit or named dimensions on `weights`, `bounds` or `background` are converted and aligned with the image's, or
    refused.

    The image with the PSF's margin may hold 256 times its own pixels, or 512² if that is more. That is a PSF 15 times
    as wide as an image, or 5 times as wide as a volume. Under the unknown boundary a PSF may be at most 32 768 pixels
    long. The zero boundary takes any PSF.

    For each pixel of the image with the PSF's margin, the solve needs about 45 bytes, or 70 in a volume, and twice
    that below a damp of 0.004. With weights, a prior or another boundary it needs 200, and up to 360 at a small damp.

    Examples
    --------
    >>> from kronprec import gallery
    >>> problem = gallery.problem("shake", (96, 128), scene="landscape")
    >>> problem.error(deblur(problem.b, problem.psf)) < problem.error(problem.b) / 2
    True
    """
    background = conformed("background", background, image)
    weights = conformed("weights", weights, image, -2)
    if isinstance(bounds, tuple | list):
        bounds = tuple(conformed("bounds", bound, image) for bound in bounds)
    contents = unpack(image, subok)
    objective = Objective.read(regularizer, bounds, noise, background, scalar=True)
    pixels = contents.pixels
    wrap = contents.wrap if subok else lambda restored: restored
    # Poisson noise states its own variances.
    stated = weights is None and contents.weights is not None and not objective.poisson
    weights = contents.weights if stated else weights
    model = read_model(
        pixels.shape,
        psf,
        objective,
        boundary=boundary,
        damp=damp,
        center=center,
        channel_axis=channel_axis,
        positions=positions,
        repair=repair,
    )
    model = replace(model, notes=(*contents.notes, *model.notes))
    if is_lazy(pixels):
        if full_output:
            raise ValueError("full_output needs an image in memory, as a Dask array is solved later, tile by tile.")
        from kronprec.imaging.tiles import restore_lazily  # It imports Dask.

        lazy, notes = restore_lazily(pixels, weights, model)
        _warn((*model.notes, *notes))
        return wrap(lazy)

    _warn(model.notes)
    restored = restore(model, pixels, weights, full_output, stated=stated)
    _warn(restored.notes)
    warn_if_unconverged(restored.result, restored.damp, stacklevel=3)
    wrapped = wrap(restored.image)
    if not full_output:
        return wrapped
    return replace(restored, image=wrapped, notes=(*model.notes, *restored.notes))


def _warn(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=3)
