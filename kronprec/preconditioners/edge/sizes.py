"""The sizes of the small matrices that are inverted across an image's edges."""

from collections.abc import Sequence

from kronprec.structure.normal import Normal


def strip_widths(N: Normal) -> list[int]:
    """Return the order of the matrices that the capacitance matrix method inverts across each fixed boundary."""
    axes = N.blurs[0].axes
    if N.boundary == "zero":
        return [2 * max(axis.before, axis.after) for axis in axes]
    return [3 * (axis.taps - 1) for axis in axes]


def entries_each(widths: Sequence[int], dims: Sequence[int]) -> float:
    """Return the matrices' entries per pixel. Each axis has one of its width for each frequency of a half spectrum."""
    return sum(width**2 / size for width, size in zip(widths, dims, strict=True)) / 2
