"""Tensor networks against dense vectors and finite differences."""

import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import PTM, random_quantum_channel, random_unitary

from pec_denoiser import InputError, MitigationWarning, depolarizing, fit, trotter_circuit
from pec_denoiser.denoisers.sampled import frobenius
from pec_denoiser.denoisers.sampled.tensor import TensorFrobenius, distance, line
from pec_denoiser.denoisers.walls.bonds import half_layers
from pec_denoiser.denoisers.walls.brickwall import CompiledWall
from pec_denoiser.engine.dense.distance import distance as dense_distance
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.blocks import Block, as_errors

NOISE = depolarizing(0.01)


def chain(width, time, steps, periodic=False):
    return Backend(NOISE).compile(trotter_circuit(width, time, steps, periodic=periodic))


def random_block(qubits, rng, strength=0.1):
    """A random gate, then noise that is neither unital nor symmetric."""
    size, seeds = 2 ** len(qubits), rng.integers(2**31, size=2).tolist()
    ideal = PTM(random_unitary(size, seed=seeds[0])).data.real
    error = PTM(random_quantum_channel(size, rank=2, seed=seeds[1])).data.real
    return Block(
        tuple(qubits), ((1 - strength) * np.eye(size**2) + strength * error) @ ideal, ideal
    )


def near_identity(count, rng):
    return np.eye(16) + rng.normal(scale=0.01, size=(count, 16, 16))


def renumbered(blocks, names):
    return [block._replace(qubits=tuple(names[q] for q in block.qubits)) for block in blocks]


@st.composite
def layouts(draw):
    width = draw(st.integers(2, 4))
    pairs = st.permutations(range(width)).map(lambda order: tuple(order[:2]))
    supports = st.one_of(pairs, st.tuples(st.integers(0, width - 1)))
    return width, draw(st.lists(supports, max_size=6)), draw(st.lists(pairs, max_size=4))


@settings(max_examples=15)
@given(layouts(), st.integers(0, 2**16))
def test_without_truncation_any_layout_equals_the_dense_result(layout, seed):
    (width, supports, bonds), rng = layout, np.random.default_rng(seed)
    blocks = [random_block(qubits, rng) for qubits in supports]
    epsilon, discarded = distance(blocks, width, 256)
    assert epsilon == pytest.approx(dense_distance(blocks, width, rng)[0], abs=1e-6)
    assert discarded < 1e-8
    if bonds:
        point = near_identity(len(bonds), rng), rng.uniform(size=len(bonds))
        found = TensorFrobenius(blocks, bonds, width, 256)(*point)
        expected = frobenius.Frobenius(blocks, bonds, width, rng)(*point)
        for ours, dense in zip(found, expected, strict=True):
            assert ours == pytest.approx(dense, abs=2e-6)


def test_one_qubit():
    blocks = [random_block([0], np.random.default_rng(0))]
    expected = np.sum((blocks[0].noisy - blocks[0].ideal) ** 2) / 4
    assert distance(blocks, 1, 4) == pytest.approx((expected, 0))
    loss = TensorFrobenius(blocks, [], 1, 4)(np.zeros((0, 16, 16)), np.zeros(0))[0]
    assert loss == pytest.approx(expected)


@pytest.mark.parametrize(("periodic", "time", "steps"), [(False, 0.5, 8), (True, 0.25, 4)])
def test_eight_qubits_agree_with_dense_vectors(periodic, time, steps):
    compiled, rng = chain(8, time, steps, periodic), np.random.default_rng(0)
    circuit = trotter_circuit(8, time, steps, periodic=periodic)
    found = fit(circuit, NOISE, starts=1, bond_dimension=32)
    wall = CompiledWall(found.walls[0], compiled.noise)
    after = [*compiled.blocks(), *as_errors(wall.channels)]
    for blocks, epsilon in ((compiled.blocks(), found.epsilon_before), (after, found.epsilon)):
        dense, errors = np.transpose([dense_distance(blocks, 8, rng) for _ in range(8)])
        assert abs(epsilon - dense.mean()) + 3 * errors.mean() / np.sqrt(8) < 1e-3
    assert found.epsilon < found.epsilon_before / 5


def test_the_discarded_weight_falls_with_the_cap_and_tracks_the_error():
    blocks = chain(5, 1.0, 8).blocks()
    exact = dense_distance(blocks, 5, np.random.default_rng(0))[0]
    epsilons, weights = np.transpose([distance(blocks, 5, cap) for cap in (8, 16, 32)])
    assert np.all(np.diff(weights) < 0)
    assert np.all(np.abs(epsilons - exact) < 2 * weights)
    assert weights[0] < 100 * abs(epsilons[0] - exact)


def test_heavy_truncation_is_warned_of():
    rng = np.random.default_rng(0)
    turns = [random_block((q, q + 1), rng).ideal for q in range(3)]
    blocks = [Block((q, q + 1), turn, np.eye(16)) for q, turn in enumerate(turns)]
    with pytest.warns(MitigationWarning, match="Raise bond_dimension"):
        distance(blocks, 4, 2)


@pytest.mark.parametrize(
    ("width", "periodic", "depth"), [(9, False, 1), (7, False, 2), (7, True, 1), (8, True, 2)]
)
def test_gradient_matches_finite_differences_when_truncated(width, periodic, depth):
    blocks, rng = chain(width, 0.6, 3, periodic).blocks(), np.random.default_rng(1)
    bonds = [bond for layer in half_layers(blocks, width) * depth for bond in layer]
    objective = pickle.loads(pickle.dumps(TensorFrobenius(blocks, bonds, width, 3)))
    point = [near_identity(len(bonds), rng), rng.uniform(size=len(bonds))]
    _, *gradients = objective(*point)
    for which, gradient in enumerate(gradients):
        for _ in range(3):
            steps = [np.zeros_like(part) for part in point]
            steps[which] = 1e-5 * rng.normal(size=gradient.shape)
            up, down = (
                objective(point[0] + sign * steps[0], point[1] + sign * steps[1])[0]
                for sign in (1, -1)
            )
            assert np.sum(gradient * steps[which]) == pytest.approx((up - down) / 2, rel=1e-4)


@pytest.mark.parametrize("width", [8, 9, 14])
def test_an_unrolled_ring_equals_a_folded_one(width):
    rng = np.random.default_rng(width)
    names = rng.permutation(width).tolist()
    pairs = [(q, (q + 1) % width) for q in (*range(0, width, 2), *range(1, width, 2))]
    pairs = [tuple(rng.permutation([names[a], names[b]]).tolist()) for a, b in pairs]
    # A product beside the identity has bond dimension 2, so that neither route truncates.
    errors, matrices = (
        np.array([np.eye(16) + 0.02 * np.kron(*rng.normal(size=(2, 4, 4))) for _ in pairs])
        for _ in range(2)
    )
    blocks = [random_block([3], rng, 0.02), *as_errors(zip(pairs, errors, strict=True))]
    loss = TensorFrobenius(blocks, pairs, width, 8)(matrices, np.zeros(width))[0]
    after = [*blocks, *as_errors(zip(pairs, matrices, strict=True))]
    assert distance(after, width, 16) == pytest.approx((loss, 0), abs=1e-7)


@given(st.permutations(range(9)))
def test_any_numbering_of_a_chain_or_ring_is_put_in_order(names):
    ring = [(names[k], names[(k + 1) % 9]) for k in range(9)]
    for pairs, reach in ((ring[:-1], 1), (ring, 2)):
        places = line.places_on_line(pairs, 9)
        assert max(abs(places[a] - places[b]) for a, b in pairs) == reach
    around = line.places_on_ring(ring, 9)
    assert {(around[a] - around[b]) % 9 for a, b in ring} in ({1}, {8})
    assert line.places_on_ring(ring[:-1], 9) is None


def test_numbering_does_not_change_epsilon():
    blocks = chain(14, 0.2, 2).blocks()
    shuffled = renumbered(blocks, np.random.default_rng(0).permutation(14).tolist())
    assert distance(shuffled, 14, 16)[0] == pytest.approx(distance(blocks, 14, 16)[0], abs=1e-5)


def test_a_24_qubit_chain_is_fitted():
    circuit = trotter_circuit(24, 0.2, 2, periodic=False)
    found = fit(circuit, NOISE, starts=1, bond_dimension=8)
    assert found.epsilon < found.epsilon_before / 10
    assert 0 < found.discarded_weight < found.epsilon / 20


def test_a_reset_is_refused():
    reset = np.outer([1.0, 0, 0, 1], [1, 0, 0, 0])
    blocks = [*chain(3, 0.1, 1).blocks(), Block((1,), reset, reset)]
    with pytest.raises(InputError, match="Qubit 1 is reset"):
        distance(blocks, 3, 8)
    with pytest.raises(InputError, match="Qubit 1 is reset"):
        TensorFrobenius(blocks, [(0, 1)], 3, 8)


def test_a_fit_that_would_never_end_is_refused():
    with pytest.raises(InputError, match="Lower depth or bond_dimension"):
        fit(trotter_circuit(14, 0.2, 2, periodic=False), NOISE, depth=4)


def test_a_fit_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("pec_denoiser._util.memory.available_memory", lambda: 2**20)
    with pytest.raises(InputError, match=r"tensor-network fit .* of memory"):
        fit(trotter_circuit(24, 0.2, 2, periodic=False), NOISE, depth=2, bond_dimension=20)


def test_a_wide_fit_without_cotengra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cotengra", None)
    with pytest.raises(InputError, match=r'pip install "\.\[tensor\]"'):
        fit(trotter_circuit(13, 0.2, 1, periodic=False), NOISE)
