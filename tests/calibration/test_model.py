"""The rates' model against `quantum_info`, and the solver against rates that are known."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import DensityMatrix, Operator, Pauli, random_unitary

from pec_denoiser import Calibration
from pec_denoiser.calibration.design import CalibrationDesign, LearnedNoise
from pec_denoiser.calibration.outcomes import TwirlCounts, calibration_from
from pec_denoiser.calibration.response import response
from pec_denoiser.calibration.sensitivity import Sensitivity
from pec_denoiser.calibration.sequences import sequences_for
from pec_denoiser.circuits.twirls import CzCircuit
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.noise.rates import RateModel
from pec_denoiser.operators.observables import parse
from tests.calibration.support import CHAIN, layered, layers_of, line

MODEL = RateModel(3, ((0, 1), (1, 2)), (((0, 1),), ((1, 2),)))
BITS = (np.arange(8)[:, None] >> np.arange(3) & 1).astype(np.uint8)


def pauli(letters):
    return Pauli("".join(letters.get(q, "I") for q in (2, 1, 0))).to_matrix()


GENERATORS = [pauli({q: a}) for q in range(3) for a in "XYZ"]
GENERATORS += [pauli({q: a, q + 1: b}) for q in range(2) for a in "XYZ" for b in "XYZ"]
FLIPS = [pauli({q: "X"}) for q in range(3)]
JOINT = [pauli({q: "X", q + 1: "X"}) for q in range(2)]
CZ = {((q, q + 1),): Operator(np.eye(8)).compose(CZGate(), [q, q + 1]).data for q in range(2)}


def chances(circuit, rates):
    """The distribution of the bits, from density matrices and the model's definition."""

    def noisy(state, generators, own):
        for generator, rate in zip(generators, own, strict=True):
            state = state - np.expm1(-2 * rate) / 2 * (generator @ state @ generator - state)
        return state

    state = noisy(DensityMatrix.from_label("000").data, FLIPS, rates[MODEL.preparation])
    for layer, (a, b, c) in zip([*circuit.layers, None], circuit.rounds, strict=True):
        unitary = CZ.get(layer, np.eye(8)) @ np.kron(c, np.kron(b, a))
        state = unitary @ state @ unitary.conj().T
        state = noisy(state, GENERATORS, rates[MODEL.indices(layer)]) if layer else state
    state = noisy(state, FLIPS + JOINT, rates[[*MODEL.readout, *MODEL.joint_flips]])
    return state.diagonal().real


@pytest.fixture(scope="module")
def blank():
    compiled = layered(CHAIN, line())
    prior = compiled.noise.prior
    assert prior.model == MODEL
    sequences = sequences_for(prior, layers_of(compiled))
    return Calibration("line", (0, 1, 2), datetime.now(UTC), 0, 0.0, 0.0, prior, sequences, [], [])


@pytest.fixture(scope="module")
def truth(blank):
    """Rates that scatter about 1.5 times the prior's, and the distribution of each sequence."""
    rates = 1.5 * blank.prior.means * np.random.default_rng(0).exponential(size=MODEL.size)
    return rates, [chances(sequence.circuit(), rates) for sequence in blank.sequences]


def measured(blank, distributions, seed, shots=1000, twirls=2):
    rng = np.random.default_rng(seed)
    outcomes = [
        TwirlCounts(index, rng.random(), Histogram(BITS, counts))
        for index, row in enumerate(distributions)
        for counts in rng.multinomial(shots, row / row.sum(), twirls)
    ]
    return calibration_from(blank, outcomes)


def random_circuit():
    rounds = [[random_unitary(2, seed=3 * k + q).data for q in range(3)] for k in range(5)]
    return CzCircuit(2 * list(MODEL.layers), np.array(rounds))


def slopes_at(rates):
    """The derivatives of ⟨Z0 Z1⟩ after `random_circuit`."""
    parts = [*MODEL.flip_sites(MODEL.preparation), *MODEL.sites(random_circuit())]
    parts += [*MODEL.joint_sites, *MODEL.flip_sites(MODEL.readout)]
    return Sensitivity(parts, rates).of(parse("Z0 Z1", [3]), np.array([[[1.0, 0, 0, 1]] * 3]))


def test_the_response_gives_every_parity_of_every_sequence(blank, truth):
    for sequence, row in zip(blank.sequences, truth[1], strict=True):
        supports, decays = response(sequence, MODEL)
        parities = row @ (-1.0) ** (BITS @ supports.T)
        np.testing.assert_allclose(np.exp(-(decays @ truth[0])), parities, atol=1e-12)


def test_the_sensitivity_is_the_derivative(truth, monkeypatch):
    rates, circuit, signs = truth[0], random_circuit(), (-1.0) ** (BITS @ [1, 1, 0])
    value = chances(circuit, rates) @ signs
    steps = [chances(circuit, rates + 1e-6 * row) @ signs - value for row in np.eye(MODEL.size)]
    assert np.abs(steps).max() > 1e-7
    exact = np.array(steps) / 1e-6
    assert np.linalg.norm(slopes_at(rates)[:, 0] - exact) < 0.02 * np.linalg.norm(exact)
    monkeypatch.setattr("pec_denoiser.calibration.sensitivity._THRESHOLD", 0)
    np.testing.assert_allclose(slopes_at(rates)[:, 0], exact, atol=1e-5)


def test_known_rates_are_recovered_with_true_error_bars_and_no_false_alarm(blank, truth):
    rates, distributions = truth
    checks = [response(s, MODEL).decays.toarray() for s in blank.sequences if s.held_out]
    slopes = np.hstack([np.vstack(checks).T, slopes_at(rates)])
    found = [measured(blank, distributions, seed) for seed in range(12)]
    errors = np.array([(each.rates - rates) @ slopes for each in found])
    stated = np.array(
        [LearnedNoise(CalibrationDesign(each), each).errors(slopes) for each in found]
    )
    before = np.std((blank.prior.means - rates) @ slopes)
    assert np.sqrt(np.mean(errors**2)) < before / 4
    # The standard error is the scatter, and the bias covers what is left of the mean.
    assert 0.75 < np.sqrt(np.mean(errors.var(axis=0, ddof=1) / stated[0, 0] ** 2)) < 1.25
    assert 0.6 < np.sqrt(np.mean(errors**2 / (stated**2).sum(axis=1))) < 1.3
    assert sum(bool(list(each.cautions())) for each in found) <= 1


def test_the_error_of_the_drift_is_its_scatter_even_with_two_twirls(blank, truth):
    found = [measured(blank, truth[1], seed, shots=200) for seed in range(80)]
    assert 0.78 < np.std([each.drift / each.drift_error for each in found]) < 1.25


def test_noise_of_another_kind_in_the_checks_warns_and_enters_the_bias(blank, truth):
    rates, distributions = truth
    other = [
        chances(sequence.circuit(), 1.4 * rates) if sequence.held_out else row
        for sequence, row in zip(blank.sequences, distributions, strict=True)
    ]
    right, wrong = (measured(blank, rows, 0) for rows in (distributions, other))
    assert wrong.misfit == pytest.approx(0.4, abs=0.1)
    assert ["misjudges" in text for text in wrong.cautions()] == [True]
    slopes = slopes_at(rates)
    larger, smaller = (
        LearnedNoise(CalibrationDesign(each), each).errors(slopes)[1] for each in (wrong, right)
    )
    assert larger > 3 * smaller


def test_a_part_of_a_layer_has_crosstalk_only_beside_its_gates():
    full = ((0, 1), (3, 4))
    model = RateModel(6, tuple((q, q + 1) for q in range(5)), (full, ()))
    as_in_full = model.indices(((0, 1),)) == model.indices(full)
    assert as_in_full[: 3 * 6 : 3].tolist() == [True, True, True, False, False, False]
    assert model.describes(((3, 4),)) and not replace(model, layers=(full,)).describes(((3, 4),))
