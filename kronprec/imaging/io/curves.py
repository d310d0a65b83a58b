"""Tone curves: how a photograph's values encode light. Blur is linear in light, so that is where it is undone."""

import struct
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Curve:
    """Maps values, with white at 1, to light and back."""

    name: str
    decode: Callable[[NDArray], NDArray]
    encode: Callable[[NDArray], NDArray]


def power(gamma: float, name: str = "", a: float = 1.0, b: float = 0.0, c: float = 0.0, d: float = 0.0) -> Curve | None:
    """Return the ICC's parametric curve, ``(a·v + b)^gamma`` above d and ``c·v`` below; None if that is linear."""
    if not 0.1 <= gamma <= 10 or a <= 0:
        raise ValueError(f"a gamma of {gamma:g} is not plausible; it must lie between 0.1 and 10")

    def decode(values: NDArray) -> NDArray:
        return np.where(values >= d, np.maximum(a * values + b, 0) ** gamma, c * values)

    def encode(light: NDArray) -> NDArray:
        light = np.maximum(light, 0)
        return np.where(light >= c * d, (light ** (1 / gamma) - b) / a, light / (c or 1.0))

    return None if abs(gamma - 1) < 1e-3 else Curve(name or f"gamma {gamma:.3g}", decode, encode)


SRGB = power(2.4, "sRGB", 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)


def from_profile(profile: bytes) -> Curve | None:
    """Return an ICC profile's green or grey tone curve, if it has one that is not linear."""
    try:
        count = struct.unpack_from(">I", profile, 128)[0]
        offsets = dict(struct.unpack_from(">4sI", profile, 132 + 12 * tag) for tag in range(count))
        start = offsets.get(b"gTRC", offsets.get(b"kTRC"))
        if start is None:
            return None
        curve = _parametric(profile, start) if profile[start : start + 4] == b"para" else _tabulated(profile, start)
    except (struct.error, ValueError, IndexError):  # Viewers ignore a damaged profile too.
        return None
    assert SRGB
    probe = np.linspace(0, 1, 33)
    return SRGB if curve and np.allclose(curve.decode(probe), SRGB.decode(probe), atol=3e-4) else curve


def _parametric(profile: bytes, start: int) -> Curve | None:
    kind = struct.unpack_from(">H", profile, start + 8)[0]
    count = (1, 3, 4, 5, 7)[kind]
    fixed_point = np.frombuffer(profile, ">i4", count, start + 12)
    gamma, *rest = (fixed_point / 65536).tolist()
    # The other parameters add a constant to the light, which passes through the blur.
    used = 4 if kind > 2 else 2
    return power(gamma, "its ICC profile", *rest[:used])


def _tabulated(profile: bytes, start: int) -> Curve | None:
    count = struct.unpack_from(">I", profile, start + 8)[0]
    table = np.frombuffer(profile, ">u2", count, start + 12)
    if count == 0:
        return None
    if count == 1:
        return power(table[0] / 256, "its ICC profile")
    values = np.linspace(0, 1, len(table))
    # The slight slope makes a flat stretch invertible.
    light = np.maximum.accumulate(table) / 65535 + 1e-12 * np.arange(len(table))
    if np.allclose(values, light, atol=1e-4):
        return None

    def encode(x: NDArray) -> NDArray:
        return np.interp(x, light, values) + np.maximum(x - light[-1], 0)

    return Curve("its ICC profile", lambda v: np.interp(v, values, light) + np.maximum(v - 1, 0), encode)


def white(pixels: NDArray) -> float:
    """Return the value of white: the top of an 8- or 16-bit type, or else the first of 1, 255 and 65535 that fits."""
    if pixels.dtype.kind == "u" and pixels.itemsize <= 2:
        return float(np.iinfo(pixels.dtype).max)
    peak = float(np.fmax.reduce(pixels, None))
    return next((top for top in (1.0, 255.0, 65535.0) if peak <= 2 * top), peak)
