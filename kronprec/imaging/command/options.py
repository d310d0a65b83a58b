"""The options that the subcommands share, and parsers of their values."""

import argparse
import re
from collections.abc import Callable
from typing import Any, TypeVar

from kronprec._util import checks as check
from kronprec.gallery import PSFS
from kronprec.imaging.io.curves import SRGB, Curve, power
from kronprec.imaging.io.spectra import CHOICES, Hints
from kronprec.inversion.objective import NAMES
from kronprec.operators.boundary import BOUNDARIES, check_boundary

T = TypeVar("T")

PSF_HELP = (
    "a file, FILE:NAME for one of its arrays, or a model with its size and options, such as gaussian:2.5, "
    f"gaussian:2x1x1 or motion:15,angle=30; the models are {', '.join(PSFS)}"
)
FOUND_HELP = (
    "points, to average the image's stars or beads; defocus, motion, gaussian or moffat with no size, to fit that; or "
    "microscope:APERTURE,WAVELENGTH,index=N"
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
        "--regularizer", choices=NAMES, default="gradient", help="the penalty on the result (default: gradient)"
    )
    parser.add_argument(
        "--center",
        type=checked(lambda text: text if text == "peak" else integers(text)),
        metavar="ROW,COLUMN",
        help="the PSF's zero-based centre, or 'peak' (default: its middle)",
    )


def add_gamma(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--gamma",
        type=checked(gamma),
        default="file",
        help="how the values encode light: a power such as 2.2, 'srgb', or 1 for linear (default: as the file states)",
    )


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that settle a table which can be read two ways."""
    parser.add_argument(
        "--table",
        action="append",
        choices=[word for pair in CHOICES for word in pair],
        default=[],
        metavar="WORD",
        help=f"how to read a table that is ambiguous: {', '.join(' or '.join(pair) for pair in CHOICES)}",
    )
    parser.add_argument(
        "--axis",
        type=checked(axis),
        metavar="COLUMN",
        help="the column of a spectrum's axis, counted from 1, or several as 1,2; 'row' for the first row; or 'none'",
    )


def hints(arguments: argparse.Namespace) -> Hints:
    return Hints(frozenset(arguments.table), arguments.axis, getattr(arguments, "channel_axis", None) is not None)


def axis(text: str) -> tuple[int, ...] | str:
    """Parse where a spectrum's axes are. The columns come back counted from 0."""
    if text == "row":
        return "row"
    if text == "none":
        return ()
    if not re.fullmatch(r"[1-9]\d*(,[1-9]\d*)*", text):
        raise ValueError(f"expected columns counted from 1, 'row' or 'none', not {text!r}")
    return tuple(dict.fromkeys(column - 1 for column in integers(text)))


def checked(convert: Callable[[str], T]) -> Callable[[str], T]:
    """Return an argument type whose errors keep their own words."""

    def parse(text: str) -> T:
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


def model_arguments(text: str) -> tuple[list[Any], dict[str, Any]]:
    """Parse a model's sizes and options, as in ``15,angle=30,shape=21x21``."""

    def value(word: str) -> object:
        if "x" in word:
            return tuple(map(value, word.split("x")))
        return int(word) if re.fullmatch(r"[+-]?\d+", word) else float(word)

    parts = [part.strip().rpartition("=") for part in text.split(",") if part]
    sizes = [value(word) for key, _, word in parts if not key]
    options = {key: value(word) for key, _, word in parts if key}
    return sizes, options


def damp(text: str) -> float:
    """Parse a damp."""
    return check.non_negative("damp", float(text))


def widths(text: str) -> tuple[float, ...]:
    """Parse ``1.5``, or ``2x1x1`` with a number for each axis."""
    return tuple(check.positive("each size", float(part)) for part in re.split("[,x]", text))


def gamma(text: str) -> Curve | str | None:
    """Parse how values encode light: a curve, None if they are linear, or "file"."""
    named: dict[str, Curve | str | None] = {"file": "file", "srgb": SRGB, "linear": None, "off": None}
    return named[text.lower()] if text.lower() in named else power(float(text))


def number_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
