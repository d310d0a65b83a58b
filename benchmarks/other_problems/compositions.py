"""Problems composed from PyLops operators, beside SciPy's CG on the same operators at the same residual."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pylops
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from pylops import signalprocessing
from pylops.avo.poststack import PoststackLinearModelling
from pylops.utils.wavelets import ricker

import kronprec as kp
from benchmarks.harness import Row, Run, column, distance
from kronprec import gallery, plots

Regularizer = str | pylops.LinearOperator | list[pylops.LinearOperator]
#: A name, the operator, the regulariser and the damp.
Problem = tuple[str, pylops.LinearOperator, Regularizer, float]
#: Both solvers stop at this relative residual of the normal equations.
RTOL = 1e-6
#: CG is stopped here, which bounds the run time and understates our speed-up.
MAX_ITERATIONS = 5000


def structured(shape: tuple[int, int]) -> Iterator[Problem]:
    """Yield thirteen kinds of problem that are commonly built around a blur."""
    rng = np.random.default_rng(9)
    height, width = shape
    seeing = gallery.moffat(3.5, aspect=0.8, shape=(19, 22))
    shake = gallery.shake(19, seed=9)
    telescope = kp.BlurOperator(seeing, shape)
    yield "Convolve2D", signalprocessing.Convolve2D(shape, seeing, offset=(9, 11)), "identity", 0.01
    down, across = (signalprocessing.Convolve1D(shape, seeing.sum(1 - axis), 9, axis) for axis in (0, 1))
    yield "two Convolve1D", down @ across, "identity", 0.003
    yield "a blur of a blur", 3 * pylops.Smoothing2D((5, 3), shape) @ telescope, "gradient", 0.015
    yield "super-resolution", decimation(shape, 2) @ telescope, "gradient", 0.01
    columns = pylops.Restriction(shape, np.flatnonzero(rng.random(width) < 0.6), axis=1)
    yield "lost columns", columns @ telescope, pylops.Gradient(shape, kind="forward"), 0.01
    yield "a Laplacian penalty", telescope, pylops.Laplacian(shape), 0.01
    curvatures = [pylops.SecondDerivative(shape, axis=axis) for axis in (0, 1)]
    yield "trace interpolation", columns, curvatures[1], 0.1
    wavelet = ricker(0.004 * np.arange(min(25, height // 2 - 1 | 1)), 25)[0] / 2
    earth = PoststackLinearModelling(wavelet, height, width)
    yield "post-stack, curvature", earth, curvatures, 1.0
    yield "post-stack, Laplacian", earth, [pylops.Laplacian(shape), 0.01 * pylops.Identity(shape)], 1.0
    lenses = [np.exp(-((np.arange(n)[:, None] - np.arange(n)) ** 2) / np.linspace(3, 20, n)) for n in shape]
    yield "Kronecker", pylops.Kronecker(*(pylops.MatrixMult(F / F.sum(0)) for F in lenses)), "identity", 0.003
    frames = [kp.BlurOperator(np.rot90(shake, turns), shape, "unknown") for turns in range(3)]
    noise = np.sqrt(0.01 + gallery.landscape(shape, seed=9) ** 2)
    yield "pixel weights", pylops.Diagonal(noise.mean() / noise) @ frames[0], "gradient", 0.02
    yield "30% of pixels lost", pylops.Diagonal(np.float64(rng.random(shape) < 0.7)) @ frames[0], "gradient", 0.02
    yield "three frames", pylops.VStack(frames), "gradient", 0.02


def subsampled(shape: tuple[int, int]) -> Iterator[Problem]:
    """Yield each gallery blur followed by a decimation. The less separable a blur is, the less we gain."""
    for name, model in gallery.PSFS.items():
        for boundary in "zero", "unknown":
            A = decimation(shape, 2) @ kp.BlurOperator(model(), shape, boundary)
            yield f"{name}, {boundary}", A, "gradient", 0.01


def unstructured(shape: tuple[int, int]) -> Iterator[Problem]:
    size = shape[0] * shape[1]
    matrix = sp.random_array((size, size), density=6 / size, format="csr", rng=np.random.default_rng(9))
    yield "a random sparse matrix", pylops.MatrixMult(matrix), "identity", 0.1
    times = np.arange(float(shape[0] // 4))
    offsets = np.arange(float(shape[1] // 4))
    slopes = offsets.copy()
    radon = signalprocessing.Radon2D(times, offsets, (slopes - slopes.mean()) / len(slopes), engine="numba")
    radon.H @ (radon @ np.ones(radon.shape[1]))  # Numba compiles here, untimed.
    yield "Radon2D", radon, "identity", 1.0


def decimation(shape: tuple[int, int], step: int) -> pylops.LinearOperator:
    rows = pylops.Restriction(shape, range(0, shape[0], step), axis=0)
    return pylops.Restriction(rows.dimsd, range(0, shape[1], step), axis=1) @ rows


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape = run.pick((200, 248), (24, 28))
    rows = [against_cg(run, *problem, shape) for problem in structured(shape)]
    mean = float(np.exp(np.mean([np.log(row["speed-up"]) for row in rows])))
    run.table(f"At {shape[0]}×{shape[1]}, to a residual of 1e-6; the geometric mean is {mean:.3g}×", rows)
    if run.can_draw:
        run.draw(plots.bars({"ours": column(rows, "speed-up")}, column(rows, "problem"), xlabel="times faster than CG"))
    problems = list(subsampled(shape))[: run.pick(None, 1)]
    run.table("Every second row and column of each blur", [against_cg(run, *problem, shape) for problem in problems])
    if not run.quick:
        run.table("No structure: our time over no preconditioner's", [_overhead(run, *p) for p in unstructured(shape)])


def against_cg(
    run: Run,
    name: str,
    A: pylops.LinearOperator,
    regularizer: Regularizer,
    damp: float,
    shape: tuple[int, int] | None = None,
    budget: float = 1.5,
) -> Row:
    """Time `pcgls` and SciPy's `cg`. The truth is a landscape, or with no `shape` a random walk."""
    run.progress(name)
    if shape:
        truth = gallery.landscape(A.dims if len(A.dims) == 2 else shape).ravel()
    else:
        truth = np.random.default_rng(1).standard_normal(A.shape[1]).cumsum()
    b = A.matvec(truth)
    b += 0.01 * b.std() * np.random.default_rng(0).standard_normal(len(b))
    if isinstance(regularizer, list):
        L = pylops.VStack(regularizer)
    elif regularizer == "gradient":
        L = pylops.Gradient(A.dims, kind="forward", dtype=A.dtype)
    else:
        L = regularizer

    def normal(x: np.ndarray) -> np.ndarray:
        return A.rmatvec(A.matvec(x)) + damp**2 * (x if L == "identity" else L.rmatvec(L.matvec(x)))

    N = spla.LinearOperator((A.shape[1],) * 2, normal, dtype=A.dtype)
    peer = partial(spla.cg, N, A.rmatvec(b), rtol=RTOL, maxiter=MAX_ITERATIONS)
    peer_steps = []
    peer(callback=lambda _: peer_steps.append(1))

    def ours() -> kp.Result:
        return kp.pcgls(A, b, kp.preconditioner(A, damp, regularizer=regularizer), rtol=RTOL)

    result = ours()
    if distance(normal(result.x.ravel()), A.rmatvec(b)) > 1.1 * RTOL:
        raise AssertionError(f"{name}: our residual is not what we report.")
    seconds = run.best_times({"ours": ours, "CG": peer}, rounds=5, budget=budget)
    return {
        "problem": name,
        "choice": type(kp.preconditioner(A, damp, regularizer=regularizer)).__name__.removesuffix("Preconditioner"),
        "iterations": result.iterations,
        "CG's": len(peer_steps),
        "ms": 1e3 * seconds["ours"],
        "speed-up": seconds["CG"] / seconds["ours"],
    }


def _overhead(run: Run, name: str, A: pylops.LinearOperator, regularizer: Regularizer, damp: float) -> Row:
    b = A @ np.random.default_rng(0).random(A.shape[1])
    plain = partial(kp.pcgls, A, b, damp=damp, rtol=RTOL)
    seconds = run.best_times(
        {"ours": lambda: kp.pcgls(A, b, kp.preconditioner(A, damp), rtol=RTOL), "none": plain}, budget=3
    )
    return {"problem": name, "iterations": plain().iterations, "ratio": seconds["ours"] / seconds["none"]}
