"""How close each rule of `choose_damp` comes to the best damp, and what choosing costs."""

from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, column
from kronprec import plots

RULES = ("robust-gcv", "gcv", "discrepancy", "l-curve")


def main(run: Run) -> None:
    rows = [_compare(run, cases.load(run, name)) for name in cases.REAL]
    run.table("Each rule's restoration error over that of the best damp", rows)
    if run.can_draw:
        excess = {"default rule": [100 * (row[RULES[0]] - 1) for row in rows]}
        run.draw(plots.bars(excess, column(rows, "problem"), xlabel="error above the best (%)"))


def _compare(run: Run, case: cases.Case) -> Row:
    run.progress(case.name)
    K = case.blur()
    noise_norm = float(np.linalg.norm(case.b - K @ case.truth))
    damps = {rule: kp.choose_damp(K, case.b, rule=rule, noise_norm=noise_norm) for rule in RULES}

    def error(damp: float) -> float:
        return case.error(case.solve(damp, rtol=1e-5).x)

    best = minimize_scalar(lambda power: error(10**power), bounds=(-3, 0), options={"xatol": run.pick(0.02, 0.5)})
    seconds = run.best_times(
        {"choose": partial(kp.choose_damp, K, case.b), "solve": partial(case.solve, damps[RULES[0]])}
    )
    return {
        "problem": case.name,
        "best damp": 10**best.x,
        "best error": best.fun,
        "default damp": damps[RULES[0]],
        **{rule: error(damp) / best.fun for rule, damp in damps.items()},
        "cost in solves": seconds["choose"] / seconds["solve"],
    }
