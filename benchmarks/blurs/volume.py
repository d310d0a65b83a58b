"""The hollow bars in three dimensions, beside PyLops' `ConvolveND` and scikit-image's `richardson_lucy`."""

from functools import partial

import numpy as np
from skimage.restoration import richardson_lucy

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Run
from benchmarks.peers import EqualAccuracy
from kronprec import plots

DAMP = 1e-2


def main(run: Run) -> None:
    case = cases.load(run, "bars")
    run.progress(f"{case.name}, ours")
    ours = case.solve(DAMP)
    plain = kp.pcgls(case.blur(), case.b, damp=DAMP, rtol=1e-6)
    count, peer = EqualAccuracy(case, DAMP, ours.x).pylops()
    # scikit-image centres an even PSF one pixel earlier than we do; padded to an odd size, both agree.
    odd = np.pad(case.psf, [(0, 1 - size % 2) for size in case.psf.shape])
    lucy = {
        steps: partial(richardson_lucy, np.maximum(case.b, 0), odd, steps, clip=False)
        for steps in run.pick((10, 30, 100, 300), (2,))
    }
    solvers = {
        "automatic preconditioner": (ours.iterations, lambda: case.solve(DAMP).x),
        "no preconditioner": (plain.iterations, lambda: kp.pcgls(case.blur(), case.b, damp=DAMP, rtol=1e-6).x),
        "ConvolveND under lsqr": (count, peer),
        **{f"richardson_lucy, {steps} steps": (steps, call) for steps, call in lucy.items()},
    }
    results = {}

    def keep(label: str) -> None:
        run.progress(label)
        results[label] = solvers[label][1]().reshape(case.b.shape)

    seconds = run.best_times({label: partial(keep, label) for label in solvers}, rounds=3, budget=8)
    rows = [
        {
            "method": label,
            "iterations": iterations,
            "seconds": seconds[label],
            "time / ours": seconds[label] / seconds["automatic preconditioner"],
            "error": case.error(results[label]),
        }
        for label, (iterations, _) in solvers.items()
    ]
    run.table(f"{case.name}, zero boundary, damp {DAMP}; the data's error is {case.error(case.b):.3f}", rows)
    if run.can_draw:
        longest_lucy = list(results.values())[-1]
        pictures = {"truth": case.truth, "data": case.b, "ours": ours.x, "richardson_lucy": longest_lucy}
        run.draw(plots.images(pictures, shared=False))
