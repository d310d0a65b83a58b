"""Writing TIFF, in the input's own dialect where that can hold the result."""

import math
import re
from typing import IO

import numpy as np

from kronprec._util.extras import require
from kronprec.imaging.io import photographs
from kronprec.imaging.io.picture import Picture, Pixels, subarrays
from kronprec.imaging.io.tiff import microscopy
from kronprec.imaging.io.tiff.gdal import MASK, gdal_tags
from kronprec.imaging.io.tiff.tags import DESCRIPTION, ExifWriter

#: Past this many bytes, a classic TIFF's offsets may overflow.
_CLASSIC = 2**32 - 2**27
#: The types of 64-bit integers, which only BigTIFF has.
_WIDE = (16, 17)
#: The samples that a pixel of each photometric interpretation has, before any extra ones.
_SAMPLES = {"separated": 4, "rgb": 3, "minisblack": 1}


def write_tiff(file: IO[bytes], picture: Picture, ome: bool = False) -> None:
    pixels, axes, options = _layout(picture)
    meta = picture.meta
    big = math.prod(pixels.shape) * pixels.dtype.itemsize > _CLASSIC
    big = big or any(tag.dtype in _WIDE for tag in meta.get("tags", []))
    hyperstack = bool(re.fullmatch("[TZC]*(YXS?|SYX)", axes))
    if for_imagej(picture) and not ome:
        # ImageJ reads a large stack from its first page alone.
        dialect = {"imagej": True}
        options["truncate"] = big
        options["metadata"] = microscopy.as_imagej(picture) | {"axes": axes}
    elif ome or (hyperstack and ("ome" in meta or "imagej" in meta)):
        dialect = {"ome": True, "bigtiff": big}
        options["metadata"] = microscopy.as_ome(picture) | {"axes": axes if hyperstack else _ome_axes(axes)}
    else:
        dialect = {"ome": False, "bigtiff": big}
        options["metadata"] = {} if set(axes) & set("QI") else {"axes": axes}

    plain = not (dialect.get("imagej") or dialect.get("ome"))

    if "dpi" in meta:
        options |= {"resolution": meta["dpi"], "resolutionunit": 2}
    elif "resolution" in meta:
        options["resolution"], options["resolutionunit"] = meta["resolution"]
    exif = ExifWriter(meta["exif"]) if "exif" in meta and not big else None
    tags = [*gdal_tags(picture), *(exif.tags if exif else [])]
    written = {tag[0] for tag in tags}
    for tag in meta.get("tags", []):
        if tag.code == DESCRIPTION and plain:
            options["description"] = tag.value.rstrip(b"\0")
        elif tag.code != DESCRIPTION and tag.code not in written:
            tags.append(tag)
    pages = subarrays(pixels, 3 if "planarconfig" in options else 2)
    with require("tifffile", "Writing TIFF").TiffWriter(file, byteorder="<", **dialect) as writer:
        options |= {"iccprofile": photographs.profile(picture), "extratags": tags}
        writer.write(pages, shape=pixels.shape, dtype=pixels.dtype, **options)
        if "mask" in meta and plain:
            mask = np.atleast_2d(meta["mask"])
            writer.write(mask, subfiletype=MASK, photometric=MASK, compression="zlib", metadata={})
    if exif:
        exif.finish(file)


def for_imagej(picture: Picture) -> bool:
    """Tell whether the picture came from ImageJ, and its format can hold it still."""
    own = "imagej" in picture.meta and "ome" not in picture.meta and picture.alpha is None
    typed = picture.pixels.dtype.name in ("float32", "uint8", "uint16")
    return own and typed and bool(re.fullmatch("T?Z?C?YX", picture.axes))


def write_ome_tiff(file: IO[bytes], picture: Picture) -> None:
    write_tiff(file, picture, ome=True)


def _layout(picture: Picture) -> tuple[Pixels, str, dict[str, object]]:
    """Return the pixels with their alpha, their axes, and tifffile's options for their colours."""
    pixels = picture.pixels
    axes = picture.axes
    meta = picture.meta
    if len(axes) < 2:
        return np.atleast_2d(pixels), "QQ", {"photometric": "minisblack"}
    channels_last = len(axes) > 2 and picture.channel_axis == len(axes) - 1
    if channels_last and axes[-1] == "Q" and pixels.shape[-1] == 3:
        axes = axes[:-1] + "S"
    count = pixels.shape[axes.index("S")] if "S" in axes else 1
    from_tiff = "resolution" in meta
    if "cmyk" in meta:
        photometric = "separated"
    elif "rgb" in meta or (count == 3 and (axes[-1] == "S" or not from_tiff)):
        photometric = "rgb"
    else:
        photometric = "minisblack"
    extras = ["unspecified"] * (count - _SAMPLES[photometric])
    if picture.alpha is not None:
        pixels = np.asarray(pixels)
        if "S" not in axes:
            pixels = pixels[..., None]
            axes += "S"
        alpha = np.expand_dims(picture.alpha, axes.index("S")).astype(pixels.dtype)
        pixels = np.concatenate([pixels, alpha], axes.index("S"))
        extras.append("assocalpha" if "premultiplied" in meta else "unassalpha")
    # TIFF has samples only just before the rows or just after the columns.
    if len(axes) < 3 or "S" not in (axes[-3], axes[-1]):
        return pixels, axes.replace("S", "Q"), {"photometric": "minisblack"}
    options: dict[str, object] = {"photometric": photometric}
    options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
    if extras:
        options["extrasamples"] = extras
    return pixels, axes, options


def _ome_axes(axes: str) -> str:
    """Return axes that OME accepts, taking those that have no name for depth, then time, then channels."""
    samples = "S" if axes.endswith("S") else ""
    unused = [letter for letter in "CTZ" if letter not in axes]
    outer = list(axes[: len(axes) - 2 - len(samples)])
    unnamed = [index for index, letter in enumerate(outer) if letter not in "TZCS"]
    if len(unnamed) > len(unused):
        raise ValueError("OME-TIFF holds at most the axes T, Z, C, Y and X; write a plain .tif")
    for index in reversed(unnamed):
        outer[index] = unused.pop()
    return "".join(outer) + "YX" + samples
