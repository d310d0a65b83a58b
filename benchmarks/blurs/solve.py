"""Time to solution against PyLops under `lsqr`, an expert's circulant CG, and no preconditioner."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run
from benchmarks.peers import Finish
from kronprec import gallery, plots

UNKNOWN = {
    "shake": gallery.shake(21, seed=11),
    "defocus": gallery.defocus(6.0),
    "tilted Gaussian": gallery.gaussian(3.5, aspect=0.4, angle=35),
}


def main(run: Run) -> None:
    satellite, atmosphere = cases.load(run, "satellite"), cases.load(run, "AtmosphericBlur30")
    run.table(
        "TSVDPreconditioner of rank 0 against Convolve2D under lsqr",
        [_against_pylops(run, satellite, damp) for damp in (1e-2, 1e-3)],
    )
    rows = [_against_expert(run, *pair) for pair in ((satellite, 1e-2), (satellite, 1e-3), (atmosphere, 1e-2))]
    run.table("The automatic preconditioner against the expert's circulant CG", rows)
    options = {"scene": "landscape", "boundary": "unknown"}
    unknown = [cases.generated(run, name, psf, run.pick(256, 32), **options) for name, psf in UNKNOWN.items()]
    run.table(
        "The automatic preconditioner against none, unknown boundary", [_against_none(run, case) for case in unknown]
    )
    closed = [replace(unknown[0], boundary=boundary) for boundary in ("zero", "reflexive", "mirror")]
    run.table(
        "EdgePreconditioner against none, on shake with fixed boundaries",
        [_against_none(run, case, kp.EdgePreconditioner, rounds=4) | {"problem": case.boundary} for case in closed],
    )
    labels = [f"{row['problem']}, damp {row['damp']:g}" for row in rows]
    run.draw(plots.bars({"ours": [row["speed-up"] for row in rows]}, labels, xlabel="times faster than the expert"))


def _against_pylops(run: Run, case: cases.Case, damp: float) -> Row:
    ours = partial(case.solve, damp, lambda K, damp: kp.TSVDPreconditioner(K, 0, damp))
    run.progress(f"{case.name}, damp {damp:g}, PyLops")
    result = ours()
    count, peer = Finish(case, damp, result.x).pylops()
    return _row(case, damp, result.iterations, count, run.race({"ours": ours, "peer": peer}))


def _against_expert(run: Run, case: cases.Case, damp: float) -> Row:
    run.progress(f"{case.name}, damp {damp:g}, the expert")
    result = case.solve(damp)
    finish = Finish(case, damp, result.x)
    count, peer = finish.expert()
    # With hindsight the expert can also pick the best shift of the circulant's eigenvalues.
    tuned = min((finish.expert(share * damp) for share in (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1)), key=lambda c: c[0])
    seconds = run.race({"ours": partial(case.solve, damp), "peer": peer, "tuned": tuned[1]}, rounds=15)
    row = _row(case, damp, result.iterations, count, seconds)
    return row | {"against its best shift": seconds["tuned"] / seconds["ours"]}


def _against_none(run: Run, case: cases.Case, build: Callable[..., Any] = kp.preconditioner, rounds: int = 9) -> Row:
    run.progress(f"{case.name}, {case.boundary} boundary")
    damp = 0.02
    ours = partial(case.solve, damp, build)
    result = ours()
    count, peer = Finish(case, damp, result.x).plain
    return _row(case, damp, result.iterations, count, run.race({"ours": ours, "peer": peer}, rounds))


def _row(case: cases.Case, damp: float, ours: int, peer: int, seconds: dict[str, float]) -> Row:
    return {
        "problem": case.name,
        "damp": damp,
        "iterations": ours,
        "peer's iterations": peer,
        "ms": 1e3 * seconds["ours"],
        "peer's ms": 1e3 * seconds["peer"],
        "speed-up": seconds["peer"] / seconds["ours"],
    }
