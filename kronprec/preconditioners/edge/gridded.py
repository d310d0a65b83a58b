"""The part of an edge preconditioner's input that is an image on its grid."""

import math

from numpy.typing import NDArray

from kronprec import _fourier as fourier
from kronprec._checks import Shape
from kronprec._operator import flatten


class Gridded:
    """That image is given by its spectrum, which spares a stock solver two FFTs a step."""

    grid: Shape
    #: Up to format 3 it was given by its pixels.
    spectral = False

    @property
    def _entries(self) -> int:
        return math.prod(self.grid[:-1]) * (self.grid[-1] // 2 * 2 + 2 if self.spectral else self.grid[-1])

    def _read(self, Y: NDArray) -> NDArray:
        if self.spectral:
            return fourier.from_coordinates(Y, self.grid)
        return fourier.spectrum(Y.reshape(len(Y), *self.grid), self.grid)

    def _written(self, Z: NDArray) -> NDArray:
        return fourier.coordinates(Z, self.grid) if self.spectral else flatten(fourier.signal(Z, self.grid, self.grid))
