"""Values and stated errors from sampled shots at several gains."""

import numpy as np
import pytest

from pec_denoiser import InputError, depolarizing, mitigate, plan
from pec_denoiser._util.cache import forget
from pec_denoiser.estimation.recipe import write_recipe
from tests.amplified.support import EXACT, NOISE, STARVED, ring, rms, stated
from tests.calibration.support import ghz
from tests.estimation.support import planned, repeated
from tests.support import ideal_values, random_circuit

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.errors.MitigationWarning")
CIRCUIT, SHOTS = ring("01001"), 10**6


@pytest.mark.parametrize(
    "options", [EXACT | {"gains": (1, 2.2)}, STARVED], ids=["exact", "starved"]
)
def test_one_plan_gives_each_inputs_own_value_within_the_stated_error(options):
    made = planned(CIRCUIT, "Z2", NOISE, shots=SHOTS, max_bases=4, **options)
    assert len(made.gains) > 1
    rows = []
    for index, bits in enumerate(["01001", "00000", "01110", "10101", "11000", "00100"]):
        running = planned(ring(bits), "Z2", NOISE, method="none")
        (ideal,) = ideal_values(ring(bits), ["Z2"])
        results = repeated(made, range(10 * index, 10 * index + 10), running)
        rows.append([(r.values - ideal, r.raw_values - ideal, r.stds, stated(r)) for r in results])
    errors, raw, stds, whole = np.moveaxis(rows, 2, 0)
    assert rms(errors) < rms(raw) / 20
    assert np.mean(np.abs(errors) < 2 * whole) >= 0.9
    assert rms(whole) < 2.5 * rms(errors)
    assert np.sqrt(errors.var(axis=1, ddof=1).mean()) == pytest.approx(rms(stds), rel=0.35)


def test_the_input_moves_no_coefficient_and_no_choice():
    found = []
    for bits in ("01001", "00000"):
        forget()
        made = planned(ring(bits), "Z2", NOISE, shots=SHOTS, max_bases=4, seed=0, **STARVED)
        content = write_recipe(made.estimation)
        found.append((content["readings"][0].pop("bias")["input_value"], made.denoiser, content))
    assert found[0][1:] == found[1][1:]
    assert abs(found[0][0] - found[1][0]) > 0.2


def test_a_perfect_model_in_a_window_that_holds_needs_no_gain():
    made = planned(CIRCUIT, "Z2", NOISE, shots=SHOTS, max_bases=4)
    assert made.gains == (1,)
    assert made.estimation.readings[0].decay is None


def test_a_sum_of_terms_beside_a_constant():
    observables = ["Z0 + Z1 - 0.5 Y3 Z4 + 2", "IIIII"]
    result = mitigate(CIRCUIT, observables, NOISE, gains=(1, 3), terms="own", seed=1, **STARVED)
    ideal = ideal_values(CIRCUIT, ["Z0", "Z1", "Y3 Z4"]) @ [1, 1, -0.5] + 2
    assert abs(result.values[0] - ideal) < 3 * stated(result)[0] < 0.08
    assert (result.values[1], stated(result)[1]) == (1, 0)
    assert result.circuits == 2


@pytest.mark.parametrize("gains", [None, (1, 3)])
def test_a_destroyed_signal_that_no_engine_follows_has_a_huge_error_bar(gains):
    half = random_circuit(6, 14, np.random.default_rng(2))
    mirror = half.compose(half.inverse())
    result = mitigate(mirror, "Z2", depolarizing(0.4), gains=gains, seed=1, **STARVED)
    assert abs(result.values[0]) < 4 * result.stds[0] + 0.01
    assert abs(result.values[0] - 1) < 2 * stated(result)[0]
    assert any("too large for the value to mean much" in note for note in result.warnings)


def test_the_parity_of_a_ghz_state_on_100_qubits():
    result = mitigate(ghz(100), "X" * 100, depolarizing(0.005), shots=4000, gains=(1, 3), seed=1)
    assert result.raw_values[0] == pytest.approx((1 - 0.08 / 15) ** 99, abs=4 * result.raw_stds[0])
    assert abs(result.values[0] - 1) < 3.5 * stated(result)[0] < 0.12


def test_budgets_hold_with_gains():
    options = {"gains": (1, 3), "terms": "own", **STARVED}
    result = mitigate(CIRCUIT, "Z2", NOISE, precision=0.01, seed=0, **options)
    assert result.stds[0] == pytest.approx(0.01, rel=0.15)
    made = planned(CIRCUIT, "Z2", NOISE, tolerance=0.03, **options)
    values, stds = np.array([(r.values, r.stds) for r in repeated(made, range(30))]).T[0]
    assert values.std(ddof=1) == pytest.approx(rms(stds), rel=0.4)
    assert 0.015 < 1.96 * rms(stds) <= 0.03


def test_the_plan_says_why_it_has_no_sampled_rival():
    found = plan(CIRCUIT, "Z2", NOISE, gains=(3, 1), terms="own").to_dict()
    assert found["gains"] == [1, 3]
    assert "amplified noise" in found["unavailable"]["sampled"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gains": (2, 3)}, "should be 1"),
        ({"gains": (1, 0.5)}, "'gains'"),
        ({"gains": (1, 3), "method": "sampled"}, "part of the folded denoiser"),
        ({"gains": (1, 3), "max_gamma": 2}, "cannot keep a cap"),
    ],
)
def test_bad_gains_are_named(options, words):
    with pytest.raises(InputError, match=words):
        mitigate(CIRCUIT, "Z2", NOISE, **options)
