"""Square Kronecker systems, beside SciPy's direct solvers, plain CG and PyAMG."""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import numpy as np
import pyamg
import pylops
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.typing import NDArray
from scipy import linalg

import kronprec as kp
from benchmarks.harness import Row, Run, column, distance, quietly
from benchmarks.other_problems.gridded import kernels
from kronprec import plots

RTOL = 1e-6
Matrix = NDArray | sp.sparray
#: The terms of a `KroneckerSum`, each with one factor for each axis.
Terms = list[list[Matrix]]


def flux(conductivity: NDArray) -> sp.sparray:
    """Return ``−d/dt a d/dt`` with Dirichlet ends, given the conductivity a between the points."""
    size = len(conductivity) - 1
    inner = -conductivity[1:-1]
    return size**2 * sp.diags_array([inner, conductivity[1:] + conductivity[:-1], inner], offsets=[-1, 0, 1])


def on_each_axis(matrices: list[Matrix], others: list[Matrix] | None = None) -> Terms:
    """Return one term for each axis, with that axis's matrix. The other factors are `others`, or identities."""
    others = others or [sp.eye_array(A.shape[0]) for A in matrices]
    return [[*others[:axis], A, *others[axis + 1 :]] for axis, A in enumerate(matrices)]


def problems(shape: tuple[int, int], side: int) -> Iterator[tuple[str, Terms]]:
    rng = np.random.default_rng(28)
    dense = [np.eye(size) + 0.8 * rng.normal(size=(size, size)) / size**0.5 for size in shape]
    yield "Sylvester", on_each_axis(dense)
    yield "Sylvester, non-normal", on_each_axis([np.triu(A, -1) + 0.5 * np.eye(len(A), k=1) for A in dense])
    poisson = on_each_axis([flux(np.ones(size + 1)) for size in shape])
    yield "Poisson", poisson

    def inclusion(sizes: tuple[int, ...]) -> Terms:
        hills = [4 * np.sin(np.linspace(0, np.pi, size + 1) ** 1.5 / np.pi**0.5) ** 4 for size in sizes]
        return on_each_axis(list(map(flux, hills)), [sp.diags_array(hill[1:]) for hill in hills])

    yield "variable diffusion", poisson + inclusion(shape)
    slopes = [size * 20 * (sp.eye_array(size, k=1) - sp.eye_array(size, k=-1)) for size in shape]
    yield "convection", poisson + on_each_axis(slopes, [sp.diags_array(np.linspace(-1, 2, size)) for size in shape])
    wide = kernels(shape, 0.15, smooth=True)
    narrow = kernels(shape, 0.03)
    yield "a sum of covariances", [wide, [narrow[0] / 3, narrow[1]], [np.eye(shape[0]) / 50, np.eye(shape[1])]]
    box = side, side + side // 8, side + side // 4
    volume = on_each_axis([flux(np.ones(size + 1)) for size in box])
    yield "Poisson in a volume", volume
    yield "variable diffusion in a volume", volume + inclusion(box)


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape = run.pick((320, 384), (20, 24))
    side = run.pick(72, 8)
    rows = [_compare(run, *problem) for problem in problems(shape, side)]
    rows.append(_compare(run, "Sylvester, ten right-hand sides", next(problems(shape, side))[1], 10))
    run.table(f"Speed-ups at {shape[0]}×{shape[1]}, and in a volume of side about {side}", rows)
    run.table("Matrix equations", _equations(run))
    if run.can_draw:
        speeds = {"ours": column(rows, "speed-up")}
        run.draw(plots.bars(speeds, column(rows, "problem"), xlabel="times faster than SciPy"))


def _equations(run: Run) -> Iterator[Row]:
    """Race matrix equations. SciPy has no solver for the last two, so it gets their reduction or their matrix."""
    rng = np.random.default_rng(45)
    order = run.pick(300, 12)
    T = np.eye(order, k=-1)
    T[0] = 0.3 * 0.65 ** np.arange(order)
    Q = np.diag(rng.random(order))
    unit = np.eye(order)
    stein = partial(linalg.solve_discrete_lyapunov, T, Q)
    yield _race(run, "Stein, companion matrix", lambda: kp.KroneckerSum([(unit, unit), (-T, T)]), Q, stein)

    A, B, C, D, E = rng.normal(size=(5, order, order))

    def reduced() -> NDArray:
        right = linalg.solve(B.T, D.T).T
        left = linalg.solve(C, np.hstack([A, linalg.solve(B.T, E.T).T]))
        return linalg.solve_sylvester(left[:, :order], right, left[:, order:])

    yield _race(run, "AXB + CXD = E", lambda: kp.KroneckerSum([(A, B.T), (C, D.T)]), E, reduced)

    rows, columns = run.pick((30, 24), (5, 4))
    lefts = rng.normal(size=(2, rows, rows))
    rights = rng.normal(size=(2, columns, columns))
    terms = [[(F, np.eye(columns)), (-np.eye(rows), G.T)] for F, G in zip(lefts, rights, strict=True)]
    b = rng.normal(size=2 * rows * columns)

    def coupled() -> pylops.LinearOperator:
        return pylops.Block([[kp.KroneckerSum([term]) for term in row] for row in terms])

    def formed() -> NDArray:
        return linalg.solve(np.block([[np.kron(*term) for term in row] for row in terms]), b)

    yield _race(run, "a coupled pair", coupled, b, formed)


def _race(run: Run, name: str, K: Callable[[], pylops.LinearOperator], b: NDArray, peer: Callable[[], NDArray]) -> Row:
    run.progress(name)
    times = run.best_times({"ours": lambda: kp.solve(K(), b, 0), "SciPy": peer}, rounds=5, budget=4.0)
    result = kp.solve(K(), b, 0)
    return {
        "problem": name,
        "iterations": result.iterations,
        "seconds": times["ours"],
        "residual": distance(K() @ result.x, b),
        "SciPy's residual": distance(K() @ peer(), b),
        "speed-up": times["SciPy"] / times["ours"],
    }


def _compare(run: Run, name: str, terms: Terms, count: int = 1) -> Row:
    run.progress(name)
    K = kp.KroneckerSum(terms)
    B = np.random.default_rng(0).random((K.shape[0], count))
    b = B[:, 0]
    sparse = sp.issparse(terms[0][0])

    def matrix() -> sp.csr_matrix:
        return sp.csr_matrix(sum(reduce(sp.kron, term) for term in terms))

    def krylov(A: sp.csr_matrix | kp.KroneckerSum, M: spla.LinearOperator | None = None) -> int:
        steps = []
        symmetric = distance(K @ b, K.H @ b) < 1e-9
        solve = spla.cg if symmetric else partial(spla.gmres, callback_type="pr_norm")
        solve(A, b, M=M, rtol=RTOL, maxiter=5000, callback=lambda _: steps.append(1))
        return len(steps)

    def multigrid() -> None:
        A = matrix()
        krylov(A, quietly(pyamg.ruge_stuben_solver, A).aspreconditioner())

    peers: dict[str, Callable[[], object]] = {"PyAMG": multigrid} if sparse else {}
    if name.startswith("Sylvester"):
        peer = "solve_sylvester"
        left = terms[0][0]
        right = terms[1][1].T
        peers[peer] = lambda: [linalg.solve_sylvester(left, right, rhs.reshape(K.dims)) for rhs in B.T]
    elif sparse and len(K.dims) == 2:
        peer = "SuperLU"
        peers[peer] = lambda: spla.splu(matrix().tocsc(), "MMD_AT_PLUS_A", panel_size=4).solve(b)
    else:
        peer = "CG"
        peers[peer] = lambda: krylov(matrix() if sparse else K)
    times = run.best_times({"ours": lambda: kp.solve(kp.KroneckerSum(terms), B, 0), **peers}, rounds=5, budget=4.0)
    return {
        "problem": name,
        "seconds": times["ours"],
        "residual": distance(K @ kp.solve(K, B, 0).x, B),
        "peer": peer,
        "speed-up": times[peer] / times["ours"],
        "over PyAMG": times["PyAMG"] / times["ours"] if sparse else None,
        "stock iterations with M": krylov(K, kp.approximate_inverse(K)),
    }
