"""Solve a blur and a composed problem, with and without our preconditioners."""

import argparse
import itertools
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pylops
from pylops.optimization.basic import cgls

from kronprec import gallery, plots
from kronprec.imaging.io.files import check_writable, replacing
from kronprec.inversion.least_squares import pcgls
from kronprec.preconditioners.select import preconditioner
from kronprec.preconditioners.tsvd import TSVDPreconditioner
from kronprec.solvers.result import Result
from kronprec.svd.approximate import Method

EXAMPLES = """\
With matplotlib installed it also draws kronprec-demo.png, under a numbered name if that file exists.

example:
  kronprec demo"""

DAMP = 0.01
#: The method and the rank of each preconditioner.
PRECONDITIONERS: dict[str, tuple[Method, int] | None] = {
    "none": None,
    "baseline": ("baseline", 500),
    "reordering, rank 500": ("reordering", 500),
    "reordering, rank 0": ("reordering", 0),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo has no options."""


def run(arguments: argparse.Namespace) -> None:
    problem = gallery.problem(gallery.speckle(12.0, frames=30, shape=256), (256, 256))
    print(f"A 256×256 satellite behind atmospheric speckle, 1% noise, damp {DAMP}.")
    print(f"The blurred image has a relative error of {problem.error(problem.b):.3f}.\n")
    print(f"{'preconditioner':22}{'iterations':>11}{'set-up (s)':>12}{'solve (s)':>11}{'error':>8}")
    results = {}
    for label, options in PRECONDITIONERS.items():
        start = time.perf_counter()
        P = None
        if options:
            method, rank = options
            P = TSVDPreconditioner(problem.K, rank, DAMP, method=method)
        built = time.perf_counter()
        result = pcgls(problem.K, problem.b, P, damp=DAMP)
        results[label] = result
        times = f"{built - start:12.3f}{time.perf_counter() - built:11.3f}"
        print(f"{label:22}{result.iterations:11d}{times}{problem.error(result.x):8.3f}", flush=True)
    _composed()
    if _can_draw():
        print(f"\nDrew {_draw(problem, results)}")
    else:
        print('\nFor a picture too, install matplotlib: pip install "kronprec[plot]"')


def _composed() -> None:
    """Solve a problem made of PyLops' own operators by our solver, and then by its `cgls` to the same residual."""
    truth = gallery.landscape((256, 256))
    psf = gallery.moffat(4.0, shape=21)
    rows = pylops.Restriction(truth.shape, range(0, 256, 2), axis=0)
    columns = pylops.Restriction(rows.dimsd, range(0, 256, 2), axis=1)
    A = columns @ rows @ pylops.signalprocessing.Convolve2D(truth.shape, psf, offset=(10, 10))
    L = pylops.Gradient(truth.shape, kind="forward")
    b = A @ truth.ravel() + 0.002 * np.random.default_rng(0).standard_normal(A.shape[0])
    print("\nSuper-resolution from PyLops' operators: Restriction @ Convolve2D, with a Gradient penalty.\n")
    print(f"{'solver':22}{'iterations':>11}{'in all (s)':>23}{'error':>8}")

    def report(label: str, x: np.ndarray, iterations: int, start: float) -> None:
        error = np.linalg.norm(x.ravel() - truth.ravel()) / np.linalg.norm(truth)
        print(f"{label:22}{iterations:11d}{time.perf_counter() - start:23.3f}{error:8.3f}", flush=True)

    start = time.perf_counter()
    result = pcgls(A, b, preconditioner(A, DAMP, regularizer=L))
    report("kronprec", result.x, result.iterations, start)
    start = time.perf_counter()
    squared_tolerance = (1e-6 * np.linalg.norm(A.H @ b)) ** 2
    x, _, iterations, *_ = cgls(
        pylops.VStack([A, DAMP * L]), np.pad(b, (0, L.shape[0])), niter=2000, tol=squared_tolerance
    )
    report("PyLops' cgls", x, iterations, start)


def _can_draw() -> bool:
    try:
        return find_spec("matplotlib") is not None
    except ImportError:
        return False


def _draw(problem: gallery.Problem, results: dict[str, Result]) -> Path:
    names = (Path(f"kronprec-demo{f'-{count}' if count > 1 else ''}.png") for count in itertools.count(1))
    path = next(name for name in names if not name.exists())
    check_writable(path, force=False)
    figure, axes = plots.panels(2, rows=2, size=(4.5, 4))
    *_, last = results.values()
    plots.images({"truth": problem.x_true, "data": problem.b, "restoration": last.x}, axes=axes[:3])
    plots.convergence(results, ax=axes[3])
    with replacing(path, force=False) as file:
        figure.savefig(file, format="png")
    return path
