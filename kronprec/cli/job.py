"""Restoring one file, a volume at a time."""

import argparse
import io
import re
import tempfile
import time
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec import plots
from kronprec._operator import describe
from kronprec.cli.axes import Roles, with_channels
from kronprec.cli.outputs import plot_path
from kronprec.cli.psfs import Fitted, fit_psf, read_psf
from kronprec.damping.strength import Strength
from kronprec.inversion.objective import Objective, check_weights
from kronprec.io import photographs
from kronprec.io.curves import Curve, white
from kronprec.io.files import Format, blaming, check_writable, format_of, opened, read, replacing
from kronprec.io.integers import quantize
from kronprec.io.picture import Picture
from kronprec.io.planes import Key, Spool
from kronprec.restore.channels import Progress, restore, warn_if_unconverged
from kronprec.restore.model import Model, read_model
from kronprec.restore.restoration import Restoration
from kronprec.solvers.problem import Setups


class Shared:
    """What the files of one command have in common: the options, the PSF, and the set-up of the last one."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.psfs = arguments, [read_psf(source) for source in arguments.psf]
        self.weights, background = None, arguments.background
        if arguments.weights:
            with blaming(arguments.weights):
                self.weights = check_weights(read(arguments.weights).pixels.squeeze())
        background = read(background).pixels.squeeze() if isinstance(background, str) else background
        bounds = (0, None) if arguments.nonnegative else None
        self.objective = Objective.read(arguments.regularizer, bounds, arguments.noise, background)
        self._last: tuple[Any, Model] | None = None

    def model(self, fitted: Fitted) -> Model:
        shape, axis, options = fitted.roles.volume, fitted.roles.channel_in_volume, self.arguments
        key = shape, axis, fitted.center, fitted.psf.shape, fitted.psf.tobytes()
        if self._last is None or self._last[0] != key:
            model = read_model(
                shape,
                fitted.psf,
                self.objective,
                boundary=options.boundary,
                damp=options.damp,
                center=fitted.center,
                channel_axis=axis,
                repair=options.repair,
            )
            self._last = key, replace(model, setups=Setups(2 + 2 * (1 if axis is None else min(shape[axis], 8))))
        return self._last[1]


def restore_file(shared: Shared, source: str, output: Path, progress: Progress) -> str:
    """Restore `source` to `output`, and return the summary."""
    options, kind = shared.arguments, format_of(output, writing=True)
    assert kind.write is not None
    check_writable(output, options.force)
    plot = plot_path(options.plot, output, options.force)
    with ExitStack() as files:
        picture = files.enter_context(opened(source))
        with blaming(source):
            picture = _for_format(with_channels(picture, options.channel_axis), kind)
        # The picture's own curve stays in the output's tags, whichever one is undone.
        lit = picture if options.gamma == "file" else replace(picture, curve=options.gamma)
        with blaming(f"{source} with {', '.join(options.psf)}"):
            fitted = fit_psf(shared.psfs, lit, options.center, options.psf_scale, options.channel_axis is not None)
            job = Job(shared, lit, fitted.roles, shared.model(fitted))
        # A rehearsal finds a missing extra, or a shape that the format cannot hold, before the solve.
        with blaming(output):
            kind.write(io.BytesIO(), _miniature(picture, kind))
            spool = files.enter_context(tempfile.TemporaryFile(dir=output.resolve().parent))

        start = time.perf_counter()
        with blaming(source):
            pixels = job.run(spool, kind.narrow, progress)
        remarks = [job.summary(time.perf_counter() - start), *fitted.remarks]
        remarks += [f"in linear light, from {lit.curve.name}"] if lit.curve else []
        remarks += ["weighted by its own uncertainty"] * (
            job.weights is picture.weights is not None and "fits" in picture.meta
        )
        remarks += [re.split(r";|\. |\.$", note)[0] for note in job.notes]

        restored = replace(picture, pixels=pixels)
        if kind.bits:
            restored, note = quantize(restored, np.asarray(picture.pixels), kind.bits)
            remarks.append(note)
        kind.write(files.enter_context(replacing(output, options.force)), restored)
        if plot is not None:
            figure = plots.images({"blurred": job.view(picture.pixels), "restored": job.view(pixels)})
            figure.savefig(files.enter_context(replacing(plot, options.force)), format=plot.suffix[1:].lower(), dpi=130)
            remarks.append(f"drew {plot}")
    return f"{output}: {'; '.join(remarks)}"


class Job:
    """The solve of one picture."""

    def __init__(self, shared: Shared, picture: Picture, roles: Roles, model: Model) -> None:
        self.picture, self.roles, self.model = picture, roles, model
        own = None if shared.objective.poisson and "fits" in picture.meta else picture.weights
        self.weights = own if shared.weights is None else shared.weights
        self.damps, self.iterations = list[float](), 0
        self.notes = list(model.notes)
        self._series: list[Strength] = []

    def run(self, spool: IO[bytes], narrow: bool, progress: Progress) -> Any:
        """Return the restored pixels, which lie in `spool` if there are several volumes."""
        roles, stored = self.roles, self.picture.pixels.dtype
        dtype = np.result_type(stored, np.float32) if narrow else check.float_type(stored)
        out = Spool(spool, roles.shape, dtype, roles.stepped[-1] + 1 + self._outer()) if roles.stepped else None
        restored, found = None, dict[str, list[str]]()
        for step, key in enumerate(roles.keys()):
            pixels = self.picture.pixels[key]
            if roles.stepped and np.isnan(pixels).all():
                found.setdefault("empty", []).append("Every pixel is missing, so it stays NaN.")
            else:
                restored = self._restore(pixels, key, lambda share: progress((step + share) / roles.steps))  # noqa: B023
                for note in restored.notes:
                    found.setdefault(re.sub(r"\d+", "", note), []).append(note)
                pixels = self._stored(restored.image, pixels, narrow)
            if out is not None:
                out[key] = pixels
        if restored is None:
            raise ValueError("image has no valid pixel: all are NaN.")
        where = f"In {{}} of {roles.steps} volumes, as in the first of them: " * bool(roles.stepped)
        self.notes += [where.format(len(notes)) + notes[0] for notes in found.values()]
        for note in self.notes:
            warnings.warn(note, stacklevel=1)
        return pixels.astype(dtype, copy=False) if out is None else out

    def _outer(self) -> int:
        """Return how many axes lie between the last stepped one and a plane."""
        return max(len(self.roles.shape) - self.roles.stepped[-1] - 3 - ("S" in self.picture.axes[-3:]), 0)

    def _restore(self, pixels: NDArray, key: Key, progress: Progress) -> Restoration:
        curve: Curve | None = self.picture.curve
        image = curve.decode(pixels / white(pixels)) if curve else check.numeric("image", pixels)
        whole = self.weights is not None and self.weights.shape == self.roles.shape
        weights = self.weights[key] if self.weights is not None and whole else self.weights
        restored = restore(self.model, image, weights, progress=progress, series=self._series)
        self.damps += restored.damps
        self.iterations = max(self.iterations, restored.result.iterations)
        warn_if_unconverged(restored.result, restored.damp, stacklevel=1)
        return restored

    def _stored(self, image: NDArray, original: NDArray, tiff: bool) -> NDArray:
        """Return a restored volume in the picture's own encoding."""
        curve, nodata = self.picture.curve, self.picture.meta.get("nodata")
        image = curve.encode(image) * white(original) if curve else image
        return np.where(np.isnan(original), nodata, image) if tiff and nodata is not None else image

    def summary(self, seconds: float) -> str:
        damps = " to ".join(dict.fromkeys(f"{damp:.3g}" for damp in (min(self.damps), max(self.damps))))
        return f"{describe(self.roles.shape)} restored in {seconds:.2f} s, damp {damps}, {self.iterations} iterations"

    def view(self, pixels: Any) -> NDArray:
        """Return the first volume: as an RGB image with its colours last, or else its middle channel."""
        volume, axis = pixels[next(self.roles.keys())], self.roles.channel_in_volume
        if axis is None:
            return volume
        frames = np.moveaxis(volume, axis, -1)
        return frames if frames.ndim == frames.shape[-1] == 3 else frames[..., frames.shape[-1] // 2]


def _for_format(picture: Picture, kind: Format) -> Picture:
    """Return CMYK as RGB for a PNG, and a JPEG's also for a format that cannot name its colours."""
    inks = picture.meta.get("cmyk")
    return photographs.as_rgb(picture) if inks and not kind.cmyk and (kind.bits or inks == "jpeg") else picture


def _miniature(picture: Picture, kind: Format) -> Picture:
    """Return a tiny picture of the same kind."""
    sizes = zip(picture.axes, picture.pixels.shape, strict=True)
    shape = [size if letter in "SC" else min(size, 5) for letter, size in sizes]
    alpha = np.zeros([size for letter, size in zip(picture.axes, shape, strict=True) if letter != "S"])
    pixels = np.zeros(shape, np.uint8 if kind.bits else np.float32)
    return replace(picture, pixels=pixels, alpha=None if picture.alpha is None else alpha)
