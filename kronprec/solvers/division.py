"""PCGLS with the exact preconditioner of a periodic blur: its one iteration is a division in Fourier's basis."""

import numpy as np
from numpy.typing import NDArray

from kronprec._util import fourier
from kronprec.preconditioners.transforms import CirculantPreconditioner
from kronprec.solvers.iteration import Distance, peaks
from kronprec.solvers.problem import InverseProblem
from kronprec.solvers.stopping import TINY


def division(problem: InverseProblem) -> "Division | None":
    """Return the state, if the preconditioner diagonalises this very problem."""
    P = problem.P
    if not isinstance(P, CirculantPreconditioner) or P.blur is None:
        return None
    same = P.blur is problem.N.K and (P.damp, P.target.penalty) == (problem.N.damp, problem.N.penalty)
    plain = problem.dtype.kind != "c" and problem.force is None
    if not (same and plain and problem.N.floor):
        return None
    H = P.blur.transfer_on(P.dimsd)
    # P does not invert what an FFT's rounding would swamp. Between the two transforms there is no such rounding.
    return Division(problem, H, P.weights.array if problem.N.is_damped else 1 / (np.abs(H) ** 2 + problem.N.floor))


class Division:
    """A `State` with two transforms in all: Parseval gives the norms from the spectra."""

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
        self.size = self._norm(self.S)
        self.reference = np.where(self.size > 0, self.size, 1.0)

    def step(self) -> None:
        D = self.S
        D *= self.weights
        D[np.isin(range(len(D)), self.active, invert=True)] = 0
        self.X += D
        D *= self.H
        self.R -= D
        np.multiply(self.H.conj(), self.R, out=self.S)
        self.S -= self.problem.N.damp**2 * self.X
        self.size = self._norm(self.S)

    def norms(self) -> NDArray:
        residuals = self._norm(self.R) * self.scale.ravel()
        return np.array([residuals, self.size / self.reference, np.zeros_like(residuals)])

    def distances(self, members: NDArray) -> list[Distance]:
        """One division leaves no error but the rounding, which N's condition number magnifies."""
        N = self.problem.N
        if N.is_damped:
            normals = self.size[members] / self.reference[members]
            return [Distance(normal * (1 + N.norm**2 / N.floor)) for normal in normals]
        return list(map(self._faintly_damped, members))

    def _faintly_damped(self, member: int) -> Distance:
        """Return the next step, and what the rounding of the two spectra does to x (Wedin, 1973)."""
        N = self.problem.N
        X = self.X[member].copy()
        step, size, residual = self._norm(np.array([self.S[member] * self.weights, X, self.R[member]]))
        rounding = np.finfo(np.float64).eps * N.norm * (size / N.damp + residual / N.floor)
        X.flat[0] = 0
        return Distance((step + rounding) / max(fourier.norm(X, N.dims), 1e-6 * size, TINY))

    def retire(self, finished: NDArray) -> None:
        self.active = self.active[~finished[self.active]]

    def solution(self) -> NDArray:
        dims = self.problem.N.dims
        return fourier.signal(self.X * self.scale, dims, dims).astype(self.problem.dtype, copy=False)

    def _norm(self, Z: NDArray) -> NDArray:
        return np.array([fourier.norm(member, self.problem.N.dims) for member in Z])
