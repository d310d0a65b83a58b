"""The default call of `approximate_svd`, beside PROPACK at the loosest tolerance that is as accurate."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import svds

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, timed
from kronprec import gallery, plots

#: What the default promises of each value, and what PROPACK must reach too.
ACCURACY = 0.05
#: PROPACK's tolerances, which it squares, from the loosest.
TOLERANCES = (0.5, ACCURACY**0.5, 0.1, 0.03, 0.01)
#: The length of the diagonal line, in pixels.
LINE = 9
#: Under these boundaries the leading singular vectors lie along the image's edges, which the paper's basis fits badly.
MIRRORED = [("shake", "reflexive"), ("shake", "antireflective"), ("motion", "mirror"), ("motion", "antireflective")]


def main(run: Run) -> None:
    size = run.pick(256, 32)
    rank = run.pick(300, 5)
    blurs = {name: cases.load(run, name).blur for name in ("satellite", "AtmosphericBlur30")}
    psfs = {
        "shake": gallery.shake(),
        "defocus": gallery.defocus(),
        "motion": gallery.motion(),
        "diagonal": np.eye(LINE) / LINE,
    }
    blurs |= {name: partial(kp.BlurOperator, psf, (size, size)) for name, psf in psfs.items()}
    for name, boundary in MIRRORED[: run.pick(None, 1)]:
        blurs[f"{name}, {boundary}"] = partial(kp.BlurOperator, psfs[name], (size, size), boundary)
    rows = []
    for name, build in blurs.items():
        run.progress(name)
        truth = _diagonal_values(size) if name == "diagonal" else kp.approximate_svd(build(), rank, rtol=0.005).s
        rows.append({"blur": name} | _compare(run, build, truth[:rank]))
    run.table(f"{rank} triplets at {size}², each value within {ACCURACY:.0%}", rows)
    if run.can_draw:
        run.draw(plots.bars({"kronprec": [row["speed-up"] or 0 for row in rows]}, list(blurs), xlabel="speed-up"))


def _compare(run: Run, build: Callable[[], kp.BlurOperator], truth: NDArray) -> Row:
    rank = len(truth)
    svd = kp.approximate_svd(build(), rank)
    seconds = run.best_times({"ours": lambda: kp.approximate_svd(build(), rank)}, rounds=3)["ours"]
    row = {"method": svd.origin, "seconds": seconds, "worst error": _worst_error(svd.s, truth), "estimated": svd.error}
    maxiter = max(10 * rank, 200)
    for tol in TOLERANCES:
        try:
            peer_seconds, (_, s, _) = timed(svds, build(), rank, tol=tol, solver="propack", maxiter=maxiter, rng=0)
        except np.linalg.LinAlgError:
            break
        error = _worst_error(s[::-1], truth)
        run.progress(f"PROPACK at tol={tol:.2g}: {peer_seconds:.1f} s, {error:.1%} off")
        if error <= ACCURACY:
            peer = {"PROPACK's tol": tol, "its seconds": peer_seconds, "its error": error}
            return row | peer | {"speed-up": peer_seconds / seconds}
    return row | {"speed-up": None}


def _worst_error(s: NDArray, truth: NDArray) -> float:
    return float(np.abs(s / truth - 1).max())


def _diagonal_values(size: int) -> NDArray:
    """A diagonal line blurs each diagonal of the image by itself, so small SVDs give all its values."""
    lengths = size - np.abs(np.arange(1 - size, size))
    bands = (np.tri(length, k=LINE // 2) - np.tri(length, k=-1 - LINE // 2) for length in lengths)
    return np.sort(np.concatenate([np.linalg.svdvals(band / LINE) for band in bands]))[::-1]
