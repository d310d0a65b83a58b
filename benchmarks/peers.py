"""The peers, each run only until it is as close to the converged solution as kronprec is."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pylops
import scipy.sparse.linalg as spla
from numpy.typing import NDArray

import kronprec as kp
from benchmarks import circulant_pcg
from benchmarks.cases import Case
from benchmarks.harness import distance, timed

#: No solver takes more iterations than this. It bounds the run time, and is far above what any case needs.
MAX_ITERATIONS = 20_000
#: The tolerance of the reference solution. It must be far below that of the solves which are timed.
REFERENCE_RTOL = 1e-11
#: An exact preconditioner gives the solution itself. A peer need come no closer than this, not to rounding error.
LEAST_DISTANCE = 1e-8


class Peer(NamedTuple):
    """A number of iterations, and the call that sets up the solver and takes that many."""

    iterations: int
    solve: Callable[[], NDArray | None]


class EqualAccuracy:
    """Makes peers that end as close to the converged solution of `case` as our answer `x` is."""

    def __init__(self, case: Case, damp: float, x: NDArray) -> None:
        self.case = case
        self.damp = damp
        self.solution = kp.solve(case.blur(), case.b, damp, rtol=REFERENCE_RTOL, maxiter=MAX_ITERATIONS).x
        self.allowed = max(distance(x, self.solution), LEAST_DISTANCE)

    def reached(self, x: NDArray) -> bool:
        return distance(x, self.solution) <= self.allowed

    def circulant(self, shift: float = 0.0) -> Peer:
        """Return the circulant PCG, with `shift` added to the circulant's eigenvalues."""
        iterates = circulant_pcg.iterates(self.case, self.damp, shift)
        for count, x in enumerate(iterates, 1):
            if self.reached(x) or count == MAX_ITERATIONS:
                break
        return self._circulant(shift, count)

    def timed_circulant(self, shift: float | None, time_limit: float) -> tuple[float, Peer]:
        """Return the seconds of the circulant PCG, or of plain CG if `shift` is None, and that peer.

        It is stopped after `time_limit` seconds. The tests of its accuracy are not timed.
        """
        iterates = circulant_pcg.iterates(self.case, self.damp, shift)
        seconds = 0.0
        count = 0
        while seconds < time_limit:
            step_seconds, x = timed(next, iterates)
            seconds += step_seconds
            count += 1
            if self.reached(x):
                break
        return seconds, self._circulant(shift, count)

    def _circulant(self, shift: float | None, count: int) -> Peer:
        def solve() -> NDArray:
            iterates = circulant_pcg.iterates(self.case, self.damp, shift)
            return next(itertools.islice(iterates, count - 1, None))

        return Peer(count, solve)

    @cached_property
    def plain(self) -> Peer:
        """Our `pcgls` with no preconditioner."""
        count = 0

        def solve(callback: Callable[[NDArray], None] | None, maxiter: int) -> None:
            with warnings.catch_warnings(action="ignore", category=kp.ConvergenceWarning):
                kp.pcgls(self.case.blur(), self.case.b, damp=self.damp, rtol=0, maxiter=maxiter, callback=callback)

        def stop_when_reached(x: NDArray) -> None:
            nonlocal count
            count += 1
            if self.reached(x):
                raise StopIteration

        with contextlib.suppress(StopIteration):
            solve(stop_when_reached, MAX_ITERATIONS)
        return Peer(count, lambda: solve(None, count))

    def pylops(self) -> Peer:
        """Return PyLops' convolution under SciPy's `lsqr`.

        LSQR has the iterates of CGLS but no callback, so the count is that of CGLS.
        """
        case = self.case
        if distance(convolution(case) @ case.truth, case.blur() @ case.truth) > 1e-12:
            raise AssertionError("PyLops and kronprec disagree about the blur.")
        count = self.plain.iterations

        def solve() -> NDArray:
            A = convolution(case)
            return spla.lsqr(A, case.b.ravel(), self.damp, atol=0, btol=0, conlim=0, iter_lim=count)[0]

        return Peer(count, solve)


def convolution(case: Case) -> pylops.LinearOperator:
    """Return PyLops' operator for a zero boundary, by FFT, which is its faster method for these PSFs."""
    center = case.center or tuple(size // 2 for size in case.psf.shape)
    if case.b.ndim == 2:
        return pylops.signalprocessing.Convolve2D(case.b.shape, case.psf, offset=center, method="fft")
    return pylops.signalprocessing.ConvolveND(case.b.shape, case.psf, center, tuple(range(case.b.ndim)), "fft")


def randomized_svd(
    K: pylops.LinearOperator, rank: int, oversample: int = 10, passes: int = 2
) -> tuple[NDArray, NDArray, NDArray]:
    """Return Halko, Martinsson and Tropp's SVD, with extra columns and passes of subspace iteration."""
    start = np.random.default_rng(0).standard_normal((K.shape[1], rank + oversample))
    Q = np.linalg.qr(K.matmat(start)).Q
    for _ in range(passes):
        Q = np.linalg.qr(K.matmat(K.rmatmat(Q))).Q
    V, s, Ut = np.linalg.svd(K.rmatmat(Q), full_matrices=False)
    return Q @ Ut[:rank].T, s[:rank], V[:, :rank].T
