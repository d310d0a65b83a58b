"""The preconditioner that is diagonal in the Fourier basis."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec.operators.base import OperatorLike, describe
from kronprec.operators.blur import BlurOperator
from kronprec.operators.kronecker_sum import leading_terms
from kronprec.operators.products import squared_norms
from kronprec.preconditioners.base import DiagonalPreconditioner, edge_shift
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.svd.basis import check_basis_size


class CirculantPreconditioner(DiagonalPreconditioner):
    """The inverse of the normal matrix of a periodic blur, by FFT (R. Chan and Ng, SIAM Review 38, 1996).

    It is exact for the periodic boundary. For the others it works on a padded grid, so that P has more columns than
    rows, and it is wrong along the edges. The edges' errors grow with the amplification, which is therefore limited:
    P is built for a larger damp than the one that the solver uses.

    Parameters
    ----------
    K : matrix or LinearOperator
    damp : float
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    Examples
    --------
    >>> from kronprec import gallery, pcgls
    >>> problem = gallery.problem("shake", (48, 64), boundary="periodic")
    >>> pcgls(problem.K, problem.b, CirculantPreconditioner(problem.K, 0.01)).iterations
    1
    """

    def __init__(
        self,
        K: OperatorLike,
        damp: float,
        *,
        regularizer: Regularizer = "identity",
        dims: Sequence[int] | None = None,
        dimsd: Sequence[int] | None = None,
    ) -> None:
        self._make(Normal.read(K, damp, regularizer, dims, dimsd))

    def _build(self, N: Normal) -> None:
        blurs = [N.data.complex_blur] if N.data.complex_blur else N.blurs
        self.mixes = N.data.complex_blur is not None
        periodic = (blurs[0].boundary if self.mixes else N.boundary) == "periodic"
        grid = N.dims if periodic or not blurs else _padded_grid(blurs[0], N.dims)
        self._describe(N, grid)
        blur = N.data.complex_blur or N.exact_blur
        exact = blur is not None and periodic and N.penalty.name == "identity"
        H = blur.transfer_on(grid) if blur and (exact or self.mixes) else None
        power = H.real**2 + H.imag**2 if H is not None else N.power(grid) if blurs else _fourier_norms(N)
        spectrum = power + N.damp**2 * N.penalty.symbol(fourier.frequencies(grid, whole=self.mixes))
        if not periodic:  # A damp above a fifth of ‖K‖ is shift enough.
            spectrum += max(0.3 * edge_shift(np.sqrt(power.max()), self.damp) - 1.5 * self.damp**2, 0.0)
        self._invert(spectrum, exact=exact)
        self.inverts = exact
        self.division = (N.K, H, self.weights.array) if H is not None and N.native else None

    def analyze(self, X: NDArray) -> NDArray:
        return fourier.spectrum(X, self.dims, whole=self.mixes)

    def synthesize(self, Z: NDArray, shape: Shape | None = None) -> NDArray:
        return fourier.signal(Z, self.dims, shape or self.dimsd, whole=self.mixes)

    def variances(self, values: NDArray) -> NDArray:
        return np.full(self.dimsd, self._mean(values))

    def log_det(self) -> float | None:
        return self.shape[0] * self._mean(np.log(self.weights.array)) if self.dims == self.dimsd else None

    def _mean(self, values: NDArray) -> float:
        """Return the mean over the whole spectrum."""
        return float(self.synthesize(values + 0j).flat[0].real)

    # P's own input is an image on the grid, not its spectrum, which keeps P real.

    def _forward(self, X: NDArray) -> NDArray:
        return super()._forward(self.analyze(X))

    def _backward(self, Y: NDArray) -> NDArray:
        return self.synthesize(super()._backward(Y), self.dims)

    def _details(self) -> str:
        return f"{'exact' if self.exact else 'approximate'}, on a {describe(self.dims)} grid"


def _padded_grid(K: BlurOperator, dims: Shape) -> Shape:
    """Return the blur's own FFT grid, whose transform is at hand, if the input fits in it."""
    fits = all(size <= length for size, length in zip(dims, K.grid, strict=True))
    return K.grid if fits else fourier.fast_shape(dims)


def _fourier_norms(N: Normal) -> NDArray:
    """Return ‖K v‖² for each wave v of the half spectrum: T. Chan's optimal circulant for KᵀK."""
    check_basis_size(N)
    waves = [
        np.exp(1j * np.outer(np.arange(size), angle)) / np.sqrt(size)
        for size, angle in zip(N.dims, fourier.frequencies(N.dims), strict=True)
    ]
    squares = N.data.squares(32, 1e-8) if N.data.has_terms else [leading_terms(N.kronecker, 32, 1e-8).factors]
    return np.sum([squared_norms(square, waves, np.complex128) for square in squares], axis=0)
