"""What the impulse response of AᴴA shows. A scanner's A is no convolution, but AᴴA is one, or nearly."""

import itertools
import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.memory import fits
from kronprec._util.threads import norm
from kronprec.operators.base import without_rounding
from kronprec.operators.toeplitz import ScaledToeplitz
from kronprec.structure.probes import Probe

#: How far along each axis the impulse stands, in turn. The centre and the diagonals are not typical of an image: a
#: scanner's rays meet there in step.
_PLACES = (0.44, 0.41, 0.47)
#: AᴴA is taken as Toeplitz to this relative error, which the coarsest non-uniform FFTs meet. Refinement with A gains
#: about as much in each pass, so a looser one would save few products.
TOEPLITZ_ERROR = 1e-2
#: An operator is local if each pixel is coupled to at most this many.
MOST_NEIGHBOURS = 130
#: A response that fills an axis of up to this many pixels is still local.
_TINY_AXIS = 5
#: A Toeplitz form's set-up holds this many complex arrays of twice the image's size along each axis.
_GRIDS = 4


class NormalProbe:
    """The products of one AᴴA with a few images of shape `dims`. Each takes one with A and one with Aᴴ."""

    def __init__(self, probe: Probe, dims: Shape) -> None:
        self.probe = probe
        self.dims = dims
        self.pixel = tuple(int(place * size) for place, size in zip(itertools.cycle(_PLACES), dims))

    @property
    def x(self) -> NDArray:
        """The dot test's random image."""
        return self.probe.x.reshape(self.dims)

    @property
    def product(self) -> NDArray:
        """``AᴴAx``, which the dot test has paid for."""
        return self.probe.size * self.probe.adjoint_product.reshape(self.dims)

    @cached_property
    def response(self) -> NDArray:
        """The response to `pixel`."""
        return self._impulse(self.pixel)

    def _impulse(self, pixel: Shape) -> NDArray:
        image = np.zeros(self.dims)
        image[pixel] = 1
        data = self.probe.products(image.reshape(1, -1))
        return self.probe.products(data, adjoint=True).reshape(self.dims)

    @property
    def is_local(self) -> bool:
        """Whether the response is confined to a few pixels. Those of a whole line are not few, unless it is tiny."""
        places = np.nonzero(without_rounding(self.response, np.abs(self.response).max()))
        spans = (len(set(along)) == size > _TINY_AXIS for along, size in zip(places, self.dims, strict=True))
        return len(places[0]) <= MOST_NEIGHBOURS and not any(spans)

    @property
    def kernel(self) -> NDArray:
        """The response on the largest box that has `pixel` in its middle."""
        return self.response[tuple(slice(2 * at + 1) for at in self.pixel)]

    def may_be_invariant(self, axes: Iterable[int]) -> bool:
        """Tell whether the response is Hermitian along these axes, as it is if AᴴA commutes with shifts along them."""
        index: list[int | slice] = list(self.pixel)
        for axis in axes:
            index[axis] = slice(None)
        lags = self.kernel[tuple(index)]
        return norm(lags - np.flip(lags).conj()) <= TOEPLITZ_ERROR * norm(lags)

    @cached_property
    def toeplitz(self) -> ScaledToeplitz | None:
        """The Toeplitz matrix that predicts the random product. A local operator's own product would be as fast."""
        size = _GRIDS * np.dtype(complex).itemsize * 2 ** len(self.dims) * math.prod(self.dims)
        if not self.may_be_invariant(range(len(self.dims))) or self.is_local or not fits(size):
            return None
        # A circulant needs no larger grid, and no more products.
        circulant = self._checked(self.response, self.dims, self.pixel)
        if circulant is not None:
            return circulant
        last = tuple(size - 1 for size in self.dims)
        return self._checked(self._all_lags(), fourier.fast_shape([2 * size - 1 for size in self.dims]), last)

    def _all_lags(self) -> NDArray:
        """Return the response at every lag, from impulses at half of the corners. The other half are conjugates."""
        last = np.subtract(self.dims, 1)
        lags = np.zeros(2 * last + 1, self.response.dtype)

        def enter(pixel: Shape, response: NDArray) -> None:
            box = tuple(slice(start, start + size) for start, size in zip(last - pixel, self.dims, strict=True))
            np.flip(lags)[box] = response.conj()
            lags[box] = response

        for corner in sorted(set(itertools.product([0], *((0, end) for end in last[1:])))):
            enter(corner, self._impulse(corner))
        enter(self.pixel, self.response)  # Interpolation is least accurate at the corners.
        return lags

    def _checked(self, kernel: NDArray, grid: Shape, origin: Shape) -> ScaledToeplitz | None:
        """Return the convolution on this grid, if it predicts the random product."""
        kernel = kernel.astype(np.result_type(kernel.dtype, np.float64))
        T = ScaledToeplitz(grid, np.ascontiguousarray(fourier.transfer_function(kernel, grid, origin).real), None)
        predicted = T.multiply(self.x[None].astype(kernel.dtype))[0]
        return T if norm(predicted - self.product) <= TOEPLITZ_ERROR * norm(self.product) else None
