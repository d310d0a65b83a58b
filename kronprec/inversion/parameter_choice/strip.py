"""A blur on a narrow strip: in singular vectors across it, and in tapered Fourier modes along it.

Fourier modes do not diagonalise a blur across a strip, which is all edge. Along it singular vectors would cost the cube
of its length, and gain nothing.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.signal import correlate
from scipy.signal.windows import tukey

from kronprec._util import fourier
from kronprec.inversion.parameter_choice.spectrum import Spectrum
from kronprec.operators.blur import BlurOperator
from kronprec.structure.penalty import Penalty

#: The kernel is cut to this many products of a cross-section and a line. More hardly change the row norms.
_TERMS = 8
#: A product below this share of the first is the kernel's rounding.
_NEGLIGIBLE = 1e-6
#: The share of the length over which the window falls to zero. More leaks less, and wastes more of the data.
_TAPER = 0.5
#: About this many components are sampled, however long the strip. More fix the noise level better, and take longer.
_SAMPLED = 16_000
#: But each line gets at least this many frequencies, so that the zeros of K's symbol are resolved.
_FEWEST_FREQUENCIES = 512
#: Where each frequency needs an eigendecomposition of its own, only this many components are sampled.
_SAMPLED_BLOCKS = 6000
#: The frequencies times the cube of the width stay below this, which bounds the time of those decompositions.
_BLOCK_WORK = 2**23
#: A strip is too wide for them if that leaves fewer frequencies than this, which would not resolve K's symbol.
_FEWEST_BLOCKS = 32
#: The window has filled in a zero of K's symbol if, without it, some squared singular value falls below this share.
_FILLED_ZERO = 0.8
#: K may then have singular values far below those that show. So the damp stays above this share of the least of those.
_RESOLUTION_SHARE = 0.3


def strip_transform(K: BlurOperator, B: NDArray, scale: float, axis: int) -> "StripRowNorms | FrequencyBlocks":
    """Transform the stack ``B / scale``, which is long in this axis of K."""
    strip = StripBlur(K, axis)
    return FrequencyBlocks(strip, B, scale) if strip.takes_blocks else StripRowNorms(strip, B, scale)


class StripBlur:
    """K as a sum of products, of a matrix across the strip and a kernel along it; and the window along it."""

    def __init__(self, K: BlurOperator, axis: int) -> None:
        self._K = K
        self.axis = axis
        self.length = K.dimsd[axis]
        self.across = K.dimsd[:axis] + K.dimsd[axis + 1 :]
        self.width = math.prod(self.across)
        psf = np.moveaxis(K.psf, axis, -1).astype(np.float64)
        U, weights, lines = np.linalg.svd(psf.reshape(-1, psf.shape[-1]), full_matrices=False)
        count = 1 + np.count_nonzero(weights[1:] > _NEGLIGIBLE * weights[0])
        self._kernels = U.T[:count].reshape(-1, *psf.shape[:-1])
        self.lines = (weights[:, None] * lines)[:count]
        self.taper = tukey(self.length + 2, _TAPER)[1:-1]
        self.taper /= np.sqrt(np.mean(self.taper**2))
        #: Transforms of this size hold the correlations of the lines.
        self.size = fourier.fast_length(2 * psf.shape[-1], last=True)

    @property
    def takes_blocks(self) -> bool:
        """Whether each frequency needs vectors of its own, and can afford them."""
        return len(self.lines) > 1 and _FEWEST_BLOCKS * self.width**3 <= _BLOCK_WORK

    def sections(self, count: int | None = None) -> NDArray:
        """Return the matrices of the first `count` products, or of all."""
        K = self._K
        center = K.center[: self.axis] + K.center[self.axis + 1 :]
        blurs = (BlurOperator(kernel, self.across, K.boundary, center=center) for kernel in self._kernels[:count])
        return np.array([blur.todense() for blur in blurs])

    def grid(self, most: int) -> int:
        """Return how many frequencies to sample: all, or about the `most`."""
        return min(self.length, fourier.fast_length(most, last=True))

    def windowed(self, power: NDArray, grid: int) -> NDArray:
        """Convolve a half spectrum of `size`, on the last axis, with the window's own, and sample it on the grid."""
        reach = min(self.lines.shape[1], self.length) - 1
        lags = np.arange(-reach, reach + 1)
        overlaps = correlate(np.pad(self.taper, (0, reach)), self.taper, "valid") / self.length
        correlation = fft.irfft(power, self.size)[..., lags] * overlaps[np.abs(lags)]
        return fft.rfft(np.roll(_wrapped(correlation, grid), -reach, axis=-1))

    def coefficients(self, B: NDArray, scale: float, grid: int) -> Iterator[NDArray]:
        """Yield the half spectra of the tapered lines of each real frame. Their means are kept from leaking."""
        window = _wrapped(self.taper, grid)
        for frame in np.moveaxis(B, self.axis + 1, -1):
            for part in (frame.real, frame.imag) if np.iscomplexobj(frame) else (frame,):
                lines = _wrapped(part * (self.taper / scale), grid).reshape(self.width, grid)
                means = lines.sum(axis=1, keepdims=True) / window.sum()
                Z = fft.rfft(lines - means * window) / math.sqrt(self.length)
                Z[:, :1] = math.sqrt(self.length) * means
                yield Z

    def symbol(self, L: Penalty, across: list[NDArray], grid: int) -> NDArray:
        """Return ‖Lv‖² for Fourier modes: a row for each frequency `across` the strip, a column for each along it."""
        frequencies = across.copy()
        frequencies.insert(self.axis, fourier.frequencies((grid,))[0])
        values = np.broadcast_to(L.symbol(frequencies), tuple(map(len, frequencies)))
        return np.moveaxis(values, self.axis, -1).reshape(-1, grid // 2 + 1)


class StripRowNorms:
    """The data in the first product's left singular vectors u, with the row norms ‖Kᵀu‖ as singular values."""

    def __init__(self, strip: StripBlur, B: NDArray, scale: float) -> None:
        self._strip = strip
        grid = strip.grid(max(_SAMPLED // strip.width, _FEWEST_FREQUENCIES))
        self._grid = grid
        sections = strip.sections(_TERMS)
        U = np.linalg.eigh(sections[0] @ sections[0].T).eigenvectors
        images = np.stack([U.T @ section for section in sections], axis=1)
        #: The right vectors across the strip, not normalised.
        self._V = images[:, 0]
        grams = images @ images.mT
        lines = strip.lines[:_TERMS]
        power = _quadratic_forms(grams, fft.rfft(lines, strip.size))
        self._power = np.maximum(strip.windowed(power, grid).real, 0)
        self._unwindowed_power = _quadratic_forms(grams, fft.rfft(_wrapped(lines, grid)))
        self._energies = sum(np.abs(U.T @ Z) ** 2 for Z in strip.coefficients(B, scale, grid))

    def spectrum(self, L: Penalty) -> Spectrum:
        """Return the spectrum. For L, each vector across the strip counts as the Fourier mode that is as rough."""
        strip = self._strip
        vectors = self._V.reshape(-1, *strip.across)
        penalty = [strip.symbol(L, [_frequency(v, axis) for axis in range(v.ndim)], self._grid) for v in vectors]
        counts = fourier.multiplicities(self._grid)
        found = Spectrum.pooled(self._power, np.vstack(penalty), counts * self._energies, counts, L.scale)
        return replace(found, resolution=_resolution(found, self._power, self._unwindowed_power))


class FrequencyBlocks:
    """The data in the left singular vectors of each frequency's block of K.

    Unless K is one product, no one set of vectors serves all frequencies. Its row norms would hide the small singular
    values, and GCV would see no need for any damp.
    """

    def __init__(self, strip: StripBlur, B: NDArray, scale: float) -> None:
        self._strip = strip
        grid = strip.grid(min(_SAMPLED_BLOCKS // strip.width, _BLOCK_WORK // strip.width**3))
        self._grid = grid
        sections = strip.sections()
        blocks = np.tensordot(fft.rfft(strip.lines, strip.size).T, sections, 1)
        grams = strip.windowed(np.moveaxis(blocks @ blocks.conj().mT, 0, -1), grid)
        power, U = np.linalg.eigh(np.moveaxis(grams, -1, 0))
        self._power = np.maximum(power, 0)
        rows = U.conj().mT
        self._energies = sum(np.abs(rows @ Z.T[..., None])[..., 0] ** 2 for Z in strip.coefficients(B, scale, grid))
        blocks = np.tensordot(fft.rfft(_wrapped(strip.lines, grid)).T, sections, 1)
        #: The right vectors, conjugated and not normalised.
        self._V = rows @ blocks

    def spectrum(self, L: Penalty) -> Spectrum:
        """Return the spectrum. L is taken to be diagonal in the cosines across the strip."""
        strip = self._strip
        vectors = self._V.reshape(-1, *strip.across)
        shares = np.abs(fft.dctn(vectors, axes=range(1, vectors.ndim), norm="ortho")).reshape(self._V.shape) ** 2
        shares += np.finfo(np.float64).tiny
        symbol = strip.symbol(L, [np.pi * np.arange(size) / size for size in strip.across], self._grid)
        penalty = np.vecdot(shares, symbol.T[:, None]) / shares.sum(axis=-1)
        counts = fourier.multiplicities(self._grid)[:, None]
        found = Spectrum.pooled(self._power, penalty, counts * self._energies, counts, L.scale)
        return replace(found, resolution=_resolution(found, self._power, shares.sum(axis=-1)))


def _quadratic_forms(grams: NDArray, H: NDArray) -> NDArray:
    """Return ``hᴴGh`` for each Gram matrix G, as rows, and each column h of H."""
    return np.sum(H.conj() * (grams @ H), axis=1).real


def _wrapped(X: NDArray, grid: int) -> NDArray:
    """Wrap the last axis round a grid, whose transform then samples that of the whole."""
    wrapped = np.zeros((*X.shape[:-1], grid))
    for start in range(0, X.shape[-1], grid):
        piece = X[..., start : start + grid]
        wrapped[..., : piece.shape[-1]] += piece
    return wrapped


def _resolution(spectrum: Spectrum, windowed: NDArray, power: NDArray) -> float:
    """Return the least damp that GCV can judge, given ‖Kᴴu‖² with the window and without."""
    return _RESOLUTION_SHARE * spectrum.weakest if np.any(power < _FILLED_ZERO * windowed) else 0.0


def _frequency(v: NDArray, axis: int) -> NDArray:
    """Return the angular frequency of the mode whose differences along an axis are as large as those of v."""
    roughness = np.linalg.norm(np.diff(v, axis=axis)) / (np.linalg.norm(v) or 1.0)
    return np.array([2 * math.asin(min(roughness / 2, 1))])
