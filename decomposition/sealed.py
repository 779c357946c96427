"""Values that cross the driver again and again. It pickles them once or never, as it is the one serial part."""

import pickle
from dataclasses import fields
from functools import cached_property
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Sealed(Generic[Value]):
    """One worker's value for another: the driver passes it on as bytes, and it is unpickled only where it is read.

    The value must never change.
    """

    def __init__(self, value: Value) -> None:
        self.value = value

    @cached_property
    def value(self) -> Value:
        return pickle.loads(self._pickled)

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps(self.value, protocol=pickle.HIGHEST_PROTOCOL)

    def __reduce__(self) -> tuple[Any, ...]:
        return _still_sealed, (self._pickled,)


def _still_sealed(pickled: bytes) -> Sealed[Any]:
    sealed = Sealed.__new__(Sealed)
    sealed._pickled = pickled
    return sealed


class PickledOnce:
    """For a dataclass that goes into many tasks, and whose arrays never change."""

    @cached_property
    def _sealed_fields(self: Any) -> Sealed[dict[str, Any]]:
        return Sealed({field.name: getattr(self, field.name) for field in fields(self)})

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened, (type(self), self._sealed_fields)


def _opened(kind: Any, sealed: Sealed[dict[str, Any]]) -> Any:
    opened = kind(**sealed.value)
    vars(opened)["_sealed_fields"] = sealed
    return opened
