"""Error bars are true: over 200 consecutive seeds, 95% intervals cover 91% to 99% of the time."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pec_denoiser import InputError, depolarizing, mitigate, trotter_circuit
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.execution.simulators.routes import simulate
from pec_denoiser.noise.backend import Backend
from tests.estimation.support import planned, repeated
from tests.support import limit_values, random_counts

CIRCUIT = trotter_circuit(4, 0.3, 6, state="neel")
OBSERVABLES = ["Z0", "Z1 Z2 + 0.5 Z0 - X0 X1", "Z0 + Z1 - Z2"]
PAPER = {"method": "sampled", "objective": "frobenius", "starts": 1}


def deviations(circuit, backend, fit_options, run_options, seeds=200):
    """Each seed's errors against the exact denoised values, and its standard errors."""
    made = planned(circuit, OBSERVABLES, backend, shots=10**7, **{"starts": 1} | fit_options)
    run = planned(circuit, OBSERVABLES, backend, denoiser=made.denoiser, **run_options)
    results = repeated(run, range(seeds))
    errors = np.array([result.values for result in results]) - limit_values(made)
    return errors, np.array([result.stds for result in results])


def assert_calibrated(errors, stds):
    assert 0.91 <= np.mean(np.abs(errors) <= 1.96 * stds) <= 0.99
    count, spread = len(errors), errors.std(axis=0, ddof=1)
    assert np.all(np.abs(errors.mean(axis=0)) <= 4 * spread / np.sqrt(count))
    assert np.sqrt(np.mean(stds**2, axis=0)) == pytest.approx(spread, rel=4 / np.sqrt(2 * count))


@pytest.mark.parametrize(
    ("fit_options", "run_options"),
    [
        ({"method": "none"}, {"shots": 2000}),
        ({"method": "folded", "max_bases": 12}, {"shots": 4000}),
        ({"method": "sampled", "terms": "own"}, {"shots": 4096}),
        (PAPER, {"shots": 300}),
        (PAPER, {"shots": 4096, "sampling": "independent"}),
        (PAPER, {"shots": 8192, "sampling": "independent", "shots_per_draw": 64}),
    ],
    ids=["none", "folded", "stratified", "heavy-patterns-only", "independent", "64-shot-draws"],
)
def test_coverage(fit_options, run_options):
    assert_calibrated(*deviations(CIRCUIT, depolarizing(0.03), fit_options, run_options))


def test_coverage_with_readout_errors_on_a_device():
    circuit = trotter_circuit(3, 0.3, 2, state="neel", periodic=False)
    backend = Backend(FakeManilaV2())
    options = {"method": "sampled", "terms": "own"}
    assert_calibrated(*deviations(circuit, backend, options, {"shots": 20_000}))


@pytest.mark.parametrize("route", ["literal", "fast"])
def test_consecutive_seeds_are_independent(route):
    arguments = (trotter_circuit(3, 0.3, 1, state="neel", periodic=False), "Z0", depolarizing(0.05))
    made = planned(*arguments, shots=10**7, **PAPER)
    options = {"denoiser": made.denoiser, "shots": 400, "route": route}
    results = [mitigate(*arguments, seed=seed, **options) for seed in range(60)]
    (limit,) = limit_values(made)
    scores = np.array([(result.values[0] - limit) / result.stds[0] for result in results])
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(120))
    assert abs(np.corrcoef(scores[1:], scores[:-1])[0, 1]) < 4 / np.sqrt(60)


def test_one_random_pattern_never_claims_a_small_error():
    options = {"shots": 4096, "sampling": "independent", "shots_per_draw": 4096}
    for seed in range(10):
        result = mitigate(CIRCUIT, "Z0", depolarizing(0.03), seed=seed, **PAPER, **options)
        assert result.circuits == 2
        assert result.stds[0] >= result.gammas[0] * 0.999


def test_a_run_without_a_single_error_does_not_claim_zero():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    result = mitigate(circuit, "Z0", depolarizing(1e-6), shots=100, method="none", seed=0)
    assert result.values[0] == 1
    assert result.stds[0] == pytest.approx(0.02)


def test_incomplete_counts_are_named():
    schedule = planned(CIRCUIT, "Z0", depolarizing(0.03), sampling="independent", **PAPER)
    estimation = schedule.estimation
    counts = list(simulate(schedule.workload, schedule.problem.compiled.noise, 0))
    with pytest.raises(InputError, match="missing for 1 of 9 circuits: 8"):
        estimation.estimate(counts[:-1])
    with pytest.raises(InputError, match="twice"):
        estimation.estimate([*counts, counts[0]])
    with pytest.raises(InputError, match="planned for"):
        estimation.estimate([*counts[:-1], (8, Histogram.from_counts({"0000": 3}, 4))])


@pytest.mark.parametrize("method", ["sampled", "folded"])
def test_counts_of_pure_noise_give_nothing(method):
    """No ideal value leaks in: real counts give a large value, random ones none."""
    circuit = trotter_circuit(4, 1.0, 6, state="neel")
    estimation = planned(circuit, "Z0", depolarizing(0.03), method=method, starts=1).estimation
    honest = mitigate(circuit, "Z0", depolarizing(0.03), method=method, starts=1, seed=0)
    result = estimation.estimate(random_counts(estimation.experiment, np.random.default_rng(0)))
    assert abs(result.values[0]) < 4 * result.stds[0] < abs(honest.values[0]) / 4
