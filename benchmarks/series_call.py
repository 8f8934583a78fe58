"""For `series_speed`: one series, in whichever version of the package is on the path.

It prints a row as JSON. It uses nothing that version 0.2.0 lacks, unless it is asked for a list.
"""

from __future__ import annotations

import json
import os
import resource
import sys
import tempfile
import time
from itertools import combinations, product
from typing import Any
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeFez

import pec_denoiser
from pec_denoiser import Estimator, depolarizing, imperfect, mitigate, trotter_circuit

#: Both versions get the same six qubits, so that their errors can be compared.
LAYOUT = [141, 142, 143, 136, 123, 124]


def quench(width: int, count: int) -> list[QuantumCircuit]:
    """An open XXZ chain from the Néel state: a step for each time, or 8 where there are more."""
    chain: Any = {"model": "xxz", "anisotropy": 0.5, "periodic": False, "state": "neel"}
    steps = np.ceil(np.arange(1, count + 1) * min(8 / count, 1)).astype(int)
    return [trotter_circuit(width, 1.2 * (k + 1) / count, n, **chain) for k, n in enumerate(steps)]


def cliffords(width: int, count: int) -> list[QuantumCircuit]:
    """Kicked Ising chains of 1 to 3 steps at a Clifford point, each from another bit string."""
    circuits = []
    for k in range(count):
        circuits.append(circuit := QuantumCircuit(width))
        circuit.x(k % width)
        for _ in range(1 + k % 3):
            circuit.rx(np.pi / 2 * (1 + k // 3 % 2), range(width))
            for qubit in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
                circuit.rzz(-np.pi / 2, qubit, qubit + 1)
    return circuits


def observables(name: str, width: int) -> list[SparsePauliOp]:
    def pauli(letters: Any, *qubits: int) -> SparsePauliOp:
        return SparsePauliOp.from_sparse_list([("".join(letters), qubits, 1)], width)

    qubits = range(width)
    zs, pairs = [pauli("Z", q) for q in qubits], list(combinations(qubits, 2))
    staggered = sum((-1) ** q * z for q, z in enumerate(zs)) / width
    if name == "Z":
        return zs
    if name == "Z, ZZ":
        return [*zs, *(pauli("ZZ", *pair) for pair in pairs), staggered]
    if name == "Z, XX, YY, ZZ":
        return [*zs, *(pauli(2 * p, q, q + 1) for p in "XYZ" for q in qubits[:-1]), staggered]
    singles = [pauli(letter, q) for q in qubits for letter in "XYZ"]
    return [*singles, *(pauli(p, *pair) for pair in pairs for p in product("XYZ", repeat=2))][:100]


def measured(
    call: str, model: str, width: int, count: int, wanted: str, noise: str, shots: int
) -> dict[str, Any]:
    """CPU seconds without those of the device, and the errors."""
    circuits = (quench if model == "XXZ" else cliffords)(width, count)
    operators = observables(wanted, width)
    device = imperfect(FakeFez(), seed=1)
    backend = device if noise == "imperfect fake_fez" else depolarizing(0.01)
    own_run, inside = type(device).run, list[float]()

    def timed_run(*given: Any, **options: Any) -> Any:
        start, job = time.thread_time(), own_run(*given, **options)
        inside.append(time.thread_time() - start)
        return job

    with tempfile.TemporaryDirectory() as folder, patch.object(type(device), "run", timed_run):
        options: Any = {"confirm": True, "seed": 1, "directory": folder}
        options |= {"layout": LAYOUT} if width == len(LAYOUT) else {}
        start = time.process_time()
        if call == "Estimator":
            estimator = Estimator(backend, shots=shots // count, **options)
            found = estimator.run([(circuit, operators) for circuit in circuits]).result()
            values, shots = np.array([each.data.evs for each in found]), estimator.shots_spent
            stated = [np.hypot(each.data.stds, each.metadata["biases"]) for each in found]
        else:
            result = mitigate(circuits, operators, backend, shots=shots, **options)
            values, stated = result.values, list(np.hypot(result.stds, result.biases))
        seconds = time.process_time() - start - sum(inside)
    row = {"shots": shots, "seconds": seconds, "stated": np.sqrt(np.mean(np.square(stated)))}
    row["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if model == "XXZ":
        states = map(Statevector, circuits)
        ideal = [[state.expectation_value(o).real for o in operators] for state in states]
        row["error"] = np.sqrt(np.mean((values - ideal) ** 2))
    return row


if __name__ == "__main__":
    if not os.path.samefile(pec_denoiser.__path__[0], "pec_denoiser"):
        sys.exit("Another version of pec_denoiser was imported.")
    call, *task = json.loads(sys.argv[1])
    measured(call, "XXZ", 3, 2, "Z", task[-2], 40_000)  # Loads the kernels.
    print(json.dumps(measured(call, *task)))
