"""`solve` over blurs, boundaries and damps, against the faster of the expert's CG and none.

The gallery's default PSFs and Levin's kernels helped to fit the choice's forecasts. The seeded ones did not.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, timed
from benchmarks.peers import Finish, convolution
from kronprec import gallery, plots
from kronprec.operators.boundary import BOUNDARIES

#: The images' side for each damp. At the least the peers take thousands of iterations, and 512² would take hours.
SIZES = {0.2: 512, 0.02: 512, 0.002: 256}
#: A peer is let off once it has taken this many times as long as we do.
PATIENCE = 16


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


def blurs(run: Run) -> dict[str, NDArray]:
    if run.data:
        run.sources.add("Levin's kernels")
    psfs = generated() | (cases.levin(run.data) if run.data else {})
    return dict(list(psfs.items())[run.pick(slice(None), slice(2, 3))])


def main(run: Run) -> None:
    rows = []
    for (name, psf), boundary in itertools.product(blurs(run).items(), BOUNDARIES):
        run.progress(f"{name}, {boundary}")
        for damp, size in run.pick(SIZES, {0.2: 24}).items():
            rows.append(measure(run, cases.generated(run, name, psf, size, scene="landscape", boundary=boundary), damp))
    report(run, rows)


def measure(run: Run, case: cases.Case, damp: float) -> Row:
    """Race one cell. A peer is timed as it goes, and again in turns with us if that is quick."""
    contestants = {"ours": lambda: kp.solve(case.blur(), case.b, damp)}
    first, result = timed(contestants["ours"])
    finish, seconds = Finish(case, damp, result.x), {"ours": first}
    if case.boundary == "zero":
        contestants["stock"] = lambda: kp.solve(convolution(case), case.b, damp)
    # Under the mirrored and unknown boundaries the circulant mostly does harm, so there it runs second.
    shifts, counts = {"expert": 0.0, "none": None}, {}
    for label in list(shifts)[:: 1 if case.boundary in ("zero", "periodic") else -1]:
        patience = min([PATIENCE * first, *(1.3 * seconds[rival] for rival in counts)])
        seconds[label], (counts[label], peer) = finish.clocked(shifts[label], patience)
        if seconds[label] < min(patience, 1.0):
            contestants[label] = peer
    timing = {label: call for label, call in contestants.items() if seconds.get(label, 0) < 2}
    for label, best in run.race(timing, rounds=5, budget=0.5).items():
        seconds[label] = min(best, seconds.get(label, best))
    rival = min(shifts, key=seconds.__getitem__)
    return {
        "psf": case.name,
        "boundary": case.boundary,
        "damp": damp,
        "ms": 1e3 * seconds["ours"],
        "peer": rival,
        "peer's iterations": counts[rival],
        "speed-up": min(seconds[rival] / seconds["ours"], PATIENCE),
        "given Convolve2D": min(seconds[rival] / seconds["stock"], PATIENCE) if "stock" in seconds else None,
    }


def report(run: Run, rows: list[Row]) -> None:
    names, damps = (list(dict.fromkeys(row[key] for row in rows)) for key in ("psf", "damp"))
    run.table("Every cell", rows, show=False)
    run.table(
        "Speed-up over the faster peer", [_summary(rows, boundary, damp) for boundary in BOUNDARIES for damp in damps]
    )
    run.table("The cells below 1", [row for row in rows if row["speed-up"] < 1])
    ours = np.reshape([row["speed-up"] for row in rows], (len(names), -1))
    stock = np.reshape([row["given Convolve2D"] for row in rows if row["boundary"] == "zero"], (len(names), -1))
    columns = [f"{label}, {damp:g}" for label in (*BOUNDARIES, "given Convolve2D") for damp in damps]
    title = "solve over the faster of the expert's CG and plain CG, by boundary and damp; 512², and 256² at damp 0.002"
    run.draw(plots.heat_map(np.hstack([ours, stock]), names, columns, title=title))


def _summary(rows: list[Row], boundary: str, damp: float) -> Row:
    ratios = [row["speed-up"] for row in rows if (row["boundary"], row["damp"]) == (boundary, damp)]
    return {"boundary": boundary, "damp": damp, "least": min(ratios), "median": np.median(ratios)}
