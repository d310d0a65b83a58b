"""This checkout beside the last release, on the same calls, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pylops

import kronprec as kp
from benchmarks.harness import Run, allocated, timed
from kronprec import gallery, plots

RELEASE = "ea510ce"
ROOT = Path(__file__).parents[1]


def calls(unit: int) -> dict[str, Any]:
    """Return the calls, on images whose sides are multiples of `unit`."""
    shake, moffat = gallery.shake(), gallery.moffat()
    small, medium, large = (gallery.problem(shake, (k * unit,) * 2, scene="landscape").b for k in (1, 2, 4))
    huge, smooth = np.pad(large, (0, len(large)), "symmetric"), gallery.problem(moffat, small.shape).b
    holed = np.where(np.random.default_rng(0).random(medium.shape) < 0.3, np.nan, medium)
    volume = gallery.problem(gallery.gaussian(1.5, shape=(9, 9, 9)), (unit // 8, unit // 4, unit // 4), scene="stars")

    def solve(b: Any, psf: Any, boundary: str, **options: Any) -> Any:
        return kp.solve(kp.BlurOperator(psf, b.shape, boundary), b, **options)

    def pcgls(b: Any, psf: Any, boundary: str, damp: float = 0.02) -> Any:
        K = kp.BlurOperator(psf, b.shape, boundary)
        return kp.pcgls(K, b, kp.preconditioner(K, damp), rtol=1e-6)

    def composed() -> Any:
        A = pylops.Restriction(smooth.shape, range(0, unit, 2), axis=1) @ kp.BlurOperator(moffat, smooth.shape)
        return kp.solve(A, smooth[:, ::2], 0.01, regularizer="gradient")

    def splitting(psf: Any) -> Any:
        f, z = kp.DataTerm(kp.BlurOperator(psf, small.shape), small), np.zeros(small.shape)
        u = z
        for _ in range(20):
            x = f.prox(z - u, 100.0)
            z = (x + u).clip(0, 0.8)
            u = u + x - z
        return z

    def variance(psf: Any, boundary: str) -> Any:
        return kp.posterior(kp.BlurOperator(psf, small.shape, boundary), 0.02).variance()

    psfs = {
        "shake": shake,
        "defocus": gallery.defocus(),
        "tilted Gaussian": gallery.gaussian(3.0, aspect=0.5, angle=30),
    }
    grid = {
        f"solve, {name}, {boundary}, {damp}": partial(solve, medium if damp > 0.01 else small, psf, boundary, damp=damp)
        for name, psf in psfs.items()
        for boundary in ("zero", "mirror", "unknown")
        for damp in (0.2, 0.02, 0.002)
    }
    stock = pylops.signalprocessing.Convolve2D(medium.shape, shake, offset=np.array(shake.shape) // 2)
    return {
        **{f"deblur, {len(b)}²": partial(kp.deblur, b, shake) for b in (small, medium, large, huge)},
        f"deblur, {len(large)}², full_output": partial(kp.deblur, large, shake, full_output=True),
        f"solve, {len(large)}², unknown": partial(solve, large, shake, "unknown", regularizer="gradient"),
        "deblur, 30% missing": partial(kp.deblur, holed, shake),
        "deblur, a volume": partial(kp.deblur, volume.b, volume.psf),
        "deblur, tv": partial(kp.deblur, small, shake, regularizer="tv"),
        "deblur, x ≥ 0": partial(kp.deblur, smooth, moffat, bounds=(0, None)),
        "deblur, zero": partial(kp.deblur, small, shake, boundary="zero"),
        "solve, Moffat, zero": partial(solve, smooth, moffat, "zero", damp=0.02),
        **grid,
        "solve, shake, periodic": partial(solve, medium, shake, "periodic", damp=0.02),
        "solve, Moffat, reflexive": partial(solve, medium, moffat, "reflexive", damp=0.02),
        "solve, Convolve2D": partial(kp.solve, stock, medium, 0.02),
        "solve, super-resolution": composed,
        "DataTerm, Moffat": partial(splitting, moffat),
        "DataTerm, shake": partial(splitting, shake),
        "variance, Moffat, zero": partial(variance, moffat, "zero"),
        "variance, shake, zero": partial(variance, shake, "zero"),
        "variance, shake, unknown": partial(variance, shake, "unknown"),
        "uncertainty": lambda: kp.deblur(small, shake, full_output=True).uncertainty(),
        "pcgls, shake, unknown": partial(pcgls, small, shake, "unknown"),
        "pcgls, Moffat, zero": partial(pcgls, smooth, moffat, "zero"),
        "pcgls, shake, periodic": partial(pcgls, medium, shake, "periodic"),
        "choose_damp": lambda: kp.choose_damp(kp.BlurOperator(moffat, smooth.shape), smooth),
        "approximate_svd": lambda: kp.approximate_svd(kp.BlurOperator(moffat, smooth.shape), unit, method="reordering"),
        "approximate_svd, rtol": lambda: kp.approximate_svd(
            kp.BlurOperator(shake, (unit // 2,) * 2), unit // 2, rtol=1e-6
        ),
    }


def serve(unit: int) -> None:
    """Answer each label on standard input with the call's time, or after a question mark with its memory."""
    warnings.simplefilter("ignore")
    np.empty(30 * 2**20, np.uint8)  # As in `Run`.
    jobs = calls(unit)
    for label in map(json.loads, sys.stdin):
        job = jobs[label.lstrip("?")]
        print(allocated(job) if label[0] == "?" else min(timed(job)[0] for _ in range(2)), flush=True)


def main(run: Run) -> None:
    run.sources.add("gallery")
    unit, rows = run.pick(256, 32), []
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        archive = subprocess.run(["git", "archive", RELEASE, "kronprec"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            return run.table("Not run", [{"why": f"commit {RELEASE} is not in this checkout"}])
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        command = [sys.executable, "-c", f"from benchmarks.releases import serve; serve({unit})"]
        options: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": os.environ | {"PYTHONPATH": ROOT}}
        workers = [
            stack.enter_context(subprocess.Popen(command, cwd=at, text=True, **options)) for at in (folder, ROOT)
        ]

        def ask(worker: Any, label: str) -> float:
            time.sleep(0.06)  # The other's BLAS threads spin for a while.
            print(json.dumps(label), file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        for label in list(calls(unit))[: run.pick(None, 2)]:
            run.progress(label)
            before, now = np.min([[ask(worker, label) for worker in workers] for _ in range(run.pick(6, 1))], axis=0)
            held, holds = (ask(worker, f"?{label}") for worker in workers)
            rows.append({"call": label, "ms": 1e3 * now, "time": now / before, "memory": holds / held})
    run.table(f"Time and memory, over those of {RELEASE}", rows)
    run.draw(plots.bars({"time": [row["time"] for row in rows]}, [row["call"] for row in rows], xlabel="time"))
