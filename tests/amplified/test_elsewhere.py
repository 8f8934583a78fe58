"""`Plan.estimate_from`, on values from Qiskit under noise that need not be the planned one."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit_aer.noise import NoiseModel

from pec_denoiser import InputError, depolarizing, fit
from tests.amplified.support import (
    EXACT,
    NOISE,
    STARVED,
    P,
    damped,
    depolarized,
    measuring,
    ring,
    rms,
    stated,
)
from tests.calibration.support import line
from tests.estimation.support import planned
from tests.support import ideal_values, random_circuit

CIRCUIT, INPUTS = ring("01001"), ["01001", "00000", "01110"]


@pytest.fixture(scope="module")
def own():
    return planned(CIRCUIT, "Z2", NOISE, gains=(1, 2, 3), terms="own", model_error=0.1)


@pytest.mark.parametrize("options", [EXACT, STARVED], ids=["exact", "starved"])
def test_a_model_that_is_wrong_by_30_percent(options):
    doubting = planned(CIRCUIT, "Z2", NOISE, shots=10**6, model_error=0.3, **options)
    trusting = planned(CIRCUIT, "Z2", NOISE, shots=10**6, gains=[1], **options)
    rows = []
    for circuit in map(ring, INPUTS):
        for factor in (0.7, 1.3):
            measure = measuring(circuit, depolarized(factor * P), 0.001)
            ours, plain = (made.estimate_from(measure) for made in (doubting, trusting))
            ideal = ideal_values(circuit, ["Z2"])
            rows.append((ours.values - ideal, stated(ours), plain.values - ideal))
    errors, whole, untrue = np.moveaxis(rows, 1, 0)
    assert np.all(np.abs(errors) < 2.5 * whole)
    assert max(rms(errors), rms(whole)) < rms(untrue) / 8


def test_values_without_any_error_are_not_overfitted():
    made = planned(CIRCUIT, "Z2", NOISE, shots=10**6, gains=(1, 1.5, 2))
    result = made.estimate_from(measuring(CIRCUIT, depolarized(P)))
    assert abs(result.values - ideal_values(CIRCUIT, ["Z2"])) < 2 * stated(result) < 0.002


def test_a_table_from_other_damping_leaves_no_offset():
    """Damping adds a constant to each value, and the table's constants cancel the old one."""
    models = [NoiseModel(basis_gates=["rzz", "u"]) for _ in range(2)]
    for model, rate in zip(models, (0.01, 0.03), strict=True):
        model.add_all_qubit_quantum_error(damped(rate)(1), "rzz")
    table = fit(CIRCUIT, models[0], "Z2", gains=(1, 1.5, 2), terms="own")
    made = planned(CIRCUIT, "Z2", models[1], denoiser=table)
    result = made.estimate_from(measuring(CIRCUIT, damped(0.03), 0.001))
    assert abs(result.values - ideal_values(CIRCUIT, ["Z2"])) < 2 * stated(result) < 0.03


@pytest.mark.parametrize("values", [(0.4, 0.1, 0.35), (0.4, 0.02, -0.35)])
def test_a_clash_gives_a_warning_and_a_wide_bias(own, values):
    fitting = own.estimate_from(measuring(CIRCUIT, depolarized(P), 0.002))
    result = own.estimate_from(lambda paulis, gain: ([values[int(gain) - 1]], [0.002]))
    assert not fitting.warnings
    assert "cannot explain" in result.warnings[-1]
    assert result.biases[0] > max(10 * fitting.biases[0], abs(result.values[0] - 0.4) / 2)


def test_several_observables_with_sums_and_constants():
    observables, asked = ["Z2", "Z0 - 2 Y1 Z2 + 3", "IIIII"], []
    made = planned(CIRCUIT, observables, NOISE, gains=(1, 3), terms="own", **EXACT)
    exact = measuring(CIRCUIT, depolarized(P), 0.001)
    result = made.estimate_from(
        lambda paulis, gain: asked.append((gain, set(paulis.to_labels()))) or exact(paulis, gain)
    )
    assert asked == [(gain, {"IIZII", "IIIIZ", "IIZYI"}) for gain in (1, 3)]
    z2, z0, pair = ideal_values(CIRCUIT, ["Z2", "Z0", "Y1 Z2"])
    assert np.all(np.abs(result.values - [z2, z0 - 2 * pair + 3, 1]) <= 2.5 * stated(result))
    assert stated(result).max() < 0.02
    assert result.raw_stds == pytest.approx([0.001, 0.001 * 5**0.5, 0])
    assert result.shots == 0


def chain_device(qubits):
    pairs = [[q, q + 1] for q in range(qubits - 1)]
    return GenericBackendV2(qubits, ["cz", "rz", "sx", "x"], coupling_map=pairs, seed=1)


@pytest.mark.parametrize("transpiled", [False, True])
def test_the_paulis_are_on_the_circuits_own_qubits(transpiled):
    circuit, device = random_circuit(3, 4, np.random.default_rng(1)), chain_device(4)
    circuit.cx([0, 1, 2], [1, 2, 0])
    labels, given, options = ["IIZ", "IXI", "YIZ"], circuit, {"layout": [3, 1, 2]}
    if transpiled:
        given, options = transpile(circuit, device, initial_layout=[3, 1, 2], seed_transpiler=1), {}
    made = planned(given, labels, device, gains=(1, 3), terms="own", **options)
    assert made.problem.compiled.ends != made.problem.compiled.starts or transpiled
    state = Statevector(given)
    result = made.estimate_from(
        lambda paulis, gain: ([state.expectation_value(p).real for p in paulis], [0.01] * 3)
    )
    assert result.raw_values == pytest.approx(ideal_values(circuit, ["Z0", "X1", "Z0 Y2"]))


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (None, "two lists of 1 real"),
        ([0.3], "two lists of 1 real"),
        (([0.3, 0.2], [0.1, 0.1]), "two lists of 1 real"),
        (([np.nan], [0.1]), "NaN"),
        (([0.3], [-0.1]), "negative"),
        (([512], [20]), "between −1 and 1"),
    ],
)
def test_bad_answers_are_named(own, answer, words):
    with pytest.raises(InputError, match=words):
        own.estimate_from(lambda paulis, gain: answer)


def test_plans_that_need_circuits_of_their_own_are_refused(own):
    with pytest.raises(InputError, match="Pass a function"):
        own.estimate_from({1: 0.3})
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    for backend, method, words in (
        (depolarizing(0.01), "sampled", 'method="folded"'),
        (line(2), "folded", "calibrate=False"),
    ):
        with pytest.raises(InputError, match=words):
            planned(circuit, "Z0", backend, method=method, starts=1).estimate_from(print)
