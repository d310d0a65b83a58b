"""Text that any console can print."""

import sys


def printable(text: str) -> str:
    """Return `text` with an escape for each character that standard output cannot encode.

    A library may not reconfigure the user's streams, so a ``repr`` that is not ASCII goes through this.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
