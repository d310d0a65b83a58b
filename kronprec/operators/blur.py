"""The spatially invariant blur."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from kronprec._util import checks as check
from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.device_array import on_device, unwrapped, wrapped
from kronprec._util.fourier import zero_pad
from kronprec._util.libraries import is_foreign
from kronprec._util.memory import check_room
from kronprec._util.text import printable
from kronprec.operators.base import Layout, Precisions, describe
from kronprec.operators.blur_terms import expand
from kronprec.operators.boundary import Axis, Boundary, check_boundary
from kronprec.operators.expansion import Expansion, Structured
from kronprec.operators.traced import Traceable

# A PSF's centre and its support.

Center = Sequence[int] | Literal["peak"] | None


def check_psf(name: str, psf: ArrayLike, real: bool = True) -> NDArray:
    """Return a private, read-only copy of a PSF that is finite and not all zero."""
    psf = np.array(check.finite(name, psf, real=real), order="C")
    if not psf.any():
        raise ValueError(f"{name} is all zero, so it would blur every image to nothing.")
    psf.flags.writeable = False
    return psf


def find_center(psf: NDArray, center: Center) -> Shape:
    """Return the zero-based centre: the middle by default, the largest entry for ``"peak"``, or as given."""
    if center is None:
        return tuple(size // 2 for size in psf.shape)
    if isinstance(center, str):
        check.one_of("center, if it is not a tuple of indices,", center, ["peak"])
        peak = np.argmax(np.abs(psf) if psf.dtype.kind == "c" else psf)
        return tuple(map(int, np.unravel_index(peak, psf.shape)))
    given = np.ravel(center)
    if given.dtype.kind not in "iuf" or not np.isfinite(given).all() or np.any(given % 1):
        raise TypeError(f'center must be whole pixel indices or "peak", not {center!r}.')
    indices = tuple(int(index) for index in given)
    if len(indices) != psf.ndim:
        raise ValueError(f"center {indices} must have one index for each of the PSF's {psf.ndim} axes.")
    if not all(0 <= index < size for index, size in zip(indices, psf.shape, strict=True)):
        raise ValueError(f"center {indices} lies outside the PSF, whose shape is {psf.shape}; indices count from 0.")
    return indices


def profiles(mass: NDArray) -> list[NDArray]:
    """Return the sums of `mass` over all axes but one, for each axis."""
    return [mass.sum(axis=tuple(other for other in range(mass.ndim) if other != axis)) for axis in range(mass.ndim)]


def support(psf: NDArray, center: Sequence[int], negligible: float = 0.0) -> tuple[slice, ...]:
    """Return the smallest box round the centre that leaves at most `negligible` of the mass beyond each side."""
    box = []
    for profile, middle in zip(profiles(np.abs(psf)), center, strict=True):
        allowed = negligible * profile.sum()
        leading = int(np.count_nonzero(np.cumsum(profile) <= allowed))
        trailing = int(np.count_nonzero(np.cumsum(profile[::-1]) <= allowed))
        box.append(slice(min(leading, middle), max(len(profile) - trailing, middle + 1)))
    return tuple(box)


def trim(psf: NDArray, center: Sequence[int], negligible: float) -> tuple[NDArray, Shape]:
    """Return the PSF cut to its `support`, and its centre there."""
    box = support(psf, center, negligible)
    return psf[box], tuple(middle - side.start for middle, side in zip(center, box, strict=True))


#: A sparse matrix takes about so many bytes for each entry while it is assembled.
_ENTRY_BYTES = 40


class Blur(Structured):
    """The geometry that all blurs share. `envelope` is nonzero wherever a PSF is."""

    mixed_precision = True
    boundary: Boundary
    center: Shape
    axes: tuple[Axis, ...]
    # The field of view within the input.
    view: tuple[slice, ...]
    # The taps that take part.
    _box: tuple[slice, ...]

    def __init__(self, envelope: NDArray, image_shape: Shape, boundary: Boundary, center: Shape) -> None:
        self.boundary = check_boundary(boundary)
        self.center = center
        self.norm = float(np.abs(envelope).sum(dtype=np.float64))
        axes = []
        sides = support(envelope, center)
        for size, taps, middle, side in zip(image_shape, envelope.shape, center, sides, strict=True):
            before = side.stop - 1 - middle
            after = middle - side.start
            if boundary == "zero":  # A tap further off than the image is wide meets only zeros.
                before = min(before, size - 1)
                after = min(after, size - 1)
            axes.append(Axis(boundary, size, before, after, (taps - side.stop, side.start)))
        self.axes = tuple(axes)
        self.view = tuple(slice(axis.origin, axis.origin + axis.size) for axis in axes)
        self._box = tuple(slice(at - axis.after, at + axis.before + 1) for at, axis in zip(center, axes, strict=True))
        super().__init__(tuple(axis.inputs for axis in axes), image_shape, envelope.dtype)

    def crop(self, x: ArrayLike) -> NDArray:
        """Return the part of `x` that lies in the field of view.

        Only under the ``"unknown"`` boundary does the input extend beyond it.

        Parameters
        ----------
        x : array_like
            An input of the operator, such as a solution: flat or of shape `dims`, or a batch on a trailing axis.

        Returns
        -------
        ndarray
            A new image of shape `dimsd`, or a batch of them on a trailing axis.

        Examples
        --------
        >>> K = BlurOperator([1.0, 2.0, 1.0], 4, "unknown")
        >>> K.crop(np.arange(6))
        array([1, 2, 3, 4])
        """
        stack, layout = Layout.read("x", wrapped(x) if is_foreign(x) else np.asarray(x), self.dims)
        return unwrapped(Layout(flat=False, batch=layout.batch).write(stack[:, *self.view].copy()))

    def _sparse(self, kernel: NDArray, weights: NDArray | float = 1.0) -> sp.csr_array:
        """Return the matrix that extends an image, multiplies it by `weights`, and convolves it with `kernel`."""
        extended = [axis.extended for axis in self.axes]
        flipped = np.flip(kernel)
        taps = np.nonzero(flipped)
        count = len(taps[0]) * self.shape[0]
        check_room(f"A sparse matrix of {count} entries", _ENTRY_BYTES * count, "use the operator's products")
        first_columns = np.ravel_multi_index(tuple(np.indices(self.dimsd)), extended).ravel()
        columns = np.add.outer(first_columns, np.ravel_multi_index(taps, extended))
        entries = flipped[taps] * np.broadcast_to(weights, extended).ravel()[columns]
        extension = reduce(lambda E, F: sp.kron(E, F, "csr"), (axis.matrix() for axis in self.axes))
        starts = len(taps[0]) * np.arange(len(columns) + 1)
        convolution = sp.csr_array((entries.ravel(), columns.ravel(), starts), (len(columns), extension.shape[0]))
        return convolution @ extension


class BlurOperator(Blur, Traceable, kind="BlurOperator"):
    r"""Convolution with a point-spread function (PSF), as a linear operator.

    .. math:: (K x)_i = \sum_s \mathrm{psf}_s \, x_{i + c - s}

    Here c is the PSF's centre, and the boundary condition gives x beyond the edge of the image. Products are taken by
    FFTs, and ``K.H`` is the exact adjoint under every boundary condition.

    It is both a ``pylops.LinearOperator`` and a ``scipy.sparse.linalg.LinearOperator``. ``K @ x`` takes a flat vector,
    an image, or a batch of either on a trailing axis, and returns the same form.

    Parameters
    ----------
    psf : array_like
        Real or complex, with as many axes as the image, and of any size. It is used as given, not normalised. If it
        requires a gradient in PyTorch, or JAX traces it, the result is an operator for products and for `solve` only.
    image_shape : tuple of int
        The shape of the observed signal, image or volume.
    boundary : {"zero", "periodic", "reflexive", "mirror", "antireflective", "unknown"}, optional
        The boundary condition: see the table below. The default is ``"zero"``.
    center : tuple of int or "peak", optional
        The index of the PSF's centre, counted from 0, or ``"peak"`` for its largest entry. The default is half its
        shape, rounded down, as in ``scipy.ndimage.convolve``.

    Attributes
    ----------
    psf : ndarray
        A read-only copy of the PSF.
    boundary : str
        The boundary condition.
    center : tuple of int
        The index of the PSF's centre.
    dims : tuple of int
        The shape of the input. It is `image_shape`, or ``image_shape + psf.shape - 1`` under ``"unknown"``.
    dimsd : tuple of int
        The shape of the output, which is `image_shape`.

    Raises
    ------
    ValueError
        If the PSF is all zero or not finite, if it has another number of axes than the image, or if `center` lies
        outside it.

    Notes
    -----
    ==================== ====================================== =================== =================
    boundary             beyond the edge                        ``numpy.pad``       ``scipy.ndimage``
    ==================== ====================================== =================== =================
    ``"zero"``           zeros                                  ``constant``        ``constant``
    ``"periodic"``       the opposite side of the image         ``wrap``            ``wrap``
    ``"reflexive"``      a reflection about the edge            ``symmetric``       ``reflect``
    ``"mirror"``         a reflection about the last pixel      ``reflect``         ``mirror``
    ``"antireflective"`` an odd reflection about the last pixel ``reflect``, odd    none
    ``"unknown"``        further unknowns, which `crop` removes none                none
    ==================== ====================================== =================== =================

    A blur by a complex PSF has no Kronecker terms, so `decompose` refuses it. `preconditioner`,
    `CirculantPreconditioner` and `TSVDPreconditioner` at rank 0 take one.

    Examples
    --------
    >>> K = BlurOperator([[0.25, 0.5, 0.25]], (1, 4), "reflexive")
    >>> (K @ np.array([[4, 0, 0, 8]])).round(12)
    array([[3., 1., 2., 6.]])
    """

    _traceable = ("psf", 0)
    psf: NDArray
    complex_valued: bool
    # The PSF's taps that take part, in double precision.
    kernel: NDArray
    # The shape of the FFT.
    grid: Shape
    # For each axis, the tap at the FFT's origin, and how to pad and to crop.
    _origin: Shape
    _extensions: tuple[fourier.Pad, ...]
    _folds: tuple[fourier.Crop | int, ...]

    def __init__(
        self,
        psf: ArrayLike,
        image_shape: Sequence[int] | int,
        boundary: Boundary = "zero",
        *,
        center: Center = None,
    ) -> None:
        self.psf = check_psf("psf", psf, real=False)
        shape = check.shape("image_shape", image_shape)
        if self.psf.ndim != len(shape):
            raise ValueError(
                f"psf has {self.psf.ndim} axes but image_shape {shape} has {len(shape)}; give the PSF as many axes as "
                "the image, or pass colours and frames as a batch on a trailing axis."
            )
        super().__init__(self.psf, shape, boundary, find_center(self.psf, center))
        self.complex_valued = self.dtype.kind == "c"
        self.kernel = self.psf[self._box].astype(np.result_type(self.dtype, np.float64), copy=False)
        plans = [_plan(axis, last=index == len(shape)) for index, axis in enumerate(self.axes, start=1)]
        self.grid, self._origin, self._extensions, self._folds = zip(*plans, strict=True)

    def stored(self) -> tuple[object, ...]:
        return self.psf, self.dimsd, self.boundary, self.center

    def restore(self, *data: Any) -> None:
        psf, image_shape, boundary, center = data
        BlurOperator.__init__(self, psf, image_shape, boundary, center=center)

    @cached_property
    def transfer(self) -> Precisions:
        return Precisions(fourier.transfer_function(self.kernel, self.grid, self._origin))

    @cached_property
    def conjugate_transfer(self) -> Precisions:
        return Precisions(self.transfer.array.conj())

    def transfer_on(self, grid: Shape) -> NDArray:
        """Return the PSF's half spectrum on `grid`, up to a shift of the image."""
        if grid == self.grid:
            return self.transfer.array
        return fourier.transfer_function(self.kernel, grid, [axis.after for axis in self.axes])

    def _forward(self, X: NDArray) -> NDArray:
        return fourier.convolved(X, self.transfer.like(X), self.grid, self._extensions, self.dimsd)

    def _backward(self, Y: NDArray) -> NDArray:
        # A device takes the conjugate sooner than it is sent one.
        H = self.transfer.like(Y).conj() if on_device(Y) else self.conjugate_transfer.like(Y)
        return fourier.convolved(Y, H, self.grid, None, self._folds)

    def product_with(self, psf: NDArray, stack: NDArray, adjoint: bool) -> NDArray:
        H = fourier.transfer_function(psf[self._box].astype(stack.dtype), self.grid, self._origin)
        if adjoint:
            return fourier.convolved(stack, H.conj(), self.grid, None, self._folds)
        return fourier.convolved(stack, H, self.grid, self._extensions, self.dimsd)

    def tosparse(self) -> sp.csr_matrix:
        """Return the blur as a sparse matrix, built from the PSF's entries with no FFT.

        Returns
        -------
        scipy.sparse.csr_matrix
            The matrix, which acts on images that are flattened in C order.

        Raises
        ------
        ValueError
            If the matrix would not fit in memory.

        Examples
        --------
        >>> BlurOperator([1.0, 2.0, 3.0], 3).tosparse().toarray()
        array([[2., 1., 0.],
               [3., 2., 1.],
               [0., 3., 2.]])
        """
        return sp.csr_matrix(self._sparse(self.kernel), dtype=self.dtype)

    def with_kernel(self, psf: NDArray, center: Sequence[int]) -> "BlurOperator":
        """Return the blur of the same image, under the same boundary, by another PSF."""
        return BlurOperator(psf, self.dimsd, self.boundary, center=center)

    def expansion(self) -> Expansion:
        if self.dtype.kind == "c":
            raise TypeError(f"K must be real to have Kronecker terms, not {self.dtype}.")
        return expand(self.kernel, self.axes)

    def __repr__(self) -> str:
        return printable(
            f"<BlurOperator {describe(self.dims)} → {describe(self.dimsd)}, {describe(self.psf.shape)} PSF "
            f"centred at {self.center}, {self.boundary} boundary, {self.dtype}>"
        )


def _plan(axis: Axis, last: bool) -> tuple[int, int, fourier.Pad, fourier.Crop | int]:
    """Return the shortest exact FFT along an axis: its length, the tap at its origin, and how to pad and crop."""
    if axis.boundary == "zero":  # Both margins are zero, so they may overlap in the periodic grid.
        return fourier.fast_length(axis.size + max(axis.before, axis.after), last=last), axis.after, zero_pad, axis.size
    if axis.boundary == "periodic" and fourier.fast_length(axis.size, last=False) == axis.size:
        return axis.size, axis.after, zero_pad, axis.size
    return fourier.fast_length(axis.extended, last=last), axis.taps - 1, axis.extend, axis.fold
