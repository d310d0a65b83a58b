"""Fitting a restored image into a format of integers."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec.io.photographs import opacity
from kronprec.io.picture import Picture


def integer_type(original: NDArray, bits: int) -> np.dtype:
    """Return the type of at most so many bits that suits these pixels."""
    peak, floating = float(np.nanmax(original)), original.dtype.kind == "f"
    needs_16 = (floating and peak <= 2) or peak > 255 or (not floating and original.dtype.itemsize == 2)
    return np.dtype(np.uint16 if needs_16 and bits == 16 else np.uint8)


def quantize(picture: Picture, original: NDArray, dtype: np.dtype) -> tuple[Picture, str]:
    """Round to a type of integers, and say what that did to the values."""
    bottom, top = np.iinfo(dtype).min, min(np.iinfo(dtype).max, 2**53)
    black, white = (0, top) if dtype == original.dtype else _range(original, float(np.nanmax(original)), top)
    if original.dtype == np.uint8 and "S" in picture.axes:  # White stays white.
        white = 255
    values = np.rint((np.asarray(picture.pixels) - black) * (top / (white - black)))
    outside = (values < bottom) | (values > top)
    clipped = np.count_nonzero(outside if picture.channel_axis is None else outside.any(axis=picture.channel_axis))
    note = f"{clipped} pixels clipped to {bottom}–{top}"
    if (black, white) != (0, top):
        note += f", after scaling {f'{black:g} to 0 and ' * bool(black)}{white:g} to {top}"
    alpha = None if picture.alpha is None else np.rint(opacity(picture) * top).astype(dtype)
    return replace(picture, pixels=np.nan_to_num(values).clip(bottom, top).astype(dtype), alpha=alpha), note


def _range(original: NDArray, peak: float, top: int) -> tuple[float, float]:
    """Return the values for black and white. The units stay, unless rounding or clipping would leave a blank."""
    if np.mean(original < 0) > 0.6 and (least := float(np.nanmin(original))) < peak:
        return least, peak
    if original.dtype.kind == "f" and 0 < peak <= 2:  # Fractions: 1 is white, or for fainter data a power of ten.
        return 0, 10.0 ** math.ceil(math.log10(peak / 2))
    if original.dtype.kind != "f" and original.dtype.itemsize == 2 and top == 255:
        return 0, 65535 if peak > 4095 else max(2 ** math.ceil(math.log2(max(peak, 0) + 1)) - 1, 255)
    return 0, top if peak <= 1.25 * top else peak
