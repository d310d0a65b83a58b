"""The paper's fourth experiment: the four bounds against the true distances on AtmosphericBlur50."""

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import subspace_angles

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, distance, timed
from kronprec import plots

NAMES = ("signal", "noise", "pseudoinverse", "solution")


def main(run: Run) -> None:
    whole = cases.load(run, "AtmosphericBlur50")
    case = whole.binned(run.pick(64, 16)).with_new_data(0.02)
    K, top = case.blur(), run.pick(100, 6)
    run.progress("the exact SVD")
    U, s, Vt = np.linalg.svd(K.matmat(np.eye(K.shape[1])))
    svd, rows = kp.approximate_svd(K, top, method="reordering"), []
    for k in range(top, 0, -1):
        if k % 20 == 0:
            run.progress(f"k = {k}")
        bounds = asdict(kp.error_bounds(K, svd.truncate(k), case.b))
        true = _distances(svd.truncate(k), U[:, :k], s[:k], Vt[:k].T, case.b.ravel())
        rows.append({"k": k} | {f"{name} bound": bounds[name] for name in NAMES} | true)
    run.table("Every k", rows, show=False)
    run.table(f"{case.name}, truncated from rank {top}", [_summary(rows, name) for name in NAMES])

    run.progress(f"{whole.name}, matrix-free")
    K = whole.blur()
    seconds, bounds = timed(
        kp.error_bounds, K, kp.approximate_svd(K, 10 * top, method="reordering").truncate(10), whole.b
    )
    row = {"problem": whole.name, "seconds": seconds} | {name: getattr(bounds, name) for name in NAMES}
    run.table(f"The bounds at full size, rank {10 * top} truncated to 10", [row])

    figure, axes = plots.panels(2, rows=2, size=(4.8, 3.3))
    ks = [row["k"] for row in rows]
    for ax, name in zip(axes, NAMES, strict=True):
        lines = {"bound (gaps: void)": (ks, [row[f"{name} bound"] for row in rows])}
        plots.curves(lines | {"true": (ks, [row[name] for row in rows])}, xlabel="k", ylabel=f"{name} error", ax=ax)
        ax.lines[0].set(marker="o", markersize=2.5)
    run.draw(figure)


def _distances(svd: Any, U: NDArray, s: NDArray, V: NDArray, b: NDArray) -> Row:
    left, right = (Q.matmat(np.eye(len(s))) for Q in (svd.U, svd.V))
    # The two pseudoinverses differ by a matrix of rank 2k at most, whose norm is that of a small core.
    first, second = (np.linalg.qr(np.hstack(pair), mode="r") for pair in ((V / s, -right / svd.s), (U, left)))
    return {
        "signal": np.sin(subspace_angles(U, left).max()),
        "noise": np.sin(subspace_angles(V, right).max()),
        "pseudoinverse": np.linalg.norm(first @ second.T, 2) * s[-1],
        "solution": distance(svd.solve(b), V @ (b @ U / s)),
    }


def _summary(rows: list[Row], name: str) -> Row:
    ratios = [row[f"{name} bound"] / row[name] for row in rows if np.isfinite(row[f"{name} bound"])]
    useful = [row["k"] for row in rows if row[f"{name} bound"] < 1]
    return {
        "bound": name,
        "k where finite": len(ratios),
        "largest finite k": max((row["k"] for row in rows if np.isfinite(row[f"{name} bound"])), default=None),
        "k where below 1": len(useful),
        "largest k below 1": max(useful, default=None),
        "least bound / true": min(ratios, default=None),
        "median bound / true": np.median(ratios) if ratios else None,
    }
