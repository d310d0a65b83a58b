"""Fit the prior odds of the noise models that `deblur` chooses damp by, and test them on held-out scenes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from unittest import mock

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, optimize

import kronprec as kp
from benchmarks import faults, small
from benchmarks.harness import Row, Run, column, quietly
from kronprec import plots
from kronprec.inversion.parameter_choice import noise

FITTING = faults.SCENES[::2] + faults.SPARE
HELD_OUT = faults.SCENES[1::2]
FAULTS = (*faults.CLEAN, *faults.FAULTS[:6], "model error")
DAMPS = np.geomspace(1e-4, 3, 16)
#: Once the PSNR is this many dB below its best, smaller damps only amplify the noise, and are not solved for.
HOPELESS_DB = 9
#: Each of those damps is taken to lose this many dB more than the one before.
EXTRAPOLATED_DB = 4


@dataclass
class Trial:
    """The noise models' risks for one capture, and the PSNR that each of their damps would give, in dB."""

    risks: noise.Risks
    psnrs: np.ndarray
    best: float
    given: float

    def loss(self, odds: ArrayLike) -> float:
        """Return the loss against the best damp. Falling below the input counts twice."""
        ours = self.psnrs[self.risks.decide(odds)[0]]
        return self.best - ours + max(min(self.given, self.best) - ours, 0)


def main(run: Run) -> None:
    run.sources |= {"gallery", "scikit-image's sample photographs"}
    fitting = _trials(run, FITTING, seed=11)
    held_out = _trials(run, HELD_OUT, seed=12)
    rows: list[Row] = [
        {
            "odds": label,
            "values": np.round(odds, 2).tolist(),
            "mean loss, fitting": np.mean([trial.loss(odds) for trial in fitting]),
            "mean loss, held out": np.mean([trial.loss(odds) for trial in held_out]),
        }
        for label, odds in {"shipped": noise.ODDS, "refitted": fit(fitting, run.pick(400, 10))}.items()
    ]
    run.table("The odds, and the loss in dB against the best damp", rows)
    if run.can_draw:
        run.draw(plots.bars({"loss": column(rows, "mean loss, held out")}, column(rows, "odds"), xlabel="dB"))


def fit(trials: list[Trial], evaluations: int) -> np.ndarray:
    options = {"maxfev": evaluations, "initial_simplex": noise.ODDS + np.eye(len(noise.ODDS) + 1, len(noise.ODDS)) / 2}
    return optimize.minimize(
        lambda odds: np.mean([trial.loss(odds) for trial in trials]), noise.ODDS, method="Nelder-Mead", options=options
    ).x


def _trials(run: Run, scenes: Sequence[str], seed: int) -> list[Trial]:
    trials = [_try(capture, run.pick(1, 5)) for capture in _captures(run, scenes, seed)]
    return [trial for trial in trials if trial is not None]


def _captures(run: Run, scenes: Sequence[str], seed: int) -> Iterator[faults.Capture]:
    for fault in FAULTS[: run.pick(None, 1)]:
        run.progress(fault)
        yield from (capture for _, capture in faults.captures(fault, run.pick(240, 120), seed, run.pick(1, 99), scenes))
    for kind in small.KINDS[: run.pick(None, 1)]:
        yield from (capture for _, capture in small.captures(kind, scenes, run.pick(120, 1), seed - 10))


def _try(capture: faults.Capture, step: int) -> Trial | None:
    with mock.patch.object(noise.Risks, "decide", autospec=True, side_effect=noise.Risks.decide) as decide:
        quietly(kp.deblur, capture.image, capture.psf)
    if not decide.called:
        return None
    psnrs: list[float] = []
    for damp in DAMPS[::-step]:
        if psnrs and psnrs[-1] < max(psnrs) - HOPELESS_DB:
            psnrs.append(psnrs[-1] - EXTRAPOLATED_DB)
        else:
            psnrs.append(capture.psnr(quietly(kp.deblur, capture.image, capture.psf, damp=damp, repair=False)))
    risks = decide.call_args.args[0]
    logs = np.log(DAMPS[::step])
    curve = interpolate.PchipInterpolator(logs, psnrs[::-1])
    return Trial(risks, curve(np.log(risks.damps).clip(logs[0], logs[-1])), max(psnrs), capture.psnr(capture.image))
