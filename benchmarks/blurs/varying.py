"""Hubble's star cluster with 25 PSFs, and one product beside PyLops' `NonStationaryConvolve2D`."""

from functools import partial

import numpy as np
from pylops.signalprocessing import NonStationaryConvolve2D

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, distance
from kronprec import plots

DAMP = 1e-2


def main(run: Run) -> None:
    case = cases.load(run, "star_cluster")
    solvers = {
        "25 PSFs, automatic preconditioner": partial(case.solve, DAMP),
        "25 PSFs, no preconditioner": lambda: kp.pcgls(case.blur(), case.b, damp=DAMP, rtol=1e-6),
        "the middle PSF alone": partial(case.invariant().solve, DAMP),
    }
    run.progress(case.name)
    results = {label: solve() for label, solve in solvers.items()}
    seconds = run.best_times(solvers, rounds=5)
    rows = [
        {"model": label, "iterations": result.iterations, "seconds": seconds[label], "error": case.error(result.x)}
        for label, result in results.items()
    ]
    run.table(f"{case.name}, damp {DAMP}", rows)
    run.table("One product, and one with the adjoint", _products(run, case))
    if run.can_draw:
        first, *_, last = results.values()
        pictures = {"truth": case.truth, "data": case.b, "25 PSFs": first.x, "one PSF": last.x}
        run.draw(plots.images({title: np.sqrt(np.maximum(image, 0)) for title, image in pictures.items()}))


def _products(run: Run, case: cases.Case) -> list[Row]:
    # PyLops needs odd PSFs centred in their middle, and nodes at evenly spaced pixels.
    psfs = case.psf
    if case.center:
        before = np.array(case.center)
        after = np.array(psfs.shape[2:]) - 1 - before
        radius = np.maximum(before, after)
        psfs = np.pad(psfs, [(0, 0), (0, 0), *zip(radius - before, radius - after, strict=True)])
    nodes = [size // 5 * np.arange(5) + size // 10 for size in case.b.shape]
    operators = {"kronprec": kp.VaryingBlurOperator(psfs, case.b.shape, nodes)}
    for engine in run.pick(("numpy", "numba"), ("numpy",)):
        operators[f"PyLops, {engine}"] = NonStationaryConvolve2D(case.b.shape, psfs, *nodes, engine=engine)
    run.progress("products")
    x = case.truth.ravel()
    products = {label: (A.matvec(x), A.rmatvec(x)) for label, A in operators.items()}  # Numba compiles here, untimed.
    forward = run.best_times({label: partial(A.matvec, x) for label, A in operators.items()}, budget=6)
    adjoint = run.best_times({label: partial(A.rmatvec, x) for label, A in operators.items()}, budget=6)
    return [
        {
            "operator": label,
            "product (ms)": 1e3 * forward[label],
            "product's time / ours": forward[label] / forward["kronprec"],
            "adjoint (ms)": 1e3 * adjoint[label],
            "adjoint's time / ours": adjoint[label] / adjoint["kronprec"],
            "distance from ours": distance(products[label], products["kronprec"]),
        }
        for label in operators
    ]
