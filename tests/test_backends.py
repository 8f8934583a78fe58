"""Every kind of backend gives the right value, or a refusal with the true cause."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import rustworkx as rx
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Measure, Parameter, library
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator, QasmSimulator, StatevectorSimulator, UnitarySimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime import IBMBackend, fake_provider

from pec_denoiser import InputError, mitigate, trotter_circuit
from pec_denoiser.circuits.entanglers import STANDARD, as_cx
from pec_denoiser.circuits.steps import Step, to_circuit
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.engine.dense.propagator import evolve
from pec_denoiser.execution.simulators.dense import shared_state
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.blocks import expected_errors, noisy_channels
from pec_denoiser.operators.paulis import product_vector

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
LABELS, IDEAL = ["Z1", "X0 X1"], np.array([math.cos(0.8), math.sin(0.8)])
LINE = [[1, 0], [1, 2], [2, 3]]


def pair(width=2):
    circuit = QuantumCircuit(width)
    circuit.ry(0.8, 0)
    circuit.cx(0, 1)
    return circuit


def noisy(p=0.2):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(p, 2), "cx")
    return model


def assert_right(backend, circuit=None, *, damping=None, shots=40_000, **options):
    result = mitigate(circuit or pair(), LABELS, backend, shots=shots, seed=1, **options)
    assert (result.stds < 4 / math.sqrt(shots)).all()
    assert (np.abs(result.values - IDEAL) < 4 * result.stds).all()
    if damping is not None:
        assert (np.abs(result.raw_values - damping * IDEAL) < 4 * result.raw_stds).all()


@pytest.mark.parametrize("method", AerSimulator().available_methods())
def test_each_method_of_aer_uses_the_users_noise(method):
    backend = AerSimulator(method=method, noise_model=noisy())
    assert_right(backend, damping=0.8, shots=16_000, route="literal")


@pytest.mark.parametrize("kind", [AerSimulator, QasmSimulator])
@pytest.mark.parametrize("couplers", [None, LINE])
def test_noisy_simulators_with_and_without_a_coupling_map(kind, couplers):
    assert_right(kind(noise_model=noisy(), coupling_map=couplers), damping=0.8)


@pytest.mark.parametrize(
    "make",
    [
        *(AerSimulator, QasmSimulator, StatevectorSimulator, UnitarySimulator, BasicSimulator),
        lambda: AerSimulator(coupling_map=LINE),
        lambda: GenericBackendV2(3, noise_info=False),
    ],
)
@pytest.mark.parametrize("route", ["fast", "literal"])
def test_simulators_without_noise(make, route):
    assert not Backend(make()).remote
    assert_right(make(), damping=1, route=route)


def test_a_simulators_coupling_map_is_obeyed_and_its_swaps_are_noisy():
    model = NoiseModel(basis_gates=["cx", "swap", "u"])
    for edge in LINE:
        model.add_quantum_error(depolarizing_error(0.016, 2), "cx", edge)
    circuit = pair(3)
    circuit.cx(1, 2)
    circuit.cx(2, 0)
    compiled = Backend(AerSimulator(noise_model=model, coupling_map=LINE)).compile(circuit)
    gates = [step for step in compiled.segments[0].steps if len(step.qubits) == 2]
    assert [step.name for step in gates] == ["cx"] * 6
    assert all([compiled.device.qubits[q] for q in step.qubits] in LINE for step in gates)
    assert expected_errors(compiled.blocks()) == pytest.approx(6 * 0.015, rel=0.05)


def test_a_circuit_transpiled_for_a_simulator_with_a_coupling_map():
    backend, circuit = AerSimulator(noise_model=noisy(0.02), coupling_map=LINE), pair(3)
    circuit.ccx(0, 1, 2)
    circuit.unitary(library.CYGate().to_matrix(), [2, 0])
    observable, transpiled = SparsePauliOp("ZII"), transpile(circuit, backend, seed_transpiler=1)
    result = mitigate(transpiled, observable.apply_layout(transpiled.layout), backend, seed=1)
    assert abs(result.values[0] - IDEAL[0]) < 4 * result.stds[0] < 0.02


def test_a_circuit_wider_than_the_device_of_its_noise_model():
    circuit = pair(6)
    circuit.cx(4, 5)
    circuit.delay(160, 5)
    assert_right(NoiseModel.from_backend(fake_provider.FakeManilaV2()), circuit)


def test_a_simulator_made_from_a_device():
    assert_right(AerSimulator.from_backend(fake_provider.FakeManilaV2()), route="literal")


@pytest.mark.parametrize("name", [name for name in STANDARD if as_cx(name)])
def test_a_cx_is_made_from_any_entangler(name):
    gate, layers = as_cx(name)
    total = Operator(np.kron(*layers[0][::-1]))
    for low, high in layers[1:]:
        total = total.compose(gate).compose(np.kron(high, low))
    assert total.equiv(library.CXGate(), atol=1e-9)


def test_only_a_swap_makes_no_cx():
    pairs = [name for name, gate in STANDARD.items() if gate.num_qubits == 2]
    assert [name for name in pairs if not as_cx(name)] == ["swap"]


@pytest.mark.parametrize(
    "basis",
    [
        *("rxx rz sx", "iswap rz sx", "cz r", "ryy rx ry", "cp p h", "rzx u", "cy u3", "dcx rz ry"),
        *("xx_plus_yy rz rx", "cs u", "rzz rz rx"),
    ],
)
def test_a_generic_backend_in_any_basis(basis):
    assert_right(GenericBackendV2(3, basis.split(), seed=1))


def test_a_gate_that_works_one_way_only_is_used_that_way():
    backend = GenericBackendV2(2, ["cx", "u"], seed=1)
    backend.target.update_instruction_properties("cx", (0, 1), InstructionProperties(error=1))
    compiled = Backend(backend).compile(pair(), layout=[0, 1])
    assert [s.qubits for s in compiled.segments[0].steps if s.name == "cx"] == [(1, 0)]
    assert_right(backend)


@pytest.mark.parametrize(
    ("basis", "cause"), [("swap u", "no two-qubit gate"), ("cx h t", "every one-qubit gate")]
)
def test_a_basis_that_is_not_universal_is_named_as_the_cause(basis, cause):
    with pytest.raises(InputError, match=cause):
        mitigate(pair(), LABELS, GenericBackendV2(3, basis.split(), seed=1))


@pytest.mark.parametrize("name", ["YorktownV2", "BrooklynV2", "Prague", "Kyiv", "Torino", "Berlin"])
def test_a_fake_device_of_each_family(name):
    backend = Backend(getattr(fake_provider, f"Fake{name}")())
    assert not backend.remote
    assert_right(backend)


def test_a_device_with_one_qubit_and_one_with_no_working_coupler():
    circuit = QuantumCircuit(1)
    circuit.ry(0.8, 0)
    result = mitigate(circuit, "Z0", fake_provider.FakeArmonkV2(), seed=1)
    assert abs(result.values[0] - IDEAL[0]) < 4 * result.stds[0] < 0.02
    with pytest.raises(InputError, match="no working couplers"):
        mitigate(pair(), LABELS, fake_provider.FakeKyoto())


def test_a_device_that_mixes_cx_and_ecr():
    backend = Backend(fake_provider.FakeCairoV2())
    compiled = backend.compile(trotter_circuit(12, 1.0, 1, periodic=False))
    gates = [step for step in compiled.segments[0].steps if len(step.qubits) == 2]
    assert {step.name for step in gates} == {"cx", "ecr"}
    for step in gates:
        where = tuple(compiled.device.qubits[qubit] for qubit in step.qubits)
        assert backend.source.target.instruction_supported(step.name, where)


class Trap(BackendV2):
    """Another provider's device: all pairs coupled, one figure a gate, and no clock."""

    max_circuits = None
    target = property(lambda self: self._target)

    def __init__(self, errors=(1e-4, 0.01, 0.02), width=4):
        super().__init__(name="trap")
        self._target = Target(num_qubits=width, qubit_properties=[QubitProperties()] * width)
        gates = (library.RGate(Parameter("a"), Parameter("b")), library.RXXGate(Parameter("a")))
        for gate, error in zip((*gates, Measure()), errors, strict=True):
            self._target.add_instruction(gate, {None: error and InstructionProperties(error=error)})

    @classmethod
    def _default_options(cls):
        return Options()

    def properties(self):
        return {"queue": 3}

    def run(self, run_input, **options):
        raise AssertionError("Compiling runs nothing.")


def test_a_subclass_is_a_device_if_it_has_its_own_run():
    for base, arguments in ((AerSimulator, ()), (GenericBackendV2, (2,))):
        assert not Backend(type("Renamed", (base,), {})(*arguments)).remote
        own = Backend(type("Own", (base,), {"run": Trap.run})(*arguments))
        assert (own.remote, own.ibm) == (True, False)


def test_another_providers_target():
    circuit = pair(3)
    circuit.delay(1, 0, unit="us")
    circuit.cz(2, 0)
    compiled = Backend(Trap(width=40)).compile(circuit)
    steps = [*compiled.opening, *compiled.segments[0].steps]
    assert {step.name for step in steps} == {"r", "rxx"}
    assert Statevector(to_circuit(steps, range(3), 3, measure=False)).equiv(Statevector(circuit))
    noise = compiled.noise
    assert np.trace(noise.error("rxx", (0, 1))) / 16 == pytest.approx(1 - 0.01 * 5 / 4)
    assert noise.confusion(0)[0, 1] == 0.02
    (text,) = noise_cautions(compiled)
    assert "no clock" in text
    circuit.reset(0)
    with pytest.raises(InputError, match="no reset"):
        Backend(Trap()).compile(circuit)


def test_errors_that_are_not_published_are_not_zero():
    for errors in ((None, None, None), (1e-4, None, 0.02)):
        with pytest.raises(InputError, match=r"publishes no two-qubit gate.*unknown"):
            Backend(Trap(errors)).compile(pair())
    compiled = Backend(Trap((1e-4, 0.01, None))).compile(pair())
    assert "no readout errors" in noise_cautions(compiled)[0]


def test_undated_devices_of_one_name_differ_by_their_figures():
    first, second = (Backend(Trap((1e-4, p, 0.02))).compile(pair()).noise for p in (0.01, 0.02))
    assert first.identity != second.identity


def noise_cautions(compiled):
    return list(compiled.noise.cautions(compiled))


def real(name, fractional=False):
    """IBM's own backend class on a snapshot's calibration files, with no client behind it."""
    from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data

    fake = getattr(fake_provider, f"Fake{name}")
    files = fake.__new__(fake)
    listed = files._load_json(fake.conf_filename)
    if fractional:  # The snapshots keep RZZ in their properties only.
        listed["basis_gates"].append("rzz")
        listed["supported_instructions"].append("rzz")
    configuration = configuration_from_server_data(listed, use_fractional_gates=fractional)
    client = SimpleNamespace(
        backend_properties=lambda *_, **__: files._load_json(fake.props_filename)
    )
    backend = IBMBackend(configuration, None, client)
    backend.options.use_fractional_gates = fractional
    return Backend(backend)


@pytest.fixture(scope="module")
def fez():
    return real("Fez", fractional=True)


def test_an_rzz_that_was_not_benchmarked_takes_the_error_of_its_cz(fez):
    listed = fez.source.target
    alive = {frozenset(where) for where, found in listed["cz"].items() if found.error < 0.5}
    assert fez.coupler_errors.keys() == alive
    graph = rx.PyGraph()
    graph.extend_from_edge_list([tuple(coupler) for coupler in alive])
    assert max(map(len, rx.connected_components(graph))) >= 153
    where = next(w for w, f in listed["rzz"].items() if f.error == 1 and frozenset(w) in alive)
    device = fez.device(where)
    assert device.gates.variable == "rzz"
    rzz, cz = (np.trace(fez.noise(device).error(name, (0, 1))) for name in ("rzz", "cz"))
    assert rzz == pytest.approx(cz)


def test_ibms_two_qubit_error_is_met_with_its_one_qubit_gates(fez):
    device = fez.compile(pair()).device
    own, *pulses = (
        np.trace(fez.noise(device).error(name, where)) / 4 ** len(where)
        for name, where in (("cz", (0, 1)), ("sx", (0,)), ("sx", (1,)))
    )
    listed = fez.source.target["cz"][device.qubits].error
    assert 1 - own * np.prod(pulses) ** (20 / 24) == pytest.approx(5 / 4 * listed, rel=0.01)


def test_a_real_reset_leaves_one_where_it_misreads(fez):
    circuit = pair()
    circuit.reset(0)
    compiled = fez.compile(circuit)
    figures = fez.properties.qubit_property(compiled.device.qubits[0])
    reset = compiled.noise.matrix(Step(library.Reset(), (0,)))
    for z, key in ((1, "prob_meas1_prep0"), (-1, "prob_meas0_prep1")):
        assert reset @ [1, 0, 0, z] == pytest.approx([1, 0, 0, 1 - 2 * figures[key][0]])
    fitted = evolve(
        product_vector(list(compiled.input_state)), noisy_channels(compiled.blocks()), 2
    )
    assert shared_state(
        DenoisedCircuit(compiled).concrete(None, [3, 3]), compiled.noise
    ) == pytest.approx(fitted, abs=1e-9)


def test_noise_that_no_channel_holds_is_named_when_it_is_large():
    eagle, circuit = real("Sherbrooke"), trotter_circuit(4, 1.0, 4, periodic=False)
    compiled = eagle.compile(circuit)
    layers, zz, echo = noise_cautions(compiled)
    assert "layer fidelities" in layers and "static ZZ" in zz and "echo" in echo
    assert 1.3 < compiled.noise.layer_excess < 1.7
    # The file lists zz_6272 as −6.07e-5 GHz.
    assert eagle.noise(eagle.device([72, 62])).static_zz == {
        (1, 0): pytest.approx(-60.7e3, rel=1e-3)
    }
    assert not noise_cautions(real("Boston").compile(pair()))
    assert not noise_cautions(Backend(fake_provider.FakeManilaV2()).compile(circuit))
