"""Frobenius fits of the paper's chain from one start: 8 qubits, 32 steps, t = 1, p = 0.01.

The peer is one density-matrix simulation of the same circuit on Aer, in the same process.
"""

from __future__ import annotations

from qiskit_aer import AerSimulator

from benchmarks.common import Row, Tables, alone, timed
from pec_denoiser import depolarizing, fit, trotter_circuit

NOISE = depolarizing(0.01)


def one_fit(depth: int) -> Row:
    fit(trotter_circuit(6, 1.0, 1), NOISE, starts=1)  # Loads the compiled kernels.
    circuit = trotter_circuit(8, 1.0, 32)
    found, seconds = timed(fit, circuit, NOISE, depth=depth, starts=1)
    simulator = AerSimulator(method="density_matrix", noise_model=NOISE.noise_model)
    circuit.measure_all()
    peer = min(timed(lambda: simulator.run(circuit, shots=1).result())[1] for _ in range(3))
    return {
        "depth": depth,
        "ε before": found.epsilon_before,
        "ε": (found.epsilon, found.epsilon_error),
        "γ": found.gamma,
        "fit (s)": seconds,
        "in Aer simulations": seconds / peer,
    }


def run(quick: bool) -> Tables:
    return {"depths": [alone(one_fit, depth) for depth in ((1,) if quick else (1, 2, 4, 8))]}
