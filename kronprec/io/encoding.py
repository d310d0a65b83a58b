"""The one rule for a result's type: it changes how values are stored, and its `Encoding` says what they then mean."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec.io.photographs import opacity
from kronprec.io.picture import Encoding, Picture
from kronprec.io.planes import mapped


def choose_encoding(original: Picture, computed: np.dtype, asked: str | None, bits: int | None) -> Encoding:
    """Return the type that was `asked` for, or else the `computed` one; or one of at most so many `bits`."""
    own = original.encoding or Encoding(original.pixels.dtype.newbyteorder("="))
    dtype = own.dtype if asked == "same" else np.dtype(asked or computed)
    dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype
    if bits and not (dtype.kind == "u" and 8 * dtype.itemsize <= bits):
        dtype = _integer_type(np.asarray(original.pixels), bits)
    if dtype.kind == "f":
        top = float(np.finfo(dtype).max)
        finite = own.blank is not None and math.isfinite(own.blank)
        return Encoding(dtype, blank=min(max(own.blank or 0.0, -top), top) if finite else own.blank)
    if dtype == own.dtype and (own.plain or asked == "same"):
        return own
    bottom, top = _limits(dtype)
    black, white = _range(np.asarray(original.pixels), top)
    white = 255 if own.dtype == np.uint8 and "S" in original.axes else white  # White stays white.
    blank = own.blank if own.blank is None or (bottom <= own.blank <= top and own.blank % 1 == 0) else top
    return Encoding(dtype, (white - black) / top, black, blank)


def encoded(picture: Picture, encoding: Encoding) -> tuple[Picture, list[str]]:
    """Return the picture as it is to be stored, and what that did to its values. NaN stands for no data."""
    if encoding.dtype.kind != "f":
        return _rounded(picture, encoding)

    def store(plane: NDArray) -> NDArray:
        plane = np.maximum(plane, 0) if picture.curve else plane  # A tone curve has nothing below black.
        plane = plane if encoding.blank is None else np.where(np.isnan(plane), encoding.blank, plane)
        return plane.astype(encoding.dtype, copy=False)

    return replace(picture, pixels=mapped(picture.pixels, store), encoding=encoding), []


def _rounded(picture: Picture, encoding: Encoding) -> tuple[Picture, list[str]]:
    (bottom, top), blank = _limits(encoding.dtype), encoding.blank
    values = np.rint(encoding.encode(np.asarray(picture.pixels)))
    outside = (values < bottom) | (values > top)
    clipped = np.count_nonzero(outside if picture.channel_axis is None else outside.any(axis=picture.channel_axis))
    note = f"{clipped} pixels clipped to {bottom}–{top}"
    if not encoding.plain:
        black = f"{encoding.zero:g} to 0 and " * bool(encoding.zero)
        note += f", after scaling {black}{encoding.decode(top):g} to {top}"
    values = values.astype(np.float64, copy=False).clip(bottom, top)
    if blank is not None and bottom <= blank <= top:  # A measured pixel must not pass for a gap.
        values[values == blank] += -1 if blank == top else 1
        values[np.isnan(values)] = blank
    alpha = None if picture.alpha is None else np.rint(opacity(picture) * top).astype(encoding.dtype)
    return replace(picture, pixels=np.nan_to_num(values).astype(encoding.dtype), alpha=alpha, encoding=encoding), [note]


def _limits(dtype: np.dtype) -> tuple[int, int]:
    return np.iinfo(dtype).min, min(np.iinfo(dtype).max, 2**53)


def _integer_type(original: NDArray, bits: int) -> np.dtype:
    """Return the type of at most so many bits that suits these pixels."""
    peak, floating = float(np.nanmax(original)), original.dtype.kind == "f"
    needs_16 = (floating and peak <= 2) or peak > 255 or (not floating and original.dtype.itemsize == 2)
    return np.dtype(np.uint16 if needs_16 and bits == 16 else np.uint8)


def _range(original: NDArray, top: int) -> tuple[float, float]:
    """Return the values for black and white. The units stay, unless rounding or clipping would leave a blank."""
    peak = float(np.nanmax(original))
    if np.mean(original < 0) > 0.6 and (least := float(np.nanmin(original))) < peak:
        return least, peak
    if original.dtype.kind == "f" and 0 < peak <= 2:  # Fractions: 1 is white, or for fainter data a power of ten.
        return 0, 10.0 ** math.ceil(math.log10(peak / 2))
    if original.dtype.kind != "f" and original.dtype.itemsize == 2 and top == 255:
        return 0, 65535 if peak > 4095 else max(2 ** math.ceil(math.log2(max(peak, 0) + 1)) - 1, 255)
    return 0, top if peak <= 1.25 * top else peak
