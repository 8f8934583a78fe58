"""`run`, `submit`, `status`, `collect` and `cancel` on a simulator."""

import json
import signal
from pathlib import Path

import pytest
import typer

from pec_denoiser.cli import main, runs
from tests.execution.client import Command

JOB = """
seed = 1
[circuit]
model = "heisenberg"
qubits = 3
time = 0.3
steps = 2
state = "neel"
[backend]
depolarizing = 0.02
[denoiser]
method = "none"
[estimate]
observables = ["Z0", "X1 X2", "Y0"]
shots = 6000
"""


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("job.toml").write_text(JOB)

    def call(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        out, err = capsys.readouterr()
        assert stop.value.code == code, err
        return err if code else json.loads(out) if "--json" in arguments else out

    return call


def test_run_submit_and_collect_agree(cli):
    result = cli("run", "job.toml", "--out", "a b", "--json")
    assert {"label", "value", "std", "raw", "bias", "gamma"} <= result["observables"][0].keys()
    assert cli("submit", "job.toml", "--out", "c", "--json")["state"] == "finished"
    assert cli("collect", "c", "--json") == result
    assert "6,000 of 6,000 shots" in cli("status", "a b")
    assert cli("cancel", "c", "--json")["state"] == "finished"
    assert cli("run", "job.toml", "--out", "c").count("X1 X2") == 1
    assert "X1 X2" in cli("collect", "c")


def test_added_shots_and_further_observables(cli):
    assert "no run in" in cli("run", "job.toml", "--out", "r", "--add-shots", "5", code=2)
    cli("run", "job.toml", "--out", "r")
    assert cli("run", "job.toml", "--out", "r", "--add-shots", "1e3", "--json")["shots"] == 7000
    assert cli("run", "job.toml", "--out", "r", "--json")["shots"] == 7000
    further = cli("collect", "r", "--observable", "X1", "--observable", "Z0 X2", "--json")
    assert [row["label"] for row in further["observables"]] == ["X1", "Z0 X2"]
    assert "run of its own" in cli("collect", "r", "--observable", "X0", code=2)


def test_each_job_has_a_default_directory_of_its_own(cli):
    cli("run", "job.toml")
    Path("job.toml").write_text(JOB + "# a comment\n")
    cli("run", "job.toml")
    (first,) = Path("runs").iterdir()
    Path("job.toml").write_text(JOB.replace("0.02", "0.03"))
    cli("run", "job.toml")
    assert len(list(Path("runs").iterdir())) == 2
    assert "different job" in cli("run", "job.toml", "--out", str(first), code=2)


@pytest.mark.parametrize("command", ["status", "collect", "cancel"])
def test_a_missing_run_is_bad_input(cli, command):
    assert "no run in nowhere" in cli(command, "nowhere", code=2)
    assert not Path("nowhere").exists()


def test_a_terminal_is_asked_and_the_default_is_no(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr(typer, "confirm", lambda _, default, err: default)
    assert runs._confirmation(False)("It takes 9 s.") is False
    assert "It takes 9 s." in capsys.readouterr().err


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_stopped_process_leaves_a_run_that_resumes(cli, tmp_path, number, code):
    stop = (number, "after", "counts", 1)
    stopped = Command(tmp_path, "run", "job.toml", "--out", "r", stop=stop).wait()
    assert stopped.code == code
    assert ("pec-denoiser collect r" in stopped.err) == (number == signal.SIGINT)
    assert "Traceback" not in stopped.err
    status = cli("status", "r", "--json")
    assert status["state"] == "interrupted"
    assert 0 < status["shots_collected"] < 6000
    assert cli("collect", "r", "--json") == cli("run", "job.toml", "--out", "whole", "--json")
