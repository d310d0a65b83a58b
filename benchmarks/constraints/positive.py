"""Least squares with x ≥ 0, beside FISTA, L-BFGS-B, `nnls` and Richardson–Lucy."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import DTypeLike, NDArray
from scipy import fft, ndimage, optimize

import kronprec as kp
from benchmarks.harness import Row, Run, column, distance, isolated, peak_memory, quietly, timed
from kronprec import gallery, plots

#: Every solver ends this close to the optimum.
ACCURACY = 0.02
#: For each real stack: the PSF's shape, the aperture, the wavelength, the index, and the steps along z and x in µm.
STACKS = {"dapi": ((41, 61), 1.45, 0.461, 1.512, 0.3, 0.13), "beads": ((21, 31), 0.95, 0.52, 1.0, 0.3, 0.108)}


def widefield(
    shape: tuple[int, int], aperture: float, wavelength: float, index: float, dz: float, dx: float
) -> NDArray:
    """Return the scalar diffraction pattern, from a pupil that is sampled finely enough not to wrap round."""
    planes, side = shape
    across = fft.fftfreq(4 * side, dx) ** 2
    squares = np.add.outer(across, across)
    depths = dz * (np.arange(planes) - planes // 2)
    phases = np.multiply.outer(depths, np.sqrt(np.maximum((index / wavelength) ** 2 - squares, 0)))
    field = fft.ifft2(np.exp(2j * np.pi * phases) * (squares < (aperture / wavelength) ** 2))
    psf = np.roll(np.abs(field) ** 2, (side // 2, side // 2), (1, 2))[:, :side, :side]
    return psf / psf.sum()


def blurs(run: Run) -> Iterator[tuple[str, NDArray, NDArray, str, float]]:
    rng = np.random.default_rng(29)
    box = run.pick((36, 72, 80), (8, 12, 12))
    square = run.pick((256, 280), (40, 40))
    deep = widefield(run.pick((13, 19), (3, 5)), 0.9, 0.55, 1.0, 0.3, 0.11)
    blobs = ndimage.gaussian_filter(rng.normal(size=box), 3.5)
    for name, psf, x, regularizer, damp in [
        ("beads", deep, 1.0 * (rng.random(box) < run.pick(2e-4, 1e-2)), "gradient", 0.003),
        ("cells", deep, (blobs > blobs.std()) * rng.uniform(1, 2, box), "gradient", 0.01),
        ("stars", gallery.moffat(3.5, shape=19), gallery.stars(square), "identity", 0.003),
        ("satellite", gallery.moffat(3.5, shape=19), gallery.satellite(square), "identity", 0.01),
        ("satellite, shaken", gallery.shake(15), gallery.satellite(square), "gradient", 0.01),
        ("landscape", gallery.defocus(4.0), gallery.landscape(square), "gradient", 0.02),
    ][:: run.pick(1, 3)]:
        b = kp.BlurOperator(psf, np.subtract(x.shape, psf.shape) + 1, "unknown") @ x
        yield name, psf, b + 0.004 * b.max() * rng.normal(size=b.shape), regularizer, damp


def main(run: Run) -> None:
    run.sources.add("gallery")
    rows = [_blur(run, *problem) for problem in blurs(run)]
    run.table("Blurs under the unknown boundary", rows)
    if run.can_draw:
        speeds = {"FISTA": column(rows, "over FISTA")}
        run.draw(plots.bars(speeds, column(rows, "problem"), xlabel="times faster than FISTA"))
    sizes = run.pick([(50, 3), (50, 0.3), (50, 0.03), (50, 0.003), (100, 0.3), (100, 0.003)], [(10, 0.03)])
    run.table("A map of relaxation times", [_relaxation(run, *each) for each in sizes])
    run.table("The same map from fewer or more echoes", _echoes(run))
    if run.data and not run.quick:
        calls = [("dapi", "gaussian"), ("dapi", "poisson"), ("beads", "gaussian")]
        run.table("`deblur` on real stacks", [isolated(stack, str(run.data), *call) for call in calls])


def _blur(run: Run, name: str, psf: NDArray, b: NDArray, regularizer: str, damp: float) -> Row:
    """The peers multiply by our own operator, and FISTA does so in both precisions."""
    run.progress(name)
    K = kp.BlurOperator(psf, b.shape, "unknown")

    def derivatives(K: kp.BlurOperator, x: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the objective's gradient, the residual, and the penalty's gradient."""
        residual = K @ x - b.astype(x.dtype, copy=False)
        penalty_gradient = damp**2 * (x if regularizer == "identity" else -ndimage.laplace(x, mode="nearest"))
        return K.H @ residual + penalty_gradient, residual, penalty_gradient

    def fista(dtype: DTypeLike) -> Iterator[NDArray]:
        """Yield the iterates of FISTA with a diagonal majorant of N as its metric, and adaptive restarts."""
        K = kp.BlurOperator(psf.astype(dtype), b.shape, "unknown")
        steps = 1 / (K.H @ (K @ np.ones(K.dims, dtype)) + damp**2 * (1 if regularizer == "identity" else 4 * b.ndim))
        x = np.zeros(K.dims, dtype)
        extrapolated = np.zeros(K.dims, dtype)
        since_restart = 0
        while True:
            gradient = derivatives(K, extrapolated)[0]
            move = np.maximum(extrapolated - steps * gradient, 0) - x
            since_restart = 0 if np.vdot(gradient, move) > 0 else since_restart + 1
            x = x + move
            extrapolated = x + since_restart / (since_restart + 3) * move
            yield x

    def ours() -> kp.Solution:
        return kp.solve(kp.BlurOperator(psf, b.shape, "unknown"), b, damp, regularizer=regularizer, bounds=(0, None))

    def take(dtype: DTypeLike, count: int) -> NDArray:
        return next(itertools.islice(fista(dtype), count, None))

    def value(x: NDArray) -> tuple[float, NDArray]:
        gradient, residual, penalty_gradient = derivatives(K, x.reshape(K.dims))
        return (np.sum(residual**2) + np.sum(x * penalty_gradient.ravel())) / 2, gradient.ravel()

    def watch(x: NDArray) -> None:
        if distance(x, exact) < ACCURACY or time.perf_counter() - start > run.pick(20, 0.1):
            raise StopIteration

    exact = take(np.float64, run.pick(4000, 300))
    result = ours()
    count = next(at for at, x in enumerate(fista(np.float64)) if distance(x, exact) < ACCURACY)
    peers = {"FISTA": partial(take, np.float64, count), "FISTA in float32": partial(take, np.float32, count)}
    times = run.best_times({"ours": ours, **peers}, rounds=3, budget=4.0)
    start = time.perf_counter()
    options = {"maxcor": 4, "ftol": 0, "gtol": 0, "maxfun": 10**6}
    limits = optimize.Bounds(0, np.inf)
    optimize.minimize(
        value, np.zeros(K.shape[1]), jac=True, method="L-BFGS-B", bounds=limits, callback=watch, options=options
    )
    times["L-BFGS-B"] = time.perf_counter() - start
    figures = {"iterations": result.iterations, "FISTA's": count, "error": distance(result.x, exact)}
    speeds = {f"over {peer}": seconds / times["ours"] for peer, seconds in times.items() if peer != "ours"}
    return {"problem": name, **figures, "seconds": times["ours"], **speeds}


def _decay_kernels(delays: NDArray, echoes: NDArray, grid: NDArray) -> tuple[NDArray, NDArray]:
    """Return the matrices of inversion recovery and of echo decay, for a grid of relaxation times."""
    recovery = 1 - 2 * np.exp(-np.divide.outer(delays, grid))
    decay = np.exp(-np.divide.outer(echoes, grid))
    return recovery, decay


def _single_decay(delays: NDArray, echoes: NDArray) -> NDArray:
    """Return the signal of one component, with T₁ = 0.1 s and T₂ = 0.05 s."""
    return np.outer(1 - 2 * np.exp(-delays / 0.1), np.exp(-echoes / 0.05))


def _relaxation(run: Run, size: int, damp: float) -> Row:
    """`nnls` is given the problem compressed along the echoes. It is not run at 100², where it takes a gigabyte."""
    grid = np.geomspace(1e-4, 10, size)
    if run.data:
        run.sources.add("berea_t1t2")
        file = np.load(run.data / "berea_t1t2.npz")
        delays = file["delays"]
        echoes = file["echoes"]
        b = file["signal"].real / 3e4
    else:
        delays = np.geomspace(1e-3, 3, 16)
        echoes = 2e-4 * np.arange(1, 1025)
        b = _single_decay(delays, echoes)
        b += np.random.default_rng(0).normal(0, 1e-3, b.shape)
    A, B = _decay_kernels(delays, echoes, grid)

    def ours() -> kp.Solution:
        return kp.solve(kp.KroneckerSum([(A, B)]), b, damp, bounds=(0, None))

    def peer() -> NDArray:
        U = np.linalg.svd(B, full_matrices=False).U[:, : np.linalg.matrix_rank(B, rtol=1e-9)]
        matrix = np.vstack([np.kron(A, U.T @ B), damp * np.eye(size**2)])
        return optimize.nnls(matrix, np.append(b @ U, np.zeros(size**2)), maxiter=10**6)[0]

    seconds = run.best_times({"ours": ours}, rounds=3)["ours"]
    result = ours()
    row = {"unknowns": f"{size}²", "damp": damp, "iterations": result.iterations, "seconds": seconds}
    if size > 50:
        return row
    theirs, exact = timed(peer)
    return row | {"error": distance(result.x, exact), "over nnls": theirs / seconds}


def _echoes(run: Run) -> list[Row]:
    """The damp follows the root of their number, which keeps the problem the same."""
    grid = np.geomspace(1e-4, 10, run.pick(50, 10))
    delays = np.geomspace(1e-3, 3, 16)

    def solve(count: int) -> Callable[[], kp.Solution]:
        echoes = np.geomspace(2e-4, 1.6, count)
        A, B = _decay_kernels(delays, echoes, grid)
        b = _single_decay(delays, echoes)
        return partial(kp.solve, kp.KroneckerSum([(A, B)]), b, 1e-3 * count**0.5, bounds=(0, None))

    seconds = run.best_times({str(count): solve(count) for count in (50, 1000, 8000)}, 3)
    return [{"echoes": count, "seconds": each} for count, each in seconds.items()]


def stack(folder: str, name: str, noise: str) -> Row:
    """Richardson–Lucy pads as we do, and runs on cached FFTs in single precision, on every core."""
    image = tifffile.imread(Path(folder, f"{name}.tif")).astype(np.float32)
    psf = widefield(*STACKS[name])
    seconds, result = timed(quietly, kp.deblur, image, psf, bounds=(0, None), noise=noise, full_output=True)
    row = {"stack": name, "noise": noise, "iterations": result.result.iterations, "converged": result.result.converged}
    row |= {"seconds": seconds, "peak MiB": peak_memory() / 2**20}
    grid = [fft.next_fast_len(n + taps - 1, True) for n, taps in zip(image.shape, psf.shape, strict=True)]
    H = fft.rfftn(psf.astype(np.float32), grid)
    conjugate = H.conj()
    view = tuple(map(slice, image.shape))
    x = np.ones(grid, np.float32)
    start = time.perf_counter()
    for _ in range(10):
        ratio = image / fft.irfftn(fft.rfftn(x, workers=-1) * H, grid, workers=-1)[view].clip(1e-9)
        x *= fft.irfftn(fft.rfftn(ratio, grid, workers=-1) * conjugate, grid, workers=-1).clip(1e-3)
    return row | {"in steps of Richardson–Lucy": 10 * seconds / (time.perf_counter() - start)}
