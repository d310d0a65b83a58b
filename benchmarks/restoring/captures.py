"""`deblur` with no settings on captures with a fault, against a run that is told the fault and the best damp."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

import kronprec as kp
from benchmarks import cases, faults, small
from benchmarks.harness import Row, Run, column, quietly
from kronprec import plots

#: It differs from the seeds of `benchmarks.tuning.damps`, which fits the choice of damp on half of these scenes.
SEED = 3


def main(run: Run) -> None:
    run.sources |= {"gallery", "scikit-image's sample photographs"}
    rows = []
    for fault in *faults.CLEAN, *faults.FAULTS, "thin stack":
        run.progress(fault)
        captures = list(faults.captures(fault, run.pick(256, 144), SEED, run.pick(3, 18)))[: run.pick(None, 1)]
        rows += [{"fault": fault, "case": name, **score(capture, run.pick(9, 1))} for name, capture in captures]
    run.table("PSNR in dB of each case", rows, show=False)
    summary = [_summary(fault, rows) for fault in dict.fromkeys(row["fault"] for row in rows)]
    run.table("Loss against the informed result, in dB", [*summary, _summary("all", rows)])
    run.table("The cases that lose more than 3 dB", [row for row in rows if row["informed"] - row["ours"] > 3])
    if run.can_draw:
        gains = {label: column(summary, label) for label in ("our gain", "informed gain")}
        run.draw(plots.bars(gains, column(summary, "fault"), xlabel="mean gain over the input (dB)"))
    scenes = faults.SCENES[1::2]
    rows = []
    for kind in small.KINDS:
        run.progress(kind)
        rows += [
            {"fault": kind, **score(each, run.pick(9, 1))}
            for _, each in small.captures(kind, scenes, run.pick(60, 1), SEED)
        ]
    run.table(
        "Signals of 100 to 2000 samples and cut-outs of 16² to 64², from held-out scenes",
        [_summary(kind, rows) for kind in small.KINDS],
    )
    if run.data:
        run.sources.add("Subaru's Hyper Suprime-Cam")
        run.table("The Subaru bands", subaru(np.load(run.data / "hsc_cosmos_35.npz")))
    case = cases.load(run, "star_cluster")
    restored = quietly(kp.deblur, case.b, case.psf, center=case.center, regularizer="identity")
    run.table("A grid of PSFs in one call", [{"problem": case.name, "error": case.error(restored)}])


def score(capture: faults.Capture, trials: int = 9) -> Row:
    """Return the PSNR of the input, of `deblur`, and of the informed result, whose damp is tuned against the truth."""
    ours = quietly(kp.deblur, capture.image, capture.psf, full_output=True, **capture.options)
    image = capture.image if capture.known_image is None else capture.known_image
    psf = capture.psf if capture.known_psf is None else capture.known_psf

    def loss(exponent: float) -> float:
        return -capture.psnr(quietly(kp.deblur, image, psf, damp=10**exponent, repair=False, **capture.options))

    best = optimize.minimize_scalar(loss, bounds=(-3, 0.3), options={"xatol": 0.04, "maxiter": trials})
    candidates = [(best.fun, best.x)]
    if best.x < -2.5:  # Data with no noise is best served by a damp below the range of the search.
        candidates.append((loss(-4), -4))
    least, exponent = min(candidates)
    return {
        "input": capture.psnr(capture.image),
        "ours": capture.psnr(ours.image),
        "informed": -least,
        "damp": max(ours.damps),
        "informed damp": 10.0**exponent,
        "notes": len(ours.notes),
    }


def _summary(fault: str, rows: list[Row]) -> Row:
    chosen = [row for row in rows if fault in ("all", row["fault"])]
    given, ours, informed = np.array([[row[key] for row in chosen] for key in ("input", "ours", "informed")])
    loss = np.maximum(informed - ours, 0)
    return {
        "fault": fault,
        "cases": len(chosen),
        "our gain": np.mean(ours - given),
        "informed gain": np.mean(informed - given),
        "mean loss": loss.mean(),
        "worst loss": loss.max(),
        "1 dB below both": int(np.sum(ours < np.minimum(given, informed) - 1)),
        "1 dB below the input, with no note": sum(
            row["ours"] < row["input"] - 1 and not row["notes"] for row in chosen
        ),
        "with a note": sum(row["notes"] > 0 for row in chosen),
    }


def subaru(file: Mapping[str, NDArray]) -> list[Row]:
    """Return, for each band, how the blank sky's noise and the sources' peaks grow."""
    images = file["images"].astype(float)
    noise_levels = np.sqrt(np.median(file["variance"], axis=(1, 2), keepdims=True))
    light = ndimage.gaussian_filter(np.sum(images / noise_levels, 0), 2)
    sky = light < np.quantile(light, 0.3)
    sources = light > np.quantile(light, 0.9)
    restored = quietly(kp.deblur, images, file["psfs"], full_output=True, channel_axis=0, weights=1 / file["variance"])
    rows = []
    for band, (before, after, damp) in enumerate(zip(images, restored.image, restored.damps, strict=True)):
        growth = {
            "sky's noise": after[sky].std() / before[sky].std(),
            "peak": after[sources].max() / before[sources].max(),
        }
        rows.append({"band": band, "damp": damp, **growth})
    return rows
