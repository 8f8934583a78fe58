"""A sampled denoiser after whose wall fitted operators are measured."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pec_denoiser import (
    Denoiser,
    InputError,
    analysis,
    depolarizing,
    fit,
    mitigate,
    plan,
    submit,
    trotter_circuit,
)
from pec_denoiser.denoisers.sampled.regressed import regress
from tests.support import ideal_values, limit_values, random_counts

FIXTURE = Path(__file__).parents[1] / "fixtures" / "table-v4-regressed.json"
CIRCUIT = trotter_circuit(3, 1.0, 6, periodic=False, state="neel")
NOISE = depolarizing(0.02)


@pytest.fixture(scope="module")
def table():
    return fit(CIRCUIT, NOISE, "Z0", method="sampled", starts=1, max_bases=8)


def test_fitted_operators_leave_less_error_than_the_plain_table(table):
    fitted, plain = (plan(CIRCUIT, "Z0", NOISE, denoiser=table, terms=t) for t in ("all", "own"))
    errors = [np.hypot(made.biases[0], made.stds[0]) for made in (fitted, plain)]
    assert errors[0] < errors[1] / 2
    assert fitted.gammas[0] == pytest.approx(table.gamma)
    own = fit(CIRCUIT, NOISE, "Z0", method="sampled", starts=1, terms="own")
    assert replace(own, regressed=None) == own
    assert limit_values(plain) == pytest.approx(
        analysis.expectation(CIRCUIT, "Z0", NOISE, denoiser=own)
    )


@pytest.mark.parametrize("measuring", [False, True])
def test_the_stated_bias_and_gamma_are_those_of_the_circuits(table, measuring):
    if measuring:
        problem = plan(CIRCUIT, "Z0", NOISE, denoiser=table).problem
        table = replace(table, regressed=regress(problem, table.walls[0], 100_000)[0])
    made = plan(CIRCUIT, "Z0", NOISE, denoiser=table, seed=0)
    assert any("1" in s.pattern for s in made.estimation.experiment.settings) == measuring
    (limit,), (ideal,) = limit_values(made), ideal_values(CIRCUIT, ["Z0"])
    assert limit - ideal == pytest.approx(made.candidate.biases[0].on_input, abs=1e-5)
    assert analysis.expectation(CIRCUIT, "Z0", NOISE, denoiser=table) == pytest.approx([limit])
    result = mitigate(CIRCUIT, "Z0", NOISE, denoiser=table, seed=0)
    assert abs(result.values[0] - limit) < 4 * result.stds[0]
    # γ is defined for random bits. The raw values take up to 5% of the shots.
    blind = made.estimation.estimate(
        random_counts(made.estimation.experiment, np.random.default_rng(0))
    )
    assert blind.stds[0] == pytest.approx(result.gammas[0] / np.sqrt(made.shots), rel=0.06)


def test_other_observables_get_the_plain_table(table):
    plain, labels = replace(table, regressed=None), ["Z0", "Z1"]
    found, wanted = (mitigate(CIRCUIT, labels, NOISE, denoiser=d, seed=1) for d in (table, plain))
    assert found.to_dict() == wanted.to_dict()


def test_a_stored_run_reads_further_observables_after_the_wall_that_ran(table, tmp_path):
    run = submit(CIRCUIT, "Z0", NOISE, tmp_path, denoiser=table, seed=1)
    assert run.estimate("Z0").values == pytest.approx(run.collect().values, abs=1e-12)
    found, (ideal,) = run.estimate("Z1"), ideal_values(CIRCUIT, ["Z1"])
    assert abs(found.values[0] - ideal) < 4 * found.stds[0] + found.biases[0]
    assert found.biases[0] < abs(found.raw_values[0] - ideal) / 2


def test_a_table_of_format_4_opens_and_gives_the_same_value(tmp_path):
    table = Denoiser.load(FIXTURE)
    assert limit_values(plan(CIRCUIT, "Z0", NOISE, denoiser=table)) == pytest.approx([0.981604659])
    table.save(tmp_path / "again.json")
    assert Denoiser.load(tmp_path / "again.json") == table
    content = json.loads(FIXTURE.read_text(encoding="utf-8"))
    content["regressed"]["bases"] = {"ZZ": 1.0}
    (tmp_path / "damaged.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="basis needs 3 letters"):
        Denoiser.load(tmp_path / "damaged.json")
