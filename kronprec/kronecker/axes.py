"""Which axes can afford a dense basis."""

import math

from kronprec._checks import Shape

#: An axis's singular vectors are cheap up to this length, or up to this multiple of the lines that they serve.
_SHORT, _ASPECT = 512, 4


def long_axis(shape: Shape) -> int | None:
    """Return the axis whose singular vectors would cost far more than any work on the whole image, if there is one."""
    length = max(shape)
    lines = math.prod(shape) // length
    return shape.index(length) if length > max(_SHORT, _ASPECT * lines) else None
