"""`pec-denoiser analyse`."""

import json

import pytest

from pec_denoiser import analysis, depolarizing, fit, trotter_circuit
from pec_denoiser.analysis.comparison import QUANTITIES
from pec_denoiser.cli import main

JOB = """
[circuit]
qubits = 4
time = 1.0
steps = 4
state = "neel"
[backend]
depolarizing = 0.01
[estimate]
observables = ["Z0"]
[denoiser]
starts = 1
"""


@pytest.fixture
def analyse(tmp_path, capsys):
    def run(text, *arguments, code=0):
        (tmp_path / "job.toml").write_text(text)
        with pytest.raises(SystemExit) as ended:
            main(["analyse", str(tmp_path / "job.toml"), *arguments])
        printed = capsys.readouterr()
        assert ended.value.code == code, printed.err
        return printed.err if code else printed.out

    return run


def test_every_quantity(analyse, tmp_path):
    wanted = [f"--quantity={name}" for name in QUANTITIES]
    found = json.loads(analyse(JOB, "--json", "--plot", str(tmp_path / "a.png"), *wanted))
    rows = {row["label"]: row for row in found["quantities"]}
    noisy = [rows[name]["noisy"] for name in ("epsilon", "czz", "otoc", "domain-wall", "Z0")]
    assert noisy == pytest.approx(
        [0.0276820982, 0.1153966828, 0.4105829834, 0.7986482557, -0.5681243744]
    )
    assert rows["entropy"]["ideal"] == pytest.approx(analysis.entropy(trotter_circuit(4, 1.0, 4)))
    for row in (rows[name] for name in ("epsilon", "otoc", "Z0", "mean |eigenvalue|")):
        assert abs(row["denoised"] - row["ideal"]) < abs(row["noisy"] - row["ideal"])
    assert set(found["spectra"]) == {"ideal", "noisy", "denoised", "denoiser"}
    assert len(found["channels"]["alphas"]) == 4
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_stored_table_is_stacked(analyse, tmp_path):
    circuit, backend = trotter_circuit(4, 1.0, 4), depolarizing(0.01)
    table = fit(circuit, backend, starts=1, max_gamma=1.2)
    table.save(tmp_path / "t.json")
    printed = analyse(JOB, "--table", str(tmp_path / "t.json"), "--stack", "3")
    assert f"{analysis.correlator(circuit, backend, denoiser=table, stack=3):.6f}" in printed


def test_the_way_back_is_fitted_where_it_must_be(analyse):
    job = JOB.replace("[backend]", 'model = "kicked-ising"\n[backend]').replace("1.0", "0.3")
    (row,) = json.loads(analyse(job, "--json", "--quantity", "otoc"))["quantities"]
    circuit, backend = trotter_circuit(4, 0.3, 4, model="kicked-ising"), depolarizing(0.01)
    there, back = (fit(c, backend, starts=1) for c in (circuit, circuit.inverse()))
    expected = analysis.otoc(circuit, backend, denoiser=there, backward=back)
    assert row["denoised"] == pytest.approx(expected)


def test_refusals_come_before_the_fit(analyse, monkeypatch, tmp_path):
    monkeypatch.setattr("pec_denoiser.analysis.comparison.best_denoiser", None)
    wide, deep = JOB.replace("qubits = 4", "qubits = 11"), JOB.replace("steps = 4", "steps = 60")
    assert "random probes" in analyse(wide, "--exact", code=2)
    assert "Stack fewer" in analyse(deep, "--stack", "10000", code=2)
    assert "light cone" in analyse(deep.replace("= 4", "= 30"), "--quantity", "observables", code=2)
    routed = JOB.replace("depolarizing = 0.01", 'name = "fake_manila"')
    routed = routed.replace("qubits = 4", "qubits = 3").replace("steps = 4", "steps = 1")
    assert "Routing" in analyse(routed, "--quantity", "otoc", code=2)
    assert "Cannot write" in analyse(JOB, "--plot", str(tmp_path / "job.toml/a.png"), code=2)
    assert "of memory" in analyse(JOB.replace("qubits = 4", "qubits = 24"), code=2)
    assert "'stack' is 0" in analyse(JOB, "--stack", "0", code=2)
    assert "is no channel" in analyse(JOB + 'method = "folded"', "--quantity", "czz", code=2)
