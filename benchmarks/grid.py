"""The automatic choice over blurs, boundaries and damps, against the faster of the expert's CG and none.

The gallery's default PSFs and Levin's kernels helped to fit the choice's forecasts. The seeded ones did not.
"""

from collections import Counter
from functools import partial

import numpy as np
from numpy.typing import NDArray

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run
from benchmarks.peers import Finish
from kronprec import gallery, plots
from kronprec.blur.boundary import BOUNDARIES

DAMPS = (0.2, 0.02, 0.002)


def generated() -> dict[str, NDArray]:
    """Return each model of the gallery at its defaults, and again with seeded parameters."""
    draw = np.random.default_rng(2026).uniform
    seeded = {
        "gaussian": gallery.gaussian(draw(2, 4), aspect=draw(0.3, 0.7), angle=draw(0, 180)),
        "moffat": gallery.moffat(draw(3, 6), aspect=draw(0.5, 1), angle=draw(0, 180)),
        "defocus": gallery.defocus(draw(2, 9)),
        "motion": gallery.motion(draw(7, 25), angle=draw(0, 180)),
        "shake": gallery.shake(17, seed=2026),
        "speckle": gallery.speckle(draw(4, 12), frames=6, seed=2026),
    }
    return {name: model() for name, model in gallery.PSFS.items()} | {f"{k}, seeded": v for k, v in seeded.items()}


def main(run: Run) -> None:
    psfs = generated() | (cases.levin(run.data) if run.data else {})
    if run.data:
        run.sources.add("Levin's kernels")
    psfs = dict(list(psfs.items())[run.pick(slice(None), slice(2, 3))])
    size, damps, rows = run.pick(128, 24), run.pick(DAMPS, DAMPS[:1]), []
    for name, psf in psfs.items():
        for boundary in BOUNDARIES:
            run.progress(f"{name}, {boundary}")
            case = cases.generated(run, name, psf, size, scene="landscape", boundary=boundary)
            rows += [measure(run, case, damp) for damp in damps]
    run.table("Every cell", rows, show=False)
    run.table("Speed-up over the faster peer, by boundary", [_summary(rows, boundary) for boundary in BOUNDARIES])
    lost = [row for row in rows if row["speed-up"] < 0.85]
    run.table("The cells below 0.85", lost)
    run.table(f"Those cells again at {2 * size}²", [_again(run, row, psfs[row["psf"]], 2 * size) for row in lost])

    ratios = np.reshape([row["speed-up"] for row in rows], (len(psfs), -1))
    over_pylops = np.reshape([row["over Convolve2D"] for row in rows if row["boundary"] == "zero"], (len(psfs), -1))
    columns = [f"{label}, {damp:g}" for label in (*BOUNDARIES, "Convolve2D: zero") for damp in damps]
    title = f"Speed-up over the faster of the expert's CG and no preconditioner, by boundary and damp, at {size}²"
    run.draw(plots.heat_map(np.hstack([ratios, over_pylops]), list(psfs), columns, title=title))


def measure(run: Run, case: cases.Case, damp: float) -> Row:
    """Race one cell."""
    result = case.solve(damp)
    finish = Finish(case, damp, result.x)
    peers = {"expert": finish.expert(limit=2 * finish.plain[0]), "none": finish.plain}
    # A peer that needs two or three times the other's iterations cannot be the faster, and is not timed.
    fewest = min(count for count, _ in peers.values())
    rivals = [label for label, (count, _) in peers.items() if count < (2 if label == "expert" else 3) * fewest]
    contestants = {"ours": partial(case.solve, damp)} | {label: peers[label][1] for label in rivals}
    stock = {"PyLops": finish.pylops()[1]} if case.boundary == "zero" else {}
    seconds = run.race(contestants | stock, rounds=5, budget=0.3)
    if 0.5 < min(seconds[label] for label in rivals) / seconds["ours"] < 1.1:  # A close race needs more rounds.
        seconds |= run.race(contestants, rounds=20, budget=max(0.3, 2.5 * seconds["ours"]))
    return {
        "psf": case.name,
        "boundary": case.boundary,
        "damp": damp,
        "choice": type(kp.preconditioner(case.blur(), damp)).__name__.removesuffix("Preconditioner"),
        "iterations": result.iterations,
        **{f"{label}'s iterations": count for label, (count, _) in peers.items()},
        "ms": 1e3 * seconds["ours"],
        "speed-up": min(seconds[label] for label in rivals) / seconds["ours"],
        "over Convolve2D": seconds["PyLops"] / seconds["ours"] if "PyLops" in seconds else None,
    }


def _again(run: Run, row: Row, psf: NDArray, size: int) -> Row:
    run.progress(f"{row['psf']}, {row['boundary']}, {size}²")
    case = cases.generated(run, row["psf"], psf, size, scene="landscape", boundary=row["boundary"])
    return measure(run, case, row["damp"])


def _summary(rows: list[Row], boundary: str) -> Row:
    cells = [row for row in rows if row["boundary"] == boundary]
    ratios: NDArray = np.array([row["speed-up"] for row in cells])
    choices = Counter(row["choice"] for row in cells).most_common()
    return {
        "boundary": boundary,
        "cells below 1": int(np.sum(ratios < 1)),
        "least": ratios.min(),
        "median": np.median(ratios),
        "most": ratios.max(),
        "choices": ", ".join(f"{name} {count}" for name, count in choices),
    }
