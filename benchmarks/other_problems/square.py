"""Square Kronecker systems, beside SciPy's direct solvers, plain CG and PyAMG."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
import pyamg
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.typing import NDArray
from scipy import linalg

import kronprec as kp
from benchmarks.harness import Row, Run, distance, quietly
from benchmarks.other_problems.gridded import kernels
from kronprec import plots

RTOL = 1e-6


def flux(conductivity: NDArray) -> Any:
    """Return ``−d/dt a d/dt`` with fixed ends, given a between the points."""
    size, inner = len(conductivity) - 1, -conductivity[1:-1]
    return size**2 * sp.diags_array([inner, conductivity[1:] + conductivity[:-1], inner], offsets=[-1, 0, 1])


def on_each_axis(matrices: list[Any], others: list[Any] | None = None) -> list[list[Any]]:
    others = others or [sp.eye_array(A.shape[0]) for A in matrices]
    return [[*others[:axis], A, *others[axis + 1 :]] for axis, A in enumerate(matrices)]


def problems(shape: tuple[int, int], side: int) -> Iterator[tuple[str, list[Any]]]:
    rng = np.random.default_rng(28)
    dense = [np.eye(size) + 0.8 * rng.normal(size=(size, size)) / size**0.5 for size in shape]
    yield "Sylvester", on_each_axis(dense)
    yield "Sylvester, non-normal", on_each_axis([np.triu(A, -1) + 0.5 * np.eye(len(A), k=1) for A in dense])
    poisson = on_each_axis([flux(np.ones(size + 1)) for size in shape])
    yield "Poisson", poisson

    def inclusion(sizes: tuple[int, ...]) -> list[list[Any]]:
        hills = [4 * np.sin(np.linspace(0, np.pi, size + 1) ** 1.5 / np.pi**0.5) ** 4 for size in sizes]
        return on_each_axis(list(map(flux, hills)), [sp.diags_array(hill[1:]) for hill in hills])

    yield "uneven diffusion", poisson + inclusion(shape)
    slopes = [size * 20 * (sp.eye_array(size, k=1) - sp.eye_array(size, k=-1)) for size in shape]
    yield "convection", poisson + on_each_axis(slopes, [sp.diags_array(np.linspace(-1, 2, size)) for size in shape])
    wide, narrow = kernels(shape, 0.15, smooth=True), kernels(shape, 0.03)
    yield "a sum of covariances", [wide, [narrow[0] / 3, narrow[1]], [np.eye(shape[0]) / 50, np.eye(shape[1])]]
    box = side, side + side // 8, side + side // 4
    volume = on_each_axis([flux(np.ones(size + 1)) for size in box])
    yield "Poisson in a volume", volume
    yield "uneven diffusion in a volume", volume + inclusion(box)


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape, side = run.pick(((320, 384), 72), ((20, 24), 8))
    rows = [_race(run, *problem) for problem in problems(shape, side)]
    rows.append(_race(run, "Sylvester, ten right-hand sides", next(problems(shape, side))[1], 10))
    run.table(f"Speed-ups at {shape[0]}×{shape[1]}, and in a volume of side about {side}", rows)
    speeds = {"ours": [row["speed-up"] for row in rows]}
    run.draw(plots.bars(speeds, [row["problem"] for row in rows], xlabel="times faster than SciPy"))


def _race(run: Run, name: str, terms: list[Any], count: int = 1) -> Row:
    run.progress(name)
    K = kp.KroneckerSum(terms)
    B = np.random.default_rng(0).random((K.shape[0], count))
    b, sparse = B[:, 0], sp.issparse(terms[0][0])

    def matrix() -> Any:
        return sp.csr_matrix(sum(reduce(sp.kron, term) for term in terms))

    def krylov(A: Any, M: Any = None) -> int:
        steps: list[Any] = []
        solve: Any = spla.cg if distance(K @ b, K.H @ b) < 1e-9 else partial(spla.gmres, callback_type="pr_norm")
        solve(A, b, M=M, rtol=RTOL, maxiter=5000, callback=lambda _: steps.append(1))
        return len(steps)

    def multigrid() -> None:
        krylov(A := matrix(), quietly(pyamg.ruge_stuben_solver, A).aspreconditioner())

    peers: dict[str, Callable[[], Any]] = {"PyAMG": multigrid} if sparse else {}
    if name.startswith("Sylvester"):
        peer, A, C = "solve_sylvester", terms[0][0], terms[1][1].T
        peers[peer] = lambda: [linalg.solve_sylvester(A, C, column.reshape(K.dims)) for column in B.T]
    elif sparse and len(K.dims) == 2:
        peers[peer := "SuperLU"] = lambda: spla.splu(matrix().tocsc(), "MMD_AT_PLUS_A", panel_size=4).solve(b)
    else:
        peers[peer := "CG"] = lambda: krylov(matrix() if sparse else K)
    times = run.race({"ours": lambda: kp.solve(kp.KroneckerSum(terms), B, 0), **peers}, 5, 4.0)
    return {
        "problem": name,
        "seconds": times["ours"],
        "residual": distance(K @ kp.solve(K, B, 0).x, B),
        "peer": peer,
        "speed-up": times[peer] / times["ours"],
        "over PyAMG": times["PyAMG"] / times["ours"] if sparse else None,
        "stock iterations with M": krylov(K, kp.approximate_inverse(K)),
    }
