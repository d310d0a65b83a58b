"""PCGLS with the exact preconditioner of a periodic blur: its one iteration is a division in Fourier's basis."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec._operator import flatten
from kronprec.blur import fourier
from kronprec.preconditioners.circulant import CirculantPreconditioner
from kronprec.solvers.problem import Problem


def is_diagonal(problem: Problem) -> bool:
    """Tell whether the preconditioner diagonalises this very problem, with no eigenvalue lost in rounding."""
    P = problem.P
    return (
        isinstance(P, CirculantPreconditioner)
        and P._diagonalized[0] is problem.K
        and (P.damp, P._L) == (problem.damp, problem.L)
        and problem.damp > 1e-6 * problem.K._gain
        and problem.dtype.kind != "c"
    )


class Division:
    """Stands in for `Recurrence`, with two transforms in all: Parseval gives the norms from the spectra."""

    def __init__(self, problem: Problem) -> None:
        P: Any = problem.P
        self.problem, self.H, self.weights = problem, P._diagonalized[1], P._weights.array
        count, peaks = len(problem.B), np.abs(flatten(problem.B)).max(axis=1).astype(np.float64)
        self.active, self.stalled = np.arange(count), np.zeros(count, bool)
        self.scale = np.where(peaks > 0, peaks, 1.0).reshape(-1, *[1] * len(problem.dims))
        self.R = fourier.spectrum(problem.B / self.scale, problem.dims)
        self.S = self.H.conj() * self.R
        self.X, self.reference = np.zeros_like(self.S), self._norm(self.S)
        self.reference[self.reference == 0] = 1

    def step(self) -> None:
        """Solve for the active right-hand sides."""
        rows = slice(None) if len(self.active) == len(self.X) else self.active
        D = self.weights * self.S[rows]
        self.X[rows] += D
        self.R[rows] -= self.H * D
        self.S = self.H.conj() * self.R - self.problem.damp**2 * self.X

    def norms(self) -> NDArray:
        """Return ``‖b − Kx‖``, the relative normal residual, and no doubt about it."""
        residuals = self._norm(self.R) * self.scale.ravel()
        return np.array([residuals, self._norm(self.S) / self.reference, np.zeros_like(residuals)])

    def retire(self, finished: NDArray) -> None:
        """Stop working on the right-hand sides that `finished` marks."""
        self.active = self.active[~finished[self.active]]

    def solution(self) -> NDArray:
        """Return a new array with the current x of every right-hand side."""
        dims = self.problem.dims
        return fourier.signal(self.X * self.scale, dims, dims).astype(self.problem.dtype, copy=False)

    def _norm(self, Z: NDArray) -> NDArray:
        pairs = Z.view(np.float64).reshape(len(Z), -1, 2 * Z.shape[-1])
        counts = fourier.multiplicities(self.problem.dims[-1]).repeat(2)
        return np.sqrt(np.einsum("bij,bij->bj", pairs, pairs) @ counts / math.prod(self.problem.dims))
