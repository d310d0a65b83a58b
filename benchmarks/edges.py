"""`solve` under the fixed boundaries, at a size that users have; and SciPy's `lsqr` with and without our P."""

from functools import partial

import numpy as np
import scipy.sparse.linalg as spla

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, allocated, distance, timed
from benchmarks.peers import Finish, convolution
from kronprec import gallery, plots

BOUNDARIES = ("zero", "reflexive", "mirror", "antireflective")


def main(run: Run) -> None:
    size, rows = run.pick(500, 32), []
    psfs = {
        "shake": gallery.shake(),
        "line": gallery.motion(),
        "tilted Gaussian": gallery.gaussian(2.5, aspect=0.5, angle=30),
        "defocus": gallery.defocus(),
    }
    psfs = dict(list(psfs.items())[: run.pick(None, 1)])
    make = partial(cases.generated, run, scene="landscape")
    for name, psf in psfs.items():
        rows += [_race(run, make(name, psf, size, boundary=boundary), 0.02) for boundary in BOUNDARIES]
    run.table(f"`solve` at {size}² and damp 0.02", rows)
    ratios = np.reshape([row["speed-up"] for row in rows], (len(psfs), -1))
    title = f"solve at {size}²: speed-up over the expert's CG (zero) or plain CGLS"
    run.draw(plots.heat_map(ratios, list(psfs), list(BOUNDARIES), title=title))
    zero = [make(name, psf, size, boundary="zero") for name, psf in psfs.items()]
    run.table("Zero boundary, damp 0.002", [_against_pcgls(run, case, 0.002) for case in zero])
    large = make("shake", psfs["shake"], 4 * size, boundary="zero")
    run.table(f"Zero boundary, {4 * size}²", [_against_pcgls(run, large, 0.02)])
    run.table("SciPy's `lsqr`, zero boundary", [_stock(case, 0.02) for case in zero])


def _race(run: Run, case: cases.Case, damp: float) -> Row:
    run.progress(f"{case.name}, {case.boundary}")
    contestants = {"ours": lambda: kp.solve(case.blur(), case.b, damp)}
    finish, zero = Finish(case, damp, contestants["ours"]().x), case.boundary == "zero"
    contestants["peer"] = (finish.expert() if zero else finish.plain)[1]
    if zero:
        contestants["stock"] = lambda: kp.solve(convolution(case), case.b, damp)
    seconds = run.race(contestants, rounds=2, budget=1.0)
    return {
        "psf": case.name,
        "boundary": case.boundary,
        "ms": 1e3 * seconds["ours"],
        "speed-up": seconds["peer"] / seconds["ours"],
        "given Convolve2D": seconds["peer"] / seconds["stock"] if zero else None,
    }


def _against_pcgls(run: Run, case: cases.Case, damp: float) -> Row:
    run.progress(f"{case.name}, {case.b.shape}, {damp}")
    (ours, _), (peer, _) = timed(lambda: kp.solve(case.blur(), case.b, damp)), timed(case.solve, damp)
    images = allocated(lambda: kp.solve(case.blur(), case.b, damp)) / case.b.nbytes
    return {"psf": case.name, "ms": 1e3 * ours, "speed-up over our pcgls": peer / ours, "images of memory": images}


def _stock(case: cases.Case, damp: float) -> Row:
    """Both stop by `lsqr`'s own test, so their errors are given."""
    exact, b, tolerances = case.solve(damp, rtol=1e-9).x, case.b.ravel(), {"atol": 1e-6, "btol": 1e-6}

    def preconditioned() -> np.ndarray:
        P = kp.preconditioner(K := case.blur(), damp)
        return P @ spla.lsqr(*kp.preconditioned_system(K, b, P), **tolerances)[0]

    (ours, x), (plain, y) = timed(preconditioned), timed(lambda: spla.lsqr(case.blur(), b, damp, **tolerances)[0])
    errors = {"error with P": distance(x, exact), "error without": distance(y, exact)}
    return {"psf": case.name, "speed-up with P": plain / ours, **errors}
