"""A circuit with its noise and its denoiser, applied some number of times, as local channels."""

from collections.abc import Collection, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from pec_denoiser.analysis.limits import checked_steps, require_channel, require_room
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.inputs import evolution, stray_rotations
from pec_denoiser.circuits.instructions import kind_of, unrolled
from pec_denoiser.circuits.steps import Step, is_pair_gate
from pec_denoiser.denoisers.base import Denoiser
from pec_denoiser.denoisers.provenance import check_match
from pec_denoiser.engine.dense.distance import dtype_for
from pec_denoiser.engine.dense.propagator import Propagator
from pec_denoiser.errors import InputError, warn
from pec_denoiser.noise.backend import Backend
from pec_denoiser.noise.depolarizing import depolarizing
from pec_denoiser.noise.noisy import NoisyCircuit
from pec_denoiser.operators.blocks import Block, as_errors, noisy_channels
from pec_denoiser.operators.channels import Channel, adjoint

#: Keeps a mistyped `stack` from running for days; the paper stacks 20 blocks.
MAX_STACK = 10_000
Integers = int | Sequence[int] | np.ndarray


def integers(given: Any, name: str, least: int, most: int, *, many: bool = True) -> list[int]:
    """A whole number or, if `many`, a list of them, as a list."""
    listed = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1
    values = given if many and listed else [given]
    if not len(values[:1]) or not all(
        isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most
        for value in values
    ):
        raise InputError(
            f"'{name}' is {given!r:.60}, but it must be a whole number from {least} to {most:,}"
            + (", or a list of such." if many else ".")
        )
    return [int(value) for value in values]


def stacks_of(stack: Any, *, many: bool = True) -> list[int]:
    return integers(stack, "stack", 1, MAX_STACK, many=many)


def require_denoiser(given: object) -> None:
    if not isinstance(given, Denoiser):
        kind = type(given).__name__
        raise InputError(f"The denoiser is a {kind}. Pass what `fit` or `Denoiser.load` returns.")


def shaped(values: Any, *arguments: Any) -> float | np.ndarray:
    """`values` has an axis for each argument. Drop those of the arguments that were no lists."""
    found = np.asarray(values)[tuple(slice(None) if np.ndim(a) else 0 for a in arguments)]
    return float(found) if found.ndim == 0 else found


def warn_of_unclear_input(steps: Sequence[Step]) -> None:
    """Warn where the input state cannot be told from the evolution."""
    if stray := stray_rotations(steps):
        message = (
            f"The '{stray[0].name}' that opens qubit {stray[0].qubits[0]} is taken as part of the "
            "evolution. If it prepares the input state, pass the circuit without it."
        )
        warn([message])


class Stacked(NamedTuple):
    """Pieces to apply in turn. Equal pieces are one object, and are scheduled once."""

    compiled: NoisyCircuit
    pieces: list[list[Block]]

    @property
    def blocks(self) -> list[Block]:
        return [block for piece in self.pieces for block in piece]


class CircuitChannel:
    """A circuit as a channel: ideal, with a backend's noise, or followed by its denoiser too.

    Args:
        quantity: what is to be computed. The `x` gates that open a wire are the input state, which
            runs once for ε and for expectation values, and otherwise never.
        stack: the most repeats that will be asked for.
        observed: qubits of a transpiled circuit to keep although no gate acts on them.
        way_back: whether this is the inverse circuit of an OTOC, which has no input state.
        matched: whether to check that the denoiser was fitted for this circuit.
    """

    def __init__(
        self,
        quantity: str,
        circuit: QuantumCircuit,
        backend: Any,
        denoiser: Denoiser | None,
        stack: int,
        layout: Sequence[int] | None,
        observed: Collection[int] = (),
        *,
        way_back: bool = False,
        matched: bool = True,
    ) -> None:
        self._steps = checked_steps(quantity, circuit, stack)
        self.denoiser, self._layout, self._segments = denoiser, layout, 1
        self.backend = Backend.of(depolarizing(0) if backend is None else backend)
        if denoiser is not None:
            require_denoiser(denoiser)
            if backend is None:
                raise InputError(
                    "A denoiser undoes noise. Pass the backend that it was fitted for."
                )
            require_channel(denoiser.method, [quantity], stack)
            self._layout = layout or denoiser.fitted_for.layout_for(circuit, self.backend.name)
            self._segments = denoiser.segments_for(sum(map(is_pair_gate, self._steps)))
        self.body = circuit if way_back else evolution(circuit)
        self._first = circuit if quantity in ("epsilon", "observables") else self.body
        if self._first is not circuit:
            warn_of_unclear_input(self._steps)
        self._observed = observed
        self.once = self._compiled(self._first, 1)
        require_room(quantity, self.width)
        self._fitted = self.denoiser.fitted_for if self.denoiser and matched else None
        warn(check_match(self._fitted, self.once) if self._fitted else ())

    @property
    def width(self) -> int:
        return self.once.width

    def _compiled(self, circuit: QuantumCircuit, count: int) -> NoisyCircuit:
        return self.backend.compile(
            circuit,
            layout=self._layout,
            segments=self._segments * count if self.denoiser else 1,
            observed=self._observed,
            fewest_gates=self.denoiser is None or self.denoiser.fitted_for.fewest_gates,
        )

    def denoiser_channels(self, compiled: NoisyCircuit) -> list[list[Channel]]:
        """The channels of each of the denoiser's brickwalls."""
        walls = self.denoiser.walls if self.denoiser else []
        return [wall.channels(compiled.noise) for wall in walls]

    def _piece(self, compiled: NoisyCircuit) -> list[Block]:
        walls = self.denoiser_channels(compiled)
        blocks = compiled.noise.blocks(compiled.opening)
        for index, segment in enumerate(compiled.segment_blocks):
            blocks += segment
            blocks += as_errors(walls[index % len(walls)]) if walls else []
        return blocks

    @cached_property
    def _first_piece(self) -> list[Block]:
        return self._piece(self.once)

    @cached_property
    def _later_piece(self) -> list[Block]:
        same = len(self._steps) == len(read_steps(self.body)) or self._first is self.body
        return self._first_piece if same else self._piece(self._compiled(self.body, 1))

    def stacked(self, count: int) -> Stacked:
        """The circuit applied `count` times, each time followed by the denoiser."""
        if count == 1:
            return Stacked(self.once, [self._first_piece])
        if self._first is not self.body:
            warn_of_unclear_input(self._steps)
        if self.backend.target is None:
            return Stacked(self.once, [self._first_piece, *[self._later_piece] * (count - 1)])
        # On a device, routing and idle time depend on the whole circuit.
        repeated = self._first.copy_empty_like()
        for operation, qubits in [*unrolled(self._first), *list(unrolled(self.body)) * (count - 1)]:
            if kind_of(operation) != "measure":
                repeated.append(operation, qubits, repeated.clbits[: operation.num_clbits])
        compiled = self._compiled(repeated, count)
        if self._fitted is not None:
            check_match(self._fitted, compiled)
        return Stacked(compiled, [self._piece(compiled)])


class EvolvedZ:
    """The Pauli vector of C(Z) for ever longer stacks C. Each goes on from the one before."""

    def __init__(self, width: int, *, backwards: bool = False) -> None:
        self._width, self._backwards = width, backwards
        self._vector = np.zeros(4**width, dtype_for(width))
        self._propagators: dict[int, tuple[list[Block], Propagator]] = {}
        self._applied: list[list[Block]] = []

    def through(self, pieces: list[list[Block]], qubit: int) -> np.ndarray:
        """The image of Z on `qubit`, valid until the next call, which must name the same qubit."""
        pieces = pieces[::-1] if self._backwards else pieces
        done = len(self._applied)
        if not done or list(map(id, pieces[:done])) != list(map(id, self._applied)):
            self._vector.fill(0)
            self._vector[3 * 4**qubit], done = 1, 0
        for piece in pieces[done:]:
            if id(piece) not in self._propagators:
                channels = noisy_channels(piece)
                channels = adjoint(channels) if self._backwards else channels
                propagator = Propagator(channels, self._width, self._vector.dtype)
                self._propagators[id(piece)] = piece, propagator
            self._vector = self._propagators[id(piece)][1].apply(self._vector, overwrite=True)
        self._applied = pieces
        return self._vector
