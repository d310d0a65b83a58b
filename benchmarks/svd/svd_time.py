"""The paper's first experiment: the time and the accuracy of the leading triplets of a 64² speckle blur."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import svds

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column, timed
from benchmarks.peers import randomized_svd
from kronprec import plots

#: Each returns the singular values, having computed the vectors too.
METHODS: dict[str, Callable[[kp.BlurOperator, int], NDArray]] = {
    "kronprec": lambda K, rank: kp.approximate_svd(K, rank, method="reordering", terms=min(K.dims)).s,
    "PROPACK": lambda K, rank: svds(K, rank, solver="propack", maxiter=max(10 * rank, 200), rng=0)[1][::-1],
    "ARPACK": lambda K, rank: svds(K, rank, solver="arpack", rng=0)[1][::-1],
    "randomized": lambda K, rank: randomized_svd(K, rank)[1],
}


def main(run: Run) -> None:
    case = cases.load(run, "AtmosphericBlur30").binned(run.pick(64, 16))
    run.progress("the full SVD")
    full_seconds, exact = timed(lambda: np.linalg.svd(case.blur().matmat(np.eye(case.b.size))).S)
    rows = []
    for rank in run.pick((10, 30, 100, 300, 600, 1000), (5, 20)):
        run.progress(f"rank {rank}")
        rows += _compare(run, case, rank, exact)
    full_svd = {"rank": len(exact), "method": "full SVD", "seconds": full_seconds}
    run.table(f"{case.name}, all terms", [*rows, full_svd])
    if run.can_draw:
        _draw(run, rows, full_seconds)


def _draw(run: Run, rows: list[Row], full_seconds: float) -> None:
    times = {}
    errors = {}
    for method in METHODS:
        own = [row for row in rows if row["method"] == method]
        ranks = column(own, "rank")
        times[method] = (ranks, column(own, "seconds"))
        errors[method] = (ranks, column(own, "median error, top 100"))
    times["full SVD"] = (ranks, [full_seconds] * len(ranks))
    figure, (left, right) = plots.panels(2, size=(5, 3.8))
    plots.curves(times, xlabel="rank", ylabel="seconds", title="Time, with set-up", logx=True, ax=left)
    title = "Accuracy of the top 100 values"
    plots.curves(errors, xlabel="rank", ylabel="median relative error", title=title, logx=True, ax=right)
    run.draw(figure)


def _compare(run: Run, case: cases.Case, rank: int, exact: NDArray) -> list[Row]:
    errors = {}

    def compute(method: str) -> None:
        errors[method] = np.abs(METHODS[method](case.blur(), rank) / exact[:rank] - 1)

    seconds = run.best_times({method: partial(compute, method) for method in METHODS}, rounds=5, budget=4)
    return [
        {
            "rank": rank,
            "method": method,
            "seconds": seconds[method],
            "time / kronprec's": seconds[method] / seconds["kronprec"],
            "error in σ₁": errors[method][0],
            "median error, top 100": np.median(errors[method][:100]),
        }
        for method in METHODS
    ]
