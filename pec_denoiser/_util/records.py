"""Dataclasses to plain JSON and back, by their annotations, so that no record is written twice."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import TypeAdapter
from pydantic_core import core_schema

Record = TypeVar("Record")


@dataclass(frozen=True)
class StoredAs:
    """Annotates a type that JSON lacks with the functions that write and read it."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]

    def __get_pydantic_core_schema__(self, *_: Any) -> core_schema.CoreSchema:
        writer = core_schema.plain_serializer_function_ser_schema(self.write)
        return core_schema.no_info_plain_validator_function(self.read, serialization=writer)


def _listed(array: Any) -> Any:
    return np.asarray(array).tolist()


#: For a field that is worked out from the others, and has a default.
NOT_STORED = StoredAs(lambda _: None, lambda _: None)
Floats = Annotated[np.ndarray, StoredAs(_listed, partial(np.array, dtype=float))]
Integers = Annotated[np.ndarray, StoredAs(_listed, partial(np.array, dtype=int))]
_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def to_record(value: Any) -> dict[str, Any]:
    """A dataclass as dicts, lists and numbers."""
    return dict(_adapter(type(value)).dump_python(value, by_alias=True))


def from_record(kind: type[Record], content: Any) -> Record:
    """The inverse of `to_record`. Content of another shape raises a ValueError."""
    return _adapter(kind).validate_python(content)
