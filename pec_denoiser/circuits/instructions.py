"""What the instructions of a user's circuit are, and the order in which they run.

Users may give their own gates any name, so an instruction is known by its class or definition.
"""

import operator
import re
from collections.abc import Generator, Iterator, Sequence
from typing import Any, Literal

from qiskit import circuit as qk
from qiskit.circuit.classical import expr, types
from qiskit.circuit.library import UnitaryGate
from qiskit.exceptions import QiskitError

from pec_denoiser.errors import InputError

#: A marker, such as a barrier, leaves the state as it is. A gate may be a whole subcircuit.
Kind = Literal["gate", "measure", "reset", "delay", "marker", "noise"]
Placed = tuple[qk.Operation, tuple[int, ...]]

_CLASSES: dict[type, Kind] = {
    qk.Measure: "measure",
    qk.Reset: "reset",
    qk.Delay: "delay",
    qk.Barrier: "marker",
}
#: IBM's and Aer's instructions have no definition, and keep only their names in a QPY file.
_NAMES: dict[str, Kind] = {
    r"measure(_\d+)?": "measure",
    r"(measure_)?reset(_\d+)?": "reset",
    r"barrier|save_(state(vector)?(_dict)?|(amplitudes|probabilities|expval)(_sq|_dict|_var)?"
    r"|density_matrix|matrix_product_state|stabilizer|clifford|superop|unitary)": "marker",
    r"kraus|quantum_channel|superop": "noise",
}
_OPERATORS = {
    "EQUAL": operator.eq,
    "NOT_EQUAL": operator.ne,
    "LESS": operator.lt,
    "LESS_EQUAL": operator.le,
    "GREATER": operator.gt,
    "GREATER_EQUAL": operator.ge,
    "LOGIC_AND": operator.and_,
    "LOGIC_OR": operator.or_,
    "BIT_AND": operator.and_,
}


def kind_of(operation: qk.Operation) -> Kind:
    for base in type(operation).__mro__:
        if base in _CLASSES:
            return _CLASSES[base]
    if is_from(operation, "qiskit_aer.noise."):
        return "noise"
    if hasattr(operation, "__array__") or definition_of(operation) is not None:
        return "gate"
    named = (kind for name, kind in _NAMES.items() if re.fullmatch(name, operation.name))
    return next(named, "gate")


def definition_of(operation: qk.Operation) -> qk.QuantumCircuit | None:
    try:
        return getattr(operation, "definition", None)
    except (QiskitError, ValueError, TypeError) as error:
        raise InputError(
            f"The definition of '{operation.name}' fails ({error}). Give it finite angles."
        ) from error


def is_from(operation: qk.Operation, *packages: str) -> bool:
    """Whether the instruction's class is defined in one of `packages`."""
    return getattr(operation, "base_class", type(operation)).__module__.startswith(packages)


def unrolled(circuit: qk.QuantumCircuit, places: Sequence[int] | None = None) -> Iterator[Placed]:
    """The instructions with loops and boxes written out, and qubit k at `places[k]`."""
    return _unrolled(circuit, places or range(circuit.num_qubits), {})


def _unrolled(
    block: qk.QuantumCircuit, places: Sequence[int], known: dict[expr.Var, int | None]
) -> Generator[Placed, None, qk.Instruction | None]:
    """Returns the `break` or `continue` that ends the block early. `known` has loop variables."""
    where = dict(zip(block.qubits, places, strict=True))
    for item in block.data:
        operation, qubits, jump = item.operation, tuple(where[q] for q in item.qubits), None
        if item.is_standard_gate():
            yield operation, qubits
        elif isinstance(operation, qk.BreakLoopOp | qk.ContinueLoopOp):
            jump = operation
        elif isinstance(operation, qk.Store):
            known.update(dict.fromkeys(expr.iter_vars(operation.lvalue)))
        elif isinstance(operation, qk.ForLoopOp):
            indices, variable, body = operation.params
            for index in indices:
                bound = body
                if isinstance(variable, expr.Var):
                    known[variable] = index
                elif variable is not None:
                    bound = body.assign_parameters({variable: index}, strict=False)
                if isinstance((yield from _unrolled(bound, qubits, known)), qk.BreakLoopOp):
                    break
        elif isinstance(operation, qk.ControlFlowOp):
            for branch in _branch(operation, known):
                jump = yield from _unrolled(branch, qubits, known)
        else:
            yield operation, qubits
        if jump is not None:
            return jump
    return None


def _branch(operation: Any, known: dict[expr.Var, int | None]) -> Sequence[qk.QuantumCircuit]:
    """The block of a box or an `if_test` that runs, if one does."""
    if isinstance(operation, qk.BoxOp):
        return operation.blocks
    holds = _value(operation.condition, known) if isinstance(operation, qk.IfElseOp) else None
    if holds is None:
        builder = {"if_else": "if_test", "switch_case": "switch"}.get(operation.name, "while_loop")
        raise InputError(
            f"The circuit has classical control ('{builder}') that is decided as it runs, which "
            "is not supported. Replace a condition on a measured bit with controlled gates and "
            "measure at the end, and write a fixed number of repeats as a for_loop."
        )
    return operation.blocks[:1] if holds else operation.blocks[1:]


def _value(node: Any, known: dict[expr.Var, int | None]) -> int | None:
    """The value of a comparison of constants and loop variables, or None for anything else."""
    if isinstance(node, expr.Value):
        return node.value
    if isinstance(node, expr.Var):
        return known.get(node)
    if isinstance(node, expr.Binary) and node.op.name in _OPERATORS:
        sides = _value(node.left, known), _value(node.right, known)
        return None if None in sides else _OPERATORS[node.op.name](*sides)
    if isinstance(node, expr.Cast | expr.Unary) and node.type == types.Bool():
        inner = _value(node.operand, known)
        return None if inner is None else bool(inner) != isinstance(node, expr.Unary)
    return None


def unfolded_size(circuit: qk.QuantumCircuit, most: int, sizes: dict[int, tuple[Any, int]]) -> int:
    """How many instructions the loops and definitions unfold to, counted until they pass `most`."""
    if id(circuit) not in sizes:
        total = len(circuit.data)
        for item in circuit.data:
            if total > most:
                break
            if item.is_standard_gate() or isinstance(operation := item.operation, UnitaryGate):
                continue
            blocks = getattr(operation, "blocks", None) or [definition_of(operation)]
            inner = sum(unfolded_size(block, most, sizes) for block in blocks if block is not None)
            is_loop = isinstance(operation, qk.ForLoopOp)
            total += len(operation.params[0]) * max(inner, 1) if is_loop else max(inner - 1, 0)
        sizes[id(circuit)] = (circuit, total)  # Keeping the circuit keeps others from its id.
    return sizes[id(circuit)][1]
