"""The paper's fifth experiment: PCGLS on the satellite, and the right-hand sides that repay the dense corner."""

import math
from functools import partial
from typing import Any

import numpy as np

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run
from kronprec import plots


def main(run: Run) -> None:
    case, rank = cases.load(run, "satellite"), run.pick(1500, 50)
    contestants = {
        "none": None,
        "one-term": ("one-term", rank),
        "baseline": ("baseline", rank),
        f"reordering, k={rank}": ("reordering", rank),
        "reordering, k=0": ("reordering", 0),
    }
    figure, axes = plots.panels(2, rows=2, size=(5.2, 3.3))
    for damp, left, right in (1e-3, *axes[:2]), (1e-2, *axes[2:]):
        run.progress(f"damp {damp:g}")
        rows, results = _race(run, case, damp, contestants)
        run.table(f"{case.name}, damp {damp:g}", rows)
        plots.convergence(results, ax=left)
        parts = {part: [row[f"{part} (s)"] for row in rows[1:]] for part in ("set-up", "solve")}
        plots.bars(parts, list(contestants)[1:], xlabel="seconds", ax=right)
        left.set_title(f"damp {damp:g}")
    run.draw(figure)


def _race(run: Run, case: cases.Case, damp: float, contestants: dict[str, Any]) -> tuple[list[Row], dict[str, Any]]:
    def build(options: tuple[str, int] | None) -> tuple[Any, Any]:
        K = case.blur()
        return K, options and kp.TSVDPreconditioner(K, options[1], damp, method=options[0])

    setups = run.race({label: partial(build, options) for label, options in contestants.items()}, rounds=5)
    solvers = {}
    for label, options in contestants.items():
        K, P = build(options)
        solvers[label] = partial(kp.pcgls, K, case.b, P, damp=damp)
    results, solves = {label: solve() for label, solve in solvers.items()}, run.race(solvers, budget=8)
    rows = [
        {
            "preconditioner": label,
            "iterations": results[label].iterations,
            **{f"to {rtol:g}": int(np.argmax(results[label].normal_residuals <= rtol)) for rtol in (1e-3, 1e-4, 1e-5)},
            "set-up (s)": setups[label],
            "solve (s)": solves[label],
            "speed-up": (setups["none"] + solves["none"]) / (setups[label] + solves[label]),
        }
        for label in contestants
    ]
    *_, baseline, corner, bare = rows
    for row in baseline, bare:
        saved, spent = row["solve (s)"] - corner["solve (s)"], corner["set-up (s)"] - row["set-up (s)"]
        # With no iteration saved, a difference in time is noise.
        pays = saved > 0 and corner["iterations"] < row["iterations"]
        row["right-hand sides from which the corner beats it"] = max(1, math.ceil(spent / saved)) if pays else "never"
    return rows, results
