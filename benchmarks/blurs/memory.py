"""The plan's estimate of memory, against the peak that the solve then allocates."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pylops
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import SuperLU, splu

import kronprec as kp
from benchmarks.harness import Row, Run, allocated, column, quietly
from benchmarks.other_problems import gridded, square
from kronprec import gallery, plots
from kronprec._util import factors as _factors
from kronprec.operators.boundary import BOUNDARIES

#: An entry of SuperLU's factors: a float64 and its int32 index.
BYTES_PER_ENTRY = 12


def calls(side: int) -> Iterator[tuple[str, Callable[[], kp.Solution]]]:
    """Yield solves of every kind. Each builds its operator anew, so that no transform is cached."""
    rng = np.random.default_rng(0)
    shape = (side, side + side // 4)
    b = gallery.landscape(shape)
    shake = gallery.shake()
    moffat = gallery.moffat()
    scattered = np.where(rng.random(shape) < 0.3, np.nan, b)
    holed = b.copy()
    holed[side // 4 : side // 2, side // 4 : side // 2] = np.nan
    volume = np.resize(b, (side // 16, side // 4, side // 4))
    ball = gallery.gaussian(1.0, shape=(5, 7, 7))

    def solve(b: NDArray, psf: NDArray, boundary: str, damp: float | None = 0.02, **options: Any) -> kp.Solution:
        return kp.solve(kp.BlurOperator(psf, b.shape[: psf.ndim], boundary), b, damp, **options)

    def deblur(b: NDArray, psf: NDArray, **options: Any) -> kp.Solution:
        return kp.deblur(b, psf, full_output=True, **options).result

    for boundary in BOUNDARIES:
        yield f"shake, {boundary}", partial(solve, b, shake, boundary)
        yield f"Moffat, {boundary}, PCGLS", partial(solve, b, moffat, boundary, method="pcgls", regularizer="gradient")
    yield "Moffat, reflexive", partial(solve, b, moffat, "reflexive")
    for boundary in "zero", "unknown":
        yield f"shake, {boundary}, double precision", partial(solve, b, shake, boundary, 0.002, rtol=1e-8)
        yield f"shake, {boundary}, PCGLS", partial(solve, b, shake, boundary, method="pcgls")
        yield (
            f"shake, {boundary}, a first guess",
            partial(solve, b, shake, boundary, x0=solve(b, shake, boundary, 0.1).x),
        )
        yield f"{boundary}, 30% missing", partial(solve, scattered, shake, boundary)
        yield f"{boundary}, a hole", partial(solve, holed, shake, boundary, regularizer="gradient")
        yield f"{boundary}, total variation", partial(solve, b, shake, boundary, 1e-3, regularizer="tv")
        yield f"{boundary}, x ≥ 0", partial(solve, b, moffat, boundary, bounds=(0, None))
        yield f"{boundary}, Poisson", partial(solve, 1.0 * rng.poisson(99 * b), moffat, boundary, noise="poisson")
        yield f"{boundary}, a batch of 6", partial(solve, np.dstack([b] * 6), moffat, boundary, 0.05)
        yield f"{boundary}, damp chosen", partial(solve, b, shake, boundary, None)
        yield f"{boundary}, a signal", partial(solve, b.ravel(), shake[len(shake) // 2], boundary)
        yield f"{boundary}, a volume", partial(solve, volume, ball, boundary)
        yield f"{boundary}, x ≥ 0, a tiny damp", partial(solve, b, moffat, boundary, 1e-4, bounds=(0, None), maxiter=30)
        for method in "lbfgs", "admm":
            bounded = {"regularizer": "laplacian", "bounds": (0, None), "method": method, "maxiter": 10}
            yield f"{boundary}, x ≥ 0, a hole, {method}", partial(solve, holed, moffat, boundary, **bounded)
        counted = {"regularizer": "tv", "noise": "poisson", "maxiter": 30}
        yield f"{boundary}, many counts", partial(solve, 1e7 * b, shake, boundary, 1e-3, **counted)
        yield f"{boundary}, counts in a volume", partial(solve, 1e7 * volume, ball, boundary, 1e-3, **counted)
        yield f"deblur, {boundary}", partial(deblur, b, shake, boundary=boundary)
    yield "deblur, total variation", partial(deblur, b, shake, regularizer="tv")
    yield "deblur, colour", partial(deblur, np.dstack([b] * 3), shake, channel_axis=2)
    yield "a PSF as wide as the image", partial(solve, b, gallery.moffat(6.0, aspect=0.6, angle=30, shape=side), "zero")
    yield "complex data", partial(solve, b * (1 + 2j), moffat, "zero")
    yield "weights", partial(solve, b, moffat, "zero", weights=0.5 + rng.random(shape))
    stock = pylops.signalprocessing.Convolve2D(shape, shake, offset=np.array(shake.shape) // 2)
    yield "Convolve2D", partial(kp.solve, stock, b, 0.02)
    halved = pylops.Restriction(shape, range(0, shape[1], 2), axis=1) @ kp.BlurOperator(moffat, shape)
    yield "super-resolution", partial(kp.solve, halved, b[:, ::2], 0.01, regularizer="gradient")
    yield "the same, damp chosen", partial(kp.solve, halved, b[:, ::2])
    yield "a batch with gaps", partial(solve, np.dstack([scattered] * 6), shake, "unknown")
    yield "a batch, total variation", partial(solve, np.dstack([b] * 6), shake, "unknown", 1e-3, regularizer="tv")
    yield "PyLops' gradient", partial(solve, b, moffat, "zero", regularizer=pylops.Gradient(shape))
    yield "many steps of GMRES", partial(solve, b, shake, "mirror", 0.002)
    grid = np.array([[gallery.moffat(3.0 + i + j, shape=15) for j in range(3)] for i in range(2)])
    yield "a varying blur", lambda: kp.solve(kp.VaryingBlurOperator(grid, shape), b, 0.02)
    dense = rng.standard_normal((4 * side, 2 * side)) * np.logspace(0, -3, 2 * side)
    yield "a dense matrix", partial(kp.solve, dense, rng.random(4 * side), 1e-3)
    yield "the same, well conditioned", partial(kp.solve, dense, rng.random(4 * side), 30.0)
    sparse = sp.random_array((2 * b.size, b.size), density=4 / b.size, rng=rng).tocsr()
    yield "a sparse matrix", partial(kp.solve, sparse, rng.random(2 * b.size), 0.3)
    yield "pcgls, no preconditioner", lambda: kp.pcgls(kp.BlurOperator(shake, shape), b, damp=0.1)
    yield "a stack, x ≥ 0", partial(solve, volume, ball, "unknown", bounds=(0.3, None))
    for grid_problem in gridded.problems(shape):
        yield grid_problem.name, grid_problem.solve
    for name, terms in square.problems((side, side + 8), round(b.size ** (1 / 3))):
        K = kp.KroneckerSum(terms)
        yield name, partial(kp.solve, K, rng.random(K.shape[0]), 0)
    times = np.geomspace(1e-3, 10, side // 10)
    decays = kp.KroneckerSum([[np.exp(-np.divide.outer(np.geomspace(1e-3, 3, n), times)) for n in (32, side)]])
    for regularizer in "identity", "gradient":
        options = {"bounds": (0, None), "regularizer": regularizer}
        yield (
            f"decays, {regularizer}",
            partial(kp.solve, decays, decays @ rng.random(decays.dims) ** 20, 0.01, **options),
        )
    yield "a dense matrix, x ≥ 0", partial(kp.solve, dense, rng.random(4 * side), 1e-3, bounds=(0, None))


def measure(label: str, call: Callable[[], kp.Solution]) -> Row:
    """`tracemalloc` does not see SuperLU's allocations, so its factors are counted apart.

    It does see the block by which `keep_on_heap` tunes the allocator. That takes no memory, and is left out.
    """
    results = []
    factor_bytes = [0]

    def factored(*arguments: Any, **options: Any) -> SuperLU:
        factors = splu(*arguments, **options)
        factor_bytes.append(BYTES_PER_ENTRY * factors.nnz)
        return factors

    with mock.patch.object(_factors, "splu", factored), mock.patch("kronprec._util.memory._ADAPTIVE", 0):
        peak = allocated(lambda: results.append(quietly(call))) + max(factor_bytes)
    plan = results[0].plan
    return {
        "problem": label,
        "method": plan.method,
        "preconditioner": plan.preconditioner,
        "peak, MiB": peak / 2**20,
        "plan over peak": plan.memory / peak,
    }


def main(run: Run) -> None:
    run.sources.add("gallery")
    for side in run.pick((256, 768), (32,)):
        rows = [measure(*each) for each in list(calls(side))[: run.pick(None, 2)]]
        run.table(f"With sides of {side}", rows)
    if run.can_draw:
        ratios = {"plan over peak": column(rows, "plan over peak")}
        run.draw(plots.bars(ratios, column(rows, "problem"), xlabel="estimate / peak"))
