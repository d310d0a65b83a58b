"""The peers, each run only until it is as close to the converged solution as we are."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg as spla
from numpy.typing import NDArray

import kronprec as kp
from benchmarks import expert
from benchmarks.cases import Case
from benchmarks.harness import distance, timed

#: A number of iterations, and the call that builds everything and takes that many.
Contestant = tuple[int, Callable[[], Any]]
_LIMIT = 20_000


class Finish:
    """The converged solution of a case, and the distance from it of our answer `x`, which each peer must match."""

    def __init__(self, case: Case, damp: float, x: NDArray) -> None:
        self.case, self.damp = case, damp
        self.solution = kp.solve(case.blur(), case.b, damp, rtol=1e-11, maxiter=_LIMIT).x
        # An exact preconditioner lands on the solution itself. No peer is asked to match rounding error.
        self.allowed = max(distance(x, self.solution), 1e-8)

    def reached(self, x: NDArray) -> bool:
        return distance(x, self.solution) <= self.allowed

    def expert(self, shift: float = 0.0) -> Contestant:
        """Return the expert's circulant CG."""
        iterates = itertools.islice(expert.iterates(self.case, self.damp, shift), _LIMIT)
        return self._expert(shift, next((count for count, x in enumerate(iterates, 1) if self.reached(x)), _LIMIT))

    def clocked(self, shift: float | None, patience: float) -> tuple[float, Contestant]:
        """Return the seconds of the expert's CG, or with no shift of plain CG, which is let off after `patience`."""
        iterates, seconds, count = expert.iterates(self.case, self.damp, shift), 0.0, 0
        while seconds < patience:
            step, x = timed(next, iterates)
            seconds, count = seconds + step, count + 1
            if self.reached(x):
                break
        return seconds, self._expert(shift, count)

    def _expert(self, shift: float | None, count: int) -> Contestant:
        return count, lambda: next(itertools.islice(expert.iterates(self.case, self.damp, shift), count - 1, None))

    @cached_property
    def plain(self) -> Contestant:
        """Our `pcgls` with no preconditioner."""
        count = 0

        def solve(callback: Callable[[NDArray], None] | None, maxiter: int) -> None:
            with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
                kp.pcgls(self.case.blur(), self.case.b, damp=self.damp, rtol=0, maxiter=maxiter, callback=callback)

        def watch(x: NDArray) -> None:
            nonlocal count
            count += 1
            if self.reached(x):
                raise StopIteration

        with contextlib.suppress(StopIteration):
            solve(watch, _LIMIT)
        return count, lambda: solve(None, count)

    def pylops(self) -> Contestant:
        """Return PyLops' convolution under SciPy's `lsqr`.

        LSQR has the iterates of CGLS but shows none, so the count is that of CGLS.
        """
        case = self.case
        if distance(convolution(case) @ case.truth, case.blur() @ case.truth) > 1e-12:
            raise AssertionError("PyLops and kronprec disagree about the blur.")
        count = self.plain[0]

        def solve() -> NDArray:
            A = convolution(case)
            return spla.lsqr(A, case.b.ravel(), self.damp, atol=0, btol=0, conlim=0, iter_lim=count)[0]

        return count, solve


def convolution(case: Case) -> Any:
    """Return PyLops' operator for a zero boundary, by FFT, which is its faster method for these PSFs."""
    center = case.center or tuple(size // 2 for size in case.psf.shape)
    if case.b.ndim == 2:
        return pylops.signalprocessing.Convolve2D(case.b.shape, case.psf, offset=center, method="fft")
    return pylops.signalprocessing.ConvolveND(case.b.shape, case.psf, center, tuple(range(case.b.ndim)), "fft")


def randomized_svd(K: Any, rank: int) -> tuple[NDArray, NDArray, NDArray]:
    """Return Halko, Martinsson and Tropp's SVD, with ten extra columns and two passes of subspace iteration."""
    Q = np.linalg.qr(K.matmat(np.random.default_rng(0).standard_normal((K.shape[1], rank + 10)))).Q
    for _ in range(2):
        Q = np.linalg.qr(K.matmat(K.rmatmat(Q))).Q
    V, s, Ut = np.linalg.svd(K.rmatmat(Q), full_matrices=False)
    return Q @ Ut[:rank].T, s[:rank], V[:, :rank].T
