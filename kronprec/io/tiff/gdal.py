"""GDAL's tags. `meta` may have "gdal", the XML in which each band has its scale and offset. Readers leave those be."""

import math
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from kronprec.io.picture import Encoding, Picture

METADATA, NO_DATA = 42112, 42113
GEO = (33550, 33922, 34264, 34735, 34736, 34737)


def without_blanks(plane: NDArray, blank: float) -> NDArray:
    """Return floats, with NaN for the no-data value. GDAL prints that rounded, even past the largest float32."""
    values = plane.astype(np.result_type(plane.dtype, np.float32))
    top = float(np.finfo(values.dtype).max)
    stored = min(max(blank, -top), top) if math.isfinite(blank) else blank
    values[np.isclose(values, values.dtype.type(stored), rtol=1e-5 * (abs(blank) > 1e30), atol=0)] = np.nan
    return values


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


def gdal_tags(picture: Picture) -> list[tuple[Any, ...]]:
    """Return those that place a picture on its map, and say what its stored values mean."""
    tags, encoding = list(picture.meta.get("geo", [])), picture.encoding or Encoding(picture.pixels.dtype)
    if encoding.blank is not None:
        tags.append((NO_DATA, "s", 0, repr(float(encoding.blank)).removesuffix(".0"), True))
    if "gdal" in picture.meta or (tags and not encoding.plain):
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
        scale, offset = item("scale", band), item("offset", band)
        factor = float(scale.text or 1)
        scale.text = repr(factor * encoding.scale)
        offset.text = repr(float(offset.text or 0) + factor * encoding.zero)
    return ElementTree.tostring(root).decode()
