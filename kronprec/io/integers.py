"""Fitting a restored image into a format of integers."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec.io.picture import Picture


def quantize(picture: Picture, original: NDArray, bits: int) -> tuple[Picture, str]:
    """Round to at most `bits` bits, and say what that did to the values.

    The units stay those of the `original`, unless rounding would destroy them. Fractions are scaled so that 1, or for
    fainter data a lower power of ten, is white; so is the top of a 16-bit range that has to fit in 8 bits.
    """
    peak = float(np.nanmax(original))
    floating = original.dtype.kind == "f"
    fractions = floating and 0 < peak <= 2
    needs_16 = fractions or peak > 255 or (not floating and original.dtype.itemsize == 2)
    dtype, top = (np.uint16, 65535) if needs_16 and bits == 16 else (np.uint8, 255)
    white = float(top)
    if fractions:
        white = 10.0 ** math.ceil(math.log10(peak / 2))
    elif not floating and original.dtype.itemsize == 2:
        white = 65535
    values = np.rint(picture.pixels * (top / white))
    outside = (values < 0) | (values > top)
    clipped = np.count_nonzero(outside if picture.channel_axis is None else outside.any(axis=picture.channel_axis))
    note = f"{clipped} pixels clipped to 0–{top}" + (f", after scaling {white:g} to {top}" if white != top else "")
    alpha = picture.alpha
    if alpha is not None:
        opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
        alpha = np.rint(np.clip(alpha / opaque, 0, 1) * top)
    return replace(picture, pixels=np.clip(values, 0, top).astype(dtype), alpha=alpha), note
