"""The format of our pickles: a format number, a kind of object, and a tuple of plain data.

The kind is the name of a public class, or a few words in lower case for anything else. No module, private class or
attribute is named, so all of those may change. To change what a kind stores, raise `FORMAT` and add to `_migration`.
"""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import cached_property
from typing import Any, ClassVar

FORMAT = 5
KINDS: dict[str, type["Stored"]] = {}
#: What opens an object of an earlier format, given its kind and its data. `_migration` fills it.
EARLIER_FORMATS: dict[int, Callable[[Any, Any], Any]] = {}


class Stored:
    """An object that pickles as the arguments of its constructor. A user's subclass pickles under its own name.

    A subclass states its `kind`, and annotates its attributes. Any other attribute is the user's, and is stored too.
    """

    #: The nearest class that has a kind, that kind, and the attributes that the class annotates.
    _stored_class: ClassVar[type["Stored"]]
    _kind: ClassVar[str]
    _annotated: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls, kind: str = "") -> None:
        super().__init_subclass__()
        if kind:
            KINDS[kind] = cls
            cls._stored_class = cls
            cls._kind = kind
            cls._annotated = frozenset(name for base in cls.__mro__ for name in inspect.get_annotations(base))

    def stored(self) -> tuple[Any, ...]:
        """Return the data to store; by default the fields of a dataclass."""
        return tuple(getattr(self, each.name) for each in fields(self._stored_class))  # type: ignore[arg-type]

    def restore(self, *data: Any) -> None:
        """Invert `stored`, on an object that is still empty."""
        self._stored_class.__init__(self, *data)

    def other_attributes(self) -> dict[str, Any]:
        """Return those that `restore` does not bring back, but for the caches."""
        names = (name for name in vars(self) if name not in self._annotated)
        kept = (name for name in names if not isinstance(getattr(type(self), name, None), cached_property))
        return {name: vars(self)[name] for name in kept}

    def __reduce__(self) -> tuple[Any, ...]:
        kind = self._kind if type(self) is self._stored_class else type(self)
        return unpickle, (FORMAT, kind, self.stored(), self.other_attributes())


def unpickle(format: int, kind: str | type[Stored], data: Any, attributes: dict[str, Any] | None = None) -> Any:
    """Rebuild a stored object. `pickle.load` calls this, and a program need not."""
    if format > FORMAT:
        raise ValueError(f"This pickle has format {format}, but this kronprec reads up to {FORMAT}; upgrade it.")
    if format < FORMAT:
        return EARLIER_FORMATS[format](kind, data)
    cls = KINDS[kind] if isinstance(kind, str) else kind
    restored = cls.__new__(cls)
    restored.restore(*data)
    for name, value in (attributes or {}).items():
        object.__setattr__(restored, name, value)
    return restored


unpickle.__module__ = "kronprec"
