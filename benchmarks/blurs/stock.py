"""SciPy's `lsqr` and PyLops' `cgls` with our preconditioner and without; complex PSFs; unstructured operators."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pylops
import scipy.sparse.linalg as spla
from numpy.typing import NDArray
from pylops import signalprocessing
from pylops.optimization.basic import cgls
from pylops.utils.wavelets import ricker
from pylops.waveeqprocessing import Kirchhoff
from scipy import ndimage

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column, distance, quietly, timed
from benchmarks.other_problems.compositions import Problem, against_cg
from benchmarks.peers import EqualAccuracy, convolution
from kronprec import gallery, plots

BOUNDARIES = ("zero", "unknown", "reflexive", "antireflective", "mirror")
PSFS = {
    "shake": gallery.shake(),
    "line": gallery.motion(),
    "tilted Gaussian": gallery.gaussian(2.5, aspect=0.5, angle=30),
    "defocus": gallery.defocus(),
}
#: Each solver ends this close to the solution.
ACCURACY = 1e-4
DAMP = 0.02
#: Each stock solver, made to take exactly `count` iterations.
SOLVERS: dict[str, Callable[..., NDArray]] = {
    "lsqr": lambda A, b, damp, count: spla.lsqr(A, b, damp, atol=0, btol=0, conlim=0, iter_lim=count)[0],
    "cgls": lambda A, b, damp, count: cgls(A, b, niter=count, damp=damp, tol=0)[0],
}


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape = run.pick((240, 300), (24, 30))
    names = list(PSFS)[: run.pick(None, 1)]
    rows = [_cell(run, name, boundary, shape) for name in names for boundary in BOUNDARIES]
    run.table(f"Speed-ups at {shape[0]}×{shape[1]}", rows)
    run.table("The medians", [_medians(rows, "mirror"), _medians(rows, "antireflective")])
    if run.can_draw:
        ratios = np.reshape(column(rows, "lsqr"), (len(names), -1))
        run.draw(plots.heat_map(ratios, names, list(BOUNDARIES), title="Speed-up of lsqr by our preconditioner"))
    shape = run.pick((160, 200), (20, 24))
    run.table("Complex PSFs, over CG", [against_cg(run, *problem, shape) for problem in complex_blurs(shape)])
    run.table("No structure, over CG", [against_cg(run, *each, budget=8.0) for each in unstructured(run.pick(128, 16))])
    side = run.pick(512, 32)
    rows = [_large_damp(run, name, side) for name in names]
    run.table(f"A Convolve2D at {side}² and damp 0.2, over circulant PCG", rows)
    run.table("EdgePreconditioner for a wide PSF", list(_wide(*run.pick((191, 1024), (15, 48)))))


def _medians(rows: list[Row], left_out: str) -> Row:
    kept = [row for row in rows if row["boundary"] != left_out]
    return {"boundaries": f"all but {left_out}"} | {solver: np.median(column(kept, solver)) for solver in SOLVERS}


def _cell(run: Run, name: str, boundary: str, shape: tuple[int, int]) -> Row:
    """Both solvers have the iterates of CGLS, so each takes the count that our own needs."""
    run.progress(f"{name}, {boundary}")
    problem = gallery.problem(PSFS[name], shape, scene="landscape", boundary=boundary)
    blur = partial(kp.BlurOperator, PSFS[name], shape, boundary)
    b = problem.b.ravel()
    exact = kp.solve(blur(), b, DAMP, rtol=1e-9).x
    P = kp.preconditioner(blur(), DAMP)

    def count(P: kp.Preconditioner | None) -> int:
        errors = []

        def stop_when_accurate(x: NDArray) -> None:
            errors.append(distance(x, exact))
            if errors[-1] < ACCURACY:
                raise StopIteration

        with contextlib.suppress(StopIteration):
            kp.pcgls(blur(), b, P, damp=DAMP, rtol=0, callback=stop_when_accurate)
        return len(errors)

    our_count = count(P)
    plain_count = count(None)

    def ours(solver: Callable[..., NDArray]) -> NDArray:
        K = blur()
        P = kp.preconditioner(K, DAMP)
        return P @ solver(*kp.preconditioned_system(K, b, P), 0.0, our_count)

    def plain(solver: Callable[..., NDArray]) -> NDArray:
        return solver(blur(), b, DAMP, plain_count)

    row = {"psf": name, "boundary": boundary, "choice": P.traits.name.removesuffix("Preconditioner")}
    for label, solver in SOLVERS.items():
        seconds = run.best_times({"ours": partial(ours, solver), "plain": partial(plain, solver)}, rounds=3, budget=3.0)
        row[label] = seconds["plain"] / seconds["ours"]
    return row | {"iterations": f"{our_count}, {plain_count}", "error": distance(ours(SOLVERS["lsqr"]), exact)}


def complex_blurs(shape: tuple[int, int]) -> Iterator[Problem]:
    """Yield blurs with complex PSFs, none of which the cost model was fitted on."""
    y, x = np.ogrid[-8:9, -10:11]
    envelope = np.exp(-(x**2) / 24 - y**2 / 14)
    grain = np.random.default_rng(30).normal(size=(17, 21, 2)) @ [1, 1j]
    for name, psf in {
        "a Fresnel chirp": envelope * np.exp(0.07j * (x**2 + y**2)),
        "a Moffat on a carrier": gallery.moffat(3.5, shape=(17, 21)) * np.exp(0.6j * x - 0.2j * y),
        "an astigmatic chirp": envelope * np.exp(0.03j * (x + y) ** 2),
        "a speckle": envelope * ndimage.gaussian_filter(grain, 1.8),
    }.items():
        A = signalprocessing.Convolve2D(shape, psf / np.abs(psf).sum(), offset=(8, 10), dtype=complex)
        yield name, A, "identity", 0.01


def unstructured(side: int) -> Iterator[Problem]:
    depths = 5.0 * np.arange(side // 3)
    places = 5.0 * np.arange(side // 2)
    times = 0.004 * np.arange(5 * side)
    line = np.array([np.linspace(10, places[-1] - 10, 8), np.full(8, 5.0)])
    wavelet, _, middle = ricker(times[:21], 20)
    survey = quietly(
        Kirchhoff, depths, places, times, line, line, 1500.0, wavelet, middle, mode="analytic", engine="numba"
    )
    survey.H @ (survey @ np.ones(survey.shape[1]))  # Numba compiles here, untimed.
    yield "migration", survey, "identity", 1.0
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    shape = (side, side)
    kept = np.flatnonzero(np.random.default_rng(30).random(side) < 0.4)
    sampled = pylops.Restriction(shape, kept, axis=0, dtype=complex) @ signalprocessing.FFT2D(shape)
    coils = [np.exp(-(abs(x + 1j * y - at) ** 2) + 1j * (x * at.imag + y)) for at in 1j ** np.arange(4)]
    A = pylops.VStack([sampled @ pylops.Diagonal(coil, dtype=complex) for coil in coils])
    yield "four MRI coils", A, "identity", 0.03


def _large_damp(run: Run, name: str, side: int) -> Row:
    """With few iterations to save, structure detection and set-up are a large share of our time."""
    case = cases.generated(run, name, PSFS[name], side, scene="landscape")

    def ours() -> kp.Solution:
        return kp.solve(convolution(case), case.b, 0.2)

    peer = EqualAccuracy(case, 0.2, ours().x).circulant()
    seconds = run.best_times({"ours": ours, "peer": peer.solve}, rounds=5)
    return {"psf": name, "ms": 1e3 * seconds["ours"], "speed-up": seconds["peer"] / seconds["ours"]}


def _wide(taps: int, side: int) -> Iterator[Row]:
    psfs = {"Moffat": gallery.moffat(taps / 6, shape=taps), "defocus": gallery.defocus(taps // 2)}
    for name, psf in (psfs | {"shake": gallery.shake(taps)}).items():
        try:
            yield {"psf": name, "seconds": timed(kp.EdgePreconditioner, kp.BlurOperator(psf, (side, side)), DAMP)[0]}
        except ValueError as error:
            yield {"psf": name, "refused": str(error)}
