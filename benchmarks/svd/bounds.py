"""The paper's fourth experiment: the four bounds against the true distances on AtmosphericBlur50."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import subspace_angles

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column, distance, timed
from kronprec import plots

NAMES = ("signal", "noise", "pseudoinverse", "solution")


def main(run: Run) -> None:
    whole = cases.load(run, "AtmosphericBlur50")
    case = whole.binned(run.pick(64, 16)).with_new_data(0.02)
    K = case.blur()
    rank = run.pick(100, 6)
    run.progress("the exact SVD")
    U, s, Vt = np.linalg.svd(K.matmat(np.eye(K.shape[1])))
    svd = kp.approximate_svd(K, rank, method="reordering")
    rows = []
    for k in range(rank, 0, -1):
        if k % 20 == 0:
            run.progress(f"k = {k}")
        truncated = svd.truncate(k)
        bounds = kp.error_bounds(K, truncated, case.b)
        true = _distances(truncated, U[:, :k], s[:k], Vt[:k].T, case.b.ravel())
        rows.append({"k": k, **{f"{name} bound": getattr(bounds, name) for name in NAMES}, **true})
    run.table("Every k", rows, show=False)
    run.table(f"{case.name}, truncated from rank {rank}", [_summary(rows, name) for name in NAMES])

    run.progress(f"{whole.name}, matrix-free")
    K = whole.blur()
    truncated = kp.approximate_svd(K, 10 * rank, method="reordering").truncate(10)
    seconds, bounds = timed(kp.error_bounds, K, truncated, whole.b)
    row = {"problem": whole.name, "seconds": seconds} | {name: getattr(bounds, name) for name in NAMES}
    run.table(f"The bounds at full size, rank {10 * rank} truncated to 10", [row])
    if run.can_draw:
        _draw(run, rows)


def _draw(run: Run, rows: list[Row]) -> None:
    figure, axes = plots.panels(2, rows=2, size=(4.8, 3.3))
    ks = column(rows, "k")
    for ax, name in zip(axes, NAMES, strict=True):
        lines = {"bound (gaps: infinite)": (ks, column(rows, f"{name} bound")), "true": (ks, column(rows, name))}
        plots.curves(lines, xlabel="k", ylabel=f"{name} error", ax=ax)
        ax.lines[0].set(marker="o", markersize=2.5)
    run.draw(figure)


def _distances(svd: kp.ApproximateSVD, U: NDArray, s: NDArray, V: NDArray, b: NDArray) -> Row:
    """Return the true value of each bounded quantity, given the exact leading triplets."""
    left = svd.U.matmat(np.eye(len(s)))
    right = svd.V.matmat(np.eye(len(s)))
    # The pseudoinverses differ by [V/s, −right/svd.s] [U, left]ᵀ, which has the norm of the product of the R factors.
    first = np.linalg.qr(np.hstack([V / s, -right / svd.s]), mode="r")
    second = np.linalg.qr(np.hstack([U, left]), mode="r")
    return {
        "signal": np.sin(subspace_angles(U, left).max()),
        "noise": np.sin(subspace_angles(V, right).max()),
        "pseudoinverse": np.linalg.norm(first @ second.T, 2) * s[-1],
        "solution": distance(svd.solve(b), V @ (b @ U / s)),
    }


def _summary(rows: list[Row], name: str) -> Row:
    finite = [row for row in rows if np.isfinite(row[f"{name} bound"])]
    ratios = [row[f"{name} bound"] / row[name] for row in finite]
    useful = [row["k"] for row in rows if row[f"{name} bound"] < 1]
    return {
        "bound": name,
        "k where finite": len(ratios),
        "largest finite k": max(column(finite, "k"), default=None),
        "k where below 1": len(useful),
        "largest k below 1": max(useful, default=None),
        "least bound / true": min(ratios, default=None),
        "median bound / true": np.median(ratios) if ratios else None,
    }
