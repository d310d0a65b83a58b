"""The preconditioners M for the covariance G of some measurements. They act on rows, and return new ones."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.factors import cholesky


class InverseFactor(ABC):
    """A square F, with ``M = FᴴF`` close to G⁻¹."""

    #: ``log det M``.
    log_det: float
    #: Whether ``F G Fᴴ`` has ones on its diagonal.
    unit_diagonal: bool
    nbytes: int

    @abstractmethod
    def apply(self, rows: NDArray, adjoint: bool = False) -> NDArray:
        """Multiply each row by F or by Fᴴ."""

    def precondition(self, rows: NDArray) -> NDArray:
        return self.apply(self.apply(rows), adjoint=True)


class Unfactored(InverseFactor):
    """The identity."""

    log_det = 0.0
    unit_diagonal = False
    nbytes = 0

    def apply(self, rows: NDArray, adjoint: bool = False) -> NDArray:
        return rows.copy()


class DenseInverseFactor(InverseFactor):
    """The inverse of G's Cholesky factor."""

    unit_diagonal = True

    def __init__(self, G: NDArray) -> None:
        #: If G is not, its diagonal is raised, which leaves a preconditioner.
        self.is_definite = True
        try:
            self._lower = np.linalg.cholesky(G)
        except np.linalg.LinAlgError:
            self.is_definite = False
            self._lower = cholesky(G)
        self.log_det = -2 * float(np.log(self._lower.diagonal().real).sum())
        self.nbytes = self._lower.nbytes

    def apply(self, rows: NDArray, adjoint: bool = False) -> NDArray:
        if adjoint:  # LAPACK takes the transpose of a factor in C order as it is.
            return linalg.solve_triangular(self._lower.T, rows.T.conj(), check_finite=False).T.conj()
        return linalg.solve_triangular(self._lower, rows.T, lower=True, check_finite=False).T


class NodalInverse:
    """For more points than nodes. With K as averages, let D be KᴴK lumped on its diagonal, and ``U = K D^-½``.

    Then UUᴴ nearly projects on the smooth part of K's range, where G is about that of measurements on the nodes with
    the weights D. On the rest it is about damp². So with the nodes' own M₁,

        M = (I − UUᴴ)² / damp² + U M₁ Uᴴ = I / damp² + U ((UᴴU − 2I) / damp² + M₁) Uᴴ.

    The second form passes over the points twice, and not four times.
    """

    def __init__(self, U: sp.csr_array, damp: float, nodes: InverseFactor) -> None:
        self._U = U
        self._adjoint = U.T
        self._stencil = sp.csr_array(U.T @ U - 2 * sp.eye_array(U.shape[1])) / damp**2
        self._damp = damp
        self._nodes = nodes
        self.nbytes = nodes.nbytes + 2 * (U.data.nbytes + self._stencil.data.nbytes)

    def precondition(self, rows: NDArray) -> NDArray:
        on_nodes = self._adjoint @ rows.T
        on_nodes = self._stencil @ on_nodes + self._nodes.precondition(on_nodes.T).T
        return rows / self._damp**2 + (self._U @ on_nodes).T
