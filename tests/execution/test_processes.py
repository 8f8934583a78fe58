"""The commands against the stand-in, each in a process of its own, killed at every stage."""

import json
import signal
import time
from pathlib import Path

import pytest

from tests.execution.client import JOB, Command, assert_counted_once

ONCE = {0: 1, 1: 1, 2: 1}
RUN = ("run", "job.toml", "--out", "run", "--yes", "--json")


@pytest.fixture
def command(standin, tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    return lambda *arguments, stop=None: Command(tmp_path, *arguments, url=standin.url, stop=stop)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_submit_status_and_collect(standin, command):
    refused = command("submit", "job.toml", "--out", "run").wait()
    assert (refused.code, standin.jobs) == (2, [])
    assert "3 jobs, about 18 s of QPU time" in refused.err

    standin.hold = True
    assert command("submit", "job.toml", "--out", "run", "--yes").wait().code == 0
    status = command("status", "run", "--json").json()
    assert (status["state"], status["shots_collected"]) == ("queued", 0)
    assert [job["id"] for job in status["jobs"]] == ["job0", "job1", "job2"]
    assert command("collect", "run", "--no-wait").wait().code == 3

    standin.hold = False
    result = command("collect", "run", "--json").json()
    assert [row["label"] for row in result["observables"]] == ["Z0", "X0 X1"]
    assert standin.per_chunk() == ONCE
    assert_counted_once(standin, "run", 600)
    assert Path("run/job.toml").read_text() == JOB


STAGES = {
    "while the run is written": ("after", "recipe.json", 1),
    "before the first job": ("after", "run.json", 1),
    "between the note and the submission": ("after", "jobs/", 3),
    "between the answer and its note": ("before", "jobs/", 4),
    "while waiting": ("after", "jobs/", 7),
    "between download and disk": ("before", "counts", 2),
    "before the result": ("before", "result.json", 1),
}


@pytest.mark.parametrize("stage", STAGES)
def test_killed_and_resumed(standin, command, stage):
    assert command(*RUN, stop=(signal.SIGKILL, *STAGES[stage])).wait().code == -signal.SIGKILL
    assert command(*RUN).json()["shots"] == 600
    assert standin.per_chunk() == ONCE
    assert_counted_once(standin, "run", 600)


def test_killed_while_the_service_takes_a_job_that_it_lists_late(standin, command):
    def kill():
        standin.jobs[-1].hidden_listings = 2
        victim.process.kill()

    standin.script = [None, kill]
    victim = command(*RUN)
    assert victim.wait().code == -signal.SIGKILL
    assert json.loads(Path("run/jobs/00001.json").read_text())["attempts"][-1]["id"] is None
    command("collect", "run", "--yes", "--json").json()
    assert standin.per_chunk() == ONCE
    assert_counted_once(standin, "run", 600)


def test_killed_while_adding_shots(standin, command):
    command(*RUN).json()
    adding = (*RUN, "--add-shots", "400")
    for stop in (("before", "recipe.json", 1), ("before", "jobs/", 2)):
        assert command(*adding, stop=(signal.SIGKILL, *stop)).wait().code == -signal.SIGKILL
    assert "Collect it before adding more" in command(*adding).wait().err
    assert command(*RUN).json()["shots"] == 1000
    assert standin.per_chunk() == dict.fromkeys(range(5), 1)
    assert_counted_once(standin, "run", 1000)


def test_a_waiting_run_refuses_a_second_one_and_can_be_cancelled(standin, command):
    standin.hold = True
    waiting = command(*RUN)
    until(lambda: len(standin.jobs) == 3 and standin.requests[-1] == ("GET", "/jobs/job2"))
    second = command(*RUN).wait()
    assert second.code == 2
    assert "Another process" in second.err
    assert command("cancel", "run", "--json").json()["state"] == "cancelled"
    assert waiting.wait().code == 3
    assert "chunk 2: cancelled" in waiting.err
    assert standin.per_chunk() == ONCE
