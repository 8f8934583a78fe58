"""Results and plans as text, HTML and CSV. Each takes what `to_dict` gives."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

_LONGEST_LABEL = 48
_RESULT_NOTE = "± is one standard error. The bias is a prediction, and more shots do not lower it."


class Grid(NamedTuple):
    """A table of text whose first column holds names and the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Page = Sequence[str | Grid]


def printable(text: str, most: int = _LONGEST_LABEL) -> str:
    """A user's text on one line, without control characters, and at most `most` long."""
    plain = "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
    return plain if len(plain) <= most else plain[: most - 1] + "…"


def with_error(value: float, error: float) -> str:
    """`value ± error`, rounded where the error's second digit is."""
    if not 0 < error < math.inf:
        return f"{value + 0.0:.10g} ± {error:g}"
    if not 1e-9 < error < 1e6:
        return f"{value:.12g} ± {error:.2g}"
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def rounded(value: float, error: float) -> str:
    """`value` with the decimals that `error` deserves."""
    if not 1e-9 < error < 1e6:
        return f"{round(value, 12) + 0.0:.10g}"
    decimals = max(1 - math.floor(math.log10(float(f"{error:.2g}"))), 0)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def small(number: float) -> str:
    """A predicted error, to two digits."""
    return "0" if abs(number) < 1e-12 else f"{float(f'{number:.2g}'):g}"


def factor(number: float) -> str:
    """A γ, to three digits."""
    return f"{number:,.0f}" if 100 <= number < 1e6 else f"{number:#.3g}".rstrip(".")


def whole(number: float) -> str:
    return f"{number:,.0f}" if number < 1e12 else f"{float(number):.2g}"


def counted(number: float, noun: str) -> str:
    return f"{whole(number)} {noun}{'' if number == 1 else 's'}"


def result_grid(result: Mapping[str, Any]) -> Grid:
    """A row for each observable, with the ideal value if the result has been given one."""
    ideal = any("ideal" in row for row in result["observables"])
    mitigated = result["method"] != "none"
    return Grid(
        ["observable", *["ideal"] * ideal, "noisy", *["mitigated"] * mitigated, "bias", "γ"],
        [
            [
                printable(row["label"]),
                *([rounded(row["ideal"], min(row["std"], 0.001))] if ideal else []),
                with_error(row["raw"], row["raw_std"]),
                *[with_error(row["value"], row["std"])] * mitigated,
                small(row["bias"]),
                factor(row["gamma"]),
            ]
            for row in result["observables"]
        ],
    )


def _result_page(result: Mapping[str, Any]) -> Page:
    cost = f"{counted(result['shots'], 'shot')} in {counted(result['circuits'], 'circuit')}"
    return [
        f"Method: {result['description']}. {cost}, seed {result['seed']}.",
        result_grid(result),
        _RESULT_NOTE,
    ]


def methods_grid(plan: Mapping[str, Any]) -> Grid:
    """A row for each method of a plan, with its worst figures over the observables."""
    rows = []
    for method in (plan, *plan["alternatives"]):
        worst = {
            key: max(row[key] for row in method["observables"])
            for key in ("gamma", "std", "bias", "guaranteed_shots")
        }
        total = max(math.hypot(row["std"], row["bias"]) for row in method["observables"])
        rows.append(
            [
                method["description"] + (" (chosen)" if method is plan else ""),
                factor(worst["gamma"]),
                *map(small, (worst["std"], worst["bias"], total)),
                whole(worst["guaranteed_shots"]),
                whole(method["circuits"]),
            ]
        )
    return Grid(["method", "γ", "std", "bias", "total error", "guaranteed shots", "circuits"], rows)


def device_lines(plan: Mapping[str, Any]) -> list[str]:
    """What a plan costs on a device; nothing for a simulator that is not a copy of one."""
    device = plan.get("device")
    if not device:
        return []
    if device["qpu_seconds"] is None:
        return [f"On the device this is {counted(device['jobs'], 'job')}."]
    cap = device["max_qpu_seconds"]
    return [
        ("On the device this is " if device["remote"] else "On the real device this would be ")
        + f"{counted(device['jobs'], 'job')} and about {whole(device['qpu_seconds'])} s of QPU time"
        + (f", of {cap:g} s allowed." if cap else ".")
    ]


def _plan_page(plan: Mapping[str, Any]) -> Page:
    rows = [
        [
            printable(row["label"]),
            factor(row["gamma"]),
            *(small(row[key]) for key in ("std", "bias")),
            *(whole(row[key]) for key in ("guaranteed_shots", "expected_shots")),
        ]
        for row in plan["observables"]
    ]
    several = len(rows) > 1
    return [
        f"Method: {plan['description']}. {counted(plan['shots'], 'shot')} in "
        f"{counted(plan['circuits'], 'circuit')} on {printable(plan['backend'])}.",
        *device_lines(plan),
        f"With {100 * plan['confidence']:.10g}% confidence, "
        f"{'every' if several else 'the'} statistical error stays within {plan['tolerance']:.3g}.",
        Grid(["observable", "γ", "std", "bias", "guaranteed shots", "expected shots"], rows),
        "Guaranteed shots reach that tolerance by Hoeffding's bound, expected shots by the "
        "variance.",
        f"The methods at equal shots{', each at its worst observable' if several else ''}:",
        methods_grid(plan),
        *(f"Not available, {name}: {why}" for name, why in plan["unavailable"].items()),
    ]


def as_text(page: Page) -> str:
    """Lines and aligned columns. No number is ever cut to fit."""
    lines: list[str] = []
    for part in page:
        if isinstance(part, str):
            lines.append(part)
            continue
        widths = [max(map(len, column)) for column in zip(part.header, *part.rows, strict=True)]
        lines.append("")
        for name, *cells in (part.header, ["-" * width for width in widths], *part.rows):
            numbers = map(str.rjust, cells, widths[1:])
            lines.append("  ".join([name.ljust(widths[0]), *numbers]).rstrip())
        lines.append("")
    return "\n".join(lines).strip("\n")


def as_html(page: Page) -> str:
    """Paragraphs and tables. The class keeps a notebook from reading `$…$` as mathematics."""
    parts = [f"<p>{escape(part)}</p>" if isinstance(part, str) else _table(part) for part in page]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _table(grid: Grid) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        inner = "".join(
            f'<{tag} style="text-align:{"right" if k else "left"}">{escape(cell)}</{tag}>'
            for k, cell in enumerate(cells)
        )
        return f"<tr>{inner}</tr>"

    body = "".join(row("td", cells) for cells in grid.rows)
    return f"<table><thead>{row('th', grid.header)}</thead><tbody>{body}</tbody></table>"


def _warned(page: Page, content: Mapping[str, Any], wanted: bool = True) -> Page:
    return [*page, *(f"Warning: {text}" for text in content["warnings"] if wanted)]


def result_text(result: Mapping[str, Any], *, warnings: bool = True) -> str:
    return as_text(_warned(_result_page(result), result, warnings))


def result_html(result: Mapping[str, Any]) -> str:
    return as_html(_warned(_result_page(result), result))


def plan_text(plan: Mapping[str, Any], *, warnings: bool = True) -> str:
    return as_text(_warned(_plan_page(plan), plan, warnings))


def plan_html(plan: Mapping[str, Any]) -> str:
    return as_html(_warned(_plan_page(plan), plan))


def csv_text(rows: Sequence[Mapping[str, Any]]) -> str:
    """CSV with numbers in full and text that no spreadsheet evaluates. A row may lack columns."""
    columns = list(dict.fromkeys(key for row in sorted(rows, key=len, reverse=True) for key in row))
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    return stream.getvalue()


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps `-Z0` from being a formula, and `0011` from being eleven."""
    if not isinstance(cell, str):
        return cell
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky or cell.isdigit() else cell
