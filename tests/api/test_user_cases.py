"""Kinds of fault that have given users of other tools a wrong number without a word."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import Clifford, SparsePauliOp, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import (
    InputError,
    MitigationWarning,
    depolarizing,
    fit,
    mitigate,
    plan,
    trotter_circuit,
)
from tests.support import ideal_values, noisy_simulator

BACKENDS = {
    "ideal": AerSimulator(),
    "paper": depolarizing(0.03),
    "damping": noisy_simulator("damping"),
    "readout": noisy_simulator("readout"),
}
everywhere = pytest.mark.parametrize("backend", BACKENDS.values(), ids=BACKENDS)


def check(circuit, observables, backend, expected, **options):
    result = mitigate(circuit, observables, backend, shots=400_000, seed=1, **options)
    assert np.all(np.abs(result.values - expected) <= 4.5 * result.stds + 3 * result.biases + 1e-4)
    assert result.stds.max() < 0.006
    assert result.biases.max() < 0.003
    return result


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


@everywhere
def test_idle_qubit(backend):
    circuit = QuantumCircuit(3)
    circuit.x([0, 2])
    check(circuit, ["Z0", "Z1", "Z2"], backend, [-1, 1, -1])


@everywhere
def test_several_registers(backend):
    z, a = QuantumRegister(1, "z"), QuantumRegister(2, "a")
    split, whole = QuantumCircuit(z, a), QuantumCircuit(3)
    for circuit, (control, target) in ((split, (z[0], a[1])), (whole, (0, 2))):
        circuit.x(control)
        circuit.cx(control, target)
    first, second = (check(c, ["Z0", "Z1", "Z2"], backend, [-1, 1, -1]) for c in (split, whole))
    assert first.gammas.tolist() == second.gammas.tolist()


@everywhere
def test_final_measurements(backend):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.measure_all()
    before = circuit.copy()
    check(circuit, "X", backend, [1])
    assert circuit == before


def test_qubit_order():
    circuit, model = QuantumCircuit(3), NoiseModel()
    for qubit, angle in enumerate((0.3, 0.9, 2.0)):
        circuit.ry(angle, qubit)
        model.add_quantum_error(depolarizing_error(0.05 * (qubit + 1), 1), "ry", [qubit])
    labels, expected = ["IIZ", "IZI", "ZII"], np.array([0.9553, 0.6216, -0.4161])
    result = check(circuit, labels, AerSimulator(noise_model=model), expected)
    assert result.raw_values == pytest.approx(
        expected * [0.95, 0.9, 0.85], abs=5 * result.raw_stds.max()
    )
    for label, value in zip(labels, expected, strict=True):
        check(circuit, label, AerSimulator(noise_model=model), [value])


@pytest.mark.parametrize("method", ["auto", "sampled"])
@pytest.mark.parametrize(("control", "target"), [(2, 0), (0, 2)])
def test_direction_of_noise(control, target, method):
    circuit, model = QuantumCircuit(3), NoiseModel()
    circuit.cx(control, target)
    model.add_quantum_error(pauli_error([("IX", 0.1), ("II", 0.9)]), "cx", [control, target])
    labels = [f"Z{control}", f"Z{target}"]
    result = check(circuit, labels, AerSimulator(noise_model=model), [1, 1], method=method)
    assert result.raw_values == pytest.approx([0.8, 1], abs=5 * result.raw_stds.max())


def test_gates_that_cancel_both_run():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.cx(0, 1)
    result = check(circuit, "Z0", depolarizing(0.06), [1])
    assert result.raw_values[0] == pytest.approx((1 - 0.064) ** 2, abs=5 * result.raw_stds[0])


def test_one_seed_repeats_and_none_is_recorded():
    arguments = (trotter_circuit(3, 1.0, 2, state="neel"), "Z0", depolarizing(0.02))
    options = {"method": "sampled", "sampling": "independent", "starts": 1}
    first = mitigate(*arguments, **options)
    again = mitigate(*arguments, **options, seed=first.seed)
    assert first.to_dict() == again.to_dict()


def test_unbound_parameter_is_named():
    circuit = QuantumCircuit(1)
    circuit.ry(2 * Parameter("t"), 0)
    with pytest.raises(InputError, match="'t'"):
        mitigate(circuit, "Z", depolarizing(0.01))


@everywhere
def test_custom_gates(backend):
    circuit = QuantumCircuit(3)
    circuit.h([0, 1])
    circuit.rzz(0.7, 0, 1)
    check(circuit, "X0", backend, [0.7648])
    circuit.append(UnitaryGate(random_unitary(4, seed=1)), [2, 0])
    circuit.ccx(2, 0, 1)
    labels = ["Z0", "X1", "Y2"]
    check(circuit, labels, backend, ideal_values(circuit, labels))


def test_high_level_instructions():
    circuit = QuantumCircuit(3)
    circuit.initialize([0.6, 0, 0, 0.8], [0, 2])
    circuit.append(Clifford(bell()), [1, 0])
    circuit.append(PauliEvolutionGate(SparsePauliOp("XZY"), 0.3), range(3))
    labels = ["Z2", "X0 X1", "Z0 Z1"]
    check(
        circuit,
        labels,
        depolarizing(0.01),
        ideal_values(circuit.decompose("PauliEvolution"), labels),
    )


@everywhere
def test_identity_terms(backend):
    result = mitigate(bell(), "II", backend, seed=1)
    assert (result.values[0], result.stds[0], result.biases[0], result.shots) == (1, 0, 0, 0)
    shifted = SparsePauliOp(["II", "ZZ"], [100, 1])
    both, alone = (mitigate(bell(), o, backend, tolerance=0.02, seed=1) for o in (shifted, "ZZ"))
    assert (both.shots, both.stds[0]) == (alone.shots, alone.stds[0])
    assert both.values[0] == pytest.approx(101, abs=0.02)


def test_correlated_terms():
    result = mitigate(bell(), ["ZI + IZ", "ZI - IZ"], depolarizing(0), shots=10_000, seed=1)
    assert result.stds == pytest.approx([2 / 100, 0], rel=0.01)


@pytest.mark.parametrize("method", ["auto", "sampled", "folded"])
def test_budgets(method):
    options = {"tolerance": 0.03, "method": method}
    planned = [plan(bell(), "ZZ", depolarizing(0.02), **options).shots for _ in range(3)]
    assert planned == [mitigate(bell(), "ZZ", depolarizing(0.02), **options).shots] * 3
    circuit = QuantumCircuit(1)
    circuit.rz(0.3, 0)
    result = mitigate(circuit, "Z", depolarizing(0.02), shots=100_000, method=method)
    assert result.gammas[0] == pytest.approx(1, abs=1e-4)
    assert result.values[0] == pytest.approx(1, abs=1e-4)


@everywhere
def test_reset(backend):
    circuit = bell()
    circuit.reset(0)
    check(circuit, "Z0", backend, [1])
    if backend is not BACKENDS["damping"]:
        check(circuit, ["Z0", "Z1"], backend, [1, 0])
        return
    # The pulse of the H leaves ⟨Z0⟩ = 0.006, which the CX copies and the reset makes unknowable.
    # Only a fit that knew the input could remove it, so the bias must say exactly that.
    result = mitigate(circuit, ["Z0", "Z1"], backend, shots=10**8, seed=1)
    assert result.biases[1] == pytest.approx(0.006, rel=0.02)
    assert result.values[1] == pytest.approx(result.biases[1], abs=4 * result.stds[1])


def test_classical_control_is_refused_by_name():
    circuit = QuantumCircuit(2, 1)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    with pytest.raises(InputError, match="if_test"):
        mitigate(circuit, "Z1", depolarizing(0.01))


@pytest.mark.parametrize("key", ["cx", "mine"])
@pytest.mark.parametrize("route", ["fast", "literal"])
def test_labelled_gate(key, route):
    circuit, model = QuantumCircuit(2), NoiseModel()
    circuit.append(CXGate(label="mine"), [0, 1])
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), key)
    result = check(circuit, "Z1", AerSimulator(noise_model=model), [1], route=route)
    assert result.raw_values[0] == pytest.approx(0.9, abs=5 * result.raw_stds[0])


def test_a_gate_that_the_noise_model_misses_is_reported():
    circuit, model = QuantumCircuit(2), NoiseModel()
    circuit.cx(1, 0)
    model.add_quantum_error(depolarizing_error(0.1, 2), "cx", [0, 1])
    with pytest.warns(MitigationWarning, match=r"no error for 'cx' on qubits \(1, 0\)"):
        mitigate(circuit, "Z0", AerSimulator(noise_model=model))


@pytest.mark.parametrize("observables", [None, "Z0"])
def test_wrong_model(observables):
    circuit = trotter_circuit(4, 1.0, 3)
    table = fit(circuit, depolarizing(0.01), observables, starts=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", MitigationWarning)
        neel = trotter_circuit(4, 1.0, 3, state="neel")
        right = mitigate(neel, "Z0", depolarizing(0.01), denoiser=table)
    for p in (0.0, 0.03):
        with pytest.warns(MitigationWarning, match="other noise"):
            assert mitigate(circuit, "Z0", depolarizing(p), denoiser=table).biases > right.biases
    for other in (
        trotter_circuit(4, 1.1, 3),
        trotter_circuit(4, 1.0, 4),
        trotter_circuit(6, 1.0, 3),
    ):
        with pytest.raises(InputError, match="another circuit"):
            mitigate(other, "Z0", depolarizing(0.01), denoiser=table)


@pytest.mark.parametrize("backend", [depolarizing(0.01), FakeManilaV2()], ids=["aer", "device"])
def test_observables_follow_a_transpiled_circuit(backend):
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.cx(1, 0)
    transpiled = transpile(circuit, FakeManilaV2(), initial_layout=[4, 3])
    moved = SparsePauliOp("IZ").apply_layout(transpiled.layout)
    check(transpiled, ["IZ", "ZI", moved, "Z4"], backend, [-1, 1, -1, -1])
    with pytest.raises(InputError, match=r"qubit 0 of the transpiled circuit.*\[4, 3\]"):
        mitigate(transpiled, "Z0", backend)


def test_a_precision_is_reached_although_terms_are_correlated(tmp_path):
    arguments = (bell(), "ZI + IZ", depolarizing(0.01))
    assert mitigate(*arguments, precision=0.01, seed=0).stds[0] == pytest.approx(0.01, rel=0.02)
    kept = mitigate(*arguments, precision=0.01, seed=0, directory=tmp_path / "run")
    assert "not the 0.01 asked for" in kept.warnings[0]


def test_a_method_that_does_harm_is_reported():
    circuit = trotter_circuit(4, 1.0, 16)
    with pytest.warns(MitigationWarning, match="times the error of no mitigation"):
        plan(circuit, "Z0 Z2", depolarizing(0.03), shots=200, objective="frobenius", starts=1)
    with pytest.warns(MitigationWarning, match="adds more noise than it removes"):
        fit(bell(), depolarizing(0.01), depth=3, max_gamma=1, starts=1)


def test_a_plans_circuits_can_be_run_elsewhere():
    backend = noisy_simulator("readout")
    made = plan(bell(), "XX", backend, method="sampled", shots=20_000, seed=0)
    counts = [
        backend.run(circuit, shots=circuit.metadata["shots"], seed_simulator=k << 32)
        .result()
        .get_counts()
        for k, circuit in enumerate(made.to_circuits())
    ]
    result = made.estimate(counts)
    assert result.values[0] == pytest.approx(1, abs=4 * result.stds[0] + 3 * result.biases[0])
    assert result.raw_values[0] < 0.85
    with pytest.raises(InputError, match="counts were given"):
        made.estimate(counts[1:])


@pytest.mark.filterwarnings("error::pec_denoiser.errors.MitigationWarning")
def test_gates_outside_the_basis_become_noisy_ones():
    """The model's basis also holds CX, RZ and SX, which would run without any error."""
    circuit, model = QuantumCircuit(3), NoiseModel()
    circuit.rzz(0.3, 0, 1)
    circuit.append(UnitaryGate(random_unitary(4, seed=1)), [2, 0])
    circuit.ccx(0, 1, 2)
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cz")
    model.add_all_qubit_quantum_error(depolarizing_error(0.001, 1), "u")
    for submitted in plan(circuit, "X0", model, method="sampled", starts=1).to_circuits():
        assert submitted.count_ops().keys() <= {"cz", "u", "barrier", "measure", "if_else"}
        assert submitted.count_ops()["cz"] >= 2 + 3 + 6


def test_a_lost_signal_and_unused_noise_are_reported():
    with pytest.warns(MitigationWarning, match="of the signal of 'Z0' is restored"):
        mitigate(trotter_circuit(4, 1.0, 4), "Z0", depolarizing(0.8))
    with pytest.warns(MitigationWarning, match="from 10 shots are not reliable"):
        mitigate(bell(), "ZZ", depolarizing(0), shots=10)
    circuit, model = QuantumCircuit(3), NoiseModel()
    circuit.ccx(0, 1, 2)
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 3), "ccx")
    with pytest.warns(MitigationWarning, match="error on 'ccx' is never applied"):
        mitigate(circuit, "Z0", model)
