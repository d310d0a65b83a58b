"""Knowing a leaf by what it does. Each guess costs a few products, and must then predict a random one."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.checks import Shape
from kronprec._util.random import generator
from kronprec._util.threads import norm
from kronprec.operators.base import Operator, without_rounding
from kronprec.operators.blur import BlurOperator, support, trim
from kronprec.operators.boundary import BOUNDARIES, Boundary
from kronprec.operators.expansion import all_terms, sketched_terms
from kronprec.operators.products import Matrix, Term, along, outer

# Operators whose every output is a multiple of one input: diagonals, masks, restrictions, pads, flips and shifts.


@dataclass(frozen=True)
class Selection:
    """``y = scale · x[source]`` on flat vectors, where x has `size` entries."""

    source: NDArray
    scale: NDArray
    size: int

    def weights(self, outer_weights: Any) -> NDArray:
        """Return the diagonal of ``Sᵀ W S``, which is all of it."""
        return np.bincount(self.source, outer_weights * np.abs(self.scale) ** 2, self.size)

    def lines(self, dims: Shape, dimsd: Shape) -> list[NDArray] | None:
        """Return the source of each output along each axis, or None if the axes do not select independently."""
        used = self.scale != 0
        outputs = np.nonzero(used.reshape(dimsd))
        inputs = np.unravel_index(self.source[used], dims)
        lines = [np.zeros(size, np.intp) for size in dimsd]
        for line, output, source in zip(lines, outputs, inputs, strict=True):
            line[output] = source
            if not np.array_equal(line[output], source):
                return None
        return lines

    def terms(self, lines: list[NDArray], dims: Shape, most: int, rtol: float) -> list[Term]:
        """Return one Kronecker term for each rank-one term of the scale."""
        scale = self.scale.reshape([len(line) for line in lines])
        sketch = scale.ndim == 2 and most + 4 < min(scale.shape)
        found = sketched_terms(scale, most + 4, passes=1) if sketch else all_terms(scale)
        return [
            tuple(
                sp.csr_array((weight ** (1 / len(dims)) * rows[index], line, np.arange(len(line) + 1)), (len(line), n))
                for rows, line, n in zip(found.vectors, lines, dims, strict=True)
            )
            for index, weight in enumerate(found.weights[: found.count(most, rtol)])
        ]


def marginals(weights: NDArray) -> tuple[list[NDArray], float]:
    """Return a vector for each axis whose product has the weights' means along it, and its relative error."""
    axes = range(weights.ndim)
    mean = float(weights.mean()) or 1.0
    share = mean ** (1 / weights.ndim - 1)
    vectors = [share * weights.mean(axis=tuple(other for other in axes if other != axis)) for axis in axes]
    return vectors, math.sqrt(np.square(outer(vectors) - weights).sum() / (np.square(weights).sum() or 1.0))


#: The longest axis whose matrix is held dense, which is also the longest that gets a Kronecker basis: that takes O(n³).
LONGEST_AXIS = 4200
#: The widest band that is read by products with combs, one for each diagonal.
_WIDEST_BAND = 65


class Probe:
    """The products of one operator with flat, real vectors, and the random one that every guess is checked on."""

    def __init__(self, A: Operator, name: str) -> None:
        self.A = A
        self.name = name
        self.x = generator().random(A.shape[1]) - 0.5
        self.y = self.products(self.x[None])[0]
        self.size = norm(self.y)
        single = np.finfo(A.dtype).bits < 64 or np.finfo(self.y.dtype).bits < 64
        self.tolerance = 1e-4 if single else 1e-6
        self.real = self.y.dtype.kind != "c" or norm(self.y.imag) <= 1e-3 * self.tolerance * self.size
        self.real &= A.clinear or A.dtype.kind != "c"

    def products(self, rows: NDArray, adjoint: bool = False) -> NDArray:
        """Return the product with each row, or say that it is not finite."""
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
    def back(self) -> NDArray:
        """``Aᴴy / ‖y‖``."""
        try:
            return self.products(self.y[None] / (self.size or 1.0), adjoint=True)[0]
        except NotImplementedError as error:
            raise TypeError(f"{self.name} has no adjoint; give it an rmatvec.") from error

    @property
    def norm(self) -> float:
        return norm(self.back) or 1.0

    @cached_property
    def isometry(self) -> float | None:
        """The c with ``AᴴA = c·I``, if there is one."""
        gram = self.size**2 / float(np.sum(self.x**2))
        miss = norm(self.size * self.back - gram * self.x)
        return gram if gram and miss <= self.tolerance * gram * norm(self.x) else None

    def check_adjoint(self) -> None:
        """Refuse an operator that fails the dot test ``⟨Ax, Ax⟩ = ⟨x, AᴴAx⟩``."""
        miss = abs(np.einsum("i,i", self.x, self.back.real) - self.size)
        if miss > 10 * self.tolerance * self.size:
            raise ValueError(
                f"{self.name}'s adjoint fails the dot test, by {miss / (self.size or 1.0):.2g} of <Ax, y>: its rmatvec "
                "is not the conjugate transpose of its matvec."
            )

    @cached_property
    def selection(self) -> Selection | None:
        """Read the scale of each output from a constant, and its source from a ramp."""
        count = len(self.x)
        scale = self.products(np.ones((1, count)))[0]
        scale = scale.real.astype(np.float64) if self.real else scale.astype(np.complex128)
        if not self.A.clinear or np.any(np.abs(self.y) > 0.5001 * np.abs(scale)):  # No entry of x passes one half.
            return None
        ramp = self.products(np.arange(float(count))[None])[0]
        source = np.divide(ramp.real if self.real else ramp, scale, out=np.zeros_like(scale), where=scale != 0)
        source = np.rint(source.real.clip(0, count - 1)).astype(np.intp)
        return Selection(source, scale, count) if self.predicts(scale * self.x[source]) else None


class ImageProbe:
    """The guesses that need the shapes of the input and the output."""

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
        return without_rounding(response, np.abs(response).max() * (1 if self.probe.tolerance < 1e-5 else 4))

    def impulse(self, pixel: Shape) -> NDArray:
        """Return the response to one pixel."""
        image = np.zeros(self.dims)
        image[pixel] = 1
        return self.respond(image)

    @cached_property
    def response(self) -> NDArray:
        return self.impulse(self.middle)

    def axis_matrix(self) -> tuple[int, Matrix] | None:
        """Return the one axis along which it acts, and its matrix there."""
        reached = np.unravel_index(np.flatnonzero(self.response != 0), self.dimsd)
        moved = [
            axis
            for axis, (size, sized, at) in enumerate(zip(self.dims, self.dimsd, self.middle, strict=True))
            if size != sized or np.any(reached[axis] != at)
        ]
        if len(moved) > 1:
            return None
        for axis in moved or range(len(self.dims)):
            # Each line of the image can carry a different unit vector, so a few products give the whole matrix.
            size = self.dims[axis]
            lines = self.x.size // self.dims[axis]
            width = 2 * int(np.abs(reached[axis] - self.middle[axis]).max(initial=0)) + 5
            if size <= min(16 * lines, LONGEST_AXIS) and lines > 1:
                A = self._columns(axis, size)
                A = sp.csr_array(A) if np.count_nonzero(A) < A.size / 32 else A
            elif self.dims == self.dimsd and width <= min(_WIDEST_BAND, size // 2):
                A = _band(self._columns(axis, width))
            else:
                continue
            if self.probe.predicts(along(A, self.x, axis)):
                return axis, A
        return None

    def _columns(self, axis: int, period: int) -> NDArray:
        """Return, as columns, the products with the combs that have a tooth every `period` pixels along `axis`."""
        others = self.dims[:axis] + self.dims[axis + 1 :]
        size = self.dims[axis]
        lines = math.prod(others)
        found = []
        for start in range(0, period, lines):
            combs = (np.arange(size) % period)[:, None] == np.arange(start, start + lines)
            response = self.respond(np.moveaxis(combs.reshape(size, *others), 0, axis).astype(np.float64))
            found.append(np.moveaxis(response, axis, 0).reshape(-1, lines))
        return np.hstack(found)[:, :period].astype(np.float64)

    @cached_property
    def _guess(self) -> BlurOperator | None:
        """The blur by its impulse response, if that predicts the middle output, which takes no transform."""
        taps = np.subtract(self.dims, self.dimsd) + 1
        pixel = np.array(self.dimsd) // 2
        if not self.probe.real or taps.min() < 1:
            return None
        boundary: Boundary
        if taps.max() > 1:  # One output sees the whole PSF, so read it from the adjoint.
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
        # A PSF that reaches the border may be cut off there.
        slack = 0.03 if self._is_wide(psf) else 10 * self.probe.tolerance
        if not psf.any() or abs(_one_output(psf, self.x, last) - self.y[*pixel]) > slack * norm(psf):
            return None
        return BlurOperator(psf.astype(np.float64), self.dimsd, boundary, center=center)

    def _is_wide(self, psf: NDArray) -> bool:
        reaches = (taps + 2 > size > 2 for taps, size in zip(psf.shape, self.dims, strict=True))
        return self.dims == self.dimsd and any(reaches)

    @cached_property
    def _guessed_product(self) -> NDArray:
        assert self._guess is not None
        return self._guess @ self.x

    @cached_property
    def interior_blur(self) -> BlurOperator | None:
        """The convolution that it equals wherever the PSF does not reach the edge."""
        K = self._guess
        if K is None:
            return None
        inside = tuple(slice(axis.taps - 1, axis.size - axis.taps + 1) for axis in K.axes)
        missed = (self._guessed_product - self.y)[inside]
        return K if missed.size and norm(missed) <= self.probe.tolerance * self.probe.size else self.exact_blur

    @cached_property
    def exact_blur(self) -> BlurOperator | None:
        """The blur, under any of our boundaries, that it equals."""
        K = self._guess
        if K is None or self.probe.predicts(self._guessed_product):
            return K
        names = () if K.boundary == "unknown" else BOUNDARIES[1:-1]
        others = (BlurOperator(K.psf, K.dimsd, name, center=K.center) for name in names)
        found = next((other for other in others if self.probe.predicts(other @ self.x)), None)
        return self._wide_blur() if found is None and self._is_wide(K.psf) else found

    def _wide_blur(self) -> BlurOperator | None:
        """Read a PSF that reaches further than half the image, under the zero boundary, from the corners."""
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
    # The middle output sees no edge, and tells most other operators apart with no transform.
    seen = _one_output(psf, probe.x.reshape(dims), np.add(middle, center))
    if abs(seen - probe.y.reshape(dims)[middle]) > 10 * probe.tolerance * norm(psf):
        return None
    blurs = (BlurOperator(psf.astype(np.complex128), dims, name, center=center) for name in BOUNDARIES[:-1])
    return next((K for K in blurs if probe.predicts(K @ probe.x)), None)


def _one_output(psf: NDArray, x: NDArray, last: NDArray) -> complex:
    """Return the output of the periodic convolution whose first tap meets the pixel `last`."""
    lines = ((at - np.arange(taps)) % size for at, taps, size in zip(last, psf.shape, x.shape, strict=True))
    return np.sum(psf * x[np.ix_(*lines)])


def _band(combs: NDArray) -> Matrix:
    """Return the banded matrix whose products with the combs these are."""
    size, width = combs.shape
    rows = np.arange(size)[:, None]
    columns = rows - width // 2 + (np.arange(width) - rows + width // 2) % width
    used = (combs != 0) & (columns >= 0) & (columns < size)
    return sp.csr_array((combs[used], (np.nonzero(used)[0], columns[used])), shape=(size, size))
