"""The tensor route and the dense route for twirls, against the dense engine and against Aer."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy.stats import chi2

from pec_denoiser import InputError, MitigationWarning, Run, depolarizing, mitigate
from pec_denoiser.circuits.concrete import Workload
from pec_denoiser.denoisers.denoised import DenoisedCircuit
from pec_denoiser.denoisers.twirled import Twirls
from pec_denoiser.denoisers.walls.brickwall import PARAMETERS, Brickwall, CompiledWall
from pec_denoiser.engine.dense.propagator import evolve
from pec_denoiser.engine.tensor import sampling, state
from pec_denoiser.engine.tensor.order import crossings, line_order
from pec_denoiser.engine.tensor.sampling import Sweep
from pec_denoiser.engine.tensor.state import PauliChain
from pec_denoiser.execution.simulators import aer, dense, routes, tensor
from pec_denoiser.execution.simulators.dense import Tails, WholeTwirls, shared_state
from pec_denoiser.execution.simulators.pieces import CircuitShots
from pec_denoiser.execution.simulators.routes import simulate
from pec_denoiser.execution.simulators.tensor import SharedChain, Truncation
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.paulis import product_vector
from pec_denoiser.operators.wires import ZERO
from tests.calibration.support import layered

NOISE = depolarizing(0.03)


def brickwork(qubits):
    bonds = list(pairwise(qubits))
    return bonds[::2] + bonds[1::2]


def kicked(width, steps, bonds=None):
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        for qubit in range(width):
            circuit.rx(0.5 + 0.1 * qubit, qubit)
        for bond in bonds or brickwork(range(width)):
            circuit.rzz(1.1, *bond)
    return circuit


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


def with_walls(compiled, layers):
    rng, count = np.random.default_rng(1), sum(map(len, layers))
    walls = (Brickwall(layers, rng.uniform(0, 2, (count, PARAMETERS))) for _ in compiled.segments)
    return DenoisedCircuit(compiled, [CompiledWall(wall, compiled.noise) for wall in walls])


def workload_of(compiled, circuits, shots, twirls=None):
    count = len(circuits)
    forms, twirls = list(range(count)), twirls or [0] * count
    return Workload(compiled.device, circuits.__getitem__, [shots] * count, forms, twirls)


def bare(circuit, shots):
    compiled = Backend(NOISE).compile(circuit)
    concrete = DenoisedCircuit(compiled).concrete(None, [3] * compiled.width)
    return workload_of(compiled, [concrete], shots), compiled.noise


def assert_drawn_from(histogram, chances):
    """Pearson's test, with the outcomes that are expected under five times pooled."""
    places = histogram.bits @ 2 ** np.arange(histogram.bits.shape[1])
    seen, expected = np.bincount(places, histogram.counts, len(chances)), chances * histogram.shots
    rare = expected < 5
    seen, expected = (np.append(a[~rare], a[rare].sum()) for a in (seen, expected))
    assert np.sum((seen - expected) ** 2 / expected.clip(1)) < chi2.isf(1e-5, len(seen))


LADDER = [(q, q + 6) for q in range(6)] + brickwork(range(6)) + brickwork(range(6, 12))
RING = [*pairwise(range(12)), (11, 0)]
#: One cell of a heavy-hex lattice, with a branch at every second qubit.
HEAVY_HEX = RING + [(2 * q, 12 + q) for q in range(6)]


@pytest.mark.parametrize(
    ("bonds", "widest"), [(RING[:-1], 1), (RING, 2), (LADDER, 3), (HEAVY_HEX, 3)]
)
def test_few_bonds_cross_any_cut_however_the_qubits_are_numbered(bonds, widest):
    width = np.max(bonds) + 1
    for seed in range(3):
        pairs = np.random.default_rng(seed).permutation(width)[np.array(bonds)]
        order = line_order(list(map(tuple, pairs)), width + 1)
        assert sorted(order) == list(range(width + 1))
        assert crossings(np.argsort(order)[pairs], width + 1).max() == widest


@pytest.mark.parametrize("aim", [1e-2, 1e-4, 0])
def test_the_stated_truncation_covers_the_error_of_every_pauli_string(aim):
    workload, noise = bare(kicked(7, 2, [*brickwork([3, 0, 5, 1, 6, 2, 4]), (4, 3)]), 1)
    channels = noise.channels(workload.circuit(0).steps)
    order = line_order([qubits for qubits, _ in channels if len(qubits) == 2], 7)
    found = PauliChain(order).evolved(channels, aim, 1.0)
    means = np.ones(1)
    for site in found.tensors:
        means = np.tensordot(means, site, 1)
    means = means.reshape([4] * 7).transpose(found.sites[::-1]).ravel()
    error = np.abs(means / means[0] - evolve(product_vector([ZERO] * 7), channels, 7)).max()
    assert aim / 100 <= error <= found.truncation + 1e-12 <= 3 * aim + 1e-6


def test_the_trace_shows_the_loss_of_a_very_mixed_part(monkeypatch):
    """Qubit 0 is a coin that scrambles all others, or none. The scrambled half has no weight."""
    monkeypatch.setattr(state, "_SMALL_BOND", 1)
    coin, diagonal = np.diag([1.0, 0, 0, 0]), np.array([[1.0, 0, 0, 1], [1, 0, 0, -1]])
    keep, drop = (np.outer(axis, axis) / 2 for axis in diagonal)
    scramble = np.kron(np.eye(4), keep) + np.kron(coin, drop)
    channels = [state.Channel((0,), coin), *(state.Channel((0, q), scramble) for q in range(1, 30))]
    found = PauliChain(range(30)).evolved(channels, 1e-2, 1.0)
    assert found.discarded < 1e-3 and found.truncation > 0.4


@pytest.mark.parametrize("shots", [3, 10**6])
@pytest.mark.parametrize("segments", [1, 2])
def test_shots_after_any_tail_follow_the_dense_probabilities(segments, shots, monkeypatch):
    monkeypatch.setattr(sampling, "_NUMBERS", 2**13)
    # The estimate of cost decides whether the tail is carried in the sweep or applied first.
    monkeypatch.setattr(PauliChain, "seconds", lambda *_: np.inf if shots == 3 else 0.0)
    line = [2, 0, 4, 1, 3]
    compiled = Backend(NOISE).compile(kicked(5, 2, brickwork(line)), segments=segments)
    denoised = with_walls(compiled, [brickwork(line)[:2], brickwork(line)[2:]])
    rng, noise = np.random.default_rng(0), compiled.noise
    patterns = [None, *rng.integers(2, size=(2, 4 * segments))]
    circuits = [denoised.concrete(pattern, rng.integers(1, 4, 5)) for pattern in patterns]
    shared = SharedChain.evolve(circuits[0], noise, 10**6, np.inf)
    shared, circuits = pickle.loads(pickle.dumps((shared, circuits)))  # As for a cluster.
    tails = Tails(noise, shared_state(circuits[0], noise))
    for circuit in circuits:
        counts, truncation = shared.draw(CircuitShots(0, circuit, 10**6, rng))
        assert counts.shots == 10**6 and truncation < 1e-4
        assert_drawn_from(counts, tails.probabilities(circuit))


def test_negative_probabilities_are_counted():
    beyond = state.Channel((0,), np.diag([1, 1, 1, 1.2]))
    meters = [np.array([0.5, 0, 0, -0.5])] * 2
    found = Sweep(PauliChain([0, 1]), [beyond], meters).draw(100, np.random.default_rng(0))
    assert found.bits.tolist() == [[0, 0]] and found.negative == pytest.approx(0.1)


def test_a_wide_dynamic_circuit_agrees_with_aer():
    compiled = Backend(NOISE).compile(kicked(14, 1))
    bonds = brickwork(range(14))
    denoised = with_walls(compiled, [bonds[:7], bonds[7:]])
    circuit = denoised.concrete(np.arange(13) % 3 // 2, [1, 2, 3, 3, 2, 1, 3] * 2)
    means, truncation = [], Truncation()
    for route, shots in (("auto", 20_000), ("literal", 500)):
        workload = workload_of(compiled, [circuit], shots)
        ((_, found),) = simulate(workload, compiled.noise, 1, route=route, truncation=truncation)
        signs = 1 - 2.0 * found.bits
        means.append(found.counts @ np.hstack([signs, signs[:, 1:] * signs[:, :-1]]) / shots)
    assert truncation.shots == 20_000 and np.abs(means[0]).max() > 0.4
    assert np.abs(means[0] - means[1]).max() < 4.5 / np.sqrt(500)


@pytest.mark.parametrize("width", [3, 20])
def test_circuits_with_different_first_sections_and_a_resumed_run(width):
    workload, noise = bare(ghz(width), 400)
    plain = workload.circuit(0)
    flip = Backend(NOISE).compile(QuantumCircuit(width).compose(ghz(2), [0, 1]))
    other = plain._replace(sections=[[flip.opening, flip.segments[0].steps]])
    workload = workload_of(flip, [plain, other, plain, other], 400)
    found = dict(simulate(workload, noise, 7))
    last = [found[k].counts @ found[k].bits[:, -1] for k in range(4)]
    assert min(last[::2]) > 140 and max(last[1::2]) == 0
    assert found[0].to_counts() != found[2].to_counts()
    for index, counts in simulate(workload, noise, 7, indices=[3, 2]):
        assert counts.to_counts() == found[index].to_counts()


@pytest.mark.parametrize("width", [11, 13, 16, 18, 19, 300])
def test_a_ghz_chain_never_needs_a_dense_state_or_a_state_vector(width):
    workload, noise = bare(ghz(width), 1000)
    truncation = Truncation()
    ((_, found),) = simulate(workload, noise, 1, truncation=truncation)
    assert truncation.shots == found.shots == 1000 and truncation.mean < 1e-9
    vector, chain = aer._shot_seconds(aer.pair_gates(workload.circuit(0)), width)
    assert chain < vector or width < 13


def test_a_deep_first_section_skips_aer_and_gives_the_same_state(monkeypatch):
    workload, noise = bare(kicked(3, 4), 1)
    expected = shared_state(workload.circuit(0), noise)
    monkeypatch.setattr(dense, "_AER_STEPS", 10)
    monkeypatch.delattr(dense, "run_aer")
    assert shared_state(workload.circuit(0), noise) == pytest.approx(expected, abs=1e-12)


def test_too_much_truncation_falls_back_to_aer(monkeypatch):
    monkeypatch.setattr(state, "MAX_BOND", 2)
    workload, noise = bare(kicked(13, 2), 50)
    ((_, found),), ((_, literal),) = (
        simulate(workload, noise, 1, route=route) for route in ("auto", "literal")
    )
    assert found.to_counts() == literal.to_counts()


def test_a_simulation_of_days_is_refused_unless_it_is_asked_for_by_name(monkeypatch):
    monkeypatch.setattr(state, "MAX_BOND", 2)
    monkeypatch.setattr(routes, "thread_count", lambda: 1)
    monkeypatch.setattr(routes, "literal_counts", lambda *_: iter([(0, "counts")]))
    workload, noise = bare(kicked(20, 12), 10**6)
    with pytest.raises(InputError, match=r'1,000,000 shots of 228 .* hours .*route="literal"'):
        list(simulate(workload, noise, 1))
    assert list(simulate(workload, noise, 1, route="literal")) == [(0, "counts")]
    with pytest.warns(MitigationWarning, match="hours or more"):
        assert list(simulate(*bare(kicked(20, 12), 1000), 1)) == [(0, "counts")]


def test_truncation_that_matters_reaches_the_result_and_the_run(monkeypatch, tmp_path):
    job = kicked(13, 3), "Z6", NOISE
    options = {"method": "none", "shots": 2000, "seed": 1, "window": 3}
    assert not any("truncated" in note for note in mitigate(*job, **options).warnings)
    monkeypatch.setattr(tensor, "_AIM", 1.0)
    monkeypatch.setattr(tensor, "_LIMIT", 10.0)
    for directory in (None, tmp_path):
        with pytest.warns(MitigationWarning, match="state was truncated by"):
            result = mitigate(*job, **options, directory=directory)
        assert sum("truncated" in note for note in result.warnings) == 1
    assert Run(tmp_path).collect().warnings == result.warnings


def noisy_gates(*names):
    model = NoiseModel(basis_gates=[*names, "cz"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), "cz")
    for qubit in range(3):
        model.add_quantum_error(depolarizing_error(0.02 * qubit + 0.01, 1), names, [qubit])
    return model


@pytest.mark.parametrize(
    "backend",
    [lambda: NOISE, lambda: GenericBackendV2(3, seed=2), lambda: noisy_gates("r")],
    ids=["u", "rz and sx", "r"],
)
def test_twirls_on_the_dense_engine_agree_with_aer(backend, monkeypatch):
    compiled = layered(kicked(3, 2), backend())
    circuit, noise = Twirls(DenoisedCircuit(compiled)).circuit(None, [1, 2, 3], 5), compiled.noise
    chances = WholeTwirls(compiled.device, noise.simulated).probabilities(circuit)
    workload = workload_of(compiled, [circuit], 100_000, [5])
    assert_drawn_from(next(simulate(workload, noise, 1, route="literal"))[1], chances)
    monkeypatch.delattr(routes, "literal_counts")
    assert_drawn_from(next(simulate(workload, noise, 1))[1], chances)
