"""The error of each prior at its automatic weight, and at the best weight."""

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

import kronprec as kp
from benchmarks import cases, faults
from benchmarks.harness import Row, Run, distance, quietly, timed
from benchmarks.restoring import quality
from kronprec import gallery, plots

PRIORS: dict[str, dict[str, Any]] = {
    "gradient": {},
    "tv": {"regularizer": "tv"},
    "gradient, x ≥ 0": {"bounds": (0, None)},
    "identity, x ≥ 0": {"regularizer": "identity", "bounds": (0, None)},
    "l1, x ≥ 0": {"regularizer": "l1", "bounds": (0, None)},
}


def main(run: Run) -> None:
    run.sources |= {"gallery", "scikit-image's sample photographs"}
    pairs = list(itertools.product(quality.PHOTOGRAPHS, quality.BLURS))[: run.pick(None, 1)]
    gains = [_gain(*pair, run.pick(256, 48)) for pair in pairs]
    run.table("Photographs with 1% noise: tv over gradient, in dB", [{"mean": np.mean(gains), "least": min(gains)}])
    scenes = run.pick(("camera", "page", "satellite", "cells", "stars"), ("stars",))
    rows = [_errors(run, scene) for scene in scenes]
    run.table(
        "Relative error under a Moffat blur with 0.5% noise; in brackets, with the best of 0.3 to 3 times the weight",
        rows,
    )
    if run.can_draw:
        errors = {name: [float(row[name].split()[0]) for row in rows] for name in PRIORS}
        run.draw(plots.bars(errors, scenes, xlabel="relative error"))
    run.table(
        "Photon counts: the median error in a faint star's flux", [_fluxes(run, seed) for seed in range(run.pick(3, 1))]
    )
    run.table("Real problems, with the identity and x ≥ 0", [_bounded(run, name) for name in ("star_cluster", "bars")])
    if run.data:
        run.sources.add("Levin's captures")
        run.table("Half of Levin's benchmark: real camera shake", levin(run.data, run.pick(16, 1)))


def _gain(name: str, blur: str, size: int) -> float:
    b, truth = quality.photograph(name, quality.BLURS[blur], 0.01, size)
    tv, plain = (quality.psnr(kp.deblur(b, quality.BLURS[blur], regularizer=L), truth) for L in ("tv", "gradient"))
    return tv - plain


def _errors(run: Run, scene: str) -> Row:
    run.progress(scene)
    ideal = faults.clean(faults.scene(scene, run.pick(160, 60)), faults.BLURS["Moffat"](1.0))
    row = {"scene": scene}
    b = ideal.image + 0.005 * ideal.image.max() * np.random.default_rng(1).standard_normal(ideal.image.shape)
    for name, options in PRIORS.items():
        chosen = quietly(kp.deblur, b, ideal.psf, full_output=True, **options)
        others = [
            quietly(kp.deblur, b, ideal.psf, damp=k * chosen.damp, **options) for k in run.pick((0.3, 0.55, 1.8, 3), ())
        ]
        errors = [distance(image, ideal.truth) for image in (chosen.image, *others)]
        row[name] = f"{errors[0]:.3f} ({min(errors):.3f})"
    return row


def _fluxes(run: Run, seed: int) -> Row:
    """Measure the fainter half of a grid of stars, of 100 to 30 000 photons on a sky of 2, in 5² apertures."""
    rng = np.random.default_rng(seed)
    size = run.pick(240, 72)
    sky = 2.0
    psf = gallery.moffat(3.5, beta=3.0)
    scene = np.zeros((size, size))
    places = np.mgrid[18 : size - 12 : 12, 18 : size - 12 : 12].reshape(2, -1)
    places += rng.integers(-2, 3, places.shape)
    fluxes = 100 * 300 ** rng.random(places.shape[1])
    scene[*places] = fluxes
    counts = rng.poisson(np.maximum(signal.fftconvolve(scene, psf, "same"), 0) + sky).astype(float)

    def error(image: NDArray) -> float:
        measured = 25 * ndimage.uniform_filter(image, 5)[*places]
        return float(np.median(np.abs(measured / fluxes - 1)[fluxes < np.median(fluxes)]))

    def lucy(steps: int) -> NDArray:
        """Richardson–Lucy, told the sky."""
        x = np.full(counts.shape, counts.mean())
        for _ in range(steps):
            x *= signal.fftconvolve(counts / (signal.fftconvolve(x, psf, "same") + sky), psf[::-1, ::-1], "same")
        return x

    deblur = partial(quietly, kp.deblur)
    poisson = {"noise": "poisson", "background": sky}
    steps = run.pick((10, 30, 100, 300, 1000), (3,))
    return {
        "seed": seed,
        "default": error(deblur(counts - sky, psf)),
        **{
            f"Poisson, {L}": error(deblur(counts, psf, regularizer=L, **poisson))
            for L in ("gradient", "identity", "l1")
        },
        "Richardson–Lucy at its best": min(error(lucy(count)) for count in steps),
        "scikit-image's, less the sky": min(
            error(richardson_lucy(counts, psf, n, clip=False) - sky) for n in steps[:4]
        ),
    }


def _bounded(run: Run, name: str) -> Row:
    run.progress(name)
    case = cases.load(run, name)
    seconds, result = timed(kp.solve, case.blur(), case.b, bounds=(0, None))
    image = quietly(kp.deblur, case.b, case.psf, center=case.center, **PRIORS["identity, x ≥ 0"])
    return {
        "problem": case.name,
        "unbounded": case.error(kp.solve(case.blur(), case.b).x),
        "solve": case.error(result.x),
        "iterations": result.iterations,
        "seconds": seconds,
        "deblur": case.error(image),
    }


def aligned_psnr(image: NDArray, sharp: NDArray) -> float:
    """Return the PSNR inside a border of 15, at the best shift of up to 5 pixels, to a quarter of a pixel."""
    shift = np.zeros(2)

    def psnr(shift: NDArray, order: int) -> float:
        return quality.psnr(
            ndimage.shift(image, shift, order=order, mode="nearest")[15:-15, 15:-15], sharp[15:-15, 15:-15]
        )

    for order, steps in enumerate([np.arange(-5, 6), np.arange(-3, 4) / 4]):
        shift = max((shift + step for step in itertools.product(steps, steps)), key=lambda at, k=order: psnr(at, k))
    return psnr(shift, 1)


def levin(folder: Path, count: int) -> list[Row]:
    """Return the mean score of each prior. The files hold their PSFs turned by half a turn."""
    files = [scipy.io.loadmat(path) for path in sorted(folder.glob("levin/*.mat"))[:count]]
    rows = []
    for regularizer in "gradient", "tv":
        runs = [timed(quietly, kp.deblur, file["y"], file["f"][::-1, ::-1], regularizer=regularizer) for file in files]
        scores = [aligned_psnr(image, file["x"]) for (_, image), file in zip(runs, files, strict=True)]
        rows.append(
            {"prior": regularizer, "PSNR (dB)": f"{np.mean(scores):.2f}", "ms": 1e3 * np.mean([t for t, _ in runs])}
        )
    return rows
