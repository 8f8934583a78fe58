"""A user's circuit as plain steps: checked, flattened to one- and two-qubit gates, and cut.

A step from here holds one of Qiskit's standard gates, a `UnitaryGate`, a `Reset`, a `Delay` or a
`Measure`, and never a user's own instruction. So its name says what it does.
"""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import reduce

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Gate, Instruction, Measure, Operation, Reset
from qiskit.circuit.library import UnitaryGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from pec_denoiser._util.hashing import digest
from pec_denoiser._util.memory import require_memory
from pec_denoiser.circuits.entanglers import STANDARD
from pec_denoiser.circuits.gates import key_of, unitary_gate
from pec_denoiser.circuits.inputs import split_input
from pec_denoiser.circuits.instructions import (
    definition_of,
    is_from,
    kind_of,
    unfolded_size,
    unrolled,
)
from pec_denoiser.circuits.steps import Step, ideal_matrix, is_pair_gate, pair_depths
from pec_denoiser.errors import InputError

#: Far beyond any device. These stop a mistyped size before it fills the memory.
MAX_QUBITS = 10_000
MAX_GATES = 2_000_000
#: The least that a gate takes: its step, and a share in the 4 KiB of a two-qubit `Block`.
_BYTES_A_GATE = 2048


def require_room(gates: int) -> None:
    """Refuse more gates than the memory can hold once they are compiled."""
    require_memory(_BYTES_A_GATE * gates, f"compiling {gates:,} gates", "Use fewer gates")


def read_steps(circuit: QuantumCircuit, noisy_labels: Collection[str] = ()) -> list[Step]:
    """The circuit's gates, resets and delays, without its measurements."""
    return split_measurements(all_steps(circuit, noisy_labels))[0]


def all_steps(circuit: QuantumCircuit, noisy_labels: Collection[str] = ()) -> Iterator[Step]:
    """The circuit's gates, resets, delays and measurements. The circuit is left as it is.

    A label is dropped unless it is one of `noisy_labels`, because Aer would give the gate no noise
    at all.
    """
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(
            f"The circuit is a {type(circuit).__name__}. Pass a Qiskit QuantumCircuit."
        )
    if not 0 < circuit.num_qubits <= MAX_QUBITS:
        raise InputError(
            f"The circuit has {circuit.num_qubits:,} qubits; from 1 to {MAX_QUBITS:,} are "
            "supported."
        )
    if circuit.parameters:
        names = ", ".join(f"'{parameter.name}'" for parameter in circuit.parameters[:8])
        raise InputError(
            f"The circuit has unbound parameters: {names}. Give them values with "
            "assign_parameters, or pass the values to Estimator."
        )
    if (size := unfolded_size(circuit, MAX_GATES, {})) > MAX_GATES:
        raise InputError(
            f"The circuit has more than {MAX_GATES:,} gates once its loops and definitions are "
            "written out, which is the limit. Use a shorter one."
        )
    require_room(size)
    return _flattened(circuit, range(circuit.num_qubits), noisy_labels)


def split_measurements(steps: Iterable[Step]) -> tuple[list[Step], dict[int, int]]:
    """The steps that act on the state, and for each measured qubit how many of them came before.

    Resets and delays of qubits that are still in |0⟩ are dropped. So is the padding that a
    scheduler puts after a measurement: delays, and decoupling pulses that multiply to the identity.
    """
    kept: list[Step] = []
    touched: set[int] = set()
    measured: dict[int, int] = {}
    padding: dict[int, list[Step]] = {}
    for step in steps:
        qubit = step.qubits[0]
        if step.name == "measure":
            _check_padding(padding.pop(qubit, []))
            measured.setdefault(qubit, len(kept))
        elif measured and step.name != "reset" and (clash := measured.keys() & step.qubits):
            if is_pair_gate(step):
                raise _mid_circuit(min(clash), step)
            padding.setdefault(qubit, []).append(step)
        elif step.name not in ("reset", "delay") or qubit in touched:
            touched.update(step.qubits)
            kept.append(step)
        if step.name == "reset":  # It leaves the same state whether or not a measurement preceded.
            measured.pop(qubit, None)
            padding.pop(qubit, None)
    for pulses in padding.values():
        _check_padding(pulses)
    return kept, measured


def _check_padding(steps: list[Step]) -> None:
    product = reduce(np.matmul, map(ideal_matrix, reversed(steps)), np.eye(4))
    if not np.allclose(product, np.eye(4), rtol=0, atol=1e-9):
        first = next(step for step in steps if step.name != "delay")
        raise _mid_circuit(first.qubits[0], first)


def _mid_circuit(qubit: int, step: Step) -> InputError:
    return InputError(
        f"The circuit measures qubit {qubit} and then applies '{step.name}' to it. Mid-circuit "
        "measurements are not supported: measure at the end only. To extend a circuit that is "
        "measured, call remove_final_measurements first."
    )


def _flattened(
    circuit: QuantumCircuit, places: Sequence[int], labels: Collection[str]
) -> Iterator[Step]:
    for operation, qubits in unrolled(circuit, places):
        kind = kind_of(operation) if qubits else "marker"
        if kind == "marker" or (kind == "delay" and operation.unit == "expr"):
            continue  # A stretch fills whatever time is left, as our own delays will.
        if kind == "noise":
            raise InputError(
                f"The circuit holds a noise channel ('{operation.name}'). Put noise in the "
                "backend's noise model, so that it can be told from the circuit that you want."
            )
        if kind != "gate":
            label = operation.label if operation.label in labels else None
            plain = {"measure": Measure(), "reset": Reset(label=label)}.get(kind, operation)
            yield from (Step(plain, (qubit,)) for qubit in qubits)
        elif len(qubits) <= 2 and (
            isinstance(operation, Gate) or not isinstance(operation, Instruction)
        ):
            yield Step(_plain(operation, labels), qubits)
        else:
            # The parts of a library gate count as derived. Those of a user's subcircuit do not.
            from_library = type(operation) not in (Instruction, Gate)
            for step in _flattened(_definition(operation), qubits, labels):
                yield step._replace(derived=step.derived or from_library)


def _definition(operation: Instruction) -> QuantumCircuit:
    if (definition := definition_of(operation)) is not None:
        return definition
    from qiskit.transpiler.passes import HighLevelSynthesis

    alone = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    alone.append(safe := _renamed(operation), alone.qubits, alone.clbits)
    try:
        made = HighLevelSynthesis(basis_gates=["u", "cx"], qubits_initially_zero=False)(alone)
    except QiskitError:
        made = alone
    if safe.name in made.count_ops():
        if not hasattr(operation, "__array__"):
            raise InputError(f"The instruction '{operation.name}' has no definition. Give it one.")
        return UnitaryGate(operation.to_matrix()).definition
    return made


def _renamed(operation: Operation) -> Operation:
    """The operation with a user's gates under a neutral name: Qiskit's synthesis goes by names."""
    if isinstance(operation, AnnotatedOperation):
        return AnnotatedOperation(_renamed(operation.base_op), operation.modifiers)
    if is_from(operation, "qiskit.circuit.library."):
        return operation
    if not isinstance(operation, Gate) or operation.definition is None:
        has_matrix = isinstance(operation, Gate) and hasattr(operation, "__array__")
        return unitary_gate(operation.to_matrix()) if has_matrix else operation
    gate, body = Gate("defined", operation.num_qubits, []), operation.definition.copy_empty_like()
    for inner, qubits in unrolled(operation.definition):
        body.append(_renamed(inner), qubits)
    gate.definition = body
    return gate


def _operator_of(gate: Gate) -> Operator:
    """What a gate does when it runs: its definition, where it has a matrix as well.

    The two can differ. A `PauliEvolutionGate` has the matrix exp(−iHt), and is defined as the
    product formula that was asked for.
    """
    if isinstance(gate, AnnotatedOperation):
        return Operator(AnnotatedOperation(UnitaryGate(_operator_of(gate.base_op)), gate.modifiers))
    has_matrix = isinstance(gate, UnitaryGate) or _is_standard(gate)
    definition = None if has_matrix else definition_of(gate)
    if definition is None:
        return Operator(gate)
    total = Operator(np.exp(1j * float(definition.global_phase)) * np.eye(2**gate.num_qubits))
    for inner, qubits in unrolled(definition):
        if not qubits:
            total = total * inner.to_matrix()[0, 0]
        elif kind_of(inner) not in ("marker", "delay"):
            total = total.compose(_operator_of(inner), list(qubits))
    return total


def _is_standard(gate: Gate) -> bool:
    standard = STANDARD.get(gate.name)
    return standard is not None and getattr(gate, "base_class", None) is standard.base_class


def _plain(gate: Gate, labels: Collection[str]) -> Gate:
    """A standard gate or a unitary, with finite numbers in it."""
    label = getattr(gate, "label", None)
    label = label if label in labels else None
    if _is_standard(gate):
        angles = [float(angle) for angle in gate.params]
        if not all(map(math.isfinite, angles)):
            raise InputError(
                f"The gate '{gate.name}' has the angles {angles}, which must be finite."
            )
        as_it_is = label == gate.label and all(type(angle) is float for angle in gate.params)
        return gate if as_it_is else gate.base_class(*angles, label=label)
    try:
        return unitary_gate(_operator_of(gate).data, label)
    except (QiskitError, ValueError, TypeError) as error:
        raise InputError(
            f"The gate '{gate.name}' has no unitary matrix. Give it a definition with finite "
            "angles."
        ) from error


def fingerprint(steps: Sequence[Step]) -> str:
    """A digest of what the steps do, whatever the input state or the order of unrelated steps."""
    wires: dict[int, list[bytes]] = {}
    known: dict[Hashable, bytes] = {}
    for step in split_input(steps)[1]:
        if step.name != "delay":
            if (key := key_of(step)) not in known:
                # Round to about 1e-6. With this scale no simple number lands on a boundary.
                digits = np.rint(ideal_matrix(step) * 987_654.321).astype("<i8").tobytes()
                known[key] = repr(step.qubits).encode() + digits
            for qubit in step.qubits:
                wires.setdefault(qubit, []).append(known[key])
    return digest(*(b"".join(wires[qubit]) for qubit in sorted(wires)))


def cut(steps: list[Step], count: int) -> list[list[Step]]:
    """Cut into `count` segments: the repeats of a block if it has them, else of even depth."""
    if count == 1:
        return [steps]
    pairs = [index for index, step in enumerate(steps) if is_pair_gate(step)]
    if pairs and len(pairs) % count == 0:
        trailing, each = len(steps) - pairs[-1], len(pairs) // count
        edges = [min(pairs[k - 1] + trailing, pairs[k]) for k in range(each, len(pairs), each)]
        segments = _pieces(steps, edges)
        if len({fingerprint(segment) for segment in segments}) == 1:
            return segments
    layer_starts: list[int] = []
    for index, depth in zip(pairs, pair_depths(steps), strict=True):
        if depth > len(layer_starts):
            layer_starts.append(index)
    if len(layer_starts) < count:
        raise InputError(
            f"The circuit has {len(layer_starts)} layers of two-qubit gates, too few for {count} "
            "segments. Ask for fewer."
        )
    return _pieces(steps, [layer_starts[k * len(layer_starts) // count] for k in range(1, count)])


def _pieces(steps: list[Step], edges: list[int]) -> list[list[Step]]:
    return [steps[a:b] for a, b in zip([0, *edges], [*edges, len(steps)], strict=True)]
