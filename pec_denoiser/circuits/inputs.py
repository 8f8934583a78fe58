"""The input state: what a circuit starts from, and what no fit may know.

A wire begins at the start of the circuit, and again after each reset. The input state is the
product state in which the wires begin, after the one-qubit gates that open them. A fit averages
over all such states, so a value can only come from the shots.
"""

from collections.abc import Sequence

from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import XGate

from pec_denoiser.circuits.instructions import kind_of, unrolled
from pec_denoiser.circuits.steps import Step


def split_input(steps: Sequence[Step]) -> tuple[list[Step], list[Step]]:
    """The one-qubit gates that open the circuit, and the rest."""
    opening: list[Step] = []
    rest: list[Step] = []
    started: set[int] = set()
    for step in steps:
        if len(step.qubits) > 1 or step.name in ("reset", "delay"):
            started.update(step.qubits)
        (rest if started.intersection(step.qubits) else opening).append(step)
    return opening, rest


def evolution(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit without its initial bit string and its readout, for repeating or correlators.

    Of the opening gates only `x` is left out. A rotation there may be the input or the first kick
    of a Trotter step; a fit need not know which, but a repeated block would lose the kick.
    """
    body = circuit.copy_empty_like()
    started: set[int] = set()
    for operation, qubits in unrolled(circuit):
        kind = kind_of(operation)
        prepares = kind == "reset" or getattr(operation, "base_class", None) is XGate
        if kind in ("marker", "measure") or (kind == "delay" and operation.unit == "expr"):
            continue
        if not prepares or started.intersection(qubits):
            started.update(qubits)
            body.append(operation, qubits, body.clbits[: operation.num_clbits], copy=False)
    return body


def stray_rotations(steps: Sequence[Step]) -> list[Step]:
    """Opening gates that `evolution` keeps although they never recur, and so look like an input."""
    opening, rest = split_input(steps)
    later = {(step.name, step.qubits, repr(step.operation.params)) for step in rest}
    kept = (step for step in opening if step.name != "x")
    return [s for s in kept if (s.name, s.qubits, repr(s.operation.params)) not in later]
