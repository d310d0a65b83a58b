"""Operators other than blurs, beside SciPy's CG; and `DataTerm` beside PyProximal's `L2`."""

from collections.abc import Iterator

import numpy as np
import pylops
import pyproximal
from numpy.typing import NDArray
from pylops import signalprocessing

import kronprec as kp
from benchmarks.harness import Row, Run, column, distance, timed
from benchmarks.other_problems.compositions import Problem, against_cg
from kronprec import gallery, plots


def problems(shape: tuple[int, int]) -> Iterator[Problem]:
    rng = np.random.default_rng(5)
    size = shape[0] * shape[1]
    K = kp.BlurOperator(gallery.moffat(3.0, shape=15), shape)
    lens = kp.BlurOperator(gallery.gaussian(2.0), shape)
    F = signalprocessing.FFT2D(shape)
    lines = np.flatnonzero(rng.random(shape[0]) < np.maximum(np.cos(np.pi * np.arange(shape[0]) / shape[0]) ** 8, 0.25))
    yield "sampled Fourier lines", pylops.Restriction(shape, lines, axis=0, dtype=complex) @ F, "gradient", 0.05
    wavelets = signalprocessing.DWT2D(shape, wavelet="haar", level=2)
    yield "a blur of wavelet coefficients", K @ wavelets.H, "identity", 0.01
    yield "two channels", pylops.BlockDiag([K, lens]), "identity", 0.01
    yield "two sources", pylops.HStack([K, lens]), "identity", 0.01
    yield "a Laplacian", pylops.Laplacian(shape), "identity", 0.01
    count = min(size, 400)
    dense = rng.normal(size=(2 * count, count)) / np.arange(1, count + 1)
    yield "a small dense matrix", pylops.MatrixMult(dense), "identity", 0.01
    seen = pylops.Diagonal(np.float64(rng.random(shape) < 0.2))
    yield "scattered samples", seen, "gradient", 0.1


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape = run.pick((128, 256), (16, 32))
    rows = [against_cg(run, *problem) for problem in problems(shape)]
    run.table(f"At {shape[0]}×{shape[1]}, to a residual of 1e-6", rows)
    if run.can_draw:
        run.draw(plots.bars({"ours": column(rows, "speed-up")}, column(rows, "problem"), xlabel="times faster than CG"))
    psfs = {"Moffat": gallery.moffat(3.0, shape=15), "shake": gallery.shake(13)}
    run.table("20 steps of ADMM with an L1 prior", [_admm(name, psf, shape) for name, psf in psfs.items()])


def _admm(name: str, psf: NDArray, shape: tuple[int, int]) -> Row:
    """`L2` gets the fewest inner iterations, of a doubling series, that come as close to the exact steps as we do."""
    A = signalprocessing.Convolve2D(shape, psf, offset=tuple(taps // 2 for taps in psf.shape))
    b = A @ gallery.landscape(shape).ravel()

    def loop(f: pyproximal.ProxOperator | kp.DataTerm) -> NDArray:
        return pyproximal.optimization.primal.ADMM(f, pyproximal.L1(sigma=1e-4), np.zeros_like(b), 300.0, niter=20)[0]

    exact = loop(pyproximal.L2(A, b, niter=80, kwargs_solver={"atol": 1e-12, "btol": 1e-12}))
    seconds, x = timed(lambda: loop(kp.DataTerm(A, b)))
    for inner in 3, 6, 12, 24, 48:
        peer, y = timed(loop, pyproximal.L2(A, b, niter=inner))
        if distance(y, exact) <= max(distance(x, exact), 1e-3):
            break
    errors = {"our distance": distance(x, exact), "L2's": distance(y, exact)}
    return {"blur": name, "seconds": seconds, "speed-up": peer / seconds, "inner iterations": inner, **errors}
