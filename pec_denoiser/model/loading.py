"""Circuits and Hamiltonians from users' files. A refusal names the file, the line and the cause."""

from __future__ import annotations

import io
import os
import re
import struct
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from qiskit import QuantumCircuit, qpy

from pec_denoiser.errors import InputError
from pec_denoiser.files import decode, read_bytes, read_json, read_text, without_comments
from pec_denoiser.model import qpy_trial
from pec_denoiser.model.observables import Observable, parse
from pec_denoiser.model.qasm import COMMENTS, MAX_BITS, Fault, read_qasm
from pec_denoiser.model.source import MAX_GATES, MAX_QUBITS, read_steps

MAX_CIRCUIT_BYTES = 128 * 2**20
MAX_HAMILTONIAN_BYTES = 32 * 2**20
MAX_TERMS = 200_000
#: Earlier versions hold symbolic expressions that only SymPy or SymEngine can evaluate.
OLDEST_QPY = 13

_REAL = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_COEFFICIENT = (
    rf"(?P<open>\(\s*)?(?P<real>[+-]?{_REAL})(?P<imaginary>\s*[+-]\s*{_REAL}[ji])?(?(open)\s*\))"
)
_PAULIS = r"\[?\s*(?P<paulis>[IXYZ]_?\d+(?:[ *]*[IXYZ]_?\d+)*|[IXYZ]+)?\s*\]?"
_TERMS = [
    re.compile(rf"(?P<sign>[+-]? ?){_COEFFICIENT} ?[*,;]? ?{_PAULIS}", re.I),
    re.compile(rf"(?P<sign>)(?=\[|[IXYZ]){_PAULIS}(?: | ?[,;:] ?){_COEFFICIENT}", re.I),
]
_HEADER = re.compile(r"(?:(?:pauli|label|term|string|operator|coef|weight|value)\w*[ ,;]*)+", re.I)


def load_circuit(path: str | os.PathLike[str]) -> QuantumCircuit:
    """The circuit in an OpenQASM 2, OpenQASM 3 or QPY file. The content tells which it is."""
    content = read_bytes(path, "circuit file", most=MAX_CIRCUIT_BYTES)
    try:
        if content.startswith(b"QISKIT"):
            return _read_qpy(content)
        return read_qasm(decode(content, f"circuit file {path}", comments=COMMENTS))
    except Fault as fault:
        raise _refused(path, fault) from None


def _refused(path: str | os.PathLike[str], fault: Fault) -> InputError:
    return InputError(f"{path}{f', line {fault.line}' if fault.line else ''}: {fault}")


def _read_qpy(content: bytes) -> QuantumCircuit:
    _check_qpy_header(content)
    memory = 2**29 + 100 * len(content)
    command = [sys.executable, "-P", qpy_trial.__file__, str(memory), str(MAX_GATES)]
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
    try:
        trial = subprocess.run(
            command,
            input=content,
            capture_output=True,
            env=os.environ | threads,
            timeout=60 + len(content) / 2**18,
        )
        cause = trial.stdout.decode(errors="replace").strip()
        whole = trial.returncode == 0
    except subprocess.TimeoutExpired:
        cause, whole = "", False
    if not whole:
        cause = "It needs far more memory or time than its size explains. Save it again."
    if cause:
        raise Fault(None, cause)
    (circuit,) = qpy.load(io.BytesIO(content))
    try:
        read_steps(circuit)
    except InputError as error:
        raise Fault(None, str(error)) from None
    return circuit


def _check_qpy_header(content: bytes) -> None:
    try:
        version, programs = struct.unpack_from("!6xB3xQ", content)
        if version < OLDEST_QPY:
            raise Fault(
                None,
                f"QPY version {version} can hold expressions that are not safe to evaluate. If you "
                "trust the file, load it with qiskit.qpy.load and save it with qiskit.qpy.dump.",
            )
        if version > qpy.QPY_VERSION:
            raise Fault(None, f"QPY version {version} needs a newer Qiskit. Upgrade it.")
        if programs != 1:
            raise Fault(None, f"It holds {programs:,} circuits. Save the one you want on its own.")
        start = struct.unpack_from("!Q", content, 20)[0] if version >= 16 else 20
        sizes = struct.unpack_from("!5xII12xQ", content, start)
    except (struct.error, OverflowError):
        raise Fault(None, "It is cut short. Save it again with qiskit.qpy.dump.") from None
    limits = {"qubits": MAX_QUBITS, "classical bits": MAX_BITS, "gates": MAX_GATES}
    for size, (kind, most) in zip(sizes, limits.items(), strict=True):
        if size > most:
            raise Fault(None, f"It has {size:,} {kind}, more than the limit of {most:,}.")


def load_hamiltonian(path: str | os.PathLike[str], widths: Sequence[int]) -> Observable:
    """The sum of the terms in a file, named after it. `widths` are as for `read_observables`.

    A text file has one term a line. A JSON file has labels with their coefficients.
    """
    text = read_text(path, "Hamiltonian file", most=MAX_HAMILTONIAN_BYTES, comments="#.*")
    most = min(MAX_TERMS, 10**8 // max(widths))
    is_json = re.match(r'\s*(\{|\[\s*[\["])', text)
    terms: list[tuple[int | None, str]] = []
    try:
        for line, written in _json_terms(path) if is_json else _text_terms(text):
            terms.append((line, _term(line, written, widths)))
            if len(terms) > most:
                raise Fault(line, f"There are more than {most:,} terms, the limit.")
        bare = [line for line, term in terms if term.endswith(" ")]
        if len(bare) == len(terms):
            raise Fault(None, "It has no term with Paulis. Write one a line, as in '0.5 X0 X1'.")
        if len(bare) > 1:
            raise Fault(bare[1], "This is a second number without a label. Give it one, or 'I'.")
        try:
            return Observable(Path(path).stem, parse(" ".join(term for _, term in terms), widths))
        except InputError:
            raise _first_fault(terms, widths) from None
    except Fault as fault:
        raise _refused(path, fault) from None


def _first_fault(terms: Sequence[tuple[int | None, str]], widths: Sequence[int]) -> Fault:
    for line, term in terms:
        try:
            parse(term.removeprefix("+"), widths)
        except InputError as error:
            return Fault(line, str(error))
    return Fault(None, "Its labels differ in length. Give each one letter a qubit.")


def _json_terms(path: str | os.PathLike[str]) -> Iterator[tuple[None, str]]:
    content = read_json(path, "Hamiltonian file")
    for pair in content.items() if isinstance(content, dict) else content:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or not isinstance(pair[0], str):
            raise Fault(None, f'{pair!r:.60} is not a label and a coefficient, as ["IZZ", 0.5] is.')
        yield None, f"{pair[0] or 'I'}: {pair[1]}"


def _text_terms(text: str) -> Iterator[tuple[int, str]]:
    """Each line with a term. A sign at the end of a line belongs to the next term."""
    carried, last = "", 0
    for number, line in enumerate(io.StringIO(without_comments(text, "#.*")), 1):
        words = re.sub("[\"']", "", line).replace("−", "-").replace("–", "-").split()
        written = " ".join(words).rstrip(",; ")
        if not written or (not last and len(written) < 60 and _HEADER.fullmatch(written)):
            continue
        sign = written[-1] if written[-1] in "+-" else ""
        yield number, ("- " if carried == "-" else "") + written.removesuffix(sign).rstrip()
        carried, last = sign, number
    if carried:
        raise Fault(last, f"The last term ends in '{carried}'. The file may be cut short.")


def _term(line: int | None, written: str, widths: Sequence[int]) -> str:
    """One term in any of the usual spellings, as a signed term that `parse` reads."""
    fitting = (pattern.fullmatch(written) for pattern in _TERMS if len(written) < 10 * MAX_QUBITS)
    found = next(filter(None, fitting), None)
    if found is None:
        comma = " Write decimals with a point." if re.search(r"\d,\d", written) else ""
        raise Fault(
            line,
            f"Cannot read '{written:.60}'. Write one term a line, with a real coefficient, as in "
            f"'0.5 X0 X1' or 'IZZ 0.5'.{comma}",
        )
    if found["open"] and not found["imaginary"] and "[" not in written:
        raise Fault(
            line,
            f"The brackets in '{written:.60}' may be a spreadsheet's minus sign. Write the number "
            "without them, with its sign.",
        )
    size = float(found["real"]) * (-1 if "-" in found["sign"] else 1)
    if abs(size) == float("inf"):
        raise Fault(line, f"The coefficient of '{written:.60}' is not finite.")
    if abs(float((found["imaginary"] or "0j")[:-1].replace(" ", ""))) > 1e-10 * max(abs(size), 1):
        raise Fault(line, f"'{written:.60}' is not Hermitian. Give it a real coefficient.")
    paulis = found["paulis"] or ""
    if paulis.isalpha() and paulis.upper() != "I" and len(paulis) not in widths:
        raise Fault(
            line,
            f"The label '{paulis:.60}' has {len(paulis)} letters, but the circuit has {widths[0]} "
            "qubits. Give one letter a qubit, or name the qubits as in 'Z0 Z1'.",
        )
    return f"{size:+} {paulis or ('I' if '[' in written else '')}"
