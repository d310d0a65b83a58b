"""Time to solution of `pcgls`, against PyLops under `lsqr`, circulant PCG, and no preconditioner."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column
from benchmarks.peers import EqualAccuracy
from kronprec import gallery, plots

#: The shifts of the circulant's eigenvalues, as multiples of damp, from which the tuned peer takes the best.
SHIFTS = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1)
PSFS = {
    "shake": gallery.shake(21, seed=11),
    "defocus": gallery.defocus(6.0),
    "tilted Gaussian": gallery.gaussian(3.5, aspect=0.4, angle=35),
}


def main(run: Run) -> None:
    satellite = cases.load(run, "satellite")
    atmosphere = cases.load(run, "AtmosphericBlur30")
    run.table(
        "TSVDPreconditioner of rank 0 against Convolve2D under lsqr",
        [_against_pylops(run, satellite, damp) for damp in (1e-2, 1e-3)],
    )
    rows = [_against_circulant(run, *pair) for pair in ((satellite, 1e-2), (satellite, 1e-3), (atmosphere, 1e-2))]
    run.table("The automatic preconditioner against circulant PCG", rows)
    options = {"scene": "landscape", "boundary": "unknown"}
    unknown = [cases.generated(run, name, psf, run.pick(256, 32), **options) for name, psf in PSFS.items()]
    run.table(
        "The automatic preconditioner against none, unknown boundary", [_against_none(run, case) for case in unknown]
    )
    fixed = [replace(unknown[0], boundary=boundary) for boundary in ("zero", "reflexive", "mirror")]
    run.table(
        "EdgePreconditioner against none, on shake with fixed boundaries",
        [_against_none(run, case, kp.EdgePreconditioner, rounds=4) | {"problem": case.boundary} for case in fixed],
    )
    if run.can_draw:
        labels = [f"{row['problem']}, damp {row['damp']:g}" for row in rows]
        run.draw(plots.bars({"ours": column(rows, "speed-up")}, labels, xlabel="speed-up over circulant PCG"))


def _against_pylops(run: Run, case: cases.Case, damp: float) -> Row:
    ours = partial(case.solve, damp, lambda K, damp: kp.TSVDPreconditioner(K, 0, damp))
    run.progress(f"{case.name}, damp {damp:g}, PyLops")
    result = ours()
    count, peer = EqualAccuracy(case, damp, result.x).pylops()
    return _row(case, damp, result.iterations, count, run.best_times({"ours": ours, "peer": peer}))


def _against_circulant(run: Run, case: cases.Case, damp: float) -> Row:
    run.progress(f"{case.name}, damp {damp:g}, circulant PCG")
    result = case.solve(damp)
    peers = EqualAccuracy(case, damp, result.x)
    count, peer = peers.circulant()
    tuned = min((peers.circulant(shift * damp) for shift in SHIFTS), key=lambda shifted: shifted.iterations)
    seconds = run.best_times({"ours": partial(case.solve, damp), "peer": peer, "tuned": tuned.solve}, rounds=15)
    row = _row(case, damp, result.iterations, count, seconds)
    return row | {"against its best shift": seconds["tuned"] / seconds["ours"]}


def _against_none(
    run: Run, case: cases.Case, build: Callable[..., kp.Preconditioner] = kp.preconditioner, rounds: int = 9
) -> Row:
    run.progress(f"{case.name}, {case.boundary} boundary")
    damp = 0.02
    ours = partial(case.solve, damp, build)
    result = ours()
    count, peer = EqualAccuracy(case, damp, result.x).plain
    return _row(case, damp, result.iterations, count, run.best_times({"ours": ours, "peer": peer}, rounds))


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
