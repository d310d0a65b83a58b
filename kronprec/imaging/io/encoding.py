"""The one rule for a result's type: it changes how values are stored, and its `Encoding` says what they then mean."""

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
#: Values keep their units, and are clipped, if at most this share of them lie past white.
_STRAYS = 0.01
#: None of those may lie further past white, or below black, than this share of the range.
_OVERSHOOT = 0.25
#: Floats whose peak lies between this and 1 are taken for fractions of white.
_DIMMEST = 0.2
#: A pedestal this many times the values' span is taken off when they are scaled, lest it take up all the levels.
_PEDESTAL = 4
#: GDAL takes a float within a few roundings of the no-data value for it, so a measured one stays this share away.
_CLEARANCE = 1e-6


def choose_encoding(original: Picture, result: Picture, asked: str | None, bits: int | None) -> Encoding:
    """Return the type that was `asked` for, or else the `result`'s own; or one of at most so many `bits`."""
    own = original.encoding or Encoding(original.pixels.dtype.newbyteorder("="))
    dtype = own.dtype if asked == "same" else np.dtype(asked or result.pixels.dtype)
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
    black, white = _range(np.asarray(original.pixels), np.asarray(result.pixels), top)
    white = 255 if own.dtype == np.uint8 and "S" in original.axes else white  # White stays white.
    blank = own.blank if own.blank is None or (bottom <= own.blank <= top and own.blank % 1 == 0) else top
    return Encoding(dtype, (white - black) / top, black, blank)


def encoded(picture: Picture, encoding: Encoding) -> tuple[Picture, list[str]]:
    """Return the picture as it is to be stored, and what that did to its values. NaN stands for no data."""
    if encoding.dtype.kind != "f":
        return _rounded(picture, encoding)

    def store(plane: NDArray) -> NDArray:
        plane = np.maximum(plane, 0) if picture.curve else plane  # A tone curve has nothing below black.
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
    (bottom, top) = _limits(encoding.dtype)
    blank = encoding.blank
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
    peak = float(np.nanmax(original))
    floating = original.dtype.kind == "f"
    needs_16 = _is_small(original) or peak > 255 or (not floating and original.dtype.itemsize == 2)
    return np.dtype(np.uint16 if needs_16 and bits == 16 else np.uint8)


def _is_small(original: NDArray) -> bool:
    """Tell whether rounding would cost these values their grey levels. Whole numbers have no more to lose."""
    if original.dtype.kind != "f":
        return False
    peak = float(np.nanmax(original))
    if not (0 < peak <= 1 or np.any(original % 1 > 0)):
        return False
    if peak - float(np.nanmin(original)) < _LEVELS:
        return True
    low, high = np.nanquantile(original, [_STRAYS, 1 - _STRAYS])
    return bool(0 < high - low < _BULK_LEVELS)


def _fits(original: NDArray, white: float) -> bool:
    return bool(np.nanmax(original) <= (1 + _OVERSHOOT) * white and np.mean(original > white) <= _STRAYS)


def _range(original: NDArray, result: NDArray, top: int) -> tuple[float, float]:
    """Return the values for black and white. The units stay, unless rounding or clipping would cost the picture."""
    if original.dtype.kind == "b":
        return 0, 1
    least = float(np.nanmin(original))
    peak = float(np.nanmax(original))
    # Where the values are scaled in any case, the sharpened ones get room too.
    lowest = min(least, float(np.nanmin(result)))
    highest = max(peak, float(np.nanmax(result)))
    if np.mean(original < 0) > 0.6 and least < peak:
        return lowest, highest
    if _is_small(original) and (least < peak or 0 < peak <= 1):
        signed = least < -_OVERSHOOT * peak
        if peak > _DIMMEST and _fits(original, 1) and not signed:
            return 0, 1
        black = lowest if signed or least > _PEDESTAL * (peak - least) > 0 else 0
        # A gain of less than one bit is not worth the units.
        return (0, top) if black == 0 and top / 2 < highest <= top else (black, highest)
    if original.dtype.kind != "f" and original.dtype.itemsize == 2 and top == 255:
        return 0, 65535 if peak > 4095 else max(2 ** math.ceil(math.log2(max(peak, 0) + 1)) - 1, 255)
    return 0, top if _fits(original, top) else highest
