"""Merging the channels of a long circuit, with the work for a repeated stretch done only once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from pec_denoiser.operators.blocks import Block
from pec_denoiser.operators.channels import fuse

#: How many channels are remembered: a Trotter step on a few hundred qubits, in 64 MiB at most.
_REMEMBERED = 1 << 14

Item = TypeVar("Item")


class _Remembering:
    """A block that remembers its products with others in `known`."""

    def __init__(self, block: Block, known: dict[Hashable, _Remembering]) -> None:
        self.block, self.qubits, self._known = block, block.qubits, known
        self.apart = len(block.qubits) == 1 and not block.reversible

    def followed_by(self, later: _Remembering) -> _Remembering:
        if (found := self._known.get((self, later))) is None:
            found = _Remembering(self.block.followed_by(later.block), self._known)
            self._known[self, later] = found
        return found


def merged_blocks(
    items: Iterable[Item], key: Callable[[Item], Hashable], block_of: Callable[[Item], Block]
) -> list[Block]:
    """`merged(map(block_of, items))`, where items with the same `key` have the same block."""
    known: dict[Hashable, _Remembering] = {}

    def remembered(item: Item) -> _Remembering:
        if len(known) > _REMEMBERED:
            known.clear()
        if (name := key(item)) not in known:
            known[name] = _Remembering(block_of(item), known)
        return known[name]

    blocks = [each.block for each in fuse(map(remembered, items), lambda each: each.apart)]
    known.clear()  # It refers to itself, so only the garbage collector would free it.
    return blocks
