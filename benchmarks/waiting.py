"""What a user waits for: whole calls, each as a ratio to a reference that is timed in the same run.

For shots, the peer is Aer's matrix product states on the same noisy circuit. It reruns the circuit
for each shot, so it is timed on fewer shots and scaled up. Our side is all of `mitigate`, with its
fit. For a plan, the reference is version 0.1.0, which is taken from the repository's history.
Times are wall-clock, after a small call of the same kind has loaded the kernels.

A new row is a function that returns `compared(...)`, and a line in `run`.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez
from scipy.optimize import minimize

from benchmarks.common import Row, alone, rms, timed
from pec_denoiser import Estimator, depolarizing, imperfect, mitigate
from pec_denoiser._util.cache import forget

NOISE = depolarizing(0.01)
ROOT, FIRST_RELEASE = Path(__file__).parents[1], "d17debe"
#: Prints the time of a plan, its predicted error and the peak memory in KiB, in any version.
PLAN = """
import resource, sys, time
import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez
from pec_denoiser import plan, trotter_circuit
for width in (4, int(sys.argv[1])):
    chain = trotter_circuit(width, 1.4, 4, model="kicked-ising", periodic=False, field=0.8)
    device, start = FakeFez(), time.perf_counter()
    found = plan(chain, [f"Z{qubit}" for qubit in range(width)], device, seed=1)
    str(found)
print(time.perf_counter() - start, np.sqrt(np.mean(found.stds**2 + found.biases**2)))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def seconds_of(call: Callable[[], object]) -> float:
    return timed(call)[1]


def compared(call: str, seconds: float, reference: str, reference_seconds: float) -> Row:
    return {
        "call": call,
        "time (s)": seconds,
        "reference": reference,
        "its time (s)": reference_seconds,
        "reference over ours": reference_seconds / seconds,
    }


def kicked_ising(width: int, steps: int) -> QuantumCircuit:
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(0.7, range(width))
        for qubit in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            circuit.rzz(-np.pi / 2, qubit, qubit + 1)
    return circuit


def ghz(width: int, register: int = 0) -> QuantumCircuit:
    circuit = QuantumCircuit(max(width, register))
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return circuit


def against_aer(
    name: str, circuit: QuantumCircuit, label: str, shots: int, timed_shots: int
) -> Row:
    mitigate(ghz(9), "Z0 Z1", NOISE, shots=1000, seed=0)
    ours = seconds_of(lambda: mitigate(circuit, label, NOISE, shots=shots, seed=1))
    peer = AerSimulator(method="matrix_product_state", noise_model=NOISE.noise_model)
    measured = circuit.measure_all(inplace=False)

    def peer_seconds(count: int) -> float:
        return seconds_of(lambda: peer.run(measured, shots=count, seed_simulator=1).result())

    peer_seconds(1)
    one, many = peer_seconds(1), peer_seconds(timed_shots)
    scaled = one + (many - one) * (shots - 1) / (timed_shots - 1)
    return compared(f"{shots:,} shots of {name}", ours, "Aer's matrix product states", scaled)


def idle_qubits(name: str) -> Row:
    """A Bell pair on a register of 156. Each call has its own angle, so no fit is remembered."""
    backend = FakeFez() if name == "fake_fez" else NOISE

    def call(register: int, angle: float) -> float:
        circuit = ghz(2, register)
        circuit.rx(angle, 0)
        return seconds_of(lambda: mitigate(circuit, "Z0 Z1", backend, shots=10_000, seed=1))

    # The least of three, since calls this short are at the mercy of the garbage collector.
    narrow, wide = (min(call(n, n / 1000 + k / 10) for k in range(3)) for n in (2, 156))
    return compared(f"2 active qubits of 156, {name}", wide, "2 qubits", narrow)


def against_folded(name: str) -> Row:
    """The default call, which also has to choose its method."""
    grid = rx.generators.grid_graph(3, 4)
    colours, circuit = rx.graph_bipartite_edge_color(grid), QuantumCircuit(12)
    for _ in range(8):
        circuit.rx(0.7, range(12))
        for edge in sorted(grid.edge_indices(), key=colours.__getitem__):
            circuit.rzz(0.5, *grid.get_edge_endpoints_by_index(edge))
    circuit = circuit if "grid" in name else kicked_ising(12, 3)

    def call(method: Any) -> float:
        forget()
        return seconds_of(lambda: mitigate(circuit, "Z5", NOISE, method=method, seed=1))

    call("folded")
    return compared(f"the default call, {name}", call("auto"), 'method="folded"', call("folded"))


def wide_plans(widths: tuple[int, ...]) -> list[Row]:
    """Every Z of a kicked Ising chain on fake_fez, and the widest also in version 0.1.0."""

    def row(version: str, folder: Path | str, width: int) -> Row:
        command = [sys.executable, "-W", "ignore", "-c", PLAN, str(width)]
        output = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
        seconds, error, peak = map(float, output.split())
        return {
            "plan on fake_fez": f"{width} qubits, {version}",
            "time (s)": seconds,
            "a qubit (s)": seconds / width,
            "predicted error": error,
            "peak (GiB)": peak / 2 ** (30 if sys.platform == "darwin" else 20),
        }

    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", FIRST_RELEASE, "pec_denoiser"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
        rows = [row("0.1.0", folder, widths[-1]), *(row("today", ROOT, n) for n in widths)]
    return [
        each | {"0.1.0 over this, a qubit": rows[0]["a qubit (s)"] / each["a qubit (s)"]}
        for each in rows
    ]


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

    mitigate(ghz(6), "Z0 Z1", NOISE, shots=1000, seed=0)
    with tempfile.TemporaryDirectory() as folder, patch.object(type(device), "run", timed_run):
        estimator = Estimator(device, shots=shots, confirm=confirm, directory=folder, seed=1)
        ours = seconds_of(work) - sum(jobs)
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


def run(quick: bool) -> list[Row]:
    chain = "a 30-qubit, 3-step kicked Ising chain", kicked_ising(30, 3), "Z15"
    widths = (12, 16, 20) if quick else (8, 10, 12, 13, 14, 16, 18, 20, 24, 50, 100)
    return [
        alone(against_aer, *chain, 40_000, 100 if quick else 2000),
        *(alone(against_aer, f"GHZ on {n} qubits", ghz(n), "Z0 Z1", 1000, 1000) for n in widths),
        *(alone(idle_qubits, name) for name in ("depolarizing", "fake_fez")),
        *(
            alone(against_folded, name)
            for name in ("Z5 of a 12-qubit chain", "Z5 of a 3 × 4 grid")[: 2 - quick]
        ),
        *wide_plans((10,) if quick else (25, 50, 100)),
        alone(loop, "one PUB", 10, 20_000),
        alone(loop, "VQE", 10 if quick else 200, 20_000),
    ]
