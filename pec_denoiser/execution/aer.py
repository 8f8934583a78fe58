"""Two routes to the counts of an experiment on a simulator, which agree in distribution.

The literal route hands Aer each dynamic circuit. The fast one simulates the part that all
circuits share once, applies each tail as an exact channel, and draws the shots from the result.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import IGate
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveDensityMatrix
from qiskit_aer.noise import NoiseModel

from pec_denoiser.engine import Propagator, evolve, require_memory
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.model.blocks import noisy_channels
from pec_denoiser.model.compiled import Compiled
from pec_denoiser.model.gates import unitary_gate
from pec_denoiser.model.noise import FAULTY_RESET
from pec_denoiser.model.paulis import product_vector
from pec_denoiser.model.steps import RESETS, to_circuit
from pec_denoiser.sampling.experiment import Experiment, Group
from pec_denoiser.sampling.program import Program
from pec_denoiser.tasks import run_tasks

#: The widest circuit that the fast route takes by default.
FAST_QUBITS = 12
#: Beyond this width the shared part is simulated by our engine, as Aer would take many seconds.
_AER_QUBITS = 8
_STATEVECTOR_QUBITS = 18
_TO_PAULIS = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]])


def run_on_aer(
    program: Program,
    experiment: Experiment,
    seed: int,
    *,
    route: str = "auto",
    indices: Sequence[int] | None = None,
) -> Iterator[tuple[int, Histogram]]:
    """Yield the index and the counts of each setting, or of those in `indices`.

    A setting's counts depend on `seed` and its index alone, so a resumed run repeats exactly.
    """
    todo = list(range(len(experiment.settings)) if indices is None else indices)
    if not todo:
        return
    if route == "fast" and experiment.twirled:
        raise InputError('Twirled circuits share no part, so there is no fast route. Use "auto".')
    narrow = program.compiled.width <= FAST_QUBITS
    if route == "fast" or (route == "auto" and narrow and not experiment.twirled):
        state = shared_state(program.compiled)
        size = max(1, min(256, 4**13 // len(state) // 4))
        chosen = [(index, experiment.settings[index]) for index in todo]
        tails = [(experiment.group_of(s), index, s.pattern, s.shots) for index, s in chosen]
        batches = [
            _Batch(program, state, tails[k : k + size], seed) for k in range(0, len(tails), size)
        ]
        for found in run_tasks(_sample_tails, batches, "Running circuits"):
            yield from found
    else:
        device = program.compiled.device
        options = dict(device.simulator_options)
        if options.get("method", "automatic") == "automatic" and device.width > _STATEVECTOR_QUBITS:
            options["method"] = "matrix_product_state"
        for start in range(0, len(todo), 500):
            some = todo[start : start + 500]
            jobs = [
                _Literal(
                    program.circuit(experiment, experiment.settings[index], physical=False),
                    device.noise.simulated,
                    options,
                    experiment.settings[index].shots,
                    _stream(seed, index),
                )
                for index in some
            ]
            yield from zip(some, run_tasks(_run_literal, jobs, "Running circuits"), strict=True)


def _stream(seed: int, index: int) -> np.random.Generator:
    return np.random.default_rng([seed, 2, index])


@dataclass(frozen=True, eq=False)
class _Literal:
    circuit: QuantumCircuit
    noise: NoiseModel
    options: dict[str, Any]
    shots: int
    rng: np.random.Generator


def _run_literal(job: _Literal) -> Histogram:
    # Aer seeds shot k with seed + k, and circuits of one run 2113 apart. Each circuit therefore
    # gets its own run and a seed from a range so large that no two streams meet. Shot branching
    # stays off: it draws a readout error once for a whole branch.
    seed = int(job.rng.integers(2**62))
    result = _simulate(job.circuit, job.noise, job.options, shots=job.shots, seed_simulator=seed)
    return Histogram.from_counts(result.get_counts(), job.circuit.num_qubits)


def _simulate(
    circuit: QuantumCircuit, noise: NoiseModel, options: dict[str, Any], **run: int
) -> Any:
    simulator = AerSimulator(**options)
    known = set(simulator.configuration().basis_gates) - {"unitary"}
    circuit = _runnable(circuit, known, FAULTY_RESET in noise.noise_instructions)
    result = simulator.run(circuit, noise_model=noise, **run).result()
    if not result.success:
        raise InputError(
            f"Aer could not simulate the circuit: {result.status.strip()} Choose another method on "
            'the AerSimulator, such as "matrix_product_state" for a wide circuit.'
        )
    return result


def _runnable(circuit: QuantumCircuit, known: set[str], faulty_resets: bool) -> QuantumCircuit:
    """A copy in which every gate that is not `known` to Aer is a fresh unitary."""
    copy = circuit.copy_empty_like()
    for item in circuit.data:
        operation = item.operation
        if isinstance(operation, Gate) and item.name not in known:
            # Aer finds an error by the label first, so the gate keeps its noise.
            operation = unitary_gate(operation.to_matrix(), operation.label or item.name)
        elif item.name in RESETS and faulty_resets:
            # An error would act after the reset, too late to depend on the state before it.
            operation = IGate(label=FAULTY_RESET)
        elif item.is_control_flow():
            bodies = [_runnable(body, known, faulty_resets) for body in operation.blocks]
            operation = operation.replace_blocks(bodies)
        copy._append(operation, item.qubits, item.clbits)
    return copy


def shared_state(compiled: Compiled) -> np.ndarray:
    """The noisy state at the end of the first segment, as the mean of every Pauli string."""
    width, noise = compiled.width, compiled.device.noise
    require_memory(40 * 4**width, f'The fast route on {width} qubits (route="literal" needs less)')
    if width > _AER_QUBITS:
        start = product_vector(list(compiled.input_state))
        return Propagator(noisy_channels(compiled.blocks(0)), width).apply(start, overwrite=True)
    steps = [*compiled.opening, *compiled.segments[0].steps]
    circuit = to_circuit(steps, range(width), width, measure=False)
    circuit.append(SaveDensityMatrix(width), circuit.qubits)
    result = _simulate(circuit, noise.simulated, {"method": "density_matrix"}, shots=1)
    state = np.asarray(result.data()["density_matrix"]).reshape((2,) * 2 * width)
    state = state.transpose(np.arange(2 * width).reshape(2, -1).T.ravel())
    for _ in range(width):
        state = _TO_PAULIS @ state.reshape(-1, 4).T
    return np.ascontiguousarray(state.real).ravel()


class Tails:
    """Exact outcome probabilities of a program's circuits, from the state that they share."""

    def __init__(self, program: Program, state: np.ndarray) -> None:
        compiled = program.compiled
        self._program = program
        self._later = [
            Propagator(noisy_channels(segment.blocks), compiled.width)
            for segment in compiled.segments[1:]
        ]
        self._state = state
        # The last state after each stage: neighbouring patterns differ late, if at all.
        self._trail: list[tuple[bytes | None, np.ndarray]] = []

    def probabilities(self, branches: np.ndarray | None, basis: np.ndarray) -> np.ndarray:
        program, width = self._program, self._program.compiled.width
        count = len(program.compiled.segments)
        patterns = [None] * count if branches is None else program.per_stage(branches)
        state = self._state
        for index, pattern in enumerate(patterns):
            key = None if pattern is None else pattern.tobytes()
            if index >= len(self._trail) or self._trail[index][0] != key:
                if pattern is not None:
                    state = evolve(state, program.stages[index].channels(pattern.tolist()), width)
                if index < len(self._later):
                    state = self._later[index].apply(state)
                self._trail[index:] = [(key, state)]
            state = self._trail[index][1]
        for qubit in reversed(range(width)):
            one = program.compiled.readout.bit_one[qubit, basis[qubit]]
            state = np.array([np.eye(4)[0] - one, one]) @ state.reshape(-1, 4, 4**qubit)
        chances = np.where(state.ravel() < 1e-14, 0.0, state.ravel())
        return chances / chances.sum()


@dataclass(frozen=True, eq=False)
class _Batch:
    program: Program
    state: np.ndarray
    tails: list[tuple[Group, int, str, int]]
    seed: int


def _sample_tails(batch: _Batch) -> list[tuple[int, Histogram]]:
    tails, found = Tails(batch.program, batch.state), []
    places = np.arange(batch.program.compiled.width)
    for group, index, pattern, shots in batch.tails:
        chances = tails.probabilities(group.branches(pattern), group.basis)
        counts = _stream(batch.seed, index).multinomial(shots, chances)
        seen = np.flatnonzero(counts)
        found.append(
            (index, Histogram((seen[:, None] >> places & 1).astype(np.uint8), counts[seen]))
        )
    return found
