"""Device runs that release dbb733b left behind open, collect and top up. Nothing is bought twice.

In device-unfinished, jobs 0 and 1 are collected, 2 is sent, 3 was interrupted while it was sent,
and two more were never sent. In ibm-unfinished, chunk 0 is collected, 1 failed and is queued again,
2 runs, 3 was taken by IBM without its id being stored, and 4 was never sent.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from pec_denoiser import Run
from pec_denoiser.runs.directory import RunDirectory
from tests.execution.device import Retrieving
from tests.execution.test_other_devices import IDEAL

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures" / "dbb733b-jobs"


def copied(name, tmp_path):
    return Path(shutil.copytree(FIXTURES / name, tmp_path / name))


def counts_in(folder):
    return {file.name: file.read_bytes() for file in (folder / "counts").iterdir()}


def test_an_unfinished_device_run_buys_only_what_it_lacks(tmp_path):
    folder, device, bills = copied("device-unfinished", tmp_path), Retrieving(queued=True), []
    circuits, before = RunDirectory(folder).read_rows("circuits/0000000"), counts_in(folder)
    for number in range(3):
        rows = json.loads((folder / f"jobs/{number:05d}.json").read_text())["rows"]
        sent = [circuits[row][0].copy(f"pec-{number}-{k}") for k, row in enumerate(rows)]
        device.run(sent, shots=100)
    run = Run(folder, device)
    states = [job["state"] for job in run.status()["jobs"]]
    assert (states[:3], run.status()["shots_collected"]) == (["collected"] * 2 + ["queued"], 800)
    result = run.collect(confirm=lambda bill: bills.append(bill) or True)
    assert result.shots == device.shots_used == 2400
    assert len(bills) == 1 and "1,200 shots on" in bills[0] and "400 shots were sent" in bills[0]
    assert before.items() <= counts_in(folder).items()
    run.add_shots(400, confirm=True)
    result = run.collect()
    assert result.shots == device.shots_used == 2800
    assert np.all(abs(result.values - IDEAL) < 4 * result.stds + 2 * result.biases)


def test_an_unfinished_run_at_ibm_buys_only_what_it_lacks(standin, tmp_path):
    folder = copied("ibm-unfinished", tmp_path)
    standin.script, before = [None, "fail"], counts_in(folder)
    for request in json.loads((FIXTURES / "ibm-unfinished-requests.json").read_text()):
        standin.answer("POST", "/jobs", {}, {"Authorization": "Bearer "}, json.dumps(request))
    standin.hold = True
    states = [job["state"] for job in Run(folder).status()["jobs"]]
    assert states == ["collected", "queued", "queued", "queued", "unsent"]
    standin.hold = False
    assert Run(folder).collect(confirm=True).shots == 1000
    assert [job.chunk for job in standin.jobs[5:]] == [4]
    assert before.items() <= counts_in(folder).items()
    Run(folder).add_shots(200, confirm=True)
    assert Run(folder).collect().shots == 1200
    assert [job.chunk for job in standin.jobs[5:]] == [4, 5]


def test_a_finished_run_at_ibm_is_read_offline_and_topped_up_within_its_cap(standin, tmp_path):
    folder = copied("ibm-finished", tmp_path)
    then, run = json.loads((folder / "result.json").read_text()), Run(folder)
    assert run.collect().values == pytest.approx([row["value"] for row in then["observables"]])
    assert [job["id"] for job in run.status()["jobs"]] == ["job0", "job1", "job2"]
    assert standin.requests == []
    run.add_shots(200, confirm=True)
    assert run.collect().shots == 800
    # Its three jobs were charged 2 s each, of max_qpu_seconds = 100.
    assert [(job.chunk, job.request["cost"]) for job in standin.jobs] == [(3, 94)]
