"""What a user waits for: whole calls, each as a ratio to a reference that is timed in the same run.

For shots, the peer is Aer's matrix product states on the same noisy circuit. It reruns the circuit
for each shot, so it is timed on fewer shots and scaled up. Our side is all of `mitigate`, with its
fit. Times are wall-clock, after a small call of the same kind has loaded the kernels.

A new row is a function that returns `compared(...)`, and a line in `run`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez

from benchmarks.common import Row, Tables, alone, timed
from benchmarks.waiting_loops import loop
from benchmarks.waiting_plans import wide_plans
from pec_denoiser import depolarizing, mitigate
from pec_denoiser._util.cache import forget

NOISE = depolarizing(0.01)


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


def run(quick: bool) -> Tables:
    chain = "a 30-qubit, 3-step kicked Ising chain", kicked_ising(30, 3), "Z15"
    widths = (20,) if quick else (10, 12, 14, 16, 18, 20, 100)
    defaults = ("Z5 of a 12-qubit chain", "Z5 of a 3 × 4 grid")[: 1 if quick else None]
    calls = [
        alone(against_aer, *chain, 40_000, 50 if quick else 1000),
        *(alone(against_aer, f"GHZ on {n} qubits", ghz(n), "Z0 Z1", 1000, 1000) for n in widths),
        *(alone(idle_qubits, name) for name in ("depolarizing", "fake_fez")),
        *(alone(against_folded, name) for name in defaults),
    ]
    loops = [("one PUB", 10, 20_000), ("VQE", 200, 20_000), ("VQE", 200, 100_000)]
    loops = [("one PUB", 2, 20_000), ("VQE", 6, 20_000)] if quick else loops
    return {
        "calls": calls,
        "plans": wide_plans((8,) if quick else (25, 50, 100)),
        "loops": [alone(loop, *each) for each in loops],
    }
