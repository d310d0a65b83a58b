"""The sizes of the small matrices that are inverted across an image's edges."""

from collections.abc import Sequence

from kronprec.structure.normal import Normal


def strip_widths(N: Normal) -> list[int]:
    """Return the order of the matrices that the solve on the edges inverts across each axis of a fixed boundary."""
    axes = N.blurs[0].axes
    return [2 * max(axis.before, axis.after) if N.boundary == "zero" else 3 * (axis.taps - 1) for axis in axes]


def entries_each(widths: Sequence[int], dims: Sequence[int]) -> float:
    """Return the entries for each pixel of matrices this wide across each axis, one for every second pixel along it."""
    return sum(width**2 / size for width, size in zip(widths, dims, strict=True)) / 2
