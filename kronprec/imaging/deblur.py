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
from kronprec.imaging.restoration import Restoration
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
    """Restore a blurred signal, image or volume, given its PSF.

    Parameters
    ----------
    image : array_like, masked array, NDData, DataArray or Dask array
        NaN and masked pixels are left out of the fit and filled in, with a warning. An Astropy `NDData` also brings its
        uncertainty. A Dask array gives a lazy Dask array, solved in overlapping tiles that follow its chunks.
    psf : array_like
        It is scaled to sum 1, and an empty border is ignored. It may have a channel axis where the image has it, or be
        a grid of PSFs, as for `VaryingBlurOperator`.
    boundary : str
        As for `BlurOperator`. The default assumes nothing about the scene beyond the edge, and so does not ring there.
    regularizer : {"gradient", "identity", "laplacian", "tv", "l1"}, or as for `solve`
    damp : float, optional
        More gives a smoother result. By default it is chosen from the data, and channels that need nearly the same
        share one. A few bright point sources on diffuse light are then fitted apart, and the damp is that of the rest.
    center : tuple of int or "peak", optional
        The PSF's zero-based centre; ``psf.shape // 2`` by default.
    channel_axis : int, optional
        An axis of colours or frames.
    full_output : bool
        Return a `Restoration`, which also holds the damps, the notes and the solver's result, and gives error bars.
    weights : array_like, optional
        Inverse variances, for the image or for one frame; 0 leaves a pixel out. They are scaled to a mean of 1.
    positions : pair of sequences, optional
        Where the rows and the columns of a grid of PSFs lie; by default, at the centres of equal cells.
    repair : bool
        Leave out clipped pixels, hot pixels, cosmic rays and a margin of zeros, and take a pedestal from under the PSF.
    subok : bool
        Return the input's own type, with its unit, labels or coordinates. An xarray on Dask then stays lazy.
    bounds, noise, background
        As for `solve`. The bounds are two numbers. For ``noise="poisson"`` the image must be in counts: subtract the
        camera's offset, and multiply by its electrons per unit. The result does not include the background.
        Units and named dimensions, here and on the weights, are converted and aligned with the image's.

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
    options = {"boundary": boundary, "damp": damp, "center": center, "channel_axis": channel_axis}
    model = read_model(pixels.shape, psf, objective, positions=positions, repair=repair, **options)  # type: ignore[arg-type]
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
    changes = {"image": wrap(restored.image), "notes": (*model.notes, *restored.notes)}
    return Restoration(**vars(restored) | changes) if full_output else changes["image"]


def _warn(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=3)
