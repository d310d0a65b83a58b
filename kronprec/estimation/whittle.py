"""How well each of many PSFs explains an image's periodogram, whatever the scene and the colour of the noise."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from kronprec import _fourier as fourier
from kronprec._random import generator
from kronprec.blur.operator import BlurOperator
from kronprec.damping.periodogram import Periodogram
from kronprec.damping.spectral_fits import STIFF, SUPPLE, Hypotheses, fit

#: Each octave of frequency is so many cells across, and so many frequencies stand for a cell in a PSF's transform.
_ACROSS, _MEMBERS = 16, 4
#: That transform is sampled this many times finer than the PSF is wide, or at about so many points if fewer.
_FINER, _FINEST = 5, 600
#: So many of the cepstrum's dips are tried.
_ECHOES = 10
#: The frequencies beyond which a camera's noise may fall: where the nulls show the blur, and where only its slope does.
_FALL, _LATE_FALL = 0.4, 1.1


class Whittle:
    """The periodogram of a stack of frames, in square cells that double in size with each octave.

    A wide PSF has its nulls close together, but shows only those at low frequencies.
    """

    def __init__(self, frames: NDArray, most: int = 2**20) -> None:
        data = Periodogram.of(BlurOperator([[1.0]], frames.shape[1:]), frames, float(np.ptp(frames)) or 1.0, most)
        waves = np.reshape(np.meshgrid(*fourier.frequencies(data.grid), indexing="ij"), (2, -1))[:, 1:]
        counts = np.broadcast_to(data.counts, data.energies.shape).ravel()[1:]
        octaves = np.log2(np.pi / np.abs(waves).max(axis=0) + 1e-9).astype(int)
        rows, columns = np.floor(waves * 2.0**octaves * (_ACROSS / np.pi)).astype(int) + _ACROSS
        cells = np.unique((octaves * 3 * _ACROSS + rows) * 3 * _ACROSS + columns, return_inverse=True)[1]
        self.counts = np.bincount(cells, counts)
        self.energy = np.bincount(cells, data.energies.ravel()[1:]) / self.counts
        middles = [np.bincount(cells, counts * line) / self.counts for line in waves]
        self.radius, self._angles = np.hypot(*middles), np.arctan2(*middles)
        sizes = np.bincount(cells)
        offsets = (np.arange(_MEMBERS) + generator().random((len(sizes), _MEMBERS))) / _MEMBERS * sizes[:, None]
        members = np.argsort(cells, kind="stable")[(np.cumsum(sizes) - sizes)[:, None] + offsets.astype(int)]
        self._waves, self._data = waves[:, members], data

    def powers(self, psf: NDArray, scales: Sequence[float] | NDArray = (1.0,)) -> NDArray:
        """Return the mean |H|² in each cell, for the PSF at each of these multiples of its width."""
        grid = fourier.fast_shape([min(_FINER * max(taps, 8), max(_FINEST, 2 * taps)) for taps in psf.shape])
        power = np.abs(fourier.spectrum(psf / psf.sum(), grid)) ** 2
        power = np.roll(power, grid[0] // 2, 0)
        rows, columns = self._waves * np.reshape(grid, (2, 1, 1)) / (2 * np.pi)
        places = ([scale * rows + grid[0] // 2, scale * columns] for scale in scales)
        return np.array([ndimage.map_coordinates(power, at, order=1, mode="nearest").mean(axis=1) for at in places])

    def costs(self, powers: NDArray, law: float | None = None) -> NDArray:
        """Return twice the negative log likelihood of each row of `powers`, at the best scene and noise.

        A smooth PSF could hide in a scene that bends. So the scene may be held to a power law, at least as steep as
        the frequency to the power ``−law``.
        """
        ones, variance = np.ones(len(powers)), float(np.median(self.energy[self.radius > 2])) or 1e-30
        powers = powers + 1e-10
        if law is None:
            hypotheses = Hypotheses(powers, _FALL * ones, STIFF * ones, SUPPLE)
        else:
            hypotheses = Hypotheses(powers * self.radius**-law, _LATE_FALL * ones, STIFF * ones, STIFF)
        return fit(self, hypotheses, powers.mean(axis=0), variance, self._angles)[0]

    def echoes(self, width: float, farthest: float) -> list[tuple[float, float]]:
        """Return the length and the angle of the deepest dips in the cepstrum, which a straight motion leaves."""
        logs = np.log(self._data.energies / self._data.counts + 1e-6 * self.energy.min() + 1e-300)
        cepstrum = fourier.signal(logs + 0j, self._data.grid, self._data.grid)
        # The scene's own slope makes a peak round the origin, which the Laplacian removes.
        dips = ndimage.gaussian_laplace(cepstrum, width, mode="wrap")
        rows, columns = np.nonzero(dips == ndimage.maximum_filter(dips, 3, mode="wrap"))
        ups, rights = (
            (index + size // 2) % size - size // 2 for index, size in zip((-rows, columns), dips.shape, strict=True)
        )
        lengths = np.hypot(ups, rights)
        usable = np.flatnonzero((lengths > 2) & (lengths <= farthest) & (ups >= 0))
        best = usable[np.argsort(-(dips[rows, columns] * np.sqrt(lengths))[usable])[:_ECHOES]]
        return [(float(lengths[at]), math.degrees(math.atan2(ups[at], rights[at]))) for at in best]
