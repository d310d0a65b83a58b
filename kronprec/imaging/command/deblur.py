"""Restore blurred images, given their PSF or its kind."""

import argparse
import sys
import warnings

from kronprec.imaging.command import console, options, paths
from kronprec.imaging.command.job import Batch
from kronprec.imaging.command.one_file import restore_file
from kronprec.imaging.io.files import FileError
from kronprec.inversion.objective import NOISES

EXAMPLES = """\
formats: .npy .npz .mat .tif .ome.tif .png .jpg .fits .fits.gz .fits.fz, and text tables (.txt .csv .tsv)

examples:
  kronprec deblur photo.png --psf gaussian:2.5 -o sharp.png --regularizer tv --plot
  kronprec deblur photo.jpg --psf defocus -o sharp.jpg
  kronprec deblur run.mat:b --psf run.mat:PSF --center 128,128 -o restored.npy
  kronprec deblur cells.ome.tif --psf microscope:1.45,0.461,index=1.512 --nonnegative -o sharp.ome.tif
  kronprec deblur night/*.fits --psf star.fits --noise poisson --background 120 -o sharp/"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    checked = options.checked
    add("images", metavar="IMAGE", nargs="+", help="a blurred image or volume: FILE, or FILE:NAME")
    psf = f"{options.PSF_HELP}. Or {options.FOUND_HELP}. Repeat it to give one for each channel"
    add("--psf", required=True, action="append", help=psf)
    add("-o", "--output", required=True, metavar="OUT", help="the file to write, or a folder")
    options.add_model_arguments(parser)
    add("--damp", type=checked(options.damp), help="more is smoother (default: from the data)")
    add("--nonnegative", action="store_true", help="allow no negative pixel")
    add("--noise", choices=NOISES, default="gaussian", help="poisson needs the image in counts (default: gaussian)")
    add("--background", type=options.number_or_file, default=0.0, metavar="LEVEL", help="a number or a file")
    add("--weights", metavar="FILE", help="inverse variances; 0 leaves a pixel out")
    add("--no-repair", dest="repair", action="store_false", help="keep clipped and hot pixels, margins and pedestals")
    add("--channel-axis", type=int, metavar="AXIS", help="an axis of frames or colours that the file does not mark")
    add(
        "--psf-scale",
        type=checked(lambda text: (1.0,) if text == "off" else options.widths(text)),
        metavar="RATIO",
        help="the PSF's pixel size over the image's, as 0.5 or 2x0.5x0.5, or 'off' (default: as the files state)",
    )
    options.add_gamma(parser)
    options.add_table_arguments(parser)
    add("--dtype", choices=("same", "uint8", "uint16", "float32"), help="the result's type (default: by the format)")
    add("--uncertainty", metavar="FILE", help="also write each pixel's standard deviation; a folder for several images")
    add("--plot", nargs="?", const="", metavar="FILE", help="draw before and after (default: OUT-comparison.png)")
    add("--force", action="store_true", help="replace files that exist, but never an input")


def run(arguments: argparse.Namespace) -> int:
    """Restore each file in turn. One that fails is named and skipped."""
    sources = list(dict.fromkeys(match for source in arguments.images for match in paths.expanded(source)))
    folder = paths.is_folder(arguments.output, len(sources))
    batch = Batch(arguments)
    bar = console.Bar(len(sources))
    status = 0
    extras = [name for name in (arguments.weights, arguments.background) if isinstance(name, str)]
    guard = paths.OverwriteGuard([*sources, *arguments.psf, *extras])
    planned = paths.plan(sources, arguments.output, arguments.plot, arguments.uncertainty)
    for source, outputs in zip(sources, planned, strict=True):
        bar.draw(0)
        # Warnings wait for the outcome, so that a failure stays one line.
        with warnings.catch_warnings(record=True) as caught:
            try:
                guard.check(source, outputs)
                summary, failure = restore_file(batch, source, outputs, bar.draw)
                guard.record(source, outputs)
            except FileError as error:
                summary = ""
                failure = str(error)
            finally:
                bar.clear()
        bar.done += 1

        if summary:
            console.say(summary, sys.stdout)
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                console.report("warning", f"{source}: {message}" if folder else message)
        if failure:
            console.report("error", failure)
            status = 1
    return status
