"""CT, MRI, seismic operators and others that are only close to a structure, beside SciPy's CG and LSQR."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from statistics import geometric_mean

import numpy as np
import pylops
import scipy.sparse.linalg as spla
from numpy.typing import NDArray

import kronprec as kp
from benchmarks.harness import Row, Run, column, distance, install_advice, installed, timed
from benchmarks.other_problems import instruments
from benchmarks.other_problems.instruments import Problem, Product
from kronprec import plots

#: Every solver must reach this relative residual of the normal equations, on the true operator.
RTOL = 1e-6
#: A residual may exceed it by this factor, as a product in single precision rounds by about the difference.
SLACK = 1.1
#: A solver is timed again until it has used this many seconds. More is less noisy, and makes the benchmark longer.
BUDGET = 1.5
#: The norm of the noise, as a share of the data's.
NOISE = 0.01
#: A solver that misses the residual gets this share more iterations, at most so often.
GROWTH = 0.03
MOST_TRIES = 8
#: Each of our solvers, and its peer.
RACES = {"pcgls": "CG", "default pcgls": "CG", "lsqr": "plain lsqr"}
TOEPLITZ = "Toeplitz CG"

#: x, and the iterations that it took.
Solution = tuple[NDArray, int]


class Solvers:
    """The ways to solve one problem. Each starts from A and b, so that its time includes its set-up."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.A = problem.A
        self.b = _noisy(self.A.matvec(problem.truth.ravel()))
        self.dtype = np.promote_types(self.A.dtype, np.float64)
        self.rhs = self._normal_rhs()

    def residual(self, x: NDArray) -> float:
        return distance(self._normal(self._gram).matvec(x.ravel()), self.rhs)

    def preconditioner(self) -> pylops.LinearOperator:
        problem = self.problem
        regularizer = "identity" if problem.L is None else problem.L
        return kp.preconditioner(self.A, problem.damp, regularizer=regularizer, dims=problem.truth.shape)

    def pcgls(self, rtol: float | None) -> Solution:
        result = kp.pcgls(self.A, self.b, self.preconditioner(), rtol=rtol)
        return result.x, result.iterations

    def lsqr(self, iterations: int) -> Solution:
        P = self.preconditioner()
        y, iterations = _lsqr(*kp.preconditioned_system(self.A, self.b, P), iterations)
        return P @ y, iterations

    def plain_lsqr(self, iterations: int) -> Solution:
        L = self.problem.L
        damp = self.problem.damp
        if L is None:
            return _lsqr(self.A, self.b.astype(self.dtype), iterations, damp)
        padded = np.pad(self.b.astype(self.dtype), (0, L.shape[0]))
        return _lsqr(pylops.VStack([self.A, damp * L]), padded, iterations)

    def cg(self, iterations: int) -> Solution:
        return self._cg(self._gram, iterations)

    def toeplitz_cg(self, iterations: int) -> Solution:
        return self._cg(self.problem.toeplitz(), iterations)

    def cg_iterations(self, gram: Product | None = None, M: pylops.LinearOperator | None = None) -> int:
        """Return the iterations after which CG's own residual is small enough. LSQR's iterates equal CG's."""
        steps = []
        spla.cg(self._normal(gram or self._gram), self.rhs, rtol=RTOL, M=M, callback=lambda _: steps.append(1))
        return len(steps)

    def _cg(self, gram: Product, iterations: int) -> Solution:
        x, _ = spla.cg(self._normal(gram), self._normal_rhs(), rtol=0, maxiter=iterations)
        return x, iterations

    def _gram(self, x: NDArray) -> NDArray:
        return self.A.rmatvec(self.A.matvec(x))

    def _normal_rhs(self) -> NDArray:
        return self.A.rmatvec(self.b).astype(self.dtype)

    def _normal(self, gram: Product) -> spla.LinearOperator:
        L = self.problem.L
        damp = self.problem.damp

        def product(x: NDArray) -> NDArray:
            return gram(x) + damp**2 * (x if L is None else L.rmatvec(L.matvec(x)))

        return spla.LinearOperator((self.A.shape[1],) * 2, product, dtype=self.dtype)


@dataclass(frozen=True)
class Entrant:
    """A solver with its settings, and what was measured of it."""

    solve: Callable[[], Solution]
    iterations: int
    #: With A or Aᴴ. They are not counted for an expression, which kronprec takes apart.
    products: int | None
    residual: float
    seconds: float


def main(run: Run) -> None:
    run.sources.add("the Shepp–Logan phantom, and generated seismic models")
    shape = run.pick((96, 128), (12, 16))
    if not installed("astra"):
        print(f"The four CT rows are left out, as they need {install_advice('astra')}", flush=True)
    results = {problem.name: _measure(run, problem) for problem in _problems(run, shape)}

    speed_ups = {}
    for ours, peer in RACES.items():
        speed_ups[ours] = [_row(name, each[ours], each[peer]) for name, each in results.items()]
        run.table(f"At {shape[0]}×{shape[1]}: {ours} beside {peer}, to a residual of 1e-6", speed_ups[ours])
    scans = [_row(name, each["pcgls"], each[TOEPLITZ]) for name, each in results.items() if TOEPLITZ in each]
    run.table("pcgls beside CG on a hand-made Toeplitz form", scans)
    summary = [_summary(ours, peer, speed_ups[ours]) for ours, peer in RACES.items()]
    run.table("The speed-ups of all problems", [*summary, _summary("pcgls", TOEPLITZ, scans)])
    if run.can_draw:
        bars = {"ours": column(speed_ups["pcgls"], "speed-up")}
        run.draw(plots.bars(bars, list(results), xlabel="times faster than CG"))


def _problems(run: Run, shape: instruments.Shape) -> Iterator[Problem]:
    if installed("astra"):
        yield from instruments.ct(shape)
    yield from instruments.mri(shape)
    # The quick form has no time for Numba to compile, and the other engine is slow on all but a few samples.
    yield from instruments.seismic(run.pick(shape, (4, 12)), run.pick("numba", "numpy"))
    yield from instruments.expressions(shape)


def _measure(run: Run, problem: Problem) -> dict[str, Entrant]:
    run.progress(problem.name)
    solvers = Solvers(problem)
    plain = solvers.cg_iterations()
    entrants = {
        "pcgls": _entrant(solvers, partial(solvers.pcgls, RTOL)),
        "default pcgls": _entrant(solvers, partial(solvers.pcgls, None)),
        "lsqr": _shortest(solvers, solvers.lsqr, solvers.cg_iterations(M=solvers.preconditioner().M)),
        "CG": _shortest(solvers, solvers.cg, plain),
        "plain lsqr": _shortest(solvers, solvers.plain_lsqr, plain),
    }
    if problem.toeplitz:
        entrants[TOEPLITZ] = _shortest(solvers, solvers.toeplitz_cg, solvers.cg_iterations(problem.toeplitz()))
    short = {name: entrant.solve for name, entrant in entrants.items() if entrant.seconds < BUDGET and not run.quick}
    for name, seconds in run.best_times(short, rounds=5, budget=BUDGET).items():
        entrants[name] = replace(entrants[name], seconds=min(seconds, entrants[name].seconds))
    return entrants


def _shortest(solvers: Solvers, solve: Callable[[int], Solution], iterations: int) -> Entrant:
    """Return a solver with so many iterations, or as many more as rounding makes it need."""
    for _ in range(MOST_TRIES):
        entrant = _entrant(solvers, partial(solve, iterations))
        if entrant.residual <= RTOL:
            break
        iterations = math.ceil((1 + GROWTH) * iterations)
    return entrant


def _entrant(solvers: Solvers, solve: Callable[[], Solution]) -> Entrant:
    problem = solvers.problem
    before = problem.calls
    seconds, (x, iterations) = timed(solve)
    products = math.ceil((problem.calls - before) / problem.calls_per_product) if problem.foreign else None
    return Entrant(solve, iterations, products, solvers.residual(x), seconds)


def _row(name: str, ours: Entrant, peer: Entrant) -> Row:
    return {
        "problem": name,
        "iterations": ours.iterations,
        "peer's iterations": peer.iterations,
        "products": ours.products,
        "peer's products": peer.products,
        "residual": ours.residual,
        "peer's residual": peer.residual,
        "ms": 1e3 * ours.seconds,
        "speed-up": peer.seconds / ours.seconds,
    }


def _summary(ours: str, peer: str, rows: list[Row]) -> Row:
    worst = min(rows, key=lambda row: row["speed-up"])
    missed = [row["problem"] for row in rows if not max(row["residual"], row["peer's residual"]) <= SLACK * RTOL]
    return {
        "solver": ours,
        "peer": peer,
        "geometric mean": geometric_mean(column(rows, "speed-up")),
        "worst": worst["speed-up"],
        "worst on": worst["problem"],
        "residual missed on": "; ".join(missed) or "none",
    }


def _lsqr(A: pylops.LinearOperator, b: NDArray, iterations: int, damp: float = 0.0) -> Solution:
    x, _, iterations, *_ = spla.lsqr(A, b, damp, atol=0, btol=0, conlim=0, iter_lim=iterations)
    return x, iterations


def _noisy(data: NDArray) -> NDArray:
    real, imaginary = np.random.default_rng(0).standard_normal((2, len(data)))
    noise = real + 1j * imaginary if np.iscomplexobj(data) else real
    return (data + NOISE * np.linalg.norm(data) / np.linalg.norm(noise) * noise).astype(data.dtype)
