"""Fit the constants of the automatic choice's forecast, and try them on blurs that played no part."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

import kronprec as kp
from benchmarks import cases
from benchmarks.blurs import grid
from benchmarks.harness import Row, Run, quietly, timed
from kronprec import plots
from kronprec.preconditioners.cost_model import FITTED, Evidence, forecasts, method_forecasts
from kronprec.preconditioners.select import CANDIDATES
from kronprec.structure.normal import Normal


@dataclass
class Cell:
    """One problem, and each candidate's iterations and seconds on it."""

    seen: bool
    N: Normal
    evidence: Evidence
    measured: dict[str, tuple[int | None, float]]
    #: Whether the candidates are `solve`'s methods, or the preconditioners.
    methods: bool = False

    def forecast(self, constants: Any) -> dict[str, Any]:
        if self.methods:
            return method_forecasts(self.N, self.evidence, True, 1, constants)
        return forecasts(self.N, self.evidence, True, constants)

    def misses(self, constants: Any) -> list[float]:
        """Return the logarithmic errors of each count, and of each time beside the other candidates'."""
        found = self.forecast(constants)
        counts = [np.log(found[name].iterations / count) for name, (count, _) in self.measured.items() if count]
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
        for damp in run.pick((0.1, 0.02, 0.004), (0.1,)):
            cells += [_measure(case, damp), *_measure_methods(case, damp)]
    for name, psf in _volumes().items():
        for boundary, damp in itertools.product(boundaries[: run.pick(2, 0)], (0.1, 0.02)):
            case = cases.generated(run, name, psf, (24, 48, 56), scene="stars", boundary=boundary)
            cells += _measure_methods(case, damp)
    refitted = fit([cell for cell in cells if cell.seen])
    run.table("The constants", [{"formula": key, "shipped": FITTED[key], "refitted": refitted[key]} for key in FITTED])
    rows = [
        _score(
            f"{'method' if methods else 'preconditioner'}: {label}, on {'the fitted' if seen else 'other'} blurs",
            constants,
            [cell for cell in cells if (cell.seen, cell.methods) == (seen, methods)],
        )
        for methods in (False, True)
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


def _measure_methods(case: cases.Case, damp: float) -> list[Cell]:
    """Return the cell, unless the solve on the edges refuses it. PCGLS's count depends on its preconditioner."""
    N = Normal.read(case.blur(), damp, "identity")
    cell = Cell("seeded" not in case.name, N, Evidence.gather(N), {}, methods=True)
    for method in "edges", "pcgls":
        try:
            runs = [timed(quietly, kp.solve, case.blur(), case.b, damp, method=method) for _ in range(3)]
        except ValueError:
            return []
        cell.measured[method] = runs[0][1].iterations + 2 if method == "edges" else None, min(t for t, _ in runs)
    return [cell]


def _volumes() -> dict[str, np.ndarray]:
    ball = kp.gallery.moffat(2.5, shape=(7, 9, 9))
    leaning = ball * np.exp(0.15 * np.add.outer(np.arange(7), np.subtract.outer(np.arange(9), np.arange(9))))
    seeded = ball * np.random.default_rng(5).random(ball.shape)
    return {"ball": ball, "leaning": leaning / leaning.sum(), "ball, seeded": seeded / seeded.sum()}


def _score(label: str, constants: Any, cells: list[Cell]) -> Row:
    regrets = [cell.regret(constants) for cell in cells]
    return {"constants": label, "cells": len(cells), "mean": np.mean(regrets), "worst": max(regrets)}
