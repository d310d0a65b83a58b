"""A problem in a basis that nearly diagonalises it, where the rules for the damp need no solve."""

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

#: A transform of the whole data holds about this many copies of it.
_DATA_COPIES = 4
#: Each axis's dense basis takes this many square matrices to compute.
_BASIS_COPIES = 12
#: Past this multiple of ‖K‖ as damp, the solution may be smoother than a taper is, so the cosine basis is tried too.
_SMOOTH_DAMP = 10
#: Two products are equal if they differ by this share, which allows for single precision.
_EXACT = 1e-6
#: The tolerance of the Kronecker sum whose row norms stand for singular values. Weaker terms would not change them.
_TERMS_RTOL = 1e-6
#: An image is a strip if it is this many times as long as it is wide, and as its PSF is. On a shorter one the window
#: leaks too much.
_STRIP_ASPECT = 4
#: A PSF is narrow if the image is this many times as wide. Most of the image is then untouched by the boundary, so the
#: periodogram is valid under any.
_NARROW_RATIO = 4
#: The fits of the periodogram assume an isotropic scene. They are skipped if L differs between axes by this factor.
_MOST_ANISOTROPY = 4
#: In a stack thinner than its PSF, the rules fit only the measured planes, and damp too little by this factor.
_THIN_FACTOR = 2
_REMEDY = "pass damp, or choose it on a smaller piece"


class Basis(Protocol):
    """The operator and the data in a basis that nearly diagonalises the problem."""

    def spectrum(self, L: Penalty, with_mean: bool = True) -> Spectrum:
        """Return the spectrum under a regulariser. The data's mean may be left out, if the basis keeps it apart."""

    def safeguarded(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        """Return `damp`, raised if the noise is not white with this variance or the PSF is wrong; and the diagnosis."""


def diagonalize(N: Normal, B: NDArray, scale: float = 1.0) -> Basis | None:
    """Transform K and the stack ``B / scale``, whose energies are summed; None if no basis suits what K does."""
    K = N.data.equivalent
    if _is_smoother(N):
        (blur,) = N.blurs
        _check_size(B)
        unpermuted = N.K.apply_flat(B / np.float64(scale), adjoint=True).reshape(-1, *N.dims)
        return InCosineBasis(blur, unpermuted, blur.norm)
    if N.data.plain is None or not N.blurs or not (N.penalty.invariant or K is not None):
        return None
    (blur,) = N.blurs
    B = B.reshape(len(B), *blur.dimsd)
    narrow = (K is None or K is blur) and all(_NARROW_RATIO * axis.taps <= axis.size for axis in blur.axes)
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


def cosine_spectrum(N: Normal, B: NDArray, scale: float, spectrum: Spectrum, damp: float) -> Spectrum | None:
    """Return a blur's spectrum in the cosine basis, if the solution at `damp` is very smooth and GCV damps more there.

    The leakage of a basis, by its taper or at the edges, passes for detail and lowers the damp.
    """
    if damp < _SMOOTH_DAMP * spectrum.norm or N.penalty.name not in ("gradient", "laplacian") or not spectrum.least:
        return None
    (blur,) = N.blurs
    cosines = InCosineBasis(blur, B.reshape(len(B), *blur.dimsd), scale).spectrum(N.penalty).limited_below()
    return cosines if damp_by_rule(cosines, "gcv") > damp_by_rule(spectrum, "gcv") else None


def block_spectrum(N: Normal, basis: Basis) -> Spectrum | None:
    """Return a short strip's spectrum by `FrequencyBlocks`, in place of a basis that has only row norms."""
    if not isinstance(basis, InFirstTermBasis) or basis.blur is None or not N.penalty.invariant:
        return None
    K = basis.blur
    strip = StripBlur(K, int(np.argmax(K.dimsd)))
    if not strip.takes_blocks or strip.length < _STRIP_ASPECT * max(strip.width, K.psf.shape[strip.axis]):
        return None
    return FrequencyBlocks(strip, basis.B.reshape(-1, *K.dimsd), 1.0).spectrum(N.penalty).limited_below()


def _check_size(B: NDArray, dense_axes: tuple[int, ...] = ()) -> None:
    itemsize = np.result_type(B.dtype, np.float64).itemsize
    size = _DATA_COPIES * itemsize * B.size + _BASIS_COPIES * 8 * sum(length**2 for length in dense_axes)
    check_room("Choosing the damp", size, _REMEDY)


@dataclass(frozen=True)
class InFourierBasis:
    """The `Basis` of Fourier modes."""

    data: Periodogram
    #: The first frame.
    frame: NDArray

    @classmethod
    def of(cls, K: BlurOperator, B: NDArray, scale: float) -> "InFourierBasis":
        return cls(Periodogram.of(K, B, scale), B[0])

    def spectrum(self, L: Penalty, with_mean: bool = True) -> Spectrum:
        data = self.data
        energies = data.energies.copy()
        if not with_mean:
            energies.flat[0] = 0
        penalty = L.symbol(fourier.frequencies(data.grid))
        found = Spectrum.pooled(data.windowed_power, penalty, energies, data.counts, L.scale)
        return found.limited_below() if data.tapered else found

    def safeguarded(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        along_axes = [np.ravel(L.symbol(list(angles[:, None])))[0] for angles in np.eye(len(self.data.grid))]
        if max(along_axes) > _MOST_ANISOTROPY * min(along_axes):
            return damp, ""
        penalty = L.symbol(fourier.frequencies(self.data.grid)) / L.scale**2
        least = damp * L.scale * (_THIN_FACTOR if self.data.thin else 1)
        raised, doubt = noise.safeguarded_damp(self.data, penalty, least, variance, Sky.of(self.frame))
        if math.isclose(raised, damp * L.scale):
            return damp, doubt
        return raised / L.scale, doubt


class InFirstTermBasis:
    """The `Basis` of the first term's left singular vectors u, with the row norms ‖Kᵀu‖ as singular values."""

    def __init__(self, K: Structured, B: NDArray, scale: float, blur: BlurOperator | None) -> None:
        check_basis_size(K)
        _check_size(B, K.dimsd)
        B = B / np.float64(scale)
        S = leading_terms(K, rough_terms(K), _TERMS_RTOL, rough=True, dtype=np.float64)
        first = [dense(A) for A in S.factors[0]]
        U = [np.linalg.eigh(A @ A.T).eigenvectors for A in first]
        V = [A.T @ Q for A, Q in zip(first, U, strict=True)]
        self.V = [Q / np.maximum(np.linalg.norm(Q, axis=0), np.finfo(np.float64).tiny) for Q in V]
        self.power = squared_norms([tuple(A.T for A in term) for term in S.factors], U)
        coefficients = by_parts(lambda X: kron_apply([Q.T for Q in U], X), B)
        self.energies = np.sum(np.abs(coefficients) ** 2, axis=0)
        self.blur = blur
        self.B = B

    def spectrum(self, L: Penalty, with_mean: bool = True) -> Spectrum:
        return Spectrum.pooled(self.power, L.diagonal(self.V), self.energies, 1.0, L.scale).limited_below()

    def safeguarded(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        if self.blur is None:
            return damp, ""
        # Correlated noise shows only in the Fourier basis.
        return InFourierBasis.of(self.blur, self.B, 1.0).safeguarded(L, damp, variance)


class InStripBasis:
    """The `Basis` of a blur whose image is far longer than it is wide."""

    def __init__(self, K: BlurOperator, B: NDArray, scale: float, axis: int) -> None:
        _check_size(B[:1], (K.shape[0] // K.dimsd[axis],))
        self.transform = strip_transform(K, B, scale, axis)
        self.fourier = partial(InFourierBasis.of, K, B, scale)

    def spectrum(self, L: Penalty, with_mean: bool = True) -> Spectrum:
        return self.transform.spectrum(L).limited_below()

    def safeguarded(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        return self.fourier().safeguarded(L, damp, variance)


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

    def spectrum(self, L: Penalty, with_mean: bool = True) -> Spectrum:
        shape = self.energies.shape
        penalty = L.symbol([np.pi * np.arange(size) / size for size in shape])
        return Spectrum.pooled(self.power, penalty, self.energies, 1.0, L.scale)

    def safeguarded(self, L: Penalty, damp: float, variance: float) -> tuple[float, noise.Doubt]:
        return damp, ""  # With no blur, too little damp cannot make the noise grow.
