"""Large images, many right-hand sides, threads, and the overhead of one iteration."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft
from threadpoolctl import ThreadpoolController

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column, isolated, peak_memory, timed
from kronprec import gallery, plots
from kronprec.operators import products

DAMP = 0.02


def main(run: Run) -> None:
    run.sources.add("gallery")
    sizes = run.pick((512, 1024, 2048, 4096), (64,))
    rows = []
    for size in sizes:
        run.progress(f"{size}²")
        rows.append(isolated(solve_large, size, run.pick(3, 1)))
    base = rows[run.pick(1, 0)]
    rows = [row | {f"time over {base['size']}²": row["seconds"] / base["seconds"]} for row in rows]
    run.table("31² shake, unknown boundary, gradient regulariser", rows)
    if run.can_draw:
        line = {"set-up and solve": (np.square(sizes), column(rows, "seconds"))}
        run.draw(plots.curves(line, xlabel="pixels", ylabel="seconds", logx=True))

    options = {"scene": "landscape", "boundary": "unknown"}
    problems = [cases.load(run, "satellite")]
    for size in run.pick((64, 256, 1024), (32,)):
        problems.append(cases.generated(run, f"shake, unknown, {size}²", gallery.shake(), size, **options))
    run.table("Sixteen right-hand sides together, over sixteen solves", [_batch(run, case) for case in problems[:3]])
    run.table("One thread against two", [_threads(run, case) for case in problems])
    run.table("One iteration against its bare products", [_overhead(run, case) for case in problems])


def solve_large(size: int, repeats: int) -> Row:
    """Return the time and the memory of one large solve. The memory includes the data, but not the interpreter."""
    psf = gallery.shake(31)
    idle = peak_memory()
    scene = gallery.problem(psf, (min(size, 512),) * 2, scene="landscape").b
    b = np.pad(scene, (0, size - len(scene)), "symmetric")

    def solve() -> int:
        K = kp.BlurOperator(psf, b.shape, "unknown")
        return kp.pcgls(K, b, kp.preconditioner(K, DAMP, regularizer="gradient"), rtol=1e-6).iterations

    seconds, iterations = min(timed(solve) for _ in range(repeats))
    images = (peak_memory() - idle) / b.nbytes
    return {"size": size, "iterations": iterations, "seconds": seconds, "peak memory in images": images}


def _batch(run: Run, case: cases.Case) -> Row:
    run.progress(f"{case.name}, sixteen right-hand sides")
    frames = case.b + 0.01 * case.b.std() * np.random.default_rng(0).standard_normal((16, *case.b.shape))
    batch = np.moveaxis(frames, 0, -1).copy()

    def solve(data: list[np.ndarray], n_rhs: int) -> None:
        K = case.blur()
        P = kp.preconditioner(K, DAMP, n_rhs=n_rhs)
        for b in data:
            kp.pcgls(K, b, P, rtol=1e-6)

    seconds = run.best_times(
        {
            "together": partial(solve, [batch], 16),
            "shared": partial(solve, list(frames), 16),
            "apart": lambda: [solve([b], 1) for b in frames],
        }
    )
    return {
        "problem": case.name,
        "together (s)": seconds["together"],
        "over sixteen whole solves": seconds["together"] / seconds["apart"],
        "over a loop with one set-up": seconds["together"] / seconds["shared"],
    }


def _threads(run: Run, case: cases.Case) -> Row:
    def solve(threads: int) -> None:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(threads)), pools.limit(limits=threads):
            case.solve(DAMP)

    run.progress(f"{case.name}, threads")
    pools = ThreadpoolController()
    seconds = run.best_times({"one": partial(solve, 1), "two": partial(solve, 2)}, rounds=25)
    return {"problem": case.name, "one thread (ms)": 1e3 * seconds["one"], "speed-up": seconds["one"] / seconds["two"]}


def _overhead(run: Run, case: cases.Case) -> Row:
    """Time an iteration, and the part of it that is spent inside SciPy's transforms and NumPy's matrix products."""
    K = case.blur()
    P = kp.preconditioner(K, DAMP)
    kernel_seconds = []

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            seconds, result = timed(function, *arguments, **options)
            kernel_seconds.append(seconds)
            return result

        return call

    with ExitStack() as patches:
        for name in "fft", "ifft", "rfft", "irfft", "dctn", "idctn":
            patches.enter_context(mock.patch.object(scipy.fft, name, clocked(getattr(scipy.fft, name))))
        patches.enter_context(mock.patch.object(products, "along", clocked(products.along)))
        trials = []
        for _ in range(run.pick(9, 1)):
            kernel_seconds.clear()
            seconds, result = timed(kp.pcgls, K, case.b, P)
            trials.append((seconds, sum(kernel_seconds)))
    whole, bare = min(trials)
    return {
        "problem": case.name,
        "ms an iteration": 1e3 * whole / result.iterations,
        "of which FFTs and products": 1e3 * bare / result.iterations,
        "ratio": whole / bare,
    }
