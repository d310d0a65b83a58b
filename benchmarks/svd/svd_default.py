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
#: The pixels of the diagonal line.
LINE = 9
#: Under these boundaries the largest values belong to the image's edges, which a corner is slow to find.
MIRRORED = [("shake", "reflexive"), ("shake", "antireflective"), ("motion", "mirror"), ("motion", "antireflective")]


def main(run: Run) -> None:
    size, rank = run.pick((256, 300), (32, 5))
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
        rows.append({"blur": name} | _race(run, build, truth[:rank]))
    run.table(f"{rank} triplets at {size}², each value within {ACCURACY:.0%}", rows)
    run.draw(plots.bars({"kronprec": [row["speed-up"] or 0 for row in rows]}, list(blurs), xlabel="speed-up"))


def _race(run: Run, build: Callable[[], kp.BlurOperator], truth: NDArray) -> Row:
    rank = len(truth)
    svd = kp.approximate_svd(build(), rank)
    seconds = run.race({"ours": lambda: kp.approximate_svd(build(), rank)}, rounds=3)["ours"]
    row = {"route": svd.origin, "seconds": seconds, "worst error": _miss(svd.s, truth), "estimated": svd.error}
    for tol in TOLERANCES:
        try:
            peer, (_, s, _) = timed(svds, build(), rank, tol=tol, solver="propack", maxiter=max(10 * rank, 200), rng=0)
        except np.linalg.LinAlgError:
            break
        miss = _miss(s[::-1], truth)
        run.progress(f"PROPACK at tol={tol:.2g}: {peer:.1f} s, {miss:.1%} off")
        if miss <= ACCURACY:
            return row | {"PROPACK's tol": tol, "its seconds": peer, "its error": miss, "speed-up": peer / seconds}
    return row | {"speed-up": None}


def _miss(s: NDArray, truth: NDArray) -> float:
    return float(np.abs(s / truth - 1).max())


def _diagonal_values(size: int) -> NDArray:
    """A diagonal line blurs each diagonal of the image by itself, so small SVDs give all its values."""
    lengths = size - np.abs(np.arange(1 - size, size))
    bands = (np.tri(length, k=LINE // 2) - np.tri(length, k=-1 - LINE // 2) for length in lengths)
    return np.sort(np.concatenate([np.linalg.svdvals(band / LINE) for band in bands]))[::-1]
