"""Tiles against the whole image, and the peak memory of a run from disk to disk."""

import itertools
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
from scipy.signal import fftconvolve
from skimage import data, util

import kronprec as kp
from benchmarks.harness import Row, Run, distance, isolated, peak_memory, timed
from kronprec import gallery, plots
from kronprec.imaging.model import read_model
from kronprec.imaging.tiles import overlaps
from kronprec.inversion.objective import Objective

PSFS = {
    "Gaussian 2": gallery.gaussian(2.0),
    "speckle": gallery.speckle(5.0, frames=10, shape=41),
    "defocus 5": gallery.defocus(5.0),
    "shake 13": gallery.shake(13, seed=3),
    "shake 21": gallery.shake(21),
    "motion 15": gallery.motion(15.0),
}


def main(run: Run) -> None:
    run.sources |= {"gallery", "scikit-image's sample photographs"}
    tile = run.pick(1024, 96)
    rows = []
    scenes = {"photograph": util.img_as_float(data.camera()), "dense texture": gallery.landscape((512, 512))}
    for (name, psf), (scene, pixels) in list(itertools.product(PSFS.items(), scenes.items()))[: run.pick(None, 1)]:
        run.progress(f"{name}, {scene}")
        b = fftconvolve(np.pad(pixels, 100 + tile, "symmetric"), psf, "same")[50 : 50 + 2 * tile, 50 : 50 + 2 * tile]
        b += 0.01 * b.mean() * np.random.default_rng(0).standard_normal(b.shape)
        whole = kp.deblur(b, psf, full_output=True)
        tiled = kp.deblur(da.from_array(b, tile), psf, damp=whole.damp).compute()
        row = {"blur": name, "scene": scene, "damp": whole.damp}
        row["overlap"] = max(overlaps(read_model(b.shape, psf, Objective("gradient"), damp=whole.damp), b.shape)[0])
        rows.append(row | {"agreement (dB)": -20 * np.log10(distance(tiled, whole.image))})
    run.table(f"Four {tile}² tiles against the whole, 1% noise: the image's norm over that of the difference", rows)
    if run.can_draw:
        run.draw(plots.images({"whole": whole.image, "tiled − whole, stretched": tiled - whole.image}, shared=False))

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in run.pick((4, 8), (2,)):
            run.progress(f"{count * tile}² from disk to disk")
            source = str(Path(folder, f"{count}.zarr"))
            scene = gallery.problem(PSFS["defocus 5"], (tile // 2,) * 2, scene="landscape").b.astype(np.float32)
            da.tile(da.from_array(np.pad(scene, (0, tile // 2), "symmetric")), (count, count)).to_zarr(source)
            rows.append(isolated(disk_to_disk, source))
    rows = [row | {"over the first": row["peak memory (MB)"] / rows[0]["peak memory (MB)"]} for row in rows]
    run.table(f"Zarr to Zarr in {tile}² tiles, defocus 5, on Dask's threads; the memory is the whole process's", rows)


def disk_to_disk(source: str) -> Row:
    image = da.from_zarr(source)
    seconds = timed(kp.deblur(image, PSFS["defocus 5"]).to_zarr, f"{source}.out")[0]
    return {"size": len(image), "seconds": seconds, "peak memory (MB)": peak_memory() / 1e6}
