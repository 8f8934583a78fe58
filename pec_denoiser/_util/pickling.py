"""Pickles of objects that hold a connection, which no pickle takes and which may hold a token."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any

from pec_denoiser._util.ibm_account import Reconnecting

#: An object, and a picklable function that makes its stand-in; or None, to leave it out.
Replacement = tuple[Any, Callable[[], Any] | None]


def packed(state: Any, replacements: Sequence[Replacement]) -> bytes:
    """`state` as bytes, with these objects replaced wherever they are in it."""
    places = {id(live): k for k, (live, _) in enumerate(replacements) if live is not None}

    class Packer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            return places.get(id(value.backend if isinstance(value, Reconnecting) else value))

    stream = io.BytesIO()
    pickle.dump([make for _, make in replacements], stream)
    Packer(stream).dump(state)
    return stream.getvalue()


def unpacked(content: bytes) -> Any:
    stream = io.BytesIO(content)
    stand_ins = [None if make is None else make() for make in pickle.load(stream)]

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return stand_ins[place]

    return Unpacker(stream).load()
