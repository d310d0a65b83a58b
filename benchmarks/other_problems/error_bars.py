"""`posterior` against dense inverses and plain probes, and `uncertainty()` against repeated captures."""

from typing import Any

import numpy as np
import pylops
import scipy.sparse.linalg as spla
from numpy.typing import NDArray
from scipy import ndimage

import kronprec as kp
from benchmarks.harness import Row, Run, allocated, column, quietly, timed
from kronprec import gallery, plots
from kronprec.operators.boundary import BOUNDARIES

DAMP = 0.02


def main(run: Run) -> None:
    run.sources.add("gallery")
    rng = np.random.default_rng(0)
    shape = run.pick((52, 60), (9, 10))
    psf = gallery.shake(7)
    rows = [_dense(name, kp.BlurOperator(psf, shape, name), None) for name in BOUNDARIES[: run.pick(None, 1)]]
    K = kp.BlurOperator(psf, shape)
    rows.append(_dense("weights", K, rng.uniform(0.2, 3, shape)))
    rows.append(_dense("every second row", pylops.Restriction(shape, range(0, shape[0], 2), axis=0) @ K, None))
    run.table(f"Against dense inverses at {shape[0]}×{shape[1]}: rms error of the deviations", rows)
    size = run.pick(512, 48)
    blurs = [("Moffat", gallery.moffat(), "zero"), ("defocus", gallery.defocus(), "unknown")]
    blurs += [("shake", gallery.shake(), "unknown"), ("shake", gallery.shake(), "zero")]
    run.table(f"The cost of `variance` at {size}²", [_cost(run, *blur, size) for blur in blurs[: run.pick(None, 1)]])
    psfs = {"Gaussian": gallery.gaussian(1.5), "shake": gallery.shake(9), "defocus": gallery.defocus(3.0)}
    widths = run.pick((0, 0.7, 1.2), (0,))
    side = run.pick(160, 40)
    rows = [{"noise smoothed by": w} | {k: _scatter(v, w, side) for k, v in psfs.items()} for w in widths]
    run.table("`uncertainty()` over the scatter of repeated captures", rows)
    if run.can_draw:
        ratios = {name: column(rows, name) for name in psfs}
        run.draw(plots.bars(ratios, [f"smoothed by {width}" for width in widths], xlabel="error bar over scatter"))


def _rms(variances: NDArray, exact: NDArray) -> float:
    reached = exact > 1e-9 * exact.max()  # No noise reaches a corner of the margin that the PSF never sees.
    return float(np.sqrt(np.mean((np.sqrt(variances.ravel()[reached] / exact[reached]) - 1) ** 2)))


def _dense(name: str, A: pylops.LinearOperator, weights: NDArray | None) -> Row:
    matrix = A @ np.eye(A.shape[1])
    post = kp.posterior(A, DAMP, weights=weights)
    G = matrix.T @ (matrix if weights is None else weights.reshape(-1, 1) * matrix)
    C = np.linalg.inv(G + DAMP**2 * np.eye(len(G)))
    return {
        "case": name,
        "variance": _rms(post.variance(), np.diag(C)),
        "noise_variance": _rms(post.noise_variance(), np.diag(C) - DAMP**2 * np.vecdot(C, C)),
        "log det, for each unknown": abs(post.logdet() + np.linalg.slogdet(C)[1]) / len(C),
    }


def _cost(run: Run, name: str, psf: NDArray, boundary: str, size: int) -> Row:
    """Plain probes ``z ∘ N⁻¹z`` are timed on two, whose difference tells how many a 5% error would take."""
    run.progress(f"{name}, {boundary}")
    K = kp.BlurOperator(psf, (size, size), boundary)
    rng = np.random.default_rng(0)
    b = K @ gallery.landscape(K.dims) + 0.005 * rng.standard_normal(K.dimsd)
    solve = run.best_times({"solve": lambda: kp.solve(K, b, DAMP)}, rounds=3, budget=1)["solve"]
    seconds, variance = timed(lambda: kp.posterior(K, DAMP).variance())
    N = K.H @ K + DAMP**2 * pylops.Identity(K.shape[1])
    M = kp.preconditioner(K, DAMP).M
    signs = rng.choice([-1.0, 1.0], (2, K.shape[1]))
    seconds_for_two, probes = timed(lambda: [z * spla.cg(N, z, rtol=1e-2, M=M)[0] for z in signs])
    needed = np.mean(((probes[0] - probes[1]) / variance.ravel()) ** 2) / 2 / (2 * 0.05) ** 2
    return {
        "blur": f"{name}, {boundary}",
        "seconds": seconds,
        "in solves": seconds / solve,
        "plain probes needed": needed,
        "speed-up over them": needed * seconds_for_two / 2 / seconds,
        "images of memory": allocated(lambda: kp.posterior(K, DAMP).variance(0.2)) / b.nbytes,
    }


def _scatter(psf: NDArray, width: float, side: int) -> float:
    rng = np.random.default_rng(1)
    clean = ndimage.convolve(gallery.landscape((side, side + 16), seed=4), psf)

    def restore(**options: Any) -> NDArray | kp.Restoration:
        noise = ndimage.gaussian_filter(rng.standard_normal(clean.shape), width)
        return quietly(kp.deblur, clean + 0.01 * noise / noise.std(), psf, **options)

    first = restore(full_output=True)
    scatter = np.var([restore(damp=first.damp) for _ in range(8)], axis=0, ddof=1)
    return float(np.sqrt(np.mean(quietly(first.uncertainty) ** 2) / scatter.mean()))
