"""Circuits as they are handed to whatever runs them."""

import gc
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from pec_denoiser._util.progress import tracked
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.steps import Step, barrier
from pec_denoiser.circuits.twirls import Template, TwirledCircuit

#: Steps that many circuits have in common. They share the list itself, so a simulator can tell.
Piece = list[Step]

#: A template, which twirls share, and the values of its parameters.
Row = tuple[QuantumCircuit, np.ndarray]

#: About what Qiskit 2.6 takes for an instruction, and for a parameter that has no value yet.
_BYTES_AN_INSTRUCTION, _BYTES_A_PARAMETER = 70, 900
#: Circuits that are no longer needed may take this much. Freeing them costs a few tenths of a
#: second, which is a fraction of the time that it took to write them.
_MOST_DISCARDED = 128 << 20
_discarded = 0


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


def bound(template: QuantumCircuit, angles: np.ndarray, name: str | None = None) -> QuantumCircuit:
    """A copy of `template` with its angles."""
    if not len(angles):
        return template.copy(name)
    # Not in place: the template then sorts its parameters once, for all of its copies.
    circuit = template.assign_parameters(angles.tolist())
    circuit.name = name or template.name
    return circuit


def bytes_of(circuits: Iterable[QuantumCircuit], *, bound: bool = False) -> int:
    """About the memory of Qiskit's circuits as they are, or once their angles are `bound`."""
    return sum(
        _BYTES_AN_INSTRUCTION * len(each) + _BYTES_A_PARAMETER * each.num_parameters * (not bound)
        for each in circuits
    )


def discarded(size: int) -> None:
    """Note that circuits of `size` bytes are no longer needed, and free them once they are many.

    A Qiskit circuit refers to itself, so only the garbage collector frees it. That counts Python's
    objects and does not see the instructions, so by itself it lets gigabytes pile up.
    """
    global _discarded
    _discarded += size
    if _discarded > _MOST_DISCARDED:
        _discarded = 0
        gc.collect()
