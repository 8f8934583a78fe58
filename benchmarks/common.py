"""What the benchmarks share: fresh processes, clocks, ideal values and tables."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from pec_denoiser import MitigationWarning

Row = dict[str, Any]


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """A call's result and its wall-clock seconds."""
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def _with_peak(function: Callable[..., Row], arguments: tuple[Any, ...]) -> Row:
    warnings.simplefilter("ignore", MitigationWarning)
    row = function(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return row | {"peak (GiB)": peak / 2 ** (30 if sys.platform == "darwin" else 20)}


def alone(function: Callable[..., Row], *arguments: Any) -> Row:
    """A row made in a process of its own, with that process's peak memory. No fit is remembered."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def every_z(qubits: int) -> list[str]:
    return [f"Z{qubit}" for qubit in range(qubits)]


def ideal_z(circuit: QuantumCircuit, qubits: Sequence[int]) -> np.ndarray:
    """⟨Z⟩ of each of `qubits`, from Qiskit's state vector."""
    state, width = Statevector(circuit), circuit.num_qubits
    operators = (SparsePauliOp.from_sparse_list([("Z", [q], 1)], width) for q in qubits)
    return np.array([state.expectation_value(operator).real for operator in operators])


def with_random_input(circuit: QuantumCircuit, rng: np.random.Generator) -> QuantumCircuit:
    """The circuit after a Haar-random product state."""
    prepared = QuantumCircuit(circuit.num_qubits)
    for qubit in range(circuit.num_qubits):
        prepared.u(np.arccos(rng.uniform(-1, 1)), rng.uniform(0, 2 * np.pi), 0, qubit)
    return prepared.compose(circuit)


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def markdown(rows: Sequence[Row]) -> str:
    """One table for each run of rows with the same columns."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return "" if value is None else f"{value:,}" if type(value) is int else str(value)

    lines, columns = [], None
    for row in rows:
        if list(row) != columns:
            columns = list(row)
            lines += ["", f"| {' | '.join(columns)} |", "|" + "---|" * len(columns)]
        lines.append(f"| {' | '.join(map(cell, row.values()))} |")
    return "\n".join(lines[1:])
