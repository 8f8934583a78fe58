"""What an OpenQASM text would expand to, measured before a parser allocates any of it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pec_denoiser._util.files import Fault
from pec_denoiser.circuits.flatten import MAX_GATES, MAX_QUBITS

# Limits far above what any exporter writes, so that a small file cannot exhaust the parser's
# memory or stack: classical bits, nesting, characters, and the qubits of a gate with modifiers.
MAX_BITS = 100_000
_DEEPEST = 50
_LONGEST_ANGLES = 1000
LONGEST_STATEMENT = 500_000
_WIDEST_MODIFIED = 10

NAME = r"(?<![\w.$])[^\W\d]\w*"
LIBRARIES = {2: "qelib1.inc", 3: "stdgates.inc"}
_CONTROL = ("if", "else", "while", "switch")


class Statement(NamedTuple):
    """The text up to a semicolon or brace, with that mark, and where it starts and ends."""

    line: int
    text: str
    mark: str
    end: int


def statements_of(text: str) -> Iterator[Statement]:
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


class Survey:
    """Counts bits and gates statement by statement, without making any."""

    def __init__(self, version: int) -> None:
        self.version = version
        self.sizes: dict[str, int] = {}
        self.totals = {"qubits": 0, "classical bits": 0}
        #: For each defined gate, how many gates it expands to and how deeply they are nested.
        self.defined: dict[str, tuple[int, int]] = {}
        self.opaque: set[str] = set()
        self.applied: set[str] = set()
        self.open: list[Statement] = []
        self.complete: list[Statement] = []
        self.defining: str | None = None
        self.gates = self.gates_defined = 0

    def add(self, statement: Statement) -> None:
        line, text, mark, _ = statement
        found = re.match(r"\w+", text)
        # A gate of the user's may have the name of a keyword of the other version.
        word = "" if not found else "a gate" if found[0] in self.defined else found[0]
        if word.lower() in _CONTROL:
            raise Fault(
                line,
                f"Classical control ('{word}') is not supported. Repeat with 'for', replace "
                "conditions with controlled gates, and measure at the end.",
            )
        if len(text) > LONGEST_STATEMENT:
            raise Fault(line, f"A statement passes the limit of {LONGEST_STATEMENT:,} characters.")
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
        elif word == "opaque":
            self.opaque.update(re.findall(NAME, text)[1:2])
        elif word not in ("OPENQASM", ""):
            self._apply(line, text)
        if not self.open:
            self.complete.append(statement._replace(text=""))

    def _include(self, line: int, text: str) -> None:
        library = LIBRARIES[self.version]
        if not re.match(rf'include\s*"{re.escape(library)}"', text):
            raise Fault(
                line,
                f'OpenQASM {self.version} may include "{library}" only, not '
                f"{text[7:].strip():.60}. Paste the other file's gate definitions in its place.",
            )

    def _declare(self, line: int, word: str, text: str) -> None:
        head, _, value = text[len(word) :].partition("=")
        name = next(iter(re.findall(NAME, head)), "")
        if word == "let":
            parts = [self.sizes.get(part, 0) for part in re.findall(NAME, value)]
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
        name = next(iter(re.findall(NAME, call)), "")
        self.applied.add(name)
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
            # A gate with c controls decomposes into at most about 20 c² gates.
            gates *= (20 * controls**2 or 1) * len(modifiers)
        if self.defining is not None:
            before, deepest = self.defined[self.defining]
            self.defined[self.defining] = (before + gates, max(deepest, depth + 1))
            self.gates_defined += gates
            if depth >= _DEEPEST:
                raise Fault(line, f"Gates are nested more than {_DEEPEST} deep, the limit.")
        else:
            registers = re.findall(NAME + r"\b(?!\s*\[\s*\d+\s*\])", operands)
            self.gates += gates * max([1, *(self.sizes.get(register, 1) for register in registers)])
            if re.fullmatch(r"barrier|delay\s*\[[^\]]*\]", text):
                self.gates += self.totals["qubits"]
        if max(self.gates, self.gates_defined) > MAX_GATES:
            raise Fault(line, f"The gates expand to more than {MAX_GATES:,}, the limit.")
