"""The report of a run, and the numbers behind its convergence plot."""

import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from qiskit import QuantumCircuit

from pec_denoiser import MitigationWarning, depolarizing, plan, submit, trotter_circuit
from pec_denoiser._util.tables import with_error
from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.curves import figure_of
from pec_denoiser.estimation.histogram import Histogram
from pec_denoiser.operators.observables import Observable, parse
from pec_denoiser.report import diagrams
from pec_denoiser.report.convergence import by_shots
from pec_denoiser.report.ideal import with_ideal
from pec_denoiser.report.page import page
from pec_denoiser.runs.run import stored

CIRCUIT = trotter_circuit(2, 0.3, 2, state="01")
SAMPLED = {"method": "sampled", "objective": "frobenius", "starts": 1}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("options", "observable", "images"),
    [
        (SAMPLED, "Z0", 6),
        ({"method": "folded"}, "Z0", 6),
        ({"method": "none"}, "Z0", 4),
        ({}, "3", 1),
    ],
    ids=["sampled", "folded", "none", "constant"],
)
def test_the_page_is_whole_and_needs_nothing_else(tmp_path, options, observable, images):
    named = Observable("<script>$^$", parse(observable, [2]))
    run = submit(CIRCUIT, named, depolarizing(0.03), tmp_path, seed=4242, shots=5000, **options)
    result, found = run.collect(), Page(page(stored(run), ideal=True))
    for wanted in (
        with_error(result.values[0], result.stds[0]),
        "<script>$^$",
        "4242",
        "qiskit-aer",
    ):
        assert wanted in found.text
    assert not {tag for tag, _ in found.tags} & {"script", "link", "iframe", "a"}
    sources = [attributes["src"] for _, attributes in found.tags if "src" in attributes]
    assert len(sources) == images
    for source in sources:
        kind, data = source.split(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg")


def random_bits(experiment, rng):
    return [
        (index, Histogram.from_shots(rng.random((setting.shots, experiment.width)) < 0.3))
        for index, setting in enumerate(experiment.settings)
    ]


@pytest.mark.parametrize("more", [{}, {"sampling": "independent", "shots_per_draw": 4}])
def test_parts_of_a_run_scatter_about_the_whole_as_their_errors_say(more):
    planned = plan(CIRCUIT, "Z0", depolarizing(0.03), shots=8000, seed=1, **SAMPLED, **more)
    estimation = planned.estimation
    counts, trials = random_bits(estimation.experiment, np.random.default_rng(1)), 60
    whole = estimation.estimate(counts)
    pulls = []
    for seed in range(trials):
        *_, quarter, _, last = by_shots(replace(estimation, seed=seed), counts)
        assert (last.shots, last.values) == (8000, pytest.approx(whole.values))
        assert quarter.shots == pytest.approx(2000, abs=20)
        pulls.append((quarter.values - whole.values) / np.sqrt(quarter.stds**2 - whole.stds**2))
    assert abs(np.mean(pulls)) < 4.5 / np.sqrt(trials)
    assert abs(np.std(pulls) - 1) < 4.5 / np.sqrt(2 * trials)


def test_a_hundred_qubits_fit_in_figures_of_a_pages_size():
    circuit = trotter_circuit(100, 0.3, 1, model="kicked-ising")
    labels = [f"Z{qubit}" for qubit in range(0, 100, 5)]
    schedule = plan(circuit, labels, depolarizing(0), shots=200, method="none", seed=1)
    estimation, experiment = schedule.estimation, schedule.estimation.experiment
    result = estimation.estimate(random_bits(experiment, np.random.default_rng(1))).to_dict()
    example = schedule.workload.qiskit(0, physical=False)
    operators = [(r.label, r.wanted, r.measured[0]) for r in estimation.readings]
    for drawing in (
        figure_of(result),
        diagrams.windows(operators, range(100)),
        diagrams.circuit(example, range(100)),
    ):
        assert drawing.get_figwidth() <= canvas.WIDTH and drawing.get_figheight() < 7
        assert len(canvas.rendered(drawing, "svg")) < 300_000


def test_a_circuit_too_large_to_simulate_gets_no_ideal_values():
    circuit = QuantumCircuit(40)
    for first in range(40):
        for second in range(first):
            circuit.rxx(0.1, first, second)
    result = {"observables": [{"label": "Z39"}]}
    with pytest.warns(MitigationWarning, match="No ideal values"):
        assert with_ideal(result, [(circuit, ["Z39"])]) == result


@pytest.mark.parametrize("count", [1, 3])
def test_the_legend_of_the_values_is_not_cut_off(count):
    row = {"label": "Z0", "value": 0.5, "raw": 0.4, "ideal": 0.5}
    row |= dict.fromkeys(("std", "raw_std", "bias"), 0.01)
    drawing = figure_of({"method": "folded", "observables": [row] * count})
    assert drawing.legends[0].get_window_extent().width < drawing.bbox.width
