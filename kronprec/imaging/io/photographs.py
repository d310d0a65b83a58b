"""What PNG, JPEG and TIFF photographs share: alpha, orientation, colour profiles and EXIF."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from kronprec._util.extras import require
from kronprec.imaging.io.curves import SRGB, Curve, from_profile, white
from kronprec.imaging.io.picture import Picture

if TYPE_CHECKING:
    from PIL.Image import Exif

ORIENTATION = 0x0112
EXIF_DIRECTORY = 0x8769
GPS_DIRECTORY = 0x8825
_COLOUR_SPACE = 0xA001


def from_samples(pixels: NDArray, axes: str, alpha: bool) -> Picture:
    """Return a picture from pixels with an axis S, whose last sample is the `alpha` if there is one."""
    samples = np.moveaxis(pixels, axes.index("S"), 0)
    colours = samples[:-1] if alpha else samples
    opacity = samples[-1] if alpha else None
    if len(colours) == 1:
        return Picture(colours[0], axes.replace("S", ""), alpha=opacity)
    return Picture(np.moveaxis(colours, 0, axes.index("S")), axes, alpha=opacity)


def without_palette(colours: NDArray, axes: str) -> Picture:
    """Return looked-up colours, as one channel if they are all grey."""
    grey = np.all(colours[..., :3] == colours[..., :1])
    return from_samples(colours[..., 2:] if grey else colours, axes + "S", alpha=colours.shape[-1] == 4)


def with_tags(picture: Picture, icc: bytes | None, exif: Exif, dpi: tuple[float, ...] | None) -> Picture:
    """Return the picture upright, with its profile, its resolution, and Pillow's `exif`."""
    orientation = exif.pop(ORIENTATION, 1)
    if orientation in range(2, 9):
        alpha = None if picture.alpha is None else _upright(picture.alpha, picture.axes.replace("S", ""), orientation)
        weights = None if picture.weights is None else _upright(picture.weights, picture.axes, orientation)
        pixels = _upright(np.asarray(picture.pixels), picture.axes, orientation)
        picture = replace(picture, pixels=pixels, alpha=alpha, weights=weights)
        if dpi and orientation > 4:  # Rows and columns were swapped.
            dpi = dpi[::-1]
    tags = {"icc": icc, "exif": exif_bytes(exif) if len(exif) else None, "dpi": dpi}
    meta = {**picture.meta, **{key: value for key, value in tags.items() if value}}
    return replace(picture, meta=meta, curve=None if meta.get("cmyk") else _declared_curve(icc, exif))


def exif_bytes(exif: Exif) -> bytes:
    """Return Pillow's EXIF as it is stored."""
    for code in EXIF_DIRECTORY, GPS_DIRECTORY:
        if isinstance(exif.get(code), int):  # It is still an offset.
            directory = exif.get_ifd(code)
            directory.update(verbatim(directory))
    for code, value in verbatim(exif).items():
        exif[code] = value
    return exif.tobytes()


def verbatim(tags: Mapping[int, object]) -> dict[int, bytes]:
    """Return the texts that are not ASCII as their own bytes. Pillow reads them as Latin-1, and would write '?'."""
    return {code: text.encode("latin-1") for code, text in tags.items() if isinstance(text, str) and not text.isascii()}


def opacity(picture: Picture) -> NDArray:
    """Return alpha between 0 and 1. In a floating-point file it may run to 1, 255 or 65535, as the colours do."""
    alpha = picture.alpha
    assert alpha is not None
    return np.clip(alpha / (np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else white(alpha)), 0, 1)


def unpremultiplied(picture: Picture) -> Picture:
    """Return the picture with colours that are not premultiplied by its alpha."""
    if "premultiplied" not in picture.meta or picture.alpha is None:
        return picture
    pixels = np.asarray(picture.pixels)
    share = opacity(picture)
    if "S" in picture.axes:
        share = np.expand_dims(share, picture.axes.index("S"))
    colours = pixels / np.where(share > 0, share, 1)
    if pixels.dtype.kind != "f":
        colours = np.rint(colours).clip(0, np.iinfo(pixels.dtype).max)
    meta = {key: value for key, value in picture.meta.items() if key != "premultiplied"}
    return replace(picture, pixels=colours.astype(pixels.dtype), meta=meta)


def _upright(array: NDArray, axes: str, orientation: int) -> NDArray:
    rows = axes.index("Y")
    columns = axes.index("X")
    if orientation in (3, 4, 6, 7):
        array = np.flip(array, rows)
    if orientation in (2, 3, 7, 8):
        array = np.flip(array, columns)
    return array.swapaxes(rows, columns) if orientation > 4 else array


def _declared_curve(icc: bytes | None, exif: Exif) -> Curve | None:
    if icc:
        return from_profile(icc)
    return SRGB if EXIF_DIRECTORY in exif and exif.get_ifd(EXIF_DIRECTORY).get(_COLOUR_SPACE) == 1 else None


def profile(picture: Picture) -> bytes | None:
    """Return the ICC profile to embed. A colour picture that declared sRGB in another way gets the standard one."""
    if "icc" in picture.meta or picture.curve is not SRGB or "S" not in picture.axes or "exif" in picture.meta:
        return picture.meta.get("icc")
    cms = require("PIL.ImageCms", "Writing a colour profile")
    return cms.ImageCmsProfile(cms.createProfile("sRGB")).tobytes()


def as_rgb(picture: Picture) -> Picture:
    """Return a CMYK picture in red, green and blue, by the plain formula."""
    assert picture.channel_axis is not None
    pixels = np.asarray(picture.pixels)
    inks = np.moveaxis(pixels, picture.channel_axis, 0)
    top = white(pixels)
    colours = (top - inks[:3]) * (1 - inks[3] / top)
    if pixels.dtype.kind != "f":
        colours = np.rint(colours)
    meta = {key: value for key, value in picture.meta.items() if key not in ("cmyk", "icc")}
    return replace(picture, pixels=np.moveaxis(colours.astype(pixels.dtype), 0, picture.channel_axis), meta=meta)


def interleaved(picture: Picture, kind: str, frames: bool = False) -> NDArray:
    """Return one image, or some `frames`, with a pixel's colours and alpha together on the last axis."""
    pixels = np.asarray(picture.pixels)
    axis = picture.channel_axis
    grey_ndim = 3 if frames else 2
    channels = 4 if "cmyk" in picture.meta else 3
    colours = axis is not None and pixels.ndim == grey_ndim + 1 and pixels.shape[axis] == channels
    if not colours and pixels.ndim != grey_ndim:
        raise ValueError(f"{kind} holds only one grey or RGB image; write TIFF, FITS or .npy")
    pixels = np.moveaxis(pixels, axis or 0, -1) if colours else pixels[..., None]
    if picture.alpha is not None:
        pixels = np.concatenate([pixels, picture.alpha[..., None].astype(pixels.dtype)], axis=-1)
    return np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
