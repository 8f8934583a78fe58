"""The counts of one circuit."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pec_denoiser.errors import InputError


class Histogram(NamedTuple):
    """Outcomes, one row each with a column for every qubit in use, and how often each came."""

    bits: np.ndarray
    counts: np.ndarray

    @classmethod
    def from_plain(cls, counts: Mapping[Any, Any], width: int) -> Histogram | None:
        """The usual case, read at once: keys of `width` bits, with whole counts above 0."""
        if set(map(type, counts)) != {str} or set(map(type, counts.values())) != {int}:
            return None
        text = "".join(counts)
        if set(map(len, counts)) != {width} or text.strip("01") or min(counts.values()) < 1:
            return None
        return cls._from_text(text, counts, width)

    @classmethod
    def _from_text(cls, text: str, counts: Mapping[str, int], width: int) -> Histogram:
        bits = np.frombuffer(text.encode(), np.uint8).reshape(-1, width) - ord("0")
        return cls(bits[:, ::-1], np.array(list(counts.values()), np.int64))

    @classmethod
    def from_counts(cls, counts: Mapping[str, int], width: int) -> Histogram:
        """Read Qiskit counts. The final outcomes are the rightmost `width` bits of each key."""
        if (found := cls.from_plain(counts, width)) is not None:
            return found
        merged: dict[str, int] = {}
        for key, count in counts.items():
            text = str(key).strip()
            if re.fullmatch(r"0x[0-9a-fA-F]+", text):
                text = format(int(text, 16), f"0{width}b")
            last = text.split()[-1] if text else ""
            whole = len(last) == width or (len(last) > width and last == text)
            if not whole or set(last) - {"0", "1"}:
                raise InputError(
                    f"The outcome '{text:.60}' does not end in {width} bits. Give counts as Qiskit "
                    "prints them, with the register 'outcome' on the right."
                )
            if isinstance(count, bool) or not isinstance(count, Real) or count < 0 or count % 1:
                raise InputError(f"The count of '{text:.60}' is {count!r}, not a whole number ≥ 0.")
            merged[last[-width:]] = merged.get(last[-width:], 0) + int(count)
        return cls._from_text("".join(merged), merged, width)

    @classmethod
    def from_shots(cls, bits: np.ndarray) -> Histogram:
        """Count the rows of a `(shots, qubits)` array of bits."""
        return cls(*np.unique(bits.astype(np.uint8), axis=0, return_counts=True))

    def to_counts(self) -> dict[str, int]:
        """Qiskit counts: qubit 0 is the rightmost bit."""
        rows = np.ascontiguousarray(self.bits[:, ::-1] + ord("0"), np.uint8)
        text, width = rows.tobytes().decode(), rows.shape[1]
        counts = enumerate(self.counts.astype(int).tolist())
        return {text[k * width : (k + 1) * width]: count for k, count in counts}

    @property
    def shots(self) -> int:
        return int(self.counts.sum())


def merged_counts(pieces: list[Histogram]) -> Histogram:
    """The counts of one circuit, added up."""
    if len(pieces) == 1:
        return pieces[0]
    bits, where = np.unique(np.concatenate([p.bits for p in pieces]), axis=0, return_inverse=True)
    counts = np.zeros(len(bits), np.int64)
    np.add.at(counts, where.ravel(), np.concatenate([p.counts for p in pieces]))
    return Histogram(bits, counts)
