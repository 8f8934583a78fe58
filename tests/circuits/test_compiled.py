import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeManilaV2, FakeSherbrooke

from pec_denoiser import InputError, depolarizing, trotter_circuit
from pec_denoiser.circuits.observables import observables_on
from pec_denoiser.circuits.steps import to_circuit
from pec_denoiser.denoisers.walls.brickwall import PARAMETERS, Ansatz, Builder
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.blocks import ideal_channels
from tests.support import ideal_values, operator, random_circuit, with_random_input

LABELS = ["Z0", "X1 Y3", "Z2 Z3"]


@pytest.fixture(scope="module")
def fez():
    return Backend(FakeFez())


def compiled_values(compiled, circuit):
    observables = observables_on(circuit, [operator(label, 4) for label in LABELS])
    letters = np.concatenate([compiled.locate(found).letters for _, found in observables])
    return pauli_means(ideal_channels(compiled.blocks()), compiled.input_state, letters)


@pytest.mark.parametrize("device", [FakeManilaV2, FakeSherbrooke])
@pytest.mark.parametrize("segments", [1, 2])
def test_observables_follow_routing_and_circuits_are_isa(device, segments):
    backend, circuit = Backend(device()), random_circuit(4, 8, np.random.default_rng(0))
    compiled = backend.compile(circuit, segments=segments)
    assert compiled_values(compiled, circuit) == pytest.approx(
        ideal_values(circuit, LABELS), abs=1e-7
    )
    steps = [*compiled.opening, *(s for segment in compiled.segments for s in segment.steps)]
    physical = to_circuit(steps, compiled.device.qubits, compiled.device.size, measure=True)
    for item in physical.data:
        where = tuple(physical.find_bit(qubit).index for qubit in item.qubits)
        assert backend.target.instruction_supported(item.name, where)
    again = backend.compile(circuit, segments=segments, layout=compiled.layout)
    assert [s.fingerprint for s in again.segments] == [s.fingerprint for s in compiled.segments]


def test_a_transpiled_circuit_is_left_alone(fez):
    circuit = random_circuit(4, 5, np.random.default_rng(1))
    transpiled = transpile(circuit, fez.source, seed_transpiler=1, optimization_level=2)
    compiled = fez.compile(transpiled)
    assert compiled_values(compiled, transpiled) == pytest.approx(
        ideal_values(circuit, LABELS), abs=1e-6
    )
    names = [step.name for step in (*compiled.opening, *compiled.segments[0].steps)]
    assert {name: names.count(name) for name in transpiled.count_ops()} == transpiled.count_ops()
    assert "delay" in names


def test_chosen_qubits_are_better_than_most(fez):
    qubits = fez.compile(trotter_circuit(6, 1.0, 2, periodic=False)).device.qubits
    errors = [fez.coupler_errors[frozenset(qubits[k : k + 2])] for k in range(5)]
    assert np.mean(errors) < np.median(list(fez.coupler_errors.values()))


def test_dead_couplers_are_refused(fez):
    dead = next(pair for pair, found in fez.target["cz"].items() if found.error == 1)
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    with pytest.raises(InputError, match="working couplers"):
        fez.compile(circuit, layout=dead)
    forced = transpile(circuit, fez.source, initial_layout=list(dead), optimization_level=0)
    with pytest.raises(InputError, match="dead coupler"):
        fez.compile(forced)


def test_every_qubit_is_busy_from_its_first_gate_to_the_end(fez):
    compiled = fez.compile(trotter_circuit(5, 1.0, 2, periodic=False))
    timing, clocks = compiled.device.timing, dict.fromkeys(range(5), 0)
    for step in reversed(compiled.segments[0].steps):
        assert np.ptp([clocks[qubit] for qubit in step.qubits]) < timing.shortest
        clocks.update({qubit: clocks[qubit] + timing.duration(step) for qubit in step.qubits})


def test_fingerprint_ignores_the_input_state_only():
    def fingerprint(circuit):
        return Backend(depolarizing(0.01)).compile(circuit).segments[0].fingerprint

    plain = trotter_circuit(4, 1.0, 2)
    assert fingerprint(plain) == fingerprint(with_random_input(plain, np.random.default_rng(0)))
    assert fingerprint(plain) != fingerprint(trotter_circuit(4, 1.001, 2))


@pytest.mark.parametrize("model", ["heisenberg", "ising", "kicked-ising"])
def test_a_repeated_block_is_cut_at_its_seams(model):
    backend = Backend(depolarizing(0.01))
    block = backend.compile(trotter_circuit(4, 1.0, 2, model=model))
    stacked = trotter_circuit(4, 1.0, 2, model=model, state="neel", repeat=3)
    prints = [s.fingerprint for s in backend.compile(stacked, segments=3).segments]
    assert prints == [block.segments[0].fingerprint] * 3


def test_a_real_device_gets_its_mid_circuit_instructions():
    """Aer cannot run them, so the snapshot of the same device gets the plain ones."""
    for remote, measure, reset in ((True, "measure_2", "reset_2"), (False, "measure", "reset")):
        backend = Backend(FakeBoston())
        backend.remote = remote
        device = backend.compile(trotter_circuit(2, 1.0, 1)).device
        for ansatz, name in ((Ansatz(), measure), (Ansatz(measuring=False), reset)):
            steps = Builder(device, ansatz).sections(np.zeros(PARAMETERS), (0, 1), 1)
            assert [step.name for step in steps].count(name) == 2
        if remote:
            listed = backend.target["measure_2"][device.qubits[:1]].error
            assert backend.noise(device).confusion(0, measure)[0, 1] == listed > 0
