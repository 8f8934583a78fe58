"""A circuit's structure apart from its angles, checked against a device's instruction set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, Parameter
from qiskit.transpiler import Target
from qiskit.utils.units import apply_prefix

from pec_denoiser.errors import InputError

#: Gates exp(−iθP/2). Circuits that differ only in their angles share one structure.
ROTATIONS = frozenset({"rz", "p", "u1", "rx", "ry", "rzz", "rxx", "ryy"})
#: The usual instructions that a name and qubits describe in full, beside an angle or a duration.
_PLAIN = ROTATIONS | {"sx", "x", "id", "cz", "cx", "ecr", "barrier", "delay"}


class Instruction(NamedTuple):
    """One instruction on numbered qubits and classical bits.

    Attributes:
        clbits: the bit that a measurement writes, or all that an `if_else` reads or writes.
        details: a gate's angles (none for a rotation outside any branch), a delay's seconds, or
            an `if_else`'s tested bits, their wanted value, and its false and its true branch.
    """

    name: str
    qubits: tuple[int, ...]
    clbits: tuple[int, ...] = ()
    details: tuple[Any, ...] = ()


def is_template(circuit: QuantumCircuit) -> bool:
    """Whether each parameter is the whole angle of a rotation outside any branch."""
    return not circuit.num_parameters or all(
        not any(block.parameters for block in item.operation.blocks)
        if item.is_control_flow()
        else item.name in ROTATIONS and isinstance(item.params[0], Parameter)
        for item in circuit.data
        if item.is_control_flow() or item.is_parameterized()
    )


def read(circuit: QuantumCircuit, target: Target) -> tuple[tuple[Instruction, ...], list[Any]]:
    """The structure of a circuit that `is_template`, and each rotation's angle.

    Raises:
        InputError: for an instruction that the target lacks.
    """
    angles: list[Any] = []
    wires = range(circuit.num_qubits), range(circuit.num_clbits)
    return _read(circuit, *wires, target, angles), angles


def _read(
    circuit: QuantumCircuit,
    qubits: Sequence[int],
    clbits: Sequence[int],
    target: Target,
    angles: list[Any] | None,
) -> tuple[Instruction, ...]:
    number = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits], strict=True))

    def convert(item: CircuitInstruction) -> Instruction:
        name, where = item.name, tuple(number[qubit] for qubit in item.qubits)
        bits = tuple(number[bit] for bit in item.clbits)
        if name == "barrier":
            return Instruction(name, where)
        if name not in target or (name != "if_else" and where not in target[name]):
            raise InputError(
                f"The circuit's '{name}' on qubits {where} is not an instruction of the device. "
                "Compile it first, with transpile(circuit, device)."
            )
        if name == "if_else":
            condition = item.operation.condition
            if not isinstance(condition, tuple):
                raise InputError(
                    "The device cannot test a classical expression. Write the condition as "
                    "if_test((bit, value)) or if_test((register, value))."
                )
            register = [condition[0]] if isinstance(condition[0], Clbit) else condition[0]
            tested = tuple(number[bit] for bit in register)
            true, *false = (_read(b, where, bits, target, None) for b in item.operation.blocks)
            details = (tested, int(condition[1]), (false[0] if false else (), true))
            return Instruction(name, where, tuple(sorted({*bits, *tested})), details)
        if name in ROTATIONS and angles is not None:
            return Instruction(name, where)
        if name == "delay":
            length, unit = item.params[0], item.operation.unit
            if unit == "expr" or (unit == "dt" and not target.dt):
                raise InputError(
                    f"The device cannot tell how long the delay on qubit {where[0]} is. Give it "
                    'in seconds, with unit="s".'
                )
            seconds = length * target.dt if unit == "dt" else apply_prefix(length, unit)
            return Instruction(name, where, (), (float(seconds),))
        return Instruction(name, where, bits, tuple(map(float, item.params)))

    structure, known = [], dict[tuple[Any, ...], Instruction]()
    for item in circuit.data:
        name = item.name
        if angles is None or name not in _PLAIN:
            structure.append(convert(item))
            continue
        key: tuple[Any, ...] = (name, item.qubits)
        if name == "delay":
            key += (item.params[0], item.operation.unit)
        structure.append(known.get(key) or known.setdefault(key, convert(item)))
        if name in ROTATIONS:
            angles.append(item.params[0])
    return tuple(structure)
