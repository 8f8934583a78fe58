"""Circuits as they are handed to whatever runs them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.binding import Row, bound
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import Step, barrier
from pec_denoiser.circuits.twirls import Template, TwirledCircuit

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

    def parametrised(self, device: Device, *, physical: bool) -> tuple[QuantumCircuit, np.ndarray]:
        return device.circuit(self.steps, physical=physical), np.zeros(0)


@dataclass(frozen=True, eq=False)
class Workload:
    """Circuits with their shots. Each is built only when it is asked for.

    Attributes:
        forms: equal for circuits that differ in their twirl at most.
        twirls: equal for circuits with the same twirl, and 0 for those without.
        unit: a number of shots that divides those of most circuits.
    """

    device: Device
    circuit: Callable[[int], ConcreteCircuit | TwirledCircuit]
    shots: list[int]
    forms: list[Hashable]
    twirls: list[int]
    unit: int = 1

    def qiskit(self, index: int, *, physical: bool = True) -> QuantumCircuit:
        """A circuit on the backend's own qubits, or on those in use alone."""
        return bound(*self.circuit(index).parametrised(self.device, physical=physical))

    def rows(self, first: int = 0) -> Iterator[Row]:
        """The circuits from index `first` on, on the backend's own qubits."""
        todo = range(first, len(self.shots))
        written = cache(partial(Template.written, physical=True))
        for circuit in map(self.circuit, tracked(todo, "Writing circuits", len(todo))):
            if isinstance(circuit, TwirledCircuit):
                template, rounds, seed = circuit
                yield written(template), template.angles(rounds, seed)
            else:
                yield circuit.parametrised(self.device, physical=True)
