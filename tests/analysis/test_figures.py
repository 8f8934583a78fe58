"""The figures at a tiny size that, like the paper's, moves its tables to a wider ring."""

import csv
import json
from dataclasses import replace

import pytest

from pec_denoiser import (
    Denoiser,
    InputError,
    analysis,
    depolarizing,
    fit,
    transfer,
    trotter_circuit,
)
from pec_denoiser.cli import main
from pec_denoiser.paper import data as paper_data
from pec_denoiser.paper.figures import FIGURES, draw
from pec_denoiser.paper.sizes import SIZES, Size

TINY = Size(
    qubits=4,
    wide=6,
    small=2,
    steps=(1,),
    times=(1.0, 2.0),
    depths=(2,),
    focus=1,
    deep=(2,),
    noise_steps=1,
    noise_levels=(0.01, 0.036),
    small_depth=1,
    stack=2,
    starts=1,
)


def is_stack(path, first):
    rows = json.loads(path.read_text()).get("rows", ())
    return len(rows) == TINY.stack and rows[0] == float(first)


@pytest.mark.filterwarnings("ignore:The correlation front")
def test_every_figure_is_drawn_and_resumed(tmp_path, monkeypatch):
    paths = list(draw(tmp_path, TINY))
    assert [path.stem for path in paths] == list(FIGURES)
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)

    before = (tmp_path / "stacking.csv").read_text()
    rows = [row for row in csv.DictReader(before.splitlines()) if row["depth"] == "2"]
    backend, wide = depolarizing(0.01), trotter_circuit(6, 1.0, 1)
    for own, conserved in ((rows[:2], []), (rows[2:], "auto")):
        short = fit(trotter_circuit(4, 1.0, 1), backend, depth=2, starts=1, conserved=conserved)
        table = transfer(short, wide, backend)
        assert [float(row["value"]) for row in own] == (
            pytest.approx(analysis.correlator(wide, backend, denoiser=table, stack=[1, 2]))
        )

    value = rows[0]["value"]
    (damaged,) = (path for path in tmp_path.glob("cache/*/*.json") if is_stack(path, value))
    damaged.write_text("{")
    computed, compute = [], paper_data._compute
    monkeypatch.setattr(paper_data, "_fit", None)
    monkeypatch.setattr(paper_data, "_compute", lambda r: computed.append(r) or compute(r))
    monkeypatch.setitem(SIZES, "paper", TINY)
    with pytest.raises(SystemExit, match="0"):
        main(["figures", "--out", str(tmp_path), "--size", "paper", "--only", "stacking"])
    assert len(computed) == 1
    assert (tmp_path / "stacking.csv").read_text() == before


def test_a_value_is_not_kept_for_another_table_with_the_same_gamma(tmp_path):
    case = paper_data.Case(2, 1.0, 1, 0.01, 1)
    before = paper_data.FigureData(tmp_path, 1).values("czz", [case])[case]
    (path,) = tmp_path.rglob("*.table.json")
    table = json.loads(path.read_text())
    table["walls"][0]["half_layers"][0][0]["before"][0] += 0.5
    path.write_text(json.dumps(table))
    after = paper_data.FigureData(tmp_path, 1).values("czz", [case])[case]
    expected = analysis.correlator(case.circuit(), depolarizing(0.01), denoiser=Denoiser.load(path))
    assert after == pytest.approx([expected]) and abs(after - before) > 1e-3


def test_bad_requests_are_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'stacking'"):
        next(draw(tmp_path, TINY, ["staking"]))
    for width in ("wide", "small"):
        with pytest.raises(InputError, match="of memory"):
            next(draw(tmp_path, replace(TINY, **{width: 24})))
    assert not list(tmp_path.iterdir())
