"""OpenQASM 2 and 3. Qiskit parses; this module finds the line of whatever is refused."""

import contextlib
import io
import re
from bisect import bisect_left
from collections.abc import Callable, Collection
from typing import Any

from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import Gate
from qiskit.quantum_info import Operator

from pec_denoiser._util.files import Fault, without_comments
from pec_denoiser.circuits.entanglers import STANDARD
from pec_denoiser.circuits.flatten import MAX_GATES, read_steps
from pec_denoiser.errors import InputError
from pec_denoiser.io.qasm_dialects import Known, standard_text
from pec_denoiser.io.qasm_survey import LIBRARIES, NAME, Survey, statements_of

COMMENTS = r"//.*|/\*[\s\S]*?(?:\*/|\Z)"
#: OpenQASM 3 is parsed in Python, at a few thousand statements a second.
MAX_STATEMENTS = {2: MAX_GATES, 3: 200_000}
_SHARED_WORDS = "OPENQASM U CX include qreg creg gate measure reset barrier delay if pi"
_WORDS = {
    2: f"{_SHARED_WORDS} opaque sin cos tan exp ln sqrt",
    3: f"{_SHARED_WORDS} qubit bit let box ctrl negctrl inv pow gphase phase cphase tau euler "
    "for in int uint break continue",
}
_GATES = {item.name for item in qasm2.LEGACY_CUSTOM_INSTRUCTIONS}
#: Qiskit takes any gate of these names for its own, and fails.
_MISTAKEN = {"store", "pauli_product_measurement", "pauli_product_rotation"}


def read_qasm(text: str) -> QuantumCircuit:
    """The circuit that `text` describes, if it can be mitigated. Raises `Fault` otherwise."""
    if any(c[:2] == "/*" and not c.endswith("*/") for c in re.findall(COMMENTS, text)):
        raise Fault(None, "A /* comment is never closed. The file may be cut short.")
    text = re.sub(r"[^\S\n ]", " ", without_comments(text, COMMENTS)).replace("−", "-")
    version = _version(text)
    text, gates = standard_text(text, version)
    if text.count(";") + text.count("}") > MAX_STATEMENTS[version]:
        raise Fault(
            None,
            f"It has more than {MAX_STATEMENTS[version]:,} statements, the limit for OpenQASM "
            f"{version}. Use a shorter circuit{', or save it as QPY' if version == 3 else ''}.",
        )
    text = _respelled(text, version, gates)
    survey = Survey(version)
    for statement in statements_of(text):
        survey.add(statement)
    if survey.open:
        raise Fault(survey.open[-1].line, "This { is never closed. The file may be cut short.")
    lines, build = _parser_2(text, survey, gates) if version == 2 else _parser_3(text, gates)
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


def _respelled(text: str, version: int, gates: Collection[str]) -> str:
    """Give each name that is not known as written the case of the one known name it matches."""
    library = LIBRARIES[version]
    text = re.sub(f"[\"'“”]{re.escape(library)}[\"'“”]", f'"{library}"', text, flags=re.I)
    declarations = re.findall(
        r"\b(?:qreg|creg|qubit|bit|gate|opaque|let|input)\b([^;{=]*)", text, re.I
    )
    words = set(_WORDS[version].split())
    declared = set(re.findall(NAME, " ".join(declarations)))
    lowered = {name.lower() for name in declared}
    built_in = words | _GATES | {name for name in gates if name not in lowered}
    built_in -= set() if version == 2 else {"u"}
    known: dict[str, set[str]] = {}
    for name in (built_in - {"CX"}) | declared:
        known.setdefault(name.lower(), set()).add(name)
    changes = {name: f"{name}_gate" for name in declared & _MISTAKEN}
    for name in {found[0] for found in re.finditer(NAME, text)} - built_in - _MISTAKEN:
        alike = known.get(name.lower(), set())
        if len(alike) == 1:
            (match,) = alike
            # Names of one's own must begin in lower case in OpenQASM 2.
            match = match.lower() if version == 2 and match not in words else match
            changes |= {name: match} if match != name else {}
    return re.sub(NAME, lambda found: changes.get(found[0], found[0]), text) if changes else text


#: The line of each statement at the top level, and the circuit of the first so many of them.
Parser = tuple[list[int], Callable[[int], QuantumCircuit]]


def _parser_2(text: str, survey: Survey, gates: dict[str, Known]) -> Parser:
    # Qiskit would put its own gate in the place of a user's definition of the same name.
    declared = survey.defined.keys() | survey.sizes.keys()
    extra = {
        item.name: item for item in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if item.name not in declared
    }
    for name in (survey.applied & gates.keys()) - declared - survey.opaque - {"CX"}:
        make, angles, qubits = gates[name]
        extra[name] = qasm2.CustomInstruction(name, angles, qubits, make, builtin=True)
    ends = [0, *(statement.end for statement in survey.complete)]

    def build(count: int) -> QuantumCircuit:
        try:
            circuit = qasm2.loads(
                text[: ends[count]], include_path=(), custom_instructions=list(extra.values())
            )
        except Exception as error:
            raise _fault(error, r"<input>:(\d+),\d+: (.*)") from None
        return _standardised(circuit) if survey.defined else circuit

    return [statement.line for statement in survey.complete], build


def _parser_3(text: str, gates: dict[str, Known]) -> Parser:
    import openqasm3
    from openqasm3.visitor import QASMVisitor

    from pec_denoiser.io.qasm3_converter import Converter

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
            return _standardised(Converter(gates).convert(program, source=text).circuit)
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
        standard = STANDARD.get(item.name)
        if not isinstance(standard, Gate) or item.is_standard_gate() or item.is_parameterized():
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
