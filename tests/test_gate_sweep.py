"""Every gate means the same on every backend and by both routes as it does in quantum_info."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, ControlModifier, InverseModifier, library
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Operator,
    SparsePauliOp,
    Statevector,
    random_clifford,
    state_fidelity,
)
from qiskit.synthesis import LieTrotter
from qiskit_aer import AerSimulator
from qiskit_aer.library import SaveDensityMatrix
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

from pec_denoiser import depolarizing, mitigate
from pec_denoiser.circuits.flatten import read_steps
from pec_denoiser.circuits.steps import to_circuit
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.execution.simulators.aer import run_aer
from pec_denoiser.noise.backend import Backend
from tests.library_cases import CLASSES, QASM_GATES, RESETTING, library_case, qasm_case
from tests.support import tails_of, with_random_input

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:qiskit")
WIDTH = 5
#: So little noise that thousands of gates leave the state as it is, within the tolerance.
FAINT = 1e-9


def faint(*basis):
    model = NoiseModel(basis_gates=list(basis))
    model.add_all_qubit_quantum_error(depolarizing_error(FAINT, 2), basis[0])
    return model


def device(*basis, one_way=False):
    """A device without noise, on a line with one direction or with all pairs coupled."""
    line = [[k + 1, k] for k in range(WIDTH - 1)] if one_way else None
    return GenericBackendV2(WIDTH, list(basis), coupling_map=line, noise_info=False, seed=0)


BACKENDS = {
    "depolarizing": lambda: depolarizing(FAINT),
    "aer": AerSimulator,
    "aer with noise": lambda: AerSimulator(noise_model=faint("cx", "rz", "sx")),
    "aer density matrix": lambda: AerSimulator(
        method="density_matrix", noise_model=faint("cy", "u")
    ),
    "aer mps": lambda: AerSimulator(method="matrix_product_state"),
    "cx": lambda: device("cx", "rz", "sx", "x"),
    "cz": lambda: device("cz", "rz", "sx", "x"),
    "ecr": lambda: device("ecr", "rz", "sx", "x", one_way=True),
    "rzz": lambda: device("cz", "rzz", "rz", "rx", "sx", "x"),
    "rxx": lambda: device("rxx", "rz", "r"),
    "iswap": lambda: device("iswap", "u"),
}


@cache
def backend_of(kind):
    return Backend(BACKENDS[kind]())


def case(name):
    """The circuit to compile, and the one to compare with."""
    return qasm_case(name) if name in QASM_GATES else (library_case(name),) * 2


def as_read(circuit):
    width = circuit.num_qubits
    return to_circuit(read_steps(circuit), range(width), width, measure=False)


def assert_runs_as(circuit, state, backend):
    """Both routes give the exact chances of `state`, in a basis with all of X, Y and Z."""
    compiled = backend.compile(circuit)
    program, width, ends = DenoisedCircuit(compiled), compiled.width, compiled.ends
    basis, turns = np.arange(width) % 3 + 1, QuantumCircuit(width)
    for qubit, end in enumerate(ends):
        [turns.h, turns.sx, turns.id][basis[end] - 1](qubit)
    expected = state.evolve(turns).probabilities(np.argsort(ends).tolist())

    fast = tails_of(program).probabilities(program.concrete(None, basis))
    assert fast == pytest.approx(expected, abs=1e-5)
    literal = to_circuit(program.concrete(None, basis).steps, range(width), width, measure=False)
    literal.append(SaveDensityMatrix(width), literal.qubits)
    found = compiled.noise
    result = run_aer(literal, found.full_model, found.simulator_options, shots=1, seed_simulator=1)
    assert result.data()["density_matrix"].probabilities() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", [*CLASSES, *QASM_GATES])
def test_each_gate_is_read_as_it_acts(name):
    ours, theirs = case(name)
    if name not in RESETTING:
        ours, theirs = (with_random_input(c, np.random.default_rng(0)) for c in (ours, theirs))
    assert state_fidelity(Statevector(as_read(ours)), Statevector(theirs)) > 1 - 1e-9


@cache
def all_gates():
    """Every case in one circuit, on random qubits. Random rotations keep faults from cancelling."""
    rng = np.random.default_rng(1)
    circuit, state = QuantumCircuit(WIDTH), Statevector.from_int(0, 2**WIDTH)
    for name in sorted([*CLASSES, *QASM_GATES], key=lambda name: (name != "Initialize", name)):
        ours, theirs = case(name)
        where = (np.arange(ours.num_qubits) + rng.integers(WIDTH - ours.num_qubits + 1)).tolist()
        where = where[:: rng.choice([1, -1])]
        if name == "Reset":
            ours = theirs = QuantumCircuit(1)  # It would leave a mixed state; Initialize has some.
        turn = with_random_input(QuantumCircuit(ours.num_qubits), rng)
        circuit.compose(ours.compose(turn), where, inplace=True)
        state = state.evolve(theirs.compose(turn), where)
    return circuit, state


@pytest.mark.parametrize("kind", BACKENDS)
def test_all_gates_on_each_backend_by_both_routes(kind):
    assert_runs_as(*all_gates(), backend_of(kind))


@given(st.integers(1, 4), st.integers(1, 5), st.integers(0, 2**31), st.sampled_from([*BACKENDS]))
def test_random_circuits(width, depth, seed, kind):
    circuit = random_circuit(width, depth, max_operands=min(width, 3), seed=seed)
    circuit = with_random_input(circuit, np.random.default_rng(seed))
    assert_runs_as(circuit, Statevector(circuit), backend_of(kind))


def pair():
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    circuit.cx(0, 1)
    return circuit


def assert_gives(circuit, observable, backend, value, **options):
    result = mitigate(circuit, observable, backend, shots=20_000, seed=1, **options)
    assert result.stds[0] < 0.02
    assert abs(result.values[0] - value) < 4 * result.stds[0] + result.biases[0] + 1e-9


@pytest.mark.parametrize("route", ["fast", "literal"])
def test_an_ecr_is_not_simulated_as_its_transpose(route):
    circuit = transpile(pair(), FakeSherbrooke(), seed_transpiler=1)
    assert "ecr" in circuit.count_ops()
    observable = SparsePauliOp("ZZ").apply_layout(circuit.layout)
    assert_gives(circuit, observable, depolarizing(0.01), 1, route=route)


def test_a_read_only_matrix_in_the_noise_model_is_simulated_as_it_is_fitted():
    model, error = NoiseModel(basis_gates=["cx", "u"]), library.DCXGate()
    model.add_all_qubit_quantum_error(coherent_unitary_error(error.to_matrix()), "cx")
    circuit = with_random_input(pair(), np.random.default_rng(0))
    assert_runs_as(circuit, Statevector(circuit).evolve(error), Backend(model))


def evolution():
    terms = SparsePauliOp(["ZZ", "IX", "XI"])
    return library.PauliEvolutionGate(terms, 1.0, synthesis=LieTrotter(reps=2))


@pytest.mark.parametrize("width", [2, 3])
def test_an_evolution_gate_is_the_product_formula_asked_for(width):
    circuit = QuantumCircuit(width)
    terms = SparsePauliOp(["ZZ", "IX", "XI"]).apply_layout([0, 1], width)
    circuit.append(library.PauliEvolutionGate(terms, 1, synthesis=LieTrotter(reps=2)), range(width))
    assert_gives(circuit, "Y0", depolarizing(0.01), -0.7003)


def test_a_wrapped_evolution_gate_is_the_same_product_formula():
    formula, holder = QuantumCircuit(2), QuantumCircuit(2)
    for _ in range(2):
        formula.rzz(1, 0, 1)
        formula.rx(1, [0, 1])
    holder.append(evolution(), [0, 1])
    for wrapped, meant in (
        (holder.to_gate(), formula),
        (holder.to_instruction(), formula),
        (AnnotatedOperation(evolution(), InverseModifier()), formula.inverse()),
        (AnnotatedOperation(evolution(), ControlModifier(1)), formula.to_gate().control()),
        (evolution().control(), formula.to_gate().control()),
    ):
        circuit = QuantumCircuit(wrapped.num_qubits)
        circuit.append(wrapped, circuit.qubits)
        assert Operator(as_read(circuit)).equiv(meant, atol=1e-7)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_a_clifford_object_is_a_gate(width):
    circuit, clifford = QuantumCircuit(width), random_clifford(width, seed=1)
    circuit.append(clifford, circuit.qubits)
    assert Operator(as_read(circuit)).equiv(clifford)


@pytest.mark.parametrize("name", ["reset", "delay", "barrier", "measure", "save_me", "cz", "box"])
def test_a_users_gate_keeps_its_meaning_under_any_name(name):
    inner = pair()
    inner.name = name
    for wrapped in (inner.to_gate(), inner.to_instruction()):
        circuit = QuantumCircuit(2)
        circuit.append(wrapped, [0, 1])
        assert Operator(as_read(circuit)).equiv(inner)


@pytest.mark.parametrize("kind", ["depolarizing", "cz"])
def test_a_delay_with_a_stretch_changes_nothing(kind):
    circuit = pair()
    circuit.delay(circuit.add_stretch("slack"), 0)
    assert_gives(circuit, "Z0", BACKENDS[kind](), np.cos(0.8))
