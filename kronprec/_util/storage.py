"""The format of our pickles: a format number, the name of a kind of object, and its plain data.

They name no module but `kronprec`, so files may move. The names of the kinds and of their attributes are the format:
to change one, raise `FORMAT` and add a step to `_migration`. So an object holds what built it wherever it can.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

FORMAT = 5
KINDS: dict[str, type["Stored"]] = {}
#: For a kind whose contents have changed: what takes those of any format to today's. `_migration` fills it.
UPGRADES: dict[type["Stored"], Callable[[int, dict[str, Any]], dict[str, Any]]] = {}


class Stored:
    """An object that pickles as its `contents`. A user's subclass pickles under its own name."""

    #: Cached properties that cannot be computed again from the rest.
    kept: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("kronprec."):
            KINDS[cls.__name__] = cls

    def contents(self) -> dict[str, Any]:
        """Return the attributes, without the caches."""
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), cached_property)}
        return {name: getattr(self, name) for name in list(vars(self)) if name in self.kept or name not in cached}

    def fill(self, contents: dict[str, Any]) -> Self:
        """Invert `contents`, on an object that is still empty."""
        vars(self).update(contents)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        return unpickle, (FORMAT, kind.__name__ if KINDS.get(kind.__name__) is kind else kind, self.contents())


def unpickle(format: int, kind: str | type[Stored], contents: dict[str, Any]) -> Any:
    """Rebuild a stored object. `pickle.load` calls this, and a program need not."""
    if format > FORMAT:
        raise ValueError(f"This pickle has format {format}, but this kronprec reads up to {FORMAT}; upgrade it.")
    cls = KINDS[kind] if isinstance(kind, str) else kind
    return cls.__new__(cls).fill(UPGRADES[cls](format, contents) if cls in UPGRADES else contents)


unpickle.__module__ = "kronprec"
