"""The spectral preconditioners of a blur in the bases of the FFT and the DCT."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec.operators.base import OperatorLike, describe
from kronprec.operators.blur import BlurOperator
from kronprec.operators.kronecker_sum import leading_terms
from kronprec.operators.products import along, outer, squared_norms
from kronprec.preconditioners.base import Target, Traits, check_setup, edge_shift, reciprocal
from kronprec.preconditioners.bases import CosineBasis, FourierBasis, ScaledBasis, SpectralBasis
from kronprec.preconditioners.spectral import SpectralPreconditioner, allows_single
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.svd.basis import check_basis_size


class CirculantPreconditioner(SpectralPreconditioner, kind="CirculantPreconditioner"):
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

    #: The periodic blur of ours whose normal matrix it inverts exactly, if there is one.
    blur: BlurOperator | None

    def __init__(
        self,
        K: OperatorLike,
        damp: float,
        *,
        regularizer: Regularizer = "identity",
        dims: Sequence[int] | None = None,
        dimsd: Sequence[int] | None = None,
    ) -> None:
        self._build(Normal.read(K, damp, regularizer, dims, dimsd))

    @classmethod
    def of(cls, N: Normal) -> Self:
        """Build it for a normal operator that has been read."""
        P = cls.__new__(cls)
        cls._build(P, N)
        return P

    def _build(self, N: Normal) -> None:
        check_setup(N)
        is_complex = N.data.complex_blur is not None
        blurs = [N.data.complex_blur] if N.data.complex_blur else N.blurs
        periodic = (blurs[0].boundary if is_complex else N.boundary) == "periodic"
        grid = N.dims if periodic or not blurs else _padded_grid(blurs[0], N.dims)
        power = np.abs(blurs[0].transfer_on(grid)) ** 2 if is_complex else _power(N, grid)
        eigenvalues = power + N.damp**2 * N.penalty.symbol(fourier.frequencies(grid, whole=is_complex))
        if not periodic:  # A damp above a fifth of ‖K‖ is shift enough.
            eigenvalues += max(0.3 * edge_shift(np.sqrt(power.max()), N.damp) - 1.5 * N.damp**2, 0.0)
        weights = reciprocal(eigenvalues)

        blur = N.data.complex_blur or N.exact_blur
        exact = blur is not None and periodic and N.penalty.name == "identity"
        details = f"{'exact' if exact else 'approximate'}, on a {describe(grid)} grid"
        single = not exact and allows_single(N, weights)  # It would cost an exact one a second iteration.
        traits = Traits("CirculantPreconditioner", details, square=True, single=single, exact=exact)
        super().__init__(Target.of(N), traits, FourierBasis(grid, N.dims, is_complex), weights)
        self.blur = blur if exact and blur is N.K else None

    def stored(self) -> tuple[Any, ...]:
        return self.target, self.traits, self.basis, self.weights.array, self.blur

    def restore(self, *data: Any) -> None:
        *spectral, self.blur = data
        super().__init__(*spectral)


def _padded_grid(K: BlurOperator, dims: Shape) -> Shape:
    """Return the blur's own FFT grid, whose transform is at hand, if the input fits in it."""
    fits = all(size <= length for size, length in zip(dims, K.grid, strict=True))
    return K.grid if fits else fourier.fast_shape(dims)


def _power(N: Normal, grid: Shape) -> NDArray:
    """Return ‖Kv‖² for each Fourier mode v of the half spectrum. With no PSF, that is T. Chan's optimal circulant."""
    if N.blurs:
        return N.power(grid)
    check_basis_size(N)
    waves = [
        np.exp(1j * np.outer(np.arange(size), angle)) / np.sqrt(size)
        for size, angle in zip(N.dims, fourier.frequencies(N.dims), strict=True)
    ]
    squares = N.data.squares(32, 1e-8) if N.data.has_terms else [leading_terms(N.kronecker, 32, 1e-8).factors]
    return np.sum([squared_norms(square, waves, np.complex128) for square in squares], axis=0)


def cosine_preconditioner(N: Normal) -> SpectralPreconditioner:
    """Return that for the reflexive or the mirror boundary, which leave the cosines of DCT-II or DCT-I unchanged.

    A cosine is a sum of Fourier modes mirrored in each axis, so it feels the mean of their powers. For a PSF that is
    symmetric along each axis, under the reflexive boundary, that is exact with each named regulariser (Ng, R. Chan and
    Tang, SIAM J. Sci. Comput. 21, 1999).
    """
    check_setup(N)
    mirror = N.boundary == "mirror" and min(N.dims) > 1
    angles = [np.pi * np.arange(size) / (size - mirror) for size in N.dims]
    power = sum(_mean_power(blur.kernel, angles) for blur in N.blurs)
    # A smoother's data holds every cosine, however far the penalty outweighs it.
    weights = reciprocal(power + N.damp**2 * N.penalty.symbol(angles), 1e-14 if N.data.convolves else 0.0)
    basis: SpectralBasis = CosineBasis(N.dims, 1 if mirror else 2)
    if mirror:  # The orthonormal DCT-I shrinks the first and the last sample of each cosine; this restores them.
        ends = [np.where(np.arange(size) % (size - 1), 1, np.sqrt(2)) for size in N.dims]
        basis = ScaledBasis(outer(ends), basis)

    exact = N.exact_blur is not None and not mirror and has_symmetric_psf(N.exact_blur) and N.penalty.name != "custom"
    details = f"{'exact' if exact else 'approximate'}, by DCT-{'I' if mirror else 'II'}"
    traits = Traits("CosinePreconditioner", details, single=not exact and allows_single(N, weights), exact=exact)
    return SpectralPreconditioner(Target.of(N), traits, basis, weights)


def has_symmetric_psf(blur: BlurOperator) -> bool:
    """Tell whether the PSF is its own mirror image about its centre, along each axis."""
    kernel = blur.kernel
    return all(
        side.before == side.after and np.abs(kernel - np.flip(kernel, axis)).sum() <= 1e-10 * blur.norm
        for axis, side in enumerate(blur.axes)
    )


def _mean_power(kernel: NDArray, angles: list[NDArray]) -> NDArray:
    """Return the mean of |H|² over mirrored frequencies: the cosine transform of the PSF's autocorrelation."""
    grid = fourier.fast_shape([2 * taps - 1 for taps in kernel.shape])
    power = fourier.signal(np.abs(fourier.spectrum(kernel, grid)) ** 2 + 0j, grid, grid)
    for axis, (angle, size) in enumerate(zip(angles, grid, strict=True)):
        power = along(np.cos(np.outer(angle, fft.fftfreq(size, 1 / size))), power, axis)
    return np.maximum(power, 0)
