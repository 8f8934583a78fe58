"""Twirled and calibrated RZZ gates: the model against `quantum_info`, and whole runs."""

import pickle
from datetime import UTC, datetime

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import Operator, Pauli, Statevector, random_unitary
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import (
    Calibration,
    Estimator,
    InputError,
    Run,
    imperfect,
    plan,
    trotter_circuit,
)
from pec_denoiser.calibration import sensitivity
from pec_denoiser.calibration.design import CalibrationDesign, LearnedNoise
from pec_denoiser.calibration.response import response
from pec_denoiser.calibration.sequences import sequences_for
from pec_denoiser.circuits.twirls import CzCircuit, flipped_bits
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.twirled import Twirls
from pec_denoiser.noise.rates import blocks_at
from pec_denoiser.operators.observables import parse
from tests.calibration.support import ghz, layered, layers_of, pulls, run
from tests.calibration.test_model import measured
from tests.calibration.test_twirls import gates_of
from tests.support import random_circuit

BASIS = ["cz", "rzz", "rz", "sx", "x"]


def model_with(error=0.01, turn=0.0):
    model = NoiseModel(BASIS)
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2), "cz")
    turned = coherent_unitary_error(RZZGate(turn).to_matrix())
    model.add_all_qubit_quantum_error(depolarizing_error(error, 2).compose(turned), "rzz")
    return model


def chip(qubits=3, **arguments):
    return imperfect(model_with(), qubits=qubits, **arguments)


def kicked(width, steps=6):
    return trotter_circuit(width, 0.3 * steps, steps, model="kicked-ising", periodic=False)


def ideal_z(circuit):
    state = Statevector(circuit)
    return np.array([state.expectation_value(Pauli("Z"), [q]) for q in range(state.num_qubits)])


def on(width, gate, qubits):
    return Operator(np.eye(2**width)).compose(gate, list(qubits)).data


def chances(model, circuit, rates):
    """The distribution of the bits, from density matrices and the model's definition."""
    width = model.width
    single = [on(width, Pauli(a), [q]) for q in range(width) for a in "XYZ"]
    both = [single[3 * p + a] @ single[3 * q + b] for p, q in model.couplers for a, b in NINE]

    def noisy(state, generators, own):
        for generator, rate in zip(generators, own, strict=True):
            state = state - np.expm1(-2 * rate) / 2 * (generator @ state @ generator - state)
        return state

    state = noisy(np.diag(np.eye(2**width)[0]), single[::3], rates[model.preparation])
    for layer, turns in zip([*circuit.layers, ()], circuit.rounds, strict=True):
        unitary = Operator(turns[0])
        for turn in turns[1:]:
            unitary = unitary.expand(turn)
        state = unitary.data @ state @ unitary.data.conj().T
        for (a, b, angle), entries, turn in zip(
            layer, model.entries(layer), model.turns(layer), strict=True
        ):
            state = noisy(state, single[3 * a :][:2] + single[3 * b :][:2], rates[entries.ravel()])
            gate = on(width, RZZGate(angle + rates[turn]), [a, b])
            state = gate @ state @ gate.conj().T
        state = noisy(state, single + both, rates[model.indices(layer)]) if layer else state
    joint = [single[3 * p] @ single[3 * q] for p, q in model.couplers]
    state = noisy(state, single[::3] + joint, rates[[*model.readout, *model.joint_flips]])
    return state.diagonal().real


NINE = [(a, b) for a in range(3) for b in range(3)]


def blank_for(circuit):
    width = circuit.num_qubits
    compiled = layered(circuit, chip(width), fractional=True)
    prior, now = compiled.noise.prior, datetime.now(UTC)
    sequences = sequences_for(prior, layers_of(compiled))
    return Calibration("chip", tuple(range(width)), now, 0, 0.0, 0.0, prior, sequences, [], [])


def some_rates(prior, seed, turn=0.03):
    rng, model = np.random.default_rng(seed), prior.model
    rates = 1.5 * prior.means * rng.exponential(size=model.size)
    rates[model.entries()] = 5e-4 * rng.exponential(size=model.entries().shape)
    rates[model.turns()] = turn * rng.choice([-1, 1], len(model.turns()))
    return rates


def random_layers(model):
    rounds = [[random_unitary(2, seed=3 * k + q).data for q in range(3)] for k in range(5)]
    return CzCircuit(2 * list(model.layers), np.array(rounds))


def slopes_at(model, rates):
    """The derivatives of ⟨Z0 Z1⟩ after `random_layers`."""
    parts = [*model.flip_sites(model.preparation), *model.sites(random_layers(model))]
    parts += [*model.joint_sites, *model.flip_sites(model.readout)]
    return sensitivity.Sensitivity(parts, rates).of(
        parse("Z0 Z1", [3]), np.array([[[1.0, 0, 0, 1]] * 3])
    )


def value_at(model, rates):
    return chances(model, random_layers(model), rates) @ np.tile([1, -1, -1, 1], 2)


@pytest.mark.parametrize("gain", [1, 3, 2])
def test_every_twirl_is_the_circuit_up_to_the_flipped_bits(gain):
    circuit = QuantumCircuit(3)
    for seed, pair in enumerate([(0, 1), (2, 1)]):
        circuit.compose(random_circuit(2, 1, np.random.default_rng(seed)), pair, inplace=True)
    circuit.rzz(-2.5, 0, 1)
    circuit.cx(2, 1)
    compiled = layered(circuit, model_with(), fractional=True)
    twirls, zs = Twirls(DenoisedCircuit(compiled)), np.arange(8)[:, None] >> np.arange(3) & 1
    for seed in range(1, 9):
        found = gates_of(twirls.circuit(None, [3, 3, 3], seed, gain), compiled.device)
        angles = [item.params[0] for item in found.data if item.name == "rzz"]
        assert "cz" not in found.count_ops() and 0 < min(angles) <= max(angles) <= np.pi / 2
        left, flips = Operator(found) @ Operator(circuit).adjoint(), flipped_bits(seed, 3) > 0
        assert any(left.equiv(Operator(Pauli((z > 0, flips)))) for z in zs)


def test_the_responses_are_those_of_density_matrices():
    circuit = QuantumCircuit(4)
    circuit.rzz(0.4, 0, 1)
    circuit.rzz(1.1, 2, 3)
    circuit.rzz(0.7, 1, 2)
    blank = blank_for(circuit)
    model, rates = blank.prior.model, some_rates(blank.prior, 0)
    bits = np.arange(16)[:, None] >> np.arange(4) & 1
    assert {s.phase for s in blank.sequences} == {None, 0, np.pi / 2}
    for sequence in (s for k, s in enumerate(blank.sequences) if s.phase is not None or k % 3 == 0):
        read = response(sequence, model)
        signs = 1 - 2 * (bits @ read.supports.T % 2)
        expected, (values, slopes) = chances(model, sequence.circuit(), rates), read.predict(rates)
        if sequence.phase is None:
            # The echo's formula leaves out ε, and must hold within the 1% that the solver allows.
            assert np.log(values) == pytest.approx(np.log(expected @ signs), rel=0.01)
        else:
            assert values == pytest.approx(expected @ signs, abs=1e-10)
        step = 1e-7 * np.random.default_rng(1).normal(size=model.size)
        assert read.predict(rates + step)[0] - values == pytest.approx(slopes @ step, abs=1e-9)


def test_the_derivatives_of_a_value_are_its_finite_differences(monkeypatch):
    monkeypatch.setattr(sensitivity, "_THRESHOLD", 0)
    prior = blank_for(kicked(3)).prior
    model, rates = prior.model, some_rates(prior, 1)
    slopes = slopes_at(model, rates)[:, 0]
    assert np.abs(slopes[model.turns()]).max() > 0.1
    for index in (*model.turns(), *model.entries().ravel(), 0, 5, model.readout[0]):
        moved = rates + 1e-6 * (np.arange(model.size) == index)
        difference = (value_at(model, moved) - value_at(model, rates)) / 1e-6
        assert slopes[index] == pytest.approx(difference, abs=1e-3), index


def test_a_repeated_layer_has_three_times_the_noise_and_the_same_error_in_its_angle():
    prior = blank_for(kicked(2)).prior
    model, rates = prior.model, some_rates(prior, 2)
    (layer,), bare = model.layers, np.tile(np.eye(2), (2, 1, 1))
    found = []
    for own in (rates * (prior.means > 0), rates * np.isin(range(model.size), model.turns())):
        once, thrice = (blocks_at(model.running(layer, bare, n), own)[0] for n in (1, 3))
        assert thrice.ideal == pytest.approx(once.ideal)
        found.append(np.log(np.linalg.det(thrice.noisy)) - 3 * np.log(np.linalg.det(once.noisy)))
    assert found == pytest.approx([0, 0], abs=1e-9) and thrice.noisy == pytest.approx(once.noisy)


@pytest.mark.parametrize("turn", [0.03, 0.15])
def test_the_solver_finds_the_angles_and_states_its_error(turn):
    """The larger error wraps the deepest circuits by more than a quarter turn."""
    blank = blank_for(kicked(3))
    model, rates = blank.prior.model, some_rates(blank.prior, 3, turn)
    distributions = [chances(model, s.circuit(), rates).clip(0) for s in blank.sequences]
    found = []
    for seed in range(6):
        learned = measured(blank, distributions, seed)
        assert learned.rates[model.turns()] == pytest.approx(rates[model.turns()], abs=0.01)
        std, bias = LearnedNoise(CalibrationDesign(learned), learned).errors(
            slopes_at(model, learned.rates)
        )
        found.append(
            (value_at(model, learned.rates) - value_at(model, rates)) / np.hypot(std, bias)
        )
        assert not list(learned.cautions())
    # The root mean square of 6 pulls scatters by 0.3.
    assert np.sqrt(np.mean(np.square(found))) < 1.9


def test_an_over_rotation_is_undone():
    device = imperfect(model_with(turn=0.06), qubits=3, severity=0)
    circuit, options = kicked(3), {"shots": 200_000, "shots_per_draw": 400, "twirled_gate": "rzz"}
    result, ideal = run(circuit, ["Z0", "Z1", "Z2"], device, **options), ideal_z(circuit)
    model = result.calibration.prior.model
    assert result.calibration.rates[model.turns()] == pytest.approx(0.06, abs=0.01)
    assert np.abs(pulls(result, ideal)).max() < 3.5
    assert np.abs(result.values - ideal).max() < np.abs(result.raw_values - ideal).max() / 4


@pytest.mark.parametrize("options", [{"gains": (1, 3)}, {"method": "sampled", "terms": "own"}])
def test_amplified_noise_and_the_sampled_denoiser_run_on_them(options):
    circuit = kicked(2, 4)
    result = run(circuit, ["Z0", "Z1"], chip(2, seed=2), twirled_gate="rzz", **options)
    assert np.abs(pulls(result, ideal_z(circuit))).max() < 3.5
    assert np.hypot(result.stds, result.biases).max() < 0.04


def test_the_gate_with_the_lower_predicted_error_is_chosen():
    def planned(circuit, **options):
        return plan(circuit, "Z1", imperfect(model_with(0.03), qubits=3), shots=50_000, **options)

    def named(found):
        return [forecast.description for forecast in found.forecasts]

    def error(found):
        return np.hypot(found.stds, found.biases)[0]

    deep = kicked(3, 12)
    auto, cz = planned(deep), planned(deep, twirled_gate="cz")
    assert "rzz" in named(auto)[0] and "rzz" not in named(cz)[0] and error(auto) < error(cz)
    assert named(cz)[0] in named(auto)[1:]
    assert "cz" not in next(auto.to_circuits()).count_ops()
    varied = QuantumCircuit(3)
    for step in range(7):
        varied.rx(0.5, range(3))
        varied.rzz(0.1 + step / 10, [0, 1], [1, 2])
    for circuit in (varied, ghz(3)):
        assert "rzz" not in named(planned(circuit))[0]
    with pytest.raises(InputError, match="14 layers that differ"):
        planned(varied, twirled_gate="rzz")


def test_a_run_is_reopened_extended_and_its_calibration_reused(tmp_path):
    circuit, device = kicked(2, 12), imperfect(model_with(0.03), qubits=2, seed=1)
    first = run(circuit, ["Z0", "Z1"], device, directory=tmp_path)
    assert "fractional rzz" in first.description
    reopened = Run(tmp_path, device)
    assert reopened.collect().values == pytest.approx(first.values)
    reopened.add_shots(40_000, confirm=True)
    longer = reopened.collect(confirm=True)
    stored = pickle.loads(pickle.dumps(Calibration.load(tmp_path / "noise.json")))
    again = run(circuit, ["Z0", "Z1"], device, calibrate=stored)
    assert longer.shots == 80_000 and "fractional rzz" in again.description
    assert all(np.abs(pulls(r, ideal_z(circuit))).max() < 3.5 for r in (first, longer, again))
    with pytest.raises(InputError, match="other layers"):
        run(trotter_circuit(2, 1.0, 3, model="kicked-ising"), "Z0", device, calibrate=stored)


def test_an_estimator_keeps_to_cz_so_that_other_angles_share_its_calibration(tmp_path):
    angle, circuit = Parameter("angle"), QuantumCircuit(2)
    for _ in range(12):
        circuit.rx(0.6, [0, 1])
        circuit.rzz(angle, 0, 1)
    device = imperfect(model_with(0.03), qubits=2)
    estimator = Estimator(device, shots=8000, shots_per_draw=80, confirm=True, directory=tmp_path)
    for value in (0.6, 0.7):
        estimator.run([(circuit, "IZ", [value])]).result()
    first, second = (Calibration.load(path) for path in sorted(tmp_path.glob("*/noise.json")))
    assert not first.prior.model.fractional and np.array_equal(first.rates, second.rates)


def test_asking_for_rzz_where_it_cannot_be_had():
    with pytest.raises(InputError, match="no fractional `rzz`"):
        plan(kicked(2), "Z0", imperfect(FakeManilaV2()), twirled_gate="rzz")
    with pytest.warns(match="twirled_gate has no effect"):
        plan(kicked(2), "Z0", model_with(), twirled_gate="rzz")
