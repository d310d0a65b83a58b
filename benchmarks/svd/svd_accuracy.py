"""The paper's second experiment: singular values and restorations at rank 600 on AtmosphericBlur30."""

from functools import partial

import numpy as np

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Run, timed
from kronprec import plots

DAMP = 1e-3


def main(run: Run) -> None:
    case = cases.load(run, "AtmosphericBlur30").binned(run.pick(64, 16)).with_new_data(0.02)
    K = case.blur()
    rank = run.pick(600, 40)
    run.progress("the exact SVD")
    seconds, (U, s, Vt) = timed(np.linalg.svd, K.matmat(np.eye(K.shape[1])))
    s = s[:rank]
    coefficients = s / (s**2 + DAMP**2) * (case.b.ravel() @ U[:, :rank])
    exact = (coefficients @ Vt[:rank]).reshape(K.dims)
    rows = [{"method": "exact", "seconds": seconds, "restoration error": case.error(exact)}]
    pictures = {"truth": case.truth, "data": case.b, "exact": exact}
    curves = {}
    methods = {
        "reordering": partial(kp.approximate_svd, K, rank, method="reordering"),
        "baseline": partial(kp.approximate_svd, K, rank, method="baseline"),
        "oversampled": partial(kp.approximate_svd, K, rank, method="reordering", oversample=rank),
    }
    sixth = rank // 6
    for label, compute in methods.items():
        run.progress(label)
        svd = compute()
        errors = np.abs(svd.s / s - 1)
        curves[label] = (np.arange(1, rank + 1), errors)
        pictures[label] = svd.solve(case.b, DAMP)
        rows.append(
            {
                "method": label,
                "seconds": run.best_times({label: compute}, rounds=3)[label],
                "restoration error": case.error(pictures[label]),
                "error in σ₁": errors[0],
                "median, first sixth": np.median(errors[:sixth]),
                "median, last sixth": np.median(errors[-sixth:]),
            }
        )
    run.table(f"{case.name}, rank {rank}, 2% noise, damp {DAMP}; oversampling doubles the leading block T", rows)
    if run.can_draw:
        run.draw(plots.curves(curves, xlabel="index of the singular value", ylabel="relative error"))
        run.draw(plots.images(pictures, columns=3), "-restorations")
