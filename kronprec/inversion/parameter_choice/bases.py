"""A problem in a basis that nearly diagonalises it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util import fourier
from kronprec._util.memory import check_room
from kronprec._util.random import generator
from kronprec.inversion.parameter_choice import noise
from kronprec.inversion.parameter_choice.periodogram import Periodogram
from kronprec.inversion.parameter_choice.rules import damp_by_rule
from kronprec.inversion.parameter_choice.sky import Sky
from kronprec.inversion.parameter_choice.spectrum import Spectrum
from kronprec.inversion.parameter_choice.strip import FrequencyBlocks, StripBlur, strip_transform
from kronprec.operators.base import by_parts
from kronprec.operators.blur import BlurOperator
from kronprec.operators.expansion import Structured
from kronprec.operators.kronecker_sum import leading_terms, rough_terms
from kronprec.operators.products import dense, kron_apply, long_axis, squared_norms
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Penalty
from kronprec.structure.probes import LONGEST_AXIS
from kronprec.svd.basis import check_basis_size

#: A transform of the whole data holds about so many copies of it, and each axis's basis so many square matrices.
_DATA_COPIES, _BASIS_COPIES = 4, 12
#: Past this multiple of ‖K‖ as damp, the solution is so smooth that a taper may be rougher.
_SMOOTH = 10
#: Two products are equal if they differ by this share, which allows for single precision.
_EXACT = 1e-6
#: An image is a strip if it is this many times as long as it is wide, and as its PSF is. The window leaks more on less.
_OBLONG = 4
_REMEDY = "pass damp, or choose it on a smaller piece"


class Basis(Protocol):
    """The operator and the data in a basis that nearly diagonalises the problem."""

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        """Return the spectrum under a regulariser; without the data's mean `level`, if the basis sets that apart."""

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        """Return `damp`, raised if the noise is not white with this variance, and any doubt."""


def diagonalize(N: Normal, B: NDArray, scale: float = 1.0) -> Basis | None:
    """Transform K and the stack ``B / scale``, whose energies are summed; None if no basis suits what K does."""
    K = N.data.equivalent
    if _is_smoother(N):
        (blur,) = N.blurs
        _check_size(B)
        return InCosineBasis(blur, N.K.apply_flat(B / np.float64(scale), adjoint=True).reshape(-1, *N.dims), blur.norm)
    if N.data.plain is None or not N.blurs or not (N.penalty.invariant or K is not None):
        return None
    (blur,) = N.blurs
    B = B.reshape(len(B), *blur.dimsd)
    # A narrow PSF leaves most of the image untouched by the boundary, so the periodogram holds whatever its shape.
    narrow = (K is None or K is blur) and all(4 * axis.taps <= axis.size for axis in blur.axes)
    if narrow or blur.boundary in ("periodic", "unknown"):
        return InFourierBasis.of(blur, B, scale)
    axis = long_axis(blur.dimsd)
    if axis is not None and len(blur.dimsd) > 1 and blur.shape[0] <= LONGEST_AXIS * blur.dimsd[axis]:
        return InStripBasis(blur, B, scale, axis)
    if axis is not None or max(N.dims) > LONGEST_AXIS:
        return InFourierBasis.of(blur, B, scale)
    return None if K is None else InFirstTermBasis(K, B.reshape(len(B), *K.dimsd), scale, N.exact_blur)


def _is_smoother(N: Normal) -> bool:
    """Tell whether K only scales or reorders the pixels, all alike, and L is one that the cosines diagonalise."""
    if N.penalty.name == "custom" or N.exact_blur or N.K.shape[0] != N.K.shape[1] or len(N.data.parts) != 1:
        return False
    if not N.blurs or N.blurs[0].kernel.size > 1:
        return False
    probe = generator().standard_normal((1, *N.dims))
    expected = N.norm**2 * probe
    return bool(np.abs(N.data_product(probe) - expected).max() <= _EXACT * np.abs(expected).max())


def untapered(N: Normal, B: NDArray, scale: float, spectrum: Spectrum, damp: float) -> Spectrum | None:
    """Return a blur's spectrum in the cosines, if the solution at `damp` is very smooth, and smoother there.

    Whatever a basis leaks, by its taper or at the edges, passes for detail and asks for less damp.
    """
    if damp < _SMOOTH * spectrum.norm or N.penalty.name not in ("gradient", "laplacian") or not spectrum.least:
        return None
    (blur,) = N.blurs
    cosines = InCosineBasis(blur, B.reshape(len(B), *blur.dimsd), scale).spectrum(N.penalty).no_lower()
    return cosines if damp_by_rule(cosines, "gcv") > damp_by_rule(spectrum, "gcv") else None


def in_blocks(N: Normal, basis: Basis) -> Spectrum | None:
    """Return a short strip's spectrum by its `FrequencyBlocks`, where the basis has only row norms."""
    if not isinstance(basis, InFirstTermBasis) or basis.blur is None or not N.penalty.invariant:
        return None
    K = basis.blur
    strip = StripBlur(K, int(np.argmax(K.dimsd)))
    if not strip.takes_blocks or strip.length < _OBLONG * max(strip.width, K.psf.shape[strip.axis]):
        return None
    return FrequencyBlocks(strip, basis.B.reshape(-1, *K.dimsd), 1.0).spectrum(N.penalty).no_lower()


def _check_size(B: NDArray, dense_axes: tuple[int, ...] = ()) -> None:
    itemsize = np.result_type(B.dtype, np.float64).itemsize
    size = _DATA_COPIES * itemsize * B.size + _BASIS_COPIES * 8 * sum(length**2 for length in dense_axes)
    check_room("Choosing the damp", size, _REMEDY)


@dataclass(frozen=True)
class InFourierBasis:
    """Fourier's `Basis`."""

    data: Periodogram
    #: The first frame.
    frame: NDArray

    @classmethod
    def of(cls, K: BlurOperator, B: NDArray, scale: float) -> "InFourierBasis":
        return cls(Periodogram.of(K, B, scale), B[0])

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        data = self.data
        energies = self.data.energies.copy()
        energies.flat[0] *= level
        found = Spectrum.pooled(data.smeared, L.symbol(fourier.frequencies(data.grid)), energies, data.counts, L.scale)
        return found if data.plain else found.no_lower()

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        penalty = L.symbol(fourier.frequencies(self.data.grid)) / L.scale**2
        slopes = [np.ravel(L.symbol(list(angles[:, None])))[0] for angles in np.eye(len(self.data.grid))]
        if max(slopes) > 4 * min(slopes):  # The fits take the scene to be alike in all directions, and L does not.
            return damp, ""
        # The rules fit the few planes that were measured, and were found to ask for half the damp that restores them.
        least = damp * L.scale * (2 if self.data.thin else 1)
        raised, doubt = noise.guard(self.data, penalty, least, variance, Sky.of(self.frame))
        return (damp if math.isclose(raised, damp * L.scale) else raised / L.scale), doubt


class InFirstTermBasis:
    """The `Basis` of the first term's left singular vectors u, with the row norms ‖Kᵀu‖ as singular values."""

    def __init__(self, K: Structured, B: NDArray, scale: float, blur: BlurOperator | None) -> None:
        check_basis_size(K)
        _check_size(B, K.dimsd)
        B = B / np.float64(scale)
        S = leading_terms(K, rough_terms(K), 1e-6, rough=True, dtype=np.float64)
        first = [dense(A) for A in S.factors[0]]
        U = [np.linalg.eigh(A @ A.T).eigenvectors for A in first]
        V = [A.T @ Q for A, Q in zip(first, U, strict=True)]
        self.V = [Q / np.maximum(np.linalg.norm(Q, axis=0), np.finfo(np.float64).tiny) for Q in V]
        self.power = squared_norms([tuple(A.T for A in term) for term in S.factors], U)
        self.energies = np.sum(np.abs(by_parts(lambda X: kron_apply([Q.T for Q in U], X), B)) ** 2, axis=0)
        self.blur = blur
        self.B = B

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        return Spectrum.pooled(self.power, L.diagonal(self.V), self.energies, 1.0, L.scale).no_lower()

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        # The colour of the noise shows only in Fourier's basis.
        return (damp, "") if self.blur is None else InFourierBasis.of(self.blur, self.B, 1.0).guard(L, damp, variance)


class InStripBasis:
    """The `Basis` of a blur whose image is far longer than it is wide."""

    def __init__(self, K: BlurOperator, B: NDArray, scale: float, axis: int) -> None:
        _check_size(B[:1], (K.shape[0] // K.dimsd[axis],))
        self.transform = strip_transform(K, B, scale, axis)
        self.fourier = partial(InFourierBasis.of, K, B, scale)

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        return self.transform.spectrum(L).no_lower()

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        return self.fourier().guard(L, damp, variance)


class InCosineBasis:
    """The `Basis` of a smoother. It is exact for the named regularisers, if K is a multiple of the identity."""

    def __init__(self, K: BlurOperator, B: NDArray, scale: float) -> None:
        _check_size(B)
        self.power = np.broadcast_to(K.norm**2, K.dimsd)
        if K.kernel.size > 1:
            doubled = tuple(2 * size for size in K.dimsd)
            check_room("Choosing the damp", _DATA_COPIES * 8 * math.prod(doubled), _REMEDY)
            H = fourier.transfer_function(K.kernel.astype(np.float64), doubled, [0] * len(doubled))
            self.power = np.abs(H[tuple(map(slice, K.dimsd))]) ** 2
        coefficients = fft.dctn(B / np.float64(scale), axes=range(1, B.ndim), norm="ortho", overwrite_x=True)
        self.energies = np.sum(np.abs(coefficients) ** 2, axis=0)

    def spectrum(self, L: Penalty, level: bool = True) -> Spectrum:
        shape = self.energies.shape
        penalty = L.symbol([np.pi * np.arange(size) / size for size in shape])
        return Spectrum.pooled(self.power, penalty, self.energies, 1.0, L.scale)

    def guard(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        return damp, ""  # With no blur, too little damp cannot make the noise grow.
