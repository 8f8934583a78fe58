"""Recognising the runs that version 0.1.0 simulated wrongly.

It handed some gates to Aer as read-only matrices, which Aer 0.18 transposes. That changed `ecr`,
`cy` and `dcx`: the other gates with a read-only matrix are symmetric, or never came as a matrix.
A backend's native `ecr` and `cy` went to Aer by name, and were right.
"""

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import CYGate, DCXGate, ECRGate


def transposed_gates(circuit: QuantumCircuit) -> list[str]:
    """The names of the affected gates in a circuit as version 0.1.0 compiled it."""
    as_matrix = (item.operation for item in circuit.data if item.name in ("unitary", "dcx"))
    matrices = [gate.to_matrix() for gate in as_matrix]
    affected = (CYGate(), DCXGate(), ECRGate())
    return [g.name for g in affected if any(np.array_equal(g.to_matrix(), m) for m in matrices)]
