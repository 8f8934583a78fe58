"""The sparse engine against the dense one, against pauli-prop, and against finite differences."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, HGate, RXGate, RZZGate
from qiskit.quantum_info import PTM, Kraus, SparsePauliOp, random_unitary

from pec_denoiser._util import memory, threads
from pec_denoiser.engine.dense.propagator import evolve
from pec_denoiser.engine.sparse import derivatives, propagation, shards
from pec_denoiser.engine.sparse.derivatives import gradient
from pec_denoiser.engine.sparse.propagation import propagate
from pec_denoiser.errors import InputError, MitigationWarning
from pec_denoiser.operators.channels import Channel

EXACT = {"threshold": 0.0, "max_strings": 10**6}
DAMPING = Kraus([np.diag([1, 0.8]), [[0, 0.6], [0, 0]]])
SEEDS = st.integers(0, 2**32 - 1)


def ptm(operation):
    return PTM(operation).data.real


def random_gates(rng, width, count, variants=1):
    """Rotations, Cliffords, damping and arbitrary matrices, each variant with its Pauli noise."""
    choices = [
        ptm(RXGate(0.7)),
        ptm(HGate()),
        ptm(DAMPING),
        ptm(DAMPING).T,
        ptm(RZZGate(0.4)),
        ptm(CXGate()),
        ptm(CXGate()) @ np.kron(ptm(RXGate(1.1)), np.eye(4)),
        ptm(random_unitary(4, rng)),
        rng.normal(size=(16, 16)) * (rng.random((16, 16)) < 0.1),
    ]
    gates = []
    for choice in rng.integers(len(choices) if width > 1 else 4, size=count):
        size = len(choices[choice])
        noise = rng.uniform(0.8, 1, (variants, size, 1))
        noise[0] = noise[:, 0] = 1
        qubits = rng.choice(width, 1 + size // 16, replace=False)
        gates.append((tuple(qubits.tolist()), noise * choices[choice]))
    return gates


def dense(letters, values):
    vectors = np.zeros((4 ** letters.shape[1], values.shape[1]))
    np.add.at(vectors, letters @ 4 ** np.arange(letters.shape[1]), values)
    return vectors


def all_letters(width):
    return np.arange(4**width)[:, None] >> 2 * np.arange(width) & 3


def dense_truncated(gates, letters, values, kinds, threshold, importance=1.0, length_penalty=1.0):
    """The definition of `propagate`, one gate at a time on full vectors."""
    width, vectors = letters.shape[1], dense(letters, values)
    weights, dropped, lengths = np.count_nonzero(all_letters(width), axis=1), [], []
    for qubits, matrices in gates:
        for k, kind in enumerate(kinds):
            vectors[:, k] = evolve(vectors[:, k], [Channel(qubits, matrices[kind])], width)
        sizes = np.sqrt((importance * vectors**2).sum(axis=1)) * length_penalty**weights
        small = (sizes < threshold) & (weights > 0)
        gone = vectors[small]
        dropped.append(np.stack([gone[:, 0] @ gone, (gone**2).sum(axis=0)], axis=1))
        lengths.append(gone[:, 0] ** 2 @ weights[small])
        vectors[small] = 0
    return vectors, np.array(dropped), np.array(lengths)


def random_states(rng, count, width):
    return np.concatenate([np.ones((count, width, 1)), rng.uniform(-1, 1, (count, width, 3))], 2)


@pytest.fixture(scope="module")
def scrambler():
    """Unitary gates that spread one Z over most strings of 8 qubits, and so over several shards."""
    rng = np.random.default_rng(1)
    pairs = [(q, (q + 1) % 8) for q in [0, 2, 4, 6, 1, 3, 5, 7] * 3]
    gates = [(pair, ptm(random_unitary(4, rng))[None]) for pair in pairs]
    return gates, 3 * np.eye(1, 8, dtype=np.uint8), np.ones((1, 1))


@settings(max_examples=100)
@given(SEEDS, st.integers(1, 5), st.integers(1, 4), st.sampled_from([0, 1e-3, 0.2]), st.booleans())
def test_values_and_losses_are_those_of_the_dense_engine(seed, width, operators, threshold, plain):
    rng = np.random.default_rng(seed)
    gates, kinds = random_gates(rng, width, 12, 3), rng.integers(3, size=operators)
    letters = rng.integers(4, size=(6, width)) * (rng.random(width) < 0.5)
    values = rng.normal(size=(6, operators)) * 10 ** rng.uniform(-2, 0, (6, 1))
    rule = {"kinds": kinds, "threshold": threshold}
    if not plain:
        rule |= {"importance": rng.random(operators), "length_penalty": 0.7}
    result = propagate(gates, letters, values, max_strings=4**width, **rule)
    vectors, dropped, lengths = dense_truncated(gates, letters, values, **rule)
    assert len(np.unique(result.letters(), axis=0)) == len(result.values)
    np.testing.assert_allclose(dense(result.letters(), result.values), vectors, atol=1e-11)
    np.testing.assert_allclose(result.dropped, dropped, atol=1e-11)
    np.testing.assert_allclose(result.dropped_weight, lengths, atol=1e-11)
    assert not result.capped


@given(SEEDS)
def test_qubits_may_lie_anywhere_among_a_thousand(seed):
    rng = np.random.default_rng(seed)
    gates, letters = random_gates(rng, 4, 12), rng.integers(4, size=(3, 4))
    places = rng.choice([0, 30, 31, 32, 63, 64, 500, 999], 4, replace=False)
    wide, values = np.zeros((3, 1000), np.uint8), rng.normal(size=(3, 1))
    wide[:, places] = letters
    moved = [(places[list(qubits)], matrices) for qubits, matrices in gates]
    result = propagate(moved, wide, values, kinds=[0], **EXACT)
    found, state = result.letters(), random_states(rng, 1, 1000)[0]
    vectors, _, _ = dense_truncated(gates, letters, values, [0], 0)
    np.testing.assert_allclose(dense(found[:, places], result.values), vectors, atol=1e-11)
    np.testing.assert_allclose(result.means(state), state[np.arange(1000), found].prod(axis=1))
    np.testing.assert_array_equal(result.letters(slice(1, None, 2)), found[1::2])


@pytest.mark.parametrize("operators", [1, 40])
def test_shards_agree_with_the_dense_engine(operators):
    rng = np.random.default_rng(operators)
    width = 8 if operators == 1 else 6
    gates, kinds = random_gates(rng, width, 30, 2), rng.integers(2, size=operators)
    letters = all_letters(width)
    values = rng.normal(size=(len(letters), operators))
    result = propagate(gates, letters, values, kinds=kinds, threshold=0.05, max_strings=10**6)
    vectors, dropped, _ = dense_truncated(gates, letters, values, kinds, 0.05)
    np.testing.assert_allclose(dense(result.letters(), result.values), vectors, atol=1e-10)
    np.testing.assert_allclose(result.dropped, dropped, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Casting complex values")
def test_values_are_those_of_pauli_prop():
    pauli_prop = pytest.importorskip("pauli_prop")
    rng, circuit = np.random.default_rng(2), QuantumCircuit(70)
    for _ in range(4):
        for qubit in range(24, 40):
            circuit.rx(rng.uniform(0, 3), qubit)
        for qubit in [*range(24, 40, 2), *range(25, 40, 2)]:
            circuit.rzz(rng.uniform(0, 3), qubit, qubit + 1)
    observable = SparsePauliOp.from_sparse_list([("Z", [32], 1)], 70)
    theirs, _ = pauli_prop.propagate_through_circuit(observable, circuit, 10**5, 1e-12, "h")
    gates = [
        ([circuit.find_bit(q).index for q in step.qubits], ptm(step.operation).T[None])
        for step in reversed(circuit.data)
    ]
    letters = 3 * np.eye(1, 70, 32, dtype=np.uint8)
    ours = propagate(gates, letters, [[1]], kinds=[0], threshold=1e-12, max_strings=10**5)
    labels = ["".join("IXYZ"[letter] for letter in row[::-1]) for row in ours.letters()]
    assert len(labels) > 500
    assert dict(zip(labels, ours.values[:, 0], strict=True)) == pytest.approx(
        dict(theirs.to_list()), abs=1e-10
    )


@pytest.mark.parametrize("cap", [1, 300, 30_000])
def test_the_cap_holds_and_accounts_for_the_norm(scrambler, cap):
    result = propagate(*scrambler, kinds=[0], threshold=0, max_strings=cap)
    assert 0.8 * cap <= len(result.values) <= cap
    assert result.capped
    kept = (result.values**2).sum()
    assert kept + result.dropped[:, 0, 1].sum() == pytest.approx(1)
    # It keeps nearly as much as choosing the largest strings anew after every gate.
    vector = dense(*scrambler[1:])[:, 0]
    for qubits, matrices in scrambler[0]:
        vector = evolve(vector, [Channel(qubits, matrices[0])], 8)
        vector[np.argpartition(vector**2, -cap)[:-cap]] = 0
    assert kept >= 0.9 * vector @ vector


def test_the_cap_lets_go_when_values_shrink(scrambler):
    gates, letters, values = scrambler
    options = {"kinds": [0], "threshold": 0, "max_strings": 300}
    before = propagate(gates, letters, values, **options)
    after = propagate([*gates, ((0,), 1e-6 * np.eye(4)[None])], letters, values, **options)
    assert len(after.values) >= 240
    assert 1e12 * (after.values**2).sum() == pytest.approx((before.values**2).sum(), rel=0.1)


def test_the_cap_keeps_the_identity_and_splits_ties():
    values = np.ones((64, 1))
    values[0] = 1e-9
    gates = [((0,), np.eye(4)[None])]
    result = propagate(gates, all_letters(3), values, kinds=[0], threshold=0.1, max_strings=10)
    assert sorted(result.values[:, 0]) == [1e-9, *[1] * 9]
    assert result.dropped[0, 0].tolist() == [54, 54]


def test_short_memory_lowers_the_cap_and_says_so(scrambler, monkeypatch):
    monkeypatch.setattr(propagation, "ALWAYS_FITS", 0)
    monkeypatch.setattr(propagation, "available_memory", lambda: 1 << 20)
    with pytest.warns(MitigationWarning, match="too short for 1,000,000 Pauli strings"):
        assert 100 < len(propagate(*scrambler, kinds=[0], **EXACT).values) < 10_000
    monkeypatch.setattr(memory, "available_memory", lambda: 1 << 20)
    with pytest.raises(InputError, match="Differentiating through 24 gates"):
        gradient(*scrambler, np.ones((100, 8, 4)), **EXACT)


def test_threads_hashes_and_forks_change_no_bit(scrambler, monkeypatch):
    def run(_=None):
        result = propagate(*scrambler, kinds=[0], threshold=1e-4, max_strings=30_000)
        return [x.tobytes() for x in (result.strings, result.values, result.dropped)]

    monkeypatch.setattr(threads, "thread_count", lambda: 1)
    expected = run()
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    monkeypatch.setattr(threads, "_WORK_FOR_A_THREAD", 1)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, range(2))) == [expected] * 2
    if "fork" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("fork")
        same = context.Value("b", False)
        child = context.Process(target=lambda: setattr(same, "value", run() == expected))
        child.daemon = True
        child.start()
        child.join(30)
        assert same.value

    rehash, calls = shards.Shards.rehash, []

    def collide_at_first(self):
        rehash(self)
        self._multipliers *= bool(calls)
        calls.append(self)

    monkeypatch.setattr(shards.Shards, "rehash", collide_at_first)
    assert run() == expected
    assert len(calls) == 2


def test_a_result_starts_another_run_and_is_left_unchanged(scrambler):
    gates, letters, values = scrambler
    there = propagate(gates[:12], letters, values, kinds=[0], **EXACT)
    strings = there.strings.copy()
    undo = [(qubits, matrices.transpose(0, 2, 1)) for qubits, matrices in gates[11::-1]]
    options = {"kinds": [0, 0], "threshold": 1e-12, "max_strings": 10**6}
    back = propagate(undo, there, there.values * [1, 2], **options)
    np.testing.assert_array_equal(back.letters(), letters)
    np.testing.assert_allclose(back.values, [[1, 2]])
    np.testing.assert_array_equal(there.strings, strings)


def test_no_gates_and_no_strings(scrambler):
    gates, letters, values = scrambler
    assert propagate([], letters, values, kinds=[0], **EXACT).values.tolist() == [[1]]
    assert propagate([], 0 * letters, values, kinds=[0], **EXACT).letters().tolist() == [[0] * 8]
    states = np.full((1, 8, 4), 0.5)
    assert gradient([], letters, values, states, **EXACT)[0] == 0.5**8
    nothing = propagate(gates, letters, values, kinds=[0], threshold=2, max_strings=10)
    assert nothing.letters().shape == (0, 8)
    assert not len(propagate(gates, letters[:0], values[:0], kinds=[0], **EXACT).values)
    assert not np.any(gradient(gates, letters, values, states, threshold=2, max_strings=10)[1])


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([(0, 256), (0.03, 256), (0, 12)]), st.booleans())
def test_the_gradient_is_that_of_finite_differences(seed, limits, checkpoints):
    rng = np.random.default_rng(seed)
    places, letters = np.array([0, 31, 32, 39]), np.zeros((2, 40), np.uint8)
    # Uneven entries leave no two strings of equal size, between which the cap would jump.
    gates = [
        (places[list(qubits)], matrices * rng.uniform(0.9, 1, matrices.shape))
        for qubits, matrices in random_gates(rng, 4, 10)
    ]
    letters[:, 31], values, states = [1, 3], rng.normal(size=(2, 1)), random_states(rng, 2, 40)
    options = dict(zip(["threshold", "max_strings"], limits, strict=True))
    with pytest.MonkeyPatch.context() as patch:
        if checkpoints:
            patch.setattr(derivatives, "_KEPT_BYTES", 0)
        means, slopes = gradient(gates, letters, values, states, **options)

    def value(changed):
        if limits[1] < 256:
            return gradient(changed, letters, values, states, **options)[0]
        result = propagate(changed, letters, values, kinds=[0], **options)
        return np.array([result.means(state) @ result.values[:, 0] for state in states])

    np.testing.assert_allclose(means, value(gates), atol=1e-12)
    for g, (qubits, matrices) in enumerate(gates):
        step = 1e-7 * rng.normal(size=matrices.shape[1])
        changed = value([*gates[:g], (qubits, matrices * (1 + step)), *gates[g + 1 :]])
        np.testing.assert_allclose(slopes[:, g, : len(step)] @ step, changed - means, atol=1e-13)
        assert not slopes[:, g, len(step) :].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gates": [((2,), np.eye(4)[None])]}, "from 0 to 1"),
        ({"gates": [((1, 1), np.eye(16)[None])]}, "different"),
        ({"gates": [((0,), np.eye(4))]}, "shape"),
        ({"gates": [((0,), np.full((1, 4, 4), np.nan))]}, "not finite"),
        ({"kinds": [1]}, "at least 2"),
        ({"kinds": [0, 0]}, "kinds"),
        ({"letters": [[4, 0]]}, "letters"),
        ({"values": [1.0]}, "one row"),
        ({"values": [[np.inf]]}, "finite"),
        ({"importance": [1, 1]}, "importance"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"gates": [((0,), np.eye(4)[None])], "letters": [[3, 0]], "values": [[1]], "kinds": [0]}
    with pytest.raises(ValueError, match=message):
        propagate(**good | EXACT | change)
