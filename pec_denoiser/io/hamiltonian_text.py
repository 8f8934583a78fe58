"""The terms in a Hamiltonian's text file, which may be a table saved by a spreadsheet."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from pec_denoiser._util.files import Fault, without_comments
from pec_denoiser.circuits.flatten import MAX_QUBITS
from pec_denoiser.operators.observables import REAL

_COEFFICIENT = rf"(?P<open>\(\s*)?(?P<number>[+-]?{REAL}(?:\s*[+-]\s*{REAL}[ji]|j)?)(?(open)\s*\))"
_PAULIS = r"\[?\s*(?P<paulis>[IXYZ]_?\d+(?:[ *]*[IXYZ]_?\d+)*|[IXYZ]+)?\s*\]?"
_TERMS = [
    re.compile(rf"(?P<sign>[+-]? ?){_COEFFICIENT} ?[*,;]? ?{_PAULIS}", re.I),
    re.compile(rf"(?P<sign>)(?=\[|[IXYZ]){_PAULIS}(?: | ?[,;:] ?){_COEFFICIENT}", re.I),
]
#: Ten characters a qubit hold any term. Longer lines are kept from the regular expressions.
_LONGEST_TERM = 10 * MAX_QUBITS

#: What a column holds, told by its name. The first that fits counts.
_COLUMNS = {
    "remark": r"\b(remark|note|comment|descr)",
    "number": r"^(unnamed.*|index|id|no\.?|nr\.?|n|row|(term )?number)$",
    "imaginary": r"(\b|_)im(ag|\b)",
    "coefficient": r"(\b|_)(coef|weight|value|real\b|re\b)",
    "label": r"(\b|_)(pauli|label|term|string|operator)",
}
_PLAIN_HEADER = r"(?:(?:pauli|label|term|string|operator|coef|weight|value)\w*[ ,;]*)+"
#: The header of a table is looked for in this many lines.
_TITLE_LINES = 20
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(e[+-]?\d+)?", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


class _Row(NamedTuple):
    """A line's number, and its term as one cell or as two."""

    line: int
    cells: list[str]


def match_term(written: str) -> re.Match[str] | None:
    """The sign, coefficient and Paulis of one term, in any of the usual spellings."""
    fitting = (pattern.fullmatch(written) for pattern in _TERMS if len(written) < _LONGEST_TERM)
    return next(filter(None, fitting), None)


def text_terms(text: str) -> Iterator[tuple[int, str]]:
    """Each line with a term, and the term without remarks and with a decimal point."""
    rows = list(_rows(text))
    commas = [(n, cell) for n, cells in rows for cell in cells if _is_decimal_comma(cell, cells)]
    points = [(n, cell) for n, cells in rows for cell in cells if "." in cell]
    if commas and points:
        raise Fault(
            commas[0][0],
            f"'{commas[0][1]:.30}' has a comma, but '{points[0][1]:.30}' on line {points[0][0]} "
            "has a point. Write every number with a decimal point and no other mark.",
        )
    if commas and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise Fault(
            line,
            f"'{cell}' may mean {cell.replace(',', '.')} or {cell.replace(',', '')}. Write the "
            "one that you mean.",
        )
    for line, cells in rows:
        plain = (c.replace(",", ".") if _is_decimal_comma(c, cells) else c for c in cells)
        yield line, ",".join(plain).rstrip(",")


def _is_decimal_comma(cell: str, cells: list[str]) -> bool:
    """A comma can be a decimal mark only where something else separates the cells."""
    return len(cells) > 1 and bool(_DECIMAL_COMMA.fullmatch(cell))


def _tidy(text: str) -> str:
    return " ".join(re.sub("[\"']", "", text).replace("−", "-").replace("–", "-").split())


def _cells(line: str, separator: str | None) -> list[str]:
    """Without a `separator`, the first of semicolon, tab and comma that the line has."""
    if len(line) > _LONGEST_TERM:
        return [_tidy(line)]
    separator = separator or _separator(line)
    return [_tidy(cell) for cell in next(csv.reader([line], delimiter=separator))]


def _separator(line: str) -> str:
    bare = re.sub('"[^"]*"', "", line)
    return next((mark for mark in ";\t|" if mark in bare), ",")


def _rows(text: str) -> Iterator[_Row]:
    numbered = enumerate(without_comments(text, "#.*").split("\n"), 1)
    lines = [(number, line) for number, line in numbered if _tidy(line).strip(",;| ")]
    separator = None
    if lines and (found := re.match(r'\s*"?sep=([^\w"])', lines[0][1], re.I)):
        separator, lines = found[1], lines[1:]
    start, kinds, separator = _header(lines, separator)
    carried = ""
    for number, line in lines[start:]:
        written = _tidy(line).rstrip(",; ")
        # A sign at the end of a line belongs to the next term.
        sign = written[-1] if written[-1] in "+-" else ""
        signed = ("- " if carried == "-" else "") + written.removesuffix(sign).rstrip()
        if len(kinds) <= 2 and (carried or match_term(signed)):
            yield _Row(number, [signed])
            carried = sign
        else:
            yield _Row(number, _term_cells(number, _cells(line, separator), kinds))
    if carried:
        raise Fault(lines[-1][0], f"The last term ends in '{carried}'. The file may be cut short.")


def _header(
    lines: list[tuple[int, str]], separator: str | None
) -> tuple[int, list[str], str | None]:
    """Where the terms begin, what each column holds if a header says so, and the separator."""
    for index, (number, line) in enumerate(lines[:_TITLE_LINES]):
        written = _tidy(line).rstrip(",;+- ")
        if match_term(written) or any(map(_is_number, _cells(line, separator))):
            break
        if re.fullmatch("QubitOperator ?:", written, re.I):
            return index + 1, [], separator
        names = [name.lower() for name in _cells(line, separator)]
        kinds = [
            next((kind for kind, sign in _COLUMNS.items() if re.search(sign, name)), "other")
            for name in names
        ]
        if "label" in kinds and "coefficient" in kinds:
            if kinds.count("label") + kinds.count("coefficient") > 2:
                raise Fault(
                    number,
                    f"The header '{written:.60}' has several columns that may hold the labels or "
                    "the coefficients. Keep one of each, and name a column of remarks 'note'.",
                )
            # Pandas numbers the rows in a first column without a name.
            kinds[0] = kinds[0] if names[0] else "number"
            return index + 1, kinds, separator or _separator(line)
        following = _tidy(lines[index + 1][1]) if index + 1 < len(lines) else ""
        if _is_plain_header(written) and not _is_plain_header(following):
            return index + 1, [], separator
    return 0, [], separator


def _is_plain_header(written: str) -> bool:
    return len(written) < 60 and bool(re.fullmatch(_PLAIN_HEADER, written, re.I))


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+(\[ ]*[\d.][-+\d.,;eji)\] ]*", cell, re.I))


def _term_cells(line: int, cells: list[str], kinds: list[str]) -> list[str]:
    """The label and the coefficient. Any other cell must be one that cannot change the term."""
    written = ", ".join(cells).strip(", ")
    if len(kinds) <= 2:
        kinds = ["label", "coefficient"]
        cells = cells[next((k for k, cell in enumerate(cells) if cell), 0) :]
    term: list[str] = []
    for index, cell in enumerate(cells):
        kind = kinds[index] if index < len(kinds) else "other"
        if kind in ("label", "coefficient"):
            term.append(cell)
        elif kind == "imaginary":
            if not re.fullmatch(r"[-+]?[0.,]*(e[-+]?\d+)?j?", cell, re.I):
                raise Fault(line, f"'{written:.60}' is not Hermitian. Give it a real coefficient.")
        elif _may_belong(cell, kind, cells[index - 1] if index else ""):
            raise Fault(
                line,
                f"In '{written:.60}', the cell '{cell:.30}' may be a part of the term. Keep the "
                "label and the coefficient in one cell each, write decimals with a point, and "
                "name a column of remarks 'note' in a header.",
            )
    return term


def _may_belong(cell: str, kind: str, before: str) -> bool:
    """Whether a further cell could be the rest of a number, of a label, or a factor."""
    if re.fullmatch(r"[+-]?\d+", before) and re.match(r"\d", cell):
        return True
    if kind != "other" or not cell:
        return False
    paulis = re.fullmatch(_PAULIS, cell, re.I)
    return bool(paulis or match_term(cell) or _is_number(cell) or cell in ("+", "-"))
