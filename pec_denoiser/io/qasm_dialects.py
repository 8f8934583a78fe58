"""What other tools write in OpenQASM beyond the standard: gates never defined, and pragmas."""

import re
from collections.abc import Callable
from functools import partial
from math import pi
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import (
    RGate,
    RZZGate,
    UGate,
    UnitaryGate,
    XXPlusYYGate,
    get_standard_gate_name_mapping,
)

from pec_denoiser._util.files import Fault
from pec_denoiser.io.qasm_survey import LONGEST_STATEMENT, NAME


class Known(NamedTuple):
    """A gate that a file may use without defining it."""

    make: Callable[..., Gate]
    angles: int
    qubits: int


def _pair(name: str, angles: int, body: Callable[..., list[tuple[Any, ...]]]) -> Known:
    """A two-qubit gate from its parts, each a method of `QuantumCircuit` with its arguments."""

    def make(*values: Any) -> Gate:
        definition = QuantumCircuit(2)
        for method, *arguments in body(*values):
            getattr(definition, method)(*arguments)
        gate = Gate(name, 2, list(values))
        gate.definition = definition
        return gate

    return Known(make, angles, 2)


def _phase_on(bits: str) -> Known:
    """The gate that multiplies the state |bits⟩ by exp(iφ), with the first qubit on the left."""
    flips = [("x", qubit) for qubit, bit in enumerate(bits) if bit == "0"]
    return _pair(f"cphaseshift{bits}", 1, lambda phi: [*flips, ("cp", phi, 0, 1), *flips])


#: Qiskit's gates, which cover both standard includes and what Cirq and pytket add to them.
_QISKIT = {
    name: Known(gate.base_class, len(gate.params), gate.num_qubits)
    for name, gate in get_standard_gate_name_mapping().items()
    if isinstance(gate, Gate) and gate.num_qubits
}
_ALIASES = {"cnot": "cx", "ccnot": "ccx", "CX": "cx", "phase": "p", "cphase": "cp"}
_COMMON = _QISKIT | {alias: _QISKIT[name] for alias, name in _ALIASES.items()}

_BRAKET_ALIASES = {
    "i": "id",
    "si": "sdg",
    "ti": "tdg",
    "v": "sx",
    "vi": "sxdg",
    "cv": "csx",
    "phaseshift": "p",
    "cphaseshift": "cp",
    "prx": "r",
    "xx": "rxx",
    "yy": "ryy",
    "zz": "rzz",
}
_BRAKET = {alias: _QISKIT[name] for alias, name in _BRAKET_ALIASES.items()} | {
    **{f"cphaseshift{bits}": _phase_on(bits) for bits in ("00", "01", "10")},
    "xy": Known(lambda theta: XXPlusYYGate(-theta), 1, 2),
    "gpi": Known(lambda phi: UGate(pi, phi, pi - phi), 1, 1),
    "gpi2": Known(lambda phi: RGate(pi / 2, phi), 1, 1),
    "pswap": _pair("pswap", 1, lambda phi: [("cx", 0, 1), ("p", phi, 1), ("dcx", 1, 0)]),
    "ms": _pair(
        "ms",
        3,
        lambda a, b, theta: [
            *(("rz", -a, 0), ("rz", -b, 1)),
            ("rxx", theta, 0, 1),
            *(("rz", a, 0), ("rz", b, 1)),
        ],
    ),
}

#: What pytket's "hqslib1.inc" adds to "qelib1.inc", in lower case.
_QUANTINUUM = {
    "u1q": _QISKIT["r"],
    "zz": Known(lambda: RZZGate(pi / 2), 0, 2),
    "rxxyyzz": _pair(
        "rxxyyzz", 3, lambda a, b, c: [("rxx", a, 0, 1), ("ryy", b, 0, 1), ("rzz", c, 0, 1)]
    ),
}

_OPERAND = rf"{NAME}(?:\s*\[\s*\d+\s*\])?"
_GLOBAL_PHASE = re.compile(
    rf"\bgphase\s*\((?:[^();]|\([^();]*\))*\)\s*(?:{_OPERAND}(?:\s*,\s*{_OPERAND})*\s*)?;", re.I
)
_PRAGMA = re.compile(r"(?:^ *#?|#)pragma\b(.*)", re.I | re.M)


def standard_text(text: str, version: int) -> tuple[str, dict[str, Known]]:
    """The text without other tools' additions, and the gates that it may leave undefined.

    Every line keeps its number.
    """
    if version == 2:
        if not re.search(r"\b(gate|opaque)\s+gphase\b", text, re.I):
            # PennyLane writes global phases, which nothing in OpenQASM 2 can observe.
            text = _GLOBAL_PHASE.sub(lambda found: " " + "\n" * found[0].count("\n"), text)
        text, count = re.subn(r'"hqslib1(_dev)?\.inc"', '"qelib1.inc"', text, flags=re.I)
        return text, _COMMON | (_QUANTINUUM if count else {})
    # Braket includes nothing. Elsewhere its names can differ: IonQ's `gpi` and `ms` count in turns.
    gates = _COMMON | ({} if re.search(r"\binclude\b", text, re.I) else _BRAKET)

    def replaced(found: re.Match[str]) -> str:
        try:
            return _pragma(" ".join(found[1].lower().split()[:2]), found[1], gates)
        except Fault as fault:
            fault.line = text.count("\n", 0, found.start()) + 1
            raise

    return _PRAGMA.sub(replaced, text), gates


def _pragma(kind: str, content: str, gates: dict[str, Known]) -> str:
    """The statement that a pragma stands for. A matrix is added to `gates`."""
    if kind in ("braket result", "braket verbatim"):
        return ""
    if kind == "braket noise":
        raise Fault(
            None,
            "This pragma is a noise channel. Delete it, and put noise in the backend, so that it "
            "can be told from the circuit that you want.",
        )
    if not kind.startswith("braket unitary"):
        raise Fault(
            None,
            f"The pragma '{content.strip():.40}' is not known, and may change the circuit. Delete "
            "its line if it does not.",
        )
    rows, _, operands = content.partition("(")[2].rpartition(")")
    if len(rows) > LONGEST_STATEMENT:
        raise Fault(None, f"A matrix passes the limit of {LONGEST_STATEMENT:,} characters.")
    try:
        entries = re.findall(r"\[([^\[\]]*)\]", rows.replace(" ", "").replace("im", "j"))
        matrix = np.array([[complex(entry) for entry in row.split(",")] for row in entries])
        width = UnitaryGate(matrix).num_qubits
    except ValueError:
        raise Fault(None, "The pragma holds no unitary matrix. Write every digit of it.") from None
    name = f"pragma_matrix_{len(gates)}"
    gates[name] = Known(partial(UnitaryGate, matrix), 0, width)
    # Braket's first qubit is the highest bit of a row's number, and Qiskit's the lowest.
    return f"{name} {', '.join(reversed(operands.rstrip('; ').split(',')))};"
