"""`init`, `plan`, `fit` and `export`, and what all commands share."""

import contextlib
import csv
import io
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from pec_denoiser import Denoiser, __version__, load_job
from pec_denoiser._util import progress, tasks
from pec_denoiser.cli import app, terminal
from pec_denoiser.drawing import canvas
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.plan import make_plan
from tests.support import ideal_values

ROOT = Path(__file__).parents[2]
SMALL = """
seed = 3
[circuit]
qubits = 2
time = 0.3
steps = 2
state = "01"
[backend]
depolarizing = 0.03
[denoiser]
method = "folded"
[estimate]
observables = ["Z0", "-X0 Y1"]
shots = 20000
"""


@pytest.fixture
def small(command):
    Path("small.toml").write_text(SMALL)
    return "small.toml"


def test_help_imports_no_numerical_library():
    program = (
        "import sys\nfrom pec_denoiser.cli import main\n"
        "try: main(['--help'])\n"
        "finally: print({'numpy', 'qiskit', 'matplotlib', 'pydantic'} & sys.modules.keys())"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0
    assert "report" in done.stdout
    assert done.stdout.endswith("set()\n")


def test_version(command):
    assert command("--version").out == f"pec-denoiser {__version__}\n"


def test_every_command_is_in_the_manual():
    manual = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")
    names = [
        item.name or item.callback.__name__
        for group in app.registered_groups
        for item in group.typer_instance.registered_commands
    ]
    assert len(names) > 10
    assert [name for name in names if f"| `{name}" not in manual] == []


def test_the_starter_job_runs_and_shows_the_true_ideal_values(command):
    command("init")
    assert "exists already" in command("init", code=2).err
    rows = command("run", "job.toml", "--out", "run", "--json").json["observables"]
    exact = ideal_values(
        load_job(Path("job.toml")).circuit, ["Z2 Z3", *map("Z{}".format, range(6))]
    )
    wall = exact[4:].sum() - exact[1:4].sum()
    assert [row["ideal"] for row in rows] == pytest.approx([exact[2], exact[0], wall])
    for row in rows:
        assert abs(row["value"] - row["ideal"]) < 5 * row["std"] + 3 * row["bias"]
    assert Path("run/values.png").read_bytes().startswith(b"\x89PNG")


def test_ideal_values_appear_on_request_and_change_no_estimate(command, small, monkeypatch):
    plain = command("run", small, "--out", "a", "--json").json["observables"]
    Path("ideal.toml").write_text(SMALL + "[report]\nideal = true\n")
    shown = command("run", "ideal.toml", "--out", "b", "--json").json["observables"]
    assert all(row.pop("ideal") for row in shown)
    assert shown == plain
    monkeypatch.setattr(canvas, "rendered", lambda *_: b"")
    for directory, flags, wanted in [("a", [], False), ("b", [], True), ("a", ["--ideal"], True)]:
        command("report", directory, *flags)
        assert (">ideal</th>" in Path(directory, "report.html").read_text("utf-8")) == wanted


def test_hoeffdings_bound_both_ways(command):
    given = ("plan", "--gamma", 2, "--confidence", 0.95)
    assert command(*given, "--tolerance", 0.01, "--json").json["shots"] == 295_111
    assert "295,111" in command(*given, "--tolerance", 0.01, "--plot", "bound.svg").out
    assert "<svg" in Path("bound.svg").read_text("utf-8")
    back = command(*given, "--shots", "2.95111e5", "--json").json
    assert back["tolerance"] == pytest.approx(0.01, rel=1e-5)


def test_a_plan_takes_its_budget_from_the_job_or_the_options(command, small):
    text = command("plan", small, "--plot", "plots/plan.png")
    assert "20,000 shots" in text.out and "gate-wise PEC" in text.out
    assert "Fitting" in text.err and "Fitting" not in text.out
    assert Path("plots/plan.png").stat().st_size > 5000
    found = command("plan", small, "--tolerance", 0.05, "--confidence", 0.9, "--json").json
    assert (found["tolerance"], found["confidence"]) == (0.05, 0.9)


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda path: path.name)
def test_every_example_job_can_be_planned(path):
    assert tomllib.loads(path.read_text("utf-8"))["backend"].get("name", "fake_")[:5] == "fake_"
    job = load_job(path)
    # As `run` plans it, and from one start: the fits of rival methods would take minutes.
    options = job.offline_options | {"starts": 1}
    found = make_plan(Arguments.read(job.circuit, job.observables, job.backend, options)).to_dict()
    assert found["shots"] > 0 and found["method"] != "none"


def test_a_fitted_table_gives_the_run_that_fitting_anew_gives(command, small):
    found = command("fit", small, "--out", "my tables/t.json", "--json").json
    assert found["gamma"] == Denoiser.load("my tables/t.json").gamma > 1
    assert found["epsilon"] < found["epsilon_before"] / 10
    Path("stored.toml").write_text(SMALL.replace('method = "folded"', 'table = "my tables/t.json"'))
    stored = command("run", "stored.toml", "--out", "a", "--json")
    assert stored.json == command("run", small, "--out", "b", "--json").json


def test_export_keeps_every_digit(command, small):
    result = command("run", small, "--out", "run", "--json").json
    assert command("export", "run", "--json").json == result
    command("export", "run", "--out", "values.CSV")
    assert Path("values.CSV").read_text("utf-8") == command("export", "run").out
    rows = list(csv.DictReader(io.StringIO(command("export", "run").out)))
    assert [float(row["value"]) for row in rows] == [row["value"] for row in result["observables"]]
    assert [row["label"] for row in rows] == ["Z0", "'-X0 Y1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan", "either a job file"),
        ("plan small.toml --gamma 2", "either a job file"),
        ("plan --gamma 2", "needs --tolerance"),
        ("plan --gamma nan --tolerance 0.1", "finite"),
        ("plan --gamma 2 --tolerance 0.1 --confidence 95", "between 0 and 1"),
        ("plan --gamma 2 --tolerance 0.1 --shots 5", "Give one"),
        ("plan --gamma 2 --shots inf", "whole number"),
        ("plan small.toml --plot plan.doc", ".png"),
        ("plan smal.toml", "Did you mean small.toml"),
        ("plan [bold]x\x1b[2J.toml", "[bold]x?[2J.toml"),
        ("fit small.toml --out .", "is a folder"),
        ("fit small.toml --out small.toml", "is the job file"),
        ("fit small.toml --out small.toml/t.json", "Cannot write"),
        ("sample small.toml --out x --format qasm", "Did you mean 'qasm3'"),
        ("sample small.toml --out .", "not an empty folder"),
        ("report .", "no run"),
        ("export nowhere", "no run"),
        ("init " + "x" * 300, "too long"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_input_exits_2_with_one_line_before_any_work(command, small, arguments, message):
    out, err = command(*arguments.split(), code=2)
    assert out == ""
    assert err.startswith("Error: ") and err.count("\n") == 1 and message in err


@pytest.mark.parametrize("wrapped", [False, True])
def test_ctrl_c_exits_130_quietly(command, small, monkeypatch, wrapped):
    def interrupt(*_, **__):
        if wrapped:
            raise SystemError("a compiled function failed") from KeyboardInterrupt()
        raise KeyboardInterrupt

    monkeypatch.setattr("pec_denoiser.planning.plan.make_plan", interrupt)
    assert command("plan", small, code=130) == ("", "")


def test_the_scheduler_is_in_use_for_the_whole_command(command, monkeypatch):
    events = []

    @contextlib.contextmanager
    def using(address):
        events.append((address, Path("job.toml").exists()))
        yield
        events.append(("closed", Path("job.toml").exists()))

    monkeypatch.setattr(tasks, "using", using)
    command("--scheduler", "mock", "init")
    assert events == [("mock", False), ("closed", True)]


def test_bars_go_to_the_terminal_and_give_the_cursor_back(monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with terminal.attended():
        progress.report("Outer [red]", 0, 2)
        progress.report("Stops early", 3, 1000)
        progress.report("Outer [red]", 2, 2)
        assert "Outer [red]" in screen.getvalue()
        assert screen.getvalue().rfind("\x1b[?25h") > screen.getvalue().rfind("\x1b[?25l")
    assert capsys.readouterr().out == ""
