"""Giving angles to the templates of thousands of twirls, in little time and memory."""

from __future__ import annotations

import gc
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit

#: A template, which twirls share, and the values of its parameters.
Row = tuple[QuantumCircuit, np.ndarray]

#: About what Qiskit 2.6 takes for an instruction, and for a parameter that has no value yet.
_BYTES_AN_INSTRUCTION, _BYTES_A_PARAMETER = 70, 900
#: Circuits that are no longer needed may take this much. Freeing them costs a few tenths of a
#: second, which is a fraction of the time that it took to write them.
_MOST_DISCARDED = 128 << 20
_discarded = 0
#: Taking a template apart costs about what it then saves on this many rows.
_MANY_ROWS = 8
#: So many rotations are remembered, in about 20 MiB.
_MOST_ROTATIONS = 2**16


def bound(template: QuantumCircuit, angles: np.ndarray, name: str | None = None) -> QuantumCircuit:
    """A copy of `template` with its angles."""
    if not len(angles):
        return template.copy(name)
    # Not in place: the template then sorts its parameters once, for all of its copies.
    circuit = template.assign_parameters(angles.tolist())
    circuit.name = name or template.name
    return circuit


class _Rotations(dict[complex, CircuitInstruction]):
    """Rotations by number + i·angle, where the number stands for a gate on its qubit."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._examples: list[CircuitInstruction] = []

    def number(self, item: CircuitInstruction) -> int:
        number = self._numbers.setdefault((item.name, item.qubits), len(self._examples))
        if number == len(self._examples):
            self._examples.append(item)
        return number

    def __missing__(self, key: complex) -> CircuitInstruction:
        if len(self) >= _MOST_ROTATIONS:
            self.clear()
        return self.setdefault(key, self._examples[int(key.real)].replace(params=[key.imag]))


class _Slots(NamedTuple):
    """A template's instructions, and each rotation's place, number and parameter."""

    items: np.ndarray
    places: np.ndarray
    numbers: np.ndarray
    columns: np.ndarray


class Binder:
    """`bound` for the rows of a run, in less than half the time.

    Qiskit would copy a table of all parameters for each row, only to empty it. But twirls repeat a
    few angles, so a row can be put together from instructions that are there already.
    """

    def __init__(self) -> None:
        self._rotations, self._rows = _Rotations(), Counter[int]()
        # By its id. The template is held, so that no other takes that.
        self._slots: dict[int, tuple[QuantumCircuit, _Slots | None]] = {}

    def bound(self, rows: Sequence[Row], names: Iterable[str]) -> list[QuantumCircuit]:
        global _discarded
        discarded(0)
        # They are discarded by the time that the next job is written.
        _discarded += _BYTES_AN_INSTRUCTION * sum(len(template) for template, _ in rows)
        self._rows.update(id(template) for template, angles in rows if len(angles))
        return [self._one(*row, name) for row, name in zip(rows, names, strict=True)]

    def _one(self, template: QuantumCircuit, angles: np.ndarray, name: str) -> QuantumCircuit:
        if (key := id(template)) not in self._slots and self._rows[key] >= _MANY_ROWS:
            self._slots[key] = template, self._taken_apart(template)
        if (slots := self._slots.get(key, (template, None))[1]) is None:
            return bound(template, angles, name)
        items, keys = slots.items.copy(), (slots.numbers + 1j * angles[slots.columns]).tolist()
        items[slots.places] = np.fromiter(map(self._rotations.__getitem__, keys), object, len(keys))
        circuit = template.copy_empty_like(name)
        circuit._data.extend(items.tolist())
        return circuit

    def _taken_apart(self, template: QuantumCircuit) -> _Slots | None:
        """None unless each parameter is the only angle of a standard gate."""
        columns = {parameter: k for k, parameter in enumerate(template.parameters)}
        items, slots, fixed = np.empty(len(template), object), [], dict[Hashable, object]()
        for place, item in enumerate(template.data):
            standard, angles = item.is_standard_gate(), item.params
            if standard and len(angles) == 1 and angles[0] in columns:
                slots.append((place, self._rotations.number(item), columns[angles[0]]))
            elif item.is_control_flow() or item.is_parameterized():
                return None
            else:
                same = (item.name, item.qubits) if standard and not angles else place
                items[place] = fixed.setdefault(same, item)
        return _Slots(items, *np.transpose(slots)) if slots else None


def bytes_of(circuits: Iterable[QuantumCircuit]) -> int:
    """About the memory that Qiskit's circuits take."""
    return sum(
        _BYTES_AN_INSTRUCTION * len(each) + _BYTES_A_PARAMETER * each.num_parameters
        for each in circuits
    )


def discarded(size: int, *, last: bool = False) -> None:
    """Note that circuits of `size` bytes are no longer needed, and free them once they are many.

    A Qiskit circuit refers to itself, so only the garbage collector frees it. That counts Python's
    objects and does not see the instructions, so by itself it lets gigabytes pile up.

    Args:
        last: no further circuits follow, so the memory is better used for the estimate.
    """
    global _discarded
    _discarded += size
    if _discarded > _MOST_DISCARDED // (4 if last else 1):
        _discarded = 0
        gc.collect()
