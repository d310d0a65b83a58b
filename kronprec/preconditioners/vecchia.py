"""A sparse inverse Cholesky factor of the covariance of scattered measurements, by Vecchia's approximation.

Row i of the factor is the error of predicting measurement i from a few of those before it, over its deviation. If the
coarse ones come first, the nearest few screen the others off, so that these errors are nearly white.

A. V. Vecchia, J. R. Stat. Soc. B 50, 1988; J. Guinness, Technometrics 60, 2018.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.spatial import KDTree

from kronprec.preconditioners.inverse_factors import InverseFactor

#: Gives the covariances of the measurements at two arrays of indices, which broadcast against each other.
Entries = Callable[[NDArray, NDArray], NDArray]

#: The neighbours are searched for in levels, each of which adds this share to the measurements before it. Those of one
#: level do not predict each other. So smaller levels predict better, and take more searches.
_GROWTH = 0.4
#: The small blocks are solved in batches of this many entries, which stay in the cache.
_BATCH_ENTRIES = 2**16
#: Their diagonals are raised by this share, as neighbours with no noise may determine each other.
_SHIFT = 1e-11
_GOLDEN = (math.sqrt(5) - 1) / 2


class SparseInverseFactor(InverseFactor):
    """F, with ``F G Fᴴ ≈ I``, for the covariance G of measurements at these positions."""

    unit_diagonal = True

    def __init__(self, entries: Entries, positions: NDArray, neighbours: int) -> None:
        count = len(positions)
        order = _coarse_to_fine(positions)
        levels = []
        self.log_det = 0.0
        start = 0
        while start < count:
            stop = min(start + math.ceil(_GROWTH * start or 1), count)
            sets = order[start:stop, None]
            if start:
                earlier = KDTree(positions[order[:start]], compact_nodes=False, balanced_tree=False)
                _, nearest = earlier.query(positions[order[start:stop]], range(1, 1 + min(neighbours, start)))
                sets = np.hstack([order[nearest], sets])
            batches = np.array_split(sets, math.ceil(sets.size * sets.shape[1] / _BATCH_ENTRIES))
            rows = np.vstack([_prediction_errors(entries, batch) for batch in batches])
            self.log_det += 2 * float(np.log(rows[:, -1].real).sum())
            starts = sets.shape[1] * np.arange(len(sets) + 1)
            levels.append(sp.csr_array((rows.ravel(), sets.ravel(), starts), (len(sets), count)))
            start = stop
        self._F = sp.vstack(levels, format="csr")
        self._adjoint = self._F.T.conj(copy=False)
        self.nbytes = self._F.data.nbytes + self._F.indices.nbytes

    def apply(self, rows: NDArray, adjoint: bool = False) -> NDArray:
        return ((self._adjoint if adjoint else self._F) @ rows.T).T


def _coarse_to_fine(positions: NDArray) -> NDArray:
    """Return an order in which every leading part is spread evenly: golden-ratio steps along the leaves of a tree."""
    along_leaves = KDTree(positions, leafsize=1, compact_nodes=False).indices
    return along_leaves[np.argsort(np.arange(len(positions)) * _GOLDEN % 1)]


def _prediction_errors(entries: Entries, sets: NDArray) -> NDArray:
    """Return the weights of the standardised error of predicting each set's last member from its others."""
    blocks = entries(sets[:, :, None], sets[:, None, :])
    diagonals = np.einsum("sii->si", blocks)
    variances = np.where(diagonals.real > 0, diagonals.real, 1.0)
    diagonals[...] = (1 + _SHIFT) * variances
    last = np.eye(sets.shape[1])[:, -1:]
    columns = np.linalg.solve(blocks, last)[..., 0]
    # A block that is not definite predicts nothing.
    is_definite = columns[:, -1:].real * variances[:, -1:] > 0.5
    columns = np.where(is_definite, columns, last.T / variances[:, -1:])
    return columns.conj() / np.sqrt(columns[:, -1:].real)
