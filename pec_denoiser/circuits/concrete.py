"""Circuits as they are handed to whatever runs them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from qiskit.circuit import QuantumCircuit

from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import Step, barrier, to_circuit

#: Steps that many circuits have in common. They share the list itself, so a simulator can tell.
Piece = list[Step]


class ConcreteCircuit(NamedTuple):
    """One circuit, up to the measurement of all its qubits.

    Attributes:
        sections: its pieces, in groups after which a simulator may keep the state for others.
        turns: for each qubit, the steps that turn it into its measurement basis.
    """

    sections: list[list[Piece]]
    turns: list[Piece]

    @property
    def steps(self) -> list[Step]:
        fence = [barrier(len(self.turns))]
        return [*chain(*chain(*self.sections), fence, *self.turns, fence)]


@dataclass(frozen=True, eq=False)
class Workload:
    """Circuits with their shots. Each is built only when it is asked for.

    Attributes:
        forms: equal for circuits that differ in their twirl at most.
        twirls: equal for circuits with the same twirl, and 0 for those without.
        unit: a number of shots that divides those of most circuits.
    """

    device: Device
    circuit: Callable[[int], ConcreteCircuit]
    shots: list[int]
    forms: list[Hashable]
    twirls: list[int]
    unit: int = 1

    def qiskit(self, index: int, *, physical: bool = True) -> QuantumCircuit:
        """A circuit on the backend's own qubits, or on those in use alone."""
        device, steps = self.device, self.circuit(index).steps
        if physical:
            return to_circuit(steps, device.qubits, device.size, measure=True)
        return to_circuit(steps, range(device.width), device.width, measure=True)

    def all_qiskit(self, first: int = 0) -> Iterator[QuantumCircuit]:
        todo = range(first, len(self.shots))
        return map(self.qiskit, tracked(todo, "Writing circuits", len(todo)))
