"""Every quantity against superoperators from qiskit.circuit.library import CXGate, RYGate
from qiskit.quantum_info."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CXGate, RYGate
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, SuperOp, random_unitary
from qiskit_aer.noise import depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.optimize import linear_sum_assignment

from pec_denoiser import (
    InputError,
    MitigationWarning,
    analysis,
    depolarizing,
    fit,
    plan,
    trotter_circuit,
)
from tests.support import ideal_values, limit_values, noisy_simulator, operator, random_circuit

P = 0.03
NOISE = depolarizing_error(16 * P / 15, 2).to_quantumchannel()


def superop(circuit, noisy=True):
    total = SuperOp(np.eye(4**circuit.num_qubits))
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        total = total.compose(SuperOp(item.operation), qubits)
        if noisy and len(qubits) == 2:
            total = total.compose(NOISE, qubits)
    return total


def denoiser_superop(denoiser, width):
    """The ansatz written out from the table's angles."""
    total = SuperOp(np.eye(4**width))
    for channel in (c for layer in denoiser.table().walls[0].half_layers for c in layer):
        unitary = QuantumCircuit(2)
        unitary.u(*channel.before, [0, 1])
        unitary.rzz(2 * channel.alpha, 0, 1)
        unitary.u(*channel.after, [0, 1])
        basis, flip, prepare = (rotation(a) for a in (channel.basis, channel.flip, channel.prepare))
        found = [np.array([[1, 0], [0, 0]]), flip @ np.array([[0, 1], [0, 0]])]
        measuring = SuperOp(Kraus([prepare @ outcome @ basis for outcome in found]))
        mixed = channel.eta[0] * SuperOp(unitary) + channel.eta[1] * measuring.tensor(measuring)
        total = total.compose(mixed.compose(NOISE), list(channel.qubits))
    return total


def rotation(angles):
    circuit = QuantumCircuit(1)
    circuit.u(*angles, 0)
    return Operator(circuit).data


def z(qubit, width):
    return operator(f"Z{qubit}", width).to_matrix()


def image(channel, matrix):
    return DensityMatrix(matrix).evolve(channel).data


def expected_otoc(forth, back, source, target, width):
    start, butterfly = z(source, width), z(target, width)
    return (
        np.trace(start @ image(back, butterfly @ image(forth, start) @ butterfly)).real / 2**width
    )


def expected_entropy(channel, width):
    low, high = 2 ** (width // 2), 2 ** (width - width // 2)
    across = channel.data.reshape([high, low] * 4).transpose(0, 2, 4, 6, 1, 3, 5, 7)
    weights = np.linalg.svd(across.reshape(high**4, low**4), compute_uv=False) ** 2
    weights = weights[weights > 1e-20] / weights.sum()
    return -weights @ np.log(weights)


def assert_same_spectrum(found, channel):
    gaps = np.abs(found[:, None] - np.linalg.eigvals(channel.data))
    assert len(found) == len(channel.data)
    assert gaps[linear_sum_assignment(gaps)].max() < 1e-6


def assert_all_agree(circuit, block, stack, **options):
    """`block` is the superoperator of `circuit` with its noise and any denoiser."""
    width, backend, whole = circuit.num_qubits, depolarizing(P), block.power(stack)
    options |= {"stack": stack}
    ideal = superop(circuit, noisy=False).power(stack)
    distance = np.linalg.norm(whole.data - ideal.data) ** 2 / 4**width
    assert analysis.epsilon(circuit, backend, **options).value == pytest.approx(distance)
    evolved = image(whole, z(0, width))
    assert analysis.correlator(circuit, backend, source=0, target=range(width), **options) == (
        pytest.approx([np.trace(z(q, width) @ evolved).real / 2**width for q in range(width)])
    )
    state = DensityMatrix.from_int(0, 2**width).evolve(whole)
    value = 2 + state.expectation_value(operator("X0 Y2", width) - operator("Z1", width) / 2).real
    assert analysis.expectation(circuit, "2 + X0 Y2 - 0.5 Z1", backend, **options) == (
        pytest.approx([value])
    )
    assert analysis.entropy(circuit, backend, **options) == (
        pytest.approx(expected_entropy(whole, width))
    )
    assert_same_spectrum(analysis.spectrum(circuit, backend, **options), whole)


@settings(max_examples=4)
@given(st.integers(0, 2**32), st.integers(1, 3))
def test_random_noisy_circuits(seed, stack):
    circuit = random_circuit(3, 4, np.random.default_rng(seed))
    circuit.cz(0, 1)
    circuit.x(1)  # This opens a wire of the inverse circuit, and is no input state there.
    assert_all_agree(circuit, superop(circuit), stack)
    forth, back = superop(circuit).power(stack), superop(circuit.inverse()).power(stack)
    assert analysis.otoc(circuit, depolarizing(P), stack=stack, source=2, target=[0, 1, 2]) == (
        pytest.approx([expected_otoc(forth, back, 2, target, 3) for target in range(3)])
    )


@pytest.fixture(scope="module")
def ring():
    circuit = trotter_circuit(4, 0.7, 2)
    denoiser = fit(circuit, depolarizing(P), starts=1)
    return circuit, denoiser, denoiser_superop(denoiser, 4)


@pytest.mark.parametrize("stack", [1, 3])
def test_denoised_ring(ring, stack):
    circuit, denoiser, channel = ring
    assert_all_agree(circuit, superop(circuit).compose(channel), stack, denoiser=denoiser)


def test_the_denoiser_alone(ring):
    circuit, denoiser, channel = ring
    options = {"backend": depolarizing(P), "denoiser": denoiser, "denoiser_only": True}
    assert_same_spectrum(analysis.spectrum(circuit, **options), channel)
    assert analysis.entropy(circuit, **options) == pytest.approx(expected_entropy(channel, 4))
    channels = analysis.distributions(denoiser)
    assert channels.gammas.prod() == pytest.approx(denoiser.gamma)
    assert channels.half_layers.tolist() == [0, 0, 1, 1]
    stored = [c.alpha for layer in denoiser.table().walls[0].half_layers for c in layer]
    assert np.exp(4j * channels.alphas) == pytest.approx(np.exp(4j * np.array(stored)))
    assert np.abs(channels.alphas).max() <= np.pi / 4


def test_the_way_back_is_denoised_by_the_conjugate(ring):
    circuit, denoiser, channel = ring
    forth = superop(circuit).compose(channel)
    back = superop(trotter_circuit(4, -0.7, 2)).compose(channel.conjugate())
    found = analysis.otoc(circuit, depolarizing(P), denoiser=denoiser, stack=[2, 1], target=[0, 2])
    expected = [[expected_otoc(forth**n, back**n, 2, q, 4) for q in (0, 2)] for n in (2, 1)]
    assert found == pytest.approx(np.array(expected))


def test_another_circuit_needs_its_own_way_back():
    circuit, backend = random_circuit(3, 3, np.random.default_rng(0)), depolarizing(P)
    there, back = (fit(c, backend, starts=1) for c in (circuit, circuit.inverse()))
    with pytest.raises(InputError, match="`backward`"):
        analysis.otoc(circuit, backend, denoiser=there)
    legs = [
        superop(c).compose(denoiser_superop(d, 3))
        for c, d in ((circuit, there), (circuit.inverse(), back))
    ]
    assert analysis.otoc(circuit, backend, denoiser=there, backward=back, target=0) == (
        pytest.approx(expected_otoc(*legs, 1, 0, 3))
    )


@pytest.mark.parametrize("model", ["heisenberg", "ising", "kicked-ising"])
def test_stacking_repeats_the_evolution_but_not_the_input(model):
    def chain(repeat):
        return trotter_circuit(4, 0.6, 2, model=model, state="0110", repeat=repeat)

    measured = chain(1)
    measured.measure_all()
    found = analysis.expectation(measured, ["Z1", "X0 Y1"], stack=[3, 1, 2])
    assert found == pytest.approx(
        np.array([ideal_values(chain(n), ["Z1", "X0 Y1"]) for n in (3, 1, 2)])
    )
    evolved = image(superop(trotter_circuit(4, 0.6, 2, model=model), noisy=False) ** 2, z(2, 4))
    assert analysis.correlator(measured, stack=2) == pytest.approx(
        np.trace(z(2, 4) @ evolved).real / 16
    )


@pytest.mark.parametrize("name", ["measure", "measure_2", "delay", "save_parity"])
def test_a_users_gate_is_stacked_whatever_its_name(name):
    def block(gate_name):
        turn, circuit = QuantumCircuit(1, name=gate_name), QuantumCircuit(2)
        turn.ry(0.7, 0)
        circuit.cx(0, 1)
        with circuit.for_loop(range(2)):
            circuit.append(turn.to_gate(), [0])
        return circuit

    device, plain = FakeManilaV2(), block("turn")
    for function, first in ((analysis.expectation, ["Z0"]), (analysis.otoc, [])):
        found = function(block(name), *first, device, stack=2)
        assert found == pytest.approx(function(plain, *first, device, stack=2))
    state = DensityMatrix.from_label("00")
    for _ in range(2):
        state = state.evolve(CXGate()).evolve(RYGate(1.4), [0])
    ideal = state.expectation_value(operator("Z0", 2)).real
    assert analysis.expectation(plain, "Z0", device, stack=2) == pytest.approx([ideal], abs=0.05)


def test_a_swap_across_the_cut_has_the_most_entropy():
    circuit = QuantumCircuit(2)
    circuit.unitary(random_unitary(2, seed=1), 0)
    assert analysis.entropy(circuit) == pytest.approx(0, abs=1e-9)
    circuit.swap(0, 1)
    assert analysis.entropy(circuit) == pytest.approx(np.log(16))


def test_single_precision_agrees(monkeypatch):
    circuit, backend = trotter_circuit(6, 1.0, 8), depolarizing(0.01)

    def values():
        return [f(circuit, backend, target=range(6)) for f in (analysis.correlator, analysis.otoc)]

    double = np.array(values())
    monkeypatch.setattr("pec_denoiser.engine.dense.distance.DOUBLE_QUBITS", 5)
    assert 0 < np.abs(values() - double).max() < 2e-6


@pytest.mark.parametrize("method", ["sampled", "folded"])
def test_expectation_is_the_limit_of_a_run(method):
    circuit = trotter_circuit(3, 0.5, 1, periodic=False, state="neel")
    backend, observables = noisy_simulator("coherent"), ["Z0", "1 + X1 X2"]
    planned = plan(circuit, observables, backend, method=method, starts=1, shots=10**6)
    found = analysis.expectation(circuit, observables, backend, denoiser=planned.denoiser)
    assert found == pytest.approx(limit_values(planned), abs=1e-6)


def test_routing_and_transpiling_keep_the_users_qubits():
    """Manila is a line, so a ring is routed. Its noise is weak, and a wrong qubit is far off."""
    circuit, device = QuantumCircuit(3), FakeManilaV2()
    circuit.ry(0.4, 0)
    for pair in ((0, 1), (1, 2), (2, 0)):
        circuit.cx(*pair)
    circuit.x(1)
    sites, zs = {"source": 1, "target": range(3)}, ["Z0", "Z1", "Z2"]
    for function, options in (
        (analysis.correlator, sites),
        (analysis.correlator, sites | {"stack": 2}),
        (analysis.expectation, {"observables": zs}),
        (analysis.entropy, {}),
    ):
        found = function(circuit, backend=device, **options)
        assert found == pytest.approx(function(circuit, **options), abs=0.25)
    transpiled = transpile(circuit, device, initial_layout=[4, 2, 3], seed_transpiler=1)
    assert analysis.expectation(transpiled, ["IIZ", "IZI", "ZII"], device) == (
        pytest.approx(ideal_values(circuit, zs), abs=0.25)
    )
    assert analysis.expectation(transpiled, ["IIZ", "IZI", "ZII"]) == pytest.approx(
        ideal_values(circuit, zs)
    )
    with pytest.raises(InputError, match="Routing"):
        analysis.otoc(circuit, device)


@pytest.mark.parametrize(
    ("function", "qubits"),
    [("correlator", 24), ("otoc", 24), ("epsilon", 24), ("spectrum", 12), ("entropy", 12)],
)
def test_what_will_not_fit_is_refused_with_the_estimate(function, qubits, monkeypatch):
    monkeypatch.setattr("pec_denoiser.noise.backend.Backend.compile", None)
    with pytest.raises(InputError, match=r"needs about [\d.]+ [TP]iB of memory"):
        getattr(analysis, function)(trotter_circuit(qubits, 1.0, 1), depolarizing(0.01))


def test_bad_input(ring):
    circuit, denoiser, _ = ring
    backend = depolarizing(P)
    folded = fit(circuit, backend, "Z0", method="folded")
    for message, options in {
        "'stack' is 0": {"stack": 0},
        "'stack' is 1.5": {"stack": 1.5},
        "'stack' is range": {"stack": range(1, 10**12)},
        "from 0 to 3": {"source": -1},
        "'target'": {"target": [1, 4]},
        "backend that it was fitted for": {"denoiser": denoiser, "backend": None},
        "is no channel": {"denoiser": folded},
        "Denoiser.load": {"denoiser": "table.json"},
        "another circuit": {"denoiser": denoiser, "circuit": trotter_circuit(4, 0.8, 2)},
    }.items():
        with pytest.raises(InputError, match=message):
            analysis.correlator(**{"circuit": circuit, "backend": backend} | options)
    with pytest.raises(InputError, match="not fitted for 'X1'"):
        analysis.expectation(circuit, "X1", backend, denoiser=folded)
    with pytest.raises(InputError, match="random probes"):
        analysis.epsilon(trotter_circuit(12, 1.0, 1), backend, exact=True)
    with pytest.warns(MitigationWarning, match="other noise"):
        analysis.correlator(circuit, depolarizing(2 * P), denoiser=denoiser)


def test_a_transpiled_circuit_keeps_its_numbering_on_a_simulator():
    """Only three of the device's five qubits are simulated, and they are not the first three."""
    circuit = trotter_circuit(3, 0.4, 2, periodic=False)
    moved = transpile(circuit, FakeManilaV2(), initial_layout=[2, 3, 4], optimization_level=0)
    found = analysis.correlator(moved, source=2, target=[2, 3, 4])
    assert found == pytest.approx(analysis.correlator(circuit, source=0, target=[0, 1, 2]))
    assert analysis.otoc(moved, source=2, target=4) == pytest.approx(
        analysis.otoc(circuit, source=0, target=2)
    )
    assert analysis.spectrum(moved).sum() == pytest.approx(analysis.spectrum(circuit).sum())
