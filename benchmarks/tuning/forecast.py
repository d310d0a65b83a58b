"""Fit the coefficients of the cost model, and try them on blurs that played no part in the fit."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

import kronprec as kp
from benchmarks import cases
from benchmarks.blurs import grid
from benchmarks.harness import Row, Run, quietly, timed
from kronprec import plots
from kronprec.preconditioners.cost_model import (
    EXTRA_STEPS,
    FITTED,
    Coefficients,
    Features,
    PredictedCost,
    predicted_costs,
    predicted_method_costs,
)
from kronprec.preconditioners.select import CANDIDATES, WORTHWHILE_SHARE
from kronprec.structure.normal import Normal

#: The fit's choice is a softmax of the predicted log times, times this. More is nearer to the true choice, but rougher.
SHARPNESS = 8
#: The weight of the time that this choice wastes, against that of the errors in the counts and times.
WASTE_WEIGHT = 10
#: Logarithmic errors beyond this count linearly, so that a few odd problems do not decide the fit.
OUTLIER = 0.3
#: A solve that takes fewer seconds than this is timed again, as its time is noisy.
BRIEF = 0.05


@dataclass
class Cell:
    """One problem, and each candidate's iterations and seconds on it."""

    #: Whether the fit may use it.
    training: bool
    N: Normal
    features: Features
    measured: dict[str, tuple[int | None, float]]
    #: Whether the candidates are `solve`'s methods, or the preconditioners.
    methods: bool = False

    def predict(self, coefficients: Coefficients) -> dict[str, PredictedCost]:
        if self.methods:
            return predicted_method_costs(self.N, self.features, True, 1, coefficients)
        return predicted_costs(self.N, self.features, True, coefficients)

    def residuals(self, coefficients: Coefficients) -> list[float]:
        """Return the logarithmic errors of the counts and of the relative times, and the time that is wasted."""
        predicted = self.predict(coefficients)
        counts = {name: count for name, (count, _) in self.measured.items() if count}
        count_errors = [np.log(predicted[name].iterations / count) for name, count in counts.items()]

        seconds = np.array([seconds for _, seconds in self.measured.values()])
        log_times = np.log([predicted[name].time(1, True) for name in self.measured])
        time_errors = log_times - np.log(seconds)
        time_errors -= time_errors.mean()

        choice = special.softmax(-SHARPNESS * log_times)
        waste = choice @ (seconds / seconds.min() - 1)
        return [*count_errors, *time_errors, WASTE_WEIGHT * waste]

    def regret(self, coefficients: Coefficients) -> float:
        """Return the measured time of the model's choice over that of the best candidate."""
        times = {name: cost.time(1, True) for name, cost in self.predict(coefficients).items()}
        if "none" in times:
            times["none"] *= WORTHWHILE_SHARE
        chosen = min(times, key=times.__getitem__)
        seconds = {name: seconds for name, (_, seconds) in self.measured.items()}
        return seconds[chosen] / min(seconds.values())


def main(run: Run) -> None:
    psfs = grid.generated()
    if run.data:
        psfs = psfs | dict(itertools.islice(cases.levin(run.data).items(), 0, None, 2))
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
    refitted = fit([cell for cell in cells if cell.training])
    shipped = _by_name(FITTED)
    values = [{"coefficient": key, "shipped": shipped[key], "refitted": new} for key, new in _by_name(refitted).items()]
    run.table("The coefficients", values)

    rows = []
    versions = {"shipped": FITTED, "refitted": refitted}
    for methods, version, training in itertools.product((False, True), versions, (True, False)):
        choice = "method" if methods else "preconditioner"
        blurs = "the fitted" if training else "other"
        group = [cell for cell in cells if cell.training == training and cell.methods == methods]
        rows.append(_score(f"{choice}: {version}, on {blurs} blurs", versions[version], group))
    run.table("The time of the cost model's choice, over the best candidate's", rows)
    labels = [row["coefficients"] for row in rows]
    run.draw(plots.bars({"mean": [row["mean"] for row in rows]}, labels, xlabel="time"))


def fit(cells: list[Cell]) -> Coefficients:
    """Fit the coefficients' logarithms, robustly. A weak penalty keeps those that no cell tests where they are."""
    start = np.log(list(_by_name(FITTED).values()))

    def residuals(logs: np.ndarray) -> np.ndarray:
        coefficients = _from_values(np.exp(logs).tolist())
        return np.concatenate([*(cell.residuals(coefficients) for cell in cells), logs - start])

    logs = optimize.least_squares(residuals, start, loss="soft_l1", f_scale=OUTLIER).x
    return _from_values([float(f"{value:.2g}") for value in np.exp(logs)])


def _by_name(coefficients: Coefficients) -> dict[str, float]:
    """Return each coefficient under a name such as ``plain.scale``."""
    return {
        f"{formula}.{name}": float(value)
        for formula, group in coefficients._asdict().items()
        for name, value in group._asdict().items()
    }


def _from_values(values: list[float]) -> Coefficients:
    """Return the coefficients that have these values, in the order of `_by_name`."""
    remaining = iter(values)
    return Coefficients._make(group._make(itertools.islice(remaining, len(group))) for group in FITTED)


def _build(name: str, K: kp.BlurOperator, damp: float) -> kp.Preconditioner:
    return CANDIDATES[name](Normal.read(K, damp, "identity"))


def _measure(case: cases.Case, damp: float) -> Cell:
    N = Normal.read(case.blur(), damp, "identity")
    cell = Cell("seeded" not in case.name, N, Features.gather(N), {})
    for name in cell.predict(FITTED):
        build = partial(_build, name)
        seconds, result = timed(quietly, case.solve, damp, build, maxiter=2000)
        if seconds < BRIEF:
            repeats = [timed(case.solve, damp, build)[0] for _ in range(3)]
            seconds = min(seconds, *repeats)
        cell.measured[name] = (result.iterations, seconds)
    return cell


def _measure_methods(case: cases.Case, damp: float) -> list[Cell]:
    """Return the cell, unless the capacitance matrix method refuses it."""
    N = Normal.read(case.blur(), damp, "identity")
    cell = Cell("seeded" not in case.name, N, Features.gather(N), {}, methods=True)
    for method in "edges", "pcgls":
        try:
            runs = [timed(quietly, kp.solve, case.blur(), case.b, damp, method=method) for _ in range(3)]
        except ValueError:
            return []
        # PCGLS's count depends on its preconditioner, so only its time is fitted.
        count = runs[0][1].iterations + EXTRA_STEPS if method == "edges" else None
        cell.measured[method] = (count, min(seconds for seconds, _ in runs))
    return [cell]


def _volumes() -> dict[str, np.ndarray]:
    ball = kp.gallery.moffat(2.5, shape=(7, 9, 9))
    skewed = ball * np.exp(0.15 * np.add.outer(np.arange(7), np.subtract.outer(np.arange(9), np.arange(9))))
    seeded = ball * np.random.default_rng(5).random(ball.shape)
    return {"ball": ball, "skewed": skewed / skewed.sum(), "ball, seeded": seeded / seeded.sum()}


def _score(label: str, coefficients: Coefficients, cells: list[Cell]) -> Row:
    regrets = [cell.regret(coefficients) for cell in cells]
    return {"coefficients": label, "cells": len(cells), "mean": np.mean(regrets), "worst": max(regrets)}
