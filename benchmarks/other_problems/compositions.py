"""Problems composed from PyLops operators, beside SciPy's CG on the same operators at the same residual."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from pylops import signalprocessing
from pylops.avo.poststack import PoststackLinearModelling
from pylops.utils.wavelets import ricker

import kronprec as kp
from benchmarks.harness import Row, Run, distance
from kronprec import gallery, plots

#: A name, the operator, the regulariser and the damp.
Problem = tuple[str, Any, Any, float]
LIMIT = 5000


def structured(shape: tuple[int, int]) -> Iterator[Problem]:
    """Yield thirteen kinds of problem that people build round a blur."""
    rng, (height, width) = np.random.default_rng(9), shape
    seeing, shake = gallery.moffat(3.5, aspect=0.8, shape=(19, 22)), gallery.shake(19, seed=9)
    telescope = kp.BlurOperator(seeing, shape)
    yield "Convolve2D", signalprocessing.Convolve2D(shape, seeing, offset=(9, 11)), "identity", 0.01
    down, across = (signalprocessing.Convolve1D(shape, seeing.sum(1 - axis), 9, axis) for axis in (0, 1))
    yield "two Convolve1D", down @ across, "identity", 0.003
    yield "a blur of a blur", 3 * pylops.Smoothing2D((5, 3), shape) @ telescope, "gradient", 0.015
    yield "super-resolution", decimation(shape, 2) @ telescope, "gradient", 0.01
    columns = pylops.Restriction(shape, np.flatnonzero(rng.random(width) < 0.6), axis=1)
    yield "lost columns", columns @ telescope, pylops.Gradient(shape, kind="forward"), 0.01
    yield "a Laplacian penalty", telescope, pylops.Laplacian(shape), 0.01
    bends = [pylops.SecondDerivative(shape, axis=axis) for axis in (0, 1)]
    yield "trace interpolation", columns, bends[1], 0.1
    earth = PoststackLinearModelling(ricker(0.004 * np.arange(min(25, height // 2 - 1 | 1)), 25)[0] / 2, height, width)
    yield "post-stack, curvature", earth, bends, 1.0
    yield "post-stack, Laplacian", earth, [pylops.Laplacian(shape), 0.01 * pylops.Identity(shape)], 1.0
    lenses = [np.exp(-((np.arange(n)[:, None] - np.arange(n)) ** 2) / np.linspace(3, 20, n)) for n in shape]
    yield "Kronecker", pylops.Kronecker(*(pylops.MatrixMult(F / F.sum(0)) for F in lenses)), "identity", 0.003
    frames = [kp.BlurOperator(np.rot90(shake, turns), shape, "unknown") for turns in range(3)]
    noise = np.sqrt(0.01 + gallery.landscape(shape, seed=9) ** 2)
    yield "pixel weights", pylops.Diagonal(noise.mean() / noise) @ frames[0], "gradient", 0.02
    yield "30% of pixels lost", pylops.Diagonal(np.float64(rng.random(shape) < 0.7)) @ frames[0], "gradient", 0.02
    yield "three frames", pylops.VStack(frames), "gradient", 0.02


def subsampled(shape: tuple[int, int]) -> Iterator[Problem]:
    """Yield each gallery blur behind a decimation. These set the tilt up to which the pencil is chosen."""
    for name, model in gallery.PSFS.items():
        for boundary in "zero", "unknown":
            yield (
                f"{name}, {boundary}",
                decimation(shape, 2) @ kp.BlurOperator(model(), shape, boundary),
                "gradient",
                0.01,
            )


def unstructured(shape: tuple[int, int]) -> Iterator[Problem]:
    size = shape[0] * shape[1]
    matrix = sp.random_array((size, size), density=6 / size, format="csr", rng=np.random.default_rng(9))
    yield "a random sparse matrix", pylops.MatrixMult(matrix), "identity", 0.1
    times, offsets, slopes = (np.arange(float(size // 4)) for size in (shape[0], shape[1], shape[1]))
    radon = signalprocessing.Radon2D(times, offsets, (slopes - slopes.mean()) / len(slopes), engine="numba")
    radon.H @ (radon @ np.ones(radon.shape[1]))  # Numba compiles here, untimed.
    yield "Radon2D", radon, "identity", 1.0


def decimation(shape: tuple[int, int], step: int) -> Any:
    rows = pylops.Restriction(shape, range(0, shape[0], step), axis=0)
    return pylops.Restriction(rows.dimsd, range(0, shape[1], step), axis=1) @ rows


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape = run.pick((200, 248), (24, 28))
    rows = [against_cg(run, *problem, shape) for problem in structured(shape)]
    mean = float(np.exp(np.mean([np.log(row["speed-up"]) for row in rows])))
    run.table(f"At {shape[0]}×{shape[1]}, to a residual of 1e-6; the geometric mean is {mean:.3g}×", rows)
    speeds = {"ours": [row["speed-up"] for row in rows]}
    run.draw(plots.bars(speeds, [row["problem"] for row in rows], xlabel="times faster than CG"))
    problems = list(subsampled(shape))[: run.pick(None, 1)]
    run.table("Every second row and column of each blur", [against_cg(run, *problem, shape) for problem in problems])
    if not run.quick:
        run.table("No structure: our time over no preconditioner's", [_overhead(run, *p) for p in unstructured(shape)])


def against_cg(
    run: Run, name: str, A: Any, regularizer: Any, damp: float, shape: Any = None, budget: float = 1.5
) -> Row:
    """Race on the data of a landscape, or with no `shape` on that of a random walk."""
    run.progress(name)
    walk = np.random.default_rng(1).standard_normal(A.shape[1]).cumsum()
    b = A.matvec(gallery.landscape(A.dims if len(A.dims) == 2 else shape).ravel() if shape else walk)
    b += 0.01 * b.std() * np.random.default_rng(0).standard_normal(len(b))
    L = pylops.VStack(regularizer) if isinstance(regularizer, list) else regularizer
    L = pylops.Gradient(A.dims, kind="forward", dtype=A.dtype) if L == "gradient" else L

    def normal(x: np.ndarray) -> np.ndarray:
        return A.rmatvec(A.matvec(x)) + damp**2 * (x if L == "identity" else L.rmatvec(L.matvec(x)))

    N, counts = spla.LinearOperator((A.shape[1],) * 2, normal, dtype=A.dtype), []
    spla.cg(N, A.rmatvec(b), rtol=1e-6, maxiter=LIMIT, callback=lambda _: counts.append(0))

    def ours() -> Any:
        return kp.pcgls(A, b, kp.preconditioner(A, damp, regularizer=regularizer), rtol=1e-6)

    result = ours()
    if distance(normal(result.x.ravel()), A.rmatvec(b)) > 1.1e-6:
        raise AssertionError(f"{name}: our residual is not what we report.")
    peer = partial(spla.cg, N, A.rmatvec(b), rtol=1e-6, maxiter=LIMIT)
    seconds = run.race({"ours": ours, "CG": peer}, rounds=5, budget=budget)
    return {
        "problem": name,
        "choice": type(kp.preconditioner(A, damp, regularizer=regularizer)).__name__.removesuffix("Preconditioner"),
        "iterations": result.iterations,
        "CG's": len(counts),
        "ms": 1e3 * seconds["ours"],
        "speed-up": seconds["CG"] / seconds["ours"],
    }


def _overhead(run: Run, name: str, A: Any, regularizer: Any, damp: float) -> Row:
    b = A @ np.random.default_rng(0).random(A.shape[1])
    plain = partial(kp.pcgls, A, b, damp=damp)
    seconds = run.race({"ours": lambda: kp.pcgls(A, b, kp.preconditioner(A, damp), rtol=1e-6), "none": plain}, budget=3)
    return {"problem": name, "iterations": plain().iterations, "ratio": seconds["ours"] / seconds["none"]}
