"""What a TIFF page's samples mean as light."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec.io import photographs
from kronprec.io.picture import Picture
from kronprec.io.planes import mapped

_READABLE = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED", "YCBCR", "MASK", "LINEAR_RAW", "DEPTH_MAP")


def colours(pixels: Any, axes: str, page: Any, instrument: bool) -> Picture:
    """Return the picture in grey, RGB or CMYK, with its alpha apart."""
    photometric, bits = getattr(page.photometric, "name", page.photometric), page.bitspersample
    if photometric not in _READABLE:
        raise ValueError(
            f"its colours are stored as {photometric}, which does not blur as light does; convert it to RGB"
        )
    if instrument and photometric in ("PALETTE", "MINISWHITE"):  # That is only a way to show a microscope's counts.
        photometric = "MINISBLACK"
    alpha = "S" in axes and page.extrasamples in ((1,), (2,))
    if photometric == "PALETTE":
        indices = photographs.from_samples(np.asarray(pixels), axes, alpha) if "S" in axes else Picture(pixels, axes)
        table = page.colormap.T
        table = (table >> 8 if table.max() > 255 else table).astype(np.uint8)
        looked_up = photographs.without_palette(table[np.asarray(indices.pixels).astype(np.intp)], indices.axes)
        return replace(looked_up, alpha=indices.alpha)
    if bits in (1, 2, 4) and not instrument and pixels.dtype.kind in "bu":  # White is 255, as it is from a PNG.
        pixels, bits = mapped(pixels, lambda v: v.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))), 8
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
