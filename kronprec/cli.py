"""The ``kronprec`` command."""

import argparse
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from kronprec import __version__
from kronprec.imaging.command import deblur, demo, inspect, psf
from kronprec.imaging.command.console import report, silence
from kronprec.imaging.io.files import FileError

EXAMPLES = """\
examples:
  kronprec demo
  kronprec deblur blurred.tif --psf psf.tif -o sharp.tif
  kronprec psf beads.tif points -o psf.tif
  kronprec inspect shake:21"""


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and keeps the layout of the examples."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"kronprec: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``kronprec`` command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments, without the program's name. By default ``sys.argv[1:]``.

    Returns
    -------
    int
        The exit status: 0 on success, 1 after a failure, 130 after Ctrl-C, or 141 if the output's pipe was closed.
        A mistake in the arguments raises ``SystemExit`` with status 2.
    """
    _escape_unencodable()
    description = "Deblur image files, find their PSF, and try kronprec's preconditioners."
    parser = Parser(prog="kronprec", description=description, epilog=EXAMPLES)
    parser.add_argument("--version", action="version", version=f"kronprec {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in ("deblur", deblur), ("psf", psf), ("inspect", inspect), ("demo", demo):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, epilog=module.EXAMPLES)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    arguments = parser.parse_args(argv)
    with warnings.catch_warnings(record=True) as caught, _unwinding_on_signals():
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        try:
            status = arguments.run(arguments) or 0
        except (FileError, ValueError, TypeError, ImportError, MemoryError) as error:
            report("error", str(error) or "out of memory")
            return 1
        except BrokenPipeError:
            silence(sys.stdout)
            return 141
        except KeyboardInterrupt:
            report("error", "interrupted")
            return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        report("warning", message)
    return status


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Have SIGTERM and SIGHUP raise `SystemExit`, so that temporary files are removed, unless they have a handler."""
    asked = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main_thread = threading.current_thread() is threading.main_thread()
    taken = [number for number in asked if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


def _escape_unencodable() -> None:
    """Have the streams print an escape for any character that their encoding lacks, rather than fail."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
