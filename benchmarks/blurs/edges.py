"""`solve` under the zero and the mirrored boundaries at 512² and 2048², against circulant PCG and plain CGLS."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import ndimage

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, allocated, column
from benchmarks.peers import EqualAccuracy, convolution
from kronprec import gallery, plots

BOUNDARIES = ("zero", "reflexive", "mirror", "antireflective")


def main(run: Run) -> None:
    size = run.pick(512, 32)
    psfs = {
        "shake": gallery.shake(),
        "line": gallery.motion(),
        "tilted Gaussian": gallery.gaussian(2.5, aspect=0.5, angle=30),
        "defocus": gallery.defocus(),
    }
    psfs = dict(list(psfs.items())[: run.pick(None, 1)])
    make = partial(cases.generated, run, scene="landscape")
    rows = []
    for name, psf in psfs.items():
        rows += [_compare(run, make(name, psf, size, boundary=boundary), 0.02) for boundary in BOUNDARIES]
    run.table(f"`solve` at {size}² and damp 0.02", rows)
    if run.can_draw:
        ratios = np.reshape(column(rows, "speed-up"), (len(psfs), -1))
        title = f"solve at {size}²: speed-up over circulant PCG (zero) or plain CGLS"
        run.draw(plots.heat_map(ratios, list(psfs), list(BOUNDARIES), title=title))
    zero = [make(name, psf, size, boundary="zero") for name, psf in psfs.items()]
    run.table("Zero boundary, damp 0.002", [_against_circulant(run, case, 0.002) for case in zero])
    large = (make(name, psf, 4 * size, boundary="zero") for name, psf in psfs.items())
    run.table(f"Zero boundary, {4 * size}²", [_compare(run, case, 0.02, stock=False) for case in large])
    run.table("Zero boundary, volumes", [_against_circulant(run, case, 0.02) for case in _volumes(run)])


def _compare(run: Run, case: cases.Case, damp: float, stock: bool = True) -> Row:
    run.progress(f"{case.name}, {case.boundary}, {case.b.shape}")
    calls = {"ours": lambda: kp.solve(case.blur(), case.b, damp)}
    peers = EqualAccuracy(case, damp, calls["ours"]().x)
    if case.boundary == "zero":
        calls["peer"] = peers.circulant().solve
        if stock:
            calls["stock"] = lambda: kp.solve(convolution(case), case.b, damp)
    else:
        calls["peer"] = peers.plain.solve
    seconds = run.best_times(calls, rounds=3, budget=1.5)
    return {
        "psf": case.name,
        "boundary": case.boundary,
        "ms": 1e3 * seconds["ours"],
        "speed-up": seconds["peer"] / seconds["ours"],
        "given Convolve2D": seconds["peer"] / seconds["stock"] if "stock" in seconds else None,
        "images of memory": allocated(calls["ours"]) / case.b.nbytes,
    }


def _against_circulant(run: Run, case: cases.Case, damp: float) -> Row:
    """Compare with our own PCGLS, under the circulant preconditioner and the same stopping criterion."""
    run.progress(f"{case.name}, {case.b.shape}, {damp}")

    def solve(circulant: bool) -> None:
        K = case.blur()
        kp.solve(K, case.b, damp, preconditioner=kp.CirculantPreconditioner(K, damp) if circulant else None)

    seconds = run.best_times({"ours": partial(solve, False), "peer": partial(solve, True)}, rounds=3, budget=1.5)
    return {
        "psf": case.name,
        "ms": 1e3 * seconds["ours"],
        "over PCGLS": seconds["peer"] / seconds["ours"],
        "images of memory": allocated(partial(solve, False)) / case.b.nbytes,
    }


def _volumes(run: Run) -> Iterator[cases.Case]:
    """Yield a smooth random volume under a Gaussian that is oblique to all three axes, and under a straight line."""
    truth = ndimage.gaussian_filter(np.random.default_rng(0).random(run.pick((64, 128, 128), (12, 14, 16))), 2)
    z, y, x = np.indices((9, 9, 9)) - 4
    gaussian = np.exp(-((z + y + x) ** 2) / 24 - (z - y) ** 2 / 3 - (y - x) ** 2 / 4)
    for name, psf in {"tilted Gaussian": gaussian, "line": 1.0 * ((y == z) & (x == -z // 2))}.items():
        yield cases.Case(name, psf / psf.sum(), truth, truth).with_new_data(0.01)
