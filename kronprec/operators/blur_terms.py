"""The Kronecker structure of a blur, found from its PSF.

Along an axis, tap s of the PSF multiplies S_s, which is `size` consecutive rows of the extension matrix E. So
``K = Σ psf[s, t] · S_s ⊗ S_t``, and if ``RᵀR`` is the Gram matrix of each axis's S, the core of K in orthonormal bases
is ``R₁ · psf · R₂ᵀ``. A varying blur has one set of S for each node of its grid, with the rows of E weighted.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.memory import check_block, check_room
from kronprec.operators.boundary import Axis
from kronprec.operators.expansion import Expansion, Terms
from kronprec.operators.products import Matrix, along

#: Factors are stored sparse along an axis that is longer than this, and longer than this multiple of the PSF. Dense
#: ones multiply faster, but their memory grows with the square of the length.
_DENSE_SIZE = 1024
_DENSE_WIDTHS = 16
#: Finding a Gram matrix and its root takes about this many copies of it, and of the margins of the extension.
_GRAM_COPIES = 5
#: An entry of a sparse factor takes this many bytes.
_SPARSE_BYTES = 16
#: Building a sparse factor takes the room of this many more.
_SPARSE_WORK = 3
#: A Cholesky factor is trusted if its pivots lie within this ratio. The eigendecomposition is safer, and slower.
_PIVOT_RATIO = 1e-4
#: An eigenvalue of the Gram matrix below this share of the largest is rounding error.
_NULL_EIGENVALUE = 1e-13


def expand(kernel: NDArray, axes: Sequence[Axis], blends: Sequence[NDArray] | None = None) -> Expansion:
    """Return the expansion of a blur. With `blends`, each axis of `kernel` runs over the nodes and then the taps."""
    shifts = [Shifts(axis, blends[index] if blends else None) for index, axis in enumerate(axes)]
    core = kernel.astype(np.float64, copy=False)
    for index, basis in enumerate(shifts):
        core = along(basis.root, core, index)
    return Expansion(core, [basis.matrices for basis in shifts])


def axis_blurs(terms: Terms, count: int, axes: Sequence[Axis]) -> list[NDArray]:
    """Return the dense factors that the first `count` terms of a PSF give its blur: a stack of them for each axis."""
    kernels = [vectors[:count] for vectors in terms.vectors]
    kernels[0] = terms.weights[:count, None] * kernels[0]
    return [axis.fold(axis.toeplitz(taps[:, ::-1]).copy(), -1) for axis, taps in zip(axes, kernels, strict=True)]


class Shifts:
    """An orthonormal basis of the span of one axis's matrices S; `blend` holds a row of weights for each node."""

    def __init__(self, axis: Axis, blend: NDArray | None) -> None:
        self.axis = axis
        self.blend = blend
        if blend is None and axis.boundary in ("zero", "unknown"):
            # The S do not overlap, so R is diagonal: the roots of their numbers of entries.
            lost = np.abs(np.arange(axis.taps) - axis.after) * (axis.boundary == "zero")
            self.root = np.sqrt(axis.size - lost)
        else:
            order = axis.taps * (1 if blend is None else len(blend))
            size = 8 * _GRAM_COPIES * (order**2 + axis.extended * axis.taps)
            check_room(f"The Gram matrix of {order} shifts of {axis.size} pixels", size, "crop the PSF")
            self.root = _square_root(self._gram())

    def _gram(self) -> NDArray:
        """Return ``⟨S_s, S_s'⟩``, which is the sum of `size` entries down a diagonal of ``E Eᵀ``."""
        axis = self.axis
        taps = self.axis.taps
        E = self.axis.matrix()
        if self.blend is not None:
            E = sp.vstack([E.multiply(weights[:, None]) for weights in self.blend], format="csr")
        products = (E @ E.T).tocoo()
        node, row = np.divmod(products.row, axis.extended)
        other, column = np.divmod(products.col, axis.extended)
        # An entry counts for a run of offsets along one diagonal of the Gram matrix: mark both ends, then accumulate.
        lag = column - row
        first = np.maximum(np.maximum(row - axis.size + 1, 0), -lag)
        stop = np.minimum(np.minimum(row + 1, taps), taps - lag)
        nodes = E.shape[0] // axis.extended
        counts = first < stop
        gram = np.zeros((nodes, taps + 1, nodes, taps + 1))
        for offset, sign in (first, 1), (stop, -1):
            where = tuple(index[counts] for index in (node, offset, other, offset + lag))
            np.add.at(gram, where, sign * products.data[counts])
        for offset in range(1, taps):
            gram[:, offset, :, 1:] += gram[:, offset - 1, :, :-1]
        return gram[:, -2::-1, :, -2::-1].reshape(nodes * taps, -1)  # A convolution meets its taps in reverse.

    def matrices(self, coordinates: NDArray) -> list[Matrix]:
        """Return the one-dimensional blur that has each row of coordinates."""
        axis = self.axis
        R = self.root
        if R.ndim == 1:
            taps = coordinates / R
        elif R.shape[0] == R.shape[1]:
            taps = np.linalg.solve(R, coordinates.T).T
        else:  # The rows of a root that is not square are orthogonal.
            taps = coordinates / np.sum(R**2, axis=1) @ R
        taps = taps.reshape(len(taps), -1, axis.taps)[..., ::-1]
        if axis.size > max(_DENSE_SIZE, _DENSE_WIDTHS * axis.taps):
            size = _SPARSE_BYTES * (len(taps) + _SPARSE_WORK) * axis.size * axis.taps
            check_room(f"Holding {len(taps)} sparse factors", size, "ask for fewer terms")
            return self._sparse(taps)
        check_block(f"{len(taps)} factors", len(taps) * axis.size * axis.extended, "ask for fewer terms")
        return self._dense(taps)

    def _dense(self, taps: NDArray) -> list[Matrix]:
        axis = self.axis
        toeplitz = self.axis.toeplitz(taps)
        if self.blend is not None:
            valid = np.einsum("tgij,gj->tij", toeplitz, self.blend)
        else:  # Folding writes only where there are margins to fold.
            valid = toeplitz[:, 0] if axis.boundary in ("zero", "unknown") else toeplitz[:, 0].copy()
        return list(np.array(axis.fold(valid, -1), order="C"))

    def _sparse(self, taps: NDArray) -> list[Matrix]:
        axis = self.axis
        E = self.axis.matrix()
        blend = np.ones((1, axis.extended)) if self.blend is None else self.blend
        shape = (axis.size, axis.extended)
        return [sp.dia_array((term.T @ blend, np.arange(axis.taps)), shape=shape).tocsr() @ E for term in taps]


def _square_root(gram: NDArray) -> NDArray:
    """Return R with ``RᵀR = gram`` and independent rows; there are fewer rows when the PSF outgrows the image."""
    try:
        R = np.linalg.cholesky(gram, upper=True)
        if R.diagonal().min() > _PIVOT_RATIO * R.diagonal().max():
            return R
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(gram)
    kept = values > _NULL_EIGENVALUE * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept])).T
