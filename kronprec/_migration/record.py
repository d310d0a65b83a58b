"""What stands for an object of an earlier format until it is converted."""

from collections.abc import Callable
from typing import Any

from kronprec._util.storage import unpickle

#: What only the libraries kept on an operator, without any leading underscore.
_LIBRARY = "shape explicit Op xp ndim matvec_count rmatvec_count matmat_count rmatmat_count".split()


class Record:
    """An object's attributes. Its class is named as the object's was."""

    # Formats 1 and 2 hold an `Axis`'s bound methods, and the items of `Precisions`, which was a dictionary.
    extend = None
    fold = None

    def __setitem__(self, key: object, value: object) -> None:
        pass

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return unpickle, (3, type(self).__name__, vars(self))


def record(kind: str, attributes: dict[str, Any]) -> Record:
    """Return a record of this kind."""
    made = type(kind, (Record,), {})()
    vars(made).update(attributes)
    return made


def kind_of(value: object) -> str:
    """Return the name of the class that a record stands for, or nothing for any other object."""
    return type(value).__name__ if isinstance(value, Record) else ""


def arrays(value: Any) -> Any:
    """Return a value with a plain array for each `Precisions` in it."""
    if kind_of(value) == "Precisions":
        return vars(value).get("array", vars(value).get("_array"))
    if type(value) in (list, tuple):
        return type(value)(map(arrays, value))
    return {key: arrays(each) for key, each in value.items()} if type(value) is dict else value


class Attributes:
    """The attributes of an old object, looked up without leading underscores. Any that is never read is the user's."""

    def __init__(self, attributes: dict[str, Any]) -> None:
        self._attributes = attributes
        self._names = {name.lstrip("_"): name for name in attributes}
        self._read = set(_LIBRARY)

    def __getattr__(self, name: str) -> Any:
        if name not in self._names:
            raise AttributeError(f"This pickle is damaged: it lacks the attribute {name}.")
        return self.get(name)

    def __contains__(self, stored_name: str) -> bool:
        return stored_name in self._attributes

    def get(self, *names: str, default: Any = None) -> Any:
        """Return an attribute that has had several names, by the first of them that is present."""
        self.drop(*names)
        found = [self._names[name] for name in names if name in self._names]
        return arrays(self._attributes[found[0]]) if found else default

    def drop(self, *names: str) -> None:
        """Discard attributes that can be computed again."""
        self._read.update(names)

    def unread(self) -> dict[str, Any]:
        return {name: self._attributes[name] for plain, name in self._names.items() if plain not in self._read}


Converter = Callable[[Attributes], object]
