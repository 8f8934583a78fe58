"""The imperfect device, against Aer and quantum_info, and its two simulators against each other."""

import copy
import doctest
import importlib
import json
import pickle
from contextlib import nullcontext
from math import pi

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CZGate, RXGate, RZGate, SXGate
from qiskit.quantum_info import PTM, Choi, DensityMatrix
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    pauli_error,
)
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.stats import chi2, chi2_contingency

from pec_denoiser import depolarizing
from pec_denoiser.circuits.targets import target_digest
from pec_denoiser.errors import InputError
from pec_denoiser.execution.backend_v2 import Limits
from pec_denoiser.execution.imperfect import sampler
from pec_denoiser.execution.imperfect.device import from_recipe, imperfect, require_rehearsable
from pec_denoiser.execution.imperfect.hidden_noise import Event, HiddenNoise
from pec_denoiser.noise.backend import Backend

SHOTS = 40_000
#: The chance that a comparison of two equal distributions fails.
FALSE_ALARM = 1e-5


@pytest.fixture(scope="module")
def manila():
    return FakeManilaV2()


def line(qubits, p=0.02, **options):
    return imperfect(depolarizing(p), qubits=qubits, **options)


def counts(device, circuit, shots=SHOTS):
    return device.run(circuit, shots=shots).result().get_counts()


def alike(first, second):
    keys = sorted({*first, *second})
    table = [[side.get(key, 0) for key in keys] for side in (first, second)]
    return chi2_contingency(table).pvalue > FALSE_ALARM


def follows(found, chances):
    expected = np.asarray(chances) * sum(found.values())
    seen = np.bincount([int(key, 2) for key in found], list(found.values()), len(expected))
    return chi2.sf(np.sum((seen - expected) ** 2 / expected), len(expected) - 1) > FALSE_ALARM


def bell(qubits=2):
    circuit = QuantumCircuit(qubits, 2)
    circuit.sx(0)
    circuit.cx(0, 1)
    circuit.measure([0, 1], [0, 1])
    return circuit


def test_the_example_runs():
    outcome = doctest.testmod(importlib.import_module(imperfect.__module__))
    assert outcome.attempted and not outcome.failed


def test_it_is_a_device_with_the_original_figures(manila):
    device = imperfect(manila, severity=2)
    assert Backend(device).remote
    assert Limits.of(device) == (300, 100_000, 1)
    assert target_digest(device.target) == target_digest(Backend(manila).target)
    assert {"delay", "reset", "if_else"} <= set(device.target.operation_names)


def test_severity_zero_is_aers_model_of_the_device(manila):
    circuit = QuantumCircuit(3)
    for step in range(4):
        circuit.ry(0.4 + step, range(3))
        circuit.cx(0, 1)
        circuit.delay(16_000, 1)
        circuit.cx(2, 1)
    circuit.measure_all()
    options = {"initial_layout": [0, 1, 2], "optimization_level": 0}
    scheduled = transpile(circuit, manila, scheduling_method="alap", **options)
    aer = AerSimulator.from_backend(manila, method="density_matrix", seed_simulator=1)
    expected = counts(aer, scheduled)
    assert alike(counts(imperfect(manila, severity=0), scheduled), expected)
    assert alike(
        counts(imperfect(manila, severity=0), transpile(circuit, manila, **options)), expected
    )
    assert not alike(counts(imperfect(manila), scheduled), expected)


@pytest.mark.parametrize("averaged", [False, True])
def test_dynamic_circuits_at_severity_zero_are_aers(averaged):
    model = NoiseModel(basis_gates=["rz", "sx", "x", "rx", "cx"])
    model.add_all_qubit_quantum_error(pauli_error([("XZ", 0.1), ("II", 0.9)]), "cx")
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.2), "rx")
    model.add_all_qubit_quantum_error(coherent_unitary_error(RXGate(0.2).to_matrix()), "sx")
    model.add_all_qubit_quantum_error(pauli_error([("X", 0.1), ("I", 0.9)]), "reset")
    model.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.2, 0.8]]))
    final, middle = ClassicalRegister(2), ClassicalRegister(2)
    circuit = QuantumCircuit(QuantumRegister(2), final, middle)
    circuit.rx(1.1, 1)
    circuit.cx(1, 0)
    circuit.measure(0, middle[0])
    with circuit.if_test((middle[0], 1) if averaged else (middle, 1)) as otherwise:
        circuit.rx(2.0, 0 if averaged else 1)
    with otherwise:
        circuit.sx(0)
    circuit.cx(0, 1)
    circuit.reset(0)
    circuit.rx(0.5, 0)
    circuit.measure([0, 1], final)
    device = imperfect(model, qubits=2, severity=0)
    assert device.target["cx"][0, 1].error == pytest.approx(0.08)
    assert device.target["measure"][(1,)].error == pytest.approx(0.125)
    expected = counts(AerSimulator(noise_model=model, seed_simulator=1), circuit, 5000)
    if averaged:
        merged = {}
        for key, count in expected.items():
            merged[f"00 {key[-2:]}"] = merged.get(f"00 {key[-2:]}", 0) + count
        expected = merged
    assert alike(counts(device, circuit), expected)


def test_the_hidden_channels_act_where_and_when_they_should():
    device = line(3, p=0.05, severity=3, seed=4)
    circuit = QuantumCircuit(3, 3)
    circuit.sx(range(3))
    circuit.barrier()
    circuit.cz(1, 0)
    circuit.delay(4, 2, unit="us")
    circuit.barrier()
    circuit.rz(0.7, 1)
    circuit.sx(range(3))
    circuit.measure(range(3), range(3))
    noise, state = device._noise, DensityMatrix.from_label("000")

    def act(kind, qubits, *details):
        nonlocal state
        channel = PTM(noise.matrix(Event(kind, qubits, details), 1.0))
        assert Choi(channel).is_cptp()
        state = state.evolve(channel, qubits)

    for qubit in range(3):
        act("flip", (qubit,), "start")
        state = state.evolve(SXGate(), [qubit])
        act("error", (qubit,), "sx")
    wait, gate = 4_000_000, 68_000
    act("idle", (0,), wait - gate)
    act("idle", (1,), wait - gate)
    act("zz", (0, 1), wait - gate)
    state = state.evolve(CZGate(), [1, 0])
    act("error", (1, 0), "cz")
    act("crosstalk", (2,), "cz", (1, 0))
    act("idle", (2,), wait)
    act("zz", (1, 2), wait)
    state = state.evolve(RZGate(0.7), [1])
    meter = np.eye(1)
    for qubit in range(3):
        state = state.evolve(SXGate(), [qubit])
        act("error", (qubit,), "sx")
        up, down = noise.misreading(qubit, "measure", 1.0)
        meter = np.kron([[1 - up, down], [up, 1 - down]], meter)
    chances = meter @ state.probabilities()
    for pair, mask in (((0, 1), 3), ((1, 2), 6)):
        flip = noise.joint_flip(pair, 1.0)
        chances = (1 - flip) * chances + flip * chances[np.arange(8) ^ mask]
    assert follows(counts(device, circuit, 100_000), chances)


def test_gates_are_half_again_as_bad_as_published_whatever_else_is_asked():
    first, second = line(200)._noise, line(200)._noise
    events = [Event("error", (q, q + 1), ("cz",)) for q in range(199)]
    ratios = [(1 - np.trace(first.matrix(event, 1.0)) / 16) / 0.02 for event in events]
    assert np.mean(ratios) == pytest.approx(1.5, abs=0.18)
    assert np.std(np.log(ratios)) == pytest.approx(0.4, abs=0.08)
    assert np.array_equal(second.matrix(events[77], 1.0), first.matrix(events[77], 1.0))
    assert np.ptp(np.diag(first.matrix(events[0], 1.0))[1:]) > 0.005


def random_clifford(width, seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(width, width + 1)
    for layer in range(8):
        for qubit in range(width):
            circuit.rz(rng.integers(-4, 4) * pi / 2, qubit)
            getattr(circuit, rng.choice(["sx", "x", "h"]))(qubit)
        for qubit in range(layer % 2, width - 1, 2):
            pair = rng.permutation([qubit, qubit + 1]).tolist()
            circuit.rzz(pi / 2, *pair) if rng.random() < 0.3 else circuit.cx(*pair)
    if seed % 2:  # A mirror circuit, whose outcomes are certain without noise.
        circuit.compose(circuit.inverse().decompose("sxdg"), inplace=True)
    circuit.measure(1, width)
    circuit.reset(2)
    circuit.cx(1, 2)
    circuit.measure(range(width), range(width))
    return circuit


@pytest.mark.parametrize("seed", range(6))
def test_frames_agree_with_the_density_matrix_under_twirled_noise(seed, monkeypatch):
    exact = HiddenNoise._matrix

    def twirled(self, event, growth):
        matrix = exact(self, event, growth)
        return matrix if event.kind in ("gate", "reset") else np.diag(np.diag(matrix))

    circuit = random_clifford(4, seed)
    with monkeypatch.context() as patch:
        patch.setattr(HiddenNoise, "_matrix", twirled)
        dense = counts(line(4, p=0.005, severity=2), circuit)
    monkeypatch.setattr(sampler, "DENSE_QUBITS", 0)
    assert alike(counts(line(4, p=0.005, severity=2), circuit, SHOTS + 1), dense)


def test_a_wide_circuit_must_be_clifford():
    device, circuit = line(100, p=0, severity=0), QuantumCircuit(100, 100)
    circuit.h(0)
    circuit.x(99)
    for qubit in range(99):
        circuit.cx(qubit, qubit + 1)
    circuit.measure(range(100), range(100))
    assert set(counts(device, circuit, 100)) == {"1" + "0" * 99, "0" + "1" * 99}
    turned, gated, dynamic = (circuit.copy() for _ in range(3))
    turned.rz(0.3, 5)
    gated.t(5)
    with dynamic.if_test((0, 1)):
        dynamic.x(1)
    for wrong, cause in ((turned, "by 0.3"), (gated, "'t'"), (dynamic, "has an if_test")):
        with pytest.raises(InputError, match=f"100 qubits.*{cause}.*fewer qubits"):
            device.run([circuit, wrong])
    assert (device.shots_used, device.circuits_used) == (100, 1)


@pytest.mark.parametrize("place", ["input", "middle", None])
def test_a_wide_circuit_that_is_not_clifford_is_known_before_it_is_planned(place):
    device, circuit = line(12), QuantumCircuit(12)
    circuit.ry(0.3 if place == "input" else pi / 2, 0)
    circuit.cx(range(11), range(1, 12))
    circuit.rzz(0.3 if place == "middle" else pi / 2, 4, 5)
    compiled = Backend(device).compile(circuit)
    require_rehearsable(depolarizing(0.02), compiled)
    refusal = pytest.raises(InputError, match=r"12 qubits and is not a Clifford.*fewer qubits")
    with refusal if place else nullcontext():
        require_rehearsable(device, compiled)


def test_the_true_noise_does_not_follow_later_changes_to_a_target():
    original = FakeManilaV2()
    device = imperfect(original)
    expected = counts(copy.deepcopy(device), bell(), 2000)
    for target in (original.target, device.target):
        target["cx"][0, 1].error = 0.3
    assert counts(device, bell(), 2000) == expected


def test_an_echo_cancels_detuning_and_zz():
    def ramsey(seed, echo):
        circuit = QuantumCircuit(2, 1)
        circuit.h(0)
        circuit.x(1)
        circuit.barrier()
        for _ in range(2):
            circuit.delay(30, 0, unit="us")
            circuit.x(0) if echo else circuit.id(0)
        circuit.h(0)
        circuit.measure(0, 0)
        return counts(line(2, seed=seed), circuit, 2000).get("1", 0) / 2000

    assert np.mean([ramsey(seed, echo=False) for seed in range(8)]) > 0.2
    assert max(ramsey(seed, echo=True) for seed in range(8)) < 0.03


def test_errors_grow_with_the_shots_taken():
    def wrong(drift, used):
        found = counts(from_recipe(line(2, drift=drift).recipe, shots_used=used), bell(), 100_000)
        return found["01"] + found["10"]

    assert wrong(0.5, 1_950_000) / wrong(0, 0) == pytest.approx(2, rel=0.15)
    assert wrong(0, 1_950_000) == wrong(0, 0)


def test_shots_are_seeded_and_copies_go_on_alike(manila):
    device = imperfect(manila, seed=3, drift=0.2)
    first, second = device.run([bell(), bell()], shots=500).result().get_counts()
    assert first != second
    assert counts(imperfect(manila, seed=3, drift=0.2), bell(), 500) == first
    assert counts(imperfect(manila, seed=4, drift=0.2), bell(), 500) != first
    remade = from_recipe(json.loads(json.dumps(device.recipe)), shots_used=1000, circuits_used=2)
    twins = [remade, copy.copy(device), copy.deepcopy(device), pickle.loads(pickle.dumps(device))]
    third = counts(device, bell(), 500)
    assert [counts(twin, bell(), 500) for twin in twins] == [third] * 4
    assert (device.shots_used, device.circuits_used) == (1500, 3)


def test_an_altered_fake_device_has_no_recipe():
    altered = FakeManilaV2()
    altered.target["cx"][0, 1].error = 0.1
    with pytest.raises(InputError, match="cannot be made again"):
        from_recipe(imperfect(altered).recipe)


@pytest.mark.parametrize("use", ["bare", "formula", "other gate"])
def test_parameter_binds_give_the_shots_of_bound_circuits(use):
    angle, values = Parameter("angle"), [0.1, 1.0, 2.5]
    template = QuantumCircuit(2)
    template.sx([0, 1])
    template.rzz(2 * angle if use == "formula" else angle, 0, 1)
    template.u(angle if use == "other gate" else 0.4, 0.1, 0.2, 1)
    template.rx(0.3, 0)
    template.measure_all()
    job = line(2).run([template], parameter_binds=[{angle: values}], memory=True)
    bound = line(2).run([template.assign_parameters([value]) for value in values])
    assert job.result().get_counts() == bound.result().get_counts()
    assert job.result().get_memory(2).count("01") == bound.result().get_counts(2)["01"]
    with pytest.raises(InputError, match="without values"):
        line(2).run(template)


def test_what_a_device_would_refuse_is_refused(manila):
    device = imperfect(manila)
    foreign, distant, branched, logical, endless = (bell(3) for _ in range(5))
    foreign.h(0)
    distant.cx(0, 2)
    with branched.if_test((0, 1)):
        branched.h(2)
    with logical.if_test(expr.logic_not(logical.clbits[0])):
        logical.x(2)
    endless.rz(float("nan"), 0)
    for circuits, options, cause in [
        (foreign, {}, r"'h' on qubits \(0,\).*transpile"),
        (distant, {}, r"'cx' on qubits \(0, 2\)"),
        (branched, {}, r"'h' on qubits \(2,\)"),
        (logical, {}, "classical expression"),
        (endless, {}, "not a number"),
        (bell(6), {}, "has 6 qubits"),
        (bell(), {"shots": 100_001}, "100000 shots"),
        ([bell()] * 301, {}, "300 circuits"),
        ([bell()], {"parameter_binds": []}, "one dictionary for each"),
    ]:
        with pytest.raises(InputError, match=cause):
            device.run(circuits, **options)
    assert device.shots_used == 0


def test_bad_arguments_are_refused(manila):
    for backend, options, cause in [
        (manila, {"seed": -1}, "`seed`"),
        (manila, {"severity": float("nan")}, "`severity`"),
        (manila, {"drift": -1}, "`drift`"),
        (manila, {"qubits": 3}, "of its own"),
        (depolarizing(0.1), {}, "how many qubits"),
        (depolarizing(0.1), {"qubits": 2, "coupling_map": [(0, 2)]}, "not a pair"),
        ("fake_manila", {}, "is a str"),
    ]:
        with pytest.raises(InputError, match=cause):
            imperfect(backend, **options)
