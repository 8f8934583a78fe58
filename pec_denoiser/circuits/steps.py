"""A light form of a compiled circuit: a list of steps on numbered qubits.

The fit's channels and the submitted circuits are both made from the same steps.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    ClassicalRegister,
    Instruction,
    Measure,
    QuantumCircuit,
    QuantumRegister,
)

from pec_denoiser.operators.paulis import transfer_matrix

#: The classical register of the final measurements: bit k belongs to the k-th qubit in use.
OUTCOMES = "outcome"
#: The classical register that feeds the denoiser's conditional gates.
FEEDBACK = "feedback"
MEASUREMENTS = ("measure", "measure_2")
RESETS = ("reset", "reset_2")


class Step(NamedTuple):
    """One instruction.

    Attributes:
        then: what runs as well after a mid-circuit measurement that reads 1.
        derived: whether it comes from routing or from taking a wider gate apart, not from the user.
    """

    operation: Instruction
    qubits: tuple[int, ...]
    then: tuple[Step, ...] = ()
    derived: bool = False

    @property
    def name(self) -> str:
        return self.operation.name


def barrier(width: int) -> Step:
    """A barrier across all qubits."""
    return Step(Barrier(width), tuple(range(width)))


def is_pair_gate(step: Step) -> bool:
    return len(step.qubits) == 2 and step.name != "barrier"


def pair_depths(steps: Iterable[Step]) -> list[int]:
    """For each two-qubit gate, the length of the longest chain of such gates that ends with it."""
    reached: Counter[int] = Counter()
    depths = []
    for a, b in (step.qubits for step in steps if is_pair_gate(step)):
        reached[a] = reached[b] = 1 + max(reached[a], reached[b])
        depths.append(reached[a])
    return depths


def to_circuit(
    steps: Iterable[Step], places: Sequence[int], size: int, *, measure: bool
) -> QuantumCircuit:
    """Write steps into a circuit of `size` qubits, with qubit k at `places[k]`."""
    steps = list(steps)
    circuit = QuantumCircuit(QuantumRegister(size, "q"))
    wires = [circuit.qubits[place] for place in places]
    outcomes = ClassicalRegister(len(places), OUTCOMES)
    feedback = ClassicalRegister(sum(step.name in MEASUREMENTS for step in steps), FEEDBACK)
    if measure:
        circuit.add_register(outcomes)
    if feedback.size:
        circuit.add_register(feedback)

    # Measurements that follow each other start together; their conditions come after them all.
    waiting = []
    free_bits = iter(feedback)
    for step in [*steps, None]:
        if step is not None and step.name in MEASUREMENTS:
            bit = next(free_bits)
            circuit.append(step.operation, [wires[step.qubits[0]]], [bit])
            waiting.append((bit, step.then))
            continue
        for bit, conditional in waiting:
            with circuit.if_test((bit, 1)):
                for inner in conditional:
                    circuit.append(inner.operation, [wires[q] for q in inner.qubits])
        waiting = []
        if step is not None:
            circuit._append(CircuitInstruction(step.operation, [wires[q] for q in step.qubits]))
    if measure:
        for wire, bit in zip(wires, outcomes, strict=True):
            circuit._append(CircuitInstruction(Measure(), [wire], [bit]))
    return circuit


_RESET = np.outer([1.0, 0, 0, 1], [1.0, 0, 0, 0])


def ideal_matrix(step: Step) -> np.ndarray:
    """The noise-free channel of a gate, a reset or a delay."""
    if step.name in RESETS:
        return _RESET
    if step.name == "delay":
        return np.eye(4)
    return transfer_matrix(step.operation.to_matrix())
