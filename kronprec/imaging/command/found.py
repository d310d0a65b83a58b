"""PSFs that depend on the picture: those that are estimated from it, and a microscope's, which takes its pixel size."""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec.gallery.optics import microscope, shape_for
from kronprec.imaging.command.axes import AxisRoles
from kronprec.imaging.command.options import model_arguments
from kronprec.imaging.io.curves import white
from kronprec.imaging.io.picture import Picture
from kronprec.imaging.psf.estimate import KINDS, estimate_psf
from kronprec.operators.base import describe

_EXAMPLE = "write it as in microscope:1.45,0.461,index=1.512, with the aperture and the wavelength in µm"


def needs_picture(source: str) -> bool:
    """Tell whether a `--psf` names a PSF that depends on the picture. A file of that name comes first."""
    return (source in KINDS or source.partition(":")[0] == "microscope") and not os.path.exists(source)


@dataclass(frozen=True)
class FoundPSFs:
    """One PSF, or one for each channel; and what to say of them."""

    psfs: list[Picture]
    remarks: list[str]


def find_psf(source: str, picture: Picture, weights: NDArray | None = None) -> FoundPSFs:
    """Return the PSF of a picture's first volume. A microscope's channels each get their own; colours share one."""
    roles = AxisRoles.of(picture)
    axes = "".join(picture.axes[axis] for axis in roles.spatial)
    if source not in KINDS:
        psf = _microscope(source.partition(":")[2], picture, axes, tuple(roles.shape[axis] for axis in roles.spatial))
        remark = f"a microscope's PSF of {describe(psf.shape)}"
        return FoundPSFs([Picture(psf, axes, picture.spacing, picture.unit)], [remark])
    key = next(roles.keys())
    axis = roles.channel_in_volume
    pixels = picture.pixels[key]
    if picture.curve:
        pixels = picture.curve.decode(pixels / white(pixels))
    for given in picture.weights, weights:
        if given is not None:
            in_volume = given[key] if given.shape == roles.shape else given
            pixels = np.where(in_volume > 0, pixels, np.nan)
    apart = axis is not None and roles.channel is not None and picture.axes[roles.channel] == "C"
    parts = [(part, None) for part in np.moveaxis(pixels, axis or 0, 0)] if apart else [(pixels, axis)]
    found = [estimate_psf(part, source, channel_axis=at) for part, at in parts]  # type: ignore[arg-type]
    psfs = [Picture(each.psf, axes, picture.spacing, picture.unit) for each in found]
    return FoundPSFs(psfs, [f"PSF found: {each}" for each in found])


def _microscope(arguments: str, picture: Picture, axes: str, stack: Shape) -> NDArray:
    try:
        sizes, options = model_arguments(arguments)
        if "spacing" not in options:
            if picture.unit != "µm" or not all(letter in picture.spacing for letter in axes):
                raise ValueError("the file states no pixel size in µm for each axis, so add spacing=0.3x0.1x0.1")
            options["spacing"] = [picture.spacing[letter] for letter in axes]
        if "shape" not in options:  # Two steps ask for the plane of focus alone.
            options["shape"] = shape_for(stack[-np.size(options["spacing"]) :], *sizes, **options)
        return microscope(*sizes, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{str(error).rstrip('.')}; {_EXAMPLE}") from error
