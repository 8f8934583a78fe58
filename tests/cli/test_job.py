"""Job files: every key, every way of saving one, and every way of getting one wrong."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qpy, transpile
from qiskit.quantum_info import Statevector

from pec_denoiser import InputError, fit, load_job, mitigate, trotter_circuit
from pec_denoiser._util import ibm_account
from pec_denoiser.io.job import Job
from pec_denoiser.io.schema import KEYS, ImperfectSection
from pec_denoiser.options import Options
from pec_denoiser.report.ideal import ideal_values

TEXT = """\
# Schrödinger's chain
seed = 7
[circuit]
model = "ising"
qubits = 3
time = 0.5
steps = 2
state = "neel"
[backend]
depolarizing = 0.01
[denoiser]
method = "sampled"
max_gamma = 2.5
[estimate]
observables = ["Z1"]
shots = 100_000
"""
BELL = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[3];\ncx q[0], q[1];\n'


def job(folder=".", **tables):
    return Job(tomllib.loads(TEXT) | tables, Path(folder))


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.upper().encode(),
        TEXT.replace("100_000", "1e5").replace("max_gamma", "Max-Gamma").encode(),
        TEXT.replace(" = ", "\xa0=\xa0").encode(),
    ],
    ids=["bom", "utf16", "code page", "upper", "1e5", "no-break spaces"],
)
def test_a_job_is_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "job.toml").write_bytes(content)
    found = load_job(tmp_path / "job.toml")
    assert found.options == {"method": "sampled", "max_gamma": 2.5, "shots": 100_000, "seed": 7}
    assert found.circuit == trotter_circuit(3, 0.5, 2, model="ising", state="neel")
    assert (found.backend.p, found.observables) == (0.01, ["Z1"])


def test_every_option_and_every_argument_of_the_chain_has_a_documented_key():
    keys = {key for table in KEYS.values() for key in table}
    assert set(Options.model_fields) - {"seed", "denoiser"} <= keys
    assert set(inspect.signature(trotter_circuit).parameters) <= set(KEYS["circuit"])
    manual = (Path(__file__).parents[2] / "docs" / "job-keys.md").read_text(encoding="utf-8")
    sections = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", manual, re.M))
    swept = ("task", "warm", "quantities")
    tables = KEYS | {"backend.imperfect": ImperfectSection.model_fields, "sweep": swept}
    for table, names in tables.items():
        text = sections[f"[{table}]"]
        if table in ("denoiser", "estimate"):
            text += sections["Options"] + sections["[backend]"]
        assert set(names) <= set(re.findall(r"^\| `(\w+)` \|.*\| \S.* \|$", text, re.M)), table


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("shots =", "shost =", r"'shost' under \[estimate\]\. Did you mean 'shots'"),
        ("[backend]", "[bakend]", "Did you mean 'backend'"),
        ("steps = 2", "steps = 2\nseed = 1", "belongs at the top"),
        ("seed = 7", "qubits = 7", r"belongs under \[circuit\]"),
        ("steps = 2", "steps = 2\nSteps = 3", "twice"),
        ("max_gamma = 2.5", "shots = 5", "both"),
        ("max_gamma = 2.5", "tolerance = 0.1", "both set the budget"),
        ("max_gamma = 2.5", "max_gamma = true", "a number is needed"),
        ("max_gamma = 2.5", "transfer = true", "no 'table'"),
        ("100_000", "-5", "'shots' is -5"),
        ("100_000", "100,000", "line 16.*\n.*without commas"),
        ("0.01", "1.5", r"'depolarizing' under \[backend\] is 1.5"),
        ("0.01", "nan", "finite"),
        ("0.01", '0.01\nname = "fake_fez"', "not both"),
        ("0.01", '0.01\naccount = "lab"', "goes with 'name'"),
        ("steps = 2", "", "lacks 'steps'"),
        ("steps = 2", "steps = 2.5", "'steps'.* is 2.5"),
        ("steps = 2", 'file = "a.qasm"', "Keep one"),
        ('"neel"', "101", "text in quotes"),
        ('"neel"', "“neel”", "straight quotes"),
        ('"neel"', r'"C:\Users\me"', "single quotes"),
        ('["Z1"]\nshots = 100_000\n', '["Z1"', "cut short"),
        ("[backend]\ndepolarizing = 0.01", "", r"\[backend\] is missing"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, old, new, message):
    path = tmp_path / "job.toml"
    path.write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message) as refusal:
        load_job(path)
    assert str(refusal.value).startswith(str(path))


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("a"), inner),
    max_leaves=3,
)


@settings(max_examples=12)
@given(VALUES)
def test_any_value_under_any_key_is_taken_or_refused(value):
    for table, keys in KEYS.items():
        for key in keys:
            content = tomllib.loads(TEXT)
            content.setdefault(table, {})[key] = value
            try:
                found = Job(content, Path())
            except InputError:
                continue
            assert repr(tomllib.loads(found.text)[table][key]) == repr(value)


def test_a_sweep_table_is_kept_as_it_is():
    found = job(sweep={"circuit.Time": [0.5, 1]})
    assert tomllib.loads(found.text) == found.content
    assert found.content["sweep"] == {"circuit.Time": [0.5, 1]}


def test_paths_are_relative_to_the_job_with_either_slash(tmp_path):
    (tmp_path / "mes états").mkdir()
    (tmp_path / "mes états" / "a b.qasm").write_text(BELL)
    (tmp_path / "H.txt").write_text("2 Z1\n0.5 Z2\n")
    found = job(
        tmp_path,
        circuit={"file": "mes états\\a b.qasm", "state": "001"},
        estimate={"observables": "Domain Wall", "hamiltonian": "H.txt"},
    )
    assert Statevector(found.circuit).equiv(Statevector.from_label("011"))
    assert [(label, operator.to_dict()) for label, operator in found.observables] == [
        ("domain-wall", {"Z0": -1, "Z1": 1, "Z2": 1}),
        ("H", {"Z1": 2, "Z2": 0.5}),
    ]
    with pytest.raises(InputError, match="single quotes"):
        found.path("circuits\new.qasm")


def test_a_state_that_the_file_would_reset_is_refused(tmp_path):
    (tmp_path / "c.qasm").write_text(BELL.replace("cx", "reset q;\ncx"))
    with pytest.raises(InputError, match="undo 'state'"):
        _ = job(tmp_path, circuit={"file": "c.qasm", "state": "neel"}).circuit


def test_observables_follow_a_transpiled_circuits_layout(tmp_path):
    circuit = QuantumCircuit(4)
    circuit.x([0, 1])
    line = {"coupling_map": [[0, 1], [1, 2], [2, 3], [3, 4]], "optimization_level": 0}
    with (tmp_path / "c.qpy").open("wb") as stream:
        qpy.dump(transpile(circuit, initial_layout=[4, 2, 0, 1], **line), stream)
    found = job(
        tmp_path, circuit={"file": "c.qpy"}, estimate={"observables": ["domain-wall", "IIIZ", "Z0"]}
    )
    assert ideal_values(found.circuit, found.observables) == pytest.approx([4, -1, 1])
    assert list(mitigate(found.circuit, found.observables, found.backend).values) == [4, -1, 1]


def test_backend_keys_reach_the_backend_and_the_options(monkeypatch):
    monkeypatch.setattr(ibm_account, "named_backend", lambda name, **rest: (name, rest))
    keys = {"layout": [4, 5, 6], "route": "literal", "mode": "batch", "max_qpu_seconds": 30}
    found = job(backend={"name": "Mock_Device", "fractional": False, "account": "Lab", **keys})
    assert found.backend == ("mock_device", {"fractional": False, "account": "Lab"})
    assert found.options.items() >= keys.items()
    assert found.options.keys() - found.offline_options.keys() == {"mode", "max_qpu_seconds"}


@pytest.mark.filterwarnings("ignore::pec_denoiser.MitigationWarning")
def test_a_table_is_read_in_utf16_and_transferred_to_a_longer_chain(tmp_path):
    chain = {"qubits": 4, "time": 0.1, "steps": 1}
    short = job(circuit=chain)
    fitted = fit(short.circuit, short.backend, starts=1)
    fitted.save(tmp_path / "t.json")
    (tmp_path / "t.json").write_text((tmp_path / "t.json").read_text("utf-8"), "utf-16")
    assert job(tmp_path, circuit=chain, denoiser={"table": "t.json"}).options["denoiser"] == fitted
    longer = job(
        tmp_path, circuit=chain | {"qubits": 6}, denoiser={"table": "t.json", "transfer": True}
    )
    assert longer.options["denoiser"].gamma == pytest.approx(fitted.gamma**1.5)
