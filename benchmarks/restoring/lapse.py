"""The command line's peak memory on a time-lapse, and on one ten times as long."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.harness import Row, Run, column, isolated, peak_memory, timed
from kronprec import cli, gallery, plots


def main(run: Run) -> None:
    run.sources.add("gallery")
    shape = run.pick((16, 256, 256), (4, 24, 24))
    scene = gallery.problem(gallery.gaussian(1.5, shape=(9, 9, 9)), shape, scene="stars").b
    volume = np.uint16(np.random.default_rng(0).poisson(200 + 2000 * scene / scene.max()))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for steps in run.pick((6, 60), (2,)):
            run.progress(f"{steps} time points")
            source = Path(folder, f"{steps}.ome.tif")
            pixels = np.broadcast_to(volume[:, None], (steps, shape[0], 2, *shape[1:]))
            tifffile.imwrite(source, pixels, metadata={"axes": "TZCYX"})
            rows.append(
                {"time points": steps, "file (MB)": source.stat().st_size / 1e6, **isolated(restore, str(source))}
            )
    run.table(f"OME-TIFF to OME-TIFF: two channels of {shape}", rows)
    if run.can_draw:
        memory = {"beyond the interpreter": column(rows, "beyond the interpreter (MB)")}
        run.draw(plots.bars(memory, [f"{row['time points']} time points" for row in rows], xlabel="peak memory (MB)"))


def restore(source: str) -> Row:
    idle = peak_memory()
    line = ["deblur", source, "--psf", "gaussian:1.5x1.5x1.5", "-o", f"{source}-out.ome.tif"]
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, status = timed(cli.main, line)
    if status:
        raise RuntimeError(f"kronprec {' '.join(line)} failed.")
    peak = peak_memory()
    return {"seconds": seconds, "peak memory (MB)": peak / 1e6, "beyond the interpreter (MB)": (peak - idle) / 1e6}
