"""The paper's second experiment: singular values and restorations at rank 600 on AtmosphericBlur30."""

from typing import Any

import numpy as np

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Run, timed
from kronprec import plots

DAMP = 1e-3


def main(run: Run) -> None:
    case = cases.load(run, "AtmosphericBlur30").binned(run.pick(64, 16)).with_new_data(0.02)
    K, rank = case.blur(), run.pick(600, 40)
    run.progress("the exact SVD")
    seconds, (U, s, Vt) = timed(np.linalg.svd, K.matmat(np.eye(K.shape[1])))
    s = s[:rank]
    exact = (s / (s**2 + DAMP**2) * (case.b.ravel() @ U[:, :rank]) @ Vt[:rank]).reshape(K.dims)
    rows = [{"method": "exact", "seconds": seconds, "restoration error": case.error(exact)}]
    pictures, errors = {"truth": case.truth, "data": case.b, "exact": exact}, {}
    methods: dict[str, dict[str, Any]] = {
        "reordering": {"method": "reordering"},
        "baseline": {"method": "baseline"},
        "oversampled": {"method": "reordering", "oversample": rank},
    }
    for label, options in methods.items():
        run.progress(label)
        svd = kp.approximate_svd(K, rank, **options)
        error = errors[label] = np.abs(svd.s / s - 1)
        pictures[label] = svd.solve(case.b, DAMP)
        rows.append(
            {
                "method": label,
                **run.race({"seconds": lambda options=options: kp.approximate_svd(K, rank, **options)}, rounds=3),
                "restoration error": case.error(pictures[label]),
                "error in σ₁": error[0],
                "median, first sixth": np.median(error[: rank // 6]),
                "median, last sixth": np.median(error[-(rank // 6) :]),
            }
        )
    run.table(f"{case.name}, rank {rank}, 2% noise, damp {DAMP}; oversampling doubles the block", rows)
    lines = {label: (np.arange(1, rank + 1), error) for label, error in errors.items()}
    run.draw(plots.curves(lines, xlabel="index of the singular value", ylabel="relative error"))
    run.draw(plots.images(pictures, columns=3), "-restorations")
