"""Real FFTs taken one axis at a time, so that rows which are zero or cropped are never transformed."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.checks import Shape
from kronprec._util.device_array import DeviceArray, on_device, wrapped
from kronprec._util.threads import each, inner, row_blocks, workers

#: ``pad(X, axis, length)`` returns a new array of that length; ``crop(X, axis)`` is its adjoint and may overwrite X.
Pad = Callable[[NDArray, int, int], NDArray]
Crop = Callable[[NDArray, int], NDArray]
#: An FFT does about this many times the work on each entry that elementwise operations do, so threads pay sooner.
_EFFORT = 2
#: From this many entries an image no longer stays in the cache, and a convolution by blocks is worth its extra calls.
_UNCACHED = 2**21


def transform(name: str, X: Any, axes: Sequence[int], sizes: Sequence[int] | None = None) -> NDArray:
    """Return ``fftn``, ``ifftn``, ``rfftn`` or ``irfftn`` by the library that holds `X`. An inverse overwrites X."""
    if not on_device(X):
        return getattr(fft, name)(X, sizes, axes, overwrite_x=name.startswith("i"), workers=workers(X.size))
    if name != "rfftn":
        X = X.astype(np.result_type(X.dtype, np.complex64), copy=False)
    return wrapped(getattr(X.place.xp.fft, name)(X.value, s=sizes, axes=tuple(axes)), X.place)


def complex_fft(Z: NDArray, axis: int, forward: bool, threads: int = 1) -> NDArray:
    """Return the complex transform along an axis, or its inverse, overwriting `Z`."""
    if type(Z) is DeviceArray:
        return transform("fftn" if forward else "ifftn", Z, [axis])
    return (fft.fft if forward else fft.ifft)(Z, axis=axis, overwrite_x=True, workers=threads)


def zero_pad(X: NDArray, axis: int, length: int, start: int = 0) -> NDArray:
    """Return a new array that is `length` long on `axis`, holding `X` from `start` on and zeros elsewhere."""
    shape = list(X.shape)
    stop = start + shape[axis]
    shape[axis] = length
    padded = np.empty(shape, X.dtype, like=X)
    before = (slice(None),) * (axis % X.ndim)
    if start:
        padded[*before, :start] = 0
    padded[*before, start:stop] = X
    if stop < length:
        padded[*before, stop:] = 0
    return padded


def window(X: NDArray, axis: int, size: int, start: int = 0) -> NDArray:
    """Return a view of `size` entries along `axis`: the adjoint of `zero_pad`."""
    return X[*(slice(None),) * (axis % X.ndim), start : start + size]


def fast_length(size: int, *, last: bool) -> int:
    """Return the shortest fast transform of at least `size`; the last axis takes the real transform."""
    return fft.next_fast_len(size, real=last)


def fast_shape(sizes: Sequence[int]) -> Shape:
    """Return the smallest fast grid that holds `sizes`."""
    return tuple(fast_length(size, last=axis == len(sizes)) for axis, size in enumerate(sizes, start=1))


def frequencies(grid: Shape, whole: bool = False) -> list[NDArray]:
    """Return the angular frequencies along each axis, of the half spectrum or of the `whole`."""
    last = (fft.fftfreq if whole else fft.rfftfreq)(grid[-1])
    return [2 * np.pi * fft.fftfreq(size) for size in grid[:-1]] + [2 * np.pi * last]


def multiplicities(length: int) -> NDArray:
    """Return how many frequencies of the full spectrum each entry of a half spectrum stands for."""
    return np.where(2 * np.arange(length // 2 + 1) % length == 0, 1.0, 2.0)


def reflected(Z: NDArray, axes: Iterable[int]) -> NDArray:
    """Return the conjugate at the opposite frequency along these axes. A real image's whole spectrum equals that."""
    for axis in axes:
        Z = np.roll(np.flip(Z, axis), 1, axis)
    return Z.conj()


def coordinates(Z: NDArray, grid: Shape) -> NDArray:
    """Return a stack of half spectra, which is overwritten, as real rows with the images' own inner products."""
    Z *= np.sqrt(multiplicities(grid[-1]) / math.prod(grid), dtype=Z.real.dtype)
    return Z.reshape(len(Z), -1).view(Z.real.dtype)


def from_coordinates(Y: NDArray, grid: Shape) -> NDArray:
    """Invert `coordinates`. Followed by `signal`, it is also the transpose of the whole."""
    Z = np.ascontiguousarray(Y, like=Y).view(np.result_type(Y.dtype, np.complex64)).reshape(len(Y), *grid[:-1], -1)
    return Z * np.sqrt(math.prod(grid) / multiplicities(grid[-1]), dtype=Y.dtype)


def norm(Z: NDArray, grid: Shape) -> float:
    """Return the norm of the image whose half spectrum is Z, by Parseval's theorem."""
    once = Z[..., multiplicities(grid[-1]) == 1]
    return math.sqrt(max(2 * inner(Z, Z) - inner(once, once), 0) / math.prod(grid))


def spectrum(X: NDArray, grid: Shape, pads: Sequence[Pad] | None = None, whole: bool = False) -> NDArray:
    """Return the half or the `whole` spectrum of the trailing axes of `X`, padded to `grid` with zeros or by `pads`."""
    if type(X) is DeviceArray:  # There one transform of all axes is faster than the pruned ones.
        for axis, pad in enumerate(pads or (), start=-len(grid)):
            X = X if pad is zero_pad else pad(X, axis, grid[axis])
        return transform("fftn" if whole else "rfftn", X, range(-len(grid), 0), grid)
    threads = workers((1 + whole) * _EFFORT * math.prod(X.shape[: -len(grid)] + grid))
    for axis in range(-1, -len(grid) - 1, -1):
        pad = pads[axis] if pads else zero_pad
        if whole or pad is not zero_pad or X.shape[axis] != grid[axis]:
            X = pad(X, axis, grid[axis])
        X = fft.rfft(X, workers=threads) if axis == -1 and not whole else complex_fft(X, axis, True, threads)
    return X


def signal(Z: NDArray, grid: Shape, crops: Sequence[Crop | int], whole: bool = False) -> NDArray:
    """Invert `spectrum`, overwriting `Z`. Each axis is cut by a function, or to a size."""
    if type(Z) is DeviceArray:
        X = transform("ifftn" if whole else "irfftn", Z, range(-len(grid), 0), grid)
        for axis in range(-len(grid), 0):
            X = _cropped(X, axis, crops[axis])
        return X
    threads = workers(_EFFORT * 2 * Z.size)
    for axis in range(-len(grid), 0):
        Z = (
            fft.irfft(Z, grid[-1], workers=threads)
            if axis == -1 and not whole
            else complex_fft(Z, axis, False, threads)
        )
        Z = _cropped(Z, axis, crops[axis])
    return Z


def convolved(X: NDArray, H: NDArray, grid: Shape, pads: Sequence[Pad] | None, crops: Sequence[Crop | int]) -> NDArray:
    """Convolve a stack, by multiplying its `spectrum` by H. For a complex stack, H is a whole spectrum."""
    whole = X.dtype.kind == "c"
    if not whole and len(grid) > 1 and len(X) and math.prod(grid) >= _UNCACHED and not on_device(X):
        images = [_by_blocks(x, H, grid, pads or [zero_pad] * len(grid), crops) for x in X]
        return images[0][None] if len(X) == 1 else np.array(images)
    Z = spectrum(X, grid, pads, whole)
    Z *= H
    return signal(Z, grid, crops, whole)


def _by_blocks(x: NDArray, H: NDArray, grid: Shape, pads: Sequence[Pad], crops: Sequence[Crop | int]) -> NDArray:
    """Convolve one image in three passes, each on blocks that stay in the cache.

    They are the FFT along all axes but the first; the FFT along the first, the product and its inverse; and the inverse
    along the others.
    """
    size = math.prod(grid)
    out = np.empty([len(_cropped(np.zeros(side), 0, crop)) for side, crop in zip(grid, crops, strict=True)], x.dtype)
    Z = np.empty((max(len(x), len(out)), *H.shape[1:]), H.dtype)

    def across(rows: slice) -> None:
        Z[: len(x)][rows] = spectrum(x[rows], grid[1:], pads[1:])

    def along(columns: slice) -> None:
        block = complex_fft(pads[0](Z[: len(x), columns], 0, grid[0]), 0, True)
        block *= H[:, columns]
        Z[: len(out), columns] = _cropped(complex_fft(block, 0, False), 0, crops[0])

    def back(rows: slice) -> None:
        out[rows] = signal(Z[: len(out)][rows], grid[1:], crops[1:])

    each(across, row_blocks(x), size)
    each(along, row_blocks(H.swapaxes(0, 1)), size)
    each(back, row_blocks(out), size)
    return out


def _cropped(Z: NDArray, axis: int, crop: Crop | int) -> NDArray:
    return crop(Z, axis) if callable(crop) else window(Z, axis, crop)


def transfer_function(kernel: NDArray, grid: Shape, origin: Sequence[int]) -> NDArray:
    """Return the eigenvalues of the periodic blur on `grid` that has the kernel's entry `origin` at its centre."""

    def wrap(X: NDArray, axis: int, length: int) -> NDArray:
        shape = list(X.shape)
        shape[axis] = length
        periodic = np.zeros(shape, X.dtype, like=X)
        source = X.swapaxes(0, axis)
        target = periodic.swapaxes(0, axis)
        for start in range(origin[axis] % length - length, len(source), length):
            block = source[max(start, 0) : start + length]
            target[max(-start, 0) :][: len(block)] += block
        return periodic

    return spectrum(kernel, grid, [wrap] * len(grid), whole=kernel.dtype.kind == "c")
