"""Circuits too wide to simulate whole: plans, a 40-qubit run, and truncation errors."""

from __future__ import annotations

from functools import partial

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez
from qiskit_ibm_runtime.utils import validate_isa_circuits

from benchmarks.common import OURS, Row, Tables, every_z, rms, side_by_side
from benchmarks.headline import DEFAULT, PLAIN
from pec_denoiser import Denoiser, depolarizing, fit, mitigate, plan, trotter_circuit
from pec_denoiser.denoisers.bias import Bias
from pec_denoiser.noise.backend import Backend
from pec_denoiser.planning.arguments import Arguments
from pec_denoiser.planning.candidate import Candidate


def kicked_chain(qubits: int) -> QuantumCircuit:
    """Four steps of RX(0.56) and RZZ(0.7)."""
    return trotter_circuit(qubits, 1.4, 4, model="kicked-ising", periodic=False, field=0.8)


def kicked_patch(backend: FakeFez, qubits: int) -> tuple[QuantumCircuit, list[int]]:
    """Two such steps on every working coupler among `qubits` connected qubits, and those qubits."""
    graph = rx.PyGraph()
    graph.add_nodes_from(range(backend.num_qubits))
    graph.add_edges_from_no_data(sorted(tuple(sorted(p)) for p in Backend(backend).coupler_errors))
    start = min(max(rx.connected_components(graph), key=len))
    layout = [qubit for layer in rx.bfs_layers(graph, [start]) for qubit in sorted(layer)][:qubits]
    patch = graph.subgraph(layout)
    colours = rx.graph_bipartite_edge_color(patch)
    circuit = QuantumCircuit(qubits)
    for _ in range(2):
        circuit.rx(0.56, circuit.qubits)
        for edge in sorted(patch.edge_indices(), key=colours.__getitem__):
            circuit.rzz(0.7, *patch.get_edge_endpoints_by_index(edge))
    return circuit, patch.nodes()


def planned(graph: str, qubits: int) -> Row:
    backend = FakeFez()
    circuit, layout = (
        kicked_patch(backend, qubits) if graph != "chain" else (kicked_chain(qubits), None)
    )
    made = plan(circuit, every_z(qubits), backend, layout=layout, seed=1)
    validate_isa_circuits(list(made.to_circuits()), backend.target)
    forecasts = {forecast.method: forecast for forecast in made.forecasts}
    return {
        "graph": graph,
        "qubits": qubits,
        "chosen": made.method,
        "circuits": made.circuits,
        "median γ": float(np.median(made.gammas)),
        "largest γ": float(made.gammas.max()),
        "bias": rms(made.biases),
        "raw bias": rms(forecasts["none"].biases),
    }


def on_matrix_product_states(qubits: int, method: str, shots: int) -> Row:
    """The ideal values come from Aer's noise-free matrix product state, without sampling."""
    circuit = trotter_circuit(qubits, 1.0, 4, model="kicked-ising", periodic=False, field=0.6)
    probe = circuit.copy()
    for qubit in range(qubits):
        probe.save_expectation_value(SparsePauliOp("Z"), [qubit], label=f"Z{qubit}")
    data = AerSimulator(method="matrix_product_state").run(probe, shots=1).result().data()
    ideal = np.array([data[label] for label in every_z(qubits)])
    noisy = AerSimulator(method="matrix_product_state", noise_model=depolarizing(0.02).noise_model)
    result = mitigate(circuit, every_z(qubits), noisy, shots=shots, seed=1, **OURS[method])
    raw, error = rms(result.raw_values - ideal), rms(result.values - ideal)
    row = {"qubits": qubits, "asked": method, "ran": result.description, "shots": shots}
    return row | {"raw error": raw, "error": error, "raw ÷ error": raw / error}


def truncated(method: str, width: int, windows: tuple[int, ...]) -> list[Row]:
    """⟨Z₅⟩ of an open Heisenberg chain, t = 1, 12 steps, fitted on windows.

    The stated figures are those that a wide circuit gets, from the window and one two qubits
    wider; more than twelve observables keep the planner from checking them exactly. The true
    truncation error is the root of what the window adds to the squared bias of the full fit.
    """
    circuit, noise = trotter_circuit(width, 1.0, 12, periodic=False), depolarizing(0.01)

    def judged(table: Denoiser, copies: int, window: int) -> Bias:
        options = OURS[method] | {"window": window}
        problem = Arguments.read(circuit, ["Z5"] * copies, noise, options).problems[0]
        return Candidate(problem, table).biases[0]

    tables = {w: fit(circuit, noise, "Z5", window=w, **OURS[method]) for w in (*windows, width)}
    true = {window: judged(table, 1, width).typical for window, table in tables.items()}
    stated = {window: judged(table, 13, window) for window, table in tables.items()}
    return [
        {
            "method": method,
            "qubits": width,
            "window": window,
            "stated truncation": stated[window].truncation,
            "true truncation": abs(true[window] ** 2 - true[width] ** 2) ** 0.5,
            "stated bias": stated[window].typical,
            "true bias": true[window],
        }
        for window in tables
    ]


def run(quick: bool) -> Tables:
    sizes = [("heavy-hex", 8)] if quick else [("chain", 20), ("chain", 100), ("heavy-hex", 110)]
    chain = (6, (4,)) if quick else (10, (4, 6, 8))
    qubits, shots = (20, 500) if quick else (40, 10_000)
    windows = [partial(truncated, method, *chain) for method in (DEFAULT, PLAIN)]
    runs = [partial(on_matrix_product_states, qubits, each, shots) for each in (DEFAULT, PLAIN)]
    found = iter(side_by_side([*windows, *runs, *(partial(planned, *size) for size in sizes)]))
    return {
        "windows": [row for _ in windows for row in next(found)],
        "run": [next(found) for _ in runs],
        "plans": list(found),
    }
