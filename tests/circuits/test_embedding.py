"""The search for the best qubits, against trying every placement."""

from collections import Counter
from itertools import pairwise, permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeFez

from pec_denoiser.circuits.embedding import _WAIT_SECONDS, embedding
from pec_denoiser.noise.backend import Backend

PAIRS = [frozenset((a, b)) for a in range(4) for b in range(a)]


def expected_errors(sites, bonds, chip):
    total = 0.0
    for qubit, site in enumerate(sites):
        pulse, readout = chip.qubit_errors[site]
        gates = sum(count for bond, count in bonds.items() if qubit in bond)
        idle = _WAIT_SECONDS / chip.target.qubit_properties[site].t2
        total += readout + (1 + gates) * (2 * pulse + idle)
    for bond, count in bonds.items():
        pair = frozenset(sites[qubit] for qubit in bond)
        total += 2 * count * chip.coupler_errors.get(pair, float("inf"))
    return total


@settings(max_examples=30)
@given(st.dictionaries(st.sampled_from(PAIRS), st.integers(1, 5), max_size=4), st.integers(0, 99))
def test_a_small_circuit_gets_the_best_of_all_placements(counts, seed):
    grid = CouplingMap.from_grid(2, 3)
    chip, bonds = Backend.of(GenericBackendV2(6, coupling_map=grid, seed=seed)), Counter(counts)
    best = min(expected_errors(sites, bonds, chip) for sites in permutations(range(6), 4))
    found = embedding(bonds, 4, chip)
    if best == float("inf"):
        assert found == []
    else:
        assert len(set(found)) == 4
        assert expected_errors(found, bonds, chip) == pytest.approx(best)


def test_a_chain_that_fills_most_of_a_chip_avoids_its_dead_ends():
    chip = Backend.of(FakeFez())
    found = embedding(Counter(map(frozenset, pairwise(range(100)))), 100, chip)
    assert len(set(found)) == 100
    assert set(map(frozenset, pairwise(found))) <= chip.coupler_errors.keys()
