"""One input file, from reading it to writing what is made of it."""

import io
import re
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from kronprec import plots
from kronprec.cli.axes import with_channels
from kronprec.cli.job import Job, Shared
from kronprec.cli.paths import Outputs
from kronprec.cli.psfs import fit_psf
from kronprec.io import photographs
from kronprec.io.files import FileError, Format, blaming, format_of, opened, replacing
from kronprec.io.integers import integer_type, quantize
from kronprec.io.picture import Picture
from kronprec.io.planes import mapped
from kronprec.solvers.problem import Progress

#: What says how to show a picture or where it has no data, which is not true of its uncertainty.
_OF_THE_LIGHT = ("icc", "png", "nodata", "premultiplied")


def restore_file(shared: Shared, source: str, outputs: Outputs, progress: Progress) -> tuple[str, str]:
    """Restore `source`. Return the summary, and the error of a further file that failed once the result was safe."""
    options, output, kind = shared.arguments, outputs.image, format_of(outputs.image, writing=True)
    assert kind.write is not None
    outputs.check(options.force)
    if kind.bits and options.dtype in ("float32", "uint16")[: 1 + (kind.bits < 16)]:
        raise FileError(f"{output}: this format cannot hold {options.dtype}; write TIFF, FITS or .npy")
    with ExitStack() as files:
        picture = files.enter_context(opened(source))
        with blaming(source):
            picture = _for_format(with_channels(picture, options.channel_axis), kind)
            shared.check_alike(picture)
        # The picture's own curve stays in the output's tags, whichever one is undone.
        lit = picture if options.gamma == "file" else replace(picture, curve=options.gamma)
        with blaming(f"{source} with {', '.join(options.psf)}"):
            found = shared.psfs(lit)
            fitted = fit_psf(found.psfs, lit, options.center, options.psf_scale, options.channel_axis is not None)
            job = Job(shared, lit, fitted.roles, shared.model(fitted))
        # A rehearsal finds a missing extra, or a shape that the format cannot hold, before the solve.
        with blaming(output, writing=True):
            kind.write(io.BytesIO(), _miniature(picture, kind))
            spools = [
                files.enter_context(tempfile.TemporaryFile(dir=output.resolve().parent))
                for _ in range(1 + bool(outputs.uncertainty))
            ]

        start = time.perf_counter()
        with blaming(source):
            pixels, *deviation = job.run(spools, kind.narrow, progress)
        remarks = [job.summary(time.perf_counter() - start), *found.remarks, *fitted.remarks]
        remarks += [f"in linear light, from {lit.curve.name}"] if lit.curve else []
        remarks += ["weighted by its own uncertainty"] * job.stated
        remarks += [re.split(r";|\. |\.$", note)[0] for note in job.notes]

        with blaming(output, writing=True):
            restored, notes = _typed(replace(picture, pixels=pixels), picture, kind, options.dtype)
        restored = replace(restored, meta={**restored.meta, "deviation": deviation[0]}) if deviation else restored
        write(output, restored, options.force)
        remarks, failure = remarks + notes, ""
        try:
            if path := outputs.paths.get("uncertainty"):
                meta = {key: value for key, value in picture.meta.items() if key not in _OF_THE_LIGHT}
                write(path, replace(picture, pixels=deviation[0], alpha=None, curve=None, meta=meta), options.force)
                remarks.append(f"uncertainty in {path}")
            if outputs.plot:
                with replacing(outputs.plot, options.force) as file:
                    figure = plots.images({"blurred": job.view(picture.pixels), "restored": job.view(pixels)})
                    figure.savefig(file, format=outputs.plot.suffix[1:].lower(), dpi=130)
                remarks.append(f"drew {outputs.plot}")
        except FileError as error:
            failure = str(error)
    return f"{output}: {'; '.join(remarks)}", failure


def write(path: Path, picture: Picture, force: bool) -> None:
    writer = format_of(path, writing=True).write
    assert writer is not None
    with replacing(path, force) as file:
        writer(file, picture)


def _typed(restored: Picture, original: Picture, kind: Format, asked: str | None) -> tuple[Picture, list[str]]:
    """Return the result in the type that was asked for, or else the format's own; and what to say of that."""
    stored = original.pixels.dtype.newbyteorder("=")
    dtype = stored if asked == "same" else np.dtype(asked or restored.pixels.dtype)
    dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype
    if kind.bits and not (dtype.kind == "u" and 8 * dtype.itemsize <= kind.bits):
        dtype = integer_type(np.asarray(original.pixels), kind.bits)
    if dtype.kind != "f":
        restored, note = quantize(restored, np.asarray(original.pixels, stored), dtype)
        return restored, [note]
    unviewable = kind.narrow and not asked and ("S" in restored.axes or restored.alpha is not None)
    way_out = "uint8" if stored.kind == "f" else "same"
    notes = [f"colour in {dtype}, which few viewers open: --dtype {way_out} writes integers"] * unviewable
    return replace(restored, pixels=mapped(restored.pixels, lambda plane: plane.astype(dtype, copy=False))), notes


def _for_format(picture: Picture, kind: Format) -> Picture:
    """Return CMYK as RGB for a PNG, and a JPEG's also for a format that cannot name its colours.

    Neither PNG nor JPEG has premultiplied colour.
    """
    picture = photographs.straight(picture) if kind.bits else picture
    inks = picture.meta.get("cmyk")
    return photographs.as_rgb(picture) if inks and not kind.cmyk and (kind.bits or inks == "jpeg") else picture


def _miniature(picture: Picture, kind: Format) -> Picture:
    """Return a tiny picture of the same kind."""
    sizes = zip(picture.axes, picture.pixels.shape, strict=True)
    shape = [size if letter in "SC" else min(size, 5) for letter, size in sizes]
    alpha = np.zeros([size for letter, size in zip(picture.axes, shape, strict=True) if letter != "S"])
    pixels = np.zeros(shape, np.uint8 if kind.bits else np.float32)
    return replace(picture, pixels=pixels, alpha=None if picture.alpha is None else alpha)
