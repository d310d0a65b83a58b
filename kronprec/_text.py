"""Text that any console can print."""

import sys

_PLAIN = str.maketrans(
    {
        "×": "x",
        "→": "->",
        "–": "-",
        "−": "-",
        "‖": "|",
        "²": "^2",
        "σ": "sigma",
        "µ": "u",
        "…": "...",
        "⊗": "(x)",
        "·": "*",
    }
)


def printable(text: str) -> str:
    """Return `text`, with plain characters for those that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text if text.isascii() else "".join(c if c.encode(encoding, "ignore") else plain(c) for c in text)


def plain(text: str) -> str:
    """Return `text` in ASCII."""
    return text.translate(_PLAIN).encode("ascii", "backslashreplace").decode()
