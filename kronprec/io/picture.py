"""What a file holds, and the checks that every reader makes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._operator import describe

#: A header that claims more values than this is refused before any is decoded. It is a 32768 × 32768 image.
MAX_PIXELS = 2**30


@dataclass(frozen=True)
class Picture:
    """Pixels, and what else of the file should survive into the output."""

    pixels: NDArray
    #: The axis of colours, if the file marks one.
    channel_axis: int | None = None
    alpha: NDArray | None = None
    #: The headers of a FITS file, from the primary one to that of the image.
    headers: tuple[Any, ...] = ()


def check_size(shape: Iterable[int]) -> None:
    """Refuse a shape past `MAX_PIXELS`."""
    sizes = tuple(map(int, shape))
    if math.prod(sizes) > MAX_PIXELS:
        raise ValueError(f"its header claims {describe(sizes)} pixels, past the limit of {MAX_PIXELS:,}")


def select(arrays: Mapping[str, Shape], name: str | None) -> str:
    """Return the name of the array to read: the one asked for, or the only one that could be an image."""

    def listed(names: Iterable[str]) -> str:
        return ", ".join(f"{key} ({describe(arrays[key]) or 'scalar'})" for key in names) or "no numeric array"

    if name is None:
        images = [key for key, shape in arrays.items() if sum(size > 1 for size in shape) > 1]
        candidates = images or [key for key, shape in arrays.items() if math.prod(shape) > 1] or list(arrays)
        if not candidates:
            raise ValueError("it holds no numeric array")
        if len(candidates) > 1:
            raise ValueError(f"it holds several arrays: {listed(candidates)}; choose one by adding :NAME to the file")
        name = candidates[0]
    elif name not in arrays:
        raise ValueError(f"it has no numeric array named {name!r}; it holds {listed(arrays)}")
    check_size(arrays[name])
    return name


def split_alpha(pixels: NDArray) -> Picture:
    """Return a picture from pixels whose last axis holds grey or RGB, and then alpha if its length is even."""
    count = pixels.shape[-1]
    alpha = pixels[..., -1] if count % 2 == 0 else None
    return Picture(pixels[..., :3], -1, alpha) if count > 2 else Picture(pixels[..., 0], None, alpha)
