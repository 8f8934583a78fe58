"""A series in figures, tables and notebooks, and the report's layout and methods paragraph."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector

from pec_denoiser import (
    Estimator,
    InputError,
    Result,
    Run,
    __version__,
    depolarizing,
    imperfect,
    submit,
    trotter_circuit,
)
from pec_denoiser.estimation.estimation import Estimation
from pec_denoiser.report import page as pages
from pec_denoiser.report.facts import facts_of
from pec_denoiser.report.layout import Places, layout_grid, places_of
from pec_denoiser.result import Points
from pec_denoiser.runs.run import stored
from tests.report.test_page import Page

pytestmark = pytest.mark.filterwarnings("ignore::pec_denoiser.errors.MitigationWarning")


def series(circuits=3, observables=2, points=None):
    values = np.linspace(-0.9, 0.9, circuits * observables).reshape(circuits, observables)
    ones = np.ones_like(values)
    return Result(
        labels=tuple(f"Z{k}" for k in range(observables)),
        values=values,
        stds=0.03 * ones,
        biases=0.04 * ones,
        raw_values=values / 2,
        raw_stds=0.01 * ones,
        gammas=2 * ones,
        shots=1000,
        circuits=circuits,
        method="folded",
        description="folded",
        seed=1,
        warnings=(),
        points=points or Points("circuit", list(range(circuits))),
    )


def report(run, monkeypatch):
    """The page's text. Its figures are made, but not rendered, which takes most of the time."""
    monkeypatch.setattr(pages.canvas, "rendered", lambda *_: b"")
    found = Page(pages.page(stored(run), ideal=True))
    assert not {tag for tag, _ in found.tags} & {"script", "link", "a"}
    return " ".join(found.text.split())


def test_a_curve_has_the_values_with_both_errors_in_the_order_of_its_axis():
    result = series()
    drawing = result.plot("Z1", x=[0.3, 0.1, 0.2], xlabel="$t")
    (panel,), order = drawing.axes, [1, 2, 0]
    noisy, (line, _, (bars,)) = panel.containers
    assert list(line.get_xdata()) == [0.1, 0.2, 0.3]
    assert list(line.get_ydata()) == list(result.values[order, 1])
    assert list(noisy[0].get_ydata()) == list(result.raw_values[order, 1])
    assert [np.ptp(bar[:, 1]) for bar in bars.get_segments()] == pytest.approx([4 * 0.05] * 3)
    assert drawing._repr_png_().startswith(b"\x89PNG")


def test_many_observables_are_maps_and_a_selection_of_them_curves():
    result = series(4, 100, Points("file", ["a", "$b^", "c", "d"]))
    noisy, mitigated, errors = (panel.images[0].get_array() for panel in result.plot().axes[:3])
    assert np.array_equal(mitigated, result.values.T) and np.array_equal(noisy, mitigated / 2)
    assert np.allclose(errors, 0.1)
    with_sum = replace(result, values=result.values * [*[1] * 99, 50])
    assert with_sum.plot().axes[1].images[0].norm.vmax == 0.9
    assert [panel.get_title() for panel in result.plot([-1, "Z7"]).axes] == ["Z99", "Z7"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"observables": "Z2"}, "no observable 'Z2'"),
        ({"observables": [0, 2]}, "index below 2"),
        ({"observables": []}, "empty"),
        ({"x": [1, 2]}, "Give 3 finite numbers"),
        ({"x": [1, 2, np.nan]}, "Give 3 finite numbers"),
        ({"x": "time"}, "Give 3 finite numbers"),
    ],
)
def test_a_bad_plot_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        series().plot(**given)


def test_a_series_prints_within_a_terminal():
    short = str(series(points=Points("time", [0.1, 0.2, 0.3]))).splitlines()
    assert short[6].split() == [
        "Z0",
        "0.3",
        "0.270",
        "±",
        "0.010",
        "0.540",
        "±",
        "0.030",
        "0.04",
        "2.00",
    ]
    long = str(series(8, 100))
    assert "-0.900(30)(40)" in long and "first 30 of 100 observables" in long
    assert max(map(len, long.splitlines())) <= 100


def test_points_stay_text_and_overwrite_no_column():
    result = series(2, 1, Points("value", ["=1+1", "<b>"]))
    header, first, _ = result.to_csv().splitlines()
    assert header.startswith("circuit,point,label,value,") and first.startswith("0,'=1+1,Z0,-0.9,")
    assert "<b>" not in result._repr_html_()
    assert replace(result, points=Points("circuit", [0, 1])).to_csv().startswith("circuit,label,")


@pytest.fixture(scope="module")
def rehearsal(tmp_path_factory):
    circuits = [trotter_circuit(2, 0.2 * n, n, state="neel") for n in range(3)]
    device, folder = imperfect(depolarizing(0.01), qubits=2), tmp_path_factory.mktemp("s") / "<i>"
    options = {"names": "<script>", "shots": 20_000, "shots_per_draw": 100, "seed": 1}
    run = submit(circuits, "Z0", device, folder, confirm=True, **options)
    return run, run._repr_html_(), run.collect()


def test_the_report_of_a_rehearsed_series(rehearsal, monkeypatch):
    run, _, result = rehearsal
    text = report(run, monkeypatch)
    for words in (
        "The 3 circuits were rehearsed on 2 qubits of a classically simulated device",
        "No quantum hardware was used",
        "20,000 shots were taken",
        "Pauli-twirled",
        f"learned from {result.calibration.shots:,} of the shots",
        "[2] M. S. J. Tepaske and D. J. Luitz, Compressed quantum error mitigation, arXiv:2302.054",
        "The denoiser · circuit 2 only",
        "<script>",
    ):
        assert words in text
    shots = [
        int(row[2].replace(",", "")) for row in facts_of(stored(run), ideal=False)["series"][1]
    ]
    assert sum(shots) + result.calibration.shots == 20_000


def test_a_notebook_shows_a_run_from_its_files_alone(rehearsal, monkeypatch, tmp_path):
    run, before, result = rehearsal
    monkeypatch.delattr(Run, "_runner")
    monkeypatch.delattr(Estimation, "estimate")
    assert "of its 20,000 shots are collected" in before and "<table>" not in before
    after = Run(run.directory)._repr_html_()
    assert after.endswith(result._repr_html_())
    assert "<i>" not in after and "<script>" not in after
    copy = shutil.copytree(run.directory, tmp_path / "copy")
    (copy / "result.json").write_text("{")
    assert "damaged" in Run(copy)._repr_html_()
    published, learned = result.calibration.gate_errors[0, 1]
    assert f"{published:.2%}{learned:.2%}" in Page(result.calibration._repr_html_()).text


def test_an_estimators_run_is_reported_as_curves(tmp_path, monkeypatch):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(0, 1)
    device = imperfect(depolarizing(0.01), qubits=2)
    estimator = Estimator(device, directory=tmp_path, confirm=True, calibrate=False, seed=1)
    estimator.run([(circuit, "XX", [[0.4], [0.8]]), (circuit, "IZ", [0.2])], precision=0.1).result()
    (folder,) = tmp_path.iterdir()
    observables = facts_of(stored(folder), ideal=True)["observables"]
    assert [[row["circuit"] for row in rows] for rows in observables] == [[0, 1], [2]]
    ideal = [row["ideal"] for rows in observables for row in rows]
    assert ideal == pytest.approx([np.sin(0.4), np.sin(0.8), np.cos(0.2)])
    text = report(folder, monkeypatch)
    assert "published data, and not measured" in text and "twirled" not in text


@pytest.mark.parametrize("transpiled", [False, True])
def test_the_layout_says_where_each_qubit_is_measured(tmp_path, transpiled):
    """Only qubit 0 ends in |1⟩, and a triangle of gates needs a swap on a line."""
    circuit = QuantumCircuit(3)
    circuit.x(0)
    for pair in ((0, 1), (1, 2), (0, 2)):
        circuit.cz(*pair)
    line = [[k, k + 1] for k in range(4)]
    device = GenericBackendV2(5, coupling_map=line + [pair[::-1] for pair in line], seed=1)
    options = {"method": "none", "shots": 100, "layout": [4, 3, 2]}
    if transpiled:
        circuit = transpile(
            circuit, device, initial_layout=options.pop("layout"), seed_transpiler=1
        )
    run = stored(submit(circuit, "IIZ", device, tmp_path, **options))
    ((starts, ends),) = places_of(run)
    assert starts == [4, 3, 2] != ends and sorted(ends) == [2, 3, 4]
    ran = run.example_circuit.remove_final_measurements(inplace=False)
    ran.data = [item for item in ran.data if item.name != "delay"]
    flipped = int(Statevector(ran).probabilities().argmax()).bit_length() - 1
    assert run.header.backend["qubits"][flipped] == ends[0]
    # A run of an earlier release tells the ends only where its circuit does.
    del run.header.backend["places"]
    assert places_of(run) == [(starts, ends if transpiled else None)]


def test_circuits_that_end_alike_share_a_row():
    same, swapped = Places([5, None, 7], [5, None, 7]), Places([5, None, 7], [7, None, 5])
    assert layout_grid([same, same, swapped, same]) == (
        ["qubit of the circuit", "0", "2"],
        [
            ["starts on", "5", "7"],
            ["ends on, in circuit 0–1, 3", "5", "7"],
            ["ends on, in circuit 2", "7", "5"],
        ],
    )


def test_a_run_of_the_first_release_has_a_layout_and_a_paragraph():
    folder = Path(__file__).parents[1] / "compatibility" / "stored" / "finished"
    facts = facts_of(stored(folder), ideal=False)
    qubits = json.loads((folder / "run.json").read_text())["backend"]["qubits"]
    assert facts["places"] == [(qubits, qubits)]
    assert "simulated classically" in facts["paragraph"].text
    assert "pec-denoiser 0.1.0" in facts["paragraph"].text
    assert f"evaluated with version {__version__}" in facts["paragraph"].text
    assert "weighted with their quasiprobabilities." in facts["paragraph"].text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gains": (1, 3)}, "for gains of 1 and 3"),
        ({"segments": 2, "starts": 1}, "after each of 2 segments"),
        ({"method": "none"}, "with no denoiser"),
    ],
)
def test_the_paragraph_follows_what_ran(tmp_path, options, words):
    circuit = trotter_circuit(2, 0.3, 2, state="neel")
    run = submit(circuit, "Z0", depolarizing(0.03), tmp_path, shots=2000, seed=1, **options)
    text, references = facts_of(stored(run), ideal=False)["paragraph"]
    assert words in text and "twirl" not in text and "Readout" not in text
    assert [f"[{k}]" in text for k in (1, 2, 3)].count(True) == len(references)
