"""Gains in tables, run directories, manifests and job files, and under measured noise."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import qpy
from qiskit_aer import AerSimulator

from pec_denoiser import (
    Denoiser,
    InputError,
    Run,
    estimate_manifest,
    fit,
    load_job,
    mitigate,
    submit,
    write_manifest,
)
from pec_denoiser.report.page import page
from pec_denoiser.runs.run import stored
from tests.amplified.support import NOISE, STARVED, P, depolarized, measuring, ring, rms, stated
from tests.calibration.support import CHAIN, EVERY_Z, line, pulls, run
from tests.estimation.support import planned
from tests.noise import test_learned as learned
from tests.support import ideal_values

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.errors.MitigationWarning")
FIXTURE = Path(__file__).parents[1] / "fixtures" / "table-v3-amplified.json"
CIRCUIT, OPTIONS = ring("01001"), {"gains": (1, 3), "max_bases": 2, "seed": 1, **STARVED}


def assert_ideal(result, circuit=CIRCUIT):
    assert np.all(np.abs(result.values - ideal_values(circuit, result.labels)) < 4 * stated(result))


def test_a_table_of_format_3_opens_and_gives_the_same_value(tmp_path):
    table = Denoiser.load(FIXTURE)
    made = planned(CIRCUIT, "Z2", NOISE, denoiser=table)
    assert made.gains == (1, 3)
    result = made.estimate_from(measuring(CIRCUIT, depolarized(P), 0.002))
    assert abs(result.values - ideal_values(CIRCUIT, ["Z2"])) < 2 * stated(result) < 0.02
    table.save(tmp_path / "table.json")
    assert json.loads((tmp_path / "table.json").read_bytes()) == json.loads(FIXTURE.read_bytes())


def test_a_table_that_lacks_a_gain_is_damaged(tmp_path):
    content = json.loads(FIXTURE.read_bytes())
    content["folded"]["observables"][0]["parts"][0]["amplified"] = []
    (tmp_path / "table.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="one amplified operator for each gain"):
        Denoiser.load(tmp_path / "table.json")


def test_a_sum_of_an_amplified_observable_and_a_plain_one():
    circuit = ring("010010").copy_empty_like().compose(CIRCUIT, range(5))
    circuit.ry(0.4, 5)
    table = fit(circuit, NOISE, ["Z2", "Z5"], shots=10**7, terms="own", **STARVED)
    assert [parts[0].amplified is None for _, parts in table.fitted] == [False, True]
    result = mitigate(circuit, "Z2 + Z5", NOISE, denoiser=table, shots=10**6, seed=1)
    error = result.values - ideal_values(circuit, ["Z2", "Z5"]).sum()
    assert abs(error) < 4 * stated(result) < 0.06


def test_a_run_is_read_again_extended_and_reported(tmp_path):
    first = submit(CIRCUIT, "Z2", NOISE, tmp_path / "run", **OPTIONS).collect()
    assert first.to_dict() == mitigate(CIRCUIT, "Z2", NOISE, **OPTIONS).to_dict()
    again = Run(tmp_path / "run")
    assert again.collect().to_dict() == first.to_dict()
    assert again.estimate("Z2").values == pytest.approx(first.values)
    again.add_shots(300_000)
    more = again.collect()
    assert more.stds == pytest.approx(first.stds / 2, rel=0.2)
    assert_ideal(more)
    further = again.estimate(["Z1", "Z2 Z3"])
    assert_ideal(further)
    assert stated(further).max() < 0.03
    assert "gains 1, 3" in page(stored(again))


def test_a_manifest_gives_the_plans_own_result(tmp_path):
    made = planned(CIRCUIT, "Z2", NOISE, shots=40_000, **OPTIONS)
    entries = json.loads(write_manifest(made, tmp_path / "out", "qpy").read_bytes())["circuits"]
    assert {entry["gain"] for entry in entries} == {1, 3}
    assert not any("weights" in entry for entry in entries)
    simulator, counts = AerSimulator(noise_model=NOISE.noise_model), []
    for index, entry in enumerate(entries):
        with (tmp_path / "out" / entry["file"]).open("rb") as stream:
            job = simulator.run(qpy.load(stream), shots=entry["shots"], seed_simulator=index << 32)
        counts.append(job.result().get_counts())
    result = estimate_manifest(tmp_path / "out", counts)
    assert result.to_dict() == made.estimate(counts).to_dict()
    assert_ideal(result)


def test_job_files_take_the_options(tmp_path):
    (tmp_path / "job.toml").write_text(
        "[circuit]\nqubits = 3\ntime = 0.5\nsteps = 2\n[backend]\ndepolarizing = 0.01\n"
        '[denoiser]\ngains = [1, 1.5]\nterms = "own"\nmax_strings = 100\nmodel_error = 0.2\n'
        '[estimate]\nobservables = ["Z0"]\n'
    )
    job = load_job(tmp_path / "job.toml")
    options = job.arguments.options
    assert (options.terms, options.max_strings, options.model_error) == ("own", 100, 0.2)
    assert job.denoiser().gains == [1, 1.5]


def test_gains_under_a_calibration():
    result, ideal = (
        run(CHAIN, EVERY_Z, line(), gains=(1, 3), max_bases=1),
        ideal_values(CHAIN, EVERY_Z),
    )
    assert result.noise == "calibrated"
    assert "gains 1, 3" in result.description
    assert np.abs(pulls(result, ideal)).max() < 3.5
    assert rms(stated(result)) < rms(result.raw_values - ideal) / 3
    # Values from elsewhere carry the uncertainty of a stored calibration.
    made = planned(CHAIN, "Z1", line(), calibrate=result.calibration, gains=[1], terms="own")
    elsewhere = made.estimate_from(lambda paulis, gain: ([0.5], [0.0]))
    assert elsewhere.biases[0] >= made.biases[0] * 0.99 > 0


def test_gains_under_learned_noise():
    options = {"shots": 16_000, "shots_per_draw": 100, "gains": (1, 3), "terms": "own", "seed": 2}
    result = mitigate(learned.CIRCUIT, ["Z0", "Z1"], learned.coherent_backend(), **options)
    assert result.noise == "learned"
    assert_ideal(result, learned.CIRCUIT)
    raw = result.raw_values - ideal_values(learned.CIRCUIT, result.labels)
    assert rms(stated(result)) < rms(raw) / 2
