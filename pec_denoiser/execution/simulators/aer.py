"""The literal route: Aer runs each circuit as it is, dynamic or not.

It shares no code with the fits, so it checks them. It also takes what the fast simulators cannot.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import IGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from pec_denoiser._util.progress import tracked
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.circuits.binding import bound
from pec_denoiser.circuits.concrete import ConcreteCircuit, Workload
from pec_denoiser.circuits.gates import unitary_gate
from pec_denoiser.circuits.steps import RESETS, Step, is_pair_gate
from pec_denoiser.circuits.twirls import TwirledCircuit
from pec_denoiser.engine.tensor.order import crossings
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.noise.aer import FAULTY_RESET, AerNoise

#: Up to this width a gate on a state vector costs Aer less than any on a matrix product state.
_NARROW = 10
#: A wider state vector takes over 256 MiB, and minutes for each noisy shot.
_WIDEST_VECTOR = 24
#: Aer's seconds for a run, and for a noisy two-qubit gate in one shot: a + b·2^n on a state vector,
#: and a + b·χ² on a matrix product state. Fitted to kicked Ising chains of 4 to 30 qubits.
_RUN_SECONDS, _VECTOR_SECONDS, _CHAIN_SECONDS = 1e-2, (1.4e-5, 2.5e-8), (7e-5, 1e-6)
#: These gates at most double a bond of a pure state. Any other may multiply it by four.
_DOUBLING = ("cx", "cy", "cz", "ch", "cp", "crx", "cry", "crz", "ecr", "rxx", "ryy", "rzz", "rzx")
#: How many Qiskit circuits are held in memory.
_AT_ONCE = 500

#: A circuit with its noise, the simulator's options, its shots and its random stream.
_AerTask = tuple[QuantumCircuit, NoiseModel, dict[str, Any], int, np.random.Generator]


def pair_gates(circuit: ConcreteCircuit | TwirledCircuit) -> list[Step]:
    if isinstance(circuit, TwirledCircuit):
        return [s for body in circuit.template.bodies for s in body.steps if is_pair_gate(s)]
    return list(filter(is_pair_gate, circuit.steps))


def _shot_seconds(gates: Sequence[Step], width: int) -> tuple[float, float]:
    """The cost of one shot on a state vector, and at most on a matrix product state."""
    pairs = np.array([gate.qubits for gate in gates], int).reshape(-1, 2)
    doublings = np.array([1 if gate.name in _DOUBLING else 2 for gate in gates])
    nearer_end = np.minimum(np.arange(1, width), np.arange(width - 1, 0, -1))
    bonds = 2.0 ** np.minimum(crossings(pairs, width, doublings), nearer_end).clip(0, 100)
    chain = float(crossings(pairs, width) @ (_CHAIN_SECONDS[0] + _CHAIN_SECONDS[1] * bonds**2))
    if width > _WIDEST_VECTOR:
        return math.inf, chain
    return (len(gates) + 1) * (_VECTOR_SECONDS[0] + _VECTOR_SECONDS[1] * 2**width), chain


def literal_seconds(gates: Sequence[Step], width: int, shots: float) -> float:
    """About how long Aer takes for a circuit with these two-qubit gates, rerun for each shot."""
    return _RUN_SECONDS + shots * min(_shot_seconds(gates, width))


def least_seconds(gates: Sequence[Step], width: int) -> float:
    """A shot's least cost. A matrix product state may stay far smaller than its gates allow."""
    vector, chain = _shot_seconds(gates, width)
    return vector if vector <= chain else len(gates) * _CHAIN_SECONDS[0]


def literal_counts(
    workload: Workload, noise: AerNoise, streams: dict[int, np.random.Generator]
) -> Iterator[tuple[int, Histogram]]:
    """The counts of the circuits that have a random stream, with their indices."""
    device, todo = workload.device, list(streams)

    def task(index: int) -> _AerTask:
        circuit, options = workload.circuit(index), dict(noise.simulator_options)
        if options.get("method", "automatic") == "automatic" and device.width > _NARROW:
            vector, chain = _shot_seconds(pair_gates(circuit), device.width)
            options |= {"method": "matrix_product_state"} if chain < vector else {}
        written = bound(*circuit.parametrised(device, physical=False))
        return written, noise.full_model, options, workload.shots[index], streams[index]

    starts = range(0, len(todo), _AT_ONCE)
    for start in tracked(starts, "Running batches", len(starts)) if len(starts) > 1 else starts:
        some = todo[start : start + _AT_ONCE]
        found = run_tasks(_run_literal, list(map(task, some)), "Running circuits")
        yield from zip(some, found, strict=True)


def _run_literal(task: _AerTask) -> Histogram:
    circuit, noise, options, shots, rng = task
    # Aer seeds shot k with seed + k, and circuits of one run 2113 apart. Each circuit therefore
    # gets its own run and a seed from a range so large that no two streams meet. Shot branching
    # stays off: it draws a readout error once for a whole branch.
    seed = int(rng.integers(2**62))
    result = run_aer(circuit, noise, options, shots=shots, seed_simulator=seed)
    return Histogram.from_counts(result.get_counts(), circuit.num_qubits)


def run_aer(circuit: QuantumCircuit, noise: NoiseModel, options: dict[str, Any], **run: int) -> Any:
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
