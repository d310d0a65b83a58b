"""Tiles against the whole image, and the peak memory of a run from disk to disk."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np

import kronprec as kp
from benchmarks.harness import Row, Run, isolated, peak_memory, timed
from kronprec import gallery, plots

PSFS = {
    "shake 21": gallery.shake(21),
    "defocus 5": gallery.defocus(5.0),
    "Gaussian 2": gallery.gaussian(2.0),
    "motion 15": gallery.motion(15.0),
}


def main(run: Run) -> None:
    run.sources.add("gallery")
    size, rows = run.pick(1024, 120), []
    for name, psf in list(PSFS.items())[run.pick(slice(None), slice(1, 2))]:
        for noise in run.pick((0.001, 0.01, 0.05), (0.01,)):
            run.progress(f"{name}, {noise:.1%} noise")
            b = gallery.problem(psf, (size, size), scene="landscape", noise=noise).b
            whole = kp.deblur(b, psf, full_output=True)
            tiled = kp.deblur(da.from_array(b, size // run.pick(4, 2)), psf, damp=whole.damp).compute()
            agreement = 20 * np.log10(np.linalg.norm(whole.image) / np.linalg.norm(tiled - whole.image))
            row = {"blur": name, "noise": noise, "damp": whole.damp, "agreement (dB)": agreement}
            rows.append(row | {"largest difference": np.abs(tiled - whole.image).max()})
    run.table(f"Tiled against whole at {size}², as the image's norm over that of the difference", rows)
    run.draw(plots.images({"whole": whole.image, "tiled − whole, stretched": tiled - whole.image}, shared=False))

    tile, rows = run.pick(1024, 96), []
    with tempfile.TemporaryDirectory() as folder:
        for count in run.pick((4, 8), (2,)):
            run.progress(f"{count * tile}² from disk to disk")
            source = str(Path(folder, f"{count}.zarr"))
            scene = gallery.problem(PSFS["shake 21"], (tile // 2,) * 2, scene="landscape").b.astype(np.float32)
            da.tile(da.from_array(np.pad(scene, (0, tile // 2), "symmetric")), (count, count)).to_zarr(source)
            rows.append(isolated(disk_to_disk, source))
    rows = [row | {"over the first": row["peak memory (MB)"] / rows[0]["peak memory (MB)"]} for row in rows]
    run.table(f"Zarr to Zarr in {tile}² tiles, on Dask's threads; the memory is the whole process's", rows)


def disk_to_disk(source: str) -> Row:
    image = da.from_zarr(source)
    seconds = timed(kp.deblur(image, PSFS["shake 21"]).to_zarr, f"{source}.out")[0]
    return {"size": len(image), "seconds": seconds, "peak memory (MB)": peak_memory() / 1e6}
