"""The PSF as the command line gives it, and adapting it to a picture's axes and pixels."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec.gallery import PSFS
from kronprec.gallery.psfs import stretched
from kronprec.imaging.command.axes import SPATIAL, AxisRoles
from kronprec.imaging.command.matching import Scale, matched_psfs, refuse_axis
from kronprec.imaging.command.options import model_arguments
from kronprec.imaging.io.curves import white
from kronprec.imaging.io.files import FORMATS, FileError, errors_about, read
from kronprec.imaging.io.picture import Picture
from kronprec.imaging.io.spectra import Hints
from kronprec.imaging.psf.resampling import aligned, resampled
from kronprec.operators.base import describe
from kronprec.operators.blur import Center, check_psf, find_center

#: Pixel sizes that agree this closely are the same but for how they were printed.
_SAME = 0.01
#: Those that differ by more than this factor are taken to be in different units, which mostly differ by a thousand.
_APART = 100
#: A stack is one 3-D PSF if its outer planes peak below this share of its peak. Higher mistakes channels for depth.
_OUT_OF_FOCUS = 0.9


def read_auxiliary(source: str, hints: Hints) -> Picture:
    """Read a PSF, weights or a background, and warn of what was left out. Any axis stays among its columns."""
    # These may have no missing values, so an empty row is only spacing.
    words = hints.words - {"keep-empty", "keep-outer"} | {"skip-empty", "skip-outer"}
    picture = read(source, replace(hints, words=words), whole=True)
    for note in picture.notes:
        warnings.warn(f"{source}: {note}", stacklevel=1)
    return picture


def read_psf(source: str, hints: Hints) -> Picture:
    """Read a PSF from a file, or make it from a model. Its channels, if it has any, come first."""
    name, _, arguments = source.partition(":")
    with errors_about(source):
        if name in PSFS and not os.path.exists(source):
            return Picture(_model(name, arguments), meta={"model": name})
        # A single letter before the colon is a drive.
        like_a_model = name.isalpha() and len(name) > 1 and Path(source).suffix.lower() not in FORMATS
        if like_a_model and not os.path.exists(name):
            raise FileError(f"{source}: no such file or model; the models are {', '.join(PSFS)}")
        picture = read_auxiliary(source, hints)
        pixels = check_psf("the PSF", picture.pixels)
        axes = picture.axes
        axis = picture.channel_axis
        if axis is not None and not np.ptp(pixels, axis=axis).any():  # a grey PSF that was saved in colour
            pixels = picture.pixels.take(0, axis)
            axes = axes[:axis] + axes[axis + 1 :]
        elif axis is not None:
            pixels = np.moveaxis(picture.pixels, axis, 0)
            axes = axes[axis] + axes[:axis] + axes[axis + 1 :]
        # Programs store three or four planes of a volume as they would colours.
        planar = axis is not None and axes[0] == "S" and axis < len(axes) - 1
        if planar:
            axes = "Q" + axes[1:]
        meta = {"headings": picture.meta["headings"]} if "headings" in picture.meta else {}
        return Picture(pixels, axes, picture.spacing, picture.unit, curve=picture.curve, meta=meta)


def _model(name: str, arguments: str) -> NDArray:
    try:
        sizes, options = model_arguments(arguments)
        if len(sizes) == 1 and isinstance(sizes[0], tuple):
            return stretched(name, tuple(check.positive("each size", size) for size in sizes[0]), **options)
        return PSFS[name](*sizes, **options)
    except (TypeError, ValueError) as error:
        examples = "gaussian:2.5, gaussian:2x1x1 or motion:15,angle=30"
        raise ValueError(f"{str(error).rstrip('.')}; write a model as in {examples}") from error


def squeezed_to(psf: Picture, count: int) -> Picture:
    """Drop axes of length 1 until `count` are left."""
    pixels = psf.pixels
    axes = psf.axes
    while pixels.ndim > count and 1 in pixels.shape:
        axis = pixels.shape.index(1)
        pixels = pixels.squeeze(axis)
        axes = axes[:axis] + axes[axis + 1 :]
    return replace(psf, pixels=pixels, axes=axes)


@dataclass(frozen=True)
class AdaptedPSF:
    """The arguments for `read_model`, the roles of the picture's axes with this PSF, and what was done to it."""

    psf: NDArray
    center: Center
    roles: AxisRoles
    remarks: list[str]


def adapt_psf(psfs: list[Picture], picture: Picture, center: Center, scale: Scale, hints: Hints) -> AdaptedPSF:
    """Adapt one PSF, or one for each channel, to the picture. `scale` is the PSF's pixel over the picture's."""
    roles = AxisRoles.of(picture)
    remarks: list[str] = []
    if roles.channel is None and len(psfs) > 1:
        warnings.warn(f"The image has one channel, so only the last of the {len(psfs)} PSFs was used.", stacklevel=1)
        psfs = psfs[-1:]
    if len(roles.spatial) == 1:
        psfs = list(map(_profile, psfs))
        matched = matched_psfs(psfs, picture, center, scale)
        if matched:
            psfs, remarks = matched
            center = None
            scale = None
    elif hints.axis != ():
        for psf in psfs:
            refuse_axis(psf)
    each = [part for psf in psfs for part in _channels(psf, picture, roles, hints.channels)]
    if len(each) > 1 and (roles.channel is None or len(each) != roles.shape[roles.channel]):
        count = 1 if roles.channel is None else roles.shape[roles.channel]
        colour = "; save it in grey" if "S" in psfs[0].axes else ""
        raise ValueError(
            f"there are {len(each)} PSFs, one for each channel or colour, but the image has {count}{colour}"
        )
    if len({len(psf.axes) for psf in each}) > 1:
        raise ValueError("the channels' PSFs differ in their number of axes")
    roles, remark = _with_axes(roles, picture, each[0].pixels.ndim)
    kernels = []
    centers = []
    for psf in each:
        pixels = psf.pixels
        if psf.curve and picture.curve:
            pixels = psf.curve.decode(pixels / white(pixels))
            remarks.append(f"PSF decoded from {psf.curve.name}")
        middle = center
        ratios = _ratios(psf, picture, roles, scale)
        if np.any(np.abs(ratios - 1) > (_SAME if scale is None else 0)):
            sample = pixels.reshape(-1, *pixels.shape[-len(ratios) :]).mean(axis=0)
            pixels, middle = resampled(pixels, find_center(sample, center), ratios)
            sizes = "×".join(f"{ratio:.3g}" for ratio in ratios)
            remarks.append(
                f"PSF resampled to {describe(pixels.shape)}, as its pixel size was {sizes} times the image's"
            )
        kernels.append(pixels)
        centers.append(middle)
    remarks = [*remark, *dict.fromkeys(remarks)]
    if len(each) == 1:
        return AdaptedPSF(kernels[0], centers[0], roles, remarks)
    kernels, middle = aligned(kernels, [find_center(*pair) for pair in zip(kernels, centers, strict=True)])
    usual = center is None and middle == find_center(kernels[0], None)
    return AdaptedPSF(np.stack(kernels, roles.channel_in_volume or 0), None if usual else middle, roles, remarks)


def _profile(psf: Picture) -> Picture:
    """Return a model for a signal: its middle row. A PSF from a file is left as it is."""
    return Picture(psf.pixels[len(psf.pixels) // 2]) if "model" in psf.meta and psf.pixels.ndim == 2 else psf


def _channels(psf: Picture, picture: Picture, roles: AxisRoles, given: bool) -> list[Picture]:
    """Split a PSF into those of the channels, if the file marks them or its shape leaves no doubt."""
    count = len(roles.spatial)
    axis = psf.channel_axis
    psf = squeezed_to(psf, count + (axis is not None))
    if axis is None and roles.channel is not None and psf.pixels.ndim == count + 1:
        channels = roles.shape[roles.channel]
        matching = [at for at in (roles.channel_in_volume or 0, 0, count) if psf.pixels.shape[at] == channels]
        candidates = [at for at in matching if given or psf.axes[at] in "QI"]
        like_a_volume = count == 2 and candidates[:1] == [0] and _is_volume(psf.pixels)
        doubtful = not given and (like_a_volume or _may_be_depth(picture))
        if candidates and not doubtful:
            axis = candidates[0]
    if axis is None:
        return [psf]
    axes = psf.axes[:axis] + psf.axes[axis + 1 :]
    return [Picture(part, axes, psf.spacing, psf.unit, curve=psf.curve) for part in np.moveaxis(psf.pixels, axis, 0)]


def _is_volume(psf: NDArray) -> bool:
    """Tell whether a stack could be one PSF: it is a cube, or its middle planes are the sharpest or the brightest."""
    peaks = psf.reshape(len(psf), -1).max(axis=1)
    return len(set(psf.shape)) == 1 or max(peaks[0], peaks[-1]) < _OUT_OF_FOCUS * peaks.max()


def _may_be_depth(picture: Picture) -> bool:
    """Tell whether the picture's colours are separate planes of a plain TIFF, as a thin volume is often stored."""
    return picture.axes == "SYX" and not {"imagej", "ome", "icc", "cmyk"} & set(picture.meta)


def _with_axes(roles: AxisRoles, picture: Picture, count: int) -> tuple[AxisRoles, list[str]]:
    """Return the roles under a PSF of `count` axes."""
    letters = "".join(picture.axes[axis] for axis in roles.spatial)
    if count == 2 and sorted(letters) == ["X", "Y", "Z"]:
        planar = tuple(axis for axis in roles.spatial if picture.axes[axis] != "Z")
        return replace(roles, spatial=planar), ["plane by plane, as the PSF has two axes"]
    if count == 3 and letters == "YX" and _may_be_depth(picture):
        return AxisRoles(roles.shape, (0, 1, 2), None), ["its colour planes taken as depth, as the PSF has three axes"]
    is_grid = count == 2 * len(letters)  # A PSF for each of several places in the image.
    if count > len(letters) and not is_grid and len(letters) < len(picture.axes):
        raise ValueError(
            f"the PSF has {count} axes but the image has only {len(letters)} in space, as its axes are "
            f"{picture.axes.replace('Q', '?')}: channels and time are not depth. For a PSF for each channel, give as "
            "many as there are channels, and pass --channel-axis"
        )
    return roles, []


def _ratios(psf: Picture, picture: Picture, roles: AxisRoles, scale: Scale) -> NDArray:
    """Return the PSF's pixel size over the picture's along each axis in space; 1 where either is not stated."""
    count = min(len(roles.spatial), psf.pixels.ndim)
    if scale is not None:
        if len(scale) not in (1, count):
            raise ValueError(f"--psf-scale has {len(scale)} ratios, but the PSF has {count} axes")
        return np.broadcast_to(scale, count)
    if psf.spacing is picture.spacing or psf.unit != picture.unit or not psf.spacing:
        return np.ones(count)
    own = [picture.spacing.get(picture.axes[axis]) for axis in roles.spatial]
    other = [psf.spacing.get(letter) if letter in SPATIAL else None for letter in psf.axes]
    pairs = zip(other[-count:], own[-count:], strict=True)
    ratios = np.array([psf_size / size if psf_size and size else 1.0 for psf_size, size in pairs])
    if ratios.max() > _APART or ratios.min() < 1 / _APART:
        sizes = "×".join(f"{ratio:.3g}" for ratio in ratios)
        raise ValueError(
            f"the PSF's pixel size is {sizes} times the image's, so one file may state the wrong unit; "
            "pass --psf-scale with the true ratio, or --psf-scale off"
        )
    return ratios
