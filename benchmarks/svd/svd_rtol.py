"""Singular triplets to a tolerance, beside PROPACK on our own operator."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import svds

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, allocated, column, quietly, timed
from kronprec import gallery, plots

#: The two tolerances. PROPACK's values at the tight one are taken for the truth.
LOOSE = 0.05
TIGHT = 1e-6


def main(run: Run) -> None:
    size = run.pick(256, 32)
    rank = run.pick(300, 5)
    blurs = {name: cases.load(run, name).blur for name in ("satellite", "AtmosphericBlur30")}
    psfs = {"shake": gallery.shake(), "defocus": gallery.defocus(), "diagonal": np.eye(9) / 9}
    blurs |= {name: partial(kp.BlurOperator, psf, (size, size)) for name, psf in psfs.items()}
    rows = []
    lines = {}
    for name, build in list(blurs.items())[: run.pick(None, 1)]:
        tolerances = (None, LOOSE) if name == "diagonal" else (None, LOOSE, TIGHT)
        new_rows = _compare(run, name, build, rank, tolerances)
        lines[name] = (column(new_rows, "worst error"), column(new_rows, "seconds"))
        rows += new_rows
    run.table(f"{rank} triplets at {size}²", rows)
    if run.can_draw:
        run.draw(plots.curves(lines, xlabel="worst relative error", ylabel="seconds", logx=True))
    if not run.quick:
        rows = [
            _cost(run, "satellite, rank 1000", blurs["satellite"], 1000),
            _cost(run, "shake, 1024²", partial(kp.BlurOperator, psfs["shake"], (1024, 1024)), rank),
        ]
        run.table(f"Larger, at rtol={LOOSE}", rows)


def _compare(
    run: Run, name: str, build: Callable[[], kp.BlurOperator], rank: int, tolerances: tuple[float | None, ...]
) -> list[Row]:
    """Return a row for each tolerance. None is the paper's method alone, beside PROPACK at the loose tolerance."""
    run.progress(name)
    peer_seconds = {}
    peer_values = {}
    maxiter = max(5 * rank, 200)
    for rtol in LOOSE, TIGHT:
        try:
            seconds, (_, s, _) = timed(svds, build(), rank, tol=rtol**0.5, solver="propack", maxiter=maxiter, rng=0)
        except np.linalg.LinAlgError:
            break
        peer_seconds[rtol] = seconds
        peer_values[rtol] = s[::-1]
    exact = peer_values.get(TIGHT, np.nan)
    rows = []
    for rtol in tolerances:
        seconds, svd = timed(quietly, kp.approximate_svd, build(), rank, method="reordering", rtol=rtol)
        peer_rtol = rtol or LOOSE
        peer_converged = peer_rtol in peer_values
        rows.append(
            {
                "blur": name,
                "rtol": rtol,
                "method": svd.origin,
                "seconds": seconds,
                "speed-up": peer_seconds[peer_rtol] / seconds if peer_converged else None,
                "worst error": np.abs(svd.s / exact - 1).max(),
                "estimated": svd.error,
                "PROPACK's": np.abs(peer_values[peer_rtol] / exact - 1).max() if peer_converged else None,
            }
        )
    return rows


def _cost(run: Run, name: str, build: Callable[[], kp.BlurOperator], rank: int) -> Row:
    run.progress(name)
    outcomes = []
    memory = allocated(lambda: outcomes.append(timed(kp.approximate_svd, build(), rank, rtol=LOOSE)))
    seconds, svd = outcomes[0]
    return {
        "case": name,
        "method": svd.origin,
        "seconds": seconds,
        "estimated": svd.error,
        "MiB": memory / 2**20,
    }
