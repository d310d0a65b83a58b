"""A blur whose PSF changes across the field."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from kronprec._util import checks as check
from kronprec._util import fourier
from kronprec._util.checks import Shape
from kronprec._util.text import printable
from kronprec.operators.base import Precisions, describe
from kronprec.operators.blur import Blur, BlurOperator, Center, check_psf, find_center
from kronprec.operators.blur_terms import expand
from kronprec.operators.boundary import Axis, Boundary
from kronprec.operators.expansion import Expansion
from kronprec.operators.products import along, kron_apply, outer


class VaryingBlurOperator(Blur, kind="VaryingBlurOperator"):
    r"""A spatially varying blur, interpolated from a grid of PSFs.

    .. math:: K = \sum_g C_g \, \mathrm{diag}(w_g)

    Here :math:`C_g` is the convolution with the PSF at node g, and the hat function :math:`w_g` is 1 at that node and 0
    at its neighbours. So each source pixel spreads by the bilinear blend of the PSFs around it, as in PyLops'
    ``NonStationaryConvolve2D``. Past the outer nodes, the nearest PSFs hold. Each convolution covers only the support
    of its hat. Like `BlurOperator`, it is an operator of both PyLops and SciPy.

    Parameters
    ----------
    psfs : array_like
        A grid of real PSFs, of shape ``(rows, columns, *psf_shape)`` for an image. They are not normalised.
    image_shape : tuple of int
        The shape of the observed signal, image or volume.
    positions : sequence of array_like, optional
        For each axis, the increasing pixel coordinates of the nodes: those of the grid's rows, then of its columns. By
        default they are the centres of equal cells.
    boundary : {"zero", "periodic", "reflexive", "mirror", "antireflective", "unknown"}, optional
        The boundary condition, as for `BlurOperator`. The default is ``"zero"``.
    center : tuple of int or "peak", optional
        The index of the centre that all PSFs share, counted from 0, or ``"peak"`` for the largest entry of their mean.
        The default is half their shape, rounded down.

    Attributes
    ----------
    psfs : ndarray
        A read-only copy of the grid of PSFs.
    positions : tuple of ndarray
        The coordinates of the nodes along each axis.
    boundary : str
        The boundary condition.
    center : tuple of int
        The index of the PSFs' centre.
    dims : tuple of int
        The shape of the input, as for `BlurOperator`.
    dimsd : tuple of int
        The shape of the output, which is `image_shape`.

    Raises
    ------
    ValueError
        If `psfs` does not have twice as many axes as the image, or if `positions` does not match its grid.

    Examples
    --------
    >>> psfs = np.array([1.0, 3.0]).reshape(1, 2, 1, 1)
    >>> (VaryingBlurOperator(psfs, (1, 5), [[0], [0, 4]]) @ np.ones((1, 5))).round(12)
    array([[1. , 1.5, 2. , 2.5, 3. ]])
    """

    psfs: NDArray
    positions: Sequence[NDArray]
    _mean_psf: NDArray
    _kernels: NDArray
    _blends: list[NDArray]

    def __init__(
        self,
        psfs: ArrayLike,
        image_shape: Sequence[int] | int,
        positions: Sequence[ArrayLike] | None = None,
        *,
        boundary: Boundary = "zero",
        center: Center = None,
    ) -> None:
        cells = isinstance(psfs, np.ndarray) and psfs.dtype == object  # a MATLAB cell array, as loadmat returns it
        self.psfs = check_psf("psfs", np.asarray(psfs).tolist() if cells else psfs)
        shape = check.shape("image_shape", image_shape)
        ndim = len(shape)
        if self.psfs.ndim != 2 * ndim:
            raise ValueError(
                f"psfs has shape {self.psfs.shape}, but image_shape {shape} needs {2 * ndim} axes: "
                f"{ndim} for the grid, then {ndim} for each PSF."
            )
        self.positions = check_positions(positions, self.psfs.shape[:ndim], shape)
        grid = tuple(range(ndim))
        self._mean_psf = self.psfs.mean(axis=grid)
        super().__init__(np.abs(self.psfs).max(axis=grid), shape, boundary, find_center(self._mean_psf, center))
        # Interleave the axes as (row, tap, column, tap), the order in which patches are laid out.
        paired = np.arange(2 * ndim).reshape(2, -1).T.ravel()
        every_node = (slice(None),) * ndim
        self._kernels = self.psfs[every_node + self._box].astype(np.float64).transpose(paired)
        self._blends = [_hats(axis, nodes) for axis, nodes in zip(self.axes, self.positions, strict=True)]

    def stored(self) -> tuple[object, ...]:
        return self.psfs, self.dimsd, self.positions, self.boundary, self.center

    def restore(self, *data: Any) -> None:
        psfs, image_shape, positions, boundary, center = data
        VaryingBlurOperator.__init__(self, psfs, image_shape, positions, boundary=boundary, center=center)

    @cached_property
    def _patches(self) -> list["OverlapAdd"]:
        return [OverlapAdd(axis, blend, self.dtype) for axis, blend in zip(self.axes, self._blends, strict=True)]

    @cached_property
    def _transfer(self) -> Precisions:
        kernels = self._kernels
        for index, patches in enumerate(self._patches):
            kernels = kernels.take(patches.nodes, axis=2 * index)
        lengths = [patches.length for patches in self._patches]
        return Precisions(fft.rfftn(kernels, lengths, axes=range(1, kernels.ndim, 2)))

    def _convolve(self, tiles: NDArray, transfer: NDArray) -> NDArray:
        """Convolve each patch with its own PSF. The patches lie end to end along each axis."""
        split = [size for patches in self._patches for size in (len(patches.nodes), patches.length)]
        axes = range(2, len(split) + 1, 2)
        Z = fourier.transform("rfftn", tiles.reshape(len(tiles), *split), axes)
        Z *= transfer
        return fourier.transform("irfftn", Z, axes, split[1::2]).reshape(tiles.shape)

    def _forward(self, X: NDArray) -> NDArray:
        tiles = self._convolve(
            _apply_last_axis_first([patches.cut for patches in self._patches], X), self._transfer.like(X)
        )
        return kron_apply([patches.paste for patches in self._patches], tiles).astype(X.dtype, copy=False)

    def _backward(self, Y: NDArray) -> NDArray:
        tiles = _apply_last_axis_first([patches.paste_transpose for patches in self._patches], Y)
        tiles = self._convolve(tiles, self._transfer.like(Y).conj())
        return kron_apply([patches.cut_transpose for patches in self._patches], tiles).astype(Y.dtype, copy=False)

    def tosparse(self) -> sp.csr_matrix:
        """Return the blur as a sparse matrix, built from the PSFs' entries with no FFT.

        Returns
        -------
        scipy.sparse.csr_matrix
            The matrix, which acts on images that are flattened in C order.

        Raises
        ------
        ValueError
            If the matrix would not fit in memory.
        """
        nodes = np.ndindex(self.psfs.shape[: len(self.dims)])
        hats = {node: [blend[index] for blend, index in zip(self._blends, node, strict=True)] for node in nodes}
        parts = (self._sparse(self.psfs[node][self._box], outer(weights)) for node, weights in hats.items())
        return sp.csr_matrix(sum(parts), dtype=self.dtype)

    def mean(self) -> BlurOperator | None:
        """Return the invariant blur by the mean PSF, unless that is zero."""
        psf = self._mean_psf
        return BlurOperator(psf, self.dimsd, self.boundary, center=self.center) if psf.any() else None

    def expansion(self) -> Expansion:
        sizes = [len(blend) * axis.taps for axis, blend in zip(self.axes, self._blends, strict=True)]
        return expand(self._kernels.reshape(sizes), self.axes, self._blends)

    def __repr__(self) -> str:
        ndim = len(self.dims)
        return printable(
            f"<VaryingBlurOperator {describe(self.dims)} → {describe(self.dimsd)}, {describe(self.psfs.shape[:ndim])} "
            f"grid of {describe(self.psfs.shape[ndim:])} PSFs, {self.boundary} boundary, {self.dtype}>"
        )


class OverlapAdd:
    """Overlap-add along one axis: `cut` lays weighted patches end to end, and `paste` adds the blurred ones up."""

    def __init__(self, axis: Axis, blend: NDArray, dtype: np.dtype) -> None:
        spans = [(node, used[0], used[-1] + 1) for node, used in enumerate(map(np.flatnonzero, blend)) if len(used)]
        # All patches have one length, that of a typical hat. A longer hat takes several.
        typical = math.ceil(np.median([stop - start for _, start, stop in spans]))
        self.length = fourier.fast_length(typical + 1 + axis.taps, last=True)
        width = self.length - axis.taps + 1
        patches = [(node, at) for node, start, stop in spans for at in range(start, stop, width)]
        self.nodes, starts = np.array(patches).T

        offsets = np.arange(self.length)
        pixels = starts[:, None] + offsets
        inside = (offsets < width) & (pixels < axis.extended)
        weights = blend[self.nodes[:, None], pixels * inside]
        self.cut = (_gather(pixels, weights * inside, axis.extended) @ axis.matrix()).astype(dtype)
        pixels -= axis.taps - 1
        self.paste = _gather(pixels, (pixels >= 0) & (pixels < axis.size), axis.size).T.tocsr().astype(dtype)
        self.cut_transpose = self.cut.T
        self.paste_transpose = self.paste.T


def _gather(pixels: NDArray, weights: NDArray, size: int) -> sp.csr_array:
    """Return the matrix whose row i takes ``weights.flat[i]`` times entry ``pixels.flat[i]``."""
    rows = np.flatnonzero(weights)
    return sp.csr_array((weights.flat[rows], (rows, pixels.flat[rows])), shape=(pixels.size, size), dtype=np.float64)


def _apply_last_axis_first(matrices: Sequence[sp.sparray], X: NDArray) -> NDArray:
    """Apply matrices that enlarge `X`, from the last axis on: a sparse product there needs a transposed copy."""
    for axis in range(-1, -len(matrices) - 1, -1):
        X = along(matrices[axis], X, axis)
    return X


def _hats(axis: Axis, nodes: NDArray) -> NDArray:
    """Return the weight of each node at each pixel of the extended signal."""
    pixels = np.arange(axis.extended) - axis.before
    return np.array([np.interp(pixels, nodes, unit) for unit in np.eye(len(nodes))])


def check_positions(positions: Iterable[ArrayLike] | None, grid: Shape, image_shape: Shape) -> tuple[NDArray, ...]:
    """Return the coordinates of the nodes along each axis: those given, or the centres of equal cells."""
    if positions is None:
        return tuple(
            (np.arange(count) + 0.5) * size / count - 0.5 for count, size in zip(grid, image_shape, strict=True)
        )
    positions = list(positions) if np.iterable(positions) else []
    if len(positions) != len(grid):
        raise ValueError(f"positions must hold one sequence of pixel coordinates for each of the {len(grid)} axes.")
    checked = tuple(check.finite("positions", nodes, real=True).astype(np.float64) for nodes in positions)
    for axis, (nodes, count) in enumerate(zip(checked, grid, strict=True)):
        if nodes.shape != (count,):
            raise ValueError(f"positions[{axis}] has shape {nodes.shape}, but psfs has {count} PSFs along that axis.")
        if np.any(np.diff(nodes) <= 0):
            raise ValueError(f"positions[{axis}] must be strictly increasing, not {nodes}.")
    return checked
