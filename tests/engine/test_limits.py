"""Limits of memory and time are met with a refusal before the work."""

import sys

import numpy as np
import pytest

from pec_denoiser import InputError, depolarizing, trotter_circuit
from pec_denoiser._util import memory
from pec_denoiser._util.tasks import run_tasks
from pec_denoiser.denoisers.loss import Ensemble, Metric, ordered_states
from pec_denoiser.engine.dense.engine import DenseEngine
from pec_denoiser.engine.light_cones import LightCones
from pec_denoiser.engine.sparse.engine import SparseEngine
from pec_denoiser.noise.backend import Backend
from pec_denoiser.operators.paulis import PauliSum, letters_of, single_strings

NOISE = depolarizing(0.01)


def cones_of(width, steps):
    compiled = Backend(NOISE).compile(trotter_circuit(width, 1.0, steps, periodic=False))
    return LightCones(compiled.blocks(), width)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("kind", "field"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_a_ulimit_counts_with_what_is_reserved_already(kind, field):
    import resource

    kind, used = getattr(resource, kind), memory._fields(memory.Path("/proc/self/status"))[field]
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (1024 * used + 2**30, before[1]))
    try:
        memory.require_memory(2**28, "this")
        with pytest.raises(InputError, match=r"`ulimit`\. Do less, or raise that limit"):
            memory.require_memory(2**30, "that", "Do less")
    finally:
        resource.setrlimit(kind, before)


def test_a_window_beyond_memory_is_refused_before_any_propagation(monkeypatch):
    cones, middle = cones_of(14, 4), [PauliSum.from_dict({"Z7": 1.0}, 14)]
    monkeypatch.delattr(DenseEngine, "_backward")
    monkeypatch.setattr(memory, "available_memory", lambda: 2**31)
    with pytest.raises(InputError, match=r"window of 12 qubits needs .* Lower `window`"):
        cones.require_memory(middle, 12, fitting=True)
    cones.require_memory(middle, 12, fitting=False)
    cones.require_memory(middle, 10, fitting=True)
    monkeypatch.setattr(memory, "available_memory", lambda: 2**29)
    with pytest.raises(InputError, match=r"bias on a window of 12 qubits .* Lower `window`"):
        cones.require_memory(middle, 10, fitting=False)
    cones.require_memory(middle, 8, fitting=True)


def test_a_deep_window_takes_fewer_strings_and_is_cut_like_a_shallow_one():
    shallow = cones_of(10, 4)
    deep = LightCones(shallow.blocks * 500, 10)
    assert DenseEngine(shallow.window([5], 8)).room == 1024
    assert 16 <= DenseEngine(deep.window([5], 8)).room < 100
    fresh = [b._replace(noisy=b.noisy.copy(), ideal=b.ideal.copy()) for b in shallow.blocks * 3]
    shared, apart = (LightCones(each, 10).window([5], 4) for each in (shallow.blocks * 3, fresh))
    assert (shared.key, shared.qubits, [*shared.edges]) == (apart.key, apart.qubits, [*apart.edges])
    for one, other in zip(shared.blocks, apart.blocks, strict=True):
        assert one.qubits == other.qubits and np.array_equal(one.noisy, other.noisy)


def test_a_kept_target_is_not_that_of_another_constant():
    engine = DenseEngine(cones_of(3, 1).window([1]))
    for constant in (0.0, 0.5):
        wanted = PauliSum.from_dict({"Z1": 1.0, "I": constant}, 3)
        assert engine.backpropagate(wanted, []).ideal[0] == pytest.approx(constant, abs=1e-6)


def test_memory_that_runs_out_all_the_same_is_named():
    with pytest.raises(InputError, match=r"memory ran out \(Unable to allocate.*`window`"):
        list(run_tasks(np.ones, [2**55], "Filling"))


@pytest.mark.parametrize("kind", [DenseEngine, SparseEngine])
def test_factored_product_states_give_the_loss_of_whole_ones(kind):
    window, rng = cones_of(7, 3).window([3]), np.random.default_rng(0)
    wanted = PauliSum.from_dict({"Z3": 1.0}, 7)
    images = kind(window).backpropagate(wanted, [PauliSum.from_dict({"X3": 1.0, "I": 0.4}, 7)])
    ensemble, states = Ensemble(images, wanted, window), ordered_states(window, [3])
    rows = np.array([images.strings.means(state) for state in states]) * ~ensemble.identity
    rows *= np.sqrt(0.1 / len(states))
    assert ensemble.ordered(images.noisy) == pytest.approx(images.noisy @ rows.T, abs=1e-6)
    values = rng.normal(size=len(states))
    assert ensemble.spread(values) == pytest.approx(values @ rows, abs=1e-6)
    metric = Metric(images, wanted, window, free_offset=False)
    whitened = metric.whitened(images.noisy - images.ideal)
    assert np.sum(whitened**2) == pytest.approx(metric.pull(images.noisy[0])[0], rel=1e-4)


@pytest.mark.parametrize("kept", [0, 5, 64])
def test_kept_images_are_those_that_would_be_computed(kept, monkeypatch):
    monkeypatch.setattr("pec_denoiser.engine.dense.engine._KEPT_NUMBERS", 64 * kept)
    engine, rng = DenseEngine(cones_of(3, 2).window([0, 1, 2])), np.random.default_rng(0)
    for count in (4, 30, 30, 63):
        letters = letters_of(1 + rng.permutation(63)[:count], 3)
        wanted = PauliSum(letters[:1], np.ones(1))
        found = engine.backpropagate_strings(wanted, letters)
        expected = DenseEngine(engine.window).backpropagate(wanted, single_strings(letters))
        np.testing.assert_array_equal(found.ideal, expected.ideal)
        np.testing.assert_array_equal(found.noisy, expected.noisy)
