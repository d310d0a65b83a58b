"""PCGLS with the exact preconditioner of a periodic blur: its one iteration is a division in the Fourier basis."""

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec.preconditioners.transforms import CirculantPreconditioner
from kronprec.solvers.iteration import KnownError, peaks
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.stopping import FLAT, TINY


def division(problem: InverseProblem) -> "Division | None":
    """Return the state, if the preconditioner diagonalises this very problem."""
    P = problem.P
    if not isinstance(P, CirculantPreconditioner) or P.blur is None:
        return None
    same = P.blur is problem.N.K and (P.damp, P.target.penalty) == (problem.N.damp, problem.N.penalty)
    plain = problem.dtype.kind != "c" and problem.normal_rhs is None
    if not (same and plain and problem.N.floor):
        return None
    H = P.blur.transfer_on(P.dimsd)
    # P does not invert what an FFT's rounding would swamp. Between the two transforms there is no such rounding.
    weights = P.gains.array if problem.N.is_damped else 1 / (np.abs(H) ** 2 + problem.N.floor)
    return Division(problem, H, weights)


class Division:
    """A `State` with two transforms in all: Parseval's identity gives the norms from the spectra."""

    def __init__(self, problem: InverseProblem, H: NDArray, weights: NDArray) -> None:
        self.problem = problem
        self.H = H
        self.weights = weights
        self.active = np.arange(len(problem.B))
        self.stalled = np.zeros(len(problem.B), bool)
        self.scale = peaks(problem).reshape(-1, *[1] * len(problem.N.dims))
        self.R = fourier.spectrum(problem.B / self.scale, problem.N.dims)
        self.S = self.H.conj() * self.R
        self.X = np.zeros_like(self.S)
        self.s_norm = self._norm(self.S)
        self.rhs_norm = np.where(self.s_norm > 0, self.s_norm, 1.0)

    def step(self) -> None:
        D = self.S
        D *= self.weights
        D[np.isin(range(len(D)), self.active, invert=True)] = 0
        self.X += D
        D *= self.H
        self.R -= D
        np.multiply(self.H.conj(), self.R, out=self.S)
        self.S -= self.problem.N.damp**2 * self.X
        self.s_norm = self._norm(self.S)

    def norms(self) -> NDArray:
        residuals = self._norm(self.R) * self.scale.ravel()
        return np.array([residuals, self.s_norm / self.rhs_norm, np.zeros_like(residuals)])

    def errors(self, members: NDArray) -> list[KnownError]:
        """One division leaves no error but the rounding, which N's condition number magnifies."""
        N = self.problem.N
        if N.is_damped:
            normals = self.s_norm[members] / self.rhs_norm[members]
            return [KnownError(normal * (1 + N.norm**2 / N.floor)) for normal in normals]
        return list(map(self._error_at_tiny_damp, members))

    def _error_at_tiny_damp(self, member: int) -> KnownError:
        """Return the next step, and what the rounding of the two spectra does to x (Wedin, 1973)."""
        N = self.problem.N
        X = self.X[member].copy()
        step, size, residual = self._norm(np.array([self.S[member] * self.weights, X, self.R[member]]))
        rounding = np.finfo(np.float64).eps * N.norm * (size / N.damp + residual / N.floor)
        X.flat[0] = 0
        return KnownError((step + rounding) / max(fourier.norm(X, N.dims), FLAT * size, TINY))

    def retire(self, finished: NDArray) -> None:
        self.active = self.active[~finished[self.active]]

    def solution(self) -> NDArray:
        dims = self.problem.N.dims
        return fourier.signal(self.X * self.scale, dims, dims).astype(self.problem.dtype, copy=False)

    def _norm(self, Z: NDArray) -> NDArray:
        return np.array([fourier.norm(member, self.problem.N.dims) for member in Z])
