"""Choosing a result's type and scale, and converting its values to them. Its `Encoding` states what they then mean."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec.imaging.io.photographs import opacity
from kronprec.imaging.io.picture import Encoding, Picture, mapped

#: Floats that span fewer whole steps than this are scaled before they are rounded. Fewer would show as bands.
_LEVELS = 100
#: So are floats whose bulk spans fewer than this, whatever a star adds. More would cost ordinary counts their units.
_BULK_LEVELS = 5
#: Values keep their units if at most this share lie past white. More clips highlights; less rescales for a hot pixel.
_OUTLIERS = 0.01
#: None of those may lie further past white, or below black, than this share of the range.
_OVERSHOOT = 0.25
#: Floats whose peak lies between this and 1 are taken for fractions of white. Lower would leave dim images dark.
_DIMMEST = 0.2
#: A pedestal this many times the values' span is taken off when they are scaled, lest it take up all the levels.
_PEDESTAL = 4
#: Values are shifted if more than this share are negative. It is above a half, which noise about 0 would reach.
_MOSTLY_NEGATIVE = 0.6
#: GDAL takes a float within a few roundings of the no-data value for it, so a measured one stays this share away.
_CLEARANCE = 1e-6


def choose_encoding(original: Picture, result: Picture, asked: str | None, bits: int | None) -> Encoding:
    """Return the type that was `asked` for, or else the `result`'s own; or one of at most so many `bits`."""
    own = original.encoding or Encoding(original.pixels.dtype.newbyteorder("="))
    dtype = own.dtype if asked == "same" else np.dtype(asked or result.pixels.dtype)
    if dtype.kind == "b":
        dtype = np.dtype(np.uint8)
    if bits and not (dtype.kind == "u" and 8 * dtype.itemsize <= bits):
        dtype = _integer_type(np.asarray(original.pixels), bits)
    blank = own.blank
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        if blank is not None and math.isfinite(blank):
            blank = min(max(blank or 0.0, -largest), largest)
        return Encoding(dtype, blank=blank)
    if dtype == own.dtype and (own.plain or asked == "same"):
        return own
    bottom, top = _limits(dtype)
    black, white = _black_and_white(np.asarray(original.pixels), np.asarray(result.pixels), top)
    if own.dtype == np.uint8 and "S" in original.axes:  # A photograph's white stays white.
        white = 255
    if blank is not None and not (bottom <= blank <= top and blank % 1 == 0):
        blank = top
    return Encoding(dtype, (white - black) / top, black, blank)


def encoded(picture: Picture, encoding: Encoding) -> tuple[Picture, list[str]]:
    """Return the picture as it is to be stored, and what that did to its values. NaN stands for no data."""
    if encoding.dtype.kind != "f":
        return _rounded(picture, encoding)

    def store(plane: NDArray) -> NDArray:
        if picture.curve:  # A tone curve has nothing below black.
            plane = np.maximum(plane, 0)
        plane = plane.astype(encoding.dtype, copy=False)
        return plane if encoding.blank is None else _with_blanks(plane, encoding.blank)

    return replace(picture, pixels=mapped(picture.pixels, store), encoding=encoding), []


def _with_blanks(plane: NDArray, blank: float) -> NDArray:
    """Return floats with `blank` for NaN. A measured value that would pass for it is moved just clear of it."""
    stored = plane.dtype.type(blank)
    clear = stored * (1 - _CLEARANCE) if stored else np.finfo(plane.dtype).tiny
    if np.isfinite(stored):
        plane = np.where(np.abs(plane / 2 - stored / 2) < abs(clear - stored) / 2, clear, plane)
    return np.where(np.isnan(plane), stored, plane)


def _rounded(picture: Picture, encoding: Encoding) -> tuple[Picture, list[str]]:
    bottom, top = _limits(encoding.dtype)
    blank = encoding.blank
    values = np.rint(encoding.encode(np.asarray(picture.pixels)))
    outside = (values < bottom) | (values > top)
    if picture.channel_axis is not None:
        outside = outside.any(axis=picture.channel_axis)
    note = f"{np.count_nonzero(outside)} pixels clipped to {bottom}–{top}"
    if not encoding.plain:
        black = f"{encoding.zero:g} to 0 and " if encoding.zero else ""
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
    peak = float(np.nanmax(original))
    floating = original.dtype.kind == "f"
    needs_16 = _loses_levels(original) or peak > 255 or (not floating and original.dtype.itemsize == 2)
    return np.dtype(np.uint16 if needs_16 and bits == 16 else np.uint8)


def _loses_levels(original: NDArray) -> bool:
    """Tell whether rounding would cost these values their grey levels. Whole numbers have no more to lose."""
    if original.dtype.kind != "f":
        return False
    peak = float(np.nanmax(original))
    if not (0 < peak <= 1 or np.any(original % 1 > 0)):
        return False
    if peak - float(np.nanmin(original)) < _LEVELS:
        return True
    low, high = np.nanquantile(original, [_OUTLIERS, 1 - _OUTLIERS])
    return bool(0 < high - low < _BULK_LEVELS)


def _fits_under(original: NDArray, white: float) -> bool:
    return bool(np.nanmax(original) <= (1 + _OVERSHOOT) * white and np.mean(original > white) <= _OUTLIERS)


def _black_and_white(original: NDArray, result: NDArray, top: int) -> tuple[float, float]:
    """Return the values for black and white. The units stay, unless rounding or clipping would cost the picture."""
    if original.dtype.kind == "b":
        return 0, 1
    least = float(np.nanmin(original))
    peak = float(np.nanmax(original))
    # Where the values are scaled in any case, the sharpened ones get room too.
    lowest = min(least, float(np.nanmin(result)))
    highest = max(peak, float(np.nanmax(result)))
    if np.mean(original < 0) > _MOSTLY_NEGATIVE and least < peak:
        return lowest, highest
    if _loses_levels(original) and (least < peak or 0 < peak <= 1):
        signed = least < -_OVERSHOOT * peak
        if peak > _DIMMEST and _fits_under(original, 1) and not signed:
            return 0, 1
        on_pedestal = least < peak and least > _PEDESTAL * (peak - least)
        black = lowest if signed or on_pedestal else 0
        if black == 0 and top / 2 < highest <= top:  # A gain of less than one bit is not worth losing the units.
            return 0, top
        return black, highest
    if original.dtype.kind != "f" and original.dtype.itemsize == 2 and top == 255:
        # A camera of up to 12 bits stores its counts in 16, and white is the top of the bits that it uses.
        used_bits = math.ceil(math.log2(max(peak, 0) + 1))
        depth = 16 if used_bits > 12 else max(used_bits, 8)
        return 0, 2**depth - 1
    white = top if _fits_under(original, top) else highest
    return 0, white
