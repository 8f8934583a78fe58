from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from pec_denoiser import InputError, depolarizing, plan, trotter_circuit
from pec_denoiser._util.records import from_record, to_record
from pec_denoiser.denoisers.walls.bonds import channels_in_cones, half_layers
from pec_denoiser.denoisers.walls.brickwall import PARAMETERS, Brickwall
from pec_denoiser.experiment.patterns import colouring, draw, heaviest
from pec_denoiser.experiment.settings import Experiment
from pec_denoiser.experiment.shots import distinct_draws, with_shots
from pec_denoiser.noise.backend import Backend
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.choice import choose
from pec_denoiser.planning.plan import Plan

chance_lists = st.lists(st.floats(0.05, 0.95), min_size=1, max_size=6).map(np.array)


def masses(chances):
    return {
        "".join(map(str, bits)): np.where(bits, chances, 1 - chances).prod()
        for bits in product((0, 1), repeat=len(chances))
    }


@given(chance_lists, st.integers(1, 70))
def test_heaviest_patterns_come_in_order(chances, most):
    found, exact = heaviest(chances, most, 0.0), masses(chances)
    assert [mass for _, mass in found] == pytest.approx(sorted(exact.values(), reverse=True)[:most])
    assert dict(found) == pytest.approx({pattern: exact[pattern] for pattern, _ in found})
    assert len(dict(found)) == len(found)


@pytest.mark.parametrize("excluded", [0, 5, 30])
def test_draws_follow_the_distribution_without_the_excluded(excluded):
    chances = np.array([0.1, 0.3, 0.5, 0.2, 0.7])
    barred = [pattern for pattern, _ in heaviest(chances, excluded, 0.0)]
    rest = {pattern: mass for pattern, mass in masses(chances).items() if pattern not in barred}
    found = draw(chances, 10**6, barred, np.random.default_rng(0))
    assert found.keys() == rest.keys()
    expected = 10**6 * np.array(list(rest.values())) / sum(rest.values())
    assert chisquare([found[pattern] for pattern in rest], expected).pvalue > 1e-4


def test_number_of_distinct_draws_is_foreseen():
    chances = np.full(16, 0.15)
    found = draw(chances, 20_000, [], np.random.default_rng(0))
    assert distinct_draws(chances, 20_000) == pytest.approx(len(found), rel=0.1)


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("qubits", [4, 5, 6, 7, 10, 31, 102])
def test_few_patterns_serve_every_z_of_a_chain(qubits, periodic):
    circuit = trotter_circuit(qubits, 1.0, 1, periodic=periodic)
    layers = half_layers(Backend(depolarizing(0.01)).compile(circuit).blocks(), qubits)
    wall = Brickwall(layers, np.zeros((sum(map(len, layers)), PARAMETERS)))
    cones = channels_in_cones([wall], [[]], qubits)
    colours = colouring(cones, independent=False)
    assert 2 ** (colours.max() + 1) <= (16 if periodic and qubits % 2 else 8)
    assert all(len(set(colours[cone])) == cone.sum() for cone in cones)


@pytest.fixture(scope="module")
def denoiser():
    return plan(
        trotter_circuit(4, 1.0, 6), "Z0", depolarizing(0.02), objective="frobenius"
    ).denoiser


@given(st.integers(200, 10**8), st.sampled_from([1, 7, 64]), st.booleans())
def test_exactly_the_shots_asked_for_are_planned(denoiser, shots, unit, independent):
    options = {"shots": shots, "shots_per_draw": unit, "denoiser": denoiser, "seed": 1}
    options["sampling"] = "independent" if independent else "stratified"
    problem = Arguments.read(
        trotter_circuit(4, 1.0, 6), ["Z0", "X1 X2"], depolarizing(0.02), options
    ).problems[0]
    experiment = Plan([choose(problem)], Backend(depolarizing(0))).estimation.experiment
    assert experiment.shots == shots
    assert with_shots(experiment, 1234, 1).shots == shots + 1234
    assert to_record(from_record(Experiment, to_record(experiment))) == to_record(experiment)


def test_too_few_shots_are_refused(denoiser):
    with pytest.raises(InputError, match="too few"):
        plan(
            trotter_circuit(4, 1.0, 6), ["Z0", "X0"], depolarizing(0.02), shots=5, denoiser=denoiser
        )


def test_a_term_pays_for_its_own_light_cone_only():
    made = plan(
        trotter_circuit(6, 1.0, 8), "Z2", depolarizing(0.01), objective="frobenius", starts=1
    )
    etas = made.candidate.denoised.etas
    per_channel = np.abs(etas).sum(axis=1)
    assert made.denoiser.gamma == pytest.approx(per_channel.prod())
    assert made.gammas[0] == pytest.approx(per_channel[0] ** 2 * per_channel[-1])
    assert made.circuits == 9
