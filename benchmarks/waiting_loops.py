"""For `waiting`: many energies through one `Estimator`, against the device's own simulation."""

from __future__ import annotations

import tempfile
import time
from typing import Any
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeFez
from scipy.optimize import minimize

from benchmarks.common import Row, rms, timed
from pec_denoiser import Estimator, depolarizing, imperfect, mitigate, trotter_circuit


def loop(name: str, evaluations: int, shots: int) -> Row:
    """The energy of a 6-qubit Ising chain on an imperfect fake_fez: in a VQE, or as one PUB."""
    angles, circuit = ParameterVector("angle", 4), QuantumCircuit(6)
    circuit.h(range(6))
    for coupling, field in (angles[:2], angles[2:]):
        for qubit in (0, 2, 4, 1, 3):
            circuit.rzz(coupling, qubit, qubit + 1)
        circuit.rx(field, range(6))
    terms = [*(("ZZ", [q, q + 1], -1) for q in range(5)), *(("X", [q], -1) for q in range(6))]
    energy, device = SparsePauliOp.from_sparse_list(terms, 6), imperfect(FakeFez(), seed=1)
    own_run, jobs, asked, errors = type(device).run, list[float](), list[Any](), list[float]()

    def timed_run(*given: Any, **options: Any) -> Any:
        start, job = time.perf_counter(), own_run(*given, **options)
        job.result()
        jobs.append(time.perf_counter() - start)
        return job

    def confirm(question: Any) -> bool:
        asked.append(question)
        return True

    def evaluate(values: np.ndarray) -> float:
        found = estimator.run([(circuit, energy, values)]).result()[0].data.evs
        states = (Statevector(circuit.assign_parameters(row)) for row in np.atleast_2d(values))
        errors.extend(found - np.array([state.expectation_value(energy).real for state in states]))
        return float(np.mean(found))

    def work() -> None:
        start = np.full(4, -0.3)
        if name == "one PUB":
            evaluate(np.linspace(start, 3 * start, evaluations))
        while len(errors) < evaluations:
            options = {"maxiter": max(evaluations - len(errors), 6), "rhobeg": 0.2}
            start = minimize(evaluate, start, method="COBYLA", options=options).x

    mitigate(trotter_circuit(6, 0.1, 1), "Z0", depolarizing(0.01), seed=0)  # Loads the kernels.
    with tempfile.TemporaryDirectory() as folder, patch.object(type(device), "run", timed_run):
        estimator = Estimator(device, shots=shots, confirm=confirm, directory=folder, seed=1)
        ours = timed(work)[1] - sum(jobs)
    return {
        "Estimator": name,
        "energies": len(errors),
        "shots each": shots,
        "confirmations": len(asked),
        "error": rms(errors),
        "our time (s)": ours,
        "the device's (s)": sum(jobs),
        "the device's over ours": sum(jobs) / ours,
    }
