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
from kronprec.imaging.command.axes import with_channels
from kronprec.imaging.command.job import Batch, Job
from kronprec.imaging.command.paths import Outputs
from kronprec.imaging.command.psfs import adapt_psf
from kronprec.imaging.io import photographs, spectra
from kronprec.imaging.io.encoding import choose_encoding, encoded
from kronprec.imaging.io.files import FileError, Format, errors_about, format_of, opened, replacing
from kronprec.imaging.io.picture import Encoding, Picture, Pixels, mapped
from kronprec.imaging.io.tiff.gdal import without_offsets
from kronprec.solvers.problem import Progress

#: The keys of `meta` that say how to display a picture, and do not apply to its uncertainty.
_DISPLAY_KEYS = ("icc", "png", "premultiplied", "display")


def restore_file(batch: Batch, source: str, outputs: Outputs, progress: Progress) -> tuple[str, str]:
    """Restore `source`. Return the summary, and the error of a further file that failed once the result was safe."""
    options = batch.arguments
    output = outputs.image
    kind = format_of(outputs.image, writing=True)
    outputs.check(options.force)
    too_wide = options.dtype == "float32" or (options.dtype == "uint16" and kind.bits == 8)
    if kind.bits and too_wide:
        raise FileError(f"{output}: this format cannot hold {options.dtype}; write TIFF, FITS or .npy")
    with ExitStack() as files:
        picture = files.enter_context(opened(source, batch.hints))
        with errors_about(source):
            picture = _for_format(with_channels(picture, options.channel_axis), kind)
            batch.check_alike(picture)
        # The picture's own curve stays in the output's tags, whichever one is undone.
        with_curve = picture if options.gamma == "file" else replace(picture, curve=options.gamma)
        with errors_about(f"{source} with {', '.join(options.psf)}"):
            weights = batch.weights(with_curve)
            found = batch.psfs(with_curve, weights)
            adapted = adapt_psf(found.psfs, with_curve, options.center, options.psf_scale, batch.hints)
            job = Job(with_curve, adapted.roles, batch.model(adapted, with_curve), weights)
        # A trial write finds a missing extra, or a shape that the format cannot hold, before the solve.
        with errors_about(output, writing=True):
            kind.write(io.BytesIO(), _tiny_sample(picture, kind))
            folder = output.resolve().parent
            count = 2 if outputs.uncertainty else 1
            spools = [files.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in range(count)]

        start = time.perf_counter()
        with errors_about(source):
            pixels, *deviation = job.run(spools, kind.narrow, progress)
        remarks = [job.summary(time.perf_counter() - start), *found.remarks, *adapted.remarks]
        if with_curve.curve:
            remarks.append(f"in linear light, from {with_curve.curve.name}")
        if job.stated:
            remarks.append("weighted by its own uncertainty")
        remarks += [re.split(r";|\. |\.$", note)[0] for note in job.notes]

        with errors_about(output, writing=True):
            restored, notes = _typed(replace(picture, pixels=pixels), picture, kind, options.dtype)
        if deviation:
            restored = replace(restored, meta={**restored.meta, "deviation": deviation[0]})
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
        remedy = "uint8" if original.pixels.dtype.kind == "f" else "same"
        notes.append(f"colour in {encoding.dtype}, which few viewers open: --dtype {remedy} writes integers")
    return restored, notes


def _uncertainty(result: Picture, deviation: Pixels, kind: Format) -> Picture:
    """Return the picture of a result's deviations, in the units in which that result is read from its format."""
    assert result.encoding
    scale = 1.0 if kind.calibrates(result) else abs(result.encoding.scale)
    meta = {key: value for key, value in result.meta.items() if key not in (*_DISPLAY_KEYS, "deviation")}
    if "gdal" in meta:
        meta["gdal"] = without_offsets(meta["gdal"])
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
    if kind.bits:
        picture = photographs.unpremultiplied(picture)
    cmyk_source = picture.meta.get("cmyk")
    if cmyk_source and not kind.cmyk and (kind.bits or cmyk_source == "jpeg"):
        return photographs.as_rgb(picture)
    return picture


def _tiny_sample(picture: Picture, kind: Format) -> Picture:
    """Return a tiny picture of the same kind."""
    sizes = zip(picture.axes, picture.pixels.shape, strict=True)
    shape = [size if letter in "SC" else min(size, 5) for letter, size in sizes]
    alpha = np.zeros([size for letter, size in zip(picture.axes, shape, strict=True) if letter != "S"])
    pixels = np.zeros(shape, np.uint8 if kind.bits else np.float32)
    return replace(picture, pixels=pixels, alpha=None if picture.alpha is None else alpha, encoding=None)
