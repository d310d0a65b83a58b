"""What `deblur` with no settings costs, beside one Wiener filter and thirty Richardson–Lucy iterations."""

import os
from functools import partial
from unittest import mock

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve
from skimage import data, restoration, util
from threadpoolctl import ThreadpoolController

import kronprec as kp
from benchmarks import cases
from benchmarks.harness import Row, Run, allocated, column, distance, quietly
from kronprec import gallery, plots

BLURS = {
    "shake": gallery.shake(),
    "defocus": gallery.defocus(),
    "tilted Gaussian": gallery.gaussian(aspect=0.5, angle=30),
}


def main(run: Run) -> None:
    run.sources |= {"gallery", "scikit-image's sample photographs"}
    blurs = list(BLURS)[: run.pick(None, 1)]
    rows = [_against_wiener(run, blur, size) for size in run.pick((512, 2048), (96,)) for blur in blurs]
    run.table("A photograph with 1% noise", rows)
    if run.can_draw:
        labels = [f"{row['blur']}, {row['size']}²" for row in rows]
        run.draw(plots.bars({"deblur": column(rows, "in Wiener filters")}, labels, xlabel="Wiener filters"))
    run.table("Missing pixels", [_missing(run, blur, run.pick(512, 96)) for blur in blurs])
    shapes = run.pick([((1000, 1000), (3162, 3162)), ((400_000,), (4_000_000,))], [((500,), (5000,))])
    run.table("Ten times the pixels, with shake", [_growth(run, *pair) for pair in shapes])
    volumes = ["bars", "confocal"] if run.data and not run.quick else ["bars"]
    run.table("Volumes", [_volume(run, name) for name in volumes])


def capture(psf: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return a blurred photograph, mirrored to fill the shape, with 1% noise. A signal is its rows end to end."""
    scene = util.img_as_float(data.camera())
    scene = scene if len(shape) == 2 else scene.ravel()
    sizes = np.add(shape, psf.shape) - 1
    b = fftconvolve(np.pad(scene, [(0, size) for size in sizes], "symmetric")[*map(slice, sizes)], psf, "valid")
    return b + 0.01 * np.sqrt(np.mean(b**2)) * np.random.default_rng(0).standard_normal(shape)


def _against_wiener(run: Run, blur: str, size: int) -> Row:
    run.progress(f"{blur}, {size}²")
    psf = BLURS[blur]
    pools = ThreadpoolController()
    b = capture(psf, (size, size))

    def one_thread() -> None:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"), pools.limit(limits=1):
            kp.deblur(b, psf)

    ours = partial(kp.deblur, b, psf)
    wiener = partial(restoration.wiener, b, psf, 0.01, clip=False)
    seconds = run.best_times({"ours": ours, "wiener": wiener, "one thread": one_thread})
    full = ours(full_output=True)
    K = kp.BlurOperator(psf, b.shape, "unknown")
    converged = K.crop(kp.pcgls(K, b, kp.preconditioner(K, full.damp, regularizer="gradient"), rtol=1e-8).x)
    return {
        "blur": blur,
        "size": size,
        "ms": 1e3 * seconds["ours"],
        "in Wiener filters": seconds["ours"] / seconds["wiener"],
        "iterations": full.result.iterations,
        "from converged": distance(full.image, converged),
        "memory in images": allocated(ours) / b.nbytes,
        "speed over one thread": seconds["one thread"] / seconds["ours"],
    }


def _missing(run: Run, blur: str, size: int) -> Row:
    run.progress(f"{blur}, missing pixels")
    psf = BLURS[blur]
    b = capture(psf, (size, size))
    draws = np.random.default_rng(0).random((size, size))
    images = {f"{share:.0%} scattered": np.where(draws < share, np.nan, b) for share in (0.02, 0.3)}
    images["hole"] = b.copy()
    images["hole"][size // 3 :, size // 4 :][: 2 * len(psf), : 3 * len(psf)] = np.nan
    seconds = run.best_times(
        {label: partial(quietly, kp.deblur, each, psf) for label, each in {"none": b, **images}.items()}
    )
    row = {f"time, {label}": seconds[label] / seconds["none"] for label in images}
    holed = quietly(kp.deblur, images["hole"], psf, full_output=True)
    return {"blur": blur, **row, "iterations, hole": holed.result.iterations}


def _growth(run: Run, *shapes: tuple[int, ...]) -> Row:
    run.progress(f"growth from {shapes[0]}")
    psf = BLURS["shake"] if len(shapes[0]) == 2 else BLURS["shake"].sum(axis=0)
    calls = {str(shape): partial(quietly, kp.deblur, capture(psf, shape), psf) for shape in shapes}
    short, long = run.best_times(calls).values()
    small, large = map(allocated, calls.values())
    return {"from": shapes[0], "to": shapes[1], "seconds": long, "time": long / short, "memory": large / small}


def _volume(run: Run, name: str) -> Row:
    run.progress(name)
    if name == "bars":
        case = cases.load(run, name)
        b = case.b
        psf = case.psf
    else:
        run.sources.add("the confocal stack")
        b = cases.read_pixels(run.data / f"{name}.tif")
        psf = cases.read_pixels(run.data / f"{name}-psf.tif")
    ours = partial(quietly, kp.deblur, b, psf)
    lucy = partial(restoration.richardson_lucy, np.maximum(b, 0), psf / psf.sum(), 30, clip=False)
    seconds = run.best_times({"ours": ours, "lucy": lucy}, rounds=5)
    row = {"seconds": seconds["ours"], "speed-up over richardson_lucy": seconds["lucy"] / seconds["ours"]}
    return {"volume": name, **row, "MiB": allocated(ours) / 2**20}
