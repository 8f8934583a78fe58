"""The literal route: Aer runs each circuit as it is, dynamic or not."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import IGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.circuits.gates import unitary_gate
from pec_denoiser.circuits.steps import RESETS
from pec_denoiser.errors import InputError
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.noise.aer import FAULTY_RESET, AerNoise

#: Wider state vectors take Aer longer than matrix product states do.
_STATEVECTOR_QUBITS = 18
#: How many Qiskit circuits are held in memory.
_AT_ONCE = 500


def literal_counts(
    workload: Workload, noise: AerNoise, streams: dict[int, np.random.Generator]
) -> Iterator[tuple[int, Histogram]]:
    """The counts of the circuits that have a random stream, with their indices."""
    options, todo = dict(noise.simulator_options), list(streams)
    if (
        options.get("method", "automatic") == "automatic"
        and noise.device.width > _STATEVECTOR_QUBITS
    ):
        options["method"] = "matrix_product_state"
    common = noise.full_model, options
    for start in range(0, len(todo), _AT_ONCE):
        some = todo[start : start + _AT_ONCE]
        jobs = [
            (workload.qiskit(k, physical=False), *common, workload.shots[k], streams[k])
            for k in some
        ]
        yield from zip(some, run_tasks(_run_literal, jobs, "Running circuits"), strict=True)


def _run_literal(
    job: tuple[QuantumCircuit, NoiseModel, dict, int, np.random.Generator],
) -> Histogram:
    circuit, noise, options, shots, rng = job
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
