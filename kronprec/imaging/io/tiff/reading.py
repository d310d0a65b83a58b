"""Reading TIFF. `meta` has the "tags" that are copied to the output, and may have GDAL's "mask"."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from kronprec._util.extras import require
from kronprec.imaging.io import photographs
from kronprec.imaging.io.picture import Encoding, Picture, Pixels, Planes, check_size, mapped, select
from kronprec.imaging.io.tiff import damage, microscopy
from kronprec.imaging.io.tiff.gdal import (
    MASK_OR_THUMBNAIL,
    METADATA,
    NO_DATA,
    mask_of,
    read_mask,
    read_metadata,
    with_mask,
    without_blanks,
)
from kronprec.imaging.io.tiff.tags import other_tags, read_exif

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries


@contextmanager
def open_tiff(path: Path, name: str | None) -> Iterator[Picture]:
    """Yield the picture, whose pixels are read when they are asked for."""
    with damage.raising_warnings(damage.STRUCTURAL):
        file = require("tifffile", "Reading TIFF").TiffFile(path)
    with file:
        with damage.raising_warnings(damage.STRUCTURAL):
            check_size(file.pages.first.shape)
            picture = _picture(path, file, name)
        yield picture


def _picture(path: Path, file: TiffFile, name: str | None) -> Picture:
    with damage.raising_warnings(damage.STRUCTURAL):
        every = {str(index): part for index, part in enumerate(file.series)}
    # Thumbnails and masks are no second image.
    main = {key: part for key, part in every.items() if not part.keyframe.subfiletype & MASK_OR_THUMBNAIL} or every
    damage.check_chain(file)
    parts = list(main.values())
    first = file.pages.first
    # Pages that were appended one by one are separate series, but they are meant as a stack.
    appended = not file.is_ome and len(parts) > 1 and all(part.shape == first.shape for part in parts)
    if name is not None or not appended:
        name = select({key: part.shape for key, part in (main if name is None else every).items()}, name)
        parts = [every[name]]
    page = parts[0].keyframe
    for part in parts:
        damage.check_strips(part, sparse=NO_DATA in page.tags)
    check_size((len(parts), *first.shape))

    imagej = file.imagej_metadata if file.is_imagej else None
    meta: dict[str, object] = microscopy.kept_imagej(imagej) if imagej else {}
    spacing = microscopy.tagged_spacing(page, imagej)
    if parts[0].kind == "ome":
        meta["ome"], stated = microscopy.read_ome(file.ome_metadata, int(name or 0))
        spacing = stated or spacing
    meta["resolution"] = page.resolution, int(page.resolutionunit)
    meta["tags"] = other_tags(parts[0])
    if METADATA in page.tags:
        meta["gdal"] = read_metadata(page.tags.valueof(METADATA))
    blank = float(page.tags.valueof(NO_DATA).replace(",", ".")) if NO_DATA in page.tags else None
    encoding = Encoding(parts[0].dtype.newbyteorder("="), *microscopy.calibration(imagej or {}), blank)
    microscope = bool(imagej) or file.is_ome

    def decoded(part: TiffPageSeries) -> Picture:
        pixels = _planes(part)
        if blank is not None:
            pixels = mapped(pixels, lambda plane: without_blanks(plane, blank))
        if not encoding.plain:
            pixels = mapped(pixels, lambda plane: encoding.decode(plane.astype(np.float32)))
        return _colours(pixels, part.axes, part.keyframe, microscope)

    picture = _stacked(list(map(decoded, parts)))
    picture = replace(picture, spacing=spacing, unit="µm", meta={**picture.meta, **meta})
    if not encoding.plain or blank is not None:
        picture = replace(picture, encoding=encoding)
    if microscope or not {"Y", "X"} <= set(picture.axes):
        return picture
    valid = None if page.subfiletype & MASK_OR_THUMBNAIL else read_mask(path, file, picture)
    if valid is not None:
        picture = with_mask(picture, valid)
    inch = {2: 1.0, 3: 2.54}.get(page.resolutionunit) if "XResolution" in page.tags else None
    dpi = tuple(inch * dots for dots in page.resolution) if inch else None
    picture = photographs.with_tags(picture, page.tags.valueof("InterColorProfile"), read_exif(path, page), dpi)
    return picture if valid is None else replace(picture, meta={**picture.meta, "mask": mask_of(picture)})


def _stacked(pages: list[Picture]) -> Picture:
    if len(pages) == 1:
        return pages[0]
    if len({(page.pixels.shape, page.alpha is None, *page.meta) for page in pages}) > 1:
        raise ValueError("its pages differ in their colours; choose one by adding :NUMBER to the file")
    alpha = None if pages[0].alpha is None else np.array([page.alpha for page in pages])
    pixels = np.array([np.asarray(page.pixels) for page in pages])
    return Picture(pixels, "I" + pages[0].axes, alpha=alpha, meta=pages[0].meta)


def _planes(series: TiffPageSeries) -> Pixels:
    """Return the series as planes, or as an array if its pages are not its last axes."""
    page = series.keyframe
    file = series.keyframe.parent
    outer = len(series.shape) - len(page.shape)
    if outer < 1 or series.shape[outer:] != page.shape or series.transform is not None:
        check_size(series.shape)
        with damage.raising_warnings():
            return series.asarray()

    def read(number: int) -> NDArray:
        source = page if series.dataoffset is not None else series[number]
        handle = source.parent.filehandle
        closed = handle.closed  # Another file of an OME set.
        try:
            handle.open()
            with damage.raising_warnings():
                if series.dataoffset is None:
                    return source.asarray()
                start = series.dataoffset + number * page.nbytes
                return handle.read_array(file.byteorder + page.dtype.char, page.size, start).reshape(page.shape)
        finally:
            if closed:
                handle.close()

    return Planes(series.shape, series.dtype, outer, read)


# What a TIFF page's samples mean as light.

_READABLE = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED", "YCBCR", "MASK", "LINEAR_RAW", "DEPTH_MAP")


def _colours(pixels: Pixels, axes: str, page: TiffPage, microscope: bool) -> Picture:
    """Return the picture in grey, RGB or CMYK, with its alpha apart."""
    photometric = getattr(page.photometric, "name", page.photometric)
    bits = page.bitspersample
    if photometric not in _READABLE:
        raise ValueError(
            f"its colours are stored as {photometric}, which does not blur as light does; convert it to RGB"
        )
    if microscope and photometric in ("PALETTE", "MINISWHITE"):  # That is only a way to show a microscope's counts.
        photometric = "MINISBLACK"
    alpha = "S" in axes and page.extrasamples in ((1,), (2,))
    if photometric == "PALETTE":
        indices = photographs.from_samples(np.asarray(pixels), axes, alpha) if "S" in axes else Picture(pixels, axes)
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        looked_up = photographs.without_palette(table[np.asarray(indices.pixels).astype(np.intp)], indices.axes)
        return replace(looked_up, alpha=indices.alpha)
    if bits in (1, 2, 4) and not microscope and pixels.dtype.kind in "bu":  # White is 255, as it is from a PNG.
        pixels = mapped(pixels, lambda v: v.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1)))
        bits = 8
    picture = photographs.from_samples(np.asarray(pixels), axes, alpha) if alpha else Picture(pixels, axes)
    if photometric == "MINISWHITE" and pixels.dtype.kind in "bu":
        picture = replace(picture, pixels=mapped(picture.pixels, lambda v: 2**bits - 1 - v))
    # The JPEG codec returns RGB already, unless each colour is compressed alone.
    if photometric == "YCBCR" and "S" in axes and (page.compression not in (6, 7) or page.planarconfig != 1):
        picture = replace(picture, pixels=_from_ycbcr(np.asarray(picture.pixels), axes.index("S"), page))
    count = picture.pixels.shape[picture.axes.index("S")] if "S" in picture.axes else 1
    kinds = {"cmyk": photometric == "SEPARATED" and count == 4, "premultiplied": page.extrasamples == (1,)}
    kinds["rgb"] = photometric in ("RGB", "YCBCR") and count >= 3
    return replace(picture, meta={key: "tiff" for key, holds in kinds.items() if holds})


def _from_ycbcr(pixels: NDArray, axis: int, page: TiffPage) -> NDArray:
    """Convert as section 21 of TIFF 6.0 has it."""
    if pixels.dtype != np.uint8:
        raise ValueError("its colours are stored as YCbCr of more than 8 bits; convert it to RGB")

    def fractions(tag: str, default: list[float]) -> NDArray:
        pairs = page.tags.valueof(tag)
        return np.array(default) if pairs is None else np.divide(pairs[::2], pairs[1::2])

    red, green, blue = fractions("YCbCrCoefficients", [0.299, 0.587, 0.114])
    black, white = fractions("ReferenceBlackWhite", [0, 255, 128, 255, 128, 255]).reshape(3, 2).T
    scaled = (np.moveaxis(pixels, axis, -1) - black) * [255, 127, 127] / (white - black)
    Y, Cb, Cr = np.moveaxis(scaled, -1, 0)
    R = Y + Cr * (2 - 2 * red)
    B = Y + Cb * (2 - 2 * blue)
    G = (Y - red * R - blue * B) / green
    return np.rint(np.stack([R, G, B], axis)).clip(0, 255).astype(np.uint8)
