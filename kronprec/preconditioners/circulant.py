"""The preconditioner that is diagonal in the Fourier basis."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._checks import Shape
from kronprec._operator import Precisions, describe
from kronprec.blur import fourier
from kronprec.blur.operator import BlurOperator
from kronprec.blur.stationary import stationary
from kronprec.kronecker.decompose import leading_terms, structured
from kronprec.preconditioners.base import Preconditioner, reciprocal, restraint, single_suffices
from kronprec.svd.basis import by_axis, check_basis_size, squared_norms


class CirculantPreconditioner(Preconditioner):
    """The inverse of the normal matrix of a periodic blur, by FFT.

    It is exact for the periodic boundary. For the others it works on a padded grid, so that P has more columns than
    rows, and it is wrong along the edges. The edges' errors grow with the amplification, which is therefore limited:
    P is built for a larger damp than the one that the solver uses.

    Parameters
    ----------
    K : BlurOperator, VaryingBlurOperator or KroneckerSum
    damp : float
    regularizer : {"identity", "gradient"}

    Examples
    --------
    >>> from kronprec import gallery, pcgls
    >>> problem = gallery.problem("shake", (48, 64), boundary="periodic")
    >>> pcgls(problem.K, problem.b, CirculantPreconditioner(problem.K, 0.01)).iterations
    1
    """

    def __init__(self, K: Any, damp: float, *, regularizer: str = "identity") -> None:
        K = structured(K)
        blur = stationary(K)
        periodic = blur is not None and blur.boundary == "periodic"
        self._grid = K.dims if blur is None or periodic else _padded_grid(blur)
        super().__init__(K, damp, regularizer, self._grid)
        H = None if blur is None else _transfer(blur, self._grid)
        power = _fourier_norms(K) if H is None else H.real**2 + H.imag**2
        spectrum = power + self.damp**2 * self._L.symbol(fourier.frequencies(self._grid))
        self._exact = K is blur and periodic and regularizer == "identity"
        #: Where P is exact, the blur and its eigenvalues, with which a solver can do without iterating.
        self._diagonalized = (K, H) if self._exact else (None, None)
        if not periodic:  # A damp above a fifth of ‖K‖ is restraint enough.
            spectrum += max(0.3 * restraint(np.sqrt(power.max()), self.damp) - 1.5 * self.damp**2, 0.0)
        weights = reciprocal(spectrum)
        self._weights = Precisions(weights)
        self._single = not self._exact and single_suffices(K, weights.min(), weights.max())

    def _filter(self, X: NDArray, weights: NDArray, shape: Shape) -> NDArray:
        Z = fourier.spectrum(X, self._grid)
        Z *= weights
        return fourier.signal(Z, self._grid, shape)

    def _forward(self, X: NDArray) -> NDArray:
        return self._filter(X, np.sqrt(self._weights[X.dtype]), self.dimsd)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._filter(Y, np.sqrt(self._weights[Y.dtype]), self.dims)

    def _inverse(self, S: NDArray) -> NDArray:
        return self._filter(S, self._weights[S.dtype], self.dimsd)

    def _details(self) -> str:
        return f"{'exact' if self._exact else 'approximate'}, on a {describe(self._grid)} grid"


def _transfer(blur: BlurOperator, grid: Shape) -> NDArray:
    """Return the PSF's half spectrum on `grid`."""
    if grid == blur._grid:
        return blur._transfer.array
    return fourier.transfer_function(blur._kernel, grid, [axis.after for axis in blur._axes])


def _padded_grid(blur: BlurOperator) -> Shape:
    """Return the blur's own FFT grid, whose transform is at hand, if the input fits in it."""
    fits = all(size <= length for size, length in zip(blur.dims, blur._grid, strict=True))
    return blur._grid if fits else fourier.fast_shape(blur.dims)


def _fourier_norms(K: Any) -> NDArray:
    """Return ‖K v‖² for each wave v of the half spectrum: T. Chan's optimal circulant for KᵀK."""
    check_basis_size(K)
    waves = [
        np.exp(1j * np.outer(np.arange(size), angle)) / np.sqrt(size)
        for size, angle in zip(K.dims, fourier.frequencies(K.dims), strict=True)
    ]
    return squared_norms(by_axis(leading_terms(K, 32, 1e-8)), waves, np.complex128)
