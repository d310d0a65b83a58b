"""Gaussian processes, beside CG and Cholesky on the measurements' equations, GPyTorch's KISS-GP and GSTools."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy import fft, linalg

import kronprec as kp
from benchmarks.harness import Row, Run, column, install_advice, installed, isolated, peak_memory, quietly, timed
from benchmarks.other_problems.gridded import gaps, hills, kernels
from kronprec import plots

Shape = tuple[int, int]
#: Every solver ends this close to the solution, relative to the norm of the solution less its mean.
ACCURACY = 1e-3
NOISE = 0.1
#: Cholesky is raced up to this many measurements, and CG is given up after this many iterations.
MOST_FACTORED = 6000
MOST_STEPS = 5000
#: The grids under many points, under few, under clouds, and of several outputs.
SHAPES = ((130, 150), (560, 720), (180, 210), (6, 2000))


@dataclass
class Process:
    """Measurements ``A x`` with noise, of an x whose covariance is a sum of Kronecker `terms`, or a `kernel`."""

    name: str
    dims: Shape
    A: sp.csr_array
    terms: list[list[NDArray]] | None = None
    kernel: NDArray | None = None

    def __post_init__(self) -> None:
        rng = np.random.default_rng(5)
        scene = hills(rng, self.dims, np.minimum(np.array(self.dims) / 20, 10))
        self.b = self.A @ scene.ravel() + NOISE * rng.normal(size=self.A.shape[0])

    def covariance(self) -> kp.KroneckerSum | kp.BlurOperator:
        return kp.KroneckerSum(self.terms) if self.terms else kp.BlurOperator(self.kernel, self.dims)

    def solve(self, **options: float) -> kp.Solution:
        return kp.solve(self.A, self.b, NOISE, covariance=self.covariance(), dims=self.dims, **options)

    def product(self) -> Callable[[NDArray], NDArray]:
        """Return the product with the covariance, as one would write it."""
        if self.terms:
            return lambda x: sum(F @ x.reshape(self.dims) @ G for F, G in self.terms).ravel()
        grid = [fft.next_fast_len(2 * size - 1, real=True) for size in self.dims]
        symbol = fft.rfft2(self.kernel, grid)
        window = tuple(slice(size - 1, 2 * size - 1) for size in self.dims)
        return lambda x: fft.irfft2(symbol * fft.rfft2(x.reshape(self.dims), grid), grid)[window].ravel()


def interpolation(places: NDArray, dims: Shape, cubic: bool = False) -> sp.csr_array:
    """Return the matrix of linear interpolation, or of Keys's cubic, at places that are counted in nodes."""
    near = np.arange(-1, 3) if cubic else np.arange(2)
    rows, columns = (at.astype(int)[:, None] + near for at in places)
    shares = []
    for at, nodes in zip(places, (rows, columns), strict=True):
        u = np.abs(at[:, None] - nodes)
        keys = np.where(u < 1, (1.5 * u - 2.5) * u**2 + 1, ((2.5 - 0.5 * u) * u - 4) * u + 2)
        shares.append(keys if cubic else 1 - u)
    entries = shares[0][:, :, None] * shares[1][:, None]
    indices = rows[:, :, None] * dims[1] + columns[:, None]
    starts = len(near) ** 2 * np.arange(len(rows) + 1)
    return sp.csr_array((entries.ravel(), indices.ravel(), starts), (len(rows), math.prod(dims)))


def scattered(count: int, dims: Shape, towns: int = 0) -> NDArray:
    """Return places that keep two nodes from the edges: anywhere, or else round some towns."""
    rng = np.random.default_rng(8)
    unit = rng.random((2, count))
    if towns:
        unit = (rng.random((2, towns))[:, rng.integers(towns, size=count)] + 0.04 * rng.normal(size=(2, count))) % 1
    return 2 + unit * (np.array(dims)[:, None] - 5)


def nodes(is_seen: NDArray) -> sp.csr_array:
    return sp.eye_array(is_seen.size, format="csr")[np.flatnonzero(is_seen)]


def isotropic(dims: Shape, length: float, smooth: bool) -> NDArray:
    """Return the exponential kernel at every lag, or Matérn's of order 3/2."""
    r = np.hypot(*np.ogrid[1 - dims[0] : dims[0], 1 - dims[1] : dims[1]]) / length
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r) if smooth else np.exp(-r)


def problems(shrink: int) -> Iterator[Process]:
    rng = np.random.default_rng(3)
    grid, large, image, series = (tuple(max(size // shrink, 6) for size in dims) for dims in SHAPES)
    count = 100_000 // shrink**2
    separable = [kernels(grid, 0.1)]
    yield Process("points anywhere", grid, interpolation(scattered(count, grid), grid), separable)
    yield Process("points round towns", grid, interpolation(scattered(count, grid, 40), grid), separable)
    yield Process(
        "points, under a kernel", grid, interpolation(scattered(count, grid), grid), None, isotropic(grid, 9, True)
    )
    yield Process("a few nodes", large, nodes(rng.random(large) < 1e-3 * shrink), [kernels(large, 0.1)])
    yield Process("a few points", large, interpolation(scattered(500, large), large), [kernels(large, 0.1)])
    mixtures = [W @ W.T / 2 + 0.1 * np.eye(series[0]) for W in rng.normal(size=(2, series[0], 2))]
    in_time = [kernels(series[1:], 0.03)[0], kernels(series[1:], 0.003, smooth=True)[0]]
    outputs = list(map(list, zip(mixtures, in_time, strict=True)))
    yield Process("six outputs, with gaps", series, nodes(rng.random(series) > 0.2), outputs)
    clear = nodes(gaps(rng, image, image[0] / 20, 0.35))
    short, across = kernels(image, 0.03)
    yield Process("two scales, with clouds", image, clear, [kernels(image, 0.25), [0.5 * short, across]])
    yield Process("a smooth kernel, with clouds", image, clear, None, isotropic(image, image[0] / 14, True))
    yield Process("a rough kernel, with clouds", image, clear, None, isotropic(image, image[0] / 8, False))


def main(run: Run) -> None:
    run.sources.add("gallery")
    shrink = run.pick(1, 10)
    rows = [_beside_textbook(run, each) for each in problems(shrink)]
    run.table("Beside the textbook", rows)
    if run.can_draw:
        speeds = {"ours": [row.get("CG") or row["Cholesky"] for row in rows]}
        run.draw(plots.bars(speeds, column(rows, "problem"), xlabel="times faster than the textbook's method"))
    run.table("A million points", [isolated(million, run.pick(1000, 20), towns) for towns in (0, 40)])
    for package, race in ("gpytorch", _beside_gpytorch), ("gstools", _beside_gstools):
        if installed(package):
            run.table(f"Beside {package}", race(run, shrink))
        else:
            print(f"\nOne race is left out, as it needs {install_advice(package)}", flush=True)


def _error(x: NDArray, exact: NDArray) -> float:
    return float(np.linalg.norm(np.ravel(x) - exact.ravel()) / np.linalg.norm(exact - exact.mean()))


def _beside_textbook(run: Run, process: Process) -> Row:
    run.progress(process.name)
    is_few = process.A.shape[0] <= MOST_FACTORED and process.terms
    exact = _cholesky(process) if is_few else process.solve(rtol=1e-11).x
    peers: dict[str, Callable[[], object]] = {}
    steps = None
    if is_few:
        peers["Cholesky"] = partial(_cholesky, process)
    else:
        iterates = itertools.islice(_cg(process), MOST_STEPS)
        steps = next((step for step, x in enumerate(iterates, 1) if _error(x, exact) < ACCURACY), MOST_STEPS)
        peers["CG"] = lambda: next(itertools.islice(_cg(process), steps - 1, None))
    times = run.best_times({"ours": process.solve, **peers}, rounds=3, budget=3.0)
    result = process.solve()
    assert result.plan
    return {
        "problem": process.name,
        "measurements": process.A.shape[0],
        "seconds": times["ours"],
        "preconditioner": result.plan.preconditioner,
        "iterations": result.iterations,
        "error": _error(result.x, exact),
        "CG's iterations": steps,
        **{name: times[name] / times["ours"] for name in peers},
    }


def _cg(process: Process) -> Iterator[NDArray]:
    """Yield x after each step of CG on ``(A C Aᵀ + σ²) y = b``."""
    C = process.product()
    transpose = process.A.T.tocsr()
    x = np.zeros(process.A.shape[1])
    r = process.b.copy()
    d = r.copy()
    size = r @ r
    while True:
        spread = C(transpose @ d)
        q = process.A @ spread + NOISE**2 * d
        alpha = size / (d @ q)
        x += alpha * spread
        r -= alpha * q
        previous = size
        size = r @ r
        d = r + size / previous * d
        yield x


def _cholesky(process: Process) -> NDArray:
    """Form ``A C Aᵀ`` from each axis's own interpolation, and factor it."""
    assert process.terms
    entries = process.A.tocoo()
    places = np.divmod(entries.col, process.dims[1])
    lines = [
        sp.csr_array((entries.data, (entries.row, at)), (len(process.b), n))
        for at, n in zip(places, process.dims, strict=True)
    ]
    G = sum(math.prod(H @ (H @ F).T for H, F in zip(lines, term, strict=True)) for term in process.terms)
    G[np.diag_indices_from(G)] += NOISE**2
    y = linalg.cho_solve(linalg.cho_factor(G, overwrite_a=True), process.b)
    return process.product()(process.A.T @ y)


def million(side: int, towns: int) -> Row:
    """Krige as many points as the square grid has nodes. The peak memory is that of the whole process."""
    dims = (side, side)
    process = Process("", dims, interpolation(scattered(side**2, dims, towns), dims), [kernels(dims, 0.1)])
    before = peak_memory()
    seconds, result = timed(process.solve)
    return {
        "points": "round towns" if towns else "anywhere",
        "seconds": seconds,
        "iterations": result.iterations,
        "converged": result.converged,
        "peak before, MiB": before / 2**20,
        "peak, MiB": peak_memory() / 2**20,
    }


def _beside_gpytorch(run: Run, shrink: int) -> list[Row]:
    """Both use cubic interpolation from one grid. GPyTorch gets the tolerance and the rank that suit it best."""
    import torch

    torch.set_num_threads(1)
    dims = (max(100 // shrink, 12),) * 2
    rows = []
    for name, count, towns in ("anywhere", 2000, 0), ("anywhere", 10_000, 0), ("round towns", 10_000, 40):
        places = scattered(count // shrink**2, dims, towns)
        process = Process(name, dims, interpolation(places, dims, cubic=True), [kernels(dims, 0.1)])
        exact = process.solve(rtol=1e-11).x.reshape(dims)[2:-2, 2:-2]
        seconds = math.inf
        for rank in 0, 100:
            for tolerance in 1e-3, 1e-4, 1e-5:
                run.progress(f"GPyTorch, {count} points {name}, rank {rank}, tolerance {tolerance}")
                taken, mean = timed(quietly, _kiss, process, places, rank, tolerance)
                if _error(mean, exact) < ACCURACY:
                    seconds = min(seconds, taken)
                    break
        ours = run.best_times({"ours": process.solve}, rounds=3)["ours"]
        rows.append({"points": f"{len(process.b)} {name}", "seconds": ours, "speed-up": seconds / ours})
    return rows


def _kiss(process: Process, places: NDArray, rank: int, tolerance: float) -> NDArray:
    """Return GPyTorch's posterior mean at the nodes that keep two from the edges."""
    import gpytorch
    import torch

    side = process.dims[0]

    class Model(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            likelihood = gpytorch.likelihoods.GaussianLikelihood()
            super().__init__(torch.tensor(places.T), torch.tensor(process.b), likelihood)
            matern = gpytorch.kernels.MaternKernel(nu=1.5)
            self.kernel = gpytorch.kernels.GridInterpolationKernel(matern, side, 2, [(0, side - 1)] * 2)
            self.kernel.update_grid([torch.arange(side, dtype=torch.float64)] * 2)
            self.double()
            matern.lengthscale = 0.1 * side
            likelihood.noise = NOISE**2

        def forward(self, x: torch.Tensor) -> object:
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x), dtype=x.dtype), self.kernel(x))

    settings = gpytorch.settings
    with (
        torch.no_grad(),
        settings.skip_posterior_variances(),
        settings.eval_cg_tolerance(tolerance),
        settings.max_cg_iterations(MOST_STEPS),
        settings.max_preconditioner_size(rank),
        settings.use_toeplitz(False),
    ):
        inner = np.mgrid[2 : side - 2, 2 : side - 2].reshape(2, -1)
        return Model().eval()(torch.tensor(inner.T, dtype=torch.float64)).mean.numpy()


def _beside_gstools(run: Run, shrink: int) -> list[Row]:
    """Simple kriging under an exponential kernel, which is exact in both."""
    dims = (200 // shrink, 240 // shrink)
    length = dims[0] / 10
    rows = []
    for count, with_variance in itertools.product((100 // shrink, 400 // shrink), (False, True)):
        is_seen = np.random.default_rng(count).permutation(math.prod(dims)) < count
        process = Process("", dims, nodes(is_seen), None, isotropic(dims, length, False))
        calls = {
            "ours": partial(_our_maps, process, with_variance),
            "GSTools": partial(_gstools, process, length, with_variance),
        }
        error = max(map(_error, calls["ours"](), calls["GSTools"]()))
        times = run.best_times(calls, rounds=3, budget=3.0)
        wanted = "mean and variance" if with_variance else "mean"
        speed_up = times["GSTools"] / times["ours"]
        rows.append({"points": count, "wanted": wanted, "seconds": times["ours"], "error": error, "speed-up": speed_up})
    return rows


def _our_maps(process: Process, with_variance: bool) -> list[NDArray]:
    maps = [process.solve().x]
    if with_variance:
        post = kp.posterior(process.A, 1.0, weights=NOISE**-2, covariance=process.covariance(), dims=process.dims)
        maps.append(post.variance())
    return maps


def _gstools(process: Process, length: float, with_variance: bool) -> list[NDArray]:
    import gstools

    model = gstools.Exponential(dim=2, len_scale=length)
    places = np.divmod(process.A.indices, process.dims[1])
    kriging = gstools.krige.Simple(model, places, process.b, cond_err=NOISE**2, pseudo_inv=False)
    found = kriging.structured([np.arange(size) for size in process.dims], return_var=with_variance)
    return list(found) if with_variance else [found]
