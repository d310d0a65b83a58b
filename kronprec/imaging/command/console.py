"""Messages and the progress bar."""

import os
import sys
from typing import TextIO

#: Python's words in a message, and the command line's.
_FLAGS = {
    "channel_axis": "--channel-axis",
    'center="peak"': "--center peak",
    "repair=False": "--no-repair",
    'boundary="zero"': "--boundary zero",
    'noise="poisson"': "--noise poisson",
    "bounds=(0, None)": "--nonnegative",
    "as background": "as --background",
}


def report(kind: str, message: str) -> None:
    """Print an error or a warning in one line."""
    for python, shell in _FLAGS.items():
        message = message.replace(python, shell)
    say(f"kronprec: {kind}: {' '.join(message.split())}", sys.stderr)


def say(text: str, stream: TextIO, end: str = "\n") -> None:
    """Print, unless nobody reads any more. That is no reason to stop working."""
    try:
        print(text, end=end, file=stream, flush=True)
    except OSError:
        silence(stream)


def silence(stream: TextIO) -> None:
    """Send a closed pipe's output nowhere, so that Python does not complain of it on leaving."""
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class Bar:
    """One bar for `count` files, drawn only on a terminal."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.done = 0
        self.shown = sys.stderr.isatty()

    def draw(self, share: float) -> None:
        """Show that this share of the present file is done."""
        if self.shown:
            share = (self.done + share) / self.count
            say(f"\rdeblurring [{'#' * round(30 * share):30}] {share:4.0%}", sys.stderr, "")

    def clear(self) -> None:
        if self.shown:
            say("\r" + " " * 48, sys.stderr, "\r")
