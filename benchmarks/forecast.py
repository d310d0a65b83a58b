"""Fit the constants of the automatic choice's forecast, and try them on blurs that played no part."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

import kronprec as kp
from benchmarks import cases, grid
from benchmarks.harness import Row, Run, quietly, timed
from kronprec import plots
from kronprec.preconditioners.choice.evidence import Evidence
from kronprec.preconditioners.choice.forecasts import FITTED, forecasts
from kronprec.preconditioners.choice.rules import CANDIDATES
from kronprec.structure.normal import Normal


@dataclass
class Cell:
    """One problem, and each candidate's iterations and seconds on it."""

    seen: bool
    N: Normal
    evidence: Evidence
    measured: dict[str, tuple[int, float]]

    def forecast(self, constants: Any) -> dict[str, Any]:
        return forecasts(self.N, self.evidence, True, constants)

    def misses(self, constants: Any) -> list[float]:
        """Return the logarithmic errors of each count, and of each time beside the other candidates'."""
        found = self.forecast(constants)
        counts = [np.log(found[name].iterations / count) for name, (count, _) in self.measured.items()]
        times = np.log([found[name].time(1, True) / seconds for name, (_, seconds) in self.measured.items()])
        # The choice is what matters, so the seconds that a softened choice would waste count most.
        seconds = np.array([seconds for _, seconds in self.measured.values()])
        waste = special.softmax(-8 * (times + np.log(seconds))) @ (seconds / seconds.min() - 1)
        return [*counts, *times - times.mean(), 10 * waste]

    def regret(self, constants: Any) -> float:
        """Return the time of the forecast's choice over that of the best."""
        times = {
            name: each.time(1, True) * (0.9 if name == "none" else 1) for name, each in self.forecast(constants).items()
        }
        return self.measured[min(times, key=times.__getitem__)][1] / min(each for _, each in self.measured.values())


def main(run: Run) -> None:
    psfs = grid.generated() | (dict(itertools.islice(cases.levin(run.data).items(), 0, None, 2)) if run.data else {})
    psfs = {name: psfs[name] for name in run.pick(psfs, ["defocus", "defocus, seeded"])}
    boundaries = ("zero", "reflexive", "mirror", "antireflective")
    cells = []
    for (name, psf), boundary in itertools.product(psfs.items(), boundaries[: run.pick(None, 1)]):
        run.progress(f"{name}, {boundary}")
        case = cases.generated(run, name, psf, run.pick(128, 24), scene="landscape", boundary=boundary)
        cells += [_measure(case, damp) for damp in run.pick((0.1, 0.02, 0.004), (0.1,))]
    refitted = fit([cell for cell in cells if cell.seen])
    run.table("The constants", [{"formula": key, "shipped": FITTED[key], "refitted": refitted[key]} for key in FITTED])
    rows = [
        _score(
            f"{label}, on {'the fitted' if seen else 'other'} blurs", constants, [c for c in cells if c.seen == seen]
        )
        for label, constants in {"shipped": FITTED, "refitted": refitted}.items()
        for seen in (True, False)
    ]
    run.table("The time of the forecast's choice, over the best candidate's", rows)
    run.draw(plots.bars({"mean": [row["mean"] for row in rows]}, [row["constants"] for row in rows], xlabel="time"))


def fit(cells: list[Cell]) -> dict[str, tuple[float, ...]]:
    """Fit the constants' logarithms, robustly. A weak pull keeps those that no cell tests where they are."""
    start = np.log(np.concatenate(list(FITTED.values())))
    ends = np.cumsum([len(values) for values in FITTED.values()])[:-1]

    def unpack(logs: np.ndarray) -> dict[str, Any]:
        return dict(zip(FITTED, np.split(np.exp(logs), ends), strict=True))

    def misses(logs: np.ndarray) -> np.ndarray:
        constants = unpack(logs)
        return np.concatenate([*(cell.misses(constants) for cell in cells), logs - start])

    found = unpack(optimize.least_squares(misses, start, loss="soft_l1", f_scale=0.3).x)
    return {key: tuple(float(f"{value:.2g}") for value in values) for key, values in found.items()}


def _measure(case: cases.Case, damp: float) -> Cell:
    N = Normal.read(case.blur(), damp, "identity")
    cell = Cell("seeded" not in case.name, N, Evidence.gather(N), {})
    for name in cell.forecast(FITTED):

        def build(K: Any, damp: float, name: str = name) -> kp.Preconditioner:
            return CANDIDATES[name](Normal.read(K, damp, "identity"))

        runs = [timed(quietly, case.solve, damp, build, maxiter=2000)]
        runs += [timed(case.solve, damp, build) for _ in range(3 * (runs[0][0] < 0.05))]
        cell.measured[name] = runs[0][1].iterations, min(seconds for seconds, _ in runs)
    return cell


def _score(label: str, constants: Any, cells: list[Cell]) -> Row:
    regrets = [cell.regret(constants) for cell in cells]
    return {"constants": label, "cells": len(cells), "mean": np.mean(regrets), "worst": max(regrets)}
