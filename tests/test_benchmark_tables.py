"""The published tables against the stored results, and how results become tables."""

import json
import shutil

import pytest

from benchmarks import records, tables
from benchmarks.headline import verdict
from benchmarks.markdown import cell, table


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(records.RESULTS, tmp_path / "benchmarks" / "results")
    (tmp_path / "docs").mkdir()
    for name in ("README.md", "docs/results.md"):
        shutil.copy(records.ROOT / name, tmp_path / name)
    return tmp_path


def test_the_published_tables_are_those_of_the_results(capsys):
    tables.main(["--check"])
    assert "The tables agree" in capsys.readouterr().out


def test_every_result_is_a_full_run_of_committed_code():
    found = records.read(records.RESULTS).values()
    assert found
    for record in found:
        assert not record["quick"] and not record["code"]["uncommitted"]
        assert len(record["code"]["commit"]) == 40 and record["machine"]["processor"]


@pytest.mark.parametrize("name", ["README.md", "docs/results.md"])
def test_an_edited_figure_fails_the_check_and_is_put_back(checkout, name):
    page = checkout / name
    text = page.read_text("utf-8")
    page.write_text(text.replace("| 0.0", "| 0.00", 1), "utf-8")
    with pytest.raises(SystemExit, match=f"Not as the results say: {name}"):
        tables.main(["--check"], checkout)
    tables.main([], checkout)
    assert page.read_text("utf-8") == text


def test_a_new_result_fails_the_check_and_a_missing_one_is_named(checkout):
    path = checkout / "benchmarks" / "results" / "hardware.json"
    record = json.loads(path.read_text("utf-8"))
    record["tables"]["figures"][0]["ours"] *= 2
    records.write(record, path)
    with pytest.raises(SystemExit, match=r"docs/results\.md, README\.md"):
        tables.main(["--check"], checkout)
    path.unlink()
    with pytest.raises(SystemExit, match="no results of hardware"):
        tables.main([], checkout)


@pytest.mark.parametrize(
    ("ratio", "expected"),
    [((0.7, 0.1), "win"), ((0.9, 0.1), "tie"), ((1.2, 0.2), "tie"), ((1.5, 0.2), "lose")],
)
def test_only_two_standard_errors_make_a_winner(ratio, expected):
    assert verdict(ratio) == expected


def test_cells_keep_the_digits_that_mean_something():
    given = [0.012345, 1234.5, -3e-9, 20_000, None, (0.012345, 0.00067), "a|b"]
    shown = ["0.0123", "1,234", "−3.0e−09", "20,000", "–", "0.01235 ± 0.00067", "a\\|b"]
    assert list(map(cell, given)) == shown
    assert table([{"a": "x"}, {"b": 1}]) == "| a | b |\n|---|--:|\n| x |  |\n|  | 1 |"
