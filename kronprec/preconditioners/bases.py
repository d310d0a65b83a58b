"""The bases V in which a spectral preconditioner is diagonal. They act on the trailing axes of a stack."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.device_array import on_device
from kronprec._util.libraries import derived
from kronprec._util.storage import Stored
from kronprec._util.threads import workers
from kronprec.operators.base import Precisions
from kronprec.operators.products import kron_apply

#: Up to this side, a product with the cosines can beat an FFT of an awkward length.
_DENSE_COSINES = 640
#: The array API standard has no DCT, so a device takes that product up to this side. Past it, the host's DCT is used.
_DEVICE_COSINES = 8192


class SpectralBasis(Stored):
    """The columns of V. They need not be orthogonal, and V need not be square."""

    #: Whether the products take a complex stack whole, as against one real part at a time.
    is_complex: bool = False
    #: The shape of a real array that holds the coefficients.
    input_dims: Shape

    def analyze(self, X: NDArray) -> NDArray:
        """Return ``Vᴴx``, which may be `X` itself."""
        raise NotImplementedError

    def synthesize(self, Z: NDArray) -> NDArray:
        """Return ``Vz``. It may overwrite `Z`."""
        raise NotImplementedError

    def from_input(self, Y: NDArray) -> NDArray:
        """Return the coefficients that a preconditioner's input stands for."""
        return Y

    def to_input(self, Z: NDArray) -> NDArray:
        """Apply the adjoint of `from_input`."""
        return Z

    def log_det(self, weights: NDArray) -> float | None:
        """Return the log determinant of ``V · diag(weights) · Vᴴ``, if V is square."""
        raise NotImplementedError

    def variances(self, weights: NDArray) -> NDArray:
        """Return the diagonal of ``V · diag(weights) · Vᴴ``, as an image."""
        raise NotImplementedError

    def matrices(self) -> list[NDArray] | None:
        """Return a real matrix for each axis, if V is their Kronecker product."""
        return None


class KroneckerBasis(SpectralBasis, kind="Kronecker basis"):
    """``V₁ ⊗ V₂ ⊗ …``, where None stands for the identity."""

    factors: list[Precisions | None]

    def __init__(self, dims: Shape, factors: Sequence[NDArray | None]) -> None:
        self.input_dims = dims
        self.factors = [None if V is None else Precisions(V) for V in factors]
        self.is_complex = any(V is not None and V.dtype.kind == "c" for V in factors)

    def stored(self) -> tuple[object, ...]:
        return self.input_dims, [None if V is None else V.array for V in self.factors]

    def analyze(self, X: NDArray) -> NDArray:
        return kron_apply([None if V is None else V.like(X).T.conj() for V in self.factors], X)

    def synthesize(self, Z: NDArray) -> NDArray:
        return kron_apply([None if V is None else V.like(Z) for V in self.factors], Z)

    def log_det(self, weights: NDArray) -> float:
        per_pixel = sum(np.linalg.slogdet(V.array)[1] / len(V.array) for V in self.factors if V is not None)
        return float(np.log(weights).sum() + 2 * weights.size * per_pixel)

    def variances(self, weights: NDArray) -> NDArray:
        return kron_apply([None if V is None else V.array**2 for V in self.factors], weights)

    def matrices(self) -> list[NDArray]:
        return [np.eye(size) if V is None else V.array for V, size in zip(self.factors, self.input_dims, strict=True)]


class CosineBasis(SpectralBasis, kind="cosine basis"):
    """The orthonormal cosines of DCT-I or DCT-II."""

    dct_type: int
    _dense: KroneckerBasis | None

    def __init__(self, dims: Shape, dct_type: int) -> None:
        self.input_dims = dims
        self.dct_type = dct_type
        self._dense = KroneckerBasis(dims, self.matrices()) if has_dense_cosines(dims, dct_type == 1) else None

    def stored(self) -> tuple[object, ...]:
        return self.input_dims, self.dct_type

    def analyze(self, X: NDArray) -> NDArray:
        dense = self._dense_for(X)
        if dense:
            return dense.analyze(X)
        return self._transform(fft.dctn, X, overwrite=False)

    def synthesize(self, Z: NDArray) -> NDArray:
        dense = self._dense_for(Z)
        if dense:
            return dense.synthesize(Z)
        return self._transform(fft.idctn, Z, overwrite=True)

    def _dense_for(self, X: NDArray) -> KroneckerBasis | None:
        if self._dense or not on_device(X) or max(self.input_dims) > _DEVICE_COSINES:
            return self._dense
        return derived(self, "dense", lambda: KroneckerBasis(self.input_dims, self.matrices()))

    def _transform(self, dct: Callable[..., NDArray], X: NDArray, overwrite: bool) -> NDArray:
        axes = range(-len(self.input_dims), 0)
        return dct(X, self.dct_type, axes=axes, norm="ortho", workers=workers(X.size), overwrite_x=overwrite)

    def log_det(self, weights: NDArray) -> float:
        return float(np.log(weights).sum())

    def variances(self, weights: NDArray) -> NDArray:
        """A cosine's square is a half, plus half the cosine of twice the angle."""
        assert self.dct_type == 2
        for size in self.input_dims:
            doubled = fft.fft(weights, 2 * size, axis=0).real[1::2]
            weights = np.moveaxis((weights[1:].sum(axis=0) + doubled) / size, 0, -1)
        return weights

    def matrices(self) -> list[NDArray]:
        cosines = {size: fft.idct(np.eye(size), self.dct_type, norm="ortho").T for size in set(self.input_dims)}
        return [cosines[size] for size in self.input_dims]


def has_dense_cosines(dims: Shape, mirror: bool) -> bool:
    """Tell whether a dense product beats the DCT, because that needs an FFT of a slow length.

    With `mirror` it is DCT-I, which is slow for a power of two.
    """
    lengths = [size - 1 if mirror else size for size in dims]
    return max(dims) <= _DENSE_COSINES and any(fourier.fast_length(size, last=False) > size for size in lengths)


class FourierBasis(SpectralBasis, kind="Fourier basis"):
    """The Fourier modes of a `grid`, cropped to an image. A real problem takes half the spectrum.

    A preconditioner's input is an image on the grid, and not its spectrum, which keeps P real.
    """

    dims: Shape

    def __init__(self, grid: Shape, dims: Shape, is_complex: bool) -> None:
        self.input_dims = grid
        self.dims = dims
        self.is_complex = is_complex

    def stored(self) -> tuple[object, ...]:
        return self.input_dims, self.dims, self.is_complex

    def analyze(self, X: NDArray) -> NDArray:
        return fourier.spectrum(X, self.input_dims, whole=self.is_complex)

    def synthesize(self, Z: NDArray) -> NDArray:
        return fourier.signal(Z, self.input_dims, self.dims, whole=self.is_complex)

    def from_input(self, Y: NDArray) -> NDArray:
        return self.analyze(Y)

    def to_input(self, Z: NDArray) -> NDArray:
        return fourier.signal(Z, self.input_dims, self.input_dims, whole=self.is_complex)

    def log_det(self, weights: NDArray) -> float | None:
        if self.input_dims != self.dims:
            return None
        return math.prod(self.dims) * self._mean(np.log(weights))

    def variances(self, weights: NDArray) -> NDArray:
        return np.full(self.dims, self._mean(weights))

    def _mean(self, values: NDArray) -> float:
        """Return the mean over the whole spectrum."""
        return float(self.synthesize(values + 0j).flat[0].real)


class ScaledBasis(SpectralBasis, kind="scaled basis"):
    """``diag(scales) · V``."""

    scales: Precisions
    basis: SpectralBasis

    def __init__(self, scales: NDArray, basis: SpectralBasis) -> None:
        self.input_dims = basis.input_dims
        self.scales = Precisions(scales)
        self.basis = basis
        self.is_complex = basis.is_complex

    def stored(self) -> tuple[object, ...]:
        return self.scales.array, self.basis

    def analyze(self, X: NDArray) -> NDArray:
        return self.basis.analyze(X * self.scales.like(X))

    def synthesize(self, Z: NDArray) -> NDArray:
        X = self.basis.synthesize(Z)
        return X * self.scales.like(X)

    def from_input(self, Y: NDArray) -> NDArray:
        return self.basis.from_input(Y)

    def to_input(self, Z: NDArray) -> NDArray:
        return self.basis.to_input(Z)

    def log_det(self, weights: NDArray) -> float | None:
        unscaled = self.basis.log_det(weights)
        if unscaled is None:
            return None
        return unscaled + 2 * float(np.log(self.scales.array).sum())
