"""The exact inverse of a two-term equation with one long, sparse axis: a sparse solve for each line of the other."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import linalg

from kronprec._util.factors import SparseLU
from kronprec._util.memory import fits
from kronprec.operators.products import Term, by_axis, dense
from kronprec.preconditioners.banded import is_planar, narrowest
from kronprec.structure.probes import LONGEST_AXIS


class ShiftedSolves:
    """``A X Bᵀ + C X Dᵀ = Y``, where only B and D are made triangular, as ``B = Q S Zᴴ`` and ``D = Q T Zᴴ``.

    Column j of ``X Z̄`` then takes a solve with ``S_jj A + T_jj C``, once the later columns are known.
    """

    how = "exact, by QZ on the short axis and SuperLU along the long one"

    @classmethod
    def of(cls, terms: Sequence[Term]) -> Self | None:
        """Return it, if K is such an equation and the factors fit in memory."""
        if len(terms) != 2 or len(terms[0]) != 2:
            return None
        axis = int(np.argmax([A.shape[0] for A in terms[0]]))
        long, short = by_axis(terms)[:: 1 - 2 * axis]
        if short[0].shape[0] > LONGEST_AXIS or not all(map(sp.issparse, long)):
            return None
        A, C = (M / (abs(M).max() or 1) for M in long)
        sample = A + 1j / np.e * C
        size = sample.shape[0]
        if not is_planar(narrowest(sample, (size,))[0], size) or not fits(short[0].shape[0] * SparseLU(sample).nbytes):
            return None
        return cls(long, short, axis)

    def __init__(self, long: Term, short: Term, axis: int) -> None:
        self.dtype = np.result_type(*(A.dtype for A in (*long, *short)))
        self.axis = axis
        self.A, self.C = long
        self.S, self.T, self.Q, self.Z = linalg.qz(*map(dense, short), output="complex", check_finite=False)
        shifts = zip(self.S.diagonal(), self.T.diagonal(), strict=True)
        self.factors = [SparseLU(s * self.A + t * self.C) for s, t in shifts]
        self.nbytes = sum(each.nbytes for each in self.factors)

    def solve(self, X: NDArray, adjoint: bool) -> NDArray:
        """Apply K⁻¹ or its adjoint to a stack, which is real unless K is complex."""
        A, C, S, T = (M.conj().T if adjoint else M for M in (self.A, self.C, self.S, self.T))
        first = self.Z if adjoint else self.Q
        last = self.Q if adjoint else self.Z
        short_axis = 2 - self.axis
        Y = np.tensordot(first.conj().T, X, (1, short_axis))
        lines = np.zeros_like(Y)
        for j in range(len(Y)) if adjoint else reversed(range(len(Y))):
            known = np.tensordot(S[j], lines, 1) @ A.T + np.tensordot(T[j], lines, 1) @ C.T
            lines[j] = self.factors[j].solve(Y[j] - known, adjoint)
        solved = np.moveaxis(np.tensordot(last, lines, 1), 0, short_axis)
        return solved if self.dtype.kind == "c" else solved.real
