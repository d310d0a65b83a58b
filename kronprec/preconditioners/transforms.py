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
from kronprec.preconditioners.base import ROUNDING, Target, Traits, check_setup, edge_shift, reciprocal
from kronprec.preconditioners.bases import CosineBasis, FourierBasis, ScaledBasis, SpectralBasis
from kronprec.preconditioners.spectral import SpectralPreconditioner, allows_mixed_precision
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Regularizer
from kronprec.svd.basis import check_basis_size

#: Under a boundary that is not periodic, the circulant's eigenvalues are raised by this share of `edge_shift`. More
#: reduces the errors along the edges, and leaves more to the iteration in the interior.
_EDGE_SHARE = 0.3
#: That shift is lessened by this multiple of damp², so that it vanishes for a damp above a fifth of ‖K‖.
_DAMP_CREDIT = 1.5
#: With no PSF, the eigenvalues come from at most so many Kronecker terms, and from no more than reach this error.
_MOST_TERMS = 32
_TERMS_RTOL = 1e-8
#: A PSF is symmetric if it differs from its mirror image by at most this share of the blur's norm.
_SYMMETRIC = 1e-10


class CirculantPreconditioner(SpectralPreconditioner, kind="CirculantPreconditioner"):
    r"""The inverse of the normal matrix of a periodic blur, applied by the FFT.

    With the unitary Fourier matrix F, the transform h of the PSF, and the symbol ρ of ``LᴴL``,

    .. math::

        P P^H = F^H \, \mathrm{diag} \left( |h|^2 + \mathrm{damp}^2 \rho + s \right)^{-1} F.

    Under the periodic boundary s is 0, and with the identity as the regulariser P is exact. Under the other boundaries
    it works on a padded grid, so that P has more columns than rows, and it is wrong along the edges. Those errors grow
    with the amplification, which the shift s limits. The shift does not change the problem that is solved.

    Parameters
    ----------
    K : matrix or LinearOperator
        The forward operator: a blur by a real or complex PSF, or an expression that acts like one. For any other real
        operator, ``|h|²`` is replaced by ``‖K v‖²`` for each Fourier mode v, which gives the circulant nearest to
        ``KᴴK``.
    damp : float
        The regularisation parameter, at least 0.
    regularizer : {"identity", "gradient", "laplacian"}, LinearOperator, matrix, or a list of those, default "identity"
        The operator L. The members of a list are stacked.
    dims, dimsd : tuple of int, optional
        The shapes of the input and output images, where `K` does not know them.

    See Also
    --------
    Preconditioner : The members that all preconditioners share.
    EdgePreconditioner : A circulant that is corrected along the edges.

    References
    ----------
    R. Chan and Ng, SIAM Review 38, 1996.

    Examples
    --------
    >>> import kronprec as kp
    >>> problem = kp.gallery.problem("shake", (48, 64), boundary="periodic")
    >>> P = kp.CirculantPreconditioner(problem.K, 0.01)
    >>> kp.pcgls(problem.K, problem.b, P).iterations
    1
    """

    # The periodic blur of ours whose normal matrix it inverts exactly, if there is one.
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
        """Build it for a normal operator whose structure has been detected.

        :meta private:
        """
        P = cls.__new__(cls)
        cls._build(P, N)
        return P

    def _build(self, N: Normal) -> None:
        check_setup(N)
        complex_blur = N.data.complex_blur
        is_complex = complex_blur is not None
        blurs = [complex_blur] if complex_blur else N.blurs
        boundary = complex_blur.boundary if complex_blur else N.boundary
        periodic = boundary == "periodic"
        grid = N.dims if periodic or not blurs else _padded_grid(blurs[0], N.dims)

        power = np.abs(complex_blur.transfer_on(grid)) ** 2 if complex_blur else _power(N, grid)
        frequencies = fourier.frequencies(grid, whole=is_complex)
        eigenvalues = power + N.damp**2 * N.penalty.symbol(frequencies)
        if not periodic:
            shift = _EDGE_SHARE * edge_shift(np.sqrt(power.max()), N.damp) - _DAMP_CREDIT * N.damp**2
            eigenvalues += max(shift, 0.0)
        weights = reciprocal(eigenvalues)

        blur = complex_blur or N.exact_blur
        exact = blur is not None and periodic and N.penalty.name == "identity"
        details = f"{'exact' if exact else 'approximate'}, on a {describe(grid)} grid"
        # Mixed precision would cost an exact one a second iteration.
        mixed_precision = not exact and allows_mixed_precision(N, weights)
        traits = Traits("CirculantPreconditioner", details, square=True, mixed_precision=mixed_precision, exact=exact)
        super().__init__(Target.of(N), traits, FourierBasis(grid, N.dims, is_complex), weights)
        self.blur = blur if exact and blur is N.K else None

    def stored(self) -> tuple[object, ...]:
        return self.target, self.traits, self.basis, self.gains.array, self.blur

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
    modes = [
        np.exp(1j * np.outer(np.arange(size), angle)) / np.sqrt(size)
        for size, angle in zip(N.dims, fourier.frequencies(N.dims), strict=True)
    ]
    if N.data.has_terms:
        squares = N.data.squares(_MOST_TERMS, _TERMS_RTOL)
    else:
        squares = [leading_terms(N.kronecker, _MOST_TERMS, _TERMS_RTOL).factors]
    return np.sum([squared_norms(square, modes, np.complex128) for square in squares], axis=0)


def cosine_preconditioner(N: Normal) -> SpectralPreconditioner:
    """Return the preconditioner that is diagonal in the cosines of DCT-II, or under the mirror boundary of DCT-I.

    A cosine is a sum of Fourier modes mirrored in each axis, so its eigenvalue is the mean of theirs. For a PSF that is
    symmetric along each axis, under the reflexive boundary, that is exact with each named regulariser (Ng, R. Chan and
    Tang, SIAM J. Sci. Comput. 21, 1999).
    """
    check_setup(N)
    mirror = N.boundary == "mirror" and min(N.dims) > 1
    angles = [np.pi * np.arange(size) / (size - 1 if mirror else size) for size in N.dims]
    power = sum(_mean_power(blur.kernel, angles) for blur in N.blurs)
    # A K that only weights the pixels has no null space, however far the penalty outweighs it.
    rounding = ROUNDING if N.data.convolves else 0.0
    weights = reciprocal(power + N.damp**2 * N.penalty.symbol(angles), rounding)
    basis: SpectralBasis = CosineBasis(N.dims, 1 if mirror else 2)
    if mirror:  # The orthonormal DCT-I shrinks the first and the last sample of each cosine; this restores them.
        ends = [np.where(np.arange(size) % (size - 1), 1, np.sqrt(2)) for size in N.dims]
        basis = ScaledBasis(outer(ends), basis)

    exact = N.exact_blur is not None and not mirror and has_symmetric_psf(N.exact_blur) and N.penalty.name != "custom"
    details = f"{'exact' if exact else 'approximate'}, by DCT-{'I' if mirror else 'II'}"
    traits = Traits(
        "CosinePreconditioner", details, mixed_precision=not exact and allows_mixed_precision(N, weights), exact=exact
    )
    return SpectralPreconditioner(Target.of(N), traits, basis, weights)


def has_symmetric_psf(blur: BlurOperator) -> bool:
    """Tell whether the PSF is its own mirror image about its centre, along each axis."""
    for index, axis in enumerate(blur.axes):
        if axis.before != axis.after:
            return False
        difference = np.abs(blur.kernel - np.flip(blur.kernel, index)).sum()
        if difference > _SYMMETRIC * blur.norm:
            return False
    return True


def _mean_power(kernel: NDArray, angles: list[NDArray]) -> NDArray:
    """Return the mean of |H|² over mirrored frequencies: the cosine transform of the PSF's autocorrelation."""
    grid = fourier.fast_shape([2 * taps - 1 for taps in kernel.shape])
    power = fourier.signal(np.abs(fourier.spectrum(kernel, grid)) ** 2 + 0j, grid, grid)
    for axis, (angle, size) in enumerate(zip(angles, grid, strict=True)):
        power = along(np.cos(np.outer(angle, fft.fftfreq(size, 1 / size))), power, axis)
    return np.maximum(power, 0)
