"""The ``kronprec`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from kronprec import __version__
from kronprec.cli import deblur, demo, inspect
from kronprec.io.files import FileError

EXAMPLES = """\
examples:
  kronprec demo
  kronprec deblur blurred.tif --psf psf.tif -o sharp.tif
  kronprec inspect shake:21"""


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and keeps the layout of the examples."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"kronprec: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = Parser(prog="kronprec", description="Fast deblurring with a known PSF.", epilog=EXAMPLES)
    parser.add_argument("--version", action="version", version=f"kronprec {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in ("deblur", deblur), ("inspect", inspect), ("demo", demo):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, epilog=module.EXAMPLES)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    # Warnings wait for the outcome, so that a failure stays one line.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("default", RuntimeWarning)
        try:
            arguments.run(arguments)
        except (FileError, ValueError, TypeError, ImportError, MemoryError) as error:
            _report("error", str(error) or "out of memory")
            return 1
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return 130
    for warning in caught:
        _report("warning", str(warning.message))
    return 0


def _report(kind: str, message: str) -> None:
    for python, shell in ("channel_axis", "--channel-axis"), ('center="peak"', "--center peak"):
        message = message.replace(python, shell)
    print(f"kronprec: {kind}: {' '.join(message.split())}", file=sys.stderr)
