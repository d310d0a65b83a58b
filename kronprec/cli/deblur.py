"""Restore a blurred image, given its PSF."""

import argparse
import io
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec import plots
from kronprec._operator import describe
from kronprec.cli import options
from kronprec.io.files import FileError, blaming, check_writable, format_of, read, replacing
from kronprec.io.integers import quantize
from kronprec.io.picture import Picture
from kronprec.restore.deblur import read_model, restore
from kronprec.restore.missing import with_nans
from kronprec.restore.restorer import Progress

EXAMPLES = """\
formats: .npy .npz .mat .tif .png .jpg .fits .fits.gz, and text tables (.txt .csv .tsv) for input

examples:
  kronprec deblur photo.png --psf gaussian:2.5 -o sharp.png --plot
  kronprec deblur run.mat:b --psf run.mat:PSF --center 128,128 -o restored.npy
  kronprec deblur frames.tif --psf psf.csv --channel-axis 0 -o frames-sharp.tif"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("image", metavar="IMAGE", help="the blurred image or volume: FILE, or FILE:NAME")
    parser.add_argument("--psf", required=True, help=options.PSF_HELP)
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="OUT", help="the file to write")
    options.add_model_arguments(parser)
    parser.add_argument("--damp", type=options.checked(options.damp), help="more is smoother (default: from the data)")
    parser.add_argument(
        "--channel-axis", type=int, metavar="AXIS", help="an axis of frames or colours (found by itself in RGB files)"
    )
    parser.add_argument(
        "--plot", nargs="?", const="", metavar="FILE", help="draw before and after (default: OUT-comparison.png)"
    )
    parser.add_argument("--force", action="store_true", help="replace files that exist")


def run(arguments: argparse.Namespace) -> None:
    output, force = arguments.output, arguments.force
    kind = format_of(output, writing=True)
    assert kind.write is not None
    check_writable(output, force)
    plot = _plot_path(arguments)

    picture = read(arguments.image)
    with blaming(arguments.image):
        picture = _squeezed(picture, arguments.channel_axis)
        image = with_nans(picture.pixels)
    psf = options.read_psf(arguments.psf, image.ndim - (picture.channel_axis is not None))
    if arguments.channel_axis is None and psf.ndim == image.ndim:  # A thin volume can be stored like a colour image.
        picture = replace(picture, channel_axis=None)
    with blaming(f"{arguments.image} with {arguments.psf}"):
        model, axis = read_model(
            image.shape, psf, arguments.boundary, arguments.regularizer, arguments.center, picture.channel_axis
        )
    # A rehearsal finds a missing extra, or a shape that the format cannot hold, before the solve.
    with blaming(output):
        kind.write(io.BytesIO(), _miniature(picture))

    start = time.perf_counter()
    with _progress_bar() as progress, blaming(arguments.image):
        restoration = restore(image, model, arguments.damp, axis, progress)
    seconds = time.perf_counter() - start

    restored, note = replace(picture, pixels=restoration.image), ""
    if kind.bits:
        restored, note = quantize(restored, picture.pixels, kind.bits)
    with ExitStack() as files:
        kind.write(files.enter_context(replacing(output, force)), restored)
        if plot is not None:
            figure = plots.images({"blurred": _view(image, axis), "restored": _view(restoration.image, axis)})
            figure.savefig(files.enter_context(replacing(plot, force)), format=plot.suffix[1:].lower(), dpi=130)
    print(
        f"{output}: {describe(image.shape)} restored in {seconds:.2f} s, damp {restoration.damp:.3g}, "
        f"{restoration.result.iterations} iterations with {type(restoration.preconditioner).__name__}"
        + (f"; {note}" if note else "")
        + (f"; drew {plot}" if plot else "")
    )


def _plot_path(arguments: argparse.Namespace) -> Path | None:
    if arguments.plot is None:
        return None
    output = arguments.output
    path = Path(arguments.plot) if arguments.plot else output.with_name(f"{output.stem}-comparison.png")
    if path.resolve() == output.resolve():
        raise FileError(f"{path}: --plot and --output name the same file")
    check_writable(path, arguments.force)
    with blaming(path):
        if path.suffix[1:].lower() not in plots.panels()[0].canvas.get_supported_filetypes():
            raise ValueError(f"cannot draw to the extension {path.suffix!r}; use .png, .pdf or .svg")
    return path


def _squeezed(picture: Picture, channel_axis: int | None) -> Picture:
    """Drop the axes of length 1. `channel_axis`, if given, counts the file's own axes and overrides its marking."""
    shape = picture.pixels.shape
    axis = picture.channel_axis if channel_axis is None else channel_axis
    if axis is not None:
        axis = check.integer("channel_axis", axis, -len(shape), len(shape) - 1) % len(shape)
        axis = sum(size != 1 for size in shape[:axis]) if shape[axis] != 1 else None
    return replace(picture, pixels=picture.pixels.squeeze(), channel_axis=axis)


def _miniature(picture: Picture) -> Picture:
    """Return a tiny picture of the same kind."""
    shape = np.minimum(picture.pixels.shape, 5)
    alpha = None if picture.alpha is None else np.zeros(shape if picture.channel_axis is None else shape[:-1])
    return replace(picture, pixels=np.zeros(shape, np.uint8), alpha=alpha)


def _view(image: NDArray, channel_axis: int | None) -> NDArray:
    """Return an RGB image with its colours last, or else the middle frame."""
    if channel_axis is None:
        return image
    frames = np.moveaxis(image, channel_axis, -1)
    return frames if frames.ndim == frames.shape[-1] == 3 else frames[..., frames.shape[-1] // 2]


@contextmanager
def _progress_bar() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return

    def draw(share: float) -> None:
        print(f"\rdeblurring [{'#' * round(30 * share):30}] {share:4.0%}", end="", file=sys.stderr, flush=True)

    draw(0)
    try:
        yield draw
    finally:
        print("\r" + " " * 48, end="\r", file=sys.stderr, flush=True)
