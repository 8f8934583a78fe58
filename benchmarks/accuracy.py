"""Is the predicted bias the real one, and are the error bars true, on the headline task?

⟨Z₄⟩ of the periodic Heisenberg chain of 8 qubits at t = 1 and p = 0.01, from 100,000 sampled shots
for each Haar-random product input. Each denoiser is fitted once, before any input is drawn. The
measured bias is what is left of the mean squared error once the claimed variance is taken off, so
it is wrong if the error bars are.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from qiskit import QuantumCircuit

from benchmarks.common import OURS, Row, Tables, ideal_z, rms, side_by_side, with_random_input
from benchmarks.comparison import scoring
from pec_denoiser import Denoiser, depolarizing, fit, mitigate, plan, trotter_circuit

NOISE, SHOTS = depolarizing(0.01), 100_000
#: Inputs that people prepare, by the qubits that are 1.
PREPARED = {"zero": [], "Néel": [1, 3, 5, 7], "domain wall": [0, 1, 2, 3], "period 4": [0, 1, 4, 5]}


def runs(circuits: list[QuantumCircuit], table: Denoiser, method: str) -> np.ndarray:
    """The error, the standard error and the predicted bias of one run of each circuit."""
    found = []
    for seed, circuit in enumerate(circuits):
        options = OURS[method] | {"denoiser": table, "shots": SHOTS, "seed": seed}
        result = mitigate(circuit, "Z4", NOISE, **options)
        found.append((result.values[0] - ideal_z(circuit, [4])[0], *result.stds, *result.biases))
    return np.transpose(found)


def on_random_inputs(steps: int, method: str, inputs: int) -> Row:
    circuit, rng = trotter_circuit(8, 1.0, steps), np.random.default_rng(steps)
    table = fit(circuit, NOISE, "Z4", shots=SHOTS, **OURS[method])
    errors, stds, _ = runs([with_random_input(circuit, rng) for _ in range(inputs)], table, method)
    predicted = plan(circuit, "Z4", NOISE, denoiser=table, shots=SHOTS, **OURS[method]).forecasts[0]
    return {
        "steps": steps,
        "method": method,
        "inputs": inputs,
        "error": scoring.rms(errors),
        "predicted error": float(predicted.errors()[0]),
        "standard error": rms(stds),
        "measured bias": float(np.sqrt(max(rms(errors) ** 2 - rms(stds) ** 2, 0))),
        "predicted bias": float(predicted.biases[0]),
    }


def on_prepared_input(name: str, seeds: int) -> Row:
    circuit, prepared = trotter_circuit(8, 1.0, 16), QuantumCircuit(8)
    for qubit in PREPARED[name]:
        prepared.x(qubit)
    table = fit(circuit, NOISE, "Z4", shots=SHOTS)
    errors, stds, biases = runs([prepared.compose(circuit)] * seeds, table, "default")
    stated = np.hypot(stds, biases)
    return {
        "input": name,
        "seeds": seeds,
        "error": scoring.rms(errors),
        "stated error": rms(stated),
        "covered (%)": 100 * np.mean(np.abs(errors) <= 2 * stated),
    }


def run(quick: bool) -> Tables:
    depths, inputs, seeds = ((16,), 5, 3) if quick else ((16, 32), 100, 40)
    random = [partial(on_random_inputs, n, method, inputs) for n in depths for method in OURS]
    rows = side_by_side([*random, *(partial(on_prepared_input, name, seeds) for name in PREPARED)])
    return {"random": rows[: len(random)], "prepared": rows[len(random) :]}
