"""One rule for all boundaries: along each axis a matrix E extends the signal, and the blur is a valid convolution."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from kronprec._util import checks as check
from kronprec._util.fourier import window, zero_pad

Boundary = Literal["zero", "periodic", "reflexive", "mirror", "antireflective", "unknown"]
BOUNDARIES: tuple[Boundary, ...] = get_args(Boundary)


def check_boundary(boundary: object) -> Boundary:
    """Return `boundary` if it names one."""
    hint = (
        ' "reflect" means different things in NumPy and SciPy: in numpy.pad it is our "mirror", '
        'and in scipy.ndimage our "reflexive".'
    )
    return check.one_of("boundary", boundary, BOUNDARIES, hint)


@dataclass(frozen=True)
class Axis:
    """The geometry of a blur along one axis: output pixel i sees the extended signal from i to i + taps − 1."""

    boundary: Boundary
    #: The number of observed pixels.
    size: int
    #: How far the PSF reaches before the first observed pixel, and after the last.
    before: int
    after: int
    #: With unknown boundaries, the input pixels beyond that reach, which face an empty border of the PSF.
    unseen: tuple[int, int] = (0, 0)

    @property
    def taps(self) -> int:
        return self.before + 1 + self.after

    @property
    def extended(self) -> int:
        return self.before + self.size + self.after

    @property
    def inputs(self) -> int:
        return self.extended + sum(self.unseen) if self.boundary == "unknown" else self.size

    @property
    def origin(self) -> int:
        """The index in the input of the first observed pixel."""
        return self.unseen[0] + self.before if self.boundary == "unknown" else 0

    @cached_property
    def _copies(self) -> list[tuple[slice, slice, int]]:
        """The block copies ``(target, source, edge)`` that fill the margins, each from the block just inside it."""
        if self.boundary in ("zero", "unknown"):
            return []
        skip = int(self.boundary in ("mirror", "antireflective") and self.size > 1)
        block = self.size - skip
        copies = []
        first_pixel = self.before
        last_pixel = self.before + self.size - 1
        for edge, margin, outward in (first_pixel, self.before, -1), (last_pixel, self.after, 1):
            for done in range(0, margin, block):
                at = edge + outward * done
                count = min(block, margin - done)
                if self.boundary == "periodic":
                    source = _run(at + outward * (1 - self.size), count, outward)
                else:
                    source = _run(at - outward * skip, count, -outward)
                copies.append((_run(at + outward, count, outward), source, at))
        return copies

    def extend(self, X: NDArray, axis: int, length: int) -> NDArray:
        """Apply E along `axis`, into a new array that is padded with zeros to `length`."""
        if self.boundary == "unknown":
            return zero_pad(window(X, axis, self.extended, self.unseen[0]), axis, length)
        extended = zero_pad(X, axis, length, self.before)
        line = extended.swapaxes(0, axis)
        for target, source, edge in self._copies:
            line[target] = 2 * line[edge] - line[source] if self.boundary == "antireflective" else line[source]
        return extended

    def fold(self, X: NDArray, axis: int) -> NDArray:
        """Apply Eᵀ along `axis`, ignoring any padding. This overwrites `X`."""
        if self.boundary == "unknown":
            seen = window(X, axis, self.extended)
            return zero_pad(seen, axis, self.inputs, self.unseen[0]) if any(self.unseen) else seen
        line = X.swapaxes(0, axis)
        for target, source, edge in reversed(self._copies):
            if self.boundary == "antireflective":
                line[edge] += 2 * line[target].sum(axis=0)
                line[source] -= line[target]
            else:
                line[source] += line[target]
        return window(X, axis, self.size, self.before)

    def toeplitz(self, taps: NDArray) -> NDArray:
        """Return, as a read-only view, the matrices whose row i holds `taps` from column i of the extended signal."""
        padded = zero_pad(taps, -1, self.extended + self.size - 1, self.size - 1)
        return sliding_window_view(padded, self.extended, axis=-1)[..., ::-1, :]

    def matrix(self) -> sp.csr_array:
        """Return E."""
        shape = (self.extended, self.inputs)
        E = sp.eye_array(*shape, k=self.origin - self.before, format="csr")
        if not self._copies:
            return E
        # Only the pixels near an edge feed the margins.
        pixels = np.arange(self.size)
        near = pixels[(pixels < self.taps) | (pixels >= self.size - self.taps)]
        margins = self.extend((pixels[:, None] == near).astype(np.float64), 0, self.extended)
        margins[self.before : self.before + self.size] = 0
        rows, columns = np.nonzero(margins)
        return E + sp.csr_array((margins[rows, columns], (rows, near[columns])), shape=shape)


def _run(start: int, count: int, step: int) -> slice:
    stop = start + step * count
    return slice(start, stop if stop >= 0 else None, step)
