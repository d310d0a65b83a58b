"""What PNG, JPEG and TIFF photographs share: alpha, orientation, colour profiles and EXIF."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._util.extras import require
from kronprec.imaging.io.curves import SRGB, Curve, from_profile, white
from kronprec.imaging.io.picture import Picture

ORIENTATION, EXIF_DIRECTORY, GPS_DIRECTORY = 0x0112, 0x8769, 0x8825
_COLOUR_SPACE = 0xA001


def from_samples(pixels: NDArray, axes: str, alpha: bool) -> Picture:
    """Return a picture from pixels with an axis S, whose last sample is the `alpha` if there is one."""
    samples = np.moveaxis(pixels, axes.index("S"), 0)
    colours, opacity = (samples[:-1], samples[-1]) if alpha else (samples, None)
    if len(colours) == 1:
        return Picture(colours[0], axes.replace("S", ""), alpha=opacity)
    return Picture(np.moveaxis(colours, 0, axes.index("S")), axes, alpha=opacity)


def without_palette(colours: NDArray, axes: str) -> Picture:
    """Return looked-up colours, as one channel if they are all grey."""
    grey = np.all(colours[..., :3] == colours[..., :1])
    return from_samples(colours[..., 2:] if grey else colours, axes + "S", alpha=colours.shape[-1] == 4)


def with_tags(picture: Picture, icc: bytes | None, exif: Any, dpi: Any) -> Picture:
    """Return the picture upright, with its profile, its resolution, and Pillow's `exif`."""
    orientation = exif.pop(ORIENTATION, 1)
    if orientation in range(2, 9):
        alpha, weights = (
            None if array is None else _upright(array, axes, orientation)
            for array, axes in ((picture.alpha, picture.axes.replace("S", "")), (picture.weights, picture.axes))
        )
        pixels = _upright(np.asarray(picture.pixels), picture.axes, orientation)
        picture = replace(picture, pixels=pixels, alpha=alpha, weights=weights)
        dpi = dpi and dpi[:: -1 if orientation > 4 else 1]
    tags = {"icc": icc, "exif": exif_bytes(exif) if len(exif) else None, "dpi": dpi}
    meta = {**picture.meta, **{key: value for key, value in tags.items() if value}}
    return replace(picture, meta=meta, curve=None if meta.get("cmyk") else _declared(icc, exif))


def exif_bytes(exif: Any) -> bytes:
    """Return Pillow's EXIF as it is stored."""
    for code in EXIF_DIRECTORY, GPS_DIRECTORY:
        if isinstance(exif.get(code), int):  # It is still an offset.
            directory = exif.get_ifd(code)
            directory.update(verbatim(directory))
    for code, value in verbatim(exif).items():
        exif[code] = value
    return exif.tobytes()


def verbatim(tags: Mapping[int, Any]) -> dict[int, bytes]:
    """Return the texts that are not ASCII as their own bytes. Pillow reads them as Latin-1, and would write '?'."""
    return {code: text.encode("latin-1") for code, text in tags.items() if isinstance(text, str) and not text.isascii()}


def opacity(picture: Picture) -> NDArray:
    """Return alpha between 0 and 1. In a floating-point file it may run to 1, 255 or 65535, as the colours do."""
    alpha = picture.alpha
    assert alpha is not None
    return np.clip(alpha / (np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else white(alpha)), 0, 1)


def straight(picture: Picture) -> Picture:
    """Return the picture with colours that are not premultiplied by its alpha."""
    if "premultiplied" not in picture.meta or picture.alpha is None:
        return picture
    pixels = np.asarray(picture.pixels)
    share = opacity(picture)
    share = np.expand_dims(share, picture.axes.index("S")) if "S" in picture.axes else share
    colours = pixels / np.where(share > 0, share, 1)
    colours = colours if pixels.dtype.kind == "f" else np.rint(colours).clip(0, np.iinfo(pixels.dtype).max)
    meta = {key: value for key, value in picture.meta.items() if key != "premultiplied"}
    return replace(picture, pixels=colours.astype(pixels.dtype), meta=meta)


def _upright(array: NDArray, axes: str, orientation: int) -> NDArray:
    rows = axes.index("Y")
    columns = axes.index("X")
    array = np.flip(array, (rows,) * (orientation in (3, 4, 6, 7)) + (columns,) * (orientation in (2, 3, 7, 8)))
    return array.swapaxes(rows, columns) if orientation > 4 else array


def _declared(icc: bytes | None, exif: Any) -> Curve | None:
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
    colours = colours if pixels.dtype.kind == "f" else np.rint(colours)
    meta: Mapping[str, Any] = {key: value for key, value in picture.meta.items() if key not in ("cmyk", "icc")}
    return replace(picture, pixels=np.moveaxis(colours.astype(pixels.dtype), 0, picture.channel_axis), meta=meta)


def interleaved(picture: Picture, kind: str, frames: bool = False) -> NDArray:
    """Return one image, or some `frames`, with a pixel's colours and alpha together on the last axis."""
    pixels = np.asarray(picture.pixels)
    axis = picture.channel_axis
    colours = axis is not None and pixels.ndim == 3 + frames and pixels.shape[axis] == 3 + ("cmyk" in picture.meta)
    if not colours and pixels.ndim != 2 + frames:
        raise ValueError(f"{kind} holds only one grey or RGB image; write TIFF, FITS or .npy")
    pixels = np.moveaxis(pixels, axis or 0, -1) if colours else pixels[..., None]
    if picture.alpha is not None:
        pixels = np.concatenate([pixels, picture.alpha[..., None].astype(pixels.dtype)], axis=-1)
    return np.ascontiguousarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
