"""Numbers and tables as text, HTML and CSV. A user's text stays text in each."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

#: Leaves room for a result's columns of numbers in a terminal 100 wide.
_LONGEST_LABEL = 48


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


def count_text(number: float) -> str:
    """A count with thousands separators, or in powers of ten if it is huge."""
    return f"{number:,.0f}" if number < 1e12 else f"{float(number):.2g}"


def counted(number: float, noun: str) -> str:
    return f"{count_text(number)} {noun}{'' if number == 1 else 's'}"


def as_text(page: Page) -> str:
    """Lines and aligned columns. No number is ever cut to fit."""
    lines: list[str] = []
    for part in page:
        if isinstance(part, str):
            lines.append(part)
            continue
        widths = [max(map(len, column)) for column in zip(part.header, *part.rows, strict=True)]
        if lines[-1:] != [""]:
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


def warned(page: Page, content: Mapping[str, Any], wanted: bool = True) -> Page:
    return [*page, *(f"Warning: {text}" for text in content["warnings"] if wanted)]


def text_of(value: Any) -> str:
    """A job's value as a user would write it."""
    if isinstance(value, list):
        return "; ".join(map(text_of, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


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
    if not isinstance(cell, str | list | bool):
        return cell
    cell = text_of(cell)
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky or cell.isdigit() else cell
