"""One input file, from reading it to writing what is made of it."""

import io
import re
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kronprec import plots
from kronprec.imaging.command.axes import with_channels
from kronprec.imaging.command.job import Job, Shared
from kronprec.imaging.command.paths import Outputs
from kronprec.imaging.command.psfs import fit_psf
from kronprec.imaging.io import photographs, spectra
from kronprec.imaging.io.encoding import choose_encoding, encoded
from kronprec.imaging.io.files import FileError, Format, blaming, format_of, opened, replacing
from kronprec.imaging.io.picture import Encoding, Picture, mapped
from kronprec.imaging.io.tiff.gdal import without_offsets
from kronprec.solvers.problem import Progress

#: What says how to show a picture, which is not true of its uncertainty.
_OF_THE_LIGHT = ("icc", "png", "premultiplied", "display")


def restore_file(shared: Shared, source: str, outputs: Outputs, progress: Progress) -> tuple[str, str]:
    """Restore `source`. Return the summary, and the error of a further file that failed once the result was safe."""
    options = shared.arguments
    output = outputs.image
    kind = format_of(outputs.image, writing=True)
    outputs.check(options.force)
    if kind.bits and options.dtype in ("float32", "uint16")[: 1 + (kind.bits < 16)]:
        raise FileError(f"{output}: this format cannot hold {options.dtype}; write TIFF, FITS or .npy")
    with ExitStack() as files:
        picture = files.enter_context(opened(source, shared.hints))
        with blaming(source):
            picture = _for_format(with_channels(picture, options.channel_axis), kind)
            shared.check_alike(picture)
        # The picture's own curve stays in the output's tags, whichever one is undone.
        lit = picture if options.gamma == "file" else replace(picture, curve=options.gamma)
        with blaming(f"{source} with {', '.join(options.psf)}"):
            weights = shared.weights(lit)
            found = shared.psfs(lit, weights)
            fitted = fit_psf(found.psfs, lit, options.center, options.psf_scale, shared.hints)
            job = Job(lit, fitted.roles, shared.model(fitted, lit), weights)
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
        write(output, restored if options.dtype else _with_axis(restored, kind), options.force)
        if "axis" in picture.meta and not kind.text and (options.dtype or kind.bits):
            notes.append("written without its axis, which only a table keeps beside values of another type")
        if picture.alpha is not None and not (kind.bits or kind.narrow):
            notes.append("written without its alpha channel, which only PNG and TIFF keep")
        remarks += notes
        failure = ""
        try:
            path = outputs.paths.get("uncertainty")
            if path:
                errors = _uncertainty(restored, deviation[0], kind)
                write(path, _with_axis(errors, format_of(path)), options.force)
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
    with replacing(path, force) as file:
        format_of(path, writing=True).write(file, picture)


def _typed(restored: Picture, original: Picture, kind: Format, asked: str | None) -> tuple[Picture, list[str]]:
    """Return the result in the type that was asked for, or else the format's own; and what to say of that."""
    encoding = choose_encoding(original, restored, asked, kind.bits)
    restored, notes = encoded(restored, encoding if kind.narrow else replace(encoding, blank=None))
    if kind.narrow and not asked and ("S" in restored.axes or restored.alpha is not None):
        way_out = "uint8" if original.pixels.dtype.kind == "f" else "same"
        notes.append(f"colour in {encoding.dtype}, which few viewers open: --dtype {way_out} writes integers")
    return restored, notes


def _uncertainty(result: Picture, deviation: Any, kind: Format) -> Picture:
    """Return the picture of a result's deviations, in the units in which that result is read from its format."""
    assert result.encoding
    scale = 1.0 if kind.calibrates(result) else abs(result.encoding.scale)
    meta = {key: value for key, value in result.meta.items() if key not in (*_OF_THE_LIGHT, "deviation")}
    meta |= {"gdal": without_offsets(meta["gdal"])} if "gdal" in meta else {}
    pixels = mapped(deviation, lambda plane: plane / scale)
    encoding = Encoding(deviation.dtype, scale)
    return replace(result, pixels=pixels, alpha=None, curve=None, meta=meta, encoding=encoding)


def _with_axis(picture: Picture, kind: Format) -> Picture:
    """Return signals with their axis beside them, for a format of floats that has no other place."""
    if "axis" not in picture.meta or kind.bits or kind.text:
        return picture
    return spectra.joined(picture)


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
    return replace(picture, pixels=pixels, alpha=None if picture.alpha is None else alpha, encoding=None)
