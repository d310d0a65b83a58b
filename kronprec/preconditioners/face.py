"""A blur's N on a few free variables, as a banded Cholesky factor.

Bounds often hold most pixels, as they do the sky between stars. A preconditioner of the whole image is poor on the
rest, but their block of N is a narrow band: the blur couples only those within its reach.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.factors import cholesky_banded
from kronprec._util.memory import fits
from kronprec.operators.base import flatten, product
from kronprec.operators.blur import BlurOperator
from kronprec.preconditioners.base import Preconditioner, Target, Traits
from kronprec.preconditioners.cholesky import BandedTriangle, divide
from kronprec.preconditioners.setup_cost import iterations_for
from kronprec.structure.entries import sparse_gram
from kronprec.structure.normal import Normal
from kronprec.structure.penalty import Differences

#: Looking up an entry of the band takes as long as so many operations of its factorisation.
_FLOPS_PER_ENTRY = 200
#: The bytes for each entry of the band, while it is formed and factored.
_BYTES_PER_ENTRY = 16


class FacePreconditioner(Preconditioner):
    """M inverts about N's block on the free variables. It has no P, which PCGLS does not need."""

    def __init__(self, N: Normal, pixels: NDArray, triangle: BandedTriangle) -> None:
        super().__init__(Target.of(N), Traits("FacePreconditioner", f"{len(triangle.bands)} bands"))
        self._pixels = pixels
        self._triangle = triangle

    def _precondition(self, S: NDArray) -> NDArray:
        Z = np.zeros_like(flatten(S), np.float64)
        Z[:, self._pixels] = divide(self._triangle, flatten(S)[:, self._pixels])
        return Z.reshape(S.shape)


@dataclass(frozen=True, eq=False)
class FaceBands:
    """Forms that block for any face. KᴴWK is taken for the PSF's autocorrelation, scaled to its true diagonal.

    Each pixel has a key, and the difference of two keys names their offset. So an entry is looked up by that.
    """

    N: Normal
    K: BlurOperator
    weights: NDArray | None

    @classmethod
    def of(cls, N: Normal, weights: NDArray | None) -> "FaceBands | None":
        K = N.exact_blur
        if K is None or not N.data.convolves:
            return None
        bands = cls(N, K, weights)
        return bands if isinstance(N.penalty, Differences) or bands.gram is not None else None

    @cached_property
    def gram(self) -> sp.csr_array | None:
        """LᴴL, if it is sparse and fits. Under our own differences, most solves end before they need it."""
        gram = sparse_gram(self.N.penalty)
        return None if gram is None else sp.csr_array(gram)

    def cost(self, free: NDArray) -> float:
        """Return the plain iterations that a face's factor takes; or infinity, if it has no room."""
        pixels = self._ordered(free)
        width = self._width(pixels)
        entries = len(pixels) * (width + 1)
        if not entries or not fits(_BYTES_PER_ENTRY * entries):
            return math.inf
        return iterations_for(entries * (width + _FLOPS_PER_ENTRY), self.N)

    def factored(self, free: NDArray) -> FacePreconditioner | None:
        if self.gram is None:
            return None
        pixels = self._ordered(free)
        columns = self._data_band(pixels)
        lower = sp.tril(self.gram[pixels][:, pixels], format="coo")
        columns[lower.col, lower.row - lower.col] += self.N.damp**2 * lower.data
        return FacePreconditioner(self.N, pixels, BandedTriangle(cholesky_banded(columns.T), None))

    def _data_band(self, pixels: NDArray) -> NDArray:
        """Return a row for each of these pixels, with its column of the block from the diagonal down."""
        width = self._width(pixels)
        keys = self._keys[pixels]
        roots = self._roots[pixels]
        offsets = sliding_window_view(np.pad(keys, (0, width), "edge"), width + 1) - keys[:, None]
        columns = self._correlations.take(offsets, mode="clip")
        columns *= sliding_window_view(np.pad(roots, (0, width)), width + 1)
        columns *= roots[:, None]
        return columns

    def _ordered(self, free: NDArray) -> NDArray:
        pixels = np.flatnonzero(free)
        return pixels[np.argsort(self._keys[pixels])]

    def _width(self, pixels: NDArray) -> int:
        keys = self._keys[pixels]
        ends = np.searchsorted(keys, keys + self._reach, side="right")
        return int(np.max(ends - np.arange(1, len(keys) + 1), initial=0))

    @cached_property
    def _radii(self) -> NDArray:
        """How far the blur couples pixels along each axis."""
        return np.minimum(self.K.kernel.shape, self.N.dims) - 1

    @cached_property
    def _strides(self) -> NDArray:
        """The keys' steps. The slowest axis is that of which the blur reaches the least share."""
        fastest_first = np.argsort(self._radii / self.N.dims)[::-1]
        spans = np.add(self.N.dims, self._radii)[fastest_first]
        strides = np.empty(len(spans), int)
        strides[fastest_first] = np.cumprod(spans) // spans
        return strides

    @cached_property
    def _keys(self) -> NDArray:
        return self._strides @ flatten(np.indices(self.N.dims))

    @cached_property
    def _reach(self) -> int:
        """The greatest difference between the keys of two pixels that N couples."""
        if isinstance(self.N.penalty, Differences):
            of_penalty = self.N.penalty.order * self._strides.max()
        else:
            entries = sp.coo_array(self.gram)
            of_penalty = np.max(self._keys[entries.row] - self._keys[entries.col], initial=0)
        return int(max(self._radii @ self._strides, of_penalty))

    @cached_property
    def _correlations(self) -> NDArray:
        """The autocorrelation for each difference of keys that is not negative, over its peak; and then a zero."""
        kernel = self.K.kernel.astype(np.float64)
        grid = [2 * size - 1 for size in kernel.shape]
        cyclic = fft.irfftn(np.abs(fft.rfftn(kernel, grid)) ** 2, grid)
        shifts = flatten(np.indices(2 * self._radii + 1)) - self._radii[:, None]
        offsets = self._strides @ shifts
        table = np.zeros(offsets.max() + 2)
        table[offsets[offsets >= 0]] = cyclic[*shifts[:, offsets >= 0]]
        return table / table[0]

    @cached_property
    def _roots(self) -> NDArray:
        """About the root of KᴴWK's diagonal, flat."""
        squared = self.K.with_kernel(self.K.psf.astype(np.float64) ** 2, self.K.center)
        weights = np.ones(squared.dimsd) if self.weights is None else self.weights.reshape(squared.dimsd)
        return np.sqrt(np.abs(product(squared, weights, adjoint=True))).ravel()
