"""Results as text, HTML, CSV and JSON. A user's text stays text in each."""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pec_denoiser import InputError, Result
from pec_denoiser._util.tables import with_error
from pec_denoiser.drawing import canvas
from pec_denoiser.drawing.curves import figure_of

LABELS = ("=1+1", "\t@SUM(A1)", "<script>x</script>", '[red]a,"b"\n\x1b[2J', r"$\nosuch{$")


def result(labels=LABELS):
    ones = np.ones(len(labels))
    return Result(
        labels=labels,
        values=-ones / 3,
        stds=0.0123 * ones,
        biases=0.004 * ones,
        raw_values=-0.25 * ones,
        raw_stds=0.0051 * ones,
        gammas=2.5 * ones,
        shots=12_000,
        circuits=9,
        method="sampled",
        description="sampled, depth 1",
        seed=7,
        warnings=("Mind the <bias>.",),
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-0.33333, 0.0123, "-0.333 ± 0.012"),
        (-0.00001, 0.0996, "0.00 ± 0.10"),
        (-1234.5678, 0.00051, "-1234.56780 ± 0.00051"),
        (5432.1, 250.0, "5432 ± 250"),
        (101.0, 0.0, "101 ± 0"),
    ],
)
def test_a_value_has_the_digits_that_its_error_deserves(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e4, 1e4), st.floats(1e-7, 1e8))
def test_rounding_never_moves_a_value_by_much_of_its_error(value, error):
    shown, shown_error = map(float, with_error(value, error).split("±"))
    assert abs(shown - value) <= 0.051 * error
    assert shown_error == pytest.approx(error, rel=0.051)


def test_text_has_each_number_and_no_control_character():
    text = str(result())
    row = " ".join(text.splitlines()[4].split())
    assert row == "=1+1 -0.2500 ± 0.0051 -0.333 ± 0.012 0.004 2.50"
    assert '[red]a,"b" ?[2J' in text
    assert text.endswith("Warning: Mind the <bias>.")


def test_html_escapes_labels_and_warnings():
    html = result()._repr_html_()
    assert "<script>" not in html and "&lt;script&gt;" in html and "&lt;bias&gt;" in html


def test_csv_starts_no_formula_and_leaves_numbers_alone():
    rows = list(csv.DictReader(io.StringIO(result().to_csv())))
    assert [row["label"] for row in rows[:3]] == ["'=1+1", "'@SUM(A1)", LABELS[2]]
    assert [float(row["value"]) for row in rows] == [-1 / 3] * len(LABELS)
    assert rows[0]["warnings"] == "Mind the <bias>."


def test_saving_follows_the_ending(tmp_path):
    result().save(tmp_path / "r.json")
    assert json.loads((tmp_path / "r.json").read_text()) == result().to_dict()
    with pytest.raises(InputError, match=r"\.csv or \.json"):
        result().save(tmp_path / "r.xlsx")


def test_the_plot_shows_the_numbers_and_reads_no_label_as_mathematics():
    drawing = figure_of(result().to_dict())
    assert canvas.rendered(drawing, "png").startswith(b"\x89PNG")
    band, noisy, mitigated = drawing.axes[0].containers
    assert (band[0].get_y(), band[0].get_height()) == pytest.approx((-1 / 3 - 0.004, 0.008))
    for marks, value, error in ((noisy, -0.25, 0.0051), (mitigated, -1 / 3, 0.0123)):
        ends = marks.lines[2][0].get_segments()[0][:, 1]
        assert ends == pytest.approx([value - error, value + error])
