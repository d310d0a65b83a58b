"""`Picture`, which readers return and writers take, and the checks that every reader makes."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._util.checks import Shape
from kronprec.imaging.io.curves import Curve
from kronprec.operators.base import describe

# Arrays that stay on disk, and are read and written a plane at a time.

#: An integer or a whole slice for each axis.
Key = tuple[int | slice, ...]


class Planes:
    """An array whose first `outer` axes count planes, in C order, that `read` fetches by number."""

    def __init__(self, shape: Shape, dtype: DTypeLike, outer: int, read: Callable[[int], NDArray]) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.outer = outer
        self.read = read

    def numbers(self, key: Key) -> NDArray:
        """Return the numbers of the planes that `key` takes."""
        outer = self.shape[: self.outer]
        lines = np.ix_(*(np.atleast_1d(np.arange(size)[at]) for size, at in zip(outer, key, strict=False)))
        kept = [size for size, at in zip(outer, key, strict=False) if isinstance(at, slice)]
        return np.reshape(np.ravel_multi_index(lines, outer) if outer else 0, kept)

    def __getitem__(self, key: Key) -> NDArray:
        shape = [size for size, at in zip(self.shape, key, strict=True) if isinstance(at, slice)]
        check_size(shape)
        part = np.empty(shape, self.dtype)
        for place, number in np.ndenumerate(self.numbers(key)):
            part[place] = self.read(int(number))[key[self.outer :]]
        return part

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray:
        return self[(slice(None),) * len(self.shape)].astype(dtype or self.dtype, copy=False)


class Spool(Planes):
    """Planes that are gathered in a temporary file, in any order."""

    def __init__(self, file: IO[bytes], shape: Shape, dtype: DTypeLike, outer: int) -> None:
        super().__init__(shape, dtype, outer, self._read)
        self._file = file
        self._size = math.prod(shape[outer:]) * self.dtype.itemsize

    def __setitem__(self, key: Key, part: NDArray) -> None:
        for place, number in np.ndenumerate(self.numbers(key)):
            self._file.seek(int(number) * self._size)
            self._file.write(np.asarray(part[place], self.dtype).tobytes())

    def _read(self, number: int) -> NDArray:
        self._file.seek(number * self._size)
        return np.frombuffer(self._file.read(self._size), self.dtype).reshape(self.shape[self.outer :])


#: The pixels of a picture, in memory or on disk.
Pixels = NDArray | Planes
_Values = TypeVar("_Values", float, NDArray)


def subarrays(pixels: Pixels, axes: int) -> Iterator[NDArray]:
    """Yield each subarray that spans the last few `axes` of an array or of planes, in C order."""
    for index in np.ndindex(pixels.shape[: len(pixels.shape) - axes]):
        yield pixels[(*index, *[slice(None)] * axes)]


def mapped(pixels: Pixels, function: Callable[[NDArray], NDArray]) -> Pixels:
    """Apply a function of each pixel to an array, or to planes as they are read."""
    if not isinstance(pixels, Planes):
        return function(pixels)
    dtype = function(np.zeros(1, pixels.dtype)).dtype
    return Planes(pixels.shape, dtype, pixels.outer, lambda number: function(pixels.read(number)))


#: A header that claims more values than this is refused before any is decoded. It is a 32768 × 32768 image.
MAX_PIXELS = 2**30
#: An error lists at most so many arrays, to stay readable as one line.
_MOST_LISTED = 12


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

    def encode(self, values: _Values) -> _Values:
        return (values - self.zero) / self.scale

    def decode(self, stored: _Values) -> _Values:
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
    #: The opacity, with all the pixels' axes but S.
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
    #: How its file stores values, or None if just in the pixels' type. A reader has undone it;
    #: a writer gets stored values.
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
        return replace(
            self,
            pixels=np.asarray(self.pixels).squeeze(),
            axes="".join(self.axes[axis] for axis in kept),
            alpha=None if self.alpha is None else self.alpha.squeeze(),
            weights=None if self.weights is None else self.weights.squeeze(),
            channel_axis=kept.index(self.channel_axis) if self.channel_axis in kept else None,
        )


def check_size(shape: Iterable[int]) -> None:
    """Refuse a shape past `MAX_PIXELS`."""
    sizes = tuple(map(int, shape))
    if math.prod(sizes) > MAX_PIXELS:
        raise ValueError(f"its header claims {describe(sizes)} pixels, past the limit of {MAX_PIXELS:,}")


def select(arrays: Mapping[str, Shape], name: str | None) -> str:
    """Return the name of the array to read: the one asked for, or the only one that could be the data."""

    def listed(names: Iterable[str]) -> str:
        found = [f"{key} ({describe(arrays[key]) or 'scalar'})" for key in names]
        if len(found) > _MOST_LISTED:
            found[_MOST_LISTED:] = [f"and {len(found) - _MOST_LISTED} more"]
        return ", ".join(found) or "no numeric array"

    if name is not None:
        if name not in arrays:
            raise ValueError(f"it has no numeric array named {name!r}; it holds {listed(arrays)}")
        return name
    images = [key for key, shape in arrays.items() if sum(size > 1 for size in shape) > 1]
    # A vector may hold an image's coordinates, or the edges of its pixels. A longer one may be the data itself.
    longest = max((max(arrays[key]) + 1 for key in images), default=1)
    candidates = [key for key, shape in arrays.items() if key in images or math.prod(shape) > longest]
    candidates = candidates or list(arrays)
    if not candidates:
        raise ValueError("it holds no numeric array")
    if len(candidates) > 1:
        raise ValueError(f"it holds several arrays: {listed(candidates)}; choose one by adding :NAME to the file")
    return candidates[0]
