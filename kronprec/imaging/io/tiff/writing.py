"""Writing TIFF, in the input's own dialect where that can hold the result."""

import math
import re
from typing import IO, Any

import numpy as np

from kronprec._util.extras import require
from kronprec.imaging.io import photographs
from kronprec.imaging.io.picture import Picture, pieces
from kronprec.imaging.io.tiff import microscopy
from kronprec.imaging.io.tiff.gdal import MASK, gdal_tags
from kronprec.imaging.io.tiff.tags import DESCRIPTION, ExifWriter

#: Past this many bytes, a classic TIFF's offsets may overflow.
_CLASSIC = 2**32 - 2**27
#: The types of 64-bit integers, which only BigTIFF has.
_WIDE = (16, 17)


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
        options["metadata"] = microscopy.as_ome(picture) | {"axes": axes if hyperstack else _named(axes)}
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
    pages = pieces(pixels, 2 + ("planarconfig" in options))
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


def _layout(picture: Picture) -> tuple[Any, str, dict[str, Any]]:
    """Return the pixels with their alpha, their axes, and tifffile's options for their colours."""
    pixels = picture.pixels
    axes = picture.axes
    axis = picture.channel_axis
    meta = picture.meta
    if len(axes) < 2:
        return np.atleast_2d(pixels), "QQ", {"photometric": "minisblack"}
    if axis == len(axes) - 1 > 1 and axes[axis] == "Q" and pixels.shape[axis] == 3:
        axes = axes[:-1] + "S"
    count = pixels.shape[axes.index("S")] if "S" in axes else 1
    colour = "rgb" in meta or (count == 3 and "resolution" not in meta) or (count == 3 and axes[-1] == "S")
    options: dict[str, Any] = {"photometric": "separated" if "cmyk" in meta else "rgb" if colour else "minisblack"}
    extras = ["unspecified"] * (count - {"separated": 4, "rgb": 3, "minisblack": 1}[options["photometric"]])
    if picture.alpha is not None:
        pixels, axes = (np.asarray(pixels), axes) if "S" in axes else (np.asarray(pixels)[..., None], axes + "S")
        alpha = np.expand_dims(picture.alpha, axes.index("S")).astype(pixels.dtype)
        pixels = np.concatenate([pixels, alpha], axes.index("S"))
        extras.append("assocalpha" if "premultiplied" in meta else "unassalpha")
    if "S" not in axes[-3::2] or len(axes) < 3:
        return pixels, axes.replace("S", "Q"), {"photometric": "minisblack"}
    options["planarconfig"] = "contig" if axes[-1] == "S" else "separate"
    return pixels, axes, options | ({"extrasamples": extras} if extras else {})


def _named(axes: str) -> str:
    """Return axes that OME accepts, taking those that have no name for depth, then time, then channels."""
    samples = "S" * axes.endswith("S")
    unused = [letter for letter in "CTZ" if letter not in axes]
    outer = axes[: len(axes) - 2 - len(samples)]
    if sum(letter not in "TZCS" for letter in outer) > len(unused):
        raise ValueError("OME-TIFF holds at most the axes T, Z, C, Y and X; write a plain .tif")
    return "".join([letter if letter in "TZCS" else unused.pop() for letter in outer[::-1]][::-1]) + "YX" + samples
