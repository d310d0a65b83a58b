"""Smoothing, splines and kriging on a grid with holes, beside SuperLU, plain CG and pybaselines."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pybaselines
import pylops
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.typing import NDArray
from scipy import interpolate, linalg, ndimage

import kronprec as kp
from benchmarks.harness import Row, Run, allocated, column, quietly, timed
from kronprec import plots

#: Every solver ends this close to the solution, relative to the norm of the solution less its mean.
ACCURACY = 3e-3
#: With more eigenvectors than this, or longer ones, pybaselines' dense solve is slower than its sparse one.
MOST_EIGENVECTORS = 4000


@dataclass
class Problem:
    """``min Σ weights·|A X Bᵀ − b|²``, plus damp² times the squared second differences or the covariance's norm."""

    name: str
    b: NDArray
    weights: NDArray | None
    damp: float
    splines: tuple[sp.sparray, sp.sparray] | None = None
    covariance: list[NDArray] | None = None

    def factors(self) -> list[sp.sparray]:
        return list(self.splines or [sp.eye_array(size, format="csr") for size in self.b.shape])

    def arguments(self) -> tuple[pylops.LinearOperator, dict[str, Any]]:
        K = kp.KroneckerSum([self.splines]) if self.splines else pylops.Identity(self.b.shape)
        if self.covariance:
            return K, {"weights": self.weights, "covariance": self.covariance}
        units = [sp.eye_array(size) for size in K.dims]
        terms = [(*units[:axis], curvature(size), *units[axis + 1 :]) for axis, size in enumerate(K.dims)]
        return K, {"weights": self.weights, "regularizer": [kp.KroneckerSum([term]) for term in terms]}

    def solve(self, **more: Any) -> kp.Solution:
        K, options = self.arguments()
        return kp.solve(K, self.b, self.damp, **options, **more)

    def logdet(self) -> float:
        K, options = self.arguments()
        post = kp.posterior(K, self.damp, **options)
        return post.log_evidence(self.b) if self.covariance else post.logdet()


def curvature(size: int) -> sp.sparray:
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(size - 2, size), format="csr")


def hills(rng: np.random.Generator, shape: tuple[int, ...], width: float) -> NDArray:
    heights = ndimage.gaussian_filter(rng.normal(size=shape), width)
    return heights / heights.std()


def gaps(rng: np.random.Generator, shape: tuple[int, ...], width: float, share: float) -> NDArray:
    heights = hills(rng, shape, width)
    return np.where(heights > np.quantile(heights, share), 1.0, 0.0)


def kernels(shape: tuple[int, ...], share: float, smooth: bool = False) -> list[NDArray]:
    """Return squared exponentials, or Matérn's of order 3/2, whose length is a share of each axis."""
    lags = [np.arange(size) / (share * size) for size in shape]
    return [linalg.toeplitz(np.exp(-(r**2) / 2) if smooth else (1 + 3**0.5 * r) / np.exp(3**0.5 * r)) for r in lags]


def problems(shape: tuple[int, int]) -> Iterator[Problem]:
    rng = np.random.default_rng(27)
    unit = shape[0] / 16
    b = hills(rng, shape, unit) + 0.1 * rng.normal(size=shape)
    holes = gaps(rng, shape, unit, 0.3)
    yield Problem("a stiff smoother", b, holes, 150.0)
    yield Problem("a light smoother", b, holes, 2.0)
    yield Problem("interpolation", b, holes, 0.05)
    yield Problem("a baseline under peaks", b, 0.002 + gaps(rng, shape, unit / 2, 0.55), 400.0)
    yield Problem("rates from varying counts", b, np.exp(2.2 * hills(rng, shape, 2 * unit)), 20.0)
    yield Problem("a twentieth of the pixels", b, 1.0 * (rng.random(shape) < 0.05), 1.0)
    knots = [np.pad(np.linspace(0, size - 1, size // 5), 3, "edge") for size in shape]
    splines = [interpolate.BSpline.design_matrix(np.arange(n), t, 3) for n, t in zip(shape, knots, strict=True)]
    yield Problem("splines", b, holes, 0.5, splines=(splines[0], splines[1]))
    yield Problem("smooth kriging", b, holes, 0.1, covariance=kernels(shape, 0.06, smooth=True))
    yield Problem("Matérn kriging", b, holes, 0.1, covariance=kernels(shape, 0.1))


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape = run.pick((256, 300), (24, 30))
    rows = [_compare(run, problem) for problem in problems(shape)]
    run.table(f"Speed-ups at {shape[0]}×{shape[1]}", rows)
    speeds = column(rows, "over the best")
    run.table("In all", [{"geometric mean": math.exp(np.mean(np.log(speeds)))}])
    if run.can_draw:
        run.draw(plots.bars({"ours": speeds}, column(rows, "problem"), xlabel="times faster than the best peer"))
    run.table("Smoothers from sparse matrices", [_race(run, *each) for each in _written_out(run)])
    run.table("log det N or the evidence, in solves", [_logdet(run, problem) for problem in problems(shape)])
    run.table("log_evidence less the dense value", list(_features(run.pick((70, 84), (9, 10)))))
    sizes = run.pick([(1000, 1000), (100, 100, 100)], [(8, 9, 7)])
    run.table("30% in holes", [row for size in sizes for row in _large(size)])


def _compare(run: Run, problem: Problem) -> Row:
    run.progress(problem.name)
    exact = problem.solve(rtol=1e-12).x if problem.covariance else _superlu(problem)
    error = partial(_error, exact=exact)

    peers: dict[str, Callable[[], object]] = {}
    steps = _cg(problem, run.pick(3000, 300), lambda x: error(x) < ACCURACY)[1]
    peers["CG"] = partial(_cg, problem, steps)
    if not problem.covariance:
        peers["SuperLU"] = partial(_superlu, problem)
    if not (problem.covariance or problem.splines):  # It keeps the fewest eigenvectors that suffice, or else all.
        counts = (count for count in (10, 14, 20, 28, 40, 56) if count < min(problem.b.shape))
        count = next((count for count in counts if error(_whittaker(problem, count)) < ACCURACY), None)
        peers["pybaselines"] = partial(_whittaker, problem, count)
    times = run.best_times({"ours": problem.solve, **peers}, rounds=3, budget=3.0)
    result = problem.solve()
    speeds = {name: times[name] / times["ours"] for name in peers}
    ours = {"preconditioner": result.plan.preconditioner, "iterations": result.iterations, "error": error(result.x)}
    more = {"CG's iterations": steps, "over the best": min(speeds.values())}
    return {"problem": problem.name, **ours, "seconds": times["ours"], **more, **speeds}


def _divided(times: NDArray) -> sp.sparray:
    """Return second differences on uneven times, scaled to be `curvature` on even ones."""
    D = sp.eye_array(len(times), format="csr")
    for k in 1, 2:
        D = sp.diags_array(k / (times[k:] - times[:-k])) @ (D[1:] - D[:-1])
    return D


def _on_each_axis(matrices: list[sp.sparray]) -> sp.sparray:
    units = [sp.eye_array(D.shape[1]) for D in matrices]
    return sp.vstack([reduce(sp.kron, [*units[:at], D, *units[at + 1 :]]) for at, D in enumerate(matrices)], "csr")


def _written_out(run: Run) -> Iterator[tuple[str, Callable[[], kp.Solution], dict[str, Callable[[], NDArray]]]]:
    """Yield each problem's name, our solve and the peers'. The first peer is exact."""
    rng = np.random.default_rng(45)
    plane = run.pick((256, 300), (20, 24))
    strip = run.pick((6000, 24), (600, 5))
    for name, shape, damps, share in (
        ("kron, unequal weights", plane, (3.0, 300.0), 0.0),
        ("kron, unequal weights, holes", plane, (3.0, 300.0), 0.3),
        ("kron in a volume", run.pick((18, 20, 22), (5, 6, 7)), (1.0, 10.0, 100.0), 0.0),
        ("a long axis", strip, (100.0, 3.0), 0.0),
        ("a long axis, holes", strip, (100.0, 3.0), 0.3),
        ("uneven times", run.pick((100_000,), (200,)), (30.0,), 0.0),
    ):
        b = hills(rng, shape, 10) + 0.1 * rng.normal(size=shape)
        weights = gaps(rng, shape, 6, share) if share else np.ones(shape)
        differences = list(map(curvature, shape)) if len(shape) > 1 else [_divided(np.cumsum(0.02 + rng.random(shape)))]
        L = _on_each_axis([damp * D for damp, D in zip(damps, differences, strict=True)])
        peers = {"SuperLU": partial(_normal_equations, sp.eye_array(b.size), b, weights, L)}
        if len(shape) == 2:
            peers["pybaselines"] = _fastest_whittaker(b, weights, damps, peers["SuperLU"]())
        yield name, partial(kp.solve, pylops.Identity(shape), b, 1.0, regularizer=L, weights=weights), peers

    G = _on_each_axis([sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)) for size in plane])
    slopes = G @ hills(rng, plane, 10).ravel() + 0.01 * rng.normal(size=G.shape[0])
    anchor = sp.eye_array(1, G.shape[1])
    for name, weights in ("slopes", np.ones(len(slopes))), ("weighted slopes", rng.lognormal(size=len(slopes))):

        def centred(weights: NDArray = weights) -> NDArray:
            x = _normal_equations(G, slopes, weights, anchor)
            return x - x.mean()

        yield name, partial(kp.solve, G, slopes, 0, weights=weights, dims=plane), {"SuperLU": centred}


def _normal_equations(A: sp.sparray, b: NDArray, weights: NDArray, L: sp.sparray) -> NDArray:
    weighted = A.T @ sp.diags_array(weights.ravel())
    return _factor(weighted @ A + L.T @ L).solve(weighted @ b.ravel())


def _factor(N: sp.sparray) -> spla.SuperLU:
    return spla.splu(sp.csc_array(N), "MMD_AT_PLUS_A", 0, panel_size=4, options={"SymmetricMode": True})


def _fastest_whittaker(b: NDArray, weights: NDArray, damps: tuple[float, ...], exact: NDArray) -> Callable[[], NDArray]:
    """Return pybaselines' smoother with the fewest eigenvectors that suffice, or else with its sparse solver."""

    def smooth(counts: NDArray | None) -> NDArray:
        fit = pybaselines.Baseline2D(check_finite=False).asls
        return quietly(fit, b, np.square(damps), max_iter=0, weights=weights, num_eigens=counts)[0]

    # An axis needs more of them the longer it is and the less it is smoothed.
    shares = np.array(b.shape) / np.sqrt(damps)
    for scale in 0.5, 0.7, 1, 1.4, 2:
        counts = np.clip(np.ceil(scale * shares).astype(int), 3, np.subtract(b.shape, 1))
        if max(counts.prod(), *b.shape) <= MOST_EIGENVECTORS and _error(smooth(counts), exact) < ACCURACY:
            return partial(smooth, counts)
    return partial(smooth, None)


def _error(x: NDArray, exact: NDArray) -> float:
    return float(np.linalg.norm(x.ravel() - exact.ravel()) / np.linalg.norm(exact - exact.mean()))


def _race(run: Run, name: str, solve: Callable[[], kp.Solution], peers: dict[str, Callable[[], NDArray]]) -> Row:
    run.progress(name)
    times = run.best_times({"ours": solve, **peers}, rounds=3, budget=3.0)
    result = solve()
    speeds = {peer: times[peer] / times["ours"] if peer in peers else None for peer in ("SuperLU", "pybaselines")}
    figures = {"iterations": result.iterations, "error": _error(result.x, peers["SuperLU"]()), "seconds": times["ours"]}
    return {"problem": name, "preconditioner": result.plan.preconditioner, **figures, **speeds}


def _superlu(problem: Problem) -> NDArray:
    A, B = problem.factors()
    K = sp.kron(A, B, "csr")
    S = curvature(A.shape[1])
    T = curvature(B.shape[1])
    weighted = K.T * np.ravel(problem.weights)
    factor = _factor(weighted @ K + problem.damp**2 * sp.kronsum(T.T @ T, S.T @ S))
    return factor.solve(weighted @ problem.b.ravel()).reshape(A.shape[1], -1)


def _whittaker(problem: Problem, count: int | None) -> NDArray:
    fit = pybaselines.Baseline2D(check_finite=False).asls
    return quietly(fit, problem.b, problem.damp**2, max_iter=0, weights=problem.weights, num_eigens=count)[0]


def _cg(problem: Problem, most: int, done: Callable[[NDArray], bool] | None = None) -> tuple[NDArray, int]:
    """Return x and the steps of SciPy's cg, with a covariance whitened."""
    if problem.covariance:
        A, B = (Q[:, s > 1e-14] * np.sqrt(s[s > 1e-14]) for s, Q in map(np.linalg.eigh, problem.covariance))
    else:
        A, B = problem.factors()
    dims = (A.shape[1], B.shape[1])
    plain = not (problem.covariance or problem.splines)
    steps = 0
    S, T = (curvature(size).T @ curvature(size) for size in dims)

    def normal(x: NDArray) -> NDArray:
        X = x.reshape(dims)
        data = problem.weights * X if plain else A.T @ (problem.weights * (A @ X @ B.T)) @ B
        return np.ravel(data + problem.damp**2 * (X if problem.covariance else S @ X + X @ T))

    def image(x: NDArray) -> NDArray:
        return A @ x.reshape(dims) @ B.T if problem.covariance else x.reshape(dims)

    def watch(x: NDArray) -> None:
        nonlocal steps
        steps += 1
        if done and done(image(x)):
            raise StopIteration

    rhs = np.ravel(A.T @ (problem.weights * problem.b) @ B)
    x = rhs  # A placeholder for when `done` stops the solve: that caller uses only the count.
    with contextlib.suppress(StopIteration):
        N = spla.LinearOperator((rhs.size,) * 2, normal, dtype=float)
        x = spla.cg(N, rhs, rtol=0, maxiter=most, callback=watch)[0]
    return image(x), steps


def _logdet(run: Run, problem: Problem) -> Row:
    row: Row = {"problem": problem.name}
    for label, weights in ("with its weights", problem.weights), ("on a full grid", None):
        problem.weights = weights
        times = run.best_times({"solve": problem.solve, "logdet": problem.logdet}, 3, 2.0)
        row[label] = times["logdet"] / times["solve"]
    return row


def _features(shape: tuple[int, int]) -> Iterator[Row]:
    rng = np.random.default_rng(1)
    b = hills(rng, shape, 3) + 0.1 * rng.normal(size=shape)
    seen = gaps(rng, shape, 3, 0.3) > 0
    for share in 0.01, 0.03, 0.1:
        C = kernels(shape, share)
        post = kp.posterior(pylops.Identity(shape), 1.0, weights=100.0 * seen, covariance=C)
        factor = linalg.cho_factor(np.kron(*C)[seen.ravel()][:, seen.ravel()] + np.eye(seen.sum()) / 100)
        logs = 2 * np.log(factor[0].diagonal()).sum() + seen.sum() * np.log(2 * np.pi)
        exact = -(b[seen] @ linalg.cho_solve(factor, b[seen]) + logs) / 2
        worst = max(abs(post.log_evidence(b, seed=seed) - exact) for seed in range(5))
        yield {"length, over the side": share, "dense": exact, "worst of five seeds": worst}


def _large(shape: tuple[int, ...]) -> Iterator[Row]:
    rng = np.random.default_rng(2)
    b = hills(rng, shape, shape[0] / 25)
    weights = gaps(rng, shape, shape[0] / 25, 0.3)
    for problem in (
        Problem("a stiff smoother", b, weights, 150.0),
        Problem("a light smoother", b, weights, 2.0),
        Problem("Matérn kriging", b, weights, 0.1, covariance=kernels(shape, 0.1)),
    ):
        seconds, result = timed(problem.solve)
        figures = {"seconds": seconds, "iterations": result.iterations, "images": allocated(problem.solve) / b.nbytes}
        yield {"shape": "×".join(map(str, shape)), "problem": problem.name, **figures}
