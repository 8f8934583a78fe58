"""Hamiltonians from users' files. A refusal names the file, the line and the cause."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pec_denoiser._util.files import Fault, read_json, read_text
from pec_denoiser.errors import InputError
from pec_denoiser.io.hamiltonian_text import match_term, text_terms
from pec_denoiser.io.hdf5 import read_dataset
from pec_denoiser.operators.observables import (
    MAX_LETTERS,
    ROUNDING,
    ByIndex,
    Observable,
    is_projector_label,
    labels_with_two_readings,
    names_qubits,
    parse,
    read_observables,
)

#: Limits that keep reading a file within seconds.
MAX_HAMILTONIAN_BYTES = 32 * 2**20
MAX_TERMS = 200_000

#: For a line that cannot be read: a sign of what is wrong with it, and the remedy.
_ADVICE = (
    ("\ufffd", " It is not UTF-8: save the file as UTF-8."),
    (r"^(Fermion|Boson|Quad)Operator|\d\^", " Map the operator to qubits first."),
    (r"\d,\d", " Write decimals with a point."),
    (r"(^|[ ,])[-+01rlIXYZ]*[01rl]([ ,]|$)", " Labels with projectors need a JSON file."),
    (r"^[^\d]*[a-z]{3}", " If it is a title or a remark, put # before it."),
)


def load_hamiltonian(
    path: str | os.PathLike[str], widths: Sequence[int], key: str | None = None
) -> Observable:
    """The sum of the terms in a file, named after it. `widths` are as for `read_observables`.

    A text file has one term a line. A JSON file has labels with their coefficients. An HDF5 file,
    as HamLib's are, has such a text under each `key`.
    """
    name, place = Path(path).stem, str(path)
    try:
        if dataset := read_dataset(path, key, most=MAX_HAMILTONIAN_BYTES):
            name, text = dataset
            place += f", key '{name}'"
            return _summed(name, text_terms(text), widths)
        # Bytes that are not UTF-8 do no harm in a remark, and spoil a term visibly.
        text = read_text(path, "Hamiltonian file", most=MAX_HAMILTONIAN_BYTES, comments=".+")
        if not re.match(r'\s*(\{|\[\s*[\["])', text):
            return _summed(name, text_terms(text), widths)
        pairs = _json_pairs(path)
        if not any(is_projector_label(label, widths) for label, _ in pairs):
            return _summed(name, ((None, f"{label}: {value}") for label, value in pairs), widths)
        return _with_projectors(name, pairs, widths)
    except Fault as fault:
        raise fault.in_file(place) from None


def _with_projectors(name: str, pairs: list[tuple[str, Any]], widths: Sequence[int]) -> Observable:
    if len(terms := dict(pairs)) < len(pairs):
        raise Fault(None, "A label stands twice. Merge the two.")
    if unclear := labels_with_two_readings(terms, widths):
        raise Fault(None, f"'{unclear[0]}' may name qubits or projectors. Write it with Paulis.")
    try:
        return Observable(name, read_observables(terms, widths)[0].operator)
    except InputError as error:
        raise Fault(None, str(error)) from None


def _summed(
    name: str, lines: Iterable[tuple[int | None, str]], widths: Sequence[int]
) -> Observable:
    most = min(MAX_TERMS, MAX_LETTERS // max(widths))
    terms: list[tuple[int | None, str]] = []
    for line, written in lines:
        terms.append((line, _term(line, written, widths)))
        if len(terms) > most:
            raise Fault(line, f"There are more than {most:,} terms, the limit.")
    bare = [line for line, term in terms if term.endswith(" ")]
    if len(bare) == len(terms):
        raise Fault(None, "It has no term with Paulis. Write one a line, as in '0.5 X0 X1'.")
    if len(bare) > 1:
        raise Fault(bare[1], "This is a second number without a label. Give it one, or 'I'.")
    text = " ".join(term for _, term in terms)
    try:
        return (ByIndex if names_qubits(text, widths) else Observable)(name, parse(text, widths))
    except InputError:
        raise _first_fault(terms, widths) from None


def _first_fault(terms: Sequence[tuple[int | None, str]], widths: Sequence[int]) -> Fault:
    for line, term in terms:
        try:
            parse(term.removeprefix("+"), widths)
        except InputError as error:
            return Fault(line, str(error))
    return Fault(None, "Its labels differ in length. Give each one letter a qubit.")


def _json_pairs(path: str | os.PathLike[str]) -> list[tuple[str, Any]]:
    content = read_json(path, "Hamiltonian file")
    pairs = list(content.items() if isinstance(content, dict) else content)
    for pair in pairs:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or not isinstance(pair[0], str):
            raise Fault(None, f'{pair!r:.60} is not a label and a coefficient, as ["IZZ", 0.5] is.')
    return [(label or "I", value) for label, value in pairs]


def _term(line: int | None, written: str, widths: Sequence[int]) -> str:
    """One term in any of the usual spellings, as a signed term that `parse` reads."""
    found = match_term(written)
    if found is None:
        advice = next((text for sign, text in _ADVICE if re.search(sign, written)), "")
        raise Fault(
            line,
            f"Cannot read '{written:.60}'. Write one term a line, with a real coefficient, as in "
            f"'0.5 X0 X1' or 'IZZ 0.5'.{advice}",
        )
    number = complex(found["number"].lower().replace(" ", "").replace("i", "j"))
    if found["open"] and not re.search(r"[ji]\s*\)|\[", written, re.I):
        raise Fault(
            line,
            f"The brackets in '{written:.60}' may be a spreadsheet's minus sign. Write the number "
            "without them, with its sign.",
        )
    size = number.real * (-1 if "-" in found["sign"] else 1)
    if abs(size) == float("inf"):
        raise Fault(line, f"The coefficient of '{written:.60}' is not finite.")
    if abs(number.imag) > ROUNDING * max(abs(size), 1):
        raise Fault(line, f"'{written:.60}' is not Hermitian. Give it a real coefficient.")
    paulis = found["paulis"] or ""
    if paulis.isalpha() and paulis.upper() != "I" and len(paulis) not in widths:
        raise Fault(
            line,
            f"The label '{paulis:.60}' has {len(paulis)} letters, but the circuit has {widths[0]} "
            "qubits. Give one letter a qubit, or name the qubits as in 'Z0 Z1'.",
        )
    return f"{size:+} {paulis or ('I' if '[' in written else '')}"
