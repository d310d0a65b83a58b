"""The user's word on a table or a matrix that can be read two ways."""

from dataclasses import dataclass
from typing import Literal

#: The words of ``--table``, in pairs that exclude each other.
CHOICES = (
    ("heading", "no-heading"),
    ("row-names", "no-row-names"),
    ("decimal-point", "decimal-comma"),
    ("keep-empty", "skip-empty"),
    ("keep-outer", "skip-outer"),
)


@dataclass(frozen=True)
class Hints:
    """The flags that refusals name."""

    #: The words of ``--table``. Each is heeded only where a table is in doubt, so one serves all of a command's files.
    words: frozenset[str] = frozenset()
    #: The columns that hold axes, counted from 0; none for an image; or "row" for the first row. None leaves it open.
    axis: tuple[int, ...] | Literal["row"] | None = None
    #: Whether the user has named an axis of channels, so that the matrix need not be an image.
    channels: bool = False

    def __post_init__(self) -> None:
        for one, other in CHOICES:
            if {one, other} <= self.words:
                raise ValueError(f"--table takes {one} or {other}, not both")


NO_HINTS = Hints()
