"""Is the predicted bias the real one, and are the error bars true, on the headline task?

⟨Z₄⟩ of the periodic Heisenberg chain of 8 qubits at t = 1 and p = 0.01, from 100,000 sampled shots
for each Haar-random product input. Each denoiser is fitted once, before any input is drawn. The
measured bias is what is left of the mean squared error once the claimed variance is taken off, so
it is wrong if the error bars are.
"""

from __future__ import annotations

import numpy as np

from benchmarks.common import Row, ideal_z, rms, with_random_input
from pec_denoiser import depolarizing, fit, mitigate, plan, trotter_circuit

NOISE = depolarizing(0.01)


def headline(steps: int, method: str, inputs: int) -> Row:
    circuit, rng = trotter_circuit(8, 1.0, steps), np.random.default_rng(steps)
    table = fit(circuit, NOISE, "Z4", method=method, shots=100_000)
    errors, stds = np.zeros((2, inputs))
    for seed in range(inputs):
        prepared = with_random_input(circuit, rng)
        result = mitigate(prepared, "Z4", NOISE, denoiser=table, shots=100_000, seed=seed)
        errors[seed], stds[seed] = result.values[0] - ideal_z(prepared, [4])[0], result.stds[0]
    uncertainty = np.std(errors**2, ddof=1) / np.sqrt(inputs) / (2 * rms(errors))
    predicted = plan(circuit, "Z4", NOISE, denoiser=table, shots=100_000).forecasts[0]
    return {
        "steps": steps,
        "method": method,
        "inputs": inputs,
        "error": f"{rms(errors):.4f} ± {uncertainty:.4f}",
        "predicted error": float(predicted.errors()[0]),
        "standard error": rms(stds),
        "measured bias": float(np.sqrt(max(rms(errors) ** 2 - rms(stds) ** 2, 0))),
        "predicted bias": float(predicted.biases[0]),
    }


def run(quick: bool) -> list[Row]:
    return [
        headline(steps, method, 20 if quick else 300 if steps == 32 and method != "none" else 100)
        for steps in (16, 32)
        for method in ("none", "sampled", "folded")
    ]
