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

    def other_attributes(self) -> dict[str, object]:
        """Return the attributes that `restore` does not bring back, but for cached properties."""
        names = (name for name in vars(self) if name not in self._annotated)
        kept = (name for name in names if not isinstance(getattr(type(self), name, None), cached_property))
        return {name: vars(self)[name] for name in kept}

    def __reduce__(self) -> tuple[Any, ...]:
        kind = self._kind if type(self) is self._stored_class else type(self)
        return unpickle, (FORMAT, kind, self.stored(), self.other_attributes())


def unpickle(format: int, kind: str | type[Stored], data: Any, attributes: dict[str, object] | None = None) -> Any:
    """Rebuild a pickled kronprec object; ``pickle.load`` calls this, and a program need not.

    Operators, preconditioners and results can be pickled, and open in every later release. A pickle holds a format
    number and plain data, and names this function rather than a private module or class.

    Parameters
    ----------
    format : int
        The number of the format in which the object was stored.
    kind : str or type
        What was stored: the name of a public class, a few words for any other object, or a user's subclass.
    data : tuple or dict
        The object's data, as that format lays it out.
    attributes : dict, optional
        Further attributes by name, such as those that a user has set.

    Returns
    -------
    object
        The object, converted to this release's classes if its format is an earlier one.

    Raises
    ------
    ValueError
        If the pickle comes from a later release, with a format that this one does not know.

    Examples
    --------
    >>> import pickle
    >>> import kronprec as kp
    >>> stored = pickle.dumps(kp.BlurOperator([1.0, 2.0, 1.0], 8, "periodic"))
    >>> pickle.loads(stored).boundary
    'periodic'
    """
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
