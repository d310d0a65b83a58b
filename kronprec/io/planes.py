"""Arrays that stay on disk, and are read and written a plane at a time."""

import math
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._checks import Shape
from kronprec.io.picture import check_size

#: An integer or a whole slice for each axis.
Key = tuple[int | slice, ...]


class Planes:
    """An array whose first `outer` axes count planes, in C order, that `read` fetches by number."""

    def __init__(self, shape: Shape, dtype: DTypeLike, outer: int, read: Callable[[int], NDArray]) -> None:
        self.shape, self.dtype, self.outer, self.read = shape, np.dtype(dtype), outer, read

    def numbers(self, key: Key) -> NDArray:
        """Return the numbers of the planes that `key` takes."""
        outer = self.shape[: self.outer]
        lines = np.ix_(*(np.atleast_1d(np.arange(size)[at]) for size, at in zip(outer, key, strict=False)))
        kept = [size for size, at in zip(outer, key, strict=False) if isinstance(at, slice)]
        return np.reshape(np.ravel_multi_index(lines, outer) if outer else 0, kept)

    def __getitem__(self, key: Key) -> NDArray:
        check_size(shape := [size for size, at in zip(self.shape, key, strict=True) if isinstance(at, slice)])
        part = np.empty(shape, self.dtype)
        for place, number in np.ndenumerate(self.numbers(key)):
            part[place] = self.read(int(number))[key[self.outer :]]
        return part

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return self[(slice(None),) * len(self.shape)].astype(dtype or self.dtype, copy=False)


class Spool(Planes):
    """Planes that are gathered in a temporary file, in any order."""

    def __init__(self, file: IO[bytes], shape: Shape, dtype: DTypeLike, outer: int) -> None:
        super().__init__(shape, dtype, outer, self._read)
        self._file, self._size = file, math.prod(shape[outer:]) * self.dtype.itemsize

    def __setitem__(self, key: Key, part: NDArray) -> None:
        for place, number in np.ndenumerate(self.numbers(key)):
            self._file.seek(int(number) * self._size)
            self._file.write(np.asarray(part[place], self.dtype).tobytes())

    def _read(self, number: int) -> NDArray:
        self._file.seek(number * self._size)
        return np.frombuffer(self._file.read(self._size), self.dtype).reshape(self.shape[self.outer :])


def pieces(pixels: Any, axes: int) -> Iterator[NDArray]:
    """Yield each piece that spans the last few `axes` of an array or of planes, in C order."""
    for index in np.ndindex(pixels.shape[: len(pixels.shape) - axes]):
        yield pixels[(*index, *[slice(None)] * axes)]


def mapped(pixels: Any, function: Callable[[NDArray], NDArray]) -> Any:
    """Apply a function of each pixel to an array, or to planes as they are read."""
    if not isinstance(pixels, Planes):
        return function(pixels)
    dtype = function(np.zeros(1, pixels.dtype)).dtype
    return Planes(pixels.shape, dtype, pixels.outer, lambda number: function(pixels.read(number)))
