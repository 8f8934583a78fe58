"""OpenQASM 2 and 3. Qiskit parses; this module first measures what the text would expand to."""

from __future__ import annotations

import contextlib
import io
import re
from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from qiskit import QuantumCircuit, qasm2
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

from pec_denoiser.errors import InputError
from pec_denoiser.files import without_comments
from pec_denoiser.model.source import MAX_GATES, MAX_QUBITS, read_steps

COMMENTS = r"//.*|/\*[\s\S]*?(?:\*/|\Z)"
#: OpenQASM 3 is parsed in Python, at a few thousand statements a second.
MAX_STATEMENTS = {2: MAX_GATES, 3: 200_000}
MAX_BITS = 100_000
_DEEPEST = 50
_LONGEST_ANGLES = 1000
_LONGEST_STATEMENT = 500_000
_WIDEST_MODIFIED = 10

_NAME = r"(?<![\w.$])[^\W\d]\w*"
_LIBRARIES = {2: "qelib1.inc", 3: "stdgates.inc"}
_SHARED_WORDS = "OPENQASM U CX include qreg creg gate measure reset barrier delay if pi"
_WORDS = {
    2: f"{_SHARED_WORDS} opaque sin cos tan exp ln sqrt",
    3: f"{_SHARED_WORDS} qubit bit let box ctrl negctrl inv pow gphase phase cphase tau euler",
}
_GATES = {item.name for item in qasm2.LEGACY_CUSTOM_INSTRUCTIONS}
_CONTROL = ("if", "else", "while", "for", "switch")
_STANDARD = get_standard_gate_name_mapping()


class Fault(Exception):
    """What is wrong with a text, and on which line."""

    def __init__(self, line: int | None, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Statement(NamedTuple):
    """The text up to a semicolon or brace, with that mark, and where it starts and ends."""

    line: int
    text: str
    mark: str
    end: int


def read_qasm(text: str) -> QuantumCircuit:
    """The circuit that `text` describes, if it can be mitigated. Raises `Fault` otherwise."""
    if any(c[:2] == "/*" and not c.endswith("*/") for c in re.findall(COMMENTS, text)):
        raise Fault(None, "A /* comment is never closed. The file may be cut short.")
    text = re.sub(r"[^\S\n ]", " ", without_comments(text, COMMENTS)).replace("−", "-")
    version = _version(text)
    if text.count(";") + text.count("}") > MAX_STATEMENTS[version]:
        raise Fault(
            None,
            f"It has more than {MAX_STATEMENTS[version]:,} statements, the limit for OpenQASM "
            f"{version}. Use a shorter circuit{', or save it as QPY' if version == 3 else ''}.",
        )
    text = _respelled(text, version)
    survey = _Survey(version)
    for statement in _statements(text):
        survey.add(statement)
    if survey.open:
        raise Fault(survey.open[-1].line, "This { is never closed. The file may be cut short.")
    lines, build = _parser_2(text, survey) if version == 2 else _parser_3(text)
    circuit = build(len(lines))
    if cause := _refusal(circuit):
        # The shortest beginning of the file that is refused ends on the statement at fault.
        count = bisect_left(range(len(lines)), True, key=lambda n: bool(_refusal(build(n))))
        raise Fault(lines[count - 1], _refusal(build(count)) or cause)
    if not circuit.num_qubits:
        raise Fault(None, "It declares no qubit. The file may be cut short.")
    return circuit


def _refusal(circuit: QuantumCircuit) -> str | None:
    if circuit.parameters:
        return (
            f"The input '{circuit.parameters[0].name}' has no value. Write the number in its "
            "place, or use Estimator from Python."
        )
    try:
        if circuit.num_qubits:
            read_steps(circuit)
    except (InputError, ArithmeticError, qasm2.QASM2Error) as error:
        return str(error)
    return None


def _version(text: str) -> int:
    header = re.match(r"\s*OPENQASM\s+([^\s;]*)", text, re.I)
    if header is None:
        if not re.search(r"\b(qreg|qubit)\b|\$\d", text, re.I):
            raise Fault(None, "It is neither OpenQASM nor QPY. Check that it is the right file.")
        return 3 if re.search(r"\bqubit\b|stdgates|\$\d", text, re.I) else 2
    if not re.fullmatch(r"[23](\.\d+)?", header[1]):
        line = text.count("\n", 0, header.end()) + 1
        raise Fault(line, f"OpenQASM {header[1]:.20} is not supported. Use version 2.0 or 3.0.")
    return int(header[1][0])


def _respelled(text: str, version: int) -> str:
    """Give each name that is not known as written the case of the one known name it matches."""
    library = _LIBRARIES[version]
    text = re.sub(f"[\"'“”]{re.escape(library)}[\"'“”]", f'"{library}"', text, flags=re.I)
    declarations = re.findall(
        r"\b(?:qreg|creg|qubit|bit|gate|opaque|let|input)\b([^;{=]*)", text, re.I
    )
    words = set(_WORDS[version].split())
    built_in = words | (_GATES if version == 2 else _GATES - {"u"})
    declared = set(re.findall(_NAME, " ".join(declarations)))
    known: dict[str, set[str]] = {}
    for name in (built_in - {"CX"}) | declared:
        known.setdefault(name.lower(), set()).add(name)
    changes: dict[str, str] = {}
    for name in {found[0] for found in re.finditer(_NAME, text)} - built_in:
        alike = known.get(name.lower(), set())
        if len(alike) == 1:
            (match,) = alike
            # Names of one's own must begin in lower case in OpenQASM 2.
            match = match.lower() if version == 2 and match not in words else match
            changes |= {name: match} if match != name else {}
    return re.sub(_NAME, lambda found: changes.get(found[0], found[0]), text) if changes else text


def _statements(text: str) -> Iterator[Statement]:
    line, start = 1, 0
    # A set of indices, as in q[{0, 2}], is no block.
    for found in re.finditer(r"\[\s*\{[^{};]*\}|[;{}]|\Z", text):
        if len(found[0]) > 1:
            continue
        piece = text[start : found.start()]
        body = piece.lstrip()
        first = line + piece.count("\n", 0, len(piece) - len(body))
        if found[0]:
            yield Statement(first, body.rstrip(), found[0], found.end())
        elif body:
            raise Fault(first, "The last statement has no ';'. The file may be cut short.")
        line, start = line + piece.count("\n"), found.end()


class _Survey:
    """Counts bits and gates statement by statement, without making any."""

    def __init__(self, version: int) -> None:
        self.version = version
        self.sizes: dict[str, int] = {}
        self.totals = {"qubits": 0, "classical bits": 0}
        #: For each defined gate, how many gates it expands to and how deeply they are nested.
        self.defined: dict[str, tuple[int, int]] = {}
        self.open: list[Statement] = []
        self.complete: list[Statement] = []
        self.defining: str | None = None
        self.gates = self.gates_defined = 0

    def add(self, statement: Statement) -> None:
        line, text, mark, _ = statement
        found = re.match(r"\w+", text)
        word = found[0] if found else ""
        if word.lower() in _CONTROL and word not in self.defined:
            raise Fault(
                line,
                f"Classical control ('{word}') is not supported. Write loops out, replace "
                "conditions with controlled gates, and measure at the end.",
            )
        if len(text) > _LONGEST_STATEMENT:
            raise Fault(line, f"A statement passes the limit of {_LONGEST_STATEMENT:,} characters.")
        if text.count("(") and text.rfind(")") - text.find("(") > _LONGEST_ANGLES:
            raise Fault(line, f"Angles of over {_LONGEST_ANGLES:,} characters pass the limit.")
        if mark == "{":
            self.open.append(statement)
            if len(self.open) > _DEEPEST:
                raise Fault(line, f"Blocks are nested more than {_DEEPEST} deep, the limit.")
            if name := re.match(r"gate\s+(\w+)", text):
                self.defining, self.defined[name[1]] = name[1], (1, 1)
        elif mark == "}":
            self.open, self.defining = self.open[:-1], None
        elif word == "include":
            self._include(line, text)
        elif word in ("qreg", "creg", "qubit", "bit", "let"):
            self._declare(line, word, text)
        elif word not in ("OPENQASM", "opaque", ""):
            self._apply(line, text)
        if not self.open:
            self.complete.append(statement._replace(text=""))

    def _include(self, line: int, text: str) -> None:
        library = _LIBRARIES[self.version]
        if not re.match(rf'include\s*"{re.escape(library)}"', text):
            raise Fault(
                line,
                f'OpenQASM {self.version} may include "{library}" only, not '
                f"{text[7:].strip():.60}. Paste the other file's gate definitions in its place.",
            )

    def _declare(self, line: int, word: str, text: str) -> None:
        head, _, value = text[len(word) :].partition("=")
        name = next(iter(re.findall(_NAME, head)), "")
        if word == "let":
            parts = [self.sizes.get(part, 0) for part in re.findall(_NAME, value)]
            self.sizes[name] = min(sum(parts), MAX_BITS)
            return
        kind, most = ("qubits", MAX_QUBITS) if word[0] == "q" else ("classical bits", MAX_BITS)
        for size in re.findall(r"\[([^\]]*)", head) or ["1"]:
            if not re.fullmatch(r"\s*[0-9]+\s*", size):
                raise Fault(line, f"The register's size is '{size:.30}'. Write a whole number.")
            self.sizes[name] = int(size.strip().lstrip("0")[:12] or 0)
            self.totals[kind] += self.sizes[name]
        if self.totals[kind] > most:
            raise Fault(line, f"There are more than {most:,} {kind}, the limit. Declare fewer.")

    def _apply(self, line: int, text: str) -> None:
        *modifiers, call = text.split("@")
        name = next(iter(re.findall(_NAME, call)), "")
        gates, depth = self.defined.get(name, (1, 0))
        operands = call.rpartition(")")[2]
        if any(int(n[:12]) >= MAX_QUBITS for n in re.findall(r"\$0*([0-9]+)", text)):
            raise Fault(line, f"A qubit's number passes the limit of {MAX_QUBITS:,} qubits.")
        if re.search(r"\[\s*0*[1-9][0-9]{9}", text):
            raise Fault(line, "An index is out of range for its register.")
        if modifiers:
            counts = re.findall(r"ctrl\s*(?:\(([^@]*)\))?", "@".join(modifiers))
            controls = sum(
                int(n) if re.fullmatch(r"\s*[0-9]+\s*", n) else 99 if n else 1 for n in counts
            )
            if max(controls, operands.count(",")) >= _WIDEST_MODIFIED:
                raise Fault(
                    line,
                    f"A gate with modifiers may act on {_WIDEST_MODIFIED} qubits at most, with "
                    "the number of controls written out. Decompose it, or save it as QPY.",
                )
            gates *= (20 * controls**2 or 1) * len(modifiers)
        if self.defining is not None:
            before, deepest = self.defined[self.defining]
            self.defined[self.defining] = (before + gates, max(deepest, depth + 1))
            self.gates_defined += gates
            if depth >= _DEEPEST:
                raise Fault(line, f"Gates are nested more than {_DEEPEST} deep, the limit.")
        else:
            whole = re.findall(_NAME + r"\b(?!\s*\[\s*\d+\s*\])", operands)
            self.gates += gates * max([1, *(self.sizes.get(register, 1) for register in whole)])
            if re.fullmatch(r"barrier|delay\s*\[[^\]]*\]", text):
                self.gates += self.totals["qubits"]
        if max(self.gates, self.gates_defined) > MAX_GATES:
            raise Fault(line, f"The gates expand to more than {MAX_GATES:,}, the limit.")


#: The line of each statement at the top level, and the circuit of the first so many of them.
Parser = tuple[list[int], Callable[[int], QuantumCircuit]]


def _parser_2(text: str, survey: _Survey) -> Parser:
    # Qiskit would put its own gate in the place of a user's definition of the same name.
    extra = [item for item in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if item.name not in survey.defined]
    ends = [0, *(statement.end for statement in survey.complete)]

    def build(count: int) -> QuantumCircuit:
        try:
            circuit = qasm2.loads(text[: ends[count]], include_path=(), custom_instructions=extra)
        except Exception as error:
            raise _fault(error, r"<input>:(\d+),\d+: (.*)") from None
        return _standardised(circuit) if survey.defined else circuit

    return [statement.line for statement in survey.complete], build


def _parser_3(text: str) -> Parser:
    import openqasm3
    from openqasm3.visitor import QASMVisitor
    from qiskit_qasm3_import.converter import ConvertVisitor

    class Divisions(QASMVisitor):
        def visit_BinaryExpression(self, node: Any) -> None:
            top, bottom = _integer(node.lhs), _integer(node.rhs)
            if node.op.name == "/" and top is not None and bottom and top % bottom:
                raise Fault(
                    node.span.start_line,
                    f"OpenQASM 3 rounds {top}/{bottom} to a whole number. Write {top}.0/{bottom} "
                    "for the fraction.",
                )
            self.generic_visit(node)

    complaints = io.StringIO()
    try:
        with contextlib.redirect_stderr(complaints):
            statements = openqasm3.parse(text).statements
    except Exception as error:
        raise _syntax_fault(error, complaints.getvalue()) from None

    def build(count: int) -> QuantumCircuit:
        program = openqasm3.ast.Program(statements[:count])
        try:
            Divisions().visit(program)
            return _standardised(ConvertVisitor().convert(program, source=text).circuit)
        except Fault:
            raise
        except Exception as error:
            fault = _fault(error, r"(\d+),\d+: (.*)")
            fault.line = fault.line or _line_being_visited(error)
            raise fault from None

    return [item.span.start_line if item.span else 1 for item in statements], build


def _integer(node: Any) -> int | None:
    """The value of an expression of whole numbers alone."""
    kind = type(node).__name__
    if kind == "UnaryExpression":
        inner = _integer(node.expression)
        return None if inner is None else -inner
    if kind != "BinaryExpression":
        return node.value if kind == "IntegerLiteral" else None
    a, b = _integer(node.lhs), _integer(node.rhs)
    if a is None or b is None:
        return None
    return {"+": a + b, "-": a - b, "*": a * b, "/": a // (b or 1)}.get(node.op.name)


def _fault(error: Exception, pattern: str) -> Fault:
    message = str(getattr(error, "message", error))
    found = re.match(pattern, message, re.S)
    cause = (found[2] if found else message).strip().rstrip(".") or type(error).__name__
    return Fault(int(found[1]) if found else None, f"{cause[0].upper()}{cause[1:200]}.")


def _syntax_fault(error: Exception, complaints: str) -> Fault:
    """The parser leaves the place of an error in its message, on standard error, or in a token."""
    cause = error.__cause__
    token = getattr(cause.args[0], "offendingToken", None) if cause and cause.args else None
    if token is not None:
        advice = "Look for a missing ';' before it, or a reserved word used as a name."
        return Fault(token.line, f"'{token.text:.40}' is not expected here. {advice}")
    if complaints and not str(error):
        return _fault(ValueError(complaints), r"line (\d+):\d+ (.*)")
    return _fault(error, r"L(\d+):C\d+: (.*)")


def _line_being_visited(error: Exception) -> int | None:
    """Errors from Qiskit itself, such as a qubit used twice, carry no line; the traceback does."""
    line, frame = None, error.__traceback__
    while frame is not None:
        span = getattr(frame.tb_frame.f_locals.get("statement"), "span", None)
        line, frame = span.start_line if span else line, frame.tb_next
    return line


def _standardised(circuit: QuantumCircuit) -> QuantumCircuit:
    """Put Qiskit's gate where the file defines one of that name and matrix, as `ecr` or `rzz`.

    A device then runs it as its own gate, with that gate's noise.
    """
    same: dict[tuple[Any, ...], Any] = {}
    for index, item in enumerate(circuit.data):
        standard = _STANDARD.get(item.name)
        if standard is None or item.is_standard_gate() or circuit.parameters:
            continue
        key = (item.name, *item.params)
        if key not in same:
            same[key] = None
            # A gate without a matrix stays as it is, to be refused with its line.
            with contextlib.suppress(Exception):
                gate = standard.base_class(*item.params)
                if gate.num_qubits == len(item.qubits) and Operator(gate).equiv(
                    Operator(item.operation), rtol=0, atol=1e-12
                ):
                    same[key] = gate
        if same[key] is not None:
            circuit.data[index] = item.replace(operation=same[key])
    return circuit
