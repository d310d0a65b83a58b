"""A normal operator that commutes with cyclic shifts along some axes is one small matrix for each frequency there.

With all axes, that is one number: the symbol of a sampled spectrum, or of a complex periodic blur.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from kronprec._util.checks import Shape
from kronprec._util.threads import norm, workers
from kronprec.operators.base import Precisions, by_parts
from kronprec.preconditioners.base import Choice, Choose, ComplexPreconditioner, reciprocal
from kronprec.preconditioners.deferred import deferred, iterations_for
from kronprec.structure.normal import Normal

#: The most entries in all the matrices, which is 256 MiB.
_MOST_ENTRIES = 2**24


def frequencies(N: Normal, n_rhs: int, choose: Choose) -> Choice:
    """The rule, for a K in which no other structure was seen. It takes one product with KᴴK for each axis."""
    if N.data.parts or N.native:
        return None
    probe = N.data.reader.probe(N.K)
    x, image = probe.x.reshape(1, *N.dims), probe.size * probe.back.reshape(1, *N.dims)
    axes = [
        axis
        for axis in range(1, x.ndim)
        if x.shape[axis] > 1
        and norm(N.data_product(np.roll(x, 1, axis)) - np.roll(image, 1, axis)) <= probe.tolerance * norm(image)
    ]
    size = math.prod(length for axis, length in enumerate(x.shape) if axis not in axes)
    if not axes or size * x.size > _MOST_ENTRIES:
        return None
    if N.penalty.name == "custom":  # L must commute with them too, but for its edges.
        moved, expected = N.penalty.gram(np.roll(x, 1, axes)), np.roll(N.penalty.gram(x), 1, axes)
        if np.mean(np.abs(moved - expected) > probe.tolerance * np.abs(expected).max()) > 0.5:
            return None
    reason = "KᴴK commutes with shifts" + (f" along axes {tuple(axis - 1 for axis in axes)}" if size > 1 else "")
    cost = size + iterations_for(4 * size**2 * x.size, N)
    return deferred(lambda N: FrequencyPreconditioner.of(N, tuple(axes)), reason, cost, n_rhs)


class FrequencyPreconditioner(ComplexPreconditioner):
    """``P = Fᴴ · blockdiag(C⁻ᴴ) · F``, where F transforms the `axes` of a stack and C Cᴴ is N at one frequency."""

    def _build(self, N: Normal, axes: Shape) -> None:
        self._describe(N)
        self.axes, self.real = axes, N.K.dtype.kind != "c" and N.penalty.dtype.kind != "c"
        self.dtype = self.dtype if self.real else np.result_type(self.dtype, np.complex64)
        short = [length for axis, length in enumerate(N.dims, start=1) if axis not in axes]
        middle, columns = [N.dims[axis - 1] // 2 for axis in axes], []
        # L is periodic only away from the edges, so each impulse stands in the middle.
        for place in np.ndindex(*short):
            impulse = np.zeros((1, *N.dims))
            np.moveaxis(impulse, axes, range(len(axes)))[*middle, 0, *place] = 1
            columns.append(self._analyze(np.roll(N.product(impulse), np.negative(middle), axes)))
        blocks = np.concatenate(columns, axis=-1).astype(np.complex128)
        blocks = (blocks + blocks.conj().mT) / 2
        if len(columns) == 1:
            self.roots = Precisions(np.sqrt(reciprocal(blocks.real)))
            return
        # K and L may share a null vector. The FFT rounds each row's entries to its peak over all frequencies.
        peaks = np.abs(blocks.diagonal(axis1=-2, axis2=-1)).reshape(-1, len(columns)).max(axis=0)
        blocks += np.diag(10 * np.finfo(N.K.dtype).eps * len(columns) * np.where(peaks > 0, peaks, peaks.max()))
        try:
            roots = np.linalg.inv(np.linalg.cholesky(blocks)).conj().mT
        except np.linalg.LinAlgError:  # L is not quite periodic.
            values, vectors = np.linalg.eigh(blocks)
            roots = vectors * np.sqrt(reciprocal(np.abs(values)))[..., None, :]
        self.roots = Precisions(np.ascontiguousarray(roots))

    def _analyze(self, X: NDArray) -> NDArray:
        """Return the spectra with the frequencies first, then the other axes as one, and then the stack's."""
        Z = (fft.rfftn if self.real else fft.fftn)(X, axes=self.axes, workers=workers(X.size))
        Z = np.moveaxis(Z, (*self.axes, 0), (*range(len(self.axes)), -1))
        return Z.reshape(*Z.shape[: len(self.axes)], -1, len(X))

    def _filter(self, X: NDArray, *adjoints: bool) -> NDArray:
        if self.real and X.dtype.kind == "c":
            return by_parts(lambda part: self._filter(part, *adjoints), X)
        Z = self._analyze(X)
        for adjoint in adjoints:
            W = self.roots[Z.dtype]
            Z = W * Z if W.shape[-1] == 1 else (W.mT @ Z.conj()).conj() if adjoint else W @ Z
        short = [length for axis, length in enumerate(self.dims, start=1) if axis not in self.axes]
        Z = np.moveaxis(Z.reshape(*Z.shape[:-2], *short, len(X)), (*range(len(self.axes)), -1), (*self.axes, 0))
        lengths = [self.dims[axis - 1] for axis in self.axes]
        return (fft.irfftn if self.real else fft.ifftn)(Z, lengths, self.axes, workers=workers(X.size))

    def _forward(self, X: NDArray) -> NDArray:
        return self._filter(X, False)

    def _backward(self, Y: NDArray) -> NDArray:
        return self._filter(Y, True)

    def precondition(self, S: NDArray) -> NDArray:
        return self._filter(S, True, False)

    def _details(self) -> str:
        size = self.roots.array.shape[-1]
        return "a symbol" if size == 1 else f"a matrix of order {size} for each frequency"
