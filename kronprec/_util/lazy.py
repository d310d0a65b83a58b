"""Fields of a frozen dataclass that are computed when they are first read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class _Pending:
    compute: Callable[[], Any]


def later(compute: Callable[[], T]) -> T:
    """Return what stands for ``compute()`` in a `lazy` field."""
    return _Pending(compute)  # type: ignore[return-value]


def is_pending(instance: object, name: str) -> bool:
    return isinstance(vars(instance)[name], _Pending)


def lazy(*names: str) -> Callable[[T], T]:
    """Let these fields of a dataclass be given as `later`."""

    def field(name: str) -> property:
        def read(self: Any) -> Any:
            if is_pending(self, name):
                vars(self)[name] = vars(self)[name].compute()
            return vars(self)[name]

        return property(read, lambda self, value: vars(self).update({name: value}))

    def decorate(cls: T) -> T:
        for name in names:
            setattr(cls, name, field(name))
        return cls

    return decorate
