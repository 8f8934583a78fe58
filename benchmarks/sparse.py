"""The sparse engine against paulistrings-rs: `python -m benchmarks sparse`.

Both take one Z backwards through the same gates and drop coefficients below the same threshold
after each. The circuits are 20 kicked Ising steps on the 127 qubits of an Eagle chip, with RX(θ) on
every qubit and RZZ(−π/2) on every edge, from |0…0⟩; and a Heisenberg ring of 12 qubits to t = 1 in
8 steps, from the Néel state. Each bond of the ring is one gate. Neither time includes building the
circuit or compiling. The peer is needed: `pip install paulistrings-rs`.
"""

from __future__ import annotations

import os
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import rustworkx
from qiskit.circuit import Gate
from qiskit.circuit.library import RXGate, RZZGate, UnitaryGate
from qiskit.quantum_info import PTM, SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke
from scipy.linalg import expm

from benchmarks.common import Row, Tables, alone, geometric_mean, timed
from pec_denoiser._util.threads import thread_count
from pec_denoiser.engine.sparse.propagation import propagate


class Task(NamedTuple):
    name: str
    gates: list[tuple[Gate, tuple[int, ...]]]
    qubit: int
    bits: list[int]


def kicked_ising(angle: float) -> Task:
    graph = FakeSherbrooke().coupling_map.graph.to_undirected(multigraph=False)
    colours = rustworkx.graph_bipartite_edge_color(graph)
    edges = [
        graph.get_edge_endpoints_by_index(i) for i in sorted(colours, key=lambda i: (colours[i], i))
    ]
    kick, bond = RXGate(angle), RZZGate(-np.pi / 2)
    step = [(kick, (qubit,)) for qubit in range(127)] + [(bond, edge) for edge in edges]
    return Task(f"kicked Ising, θ = {angle}", 20 * step, 62, [0] * 127)


def heisenberg_ring(steps: int) -> Task:
    bond = UnitaryGate(expm(-1j / steps * SparsePauliOp(["XX", "YY", "ZZ"]).to_matrix()))
    step = [(bond, (q, (q + 1) % 12)) for q in [*range(0, 12, 2), *range(1, 12, 2)]]
    return Task("Heisenberg ring", steps * step, 0, [0, 1] * 6)


def time_engine(task: Task, threshold: float) -> tuple[float, int, float]:
    """The seconds taken, the number of strings at the end, and the value."""
    distinct = {id(gate): gate for gate, _ in task.gates}
    matrices = {key: PTM(gate).data.real.T[None] for key, gate in distinct.items()}
    gates = [(qubits, matrices[id(gate)]) for gate, qubits in reversed(task.gates)]
    letters = 3 * np.eye(1, len(task.bits), task.qubit, dtype=np.uint8)
    options = {"kinds": [0], "threshold": threshold}
    propagate(gates, letters, [[1.0]], max_strings=30_000, **options)  # Loads the kernels.
    result, seconds = timed(propagate, gates, letters, [[1.0]], max_strings=10**9, **options)
    means = result.means([[1, 0, 0, (-1) ** bit] for bit in task.bits])
    return seconds, len(means), float(means @ result.values[:, 0])


def time_peer(task: Task, threshold: float) -> tuple[float, int, float]:
    import paulistrings

    width = len(task.bits)
    circuit = paulistrings.Circuit(width)
    for gate, qubits in task.gates:
        if isinstance(gate, UnitaryGate):
            circuit.unitary_2q(*qubits, gate.to_matrix())
        else:
            circuit.pauli_rotation(gate.name[1:].upper(), list(qubits), gate.params[0])
    label = "".join("Z" if qubit == task.qubit else "I" for qubit in range(width))
    observable = paulistrings.PauliSum.from_strings({label: 1.0}, num_qubits=width)
    policy = paulistrings.truncation.coeff(threshold)
    result, seconds = timed(observable.propagate, circuit, policy=policy, direction="heisenberg")
    return seconds, len(result), result.expectation("".join(map(str, task.bits))).real


def compare(task: Task, threshold: float, threads: int) -> Row:
    """To be run in a process of its own, for the peer reads its thread count only once."""
    os.environ["NUMBA_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = str(threads)
    seconds, strings, value = time_engine(task, threshold)
    peer = time_peer(task, threshold)
    return {
        "circuit": task.name,
        "threshold": f"{threshold:.0e}",
        "threads": threads,
        "strings": strings,
        "value": value,
        "engine (s)": seconds,
        "peer (s)": peer[0],
        "peer ÷ engine": peer[0] / seconds,
        "peer's strings": peer[1],
        "difference in value": abs(peer[2] - value),
    }


def run(quick: bool) -> Tables:
    """One row for each circuit, threshold and number of threads."""
    if not find_spec("paulistrings"):
        raise RuntimeError("The peer is missing. Install it with: pip install paulistrings-rs")
    ising, ring = kicked_ising(0.7), heisenberg_ring(8)
    cases = [(kicked_ising(0.3), 1e-5), (ising, 1e-3), (ising, 2e-4), (ring, 3e-4), (ring, 5e-5)]
    rows = [
        alone(compare, task, threshold, threads)
        for task, threshold in ([(ising, 1e-3)] if quick else cases)
        for threads in sorted({1, thread_count()})
    ]
    mean = geometric_mean([row["peer ÷ engine"] for row in rows])
    return {"propagation": [*rows, {"circuit": "geometric mean", "peer ÷ engine": mean}]}
