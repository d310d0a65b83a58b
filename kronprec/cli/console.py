"""Messages and the progress bar."""

import sys

#: Python's words in a message, and the command line's.
_FLAGS = {
    "channel_axis": "--channel-axis",
    'center="peak"': "--center peak",
    "repair=False": "--no-repair",
    'boundary="zero"': "--boundary zero",
    'noise="poisson"': "--noise poisson",
    "as background": "as --background",
}


def report(kind: str, message: str) -> None:
    """Print an error or a warning in one line."""
    for python, shell in _FLAGS.items():
        message = message.replace(python, shell)
    print(f"kronprec: {kind}: {' '.join(message.split())}", file=sys.stderr)


class Bar:
    """One bar for `count` files, drawn only on a terminal."""

    def __init__(self, count: int) -> None:
        self.count, self.done, self.shown = count, 0, sys.stderr.isatty()

    def draw(self, share: float) -> None:
        """Show that this share of the present file is done."""
        if self.shown:
            share = (self.done + share) / self.count
            print(f"\rdeblurring [{'#' * round(30 * share):30}] {share:4.0%}", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.shown:
            print("\r" + " " * 48, end="\r", file=sys.stderr, flush=True)
