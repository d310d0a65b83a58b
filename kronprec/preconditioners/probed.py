"""A spectral preconditioner for an N that is only close to a convolution, as in CT and MRI, fitted to a few products.

The model is ``N ≈ G V diag(symbol) Vᴴ G``, for a smooth diagonal gain G and a cosine, Fourier or Kronecker basis V.
An impulse response gives the symbol's shape. A random product corrects its level, gives the gain, and shows how much of
N the model misses, which is added to the symbol as a shift.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import fft, linalg

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.random import generator
from kronprec._util.scaling import squared
from kronprec.operators.products import kron_apply, long_axis, outer
from kronprec.preconditioners.base import ROUNDING, Preconditioner, Target, Traits, check_setup
from kronprec.preconditioners.bases import CosineBasis, FourierBasis, KroneckerBasis, ScaledBasis, SpectralBasis
from kronprec.preconditioners.combinators import AdditivePreconditioner
from kronprec.preconditioners.race import resolves
from kronprec.preconditioners.spectral import SpectralPreconditioner, allows_mixed_precision
from kronprec.structure.normal import Normal
from kronprec.structure.probes import LONGEST_AXIS, marginals

#: A random product is averaged over this many frequencies, and this many pixels. More are less noisy, and follow the
#: symbol and the gain less closely.
_FREQUENCIES = 25
_PIXELS = 150
#: A random product lowers the impulse's symbol at most to this share, since its noise may even make the fit negative.
_LEAST_CORRECTION = 0.1
#: A gain that varies by less than this factor is hardly more than the noise of its estimate, and is left out.
_EVEN_GAIN = 1.5
#: The Fourier basis has a margin of this share of each axis, which keeps opposite edges apart.
_MARGIN = 0.25
#: A Kronecker basis is tried if one product matches KᴴK to this relative error. Its steps cost more than cosines' do.
_NEARLY_SEPARABLE = 0.5
#: An M whose eigenvalues lie within this factor saves too few iterations to pay for its own products.
_FLAT = 10
#: The set-up holds about this many images.
_IMAGES = 24
_NAME = "ProbedPreconditioner"


def probed_preconditioner(N: Normal, measure: bool = True, masked: bool = False) -> Preconditioner | None:
    """Return the inverse of the model that fits best, or None if it is flat, or fails when it is measured.

    One that will be `masked` takes no cosines. Their only merit is at the image's edges, which a mask hides.
    """
    check_setup(N, _IMAGES)
    probe = N.data.normal_probe
    # A triangular taper keeps a positive symbol positive (T. Chan, SIAM J. Sci. Stat. Comput. 9, 1988).
    taper = outer([np.bartlett(2 * at + 3)[1:-1] for at in probe.pixel])
    kernel = taper * probe.kernel
    x, Nx = N.random_product()
    if not Nx.any():
        return None
    cosines = None if masked else _in_cosines(N, kernel)
    models = filter(None, [cosines, _in_fourier_modes(N, kernel), _in_kronecker_basis(N)])
    fit = min((model.fitted(x, Nx) for model in models), key=lambda each: each.misfit)
    if np.ndim(fit.gain):  # The strongest pixels have swamped the first product. This one is balanced.
        white = generator(7).standard_normal((1, *fit.basis.input_dims))
        x = fit.inverse(N).factor(white.astype(x.dtype))
        fit = fit.fitted(x, N.rough_product(x))
    if _range(fit.diagonal) * _range(fit.gain) ** 2 < _FLAT:
        return None
    P = fit.inverse(N)
    if not measure:
        return P
    return P.with_traits(measured=True) if resolves(N, P, fit.strong_image(x.dtype)) else None


def stiffened(P: object, N: Normal, factor: float) -> Preconditioner | None:
    """Return a probed P's counterpart for this many times N's penalty, with no product; or None for any other P."""
    if not isinstance(P, SpectralPreconditioner) or P.traits.name != _NAME or P.dimsd != N.dims:
        return None
    unscaled = P.basis.basis if isinstance(P.basis, ScaledBasis) else P.basis
    weights = 1 / (1 / P.gains.array + (factor - 1) * _penalty_in(N, unscaled))
    if unscaled is P.basis:
        return SpectralPreconditioner(P.target, P.traits, unscaled, weights)
    # The gain applies to each frequency only as far as the added penalty leaves it to the data.
    shares = weights / P.gains.array
    by_data = SpectralPreconditioner(P.target, P.traits, P.basis, shares * weights)
    by_penalty = SpectralPreconditioner(P.target, P.traits, unscaled, (1 - shares) * weights)
    return AdditivePreconditioner(P.target, P.traits, [by_data, by_penalty])


@dataclass(frozen=True)
class SpectralModel:
    """``G V diag(diagonal) Vᴴ G``."""

    #: The name of the basis.
    name: str
    basis: SpectralBasis
    dims: Shape
    #: What the impulse response and the penalty give, which every fit starts from.
    symbol: NDArray
    #: The corrected symbol, with its shift.
    diagonal: NDArray
    gain: NDArray | float = 1.0
    #: The share of N that it misses, mostly at the strong frequencies.
    misfit: float = math.inf

    @classmethod
    def of(cls, N: Normal, name: str, basis: SpectralBasis, data: NDArray) -> "SpectralModel":
        """Return the model before any fit, given the symbol of KᴴK."""
        symbol = np.maximum(data, 0) + _penalty_in(N, basis)
        symbol = np.maximum(symbol, ROUNDING * symbol.max() or 1.0)
        return cls(name, basis, N.dims, symbol, symbol + np.median(symbol))

    def fitted(self, x: NDArray, Nx: NDArray) -> "SpectralModel":
        """Return it with the gain and then the diagonal corrected by a random image and its product."""
        # If the model held, its root would take x and Nx to one image.
        root = np.sqrt(self.diagonal)
        from_x = self._filtered(root, x * self.gain)
        from_Nx = self._filtered(1 / root, Nx / self.gain)
        change = _local_ratio(squared(from_Nx), squared(from_x), _PIXELS) ** 0.25
        gain = self.gain
        if _range(change) > _EVEN_GAIN:
            gain = gain * change / np.exp(np.log(change).mean())

        U = self.basis.analyze(x * gain)[0]
        Y = self.basis.analyze(Nx / gain)[0] / self.diagonal
        expected = U * self.symbol / self.diagonal
        correction = _local_ratio((U.conj() * Y).real, (U.conj() * expected).real, _FREQUENCIES, _LEAST_CORRECTION)
        missed = _local_ratio(squared(Y - correction * expected), squared(U), _FREQUENCIES)
        # The norm of what each column of N has off the diagonal in the basis. Its median covers a low estimate.
        coupling = self.diagonal * np.sqrt(missed)
        diagonal = correction * self.symbol + coupling + np.median(coupling)
        misfit = math.sqrt(np.average((coupling / diagonal) ** 2, weights=diagonal))
        return replace(self, diagonal=diagonal, gain=gain, misfit=misfit)

    def strong_image(self, dtype: np.dtype) -> NDArray:
        """Return a random right-hand side, in which each frequency counts for CG as much as it is strong."""
        white = generator(8).standard_normal((1, *self.dims)).astype(dtype)
        return self.gain * self._filtered((self.diagonal / self.diagonal.max()) ** 1.5, white)[None]

    def _filtered(self, weights: NDArray, X: NDArray) -> NDArray:
        return self.basis.synthesize(weights * self.basis.analyze(X))[0]

    def inverse(self, N: Normal) -> SpectralPreconditioner:
        weights = 1 / self.diagonal
        basis = self.basis
        details = f"diagonal in the {self.name} basis"
        if np.ndim(self.gain):
            basis = ScaledBasis(1 / np.asarray(self.gain), basis)
            details += ", with a gain for each pixel"
        traits = Traits(_NAME, details, mixed_precision=allows_mixed_precision(N, weights))
        return SpectralPreconditioner(replace(Target.of(N), dtype=N.dtype), traits, basis, weights)


def _in_cosines(N: Normal, kernel: NDArray) -> SpectralModel:
    """The model with the mildest edges. It cannot tell a frequency from its mirror image."""
    symbol = kernel.real.astype(np.float64)
    for axis, size in enumerate(N.dims):
        lags = np.roll(fourier.zero_pad(symbol, axis, 2 * size), -(kernel.shape[axis] // 2), axis)
        symbol = fourier.window(fft.rfft(lags, axis=axis).real, axis, size)
    return SpectralModel.of(N, "cosine", CosineBasis(N.dims, 2), symbol)


def _in_fourier_modes(N: Normal, kernel: NDArray) -> SpectralModel:
    """The model for a spectrum with no such symmetry, as under a limited range of angles."""
    is_complex = N.dtype.kind == "c"
    grid = fourier.fast_shape([int((1 + _MARGIN) * size) for size in N.dims])
    kernel = kernel.astype(np.complex128 if is_complex else np.float64)
    symbol = fourier.transfer_function(kernel, grid, [taps // 2 for taps in kernel.shape]).real
    return SpectralModel.of(N, "Fourier", FourierBasis(grid, N.dims, is_complex), symbol)


def _in_kronecker_basis(N: Normal) -> SpectralModel | None:
    """The model for a Toeplitz KᴴK that is close to one Kronecker product, as it is for samples along lines.

    That product's eigenvectors are the basis, and the symbol is KᴴK's true diagonal in it.
    """
    form = N.data.toeplitz
    if form is None or N.data.scaled_blocks or len(N.dims) == 1 or long_axis(N.dims) is not None:
        return None
    (T,) = form.parts
    spectrum = T.whole_spectrum()
    lines, error = marginals(spectrum)
    if error > _NEARLY_SEPARABLE or max(N.dims) > LONGEST_AXIS:
        return None
    bases = []
    for line, size in zip(lines, N.dims, strict=True):
        lags = fft.ifft(line)[:size]
        bases.append(np.linalg.eigh(linalg.toeplitz(lags if N.dtype.kind == "c" else lags.real)).eigenvectors)
    powers = [squared(fft.fft(V.T, length, norm="ortho")) for V, length in zip(bases, T.grid, strict=True)]
    return SpectralModel.of(N, "Kronecker", KroneckerBasis(N.dims, bases), kron_apply(powers, spectrum))


def _penalty_in(N: Normal, basis: SpectralBasis) -> NDArray | float:
    """Return the diagonal of damp²LᴴL in one of those bases."""
    if isinstance(basis, KroneckerBasis):
        return N.damp**2 * N.penalty.diagonal(basis.matrices())
    if isinstance(basis, FourierBasis):
        return N.damp**2 * N.penalty.symbol(fourier.frequencies(basis.input_dims, whole=basis.is_complex))
    return N.damp**2 * N.penalty.symbol([np.pi * np.arange(size) / size for size in N.dims])


def _range(values: NDArray | float) -> float:
    return float(np.max(values) / np.min(values))


def _local_ratio(numerator: NDArray, denominator: NDArray, samples: int, least: float = ROUNDING) -> NDArray:
    """Return the ratio of two arrays' sums over about so many neighbours, at a few knots, and geometrically between."""
    tents = _tents(numerator.shape, samples)
    summing = [B.T for B in tents]
    ratios = kron_apply(summing, numerator) / kron_apply(summing, denominator)
    return np.exp(kron_apply(tents, np.log(np.maximum(ratios, least))))


@lru_cache(maxsize=4)
def _tents(shape: Shape, samples: float) -> list[sp.csr_array]:
    """Return each axis's matrix of linear interpolation. What a short axis lacks of the samples, the others make up."""
    found = {}
    for done, axis in enumerate(np.argsort(shape)):
        size = shape[axis]
        spacing = min(samples ** (1 / (len(shape) - done)), size)
        samples /= spacing
        knots = round(size / spacing)
        places = np.linspace(0, knots - 1, size)
        left = places.astype(int)
        weights = np.column_stack([left + 1 - places, places - left])
        columns = np.column_stack([left, np.minimum(left + 1, knots - 1)])
        found[axis] = sp.csr_array((weights.ravel(), columns.ravel(), 2 * np.arange(size + 1)), (size, knots))
    return [found[axis] for axis in range(len(shape))]
