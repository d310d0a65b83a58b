"""GDAL's tags.

`meta` may have "gdal", the XML in which each band has its scale and offset. Readers do not apply those.
"""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from kronprec._util.extras import require
from kronprec.imaging.io.picture import Encoding, Picture, check_size
from kronprec.imaging.io.tiff import damage

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPageSeries

METADATA = 42112
NO_DATA = 42113
#: The tags that place a picture on a map: GeoTIFF's, and the rational polynomial coefficients.
_GEO = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
#: The type of a page that is a mask at full resolution, and its photometric interpretation.
MASK = 4
#: The bits of a page's type that mark a mask or a reduced copy.
MASK_OR_THUMBNAIL = 5
#: A no-data value past this is the largest float, which GDAL prints with six digits.
_HUGE = 1e30
#: An entry of tifffile's ``extratags``: code, type, count, value, and whether only the first page gets it.
ExtraTag = tuple[int, int | str, int, object, bool]


def without_blanks(plane: NDArray, blank: float) -> NDArray:
    """Return floats, with NaN for the no-data value. GDAL prints that rounded, even past the largest float32."""
    values = plane.astype(np.result_type(plane.dtype, np.float32))
    top = float(np.finfo(values.dtype).max)
    stored = min(max(blank, -top), top) if math.isfinite(blank) else blank
    rtol = 1e-5 if abs(blank) > _HUGE else 0
    values[np.isclose(values, values.dtype.type(stored), rtol=rtol, atol=0)] = np.nan
    return values


def read_mask(path: Path, file: TiffFile, picture: Picture) -> NDArray | None:
    """Return where the pixels are valid, by the TIFF's mask page or else by the file ``NAME.msk`` beside it."""
    plane = tuple(picture.pixels.shape[picture.axes.index(axis)] for axis in "YX")
    masks = [part for part in file.series if part.keyframe.subfiletype & MASK_OR_THUMBNAIL == MASK]
    masks = [part for part in masks if (part.keyframe.imagelength, part.keyframe.imagewidth) == plane]
    if masks:
        return np.array([_valid(part) for part in masks]).squeeze()
    beside = path.with_name(f"{path.name}.msk")
    if not beside.is_file():
        return None
    with require("tifffile", "Reading TIFF").TiffFile(beside) as other:
        return _valid(other.series[0])


def _valid(series: TiffPageSeries) -> NDArray:
    """Return a mask with its rows and columns last."""
    check_size(series.shape)
    with damage.raising_warnings():
        values = series.asarray()
    return np.moveaxis(values, [series.axes.index(axis) for axis in "YX"], [-2, -1]) != 0


def with_mask(picture: Picture, valid: NDArray) -> Picture:
    """Return the picture with NaN where it is not valid. The mask serves all its planes, or has one for each."""
    pixels = np.asarray(picture.pixels)
    encoding = picture.encoding or Encoding(pixels.dtype.newbyteorder("="))
    if picture.axes.endswith("S"):
        bands = valid.shape == (pixels.shape[-1], *pixels.shape[:-1])
        valid = np.moveaxis(valid, 0, -1) if bands else valid[..., None]
    elif picture.axes.endswith("SYX") and valid.shape == pixels.shape[:-3] + pixels.shape[-2:]:
        valid = valid[..., None, :, :]
    try:
        valid = np.broadcast_to(valid, pixels.shape)
    except ValueError:
        raise ValueError(f"its mask has the shape {valid.shape}, but its image has {pixels.shape}") from None
    values = pixels.astype(np.result_type(pixels.dtype, np.float32))
    values[~valid] = np.nan
    return replace(picture, pixels=values, encoding=encoding)


def mask_of(picture: Picture) -> NDArray:
    """Return the planes of the mask to write: a pixel is valid where any of its bands is."""
    valid = ~np.isnan(picture.pixels)
    return valid.any(axis=picture.axes.index("S")) if "S" in picture.axes else valid


def read_metadata(xml: str) -> str:
    """Return it without the statistics of the pixels, which are not true of a result."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:  # GDAL ignores it too.
        root = ElementTree.Element("GDALMetadata")
    root[:] = [item for item in root if not item.get("name", "").startswith("STATISTICS_")]
    return ElementTree.tostring(root).decode()


def without_offsets(xml: str) -> str:
    """Return the metadata of a deviation."""
    root = ElementTree.fromstring(xml)
    root[:] = [item for item in root if item.get("role") != "offset"]
    return ElementTree.tostring(root).decode()


def gdal_tags(picture: Picture) -> list[ExtraTag]:
    """Return those that say what a picture's stored values mean."""
    tags: list[ExtraTag] = []
    encoding = picture.encoding or Encoding(picture.pixels.dtype)
    georeferenced = "mask" in picture.meta or any(tag.code in _GEO for tag in picture.meta.get("tags", []))
    if encoding.blank is not None:
        tags.append((NO_DATA, "s", 0, repr(float(encoding.blank)).removesuffix(".0"), True))
    if "gdal" in picture.meta or ((tags or georeferenced) and not encoding.plain):
        bands = picture.pixels.shape[picture.axes.index("S")] if "S" in picture.axes else 1
        tags.append((METADATA, "s", 0, _composed(picture.meta.get("gdal", "<GDALMetadata/>"), encoding, bands), True))
    return tags


def _composed(xml: str, encoding: Encoding, bands: int) -> str:
    """Return the metadata with each band's scale and offset applying to the stored values."""
    root = ElementTree.fromstring(xml)

    def item(role: str, band: int) -> ElementTree.Element:
        found = root.find(f"Item[@role='{role}'][@sample='{band}']")
        if found is None:
            found = ElementTree.SubElement(root, "Item", name=role.upper(), sample=str(band), role=role)
        return found

    for band in range(0 if encoding.plain else bands):
        scale = item("scale", band)
        offset = item("offset", band)
        factor = float(scale.text or 1)
        scale.text = repr(factor * encoding.scale)
        offset.text = repr(float(offset.text or 0) + factor * encoding.zero)
    return ElementTree.tostring(root).decode()
