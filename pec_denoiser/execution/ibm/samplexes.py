"""Twirls that IBM draws itself, from a samplomatic samplex, so that no twirl's angles are sent.

The samplex is built from the boxed form of one of our templates, and fills in that very template.
So the pulses, delays and echoes that run are the same, whether we draw a twirl or IBM does.
"""

from importlib.metadata import version
from math import pi

import numpy as np
from qiskit.circuit import CircuitInstruction, ParameterVector, QuantumCircuit
from samplomatic import Twirl, build
from samplomatic.samplex import Samplex
from scipy.spatial.transform import Rotation

from pec_denoiser.errors import ExecutionError

#: What to add to the angles around two π/2 pulses to get a, b and c of RZ(c)·RX(b)·RZ(a).
_OFFSETS = (-pi / 2, -pi, -pi / 2)
#: A samplex gives its angles in single precision.
_ROUNDING = 1e-5


def samplex_for(template: QuantumCircuit, angles: np.ndarray) -> tuple[Samplex, np.ndarray]:
    """A samplex that twirls `template`, and its arguments for each row of untwirled `angles`.

    Only the gates that differ between the rows, such as the turns into a basis, take arguments.
    """
    width = template.num_clbits
    table = angles.reshape(len(angles), -1, width, 3) + _OFFSETS
    varying = np.ptp(table, axis=0).any(axis=-1)
    parameters = iter(ParameterVector("turn", 3 * int(varying.sum())))
    boxed = QuantumCircuit(width)
    boxed.add_register(*template.cregs)
    for index, body in enumerate(_bodies(template)):
        with boxed.box([Twirl(decomposition="rzsx")]):
            # No U gate will do: samplomatic 0.21 gives all of those in a box the same angles.
            for qubit, euler in enumerate(table[0, index].tolist()):
                for gate, angle in zip((boxed.rz, boxed.rx, boxed.rz), euler, strict=True):
                    gate(next(parameters) if varying[index, qubit] else angle, qubit)
            for item in body:
                boxed.append(item)
    samplex, arguments = build(boxed)[1], table[:, varying].reshape(len(table), -1)
    inputs = {"parameter_values": arguments[-1]} if arguments.size else {}
    trial = samplex.sample(inputs, max_workers=1)["parameter_values"].reshape(-1, 3) + _OFFSETS
    if not np.allclose(_unsigned(trial), _unsigned(table[-1].reshape(-1, 3)), 0, _ROUNDING):
        raise ExecutionError(
            f"samplomatic {version('samplomatic')} gives other gates than the circuit has, so the "
            "job was not sent. Install samplomatic 0.21, and collect the run with confirm=True."
        )
    return samplex, arguments


def _unsigned(angles: np.ndarray) -> np.ndarray:
    """The rotations RZ(c)·RX(b)·RZ(a) of the Bloch sphere, without the signs that Paulis change."""
    return np.abs(Rotation.from_euler("zxz", angles).as_matrix())


def _bodies(template: QuantumCircuit) -> list[list[CircuitInstruction]]:
    """The entanglers after each round, and at last the measurements, on the qubits in use.

    Delays and echoes are left out: they amount to the identity, which changes no Pauli.
    """
    width = template.num_clbits
    wires = QuantumCircuit(width).qubits
    local = {item.qubits[0]: wire for item, wire in zip(template.data[-width:], wires, strict=True)}
    bodies: list[list[CircuitInstruction]] = []
    angles = 0
    for item in template.data:
        if item.is_parameterized():
            if angles % (3 * width) == 0:
                bodies.append([])
            angles += 1
        elif item.name == "measure" or (len(item.qubits) == 2 and item.name != "barrier"):
            bodies[-1].append(item.replace(qubits=[local[qubit] for qubit in item.qubits]))
    return bodies
