import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pec_denoiser import (
    InputError,
    MitigationWarning,
    depolarizing,
    mitigate,
    plan,
    trotter_circuit,
)
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.planning.budget import hoeffding_shots, hoeffding_tolerance
from tests.estimation.support import planned

CIRCUIT = trotter_circuit(4, 1.0, 8, state="neel")
NOISE = depolarizing(0.01)


def test_the_papers_bound():
    assert hoeffding_shots(2, 0.01, 0.95) == 295_111


@given(st.floats(1, 1e4), st.floats(1e-4, 0.5), st.floats(0.5, 0.999))
def test_bound_works_both_ways(gamma, tolerance, confidence):
    shots = hoeffding_shots(gamma, tolerance, confidence)
    assert hoeffding_tolerance(gamma, shots, confidence) <= tolerance * (1 + 1e-12)
    assert hoeffding_tolerance(gamma, shots - 1, confidence) >= tolerance * (1 - 1e-12)


@pytest.mark.parametrize("bad", [(0.5, 0.1, 0.9), (2, 0, 0.9), (2, 0.1, 95), (np.nan, 0.1, 0.9)])
def test_bound_refuses_nonsense(bad):
    with pytest.raises(InputError):
        hoeffding_shots(*bad)


def test_budget_scales_with_range_and_counts_all_observables():
    def shots(observables):
        return planned(CIRCUIT, observables, NOISE, tolerance=0.05, method="none").shots

    assert shots("Z0") == hoeffding_shots(1, 0.05)
    assert shots("3 Z0") == shots("Z0 + 2 Z1") == hoeffding_shots(3, 0.05)
    assert shots(["Z0", "Z1"]) == hoeffding_shots(1, 0.05, 0.975)


def test_sampled_budget_is_the_papers_for_the_light_cone():
    options = {"objective": "frobenius", "sampling": "independent", "starts": 1}
    made = planned(CIRCUIT, "Z0", NOISE, tolerance=0.05, **options)
    assert 1 <= made.shots / hoeffding_shots(made.gammas[0], 0.05) <= 1.06


def test_forecasts_compare_every_method():
    made = plan(CIRCUIT, ["Z0", "Z1"], NOISE, tolerance=0.02)
    found = {forecast.method: forecast for forecast in made.forecasts}
    assert found.keys() == {"folded", "sampled", "none", "gate-wise PEC"}
    assert made.forecasts[0].method == made.method == "folded"
    assert found["folded"].guaranteed_shots.max() == pytest.approx(made.shots, rel=0.01)
    assert all(np.all(f.expected_shots < f.guaranteed_shots) for f in made.forecasts)
    # Each of the 33 gates in Z0's light cone costs (15/f − 7)/8, with f = 1 − 16p/15.
    assert found["gate-wise PEC"].gammas[0] == pytest.approx(((15 / (1 - 0.16 / 15) - 7) / 8) ** 33)
    result = mitigate(CIRCUIT, ["Z0", "Z1"], NOISE, tolerance=0.02, seed=0)
    assert result.stds == pytest.approx(made.stds, rel=0.15)


def test_absurd_budget_is_refused_with_the_number_and_a_remedy():
    with pytest.raises(InputError, match=r"needs \d\.\d+e\+1\d shots.*allow a tolerance of"):
        mitigate(CIRCUIT, "Z0", NOISE, tolerance=1e-6)


def test_bias_beyond_the_tolerance_is_reported():
    with pytest.warns(MitigationWarning, match="bias .* exceeds the tolerance"):
        mitigate(CIRCUIT, "Z0", NOISE, tolerance=0.005, method="sampled", starts=1, terms="own")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"shots": -5}, "'shots' is -5"),
        ({"shots": 10.5}, "'shots'"),
        ({"shots": float("nan")}, "'shots'"),
        ({"shots": 1e30}, "over the limit"),
        ({"shots": 10, "tolerance": 0.1}, "Give one"),
        ({"tolerance": 0.1, "confidence": 95}, "less than 1"),
        ({"method": "fold"}, "'folded'"),
        ({"dept": 2}, "Did you mean 'depth'"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(InputError, match=words):
        mitigate(CIRCUIT, "Z0", NOISE, **options)


def test_counts_in_qiskit_forms():
    found = Histogram.from_counts({"11 001": 2, "00 001": 3, "0x6": 4, "10110": 1}, 3)
    assert found.to_counts() == {"001": 5, "110": 5}
    assert found.bits.tolist() == [[1, 0, 0], [0, 1, 1]]
    for bad in ({"01": 1}, {"001 11": 1}, {"001": -1}, {"001": 0.5}, {"0a1": 1}):
        with pytest.raises(InputError):
            Histogram.from_counts(bad, 3)
