"""Carrying several operators through a circuit on one truncated list of Pauli strings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import uint64 as u64
from numpy.typing import ArrayLike

from pec_denoiser._util.memory import ALWAYS_FITS, available_memory, require_memory
from pec_denoiser.engine.sparse.kernels import COLLISION, NO_ROOM, compiled
from pec_denoiser.engine.sparse.packing import Gate, PackedGates, merged, pack, prepare, unpack
from pec_denoiser.engine.sparse.shards import Rule, Shards
from pec_denoiser.errors import warn

# Gates in a stretch. Past this, dealing the strings is a negligible part of the work.
_LONGEST = 128
# How many times a shard may grow within a stretch of several gates.
_GROWTH = 3
# Where the cap binds, the count of strings stays between these multiples of it.
_FEWEST, _MOST = 0.8, 1.25
# The floor that the cap led to is tried again times this, so that it can also come down.
_EASING = 0.8


@dataclass(frozen=True, eq=False)
class Propagated:
    """K operators on a common list of distinct strings, in no particular order.

    Attributes:
        strings: (strings, words), packed with qubit q at bit 2·(q mod 32) of word q // 32.
        values: (strings, K), the coefficients.
        width: the number of qubits.
        dropped: (gates, K, 2), the sums of value₀·valueₖ and valueₖ² over the strings that were
            dropped after each gate.
        dropped_weight: (gates,), the sum of value₀²·weight over the same strings.
        capped: whether the cap dropped strings that the threshold would have kept.
    """

    strings: np.ndarray
    values: np.ndarray
    width: int
    dropped: np.ndarray
    dropped_weight: np.ndarray
    capped: bool

    def letters(self, rows: Any = None) -> np.ndarray:
        """The letters of all strings, or of those that the NumPy index `rows` picks."""
        strings = self.strings if rows is None else self.strings[rows]
        require_memory(64 * strings.size, f"unpacking {len(strings):,} Pauli strings")
        return unpack(strings, self.width)

    def means(self, state: ArrayLike) -> np.ndarray:
        """The mean of each string in a product state, given as (1, ⟨X⟩, ⟨Y⟩, ⟨Z⟩) by qubit."""
        return string_means(self.strings, self.width, state)

    def factored_means(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As the protocol `Strings` asks. A list has no factors, so the first is 1."""
        what = f"A fit on {len(self.strings):,} Pauli strings"
        require_memory(16 * len(states) * len(self.strings), what, "Lower `max_strings`")
        return np.ones((len(states), 1)), np.array([self.means(state) for state in states])


def string_means(strings: np.ndarray, width: int, state: ArrayLike) -> np.ndarray:
    """The means of packed strings, from a table of the 256 products for every four qubits."""
    if np.shape(state) != (width, 4):
        raise ValueError(f"a state of shape {np.shape(state)} is not {width} Pauli vectors of 4")
    padded = np.ones((width + -width % 4, 4))
    padded[:width] = state
    tables = np.einsum("na,nb,nc,nd->ndcba", *(padded[i::4] for i in range(4)))
    means = np.ones(len(strings))
    _multiply(strings.view(np.uint8), np.ascontiguousarray(tables).reshape(-1, 256), means)
    return means


@compiled
def _multiply(fours: np.ndarray, tables: np.ndarray, means: np.ndarray) -> None:
    for row in range(len(fours)):
        product = 1.0
        for i in range(len(tables)):
            product *= tables[i, fours[row, i]]
        means[row] = product


def propagate(
    gates: Sequence[Gate],
    letters: np.ndarray | Propagated,
    values: ArrayLike,
    *,
    kinds: ArrayLike,
    threshold: float,
    max_strings: int,
    importance: ArrayLike | None = None,
    length_penalty: float = 1.0,
) -> Propagated:
    """Apply each gate in turn, as new = matrix @ old, to K operators that are truncated together.

    After each gate, a string other than the identity is dropped if
    √(Σₖ importanceₖ·valueₖ²)·length_penalty^weight < threshold.

    Args:
        gates: pairs of one or two qubits and their V transfer matrices, (V, 4, 4) or (V, 16, 16).
        letters: (strings, qubits), where repeated rows add up; or an earlier result, whose
            strings are then used in their order.
        values: (strings, K), the coefficients of the operators.
        kinds: for each operator, which of the V matrices it goes through.
        threshold: the size below which strings are dropped.
        max_strings: where more would stay, the threshold is raised so that about this many do:
            at most 1.25 times as many on the way, and no more than this at the end.
        importance: what each operator counts for in a string's size; 1 by default.
        length_penalty: below 1, long strings are dropped sooner.

    Raises:
        ValueError: if the arrays do not fit together, which the kernels would not notice.
        InputError: if not even the given strings fit in memory.
    """
    strings, start, width = starting_strings(letters, values)
    rule = Rule.of(start.shape[1], width, kinds, threshold, importance, length_penalty)
    program = prepare(gates, strings, width, int(rule.kinds.max()) + 1)
    cap = _affordable(max_strings, program, strings, start)
    # Words that hold only identities, and that no gate reaches, are left out until the end.
    words = np.union1d(program.qubits // 32, np.flatnonzero(strings.any(axis=0)))
    program = program._replace(
        qubits=32 * np.searchsorted(words, program.qubits // 32) + program.qubits % 32
    )
    shards = Shards(strings[:, words], start)
    lost = np.zeros((len(gates), 2 * start.shape[1] + 1))
    capped, floor, gate, length = False, rule.floor, 0, 1
    while gate < len(program.qubits):
        length = shards.deal(program.qubits[gate : gate + length])
        counts, losses, floor = run_stretch(shards, program, gate, length, rule, floor, cap)
        capped |= floor > rule.floor
        # Gates check only the strings that they change, so the first cut is for all the others.
        if counts[-1] > cap or gate == 0:
            raised = shards.cut(rule, cap, losses[-1])
            if raised is not None:
                capped, floor = True, raised
        lost[program.positions[gate : gate + len(counts)]] = losses
        floor = max(rule.floor, _EASING * floor)
        gate, length = gate + len(counts), min(2 * len(counts), _LONGEST)
    dropped = lost[:, :-1].reshape(len(gates), start.shape[1], 2)
    narrow, final = shards.gathered()
    packed = np.zeros((len(narrow), strings.shape[1]), u64)
    packed[:, words] = narrow
    if capped and cap < max_strings:
        message = (
            f"Memory is too short for {max_strings:,} Pauli strings, so fewer were kept. The "
            "stated bias counts that, but more memory would give another fit. Lower `max_strings`."
        )
        warn([message])
    return Propagated(packed, final, width, dropped, lost[:, -1], capped)


def run_stretch(
    shards: Shards, gates: PackedGates, start: int, length: int, rule: Rule, floor: float, cap: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Apply as many of `length` gates as keep the count of strings in bounds, and at least one.

    Finding the floor that meets the cap after every gate would cost more than the gates. So the
    last one, `floor`, is tried, and the stretch is done again if that leaves too many or too few.
    Returns the count and the losses after each gate that was applied, and the floor used.
    """
    while True:
        growth = _GROWTH if length > 1 else _branching(gates.reach[gates.tables[start]])
        counts, lost = shards.advance(gates, start, length, rule._replace(floor=floor), growth)
        totals = counts.sum(axis=0)
        full = np.flatnonzero((counts == NO_ROOM).any(axis=0))
        crowded = np.flatnonzero(totals[:-1] > _MOST * cap)
        if (counts == COLLISION).any():
            shards.rehash()
        elif len(full) or len(crowded):
            length = max(1, int(min([*full[:1], *crowded[:1] + 1])))
        elif floor > rule.floor and totals.min() < _FEWEST * cap:
            floor = rule.floor
        else:
            return totals, lost, floor


def _branching(reach: np.ndarray) -> int:
    """The most columns that one string needs in a gate: its own, and those that it feeds."""
    return 1 + int(np.bitwise_count(reach).max(initial=0))


def _affordable(most: int, gates: PackedGates, strings: np.ndarray, values: np.ndarray) -> int:
    """The cap, lowered until a list of that length fits in memory with all its working copies."""
    # The list is held as grown, with half to spare, and three times over while it is dealt. The
    # sizes that a cut sorts count as three more numbers, and the workspaces as two more copies.
    copies = 1.5 * max(_GROWTH, _branching(gates.reach)) + 5
    each = 8 * (strings.shape[1] + values.shape[1] + 3) * copies
    require_memory(each * len(strings), f"Propagating {len(strings):,} Pauli strings")
    available = available_memory() if each * most > ALWAYS_FITS else None
    return int(most if available is None else min(most, max(available, ALWAYS_FITS) // each))


def starting_strings(
    letters: np.ndarray | Propagated, values: ArrayLike
) -> tuple[np.ndarray, np.ndarray, int]:
    """Distinct packed strings, their values, and the number of qubits."""
    strings = letters.strings if isinstance(letters, Propagated) else pack(np.asarray(letters))
    if not np.isfinite(values).all():
        raise ValueError("values must be finite")
    table = np.ascontiguousarray(values, np.float64)
    if table.ndim != 2 or len(table) != len(strings) or not table.shape[1]:
        raise ValueError(
            f"values of shape {table.shape} need one row for each of the {len(strings)} strings, "
            "and one column for each operator"
        )
    if isinstance(letters, Propagated):
        return strings, table, letters.width
    return *merged(strings, table), np.shape(letters)[1]
