"""Circuits that differ only in their RZ angles, as one circuit with a row of angles for each.

IBM compiles and loads every item of a job by itself, but the rows of an item only once.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, ParameterVector
from qiskit.circuit.library import RZGate

from pec_denoiser.execution.ibm.packing import flattened


class AlikeCircuits(NamedTuple):
    """`circuit` with `angles[k]` is the circuit at place `rows[k]`. A lone row needs no angles."""

    circuit: QuantumCircuit
    angles: np.ndarray | None
    rows: list[int]


def templates(circuits: Sequence[QuantumCircuit]) -> list[AlikeCircuits]:
    """The fewest templates for `circuits`. The rows of each keep their order."""
    distinct = {id(circuit): circuit for circuit in circuits}
    rows_of_form: dict[Hashable, list[int]] = {}
    rows_of = {key: rows_of_form.setdefault(_form(c), []) for key, c in distinct.items()}
    for row, circuit in enumerate(circuits):
        rows_of[id(circuit)].append(row)
    return [_template([circuits[row] for row in rows], rows) for rows in rows_of_form.values()]


def _form(circuit: QuantumCircuit) -> Hashable:
    """All of a circuit but the angles of its unconditional RZ gates."""

    def details(item: CircuitInstruction) -> Hashable:
        if not item.is_control_flow():
            return tuple(item.params)
        return item.operation.condition, tuple(len(block) for block in item.operation.blocks)

    every = tuple(
        (item.name, item.qubits, item.clbits, None if item.name == "rz" else details(item))
        for item in flattened(circuit)
    )
    branches = (b for item in circuit.data if item.is_control_flow() for b in item.operation.blocks)
    conditional = tuple(i.params[0] for b in branches for i in flattened(b) if i.name == "rz")
    return tuple(circuit.cregs), every, conditional


def _template(circuits: Sequence[QuantumCircuit], rows: list[int]) -> AlikeCircuits:
    first = circuits[0]
    if len(rows) == 1:
        return AlikeCircuits(first, None, rows)
    data = list(first.data)
    slots = [place for place, item in enumerate(data) if item.name == "rz"]
    distinct = {id(circuit): circuit for circuit in circuits}
    angles = {key: [c.data[slot].params[0] for slot in slots] for key, c in distinct.items()}
    table = np.array([angles[id(circuit)] for circuit in circuits], dtype=float)
    if not slots:
        # Rows need a parameter. An RZ is a change of frame, with no duration and no error.
        data.insert(0, CircuitInstruction(RZGate(0), data[-1].qubits[:1]))
        slots, table = [0], np.zeros((len(rows), 1))
    free = np.flatnonzero(np.ptp(table, axis=0)).tolist() or [0]
    for column, parameter in zip(free, ParameterVector("angle", len(free)), strict=True):
        data[slots[column]] = CircuitInstruction(RZGate(parameter), data[slots[column]].qubits)
    circuit = first.copy_empty_like()
    for item in data:
        circuit._append(item)
    return AlikeCircuits(circuit, np.ascontiguousarray(table[:, free]), rows)
