"""TIFF, PNG and JPEG files."""

from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kronprec._extras import require
from kronprec.io.picture import Picture, check_size, select, split_alpha


def read_tiff(path: Path, name: str | None) -> Picture:
    tifffile = require("tifffile", "Reading TIFF")
    with tifffile.TiffFile(path) as file:
        series = {str(index): part for index, part in enumerate(file.series)}
        first = file.pages.first
        _check_tiff_chain(file)
        # Pages that were appended one by one are separate series, but they are meant as a stack.
        stacked = name is None and len(series) > 1 and all(part.shape == first.shape for part in series.values())
        if stacked:
            check_size((len(series), *first.shape))
            pixels, axes, page = np.array([part.asarray() for part in series.values()]), "I" + first.axes, first
        else:
            part = series[select({key: part.shape for key, part in series.items()}, name)]
            pixels, axes, page = part.asarray(), part.axes, part.keyframe
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
            colours = page.colormap.T
            return _without_palette((colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)[pixels])
        if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and pixels.dtype.kind in "bu":
            pixels = ~pixels if pixels.dtype.kind == "b" else 2**page.bitspersample - 1 - pixels
        if "S" not in axes:
            return Picture(pixels)
        if page.extrasamples in ((1,), (2,)) and axes[-1] == "S" and pixels.shape[-1] in (2, 4):
            return split_alpha(pixels)
        return Picture(pixels, axes.index("S"))


def _check_tiff_chain(file: Any) -> None:
    """Refuse a file whose last page points to another that is gone: tifffile would return the pages that are left."""
    handle = file.filehandle
    handle.seek(file.pages.next_page_offset)
    if any(handle.read(file.tiff.offsetsize)):
        raise ValueError("it is truncated or damaged: some of its pages are missing")


def read_photograph(path: Path, name: str | None) -> Picture:
    """Read PNG or JPEG, whichever the content is."""
    with path.open("rb") as file:
        start = file.read(26)
        file.seek(0)
        if not start.startswith((b"\x89PNG", b"\xff\xd8")):
            raise ValueError("it is not a PNG or JPEG file")
        # Opening through the plug-in puts our pixel limit in place of Pillow's, which is lower than some real images.
        kind = "Png" if start.startswith(b"\x89PNG") else "Jpeg"
        image = getattr(require(f"PIL.{kind}ImagePlugin", f"Reading {kind.upper()}"), f"{kind}ImageFile")(file)
        check_size(image.size)
        if kind == "Png" and start[24] == 16:  # Pillow would keep only the high byte of 16-bit colour.
            return split_alpha(
                np.atleast_3d(require("imagecodecs", "Reading 16-bit PNG").png_decode(path.read_bytes()))
            )
        image = require("PIL.ImageOps", "Reading images").exif_transpose(image)
    if image.mode == "P":
        return _without_palette(np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB")))
    mode = {"1": "L", "CMYK": "RGB", "YCbCr": "RGB"}.get(image.mode, image.mode)
    return split_alpha(np.atleast_3d(np.asarray(image.convert(mode))))


def _without_palette(pixels: NDArray) -> Picture:
    """Return looked-up colours, as one channel if they are all grey."""
    grey = np.all(pixels[..., :3] == pixels[..., :1])
    return split_alpha(pixels[..., 2:] if grey else pixels)


def write_tiff(file: IO[bytes], picture: Picture) -> None:
    pixels, axis = picture.pixels, picture.channel_axis
    options: dict[str, Any] = {"photometric": "minisblack"}
    if picture.alpha is not None:
        pixels = _with_alpha(picture)
        options |= {"planarconfig": "contig", "extrasamples": ["unassalpha"]}
    if axis is not None and picture.pixels.shape[axis] == 3 and axis % pixels.ndim == pixels.ndim - 1 > 1:
        options["photometric"] = "rgb"
    require("tifffile", "Writing TIFF").imwrite(file, np.atleast_2d(pixels), **options)


def write_png(file: IO[bytes], picture: Picture) -> None:
    file.write(require("imagecodecs", "Writing PNG").png_encode(_flat_image(picture, "PNG")))


def write_jpeg(file: IO[bytes], picture: Picture) -> None:
    if picture.alpha is not None:
        raise ValueError("JPEG cannot keep the input's alpha channel; write PNG or TIFF")
    require("PIL.Image", "Writing JPEG").fromarray(_flat_image(picture, "JPEG")).save(
        file, "JPEG", quality=95, subsampling=0
    )


def _with_alpha(picture: Picture) -> NDArray:
    assert picture.alpha is not None
    pixels = picture.pixels if picture.channel_axis is not None else picture.pixels[..., None]
    return np.concatenate([pixels, picture.alpha.reshape(*pixels.shape[:-1], 1).astype(pixels.dtype)], axis=-1)


def _flat_image(picture: Picture, kind: str) -> NDArray:
    pixels, axis = picture.pixels, picture.channel_axis
    if not (pixels.ndim == 2 or (pixels.ndim == 3 and axis is not None and pixels.shape[axis] == 3)):
        raise ValueError(f"{kind} holds only one grey or RGB image; write TIFF, FITS or .npy")
    if picture.alpha is not None:
        return _with_alpha(picture)
    return np.ascontiguousarray(pixels if axis is None or pixels.ndim == 2 else np.moveaxis(pixels, axis, -1))
