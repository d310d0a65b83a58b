"""The options that `deblur` and `inspect` share."""

import argparse
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronprec import _checks as check
from kronprec.blur.boundary import BOUNDARIES, check_boundary
from kronprec.blur.psf import check_psf
from kronprec.gallery import PSFS
from kronprec.io.files import FORMATS, FileError, blaming, read
from kronprec.structure.penalty import REGULARIZERS

PSF_HELP = (
    "a file, FILE:NAME for one of its arrays, or a model with its size and options, such as gaussian:2.5 or "
    f"motion:15,angle=30; the models are {', '.join(PSFS)}"
)


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that say how the blur is modelled."""
    parser.add_argument(
        "--boundary",
        type=checked(check_boundary),
        default="unknown",
        help=f"what lies beyond the edge: {', '.join(BOUNDARIES)} (default: unknown)",
    )
    parser.add_argument(
        "--regularizer", choices=REGULARIZERS, default="gradient", help="what is kept small (default: gradient)"
    )
    parser.add_argument(
        "--center",
        type=checked(lambda text: text if text == "peak" else integers(text)),
        metavar="ROW,COLUMN",
        help="the PSF's zero-based centre, or 'peak' (default: its middle)",
    )


def checked(convert: Any) -> Any:
    """Return an argument type whose errors keep their own words."""

    def parse(text: str) -> Any:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error).rstrip(".")) from error

    return parse


def integers(text: str) -> tuple[int, ...]:
    """Parse ``12,34`` or ``12x34``."""
    if not re.fullmatch(r"-?\d+([,x] *-?\d+)*", text):
        raise ValueError(f"expected whole numbers joined by commas, not {text!r}")
    return tuple(map(int, re.split("[,x]", text)))


def damp(text: str) -> float:
    """Parse a damp."""
    return check.non_negative("damp", float(text))


def read_psf(source: str, axes: int | None = None) -> NDArray:
    """Read a PSF from a file or make it from a model, with axes of length 1 dropped until `axes` are left."""
    name, _, arguments = source.partition(":")
    with blaming(source):
        if name in PSFS and not os.path.exists(source):
            psf = _model(name, arguments)
        elif (
            not os.path.exists(name) and name.isalpha() and len(name) > 1 and Path(source).suffix.lower() not in FORMATS
        ):
            raise FileError(f"{source}: no such file or model; the models are {', '.join(PSFS)}")
        else:
            picture = read(source)
            psf = picture.pixels
            if picture.channel_axis is not None and not np.ptp(psf, axis=picture.channel_axis).any():
                psf = psf.take(0, axis=picture.channel_axis)  # a grey PSF that was saved as RGB
            elif picture.channel_axis == -1 or picture.channel_axis == psf.ndim - 1:
                raise ValueError("the PSF is in colour; save it in grey, or restore each colour with its own PSF")
        while psf.ndim > (axes or 2) and 1 in psf.shape:
            psf = psf.squeeze(psf.shape.index(1))
        return check_psf("the PSF", psf)


def _model(name: str, arguments: str) -> NDArray:
    def number(text: str) -> Any:
        if "x" in text:
            return integers(text)
        return int(text) if re.fullmatch(r"[+-]?\d+", text) else float(text)

    parts = [part.strip().rpartition("=") for part in arguments.split(",") if part]
    try:
        sizes, options = (
            [number(value) for key, _, value in parts if not key],
            {key: number(value) for key, _, value in parts if key},
        )
        return PSFS[name](*sizes, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{str(error).rstrip('.')}; write a model as in gaussian:2.5 or motion:15,angle=30") from error
