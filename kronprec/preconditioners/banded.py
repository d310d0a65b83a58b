"""The Cholesky factor of a banded N, such as a signal has, or splines on a grid."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from kronprec._util.bands import banded_qr
from kronprec._util.checks import Shape
from kronprec._util.factors import cholesky_banded
from kronprec.operators.contraction import weighted_stencil, windows
from kronprec.operators.products import Matrix, by_axis, total
from kronprec.preconditioners.base import Preconditioner
from kronprec.preconditioners.cholesky import BandedTriangle, CholeskyPreconditioner
from kronprec.structure.normal import Normal

#: The most entries in the bands. Beyond it a factorisation is no faster than a few hundred products.
_MOST_ENTRIES = 2**25
#: A factorisation costs the square of the band. Past this width, a preconditioner by FFT is ready sooner.
_MOST_TAPS = 128
#: A plane mesh has a band of about √size. Past this multiple of that, squared, the factor costs more than it saves.
_PLANAR = 32
#: From this ratio of the penalty's entries to the data's, the rounding of N is more than a hundredth of the data. N is
#: then not formed, which is several times slower.
STIFF = 1e12
#: The QR factorisation adds this share of the data to N, and of each column to itself, in case N is singular.
_QR_SHIFT = 1e-15


def signal_preconditioner(N: Normal) -> Preconditioner | None:
    """Return the exact preconditioner of a signal's N, if its band is narrow enough to factor."""
    size = N.dims[0]
    taps = max((blur.kernel.size for blur in N.blurs), default=0)
    if taps * size > _MOST_ENTRIES or (taps > _MOST_TAPS and not N.data.patterned):
        return None
    data = [total(term[0] for term in square) for square in N.squares()]
    penalty = [N.damp * total(term[0] for term in square) for square in N.penalty.squares]
    return of_rows(N, data, penalty, most_entries=_MOST_ENTRIES)


def of_rows(
    N: Normal, data: list[Matrix], penalty: list[Matrix], order: NDArray | None = None, most_entries: float = math.inf
) -> Preconditioner | None:
    """Return the inverse of ``Σ AᵀA`` over the data and the penalty, with columns in `order`, if its band fits."""
    grams = [sp.csr_array(A.T @ A) for A in data + penalty]
    lower = sp.tril(total(grams), format="coo")
    if not lower.nnz or int((lower.row - lower.col).max()) * lower.shape[0] > most_entries:
        return None
    data_mean = sum(gram.diagonal().mean() for gram in grams[: len(data)])
    return _stably_factored(N, bands_of(lower), data_mean, lambda: data + penalty, order, float)


def _stably_factored(
    N: Normal,
    bands: NDArray,
    data_mean: float,
    rows: Callable[[], list[Matrix]],
    order: NDArray | None,
    formed_in: DTypeLike,
) -> Preconditioner:
    """Factor the bands; or the `rows` that they square, if rounding has swamped the data's mean diagonal entry."""
    if not 0 < STIFF * data_mean < bands[0].max():
        return banded_preconditioner(N, bands, order, formed_in)
    S = sp.vstack([sp.csr_array(A) for A in rows()], "csr")
    S.eliminate_zeros()
    factor = banded_qr(S, _QR_SHIFT * data_mean + _QR_SHIFT**2 * bands[0])
    return CholeskyPreconditioner.of(
        N, "BandedPreconditioner", f"{len(factor)} bands by QR", BandedTriangle(factor, order)
    )


def bands_of(lower: sp.coo_array) -> NDArray:
    """Return a lower triangle in LAPACK's banded form."""
    below = lower.row - lower.col
    bands = np.zeros((below.max() + 1, lower.shape[0]), np.result_type(lower.dtype, np.float64), order="F")
    bands[below, lower.col] = lower.data
    return bands


def narrowest(matrix: Matrix, dims: Shape) -> tuple[int, NDArray]:
    """Return a sparse matrix's bandwidth and the ordering that gives it, the better of two.

    One runs through the image with its longest axis slowest. The other is the reverse Cuthill–McKee ordering.
    """
    compressed = sp.csr_array(matrix)
    entries = compressed.tocoo()

    def width(order: NDArray) -> int:
        place = np.argsort(order)
        return int(np.abs(place[entries.row] - place[entries.col]).max(initial=0))

    pixels = np.arange(compressed.shape[0]).reshape(dims)
    longest_slowest = pixels.transpose(np.argsort(dims)[::-1]).ravel()
    cuthill_mckee = reverse_cuthill_mckee(abs(compressed))  # SciPy adds the transpose, which must not cancel it.
    candidates = [(width(order), order) for order in (longest_slowest, cuthill_mckee)]
    return min(candidates, key=lambda candidate: candidate[0])


def is_planar(width: int, size: int) -> bool:
    """Tell whether a band is about as narrow as that of a plane mesh."""
    return width**2 <= _PLANAR * size


class Stencil:
    """The band of an N whose factors are all banded, with the axes in the order that makes it narrowest."""

    def __init__(self, N: Normal) -> None:
        self._N = N
        self._summands = [*N.summands[0], *N.summands[1]]
        self._spans = [list(map(windows, by_axis(each.terms))) for each in self._summands]
        radii = np.array([[radius for _, radius in spans] for spans in self._spans])
        # The small term orders the axes along which N is diagonal by their lengths.
        self._axes = np.argsort((radii.max(axis=0) + 1e-3) / N.dims)
        self._strides = np.empty(len(N.dims), int)
        self._strides[self._axes] = N.K.shape[1] // np.cumprod(np.take(N.dims, self._axes))
        self.width = int((radii @ self._strides).max())
        #: How far N couples pixels along each axis, and along any.
        self.radii = radii.max(axis=0)
        self.reach = int(radii.max())

    def factored(self) -> Preconditioner:
        """Form the band, and return the exact preconditioner."""
        size = self._N.K.shape[1]
        bands = np.zeros((self.width + 1, size), order="F")
        means = []
        for (terms, weights), spans in zip(self._summands, self._spans, strict=True):
            stencil = np.asarray(sum(weighted_stencil(A, weights, B, spans) for A in terms for B in terms))
            stencil = stencil.transpose(*range(0, stencil.ndim, 2), *(2 * self._axes + 1))
            radii = np.array([radius for _, radius in spans])
            means.append(stencil[*radii].mean())
            for shift in np.ndindex(*(2 * radii + 1)):
                below = (shift - radii) @ self._strides
                if below >= 0:
                    bands[below] += stencil[shift].ravel()
        order = np.arange(size).reshape(self._N.dims).transpose(self._axes).ravel()
        data_mean = sum(means[: len(self._N.summands[0])])
        return _stably_factored(
            self._N,
            bands,
            data_mean,
            lambda: [each.root()[:, order] for each in self._summands],
            order,
            self._N.K.dtype,
        )


def banded_preconditioner(
    N: Normal, bands: NDArray, order: NDArray | None = None, formed_in: DTypeLike = float
) -> Preconditioner:
    """Return the exact preconditioner from N's lower bands, which have the pixels in some `order`.

    `formed_in` is the precision in which the bands were computed.
    """
    triangle = BandedTriangle(cholesky_banded(bands, formed_in), order)
    return CholeskyPreconditioner.of(N, "BandedPreconditioner", f"{len(bands)} bands", triangle)
