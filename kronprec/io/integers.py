"""Fitting a restored image into a format of integers."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec.io.picture import Picture


def quantize(picture: Picture, original: NDArray, bits: int) -> tuple[Picture, str]:
    """Round to at most `bits` bits, and say what that did to the values."""
    peak, floating = float(np.nanmax(original)), original.dtype.kind == "f"
    needs_16 = (floating and peak <= 2) or peak > 255 or (not floating and original.dtype.itemsize == 2)
    dtype, top = (np.uint16, 65535) if needs_16 and bits == 16 else (np.uint8, 255)
    black, white = _range(original, peak, top)
    values = np.rint((np.asarray(picture.pixels) - black) * (top / (white - black)))
    outside = (values < 0) | (values > top)
    clipped = np.count_nonzero(outside if picture.channel_axis is None else outside.any(axis=picture.channel_axis))
    note = f"{clipped} pixels clipped to 0–{top}"
    if (black, white) != (0, top):
        note += f", after scaling {f'{black:g} to 0 and ' * bool(black)}{white:g} to {top}"
    alpha = picture.alpha
    if alpha is not None:
        opaque = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" else 1
        alpha = np.rint(np.clip(alpha / opaque, 0, 1) * top)
    return replace(picture, pixels=np.nan_to_num(values).clip(0, top).astype(dtype), alpha=alpha), note


def _range(original: NDArray, peak: float, top: int) -> tuple[float, float]:
    """Return the values for black and white. The units stay, unless rounding or clipping would leave a blank."""
    if np.mean(original < 0) > 0.6 and (least := float(np.nanmin(original))) < peak:
        return least, peak
    if original.dtype.kind == "f" and 0 < peak <= 2:  # Fractions: 1 is white, or for fainter data a power of ten.
        return 0, 10.0 ** math.ceil(math.log10(peak / 2))
    if original.dtype.kind != "f" and original.dtype.itemsize == 2 and top == 255:
        return 0, 65535 if peak > 4095 else max(2 ** math.ceil(math.log2(max(peak, 0) + 1)) - 1, 255)
    return 0, top if peak <= 1.25 * top else peak
