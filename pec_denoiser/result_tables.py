"""A result as text and as HTML, from its `to_dict`."""

from collections.abc import Iterator, Sequence

from pec_denoiser._util.long_form import Row, by_observable, is_mitigated, is_series, point_texts
from pec_denoiser._util.tables import (
    Grid,
    Page,
    as_html,
    as_text,
    counted,
    factor,
    printable,
    rounded,
    small,
    warned,
    with_error,
)

#: A series with up to this many values has a line for each, which fills one screen.
_MOST_LINES = 40
#: A longer one is printed for this many observables, in tables that fit a terminal's width.
_MOST_OBSERVABLES, _WIDTH = 30, 100

_NOTE = "± is one standard error. The bias is a prediction, and more shots do not lower it."
_SHORT_NOTE = (
    "0.453(12)(5) is 0.453, with a standard error of 0.012 and a predicted bias of 0.005.",
    "`to_csv` and `pec-denoiser export` give every value, with the noisy one and γ.",
)
_NOISE_NOTES: dict[object, list[str]] = {
    "exact": [
        "The noise was known exactly, as no device's is. `imperfect` rehearses the difference."
    ],
    "published": ["The noise was taken from the device's published data, and not measured."],
}


def result_text(result: Row, *, warnings: bool = True) -> str:
    return as_text(warned(_page(result), result, warnings))


def result_html(result: Row) -> str:
    return as_html(warned(_page(result), result))


def _page(result: Row) -> Page:
    rows = result["observables"]
    cost = f"{counted(result['shots'], 'shot')} in {counted(result['circuits'], 'circuit')}"
    is_long = is_series(result) and len(rows) > _MOST_LINES and "ideal" not in rows[0]
    return [
        f"Method: {result['description']}. {cost}, seed {result['seed']}.",
        *(_short_form(result) if is_long else [result_grid(result), _NOTE]),
        *_NOISE_NOTES.get(result.get("noise"), ()),
    ]


def result_grid(result: Row, rows: Sequence[Row] | None = None) -> Grid:
    """A line for each of `rows`, with the ideal value if the result has been given one.

    By default these are all, and in a series those of one observable stand together.
    """
    series, mitigated = is_series(result), is_mitigated(result)
    if rows is None:
        rows = [r for c in by_observable(result) for r in c] if series else result["observables"]
    ideal = "ideal" in rows[0]
    axis, points = point_texts(result) if series else ("", [])
    header = ["observable", *[axis] * series, *["ideal"] * ideal, "noisy"]
    return Grid(
        [*header, *["mitigated"] * mitigated, "bias", "γ"],
        [
            [
                printable(row["label"]),
                *([points[row["circuit"]]] if series else []),
                *([rounded(row["ideal"], min(row["std"], 0.001))] if ideal else []),
                with_error(row["raw"], row["raw_std"]),
                *[with_error(row["value"], row["std"])] * mitigated,
                small(row["bias"]),
                factor(row["gamma"]),
            ]
            for row in rows
        ],
    )


def _short_form(result: Row) -> Iterator[str | Grid]:
    """A line for each circuit and a column for each observable."""
    axis, points = point_texts(result)
    observables, first = by_observable(result), [axis, *points]
    tables: list[list[list[str]]] = []
    for rows in observables[:_MOST_OBSERVABLES]:
        column = [printable(rows[0]["label"], 24), *map(_with_both_errors, rows)]
        if not tables or sum(max(map(len, c)) + 2 for c in (*tables[-1], column)) > _WIDTH:
            tables.append([first])
        tables[-1].append(column)
    for columns in tables:
        header, *lines = zip(*columns, strict=True)
        yield Grid(header, lines)
    if len(observables) > _MOST_OBSERVABLES:
        yield f"These are the first {_MOST_OBSERVABLES} of {len(observables):,} observables."
    yield from _SHORT_NOTE


def _with_both_errors(row: Row) -> str:
    """value(std)(bias), in units of the last digit, which is the second of the larger error."""
    larger = max(row["std"], row["bias"])
    if not 1e-9 < larger < 1e6:
        return f"{rounded(row['value'], larger)}({small(row['std'])})({small(row['bias'])})"
    value = rounded(row["value"], larger)
    unit = 10.0 ** -len(value.partition(".")[2])
    # An error that is not zero never reads as zero.
    std, bias = (max(round(row[key] / unit), row[key] > 1e-12) for key in ("std", "bias"))
    return f"{value}({std:d})({bias:d})"
