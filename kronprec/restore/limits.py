"""How far a PSF may reach, checked before any heavy work."""

import math

import numpy as np

from kronprec._checks import Shape
from kronprec._operator import describe

#: The image with the PSF's margin may hold this many times its own pixels, or `_SMALL` pixels whatever the image. That
#: allows a PSF five times a volume's size along every axis. Beyond it, almost nothing that is solved for is ever seen.
_MOST_GROWTH, _SMALL = 256, 2**18
#: The inverse along an edge costs the square of the PSF's width: about ten seconds at this one.
_WIDEST = 32_768


def check_reach(shape: Shape, taps: Shape, boundary: str) -> None:
    """Refuse a PSF that dwarfs the frame. Under the zero boundary, the taps that cannot reach it are dropped."""
    extended = math.prod(_extended(shape, taps, boundary))
    remedy = 'crop the PSF to its bright part, check that it is on the image\'s pixels, or pass boundary="zero"'
    if extended > max(_MOST_GROWTH * math.prod(shape), _SMALL):
        raise ValueError(
            f"A {describe(taps)} PSF reaches {extended / math.prod(shape):.0f} times the pixels of a {describe(shape)} "
            f"image, past the limit of {_MOST_GROWTH}; {remedy}."
        )
    if boundary == "unknown" and max(taps) > _WIDEST:
        raise ValueError(f"A {describe(taps)} PSF is wider than the limit of {_WIDEST} pixels; {remedy}.")


def _extended(shape: Shape, taps: Shape, boundary: str) -> list[int]:
    margins = np.minimum(np.array(taps) // 2, shape) if boundary == "zero" else np.subtract(taps, 1)
    return (margins + shape).tolist()
