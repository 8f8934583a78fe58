"""A time series as one experiment: are derived errors true, and what do shared shots gain?

The series is the Néel state of an open XXZ chain (Δ = 0.5) after 1, 2, … Trotter steps of 0.1. Its
observables are the staggered magnetisation, every Z and every ZZ.

"scatter" repeats one series with new seeds. The rate is that of exp(−rate·t²), fitted to the
staggered magnetisation, and the correlator is ⟨Z0 Z1⟩ − ⟨Z0⟩⟨Z1⟩ at the last step. "Independent" is
what the values' standard errors would give without their covariance.

"worst" compares one call with a call for each circuit, at the same total of shots. An error is the
root mean square over one step's observables and over the repeats, and the worst step counts.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import chdir
from dataclasses import replace
from functools import partial
from itertools import combinations
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.optimize import curve_fit

from benchmarks.common import Row, Tables, rms, side_by_side
from pec_denoiser import depolarizing, imperfect, mitigate, trotter_circuit

STEP = 0.1
NOISE = depolarizing(0.003)


def quench(qubits: int, steps: int) -> tuple[list[QuantumCircuit], list[SparsePauliOp]]:
    chain: Any = {"model": "xxz", "anisotropy": 0.5, "periodic": False, "state": "neel"}
    circuits = [trotter_circuit(qubits, STEP * n, n, **chain) for n in range(1, steps + 1)]
    sums = [[("Z", [q], (-1) ** q / qubits) for q in range(qubits)]]
    sums += [[("Z", [q], 1)] for q in range(qubits)]
    sums += [[("ZZ", list(pair), 1)] for pair in combinations(range(qubits), 2)]
    return circuits, [SparsePauliOp.from_sparse_list(terms, qubits) for terms in sums]


def quantities(qubits: int) -> dict[str, Callable[[np.ndarray], float]]:
    def rate(values: np.ndarray) -> float:
        times = STEP * np.arange(1, len(values) + 1)
        return curve_fit(lambda t, rate: np.exp(-rate * t**2), times, values[:, 0], p0=10)[0][0]

    return {
        "time average": lambda values: values[:, 0].mean(),
        "connected correlator": lambda v: v[-1, qubits + 1] - v[-1, 1] * v[-1, 2],
        "fitted rate": rate,
    }


def backend_of(kind: str, qubits: int, seed: int = 0) -> Any:
    return imperfect(NOISE, qubits=qubits, seed=seed) if kind == "imperfect" else NOISE


def scatter(kind: str, qubits: int, steps: int, shots: int, repeats: int) -> list[Row]:
    arguments, functions = (*quench(qubits, steps), backend_of(kind, qubits)), quantities(qubits)

    def all_of(values: np.ndarray) -> list[float]:
        return [function(values) for function in functions.values()]

    runs = []
    for seed in range(repeats):
        result = mitigate(*arguments, shots=shots, seed=seed, confirm=True)
        found, naive = result.derive(all_of), replace(result, correlations=None).derive(all_of)
        runs.append([found.values, found.stds, naive.stds])
    return [
        {
            "device": f"{kind}, {qubits} qubits, {steps} steps",
            "shots": shots,
            "repeats": repeats,
            "quantity": name,
            "scatter": (spread := values.std(ddof=1)),
            "stated over scatter": rms(stds) / spread,
            "independent over scatter": rms(independent) / spread,
        }
        for name, (values, stds, independent) in zip(functions, np.transpose(runs), strict=True)
    ]


def worst(backends: Callable[[int], Any], qubits: int, steps: int, shots: int, repeats: int) -> Row:
    """`backends` gives a device for each repeat."""
    circuits, operators = quench(qubits, steps)
    ideal = np.real([[Statevector(c).expectation_value(o) for o in operators] for c in circuits])
    together, apart = [], []
    for seed in range(repeats):
        call = partial(mitigate, observables=operators, backend=backends(seed), confirm=True)
        one = call(circuits, shots=shots, seed=seed)
        each = [
            call(circuit, shots=shots // steps, seed=repeats + steps * seed + k)
            for k, circuit in enumerate(circuits)
        ]
        together.append([one.values - ideal, np.hypot(one.stds, one.biases)])
        apart.append([[r.values for r in each] - ideal, [np.hypot(r.stds, r.biases) for r in each]])
    (true, stated), (true_apart, stated_apart) = (
        np.sqrt(np.mean(np.square(runs), axis=(0, 3))).max(axis=1) for runs in (together, apart)
    )
    return {
        "series": f"{qubits} qubits, {steps} steps, {len(operators)} observables",
        "shots": shots,
        "repeats": repeats,
        "worst error": true,
        "separate calls": true_apart,
        "ratio": true / true_apart,
        "ratio of stated errors": stated / stated_apart,
    }


def run(quick: bool) -> Tables:
    scatters = [("exact", 6, 8, 200_000, 200), ("imperfect", 4, 4, 100_000, 120)]
    scatters = [("exact", 3, 3, 20_000, 10)] if quick else scatters
    sizes = (3, 2, 40_000, 1) if quick else (6, 8, 800_000, 4)
    devices = partial(backend_of, "imperfect", sizes[0])
    jobs = [partial(worst, devices, *sizes), *(partial(scatter, *each) for each in scatters)]
    with TemporaryDirectory() as folder, chdir(folder):  # A device's runs are kept on disk.
        compared, *tables = side_by_side(jobs)
    return {"scatter": [row for rows in tables for row in rows], "worst": [compared]}
