"""Reading TIFF. `meta` may have "geo", the tags that place it on a map, and "nodata"."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._extras import require
from kronprec.io import photographs
from kronprec.io.picture import Picture, check_size, select
from kronprec.io.planes import Planes
from kronprec.io.tiff import damage, microscopy
from kronprec.io.tiff.exif import read_exif

NO_DATA = 42113
_GEO = (33550, 33922, 34264, 34735, 34736, 34737)
_READABLE = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED", "YCBCR", "MASK", "LINEAR_RAW", "DEPTH_MAP")


@contextmanager
def open_tiff(path: Path, name: str | None) -> Iterator[Picture]:
    """Yield the picture, whose pixels are read when they are asked for."""
    with damage.heeding(damage.STRUCTURAL):
        file = require("tifffile", "Reading TIFF").TiffFile(path)
    with file:
        with damage.heeding(damage.STRUCTURAL):
            check_size(file.pages.first.shape)
            picture = _picture(path, file, name)
        yield picture


def _picture(path: Path, file: Any, name: str | None) -> Picture:
    with damage.heeding(damage.STRUCTURAL):
        every = {str(index): part for index, part in enumerate(file.series)}
    # Thumbnails and masks are no second image.
    main = {key: part for key, part in every.items() if not part.keyframe.subfiletype & 5} or every
    damage.check_chain(file)
    parts, first = list(main.values()), file.pages.first
    # Pages that were appended one by one are separate series, but they are meant as a stack.
    if name is not None or file.is_ome or len(parts) == 1 or any(part.shape != first.shape for part in parts):
        name = select({key: part.shape for key, part in (main if name is None else every).items()}, name)
        parts = [every[name]]
    page = parts[0].keyframe
    photometric = getattr(page.photometric, "name", page.photometric)
    if photometric not in _READABLE:
        raise ValueError(
            f"its colours are stored as {photometric}, which does not blur as light does; convert it to RGB"
        )
    for part in parts:
        damage.check_strips(part, sparse=NO_DATA in page.tags)
    pixels, axes = _planes(parts[0]), parts[0].axes
    if len(parts) > 1:
        check_size((len(parts), *first.shape))
        pixels, axes = np.array([np.asarray(_planes(part)) for part in parts]), "I" + first.axes

    imagej = file.imagej_metadata if file.is_imagej else None
    meta: dict[str, Any] = {"imagej": microscopy.kept_imagej(imagej)} if imagej else {}
    spacing = microscopy.tagged_spacing(page, imagej)
    if parts[0].kind == "ome":
        meta["ome"], stated = microscopy.read_ome(file.ome_metadata, int(name or 0))
        spacing = stated or spacing
    meta["resolution"] = page.resolution, int(page.resolutionunit)
    meta["geo"] = [(code, int(tag.dtype), tag.count, tag.value, True) for code in _GEO if (tag := page.tags.get(code))]
    if NO_DATA in page.tags:
        meta["nodata"] = float(page.tags.valueof(NO_DATA).replace(",", "."))
        pixels = _mapped(pixels, lambda plane: _without(plane, meta["nodata"]))
    if imagej and imagej.get("cf") == 0:  # A straight line, by which ImageJ also stores signed integers.
        pixels = _mapped(pixels, lambda plane: imagej.get("c0", 0) + imagej.get("c1", 1) * plane.astype(np.float32))

    # A microscope's palette or inversion is only a way to show its counts.
    instrument = bool(imagej) or file.is_ome
    picture = _colours(
        pixels, axes, page, "" if instrument and photometric in ("PALETTE", "MINISWHITE") else photometric
    )
    picture = replace(picture, spacing=spacing, unit="µm", meta={**picture.meta, **meta})
    if instrument or not {"Y", "X"} <= set(picture.axes):
        return picture
    inch = {2: 1.0, 3: 2.54}.get(page.resolutionunit) if "XResolution" in page.tags else None
    dpi = inch and tuple(inch * dots for dots in page.resolution)
    return photographs.with_tags(picture, page.tags.valueof("InterColorProfile"), read_exif(path, page), dpi)


def _planes(series: Any) -> Any:
    """Return the series as planes, or as an array if its pages are not its last axes."""
    page, file = series.keyframe, series.keyframe.parent
    outer = len(series.shape) - len(page.shape)
    if outer < 1 or series.shape[outer:] != page.shape or series.transform is not None:
        check_size(series.shape)
        with damage.heeding():
            return series.asarray()

    def read(number: int) -> NDArray:
        source = page if series.dataoffset is not None else series[number]
        handle = source.parent.filehandle
        closed = handle.closed  # Another file of an OME set.
        try:
            handle.open()
            with damage.heeding():
                if series.dataoffset is None:
                    return source.asarray()
                start = series.dataoffset + number * page.nbytes
                return handle.read_array(file.byteorder + page.dtype.char, page.size, start).reshape(page.shape)
        finally:
            if closed:
                handle.close()

    return Planes(series.shape, series.dtype, outer, read)


def _mapped(pixels: Any, function: Callable[[NDArray], NDArray]) -> Any:
    if not isinstance(pixels, Planes):
        return function(pixels)
    dtype = function(np.zeros(1, pixels.dtype)).dtype
    return Planes(pixels.shape, dtype, pixels.outer, lambda number: function(pixels.read(number)))


def _without(plane: NDArray, nodata: float) -> NDArray:
    """Return floats, with NaN for the no-data value. GDAL prints that rounded, even past the largest float32."""
    values = plane.astype(np.result_type(plane.dtype, np.float32))
    top = float(np.finfo(values.dtype).max)
    stored = min(max(nodata, -top), top) if math.isfinite(nodata) else nodata
    values[np.isclose(values, values.dtype.type(stored), rtol=1e-5 * (abs(nodata) > 1e30), atol=0)] = np.nan
    return values


def _colours(pixels: Any, axes: str, page: Any, photometric: str) -> Picture:
    """Return the picture in grey, RGB or CMYK, with its alpha apart."""
    if photometric == "PALETTE":
        colours = page.colormap.T
        table = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        return photographs.without_palette(table[np.asarray(pixels).astype(np.intp)], axes)
    alpha = "S" in axes and page.extrasamples in ((1,), (2,))
    picture = photographs.from_samples(np.asarray(pixels), axes, alpha) if alpha else Picture(pixels, axes)
    if photometric == "MINISWHITE" and pixels.dtype.kind in "bu":
        top = 2**page.bitspersample - 1
        picture = replace(picture, pixels=_mapped(picture.pixels, lambda v: ~v if v.dtype.kind == "b" else top - v))
    # The JPEG codec returns RGB already, unless each colour is compressed alone.
    if photometric == "YCBCR" and "S" in axes and (page.compression not in (6, 7) or page.planarconfig != 1):
        picture = replace(picture, pixels=_from_ycbcr(np.asarray(picture.pixels), axes.index("S"), page))
    count = picture.pixels.shape[picture.axes.index("S")] if "S" in picture.axes else 1
    kinds = {"cmyk": photometric == "SEPARATED" and count == 4, "premultiplied": page.extrasamples == (1,)}
    kinds["rgb"] = photometric in ("RGB", "YCBCR") and count >= 3
    return replace(picture, meta={key: "tiff" for key, holds in kinds.items() if holds})


def _from_ycbcr(pixels: NDArray, axis: int, page: Any) -> NDArray:
    """Convert as section 21 of TIFF 6.0 has it."""
    if pixels.dtype != np.uint8:
        raise ValueError("its colours are stored as YCbCr of more than 8 bits; convert it to RGB")

    def fractions(tag: str, default: list[float]) -> NDArray:
        pairs = page.tags.valueof(tag)
        return np.array(default) if pairs is None else np.divide(pairs[::2], pairs[1::2])

    red, green, blue = fractions("YCbCrCoefficients", [0.299, 0.587, 0.114])
    black, white = fractions("ReferenceBlackWhite", [0, 255, 128, 255, 128, 255]).reshape(3, 2).T
    Y, Cb, Cr = np.moveaxis((np.moveaxis(pixels, axis, -1) - black) * [255, 127, 127] / (white - black), -1, 0)
    R, B = Y + Cr * (2 - 2 * red), Y + Cb * (2 - 2 * blue)
    return np.rint(np.stack([R, (Y - red * R - blue * B) / green, B], axis)).clip(0, 255).astype(np.uint8)
