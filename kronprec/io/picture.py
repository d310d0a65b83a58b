"""What travels from a reader to a writer, and the checks that every reader makes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._operator import describe
from kronprec.io.curves import Curve

#: A header that claims more values than this is refused before any is decoded. It is a 32768 × 32768 image.
MAX_PIXELS = 2**30


@dataclass(frozen=True)
class Encoding:
    """How a file stores its values: ``value = zero + scale·stored``, and `blank` is stored where there is none."""

    dtype: np.dtype
    scale: float = 1.0
    zero: float = 0.0
    blank: float | None = None

    @property
    def plain(self) -> bool:
        return self.scale == 1 and self.zero == 0

    def encode(self, values: Any) -> Any:
        return (values - self.zero) / self.scale

    def decode(self, stored: Any) -> Any:
        return self.zero + self.scale * stored


@dataclass(frozen=True)
class Picture:
    """Pixels, what the file says of them, and what else should survive into the output."""

    #: An array, or the `Planes` of a file that is still open. Those that were not measured are NaN.
    pixels: Any
    #: A letter for each axis, as tifffile has them: T for time, Z, Y and X for space, C for channels, S for the colours
    #: of a pixel, and Q where the file does not say.
    axes: str = ""
    #: The size of a pixel along Z, Y and X, where the file states it, in `unit`: "µm" or "arcsec".
    spacing: Mapping[str, float] = field(default_factory=dict)
    unit: str = ""
    #: It has the pixels' axes, but for S.
    alpha: NDArray | None = None
    #: Inverse variances; 0 where a pixel is masked.
    weights: NDArray | None = None
    #: How its values encode light, if it declares that.
    curve: Curve | None = None
    #: Whatever only writers need. Each format's module names its own keys, and photographs share "icc", "exif", "dpi"
    #: and "cmyk".
    meta: Mapping[str, Any] = field(default_factory=dict)
    #: The axis of colours or channels; by default S or C.
    channel_axis: int | None = None
    #: What the reader left out, for the user to know.
    notes: tuple[str, ...] = ()
    #: That of its file, unless that is just the pixels' type. A reader has undone it; a writer gets stored values.
    encoding: Encoding | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", self.axes.rjust(len(self.pixels.shape), "Q"))
        marked = [self.axes.index(letter) for letter in "SC" if letter in self.axes]
        if self.channel_axis is None and marked:
            object.__setattr__(self, "channel_axis", marked[0])

    def squeezed(self) -> "Picture":
        """Return the picture without its axes of length 1."""
        kept = [axis for axis, size in enumerate(self.pixels.shape) if size != 1]
        if len(kept) == len(self.axes):
            return self
        alpha, weights = (None if array is None else array.squeeze() for array in (self.alpha, self.weights))
        return replace(
            self,
            pixels=np.asarray(self.pixels).squeeze(),
            axes="".join(self.axes[axis] for axis in kept),
            alpha=alpha,
            weights=weights,
            channel_axis=kept.index(self.channel_axis) if self.channel_axis in kept else None,
        )


def check_size(shape: Iterable[int]) -> None:
    """Refuse a shape past `MAX_PIXELS`."""
    sizes = tuple(map(int, shape))
    if math.prod(sizes) > MAX_PIXELS:
        raise ValueError(f"its header claims {describe(sizes)} pixels, past the limit of {MAX_PIXELS:,}")


def select(arrays: Mapping[str, Shape], name: str | None) -> str:
    """Return the name of the array to read: the one asked for, or the only one that could be an image."""

    def listed(names: Iterable[str]) -> str:
        found = [f"{key} ({describe(arrays[key]) or 'scalar'})" for key in names]
        return ", ".join(found[:12] + [f"and {len(found) - 12} more"] * (len(found) > 12)) or "no numeric array"

    if name is None:
        images = [key for key, shape in arrays.items() if sum(size > 1 for size in shape) > 1]
        candidates = images or [key for key, shape in arrays.items() if math.prod(shape) > 1] or list(arrays)
        if not candidates:
            raise ValueError("it holds no numeric array")
        if len(candidates) > 1:
            raise ValueError(f"it holds several arrays: {listed(candidates)}; choose one by adding :NAME to the file")
        return candidates[0]
    if name not in arrays:
        raise ValueError(f"it has no numeric array named {name!r}; it holds {listed(arrays)}")
    return name
