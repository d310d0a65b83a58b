"""Singular triplets to a tolerance, beside PROPACK on our own operator."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, allocated, quietly, timed
from kronprec import gallery, plots


def main(run: Run) -> None:
    size, rank = run.pick((256, 300), (32, 5))
    real = {name: cases.load(run, name).blur for name in ("satellite", "AtmosphericBlur30")}
    psfs = {"shake": gallery.shake(), "defocus": gallery.defocus(), "diagonal": np.eye(9) / 9}
    blurs = real | {name: partial(kp.BlurOperator, psf, (size, size)) for name, psf in psfs.items()}
    rows = []
    for name, build in list(blurs.items())[: run.pick(None, 1)]:
        rows += _race(run, name, build, rank, (None, 0.05) if name == "diagonal" else (None, 0.05, 1e-6))
    run.table(f"{rank} triplets at {size}²", rows)
    lines = {
        row["blur"]: np.transpose([(r["worst error"], r["seconds"]) for r in rows if r["blur"] == row["blur"]])
        for row in rows
    }
    run.draw(plots.curves(lines, xlabel="worst relative error", ylabel="seconds", logx=True))
    if not run.quick:
        larger = {"satellite, rank 1000": (real["satellite"], 1000)}
        larger["shake, 1024²"] = partial(kp.BlurOperator, psfs["shake"], (1024, 1024)), rank
        run.table("Larger, at rtol=0.05", [_alone(run, name, *job) for name, job in larger.items()])


def _race(run: Run, name: str, build: Any, rank: int, tolerances: tuple[float | None, ...]) -> list[Row]:
    """PROPACK gets each tolerance too. Its tightest run is the truth. With none, ours is the paper's corner."""
    run.progress(name)
    peers, rows = {}, []
    for rtol in (0.05, 1e-6):
        try:
            peers[rtol] = timed(svds, build(), rank, tol=rtol**0.5, solver="propack", maxiter=max(5 * rank, 200), rng=0)
        except np.linalg.LinAlgError:
            break
    for rtol in tolerances:
        seconds, svd = timed(quietly, kp.approximate_svd, build(), rank, method="reordering", rtol=rtol)
        peer, exact = peers.get(rtol or 0.05), peers[1e-6][1][1][::-1] if 1e-6 in peers else np.nan
        rows.append(
            {
                "blur": name,
                "rtol": rtol,
                "route": svd.origin,
                "seconds": seconds,
                "speed-up": peer and peer[0] / seconds,
                "worst error": np.abs(svd.s / exact - 1).max(),
                "estimated": svd.error,
                "PROPACK's": peer and np.abs(peer[1][1][::-1] / exact - 1).max(),
            }
        )
    return rows


def _alone(run: Run, name: str, build: Any, rank: int) -> Row:
    run.progress(name)
    found: list[Any] = []
    memory = allocated(lambda: found.extend(timed(kp.approximate_svd, build(), rank, rtol=0.05)))
    return {
        "case": name,
        "route": found[1].origin,
        "seconds": found[0],
        "estimated": found[1].error,
        "MiB": memory / 2**20,
    }
