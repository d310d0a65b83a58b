"""Text that any console can print."""

import codecs
import sys

_SUBSTITUTES = str.maketrans(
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


#: The name of the handler, for ``errors=``, that puts plain characters for those which an encoding lacks.
PLAIN = "kronprec"


def _plain(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return lacking.translate(_SUBSTITUTES).encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(PLAIN, _plain)


def printable(text: str) -> str:
    """Return `text`, with plain characters for those that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, PLAIN).decode(encoding)
