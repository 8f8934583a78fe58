"""Copies and pickles of objects that hold a connection, which may carry a token."""

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any, Self

from pec_denoiser._util.ibm_account import Reconnecting

#: An object, and a picklable function that makes its stand-in; or None, to leave it out.
Replacement = tuple[Any, Callable[[], Any] | None]


class ShallowCopies:
    """Base of objects whose copies, deep ones too, share their parts: a device is never copied."""

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()


def dumps_without(value: Any, left_out: Sequence[Any], pickler: Any = pickle.Pickler) -> bytes:
    """A pickle of `value` in which each object of `left_out` is only its place in that list."""
    places = {id(item): place for place, item in enumerate(left_out) if item is not None}

    class Packer(pickler):
        def persistent_id(self, item: Any) -> int | None:
            return places.get(id(item.backend if isinstance(item, Reconnecting) else item))

    Packer(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


def loads_with(content: bytes, stand_ins: Sequence[Any]) -> Any:
    """Undo `dumps_without`, with `stand_ins` for the objects that were left out."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return stand_ins[place]

    return Unpacker(io.BytesIO(content)).load()


def packed(state: Any, replacements: Sequence[Replacement]) -> bytes:
    """`state` as bytes, with these objects replaced wherever they are in it."""
    content = dumps_without(state, [live for live, _ in replacements])
    return pickle.dumps((content, [make for _, make in replacements]))


def unpacked(state: bytes) -> Any:
    content, makers = pickle.loads(state)
    return loads_with(content, [make and make() for make in makers])
