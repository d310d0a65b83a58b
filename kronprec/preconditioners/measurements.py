"""The covariance ``G = K C Kᴴ + damp²`` of the weighted measurements, and ever better preconditioners for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from kronprec._util.memory import BLOCK_LIMIT, fits
from kronprec._util.scaling import scaled
from kronprec.operators.base import Operator, as_operator, flatten
from kronprec.operators.products import Matrix, dense, total
from kronprec.preconditioners.inverse_factors import DenseInverseFactor, InverseFactor, NodalInverse, Unfactored
from kronprec.preconditioners.setup_cost import flops_per_iteration
from kronprec.preconditioners.vecchia import SparseInverseFactor
from kronprec.structure.covariance_operator import CovarianceOperator
from kronprec.structure.normal import Normal
from kronprec.structure.sampling import Sampling

#: Looking up one number takes as long as so many dense operations.
_LOOKUP_FLOPS = 100
#: G is formed in batches of about this many numbers.
_BATCH_ENTRIES = 2**19
#: Forming and factoring G hold this many copies of it.
_COPIES = 3
#: The neighbours in Vecchia's factors. The first is the fastest for most kernels, and the second is for smooth ones.
_NEIGHBOURS = (14, 40)
#: For each entry of a row's small block, the search and the solve take as long as so many dense operations.
_BLOCK_FLOPS = 900
#: The set-up holds so many bytes for each entry of the factor.
_SPARSE_BYTES = 64
#: The time that CG usually takes with that factor, in plain iterations.
_VECCHIA_ITERATIONS = 60
#: In a volume so few neighbours screen off little. It takes this times as long, for each unit of √measurements.
_VOLUME_SHARE = 0.025
#: Likewise with that for the nodes, whose steps take longer.
_NODAL_ITERATIONS = 120
#: Plain CG usually takes this many iterations for each unit of the root of the bound on G's condition number.
_ITERATIONS_PER_ROOT = 3


class Option(NamedTuple):
    """One preconditioner for G. Its times are in plain iterations."""

    name: str
    build: Callable[[], InverseFactor | NodalInverse]
    setup: float
    #: What a solve with it is expected to take.
    solve: float


@dataclass(frozen=True, eq=False)
class Measurements:
    """The rows of an operator whose weights are positive, each times its weight's root, under a prior covariance."""

    #: The user's operator and damp.
    N: Normal
    weights: NDArray | None
    covariance: CovarianceOperator

    @cached_property
    def rows(self) -> NDArray:
        """Their flat indices in the data."""
        return np.arange(self.N.K.shape[0]) if self.weights is None else np.flatnonzero(self.weights)

    @cached_property
    def roots(self) -> NDArray:
        return np.ones(len(self.rows)) if self.weights is None else np.sqrt(self.weights.ravel()[self.rows])

    @cached_property
    def sampling(self) -> Sampling | None:
        """K's entries, if it samples the image and C's entries are known too."""
        return None if self.covariance.opaque else Sampling.find(self.N.K, self.covariance.dims, self.rows, self.roots)

    @cached_property
    def K(self) -> Operator:
        if self.sampling:
            return as_operator(self.sampling.matrix)
        count = len(self.rows)
        selection = sp.csr_array((self.roots, self.rows, np.arange(count + 1)), (count, self.N.K.shape[0]))
        return as_operator(selection).dot(self.N.K)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.N.K.dtype, self.covariance.C.dtype, np.float64)

    @property
    def condition(self) -> float:
        """About a bound on G's condition number."""
        return 1 + self.covariance.norm * (self.K.norm / self.N.damp) ** 2 if self.N.damp else math.inf

    def weighted(self, B: NDArray) -> NDArray:
        """Return the weighted measurements of a stack of data, as rows."""
        return flatten(B)[:, self.rows] * self.roots

    def signal_product(self, Y: NDArray) -> NDArray:
        """Return ``K C Kᴴ`` times each row."""
        return self.K.apply_flat(self.covariance.C.apply_flat(self.K.apply_flat(Y, adjoint=True)))

    def signal_diagonal(self) -> NDArray | None:
        """Return the diagonal of ``K C Kᴴ``, if its entries are known."""
        everyone = np.arange(len(self.rows))
        return self._signal_entries(everyone, everyone).real if self.sampling else None

    def signal_matrix(self) -> NDArray:
        """Return ``K C Kᴴ``, by the cheapest route."""
        count = len(self.rows)
        lines = self._lines
        if lines:
            # Each row is a Kronecker product, so a term's part is the entrywise product of those of its factors.
            parts = (map(_sandwiched, lines, term) for term in self.covariance.terms)
            return total(reduce(np.multiply, each) for each in parts).astype(self.dtype, copy=False)
        S = np.empty((count, count), self.dtype)
        everyone = np.arange(count)
        by_lookups = self._entry_flops * count < self.iteration_flops
        step = 1 + _BATCH_ENTRIES // (count if by_lookups else max(self.K.shape))
        for start in range(0, count, step):
            some = everyone[start : start + step]
            if by_lookups:
                S[some] = self._signal_entries(some[:, None], everyone)
            else:
                S[some] = self.signal_product(np.eye(len(some), count, start, self.dtype)).conj()
        return S

    @cached_property
    def _lines(self) -> list[sp.csr_array] | None:
        """K's rows as Kronecker products, if they are such and C has only terms with one factor for each axis."""
        C = self.covariance
        if not self.sampling or C.kernel is not None or any(len(term) != len(C.dims) for term in C.terms):
            return None
        if any(F.shape[0] != size for term in C.terms for F, size in zip(term, C.dims, strict=True)):
            return None
        return self.sampling.by_axis()

    def _signal_entries(self, rows: NDArray, columns: NDArray) -> NDArray:
        assert self.sampling
        pairs = list(zip(self.sampling.nodes.T, self.sampling.shares.T, strict=True))

        def with_node(nodes: NDArray) -> NDArray:
            parts = (
                self.covariance.entries(nodes, others[columns]) * shares[columns].conj() for others, shares in pairs
            )
            return total(parts)

        return total(shares[rows] * with_node(nodes[rows]) for nodes, shares in pairs)

    def _entries(self, rows: NDArray, columns: NDArray) -> NDArray:
        return self._signal_entries(rows, columns) + self.N.damp**2 * (rows == columns)

    # The preconditioners, and their costs.

    @cached_property
    def options(self) -> list[Option]:
        """Those that fit in memory, from the weakest to the best. The first is none."""
        count = len(self.rows)
        found = [Option("none", Unfactored, 0.0, _ITERATIONS_PER_ROOT * math.sqrt(self.condition))]
        found += self._nodal_option()
        for neighbours in _NEIGHBOURS:
            setup = _vecchia_flops(count, neighbours, self._entry_flops) / self.iteration_flops
            if setup < self.factor_cost and fits(_SPARSE_BYTES * count * neighbours):
                found.append(Option("Vecchia", partial(self.vecchia, neighbours), setup, self._vecchia_iterations))
        if self.factor_cost < math.inf:
            found.append(Option("Cholesky", lambda: self.cholesky, self.factor_cost, 1.0))
        return found

    @property
    def _vecchia_iterations(self) -> float:
        is_volume = sum(size > 1 for size in self.covariance.dims) > 2
        return _VECCHIA_ITERATIONS * max(is_volume * _VOLUME_SHARE * math.sqrt(len(self.rows)), 1)

    @cached_property
    def factor_cost(self) -> float:
        """The iterations that forming and factoring G take, which are infinite if it does not fit."""
        count = len(self.rows)
        size = self.dtype.itemsize * count**2
        if size > BLOCK_LIMIT or not fits(_COPIES * size):
            return math.inf
        entry_flops = _LOOKUP_FLOPS * self.covariance.lookups if self._lines else self._entry_flops
        forming = min(count**2 * entry_flops / self.iteration_flops, count)
        return forming + count**3 / 2 / self.iteration_flops

    @property
    def _entry_flops(self) -> float:
        if not self.sampling:
            return math.inf
        return _LOOKUP_FLOPS * (self.covariance.lookups + 1) * self.sampling.nodes.shape[1] ** 2

    @cached_property
    def iteration_flops(self) -> float:
        return self.covariance.flops + flops_per_iteration(self.N)

    @cached_property
    def cholesky(self) -> DenseInverseFactor:
        G = self.signal_matrix()
        np.einsum("ii->i", G)[...] += self.N.damp**2
        return DenseInverseFactor(G)

    def _nodal(self, averages: sp.csr_array) -> NodalInverse:
        identity = Normal.read(sp.eye_array(averages.shape[1], format="csr"), self.N.damp, "identity")
        nodes = Measurements(identity, averages.T @ averages.sum(axis=1), self.covariance)
        return NodalInverse(scaled(averages[:, nodes.rows], None, 1 / nodes.roots), self.N.damp, nodes.vecchia())

    def _nodal_option(self) -> list[Option]:
        """Return that of `NodalInverse`, if K takes more averages than it reads nodes."""
        if not (self.sampling and self.N.damp):
            return []
        nodes = int(np.count_nonzero(np.bincount(self.sampling.nodes.ravel())))
        averages = self.sampling.as_averages() if len(self.rows) > nodes else None
        if averages is None:
            return []
        setup = _vecchia_flops(nodes, _NEIGHBOURS[0], _LOOKUP_FLOPS * self.covariance.lookups) / self.iteration_flops
        return [Option("Vecchia on the nodes", partial(self._nodal, averages), setup, _NODAL_ITERATIONS)]

    def vecchia(self, neighbours: int = _NEIGHBOURS[0]) -> SparseInverseFactor:
        assert self.sampling
        return SparseInverseFactor(self._entries, self.sampling.positions(self.covariance.coordinates()), neighbours)


def _vecchia_flops(count: int, neighbours: int, entry_flops: float) -> float:
    return count * (neighbours + 1) ** 2 * (entry_flops + _BLOCK_FLOPS)


def _sandwiched(H: sp.csr_array, F: Matrix) -> NDArray:
    """Return ``H F Hᴴ``."""
    return (H.conj() @ dense(H @ F).T).T
