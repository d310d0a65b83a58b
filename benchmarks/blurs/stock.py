"""What the user had, beside the same with our preconditioner: the stock solvers, complex PSFs, and no structure."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg as spla
from pylops import signalprocessing
from pylops.optimization.basic import cgls
from pylops.utils.wavelets import ricker
from pylops.waveeqprocessing import Kirchhoff
from scipy import ndimage

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, distance, quietly, timed
from benchmarks.other_problems.compositions import Problem, against_cg
from benchmarks.peers import Finish, convolution
from kronprec import gallery, plots

BOUNDARIES = ("zero", "unknown", "reflexive", "mirror")
PSFS = {
    "shake": gallery.shake(),
    "line": gallery.motion(),
    "tilted Gaussian": gallery.gaussian(2.5, aspect=0.5, angle=30),
    "defocus": gallery.defocus(),
}
#: Each solver ends this close to the solution.
ACCURACY, DAMP = 1e-4, 0.02


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape, names = run.pick((240, 300), (24, 30)), list(PSFS)[: run.pick(None, 1)]
    rows = [_cell(run, name, boundary, shape) for name in names for boundary in BOUNDARIES]
    run.table(f"Speed-ups at {shape[0]}×{shape[1]}", rows)
    run.table("The median", [{solver: np.median([row[solver] for row in rows]) for solver in ("lsqr", "cgls")}])
    ratios = np.reshape([row["lsqr"] for row in rows], (len(names), -1))
    run.draw(plots.heat_map(ratios, names, list(BOUNDARIES), title="lsqr with our preconditioner, over without"))
    shape = run.pick((160, 200), (20, 24))
    run.table("Complex PSFs, over CG", [against_cg(run, *problem, shape) for problem in complex_blurs(shape)])
    run.table("No structure, over CG", [against_cg(run, *each, budget=8.0) for each in unstructured(run.pick(128, 16))])
    side = run.pick(512, 32)
    run.table(f"A Convolve2D at {side}² and damp 0.2, over the expert", [_brisk(run, name, side) for name in names])
    run.table("EdgePreconditioner for a wide PSF", list(_wide(*run.pick((191, 1024), (15, 48)))))


def _cell(run: Run, name: str, boundary: str, shape: tuple[int, int]) -> Row:
    """Both solvers have the iterates of CGLS, so each takes the count that our own needs."""
    run.progress(f"{name}, {boundary}")
    problem = gallery.problem(PSFS[name], shape, scene="landscape", boundary=boundary)
    blur, b = partial(kp.BlurOperator, PSFS[name], shape, boundary), problem.b.ravel()
    exact, P = kp.solve(blur(), b, DAMP, rtol=1e-9).x, kp.preconditioner(blur(), DAMP)

    def count(P: Any) -> int:
        seen = []

        def watch(x: Any) -> None:
            seen.append(distance(x, exact))
            if seen[-1] < ACCURACY:
                raise StopIteration

        with contextlib.suppress(StopIteration):
            kp.pcgls(blur(), b, P, damp=DAMP, rtol=0, callback=watch)
        return len(seen)

    solvers = {
        "lsqr": lambda A, b, damp, count: spla.lsqr(A, b, damp, atol=0, btol=0, conlim=0, iter_lim=count)[0],
        "cgls": lambda A, b, damp, count: cgls(A, b, niter=count, damp=damp, tol=0)[0],
    }

    def ours(solver: Any) -> Any:
        P = kp.preconditioner(K := blur(), DAMP)
        return P @ solver(*kp.preconditioned_system(K, b, P), 0.0, counts[0])

    counts = count(P), count(None)
    row = {"psf": name, "boundary": boundary, "choice": type(P).__name__.removesuffix("Preconditioner")}
    for label, solver in solvers.items():
        contestants = {"ours": partial(ours, solver), "plain": lambda s=solver: s(blur(), b, DAMP, counts[1])}
        seconds = run.race(contestants, rounds=3, budget=3.0)
        row[label] = seconds["plain"] / seconds["ours"]
    return row | {"iterations": f"{counts[0]}, {counts[1]}", "error": distance(ours(solvers["lsqr"]), exact)}


def complex_blurs(shape: tuple[int, int]) -> Iterator[Problem]:
    """These played no part in setting the choice."""
    rng, (y, x) = np.random.default_rng(30), np.ogrid[-8:9, -10:11]
    envelope, grain = np.exp(-(x**2) / 24 - y**2 / 14), rng.normal(size=(17, 21, 2)) @ [1, 1j]
    for name, psf in {
        "a Fresnel chirp": envelope * np.exp(0.07j * (x**2 + y**2)),
        "a Moffat on a carrier": gallery.moffat(3.5, shape=(17, 21)) * np.exp(0.6j * x - 0.2j * y),
        "an astigmatic chirp": envelope * np.exp(0.03j * (x + y) ** 2),
        "a speckle": envelope * ndimage.gaussian_filter(grain, 1.8),
    }.items():
        A = signalprocessing.Convolve2D(shape, psf / np.abs(psf).sum(), offset=(8, 10), dtype=complex)
        yield name, A, "identity", 0.01


def unstructured(side: int) -> Iterator[Problem]:
    depths, places, times = 5.0 * np.arange(side // 3), 5.0 * np.arange(side // 2), 0.004 * np.arange(5 * side)
    line = np.array([np.linspace(10, places[-1] - 10, 8), np.full(8, 5.0)])
    wavelet, _, middle = ricker(times[:21], 20)
    survey = quietly(
        Kirchhoff, depths, places, times, line, line, 1500.0, wavelet, middle, mode="analytic", engine="numba"
    )
    survey.H @ (survey @ np.ones(survey.shape[1]))  # Numba compiles here, untimed.
    yield "migration", survey, "identity", 1.0
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    shape, kept = (side, side), np.flatnonzero(np.random.default_rng(30).random(side) < 0.4)
    sampled = pylops.Restriction(shape, kept, axis=0, dtype=complex) @ signalprocessing.FFT2D(shape)
    coils = [np.exp(-(abs(x + 1j * y - at) ** 2) + 1j * (x * at.imag + y)) for at in 1j ** np.arange(4)]
    yield (
        "four MRI coils",
        pylops.VStack([sampled @ pylops.Diagonal(c, dtype=complex) for c in coils]),
        "identity",
        0.03,
    )


def _brisk(run: Run, name: str, side: int) -> Row:
    case = cases.generated(run, name, PSFS[name], side, scene="landscape")
    contestants = {"ours": lambda: kp.solve(convolution(case), case.b, 0.2)}
    contestants["expert"] = Finish(case, 0.2, contestants["ours"]().x).expert()[1]
    seconds = run.race(contestants, 5)
    return {"psf": name, "ms": 1e3 * seconds["ours"], "speed-up": seconds["expert"] / seconds["ours"]}


def _wide(taps: int, side: int) -> Iterator[Row]:
    psfs = {"Moffat": gallery.moffat(taps / 6, shape=taps), "defocus": gallery.defocus(taps // 2)}
    for name, psf in (psfs | {"shake": gallery.shake(taps)}).items():
        try:
            yield {"psf": name, "seconds": timed(kp.EdgePreconditioner, kp.BlurOperator(psf, (side, side)), DAMP)[0]}
        except ValueError as error:
            yield {"psf": name, "refused": str(error)}
