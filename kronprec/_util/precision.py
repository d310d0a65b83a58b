"""The one rule for whether single precision is enough."""

#: Below this many unknowns no shortcut saves time: the calls cost more than the arithmetic.
LARGE = 96**2
#: One over the relative error of an FFT in single precision, as measured.
RESOLUTION = 5e6


def single_suffices(size: int, condition: float, *magnitudes: float) -> bool:
    """Tell whether float32 pays for `size` unknowns, resolves this condition number, and holds these squared."""
    return size >= LARGE and condition < RESOLUTION and all(1e-8 < magnitude < 1e8 for magnitude in magnitudes)
