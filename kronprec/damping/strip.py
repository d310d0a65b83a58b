"""A blur on a narrow strip: in singular vectors across it, and in tapered Fourier modes along it.

Fourier modes do not diagonalise a blur across a strip, which is all edge. Along it singular vectors would cost the cube
of its length, and gain nothing.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.signal.windows import tukey

from kronprec import _fourier as fourier
from kronprec.blur.operator import BlurOperator
from kronprec.damping.spectrum import Spectrum
from kronprec.structure.penalty import Penalty

#: The kernel is cut to so many products of a cross-section and a line. More hardly change the row norms.
_TERMS = 8
#: The share of the length over which the window falls to zero. More leaks less, and wastes more of the data.
_TAPER = 0.5
#: About so many components are sampled, however long the strip, but at least so many frequencies along each line.
_SAMPLED, _FEWEST = 42_000, 512


class StripTransform:
    """The stack ``B / scale`` in the vectors u of that basis, with the row norms ‖Kᵀu‖ as singular values."""

    def __init__(self, K: BlurOperator, B: NDArray, scale: float, axis: int) -> None:
        self._axis = axis
        length = K.dimsd[axis]
        self._across = K.dimsd[:axis] + K.dimsd[axis + 1 :]
        self._grid = min(length, fourier.fast_length(max(_SAMPLED // math.prod(self._across), _FEWEST), last=True))
        sections, lines = self._terms(K)
        U = np.linalg.eigh(sections[0] @ sections[0].T).eigenvectors
        images = np.stack([U.T @ section for section in sections], axis=1)
        #: The right vectors across the strip, not normalised.
        self._V = images[:, 0]
        taper = tukey(length + 2, _TAPER)[1:-1]
        taper /= np.sqrt(np.mean(taper**2))
        self.power = self._row_norms(images @ images.mT, lines, taper)
        self.energies = self._energies(np.moveaxis(B, axis + 1, -1).reshape(len(B), -1, length), U / scale, taper)

    def spectrum(self, L: Penalty) -> Spectrum:
        """L is taken to see each vector across the strip as the Fourier mode that is as rough."""
        along = fourier.frequencies((self._grid,))[0]
        penalty = np.empty(self.power.shape)
        for row, v in zip(penalty, self._V, strict=True):
            frequencies = [_frequency(v.reshape(self._across), axis) for axis in range(len(self._across))]
            frequencies.insert(self._axis, along)
            row[:] = np.ravel(L.symbol(frequencies))
        return Spectrum.pooled(self.power, penalty, self.energies, fourier.multiplicities(self._grid), L.scale)

    def _terms(self, K: BlurOperator) -> tuple[list[NDArray], NDArray]:
        """Return K as a sum of products: of a matrix across the strip, and a kernel along it."""
        psf = np.moveaxis(K.psf, self._axis, -1).astype(np.float64)
        U, weights, lines = np.linalg.svd(psf.reshape(-1, psf.shape[-1]), full_matrices=False)
        center = K.center[: self._axis] + K.center[self._axis + 1 :]
        kernels = U.T[:_TERMS].reshape(-1, *psf.shape[:-1])
        sections = [BlurOperator(kernel, self._across, K.boundary, center=center).todense() for kernel in kernels]
        return sections, (weights[:, None] * lines)[:_TERMS]

    def _row_norms(self, grams: NDArray, lines: NDArray, taper: NDArray) -> NDArray:
        """Return ‖Kᵀu‖², which is the transform of each line's autocorrelation times the window's."""
        reach = min(lines.shape[1], len(taper)) - 1
        lags = np.arange(-reach, reach + 1)
        size = fourier.fast_length(2 * lines.shape[1], last=True)
        H = fft.rfft(lines, size)
        correlations = fft.irfft(np.sum(H.conj() * (grams @ H), axis=1).real, size)[:, lags]
        size = fourier.fast_length(len(taper) + reach, last=True)
        overlaps = fft.irfft(np.abs(fft.rfft(taper, size)) ** 2, size)[lags] / len(taper)
        wrapped = np.roll(self._wrapped(correlations * overlaps), -reach, axis=-1)
        return np.maximum(fft.rfft(wrapped).real, 0)

    def _energies(self, B: NDArray, U: NDArray, taper: NDArray) -> NDArray:
        """Return the squared coefficients, summed over the batch. Each line's mean is set apart, lest it leak."""
        energies = np.zeros(self.power.shape)
        window = self._wrapped(taper)
        for frame in B:
            lines = U.T @ self._wrapped(frame * taper)
            means = lines.sum(axis=1, keepdims=True) / window.sum()
            lines -= means * window
            for part in (lines.real, lines.imag) if np.iscomplexobj(lines) else (lines,):
                energies += np.abs(fft.rfft(part)) ** 2 / len(taper)
            energies[:, :1] += len(taper) * np.abs(means) ** 2
        return energies * fourier.multiplicities(self._grid)

    def _wrapped(self, X: NDArray) -> NDArray:
        """Wrap the last axis round the grid, whose transform then samples that of the whole."""
        periods = math.ceil(X.shape[-1] / self._grid)
        return fourier.zero_pad(X, -1, periods * self._grid).reshape(*X.shape[:-1], periods, -1).sum(axis=-2)


def _frequency(v: NDArray, axis: int) -> NDArray:
    """Return the angular frequency of the mode whose differences along an axis are as large as those of v."""
    roughness = np.linalg.norm(np.diff(v, axis=axis)) / (np.linalg.norm(v) or 1.0)
    return np.array([2 * math.asin(min(roughness / 2, 1))])
