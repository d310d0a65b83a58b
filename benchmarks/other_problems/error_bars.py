"""`posterior` against dense inverses, plain probes and pybaselines, and `uncertainty()` against repeated captures."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np
import pybaselines
import pylops
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.typing import NDArray
from scipy import interpolate, linalg, ndimage, optimize

import kronprec as kp
from benchmarks.harness import Row, Run, allocated, column, quietly, timed
from kronprec import gallery, plots
from kronprec.operators.boundary import BOUNDARIES

DAMP = 0.02
#: The damp of the smoothers, and the noise of their data.
SMOOTHING = 3.0
NOISE = 0.2
#: The most unknowns whose dense inverse is timed.
MOST_DENSE = 4000
#: The most eigenvectors that pybaselines gets for each axis. Its time grows as their sixth power.
EIGENVECTORS = 60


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
    smoothers = [((3000,), None), ((100_000,), None), ((1_000_000,), None), ((50, 60), None), ((200, 240), None)]
    smoothers += [((200, 240), (24, 32)), ((1000, 1000), (40, 50)), ((60, 70, 80), (12, 14, 16))]
    smoothers = run.pick(smoothers, [((200,), None), ((20, 24), (7, 9))])
    run.table("Exact variances and degrees of freedom, set-up included", [_exact(run, *each) for each in smoothers])
    smoothers = [((100_000,), None), ((40, 50), None), ((200, 240), (24, 32)), ((60, 70, 80), (8, 10, 12))]
    smoothers = run.pick(smoothers, [((200,), (12,))])
    run.table("A weight for each axis by REML", [_reml(run, *each) for each in smoothers])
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


class Smoother:
    """Second differences along each axis, of `counts` cubic splines or else of the samples, with a fifth missing."""

    def __init__(self, shape: tuple[int, ...], counts: tuple[int, ...] | None) -> None:
        rng = np.random.default_rng(0)
        self.dims = counts or shape
        self.name = "×".join(map(str, shape)) + (f", {'×'.join(map(str, counts))} splines" if counts else ", Whittaker")
        self.bases = list(map(_splines, shape, counts)) if counts else list(map(sp.eye_array, shape))
        self.A = kp.KroneckerSum([self.bases]) if counts else pylops.Identity(shape)
        self.weights = (rng.random(shape) > 0.2) / NOISE**2
        waves = [np.sin(np.arange(size) / min(size, 500) * (4 + 6 * axis)) for axis, size in enumerate(shape)]
        self.b = reduce(np.multiply.outer, waves) + NOISE * rng.standard_normal(shape)
        self.differences = [sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n)) for n in self.dims]
        units = list(map(sp.eye_array, self.dims))
        self.terms = [[*units[:axis], D, *units[axis + 1 :]] for axis, D in enumerate(self.differences)]

    def posterior(self, damps: NDArray) -> Any:
        L = [kp.KroneckerSum([(damp * F, *rest)]) for damp, (F, *rest) in zip(damps, self.terms, strict=True)]
        return kp.posterior(self.A, 1.0, regularizer=L, weights=self.weights)

    def matrices(self) -> tuple[sp.csr_array, NDArray, list[sp.csr_array]]:
        """Return A, the dense AᵀWA, and each axis's LᵀL."""
        A, *blocks = (sp.csr_array(reduce(sp.kron, term)) for term in [self.bases, *self.terms])
        return A, (A.T @ (A * self.weights.reshape(-1, 1))).toarray(), [L.T @ L for L in blocks]


def _splines(size: int, count: int) -> sp.csr_array:
    knots = np.arange(-3, count + 1) / (count - 3)
    return interpolate.BSpline.design_matrix(np.linspace(0, 1, size), knots, 3, extrapolate=True)


def _exact(run: Run, shape: tuple[int, ...], counts: tuple[int, ...] | None) -> Row:
    """The others are timed for less: the dense inverse gives no variances of the fit, and pybaselines none at all."""
    model = Smoother(shape, counts)
    run.progress(model.name)

    def ours() -> tuple[NDArray, NDArray, float]:
        post = model.posterior(np.full(len(shape), SMOOTHING))
        return post.variance(), post.variance(of=model.A), post.freedom()

    def dense() -> tuple[NDArray, float]:
        _, data, penalties = model.matrices()
        inverse = linalg.inv(data + SMOOTHING**2 * sum(penalties))
        return inverse.diagonal(), np.sum(inverse * data)

    seconds, (variances, _, freedom) = timed(ours)
    row: Row = {"smoother": model.name, "seconds": seconds, "degrees of freedom": freedom}
    if math.prod(model.dims) <= MOST_DENSE:
        row["dense inverse, seconds"], (exact, trace) = timed(dense)
        row["largest relative error"] = max(np.abs(variances.ravel() / exact - 1).max(), abs(freedom / trace - 1))
    if len(shape) == 2 and not counts:  # It keeps some eigenvectors of each axis, and here does not reweight.
        options = {"weights": model.weights, "tol": np.inf, "num_eigens": np.minimum(shape, EIGENVECTORS)}
        fit = partial(quietly, pybaselines.Baseline2D(check_finite=False).asls)
        row["pybaselines, seconds"], (_, found) = timed(fit, model.b, SMOOTHING**2, return_dof=True, **options)
        row["its error in the freedom"] = abs(found["dof"].sum() / freedom - 1)
    return row


def _reml(run: Run, shape: tuple[int, ...], counts: tuple[int, ...] | None) -> Row:
    model = Smoother(shape, counts)
    run.progress(f"REML, {model.name}")
    search = partial(optimize.minimize, x0=np.ones(len(shape)), method="L-BFGS-B", options={"eps": 1e-5})

    def dense() -> optimize.OptimizeResult:
        A, data, penalties = model.matrices()
        rhs = A.T @ (model.weights * model.b).ravel()
        spectra = [np.pad(linalg.svdvals(D.toarray()) ** 2, (0, 2)) for D in model.differences]

        def loss(logs: NDArray) -> float:
            squares = np.exp(2 * logs)
            factor = linalg.cho_factor(data + sum(map(lambda S, square: square * S, penalties, squares)))
            values = reduce(np.add.outer, map(np.multiply, squares, spectra))
            misfit = np.sum(model.weights * model.b**2) - rhs @ linalg.cho_solve(factor, rhs)
            return np.log(factor[0].diagonal()).sum() + (misfit - np.log(values[values > 0]).sum()) / 2

        return search(loss)

    seconds, fit = timed(search, lambda logs: -model.posterior(np.exp(logs)).log_evidence(model.b))
    row: Row = {"smoother": model.name, "seconds": seconds, "evaluations": fit.nfev}
    if math.prod(model.dims) <= MOST_DENSE:
        row["dense formula, seconds"], theirs = timed(dense)
        row["difference in log damp"] = np.abs(fit.x - theirs.x).max()
    return row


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
