"""The paper's fifth experiment: PCGLS on the satellite with each preconditioner, and what its set-up costs."""

import math
from functools import partial

import numpy as np

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column
from kronprec import plots

DAMPS = (1e-3, 1e-2)
#: Each solve stops at this relative residual of the normal equations.
RTOL = 1e-6
#: The table also counts the iterations to each of these.
TOLERANCES = (1e-3, 1e-4, 1e-5)
#: The method and the rank of a `TSVDPreconditioner`, or None for plain CGLS.
Choice = tuple[str, int] | None


def main(run: Run) -> None:
    case = cases.load(run, "satellite")
    rank = run.pick(1500, 50)
    choices = {
        "none": None,
        "one-term": ("one-term", rank),
        "baseline": ("baseline", rank),
        f"reordering, k={rank}": ("reordering", rank),
        "reordering, k=0": ("reordering", 0),
    }
    tables = {}
    results = {}
    for damp in run.pick(DAMPS, DAMPS[1:]):
        run.progress(f"damp {damp:g}")
        tables[damp], results[damp] = _compare(run, case, damp, choices)
        run.table(f"{case.name}, damp {damp:g}", tables[damp])
    if run.can_draw:
        _draw(run, tables, results)


def _compare(
    run: Run, case: cases.Case, damp: float, choices: dict[str, Choice]
) -> tuple[list[Row], dict[str, kp.Result]]:
    def set_up(choice: Choice) -> tuple[kp.BlurOperator, kp.TSVDPreconditioner | None]:
        K = case.blur()
        if choice is None:
            return K, None
        method, rank = choice
        return K, kp.TSVDPreconditioner(K, rank, damp, method=method)

    setup_seconds = run.best_times({label: partial(set_up, choice) for label, choice in choices.items()}, rounds=5)
    solvers = {}
    for label, choice in choices.items():
        K, P = set_up(choice)
        solvers[label] = partial(kp.pcgls, K, case.b, P, damp=damp, rtol=RTOL)
    results = {label: solve() for label, solve in solvers.items()}
    solve_seconds = run.best_times(solvers, budget=8)
    total_seconds = {label: setup_seconds[label] + solve_seconds[label] for label in choices}
    rows = [
        {
            "preconditioner": label,
            "iterations": result.iterations,
            **{f"to {rtol:g}": int(np.argmax(result.normal_residuals <= rtol)) for rtol in TOLERANCES},
            "set-up (s)": setup_seconds[label],
            "solve (s)": solve_seconds[label],
            "speed-up": total_seconds["none"] / total_seconds[label],
        }
        for label, result in results.items()
    ]
    *_, baseline, full_rank, rank_zero = rows
    for row in baseline, rank_zero:
        row[f"right-hand sides from which {full_rank['preconditioner']} is faster"] = _break_even(full_rank, row)
    return rows, results


def _break_even(costly: Row, cheap: Row) -> int | str:
    """Return the number of right-hand sides from which the costlier set-up gives the lower total time."""
    saved = cheap["solve (s)"] - costly["solve (s)"]
    spent = costly["set-up (s)"] - cheap["set-up (s)"]
    # With no iteration saved, a difference in time is noise.
    if saved <= 0 or costly["iterations"] >= cheap["iterations"]:
        return "never"
    return max(1, math.ceil(spent / saved))


def _draw(run: Run, tables: dict[float, list[Row]], results: dict[float, dict[str, kp.Result]]) -> None:
    figure, axes = plots.panels(2, rows=len(tables), size=(5.2, 3.3))
    for damp, left, right in zip(tables, axes[::2], axes[1::2], strict=True):
        plots.convergence(results[damp], ax=left)
        left.set_title(f"damp {damp:g}")
        preconditioned = tables[damp][1:]
        parts = {part: column(preconditioned, f"{part} (s)") for part in ("set-up", "solve")}
        plots.bars(parts, column(preconditioned, "preconditioner"), xlabel="seconds", ax=right)
    run.draw(figure)
