"""Find an image's PSF, and write it to a file."""

import argparse
import sys
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kronprec import plots
from kronprec.imaging.command import console, options, paths
from kronprec.imaging.command.axes import with_channels
from kronprec.imaging.command.found import find_psf, needs_picture
from kronprec.imaging.command.one_file import write
from kronprec.imaging.io.files import FileError, Format, errors_about, format_of, opened, replacing
from kronprec.imaging.io.picture import Picture
from kronprec.imaging.io.tiff.microscopy import with_voxel_size
from kronprec.imaging.psf.resampling import aligned
from kronprec.operators.base import describe
from kronprec.operators.blur import find_center

EXAMPLES = """\
examples:
  kronprec psf beads.tif points -o psf.tif --plot
  kronprec psf photo.jpg defocus -o psf.npy"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("image", metavar="IMAGE", help="an image or a stack: FILE, or FILE:NAME")
    add("model", metavar="MODEL", help=options.FOUND_HELP)
    add("-o", "--output", required=True, metavar="FILE", help="the file to write")
    add("--channel-axis", type=int, metavar="AXIS", help="an axis of frames or colours that the file does not mark")
    options.add_gamma(parser)
    options.add_table_arguments(parser)
    add("--plot", nargs="?", const="", metavar="FILE", help="draw it (default: FILE-comparison.png)")
    add("--force", action="store_true", help="replace files that exist, but never the input")


def run(arguments: argparse.Namespace) -> None:
    source = arguments.image
    if not needs_picture(arguments.model):
        raise ValueError(f"MODEL must be {options.FOUND_HELP}; not {arguments.model!r}")
    (outputs,) = paths.plan([source], arguments.output, arguments.plot, None)
    paths.OverwriteGuard([source]).check(source, outputs)
    outputs.check(arguments.force)
    if format_of(outputs.image, writing=True).bits:
        raise FileError(f"{outputs.image}: a PSF needs floating point; write TIFF, FITS or .npy")
    with opened(source, options.hints(arguments)) as picture, errors_about(source):
        picture = with_channels(picture, arguments.channel_axis)
        with_curve = picture if arguments.gamma == "file" else replace(picture, curve=arguments.gamma)
        found = find_psf(arguments.model, with_curve)
    psf = _joined(found.psfs)
    write(outputs.image, _stating_size(psf, picture, format_of(outputs.image)), arguments.force)
    console.say(f"{outputs.image}: {'; '.join([describe(psf.pixels.shape), *found.remarks])}", sys.stdout)
    if outputs.plot:
        with replacing(outputs.plot, arguments.force) as file:
            figure = plots.images(_views(found.psfs[0].pixels), shared=False)
            figure.savefig(file, format=outputs.plot.suffix[1:].lower(), dpi=130)


def _joined(psfs: list[Picture]) -> Picture:
    """Return the channels' PSFs as one picture, in single precision."""
    kernels = aligned([psf.pixels for psf in psfs], [find_center(psf.pixels, None) for psf in psfs])[0]
    pixels = kernels[0] if len(psfs) == 1 else np.stack(kernels)
    axes = "" if len(psfs) == 1 else "C"
    return Picture(pixels.astype(np.float32), axes + psfs[0].axes, psfs[0].spacing, psfs[0].unit)


def _stating_size(psf: Picture, source: Picture, kind: Format) -> Picture:
    """Return the PSF with what its format needs to state its pixel size. A spectrum's gets an axis of offsets."""
    if "axis" in source.meta and kind.bare:
        kernels = psf.pixels.T
        offsets = source.meta["axis"].step * (np.arange(len(kernels)) - len(kernels) // 2)
        return Picture(np.column_stack([offsets, kernels]))
    return with_voxel_size(psf) if kind.narrow else psf


def _views(psf: NDArray) -> dict[str, NDArray]:
    """Return the images to plot. The square root shows the faint wings."""
    views = {"PSF": psf, "its square root": np.sqrt(psf)}
    if psf.ndim == 3:
        views["the same from the side"] = np.sqrt(psf[:, psf.shape[1] // 2])
    return views
