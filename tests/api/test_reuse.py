"""Tables that are stacked, or moved to a longer chain."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error

from pec_denoiser import (
    Denoiser,
    InputError,
    MitigationWarning,
    analysis,
    depolarizing,
    fit,
    mitigate,
    transfer,
    trotter_circuit,
)
from pec_denoiser.analysis import chains
from pec_denoiser.analysis import transfer as reuse
from tests.support import ideal_values

BACKEND = depolarizing(0.02)
pytestmark = pytest.mark.filterwarnings("error::pec_denoiser.MitigationWarning")


def ring(qubits, time=0.15, steps=3, **options):
    return trotter_circuit(qubits, time, steps, **options)


@pytest.fixture(scope="module")
def table():
    return fit(ring(4), BACKEND, starts=1)


def assert_run_agrees(circuit, denoiser, exact):
    """The run must find the exact denoised values, with errors that tell those from the raw."""
    result = mitigate(circuit, ["Z1", "Z1 Z2"], BACKEND, denoiser=denoiser, shots=100_000, seed=1)
    noisy = analysis.expectation(circuit, ["Z1", "Z1 Z2"], BACKEND)
    ideal = ideal_values(circuit, ["Z1", "Z1 Z2"])
    assert (np.abs(result.values - exact) < 4.5 * result.stds).all()
    assert np.abs((noisy - exact) / result.stds).max() > 9
    assert (np.abs(exact - ideal) < np.abs(noisy - ideal) / 3).all()


def test_a_sampled_run_of_two_stacked_blocks_agrees_with_the_exact_calculation(table):
    block, twice = ring(4, state="0001"), ring(4, state="0001", repeat=2)
    exact = analysis.expectation(block, ["Z1", "Z1 Z2"], BACKEND, denoiser=table, stack=2)
    written_out = analysis.expectation(twice, ["Z1", "Z1 Z2"], BACKEND, denoiser=table)
    assert written_out == pytest.approx(exact, abs=1e-12)
    assert_run_agrees(twice, table, exact)


def test_a_transferred_table_runs_and_has_the_long_chains_epsilon(table, tmp_path):
    wide = ring(6, state="domain-wall")
    transfer(table, wide, BACKEND).save(tmp_path / "wide.json")
    moved = Denoiser.load(tmp_path / "wide.json")
    assert moved.gamma == pytest.approx(table.gamma**1.5)
    assert moved.epsilon == pytest.approx(analysis.epsilon(wide, BACKEND, denoiser=moved).value)
    assert moved.epsilon_before == pytest.approx(analysis.epsilon(wide, BACKEND).value)
    assert table.epsilon < moved.epsilon < 1.1 * fit(wide, BACKEND, starts=1).epsilon
    assert_run_agrees(
        wide, moved, analysis.expectation(wide, ["Z1", "Z1 Z2"], BACKEND, denoiser=moved)
    )


@pytest.mark.parametrize(
    ("short", "options"),
    [
        (4, {"model": "ising"}),
        (4, {"periodic": False}),
        (5, {"periodic": False, "model": "kicked-ising"}),
    ],
)
def test_other_chains_and_stacks(short, options):
    small = fit(ring(short, steps=2, **options), BACKEND, starts=1, shared=True)
    wide = ring(short + 4, steps=2, repeat=2, state="neel", **options)
    moved = transfer(small, wide, BACKEND)
    assert moved.epsilon < moved.epsilon_before / 2
    ideal, noisy = (analysis.correlator(wide, backend) for backend in (None, BACKEND))
    assert abs(analysis.correlator(wide, BACKEND, denoiser=moved) - ideal) < abs(noisy - ideal) / 2


def test_the_extrapolated_epsilon_is_that_of_the_long_chain(table, monkeypatch):
    for module in (chains, reuse):
        monkeypatch.setattr(module, "WIDEST_SHORT_CHAIN", 8)
    moved = transfer(table, ring(10), BACKEND)
    direct = analysis.epsilon(ring(10), BACKEND, denoiser=moved)
    assert moved.epsilon != direct.value
    assert 0 < moved.epsilon_error < 0.1 * moved.epsilon
    assert abs(moved.epsilon - direct.value) < moved.epsilon_error + 4.5 * direct.error


def test_the_front_is_noticed_once_it_crosses_the_fitted_ring():
    late = fit(ring(4, time=0.6), BACKEND, starts=1)
    with pytest.warns(MitigationWarning, match="front outgrows the 4 qubits"):
        transfer(late, ring(6, time=0.6), BACKEND)


def test_other_noise_is_noticed(table):
    with pytest.warns(MitigationWarning, match="other noise"):
        moved = transfer(table, ring(8), depolarizing(0.04))
    assert moved.epsilon > 2 * transfer(table, ring(8), BACKEND).epsilon

    model = BACKEND.noise_model
    model.add_quantum_error(depolarizing_error(0.1, 2), "unitary", [4, 5], warnings=False)
    uneven = AerSimulator(noise_model=model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MitigationWarning)
        small = fit(ring(4), uneven, starts=1)
    with pytest.warns(MitigationWarning, match="noise along these 8 qubits"):
        transfer(small, ring(8), uneven)


def with_defect(place):
    circuit = ring(12)
    circuit.rz(0.1, place)
    return circuit


def with_long_bond():
    circuit = ring(6)
    circuit.cx(0, 3)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (ring(6, time=0.16), "not the one"),
        (ring(6, steps=4), "not the one"),
        (ring(6, periodic=False), "not the one"),
        (ring(6, anisotropy=0.9), "not the one"),
        (QuantumCircuit(6), "not the one"),
        (ring(7), "even and odd bonds"),
        (ring(2), "even and odd bonds"),
        (with_defect(0), "not the one"),
        (with_defect(7), "change along the chain"),
        (with_long_bond(), "no neighbours"),
    ],
)
def test_another_block_is_refused(table, circuit, message):
    with pytest.raises(InputError, match=message):
        transfer(table, circuit, BACKEND)


def test_a_table_without_a_pattern_is_refused():
    with pytest.raises(InputError, match="shared=True"):
        transfer(fit(ring(4, periodic=False), BACKEND, starts=1), ring(6, periodic=False), BACKEND)
    with pytest.raises(InputError, match="frobenius"):
        transfer(fit(ring(4), BACKEND, "Z0", method="folded"), ring(6), BACKEND)
