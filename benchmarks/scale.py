"""Many shots of the paper's sampled job, and a correlator on a wider chain than was fitted."""

from __future__ import annotations

from benchmarks.common import Row, Tables, alone, timed
from pec_denoiser import Denoiser, analysis, depolarizing, fit, mitigate, transfer, trotter_circuit

NOISE = depolarizing(0.01)
DOMAIN_WALL = "Z4 + Z5 + Z6 + Z7 - Z0 - Z1 - Z2 - Z3"


def shots_on(route: str, shots: int, table: Denoiser) -> Row:
    circuit = trotter_circuit(8, 1.0, 32, state="domain-wall")
    options = {"denoiser": table, "sampling": "independent", "seed": 1}
    mitigate(circuit, DOMAIN_WALL, NOISE, shots=100, **options)  # Loads the compiled kernels.
    result, seconds = timed(
        mitigate, circuit, DOMAIN_WALL, NOISE, shots=shots, route=route, **options
    )
    return {"route": route, "shots": shots, "circuits": result.circuits, "time (s)": seconds}


def correlator(qubits: int, table: Denoiser) -> Row:
    circuit = trotter_circuit(qubits, 1.0, 32)
    value, seconds = timed(
        lambda: analysis.correlator(circuit, NOISE, denoiser=transfer(table, circuit, NOISE))
    )
    return {
        "qubits": qubits,
        "C^zz ideal": float(analysis.correlator(circuit, None)),
        "noisy": float(analysis.correlator(circuit, NOISE)),
        "denoised": float(value),
        "transfer and denoised C^zz (s)": seconds,
    }


def run(quick: bool) -> Tables:
    table, few = fit(trotter_circuit(8, 1.0, 32), NOISE), 100 if quick else 10_000
    calls = [("literal", few), ("fast", few), ("fast", 10**9)]
    return {
        "shots": [alone(shots_on, route, shots, table) for route, shots in calls],
        "correlator": [alone(correlator, 10 if quick else 14, table)],
    }
