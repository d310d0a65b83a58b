"""`solve` on every blur, boundary and damp, against the faster of circulant PCG and plain CG.

The cost model was fitted on the gallery's default PSFs and on Levin's kernels. The seeded PSFs are held out.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column, timed
from benchmarks.peers import EqualAccuracy, convolution
from kronprec import gallery, plots
from kronprec.operators.boundary import BOUNDARIES

#: The images' side for each damp. At the least damp the peers take thousands of iterations, and 512² would take hours.
SIZES = {0.2: 512, 0.02: 512, 0.002: 256}
#: A peer is stopped once it has taken this many times as long as we do. More would resolve larger speed-ups, slowly.
MAX_SPEED_UP = 16
#: The second peer is stopped once it has taken this many times as long as the first. The margin covers timing noise.
SECOND_PEER_MARGIN = 1.3
#: A peer, or our solve, is timed again in interleaved rounds if it took fewer seconds than this.
REPEAT_PEER_BELOW = 1.0
REPEAT_OURS_BELOW = 2.0
#: The shift of the circulant's eigenvalues for each peer. None means no preconditioner.
PEERS = {"circulant PCG": 0.0, "plain CG": None}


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
    psfs = generated()
    if run.data:
        run.sources.add("Levin's kernels")
        psfs |= cases.levin(run.data)
    return {"defocus": psfs["defocus"]} if run.quick else psfs


def main(run: Run) -> None:
    rows = []
    for (name, psf), boundary in itertools.product(blurs(run).items(), BOUNDARIES):
        run.progress(f"{name}, {boundary}")
        for damp, size in run.pick(SIZES, {0.2: 24}).items():
            rows.append(measure(run, cases.generated(run, name, psf, size, scene="landscape", boundary=boundary), damp))
    report(run, rows)


def measure(run: Run, case: cases.Case, damp: float) -> Row:
    """Time one case. A peer is timed while its iterations are counted, and again if it is quick."""
    calls = {"ours": lambda: kp.solve(case.blur(), case.b, damp)}
    first_seconds, result = timed(calls["ours"])
    peers = EqualAccuracy(case, damp, result.x)
    seconds = {"ours": first_seconds}
    if case.boundary == "zero":
        calls["stock"] = lambda: kp.solve(convolution(case), case.b, damp)
    order = list(PEERS)
    if case.boundary not in ("zero", "periodic"):  # There the circulant mostly slows CG down, so it runs second.
        order.reverse()
    iterations = {}
    time_limit = MAX_SPEED_UP * first_seconds
    for label in order:
        seconds[label], peer = peers.timed_circulant(PEERS[label], time_limit)
        iterations[label] = peer.iterations
        if seconds[label] < min(time_limit, REPEAT_PEER_BELOW):
            calls[label] = peer.solve
        time_limit = min(time_limit, SECOND_PEER_MARGIN * seconds[label])
    if first_seconds >= REPEAT_OURS_BELOW:
        del calls["ours"]
    for label, best in run.best_times(calls, rounds=5, budget=0.5).items():
        seconds[label] = min(best, seconds.get(label, best))
    fastest = min(PEERS, key=seconds.__getitem__)
    return {
        "psf": case.name,
        "boundary": case.boundary,
        "damp": damp,
        "ms": 1e3 * seconds["ours"],
        "peer": fastest,
        "peer's iterations": iterations[fastest],
        "speed-up": min(seconds[fastest] / seconds["ours"], MAX_SPEED_UP),
        "given Convolve2D": min(seconds[fastest] / seconds["stock"], MAX_SPEED_UP) if "stock" in seconds else None,
    }


def report(run: Run, rows: list[Row]) -> None:
    names = list(dict.fromkeys(column(rows, "psf")))
    damps = list(dict.fromkeys(column(rows, "damp")))
    run.table("Every cell", rows, show=False)
    summaries = [_summary(rows, boundary, damp) for boundary in BOUNDARIES for damp in damps]
    run.table("Speed-up over the faster peer", summaries)
    run.table("The cells below 1", [row for row in rows if row["speed-up"] < 1])
    if run.can_draw:
        ours = np.reshape(column(rows, "speed-up"), (len(names), -1))
        stock = np.reshape([row["given Convolve2D"] for row in rows if row["boundary"] == "zero"], (len(names), -1))
        columns = [f"{label}, {damp:g}" for label in (*BOUNDARIES, "given Convolve2D") for damp in damps]
        title = "Speed-up of solve over the faster of circulant PCG and plain CG; 512², and 256² at damp 0.002"
        run.draw(plots.heat_map(np.hstack([ours, stock]), names, columns, title=title))


def _summary(rows: list[Row], boundary: str, damp: float) -> Row:
    ratios = [row["speed-up"] for row in rows if (row["boundary"], row["damp"]) == (boundary, damp)]
    return {"boundary": boundary, "damp": damp, "least": min(ratios), "median": np.median(ratios)}
