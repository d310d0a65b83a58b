"""Images on a periodic grid that are written and read a few lines at a time."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce

import numpy as np
from numpy.typing import DTypeLike, NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.device_array import on_device, resident
from kronprec._util.fourier import window
from kronprec._util.threads import add, inner, thin_product
from kronprec.operators.base import flatten
from kronprec.operators.products import along

#: Up to this many lines of an image, a matrix product across them beats their share of an FFT. In a volume it does not.
_NARROW = 100


class SpectrumSum:
    """A half spectrum in the making, to which some parts are added as spectra and others as pixels."""

    def __init__(self, grid: Shape, dtype: DTypeLike) -> None:
        self.grid = grid
        self.dtype = dtype
        self._spectrum: NDArray | None = None
        self._image: NDArray | None = None

    def add(self, spectrum: NDArray) -> None:
        """Add a spectrum, which may be overwritten."""
        if self._spectrum is None:
            self._spectrum = spectrum
        else:
            add(self._spectrum, spectrum)

    def pixels(self, like: NDArray | None = None) -> NDArray:
        """Return the image to add to, which is where `like` is."""
        if self._image is None:
            self._image = np.zeros(self.grid, self.dtype, like=like)
        return self._image

    def pop(self) -> NDArray | None:
        """Return the sum, or None for zero, and let go of it."""
        if self._image is not None:
            self.add(fourier.spectrum(self._image, self.grid))
        spectrum = self._spectrum
        self._spectrum = None
        self._image = None
        return spectrum


class HalfSpectrum:
    """A half spectrum, whose image is found in the precision `dtype` if it is asked for."""

    def __init__(self, spectrum: NDArray, grid: Shape, dtype: DTypeLike) -> None:
        self.spectrum = spectrum
        self.grid = grid
        self.dtype = np.dtype(dtype)
        self._image: NDArray | None = None

    def pixels(self) -> NDArray:
        """Return the image."""
        if self._image is None:
            Z = self.spectrum.astype(np.result_type(self.dtype, np.complex64))
            self._image = fourier.signal(Z, self.grid, self.grid)
        return self._image

    def norm(self, view: tuple[slice, ...]) -> float:
        """Return the norm of part of the image. This may overwrite the spectrum."""
        if self._image is None:
            crops = [partial(window, size=side.stop - side.start, start=side.start) for side in view]
            part = fourier.signal(self.spectrum, self.grid, crops)
        else:
            part = self._image[view]
        return math.sqrt(inner(part, part))


class Lines:
    """The hyperplanes of `grid` at `positions` along `axis`. Their values have that axis first."""

    def __init__(self, grid: Shape, axis: int, positions: NDArray, dtype: DTypeLike) -> None:
        self.axis = axis
        self.positions = positions % grid[axis]
        self.length = grid[axis]
        self.dtype = np.dtype(dtype)
        self.sides = grid[:axis] + grid[axis + 1 :]
        #: Whether the axis across the lines is the last, of which a half spectrum holds only half the frequencies.
        self.last = axis == len(grid) - 1
        #: Whether the lines are so few that a matrix product across them takes the place of the FFT.
        self.narrow = len(grid) == 2 and len(positions) <= min(_NARROW, self.sides[0] // 2)
        consecutive = len(positions) > 0 and np.all(np.diff(self.positions) == 1)
        self.run = slice(self.positions[0], self.positions[-1] + 1) if consecutive else None

    @cached_property
    def modes(self) -> NDArray:
        """The columns of the Fourier matrix across the lines that belong to them."""
        length = self.length
        roots = np.exp(-2j * np.pi / length * np.arange(length)).astype(np.result_type(self.dtype, np.complex64))
        frequencies = range(length // 2 + 1 if self.last else length)
        return roots[np.outer(frequencies, self.positions) % length]

    @cached_property
    def inverse(self) -> NDArray:
        """The rows of the inverse Fourier matrix across the lines that belong to them."""
        multiplicities = fourier.multiplicities(self.length) if self.last else np.ones(self.length)
        shares = multiplicities / self.length
        return np.ascontiguousarray(self.modes.conj().T * shares.astype(self.dtype))

    def write(self, values: NDArray, total: SpectrumSum) -> None:
        """Add these lines to a sum."""
        if self.narrow:
            total.add(self._outer(fourier.spectrum(values, values.shape[-1:])))
            return
        lines = np.moveaxis(total.pixels(values), self.axis, 0)
        if self.run:
            lines[self.run] += values
        elif on_device(values) and len(set(self.positions)) == len(values):
            lines[self.positions] += values
        else:
            for place, part in zip(self.positions, values, strict=True):
                lines[place] += part

    def read(self, field: HalfSpectrum) -> NDArray:
        """Return these lines of a field, perhaps as a view."""
        if not self.narrow:
            return np.moveaxis(field.pixels(), self.axis, 0)[self.run or self.positions]
        Z = field.spectrum.T if self.last else field.spectrum
        if np.iscomplexobj(Z):
            lines = thin_product(resident(self.inverse, Z), Z)
        else:  # A real product for each part is half the work.
            parts = np.vstack([self.inverse.real, self.inverse.imag])
            real, imaginary = np.split(thin_product(parts, Z.astype(field.dtype, copy=False)), 2)
            lines = real + 1j * imaginary
        return fourier.signal(self._folded(lines), self.sides[:1], self.sides[:1])

    def filter(self, field: HalfSpectrum, product: Callable[[NDArray], NDArray], total: SpectrumSum) -> None:
        """Add these lines of a field to a sum, after a `product` on the stack of their spectra."""
        if self.narrow:
            spectrum = field.spectrum.T if self.last else field.spectrum
            Z = self._folded(thin_product(resident(self.inverse, spectrum), spectrum))
            total.add(self._outer(product(Z[None])[0]))
        else:
            filtered = filter_along(product, self.read(field)[None], self.sides or (1,))
            self.write(filtered[0], total)

    # Lines can go to and from a half spectrum as their own half spectra, with no FFT, a block of its rows at a time.

    def extended(self, spectra: NDArray) -> Callable[[slice], NDArray]:
        """Return what gives rows of the spectrum of an image that holds just these lines."""
        Z = np.ascontiguousarray(np.moveaxis(self._whole(spectra), 0, self.axis))
        if self.axis:
            return lambda rows: along(self.modes, Z[rows], self.axis)
        return lambda rows: along(self.modes[rows], Z, 0)

    def part(self, block: NDArray, rows: slice) -> NDArray:
        """Return what these rows of a spectrum give to `spectra`."""
        return along(self.inverse if self.axis else self.inverse[:, rows], block, self.axis)

    def spectra(self, parts: Sequence[NDArray]) -> NDArray:
        """Return the lines' half spectra, given the `part` of each block of rows in turn."""
        if self.axis == 0:
            return self._folded(reduce(np.add, parts))
        return self._folded(np.moveaxis(np.concatenate(parts), self.axis, 0))

    def _folded(self, Z: NDArray) -> NDArray:
        """Return the half spectra of the lines' real parts. This inverts `_whole`."""
        if not self.last:
            return Z
        half = np.arange(self.sides[-1] // 2 + 1)
        return (Z[..., : len(half)] + fourier.reflected(Z[..., -half], range(1, Z.ndim - 1))) / 2

    def _whole(self, spectra: NDArray) -> NDArray:
        """Return the lines' spectra at each frequency that the image's half spectrum has along them."""
        if not self.last:
            return spectra
        rest = spectra[..., (self.sides[-1] - 1) // 2 : 0 : -1]
        return np.concatenate([spectra, fourier.reflected(rest, range(1, rest.ndim - 1))], axis=-1)

    def _outer(self, spectra: NDArray) -> NDArray:
        """Return all of `extended`'s rows, on our threads."""
        modes = resident(self.modes, spectra)
        if self.last:
            return thin_product(self._whole(spectra).T, modes.T)
        return thin_product(modes, spectra)


def kernel_lines(symbol: HalfSpectrum, axis: int, lags: NDArray) -> NDArray:
    """Return a symbol's kernel at these lags along `axis`, with a last axis for each frequency along the others."""
    distinct, where = np.unique(lags, return_inverse=True)
    sides = symbol.grid[:axis] + symbol.grid[axis + 1 :] or (1,)
    lines = Lines(symbol.grid, axis, distinct, symbol.dtype).read(symbol)
    return fourier.spectrum(lines.reshape(-1, *sides), sides)[where].reshape(*lags.shape, -1)


def taps_across(kernel: NDArray, axis: int, sides: Shape) -> NDArray:
    """Return a kernel's taps along `axis`, a row for each frequency along the other `sides`."""
    lines = np.moveaxis(kernel, axis, 0)
    if lines.ndim == 1:
        lines = lines[:, None]
    spectra = fourier.transfer_function(lines, sides, [0] * len(sides))
    return spectra.reshape(len(lines), -1).T


def filter_along(product: Callable[[NDArray], NDArray], X: NDArray, sides: Shape) -> NDArray:
    """Apply one matrix across a stack of strips for each frequency along them."""
    Z = fourier.spectrum(X.reshape(*X.shape[:2], *sides), sides)
    Z = product(Z.reshape(*Z.shape[:2], -1)).reshape(Z.shape)
    return fourier.signal(Z, sides, sides).reshape(X.shape)


class Gridded:
    """The part of an edge preconditioner's input that is an image on its grid.

    That image is given by the real coordinates of its spectrum, which spares a stock solver two FFTs in each step.
    """

    grid: Shape
    #: False for a circulant alone, which has no FFT to spare, and takes the pixels.
    spectral: bool

    @property
    def _entries(self) -> int:
        """The length of that part."""
        if not self.spectral:
            return math.prod(self.grid)
        frequencies = math.prod(self.grid[:-1]) * (self.grid[-1] // 2 + 1)
        return 2 * frequencies

    def _from_input(self, Y: NDArray) -> NDArray:
        """Return the half spectra that a stack of inputs stands for."""
        if self.spectral:
            return fourier.from_coordinates(Y, self.grid)
        return fourier.spectrum(Y.reshape(len(Y), *self.grid), self.grid)

    def _to_input(self, Z: NDArray) -> NDArray:
        """Apply the adjoint of `_from_input`."""
        if self.spectral:
            return fourier.coordinates(Z, self.grid)
        return flatten(fourier.signal(Z, self.grid, self.grid))
