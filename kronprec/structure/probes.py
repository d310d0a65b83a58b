"""Probing: detecting the structure of an opaque operator from its products with a few chosen vectors.

Each candidate structure is built from those products, and is accepted only if it predicts one with a random vector.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import Operator, without_rounding
from kronprec.operators.blur import BlurOperator, support, trim
from kronprec.operators.boundary import Boundary
from kronprec.operators.expansion import all_terms, sketched_terms
from kronprec.operators.kronecker_sum import OVERSAMPLING
from kronprec.operators.products import Matrix, Term, along, outer

#: The longest axis whose matrix is held dense, which is also the longest that gets a Kronecker basis: that takes O(n³).
LONGEST_AXIS = 4200
#: An axis's matrix is probed whole if that takes at most this many products. Otherwise it is taken to be banded.
_MOST_PRODUCTS = 16
#: The widest band that is probed, with one vector for each diagonal.
_WIDEST_BAND = 65
#: A band is probed this many diagonals beyond the middle pixel's response, as the rows at an edge may be wider.
_BAND_MARGIN = 2
#: An axis's matrix is stored sparse if fewer than this share of its entries are nonzero.
_SPARSE_SHARE = 1 / 32
#: A prediction may miss by this relative error, in double and in single precision. A tighter tolerance would reject
#: true structure for its rounding, and a looser one would accept structure that is only close.
_DOUBLE_TOLERANCE = 1e-6
_SINGLE_TOLERANCE = 1e-4
#: A test on a single number gets this many times the tolerance, as no averaging evens out its rounding.
_SCALAR_SLACK = 10
#: An output counts as real if its imaginary part is below this share of the tolerance.
_IMAGINARY_SHARE = 1e-3
#: In single precision, the rounding error of a response is taken to be this many times the usual.
_SINGLE_ROUNDING = 4
#: A PSF that reaches the border may be cut off there, so it may miss the middle output by this share of its norm.
_CUT_OFF_ERROR = 0.03
#: No entry of the random vector is larger than this, with a little room for rounding.
_LARGEST_ENTRY = 0.5001
#: The boundary conditions that fill the margin from the image itself.
_EXTENDING_BOUNDARIES: tuple[Boundary, ...] = ("periodic", "reflexive", "mirror", "antireflective")


@dataclass(frozen=True)
class Selection:
    """``y = scale · x[source]`` on flat vectors, where x has `size` entries.

    Diagonals, masks, restrictions, pads, flips and shifts are of this kind.
    """

    source: NDArray
    scale: NDArray
    size: int

    def weights(self, outer_weights: NDArray | float) -> NDArray:
        """Return ``Sᵀ W S``, which is diagonal, as a vector."""
        return np.bincount(self.source, outer_weights * np.abs(self.scale) ** 2, self.size)

    def axis_sources(self, dims: Shape, dimsd: Shape) -> list[NDArray] | None:
        """Return the source of each output along each axis, or None if the axes do not select independently."""
        used = self.scale != 0
        outputs = np.nonzero(used.reshape(dimsd))
        inputs = np.unravel_index(self.source[used], dims)
        sources = [np.zeros(size, np.intp) for size in dimsd]
        for source_of, output, source in zip(sources, outputs, inputs, strict=True):
            source_of[output] = source
            if not np.array_equal(source_of[output], source):
                return None
        return sources

    def terms(self, sources: list[NDArray], dims: Shape, most: int, rtol: float) -> list[Term]:
        """Return one Kronecker term for each rank-one term of the scale, given the `axis_sources`."""
        scale = self.scale.reshape([len(source) for source in sources])
        if scale.ndim == 2 and most + OVERSAMPLING < min(scale.shape):
            svd = sketched_terms(scale, most + OVERSAMPLING, passes=1)
        else:
            svd = all_terms(scale)
        terms = []
        for index in range(svd.count(most, rtol)):
            root = svd.weights[index] ** (1 / len(dims))
            entries = [root * vectors[index] for vectors in svd.vectors]
            terms.append(tuple(map(_one_entry_a_row, entries, sources, dims)))
        return terms


def _one_entry_a_row(entries: NDArray, columns: NDArray, width: int) -> sp.csr_array:
    return sp.csr_array((entries, columns, np.arange(len(columns) + 1)), (len(columns), width))


def marginals(weights: NDArray) -> tuple[list[NDArray], float]:
    """Return a vector for each axis whose product has the weights' means along it, and its relative error."""
    axes = range(weights.ndim)
    mean = float(weights.mean()) or 1.0
    share = mean ** (1 / weights.ndim - 1)
    vectors = [share * weights.mean(axis=tuple(other for other in axes if other != axis)) for axis in axes]
    squared_error = np.square(outer(vectors) - weights).sum()
    return vectors, math.sqrt(squared_error / (np.square(weights).sum() or 1.0))


class Probe:
    """The products of one operator with flat, real vectors. Candidates are checked on ``y = A x``, for a random x."""

    def __init__(self, A: Operator, name: str) -> None:
        self.A = A
        self.name = name
        self.x = generator().random(A.shape[1]) - 0.5
        self.y = self.products(self.x[None])[0]
        #: ‖y‖.
        self.size = norm(self.y)
        self.single_precision = np.finfo(A.dtype).bits < 64 or np.finfo(self.y.dtype).bits < 64
        self.tolerance = _SINGLE_TOLERANCE if self.single_precision else _DOUBLE_TOLERANCE
        negligible = _IMAGINARY_SHARE * self.tolerance * self.size
        has_real_output = self.y.dtype.kind != "c" or norm(self.y.imag) <= negligible
        #: Whether A is a real matrix, whatever its type says.
        self.real = has_real_output and (A.clinear or A.dtype.kind != "c")

    def products(self, rows: NDArray, adjoint: bool = False) -> NDArray:
        """Return the product with each row, or raise if it is not finite."""
        result = self.A.apply_flat(rows, adjoint)
        if not np.isfinite(result).all():
            raise ValueError(f"{self.name} returned NaN or infinity for a finite vector; check its entries.")
        return result

    def __call__(self, image: NDArray) -> NDArray:
        return self.products(image.reshape(1, -1))[0].real

    def predicts(self, y: NDArray) -> bool:
        """Tell whether `y` is the product with the random vector."""
        return norm(y.ravel() - self.y) <= self.tolerance * self.size

    @cached_property
    def adjoint_product(self) -> NDArray:
        """``Aᴴy / ‖y‖``."""
        try:
            return self.products(self.y[None] / (self.size or 1.0), adjoint=True)[0]
        except NotImplementedError as error:
            raise TypeError(f"{self.name} has no adjoint; give it an rmatvec.") from error

    @property
    def norm(self) -> float:
        return norm(self.adjoint_product) or 1.0

    @cached_property
    def isometry(self) -> float | None:
        """The c with ``AᴴA = c·I``, if there is one."""
        gram = self.size**2 / float(np.sum(self.x**2))
        miss = norm(self.size * self.adjoint_product - gram * self.x)
        return gram if gram and miss <= self.tolerance * gram * norm(self.x) else None

    def check_adjoint(self) -> None:
        """Refuse an operator that fails the dot test ``⟨Ax, Ax⟩ = ⟨x, AᴴAx⟩``."""
        miss = abs(np.einsum("i,i", self.x, self.adjoint_product.real) - self.size)
        if miss > _SCALAR_SLACK * self.tolerance * self.size:
            raise ValueError(
                f"{self.name}'s adjoint fails the dot test, by {miss / (self.size or 1.0):.2g} of <Ax, y>: its rmatvec "
                "is not the conjugate transpose of its matvec."
            )

    @cached_property
    def selection(self) -> Selection | None:
        """The selection that it equals. A constant vector reveals each output's scale, and a ramp its source."""
        # Its AᴴA is diagonal, and so keeps every sign. That spares an expensive operator two more products.
        agreement = self.x * self.adjoint_product.real
        if agreement.min() < -self.tolerance * agreement.max():
            return None
        count = len(self.x)
        scale = self.products(np.ones((1, count)))[0]
        scale = scale.real.astype(np.float64) if self.real else scale.astype(np.complex128)
        if not self.A.clinear or np.any(np.abs(self.y) > _LARGEST_ENTRY * np.abs(scale)):
            return None
        ramp = self.products(np.arange(float(count))[None])[0]
        source = np.divide(ramp.real if self.real else ramp, scale, out=np.zeros_like(scale), where=scale != 0)
        source = np.rint(source.real.clip(0, count - 1)).astype(np.intp)
        return Selection(source, scale, count) if self.predicts(scale * self.x[source]) else None


class ImageProbe:
    """The probing that needs the shapes of the input and the output."""

    def __init__(self, probe: Probe, dims: Shape, dimsd: Shape) -> None:
        self.probe = probe
        self.dims = dims
        self.dimsd = dimsd
        self.x = probe.x.reshape(dims)
        self.y = probe.y.real.reshape(dimsd)
        self.middle = tuple(size // 2 for size in dims)

    def respond(self, image: NDArray) -> NDArray:
        """Return the product with an image, without its rounding."""
        response = self.probe(image).reshape(self.dimsd)
        peak = np.abs(response).max()
        return without_rounding(response, _SINGLE_ROUNDING * peak if self.probe.single_precision else peak)

    def impulse(self, pixel: Shape) -> NDArray:
        """Return the response to one pixel."""
        image = np.zeros(self.dims)
        image[pixel] = 1
        return self.respond(image)

    @cached_property
    def response(self) -> NDArray:
        """The response to the middle pixel."""
        return self.impulse(self.middle)

    def axis_matrix(self) -> tuple[int, Matrix] | None:
        """Return the one axis along which it acts, and its matrix there."""
        reached = np.unravel_index(np.flatnonzero(self.response != 0), self.dimsd)
        active_axes = [
            axis
            for axis in range(len(self.dims))
            if self.dims[axis] != self.dimsd[axis] or np.any(reached[axis] != self.middle[axis])
        ]
        if len(active_axes) > 1:
            return None
        for axis in active_axes or range(len(self.dims)):
            # Each line of the image can carry a different unit vector, so a few products give the whole matrix.
            size = self.dims[axis]
            lines = self.x.size // size
            radius = int(np.abs(reached[axis] - self.middle[axis]).max(initial=0)) + _BAND_MARGIN
            width = 2 * radius + 1
            if size <= min(_MOST_PRODUCTS * lines, LONGEST_AXIS) and lines > 1:
                A = self._probed_columns(axis, size)
                if np.count_nonzero(A) < _SPARSE_SHARE * A.size:
                    A = sp.csr_array(A)
            elif self.dims == self.dimsd and width <= min(_WIDEST_BAND, size // 2):
                A = _banded_matrix(self._probed_columns(axis, width))
            else:
                continue
            if self.probe.predicts(along(A, self.x, axis)):
                return axis, A
        return None

    def _probed_columns(self, axis: int, period: int) -> NDArray:
        """Return, as columns, the products with the probing vectors that hold a 1 every `period` pixels of `axis`."""
        others = self.dims[:axis] + self.dims[axis + 1 :]
        size = self.dims[axis]
        lines = math.prod(others)
        found = []
        for start in range(0, period, lines):
            vectors = (np.arange(size) % period)[:, None] == np.arange(start, start + lines)
            response = self.respond(np.moveaxis(vectors.reshape(size, *others), 0, axis).astype(np.float64))
            found.append(np.moveaxis(response, axis, 0).reshape(-1, lines))
        return np.hstack(found)[:, :period].astype(np.float64)

    @cached_property
    def _candidate(self) -> BlurOperator | None:
        """The blur by its impulse response, if that predicts the middle output, which takes no FFT."""
        taps = np.subtract(self.dims, self.dimsd) + 1
        pixel = np.array(self.dimsd) // 2
        if not self.probe.real or taps.min() < 1:
            return None
        boundary: Boundary
        if taps.max() > 1:  # One output sees the whole PSF, so take it from the adjoint.
            seen = self.probe.products(np.eye(1, self.y.size), adjoint=True).real.reshape(self.dims)
            psf = without_rounding(np.flip(seen[tuple(map(slice, taps))]), np.abs(seen).max())
            boundary = "unknown"
            center = tuple(taps // 2)
            last = pixel + taps - 1
        else:
            box = support(self.response, self.middle)
            psf = self.response[box]
            center = tuple(at - side.start for at, side in zip(self.middle, box, strict=True))
            boundary = "zero"
            last = pixel + center
        slack = _CUT_OFF_ERROR if self._is_wide(psf) else _SCALAR_SLACK * self.probe.tolerance
        if not psf.any() or abs(_one_output(psf, self.x, last) - self.y[*pixel]) > slack * norm(psf):
            return None
        return BlurOperator(psf.astype(np.float64), self.dimsd, boundary, center=center)

    def _is_wide(self, psf: NDArray) -> bool:
        """Tell whether the PSF reaches the border of the image along some axis."""
        reaches = (size > 2 and taps >= size - 1 for taps, size in zip(psf.shape, self.dims, strict=True))
        return self.dims == self.dimsd and any(reaches)

    @cached_property
    def _candidate_product(self) -> NDArray:
        assert self._candidate is not None
        return self._candidate @ self.x

    @cached_property
    def interior_blur(self) -> BlurOperator | None:
        """The convolution that it equals wherever the PSF does not reach the edge."""
        K = self._candidate
        if K is None:
            return None
        inside = tuple(slice(axis.taps - 1, axis.size - axis.taps + 1) for axis in K.axes)
        misfit = (self._candidate_product - self.y)[inside]
        if misfit.size and norm(misfit) <= self.probe.tolerance * self.probe.size:
            return K
        return self.exact_blur

    @cached_property
    def exact_blur(self) -> BlurOperator | None:
        """The blur, under any of our boundaries, that it equals."""
        K = self._candidate
        if K is None or self.probe.predicts(self._candidate_product):
            return K
        if K.boundary != "unknown":
            for boundary in _EXTENDING_BOUNDARIES:
                other = BlurOperator(K.psf, K.dimsd, boundary, center=K.center)
                if self.probe.predicts(other @ self.x):
                    return other
        return self._wide_blur() if self._is_wide(K.psf) else None

    def _wide_blur(self) -> BlurOperator | None:
        """Return a zero-boundary blur whose PSF reaches past half the image, from impulses at the image's corners."""
        last = np.subtract(self.dims, 1)
        psf = np.zeros(2 * last + 1)
        for corner in np.ndindex(*[2] * len(last)):
            starts = last - last * corner
            psf[tuple(map(slice, starts, starts + last + 1))] = self.impulse(tuple(last * corner))
        K = BlurOperator(psf, self.dimsd, center=tuple(last)) if psf.any() else None
        return K if K is not None and self.probe.predicts(K @ self.x) else None


def complex_blur(probe: Probe, dims: Shape) -> BlurOperator | None:
    """Return the blur by a complex PSF that a square operator equals, from its response to the middle pixel."""
    impulse = np.zeros(dims)
    middle = tuple(size // 2 for size in dims)
    impulse[middle] = 1
    response = probe.products(impulse.reshape(1, -1)).reshape(dims)
    psf, center = trim(without_rounding(response, np.abs(response).max()), middle, 0.0)
    if not psf.any() or psf.size == 1:
        return None
    # The middle output sees no edge, and tells most other operators apart with no FFT.
    seen = _one_output(psf, probe.x.reshape(dims), np.add(middle, center))
    if abs(seen - probe.y.reshape(dims)[middle]) > _SCALAR_SLACK * probe.tolerance * norm(psf):
        return None
    for boundary in ("zero", *_EXTENDING_BOUNDARIES):
        K = BlurOperator(psf.astype(np.complex128), dims, boundary, center=center)
        if probe.predicts(K @ probe.x):
            return K
    return None


def _one_output(psf: NDArray, x: NDArray, last: NDArray) -> complex:
    """Return the output of the periodic convolution whose first tap meets the pixel `last`."""
    lines = ((at - np.arange(taps)) % size for at, taps, size in zip(last, psf.shape, x.shape, strict=True))
    return np.sum(psf * x[np.ix_(*lines)])


def _banded_matrix(products: NDArray) -> Matrix:
    """Return the banded matrix that has these `_probed_columns`."""
    size, width = products.shape
    rows = np.arange(size)[:, None]
    columns = rows - width // 2 + (np.arange(width) - rows + width // 2) % width
    used = (products != 0) & (columns >= 0) & (columns < size)
    return sp.csr_array((products[used], (np.nonzero(used)[0], columns[used])), shape=(size, size))
