"""Precisions, and the one rule for whether single precision is enough."""

from typing import Any

import numpy as np

#: Below this many unknowns no shortcut saves time: the calls cost more than the arithmetic.
LARGE = 96**2
#: One over the relative error of an FFT in single precision.
RESOLUTION = 5e6
#: Magnitudes within this factor of 1 can be squared and multiplied without leaving the range of single precision.
_SAFE_MAGNITUDE = 1e8


def in_double(A: Any) -> Any:
    """Return a dense or a sparse array in at least double precision."""
    return A.astype(np.result_type(A.dtype, np.float64), copy=False)


def single_suffices(size: int, condition: float, *magnitudes: float) -> bool:
    """Tell whether float32 pays for `size` unknowns, resolves this condition number, and holds these squared."""
    in_range = all(1 / _SAFE_MAGNITUDE < magnitude < _SAFE_MAGNITUDE for magnitude in magnitudes)
    return size >= LARGE and condition < RESOLUTION and in_range
