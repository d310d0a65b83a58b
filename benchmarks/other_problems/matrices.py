"""`decompose` on explicit matrices: a large sparse one, and a dense one beside the full SVD."""

from functools import partial

import numpy as np
import scipy.sparse as sp

import kronprec as kp
from benchmarks.harness import Row, Run, column, isolated, peak_memory, timed
from kronprec import gallery, plots


def main(run: Run) -> None:
    run.sources.add("the 2-D Laplacian and a gallery blur")
    run.progress("the Laplacian")
    run.table("The five-point Laplacian; the memory is the whole process's", [isolated(laplacian, run.pick(1000, 50))])

    size = run.pick(48, 8)
    matrix = kp.BlurOperator(gallery.speckle(6.0), (size, size)).matmat(np.eye(size**2))
    matrix += 1e-6 * np.random.default_rng(0).standard_normal(matrix.shape)
    run.progress("the full SVD of the rearrangement")
    full, (_, weights, _) = timed(np.linalg.svd, matrix.reshape([size] * 4).swapaxes(1, 2).reshape(matrix.shape))
    rows = []
    for terms in run.pick((2, 8, 32, 128), (2, 4)):
        decompose = partial(kp.decompose, matrix, terms, dims=(size, size))
        seconds = run.best_times({"ours": decompose}, rounds=3)["ours"]
        least = np.linalg.norm(weights[terms:])
        excess = decompose().error * np.linalg.norm(weights) / least - 1
        rows.append({"terms": terms, "seconds": seconds, "speed-up": full / seconds, "error above the least": excess})
    run.table(f"A dense matrix of order {size**2}, against the full SVD of its rearrangement", rows)
    if run.can_draw:
        line = {"decompose": (column(rows, "terms"), column(rows, "speed-up"))}
        run.draw(plots.curves(line, xlabel="terms", ylabel="times faster than the full SVD", logx=True))


def laplacian(size: int) -> Row:
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    seconds, S = timed(kp.decompose, sp.kronsum(T, T, format="csr"), dims=(size, size))
    return {
        "unknowns": size**2,
        "terms": len(S.factors),
        "error": S.error,
        "seconds": seconds,
        "peak memory (MB)": peak_memory() / 1e6,
    }
