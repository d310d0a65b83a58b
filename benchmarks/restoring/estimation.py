"""`estimate_psf` on blurred photographs, on star fields beside photutils, and on real captures."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.io
import tifffile
from numpy.typing import NDArray
from scipy import ndimage, signal

import kronprec as kp
from benchmarks import faults
from benchmarks.harness import Row, Run, column, installed, quietly, timed
from kronprec import gallery, plots
from kronprec.imaging.io.files import read

#: Each model, from a size between 0 and 1 and an angle.
MODELS: dict[str, Callable[[float, float], NDArray]] = {
    "defocus": lambda size, angle: gallery.defocus(2.5 + 7 * size),
    "motion": lambda size, angle: gallery.motion(6 + 20 * size, angle=angle),
    "gaussian": lambda size, angle: gallery.gaussian(1.2 + 2 * size),
    "moffat": lambda size, angle: gallery.moffat(3 + 3 * size),
}
#: Scenes with a blur of their own, which a fit cannot tell from ours.
SOFT = ("clock", "cell", "cells", "microaneurysms")
#: What a camera does to its noise.
NOISES = ("white noise", "JPEG", "demosaiced")


def main(run: Run) -> None:
    run.sources |= {"gallery", "scikit-image's sample photographs"}
    scenes = run.pick((*faults.SCENES[1::2], *faults.SPARE), faults.SCENES[1:2])
    rng = np.random.default_rng(25)
    cases = [
        _fitted(model, scene, NOISES[at % len(NOISES)], run.pick(288, 96), rng)
        for model in MODELS
        for at, scene in enumerate(scenes)
    ]
    run.table("Each case", cases, show=False)
    rows = [_summary(model, [case for case in cases if case["model"] == model], run.pick(512, 160)) for model in MODELS]
    run.table("The loss in dB against `deblur` with the true PSF; a refusal leaves the input as it is", rows)
    if run.can_draw:
        run.draw(plots.bars({"mean loss": column(rows, "mean loss")}, list(MODELS), xlabel="dB"))
    fields = [_star_field(count, run.pick(384, 160), rng) for count in run.pick((30, 300), (30,))]
    run.table("Points, on generated fields: the relative error of the PSF", fields)
    if run.data:
        run.sources.add("the real captures")
        run.table("Real captures", _real(run.data, run.quick))


def correlation(one: NDArray, other: NDArray) -> float:
    """Return that of two PSFs at their best whole shift."""
    return float(signal.correlate(one, other).max() / np.linalg.norm(one) / np.linalg.norm(other))


def _fitted(model: str, scene: str, noise: str, side: int, rng: np.random.Generator) -> Row:
    psf = MODELS[model](rng.random(), 180 * rng.random())
    capture = faults.spoil(noise, faults.scene(scene, side), lambda _: psf, rng)
    options = capture.options
    try:
        found = quietly(kp.estimate_psf, capture.image, model, channel_axis=options.get("channel_axis"))
        ours = quietly(kp.deblur, capture.image, found.psf, **options)
    except ValueError:
        found = None
        ours = capture.image
    refused = found is None
    warned = refused or bool(found.notes)
    true = capture.psnr(quietly(kp.deblur, capture.image, capture.psf, **options))
    scores = {"gain": capture.psnr(ours) - capture.psnr(capture.image), "loss": true - capture.psnr(ours)}
    return {"model": model, "scene": scene, "noise": noise, **scores, "refused": refused, "warned": warned}


def _summary(model: str, cases: list[Row], side: int) -> Row:
    losses = np.array([case["loss"] for case in cases])
    image = gallery.problem(MODELS[model](0.3, 40), (side, side), scene="landscape").b
    return {
        "model": model,
        "cases": len(cases),
        "mean gain": np.mean([case["gain"] for case in cases]),
        "mean loss": losses.mean(),
        "on the sharp scenes": np.mean([case["loss"] for case in cases if case["scene"] not in SOFT]),
        "median loss": np.median(losses),
        "worst loss": losses.max(),
        "refused": sum(case["refused"] for case in cases),
        "over 1 dB with no warning": sum(case["loss"] > 1 and not case["warned"] for case in cases),
        "seconds at 512²": timed(quietly, kp.estimate_psf, image, model)[0],
    }


def _star_field(count: int, side: int, rng: np.random.Generator) -> Row:
    """Stars off the pixels' centres, with photon noise. photutils is given the brightest peaks, and the sky's level."""
    psf = gallery.moffat(3.2, aspect=0.75, angle=35, shape=21)
    image = np.zeros((side + 25, side + 25))
    for y, x in rng.uniform(0, side, (count, 2)):
        star = ndimage.shift(np.pad(psf, 2), (y % 1, x % 1)) * 4000 * (1 + rng.pareto(1.5))
        image[int(y) : int(y) + 25, int(x) : int(x) + 25] += star
    image = rng.poisson(image.clip(0) + 50.0).astype(float)
    builders = {"ours": lambda: quietly(kp.estimate_psf, image, "points", shape=21).psf}
    if installed("photutils"):
        builders["photutils"] = lambda: quietly(_photutils, image - 50)
    row: Row = {"stars": count}
    for name, build in builders.items():
        build()  # Its imports are not timed.
        seconds, found = timed(build)
        row |= {f"{name}: error": np.linalg.norm(found - psf) / np.linalg.norm(psf), f"{name}: seconds": seconds}
    return row


def _photutils(light: NDArray) -> NDArray:
    from astropy.nddata import NDData
    from astropy.table import Table
    from photutils.detection import find_peaks
    from photutils.psf import EPSFBuilder, extract_stars

    peaks = find_peaks(light, 80, box_size=21, border_width=11, npeaks=100)
    stars = extract_stars(NDData(light), Table({"x": peaks["x_peak"], "y": peaks["y_peak"]}), size=21)
    psf = EPSFBuilder(oversampling=1, maxiters=5, smoothing_kernel=None, progress_bar=False)(stars)[0].data
    psf = psf[(slice((len(psf) - 21) // 2, (len(psf) + 21) // 2),) * 2]
    return psf / psf.sum()


def _real(folder: Path, quick: bool) -> list[Row]:
    cluster = scipy.io.loadmat(folder / "star_cluster.mat")
    seconds, found = timed(quietly, kp.estimate_psf, cluster["b"], "points")
    row = {"capture": "star_cluster", "found": str(found), "seconds": seconds}
    rows = [row | {"correlation": correlation(found.psf, cluster["PSF1"].astype(float))}]
    if quick:
        return rows
    seconds, found = timed(quietly, kp.estimate_psf, tifffile.imread(folder / "beads.tif"), "points")
    ideal = gallery.microscope(0.95, 0.52, (0.3, 0.108, 0.108), index=1.0, shape=found.psf.shape)
    rows += [
        {"capture": "beads", "found": str(found), "seconds": seconds, "correlation": correlation(found.psf, ideal)}
    ]
    picture = read(str(folder / "defocused.jpg"))
    seconds, found = timed(quietly, kp.estimate_psf, picture.pixels, "defocus", channel_axis=picture.channel_axis)
    return [*rows, {"capture": "defocused.jpg", "found": str(found), "seconds": seconds}]
