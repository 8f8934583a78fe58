"""The tuned engine against the plain reference, finite differences and Qiskit."""

import functools
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import PTM, DensityMatrix, Pauli, random_quantum_channel

from pec_denoiser._util import memory
from pec_denoiser._util.memory import require_memory
from pec_denoiser.engine.dense import kernels, propagator, reference
from pec_denoiser.engine.dense.chain import Chain
from pec_denoiser.engine.dense.means import pauli_means
from pec_denoiser.engine.dense.propagator import Propagator, evolve
from pec_denoiser.errors import InputError
from pec_denoiser.operators.channels import Channel, adjoint, fuse

seeds = st.integers(0, 2**32 - 1)
dtypes = st.sampled_from([np.float32, np.float64])


def random_matrix(rng, size):
    """Dense, or made of shuffled blocks of random sizes."""
    matrix = rng.normal(size=(size, size))
    if rng.random() < 0.6:
        labels = rng.permutation(size) // rng.integers(1, 6)
        matrix *= labels[:, None] == labels
    return matrix / np.linalg.norm(matrix) * size**0.5


def random_channels(rng, width, count):
    channels = []
    for _ in range(count):
        qubits = tuple(rng.permutation(width)[: rng.choice([1, 2, 2, 2])].tolist())
        channels.append(Channel(qubits, random_matrix(rng, 4 ** len(qubits))))
    return channels


def trace_preserving(channels):
    for _, matrix in channels:
        matrix[0] = np.eye(len(matrix))[0]
    return channels


def brickwall(rng, width, layers):
    bonds = [(q, q + 1) for layer in range(layers) for q in range(layer % 2, width - 1, 2)]
    return trace_preserving([Channel(bond, random_matrix(rng, 16)) for bond in bonds])


def random_state(rng, width):
    return np.column_stack([np.ones(width), rng.uniform(-0.57, 0.57, (width, 3))])


def reference_expectation(channels, state, paulis):
    out = reference.evolve(functools.reduce(np.kron, state[::-1]), channels, len(state))
    return out[paulis @ 4 ** np.arange(len(state))]


def assert_close(actual, expected, dtype=np.float64):
    scale = np.abs(expected).max(initial=1e-30)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=300 * np.finfo(dtype).eps * scale)


@settings(max_examples=100)
@given(seeds, st.integers(1, 7), st.integers(0, 30), st.integers(0, 19), dtypes, st.booleans())
def test_propagator_matches_reference(seed, width, count, batch, dtype, overwrite):
    rng = np.random.default_rng(seed)
    channels = random_channels(rng, width, count)
    vectors = rng.normal(size=(batch, 4**width) if batch else 4**width).astype(dtype)
    given_vectors = vectors.copy()
    out = Propagator(channels, width, dtype).apply(given_vectors, overwrite=overwrite)
    assert (out.dtype, out.shape) == (dtype, vectors.shape)
    assert overwrite or np.array_equal(given_vectors, vectors)
    assert_close(out, reference.evolve(vectors, channels, width), dtype)


@settings(max_examples=60)
@given(seeds, st.integers(4, 6), st.integers(0, 40), st.sampled_from([1, 9]))
def test_any_tiling_gives_the_same_result(seed, tile_width, count, batch):
    rng = np.random.default_rng(seed)
    channels, vectors = random_channels(rng, 7, count), rng.normal(size=(batch, 4**7))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(propagator, "_TILE_WIDTH", tile_width)
        assert_close(evolve(vectors, channels, 7), reference.evolve(vectors, channels, 7))


@pytest.mark.parametrize(("width", "dtype"), [(9, np.float64), (10, np.float32)])
def test_vectors_wider_than_a_tile(width, dtype):
    rng = np.random.default_rng(width)
    channels, vector = random_channels(rng, width, 40), rng.normal(size=4**width)
    out = Propagator(channels, width, dtype).apply(vector)
    assert_close(out, reference.evolve(vector, channels, width), dtype)


def test_strided_read_only_and_empty_input():
    rng = np.random.default_rng(0)
    channels, vectors = random_channels(rng, 3, 6), rng.normal(size=(64, 5)).T
    vectors.flags.writeable = False
    ready = Propagator(channels, 3)
    assert_close(ready.apply(vectors, overwrite=True), reference.evolve(vectors, channels, 3))
    assert ready.apply(np.empty((0, 64))).shape == (0, 64)


def test_sparse_gates_are_recognised_despite_rounding():
    classes = np.arange(16) % 4 ^ np.arange(16) // 4
    matrices = np.array([(classes[:, None] == classes) + 1e-17, np.eye(16) + 1e-12])
    members = np.empty((2, 16), np.int64)
    kernels.pack_blocks(matrices, members)
    assert sorted(members[0]) == list(range(16))
    assert members[1, 0] == -1


def test_the_callers_denormals_survive():
    evolve(np.ones(256, np.float32), [Channel((0, 1), np.eye(16))], 4)
    assert (np.float32(1e-30) * np.float32(1e-10)).view(np.int32) > 0


@given(seeds, st.integers(1, 4), st.integers(0, 20))
def test_fuse_and_adjoint(seed, width, count):
    rng = np.random.default_rng(seed)
    channels, basis = random_channels(rng, width, count), np.eye(4**width)
    matrix = reference.evolve(basis, channels, width)
    assert_close(reference.evolve(basis, fuse(channels), width), matrix)
    assert_close(reference.evolve(basis, adjoint(channels), width), matrix.T)
    assert width > 2 or len(fuse(channels)) <= width


@settings(max_examples=50)
@given(seeds, st.integers(2, 6), st.integers(0, 7), st.sampled_from([1, 3, 21]), dtypes)
def test_chain_matches_finite_differences(seed, width, count, batch, dtype):
    rng = np.random.default_rng(seed)
    bonds = [tuple(rng.permutation(width)[:2].tolist()) for _ in range(count)]
    matrices, direction = rng.normal(size=(2, count, 16, 16)) / 4
    vectors, cotangent = rng.normal(size=(2, batch, 4**width))

    def image(matrices):
        return reference.evolve(vectors, map(Channel, bonds, matrices), width)

    chain = Chain(bonds, width, dtype)
    chain.forward(direction, vectors[:1])
    assert_close(chain.forward(matrices, vectors), image(matrices), dtype)
    gradients = chain.backward(cotangent)
    np.testing.assert_array_equal(chain.backward(cotangent), gradients)
    change = image(matrices + 1e-6 * direction) - image(matrices - 1e-6 * direction)
    tolerance = (1e-5 if dtype == np.float32 else 1e-8) * np.linalg.norm(gradients)
    slope = np.sum(cotangent * change) / 2e-6
    assert np.sum(gradients * direction) == pytest.approx(slope, abs=tolerance)


@settings(max_examples=60)
@given(seeds, st.integers(1, 7), st.integers(0, 20), st.integers(0, 9))
def test_expectation_matches_reference(seed, width, count, terms):
    rng = np.random.default_rng(seed)
    channels, state = trace_preserving(random_channels(rng, width, count)), random_state(rng, width)
    paulis = rng.integers(4, size=(terms, width), dtype=np.uint8)
    paulis *= rng.random(paulis.shape) < 0.4
    expected = reference_expectation(channels, state, paulis)
    np.testing.assert_allclose(pauli_means(channels, state, paulis), expected, atol=1e-11)


def test_a_chain_on_one_qubit_has_no_gates():
    chain, vectors = Chain([], 1), np.arange(8.0).reshape(2, 4)
    np.testing.assert_array_equal(chain.forward(np.zeros((0, 16, 16)), vectors), vectors)
    assert chain.backward(vectors).shape == (0, 16, 16)


def test_expectation_on_a_wide_chain():
    rng = np.random.default_rng(1)
    channels, state = brickwall(rng, 80, 4), random_state(rng, 80)
    paulis = np.vstack([3 * np.eye(80, dtype=np.uint8), np.ones(80, np.uint8)])
    values = pauli_means(channels, state, paulis)
    edge = [channel for channel in channels if max(channel.qubits) < 8]
    assert_close(values[:3], reference_expectation(edge, state[:8], paulis[:3, :8]))
    assert_close(values[40], pauli_means(channels, state, paulis[40:41])[0])


def test_expectation_splits_terms_whose_joint_cone_is_too_wide():
    rng = np.random.default_rng(2)
    pairs = [pair for _ in range(3) for pair in rng.permutation(200).reshape(-1, 2).tolist()]
    channels = trace_preserving([Channel(tuple(p), random_matrix(rng, 16)) for p in pairs])
    state, paulis = random_state(rng, 200), np.eye(200, dtype=np.uint8)
    values = pauli_means(channels, state, paulis)
    assert_close(values[7], pauli_means(channels, state, paulis[7:8])[0])


def test_conventions_are_qiskits():
    density, channels = DensityMatrix.from_label("r+0"), []
    for seed, qubits in enumerate([(2, 0), (1,), (0, 1), (1, 2)]):
        channel = random_quantum_channel(2 ** len(qubits), rank=2, seed=seed)
        density = density.evolve(channel, list(qubits))
        channels.append(Channel(qubits, PTM(channel).data.real))
    state = np.array([[1, 0, 0, 1], [1, 1, 0, 0], [1, 0, 1, 0]])
    paulis = np.array(list(np.ndindex(4, 4, 4)), np.uint8)
    labels = ["".join("IXYZ"[letter] for letter in row[::-1]) for row in paulis]
    expected = [density.expectation_value(Pauli(label)).real for label in labels]
    assert_close(pauli_means(channels, state, paulis), expected)


def threaded_job(_=None):
    rng = np.random.default_rng(3)
    channels, vectors = brickwall(rng, 9, 4), rng.normal(size=(2, 4**9))
    chain = Chain([channel.qubits for channel in channels], 9)
    out = chain.forward(np.array([channel.matrix for channel in channels]), vectors)
    return np.append(evolve(vectors, channels, 9), chain.backward(out))


def test_results_do_not_depend_on_threads(monkeypatch):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(threaded_job, range(3)))
    monkeypatch.setattr("pec_denoiser._util.threads.thread_count", lambda: 1)
    expected = threaded_job()
    assert all(np.array_equal(result, expected) for result in results)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_use_the_engine():
    expected = threaded_job()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: np.testing.assert_array_equal(threaded_job(), expected), daemon=True
    )
    child.start()
    child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("qubits", [(0, 3), (1, 1), (-1, 0), (3,)])
def test_misplaced_channels_are_refused(qubits):
    with pytest.raises(ValueError, match="distinct qubits"):
        Propagator([Channel(qubits, np.eye(4 ** len(qubits)))], 3)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match="3 qubits"):
        Propagator([], 3).apply(np.ones(16))
    with pytest.raises(ValueError, match="forward"):
        Chain([(0, 1)], 2).backward(np.ones((1, 16)))


def test_oversized_work_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**30)
    require_memory(2**29, "this")
    with pytest.raises(InputError, match=r"That needs about 4\.0 GiB.*1\.0 GiB is available"):
        require_memory(2**32, "that")
    rng = np.random.default_rng(4)
    with pytest.raises(InputError, match="light cone"):
        pauli_means(brickwall(rng, 40, 60), random_state(rng, 40), np.ones((1, 40), np.uint8))


def test_the_limit_of_a_parent_control_group_counts(tmp_path):
    (tmp_path / "jobs/ours").mkdir(parents=True)
    for name, text in {
        "membership": "0::/jobs/ours",
        "jobs/ours/memory.max": "max",
        "jobs/memory.max": "1000",
        "jobs/memory.current": "600",
        "jobs/memory.stat": "inactive_file 100",
    }.items():
        (tmp_path / name).write_text(text)
    assert list(memory._control_groups(tmp_path, tmp_path / "membership")) == [500]
