"""Pauli twirls: many random versions of a circuit from one template and rows of angles.

A twirled circuit alternates rounds of one-qubit gates with bodies, such as a layer of entanglers.
A random Pauli is merged into the round before each body and undone in the round after it. Averaged
over these, any noise of the body is a Pauli channel. The Pauli of the last round is undone by
flipping the measured bits, which makes readout errors symmetric.

The Paulis also give a coherent error of a round's own pulses a random sign, but only where they
stand on both sides, and none precedes the first round. So U(θ, φ, λ) runs as U(−θ, φ + π, λ + π)
half of the time. That is the same gate, with each pulse about the opposite axis. The errors cancel
only if they are equally large, so a round's pulses have fixed angles.

A fractional gate, RZZ(θ), lets only the 8 Paulis through that commute with ZZ. They leave an error
in its angle as it is.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import Pauli

from pec_denoiser._util.jit import compiled
from pec_denoiser.circuits.device import Device
from pec_denoiser.circuits.entanglers import STANDARD, as_cx
from pec_denoiser.circuits.steps import Step, barrier, is_pair_gate
from pec_denoiser.operators.paulis import LETTERS, X, Y, Z

Pair = tuple[int, int]
#: Gates that act side by side: the pairs of CZ gates, or else those of RZZ gates with their angles.
Layer = tuple[Pair | tuple[int, int, float], ...]
#: The layer without gates in which qubits wait while a sampled denoiser measures others.
WAIT: Layer = ((-1, -1),)

PAULIS = np.array([Pauli(letter).to_matrix() for letter in LETTERS])
HADAMARD = STANDARD["h"].to_matrix()
#: For each letter, the gate after which measuring Z measures that letter.
TO_Z = np.array([np.eye(2), HADAMARD, STANDARD["sx"].to_matrix(), np.eye(2)])


class CzCircuit(NamedTuple):
    """Layers of gates, with a round of one-qubit unitaries before each and after the last."""

    layers: list[Layer]
    rounds: np.ndarray


def identities(width: int) -> np.ndarray:
    return np.tile(np.eye(2, dtype=complex), (width, 1, 1))


def gates_of(layer: Layer) -> tuple[Pair, ...]:
    return () if layer == WAIT else tuple((gate[0], gate[1]) for gate in layer)


def is_fractional(layer: Layer) -> bool:
    return any(len(gate) == 3 for gate in layer)


def echo(layer: Layer, width: int) -> np.ndarray:
    """The round around a layer that turns it into its inverse."""
    flips = identities(width)
    flips[[gate[0] for gate in layer if len(gate) == 3]] = PAULIS[X]
    return flips


def _random_bytes(seed: int, rounds: int, width: int) -> np.ndarray:
    """A byte for each gate of a twirl, from a hash, since stored runs must find it again.

    Its two lowest bits are the Pauli, and the next two say which pulses are reversed.
    """
    stream = hashlib.shake_128(str(seed).encode()).digest(rounds * width)
    return np.frombuffer(stream, np.uint8).reshape(rounds, width)[::-1]


def anticommutes_with_z(letters: np.ndarray) -> np.ndarray:
    return (letters ^ letters >> 1) & 1


def flipped_bits(seed: int, width: int) -> np.ndarray:
    """1 for each measured bit that the twirl inverts."""
    return anticommutes_with_z(_random_bytes(seed, 1, width)[0] & 3)


def through_cz(letters: np.ndarray, layer: Sequence[Pair]) -> np.ndarray:
    """Pauli strings behind a layer, up to signs: an X or a Y puts a Z on its partner."""
    after = letters.copy()
    for qubit, partner in (np.transpose(layer), np.transpose(layer)[::-1]) if layer else ():
        after[..., qubit] ^= Z * anticommutes_with_z(letters[..., partner])
    return after


@dataclass(frozen=True, eq=False)
class Body:
    """What runs between two rounds.

    Attributes:
        layer: what `after`·`steps`·`before` is.
        before: one-qubit unitaries that are merged into the round before.
        after: the same for the round after.
        twirled: for each qubit, whether it gets a random Pauli.
    """

    steps: list[Step]
    layer: Layer
    before: np.ndarray
    after: np.ndarray
    twirled: np.ndarray

    @classmethod
    def of(cls, steps: list[Step], device: Device, untwirled: Iterable[int] = ()) -> Body:
        """The body of `steps`. On twirled qubits, two-qubit gates must be the device's own."""
        width = device.width
        before, after, twirled = identities(width), identities(width), np.ones(width, bool)
        twirled[list(untwirled)] = False
        gates = [step for step in steps if is_pair_gate(step) and twirled[step.qubits[0]]]
        if device.gates.variable:
            # Rounding makes layers equal whose angles differ in the last bits only.
            turns = ((*sorted(s.qubits), round(float(s.operation.params[0]), 10)) for s in gates)
            return cls(steps, tuple(sorted(turns)), before, after, twirled)  # type: ignore[arg-type]
        for step in gates:
            recipe = as_cx(step.name)
            assert recipe is not None
            (first, second), (control, target) = recipe.layers, step.qubits
            before[control], before[target] = first[0], first[1] @ HADAMARD
            after[control], after[target] = second[0], HADAMARD @ second[1]
        layer = tuple(sorted((min(step.qubits), max(step.qubits)) for step in gates))
        return cls(steps, layer, before, after, twirled)


class Template:
    """The instructions that all twirls of some bodies share, with a parameter for each angle."""

    def __init__(self, device: Device, bodies: Sequence[Body]) -> None:
        self.device, self.bodies = device, bodies
        self._circuits: dict[bool, QuantumCircuit] = {}
        # Each angle of a round's instructions is linear in θ, φ and λ of U(θ, φ, λ).
        samples = [device.gates.rotation(at, 0) for at in np.vstack([np.zeros(3), np.eye(3)])]
        table = np.array(
            [[a for step in steps for a in step.operation.params] for steps in samples]
        )
        self._free = np.abs(table[1:] - table[0]).max(axis=0) > 0
        self._rotation, self._offsets = samples[0], table[0, self._free]
        self._slopes = (table[1:] - table[0])[:, self._free]
        # For each round, qubit and letter: what follows the round, and what precedes it.
        self._before = np.array([body.before for body in bodies])[:, :, None] @ PAULIS
        after = np.array([identities(device.width), *(body.after for body in bodies[:-1])])
        self._after = PAULIS @ after[:, :, None]
        self._twirled = np.array([body.twirled for body in bodies])
        self._partners = np.tile(np.arange(device.width), (len(bodies), 1))
        for row, body in zip(self._partners, bodies, strict=True):
            for first, second in gates_of(body.layer):
                row[first], row[second] = second, first

    def angles(self, rounds: np.ndarray, seed: int) -> np.ndarray:
        """The values of the parameters for one twirl. The seed 0 stands for none."""
        drawn = _random_bytes(seed, *self._twirled.shape) * (self._twirled & bool(seed))
        letters = drawn & 3
        unitaries = _twirled_rounds(
            # The kernel checks no index, so a wrong shape must fail here.
            np.ascontiguousarray(rounds, complex).reshape(*letters.shape, 2, 2),
            letters,
            self._partners,
            self._before,
            self._after,
            bool(self.device.gates.variable),
        )
        table = euler_table(unitaries)
        table = np.where(drawn[..., None] & 4, [0, np.pi, np.pi] + table * [-1, 1, 1], table)
        if self.device.gates.euler == ("r",):
            # A turn of 2π reverses the π pulse, which only this set has, between the other two.
            table[..., 0] += np.where(drawn & 8, 2 * np.pi, 0)
        return (table @ self._slopes + self._offsets).ravel()

    @cached_property
    def opened(self) -> Template:
        """The template with one more round at its start."""
        return Template(self.device, (Body.of([], self.device), *self.bodies))

    def circuit(self, *, physical: bool) -> QuantumCircuit:
        if physical not in self._circuits:
            self._circuits[physical] = self.written(physical=physical)
        return self._circuits[physical]

    def written(self, *, physical: bool) -> QuantumCircuit:
        """The same, but not kept: it takes about a kilobyte for each angle."""
        return self.device.circuit(self._steps(), physical=physical)

    def _steps(self) -> Iterator[Step]:
        width, fence = self.device.width, barrier(self.device.width)
        parameters = iter(ParameterVector("angle", len(self.bodies) * width * len(self._offsets)))
        for body in self.bodies:
            for qubit in range(width):
                free = iter(self._free)
                for operation, *_ in self._rotation:
                    angles = [next(parameters) if next(free) else a for a in operation.params]
                    yield Step(operation.base_class(*angles) if angles else operation, (qubit,))
            yield from [fence, *body.steps, fence] if body.steps else [fence]


class TwirledCircuit(NamedTuple):
    """One twirl of a circuit with a round before each of its template's bodies."""

    template: Template
    rounds: np.ndarray
    seed: int

    def parametrised(self, device: Device, *, physical: bool) -> tuple[QuantumCircuit, np.ndarray]:
        return self.template.circuit(physical=physical), self.template.angles(
            self.rounds, self.seed
        )

    def opened(self) -> TwirledCircuit:
        """The same circuit by way of |+⟩, for twirls that are drawn without reversed pulses.

        The error that Paulis leave in a first round is a turn about the direction in which that
        round tips the Bloch vector. A state on the equator lies along it, and does not move.
        """
        first = HADAMARD @ identities(self.template.device.width)
        rounds = np.array([first, self.rounds[0] @ first, *self.rounds[1:]])
        return TwirledCircuit(self.template.opened, rounds, self.seed)


@compiled
def _twirled_rounds(
    rounds: np.ndarray,
    letters: np.ndarray,
    partners: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    fractional: bool,
) -> np.ndarray:
    """Each round between the Pauli that it undoes and the Pauli that it adds."""
    out, undone = np.zeros_like(rounds), np.zeros(rounds.shape[1], np.int64)
    for k in range(len(rounds)):
        for qubit, partner in enumerate(partners[k]):
            letter, other = np.int64(letters[k, qubit]), np.int64(letters[k, partner])
            if fractional:
                # Either both letters of a pair flip their bits, or neither does.
                if partner < qubit and (letter in (X, Y)) != (other in (X, Y)):
                    letter ^= X
                behind = letter
            else:
                behind = letter ^ Z if partner != qubit and other in (X, Y) else letter
            left, right = before[k, qubit, letter], after[k, qubit, undone[qubit]]
            for a, b, c, d in np.ndindex(2, 2, 2, 2):
                out[k, qubit, a, d] += left[a, b] * rounds[k, qubit, b, c] * right[c, d]
            undone[qubit] = behind
    return out


def euler_table(unitaries: np.ndarray) -> np.ndarray:
    """θ, φ and λ of many one-qubit unitaries. A Clifford gate gets multiples of π/2."""
    flat = np.ascontiguousarray(unitaries, complex).reshape(-1, 4)
    return np.asarray(_euler_angles(flat).reshape(*unitaries.shape[:-2], 3))


@compiled
def _euler_angles(entries: np.ndarray) -> np.ndarray:
    angles = np.empty((len(entries), 3))
    for k in range(len(entries)):
        a, b, c, d = entries[k]
        phase = np.sqrt(a * d - b * c)
        total, difference = np.angle(d / phase), np.angle(c / phase)
        # At θ = 0 only φ + λ matters, and at θ = π only φ − λ. Then λ is made 0.
        if abs(c) < 1e-9:
            difference = total
        if abs(d) < 1e-9:
            total = difference
        angles[k] = 2 * np.arctan2(abs(c), abs(d)), total + difference, total - difference
    return angles


def unitaries_of(angles: np.ndarray) -> np.ndarray:
    """The inverse of `euler_table`, up to phases."""
    theta, phi, lam = np.moveaxis(np.asarray(angles), -1, 0)
    cos, sin, left, right = np.cos(theta / 2), np.sin(theta / 2), np.exp(1j * phi), np.exp(1j * lam)
    return np.moveaxis(
        np.array([[cos, -right * sin], [left * sin, left * right * cos]]), (0, 1), (-2, -1)
    )


class Twirler:
    """Makes the bodies and templates of one experiment, each only once.

    Args:
        ticks: how long every layer lasts at least.
    """

    def __init__(self, device: Device, ticks: int = 0) -> None:
        self.device, self._ticks = device, ticks
        self._bodies: dict[Hashable, Body] = {}
        self._templates: dict[tuple[Body, ...], Template] = {}

    def body(
        self, key: Hashable, steps: Callable[[], list[Step]], untwirled: Iterable[int] = ()
    ) -> Body:
        if key not in self._bodies:
            self._bodies[key] = Body.of(steps(), self.device, untwirled)
        return self._bodies[key]

    def filled(self, steps: list[Step], ticks: int = 0) -> list[Step]:
        """`steps`, with the other qubits waiting for them, under an echo if the wait is long."""
        device = self.device
        if device.timing is None:
            return steps
        padded = device.timing.padded(steps, range(device.width), ticks)
        return device.timing.decoupled(padded, lambda qubit: device.gates.single(PAULIS[1], qubit))

    def layer(self, layer: Layer) -> Body:
        """The device's own entanglers on the pairs of `layer`."""
        return self.body(layer, lambda: self.filled(list(map(self._gate, layer)), self._ticks))

    def _gate(self, gate: Pair | tuple[int, int, float]) -> Step:
        if len(gate) == 2:
            return self.device.gates.entangler(gate)
        return Step(RZZGate(min(gate[2], np.pi / 2)), self.device.gates.oriented("rzz", gate[:2]))

    def circuit(self, bodies: Sequence[Body], rounds: np.ndarray, seed: int) -> TwirledCircuit:
        if (key := tuple(bodies)) not in self._templates:
            self._templates[key] = Template(self.device, key)
        return TwirledCircuit(self._templates[key], rounds, seed)

    @property
    def readout(self) -> Body:
        """The last body: nothing but the twirled measurement."""
        return self.body("readout", list)
